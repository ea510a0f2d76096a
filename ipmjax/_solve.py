"""What every front end ends with: check the options, run the method, attach derivatives, build a Solution."""

import functools
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.control import all_finite, gate, select, solver_settings
from ipmjax._backend.precision import by_precision
from ipmjax._backend.sharding import call_on_mesh, vary, varying_axes
from ipmjax._backend.unstable import is_traced
from ipmjax._derivative import differentiable, with_derivative_of
from ipmjax._inputs.arrays import cast
from ipmjax._inputs.layout import Layout
from ipmjax._inputs.trees import Shape
from ipmjax._iteration.driver import Outcome, Settings, run
from ipmjax._iteration.method import Method, Request, WarmStart
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._problems.problem import Problem
from ipmjax._solution import MESSAGES, Certificate, Solution, Status

_COPIES = 4  # of the matrices that are alive at once


class Options(NamedTuple):
    """The options as the user gave them."""

    method: Method | None = None
    tol: float | Array | None = None
    max_steps: int | None = None
    warm_start: Solution | None = None
    smoothing: float | Array = 0.0
    history: bool = False
    verbose: bool = False
    throw: bool = False


def solve(problem: Problem, x0: Array, layout: Layout, options: Options, mu: Array | None = None) -> Solution:
    """With `mu`, gives the point of the central path at that level."""
    settings = read_settings(problem, x0, options)
    request = Request(x0, read_tol(options.tol, x0), mu)
    smoothing: Array | None = read_scalar("smoothing", options.smoothing, x0.dtype, positive=False)
    if not is_traced(options.smoothing) and options.smoothing == 0:
        smoothing = None
    warm_start = options.warm_start
    if warm_start is not None:
        _check_warm_start(warm_start, layout, problem)
        warm_start = (warm_start.x, warm_start.duals, warm_start.mu, warm_start.status)  # type: ignore[assignment]
    solution = call_on_mesh(functools.partial(_solve, settings, layout), problem, request, warm_start, smoothing)
    return raise_on_failure(solution) if options.throw else solution


def raise_on_failure(solution: Solution) -> Solution:
    messages = [f"ipmjax ended with {status.name}: {MESSAGES[status]}" for status in Status]
    solution = eqx.branched_error_if(solution, ~solution.success, solution.status, messages)
    return gate(solution.success, solution)  # so that a program that keeps only the gradient keeps the check


def read_tol(tol: Any, like: Array) -> Array:
    return read_scalar("tol", by_precision(like, 1e-8, 1e-5) if tol is None else tol, like.dtype, positive=True)


def choose_method(problem: Problem, method: Any) -> Method:
    if method is None:
        method = PredictorCorrector() if max(problem.degrees) <= 1 else PrimalDual()
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method object such as ipmjax.PrimalDual(), got {method!r}")
    method._check(problem)
    return method


