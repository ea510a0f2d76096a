"""Another problem, whose Hessian is only ever multiplied by vectors."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import finite_or_zero, geometric_mean, positive_or
from ipmjax._kkt.inertia import irregular
from ipmjax._kkt.low_rank import Diagonal
from ipmjax._kkt.matrices import ConstraintMatrix, Factor, Hessian
from ipmjax._problems.problem import Derived, Problem
from ipmjax._rows import Rows

_VECTORS = 32  # as long as x, that a solve keeps beside the Jacobian


class HessianProduct(Hessian):
    problem: Problem
    x: Array
    objective_weight: Array
    dual: Array | None

    is_stored: ClassVar[bool] = False

    def apply(self, vector: Array) -> Array:
        return finite_or_zero(self.problem.hessian_product(self.objective_weight, self.dual, self.x, vector))

    def finite(self) -> Self:
        return self

    def magnitudes(self) -> Diagonal:
        """One size for every variable, from one product."""
        probe = irregular(self.x)
        return Diagonal(jnp.full_like(self.x, jnp.sum(jnp.abs(self.apply(probe))) / jnp.sum(jnp.abs(probe))))

    def row_sizes(self) -> Array:
        return self.magnitudes().entries

    def diagonal(self) -> Array:
        return self.magnitudes().entries

    def factor(
        self,
        jacobian: ConstraintMatrix,
        rows: Rows,
        diagonal: Array,
        weights: Array,
        regularisation: Array,
        jitter: Array,
    ) -> Factor:
        """Only a preconditioner."""
        return Diagonal(positive_or(self.diagonal(), 1)).factor(
            jacobian, rows, diagonal, weights, regularisation, jitter
        )


class MatrixFreeProblem(Derived):
    @property
    def solver_name(self) -> str:
        return "low-rank"

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> HessianProduct:
        return HessianProduct(self.original, x, objective_weight, dual)

    def share_sizes(self, sizes: Array) -> Array:
        """A quasi-Newton step depends on the units, and the start of one weight among many says nothing of its size."""
        return jnp.maximum(sizes, geometric_mean(sizes))

    @property
    def matrix_entries(self) -> int:
        if not self.original.has_hessian_products:
            return self.original.matrix_entries
        return self.rows.variables * (_VECTORS + self.rows.general) + self.rows.general**2
