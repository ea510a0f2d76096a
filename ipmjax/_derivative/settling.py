"""Reads a solution for its derivative: the scale of its system, and which rows are active."""

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps
from ipmjax._derivative.anchor import Anchor, Factors, scaled_matrices
from ipmjax._derivative.linearised import dual_step_to_boundary
from ipmjax._iteration.accuracy import Scales, row_compliance
from ipmjax._kkt.weak_directions import has_weak_curvature
from ipmjax._problems.problem import Point, Problem

_MOST_GIVE = 0.1  # over eps. A row that holds by less would divide rounding error along a flat direction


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
    imbalance = jnp.where(free, gradient - jacobian.apply_transposed(dual), 0)
    unit = positive_or(cones.pool(jnp.max, row_compliance(jacobian, hessian, jnp.where(free, gradient, 0), scales)), 1)
    exact = jnp.array(True) if mu is None else mu == 0

    # An equality is an active row, and so is the bound that holds a fixed variable.
    held = jnp.asarray(rows.mask(rows.eq))
    if rows.has_lower and rows.has_upper:
        pushed_down = dual[rows.upper] > 0
        held |= rows.extend(jnp.zeros(rows.general, bool), ~free & ~pushed_down, ~free & pushed_down)

    def settled(dual_step: Array | None) -> Anchor:
        def pair(unit: Array) -> tuple[Array, Array]:
            step = None if dual_step is None else unit * dual_step
            clean_slack, clean_dual = cones.settle(slack, unit * dual, exact, step)
            return clean_slack, clean_dual / unit

        clean_slack, clean_dual = pair(unit)
        if problem.is_fit:  # along a weak direction a row gives way far more, and a tiny multiplier may hold it
            weak = has_weak_curvature(hessian, scales.variables, free)
            clean_dual = pair(jnp.where(weak, _MOST_GIVE / eps(x) * unit, unit))[1]
        doubtful = exact & on & rows.mask(slice(rows.eq.stop, None)) & (clean_slack > 0) & (clean_dual > 0)
        clean = cones.keep(clean_slack, (~held).astype(x.dtype)), cones.keep(clean_dual, held.astype(x.dtype))
        return Anchor(factors, x, dual, *clean, on | held, doubtful, scales, imbalance)

    if not (cones.needs.centring and hessian.is_stored):
        return settled(None)
    # With a curved cone no exact finish has told the active rows from the others.
    undecided = settled(dual_step=-dual / 2)
    return settled(dual_step_to_boundary(problem, undecided, hessian, jacobian))
