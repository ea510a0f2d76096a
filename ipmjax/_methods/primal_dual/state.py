"""The state of a solve, and what the parts of a step share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._iteration.line_search import Filter
from ipmjax._iteration.method import Progress
from ipmjax._iteration.scaled import Model, Scaled

_DAMPING = 1e-5


class Restoration(NamedTuple):
    penalty: Array  # 0 outside restoration
    entry_violation: Array
    main_mu: Array


class State(NamedTuple):
    progress: Progress
    model: Model
    slack: Array
    dual: Array
    mu: Array
    mu_floor: Array | None  # how far the predictor may lower mu
    filter: Filter
    restoration: Restoration
    last_shift: Array
    least_shift: Array  # raised after a failed line search, like a trust region that shrinks
    stationary: Array  # first-order conditions hold, but the curvature is in doubt
    failures: Array
    idle_steps: Array
    escapes: Array
    was_feasible: Array
    best_error: Array

    @property
    def restoring(self) -> Array:
        return self.restoration.penalty > 0


class Direction(NamedTuple):
    x: Array
    slack: Array
    dual: Array
    curvature: Array  # negative for a step away from a saddle, else 0
    x_bend: Array | float = 0.0
    slack_bend: Array | float = 0.0


class Part:
    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.request, self.rows, self.cones = scaled, scaled.request, scaled.rows, scaled.cones
        self.elastic = scaled.on & ~self.rows.mask(self.rows.bounds)  # the rows that restoration lets give way

    def violation(self, state: State) -> Array:
        """The residual of c(x) = s, which restoration lets the multipliers take up."""
        return state.model.values - state.slack + self.elastic * state.restoration.penalty * state.dual

    def damping(self, mu: Array) -> Array:
        """A slight pull towards the bounds. Without it the barrier drives x to infinity where f is flat."""
        return jnp.where(self.scaled.target_mu > 0, 0, _DAMPING * mu) * (self.scaled.on & ~self.elastic)

    def trial(self, state: State, direction: Direction, length: Array) -> tuple[Array, Array]:
        x = state.model.x + length * (direction.x + length * direction.x_bend)
        slack = state.slack + length * (direction.slack + length * direction.slack_bend)
        return self.scaled.clip(jnp.where(jnp.isfinite(x), x, state.model.x)), slack

    def with_mu(self, state: State, mu: Array) -> State:
        """The filter's merits belong to one barrier level."""
        stale = (mu != state.mu) & ~state.restoring | (state.failures > 0)
        return state._replace(mu=mu, filter=select(stale, Filter.empty(mu), state.filter))
