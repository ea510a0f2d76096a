"""The quadratic penalty method, and the augmented Lagrangian that shifts it by multipliers.

Both minimise f + |z(x)|^2 mu / 2 within the bounds by projected Newton steps, where z = y - c / mu, cut off
at 0 for inequalities. The penalty method keeps y = 0.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import eps, huge
from ipmjax._iteration.method import Method, Request, check_setting
from ipmjax._iteration.newton import NewtonRun, State
from ipmjax._iteration.scaled import DerivativeSizes, Model, Scaled
from ipmjax._iteration.starts import first_x
from ipmjax._iteration.units import in_own_units
from ipmjax._problems.problem import Problem


class _Exterior(Method):
    initial_weight: float = eqx.field(static=True, default=10.0, kw_only=True)
    growth: float = eqx.field(static=True, default=10.0, kw_only=True)

    _shifts: ClassVar[bool]

    def __check_init__(self) -> None:
        check_setting("initial_weight", self.initial_weight, 0, float("inf"))
        check_setting("growth", self.growth, 1, float("inf"))

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request, self)


class Penalty(_Exterior):
    """Minimises `f + weight |violation|^2 / 2` within the bounds, multiplying the weight by `growth`."""

    _shifts: ClassVar[bool] = False


class AugmentedLagrangian(_Exterior):
    """Like `Penalty`, but it updates multipliers, and raises the weight only if the violation falls slowly."""

    _shifts: ClassVar[bool] = True


class _Run(NewtonRun):
    """A state's own values are y and the violation when y or mu last changed."""

    def __init__(self, problem: Problem, request: Request, method: _Exterior) -> None:
        problem, request, _ = in_own_units(problem, request)
        x = first_x(problem, request)
        if request.warm is not None:
            x = jnp.where(request.warm.usable, jnp.clip(request.x, *problem.box(x)), x)
        super().__init__(Scaled(problem, request, x, DerivativeSizes()), slacks=False)
        self.method, self.general = method, self.scaled.on & ~self.rows.mask(self.rows.bounds)

    def first_state(self) -> State:
        model, warm = self.scaled.first_model, self.request.warm
        mu, dual = (jnp.full_like(self.request.tol, 1 / self.method.initial_weight), jnp.zeros_like(model.values))
        if warm is not None:
            dual = jnp.where(warm.usable, self.scaled.scale_dual(warm.dual), 0)
        shift = self.method._shifts * self.general * dual
        return self.state_at(self.cones.keep(jnp.maximum(model.values, 0)), dual, mu, shift, mu + jnp.inf)

    def _cut(self, dual: Array) -> Array:
        return jnp.where(self.general, self.cones.keep(jnp.maximum(dual, 0), dual), 0)

    def _bound_duals(self, model: Model, dual: Array) -> Array:
        """A variable on its bound is held there by whatever pushes it outwards."""
        force = model.gradient - model.jacobian.apply_transposed(dual)
        pushes = self.rows.extend(jnp.zeros_like(dual[: self.rows.general]), force, -force)
        return jnp.where(self.scaled.on & (model.values <= 0), jnp.maximum(pushes, 0), 0)

    def step(self, state: State) -> State:
        scaled, cones, model, mu, (shift, last_violation) = (self.scaled, self.cones, state.model, state.mu, state.own)
        forces = lambda values: self._cut(shift - values / mu)
        force = forces(model.values)
        active = self.general & (~cones.paired | (shift - model.values / mu >= -10 * eps(mu) / mu))
        # c / mu loses digits as mu falls, so the multipliers in the Hessian and the test are Newton's.
        dual = jnp.where(active, state.dual, 0)
        holding = jnp.where(state.progress.step_length == 1, dual, force)
        held = model.jacobian.add_bounds(jnp.zeros_like(model.x), self._bound_duals(model, holding), 1) > 0
        bottom = jnp.where(active, mu * (shift - dual) - model.values, 0)
        weights, diagonal = jnp.where(active, mu, huge(mu)), jnp.where(held, huge(mu), 0 * mu)
        newton = self.newton(state, scaled.hessian(model.x, holding), dual, weights, bottom, diagonal)
        dx = jnp.where(held, 0, jnp.nan_to_num(newton.step.primal))

        merit = lambda objective, values: objective + mu / 2 * jnp.sum(forces(values) ** 2)
        merit_at = lambda length: merit(*scaled.values(scaled.clip(model.x + length * dx)))
        slope = jnp.minimum((model.gradient - model.jacobian.apply_transposed(force)) @ dx, 0)
        current, noise = merit(model.objective, model.values), self.merit_noise(state, newton)
        length, accepted = self.search(merit_at, current, slope, noise, jnp.ones_like(mu))

        moved = scaled.model(scaled.clip(model.x + length * dx))
        estimate = self._cut(jnp.where(active & (length == 1), dual + newton.step.dual, forces(moved.values)))
        dual = estimate + self._bound_duals(moved, estimate)
        slack = cones.keep(jnp.where(dual > 0, 0, jnp.maximum(moved.values, 0)))
        after = state._replace(model=moved, slack=slack, dual=dual)
        errors = self.errors(state, after, newton)

        violation = largest(moved.values - slack)
        unsolved = jnp.where(
            self.general & (estimate != 0), moved.values + mu * (estimate - shift), moved.values - slack
        )
        solved = self.errors(state, after, newton, unsolved).excess <= jnp.minimum(0.1, 0.5 * violation)
        solved &= largest(unsolved) <= 0.1 * violation
        stiffen = solved & ((violation > 0.25 * last_violation) | (not self.method._shifts))
        after = after._replace(
            mu=jnp.where(
                stiffen & (errors.primal > 0.1),
                mu / self.method.growth,
                mu,
            ),
            own=(
                jnp.where(solved & self.method._shifts, estimate, shift),
                jnp.where(solved, violation, last_violation),
            ),
        )
        return self.conclude(state, after, newton, length, accepted, errors)
