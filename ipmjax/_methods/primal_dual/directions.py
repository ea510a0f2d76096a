"""Where a step goes."""

import functools

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Scales, squares_terms
from ipmjax._iteration.scaled import Scaled
from ipmjax._kkt.inertia import convexify, least_curvature
from ipmjax._kkt.krylov import solve_step
from ipmjax._kkt.matrices import Hessian
from ipmjax._kkt.system import Step
from ipmjax._kkt.weak_directions import WeakDirections
from ipmjax._methods.primal_dual.state import Direction, State, StepLimits, Subproblem

_RESTORATION_DAMPING = 1e-2  # times sqrt(mu). Restoration has no curvature of its own along the constraints
_ESCAPE_LENGTH = 0.1  # of the first trial step off a saddle, in the variables' sizes
_VALLEY_CURVATURE = 10  # times the slope. Beside a curved line of minima, the curvature along it is slope / radius
_LARGEST_CORRECTION = 1.0  # of the step. Beyond that, second order is not to be trusted
_NEAR_SECANT = 0.3  # in the variables' sizes: where the rows' curvature is measured after a very short step


class Newton(Subproblem):
    """The primal-dual system (11) at one iterate, factored. It does not depend on mu."""

    def __init__(self, scaled: Scaled, state: State, hessian: Hessian) -> None:
        super().__init__(scaled)
        model, sizes = state.model, state.sizes
        self.scaling = self.cones.scaling(state.slack, state.dual)
        self.hessian = hessian
        weights = self.scaling.weights + self.elastic * state.penalty
        slope = jnp.where(state.restoring, 0, largest(sizes * model.gradient))  # restoration drops the objective
        scales = Scales(sizes, jnp.maximum(state.allowance.scales.objective, slope))
        system = scaled.system(self.hessian, model.jacobian.rotate(self.scaling.frames.rotate), weights, scales)
        damping = jnp.where(state.restoring & ~state.probing, _RESTORATION_DAMPING * jnp.sqrt(state.mu), 0)
        least_shift = jnp.maximum(state.least_shift, damping)
        # Inverse iteration is quick only if the shift is near the least that will do, so a probe starts low.
        last_shift = jnp.where(state.probing, self.request.tol * scales.objective, state.last_shift)
        self.corrected = convexify(system, last_shift, least_shift, scaled.dependent_weight(model), sizes**-2)
        self.system, self.factor, self.shift = self.corrected
        self.whole_shift = jnp.maximum(self.shift, state.least_shift)  # for curvature, or after a failed search

    def direction(self, state: State, correction: Array | float) -> Direction:
        """Newton's step on the barrier problem, or if `state.probing` a step along the least curvature."""
        target = state.slack - state.mu * self.scaling.dual_inverse() + correction
        right = self._right_side(state, target)
        step, resolved = self._along_weak_directions(state, self._refined(state, right), right)
        escape, curvature = self._escape(state, downhill=right.primal)
        step = select(state.probing, escape, step)
        slack_step, dual_step = self._slack_and_dual(step, jnp.where(state.probing, 0, target))
        dual_step = jnp.where(self.scaled.on & ~state.probing, dual_step, 0)
        direction = Direction(step.primal, slack_step, dual_step, curvature, resolved)
        if state.retreat is None:
            return direction
        back = direction._replace(x=state.retreat, slack=self.cones.keep(state.model.jacobian.apply(state.retreat)))
        return select(state.retreating, back, direction)

    def predictor(self, state: State) -> tuple[Array, Array]:
        """The steps of the slacks and the multipliers towards mu = 0."""
        return self._slack_and_dual(
            self.system.estimate(self.factor, self._right_side(state, state.slack)), state.slack
        )

    def with_corrector(self, direction: Direction) -> Direction:
        """Makes up for the product of the slacks' and the multipliers' steps, which Newton's step leaves out."""
        product = self.scaling.correction(direction.slack, direction.dual)
        step = self._cancelling(product)
        slack_step, dual_step = self._slack_and_dual(step, product)
        return direction._replace(
            x=direction.x + step.primal,
            slack=direction.slack + slack_step,
            dual=direction.dual + jnp.where(self.scaled.on, dual_step, 0),
        )

    def with_second_order_correction(self, state: State, direction: Direction, limits: StepLimits) -> Direction:
        """Curves the step to follow the constraints. Unlike the paper's, it is made before any trial fails.

        A step that is far too long is curved as well, once it is cut. Straight ones would crawl along the constraints.
        """
        if not self.rows.general or self.scaled.problem.degrees[1] <= 1:
            return direction
        model, length = state.model, limits.primal
        span, distance = length, state.length_of(direction.x)
        if self.scaled.problem.degrees[1] > 2:  # the far end of a long step then says little of the curvature here
            span = jnp.where(state.progress.jammed, jnp.minimum(length, _NEAR_SECANT / distance), length)
        values = self.scaled.values(self.advance(state, direction, span)[0])[1]
        missed = self.elastic * ((values - model.values) / span - model.jacobian.apply(direction.x)) / span
        step = self._cancelling(missed)
        slack_step = self._slack_and_dual(step, 0)[0]
        reach = jnp.minimum(length, _LARGEST_CORRECTION * distance / state.length_of(step.primal))
        # The arc lies between the straight step and the chord, so it is inside the cone if both are.
        chord = self.scaling.approach(direction.slack + length * slack_step, direction.dual)[0]
        reach = jnp.where(reach * chord <= limits.fraction, reach, limits.fraction / chord)
        return direction._replace(x_correction=step.primal, slack_correction=slack_step, reach=reach)

    def _right_side(self, state: State, target: Array) -> Step:
        """For ds + W dz = -target."""
        pull = state.model.jacobian.apply_transposed(state.dual - self.damping(state.mu))
        stationarity = jnp.where(state.restoring, 0, state.model.gradient) - pull
        bottom = self.scaling.frames.rotate(-self.violation(state) - target)
        return Step(jnp.where(self.scaled.free, -stationarity, 0), bottom)

    def _refined(self, state: State, right: Step) -> Step:
        """Multipliers that are far off dominate `right`, and the usual accuracy then leaves the rows unsolved. The
        search cuts such a step short, and the multipliers' step with it, so the next one would be no better.
        """
        like = right.primal
        if not self.system.jacobian.general.regularisation.exact_equalities:
            return solve_step(self.system, self.factor, right, precision.SPARSE_NEWTON_ACCURACY(like))
        accuracy = jnp.where(state.progress.jammed, precision.JAMMED_ACCURACY(like), precision.NEWTON_ACCURACY(like))
        return self.system.solve(self.factor, right, accuracy)

    def _along_weak_directions(self, state: State, step: Step, right: Step) -> tuple[Step, Array | bool]:
        """Rounding alone can make a shift necessary, so it is left out for as long as the true curvature allows."""
        if not self.scaled.problem.is_fit:
            return step, False
        model, sizes, magnitudes = state.model, state.sizes, self.hessian.magnitudes()
        unshifted = jnp.where(self.scaled.free, state.least_shift / sizes**2, self.system.diagonal)
        stiffness = (magnitudes.apply(sizes) + eps(sizes) * state.allowance.scales.objective / sizes) / sizes
        weak = WeakDirections(self.system._replace(diagonal=unshifted), self.factor, stiffness)
        force = jnp.abs(model.gradient) + model.jacobian.magnitudes().apply_transposed(jnp.abs(state.dual))
        terms = force + squares_terms(magnitudes, model.objective)
        product = functools.partial(self.scaled.hessian_product, model.x, state.dual)
        return weak.correct(step, right, product, terms, wanted=~state.restoring & ~state.probing)

    def _cancelling(self, excess: Array) -> Step:
        """The step that takes `excess` out of the rows, and leaves stationarity as it is."""
        right = Step(jnp.zeros_like(self.system.diagonal), self.scaling.frames.rotate(-excess))
        return self.system.estimate(self.factor, right)

    def _slack_and_dual(self, step: Step, target: Array | float) -> tuple[Array, Array]:
        frames = self.scaling.frames
        return -target - frames.restore(self.scaling.weights * step.dual), frames.restore(step.dual)

    def _escape(self, state: State, downhill: Array) -> tuple[Step, Array]:
        """A step of least curvature, and that curvature. It is given as 0 unless it is negative beyond doubt."""
        sizes, scale = state.sizes, state.allowance.scales.objective
        stiffness = largest(sizes * self.hessian.magnitudes().apply(sizes))
        doubt = self.request.tol**0.75 * jnp.minimum(scale, stiffness) + 100 * eps(sizes) * stiffness
        doubt += _VALLEY_CURVATURE * largest(sizes * downhill)
        wanted = state.probing & ~state.retreating & ((self.shift > 0) | state.flat)
        step, curvature = least_curvature(self.corrected, sizes, doubt, wanted)
        length = jnp.where(curvature < 0, _ESCAPE_LENGTH, jnp.ones_like(scale))
        length /= jnp.minimum(1, positive_or(largest(step.primal), 1))  # the sizes of variables at 0 say nothing
        # A flat direction has no slope to go by. Functions such as tanh come out of saturation towards 0.
        downhill -= (curvature == 0) * state.model.x / sizes**2
        return step.times(jnp.where(step.primal @ downhill < 0, -length, length)), curvature * length**2
