"""A dual active-set method for strictly convex QPs.

Each step solves the QP with the working set as equalities. If that makes a multiplier negative, it goes as far
as the first one to reach 0 and drops that row; otherwise it adds the most violated row. A dependent working
set gives huge multipliers along its null space, so the same ratio test drops the right row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import all_finite, select
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import eps, huge
from ipmjax._iteration.accuracy import Allowance
from ipmjax._iteration.convex_stopping import assess
from ipmjax._iteration.equilibrated import Equilibrated, require_quadratic
from ipmjax._iteration.method import Answer, Method, Progress, Ray, Request, first_status
from ipmjax._kkt.system import Step
from ipmjax._problems.problem import Point, Problem
from ipmjax._solution import Status

_MOST_REPEATS = 20


class ActiveSet(Method):
    """For strictly convex QPs: exact solutions, and one step if a warm start's active set is still right."""

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        require_quadratic(problem, "ActiveSet")
        if problem.degrees[0] <= 1:
            raise ValueError(
                "method=ActiveSet() needs a strictly convex objective, which curves upwards in every direction, and "
                "this one is linear: use PredictorCorrector()"
            )

    def _step_limit(self, problem: Problem) -> int:
        return 50 + 5 * problem.rows.size

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request)


class _State(NamedTuple):
    progress: Progress
    point: Point
    allowance: Allowance
    working: Array
    repeats: Array  # steps since the working set changed


class _Run:
    def __init__(self, problem: Problem, request: Request) -> None:
        self.data = Equilibrated(problem, request)
        self.request, self.rows = request, problem.rows
        self.activity, self.cones = self.data.activity, self.data.cones

    def answer(self, state: _State) -> Answer:
        return self.data.answer(state.point, state.allowance)

    def ray(self, state: _State) -> Ray:
        return Ray(jnp.zeros_like(state.point.x), self.data.row_scale * state.point.dual)

    def first_state(self) -> _State:
        data, cones, warm = self.data, self.cones, self.request.warm
        x, dual, chosen = jnp.zeros_like(data.q), jnp.zeros_like(data.h), jnp.zeros_like(data.on)
        if warm is not None:
            x, dual = select(warm.usable, data.scale(self.request.x, warm.dual), (x, dual))
            # An interior-point solution's multipliers are never quite 0.
            chosen = dual > jnp.sqrt(warm.mu * data.objective_scale)
        working = jnp.where(cones.paired, chosen, data.on)
        convex = data.hessian.add_diagonal(~data.free - 10 * eps(x) * data.hessian.diagonal()).is_positive_definite()
        progress = Progress.first(data.first_status(convex), jnp.zeros_like(self.request.tol))
        point = Point(x, jnp.zeros_like(dual), jnp.where(working, dual, 0))
        return _State(
            progress=progress, point=point, allowance=Allowance.first(x, dual), working=working, repeats=jnp.int32(0)
        )

    def step(self, state: _State) -> _State:
        data, cones, rows, working, (x, _, dual) = (self.data, self.cones, self.rows, state.working, state.point)
        regularisation = jnp.where(rows.mask(rows.eq), 1, precision.ACTIVE_ROW_REGULARISATION(x)).astype(x.dtype)
        system = data.system(data.jacobian, jnp.where(working, 0, huge(x)).astype(x.dtype), regularisation)
        stationarity = data.hessian.apply(x) + data.q - data.jacobian.apply_transposed(dual)
        right = Step(jnp.where(data.free, -stationarity, 0), jnp.where(working, -data.values(x), 0))
        step = system.solve(system.factor(jnp.asarray(4 * eps(x), x.dtype)), right, 10 * eps(x))

        dual_step = jnp.where(working, step.dual, 0)
        falls = cones.paired & (dual + dual_step < 0)
        reach = jnp.where(falls, dual / -dual_step, 1)
        length = jnp.min(reach, initial=1)
        dropped = falls & (reach <= length)
        x, dual = (x + length * jnp.where(data.free, step.primal, 0), jnp.where(dropped, 0, dual + length * dual_step))

        values = data.values(x)
        shortfall = jnp.where(cones.paired & ~working, -values, 0) - 100 * eps(x) * (largest(x) + jnp.abs(data.h))
        added = ~jnp.any(dropped) & (shortfall > 0) & (shortfall == jnp.max(shortfall, initial=0))
        added &= jnp.cumsum(added) == 1
        point = Point(
            x, cones.keep(jnp.where(working, 0, jnp.maximum(values, 0))), cones.keep(jnp.maximum(dual, 0), dual)
        )

        finite, changed = all_finite(*point), jnp.any(dropped | added)
        assessment, allowance = assess(data, point, data.q)
        repeats = jnp.where(changed, 0, state.repeats + 1)
        status = first_status(
            (~finite, Status.STALLED),
            ((assessment.error <= 1) & ~changed, Status.SUCCESS),
            (assessment.infeasibility <= 1, Status.INFEASIBLE),
            (repeats > _MOST_REPEATS, Status.STALLED),
        )
        progress = state.progress.after_step(status, assessment.error, state.progress.mu, length)
        return _State(
            progress=progress,
            point=select(finite, point, state.point),
            allowance=allowance,
            working=(working | added) & ~dropped,
            repeats=repeats,
        )
