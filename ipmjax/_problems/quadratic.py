"""A quadratic program stated as matrices: min x'Px/2 + q'x with Gx <= h and Ax = b."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.control import gate
from ipmjax._backend.indexing import sum_at
from ipmjax._backend.linalg import finite_or_zero
from ipmjax._backend.unstable import constant_value, is_traced
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.matrices import ConstraintMatrix, Hessian
from ipmjax._kkt.sparse.matrix import Sparse, plan_for
from ipmjax._kkt.sparse.pattern import Pattern, Patterns, TooDense
from ipmjax._problems.problem import Problem
from ipmjax._problems.sparse import shared_by_cones
from ipmjax._rows import Rows


class QuadraticProblem(Problem):
    """Each matrix is an array or a `Sparse`. The rows of any cones come first in A and b."""

    P: Any
    q: Array
    G: Any
    h: Array
    A: Any
    b: Array

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        objective = x @ (self.q if self.P is None else self.q + self.P @ x / 2)
        return objective, jnp.concatenate([self.b - self.A @ x, self.h - self.G @ x])

    def jacobian(self, x: Array) -> ConstraintMatrix:
        return Dense(-jnp.concatenate([as_array(self.A), as_array(self.G)]))

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Hessian:
        if self.P is None:
            return Dense(jnp.zeros((len(x), len(x)), x.dtype))
        P = as_array(self.P)
        return Dense(objective_weight / 2 * (P + P.T))

    def gated(self, usable: Array) -> Self:
        """Finite matrices need no gate, and without one those that a batch shares stay shared."""
        matrices = jax.tree.map(finite_or_zero, (self.P, self.G, self.A))
        return dataclasses.replace(gate(usable, self), **dict(zip("PGA", matrices, strict=True)))

    @property
    def degrees(self) -> tuple[float, float]:
        return 1 if self.P is None else 2, 1

    def sparse(self, most_entries: float) -> "SparseQuadraticProblem":
        P, G, A = (_as_sparse(name, getattr(self, name), most_entries) for name in "PGA")
        return SparseQuadraticProblem(
            self.rows, self.lower, self.upper, P, self.q, G, self.h, A, self.b, exponents=self.exponents
        )


class SparseQuadraticProblem(QuadraticProblem):
    @property
    def patterns(self) -> Patterns:
        hessian = _symmetrised(self.P and self.P.pattern, self.rows.variables)[0]
        return Patterns(hessian, _stacked(self.A.pattern, self.G.pattern, self.rows)[0])

    def jacobian(self, x: Array) -> Sparse:
        pattern, places = _stacked(self.A.pattern, self.G.pattern, self.rows)
        entries = -jnp.concatenate([self.A.entries, self.G.entries])
        return Sparse(entries if len(entries) == len(pattern) else sum_at(len(pattern), places, entries), pattern)

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Sparse:
        pattern, places = _symmetrised(self.P and self.P.pattern, len(x))
        halves = x[:0] if self.P is None else objective_weight / 2 * jnp.tile(self.P.entries, 2)
        return Sparse(sum_at(len(pattern), places, halves), pattern)

    @property
    def matrix_entries(self) -> int:
        return plan_for(self.patterns).size_in_entries


def as_array(matrix: Any) -> Array:
    return matrix.dense() if isinstance(matrix, Sparse) else matrix


def _as_sparse(name: str, matrix: Any, most_entries: float) -> Sparse | None:
    """A concrete array gives its zeros."""
    if matrix is None or isinstance(matrix, Sparse):
        return matrix
    known = constant_value(matrix)
    stored = np.broadcast_to(True, matrix.shape) if is_traced(known) else np.asarray(known) != 0
    if (count := int(np.count_nonzero(stored))) > most_entries:
        raise TooDense(f"{name} is dense, or is traced and not a sparse array with concrete indices", count)
    rows, columns = np.nonzero(stored)
    entries = matrix.ravel() if is_traced(known) else jnp.asarray(np.asarray(known)[rows, columns])
    return Sparse(entries, Pattern(matrix.shape, rows, columns))


@functools.lru_cache(maxsize=32)
def _symmetrised(pattern: Pattern | None, size: int) -> tuple[Pattern, np.ndarray]:
    """With the diagonal too, and the place in it of each entry and then of each mirror image."""
    diagonal = np.arange(size)
    rows, columns = (diagonal[:0], diagonal[:0]) if pattern is None else (pattern.rows, pattern.columns)
    closure, places = Pattern.covering((size, size), np.r_[rows, columns, diagonal], np.r_[columns, rows, diagonal])
    return closure, places[: 2 * len(rows)]


@functools.lru_cache(maxsize=32)
def _stacked(top: Pattern, bottom: Pattern, rows: Rows) -> tuple[Pattern, np.ndarray]:
    """With the zeros that the cones need, and the place in it of each entry."""
    shape = top.shape[0] + bottom.shape[0], top.shape[1]
    given = Pattern(shape, np.r_[top.rows, top.shape[0] + bottom.rows], np.r_[top.columns, bottom.columns])
    shared = shared_by_cones(given.matrix, rows, np.inf)
    pattern, places = Pattern.covering(shape, np.r_[given.rows, shared.rows], np.r_[given.columns, shared.columns])
    return pattern, places[: len(given)]
