"""A typical size for each variable, read from the problem at its start.

Every estimate is a ratio of the problem's own numbers. So it changes with the user's units exactly as the
variable does, and a method that works in these units takes the same steps however the problem was written.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.control import repeat, scan
from ipmjax._backend.jacobians import directional
from ipmjax._backend.linalg import finite_or_zero, geometric_mean, largest, positive_or
from ipmjax._backend.precision import eps, rounding
from ipmjax._cones.product import Cones
from ipmjax._iteration.accuracy import reach
from ipmjax._iteration.method import Request
from ipmjax._iteration.tiny_starts import grown_start
from ipmjax._kkt.inertia import irregular
from ipmjax._kkt.matrices import ConstraintMatrix, Hessian
from ipmjax._problems.extras import Extras
from ipmjax._problems.problem import INFINITY, NEARLY_INFINITE, Problem
from ipmjax._problems.rescaled import RescaledProblem

_PASSES = 3  # each carries known sizes across one more row
_DOUBT = 0.1  # a start is believed unless it is below this share of what the data suggest
_NUDGE = 0.01  # of a variable's size. It is upwards, since powers and logarithms are defined on that side
_LEEWAY = 10  # a variable with no curvature is at most this much larger than its rows can make it
_OVERSHOOT = 100  # where a function is nearly straight, Newton's distance is cut to this times a cruder one
# A row's constant may be a rounding error. It cannot make a size less than these shares of other evidence.
_SHARE_OF_NEWTON, _SHARE_OF_BOX = 1e-3, 1e-8


class Evidence(NamedTuple):
    """A problem at one point. Rows are those that are not bounds. What is not finite counts as 0."""

    x: Array
    objective: Array
    values: Array
    gradient: Array
    jacobian: ConstraintMatrix
    curvature: Array  # the objective's, for each variable
    row_curvature: Array  # the same for the sum of the rows, each over its value
    by_curvature: Array  # how far each variable must go for the objective's second derivatives to cancel its value
    bends: Array  # each equality's second-order term as the variables move by about their start
    singular: Array  # for each variable: the functions are defined, but a derivative is not finite


def variable_units(problem: Problem, evidence: Evidence, extras: Extras | None = None) -> Array:
    """The start's size, or the distance to feasibility, or the least room that the rows and the objective leave.

    An extra variable is as large as its kink's argument. A slight penalty on it would suggest a size so large that
    its rows could not tell on which side of the corner x is.
    """
    finite = jax.tree.map(finite_or_zero, evidence[:-1])
    x, objective, values, gradient, jacobian, curvature, row_curvature, by_curvature, bends = finite
    rows, (lower, upper) = problem.rows, problem.box(x)
    values = jnp.where(jnp.abs(values) < 0.99 * INFINITY, values, 0)
    magnitudes = jacobian.map(jnp.abs)
    pattern, cones = magnitudes.map(jnp.sign), problem.activity(x, values).cones
    slope, start, width = jnp.abs(gradient), jnp.abs(x), positive_or(upper - lower, jnp.inf)

    def distance(changes: Array) -> Array:
        """How far each variable must go to change its rows by this much: a harmonic mean, 0 if it has none."""
        rates = magnitudes.apply_transposed(1 / positive_or(changes, jnp.inf))
        return pattern.apply_transposed(jnp.sign(changes)) / positive_or(rates, jnp.inf)

    is_equality = rows.mask(rows.eq)[: rows.general]
    to_feasibility = distance(jnp.where(is_equality, jnp.abs(values), jnp.maximum(-values, 0)))
    to_minimum = jnp.minimum(slope / curvature, _OVERSHOOT * positive_or(jnp.abs(objective), jnp.inf) / slope)
    to_minimum = jnp.where(slope > 0, to_minimum, 0)
    if extras is not None:
        to_minimum = jnp.where(extras.variables, 0, to_minimum)
    to_curved_rows = lax.rsqrt(row_curvature)
    to_feasibility = jnp.minimum(to_feasibility, _OVERSHOOT * to_curved_rows)
    real_width = jnp.where(width < NEARLY_INFINITE, width, 0)
    least_room = jnp.maximum(_SHARE_OF_NEWTON * finite_or_zero(to_minimum), _SHARE_OF_BOX * real_width)

    def improve(sizes: Array) -> Array:
        typical_term = magnitudes.apply(sizes) / jnp.maximum(1, pattern.apply(jnp.sign(sizes)))
        changes = jnp.maximum(jnp.abs(values) + typical_term, bends)
        if extras is not None:  # a norm's variable is alone in its row of the cone
            changes = cones.pool(jnp.max, changes)
        by_rows = jnp.maximum(positive_or(distance(changes), jnp.inf), least_room)
        by_objective = jnp.fmax(to_minimum, reach(largest(sizes * (slope + curvature * sizes)), slope, curvature))
        by_objective = jnp.where(slope + curvature > 0, by_objective, jnp.inf)
        room = jnp.minimum(jnp.minimum(by_rows, to_curved_rows), by_objective)
        suggested = jnp.maximum(to_feasibility, finite_or_zero(room))
        sizes = jnp.maximum(start, jnp.where(start > 0, _DOUBT, 1) * suggested)
        return problem.share_sizes(jnp.minimum(sizes, width))

    sizes = repeat(_PASSES, improve, jnp.minimum(start, width))
    # A slight price on a slack variable suggests a size at which its rows could not see the other variables.
    demanded = _most_demanded(sizes, jnp.maximum(jnp.abs(values), bends), magnitudes, pattern, cones)
    most = jnp.maximum(_LEEWAY * demanded, jnp.maximum(start, _SHARE_OF_BOX * real_width))
    capped = jnp.where((curvature + row_curvature == 0) & (demanded > 0), jnp.minimum(sizes, most), sizes)
    sizes = jnp.minimum(sizes, problem.share_sizes(capped))
    # With no slope to go by, a size is the distance at which curvature cancels a row's value, or else the objective's.
    by_curvature = jnp.minimum(positive_or(finite_or_zero(to_curved_rows), by_curvature), width)
    sizes = positive_or(sizes, problem.share_sizes(by_curvature))
    sizes = positive_or(sizes, jnp.maximum(jnp.abs(finite_or_zero(lower)), jnp.abs(finite_or_zero(upper))))
    sizes = positive_or(sizes, positive_or(geometric_mean(sizes), 1))
    return sizes if extras is None else extras.without_outliers(sizes, jacobian)


def _most_demanded(
    sizes: Array, constants: Array, magnitudes: ConstraintMatrix, pattern: ConstraintMatrix, cones: Cones
) -> Array:
    """How large the rest of its rows can make each variable, or 0 if it has them to itself."""
    inverses = magnitudes.map(lambda entries: 1 / positive_or(entries, jnp.inf))
    company = pattern.apply_transposed(jnp.maximum(cones.pool(jnp.sum, pattern.apply(jnp.sign(sizes))) - 1, 0))
    own = pattern.apply_transposed(jnp.ones_like(constants)) * sizes
    others = inverses.apply_transposed(cones.pool(jnp.sum, constants + magnitudes.apply(sizes))) - own
    return jnp.where(company > 0, jnp.maximum(others, 0) + eps(own) * own, 0)


def in_own_units(problem: Problem, request: Request) -> tuple[RescaledProblem, Request, Array]:
    """A nonlinear problem and its request, in variables whose typical size is 1, and what its objective has to gain.

    A cold start is moved off a point that has values but no derivatives, such as 0 for a p-norm.
    """
    cold = request.warm is None or ~request.warm.usable
    request = request._replace(x=grown_start(problem, request.x, cold))
    evidence = evidence_at(problem, request.x)
    rescaled = RescaledProblem.of(problem, variable_units(problem, _without_dust(evidence, request), request.extras))
    warm = request.warm and request.warm._replace(dual=request.warm.dual * rescaled.row_units)
    x = request.x / rescaled.units + jnp.where(cold & evidence.singular, _NUDGE * jnp.abs(irregular(request.x)), 0)
    slope = jnp.abs(evidence.gradient)  # each variable moves alone, by Newton's step or at most by its size
    gain = jnp.sum(finite_or_zero(slope * jnp.fmin(rescaled.units, slope / evidence.curvature)))
    return rescaled, request._replace(x=x, warm=warm), gain


def _without_dust(evidence: Evidence, request: Request) -> Evidence:
    """A start may be an earlier solution. What a row held at 0 is left with rounding error or the last barrier's
    distance, and that is no size. Only a warm start is known to be a solution, so any other is doubted less.
    """
    if not len(evidence.values):
        return evidence
    magnitudes, slope, size = evidence.jacobian.map(jnp.abs), jnp.abs(evidence.gradient), jnp.abs(evidence.x)
    force, share = slope + evidence.curvature * size, request.tol
    if (warm := request.warm) is not None:
        force += jnp.where(warm.usable, magnitudes.apply_transposed(jnp.abs(warm.dual[: len(evidence.values)])), 0)
        share *= jnp.where(warm.usable, request.loose, 1)
    work = finite_or_zero(size * force)
    # If the whole solution is 0, only the gain that the rows withhold shows a scale.
    withheld = jnp.fmin(largest(finite_or_zero(slope**2 / evidence.curvature)), jnp.abs(evidence.objective))
    dust = (work > 0) & (work < share * jnp.maximum(largest(work), withheld))
    from_dust = jnp.abs(evidence.values) <= 2 * magnitudes.apply(jnp.where(dust, size, 0))
    return evidence._replace(x=jnp.where(dust, 0, evidence.x), values=jnp.where(from_dust, 0, evidence.values))


def units_at(problem: Problem, start: Array) -> Array:
    return variable_units(problem, evidence_at(problem, start))


def evidence_at(problem: Problem, start: Array) -> Evidence:
    x = jnp.clip(start, *problem.box(start))
    (objective, values), gradient = jax.value_and_grad(problem.evaluate, has_aux=True)(x)
    relative = irregular(values) / positive_or(jnp.abs(values), jnp.inf)

    def curvature(_: None, of_rows: Array) -> tuple[None, tuple[Array, Array, Array]]:
        hessian = problem.hessian(x, 1 - of_rows, of_rows * relative)
        sizes = hessian.finite().magnitudes()
        own = positive_or(sizes.diagonal(), of_rows * sizes.row_sizes())
        slope = jnp.abs(_beyond_rounding(gradient, objective, own))
        return None, (own, _distance_by_curvature(x, jnp.abs(objective), slope, sizes), hessian.diagonal())

    # One loop for the objective and for the rows, so that the Hessian is compiled once.
    curvatures, distances, diagonals = scan(curvature, None, jnp.arange(2, dtype=x.dtype))[1]
    defined = jnp.isfinite(objective) & ~jnp.any(jnp.isnan(values))
    singular = defined & ~jnp.isfinite(0 * gradient + 0 * diagonals[0] + 0 * diagonals[1])
    jacobian, bends = problem.jacobian(x), _bends(problem, x, values)
    gradient = _beyond_rounding(gradient, objective, curvatures[0])
    return Evidence(
        x, objective, values, gradient, jacobian, curvatures[0], curvatures[1], distances[0], bends, singular
    )


def _beyond_rounding(gradient: Array, objective: Array, curvature: Array) -> Array:
    """A start of 0 may be the answer already. The rounding error in its slope must not set a size."""
    return jnp.where(
        jnp.abs(gradient) < rounding(gradient) * jnp.sqrt(jnp.abs(objective)) * jnp.sqrt(curvature), 0, gradient
    )


def _bends(problem: Problem, x: Array, values: Array) -> Array:
    """An equality such as t = r(w)^2 has neither value nor slope where r happens to be near 0. By those alone t would
    get a tiny size, and the row a first multiplier out of all proportion.
    """
    rows, move = problem.rows, irregular(x) * jnp.where(jnp.less(*problem.box(x)), x, 0)
    if not rows.equalities or problem.degrees[1] <= 1:
        return jnp.zeros_like(values)
    second = directional(lambda x: directional(problem.evaluate, x, move)[1], x, move)
    return jnp.where(rows.mask(rows.eq)[: rows.general], jnp.abs(second) / 2, 0)


def _distance_by_curvature(x: Array, value: Array, slope: Array, magnitudes: Hessian) -> Array:
    """A rate has no effect while its amplitude is 0. It gains one as the variables that do have a slope move."""
    diagonal = magnitudes.diagonal()
    moves = jnp.maximum(jnp.abs(x), finite_or_zero(jnp.minimum(slope / diagonal, value / slope)))
    beside_others = finite_or_zero(value / magnitudes.apply(moves))
    return positive_or(beside_others, jnp.sqrt(value / positive_or(diagonal, magnitudes.row_sizes())))
