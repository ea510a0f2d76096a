"""When a convex solve tries the exact finish, and what it makes of a try."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.finish import disparity, is_decided
from ipmjax._iteration.method import RUNNING, Answer
from ipmjax._methods.predictor_corrector.checkpoints import Trial
from ipmjax._methods.predictor_corrector.state import Move, State, mean_gap
from ipmjax._problems.problem import Point
from ipmjax._solution import Status

_FIRST_LEVEL = 1e-5  # of mu. Above it, a guess is seldom right, and exchanges take longer than interior steps
_NEXT_LEVEL = 1e-2  # mu must fall by this factor before another guess
_DOUBTFUL_ROWS, _DOUBTFUL_SHARE = 2, 0.01  # that a guess may have, and beyond those a share of all rows


def from_start(data: Equilibrated, state: State, clear: Array | None) -> State:
    """If the start's active rows are `clear`, they are the first guess."""
    _, slack, dual = state.point
    if state.finish is None or clear is None:
        return state
    wanted = clear & (data.target_mu == 0)
    return state._replace(finish=state.finish.begin(wanted, slack < dual, state.progress)[0])


def review(data: Equilibrated, before: State, interior: State, move: Move, trial: Trial) -> State:
    """`interior` is the state that follows if the step was no try."""
    if before.finish is None:
        return interior
    return select(before.finishing, _after_try(data, before, move, trial), _with_guess(data, before, interior))


def _with_guess(data: Equilibrated, before: State, after: State) -> State:
    assert before.finish is not None
    new, status, mu = after.point, after.progress.status, mean_gap(data, after.point)
    active = data.cones.paired & vanishing_slacks(before.point, new)
    clear = jnp.sum(active != (new.slack < new.dual)) <= _DOUBTFUL_ROWS + int(_DOUBTFUL_SHARE * len(active))
    low = mu < jnp.minimum(before.finish_level, _FIRST_LEVEL)
    ripe = (status == RUNNING) & clear & low & ~after.seeking_feasibility
    wanted = (ripe | (status == int(Status.SUCCESS))) & (data.target_mu == 0)
    finish, progress = before.finish.begin(wanted, active, after.progress)
    level = jnp.where(wanted, _NEXT_LEVEL * mu, before.finish_level)
    return after._replace(progress=progress, finish=finish, finish_level=level)


def vanishing_slacks(old: Point, new: Point) -> Array:
    """Of a slack and its multiplier, the one that changed by the larger factor tends to 0 (Tapia's indicator)."""
    by_change = disparity(old.slack, new.slack) > disparity(old.dual, new.dual)
    return jnp.where(is_decided(new.slack, new.dual), new.slack < new.dual, by_change)


def _after_try(data: Equilibrated, before: State, move: Move, trial: Trial) -> State:
    assert before.finish is not None
    wrong = before.finish.rows_to_exchange(before.point[1:], move.point[1:], data.cones)
    error = jnp.where(trial.finite, trial.assessment.error, jnp.inf)
    exact, finish, progress = before.finish.judge(error, wrong, before.progress)
    best = select(exact, Answer(trial.point, trial.allowance), before.best)
    return before._replace(progress=progress, best=best, finish=finish)
