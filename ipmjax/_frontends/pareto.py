"""Several objectives, scalarised over a batch of weights."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.traced import trace
from ipmjax._backend.control import gate
from ipmjax._backend.unstable import is_traced
from ipmjax._frontends.minimize import minimize
from ipmjax._inputs.arrays import as_real, cast
from ipmjax._inputs.calls import Function, call_constraint, call_scalar
from ipmjax._inputs.trees import flatten, read_point
from ipmjax._iteration.method import Method
from ipmjax._solution import Solution
from ipmjax._solve import raise_on_failure


def pareto_front(
    objectives: Function | Sequence[Function],
    x0: Any,
    *args: Any,
    weights: Any,
    ineq: Function | None = None,
    eq: Function | None = None,
    bounds: Any = None,
    soc: Function | None = None,
    psd: Function | None = None,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0.0,
    throw: bool = False,
) -> Solution:
    """Minimises the weighted sum of the objectives for each row of `weights`, which is `(points, objectives)`.

    `objectives` is a list of functions, or one that returns a vector. The Solution is stacked along the rows,
    and `sol.objective[i, j]` is objective j at point i. Weighted sums reach only the convex part of a front.
    The other arguments are those of `minimize`.
    """
    x, shape = read_point("x0", x0)

    def evaluate(x: Array) -> Array:
        arguments = (x.dtype, shape.unflatten(x), *args)
        if isinstance(objectives, Sequence):
            return jnp.stack([call_scalar(f"objectives[{k}]", f, *arguments) for k, f in enumerate(objectives)])
        return flatten(call_constraint("objectives", objectives, *arguments), x.dtype)

    count, table = len(jax.eval_shape(evaluate, x)), as_real("weights", weights)
    if table.ndim != 2 or table.shape[1] != count:
        raise ValueError(f"weights has shape {table.shape}, expected (points, {count}): one column for each objective")
    if not is_traced(table) and np.any(np.asarray(table) < 0):
        raise ValueError("weights has a negative entry, expected all >= 0: negate an objective to maximise it")
    options: dict[str, Any] = dict(method=method, tol=tol, max_steps=max_steps, smoothing=smoothing)

    def solve_one(weight: Array, warm_start: Solution | None) -> Solution:
        total = lambda point, *_: weight @ evaluate(flatten(point, x.dtype))
        solution = minimize(
            total, x0, *args, ineq=ineq, eq=eq, bounds=bounds, soc=soc, psd=psd, warm_start=warm_start, **options
        )
        point, usable = flatten(solution.x, x.dtype), solution.usable
        values = gate(usable, trace(evaluate, (objectives, args), point))(point)
        return dataclasses.replace(solution, objective=gate(usable, values))

    front = jax.vmap(solve_one)(cast(table, x.dtype), warm_start)
    return raise_on_failure(front) if throw else front
