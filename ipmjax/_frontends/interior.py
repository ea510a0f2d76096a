"""Points inside the feasible set: the central path, and Phase I."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.mesh_axes import with_automatic_axes
from ipmjax._backend.control import gate, scan, solver_settings
from ipmjax._backend.unstable import is_traced
from ipmjax._frontends.minimize import state_problem
from ipmjax._inputs.arrays import as_real, as_vector, cast
from ipmjax._inputs.calls import Function
from ipmjax._inputs.options import Options, read_tol
from ipmjax._iteration.feasible import PHASE_ONE_MU, phase_one_failure
from ipmjax._iteration.method import Method, Request
from ipmjax._iteration.units import units_at
from ipmjax._problems.nearest import NearestProblem
from ipmjax._solution import Solution, Status
from ipmjax._solve import choose_method, raise_on_failure, solve

_units_at = jax.jit(with_automatic_axes(solver_settings()(units_at)))


def central_path(
    f: Function,
    x0: Any,
    *args: Any,
    mus: Any,
    ineq: Function | None = None,
    eq: Function | None = None,
    bounds: Any = None,
    soc: Function | None = None,
    psd: Function | None = None,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    throw: bool = False,
) -> Solution:
    """The points where every slack times its multiplier equals `mu`, stacked along `mus`.

    Each point starts from the one before, so a falling `mus` follows one branch of a non-convex problem. The
    points are differentiable in `mus` as well. The other arguments are those of `minimize`.
    """
    problem, x, layout = state_problem(f, x0, args, ineq, eq, bounds, soc, psd)
    levels = as_vector("mus", as_real("mus", mus))
    if not levels.size or (not is_traced(levels) and not np.all(np.isfinite(levels) & (np.asarray(levels) > 0))):
        raise ValueError(f"mus must be one or more finite numbers above 0, got {mus}")
    method = choose_method(problem, method)
    if not method._follows_central_path:
        raise ValueError(
            f"method={type(method).__name__}(...) does not follow the central path, so it cannot stop at a given mu: "
            "use PrimalDual()"
        )
    prepared = method._prepare(problem, x)  # while its indices are still concrete
    path = _follow(prepared, x, cast(levels, x.dtype), read_tol(tol, x), layout, method, max_steps)
    return raise_on_failure(path) if throw else path


@jax.jit(static_argnums=(4, 5, 6))
@with_automatic_axes
def _follow(problem: Any, x: Array, levels: Array, tol: Array, layout: Any, method: Method, max_steps: Any) -> Solution:
    def advance(previous: Solution | None, mu: Array) -> tuple[Solution, Solution]:
        point = solve(problem, x, layout, Options(method, tol, max_steps, previous), mu)
        return jax.lax.stop_gradient(point), point

    # A failed solve is ignored as a warm start, so the first point starts from x0.
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(advance, None, levels[0])[0])
    return scan(advance, dataclasses.replace(blank, status=jnp.int32(int(Status.STALLED))), levels)[1]


def find_interior(
    x0: Any,
    *args: Any,
    ineq: Function | None = None,
    eq: Function | None = None,
    bounds: Any = None,
    soc: Function | None = None,
    psd: Function | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    throw: bool = False,
) -> Solution:
    """A point near `x0` that meets the equalities and is strictly inside every other constraint.

    The status is `INFEASIBLE` if there is no feasible point or no interior, which for non-convex constraints
    is a local finding. The objective is half the squared distance from `x0`.
    """
    problem, x, layout = state_problem(lambda *_: 0.0, x0, args, ineq, eq, bounds, soc, psd)
    centre = jax.lax.stop_gradient(x)
    nearest = NearestProblem.like(problem, centre, _units_at(jax.lax.stop_gradient(problem), centre))
    solution = solve(nearest, x, layout, Options(None, tol, max_steps), jnp.asarray(PHASE_ONE_MU, x.dtype))
    point = layout.flatten_x(solution.x, x.dtype)
    solution = dataclasses.replace(solution, objective=jnp.sum((point - centre) ** 2) / 2)
    nearest, point = jax.lax.stop_gradient((nearest, point))
    found = solution.usable & nearest.is_interior(point)
    failure = phase_one_failure(solution.status, nearest, point, Request(x, read_tol(tol, x)))
    status = jnp.where(found, solution.status, failure)
    solution = dataclasses.replace(gate(found, solution), status=status)
    return raise_on_failure(solution) if throw else solution
