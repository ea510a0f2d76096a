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
from ipmjax._methods.predictor_corrector import finishing, splitting
from ipmjax._methods.predictor_corrector.checkpoints import assess_move, review
from ipmjax._methods.predictor_corrector.directions import Newton
from ipmjax._methods.predictor_corrector.factors import RETRY_GROWTH
from ipmjax._methods.predictor_corrector.starts import first_iterate
from ipmjax._methods.predictor_corrector.state import Move, State, mean_gap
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

    def _runs_alone(self, problem: Problem, request: Request) -> bool:
        return splitting.suits(problem, request)

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request)


class _Run:
    def __init__(self, problem: Problem, request: Request) -> None:
        self.data = Equilibrated(problem, request)
        self.activity, self.splits = self.data.activity, splitting.suits(problem, request)

    def first_state(self) -> State:
        data = self.data
        point, clear, steps, convex = first_iterate(data, self.splits)
        mu = jnp.where(steps > 0, mean_gap(data, point) / data.objective_scale, 0)
        progress = Progress.first(data.first_status(convex), mu)
        progress = progress._replace(steps=steps, step_length=steps.astype(progress.mu.dtype))
        return finishing.from_start(data, State.at(data, point, progress), clear)

    def step(self, state: State) -> State:
        data, newton = self.data, Newton(self.data, state)
        direction = newton.direction(refine_tries=self.splits)
        move = Move.along(newton.point, state.kappa, direction, newton.step_length(direction))
        trial = assess_move(data, state, move)
        after = finishing.review(data, state, review(data, state, move, trial), move, trial)
        # A failed factorisation is tried again by the next step, so that this one needs no loop of its own.
        again = state._replace(boost=RETRY_GROWTH * state.boost)
        return select(newton.retry, again, after._replace(boost=jnp.ones_like(state.boost)))

    def answer(self, state: State) -> Answer:
        near = state.progress.error <= self.data.request.loose
        return self.data.answer(select(near, state.best.point, state.point), state.best.allowance)

    def ray(self, state: State) -> Ray:
        return Ray(self.data.change_of_x(state.descent), self.data.row_scale * state.point.dual)
