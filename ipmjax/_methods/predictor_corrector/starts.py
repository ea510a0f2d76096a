"""The first iterate of a convex solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select, while_loop
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import eps
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._kkt.system import Step
from ipmjax._methods.predictor_corrector import splitting
from ipmjax._methods.predictor_corrector.factors import RETRY_GROWTH, factorise, regularised, worth_retrying
from ipmjax._problems.problem import Point

_FAR_ROW = 1e3  # a row that is further away than this does not pull the start towards itself
_LEAST_MARGIN, _OVERSHOOT = 0.2, 1.25  # of the move into the cones
_SPLITTING_LEVEL = 1e-4  # of mu. If the guess is wrong, interior steps need this much room to mend it


class Start(NamedTuple):
    point: Point
    clear: Array | None  # whether its active rows are worth a try. `None` if it is sure to be cold
    steps: Array  # a splitting that finds the start counts as one
    convex: Array


def first_iterate(data: Equilibrated, splits: bool) -> Start:
    """The warm start, or else the splitting's guess, or else a cold start."""
    warm = data.request.warm
    guess, steps, least_mu = None, jnp.int32(0), jnp.zeros_like(data.request.tol)
    if splits:
        # Where the answer is not unique, the splitting would not find the middle one.
        convex, strictly = data.convexity.holds_and_is_strict(data.free)
        guess = splitting.guess(data, strictly if warm is None else strictly & ~warm.usable)
        steps, least_mu = steps + guess.near, least_mu + _SPLITTING_LEVEL
    else:
        convex = data.convexity.holds()
    if warm is not None:
        x, dual = data.scale(data.request.x, warm.dual)
        old = splitting.Guess(Point(x, data.values(x), dual), warm.usable, warm.usable)
        guess = old if guess is None else select(warm.usable, old, guess)
        least_mu = jnp.where(warm.usable, warm.mu * data.objective_scale, least_mu)
    if guess is None:
        return Start(_cold_start(data, convex, wanted=jnp.array(True)), None, steps, convex)
    centred, cold = _centred(data, guess.point, least_mu), _cold_start(data, convex, wanted=~guess.near)
    return Start(select(guess.near, centred, cold), guess.clear, steps, convex)


def _cold_start(data: Equilibrated, convex: Array, wanted: Array) -> Point:
    """Minimises the objective plus the squared rows, then moves slacks and multipliers inside, as Mehrotra does."""
    cones, rows = data.cones, data.rows
    distance = jnp.where(rows.mask(slice(rows.ineq.start, None)), jnp.maximum(1, data.h / _FAR_ROW), 1)
    one = jnp.ones_like(data.request.tol)

    def attempt(last: tuple[Array, Array, Step]) -> tuple[Array, Array, Step]:
        going, boost, _ = last
        # The weights depend on the loop, or XLA would form the matrix before it, wanted or not.
        system, proximal = regularised(data, data.jacobian, jnp.where(going, cones.keep(distance**2), 1), balance=one)
        factor = factorise(system, data.jacobian.general.regularisation.start_boost * proximal, boost)
        again = worth_retrying(factor, RETRY_GROWTH * boost) & data.finite & convex
        return again, RETRY_GROWTH * boost, system.estimate(factor, Step(-data.q, -data.h))

    blank = Step(jnp.zeros_like(data.q), jnp.zeros_like(data.h))
    x, dual = while_loop(lambda last: last[0], attempt, (wanted, one, blank))[2]
    slack, identity = cones.keep(-dual * distance**2), cones.identity(dual)
    inside = lambda cones, point: point + identity * jnp.maximum(0, _LEAST_MARGIN - _OVERSHOOT * cones.margin(point))
    return Point(
        jnp.where(data.free, x, 0), inside(cones, slack), jnp.where(data.on, inside(cones.dual, dual) / distance, 0)
    )


def _centred(data: Equilibrated, point: Point, least_mu: Array) -> Point:
    """The point, at a barrier level that grows with its distance from the solution."""
    cones, (x, values, dual) = data.cones, point
    slack, paired = cones.recentre(values, dual, jnp.zeros_like(least_mu))
    distance = largest(data.residual(Point(x, slack, cones.keep(paired, dual)), data.q).joined)
    mu = jnp.maximum(0.1 * distance**2, jnp.maximum(least_mu, eps(x) ** 1.5))
    slack, paired = cones.recentre(values, dual, jnp.where(data.target_mu > 0, data.target_mu, mu))
    return Point(x, slack, cones.keep(paired, dual))
