"""A change of variables that parts columns which nearly repeat, such as a constant and a calendar year.

A dense factor squares the condition number of the rows, and float32 has no digits to spare for that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import scan, select
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Allowance
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.matrices import Jacobian

_WORTH_PARTING = 0.03  # the least share of a column that the earlier ones leave
_NOISE = 4  # times eps and the terms that cancel. A column with no more left repeats the others exactly


class Basis(NamedTuple):
    """The leading variables are `matrix` times the new ones. The others stay as they are."""

    matrix: Array
    inverse: Array

    def to_old(self, new: Array) -> Array:
        return _leading(self.matrix, new)

    def to_new(self, old: Array) -> Array:
        return _leading(self.inverse, old)

    def dual(self) -> "Basis":
        """The one for gradients."""
        return Basis(self.inverse.T, self.matrix.T)

    def magnitudes(self) -> "Basis":
        return Basis(jnp.abs(self.matrix), jnp.abs(self.inverse))


class Parted(NamedTuple):
    """A dense program in a new basis, and the matrices that it had before."""

    basis: Basis
    hessian: Dense
    jacobian: Jacobian
    old_hessian: Dense
    old_jacobian: Jacobian

    @staticmethod
    def of(hessian: Dense, jacobian: Jacobian, mixed: Array, curved: bool) -> "Parted":
        """`mixed` has a flag for each leading variable. If the objective is `curved`, that keeps columns apart too."""
        assert isinstance(jacobian.general, Dense)
        count, (columns, rest) = len(mixed), jnp.split(jacobian.general.entries, [len(mixed)], axis=1)
        anchors = [jnp.diag(jnp.sqrt(jnp.abs(hessian.diagonal()[:count])))] * curved
        stacked, basis = orthogonalised(jnp.vstack([columns, *anchors]), mixed)
        new_rows = jax.vmap(basis.dual().to_new)
        new_hessian = Dense(new_rows(new_rows(hessian.entries).T)) if curved else hessian
        new_jacobian = Jacobian(Dense(jnp.hstack([stacked[: len(columns)], rest])), jacobian.rows)
        return Parted(basis, new_hessian, new_jacobian, hessian, jacobian)

    def old_allowance(self, allowance: Allowance, u: Array, dual: Array) -> Allowance:
        """The old variables have terms that cancel, and those leave their rounding error."""
        spread, rows, noise = self.basis.magnitudes(), self.old_jacobian.magnitudes(), _NOISE * eps(u)
        terms = spread.to_old(jnp.abs(u))
        force = rows.apply_transposed(jnp.abs(dual)) + self.old_hessian.magnitudes().apply(terms)
        return Allowance(
            scales=allowance.scales._replace(variables=spread.to_old(allowance.scales.variables)),
            stationarity=spread.dual().to_old(allowance.stationarity) + noise * force,
            rows=allowance.rows + noise * rows.apply(terms),
        )


def _leading(matrix: Array, vector: Array) -> Array:
    return jnp.concatenate([matrix @ vector[: len(matrix)], vector[len(matrix) :]])


def orthogonalised(columns: Array, mixed: Array) -> tuple[Array, Basis]:
    """By modified Gram-Schmidt, among the columns that may be `mixed`. Each keeps its length.

    Columns that are well apart stay as they are. One that repeats the others becomes 0, a flat direction.
    """
    index, identity = jnp.arange(len(mixed)), jnp.eye(len(mixed), dtype=columns.dtype)
    lengths = jnp.linalg.norm(columns, axis=0)

    def part(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        columns, matrix = state
        chosen = (index == k).astype(columns.dtype)
        column, mix = columns @ chosen, matrix @ chosen
        left, usable = jnp.linalg.norm(column), jnp.any(mixed & (index == k))
        real = usable & (left > _NOISE * eps(left) * lengths @ jnp.abs(mix))
        share = jnp.where(real, left / positive_or(lengths @ chosen, 1), 1)
        overlaps = jnp.where(real & mixed & (index > k), column @ columns / positive_or(left, 1) ** 2, 0)
        factors = jnp.where(index == k, 1 / share, 1)
        columns = jnp.where(usable & ~real & (index == k), 0, (columns - column[:, None] * overlaps) * factors)
        return (columns, (matrix - mix[:, None] * overlaps) * factors), (share * (chosen + overlaps), share)

    (parted, matrix), (inverse, shares) = scan(part, (columns, identity), index)
    worth = jnp.min(shares) < _WORTH_PARTING
    return select(worth, (parted, Basis(matrix, inverse)), (columns, Basis(identity, identity)))
