"""This solver as a `method` of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ipmjax._backend.indexing import sum_at, take
from ipmjax._frontends.minimize import minimize
from ipmjax._inputs.calls import Function, call_constraint, call_scalar


class _Constraint(NamedTuple):
    """lower <= function(x) <= upper."""

    function: Function
    lower: np.ndarray
    upper: np.ndarray

    def equalities(self, x: Array) -> Array:
        return self._side(x, self.lower == self.upper, self.lower)

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        above, below = (
            (self.lower != self.upper) & (side != end) for side, end in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        return self._side(x, above, self.lower), -self._side(x, below, self.upper)

    def _side(self, x: Array, chosen: np.ndarray, limits: np.ndarray) -> Array:
        return take(self.function(x), np.flatnonzero(chosen)) - limits[chosen] if chosen.any() else x[:0]


def scipy_method(
    fun: Function,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **unknown: Any,
) -> Any:
    """For `scipy.optimize.minimize(fun, x0, method=ipmjax.scipy_method, ...)`, with functions written in `jax.numpy`.

    It works in float64, as SciPy does. Derivatives come from JAX, so any that are passed get a warning. The solve
    is one compiled call, so `callback` sees the iterates afterwards. The result's `solution` is the `Solution`.
    """
    from scipy.optimize import OptimizeResult  # slow to import, and only its users get here

    if unknown:
        raise TypeError(f"ipmjax.scipy_method has no option {sorted(unknown)}, expected maxiter, disp or tol")
    listed = (
        [] if constraints is None else list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    )
    _warn_of_derivatives(dict(jac=jac, hess=hess, hessp=hessp), listed)
    if jac is not None and getattr(jac, "__self__", None) is fun:  # how SciPy passes on jac=True
        fun = functools.partial(lambda both, *arguments: both(*arguments)[0], fun.fun)  # type: ignore[attr-defined]
    with jax.enable_x64(True):
        start = jnp.asarray(x0, float)
        rows = [_read_constraint(f"constraints[{k}]", constraint, start) for k, constraint in enumerate(listed)]
        objective = lambda x: call_scalar("fun", fun, x.dtype, x, *args)
        solution = minimize(
            objective,
            start,
            eq=(lambda x: [row.equalities(x) for row in rows]) if rows else None,
            ineq=(lambda x: [row.inequalities(x) for row in rows]) if rows else None,
            bounds=_read_bounds(bounds, start.size),
            tol=tol,
            max_steps=None if maxiter is None else int(maxiter),
            history=callback is not None,
            verbose=bool(disp),
        )
        gradient, solution = np.array(jax.grad(objective)(solution.x)), jax.tree.map(np.array, solution)
    if callback is not None:
        _replay(callback, solution, OptimizeResult)
    return OptimizeResult(
        x=solution.x,
        fun=float(solution.objective),
        jac=gradient,
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.steps),
        maxcv=max(0.0, float(solution.residuals.primal)),
        solution=solution,
    )


def _warn_of_derivatives(given: dict[str, Any], constraints: list[Any]) -> None:
    for k, constraint in enumerate(constraints):
        settings = constraint if isinstance(constraint, dict) else getattr(constraint, "__dict__", {})
        given |= {f"constraints[{k}].{name}": settings.get(name) for name in ("jac", "hess")}
    # The defaults of a NonlinearConstraint are a string and a BFGS object.
    if names := [name for name, value in given.items() if callable(value) or (value is not None and "." not in name)]:
        warnings.warn(
            f"ipmjax differentiates with JAX, so it does not use {', '.join(names)}", RuntimeWarning, stacklevel=4
        )


def _read_bounds(bounds: Any, size: int) -> Any:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    pairs = list(bounds)
    if len(pairs) not in (1, size) or not all(np.shape(pair)[:1] == (2,) for pair in pairs):
        raise ValueError(
            f"bounds must be a Bounds or a (low, high) pair for each of the {size} variables, got {bounds!r}"
        )
    side = lambda k, absent: np.array(
        [absent if pair[k] is None else np.asarray(pair[k]).item() for pair in pairs], float
    )
    return side(0, -np.inf), side(1, np.inf)


def _read_constraint(name: str, constraint: Any, start: Array) -> _Constraint:
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint or constraint.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(
                f"{name} must have a type, 'eq' or 'ineq', a fun, and at most jac and args, got {constraint}"
            )
        function, arguments, limits = constraint["fun"], constraint.get("args", ()), (0, 0 if kind == "eq" else np.inf)
    elif hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun")):
        if np.any(constraint.keep_feasible):
            raise ValueError(f"{name} has keep_feasible, but only bounds hold at every iterate: state it as bounds")
        function = constraint.fun if hasattr(constraint, "fun") else _product(name, constraint.A, start.size)
        arguments, limits = (), (constraint.lb, constraint.ub)
    else:
        raise TypeError(f"{name} must be a dictionary, a LinearConstraint or a NonlinearConstraint, got {constraint!r}")

    def flat(x: Array) -> Array:
        return jnp.concatenate(
            [leaf.ravel() for leaf in jax.tree.leaves(call_constraint(name, function, x.dtype, x, *arguments))]
        )

    count = len(jax.eval_shape(flat, start))
    if any(np.size(limit) not in (1, count) for limit in limits):
        raise ValueError(
            f"{name} has limits of shapes {list(map(np.shape, limits))}, expected scalars or {count} entries"
        )
    return _Constraint(flat, *(np.broadcast_to(np.ravel(limit).astype(float), count) for limit in limits))


def _product(name: str, matrix: Any, size: int) -> Function:
    if matrix.shape[1] != size:
        raise ValueError(f"{name}.A has shape {matrix.shape}, expected a column for each of the {size} variables")
    if not scipy.sparse.issparse(matrix):
        return lambda x: np.asarray(matrix, float) @ x
    matrix = matrix.tocoo()
    return lambda x: sum_at(matrix.shape[0], matrix.row, matrix.data * take(x, matrix.col))


def _replay(callback: Callable[..., Any], solution: Any, result: type) -> None:
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    for x, objective in zip(solution.history.x[: solution.steps], solution.history.objective, strict=False):
        try:
            callback(intermediate_result=result(x=x, fun=float(objective))) if wants_result else callback(x)
        except StopIteration:
            warnings.warn(
                "callback cannot stop a compiled solve, which had already ended", RuntimeWarning, stacklevel=4
            )
            return
