"""Reads the sparse matrices of SciPy and of JAX, without making them dense."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ipmjax._backend.indexing import sum_at, take
from ipmjax._backend.unstable import constant_value, is_traced
from ipmjax._inputs.arrays import as_real, cast
from ipmjax._kkt.sparse.matrix import Sparse
from ipmjax._kkt.sparse.pattern import Pattern, runs


class Triplets(NamedTuple):
    """A matrix as it was given: its entries are in any order, and those at one position add up."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    values: Any

    def cleaned(self, dtype: np.dtype) -> Sparse:
        """An explicit 0 keeps its place, so that other values can use the same compiled program."""
        stored = np.flatnonzero((self.rows < self.shape[0]) & (self.columns < self.shape[1]))  # JAX pads beyond
        pattern, places = Pattern.covering(self.shape, self.rows[stored], self.columns[stored])
        if isinstance(self.values, np.ndarray):
            return Sparse(cast(np.bincount(places, self.values[stored].astype(float), len(pattern)), dtype), pattern)
        return Sparse(sum_at(len(pattern), places, take(cast(self.values, dtype), stored)), pattern)


def as_triplets(name: str, matrix: Any) -> Triplets | None:
    """`None` unless it is a plain sparse matrix with concrete indices."""
    if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
        matrix = matrix.tocoo()
        return Triplets(matrix.shape, matrix.row, matrix.col, as_real(name, matrix.data))
    if getattr(matrix, "n_sparse", None) != 2 or matrix.ndim != 2:
        return None
    indices = [constant_value(getattr(matrix, part)) for part in ("indices", "indptr") if hasattr(matrix, part)]
    if any(map(is_traced, indices)):
        return None
    indices = list(map(np.asarray, indices))
    if len(indices) == 2:
        indices = [np.column_stack([runs(np.diff(indices[1], append=len(indices[0])))[0], indices[0]])]
    rows, columns = np.where(indices[0] < 0, indices[0] + matrix.shape, indices[0]).T
    return Triplets(matrix.shape, rows, columns, jnp.asarray(as_real(name, matrix.data)))
