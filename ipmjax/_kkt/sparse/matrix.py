"""Sparse Jacobians and Hessians, and the factor of [[H + D, J'], [J, -W]].

No row is eliminated ahead of the order, so equalities are regularised like the other rows, and left to refinement.
The matrix is that of a minimum exactly when it has one positive pivot for each variable.

A fixed order loses about half the digits to that regularisation, so a float32 problem is factored in float64.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ipmjax._backend.indexing import add_at, set_at, sum_at, take
from ipmjax._backend.precision import WITH_STATIC_PIVOTS, WITH_WIDENED_PIVOTS, Regularisation, eps
from ipmjax._backend.widening import widened, widens
from ipmjax._kkt.matrices import ConstraintMatrix, ExplicitHessian, Hessian
from ipmjax._kkt.sparse.ldl import LDL, factor_ldl
from ipmjax._kkt.sparse.pattern import Pattern, Patterns, runs
from ipmjax._kkt.sparse.plan import Plan
from ipmjax._rows import Rows


class Sparse(ConstraintMatrix, ExplicitHessian):
    """As a Hessian it stores its whole diagonal. As a Jacobian, the rows of one cone have the same columns."""

    entries: Array
    pattern: Pattern = eqx.field(static=True)

    @property
    def regularisation(self) -> Regularisation:
        return WITH_WIDENED_PIVOTS if widens(self.entries) else WITH_STATIC_PIVOTS

    def _with(self, entries: Array) -> "Sparse":
        return Sparse(entries, self.pattern)

    def apply(self, vector: Array) -> Array:
        return _product(self, vector, False)

    __matmul__ = apply

    def apply_transposed(self, vector: Array) -> Array:
        return _product(self, vector, True)

    def row_sizes(self) -> Array:
        return sum_at(self.pattern.shape[0], self.pattern.rows, jnp.abs(self.entries))

    def scale_rows(self, factors: Array) -> "Sparse":
        factors = take(factors, self.pattern.rows)
        return self._with(jnp.where(factors == 0, 0, factors * self.entries))

    def scale_columns(self, factors: Array) -> "Sparse":
        return self._with(self.entries * take(factors, self.pattern.columns))

    def scale_variables(self, factors: Array) -> "Sparse":
        return self._with(take(factors, self.pattern.rows) * self.scale_columns(factors).entries)

    def diagonal(self) -> Array:
        return take(self.entries, self.pattern.diagonal)

    def restrict(self, kept: Array) -> "Sparse":
        return self._with(jnp.where(take(kept, self.pattern.rows) & take(kept, self.pattern.columns), self.entries, 0))

    def add_diagonal(self, diagonal: Array) -> "Sparse":
        return self._with(add_at(self.entries, self.pattern.diagonal, diagonal))

    def is_positive_definite(self) -> Array:
        variables = self.pattern.shape[0]
        if len(self.pattern) == variables:
            return jnp.all(self.entries > 0)
        zero, nothing = jnp.zeros((), self.entries.dtype), np.zeros(0, np.int32)
        no_rows = Sparse(self.entries[:0], Pattern((0, variables), nothing, nothing))
        return _factor(self, no_rows, no_rows.entries, zero, 0).succeeded

    def rotate(self, rotation: Callable[[Array], Array], rows: Rows) -> "Sparse":
        """Cones do not mix, so the k-th columns of all of them are rotated as one vector."""
        cone_rows = rows.eq.start
        row, place = runs(np.bincount(self.pattern.rows, minlength=cone_rows)[:cone_rows])
        width = int(place.max(initial=0)) + 1
        places = (place * cone_rows + row).astype(np.int32)
        table = sum_at(width * cone_rows, places, self.entries[: len(places)]).reshape(width, cone_rows)
        rotated = take(jax.vmap(rotation)(table).ravel(), places)
        return self._with(jnp.concatenate([rotated, self.entries[len(places) :]]))

    def dense(self) -> Array:
        return set_at(
            jnp.zeros(self.pattern.shape, self.entries.dtype), (self.pattern.rows, self.pattern.columns), self.entries
        )

    def factor_with(
        self, hessian: Hessian, rows: Rows, diagonal: Array, weights: Array, regularisation: Array, jitter: Array
    ) -> "SparseFactor":
        assert isinstance(hessian, Sparse)
        return _factor(hessian.add_diagonal(diagonal), self, weights + regularisation, jitter, rows.equalities)


class SparseFactor(eqx.Module):
    ldl: LDL  # of `Split`s
    succeeded: Array
    dependent: Array  # none are told apart: regularisation bounds their multipliers
    patterns: Patterns = eqx.field(static=True)

    def solve(self, jacobian: ConstraintMatrix, top: Array, bottom: Array) -> tuple[Array, Array]:
        solved = _solve(self, jnp.concatenate([top, bottom]))
        return solved[: len(top)], -solved[len(top) :]


# Under `jit`, each is traced once for all the places that call it.
@functools.partial(jax.jit, static_argnums=2)
def _product(matrix: Sparse, vector: Array, transposed: bool) -> Array:
    targets, sources = (matrix.pattern.rows, matrix.pattern.columns)[:: -1 if transposed else 1]
    return sum_at(matrix.pattern.shape[transposed], targets, matrix.entries * take(vector, sources))


@functools.partial(jax.jit, static_argnums=4)
def _factor(hessian: Sparse, jacobian: Sparse, weights: Array, jitter: Array, equalities: int) -> SparseFactor:
    patterns, (count, variables) = Patterns(hessian.pattern, jacobian.pattern), jacobian.pattern.shape
    lower = np.flatnonzero(hessian.pattern.rows >= hessian.pattern.columns).astype(np.int32)
    plan, own = plan_for(patterns), variables + np.arange(count)
    rows = np.concatenate([hessian.pattern.rows[lower], variables + jacobian.pattern.rows, own])
    columns = np.concatenate([hessian.pattern.columns[lower], jacobian.pattern.columns, own])
    entries = jnp.concatenate([take(hessian.entries, lower), jacobian.entries, -weights])
    places, signs = plan.places(rows, columns), np.repeat([1, -1], [variables, count])
    factor = lambda wide, jitter: factor_ldl(plan, places, wide, signs, jitter * (eps(wide) / eps(entries)))
    ldl = widened(factor, entries, entries, jitter)
    pivots = ldl.pivots.rounded
    succeeded = jnp.all(jnp.isfinite(pivots) & (pivots != 0)) & (jnp.sum(pivots < 0) == count)
    return SparseFactor(ldl, succeeded, jnp.zeros(equalities, bool), patterns)


@jax.jit
def _solve(factor: SparseFactor, right: Array) -> Array:
    return widened(lambda ldl, right: ldl.solve(plan_for(factor.patterns), right), right, factor.ldl, right).rounded


@functools.lru_cache(maxsize=16)
def _known_plan(patterns: Patterns) -> list[Plan]:
    return []


def plan_for(patterns: Patterns, most_entries: float = np.inf) -> Plan:
    """Raises `TooDense` in place of making a new plan with more entries."""
    if not (known := _known_plan(patterns)):
        rows = patterns.jacobian.matrix
        graph: Any = scipy.sparse.block_array([[patterns.hessian.matrix, rows.T], [rows, None]], format="coo")
        apart = graph.row != graph.col
        graph = scipy.sparse.csr_array((graph.data[apart], (graph.row[apart], graph.col[apart])), graph.shape)
        known.append(Plan(graph, most_entries))
    return known[0]
