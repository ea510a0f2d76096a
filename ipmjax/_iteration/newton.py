"""What the classical methods share: a state, a Newton step, a merit function and a way to end."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Allowance
from ipmjax._iteration.line_search import Lengths, armijo, backtrack
from ipmjax._iteration.method import RUNNING, Answer, Progress, first_status
from ipmjax._iteration.scaled import Model, Scaled
from ipmjax._iteration.stopping import Errors, Stopping
from ipmjax._iteration.valleys import LastStep, Lows, is_falling
from ipmjax._kkt.inertia import Convexified, convexify, shift_after
from ipmjax._kkt.matrices import Hessian
from ipmjax._kkt.system import Step
from ipmjax._solution import Status

_MOST_FAILURES = 6
_NEGLIGIBLE_STEP = 0.3  # times sqrt(eps), in the variables' sizes. Its gain is below a written-out quadratic's rounding


class State(NamedTuple):
    progress: Progress
    model: Model
    slack: Array
    dual: Array
    mu: Array  # the barrier level, or one over the penalty's weight
    last_shift: Array
    least_shift: Array
    failures: Array
    idle_steps: Array  # in a row, near a solution
    lows: Lows | None
    allowance: Allowance
    own: tuple[Array, ...]  # whatever else the method carries


class Newton(NamedTuple):
    step: Step
    hessian: Hessian
    shift: Array  # 0 unless the curvature had to be corrected
    whole_shift: Array  # for that, or after a failed search


class NewtonRun:
    def __init__(self, scaled: Scaled, slacks: bool) -> None:
        self.scaled, self.rows, self.request = scaled, scaled.rows, scaled.request
        self.activity, self.cones, self.stopping = scaled.activity, scaled.cones, Stopping(scaled, slacks)

    def answer(self, state: State) -> Answer:
        return self.scaled.answer(state.model.x, state.slack, state.dual, state.allowance)

    def ray(self, state: State) -> None:
        return None

    def state_at(self, slack: Array, dual: Array, mu: Array, *own: Array, status: Array | int = RUNNING) -> State:
        model, zero = self.scaled.first_model, jnp.zeros_like(mu)
        status = first_status((status != RUNNING, jnp.int32(status)), (~model.finite, Status.NONFINITE))
        progress = Progress.first(status, mu / self.scaled.objective_scale)
        return State(
            progress=progress,
            model=model,
            slack=slack,
            dual=dual,
            mu=mu,
            last_shift=zero,
            least_shift=zero,
            failures=jnp.int32(0),
            idle_steps=jnp.int32(0),
            lows=Lows.first(self.scaled.problem.degrees, self.request.tol),
            allowance=Allowance.first(model.x, model.values),
            own=own,
        )

    def newton(
        self, state: State, hessian: Hessian, dual: Array, weights: Array, bottom: Array, diagonal: Array | float = 0
    ) -> Newton:
        """The step that makes the Lagrangian stationary from `dual`, with J dx + weights dz = bottom."""
        model = state.model
        system = self.scaled.system(hessian, model.jacobian, weights, Allowance.first(model.x, model.values).scales)
        system = system._replace(diagonal=system.diagonal + diagonal)
        dependent_weight = self.scaled.dependent_weight(model)
        convex: Convexified = convexify(system, state.last_shift, state.least_shift, dependent_weight)
        top = jnp.where(self.scaled.free, model.jacobian.apply_transposed(dual) - model.gradient, 0)
        step = convex.system.solve(convex.factor, Step(top, bottom), 10 * eps(top))
        step = step._replace(dual=jnp.where(self.scaled.on, step.dual, 0))
        return Newton(step, hessian, convex.shift, jnp.maximum(convex.shift, state.least_shift))

    def merit_noise(self, state: State, newton: Newton) -> Array:
        model, size = state.model, jnp.abs(state.model.x)
        slope = jnp.abs(model.gradient) + model.jacobian.magnitudes().apply_transposed(jnp.abs(state.dual))
        negligible = largest(newton.step.primal / jnp.maximum(1, size)) <= _NEGLIGIBLE_STEP * eps(size) ** 0.5
        curvature = self.scaled.curvature_terms(model, newton.hessian, negligible | state.progress.jammed)
        return 10 * eps(size) * (jnp.abs(model.objective) + size @ slope + curvature)

    def merit(self, objective: Array, residual: Array, barrier: Array, multipliers: Array, penalty: Array) -> Array:
        """An augmented Lagrangian at the step's own multipliers, which takes full steps near a solution."""
        return objective + barrier + residual @ (penalty / 2 * residual - multipliers)

    def penalty_for(self, slope: Array, residual: Array, multipliers: Array) -> tuple[Array, Array]:
        """From the slope of `merit` without its penalty: a penalty that makes it negative, and that slope."""
        squared = residual @ residual
        penalty = 10 * jnp.maximum(1, largest(multipliers)) + 2 * jnp.maximum(slope, 0) / positive_or(squared, jnp.inf)
        return penalty, jnp.minimum(slope - penalty * squared, 0)

    def search(
        self, merit_at: Callable[[Array], Array], current: Array, slope: Array, noise: Array, first: Array
    ) -> tuple[Array, Array]:
        accepts = lambda length: armijo(current, merit_at(length), length * slope, noise, 1e-4)
        return backtrack(accepts, Lengths(first))

    def errors(self, before: State, after: State, newton: Newton, violation: Array | None = None) -> Errors:
        gain = before.model.objective - after.model.objective
        last = LastStep(
            newton.step.primal, newton.hessian, newton.whole_shift, gain, before.idle_steps, lows=before.lows
        )
        return self.stopping.errors(after.model, after.slack, after.dual, last, violation=violation)

    def _contradiction(self, state: State) -> Array:
        """Whether the multipliers combine the constraints into a negative value with no slope."""
        model, tol = state.model, self.request.tol
        shortfall = -state.dual @ model.values
        slope = jnp.where(self.scaled.free, jnp.abs(model.jacobian.apply_transposed(state.dual)), 0)
        violated = shortfall > self.request.loose * tol * largest(state.dual)
        return violated & (slope @ (1 + jnp.abs(model.x)) <= 100 * tol * shortfall)

    def conclude(
        self, before: State, after: State, newton: Newton, length: Array, accepted: Array, errors: Errors
    ) -> State:
        """Keeps `after` if it was accepted. Otherwise the next step is damped."""
        accepted &= after.model.finite
        failures = jnp.where(accepted, 0, before.failures + 1)
        error = jnp.where(accepted, errors.worst, before.progress.error)
        status = first_status(
            (error <= 1, Status.SUCCESS),
            (failures >= _MOST_FAILURES, Status.STALLED),
            (accepted & self.stopping.divergence(after.model).certain, Status.UNBOUNDED),
            (accepted & self._contradiction(after), Status.INFEASIBLE),
        )
        mu, scales = before.mu / self.scaled.objective_scale, errors.allowance.scales
        falling = accepted & is_falling(before.model.objective, after.model.objective, scales, self.request.tol)
        return select(accepted, after._replace(allowance=errors.allowance), before)._replace(
            progress=before.progress.after_step(status, error, mu, jnp.where(accepted, length, 0)),
            last_shift=positive_or(newton.shift, before.last_shift),
            least_shift=shift_after(~accepted, newton.whole_shift, scales.objective),
            failures=failures,
            idle_steps=jnp.where(~falling & (error <= self.request.loose), before.idle_steps + 1, 0),
            lows=select(accepted, errors.lows, before.lows),
        )
