"""Quadratic and linear programs given as matrices."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._inputs.arrays import as_real, as_vector, cast, working_dtype
from ipmjax._inputs.layout import TreeLayout
from ipmjax._inputs.options import Options
from ipmjax._inputs.sparse import Triplets, as_triplets
from ipmjax._inputs.trees import Shape, read_bound
from ipmjax._iteration.method import Method
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._problems.quadratic import QuadraticProblem
from ipmjax._solution import Duals, Solution
from ipmjax._solve import solve


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimises `x'Px/2 + q'x` with `Gx <= h`, `Ax = b` and `lb <= x <= ub`, differentiably in all eight.

    The symmetric part of `P` is used. It must be positive semidefinite, and may be singular. The multipliers
    satisfy `Px + q + G' duals.ineq + A' duals.eq - duals.lower + duals.upper = 0`. The options are those of
    `minimize`, and the default method is `PredictorCorrector()`.
    """
    if P is None:
        raise TypeError("P must be a matrix, got None: use solve_lp for a linear objective")
    options = Options(method, tol, max_steps, warm_start, smoothing, history, verbose, throw)
    return _solve_matrices("q", options, dict(P=P, q=q, G=G, h=h, A=A, b=b, lb=lb, ub=ub))


def solve_lp(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimises `c'x` with `Gx <= h`, `Ax = b` and `lb <= x <= ub`; otherwise like `solve_qp`.

    The solution is a step function of `c`, so set `smoothing` to learn `c` by gradient.
    """
    options = Options(method, tol, max_steps, warm_start, smoothing, history, verbose, throw)
    return _solve_matrices("c", options, dict(c=c, G=G, h=h, A=A, b=b, lb=lb, ub=ub))


def _solve_matrices(cost_name: str, options: Options, given: dict[str, Any]) -> Solution:
    options = options._replace(method=PredictorCorrector() if options.method is None else options.method)
    problem, layout = state_matrices(cost_name, given)
    return solve(problem, jnp.zeros_like(problem.q), layout, options)


def state_matrices(cost_name: str, given: dict[str, Any]) -> tuple[QuadraticProblem, TreeLayout]:
    """Other entries of `given` only take part in choosing the precision."""
    cost = as_vector(cost_name, as_real(cost_name, given[cost_name]))
    n = len(cost)
    if n == 0:
        raise ValueError(f"{cost_name} has no entries, expected at least one variable")
    matrix = lambda name, value: as_triplets(name, value) if name in ("P", "G", "A") else None
    data = {name: matrix(name, value) or as_real(name, value) for name, value in given.items() if value is not None}
    dtype = working_dtype(
        (given[name], read.values if isinstance(read, Triplets) else read) for name, read in data.items()
    )

    P: Any = data.get("P")
    if P is not None and P.shape != (n, n) and not (n == 1 and math.prod(P.shape) == 1):
        hint = ". For a diagonal, use jnp.diag" if P.shape in ((n,), ()) else ""
        raise ValueError(f"P has shape {P.shape}, expected {(n, n)} since q has {n} entries{hint}")
    G, h = _read_rows("G", "h", data, n, dtype)
    A, b = _read_rows("A", "b", data, n, dtype)
    shape = Shape.of(cost)
    lower = read_bound("lb", data.get("lb"), shape, dtype, -np.inf)
    upper = read_bound("ub", data.get("ub"), shape, dtype, np.inf)
    parts = Duals(ineq=h if "h" in data else None, eq=b if "b" in data else None)
    layout = TreeLayout.of(shape, parts, lower, upper)
    P = None if P is None else _in_precision(P if P.shape == (n, n) else P.reshape(n, n), dtype)
    return QuadraticProblem(layout.rows, lower, upper, P, cast(cost, dtype), G, h, A, b), layout


def _read_rows(left: str, right: str, data: dict[str, Any], n: int, dtype: np.dtype) -> tuple[Any, Array]:
    if (left in data) != (right in data):
        have, lack = (left, right) if left in data else (right, left)
        raise ValueError(f"{have} was given without {lack}: pass both or neither")
    matrix, vector = data.get(left, np.zeros(0)), as_vector(right, data.get(right, np.zeros(0)))
    came = matrix.shape
    if 0 in came and (len(came) < 2 or came[0] == 0 or len(vector) == 0):
        matrix = np.zeros((0, n))
    elif len(came) < 2 and (n == 1 or matrix.size == n):
        matrix = matrix.reshape(-1, n)
    if right in data and data[right].ndim == 0 and matrix.shape[1:] == (n,):
        vector = jnp.broadcast_to(cast(vector, dtype), matrix.shape[:1])
    if matrix.shape != (len(vector), n):
        hint = f". It looks transposed: pass {left}.T" if came == (n, len(vector)) else ""
        hint = ". For a batch of problems, use jax.vmap" if len(came) > 2 else hint
        raise ValueError(
            f"{left} has shape {came}, expected {(len(vector), n)}: one row for each entry of {right} "
            f"and one column for each variable{hint}"
        )
    return _in_precision(matrix, dtype), cast(vector, dtype)


def _in_precision(matrix: Any, dtype: np.dtype) -> Any:
    return matrix.cleaned(dtype) if isinstance(matrix, Triplets) else cast(matrix, dtype)
