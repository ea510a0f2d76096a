"""What follows a step: an end, a lower barrier, a probe, or a change of phase."""

import functools

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.method import RUNNING, Request, first_status
from ipmjax._iteration.scaled import Scaled
from ipmjax._iteration.stopping import NEAR_THE_START, UNSETTLED, Errors, Stopping
from ipmjax._iteration.valleys import LastStep, is_falling
from ipmjax._kkt.inertia import shift_after
from ipmjax._methods.primal_dual.barrier import Monotone, Predictive
from ipmjax._methods.primal_dual.degeneracy import PenaltyPhase, is_leaving_saddle
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.plateaus import way_back
from ipmjax._methods.primal_dual.restoration import (
    is_jammed,
    is_short,
    most_scale,
    needs_restoration,
    needs_rewinding,
    switch_phase,
)
from ipmjax._methods.primal_dual.saddles import (
    MOST_SADDLES,
    after_probe,
    converged,
    is_flat,
    near_saddle,
    trapped_at_saddle,
)
from ipmjax._methods.primal_dual.state import Direction, Setbacks, State, Subproblem, Trial
from ipmjax._solution import Status

_MOST_FAILED_SEARCHES = 5
_MOST_IDLE_STEPS = 30
_PATIENCE = 10  # idle steps, after which the weakest variable no longer sets the objective's scale
_PROGRESS = 0.5  # the error must fall by this factor to count
_NEARBY = 1e-2  # the length of a step, in the variables' sizes
# For each step, since the last inertia correction is a good guess only in much the same sizes. After a failed search
# they fall at once: a variable that had no effect at the start was given a size that may be far too large.
_SIZE_DECAY = 0.3
_LEAST_DECREMENT, _NEARLY_FEASIBLE = 0.1, 10  # over mu. The decrement is squared


