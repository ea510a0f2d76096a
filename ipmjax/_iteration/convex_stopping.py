"""When a convex problem counts as solved, infeasible or unbounded. docs/statuses.md says the same in words."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps, rounding
from ipmjax._iteration.accuracy import Allowance, local_scales, pair_share, sliding_error
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._kkt.system import Step
from ipmjax._problems.problem import Point

_SIZE_FLOOR = 1e-2  # equilibrated variables share their rounding errors, so none is measured much below the others


class Assessment(NamedTuple):
    """The errors are multiples of what the tolerance allows."""

    residual: Step  # as a right-hand side: stationarity is its primal part, and Ju + h - s its dual part
    error: Array
    errors: tuple[Array, Array]  # for each part of the residual
    gap_allowed: Array
    weakest_cost: Array  # the objective's scale in the stopping test, for variables of size 1
    infeasibility: Array  # how far the multipliers are from a certificate
    unboundedness: Array  # likewise for u

    @staticmethod
    def first(residual: Step) -> "Assessment":
        """A start is not judged: a step needs only its residual."""
        zero = jnp.zeros((), residual.primal.dtype)
        far = zero + jnp.inf
        return Assessment(
            residual, far, (far, far), gap_allowed=zero, weakest_cost=zero + 1, infeasibility=far, unboundedness=far
        )


def assess(data: Equilibrated, point: Point, q: Array) -> tuple[Assessment, Allowance]:
    """Each residual may be `tol` of its scale, plus the rounding error of its terms."""
    (u, slack, dual), tol, noise, cones = point, data.request.tol, rounding(q), data.cones
    Pu, Ju = data.hessian.apply(u), jnp.where(data.on, data.jacobian.apply(u), 0)
    pull, gradient = data.pull(dual), jnp.where(data.free, Pu + q, 0)
    residual = Step(gradient - pull, Ju + data.h - slack)
    force = jnp.maximum(jnp.abs(gradient), jnp.abs(pull))
    sizes, scale = scales = local_scales(u, gradient, force, data.curvature, data.least_size, _SIZE_FLOOR)

    row_size = cones.pool(jnp.max, jnp.maximum(jnp.abs(data.h), jnp.abs(slack)))
    terms = lambda sizes: cones.pool(jnp.max, data.jacobian.magnitudes().apply(sizes))
    # A huge coefficient on a variable near 0 must not excuse the rest of its row.
    resolved = terms(jnp.maximum(jnp.abs(u), jnp.minimum(sizes, precision.RESOLVED_SIZE(u))))
    primal_allowed = tol * jnp.maximum(jnp.minimum(1, positive_or(resolved, 1)), row_size) + noise * terms(sizes)
    dual_terms = jnp.maximum(largest(dual[: data.rows.general]), jnp.abs(q) + data.curvature_terms(sizes))
    dual_terms = data.jacobian.add_bounds(dual_terms, dual, 1)
    dual_allowed = tol * jnp.maximum(force, scale / sizes) + precision.CONVEX_DUAL_ROUNDING(q) * noise * dual_terms
    errors = largest(residual.primal / dual_allowed), largest(residual.dual / primal_allowed)

    degree = jnp.maximum(1, cones.degree(q))
    gap_allowed = tol * jnp.clip(jnp.abs(gradient @ u), scale, degree * scale)
    gap_allowed += 2 * noise * jnp.abs(slack) @ jnp.abs(dual)  # in a curved cone these terms cancel
    gap_noise = noise * (jnp.abs(u) @ (jnp.abs(q) + jnp.abs(Pu)) + jnp.abs(dual) @ row_size)
    shortfall = jnp.abs(residual.dot(Step(u, dual))) / (10 * gap_allowed + gap_noise)
    fall = jnp.abs(q @ u) + jnp.abs(Pu @ u) + 1
    shortfall = jnp.maximum(shortfall, sliding_error(residual.primal, gradient, sizes, fall, tol))
    pairs = slack @ dual / (pair_share(q, cones) * gap_allowed)
    if data.request.mu is not None:
        mu = data.target_mu
        off_centre = largest(cones.off_centre(slack, dual, mu))
        product_noise = noise * largest(cones.pool(jnp.max, jnp.abs(slack)) * cones.pool(jnp.max, jnp.abs(dual)))
        pairs = jnp.where(mu > 0, off_centre / (tol * mu + product_noise), pairs)
    # The answer is clipped to its bounds, which moves the rows.
    outside = jnp.maximum(-(Ju + data.h), 0) / jnp.min(primal_allowed, initial=jnp.inf)
    clipped = jnp.sum(outside[data.rows.bounds])

    # A ray must cancel its terms, and must rule out every point within 1 / strictness of its natural size.
    strictness, u_size, dual_size = precision.CERTIFICATE(q), largest(u), largest(dual)
    margin = jnp.minimum(-(data.h @ dual + gap_noise) - eps(q) * dual_size, dual_size)
    descent = jnp.minimum(-q @ u - noise * jnp.abs(q) @ jnp.abs(u), u_size)
    drift = jnp.maximum(largest(Pu) / positive_or(largest(data.curvature), 1), largest(Ju - slack))
    return Assessment(
        residual=residual,
        error=jnp.maximum(jnp.maximum(errors[0], errors[1] + clipped), jnp.maximum(pairs, shortfall)),
        errors=errors,
        gap_allowed=gap_allowed,
        weakest_cost=scale / jnp.minimum(1, largest(sizes)),
        infeasibility=jnp.where(margin > 0, largest(pull) / (strictness * margin), jnp.inf),
        unboundedness=jnp.where((descent > 0) & ~data.has_far_row, drift / (strictness * descent), jnp.inf),
    ), Allowance(scales, dual_allowed, primal_allowed)
