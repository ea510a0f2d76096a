"""What follows a step: an end, a lower barrier, a look for negative curvature, or a change of phase."""

import functools

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.method import RUNNING, Request, first_status
from ipmjax._iteration.scaled import Scaled
from ipmjax._iteration.stopping import Errors, LastStep, Stopping
from ipmjax._kkt.inertia import shift_after
from ipmjax._methods.primal_dual.barrier import Monotone, Predictive
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.restoration import is_jammed, is_short, needs_restoration, switch_phase
from ipmjax._methods.primal_dual.state import Direction, Setbacks, State, Subproblem, Trial
from ipmjax._solution import Status

_MOST_FAILED_SEARCHES = 5
_MOST_IDLE_STEPS = 30
_PATIENCE = 10  # idle steps, after which the weakest variable no longer sets the objective's scale
_MOST_SADDLES = 10
_PROGRESS = 0.5  # the error must fall by this factor to count
_NEARBY, _CREEPING = 1e-2, 1e-3  # lengths of a step, in the variables' sizes
_SIZE_DECAY = 0.3  # for each step. The last inertia correction is a good guess only in much the same sizes
_LEAST_DECREMENT, _NEARLY_FEASIBLE = 0.1, 10  # over mu. The decrement is squared
_MU_AFTER_SADDLE, _MOST_MU_AFTER_SADDLE = 0.01, 0.1  # the first is a share of the objective's fall


class Checkpoints(Subproblem):
    def __init__(self, scaled: Scaled, barrier: Monotone | Predictive) -> None:
        super().__init__(scaled)
        self.barrier, self.stopping = barrier, Stopping(scaled)

    def review(self, before: State, newton: Newton, direction: Direction, trial: Trial) -> State:
        state, loose = trial.state, self.request.loose
        unmoved_probe, left_saddle = before.probing & ~trial.accepted, before.probing & trial.accepted
        errors = self._errors(state, newton, direction)
        # A probe that found nothing leaves the point, and so the verdict on it, as it was.
        error, allowance = select(
            unmoved_probe, (before.last_error, before.allowance), (errors.worst, errors.allowance)
        )

        solved = converged(before, error, self._shown_convex(before, newton, direction), direction, trial)
        trapped = trapped_at_saddle(before, direction, trial)
        short_steps = jnp.where(is_short(trial, errors, loose), before.setbacks.short_steps + 1, 0)
        # A runaway shows nothing until its rows hold, so restoration takes it over and does not hand it back.
        violated = self.stopping.clearly_violated(state.model.values - state.slack, allowance)
        astray = self.stopping.diverged(state.model) & violated
        restore = (needs_restoration(trial, errors, loose) | is_jammed(short_steps) | astray) & ~before.probing
        tiny = step_too_small(before.model.x, state.model.x)
        idle = no_progress(before, state, error, tiny, self.request)
        failed = ~trial.accepted & ~restore & ~before.probing
        setbacks = Setbacks(
            failed_searches=jnp.where(failed, before.setbacks.failed_searches + 1, 0),
            idle_steps=jnp.where(idle, before.setbacks.idle_steps + 1, 0),
            short_steps=short_steps,
            saddles=before.setbacks.saddles + (left_saddle & (before.last_error <= 1)),
        )
        state = state._replace(
            progress=state.progress.after_step(
                status=self._status(state, violated, error, solved, trapped | out_of_patience(setbacks)),
                error=jnp.where(state.restoring | trapped, jnp.inf, error),
                mu=before.mu / self.scaled.objective_scale,
                length=trial.length,
                counted=~unmoved_probe,
            ),
            allowance=allowance,
            sizes=jnp.maximum(allowance.scales.variables, _SIZE_DECAY * state.sizes),
            last_shift=positive_or(newton.shift, state.last_shift),
            least_shift=shift_after(failed, jnp.maximum(newton.shift, state.least_shift)),
            probing=(error <= 1) | (near_saddle(before, errors, newton.shift, direction, loose) & trial.accepted),
            setbacks=setbacks,
            was_feasible=state.was_feasible | (~state.restoring & (errors.primal <= 1)),
            last_error=error,
            best_error=jnp.where(improved(before, error) | left_saddle, error, state.best_error),
        )

        exhausted = trial.accepted & ~before.probing & (tiny | nothing_to_gain(before, errors, trial))
        state = self.barrier.after_step(state, errors, trial, exhausted)
        state = state._replace(mu=jnp.maximum(state.mu, mu_after_saddle(direction, trial)))
        state = state.with_filter_for(before.mu)
        may_switch = jnp.where(state.restoring, ~astray, restore) & (state.progress.status == RUNNING)
        return self.rarely(may_switch, functools.partial(switch_phase, self), state)

    def _shown_convex(self, before: State, newton: Newton, direction: Direction) -> Array:
        """The step's Hessian needed no shift, and is from nearby or is the same everywhere."""
        nearby = self.scaled.problem.is_quadratic or stays_nearby(before, direction)
        if self.scaled.problem.degrees[1] > 1:  # the rows' curvature then counts in proportion to their multipliers
            general, weak = self.rows.general, before.allowance.scales.objective / self.scaled.derivative_sizes.rows
            nearby &= largest(direction.dual[:general] / jnp.maximum(jnp.abs(before.dual[:general]), weak)) <= _NEARBY
        return nearby & (newton.shift == 0) & (before.least_shift == 0) & ~before.restoring

    def _errors(self, state: State, newton: Newton, direction: Direction) -> Errors:
        return self.stopping.errors(
            state.model,
            state.slack,
            state.dual,
            LastStep(direction.x, newton.hessian, newton.shift),
            objective_weight=(~state.restoring).astype(state.mu.dtype),
            violation=self.violation(state),
            by_norm=state.setbacks.idle_steps >= _PATIENCE,
            damping=state.model.jacobian.add_bounds(jnp.zeros_like(state.model.x), self.damping(state.mu), 1),
        )

    def _status(self, state: State, violated: Array, error: Array, solved: Array, stuck: Array) -> Array:
        """A minimum of the violation shows infeasibility, unless a feasible point has been seen."""
        at_minimum = solved | (stuck & (error <= self.request.loose))
        return first_status(
            (solved & ~state.restoring, Status.SUCCESS),
            (state.restoring & at_minimum & violated & ~state.was_feasible, Status.INFEASIBLE),
            (self.stopping.diverged(state.model, stuck) & ~violated, Status.UNBOUNDED),
            (solved | stuck, Status.STALLED),
        )