class Checkpoints(Subproblem):
    def __init__(self, scaled: Scaled, barrier: Monotone | Predictive, first: State) -> None:
        super().__init__(scaled)
        self.barrier, self.stopping, self.first = barrier, Stopping(scaled), first
        self.penalty_phase = PenaltyPhase(scaled, first)

    def review(self, before: State, newton: Newton, direction: Direction, trial: Trial) -> State:
        state, loose = trial.state, self.request.loose
        unmoved_probe, left_saddle = before.probing & ~trial.accepted, before.probing & trial.accepted
        errors = self._errors(before, state, newton, direction)
        # A probe that found nothing leaves the point, and so the verdict on it, as it was.
        verdict = errors.worst, errors.allowance
        error, allowance = select(unmoved_probe, (before.last_error, before.allowance), verdict)

        nearly_solved = (error <= UNSETTLED) & (before.setbacks.saddles < MOST_SADDLES)
        flat = is_flat(self, before, errors, direction, trial) & nearly_solved
        solved = converged(before, error, self._shown_convex(before, newton, direction) & ~flat, direction, trial)
        trapped = trapped_at_saddle(before, direction, trial)
        short_steps = jnp.where(is_short(before, trial, errors, loose), before.setbacks.short_steps + 1, 0)
        restore = (needs_restoration(trial, errors, loose) | is_jammed(short_steps)) & ~before.probing
        tiny = step_too_small(before.model.x, state.model.x)
        divergence, growth = self.stopping.divergence(state.model), self.stopping.growth(state.model)
        # So far out, rounding can slow a runaway to a crawl.
        idle = no_progress(before, state, error, tiny, self.request) | divergence.if_stalled
        failed = ~trial.accepted & ~restore & ~before.probing
        setbacks = Setbacks(
            failed_searches=jnp.where(failed, before.setbacks.failed_searches + 1, 0),
            idle_steps=jnp.where(idle, before.setbacks.idle_steps + 1, 0),
            short_steps=short_steps,
            saddles=before.setbacks.saddles + (left_saddle & (before.last_error <= 1)),
        )
        stuck = trapped | out_of_patience(setbacks)
        ran_away = divergence.certain | (stuck & divergence.if_stalled)
        violated = self.stopping.clearly_violated(state.model.values - state.slack, allowance)
        claimed_error = jnp.where(trapped, jnp.inf, error)
        status = self._status(state, claimed_error, solved, stuck, violated, ran_away)
        rewind, astray = needs_rewinding(self, state, status, growth), ran_away & violated
        feasible = ~state.restoring & (errors.primal <= 1)
        state = state._replace(
            progress=state.progress.after_step(
                status=jnp.where(rewind, RUNNING, status),
                error=jnp.where(state.restoring, jnp.inf, claimed_error),
                mu=before.mu / self.scaled.objective_scale,
                length=trial.length,
                counted=~unmoved_probe,
            ),
            allowance=allowance,
            sizes=jnp.maximum(allowance.scales.variables, jnp.where(failed, 0, _SIZE_DECAY * state.sizes)),
            last_shift=positive_or(newton.shift, state.last_shift),
            least_shift=shift_after(failed, newton.whole_shift, allowance.scales.objective),
            probing=(error <= 1) | (near_saddle(before, errors, newton.shift, direction, loose) & trial.accepted),
            flat=flat,
            retreat=way_back(self.first, state, errors.inert & flat & (error <= 1) & ~before.probing),
            setbacks=setbacks,
            lows=errors.lows,
            was_feasible=state.was_feasible | feasible,
            rows_checked=state.rows_checked | (feasible & (growth < NEAR_THE_START)),
            last_error=error,
            best_error=jnp.where(improved(before, error) | left_saddle, error, state.best_error),
        )

        exhausted = trial.accepted & ~before.probing & (tiny | nothing_to_gain(before, errors, trial))
        lowered = self.barrier.after_step(state, errors, trial, exhausted)
        state = select(is_leaving_saddle(state, newton.shift, tiny), state, lowered)
        state = after_probe(self, before, state, direction, trial).with_filter_for(before.mu)
        # A runaway shows nothing until its rows hold, so restoration takes it over and does not hand it back.
        may_switch = jnp.where(state.restoring, ~astray, restore | astray) & (status == RUNNING)
        switch = functools.partial(switch_phase, self, self.first, rewind)
        if state.degeneracy is None:
            return self.rarely(may_switch | rewind, switch, state)
        evidence = self.penalty_phase.evidence(trial, errors, newton, growth)
        return self.penalty_phase.review(state, errors, evidence, may_switch | rewind, switch)

    def _shown_convex(self, before: State, newton: Newton, direction: Direction) -> Array:
        """The step's Hessian needed no shift, and is from nearby or is the same everywhere."""
        nearby = self.scaled.problem.is_quadratic or stays_nearby(before, direction)
        if self.scaled.problem.degrees[1] > 1:  # the rows' curvature then counts in proportion to their multipliers
            general, weak = self.rows.general, before.allowance.scales.objective / self.scaled.derivative_sizes.rows
            nearby &= largest(direction.dual[:general] / jnp.maximum(jnp.abs(before.dual[:general]), weak)) <= _NEARBY
        return nearby & (newton.whole_shift == 0) & ~before.restoring

    def _errors(self, before: State, state: State, newton: Newton, direction: Direction) -> Errors:
        # A try of the finish starts from a success, so its gain is no reason to refuse it.
        gain = jnp.where(before.restoring | before.finishing, 0, before.model.objective - state.model.objective)
        idle_steps = before.setbacks.idle_steps
        errors = self.stopping.errors(
            state.model,
            state.slack,
            state.dual,
            LastStep(
                direction.x, newton.hessian, newton.whole_shift, gain, idle_steps, direction.resolved, before.lows
            ),
            objective_weight=state.objective_weight,
            violation=self.violation(state),
            by_strongest=idle_steps >= _PATIENCE,
            damping=state.model.jacobian.magnitudes().apply_transposed(self.damping(state.mu)),
            most_scale=most_scale(self, state),
        )
        return errors if state.degeneracy is None else self.penalty_phase.with_rows_held(state, errors)

    def _status(
        self, state: State, error: Array, solved: Array, stuck: Array, violated: Array, ran_away: Array
    ) -> Array:
        """A minimum of the violation shows infeasibility, unless a feasible point has been seen."""
        at_minimum = solved | (stuck & (error <= self.request.loose))
        return first_status(
            (solved & ~state.restoring, Status.SUCCESS),
            (state.restoring & at_minimum & violated & ~state.was_feasible, Status.INFEASIBLE),
            (ran_away & ~violated, Status.UNBOUNDED),
            (solved | stuck, Status.STALLED),
        )


def stays_nearby(before: State, direction: Direction) -> Array:
    return before.length_of(direction.x) <= _NEARBY


def step_too_small(before: Array, after: Array) -> Array:
    return jnp.all(jnp.abs(after - before) <= 10 * eps(after) * jnp.abs(after))


def nothing_to_gain(before: State, errors: Errors, trial: Trial) -> Array:
    """Newton's decrement is small beside mu. Otherwise the barrier can push x along a flat, curved valley for ever."""
    feasible = errors.primal_excess <= _NEARLY_FEASIBLE * before.mu
    return feasible & (jnp.abs(trial.slope) <= _LEAST_DECREMENT * before.mu) & ~before.restoring


def improved(before: State, error: Array) -> Array:
    return error < _PROGRESS * before.best_error


def no_progress(before: State, after: State, error: Array, tiny_step: Array, request: Request) -> Array:
    """Neither the error nor the objective falls. Far from a solution, any step that moves x is given its chance."""
    falling = is_falling(before.model.objective, after.model.objective, before.allowance.scales, request.tol)
    return ~improved(before, error) & ~falling & ((error <= request.loose) | tiny_step)


def out_of_patience(setbacks: Setbacks) -> Array:
    return (setbacks.failed_searches >= _MOST_FAILED_SEARCHES) | (setbacks.idle_steps >= _MOST_IDLE_STEPS)
