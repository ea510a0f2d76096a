"""The KKT solver for many variables and few rows, whose Hessian is a diagonal plus a term of low rank.

K = H + D is inverted by Woodbury's formula. The rows then need only their Schur complement, J inv(K) J' + W.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import Cholesky, add_diagonal, cholesky, diagonal_of, gram, matmul
from ipmjax._backend.precision import eps, rounding
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.matrices import ConstraintMatrix, Factor, Hessian
from ipmjax._kkt.schur import DEPENDENT_PIVOT
from ipmjax._rows import Rows


class Diagonal(Hessian):
    entries: Array

    def apply(self, vector: Array) -> Array:
        return self.entries * vector

    def row_sizes(self) -> Array:
        return jnp.abs(self.entries)

    def diagonal(self) -> Array:
        return self.entries

    def factor(
        self,
        jacobian: ConstraintMatrix,
        rows: Rows,
        diagonal: Array,
        weights: Array,
        regularisation: Array,
        jitter: Array,
    ) -> Factor:
        return _factor(_Inverse(1 / (self.entries + diagonal), None), jacobian, rows, weights, regularisation, jitter)


class _Middle(NamedTuple):
    """[[A, F], [F', -C]] with C positive definite, factored by C and by A + F inv(C) F'."""

    first: Cholesky
    coupling: Array  # F
    second: Cholesky

    @staticmethod
    def of(A: Array, F: Array, C: Array, unused: Array) -> "_Middle":
        second = cholesky(add_diagonal(C, unused))
        half = second.forward(F.T)
        total = A + matmul(half.T, half)
        # More steps than variables are dependent.
        return _Middle(cholesky(add_diagonal(total, unused + rounding(A) * diagonal_of(total))), F, second)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        upper = self.first.solve(top + self.coupling @ self.second.solve(bottom))
        return upper, self.second.solve(upper @ self.coupling - bottom)


class CompactBFGS(Hessian):
    """B = B0 - V' inv(N) V, with V = [S B0; Y] and N = [[S B0 S', L], [L', -E]] (Byrd, Nocedal and Schnabel, 1994).

    The rows of S and Y are steps and the gradient's changes along them. E is the diagonal of S Y', and L the part
    in which the step is the later one.
    """

    first: Array  # the diagonal of B0
    steps: Array
    changes: Array
    ages: Array  # lower is later
    products: Array  # S Y'
    least: Array  # a cautious estimate of the diagonal, for the stopping test

    @property
    def _later(self) -> Array:
        return jnp.where(self.ages[:, None] < self.ages[None], self.products, 0)

    @property
    def _unused(self) -> Array:
        return (diagonal_of(self.products) <= 0).astype(self.first.dtype)

    def apply(self, vector: Array) -> Array:
        curvatures = add_diagonal(0 * self.products, diagonal_of(self.products))
        middle = _Middle.of(gram(self.steps.T, self.first), self._later, curvatures, self._unused)
        return self.first * vector - self.through(middle, vector)

    def through(self, middle: _Middle, vector: Array) -> Array:
        """V' inv(middle) V vector."""
        upper, lower = middle.solve(self.steps @ (self.first * vector), self.changes @ vector)
        return self.first * (upper @ self.steps) + lower @ self.changes

    def magnitudes(self) -> Diagonal:
        return Diagonal(self.least)

    def row_sizes(self) -> Array:
        return self.first

    def diagonal(self) -> Array:
        return self.first

    def factor(
        self,
        jacobian: ConstraintMatrix,
        rows: Rows,
        diagonal: Array,
        weights: Array,
        regularisation: Array,
        jitter: Array,
    ) -> Factor:
        inverse = 1 / (self.first + diagonal)
        middle = _Middle.of(
            gram(self.steps.T, self.first * (diagonal * inverse)),
            self._later - (self.steps * (self.first * inverse)[None]) @ self.changes.T,
            add_diagonal(gram(self.changes.T, inverse), diagonal_of(self.products)),
            self._unused,
        )
        return _factor(_Inverse(inverse, (self, middle)), jacobian, rows, weights, regularisation, jitter)


class _Inverse(NamedTuple):
    diagonal: Array
    update: tuple[CompactBFGS, _Middle] | None

    @property
    def succeeded(self) -> Array:
        positive = jnp.all(self.diagonal > 0)
        return positive if self.update is None else positive & self.update[1].first.succeeded

    def apply(self, vector: Array) -> Array:
        plain = self.diagonal * vector
        return plain if self.update is None else plain + self.diagonal * self.update[0].through(self.update[1], plain)


class LowRankFactor(eqx.Module):
    inverse: _Inverse
    responses: Array  # J inv(K)
    schur: Cholesky | None
    dependent: Array

    @property
    def succeeded(self) -> Array:
        return self.inverse.succeeded & (self.schur is None or self.schur.succeeded)

    def solve(self, jacobian: ConstraintMatrix, top: Array, bottom: Array) -> tuple[Array, Array]:
        free = self.inverse.apply(top)
        if self.schur is None:
            return free, bottom
        dual = self.schur.solve(bottom - jacobian.apply(free))
        return free + dual @ self.responses, dual


def _factor(
    inverse: _Inverse, jacobian: ConstraintMatrix, rows: Rows, weights: Array, regularisation: Array, jitter: Array
) -> LowRankFactor:
    assert isinstance(jacobian, Dense)
    if not rows.general:
        return LowRankFactor(inverse, jacobian.entries, None, jnp.zeros(0, bool))
    responses = jax.vmap(inverse.apply)(jacobian.entries)
    complement = responses @ jacobian.entries.T
    # Relative to the diagonal for dependent rows, and absolute for rows of zeros.
    shift = jitter * (diagonal_of(complement) + eps(complement) * regularisation)
    schur = cholesky(add_diagonal(complement, weights + shift))
    return LowRankFactor(inverse, responses, schur, (schur.pivots <= DEPENDENT_PIVOT * shift)[rows.eq])
