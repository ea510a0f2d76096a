"""The log-domain interior-point method."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.line_search import boundary_length
from ipmjax._iteration.method import Method, Request, check_choice, check_setting
from ipmjax._iteration.newton import NewtonRun, State
from ipmjax._iteration.scaled import DerivativeSizes
from ipmjax._iteration.starts import interior_start
from ipmjax._problems.problem import Problem

_LARGEST_LOG_STEP = 2.0


class LogDomain(Method):
    """Newton's method on `(x, sigma)`, with slack `sqrt(mu) exp(sigma)` and multiplier `sqrt(mu) exp(-sigma)`.

    Both stay positive and complementary by construction. With `hessian="gauss_newton"` the constraints are
    never differentiated twice in the loop: their curvature is one number, estimated from the last step.
    """

    hessian: Literal["exact", "gauss_newton"] = eqx.field(static=True, default="exact")
    initial_mu: float = eqx.field(static=True, default=0.1, kw_only=True)
    shrink: float = eqx.field(static=True, default=0.1, kw_only=True)

    _follows_central_path: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("hessian", self.hessian, "exact", "gauss_newton")
        check_setting("initial_mu", self.initial_mu, 0, float("inf"))
        check_setting("shrink", self.shrink, 0, 1)

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request, self)


class _Run(NewtonRun):
    """Sigma is kept as the pair it stands for. A state's own value is the estimated curvature."""

    def __init__(self, problem: Problem, request: Request, method: LogDomain) -> None:
        scaled, self.start, self.first_mu = interior_start(problem, request, method.initial_mu, DerivativeSizes())
        super().__init__(scaled, slacks=True)
        self.method = method

    def first_state(self) -> State:
        _, slack, dual = self.start
        dual = self.cones.keep(self.first_mu / self.cones.keep(slack, 1), dual)
        return self.state_at(slack, dual, self.first_mu, jnp.zeros_like(self.first_mu))

    def step(self, state: State) -> State:
        scaled, cones, model, mu = self.scaled, self.cones, state.model, state.mu
        residual = model.values - state.slack
        exact = self.method.hessian == "exact"
        hessian = scaled.hessian(model.x, state.dual if exact else None)
        weights = cones.keep(state.slack / cones.keep(state.dual, 1))
        newton = self.newton(state, hessian, state.dual, weights, -residual, 0 if exact else state.own[0])
        dx, dz = jnp.nan_to_num(newton.step.primal), newton.step.dual
        sigma_step, multipliers = cones.keep(-dz / cones.keep(state.dual, 1)), state.dual + dz

        slope = model.gradient @ dx - mu * jnp.sum(sigma_step) + multipliers @ residual
        penalty, slope = self.penalty_for(slope, residual, multipliers)

        def slack_at(values: Array, length: Array) -> Array:
            """Where sigma is positive the row is slack, and its own value is the best sigma for it."""
            stepped = state.slack * jnp.exp(jnp.minimum(length * sigma_step, _LARGEST_LOG_STEP))
            return cones.keep(jnp.where(values > jnp.sqrt(mu), values, stepped))

        def merit(objective: Array, values: Array, slack: Array) -> Array:
            return self.merit(objective, values - slack, mu * cones.barrier(slack), multipliers, penalty)

        def merit_at(length: Array) -> Array:
            objective, values = scaled.values(scaled.clip(model.x + length * dx))
            return merit(objective, values, slack_at(values, length))

        # An exponential leaves its tangent fast, and x itself must stay inside its bounds.
        bounded = scaled.on & self.rows.mask(self.rows.bounds)
        to_bounds = jnp.where(bounded, -model.jacobian.apply(dx) / positive_or(model.values, jnp.inf), 0)
        approach = jnp.max(jnp.maximum(-sigma_step / _LARGEST_LOG_STEP, to_bounds), initial=0)
        current, noise = merit(model.objective, model.values, state.slack), self.merit_noise(state, newton)
        length, accepted = self.search(merit_at, current, slope, noise, boundary_length(approach, 0.99))

        moved = scaled.model(scaled.clip(model.x + length * dx))
        # A bound's slack must not lag behind x, or x would reach the bound with no multiplier to stop it.
        room = 2 * moved.values + 10 * eps(mu) * moved.row_terms
        slack = jnp.minimum(slack_at(moved.values, length), jnp.where(bounded & (room > 0), room, jnp.inf))
        dual = cones.keep(mu / cones.keep(slack, 1), state.dual + length * dz)
        travel = moved.x - model.x
        turn = dual @ (model.jacobian.apply(travel) - moved.jacobian.apply(travel))
        curvature = jnp.where(
            largest(travel) > self.request.tol, jnp.maximum(turn / (travel @ travel), 0), state.own[0]
        )
        after = state._replace(model=moved, slack=slack, dual=dual, own=(curvature,))
        errors = self.errors(state, after, newton)

        # Lowering mu keeps each s - z, so that the larger of the two hardly moves.
        solved = (errors.excess <= 10 * mu) & (errors.worst > 1) & (largest(sigma_step) <= 1)
        lowered = jnp.where(solved, jnp.maximum(self.method.shrink * mu, jnp.minimum(mu, errors.least_mu)), mu)
        slack, paired = cones.recentre(after.slack, dual, lowered)
        after = select(solved, after._replace(mu=lowered, slack=slack, dual=cones.keep(paired, dual)), after)
        return self.conclude(state, after, newton, length, accepted, errors)
