"""How far a step goes."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.line_search import FilterTest, Measures, armijo, backtrack
from ipmjax._iteration.scaled import Scaled
from ipmjax._kkt.inertia import Convexified
from ipmjax._methods.primal_dual.state import Direction, Part, State


class Search(Part):
    def __init__(self, scaled: Scaled, first_violation: Array) -> None:
        super().__init__(scaled)
        self.first_violation = first_violation

    def reset(self, slack: Array, values: Array) -> Array:
        """A slack below its inequality's value is raised to it, which lowers both violation and barrier."""
        lagging = self.scaled.on & self.rows.mask(self.rows.ineq) & (values > slack + eps(slack) ** 0.5)
        return jnp.where(lagging, values, slack)

    def _measure(self, state: State, objective: Array, values: Array, slack: Array) -> Measures:
        """The merit is the barrier function, restoration's objective, or at a saddle the Lagrangian."""
        residual = values - slack
        main = objective - jnp.where(state.stationary, state.dual @ residual, 0)
        restoring = residual @ (self.elastic * residual) / (2 * positive_or(state.restoration.penalty, 1))
        merit = jnp.where(state.restoring, restoring + 0 * objective, main) + state.mu * self.cones.barrier(slack)
        merit += self.damping(state.mu) @ slack
        return Measures(jnp.sum(jnp.abs(residual)), merit)

    def filter_test(self, state: State, direction: Direction, newton: Convexified) -> FilterTest:
        model, penalty = state.model, positive_or(state.restoration.penalty, 1)
        current = self._measure(state, model.objective, model.values, state.slack)
        pull = self.elastic * (model.values - state.slack) / penalty
        restoring_slope = pull @ (model.jacobian.apply(direction.x) - direction.slack)
        slope = jnp.where(state.restoring, restoring_slope, model.gradient @ direction.x)
        slope += (self.damping(state.mu) - state.mu * self.cones.apply(jnp.reciprocal, state.slack)) @ direction.slack

        size = jnp.abs(model.x)
        row_terms = jnp.where(self.scaled.on, model.jacobian.magnitudes().apply(size) + jnp.abs(state.slack), 0)
        objective_terms = size @ (jnp.abs(model.gradient) + newton.system.hessian.map(jnp.abs).apply(size))
        merit_terms = jnp.abs(current.merit) + jnp.where(state.restoring, jnp.abs(pull) @ row_terms, objective_terms)
        noise = Measures(eps(size) * jnp.sum(row_terms), 10 * eps(size) * merit_terms)
        # A violation that has once needed restoration is not let in again, which breaks cycles.
        ceiling = 10 * jnp.maximum(1, state.restoration.entry_violation)
        return FilterTest(state.filter, current, slope, noise, self.first_violation, ceiling)

    def length(self, state: State, direction: Direction, test: FilterTest, first: Array) -> tuple[Array, Array]:
        def accepts(length: Array) -> Array:
            x, slack = self.trial(state, direction, length)
            objective, values = self.scaled.values(x)
            trial = self._measure(state, objective, values, self.reset(slack, values))
            descends = armijo(test.current.merit, trial.merit, length * test.slope, test.noise.merit)
            gain = length**2 * direction.curvature / 2
            escapes = (gain < -self.request.tol) & armijo(test.current.merit, trial.merit, gain, -test.noise.merit, 0.1)
            return jnp.where(
                state.stationary, escapes, jnp.where(state.restoring, descends, test.accepts(trial, length))
            )

        least = jnp.where(state.restoring, 0, test.least_length())
        least = jnp.where(state.stationary, jnp.sqrt(self.request.tol / jnp.abs(direction.curvature)), least)
        return backtrack(accepts, first, least)

    def safeguard(self, dual: Array, slack: Array, mu: Array) -> Array:
        """Keeps each linear row's multiplier within a wide band round mu / s."""
        linear = self.cones.paired & self.rows.mask(slice(self.rows.eq.start, None))
        central = mu / jnp.where(linear, slack, 1)
        return jnp.where(linear, jnp.clip(dual, 1e-10 * central, 1e10 * central), dual)