def read_settings(problem: Problem, like: Array, options: Options) -> Settings:
    method = choose_method(problem, options.method)
    check_memory(problem.matrix_entries, problem.rows.variables, like.dtype, method)
    max_steps = method._step_limit(problem) if options.max_steps is None else options.max_steps
    if isinstance(max_steps, bool) or not isinstance(max_steps, numbers.Integral):
        raise TypeError(f"max_steps must be a Python integer, got {max_steps!r}")
    if not 0 <= max_steps < 2**31:
        raise ValueError(f"max_steps must be from 0 to 2**31 - 1, got {max_steps}")
    for name in ("history", "verbose", "throw"):
        flag = getattr(options, name)
        if not isinstance(flag, int | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    return Settings(method, int(max_steps), bool(options.history), bool(options.verbose))


def check_memory(entries: int, variables: int, dtype: np.dtype, method: Method) -> None:
    needed = _COPIES * entries * np.dtype(dtype).itemsize
    if needed > method.memory_limit:
        raise ValueError(
            f"This problem, with {variables:,} variables, needs about {needed / 2**30:,.3g} GiB of memory for its "
            f"dense matrices, over the limit of {method.memory_limit / 2**30:,.3g} GiB. Use solve_trajectory if it "
            "has stages, vmap if it splits into small problems, or a sparse solver such as IPOPT; or raise the "
            f"limit with method={type(method).__name__}(memory_limit=bytes)"
        )


def read_scalar(name: str, value: Any, dtype: np.dtype, positive: bool) -> Array:
    real = isinstance(value, numbers.Real) or (eqx.is_array(value) and not jnp.iscomplexobj(value))
    if isinstance(value, bool) or not real or np.ndim(value):
        raise TypeError(f"{name} must be a real scalar, got {value!r}")
    if not is_traced(value) and not (0 < float(value) < np.inf or (value == 0 and not positive)):
        raise ValueError(f"{name} must be finite and {'above' if positive else 'at least'} 0, got {value}")
    return cast(value, dtype)


def _check_warm_start(warm_start: Any, layout: Layout, problem: Problem) -> None:
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be an earlier Solution, got {type(warm_start).__name__}: a point goes in x0")
    x, duals = _expected_shapes(layout, problem.rows.variables, problem.rows.size)
    given = {"x": (warm_start.x, x)}
    given |= {f"duals.{name}": (part, getattr(duals, name, None)) for name, part in vars(warm_start.duals).items()}
    for name, (have, want) in given.items():
        if Shape.of(have) != Shape.of(want):
            raise ValueError(f"warm_start.{name} has shapes {Shape.of(have)}, expected {Shape.of(want)}")


@functools.lru_cache(maxsize=64)
def _expected_shapes(layout: Layout, variables: int, rows: int) -> tuple[Any, Any]:
    return jax.eval_shape(lambda: (layout.dress_x(jnp.zeros(variables)), layout.dress_duals(jnp.zeros(rows))))


def keeps_derivatives(status: Array) -> Array:
    return status <= int(Status.INACCURATE)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    settings: Settings, layout: Layout, problem: Problem, request: Request, warm_start: Any, smoothing: Array | None
) -> Solution:
    if warm_start is not None:
        request = _warm_request(request, layout, *warm_start)
    request = vary(request, varying_axes((problem, request, smoothing)))
    with solver_settings():
        outcome = run(settings, problem, request)
        point, mu, usable = outcome.point, request.mu, keeps_derivatives(outcome.status)
        if smoothing is not None:
            point, mu = _smoothed(settings.method, problem, request, outcome, smoothing)
        exact = (outcome.point.x, outcome.point.dual, outcome.objective)
        x, dual, objective = with_derivative_of(exact, differentiable(problem, point, mu, usable))

    certificate, history = None, outcome.history
    if outcome.ray is not None:
        certificate = Certificate(layout.dress_x(outcome.ray.x), layout.dress_duals(outcome.ray.dual))
    if history is not None:
        history = eqx.tree_at(lambda h: h.x, history, jax.vmap(layout.dress_x)(history.x))
    duals, status, steps = layout.dress_duals(dual), outcome.status, outcome.steps
    return Solution(
        layout.dress_x(x), objective, duals, status, steps, outcome.residuals, outcome.mu, certificate, history
    )


def _warm_request(request: Request, layout: Layout, x: Any, duals: Any, mu: Array, status: Array) -> Request:
    """A failed solve's iterate is a worse start than x0, unless it only ran out of steps."""
    dtype = request.x.dtype
    x, dual, mu = layout.flatten_x(x, dtype), layout.flatten_duals(duals, dtype), cast(mu, dtype)
    usable = (keeps_derivatives(status) | (status == int(Status.MAX_STEPS))) & all_finite(x, dual, mu)
    return request._replace(x=jnp.where(usable, x, request.x), warm=WarmStart(dual, mu, usable))


def _smoothed(method: Method, problem: Problem, request: Request, outcome: Outcome, mu: Array) -> tuple[Any, Array]:
    """Walks from the solution to the central path. Where there is none, the exact derivative stays.

    Nothing but a derivative uses the result, so a forward pass alone does not compute it.
    """
    method = method if isinstance(method, PredictorCorrector) else PrimalDual()
    usable = keeps_derivatives(outcome.status)
    start = Request(outcome.point.x, request.tol, mu, WarmStart(outcome.point.dual, outcome.mu, usable), usable)
    central = run(Settings(method, method._step_limit(problem)), problem, start)
    found = keeps_derivatives(central.status) & (mu > 0)
    return select(found, central.point, outcome.point), jnp.where(found, mu, 0)
