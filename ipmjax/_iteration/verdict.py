"""The last check of every claim, on the user's own functions at the point that is returned.

A method works on a scaled model and on what was proved about the functions. A solution is measured again without
either. Of a certificate, whose equalities the method has tested, the margin is measured again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import finite_or_zero, largest, normalised
from ipmjax._backend.precision import rounding
from ipmjax._iteration.accuracy import Scales
from ipmjax._iteration.method import RUNNING, Answer, Progress, Ray, Request, first_status
from ipmjax._problems.problem import Activity, Point, Problem
from ipmjax._solution import Residuals, Status

_REEVALUATION = 2  # a second evaluation has rounding error of its own


class Measured(NamedTuple):
    point: Point
    scales: Scales
    objective: Array
    residuals: Residuals
    primal_error: Array  # as a multiple of what the method allowed
    dual_error: Array
    finite: Array


def measure(problem: Problem, activity: Activity, answer: Answer) -> Measured:
    (on, free, cones), allowance = activity, answer.allowance
    x, slack, dual = map(finite_or_zero, answer.point)
    x = finite_or_zero(jnp.clip(x, *problem.box(x)))
    (objective, values), pullback = jax.vjp(problem.values, x)
    (imbalance,) = pullback((jnp.ones_like(objective), -dual))
    stationarity = jnp.where(free, imbalance, 0)
    violation = jnp.maximum(largest(values[problem.rows.eq]), -cones.margin(values))
    # A row that overflowed at the start was taken for switched off, and may not be.
    ignored = -jnp.min(jnp.where(on, 0, values)[problem.rows.ineq], initial=0)
    excess = lambda residual, allowed: largest(jnp.where(residual == 0, 0, residual / (_REEVALUATION * allowed)))
    return Measured(
        point=Point(x, slack, _balance_fixed(problem, free, dual, imbalance)),
        scales=allowance.scales,
        objective=objective,
        residuals=Residuals(
            jnp.maximum(violation, ignored), largest(stationarity), largest(cones.pool(jnp.sum, slack * dual))
        ),
        primal_error=excess(jnp.where(on, values - slack, 0), allowance.rows),
        dual_error=excess(stationarity, allowance.stationarity),
        finite=jnp.isfinite(objective) & (ignored <= 0),
    )


def verdict(
    problem: Problem, activity: Activity, request: Request, progress: Progress, measured: Measured, ray: Ray | None
) -> tuple[Array, Ray | None]:
    """The status to report, and the certificate that goes with it. A claim that fails its check is `STALLED`."""
    claimed = first_status((progress.solved, Status.SUCCESS), otherwise=progress.status)
    claims = lambda status: claimed == int(status)
    error = jnp.maximum(progress.error, jnp.maximum(measured.primal_error, measured.dual_error))
    if ray is None:
        violation = jnp.where(measured.residuals.primal > 0, measured.primal_error, 0)
        infeasible, unbounded = violation > 1, violation <= request.loose
    else:
        ray, infeasible, unbounded = _check_ray(problem, activity, ray, measured.point.x)
    # What is found before the first step, such as crossed bounds, needs no proof.
    disproved = (progress.steps > 0) & (
        (claims(Status.INFEASIBLE) & ~infeasible) | (claims(Status.UNBOUNDED) & ~unbounded)
    )
    ended_nearby = claims(Status.SUCCESS) | claims(Status.STALLED) | claims(RUNNING)
    status = first_status(
        (claims(Status.SUCCESS) & ~measured.finite, Status.NONFINITE),
        (claims(Status.SUCCESS) & (error <= 1), Status.SUCCESS),
        (ended_nearby & measured.finite & (error <= request.loose), Status.INACCURATE),
        (claims(RUNNING), Status.MAX_STEPS),
        (claims(Status.SUCCESS) | disproved, Status.STALLED),
        otherwise=claimed,
    )
    if ray is not None:
        only_if = lambda vector, claim: finite_or_zero(jnp.where(status == int(claim), vector, 0))
        ray = Ray(only_if(ray.x, Status.UNBOUNDED), only_if(ray.dual, Status.INFEASIBLE))
    return status, ray


def _check_ray(problem: Problem, activity: Activity, ray: Ray, like: Array) -> tuple[Ray, Array, Array]:
    """The ray with a largest entry of 1, and whether each part's margin survives the rounding of its terms."""
    direction, dual, rows = normalised(ray.x), normalised(ray.dual), problem.rows
    (objective, values), pullback = jax.vjp(problem.values, problem.origin(like))
    (gradient,) = pullback((jnp.ones_like(objective), jnp.zeros_like(values)))
    surely_negative = lambda terms: jnp.sum(terms) < -rounding(like) * jnp.sum(jnp.abs(terms))
    infeasible, unbounded = (
        surely_negative(jnp.where(activity.on, dual * values, 0)),
        surely_negative(gradient * direction),
    )
    if rows.has_lower and rows.has_upper:
        (imbalance,) = pullback((jnp.zeros_like(objective), -dual))
        crossed = problem.crossed_bounds(like)
        opposed = rows.extend(jnp.zeros(rows.general, bool), crossed, crossed)
        balanced = _balance_fixed(problem, activity.free, dual, imbalance)
        dual = normalised(jnp.where(jnp.any(crossed), opposed, balanced))
    return Ray(direction, dual), infeasible, unbounded


def _balance_fixed(problem: Problem, free: Array, dual: Array, imbalance: Array) -> Array:
    """A fixed variable's multipliers are whatever its stationarity needs."""
    if not (problem.rows.has_lower and problem.rows.has_upper):
        return dual
    needed = finite_or_zero(jnp.where(free, 0, imbalance))
    return dual + jnp.pad(jnp.maximum(jnp.concatenate([needed, -needed]), 0), (problem.rows.general, 0))
