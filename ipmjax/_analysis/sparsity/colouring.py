"""Gets a sparse matrix from a few products with it. Columns that share no row get one colour, and one product.

A long row would make all its columns differ. So long rows of a Jacobian come from reverse mode, and those of a
Hessian from its symmetry.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ipmjax._backend.indexing import take
from ipmjax._backend.jacobians import directional
from ipmjax._backend.sharding import typed_like
from ipmjax._kkt.sparse.pattern import Pattern

_REVERSE_COST = 2  # of a pass in reverse mode, beside one in forward mode
_COLOURS_PER_ENTRY = 1.5  # about how many the longest row leads to


class Colouring(NamedTuple):
    """A colour of -1 takes part in no product."""

    columns: np.ndarray  # for forward mode
    rows: np.ndarray  # for reverse mode
    places: np.ndarray  # of each entry, among the products laid end to end

    @property
    def passes(self) -> int:
        return _count(self.columns) + _count(self.rows)

    def entries(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Those of the function's Jacobian at x."""
        seeds = lambda colours: (jnp.arange(_count(colours), dtype=np.int32)[:, None] == colours).astype(x.dtype)
        products = [x[:0]]
        if _count(self.columns):
            products.append(jax.vmap(functools.partial(directional, function, x))(seeds(self.columns)).ravel())
        if _count(self.rows):
            values, pullback = jax.vjp(function, x)
            products.append(jax.vmap(pullback)(typed_like(values, seeds(self.rows)))[0].ravel())
        return take(jnp.concatenate(products), self.places)


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


@functools.lru_cache(maxsize=32)
def colour_jacobian(pattern: Pattern) -> Colouring:
    (height, width), long = pattern.shape, _long_rows(pattern, _REVERSE_COST)
    in_long = long[pattern.rows]
    columns = _greedy(pattern.rows[~in_long], pattern.columns[~in_long], pattern.shape)
    rows = _greedy(pattern.columns[in_long], pattern.rows[in_long], (width, height))
    by_reverse = _count(columns) * height + rows[pattern.rows] * width + pattern.columns
    return Colouring(columns, rows, np.where(in_long, by_reverse, columns[pattern.columns] * height + pattern.rows))


@functools.lru_cache(maxsize=32)
def colour_hessian(pattern: Pattern) -> Colouring:
    long, rows, columns = _long_rows(pattern, 1), pattern.rows, pattern.columns
    short = ~long[rows] & ~long[columns]
    colours = _greedy(rows[short], columns[short], pattern.shape)
    colours[long] = _count(colours) + np.arange(long.sum())
    rows, columns = np.where(long[rows] & ~long[columns], (columns, rows), (rows, columns))
    return Colouring(colours, np.full(len(colours), -1, np.int32), colours[columns] * len(colours) + rows)


def _long_rows(pattern: Pattern, cost: float) -> np.ndarray:
    """The rows that are cheaper with a pass each, at this cost."""
    lengths = np.bincount(pattern.rows, minlength=pattern.shape[0])
    falling = np.append(np.sort(lengths)[::-1], 0)
    return lengths > falling[np.argmin(cost * np.arange(len(falling)) + _COLOURS_PER_ENTRY * falling)]


def _greedy(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Gives each column the first colour that none of its rows has. Sets of colours are the bits of integers."""
    matrix: Any = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)
    members, used, colours = matrix.indices.tolist(), [0] * shape[0], np.full(shape[1], -1, np.int32)
    edges = list(itertools.pairwise(matrix.indptr.tolist()))
    for column in np.argsort(-np.diff(matrix.indptr), kind="stable").tolist():
        own, taken = members[slice(*edges[column])], 0
        for row in own:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in own:
            used[row] |= free
        colours[column] = free.bit_length() - 1 if own else -1
    return colours
