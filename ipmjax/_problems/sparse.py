"""Another problem, with derivatives whose patterns are read from its functions."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jax import Array

from ipmjax._analysis.sparsity.colouring import colour_hessian, colour_jacobian
from ipmjax._analysis.sparsity.dependence import dependence
from ipmjax._analysis.sparsity.values import Value
from ipmjax._backend.control import solver_settings
from ipmjax._backend.jacobians import directional
from ipmjax._backend.jaxprs import is_inexact
from ipmjax._backend.unstable import constant_value, is_traced
from ipmjax._kkt.sparse.matrix import Sparse, plan_for
from ipmjax._kkt.sparse.pattern import Pattern, Patterns, TooDense, symmetric_closure
from ipmjax._problems.problem import Derived, Problem
from ipmjax._rows import Rows

_MOST_READ = 1e6  # entries, where a pattern only saves a little time


class SparseProblem(Derived):
    found: Patterns = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, like: Array, most_entries: float) -> "SparseProblem":
        return SparseProblem.like(problem, _patterns(problem, like, most_entries))

    def lagrangian_gradient(self, x: Array, dual: Array) -> Array:
        return self.original.lagrangian_gradient(x, dual)

    def jacobian(self, x: Array) -> Sparse:
        entries = colour_jacobian(self.found.jacobian).entries(lambda x: self.evaluate(x)[1], x)
        return Sparse(entries, self.found.jacobian)

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Sparse:
        gradient = jax.grad(functools.partial(self.original.lagrangian, objective_weight, dual))
        return Sparse(colour_hessian(self.found.hessian).entries(gradient, x), self.found.hessian)

    @property
    def patterns(self) -> Patterns:
        return self.found

    @property
    def matrix_entries(self) -> int:
        passes = colour_jacobian(self.found.jacobian).passes + colour_hessian(self.found.hessian).passes
        return plan_for(self.found).size_in_entries + passes * sum(self.found.jacobian.shape)


class _Finding(NamedTuple):
    outcome: Patterns | TooDense
    numbers: Hashable  # the constants' values, if more than their zeros was read


@functools.lru_cache(maxsize=32)
def _findings(key: Hashable) -> list[_Finding]:
    """Holds the latest finding for problems with these operations, indices and zeros."""
    return []


def _patterns(problem: Problem, like: Array, most_entries: float) -> Patterns:
    reader = _Reader(problem, like, most_entries)
    structure, values = reader.structure, reader.values
    floats = [value for value in values if value.is_known and is_inexact(value.aval)]
    numbers = lambda: tuple(_digest(value.compute()) for value in floats if value.compute)
    outline = lambda v: (v.aval, v.is_known, _digest(v.array if v.is_known and not is_inexact(v.aval) else v.nonzero))
    known = _findings((structure, tuple(map(outline, values)), jax.typeof(like), most_entries))
    if not known or known[0].numbers not in (None, known[0].numbers and numbers()):
        try:
            outcome: Patterns | TooDense = reader.patterns()
        except TooDense as error:
            outcome = error.with_traceback(None)
        known[:] = [_Finding(outcome, numbers() if any(value.was_read for value in floats) else None)]
    if isinstance(known[0].outcome, TooDense):
        raise TooDense(str(known[0].outcome), known[0].outcome.entries)
    return known[0].outcome


def _read(leaf: Any) -> Value:
    """A single flag is a switch, which may be turned without a new plan."""
    aval, known = jax.typeof(leaf), constant_value(leaf)
    return Value(aval) if is_traced(known) or (aval.dtype == bool and not aval.shape) else Value.known(aval, known)


def _is_none(node: Any) -> bool:
    return node is None


def _digest(array: np.ndarray | None) -> Hashable:
    return None if array is None else hashlib.blake2b(array.tobytes()).digest()


class _Reader:
    """Reads a problem's patterns, or raises `TooDense`."""

    def __init__(self, problem: Problem, like: Array, most_entries: float) -> None:
        unbounded = eqx.tree_at(lambda p: (p.lower, p.upper), problem, (None, None), is_leaf=_is_none)
        leaves, self.structure = jax.tree.flatten(unbounded)
        self.values = list(map(_read, leaves))
        self.rows, self.x, self.most_entries = problem.rows, jax.typeof(like), most_entries

    def patterns(self) -> Patterns:
        def gradient(problem: Problem, x: Array, weights: Array) -> Array:
            return jax.grad(functools.partial(problem.lagrangian, weights[0], weights[1:]))(x)

        hessian = symmetric_closure(self._dependence(gradient))
        return Patterns(hessian, shared_by_cones(self.jacobian(), self.rows, self.most_entries))

    def jacobian(self) -> Any:
        return self._dependence(lambda problem, x, weights: problem.evaluate(x)[1])

    @solver_settings()
    def _dependence(self, function: Callable[[Problem, Array, Array], Array]) -> Any:
        def derivative(direction: Array, x: Array, weights: Array, *leaves: Any) -> Array:
            return directional(lambda x: function(jax.tree.unflatten(self.structure, leaves), x, weights), x, direction)

        others = [Value(self.x), Value(self.x.update(shape=(1 + self.rows.general,))), *self.values]
        program = jax.make_jaxpr(derivative)(self.x, *(value.aval for value in others))
        return dependence(program, others, self.most_entries)


def variables_of_rows(problem: Problem, like: Array) -> Any:
    """A SciPy matrix that flags the variables which each row may read, or `None` if that is too dense to tell."""
    try:
        return _Reader(problem, like, _MOST_READ).jacobian()
    except TooDense:
        return None


def shared_by_cones(jacobian: Any, rows: Rows, most_entries: float) -> Pattern:
    """A cone's rows are rotated into one another, so each needs the columns of all."""
    curved = [np.full(block.count, block.size // block.count) for block in rows.cones]
    widths = np.concatenate([*curved, np.ones(rows.general - rows.eq.start, int)])
    cone = np.repeat(np.arange(len(widths)), widths)
    members = scipy.sparse.csr_array((np.ones(len(cone), bool), (cone, np.arange(len(cone)))), (len(widths), len(cone)))
    shared = members @ jacobian
    if (entries := widths @ np.diff(shared.indptr)) > most_entries:
        raise TooDense("a wide cone links all its rows with all its variables", entries)
    return Pattern.of(shared[cone])
