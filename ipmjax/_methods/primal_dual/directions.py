"""Where a step goes."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import by_precision, eps
from ipmjax._cones.product import Scalings
from ipmjax._iteration.line_search import boundary_length
from ipmjax._kkt.inertia import Convexified, convexify, negative_curvature
from ipmjax._kkt.system import Step
from ipmjax._methods.primal_dual.state import Direction, Part, State

_SLIGHT_BEND = 0.1


class Directions(Part):
    def factor(self, state: State, scaling: Scalings) -> Convexified:
        model, restoring = state.model, state.restoring
        hessian = self.scaled.hessian(model.x, state.dual, (~restoring).astype(model.x.dtype))
        weights = scaling.weights + self.elastic * state.restoration.penalty
        system = self.scaled.system(hessian, model.jacobian.rotate(scaling.frames.rotate), weights)
        # Restoration has no curvature of its own along the constraints, so it is damped.
        damping = jnp.where(restoring & ~state.stationary, 1e-2 * jnp.sqrt(state.mu), 0)
        return convexify(
            system, state.last_shift, jnp.maximum(state.least_shift, damping), self.scaled.dependent_weight(model)
        )

    def _right_side(self, state: State, scaling: Scalings, target: Array) -> Step:
        pull = state.model.jacobian.apply_transposed(state.dual - self.damping(state.mu))
        stationarity = jnp.where(state.restoring, 0, state.model.gradient) - pull
        return Step(
            jnp.where(self.scaled.free, -stationarity, 0), scaling.frames.rotate(-self.violation(state) - target)
        )

    def probe(self, state: State, scaling: Scalings, newton: Convexified) -> tuple[State, Array]:
        """With curved cones, Mehrotra's predictor sets mu and corrects the step, which keeps it near the path."""
        assert state.mu_floor is not None
        frames = scaling.frames
        step = newton.system.estimate(newton.factor, self._right_side(state, scaling, state.slack))
        predictor = -state.slack - frames.restore(scaling.weights * step.dual), frames.restore(step.dual)
        reach = boundary_length(jnp.maximum(*scaling.approach(*predictor)), 1)
        wanted = (1 - reach) ** 2 * state.slack @ state.dual / self.cones.degree(reach)
        mu = jnp.where(state.failures > 0, state.mu, jnp.maximum(wanted, state.mu_floor))
        correction = jnp.where(mu == wanted, reach * scaling.correction(*predictor), 0)
        return self.with_mu(state, mu), correction

    def direction(self, state: State, scaling: Scalings, newton: Convexified, correction: Array | float) -> Direction:
        model, frames = state.model, scaling.frames
        target = state.slack - state.mu * scaling.dual_inverse() + correction
        right = self._right_side(state, scaling, target)
        step = newton.system.solve(newton.factor, right, by_precision(state.mu, 1e-9, 1e-4), most=6)

        size = largest(newton.system.hessian.row_sizes())
        threshold = self.request.tol**0.75 * jnp.minimum(1, size) + 100 * eps(size) * size
        escape, curvature = negative_curvature(newton, threshold, state.stationary & (newton.shift > 0))
        reach = 0.1 * jnp.maximum(1, jnp.abs(escape.primal) @ jnp.abs(model.x) / (escape.primal @ escape.primal))
        escape = escape.times(jnp.where(escape.primal @ right.primal < 0, -reach, reach))
        step = select(state.stationary, escape, step)
        slack_step = -jnp.where(state.stationary, 0, target) - frames.restore(scaling.weights * step.dual)
        dual_step = jnp.where(self.scaled.on & ~state.stationary, frames.restore(step.dual), 0)
        return Direction(step.primal, slack_step, dual_step, curvature * reach**2)

    def bend(
        self, state: State, scaling: Scalings, newton: Convexified, direction: Direction, length: Array, fraction: Array
    ) -> Direction:
        """Curves the step to follow the constraints to second order, if a slight curve will do."""
        model, frames = state.model, scaling.frames
        values = self.scaled.values(self.trial(state, direction, length)[0])[1]
        missed = self.elastic * ((values - model.values) / length - model.jacobian.apply(direction.x)) / length
        bend = newton.system.estimate(newton.factor, Step(jnp.zeros_like(model.x), frames.rotate(-missed)))
        slack_bend = -frames.restore(scaling.weights * bend.dual)
        slight = length * largest(bend.primal) < _SLIGHT_BEND * largest(direction.x)
        # The arc lies between the straight step and the chord, so it is inside the cone if both are.
        chord = scaling.approach(direction.slack + length * slack_bend, direction.dual)[0]
        usable = slight & (length * chord <= fraction) & ~state.restoring
        return direction._replace(x_bend=jnp.where(usable, bend.primal, 0), slack_bend=jnp.where(usable, slack_bend, 0))
