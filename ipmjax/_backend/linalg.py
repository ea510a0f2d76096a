"""Dense kernels. Each picks its form by size: on tiny matrices a library call costs more than its work."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend import triangular
from ipmjax._backend.control import scan
from ipmjax._backend.fusion import SHORT_SUM, in_one_kernel, plain_reduce

_UNROLLED_SIZE = 6
_UNROLLED_TERMS = 24
_SWEPT_SIZE = 100  # up to this, a fused loop inverts a float32 matrix faster than LAPACK
INVERTED_SIZE = 16  # up to this, a factorisation needs no LAPACK call


def largest(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude, 0 for an empty array."""
    return jnp.max(jnp.abs(values), axis=axis, initial=0)


def finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def positive_or(values: Array, fallback: Array | float) -> Array:
    return jnp.where(values > 0, values, fallback)


def normalised(vector: Array) -> Array:
    """With a largest entry of exactly 1. XLA multiplies by the inverse, which could miss that."""
    top = positive_or(largest(vector), 1)
    return jnp.where(jnp.abs(vector) == top, jnp.sign(vector), vector / top)


def geometric_mean(values: Array, axis: int | None = None) -> Array:
    """Of the positive entries, and 0 if there are none."""
    count = jnp.sum(values > 0, axis, dtype=values.dtype)
    return jnp.where(count > 0, jnp.exp(jnp.sum(jnp.log(positive_or(values, 1)), axis) / jnp.maximum(1, count)), 0)


def reshape(array: Array, shape: tuple[int, ...]) -> Array:
    """JAX cannot reshape an empty array in a batch that is explicitly sharded."""
    return array.reshape(shape) if array.size else jnp.zeros(shape, array.dtype)


def matmul(left: Array, right: Array) -> Array:
    """The product of two matrices."""
    (height, terms), width = left.shape, right.shape[1]
    if 0 < terms <= _UNROLLED_TERMS and height * width <= _UNROLLED_SIZE**2:
        return jnp.sum(left.T[:, :, None] * right[:, None], axis=0)
    return left @ right


def short_product(left: Array, right: Array) -> Array:
    """left' right, for a matrix or a vector `right`, with no library call. Only for sums of up to `SHORT_SUM` terms."""
    terms = left * right[:, None] if right.ndim == 1 else left[:, :, None] * right[:, None]
    return plain_reduce("reduce_sum", terms, (0,))


def gram(rows: Array, weights: Array) -> Array:
    """rows' diag(weights) rows."""
    return matmul(rows.T * weights, rows)


def row_sums(matrix: Array) -> Array:
    """On CPU, XLA multiplies by a vector several times faster than it reduces."""
    return matrix @ jnp.ones(matrix.shape[-1], matrix.dtype)


def scale_rows(matrix: Array, factors: Array) -> Array:
    """A factor of 0 clears its row, even one that is not finite."""
    return jnp.where(factors[..., None] == 0, 0, factors[..., None] * matrix)


def diagonal_of(matrix: Array) -> Array:
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def add_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), jnp.atleast_1d(diagonal)[None], 0)


class Cholesky(NamedTuple):
    """A = LL'. Holds the inverse of L when A is small, else L."""

    triangle: Array
    pivots: Array

    @property
    def succeeded(self) -> Array:
        return jnp.all(self.pivots > 0)

    def forward(self, right: Array) -> Array:
        """inv(L) right."""
        if len(self.triangle) <= INVERTED_SIZE:
            return self.triangle @ right if right.ndim == 1 else matmul(self.triangle, right)
        return triangular.solve_lower(self.triangle, right)

    def backward(self, right: Array) -> Array:
        """inv(L') right."""
        if len(self.triangle) <= INVERTED_SIZE:
            return right @ self.triangle if right.ndim == 1 else matmul(self.triangle.T, right)
        return triangular.solve_lower_transposed(self.triangle, right)

    def solve(self, right: Array) -> Array:
        return self.backward(self.forward(right))


def cholesky(matrix: Array) -> Cholesky:
    """Factors a symmetric matrix. `succeeded` is false unless it is positive definite."""
    if len(matrix) <= INVERTED_SIZE:
        return _small_cholesky(matrix)
    lower = triangular.cholesky(matrix.T)
    return Cholesky(lower, jnp.diagonal(lower) ** 2)


def _small_cholesky(matrix: Array) -> Cholesky:
    """Gaussian elimination that writes inv(L) over the entries it clears."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)
    row, column = index[:, None], index[None]

    def eliminate(matrix: Array, k: Array) -> tuple[Array, None]:
        pivot_row = lax.dynamic_slice_in_dim(matrix, k, 1, allow_negative_indices=False)
        multiple = pivot_row.T / lax.dynamic_slice_in_dim(pivot_row, k, 1, axis=1, allow_negative_indices=False)
        eliminated = jnp.where(column == k, -multiple, matrix - multiple * pivot_row)
        return jnp.where(row > k, eliminated, matrix), None

    if len(matrix) > 1:
        matrix = in_one_kernel(lambda: scan(eliminate, matrix, index[:-1])[0])
    pivots = jnp.sum(jnp.where(row == column, matrix, 0), axis=1)
    unit_inverse = jnp.where(row > column, matrix, row == column)
    return Cholesky(unit_inverse / jnp.sqrt(pivots)[:, None], pivots)


def sweep(matrix: Array, first: int = 0) -> tuple[Array, Array]:
    """Eliminates the unknowns from `first` on, by Goodnight's sweep operator, and gives their pivots too.

    A symmetric [[A, B'], [B, C]] becomes [[A - B' inv(C) B, B' inv(C)], [inv(C) B, -inv(C)]].
    """
    return (_sweep_by_factor if len(matrix) > SHORT_SUM else _sweep_by_rows)(matrix, first)


def definite_inverse(matrix: Array) -> Array:
    """Tuned for one problem at a time, on CPU."""
    if len(matrix) > _SWEPT_SIZE:
        return -_sweep_by_factor(matrix, 0)[0]
    return -in_one_kernel(lambda: _sweep_by_rows(matrix, 0)[0])


def _sweep_by_factor(matrix: Array, first: int) -> tuple[Array, Array]:
    factor = cholesky(matrix[first:, first:])
    half = factor.forward(jnp.hstack([matrix[first:, :first], -jnp.eye(len(matrix) - first, dtype=matrix.dtype)]))
    return jnp.pad(matrix[:first, :first], (0, len(half))) - matmul(half.T, half), factor.pivots


def _sweep_by_rows(matrix: Array, first: int) -> tuple[Array, Array]:
    index = np.arange(len(matrix), dtype=np.int32)
    pick = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def pivot_row(matrix: Array, k: Array) -> tuple[Array, Array, Array, Array]:
        """Carried from step to step, so that the large update is one plain loop, which XLA vectorises."""
        row = pick(matrix, k)
        pivot, row = pick(row, k), jnp.where(index == k, -1, row)
        return matrix, row, row / pivot, pivot

    def eliminate(state: tuple[Array, Array, Array, Array], k: Array) -> tuple[Any, Array]:
        matrix, row, multipliers, pivot = state
        matrix = jnp.where((index[:, None] == k) | (index == k), 0, matrix) - row[:, None] * multipliers
        return pivot_row(matrix, jnp.minimum(k + 1, index[-1])), pivot

    if first == len(matrix):
        return matrix, matrix[0, :0]
    last, pivots = scan(eliminate, pivot_row(matrix, index[first]), index[first:])
    return last[0], pivots
