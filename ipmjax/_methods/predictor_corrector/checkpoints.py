"""What follows a convex step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import all_finite, select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._iteration.accuracy import Allowance
from ipmjax._iteration.convex_stopping import Assessment, assess
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.method import RUNNING, Answer, first_status
from ipmjax._methods.predictor_corrector.state import Move, State, mean_gap
from ipmjax._problems.problem import Point
from ipmjax._solution import Status

_SHORT_STEP, _MOST_PLAIN_STEPS = 0.2, 15  # either says that the problem may have no solution
_LONG_STEP, _EARLY_STEPS = 0.1, 60
_PROGRESS, _MOST_IDLE_STEPS = 0.9, 12  # some measure must fall by this factor this often
_MOST_CENTRING_STEPS = 3
_ALIGNED = 10  # times the allowed gap, for each entry of s o z
_STALLED_LEEWAY = 100  # a solve that cannot go on may offer a certificate this much less exact
_LEAST_REGULARISATION = 1e-3


class Trial(NamedTuple):
    point: Point  # unmoved unless `finite`
    finite: Array
    assessment: Assessment
    allowance: Allowance


def assess_move(data: Equilibrated, before: State, move: Move) -> Trial:
    (x, slack, dual), finite = move.point, all_finite(*move.point, move.kappa)
    slack, dual = data.cones.off_boundary(slack), data.cones.dual.off_boundary(dual)
    if before.finish is not None:
        slack, dual = before.finish.end(slack, dual, data.cones)
    point = select(finite, Point(x, slack, dual), before.point)
    return Trial(point, finite, *assess(data, point, jnp.where(before.seeking_feasibility, 0, data.q)))


def review(data: Equilibrated, before: State, move: Move, trial: Trial) -> State:
    (point, finite, assessment, allowance), steps, seeking = trial, before.progress.steps, before.seeking_feasibility
    mu = mean_gap(data, point)
    measures = jnp.stack([assessment.error, assessment.infeasibility, assessment.unboundedness])
    best_measures = jnp.fmin(measures, before.best_measures)

    idle_steps = jnp.where(made_progress(before, measures, move.length, data.request.loose), 0, before.idle_steps + 1)
    stalled = ~finite | (idle_steps >= _MOST_IDLE_STEPS)
    centring_steps = before.centring_steps + (best_measures[0] <= 1)
    solved = (best_measures[0] <= 1) & (stalled | done_centring(data, point, assessment, centring_steps))
    infeasible, descends = measures[1:] <= jnp.where(stalled, _STALLED_LEEWAY, 1)
    status = first_status(
        (solved & seeking, Status.UNBOUNDED),
        (solved, Status.SUCCESS),
        (infeasible, Status.INFEASIBLE),
        (stalled & ~descends, Status.STALLED),
    )

    lags = lagging_residuals(before.assessment, assessment, move.promised)
    error, is_best = jnp.where(seeking, jnp.inf, best_measures[0]), assessment.error <= jnp.maximum(1, best_measures[0])
    state = before._replace(
        progress=before.progress.after_step(status, error, mu / data.objective_scale, move.length),
        point=point,
        kappa=jnp.where(before.embedded, move.kappa, positive_or(mu, move.kappa)),
        assessment=assessment,
        best=select(is_best, Answer(point, allowance), before.best),
        best_measures=best_measures,
        idle_steps=idle_steps,
        centring_steps=centring_steps,
        regularisation=next_regularisation(before.regularisation, assessment.errors, lags),
        embedded=before.embedded | lags[0] | lags[1] | (move.length < _SHORT_STEP) | (steps >= _MOST_PLAIN_STEPS),
    )
    return select(descends & (status == RUNNING), seek_feasibility(data, state), state)


def made_progress(before: State, measures: Array, length: Array, loose: Array) -> Array:
    """Some measure is the best so far. Early on, a long step is progress even while every measure rises."""
    early = (before.best_measures[0] > loose) & (before.idle_steps == 0) & (before.progress.steps < _EARLY_STEPS)
    return (early & (length > _LONG_STEP)) | jnp.any(measures < _PROGRESS * before.best_measures)


def done_centring(data: Equilibrated, point: Point, assessment: Assessment, centring_steps: Array) -> Array | bool:
    """Off the central path, a point on a curved boundary is only within sqrt(mu) of the solution."""
    if not data.cones.needs.centring:
        return True
    aligned = largest(data.cones.off_centre(point.slack, point.dual, 0)) <= _ALIGNED * assessment.gap_allowed
    return aligned | (assessment.error > 1) | (centring_steps > _MOST_CENTRING_STEPS) | (data.target_mu > 0)


def lagging_residuals(before: Assessment, after: Assessment, promised: Array) -> tuple[Array, Array]:
    """For the dual and the primal residual: whether it still matters, and fell by much less than promised."""
    dual, primal = (
        (largest(new) > 1.5 * (promised + 0.1) * largest(old)) & (error > 1)
        for new, old, error in zip(after.residual, before.residual, after.errors, strict=True)
    )
    return dual, primal


def next_regularisation(factor: Array, errors: tuple[Array, Array], lags: tuple[Array, Array]) -> Array:
    """Moves the error of elimination away from the worse residual, if that one lags."""
    change = jnp.where(errors[0] > errors[1], jnp.where(lags[0], 10, 1), jnp.where(lags[1], 0.1, 1))
    return jnp.clip(factor * change, _LEAST_REGULARISATION, precision.MOST_REGULARISATION(factor))


def seek_feasibility(data: Equilibrated, state: State) -> State:
    """Keeps x as the direction of descent, and starts again."""
    identity = data.cones.identity(data.h)
    progress = state.progress._replace(error=jnp.full_like(state.kappa, jnp.inf))
    return State.at(data, Point(jnp.zeros_like(data.q), identity, identity), progress, state.point.x)
