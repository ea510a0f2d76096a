"""The one loop round every method: stopping, history, printing and batching."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.batching.chunks import chunk_size, chunked
from ipmjax._backend.control import all_finite, while_loop
from ipmjax._backend.linalg import finite_or_zero, largest, positive_or
from ipmjax._iteration.method import RUNNING, Method, Progress, Ray, Request, first_status
from ipmjax._problems.problem import Activity, Point, Problem
from ipmjax._solution import History, Residuals, Status


class Settings(NamedTuple):
    """The options that change the compiled program."""

    method: Method
    max_steps: int
    history: bool = False
    verbose: bool = False


class Outcome(NamedTuple):
    point: Point
    objective: Array
    residuals: Residuals
    status: Array
    steps: Array
    mu: Array
    ray: Ray | None
    history: History | None


def run(settings: Settings, problem: Problem, request: Request) -> Outcome:
    solve = functools.partial(run_one, settings)
    if not settings.verbose:
        solve = chunked(solve, chunk_size(problem.matrix_entries))  # type: ignore[assignment]
    return solve(*jax.lax.stop_gradient((problem, request)))


def run_one(settings: Settings, problem: Problem, request: Request) -> Outcome:
    lower, upper = problem.box(request.x)
    crossed = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    broken = ~all_finite(request.x, request.tol) | jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
    inside = lambda x: finite_or_zero(jnp.clip(finite_or_zero(x), lower, upper))
    method = settings.method._bind(problem, request._replace(x=finite_or_zero(request.x)))

    def describe(state: Any) -> tuple[Point, Array, Residuals, Array]:
        point = method.point(state)
        return _assess(
            problem, method.activity, Point(inside(point.x), finite_or_zero(point.slack), finite_or_zero(point.dual))
        )

    def advance(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
        before, history = carry
        state = method.step(before)
        if history is not None or settings.verbose:
            row = _history_row(describe(state), state.progress)
            counted = running(carry) & (state.progress.steps > before.progress.steps)
            if settings.verbose:
                jax.debug.callback(_print_row, counted, state.progress.steps, row)
            if history is not None:
                index = jnp.where(counted, before.progress.steps, settings.max_steps)
                history = jax.tree.map(lambda table, new: table.at[index].set(new, mode="drop"), history, row)
        return state, history

    def running(carry: tuple[Any, History | None]) -> Array:
        progress = carry[0].progress
        return (progress.status == RUNNING) & (progress.steps < settings.max_steps)

    state = method.first_state()
    refused = first_status(
        (broken, Status.NONFINITE),
        (jnp.any(crossed), Status.INFEASIBLE),
        (request.wanted is not None and ~request.wanted, Status.STALLED),
        otherwise=state.progress.status,
    )
    state = state._replace(progress=state.progress._replace(status=refused))
    history = None
    if settings.history:
        blank = lambda leaf: jnp.full((settings.max_steps, *leaf.shape), jnp.nan, leaf.dtype)
        history = jax.tree.map(blank, jax.eval_shape(lambda: _history_row(describe(state), state.progress)))
    state, history = while_loop(running, advance, (state, history))

    progress = state.progress
    point, objective, residuals, trustworthy = describe(state)
    stopped = (progress.status == RUNNING) | (progress.status == int(Status.STALLED))
    status = first_status(
        (stopped & (progress.error <= request.loose) & trustworthy, Status.INACCURATE),
        (progress.status == RUNNING, Status.MAX_STEPS),
        ((progress.status == int(Status.SUCCESS)) & ~trustworthy, Status.NONFINITE),
        otherwise=progress.status,
    )
    ray = method.ray(state)
    if ray is not None:
        ray = _finish_ray(problem, method.activity, ray, point.x, crossed, status)
    if settings.verbose:
        jax.debug.callback(_print_end, status, progress.steps)
    return Outcome(point, objective, residuals, status, progress.steps, finite_or_zero(progress.mu), ray, history)


def _balance_fixed(problem: Problem, free: Array, dual: Array, imbalance: Array) -> Array:
    """A fixed variable's multipliers are whatever its stationarity needs."""
    if not (problem.rows.has_lower and problem.rows.has_upper):
        return dual
    needed = finite_or_zero(jnp.where(free, 0, imbalance))
    return dual + jnp.pad(jnp.maximum(jnp.concatenate([needed, -needed]), 0), (problem.rows.general, 0))


def _assess(problem: Problem, activity: Activity, point: Point) -> tuple[Point, Array, Residuals, Array]:
    """Measures a point with the user's own functions, apart from any method's scaling."""
    on, free, cones = activity
    (objective, values), pullback = jax.vjp(problem.values, point.x)
    (stationarity,) = pullback((jnp.ones_like(objective), -point.dual))
    violation = jnp.maximum(largest(values[problem.rows.eq]), -cones.margin(values))
    # A row that overflowed at the start was taken for switched off, and may not be.
    ignored = -jnp.min(jnp.where(on, 0, values)[problem.rows.ineq], initial=0)
    residuals = Residuals(
        jnp.maximum(violation, ignored),
        largest(jnp.where(free, stationarity, 0)),
        largest(cones.pool(jnp.sum, point.slack * point.dual)),
    )
    point = point._replace(dual=_balance_fixed(problem, free, point.dual, stationarity))
    return point, objective, residuals, jnp.isfinite(objective) & (ignored <= 0)


def _finish_ray(problem: Problem, activity: Activity, ray: Ray, x: Array, crossed: Array, status: Array) -> Ray:
    rows, dual = problem.rows, ray.dual
    if rows.has_lower and rows.has_upper:
        (imbalance,) = jax.vjp(lambda x: problem.values(x)[1], x)[1](-dual)
        opposed = jnp.pad(jnp.tile(crossed, 2), (rows.general, 0))
        dual = jnp.where(jnp.any(crossed), opposed, _balance_fixed(problem, activity.free, dual, imbalance))
    normalise = lambda vector, when: finite_or_zero(
        jnp.where(status == int(when), vector / positive_or(largest(vector), 1), 0)
    )
    return Ray(normalise(ray.x, Status.UNBOUNDED), normalise(dual, Status.INFEASIBLE))


def _history_row(description: tuple[Point, Array, Residuals, Array], progress: Progress) -> History:
    point, objective, residuals, _ = description
    return History(point.x, objective, residuals, progress.mu, progress.step_length)


def _print_row(counted: np.ndarray, step: np.ndarray, row: History) -> None:
    if not counted:
        return
    if step == 1:
        print("step        objective    primal      dual     compl        mu    length")
    figures = (*jax.tree.leaves(row.residuals), row.mu, row.step_length)
    print(f"{int(step):4} {float(row.objective):16.8e}" + "".join(f" {float(v):9.2e}" for v in figures))


def _print_end(status: np.ndarray, steps: np.ndarray) -> None:
    print(f"{Status(int(status)).name} after {int(steps)} steps")
