"""The general method: primal-dual interior point with a filter line search.

It follows Waechter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming" (2006). Steps A-1 to A-9, sections and equations in this folder are theirs.
"""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ipmjax._iteration.method import Answer, Method, Request, check_choice, check_setting
from ipmjax._iteration.scaled import DerivativeSizes
from ipmjax._iteration.starts import interior_start
from ipmjax._methods.primal_dual.barrier import barrier_strategy
from ipmjax._methods.primal_dual.checkpoints import Checkpoints
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.finishing import Finishing
from ipmjax._methods.primal_dual.hessians import ExactHessian, LimitedMemory
from ipmjax._methods.primal_dual.search import LineSearch
from ipmjax._methods.primal_dual.state import State
from ipmjax._problems.lifted import Limits
from ipmjax._problems.matrix_free import MatrixFreeProblem
from ipmjax._problems.problem import Problem

# An objective that is small beside the barrier keeps the first steps from the boundary and its local minima.
_SIZES = DerivativeSizes(objective=0.3, rows=30.0)
_LBFGS_ROWS = 500  # that lifting may add, since each is stored as a dense vector
_LBFGS_STEPS = 5000  # its steps are cheap, and it converges only linearly


class PrimalDual(Method):
    """For any twice differentiable problem, from any start. `initial_mu` is the first barrier level.

    With `hessian="lbfgs"` no matrix of variables by variables is formed, which suits large models with few
    constraints other than bounds. Derivatives of the solution still use the true curvature.
    """

    initial_mu: float = eqx.field(static=True, default=0.1, kw_only=True)

    hessian: Literal["exact", "lbfgs"] = eqx.field(static=True, default="exact", kw_only=True)

    _takes_cones: ClassVar[bool] = True
    _follows_central_path: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_setting("initial_mu", self.initial_mu, 0, float("inf"))
        check_choice("hessian", self.hessian, "exact", "lbfgs")

    @property
    def _takes_sparse(self) -> bool:
        return self.hessian == "exact"

    @property
    def _lifting_limits(self) -> Limits:
        return Limits() if self.hessian == "exact" else Limits(rows=_LBFGS_ROWS)

    def _prepare(self, problem: Problem, like: Array) -> Problem:
        if self.hessian == "exact":
            return super()._prepare(problem, like)
        if problem.has_stages:
            raise ValueError('hessian="lbfgs" does not take trajectory problems, whose Hessian is small already')
        return super()._prepare(MatrixFreeProblem.like(problem), like)

    def _step_limit(self, problem: Problem) -> int:
        return super()._step_limit(problem) if self.hessian == "exact" else _LBFGS_STEPS

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request, self)


class _Run:
    def __init__(self, problem: Problem, request: Request, method: PrimalDual) -> None:
        scaled, start, mu = interior_start(problem, request, method.initial_mu, _SIZES)
        self.scaled, self.activity = scaled, scaled.activity
        violation = jnp.sum(jnp.abs(scaled.first_model.values - start.slack))
        self.hessians = ExactHessian(scaled) if method.hessian == "exact" else LimitedMemory(scaled)
        self.first = State.first(scaled, start, mu, violation, self.hessians.first_secants())
        self.barrier = barrier_strategy(scaled)
        self.line_search = LineSearch(scaled, violation)
        self.checkpoints = Checkpoints(scaled, self.barrier, self.first)
        self.finishing = Finishing(scaled)

    def first_state(self) -> State:
        return self.first

    def step(self, before: State) -> State:
        state = start = self.finishing.start(before)
        newton = Newton(self.scaled, state, self.hessians.at(state))  # A-4, with the inertia correction of section 3.1
        state, direction, limits = self.barrier.step(state, newton)  # with the longest steps of equation (15)
        direction = newton.with_second_order_correction(state, direction, limits)  # section 2.4
        trial = self.line_search.search(state, newton, direction, limits)
        trial = self.hessians.learn(state, trial, newton.hessian)
        state = self.checkpoints.review(state, newton, direction, trial)
        return self.finishing.review(before, start, newton, direction, state)

    def answer(self, state: State) -> Answer:
        return self.scaled.answer(state.model.x, state.slack, state.dual, state.allowance)

    def ray(self, state: State) -> None:
        return None
