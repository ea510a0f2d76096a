"""Cholesky factors and triangular solves, in pieces too small to wake OpenBLAS's threads.

Once woken, those threads spin between calls and take the cores from XLA's. That can make a whole solve twice as
slow. No block is inverted, so the pieces are as accurate as one call.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend import lapack

_LARGEST_PIECE = 63  # rows that OpenBLAS factors in one thread
_LARGEST_RIGHT_SIDE = 1023  # entries that it solves for in one thread
_MOST_ROWS = 4 * _LARGEST_PIECE  # beyond it, the pieces are slow to compile and the threads have more to gain


def _in_pieces(matrix: Array) -> bool:
    return jax.default_backend() == "cpu" and len(matrix) <= _MOST_ROWS


def cholesky(matrix: Array) -> Array:
    """L with LL' = `matrix`, whose upper triangle is not read. Some pivot is NaN unless it is definite."""
    if len(matrix) <= _LARGEST_PIECE or not _in_pieces(matrix):
        return lapack.cholesky(matrix)
    half = len(matrix) // 2
    first = cholesky(matrix[:half, :half])
    beside = solve_lower(first, matrix[half:, :half].T)
    second = cholesky(matrix[half:, half:] - beside.T @ beside)
    return jnp.block([[first, jnp.zeros_like(beside)], [beside.T, second]])


def solve_lower(lower: Array, right: Array) -> Array:
    """inv(L) right."""
    if right.ndim == 1:
        return solve_lower(lower, right[:, None])[:, 0]
    if right.size <= _LARGEST_RIGHT_SIDE or not _in_pieces(lower):
        return lapack.solve_lower(lower, right)
    if len(lower) <= _LARGEST_PIECE:
        return _by_columns(lower, right)
    half = len(lower) // 2
    top = solve_lower(lower[:half, :half], right[:half])
    return jnp.concatenate([top, solve_lower(lower[half:, half:], right[half:] - lower[half:, :half] @ top)])


def solve_lower_transposed(lower: Array, right: Array) -> Array:
    """inv(L') right. It is used for few columns, so it stays whole."""
    return lapack.solve_lower_transposed(lower, right.reshape(len(lower), -1)).reshape(right.shape)


def _by_columns(lower: Array, right: Array) -> Array:
    size, count = right.shape
    groups = -(-count // (_LARGEST_RIGHT_SIDE // size))
    columns = jnp.pad(right.T, ((0, -count % groups), (0, 0))).reshape(groups, -1, size)
    solved = lax.map(lambda group: lapack.solve_lower(lower, group.T).T, columns)
    return solved.reshape(-1, size)[:count].T
