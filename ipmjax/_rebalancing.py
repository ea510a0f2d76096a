"""Solves a problem again, in the units that a solve has shown, while a cone's entries differ greatly in size.

Rounding and the tolerance follow a cone's largest entry, so they can hide the whole of its smallest. The answer may
then be wrong, and so may a certificate.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._attempts import Solved
from ipmjax._backend import precision
from ipmjax._backend.control import select, when, while_loop
from ipmjax._backend.linalg import finite_or_zero, largest, normalised, positive_or
from ipmjax._cones.second_order import SecondOrder
from ipmjax._iteration.driver import Outcome
from ipmjax._iteration.method import Method, Request, first_status
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._problems.balanced import BalancedProblem
from ipmjax._problems.linear_solver import batched_for
from ipmjax._problems.problem import Problem
from ipmjax._problems.sparse import variables_of_rows
from ipmjax._rows import Rows
from ipmjax._solution import Status

_MOST_SOLVES = 5
_LEAST_ENLARGEMENT = 30  # that is worth another solve
_RAY_LENGTH = 1e4  # in the variables' sizes: where along a ray the cones are read
_TERM_GROWTH = 2
_STILL_SOUND = 100  # times the imbalance that is worth another solve


class _Grade:
    """Of an outcome. Those after `PROOF` stand if the next solve fails.

    A `CLAIM` is a proof that was found twice, or a nonlinear method's verdict in the user's units.
    """

    FAILED, UNRESOLVED, PROOF, CLAIM, ZERO, RESOLVED = range(6)


class Reading(NamedTuple):
    """What a solve has shown."""

    factors: Array  # that would balance its cones
    sizes: Array  # of the variables, or 0


class _Rounds(NamedTuple):
    solved: Solved
    used: Reading  # what it was found with
    grade: Array
    latest: Reading
    solves: Array
    more: Array


def balanced_form(problem: Problem, written: Rows, method: Method, like: Array) -> BalancedProblem | None:
    """With factors of 1, if there is anything to balance. Twin rows would slow each step of a nonlinear method."""
    norms = [isinstance(block, SecondOrder) for block in written.cones]
    separates = any(norms) and isinstance(method, PredictorCorrector) and _may_have_twins(problem, like)
    if all(norms) and not separates:
        return None
    return BalancedProblem.like(problem, jnp.ones(problem.rows.eq.start, like.dtype), separates)


def _may_have_twins(problem: Problem, like: Array) -> bool:
    """Whether a second-order cone's head shares a variable with its tail, or is constant as a row of its tail is."""
    reads, first = variables_of_rows(problem, like), 0
    if reads is None:
        return True
    for block in problem.rows.cones:
        if isinstance(block, SecondOrder):
            rows = first + np.arange(block.size).reshape(block.count, block.width)
            heads, tails = reads[np.repeat(rows[:, 0], block.width - 1)], reads[rows[:, 1:].ravel()]
            if heads.multiply(tails).nnz or not np.diff((heads + tails).indptr).all():
                return True
        first += block.size
    return False


def run_balanced(
    solve: Callable[[BalancedProblem, Request], Solved], blank: Solved, problem: BalancedProblem, request: Request
) -> tuple[Solved, Reading]:
    """Gives the units too. The outcome's point is in those, but its ray is the original problem's."""
    problem, request = lax.stop_gradient((problem, request))

    def advance(last: _Rounds) -> _Rounds:
        form, first = dataclasses.replace(problem, factors=last.latest.factors), last.solves == 0
        warm = request.warm and request.warm._replace(usable=request.warm.usable & first)
        best = last.solved.outcome
        x = jnp.where((best.status == int(Status.SUCCESS)) & ~first, best.point.x, request.x)
        found, level = solve(form, request._replace(x=x, warm=warm, wanted=last.more, sizes=last.latest.sizes))
        # The new units are only a guess, so a claim that is made in them needs a certificate.
        unproved = _is_claim(found) & ~_has_certificate(found) & ~first
        found = found._replace(status=jnp.where(unproved, int(Status.STALLED), found.status))
        grade, reading = batched_for(form, _review)((form, last.latest), found._replace(history=None))
        may_gain = (found.steps > 0) & (largest(reading.factors / form.factors) > _LEAST_ENLARGEMENT)

        # An entry that is truly 0 looks tiny in any units, and enlarging it spoils proofs and derivatives.
        still_tiny = (last.grade == _Grade.UNRESOLVED) & (grade == _Grade.UNRESOLVED) & may_gain
        still_zero = still_tiny | ((last.grade == _Grade.ZERO) & (grade != _Grade.RESOLVED))
        repeated = (grade == _Grade.PROOF) & (found.status == best.status)
        undecided = (last.grade > _Grade.PROOF) & (grade == _Grade.FAILED)
        kept = last.solved, last.used, jnp.where(repeated, _Grade.CLAIM, last.grade)
        return _Rounds(
            *select(still_zero | repeated | undecided, kept, (Solved(found, level), last.latest, grade)),
            latest=reading,
            solves=last.solves + 1,
            more=may_gain & ~undecided & (found.status != int(Status.MAX_STEPS)) & (last.solves + 1 < _MOST_SOLVES),
        )

    unread = Reading(problem.factors, jnp.zeros_like(request.x))
    initial = _Rounds(blank, unread, jnp.int32(_Grade.FAILED), unread, jnp.int32(0), jnp.array(True))
    (outcome, level), used, *_ = while_loop(lambda last: last.more, advance, initial)
    if outcome.ray is not None:
        proof = dataclasses.replace(problem, factors=used.factors).original_dual(request.x, outcome.ray.dual)
        outcome = outcome._replace(ray=outcome.ray._replace(dual=normalised(proof)))
    return Solved(outcome, level), used


