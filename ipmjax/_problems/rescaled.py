"""Another problem in the variables u = x / units."""

import jax.numpy as jnp
from jax import Array, lax

from ipmjax._kkt.matrices import ConstraintMatrix, ExplicitHessian
from ipmjax._problems.problem import Derived, Problem


class RescaledProblem(Derived):
    units: Array

    @staticmethod
    def of(problem: Problem, units: Array) -> "RescaledProblem":
        lower, upper = (side / units for side in problem.box(units))
        rows = problem.rows
        return RescaledProblem.like(
            problem, units, box=(lower if rows.has_lower else None, upper if rows.has_upper else None)
        )

    @property
    def row_units(self) -> Array:
        """A bound's row is rescaled with its variable."""
        return self.rows.extend(jnp.ones(self.rows.general, self.units.dtype), self.units, self.units)

    @property
    def is_fit(self) -> bool:
        return self.original.is_fit

    def original_x(self, u: Array) -> Array:
        """Rounding must not take x outside its bounds."""
        x = self.units * u
        return (
            x + lax.stop_gradient(jnp.clip(x, *self.original.box(x)) - x) if self.rows.size > self.rows.general else x
        )

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        return self.original.evaluate(self.original_x(u))

    def jacobian(self, u: Array) -> ConstraintMatrix:
        return self.original.jacobian(self.original_x(u)).scale_columns(self.units)

    def hessian(self, u: Array, objective_weight: Array, dual: Array | None) -> ExplicitHessian:
        hessian = self.original.hessian(self.original_x(u), objective_weight, dual)
        assert isinstance(hessian, ExplicitHessian)
        return hessian.scale_variables(self.units)
