"""The general method: primal-dual interior point with a filter line search.

One kind of step serves two problems. The main one is min f + mu barrier(s) with c(x) = s. When its line search
fails, restoration solves min |c(x) - s|^2 / (2 penalty) + mu barrier(s) until the filter accepts a point. That
is the same Newton system with no objective and with `penalty` added to each row's weight.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ipmjax._backend.control import select
from ipmjax._backend.precision import by_precision
from ipmjax._iteration.line_search import Filter, boundary_length
from ipmjax._iteration.method import Method, Progress, Request, check_setting, first_status
from ipmjax._iteration.starts import interior_start
from ipmjax._methods.primal_dual.directions import Directions
from ipmjax._methods.primal_dual.review import Review
from ipmjax._methods.primal_dual.search import Search
from ipmjax._methods.primal_dual.state import Restoration, State
from ipmjax._problems.problem import Point, Problem
from ipmjax._solution import Status


class PrimalDual(Method):
    """For any twice differentiable problem, from any start. `initial_mu` is the first barrier level."""

    initial_mu: float = eqx.field(static=True, default=0.1, kw_only=True)

    _takes_cones: ClassVar[bool] = True
    _follows_central_path: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_setting("initial_mu", self.initial_mu, 0, float("inf"))

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request, self.initial_mu)


class _Run:
    def __init__(self, problem: Problem, request: Request, initial_mu: float) -> None:
        self.scaled, self.start, self.first_mu = interior_start(problem, request, initial_mu)
        self.rows, self.activity, self.cones = problem.rows, self.scaled.activity, self.scaled.cones
        self.first_violation = jnp.sum(jnp.abs(self.scaled.first_model.values - self.start.slack))
        self.directions, self.review = Directions(self.scaled), Review(self.scaled)
        self.search = Search(self.scaled, self.first_violation)

    def first_state(self) -> State:
        model, mu = self.scaled.first_model, self.first_mu
        zero, count = jnp.zeros_like(mu), jnp.int32(0)
        status = first_status((~model.finite, Status.NONFINITE))
        return State(
            progress=Progress.first(status, mu / self.scaled.objective_scale),
            model=model,
            slack=self.start.slack,
            dual=self.start.dual,
            mu=mu,
            mu_floor=mu if self.rows.cones else None,
            filter=Filter.empty(mu),
            restoration=Restoration(zero, 1e3 * self.first_violation + 1e3, mu),
            last_shift=zero,
            least_shift=zero,
            stationary=jnp.array(False),
            failures=count,
            idle_steps=count,
            escapes=count,
            was_feasible=jnp.array(False),
            best_error=zero + jnp.inf,
        )

    def point(self, state: State) -> Point:
        return self.scaled.unscale(state.model.x, state.slack, state.dual)

    def ray(self, state: State) -> None:
        return None

    def step(self, state: State) -> State:
        directions, search = self.directions, self.search
        scaling = self.cones.scaling(state.slack, state.dual)
        newton = directions.factor(state, scaling)
        state, correction = directions.probe(state, scaling, newton) if self.rows.cones else (state, 0.0)
        direction = directions.direction(state, scaling, newton, correction)
        slack_approach, dual_approach = scaling.approach(direction.slack, direction.dual)
        fraction = jnp.clip(1 - state.mu, 0.99, 1 - by_precision(state.mu, 1e-8, 1e-3))
        if self.rows.cones:  # a point too near a curved boundary can hardly move along it
            slack_approach = dual_approach = jnp.maximum(slack_approach, dual_approach)
            fraction = 0.9 + 0.09 * boundary_length(slack_approach, 1) ** 2

        test = search.filter_test(state, direction, newton)
        first = boundary_length(slack_approach, fraction)
        direction = directions.bend(state, scaling, newton, direction, first, fraction)
        length, accepted = search.length(state, direction, test, first)
        length = jnp.where(accepted, length, 0)
        x, slack = directions.trial(state, direction, length)
        model = self.scaled.model(x)
        slack = search.reset(slack, model.values)
        accepted &= model.finite
        dual_length = self.cones.keep(boundary_length(dual_approach, fraction), length)
        dual = search.safeguard(state.dual + dual_length * direction.dual, slack, state.mu)
        remember = ~state.restoring & ~test.needs_descent(length)
        moved = state._replace(
            model=model, slack=slack, dual=dual, filter=select(remember, state.filter.add(test.current), state.filter)
        )
        return self.review.conclude(state, select(accepted, moved, state), newton, direction, length, accepted)
