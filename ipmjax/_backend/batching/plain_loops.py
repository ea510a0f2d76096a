"""Small scatters, sorts and factorisations, written with loops and masks alone.

Each takes the operands and settings of one of JAX's primitives, and gives its results.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.fusion import stored


def scatter(
    combine: Callable[[Array, Array], Array], array: Array, indices: Array, updates: Array, **settings: Any
) -> Array:
    """Writes one window after another."""
    if not (array.size and updates.size):
        return array
    starts, windows = _windows(settings["dimension_numbers"], array.ndim, indices, updates)
    inside = jnp.all((starts >= 0) & (starts <= np.subtract(array.shape, windows.shape[1:])), axis=1)
    inside |= settings["mode"] == lax.GatherScatterMode.CLIP  # which slicing does by itself

    def write(array: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
        start, window, wanted = item
        old = lax.dynamic_slice(array, list(start), window.shape, allow_negative_indices=False)
        new = jnp.where(wanted, combine(old, window), old)
        return lax.dynamic_update_slice(array, new, list(start), allow_negative_indices=False), None

    return lax.scan(write, array, (starts, windows, inside))[0]


def _windows(numbers: Any, rank: int, indices: Array, updates: Array) -> tuple[Array, Array]:
    """A scatter's windows, and the corner where each goes, with all the axes of the array that it writes to."""
    grid = indices.shape[:-1]
    corners = dict(zip(numbers.scatter_dims_to_operand_dims, jnp.unstack(indices, axis=-1), strict=True))
    for axis, along in zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True):
        corners[axis] = lax.broadcasted_iota(indices.dtype, grid, along)
    zero = jnp.zeros(grid, indices.dtype)
    starts = jnp.array([corners.get(axis, zero).ravel() for axis in range(rank)], zero.dtype).reshape(rank, zero.size).T
    windows = jnp.moveaxis(updates, numbers.update_window_dims, range(len(grid), updates.ndim))
    windows = windows.reshape(len(starts), *windows.shape[len(grid) :])
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    return starts, jnp.expand_dims(windows, [1 + axis for axis in dropped])


def update_by_mask(array: Array, window: Array, *starts: Array) -> Array:
    """`dynamic_update_slice`. Where each member has its own starts, `vmap` would make a scatter of it."""
    inside = jnp.array(True)
    for axis, (start, whole, size) in enumerate(zip(starts, array.shape, window.shape, strict=True)):
        if size == whole:
            continue
        offsets = jnp.arange(whole, dtype=int) - jnp.clip(start.astype(int), 0, whole - size)
        inside &= lax.broadcast_in_dim((offsets >= 0) & (offsets < size), array.shape, [axis])
        if size > 1:
            window = jnp.take(window, offsets, axis, mode="clip")
    return jnp.where(inside, window, array) if window.size else array


def sort(keys: Array, *others: Array, dimension: int, **_: Any) -> list[Array]:
    """An entry's place is the number of entries that go before it. NaN goes last."""
    keys = jnp.moveaxis(keys, dimension, -1)
    left, right, index = keys[..., :, None], keys[..., None, :], jnp.arange(keys.shape[-1], dtype=jnp.int32)
    less = lambda a, b: (a < b) | ((a == a) & (b != b))
    before = less(left, right) | (~less(right, left) & (index[:, None] < index))
    places = jnp.sum(before, -2, dtype=jnp.int32)
    order = jnp.sum((places[..., :, None] == index) * index[:, None], -2, dtype=jnp.int32)
    arrays = [keys, *(jnp.moveaxis(array, dimension, -1) for array in others)]
    return [jnp.moveaxis(jnp.take_along_axis(array, order, -1, mode="clip"), -1, dimension) for array in arrays]


def top_k(values: Array, *, k: int, axis: int = -1, **_: Any) -> list[Array]:
    """Of equal entries, the earlier comes first."""
    axis %= values.ndim
    backwards = (jnp.flip(each, axis) for each in (values, lax.broadcasted_iota(jnp.int32, values.shape, axis)))
    return [lax.slice_in_dim(jnp.flip(each, axis), 0, k, axis=axis) for each in sort(*backwards, dimension=axis)]


def _entry(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def _for_each_matrix(function: Callable[..., Any], *stacks: Array) -> Any:
    for _ in stacks[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*stacks)


def cholesky(matrices: Array) -> Array:
    """Column by column, from the lower triangle. It is NaN unless the matrix is definite."""
    index = jnp.arange(matrices.shape[-1], dtype=jnp.int32)

    def add_column(columns: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        k, given = item
        column = stored(given - jnp.sum(columns * _entry(columns, k, 1)[:, None], 0))
        column = jnp.where(index >= k, column / jnp.sqrt(_entry(column, k)), 0)
        return lax.dynamic_update_index_in_dim(columns, column, k, 0, allow_negative_indices=False), None

    def factor(matrix: Array) -> Array:
        lower = lax.scan(add_column, jnp.zeros_like(matrix), (index, matrix.T))[0].T
        return jnp.where(jnp.isnan(lower[-1, -1]) & (index[:, None] >= index), jnp.nan, lower)

    return _for_each_matrix(factor, matrices)


def triangular_solve(
    triangles: Array, rights: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    """By substitution. The other triangle only reaches entries that have been read already."""
    transposed, index = transpose_a == left_side, jnp.arange(triangles.shape[-1], dtype=jnp.int32)

    def substitute(rest: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = item
        solved = _entry(rest, k) if unit_diagonal else _entry(rest, k) / _entry(column, k)
        return rest - column[:, None] * solved, solved

    def solve(triangle: Array, right: Array) -> Array:
        columns = triangle if transposed else triangle.T
        solved = lax.scan(substitute, right if left_side else right.T, (index, columns), reverse=lower == transposed)[1]
        return solved if left_side else solved.T

    return _for_each_matrix(solve, triangles, rights)


def lu(matrices: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting. Gives both triangles, the row that each was swapped with, and the rows' order."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in matrices.shape[-2:])

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        matrix, order = carry
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(_entry(matrix, k, 1)), -1), 0, jnp.int32)
        pivot_row = jnp.sum(jnp.where((rows == best)[:, None], matrix, 0), 0)
        matrix = jnp.where(
            (rows == k)[:, None], pivot_row, jnp.where((rows == best)[:, None], _entry(matrix, k), matrix)
        )
        chosen = jnp.sum(jnp.where(rows == best, order, 0), dtype=jnp.int32)
        order = jnp.where(rows == k, chosen, jnp.where(rows == best, _entry(order, k), order))
        pivot = _entry(pivot_row, k)
        multiples = (_entry(matrix, k, 1) / jnp.where(pivot == 0, 1, pivot))[:, None]
        eliminated = jnp.where(columns == k, multiples, matrix - multiples * pivot_row)
        return (jnp.where((rows > k)[:, None] & (columns >= k), eliminated, matrix), order), best

    def factor(matrix: Array) -> tuple[Array, Array, Array]:
        (triangles, order), swaps = lax.scan(eliminate, (matrix, rows), rows[: len(columns)])
        return triangles, swaps, order

    return _for_each_matrix(factor, matrices)
