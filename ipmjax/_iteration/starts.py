"""The first iterate of an interior-point method, cold or warm."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.method import Request
from ipmjax._iteration.scaled import DerivativeSizes, Scaled
from ipmjax._iteration.units import in_own_units
from ipmjax._problems.problem import Point, Problem

_BOUND_PUSH = 1e-2  # kappa_1 and kappa_2 of Waechter and Biegler's section 3.6
_CLOSE_SLACK, _ROOMY_SLACK = 0.1, 1.0  # the least first slack, from a start that is feasible and from one that is not
_OUTWEIGHED = 0.3  # a scaled gain below this is less than a few of the usual first barrier's terms
_LEAST_SHARE = 1e-6  # of that barrier


def first_x(problem: Problem, request: Request) -> Array:
    """The start, moved off its bounds relative to their size or to the width of the box; if warm, barely."""
    x, (lower, upper) = request.x, problem.box(request.x)
    push = _BOUND_PUSH if request.warm is None else jnp.where(request.warm.usable, 4 * eps(x), _BOUND_PUSH)
    room = lambda bound: jnp.minimum(push * jnp.maximum(1, jnp.abs(bound)), _BOUND_PUSH * (upper - lower))
    x = jnp.where(jnp.isfinite(lower), jnp.maximum(x, lower + room(lower)), x)
    return jnp.where(jnp.isfinite(upper), jnp.minimum(x, upper - room(upper)), x)


def barrier_share(scaled: Scaled, gain: Array) -> Array:
    """Of the usual first barrier level, for a start that meets the inequalities and has this much to `gain`.

    One stiff variable, such as a narrow peak's position or a mean far from 0, sets the objective's scale. The barrier
    would then outweigh all that the others can gain, and drive them so far that the objective no longer feels them.
    """
    at_stake = gain * scaled.objective_scale + largest(scaled.first_model.values[scaled.rows.eq])
    return jnp.where((gain > 0) & (at_stake < _OUTWEIGHED), jnp.maximum(at_stake, _LEAST_SHARE), 1)


def interior_start(
    problem: Problem, request: Request, initial_mu: float, sizes: DerivativeSizes
) -> tuple[Scaled, Point, Array]:
    """The scaled problem, and a point and barrier level in its units."""
    problem, request, gain = in_own_units(problem, request)
    warm, x = request.warm, first_x(problem, request)
    scaled = Scaled(problem, request, x, sizes)
    cones, model, rows = scaled.cones, scaled.first_model, problem.rows
    is_bound = rows.mask(rows.bounds)
    # Roomy slacks let the first steps be long, but they forget the start. A feasible one is trusted instead.
    trusted = jnp.all(scaled.clip(request.x) == request.x) & (cones.margin(model.values) > -_CLOSE_SLACK)
    least = jnp.where(trusted & (not cones.needs.centring), _CLOSE_SLACK, _ROOMY_SLACK)
    slack = cones.apply(lambda values: jnp.maximum(jnp.abs(values), least), model.values)
    slack = jnp.where(is_bound & scaled.on, jnp.maximum(model.values, eps(x) ** 2), slack)
    # Each inequality pulls about as hard as the objective. Harder, and its curvature would swamp the first Hessian.
    dual = sizes.objective * cones.identity(slack)
    # But beside a trusted start, one that pulled less than the barrier pushes would throw x far away.
    centred = jnp.where(trusted, initial_mu / positive_or(slack, 1), 0)
    dual = jnp.where(rows.mask(rows.ineq), jnp.clip(centred, dual / sizes.rows, dual), dual)
    share = jnp.where(trusted, barrier_share(scaled, gain), 1)
    cold = Point(x, slack, share * dual), jnp.maximum(share * initial_mu, scaled.target_mu)
    if warm is None:
        return scaled, *cold

    # The further the old solution is from solving this problem, the further it is moved from the boundary.
    dual = scaled.scale_dual(warm.dual)
    dual = jnp.where(cones.paired, cones.dual.apply(lambda values: jnp.maximum(values, 0), dual), dual)
    # Which of a slack and its multiplier is the larger depends on their units, so both get the same.
    balance = jnp.where(is_bound, 1, sizes.rows).astype(x.dtype) / sizes.objective**0.5
    pair = model.values / balance, balance * dual
    nearest = balance * cones.recentre(*pair, jnp.zeros_like(warm.mu))[0]
    stationarity = jnp.where(scaled.free, model.gradient - model.jacobian.apply_transposed(dual), 0)
    lengths = jnp.maximum(1, model.jacobian.magnitudes().apply(jnp.maximum(1, jnp.abs(x))))
    distance = largest(
        jnp.concatenate([(model.values - nearest) / lengths, stationarity / jnp.maximum(1, largest(model.gradient))])
    )
    floor = jnp.maximum(warm.mu * scaled.objective_scale, 0.01 * request.tol)
    mu = jnp.minimum(jnp.maximum(cones.needs.warm_margin * distance**2, floor), initial_mu)
    mu = jnp.where(scaled.target_mu > 0, scaled.target_mu, mu)
    slack, paired_dual = cones.recentre(*pair, mu)
    slack, paired_dual = balance * slack, paired_dual / balance
    return scaled, *select(warm.usable, (Point(x, slack, cones.keep(paired_dual, dual)), mu), cold)
