"""Phase I: another problem's constraints, with the distance from a point as the objective."""

import jax.numpy as jnp
from jax import Array

from ipmjax._kkt.matrices import ExplicitHessian, Hessian, Jacobian
from ipmjax._problems.problem import Derived


class NearestProblem(Derived):
    """Any point of its central path is strictly feasible, and it has one even if the set is unbounded."""

    centre: Array
    units: Array  # of the distance, for each variable

    @property
    def degrees(self) -> tuple[float, float]:
        return float("inf"), float("inf")

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return jnp.sum(((x - self.centre) / self.units) ** 2) / 2, self.original.evaluate(x)[1]

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Hessian:
        # The original objective may be undefined out here, and 0 times NaN is NaN.
        curvature = self.original.hessian(x, jnp.zeros_like(objective_weight), dual).finite()
        assert isinstance(curvature, ExplicitHessian)
        return curvature.add_diagonal(objective_weight / self.units**2)

    def is_on_boundary(self, x: Array, tol: Array) -> Array:
        """Whether x is not interior, but is feasible to within `tol` of each row's terms."""
        values = self.values(x)[1]
        cones = self.activity(x, values).cones
        terms = Jacobian(self.jacobian(x), self.rows).magnitudes().apply(jnp.maximum(jnp.abs(x), self.units))
        allowed = tol * cones.pool(jnp.max, terms)
        equalities = jnp.all((jnp.abs(values) <= allowed)[self.rows.eq])
        return equalities & (cones.margin(values + allowed * cones.identity(values)) >= 0) & ~(cones.margin(values) > 0)

    def is_interior(self, x: Array) -> Array:
        values = self.values(x)[1]
        return self.activity(x, values).cones.margin(values) > 0
