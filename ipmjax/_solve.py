"""What every front end ends with: check the options, run the method, attach derivatives, build a Solution."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.mesh_axes import with_automatic_axes
from ipmjax._analysis.traced import hoist
from ipmjax._attempts import Solved, attempt
from ipmjax._backend.control import all_finite, gate, select, solver_settings
from ipmjax._backend.sharding import call_on_mesh, vary, varying_axes
from ipmjax._backend.unstable import is_traced
from ipmjax._derivative import differentiable, with_derivative_of
from ipmjax._derivative.held_kinks import held_entries
from ipmjax._inputs.arrays import cast
from ipmjax._inputs.layout import Layout, LiftedLayout
from ipmjax._inputs.options import (
    Options,
    check_flag,
    check_precision,
    check_warm_start,
    read_scalar,
    read_tol,
)
from ipmjax._iteration.driver import Outcome, Settings, run
from ipmjax._iteration.method import Method, Ray, Request, WarmStart
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._problems.balanced import BalancedProblem
from ipmjax._problems.functions import FunctionProblem
from ipmjax._problems.lifted import Kinks, Level, Limits, lift, switched
from ipmjax._problems.linear_solver import OverMemoryLimit
from ipmjax._problems.problem import Problem
from ipmjax._rebalancing import balanced_form, run_balanced
from ipmjax._solution import Certificate, Remarks, Solution, Status, keeps_derivatives

Smooth = Callable[[], Problem]


def solve_with_kinks(
    problem: FunctionProblem, x0: Array, layout: Layout, options: Options, origin: Any, smooth: Smooth | None = None
) -> Solution:
    """Lifts what the method can take. `smooth` restates the problem if nothing is lifted, with x in the same order."""
    method = options.method
    limits = method._lifting_limits if isinstance(method, Method) else Limits()

    def solve_lifted(lifted: FunctionProblem, kinks: Kinks | None, stubborn: tuple[str, ...]) -> Solution:
        grown = lifted.rows != problem.rows
        form = lifted if smooth is None or grown else smooth()
        start = jnp.pad(x0, (0, lifted.rows.variables - len(x0))) if grown else x0
        shown = LiftedLayout(layout, problem.rows, lifted.rows) if grown else layout
        solution = solve(form, start, shown, options._replace(throw=False), kinks=kinks)
        return dataclasses.replace(solution, kinks=Remarks(stubborn))

    first = lift(problem, x0, origin, limits)
    try:
        solution = solve_lifted(*first)
    except OverMemoryLimit:
        if first.kinks is None or Level.TRIAL not in first.kinks.levels:
            raise
        solution = solve_lifted(*lift(problem, x0, origin, limits._replace(equalities=False)))
    return raise_on_failure(solution) if options.throw else solution


def solve(
    problem: Problem, x0: Array, layout: Layout, options: Options, mu: Array | None = None, kinks: Kinks | None = None
) -> Solution:
    """With `mu`, gives the point of the central path at that level."""
    method, only_convex = options.method, isinstance(options.method, PredictorCorrector)
    if kinks is not None and kinks.convex is not None and (method is None or only_convex):
        quick = method or PredictorCorrector()
        kinks = dataclasses.replace(kinks, convex=quick._prepare(kinks.convex, x0))
        method = PrimalDual(memory_limit=quick.memory_limit, linear_solver=quick.linear_solver)
    elif kinks is not None:
        kinks = dataclasses.replace(kinks, convex=None)
    method = choose_method(problem, method)
    check_precision(x0.dtype)
    problem = method._prepare(problem, x0)
    settings = read_settings(method, problem, options)
    request = Request(x0, read_tol(options.tol, x0), mu)
    smoothing: Array | None = read_scalar("smoothing", options.smoothing, x0.dtype, positive=False)
    if not is_traced(options.smoothing) and options.smoothing == 0:
        smoothing = None
    warm_start = options.warm_start
    if warm_start is not None:
        check_warm_start(warm_start, layout, problem)
        warm_start = (warm_start.x, warm_start.duals, warm_start.mu, warm_start.status)  # type: ignore[assignment]
    compiled = functools.partial(_solve, settings, layout, only_convex)
    solution = call_on_mesh(compiled, problem, kinks, request, warm_start, smoothing)
    return raise_on_failure(solution) if options.throw else solution


def raise_on_failure(solution: Solution) -> Solution:
    messages = [f"ipmjax ended with {status.name}: {solution._advice(status)}" for status in Status]
    solution = eqx.branched_error_if(solution, ~solution.success, solution.status, messages)
    return gate(solution.success, solution)  # so that a program that keeps only the gradient keeps the check


def choose_method(problem: Problem, method: Any) -> Method:
    if method is None:
        method = PredictorCorrector() if max(problem.degrees) <= 1 else PrimalDual()
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method object such as ipmjax.PrimalDual(), got {method!r}")
    method._check(problem)
    return method


def read_settings(method: Method, problem: Problem, options: Options) -> Settings:
    max_steps = method._step_limit(problem) if options.max_steps is None else options.max_steps
    if isinstance(max_steps, bool) or not isinstance(max_steps, numbers.Integral):
        raise TypeError(f"max_steps must be a Python integer, got {max_steps!r}")
    if not 0 <= max_steps < 2**31:
        raise ValueError(f"max_steps must be from 0 to 2**31 - 1, got {max_steps}")
    for name in ("history", "verbose", "throw"):
        check_flag(name, getattr(options, name))
    return Settings(method, int(max_steps), bool(options.history), bool(options.verbose))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@with_automatic_axes
def _solve(
    settings: Settings,
    layout: Layout,
    only_convex: bool,
    problem: Problem,
    kinks: Kinks | None,
    request: Request,
    warm_start: Any,
    smoothing: Array | None,
) -> Solution:
    if warm_start is not None:
        request = _warm_request(request, layout, *warm_start)
    request = vary(request, varying_axes((problem, request, smoothing)))
    with solver_settings():
        # What does not depend on x runs outside the loop, and JAX differentiates it outside the implicit rule.
        outcome, problem, request = _run_all(settings, problem, kinks, request, only_convex, smoothing is not None)
        anchor, mu, usable = (outcome.point, outcome.scales), request.mu, keeps_derivatives(outcome.status)
        if smoothing is not None:
            anchor, mu = _smoothed(settings.method, hoist(problem), request, outcome, smoothing)
        exact = (outcome.point.x, outcome.point.dual, outcome.objective)
        x, dual, objective = with_derivative_of(exact, differentiable(hoist(problem, usable), *anchor, mu, usable))
        if isinstance(problem, BalancedProblem):
            dual = problem.original_dual(request.x, dual)

    certificate, history = None, outcome.history
    if outcome.ray is not None:
        certificate = Certificate(layout.unflatten_x(outcome.ray.x), layout.unflatten_duals(outcome.ray.dual))
    if history is not None:
        history = eqx.tree_at(lambda h: h.x, history, jax.vmap(layout.unflatten_x)(history.x))
    duals, status, steps = layout.unflatten_duals(dual), outcome.status, outcome.steps
    return Solution(
        layout.unflatten_x(x), objective, duals, status, steps, outcome.residuals, outcome.mu, certificate, history
    )


def _run_all(
    settings: Settings, problem: Problem, kinks: Kinks | None, request: Request, only_convex: bool, smoothed: bool
) -> tuple[Outcome, Problem, Request]:
    """Every solve that is needed. Also gives the form of the problem that the outcome belongs to, and its request."""
    unlifted = functools.partial(Solved, level=jnp.int32(Level.NONE))

    def solve_once(form: Problem, request: Request) -> Solved:
        if kinks is None:
            return unlifted(run(settings, form, request))
        factors = form.factors if isinstance(form, BalancedProblem) else None
        return attempt(settings, problem, kinks, factors, request, only_convex)

    balanced = balanced_form(problem, (kinks.written if kinks else problem).rows, settings.method, request.x)
    if balanced is None:
        (outcome, level), form = solve_once(problem if kinks else hoist(problem), request), problem
    else:
        blank = Outcome.blank(settings, problem, request)
        if isinstance(settings.method, PredictorCorrector) or (kinks and kinks.convex is not None):
            blank = blank._replace(ray=Ray(request.x, blank.point.dual))
        (outcome, level), units = run_balanced(solve_once, unlifted(blank), hoist(balanced), request)
        form, request = dataclasses.replace(balanced, factors=units.factors), request._replace(sizes=units.sizes)
    if kinks and not only_convex:
        outcome = outcome._replace(ray=None)
    if kinks and len(kinks.signs):
        form = switched(form, level, held_entries(kinks, outcome.point, outcome.scales, request.tol, smoothed))
    return outcome, form, request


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
    if not isinstance(method, PredictorCorrector):
        method = PrimalDual(hessian=method.hessian if isinstance(method, PrimalDual) else "exact")
    usable = keeps_derivatives(outcome.status)
    warm = WarmStart(outcome.point.dual, outcome.mu, usable)
    start = Request(outcome.point.x, request.tol, mu, warm, usable, sizes=request.sizes)
    central = run(Settings(method, method._step_limit(problem)), problem, start)
    found = keeps_derivatives(central.status) & (mu > 0)
    return select(found, (central.point, central.scales), (outcome.point, outcome.scales)), jnp.where(found, mu, 0)
