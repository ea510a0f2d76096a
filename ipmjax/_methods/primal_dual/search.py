"""How far a step goes: the filter line search of section 2.3."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.line_search import FilterTest, Measures, armijo, backtrack, switching_length
from ipmjax._iteration.scaled import Scaled
from ipmjax._kkt.matrices import Hessian
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.state import Direction, State, StepLimits, Subproblem, Trial

_CEILING = 10  # times the violation that last needed restoration. Not letting that in again breaks cycles
_ESCAPE_SHARE = 0.1  # of the gain that negative curvature promises
_DUAL_BAND = 1e10  # kappa_Sigma of equation (16)


class LineSearch(Subproblem):
    def __init__(self, scaled: Scaled, first_violation: Array) -> None:
        super().__init__(scaled)
        self.first_violation = first_violation

    def search(self, state: State, newton: Newton, direction: Direction, limits: StepLimits) -> Trial:
        test = self._filter_test(state, direction, newton.hessian)
        length, accepted = self._backtrack(state, direction, test, limits.primal)
        length = jnp.where(accepted, length, 0)
        x, slack = self.advance(state, direction, length)
        model = self.scaled.model(x)
        slack = self._reset_slack(state, slack, model.values)
        dual = self._safeguard(state.dual + self.cones.keep(limits.dual, length) * direction.dual, slack, state.mu)
        augment = ~state.restoring & ~test.needs_descent(length)
        entries = select(augment, state.filter.add(test.current), state.filter)
        accepted &= model.finite
        return Trial(
            select(accepted, state._replace(model=model, slack=slack, dual=dual, filter=entries), state),
            length,
            accepted,
            test.slope,
        )

    def _backtrack(self, state: State, direction: Direction, test: FilterTest, first: Array) -> tuple[Array, Array]:
        """The filter judges the main problem. Restoration and a step off a saddle must simply lower their merit."""
        least_gain, current, noise = (
            self.request.tol * state.allowance.scales.objective,
            test.current.merit,
            test.noise.merit,
        )

        def accepts(length: Array) -> Array:
            x, slack = self.advance(state, direction, length)
            objective, values = self.scaled.values(x)
            slack = self._reset_slack(state, slack, values)
            trial, spared = self._measure(state, objective, values, slack), self._harmless_violation(slack, values)
            filtered = test._replace(largest_violation=test.largest_violation + spared).accepts(trial, length)
            descends = armijo(current, trial.merit, length * test.slope, noise)
            gain = length**2 * direction.curvature / 2
            escapes = (gain < -least_gain) & armijo(current, trial.merit, gain, -noise, _ESCAPE_SHARE)
            return jnp.where(state.probing, escapes, jnp.where(state.restoring, descends, filtered))

        least = jnp.where(state.restoring, 0, test.least_length())
        return backtrack(
            accepts, first, jnp.where(state.probing, jnp.sqrt(least_gain / jnp.abs(direction.curvature)), least)
        )

    def _harmless_violation(self, slack: Array, values: Array) -> Array:
        """That of inequalities which hold, but by less than their slacks. Many curved rows would fill any ceiling."""
        holds = self.scaled.on & self.rows.mask(self.rows.ineq) & (values > 0)
        return jnp.sum(jnp.where(holds, jnp.maximum(slack - values, 0), 0))

    def _measure(self, state: State, objective: Array, values: Array, slack: Array) -> Measures:
        """The merit is the barrier function, restoration's objective, or at a saddle the Lagrangian."""
        residual = self.residual(state, values, slack)
        main = objective - jnp.where(state.probing, state.dual @ residual, 0)
        restoring = residual @ (self.elastic * residual) / (2 * positive_or(state.restoration.penalty, 1))
        merit = jnp.where(state.restoring, restoring + 0 * objective, main) + state.mu * self.cones.barrier(slack)
        return Measures(jnp.sum(jnp.abs(residual)), merit + self.damping(state.mu) @ slack)

    def _filter_test(self, state: State, direction: Direction, hessian: Hessian) -> FilterTest:
        model, penalty = state.model, positive_or(state.restoration.penalty, 1)
        current = self._measure(state, model.objective, model.values, state.slack)
        pull = self.elastic * self.residual(state, model.values, state.slack) / penalty
        restoring_slope = pull @ (model.jacobian.apply(direction.x) - direction.slack)
        slope = jnp.where(state.restoring, restoring_slope, model.gradient @ direction.x)
        slope += (self.damping(state.mu) - state.mu * self.cones.inverse(state.slack)) @ direction.slack

        size = jnp.abs(model.x)
        row_terms = jnp.where(self.scaled.on, model.jacobian.magnitudes().apply(size) + jnp.abs(state.slack), 0)
        objective_terms = size @ (jnp.abs(model.gradient) + hessian.magnitudes().apply(size))
        merit_terms = jnp.abs(current.merit) + jnp.where(state.restoring, jnp.abs(pull) @ row_terms, objective_terms)
        return FilterTest(
            entries=state.filter,
            current=current,
            slope=slope,
            noise=Measures(eps(size) * jnp.sum(row_terms), 10 * eps(size) * merit_terms),
            first_violation=self.first_violation,
            largest_violation=_CEILING * jnp.maximum(1, state.restoration.entry_violation),
            switch_length=switching_length(current.violation, slope),
        )

    def _reset_slack(self, state: State, slack: Array, values: Array) -> Array:
        """Sets a slack to its inequality's value where that is higher, which lowers both violation and barrier.

        So too where the two are nearly equal. Then a row that guards a function's domain is never relaxed. A value
        that is small but far above its slack may be one rounding error, and would keep the slack from falling.
        """
        higher = values > slack + eps(slack) ** 0.5
        nearly_equal = (values > slack / 2) & (
            jnp.abs(values - slack) <= jnp.minimum(slack, 2 * self.relaxation(state))
        )
        return jnp.where(self.scaled.on & self.rows.mask(self.rows.ineq) & (higher | nearly_equal), values, slack)

    def _safeguard(self, dual: Array, slack: Array, mu: Array) -> Array:
        """Keeps each linear row's multiplier within a wide band round mu / s."""
        linear = self.cones.paired & self.rows.mask(slice(self.rows.eq.start, None))
        central = mu / jnp.where(linear, slack, 1)
        return jnp.where(linear, jnp.clip(dual, central / _DUAL_BAND, central * _DUAL_BAND), dual)
