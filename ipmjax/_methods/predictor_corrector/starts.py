"""The first iterate of a convex solve."""

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import do_while
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import eps
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.method import WarmStart
from ipmjax._kkt.matrices import Factor
from ipmjax._kkt.system import Step
from ipmjax._methods.predictor_corrector.factors import RETRY_GROWTH, factorise, regularised, worth_retrying
from ipmjax._problems.problem import Point

_FAR_ROW = 1e3  # a row that is further away than this does not pull the start towards itself
_START_BOOST = 1e4  # of the proximal term, since the start's system has no barrier to make it definite
_LEAST_MARGIN, _OVERSHOOT = 0.2, 1.25  # of the move into the cones


def cold_start(data: Equilibrated) -> Point:
    """Minimises the objective plus the squared rows, then moves slacks and multipliers inside, as Mehrotra does."""
    cones, rows = data.cones, data.rows
    distance = jnp.where(rows.mask(slice(rows.ineq.start, None)), jnp.maximum(1, data.h / _FAR_ROW), 1)
    one = jnp.ones_like(data.request.tol)
    system, proximal = regularised(data, data.jacobian, cones.keep(distance**2), balance=one)

    def attempt(last: tuple[Factor, Array]) -> tuple[Factor, Array]:
        return factorise(system, _START_BOOST * proximal, last[1]), RETRY_GROWTH * last[1]

    again = lambda last: worth_retrying(last[0], last[1]) & data.finite & data.convex
    factor = do_while(again, attempt, (jax.eval_shape(system.factor, one), one))[0]
    x, dual = system.estimate(factor, Step(-data.q, -data.h))
    slack, identity = cones.keep(-dual * distance**2), cones.identity(dual)
    inside = lambda cones, point: point + identity * jnp.maximum(0, _LEAST_MARGIN - _OVERSHOOT * cones.margin(point))
    return Point(
        jnp.where(data.free, x, 0), inside(cones, slack), jnp.where(data.on, inside(cones.dual, dual) / distance, 0)
    )


def warm_start(data: Equilibrated, warm: WarmStart) -> Point:
    """The old point, centred at a barrier level that grows with its distance from this solution."""
    cones = data.cones
    x, dual = data.scale(data.request.x, warm.dual)
    values = data.values(x)
    slack, paired = cones.recentre(values, dual, jnp.zeros_like(warm.mu))
    distance = largest(data.residual(Point(x, slack, cones.keep(paired, dual)), data.q).joined)
    mu = jnp.maximum(0.1 * distance**2, jnp.maximum(warm.mu * data.objective_scale, eps(x) ** 1.5))
    slack, paired = cones.recentre(values, dual, jnp.where(data.target_mu > 0, data.target_mu, mu))
    return Point(x, slack, cones.keep(paired, dual))
