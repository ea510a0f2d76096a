"""Quasiconvex programs, by bisection on the level."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.traced import trace
from ipmjax._backend.control import gate, select, while_loop
from ipmjax._backend.linalg import finite_or_zero, positive_or
from ipmjax._backend.unstable import is_traced
from ipmjax._frontends.minimize import minimize
from ipmjax._inputs.calls import Function, call_constraint
from ipmjax._inputs.options import read_tol
from ipmjax._inputs.trees import flatten, read_bounds, read_point
from ipmjax._iteration.method import first_status
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._problems.problem import INFINITY
from ipmjax._solution import Duals, Solution, Status, keeps_derivatives
from ipmjax._solve import raise_on_failure

_GAP_ALLOWANCE = 10  # an interior point's margin falls short of the widest by a few times its complementarity


class QuasiconvexDuals(Duals):
    sublevel: Any = None


def solve_quasiconvex(
    sublevel: Function,
    x0: Any,
    *args: Any,
    interval: Any,
    ineq: Function | None = None,
    eq: Function | None = None,
    bounds: Any = None,
    soc: Function | None = None,
    psd: Function | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    smoothing: float | Array = 0.0,
    throw: bool = False,
) -> Solution:
    """Finds the least `t` for which some feasible x has `sublevel(x, t, *args) >= 0`.

    `sublevel` must be concave in x and must not fall as `t` rises. `interval = (low, high)` brackets the
    answer, which is `sol.objective`: the status is `INFEASIBLE` if `high` is too low and `UNBOUNDED` if `low`
    is too high. Bisection narrows the bracket to a relative `sqrt(tol)`; one joint solve in `(x, t)` then gives
    the last digits and the derivatives. The other arguments are those of `minimize`.
    """
    x, shape = read_point("x0", x0)
    dtype, tolerance = x.dtype, read_tol(tol, x)
    low, high = _read_interval(interval, x)
    lower, upper = read_bounds("bounds", bounds, shape, dtype)
    lift = lambda function: function and (lambda both: function(shape.unflatten(both[0]), *args))
    level = lambda x, t: call_constraint("sublevel", sublevel, dtype, shape.unflatten(x), t, *args)
    others = lambda both: call_constraint("ineq", ineq, dtype, shape.unflatten(both[0]), *args)
    shared: dict[str, Any] = dict(eq=lift(eq), soc=lift(soc), psd=lift(psd), tol=tolerance, max_steps=max_steps)
    box = lambda floor, ceiling: ([lower, floor], [upper, ceiling])
    traced_level = trace(lambda x, t: flatten(level(x, t), dtype), (sublevel, args), x, low)
    at_ends = jax.lax.stop_gradient(jnp.abs(traced_level(x, low)) + jnp.abs(traced_level(x, high)))
    row_sizes = positive_or(finite_or_zero(at_ends), 1)

    def widest_margin(x: Array, t: Array) -> Solution:
        """The level is feasible exactly when this is not negative."""
        rows = lambda both: (traced_level(both[0], t) / row_sizes - both[1], others(both))
        start = [x, jnp.zeros_like(t)]
        return minimize(lambda both: -both[1], start, ineq=rows, bounds=box(None, 1), method=PrimalDual(), **shared)

    def bisect(bracket: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, x, steps = bracket
        middle = (low + high) / 2
        test = jax.lax.stop_gradient(widest_margin(x, middle))
        feasible = test.usable & (test.x[1] >= -_GAP_ALLOWANCE * test.residuals.complementarity)
        return *select(feasible, (low, middle, test.x[0]), (middle, high, x)), steps + test.steps

    width = high - low
    resolution = lambda t: jnp.maximum(jnp.sqrt(tolerance) * jnp.abs(t), tolerance * width)
    wide = lambda bracket: bracket[1] - bracket[0] > resolution(bracket[1])
    _, best, x, steps = while_loop(wide, bisect, jax.lax.stop_gradient((low, high, x, jnp.int32(0))))

    joint = minimize(
        lambda both: both[1],
        [x, best],
        ineq=lambda both: (level(*both), others(both)),
        bounds=box(low - resolution(low), high + resolution(high)),
        method=PrimalDual(initial_mu=1e-4),
        smoothing=smoothing,
        **shared,
    )
    solved = joint.usable
    status = first_status(
        (solved & (joint.objective < low - resolution(low) / 2), Status.UNBOUNDED),
        (solved & (joint.objective > best + 2 * resolution(best)), Status.STALLED),  # a level that bisection beat
        otherwise=joint.status,
    )
    duals = joint.duals
    sides = [
        None if side is None else shape.unflatten(d[0]) for side, d in ((lower, duals.lower), (upper, duals.upper))
    ]
    duals = QuasiconvexDuals(
        **vars(duals) | dict(ineq=duals.ineq[1], lower=sides[0], upper=sides[1], sublevel=duals.ineq[0])
    )
    solution = dataclasses.replace(
        joint, x=shape.unflatten(joint.x[0]), duals=duals, status=status, steps=steps + joint.steps
    )
    solution = gate(keeps_derivatives(status), solution)
    return raise_on_failure(solution) if throw else solution


def _read_interval(interval: Any, like: Array) -> tuple[Array, Array]:
    ends, _ = read_point("interval", interval)
    ends = jax.lax.stop_gradient(ends.astype(like.dtype))
    leaves = jax.tree.leaves(interval)
    concrete = not any(is_traced(leaf) for leaf in leaves)
    if len(ends) != 2 or (concrete and not -INFINITY < interval[0] < interval[1] < INFINITY):
        raise ValueError(f"interval must be a finite pair (low, high) with low < high, got {interval!r}")
    return ends[0], ends[1]