def _is_claim(outcome: Outcome) -> Array:
    return (outcome.status == int(Status.INFEASIBLE)) | (outcome.status == int(Status.UNBOUNDED))


def _has_certificate(outcome: Outcome) -> Array:
    return jnp.array(False) if outcome.ray is None else largest(jnp.concatenate(outcome.ray)) > 0


def _review(given: tuple[BalancedProblem, Reading], outcome: Outcome) -> tuple[Array, Reading]:
    """The grade, and new units unless the outcome is a solution in balance."""
    (problem, used), (x, slack, dual) = given, outcome.point
    top, cones = functools.partial(_top, problem), problem.cones
    # What the cones' largest entries are worth at their largest multipliers, beside the objective's terms.
    at_stake = jnp.sum((top(slack) * top(dual) / cones.pool(jnp.sum, jnp.ones_like(dual)))[: len(used.factors)])
    terms = jnp.abs(jax.grad(lambda x: problem.original.evaluate(x)[0])(x)) @ jnp.abs(x)
    solved, limit = outcome.status == int(Status.SUCCESS), precision.CONE_IMBALANCE(x)
    grade = first_status(
        (solved & (at_stake <= _STILL_SOUND * limit * terms), _Grade.RESOLVED),
        (solved & (at_stake <= _STILL_SOUND * limit * outcome.scales.objective), _Grade.ZERO),
        (solved, _Grade.UNRESOLVED),
        (_is_claim(outcome), jnp.where(_has_certificate(outcome), _Grade.PROOF, _Grade.CLAIM)),
        otherwise=_Grade.FAILED,
    )
    read = lambda used: _read_units(dataclasses.replace(problem, factors=used.factors), outcome)
    return grade, when(~(solved & (at_stake <= limit * terms)), read, used)


def _top(problem: BalancedProblem, vector: Array) -> Array:
    return problem.cones.pool(jnp.max, jnp.abs(vector))


def _read_units(problem: BalancedProblem, outcome: Outcome) -> Reading:
    """At the last point, or at one far along the ray."""
    (x, slack, _), cones, curved = outcome.point, problem.cones, len(problem.factors)
    sizes, point, far = outcome.scales.variables, slack[: problem.rows.general], jnp.abs(x)
    if outcome.ray is not None:
        move = outcome.ray.x * _RAY_LENGTH / positive_or(largest(outcome.ray.x / jnp.maximum(far, sizes)), 1)
        point, far = point + problem.jacobian(x).apply(move), far + jnp.abs(move)
    top = functools.partial(_top, problem)
    magnitudes = lambda change: dataclasses.replace(problem, factors=problem.factors * change).jacobian(x).map(jnp.abs)

    # An entry that is small because its terms cancel is enlarged only until those are the cone's largest.
    change = cones.balancing(problem.marks(x), point)
    before, after = (magnitudes(each).apply(far) for each in (1, change))
    most = _TERM_GROWTH * jnp.maximum(top(before), top(point))
    share = jnp.where(after > most, finite_or_zero(jnp.log(most / before) / jnp.log(after / before)), 1)
    change **= cones.pool(jnp.min, share)[:curved]

    # A variable that looked like 0 is no larger than its enlarged cone lets it be.
    enlarged = top(jnp.pad(change, (0, len(point) - curved))) > _LEAST_ENLARGEMENT
    rates = magnitudes(change).apply_transposed(enlarged / positive_or(most, jnp.inf))
    return Reading(problem.factors * change, jnp.maximum(far, jnp.minimum(sizes, 1 / rates)))
