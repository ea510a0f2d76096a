"""Chooses between dense and sparse linear algebra, and refuses a problem that fits in neither."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.batching.chunks import chunk_size, chunked
from ipmjax._backend.batching.lanes import ALONE, REGISTER
from ipmjax._backend.fusion import fuses_loops
from ipmjax._kkt.sparse.matrix import plan_for
from ipmjax._kkt.sparse.pattern import Patterns, TooDense
from ipmjax._problems.problem import Problem
from ipmjax._problems.quadratic import QuadraticProblem
from ipmjax._problems.sparse import SparseProblem
from ipmjax._rows import Rows

_COPIES = 4  # of the matrices that are alive at once
_MOST_SPARSE_LANE_ENTRIES = 2**20  # every lane holds its own factor
_LONG_VECTOR = 128  # it fills registers by itself, and a member that runs alone waits for no other
# Nanoseconds in one step on a CPU.
_MULTIPLICATION, _DENSE_ENTRY, _SPARSE_ENTRY, _FACTOR_ENTRY = 0.06, 10, 80, 40


class OverMemoryLimit(ValueError):
    """No form of the problem fits."""


def with_linear_solver(problem: Problem, like: Array, choice: str, memory_limit: float, method: str) -> Problem:
    """The problem in the form that `choice`, a method's `linear_solver`, asks for."""
    most_entries, obstacle = memory_limit / (_COPIES * like.dtype.itemsize), None
    fits, dense_time = problem.matrix_entries <= most_entries, _dense_nanoseconds(problem.rows)
    small = problem.has_stages or dense_time < precision.WORTH_SPARSE_NANOSECONDS(like)
    if problem.patterns is not None and fits:
        return problem
    if choice == "sparse" or (choice == "auto" and not (fits and small)):
        forced = choice == "sparse" or not fits
        try:
            budget = most_entries if forced else min(most_entries, dense_time / _FACTOR_ENTRY)
            sparse = _sparse_form(problem, like, budget)
            assert sparse.patterns is not None
            plan_for(sparse.patterns, most_entries if forced else min(most_entries, dense_time))
            if sparse.matrix_entries > most_entries:
                raise TooDense("its factor and its derivatives have too many entries", sparse.matrix_entries)
            if forced or _sparse_nanoseconds(sparse.patterns) < dense_time:
                return sparse
        except TooDense as error:
            obstacle = error
    if not fits or choice == "sparse":
        raise OverMemoryLimit(_refusal(problem, like, memory_limit, method, obstacle))
    return problem


def batched_for(
    problem: Problem, function: Callable[[Any, Any], Any], alone: bool = False
) -> Callable[[Any, Any], Any]:
    """`function`, with the `vmap` rule that suits this problem's matrices, or with chunks of one if `alone`."""
    size = chunk_size(problem.matrix_entries)
    by_single_entries = problem.patterns is not None and not plan_for(problem.patterns).panel_count
    if by_single_entries and problem.matrix_entries <= _MOST_SPARSE_LANE_ENTRIES:
        return chunked(function, size, lanes=REGISTER)  # each index of a tape then moves a whole register
    if problem.has_stages and problem.rows.size >= _LONG_VECTOR and fuses_loops():
        return chunked(function, 1, lanes=ALONE)
    return chunked(function, 1 if alone else size)


def describe_linear_solver(problem: Problem) -> str:
    if (patterns := problem.patterns) is None:
        return f"linear solver: {problem.solver_name}"
    stored = (len(patterns.hessian) + problem.rows.variables) // 2 + len(patterns.jacobian) + problem.rows.general
    entries = plan_for(patterns).entries
    return f"linear solver: sparse, {stored:,} entries and {entries:,} in the factor (fill {entries / stored:.2f})"


def _sparse_form(problem: Problem, like: Array, most_entries: float) -> Problem:
    if isinstance(problem, QuadraticProblem):
        return problem.sparse(most_entries)
    return SparseProblem.of(problem, like, most_entries)


def _dense_nanoseconds(rows: Rows) -> float:
    n, m, equalities = rows.variables, rows.general, rows.equalities
    multiplications = n**2 * (m + n / 3 + equalities) + equalities**2 * (n + equalities / 3)
    return _MULTIPLICATION * multiplications + _DENSE_ENTRY * n * (n + m)


def _sparse_nanoseconds(patterns: Patterns) -> float:
    plan = plan_for(patterns)
    return 2 * plan.nanoseconds + _FACTOR_ENTRY * plan.entries + _SPARSE_ENTRY * sum(map(len, patterns))


def _refusal(problem: Problem, like: Any, memory_limit: float, method: str, obstacle: TooDense | None) -> str:
    size = lambda entries: f"{_COPIES * entries * np.dtype(like.dtype).itemsize / 2**30:,.3g} GiB"
    sparse = "" if obstacle is None else f" Sparse ones need at least {size(obstacle.entries)}, because {obstacle}."
    return (
        f"This problem, with {problem.rows.variables:,} variables, is over the limit of {memory_limit / 2**30:,.3g} "
        f"GiB of memory. Dense matrices need about {size(problem.matrix_entries)}.{sparse} If a function takes a sum "
        "of many variables, make that sum a new variable, with an equality to define it. "
        "Or use solve_trajectory if it has stages, vmap if it splits into small problems, or "
        'method=PrimalDual(hessian="lbfgs") if it has few constraints other than bounds and JAX can differentiate its '
        f"functions twice; or raise the limit with method={method}(memory_limit=bytes)"
    )
