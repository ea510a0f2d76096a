"""How far a step goes: the filter line search of section 2.3."""

import math

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.line_search import FilterTest, Judgement, Lengths, Measures, armijo, bisect, switching_length
from ipmjax._iteration.scaled import Scaled
from ipmjax._kkt.matrices import Hessian
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.plateaus import length_before_plateau, lowest_values
from ipmjax._methods.primal_dual.saddles import Probe
from ipmjax._methods.primal_dual.state import Direction, State, StepLimits, Subproblem, Trial

_CEILING = 10  # times the violation that last needed restoration. Not letting that in again breaks cycles
_CEILING_GROWTH = 0.1  # times what the rows' terms have grown by. Under a fixed ceiling, x crawls along a growing curve
_NEGLIGIBLE_STEP, _MOST_NEGLIGIBLE_STEP = 1000, 1e-4  # in the variables' sizes. The first is times tol
_BLIND_STEP, _NUDGE = 100, 1e-2  # in the variables' sizes: a very long step, and how far a blind one moves x
_MOST_RISE = 1e5  # of the merit, as a factor
_ZIGZAG_STEP = 0.4  # a length
_DUAL_BAND = 1e10  # kappa_Sigma of equation (16)


class LineSearch(Subproblem):
    def __init__(self, scaled: Scaled, first_violation: Array) -> None:
        super().__init__(scaled)
        self.first_violation, first = first_violation, scaled.first_model
        self.first_terms = self.elastic @ first._replace(x=jnp.maximum(1, jnp.abs(first.x))).row_terms

    def search(self, state: State, newton: Newton, direction: Direction, limits: StepLimits) -> Trial:
        test = self._filter_test(state, direction, newton.hessian)
        blind_below = self._blind_length(state, direction, test, limits)
        nudge = _NUDGE / state.length_of(direction.x)
        first = jnp.where(limits.primal < blind_below, jnp.minimum(limits.primal, nudge), limits.primal)
        length, accepted = self._backtrack(state, direction, test, length_before_plateau(self, state, direction, first))
        blind = jnp.abs(length) < blind_below
        length = jnp.where(accepted, jnp.where(blind, jnp.minimum(length, nudge), length), 0)
        x, slack = self.advance(state, direction, length)
        model = self.scaled.model(x)
        slack = self._reset_slack(state, slack, model.values, cut_short=length < limits.primal)
        dual_length = self.cones.keep(limits.dual, jnp.where(blind, 1, length))
        dual = self._safeguard(state.dual + dual_length * direction.dual, slack, state.mu)
        slack, dual = self.cones.off_boundary(slack), self.cones.dual.off_boundary(dual)
        augment = ~state.giving_way & ~test.needs_descent(length)
        entries = select(augment, state.filter.add(test.current), state.filter)
        accepted &= model.finite
        return Trial(
            select(accepted, state._replace(model=model, slack=slack, dual=dual, filter=entries), state),
            jnp.abs(length),
            accepted,
            test.slope,
        )

    def _blind_length(self, state: State, direction: Direction, test: FilterTest, limits: StepLimits) -> Array | float:
        """A step below this length is of use only for its multipliers, which are those of least squares (section 3.6).

        While the equalities' multipliers are 0, their curvature is missing from the Hessian. That shows when the step
        must be cut short, or when the objective throws x so far that no part of the step is to be trusted. Nearly
        dependent rows make a long step too, but their multipliers are huge and pay for all of its slope.
        """
        if not self.rows.equalities or self.scaled.problem.degrees[1] <= 1:
            return 0.0
        eq, ordinary = self.rows.eq, ~state.giving_way & ~state.probing
        estimate = largest(direction.dual[eq])
        unset = (largest(state.dual[eq]) < eps(estimate) * estimate) & (estimate <= precision.MOST_ESTIMATE(estimate))
        paid = jnp.abs(direction.dual) @ jnp.abs(state.model.values - state.slack)
        thrown = (state.length_of(direction.x) > _BLIND_STEP) & (-test.slope > paid)
        return jnp.where(ordinary & unset, jnp.where(thrown, jnp.inf, limits.primal / 2), 0)

    def _backtrack(self, state: State, direction: Direction, test: FilterTest, first: Array) -> tuple[Array, Array]:
        """The filter judges the main phase. The others, and a step off a saddle, must simply lower their merit."""
        probe, negligible = Probe.along(self, state, direction, test), self._is_negligible(state, direction, test)
        lowest = lowest_values(self, state)

        def judge(length: Array) -> Judgement:
            x, predicted = self.advance(state, direction, length)
            objective, values = self.scaled.values(x)
            slack = self._reset_slack(state, predicted, values)
            trial, spared = self._measure(state, objective, values, slack), self._harmless_violation(slack, values)
            # Noise excuses a shorter step less, or the search could end in one that goes uphill each time.
            noise = 10 * eps(length) * jnp.abs(test.current.merit) + length / first * test.noise.merit
            here = test._replace(
                largest_violation=test.largest_violation + spared, noise=test.noise._replace(merit=noise)
            )
            descends = armijo(test.current.merit, trial.merit, length * test.slope, noise)
            escapes, too_short = probe.judge(trial._replace(violation=trial.violation - spared), length)
            improves = jnp.where(state.giving_way, descends, here.accepts(trial, length))
            improves &= ~self._overshoots(test, trial, slack - predicted)
            if lowest is not None:
                improves &= ~jnp.any(values < lowest)
            accepted = jnp.where(state.probing, escapes, improves | (negligible & jnp.isfinite(trial.merit)))
            return Judgement(accepted, too_short, trial.merit)

        halving = Lengths(first, jnp.where(state.giving_way, 0, test.least_length()), jnp.full_like(first, 0.5))
        lengths = select(state.probing, probe.lengths(first), halving)
        return bisect(judge, lengths, self._merit_to_beat(state, test, first))

    def _overshoots(self, test: FilterTest, trial: Measures, reset: Array) -> Array:
        """A step far past a curved inequality ends its violation, and for that the filter would take any merit."""
        if self.scaled.problem.degrees[1] <= 1 or self.rows.ineq.start == self.rows.ineq.stop:
            return jnp.array(False)
        soars = trial.merit > _MOST_RISE * (1 + jnp.abs(test.current.merit))
        return soars & (jnp.sum(reset) > test.largest_violation)

    def _merit_to_beat(self, state: State, test: FilterTest, first: Array) -> Array | None:
        """A second short step in a row may have met a sharp corner of the objective. A polynomial has none.

        A fit that is all but perfect has met a curved valley instead, along which exact searches would only creep.
        """
        if math.isfinite(self.scaled.problem.degrees[0]):
            return None
        zigzags = (state.progress.steps > 0) & (state.progress.step_length < _ZIGZAG_STEP)
        perfect = jnp.abs(state.model.objective) <= self.request.tol * jnp.abs(self.scaled.first_model.objective)
        wanted = zigzags & ~perfect & test.needs_descent(first) & ~state.probing & ~state.restoring
        return jnp.where(wanted, test.current.merit - 10 * eps(first) * jnp.abs(test.current.merit), -jnp.inf)

    def _is_negligible(self, state: State, direction: Direction, test: FilterTest) -> Array:
        """Such a step only settles slacks and multipliers (section 3.9). The relaxation would mislead its test."""
        nearly_feasible = test.current.violation <= self.request.loose * jnp.sum(state.allowance.rows)
        longest = jnp.minimum(_NEGLIGIBLE_STEP * self.request.tol, _MOST_NEGLIGIBLE_STEP)
        return nearly_feasible & (state.length_of(direction.x) <= longest)

    def _harmless_violation(self, slack: Array, values: Array) -> Array:
        """That of inequalities which hold, but by less than their slacks. Many curved rows would fill any ceiling."""
        holds = self.scaled.on & self.rows.mask(self.rows.ineq) & (values > 0)
        return jnp.sum(jnp.where(holds, jnp.maximum(slack - values, 0), 0))

    def _measure(self, state: State, objective: Array, values: Array, slack: Array) -> Measures:
        """The merit is what the phase minimises, or at a saddle of the main phase the Lagrangian."""
        residual = self.residual(state, values, slack)
        charge = residual @ (self.elastic * residual) / (2 * positive_or(state.penalty, 1))
        charge = jnp.where(state.giving_way, charge, -jnp.where(state.probing, state.dual @ residual, 0))
        merit = state.objective_weight * objective + charge + state.mu * self.cones.barrier(slack)
        return Measures(jnp.sum(jnp.abs(residual)), merit + self.damping(state.mu) @ slack)

    def _filter_test(self, state: State, direction: Direction, hessian: Hessian) -> FilterTest:
        model, penalty = state.model, positive_or(state.penalty, jnp.inf)
        current = self._measure(state, model.objective, model.values, state.slack)
        residual = self.residual(state, model.values, state.slack)
        pull = self.elastic * residual / penalty
        change = model.jacobian.apply(direction.x) - direction.slack  # of the residual
        slope = pull @ change + self.barrier_slope(state, direction)

        size, terms = jnp.abs(model.x), model.row_terms
        row_terms = jnp.where(self.scaled.on, terms + jnp.abs(state.slack), 0)
        growth = jnp.maximum(self.elastic @ terms - self.first_terms, 0)
        curvature_terms = self.scaled.curvature_terms(model, hessian, state.progress.jammed)
        objective_terms = size @ jnp.abs(model.gradient) + curvature_terms
        merit_terms = (
            jnp.abs(current.merit) + jnp.abs(pull) @ row_terms + jnp.where(state.restoring, 0, objective_terms)
        )
        # Once the rows hold, lowering their violation is worth only what their multipliers pay for it. An inexact step
        # also moves them within their allowance, and the price of that could make every such step look uphill.
        # A bound's slack keeps the rounding error of a longer step before, and mending that is worth no step uphill.
        allowed = jnp.where(self.elastic, 1, self.request.loose) * state.allowance.rows
        feasible = jnp.all(jnp.abs(residual) <= allowed) & ~state.giving_way
        current = current._replace(violation=jnp.where(feasible, 0, current.violation))
        moved = jnp.abs(residual)
        if not model.jacobian.general.regularisation.exact_equalities:
            moved = jnp.clip(jnp.abs(change), moved, state.allowance.rows)
        price = jnp.where(feasible, 2 * jnp.abs(state.dual) @ moved, 0)
        return FilterTest(
            entries=state.filter,
            current=current,
            slope=slope,
            noise=Measures(eps(size) * jnp.sum(row_terms), 10 * eps(size) * merit_terms + price),
            first_violation=self.first_violation,
            largest_violation=_CEILING * jnp.maximum(1, state.restoration.entry_violation) + _CEILING_GROWTH * growth,
            switch_length=switching_length(current.violation, slope),
        )

    def _reset_slack(self, state: State, slack: Array, values: Array, cut_short: Array | bool = False) -> Array:
        """Sets a slack to its inequality's value where that is higher, which lowers both violation and barrier.

        So too where the two are nearly equal. Then a row that guards a function's domain is never relaxed. A value
        that is small but far above its slack may be one rounding error, and would keep the slack from falling.
        A step that was `cut_short` may have met the edge of a domain, so then any positive value counts.
        """
        higher = values > slack + eps(slack) ** 0.5
        nearly_equal = (values > jnp.where(cut_short, 0, slack / 2)) & (
            jnp.abs(values - slack) <= jnp.minimum(slack, 2 * self.relaxation(state))
        )
        return jnp.where(self.scaled.on & self.rows.mask(self.rows.ineq) & (higher | nearly_equal), values, slack)

    def _safeguard(self, dual: Array, slack: Array, mu: Array) -> Array:
        """Keeps each linear row's multiplier within a wide band round mu / s."""
        central = mu / jnp.where(self.linear, slack, 1)
        return jnp.where(self.linear, jnp.clip(dual, central / _DUAL_BAND, central * _DUAL_BAND), dual)
