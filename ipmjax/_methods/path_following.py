"""Gould's practical primal-dual method, whose iterates are strictly feasible."""

from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import do_while, select
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import huge
from ipmjax._iteration.feasible import FeasibleRun, Line
from ipmjax._iteration.method import Method, Request, check_choice, check_setting
from ipmjax._iteration.newton import Newton, State
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._problems.problem import Problem


class PathFollowing(Method):
    """Follows the central path from inside, and ends superlinearly with one Newton step for each `mu`.

    `inner` is how each barrier problem is solved: `"line_search"`, or a `"trust_region"` shaped by the barrier.
    """

    inner: Literal["line_search", "trust_region"] = eqx.field(static=True, default="line_search")
    initial_mu: float = eqx.field(static=True, default=0.1, kw_only=True)

    _follows_central_path: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("inner", self.inner, "line_search", "trust_region")
        check_setting("initial_mu", self.initial_mu, 0, float("inf"))

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request, self)


class _Run(FeasibleRun):
    """A state's own values are whether mu has just fallen, and the trust region's radius."""

    def __init__(self, problem: Problem, request: Request, method: PathFollowing) -> None:
        super().__init__(problem, request, phase_one=PrimalDual())
        self.method = method

    def _central(self, slack: Array, mu: Array) -> Array:
        return self.cones.keep(mu / self.cones.keep(slack, 1))

    def first_state(self) -> State:
        slack, mu = self.cones.keep(self.scaled.first_model.values), self.first_mu(self.method.initial_mu)
        dual = self._central(slack, mu)
        if self.request.warm is not None:
            old = self.scaled.scale_dual(self.request.warm.dual)
            dual = jnp.where(self.resumed, self.cones.keep(jnp.maximum(old, mu**1.5), old), dual)
        return self.state_at(slack, dual, mu, jnp.array(False), jnp.ones_like(mu), status=self.status)

    def step(self, state: State) -> State:
        cones, mu, (extrapolating, radius) = self.cones, state.mu, state.own
        pull = self._central(state.slack, mu)
        newton, size = self._direction(state, pull, jnp.where(extrapolating, jnp.inf, radius))
        multipliers = cones.keep(pull, state.dual) + newton.step.dual
        line = self.line(state, newton, lambda slack: -mu * jnp.sum(jnp.log(slack)), pull, multipliers)

        # The first step for a new mu is the full Newton step, which is dropped only if it is infeasible.
        one = jnp.ones_like(mu)
        full_merit = line.merit_at(one)
        length, accepted = self.search(*line, self.longest(state, newton, 0.995))
        if self.method.inner == "trust_region":
            # Damped steps would pull the multipliers to mu / c, which is far off just after mu has fallen.
            judged = one, *self._judge(line, full_merit, size, radius)
            length, accepted, radius = select(extrapolating, (length, accepted, radius), judged)
        leap = extrapolating & jnp.isfinite(full_merit) & (newton.shift == 0)
        length, accepted = jnp.where(leap, 1, length), accepted | leap

        floor = jnp.minimum(mu**1.5, pull)  # beyond mu / c it would stop a distant row from centring
        dual = state.dual + length * (multipliers - state.dual)
        after = self.move(state, newton, length, cones.keep(jnp.maximum(dual, floor), dual))
        errors = self.errors(state, after, newton)
        solved = (largest(cones.off_centre(after.slack, after.dual, mu)) <= mu) & (errors.excess <= mu**1.00005)
        lowered = jnp.maximum(jnp.minimum(0.1 * mu, mu**1.9999), jnp.minimum(mu, errors.least_mu))
        after = after._replace(mu=jnp.where(solved, lowered, mu))
        result = self.conclude(state, after, newton, length, accepted, errors)
        cut_short = extrapolating & accepted & (length < 1) & (self.method.inner == "trust_region")
        result = result._replace(own=((result.mu < mu) | cut_short, radius))
        if self.method.inner == "trust_region":  # the radius, not the damping, answers a rejected step
            result = result._replace(least_shift=0 * mu, failures=jnp.where(radius > 1e-10, 0, result.failures))
        return result

    def _direction(self, state: State, pull: Array, radius: Array) -> tuple[Newton, Array]:
        """The primal-dual step, and its length in the norm sqrt(|dx / max(1, |x|)|^2 + |J dx / c|^2)."""
        cones, model = self.cones, state.model
        hessian, slack = self.scaled.hessian(model.x, state.dual), cones.keep(state.slack, 1)
        metric = 1 / jnp.maximum(1, jnp.abs(model.x)) ** 2

        def damped(damping: Array) -> tuple[Newton, Array]:
            weights = cones.keep(slack / (cones.keep(state.dual, 1) + damping / slack))
            bottom = -self.equalities(model.values) / (1 + damping)
            newton = self.newton(state, hessian, cones.keep(pull, state.dual), weights, bottom, damping * metric)
            # The damping shortens the step but is no part of the multipliers.
            undamped = cones.keep(weights * state.dual / slack, 1) * newton.step.dual
            newton, dx = newton._replace(step=newton.step._replace(dual=undamped)), newton.step.primal
            return newton, jnp.sqrt(metric @ dx**2 + jnp.sum(cones.keep(model.jacobian.apply(dx) / slack) ** 2))

        zero = jnp.zeros_like(radius)
        if self.method.inner == "line_search":
            return damped(zero)

        def tighten(last: tuple[tuple[Newton, Array], Array]) -> tuple[tuple[Newton, Array], Array]:
            newton, size = damped(last[1])
            return (newton, size), jnp.maximum(last[1] * jnp.maximum(2, size / radius), 0.1 * state.mu)

        too_long = lambda last: (last[0][1] > radius) & (last[1] < huge(radius))
        return do_while(too_long, tighten, (jax.eval_shape(damped, zero), zero))[0]

    def _judge(self, line: Line, merit: Array, size: Array, radius: Array) -> tuple[Array, Array]:
        """A quadratic model that is least at the step predicts half the slope."""
        ratio = (line.current - merit + line.noise) / (line.noise - line.slope / 2)
        accepted = ratio > 0.01
        return accepted, jnp.where(
            accepted, jnp.where(ratio > 0.75, jnp.maximum(radius, 3 * size), radius), jnp.fmin(size, radius) / 3
        )
