"""The primal barrier method."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import rounding
from ipmjax._iteration.feasible import FeasibleRun
from ipmjax._iteration.method import Method, Request, check_choice, check_setting
from ipmjax._iteration.newton import State
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._problems.problem import Problem


class Barrier(Method):
    """Minimises `f - mu sum(log c)`, or `f + mu sum(1 / c)`, by Newton's method, for a falling `mu`.

    Iterates stay strictly inside the inequalities and bounds. The gap shrinks by `shrink` at each level.
    """

    kind: Literal["log", "inverse"] = eqx.field(static=True, default="log")
    initial_mu: float = eqx.field(static=True, default=0.1, kw_only=True)
    shrink: float = eqx.field(static=True, default=0.1, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("kind", self.kind, "log", "inverse")
        check_setting("initial_mu", self.initial_mu, 0, float("inf"))
        check_setting("shrink", self.shrink, 0, 1)

    @property
    def _follows_central_path(self) -> bool:
        return self.kind == "log"

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request, self)


class _Run(FeasibleRun):
    def __init__(self, problem: Problem, request: Request, method: Barrier) -> None:
        super().__init__(problem, request, phase_one=PrimalDual())
        self.method, self.power = method, 1 if method.kind == "log" else 2

    def _pull(self, slack: Array, mu: Array) -> Array:
        return self.cones.keep(mu / self.cones.keep(slack, 1) ** self.power)

    def first_state(self) -> State:
        slack, mu = self.cones.keep(self.scaled.first_model.values), self.first_mu(self.method.initial_mu)
        return self.state_at(slack, self._pull(slack, mu), mu, status=self.status)

    def step(self, state: State) -> State:
        cones, model, mu = self.cones, state.model, state.mu
        pull = self._pull(state.slack, mu)
        dual = cones.keep(pull, state.dual)
        weights = cones.keep(state.slack / (self.power * cones.keep(pull, 1)))
        newton = self.newton(state, self.scaled.hessian(model.x, dual), dual, weights, -self.equalities(model.values))

        def barrier(slack: Array) -> Array:
            value = mu * jnp.sum(cones.keep(-jnp.log(slack) if self.power == 1 else 1 / slack))
            # From too near a curved boundary, Newton's steps only crawl along it.
            return jnp.where(jnp.all(slack > 0.05 * state.slack), value, jnp.inf)

        line = self.line(state, newton, barrier, pull, dual + newton.step.dual)
        length, accepted = self.search(*line, self.longest(state, newton, 0.9))
        # mu / c loses digits as c falls, so the multipliers that are tested and reported are Newton's.
        estimate = dual + length * newton.step.dual
        after = self.move(state, newton, length, cones.keep(jnp.maximum(estimate, 0), estimate))
        errors = self.errors(state, after, newton)

        gap, pairs = after.slack @ after.dual, jnp.maximum(1, cones.degree(mu))
        # Every pair is mu, which cannot fall below the rounding error of any one.
        noise = rounding(mu) * largest(cones.keep(after.dual) * model.row_terms)
        gap_error = jnp.where(self.scaled.target_mu > 0, 0, gap / (10 * errors.least_mu + pairs * noise))
        centred = (largest(cones.keep(newton.step.dual) / cones.keep(pull, 1)) <= 0.3) & (length > 0.5)
        solved = centred & (errors.excess <= jnp.maximum(gap / pairs, mu))
        lowered = jnp.maximum(self.method.shrink**self.power * mu, self.scaled.target_mu)
        finished = (gap_error <= 1) & (self.scaled.target_mu == 0)
        after = after._replace(mu=jnp.where(solved & ~finished, lowered, mu))
        errors = errors._replace(complementarity=jnp.maximum(errors.complementarity, gap_error))
        return self.conclude(state, after, newton, length, accepted, errors)
