"""Where a matrix may be non-zero."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class TooDense(Exception):
    """A pattern or a factor has more entries than were allowed. The message says which, and the likely cause."""

    def __init__(self, cause: str, entries: float) -> None:
        super().__init__(cause)
        self.entries = entries  # at least this many


class Pattern:
    """Distinct positions, sorted by row and then by column. Equal patterns share plans and compiled programs."""

    def __init__(self, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> None:
        self.shape = int(shape[0]), int(shape[1])
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)
        self._key = self.shape, hashlib.blake2b(self.rows.tobytes() + self.columns.tobytes()).digest()

    @staticmethod
    def of(matrix: Any) -> "Pattern":
        """Of the entries that a SciPy matrix stores."""
        matrix = scipy.sparse.csr_array(matrix)
        matrix.sum_duplicates()
        return Pattern(matrix.shape, np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices)

    @staticmethod
    def covering(shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """The pattern of positions in any order, with repeats, and the place of each in it."""
        keys, places = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        return Pattern(shape, *np.divmod(keys, max(1, shape[1]))), places.astype(np.int32)

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.shape}, {len(self)} entries)"

    @property
    def matrix(self) -> Any:
        return scipy.sparse.csr_array((np.ones(len(self), bool), (self.rows, self.columns)), self.shape)

    @property
    def diagonal(self) -> np.ndarray:
        """The places of the entries on the diagonal."""
        return np.flatnonzero(self.rows == self.columns).astype(np.int32)


class Patterns(NamedTuple):
    hessian: Pattern
    jacobian: Pattern


def symmetric_closure(matrix: Any) -> Pattern:
    """What a Hessian stores: both triangles and the whole diagonal."""
    return Pattern.of(matrix + matrix.T + scipy.sparse.eye_array(matrix.shape[0], dtype=bool))


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, laid end to end: the run of each item, and its place in that run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