def converged(before: State, error: Array, convex: Array, direction: Direction, trial: Trial) -> Array:
    """The tolerance is met (A-2), and the point is no saddle: it is `convex`, or a probe found no way down."""
    return (error <= 1) & (convex | (before.probing & ~trial.accepted & (direction.curvature == 0)))


def stays_nearby(before: State, direction: Direction) -> Array:
    return largest(direction.x / before.sizes) <= _NEARBY


def trapped_at_saddle(before: State, direction: Direction, trial: Trial) -> Array:
    stationary_saddle = before.probing & (before.last_error <= 1) & (direction.curvature < 0)
    return stationary_saddle & (~trial.accepted | (before.setbacks.saddles >= _MOST_SADDLES))


def near_saddle(before: State, errors: Errors, shift: Array, direction: Direction, loose: Array) -> Array:
    """The Hessian needs a shift, yet steps are short. Along a line of symmetry they only creep up to the saddle."""
    creeping = largest(direction.x / before.sizes) <= _CREEPING
    return creeping & (shift > 0) & (errors.primal <= loose) & ~before.probing & ~before.restoring


def mu_after_saddle(direction: Direction, trial: Trial) -> Array:
    """The solve starts afresh from there, and with a low barrier it would jam. 0 after any other step."""
    return jnp.minimum(-_MU_AFTER_SADDLE * trial.length**2 * direction.curvature, _MOST_MU_AFTER_SADDLE)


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
    size = jnp.maximum(before.allowance.scales.objective, jnp.abs(after.model.objective))
    falling = before.model.objective - after.model.objective > request.tol * size
    return ~improved(before, error) & ~falling & ((error <= request.loose) | tiny_step)


def out_of_patience(setbacks: Setbacks) -> Array:
    return (setbacks.failed_searches >= _MOST_FAILED_SEARCHES) | (setbacks.idle_steps >= _MOST_IDLE_STEPS)
