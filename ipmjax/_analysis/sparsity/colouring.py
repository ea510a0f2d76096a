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

from ipmjax._backend.batching.lanes import lane_map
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
    places: np.ndarray  # of each entry, among the products laid side by side

    @property
    def passes(self) -> int:
        return _count(self.columns) + _count(self.rows)

    def entries(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Those of the function's Jacobian at x."""
        seeds = lambda colours: (jnp.arange(_count(colours), dtype=np.int32)[:, None] == colours).astype(x.dtype)
        products = [x[:0]]
        if _count(self.columns):
            products.append(lane_map(functools.partial(directional, function, x), seeds(self.columns)).T.ravel())
        if _count(self.rows):
            values, pullback = jax.vjp(function, x)
            products.append(lane_map(lambda seed: pullback(seed)[0], typed_like(values, seeds(self.rows))).T.ravel())
        return take(jnp.concatenate(products), self.places)


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


@functools.lru_cache(maxsize=32)
def colour_jacobian(pattern: Pattern) -> Colouring:
    (height, width), in_long = pattern.shape, _long_rows(pattern)[pattern.rows]
    columns = _greedy(pattern.rows[~in_long], pattern.columns[~in_long], pattern.shape)
    rows = _greedy(pattern.columns[in_long], pattern.rows[in_long], (width, height))
    by_forward = pattern.rows * _count(columns) + columns[pattern.columns]
    by_reverse = height * _count(columns) + pattern.columns * _count(rows) + rows[pattern.rows]
    return Colouring(columns, rows, np.where(in_long, by_reverse, by_forward))


@functools.lru_cache(maxsize=32)
def colour_hessian(pattern: Pattern) -> Colouring:
    """An entry and its mirror image are both read from the column that has the lower colour."""
    rows, columns = pattern.rows, pattern.columns
    colours = _greedy(rows, columns, pattern.shape, symmetric=True)
    rows, columns = np.where(colours[rows] < colours[columns], (columns, rows), (rows, columns))
    return Colouring(colours, np.full(len(colours), -1, np.int32), rows * _count(colours) + colours[columns])


def _long_rows(pattern: Pattern) -> np.ndarray:
    """The rows that are cheaper with a reverse pass each."""
    lengths = np.bincount(pattern.rows, minlength=pattern.shape[0])
    falling = np.append(np.sort(lengths)[::-1], 0)
    return lengths > falling[np.argmin(_REVERSE_COST * np.arange(len(falling)) + _COLOURS_PER_ENTRY * falling)]


def _greedy(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], symmetric: bool = False) -> np.ndarray:
    """Gives each column the first colour that none of its rows forbids. Sets of colours are the bits of integers.

    A row of a `symmetric` matrix may repeat a colour above its own, as in a restricted star colouring.
    """
    matrix: Any = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)
    members, used, colours = matrix.indices.tolist(), [0] * shape[0], np.full(shape[1], -1, np.int32)
    edges, unrepeatable = list(itertools.pairwise(matrix.indptr.tolist())), [-1] * shape[0]
    for column in np.argsort(-np.diff(matrix.indptr), kind="stable").tolist():
        own, taken = members[slice(*edges[column])], 0
        for row in own:
            taken |= used[row] & unrepeatable[row]
        free = ~taken & (taken + 1)
        for row in own:
            used[row] |= free
        colours[column] = free.bit_length() - 1 if own else -1
        if symmetric:
            unrepeatable[column] = 2 * free - 1
    return colours
