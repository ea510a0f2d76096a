"""The one loop round every method: stopping, history, printing and batching."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.control import all_finite, while_loop
from ipmjax._backend.linalg import finite_or_zero
from ipmjax._iteration.accuracy import Scales
from ipmjax._iteration.method import RUNNING, Method, Progress, Ray, Request, first_status
from ipmjax._iteration.verdict import Measured, measure, verdict
from ipmjax._problems.linear_solver import batched_for, describe_linear_solver
from ipmjax._problems.problem import Point, Problem
from ipmjax._solution import History, Residuals, Status


class Settings(NamedTuple):
    """The options that change the compiled program."""

    method: Method
    max_steps: int
    history: bool = False
    verbose: bool = False


class Outcome(NamedTuple):
    point: Point
    scales: Scales
    objective: Array
    residuals: Residuals
    status: Array
    steps: Array
    mu: Array
    ray: Ray | None
    history: History | None

    @staticmethod
    def blank(settings: Settings, problem: Problem, request: Request) -> "Outcome":
        """Zeros, to start a loop of solves that give no certificate."""
        x, zero, rows = request.x, jnp.zeros_like(request.tol), jnp.zeros(problem.rows.size, request.x.dtype)
        residuals = Residuals(zero, zero, zero)
        return Outcome(
            point=Point(x, rows, rows),
            scales=Scales(x, zero),
            objective=zero,
            residuals=residuals,
            status=jnp.int32(0),
            steps=jnp.int32(0),
            mu=zero,
            ray=None,
            history=_blank_history(settings, x),
        )


def _blank_history(settings: Settings, x: Array) -> History | None:
    if not settings.history:  # even an unused table would count among the arrays that decide how a batch runs
        return None
    column = lambda *shape: jnp.full((settings.max_steps, *shape), jnp.nan, x.dtype)
    return History(column(len(x)), column(), Residuals(column(), column(), column()), column(), column())


def run(settings: Settings, problem: Problem, request: Request) -> Outcome:
    solve = functools.partial(run_one, settings)
    if not settings.verbose:
        solve = batched_for(problem, solve, settings.method._runs_alone(problem, request))  # type: ignore[assignment]
    return solve(*jax.lax.stop_gradient((problem, request)))


def run_one(settings: Settings, problem: Problem, request: Request) -> Outcome:
    method = settings.method._bind(problem, request._replace(x=finite_or_zero(request.x)))
    describe = lambda state: measure(problem, method.activity, method.answer(state))

    def record(history: History | None, state: Any, counted: Array) -> History | None:
        if history is None and not settings.verbose:
            return None
        row, steps = _history_row(describe(state), state.progress), state.progress.steps
        if settings.verbose:
            jax.debug.callback(_print_row, counted, steps, row)
        if history is None:
            return None
        index = jnp.where(counted, steps - 1, settings.max_steps)
        return jax.tree.map(lambda table, new: table.at[index].set(new, mode="drop"), history, row)

    def advance(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
        before, history = carry
        state = method.step(before)
        return state, record(history, state, running(carry) & (state.progress.steps > before.progress.steps))

    def running(carry: tuple[Any, History | None]) -> Array:
        progress = carry[0].progress
        return (progress.status == RUNNING) & (progress.steps < settings.max_steps)

    state, history = method.first_state(), _blank_history(settings, request.x)
    status = _status_before_steps(problem, request, state.progress)
    # A start may count as a step.
    counted = (state.progress.steps > 0) & (status == RUNNING) & (settings.max_steps > 0)
    state = state._replace(progress=state.progress._replace(status=status, steps=counted.astype(jnp.int32)))
    state, history = while_loop(running, advance, (state, record(history, state, counted)))

    measured, progress = describe(state), state.progress
    status, ray = verdict(problem, method.activity, request, progress, measured, method.ray(state))
    if settings.verbose:
        jax.debug.callback(functools.partial(_print_end, describe_linear_solver(problem)), status, progress.steps)
    return Outcome(
        point=measured.point,
        scales=measured.scales,
        objective=measured.objective,
        residuals=measured.residuals,
        status=status,
        steps=progress.steps,
        mu=finite_or_zero(progress.mu),
        ray=ray,
        history=history,
    )


def _status_before_steps(problem: Problem, request: Request, progress: Progress) -> Array:
    lower, upper = problem.box(request.x)
    broken = ~all_finite(*jax.tree.leaves((request.x, request.tol, problem.exponents))) | jnp.any(
        jnp.isnan(lower) | jnp.isnan(upper)
    )
    return first_status(
        (broken, Status.NONFINITE),
        (jnp.any(problem.crossed_bounds(request.x)), Status.INFEASIBLE),
        (request.wanted is not None and ~request.wanted, Status.STALLED),
        otherwise=progress.status,
    )


def _history_row(measured: Measured, progress: Progress) -> History:
    return History(measured.point.x, measured.objective, measured.residuals, progress.mu, progress.step_length)


def _print_row(counted: np.ndarray, step: np.ndarray, row: History) -> None:
    if not counted:
        return
    if step == 1:
        print("step        objective    primal      dual     compl        mu    length")
    figures = (*jax.tree.leaves(row.residuals), row.mu, row.step_length)
    print(f"{int(step):4} {float(row.objective):16.8e}" + "".join(f" {float(v):9.2e}" for v in figures))


def _print_end(linear_solver: str, status: np.ndarray, steps: np.ndarray) -> None:
    print(f"{Status(int(status)).name} after {int(steps)} steps; {linear_solver}")
