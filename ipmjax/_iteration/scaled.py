"""A nonlinear problem as the methods see it: scaled once at the start, with one meaning of "solved"."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import all_finite
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import by_precision, eps, huge, rounding
from ipmjax._backend.sharding import vary, varying_axes
from ipmjax._iteration.method import Request, pair_share
from ipmjax._kkt.inertia import irregular
from ipmjax._kkt.matrices import Hessian, Jacobian
from ipmjax._kkt.system import System
from ipmjax._problems.problem import Point, Problem

_SMALLEST_GRADIENT, _LARGEST_GRADIENT = 0.1, 100.0


class Model(NamedTuple):
    """The functions and their first derivatives at x."""

    x: Array
    objective: Array
    values: Array
    gradient: Array
    jacobian: Jacobian

    @property
    def finite(self) -> Array:
        return all_finite(self.x, self.objective, self.values, self.gradient, self.jacobian.general.row_sizes())


class Errors(NamedTuple):
    """The first three are the worst residuals as multiples of what the tolerance allows."""

    primal: Array
    dual: Array
    complementarity: Array
    excess: Array  # the largest primal or dual residual beyond its allowance
    least_mu: Array  # a barrier level low enough to meet the tolerance

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.complementarity)


class Scaled:
    """Each function is scaled so that its derivatives at `x` are between 0.1 and 100.

    `slacks` says that the method has slack variables. Inequalities are then relaxed by a tenth of the
    tolerance, which gives an interior to those that have none. Rows that are switched off read 0.
    """

    def __init__(self, problem: Problem, request: Request, x: Array, slacks: bool = True) -> None:
        self.problem, self.request, self.rows, self.slacks = problem, request, problem.rows, slacks
        rows, raw = problem.rows, self._differentiate(x)
        self.activity = problem.activity(x, raw.values)
        self.on, self.free, self.cones = self.activity
        self.lower, self.upper = problem.box(x)

        # A gradient can be small by chance, so curvature and value must be small too before scaling up.
        direction = vary(jnp.where(self.free, irregular(x), 0), varying_axes(x))
        slope = lambda x: jax.jvp(problem.evaluate, (x,), (direction,))[1]
        objective_bend, row_bend = jax.tree.map(jnp.abs, jax.jvp(slope, (x,), (direction,))[1])
        row_other = jnp.fmax(row_bend, jnp.abs(raw.values[: rows.general]) / jnp.maximum(1, largest(x)))
        pooled = lambda sizes: self.cones.pool(jnp.max, raw.jacobian.extend(sizes, *[jnp.ones_like(x)] * 2))
        self.objective_scale = _scale(largest(jnp.where(self.free, raw.gradient, 0)), objective_bend)
        row_scale = _scale(pooled(raw.jacobian.general.row_sizes()), pooled(row_other))
        self.row_scale = jnp.where(self.on, row_scale, 0)

        # A unit is 1 in the user's terms or in the scaled ones, whichever is smaller.
        self.objective_unit = jnp.minimum(1, self.objective_scale)
        self.row_unit = jnp.where(self.on, jnp.minimum(1, row_scale), 1)
        self.relaxation = jnp.where(self.on & rows.mask(rows.ineq), slacks * 0.1 * request.tol * self.row_unit, 0)
        self.target_mu = request.target * self.objective_scale
        self.first_model = self._rescale(raw)

    def _differentiate(self, x: Array) -> Model:
        (objective, general), gradient = jax.value_and_grad(self.problem.evaluate, has_aux=True)(x)
        jacobian = Jacobian(self.problem.jacobian(x), self.rows)
        return Model(x, objective, self.problem.with_bounds(x, general), gradient, jacobian)

    def _rescale(self, raw: Model) -> Model:
        general = raw.jacobian.general.scale_rows(self.row_scale[: self.rows.general])
        gradient = jnp.where(self.free, self.objective_scale * raw.gradient, 0)
        objective, values = self._rescale_values(raw.objective, raw.values)
        return Model(raw.x, objective, values, gradient, Jacobian(general, self.rows))

    def _rescale_values(self, objective: Array, values: Array) -> tuple[Array, Array]:
        return self.objective_scale * objective, jnp.where(self.on, self.row_scale * values + self.relaxation, 0)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def values(self, x: Array) -> tuple[Array, Array]:
        return self._rescale_values(*self.problem.values(x))

    def model(self, x: Array) -> Model:
        return self._rescale(self._differentiate(x))

    def hessian(self, x: Array, dual: Array | None, objective_weight: Array | float = 1) -> Hessian:
        """Of the Lagrangian, or without `dual` of the objective alone."""
        general_dual = None if dual is None else (self.row_scale * dual)[: self.rows.general]
        hessian = self.problem.hessian(x, objective_weight * self.objective_scale, general_dual)
        # A fixed variable may sit where its own second derivatives are infinite.
        return hessian.restrict(self.free) if self.rows.has_lower and self.rows.has_upper else hessian

    def scale_dual(self, dual: Array) -> Array:
        return jnp.where(self.on, self.objective_scale * dual / positive_or(self.row_scale, 1), 0)

    def unscale(self, x: Array, slack: Array, dual: Array) -> Point:
        return Point(x, slack / positive_or(self.row_scale, 1), self.row_scale * dual / self.objective_scale)

    def system(self, hessian: Hessian, jacobian: Jacobian, weights: Array) -> System:
        """Each row is softened just enough that eliminating it leaves the Hessian's digits intact."""
        rows, like = self.rows, weights
        relative = jnp.where(rows.mask(rows.eq), by_precision(like, 1e-6, 3e-3), by_precision(like, 1e-11, 3e-5))
        lengths = jnp.maximum(jacobian.general.row_sizes() ** 2, eps(like))
        general = relative[: rows.general].astype(like.dtype) * lengths / jnp.maximum(1, largest(hessian.row_sizes()))
        exact = jnp.full_like(self.lower, 1 / huge(like))
        return System.masked(hessian, jacobian, weights, jacobian.extend(general, exact, exact), self.on, self.free)

    def dependent_weight(self, model: Model) -> Array:
        """The weight for dependent equalities. Falling with their violation keeps their multipliers bounded."""
        return jnp.clip(largest(model.values[self.rows.eq]), eps(model.x) ** 0.5, 1)

    def curvature_terms(self, hessian: Hessian, before: Array, after: Array) -> Array:
        """|H||x|, the size of the terms that cancel in the gradient, or 0 if H is from too far away."""
        near = largest((after - before) / (1 + jnp.abs(after))) <= 1e-2
        return jnp.where(near, hessian.map(jnp.abs).apply(jnp.abs(after)), 0)

    def errors(
        self,
        model: Model,
        slack: Array,
        dual: Array,
        curvature_terms: Array,
        objective_weight: Array | float = 1,
        violation: Array | None = None,
        by_norm: Array | bool = False,
    ) -> Errors:
        """Each residual may be `tol` of its unit, plus the rounding error of its terms.

        Stationarity is measured against the gradient's norm if `by_norm`. Entry by entry is stricter, and is
        tried first, so that one steep variable does not excuse the others.
        """
        x, tol, noise, cones = model.x, self.request.tol, rounding(model.x), self.cones
        magnitudes, gradient = model.jacobian.magnitudes(), objective_weight * model.gradient
        primal = jnp.abs(model.values - slack if violation is None else violation)
        primal_terms = cones.pool(jnp.max, magnitudes.apply(jnp.abs(x)) + jnp.abs(slack))
        primal_allowed = 0.9 * tol * self.row_unit + noise * primal_terms

        unit = objective_weight * self.objective_unit + (1 - objective_weight)
        stationarity = jnp.where(self.free, jnp.abs(gradient - model.jacobian.apply_transposed(dual)), 0)
        # Far out, a slope that small can still lower the objective without limit, as for -log x.
        reach = jnp.maximum(1, 2 * jnp.sqrt(tol) * jnp.abs(x))
        dual_terms = magnitudes.apply_transposed(jnp.abs(dual)) + curvature_terms
        dual_allowed = (
            tol * jnp.maximum(unit / reach, jnp.where(by_norm, largest(gradient) / reach, jnp.abs(gradient)))
            + noise * dual_terms
        )

        target = objective_weight * self.target_mu
        pair_allowed = tol * jnp.maximum(unit, jnp.abs(gradient @ x) / jnp.maximum(1, cones.degree(x)))
        pair_allowed = jnp.where(target > 0, jnp.maximum(tol, noise) * target, pair_allowed)
        if self.slacks:
            pair_allowed *= jnp.where(target > 0, 1, pair_share(x, self.rows))
        else:  # a slack is a constraint's value, with its rounding error
            pair_allowed += noise * largest(cones.keep(dual * primal_terms))
        pairs = largest(self.off_centre(slack, dual, target)) / pair_allowed

        multiplier_size = jnp.maximum(
            1, jnp.sum(jnp.abs(dual)) / (100 * jnp.maximum(1, jnp.sum(self.on, dtype=x.dtype)))
        )
        excess = jnp.concatenate([primal - primal_allowed, (stationarity - dual_allowed) / multiplier_size])
        return Errors(
            largest(primal / primal_allowed),
            largest(stationarity / dual_allowed),
            pairs,
            jnp.max(excess, initial=0),
            jnp.where(target > 0, target, pair_allowed / 10),
        )

    def off_centre(self, slack: Array, dual: Array, mu: Array) -> Array:
        """s o z - mu e. A curved cone may be misaligned by 100 times its gap, beyond rounding."""
        cones, identity = self.cones, self.cones.identity(slack)
        deviation = cones.keep(cones.product(slack, dual) - mu * identity)
        if not self.rows.cones:
            return deviation
        noise = 10 * eps(slack) * cones.pool(jnp.max, jnp.abs(slack)) * cones.pool(jnp.max, jnp.abs(dual))
        gap = cones.pool(jnp.sum, deviation * identity) / positive_or(cones.pool(jnp.sum, identity), 1)
        return jnp.maximum(jnp.maximum(jnp.abs(gap), jnp.abs(deviation) / 100) - noise, 0)

    def diverged(self, model: Model, stalled: Array | bool = False) -> Array:
        limit = by_precision(model.x, 1e15, 1e10)
        far = largest(model.x) > jnp.where(stalled, 1e-4, 1) * limit * jnp.maximum(
            1, 1e-3 * largest(self.first_model.x)
        )
        low = model.objective < -(limit**2) * jnp.maximum(1, jnp.abs(self.first_model.objective))
        return far | low


def _scale(gradient: Array, other: Array) -> Array:
    """Scales down by the gradient alone, and up by the larger of the two."""
    small = jnp.maximum(positive_or(jnp.fmax(gradient, other), 1), by_precision(gradient, 1e-30, 1e-15))
    scale = jnp.minimum(_LARGEST_GRADIENT / gradient, jnp.maximum(1, _SMALLEST_GRADIENT / small))
    return positive_or(scale, 1)
