"""Linear-fractional programs, as one LP in y = t x and t = 1 / denominator (Charnes and Cooper)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.mesh_axes import with_automatic_axes
from ipmjax._backend.control import gate, solver_settings, when
from ipmjax._backend.linalg import finite_or_zero, geometric_mean, largest, positive_or
from ipmjax._backend.precision import rounding
from ipmjax._derivative import with_derivative_of
from ipmjax._frontends.quadratic import solve_lp, state_matrices
from ipmjax._inputs.arrays import as_real, as_vector, cast
from ipmjax._inputs.layout import TreeLayout
from ipmjax._inputs.options import read_tol
from ipmjax._iteration.method import Request, first_status
from ipmjax._problems.problem import INFINITY
from ipmjax._problems.quadratic import QuadraticProblem, as_array
from ipmjax._solution import Residuals, Solution, Status, keeps_derivatives
from ipmjax._solve import raise_on_failure


def solve_linear_fractional(
    c: Any,
    d: Any,
    e: Any,
    f: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    smoothing: float | Array = 0.0,
    throw: bool = False,
) -> Solution:
    """Minimises `(c'x + d) / (e'x + f)` over the part of `solve_lp`'s polyhedron where the denominator is positive.

    The status is `UNBOUNDED` also when the ratio nears its least value only as x goes to infinity.
    """
    problem, layout = state_matrices("c", dict(c=c, d=d, e=e, f=f, G=G, h=h, A=A, b=b, lb=lb, ub=ub))
    rest = []
    for name, value, size in (("d", d, 1), ("e", e, len(problem.q)), ("f", f, 1)):
        rest.append(cast(as_vector(name, as_real(name, value)), problem.q.dtype))
        if len(rest[-1]) != size:
            raise ValueError(f"{name} has {len(rest[-1])} entries, expected {size}")
    numerator, denominator = jnp.concatenate([problem.q, rest[0]]), jnp.concatenate(rest[1:])
    solution = _solve(problem, numerator, denominator, read_tol(tol, problem.q), layout, max_steps, smoothing)
    return raise_on_failure(solution) if throw else solution


@with_automatic_axes
@solver_settings()
def _solve(
    problem: QuadraticProblem,
    numerator: Array,
    denominator: Array,
    tol: Array,
    layout: TreeLayout,
    max_steps: int | None,
    smoothing: float | Array,
) -> Solution:
    n, dtype = len(problem.q), problem.q.dtype
    identity, lower, upper = jnp.eye(n, dtype=dtype), problem.lower, problem.upper
    left = [as_array(problem.G), *[-identity] * (lower is not None), *[identity] * (upper is not None)]
    right = jnp.concatenate([problem.h, *([] if lower is None else [-lower]), *([] if upper is None else [upper])])
    infinite = jnp.abs(right) >= INFINITY
    G = jnp.column_stack([jnp.concatenate(left), -jnp.where(infinite, 0, right)])
    h = jnp.where(infinite, jax.lax.stop_gradient(right) * jnp.inf, 0)
    A, last = jnp.column_stack([as_array(problem.A), -problem.b]), jnp.eye(1, n + 1, n, dtype=dtype)[0]
    b, t_positive = jnp.zeros(len(A) + 1, dtype).at[-1].set(1), jnp.where(last > 0, 0, -jnp.inf).astype(dtype)
    lp = solve_lp(
        numerator,
        G,
        h,
        jnp.vstack([A, denominator]),
        b,
        t_positive,
        tol=tol / 10,
        max_steps=max_steps,
        smoothing=smoothing,
    )

    scale = lp.x[-1]
    # Where each row, the numerator and the denominator cross each axis gives the variables' sizes.
    table = jnp.abs(jax.lax.stop_gradient(jnp.vstack([A, G, numerator, denominator])))
    intercepts = finite_or_zero(table[:, -1:] / table[:, :-1])
    at_infinity = lp.usable & (
        scale <= 10 * tol * largest(lp.x[:-1] / positive_or(largest(intercepts, axis=0), jnp.inf))
    )
    scale = jnp.where(lp.usable & ~at_infinity, scale, 1)
    x = lp.x[:-1] / scale
    x = with_derivative_of(jnp.clip(x, *problem.box(x)), x)
    dual = scale * jnp.concatenate([lp.duals.eq[:-1], lp.duals.ineq])

    def feasibility(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """With t = 0 the LP has points even if the polyhedron has none, so that needs its own test."""
        rows, limits, equalities = jax.lax.stop_gradient((G, h, jnp.vstack([A, last])))
        return carry[0], solve_lp(carry[0], rows, limits, equalities, b).status

    doubtful = at_infinity | (lp.status == int(Status.UNBOUNDED))
    empty = when(doubtful, feasibility, (jnp.zeros_like(last), jnp.int32(0)))[1] == int(Status.INFEASIBLE)

    # Dividing by t magnifies the LP's residuals.
    fixed, point = jax.lax.stop_gradient((problem, jnp.append(x, 1)))
    values = fixed.values(point[:-1])[1]
    violations = jnp.where(fixed.rows.mask(fixed.rows.eq), jnp.abs(values), jnp.maximum(-values, 0))
    terms = table[:-2] @ jnp.maximum(jnp.abs(point), jnp.append(geometric_mean(intercepts, axis=0), 0))
    error = largest(violations / positive_or((tol + rounding(x)) * terms, jnp.inf))
    status = first_status(
        (empty, Status.INFEASIBLE),
        (at_infinity, Status.UNBOUNDED),
        (lp.success & (error > Request(x, tol).loose), Status.STALLED),
        (lp.success & (error > 1), Status.INACCURATE),
        otherwise=lp.status,
    )
    residuals = Residuals(
        largest(violations), jax.lax.stop_gradient(scale) * lp.residuals.dual, lp.residuals.complementarity
    )
    x, objective, dual = gate(keeps_derivatives(status), (x, lp.objective, dual))
    return Solution(x, objective, layout.unflatten_duals(dual), status, lp.steps, residuals, lp.mu)
