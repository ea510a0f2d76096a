"""When the barrier level mu falls, and how near the boundary a step may go."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import select
from ipmjax._backend.fusion import stored
from ipmjax._backend.linalg import largest
from ipmjax._iteration.line_search import boundary_length, curved_fraction
from ipmjax._iteration.scaled import Scaled
from ipmjax._iteration.stopping import Errors
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.state import Direction, State, StepLimits, Subproblem, Trial

_SHRINK = 0.2  # kappa_mu of equation (7), whose theta_mu is 1.5
_NEARLY_FULL = 0.9  # step length
_CLOSENESS = 30  # kappa_epsilon: a barrier problem is solved once its error is below this many mu
_EASY_CLOSENESS = 1000  # following the central path closely pays only where a problem has shown itself to be hard
_LAST_LEVEL = 100  # a level within this factor of the least one that is needed is not worth a step of its own
_MOST_LEAD = 100  # the factor by which a predictor may take mu below the residuals
_MOST_FALLS = 3  # of mu, after one step
_LEAST_DESCENT = 0.1  # of the slope of Newton's step, which a corrector must keep
_LEAST_FRACTION = 0.99  # tau_min of equation (8)


class Monotone(Subproblem):
    """After a step, mu falls, up to three times, while the point solves the barrier problem (A-3).

    A problem is easy until its first inertia correction. After a nearly full step on one, mu falls sooner.
    """

    def step(self, state: State, newton: Newton) -> tuple[State, Direction, StepLimits]:
        """Mehrotra's corrector is kept if the step can then go as far or further, and leads downhill if it did before.

        A search that has failed is tried again without it.
        """
        direction = newton.direction(state, 0.0)
        limits = self._limits(state, newton, direction)
        if self.rows.size == self.rows.eq.stop:
            return state, direction, limits
        corrected = newton.with_corrector(direction)
        new = self._limits(state, newton, corrected)
        longer = (new.primal >= limits.primal) & (new.primal * new.dual >= limits.primal * limits.dual)
        slope, new_slope = self.barrier_slope(state, direction), self.barrier_slope(state, corrected)
        spoilt = (slope < 0) & (new_slope > _LEAST_DESCENT * slope)  # rounding would let tiny steps pass for ever
        ordinary = ~state.probing & ~state.giving_way & ~state.finishing & (state.setbacks.failed_searches == 0)
        return state, *select(longer & ~spoilt & ordinary, (corrected, new), (direction, limits))

    def _limits(self, state: State, newton: Newton, direction: Direction) -> StepLimits:
        fraction = jnp.clip(1 - state.mu, _LEAST_FRACTION, precision.NEAREST_FRACTION(state.mu))
        primal, dual = newton.scaling.approach(direction.slack, direction.dual)
        return StepLimits(boundary_length(primal, fraction), boundary_length(dual, fraction), fraction)

    def after_step(self, state: State, errors: Errors, trial: Trial, exhausted: Array) -> State:
        """A barrier problem that is `exhausted`, with no step worth taking, counts as solved (section 3.9)."""
        easy = (state.last_shift == 0) & (trial.length > _NEARLY_FULL) & ~state.penalising
        mu, closeness = state.mu, jnp.where(easy, _EASY_CLOSENESS, _CLOSENESS)
        largest_pair = largest(self.cones.keep(state.slack * state.dual))  # any pair below mu is close enough
        for fall in range(_MOST_FALLS):
            error = jnp.maximum(errors.excess, largest_pair - mu)
            solved = error <= closeness * mu
            solved = solved | exhausted if fall == 0 else solved & ~state.penalising  # there a fall moves the rows too
            lowered = mu * jnp.minimum(_SHRINK, jnp.sqrt(mu))
            lowered = jnp.where(lowered < _LAST_LEVEL * errors.least_mu, jnp.minimum(mu, errors.least_mu), lowered)
            mu = jnp.where(solved, lowered, mu)
        return state._replace(mu=stored(mu))  # or XLA repeats the falls in each kernel that reads mu


class Predictive(Subproblem):
    """Before each step, Mehrotra's predictor sets mu and corrects the step, which keeps it near the central path."""

    def step(self, state: State, newton: Newton) -> tuple[State, Direction, StepLimits]:
        state, correction = self._predict(state, newton)
        direction = newton.direction(state, correction)
        approach = jnp.maximum(*newton.scaling.approach(direction.slack, direction.dual))
        fraction = curved_fraction(approach)
        length = boundary_length(approach, fraction)
        return state, direction, StepLimits(length, length, fraction)

    def _predict(self, state: State, newton: Newton) -> tuple[State, Array]:
        assert state.mu_floor is not None
        predictor = newton.predictor(state)
        length = boundary_length(jnp.maximum(*newton.scaling.approach(*predictor)), 1)
        wanted = (1 - length) ** 2 * state.slack @ state.dual / self.cones.degree(length)
        mu = jnp.where(state.setbacks.failed_searches > 0, state.mu, jnp.maximum(wanted, state.mu_floor))
        correction = jnp.where(mu == wanted, length * newton.scaling.correction(*predictor), 0)
        return state._replace(mu=mu).with_filter_for(state.mu), correction

    def after_step(self, state: State, errors: Errors, trial: Trial, exhausted: Array) -> State:
        """mu must not outrun the residuals."""
        in_step = jnp.minimum(errors.excess / _MOST_LEAD, errors.excess**2)
        return state._replace(mu_floor=jnp.maximum(errors.least_mu, jnp.minimum(state.mu, in_step)))


def barrier_strategy(scaled: Scaled) -> Monotone | Predictive:
    return Predictive(scaled) if scaled.cones.needs.centring else Monotone(scaled)
