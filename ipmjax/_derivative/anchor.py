"""Reads a solution for its derivative: the scale of its system, and which rows are active."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import geometric_mean, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Scales, row_compliance
from ipmjax._kkt.matrices import ConstraintMatrix, Hessian, Jacobian
from ipmjax._kkt.system import Step
from ipmjax._kkt.weak_directions import has_weak_curvature
from ipmjax._problems.problem import Point, Problem

_MOST_GIVE = 0.1  # over eps. A row that holds by less would divide rounding error along a flat direction


class Factors(NamedTuple):
    """Of the objective and of each row. They bring the system's entries near 1, so that no square overflows."""

    objective: Array
    rows: Array

    @staticmethod
    def of(row_sizes: Array, scales: Scales) -> "Factors":
        """Each row gets the unit of a typical variable, and the objective the square of that. Bounds keep theirs."""
        typical, most = geometric_mean(scales.variables), eps(row_sizes) ** -4
        objective = typical / positive_or(scales.objective / typical, typical)
        return Factors(*(jnp.clip(f, 1 / most, most) for f in (objective, typical / positive_or(row_sizes, typical))))

    def scale_dual(self, dual: Array) -> Array:
        return self.objective * dual / self.rows

    def unscale(self, step: Step) -> Step:
        return Step(step.primal, self.rows * step.dual / self.objective)


class Anchor(NamedTuple):
    """A solution as constants, scaled by `factors`. A slack or a multiplier that is clearly 0 is exactly 0."""

    factors: Factors
    x: Array
    dual: Array
    clean_slack: Array
    clean_dual: Array
    on: Array
    doubtful: Array  # the inequalities of an exact solution that are not clearly active or inactive
    scales: Scales
    imbalance: Array  # the Lagrangian's gradient


def scaled_matrices(
    problem: Problem, x: Array, dual: Array, on: Array, jacobian: ConstraintMatrix, factors: Factors
) -> tuple[Hessian, Jacobian]:
    """Scaled by `factors`, as `dual` is already."""
    general = problem.rows.general
    hessian = problem.hessian(x, factors.objective, (factors.rows * dual)[:general]).finite()
    return hessian, Jacobian(jacobian.scale_rows((on * factors.rows)[:general]), problem.rows)


def anchor_at(problem: Problem, mu: Array | None, point: Point, scales: Scales) -> Anchor:
    (x, slack, dual), rows = point, problem.rows
    (_, general), gradient = jax.value_and_grad(problem.evaluate, has_aux=True)(x)
    on, free, cones = problem.activity(x, general)
    raw, scales = problem.jacobian(x), scales._replace(variables=positive_or(scales.variables, 1))
    row_sizes = jnp.pad(raw.map(jnp.abs).apply(scales.variables), (0, rows.size - rows.general))
    factors = Factors.of(cones.pool(jnp.max, row_sizes), scales)
    slack, dual, gradient = factors.rows * slack, factors.scale_dual(dual), factors.objective * gradient
    scales = scales._replace(objective=factors.objective * scales.objective)
    hessian, jacobian = scaled_matrices(problem, x, dual, on, raw, factors)

    unit = positive_or(cones.pool(jnp.max, row_compliance(jacobian, hessian, jnp.where(free, gradient, 0), scales)), 1)
    exact = jnp.array(True) if mu is None else mu == 0
    clean_slack, clean_dual = cones.settle(slack, unit * dual, exact)
    if problem.is_fit:  # along a weak direction a row gives way far more, and a tiny multiplier may hold it
        more = jnp.where(has_weak_curvature(hessian, scales.variables, free), _MOST_GIVE / eps(x), jnp.ones_like(x[0]))
        clean_dual = cones.settle(slack, more * unit * dual, exact)[1] / more
    doubtful = exact & on & rows.mask(slice(rows.eq.stop, None)) & (clean_slack > 0) & (clean_dual > 0)

    # An equality is an active row, and so is the bound that holds a fixed variable.
    held = jnp.asarray(rows.mask(rows.eq))
    if rows.has_lower and rows.has_upper:
        pushed_down = dual[rows.upper] > 0
        held |= rows.extend(jnp.zeros(rows.general, bool), ~free & ~pushed_down, ~free & pushed_down)
    clean = cones.keep(clean_slack, (~held).astype(x.dtype)), cones.keep(clean_dual / unit, held.astype(x.dtype))
    imbalance = jnp.where(free, gradient - jacobian.apply_transposed(dual), 0)
    return Anchor(factors, x, dual, *clean, on | held, doubtful, scales, imbalance)
