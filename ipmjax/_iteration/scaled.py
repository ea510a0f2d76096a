"""A nonlinear problem as the methods see it: scaled once at the start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import all_finite
from ipmjax._backend.jacobians import directional
from ipmjax._backend.linalg import finite_or_zero, largest, positive_or
from ipmjax._backend.precision import eps, huge
from ipmjax._iteration.accuracy import Allowance, Scales
from ipmjax._iteration.method import Answer, Request
from ipmjax._kkt.inertia import irregular
from ipmjax._kkt.matrices import Hessian, Jacobian
from ipmjax._kkt.system import System
from ipmjax._problems.problem import Point
from ipmjax._problems.rescaled import RescaledProblem

# An inequality's value, over the size of its derivatives. A limit on a square has almost no slope near 0, and scaled by
# that alone it would outweigh all other rows in the line search.
_MOST_ROOM = 30
_USUAL_NOISE, _MOST_NOISE = 1e-6, 1e-3  # shares of the objective's first and latest values


class DerivativeSizes(NamedTuple):
    """The sizes that the derivatives are given at the start, where mu is 0.1."""

    objective: float = 1.0
    rows: float = 10.0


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

    @property
    def row_terms(self) -> Array:
        """The size of each row's terms, which sets its rounding error."""
        return self.jacobian.magnitudes().apply(jnp.abs(self.x))


class Scaled:
    """Each function is scaled by the size of its derivatives at `x`. Rows that are switched off read 0."""

    def __init__(self, problem: RescaledProblem, request: Request, x: Array, sizes: DerivativeSizes) -> None:
        self.derivative_sizes = sizes
        self.problem, self.request, self.rows = problem, request, problem.rows
        rows, raw = problem.rows, self._differentiate(x)
        on, free, _ = problem.activity(x, raw.values)
        # The weight of so far a bound would overflow. Clipping still keeps x inside it.
        far = rows.mask(rows.bounds) & (raw.values > precision.FARTHEST_ROW(x))
        self.activity = problem.activity_of(on & ~far, free)
        self.on, self.free, self.cones = self.activity
        self.lower, self.upper = problem.box(x)

        # A gradient can be small by chance, so the curvature along one direction counts too.
        direction = jnp.where(self.free, irregular(x), 0)
        slope = lambda x: directional(problem.evaluate, x, direction)
        curvature, row_curvature = (jnp.abs(finite_or_zero(part)) for part in directional(slope, x, direction))
        objective_size = jnp.fmax(largest(jnp.where(self.free, raw.gradient, 0)), curvature / len(x))
        self.objective_scale = sizes.objective / positive_or(objective_size, 1)

        pooled = lambda sizes: self.cones.pool(jnp.max, rows.extend(sizes, *[jnp.ones_like(x)] * 2))
        row_size = pooled(jnp.fmax(raw.jacobian.general.row_sizes(), row_curvature))
        room = jnp.where(rows.mask(rows.ineq) & (row_size > 0), finite_or_zero(raw.values), 0)
        row_size = jnp.maximum(row_size, room / _MOST_ROOM)
        row_size = positive_or(row_size, positive_or(self.cones.pool(jnp.max, jnp.abs(raw.values)), 1))
        self.row_scale = jnp.where(self.on, jnp.where(rows.mask(rows.bounds), 1, sizes.rows / row_size), 0)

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
        return self.objective_scale * objective, jnp.where(self.on, self.row_scale * values, 0)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def values(self, x: Array) -> tuple[Array, Array]:
        return self._rescale_values(*self.problem.values(x))

    def model(self, x: Array) -> Model:
        return self._rescale(self._differentiate(x))

    def hessian(self, x: Array, dual: Array | None, objective_weight: Array | float = 1) -> Hessian:
        """Of the Lagrangian, or without `dual` of the objective alone."""
        hessian = self.problem.hessian(x, objective_weight * self.objective_scale, self._general_dual(dual))
        # A fixed variable may sit where its own second derivatives are infinite.
        return hessian.restrict(self.free) if self.rows.has_lower and self.rows.has_upper else hessian

    def hessian_product(self, x: Array, dual: Array, vector: Array) -> Array:
        weights, moved = (self.objective_scale, self._general_dual(dual)), jnp.where(self.free, vector, 0)
        return jnp.where(self.free, self.problem.hessian_product(*weights, x, moved), 0)

    def _general_dual(self, dual: Array | None) -> Array | None:
        return None if dual is None else (self.row_scale * dual)[: self.rows.general]

    def scale_dual(self, dual: Array) -> Array:
        return jnp.where(self.on, self.objective_scale * dual / positive_or(self.row_scale, 1), 0)

    def answer(self, x: Array, slack: Array, dual: Array, allowance: Allowance) -> Answer:
        row_units, objective_unit = self.problem.row_units / positive_or(self.row_scale, 1), 1 / self.objective_scale
        point = Point(self.problem.original_x(x), row_units * slack, objective_unit / row_units * dual)
        return Answer(point, allowance.in_units(self.problem.units, row_units, objective_unit))

    def system(self, hessian: Hessian, jacobian: Jacobian, weights: Array, scales: Scales) -> System:
        """Each row is regularised just enough that eliminating it leaves the Hessian's digits intact."""
        rows, like, sizes = self.rows, weights, scales.variables
        own = jacobian.general.regularisation
        relative = jnp.where(rows.mask(rows.eq), own.equality(like), own.inequality(like))
        magnitudes = jacobian.general.map(jnp.abs)
        stiffness = jnp.maximum(scales.objective, sizes * hessian.magnitudes().apply(sizes))  # of each variable
        lengths, stiffest = magnitudes.apply(sizes), largest(stiffness)
        # Static pivots lose each variable's digits to its own rows. A dense factor can only be sure of the stiffest's.
        compliance = lengths * (lengths / stiffest if own.exact_equalities else magnitudes.apply(sizes / stiffness))
        least = eps(like) * jnp.min(sizes) ** 2 / stiffest
        general = relative[: rows.general].astype(like.dtype) * jnp.maximum(compliance, least)
        exact = jnp.full_like(self.lower, 1 / huge(like))
        system = System.masked(hessian, jacobian, weights, rows.extend(general, exact, exact), self.on, self.free)
        # A variable that nothing depends on must not pass for negative curvature.
        return system._replace(diagonal=system.diagonal + eps(like) * scales.objective / sizes**2)

    def curvature_terms(self, model: Model, hessian: Hessian, may_be_noisy: Array) -> Array:
        """x'|H|x: the terms that cancel in a quadratic that is written out, and leave their rounding error.

        A narrow peak far from 0 has no such terms, and that error would excuse a step that loses the peak. So it stays
        small beside the objective, unless that is a quadratic or the search `may_be_noisy`. On a sharp corner, steps
        that climb even 1% can make a cycle.
        """
        size, values = jnp.abs(model.x), jnp.abs(model.objective) + jnp.abs(self.first_model.objective)
        may_cancel = True if self.problem.degrees[0] <= 2 else may_be_noisy
        hidden = len(size) * self.derivative_sizes.objective + _MOST_NOISE * values / eps(size)
        most = may_cancel * hidden + _USUAL_NOISE * values / eps(size)
        return jnp.minimum(size @ hessian.magnitudes().apply(size), most)

    def dependent_weight(self, model: Model) -> Array:
        """The weight for dependent equalities. Falling with their violation keeps their multipliers bounded."""
        return jnp.clip(largest(model.values[self.rows.eq]), eps(model.x) ** 0.5, 1)
