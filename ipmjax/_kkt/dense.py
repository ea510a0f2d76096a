"""The dense KKT solver: two Cholesky factorisations.

Every row is eliminated into K = H + D + J' inv(W) J. An equality has no weight to invert, so it enters K as
a penalty, which makes K positive definite exactly when H + D is so along the constraints. A Schur complement
then enforces the equalities exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import Cholesky, add_diagonal, cholesky, diagonal_of, gram, matmul, row_sums, scale_rows
from ipmjax._kkt.matrices import ConstraintMatrix, ExplicitHessian, Hessian
from ipmjax._kkt.schur import Schur, factor_schur
from ipmjax._rows import Rows


class Dense(ConstraintMatrix, ExplicitHessian):
    entries: Array

    def apply(self, vector: Array) -> Array:
        return self.entries @ vector

    def apply_transposed(self, vector: Array) -> Array:
        return vector @ self.entries

    def row_sizes(self) -> Array:
        return row_sums(jnp.abs(self.entries))

    def scale_rows(self, factors: Array) -> "Dense":
        return Dense(scale_rows(self.entries, factors))

    def scale_columns(self, factors: Array) -> "Dense":
        return Dense(self.entries * factors[None])

    def scale_variables(self, factors: Array) -> "Dense":
        return Dense(factors[:, None] * self.entries * factors[None])

    def diagonal(self) -> Array:
        return diagonal_of(self.entries)

    def restrict(self, kept: Array) -> "Dense":
        return Dense(jnp.where(kept[:, None] & kept[None], self.entries, 0))

    def add_diagonal(self, diagonal: Array) -> "Dense":
        return Dense(add_diagonal(self.entries, diagonal))

    def is_positive_definite(self) -> Array:
        return cholesky(self.entries).succeeded

    def rotate(self, rotation: Callable[[Array], Array], rows: Rows) -> "Dense":
        return Dense(jax.vmap(rotation, in_axes=1, out_axes=1)(self.entries))

    def factor_with(
        self, hessian: Hessian, rows: Rows, diagonal: Array, weights: Array, regularisation: Array, jitter: Array
    ) -> "DenseFactor":
        assert isinstance(hessian, Dense)
        stiffness = 1 / (weights + regularisation)
        condensed = add_diagonal(hessian.entries + gram(self.entries, stiffness), diagonal)
        factor = cholesky(jnp.where(jnp.eye(len(condensed), dtype=bool), (1 + jitter) * condensed, condensed))
        if not rows.equalities:
            return DenseFactor(factor, stiffness, None, rows)
        coupling = factor.forward(self.entries[rows.eq].T).T
        schur = factor_schur(matmul(coupling, coupling.T), weights[rows.eq], regularisation[rows.eq], jitter)
        return DenseFactor(factor, stiffness, _Equalities(coupling, schur), rows)


class _Equalities(NamedTuple):
    coupling: Array  # Je inv(L')
    schur: Schur


class DenseFactor(eqx.Module):
    condensed: Cholesky
    stiffness: Array
    equalities: _Equalities | None
    rows: Rows = eqx.field(static=True)

    @property
    def succeeded(self) -> Array:
        return self.condensed.succeeded & (self.equalities is None or self.equalities.schur.factor.succeeded)

    @property
    def dependent(self) -> Array:
        return jnp.zeros(0, bool) if self.equalities is None else self.equalities.schur.dependent

    def solve(self, jacobian: ConstraintMatrix, top: Array, bottom: Array) -> tuple[Array, Array]:
        half = self.condensed.forward(top + jacobian.apply_transposed(self.stiffness * bottom))
        if self.equalities is not None:
            coupling, schur = self.equalities
            force = schur.factor.solve(bottom[self.rows.eq] - coupling @ half)
            half += force @ coupling
        primal = self.condensed.backward(half)
        dual = self.stiffness * (bottom - jacobian.apply(primal))
        if self.equalities is not None:
            dual = jnp.concatenate([dual[: self.rows.eq.start], schur.gain * force, dual[self.rows.eq.stop :]])
        return primal, dual
