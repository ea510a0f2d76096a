"""The convex method: Mehrotra's predictor-corrector on the homogeneous self-dual embedding.

The embedding's scale tau is divided out after each step, so the iterate is always a point of the problem
itself. It grows along a certificate when the problem has no solution. Every right-hand side is then a
residual, which makes the regularisation a proximal term that does not move the answer.
"""

from typing import ClassVar

import jax.numpy as jnp

from ipmjax._backend.control import select
from ipmjax._iteration.equilibrated import Equilibrated, require_quadratic
from ipmjax._iteration.method import Answer, Method, Progress, Ray, Request
from ipmjax._methods.predictor_corrector.checkpoints import review
from ipmjax._methods.predictor_corrector.directions import Newton
from ipmjax._methods.predictor_corrector.starts import cold_start, warm_start
from ipmjax._methods.predictor_corrector.state import Move, State
from ipmjax._problems.problem import Problem


class PredictorCorrector(Method):
    """For a linear or convex quadratic objective with affine constraints, cones included.

    It picks its own start, and proves `INFEASIBLE` and `UNBOUNDED` with `Solution.certificate`.
    """

    _takes_cones: ClassVar[bool] = True
    _takes_sparse: ClassVar[bool] = True
    _follows_central_path: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:
        require_quadratic(problem, "PredictorCorrector")

    def _step_limit(self, problem: Problem) -> int:
        return 200

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request)


class _Run:
    def __init__(self, problem: Problem, request: Request) -> None:
        self.data = Equilibrated(problem, request)
        self.activity = self.data.activity

    def first_state(self) -> State:
        data, warm = self.data, self.data.request.warm
        point = cold_start(data) if warm is None else select(warm.usable, warm_start(data, warm), cold_start(data))
        progress = Progress.first(data.first_status(data.convex), jnp.zeros_like(data.request.tol))
        return State.at(data, point, progress, descent=jnp.zeros_like(point.x))

    def step(self, state: State) -> State:
        newton = Newton(self.data, state)
        direction = newton.direction()
        length = newton.step_length(direction)
        return review(self.data, state, Move.along(state, direction, length))

    def answer(self, state: State) -> Answer:
        near = state.progress.error <= self.data.request.loose
        return self.data.answer(select(near, state.best.point, state.point), state.best.allowance)

    def ray(self, state: State) -> Ray:
        return Ray(self.data.column_scale * state.descent, self.data.row_scale * state.point.dual)
