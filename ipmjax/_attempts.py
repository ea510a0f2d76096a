"""Solves a problem with kinks, by as many of these attempts as it needs.

1. If the lifted problem is a convex QP or cone program, by `PredictorCorrector`.
2. Unless that settles it, the lifted problem by the general method. If kinks in equalities were lifted on trial, only
   success ends the solve, and otherwise the next attempt has those as they were written.
3. If that fails, the problem as it was written, which serves when no kink is in the way.
4. From either side of a solution that lies on a kink that is not lifted, since one side may lead further down.
"""

import dataclasses
import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._analysis.traced import hoist
from ipmjax._backend.batching.chunks import chunked
from ipmjax._backend.batching.groups import largest_group
from ipmjax._backend.control import repeat, select, while_loop
from ipmjax._backend.indexing import take
from ipmjax._backend.linalg import finite_or_zero, largest, positive_or
from ipmjax._backend.precision import rounding
from ipmjax._iteration.driver import Outcome, Settings, run
from ipmjax._iteration.method import Request, WarmStart
from ipmjax._kkt.inertia import irregular
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._problems.balanced import BalancedProblem
from ipmjax._problems.extras import Extras
from ipmjax._problems.lifted import Kinks, Level, switched, user_rows
from ipmjax._problems.problem import Problem
from ipmjax._solution import Status, keeps_derivatives

_PROBE_LENGTH = 10  # times sqrt(tol), in the variables' sizes
_MOST_DESCENTS = 8
_GAP_ALLOWANCE = 10  # times the duality gap
_LOOSENESS = 100  # times tol. An extra row is met relative to its terms, which may be larger than its variable
_MULTIPLIER_STEPS = 30


class _Next(enum.IntEnum):
    """Each attempt that is no probe has minus its level."""

    ON_TRIAL = -Level.TRIAL
    LIFTED = -Level.EXACT
    AS_WRITTEN = -Level.NONE
    ONE_SIDE = 1
    OTHER_SIDE = 2
    DONE = 3


class Solved(NamedTuple):
    outcome: Outcome
    level: Array  # which of its kinks were lifted


class _Attempts(NamedTuple):
    best: Solved
    next: Array
    descents: Array


def attempt(
    settings: Settings, problem: Problem, kinks: Kinks, factors: Array | None, request: Request, only_convex: bool
) -> Solved:
    """`factors` balance the cones. With `only_convex`, an objective that is not convex ends the solve."""
    in_turn = lambda data, request: _in_turn(settings, data[0], data[1], data[2], request, only_convex)
    # The checks between the solves are outside their chunks, and may make several LAPACK calls at once.
    programs = kinks.written.objective.program.jaxpr, kinks.written.constraints.program.jaxpr
    if math.isfinite(group := min(map(largest_group, programs))):
        in_turn = chunked(in_turn, int(group))
    return in_turn(*lax.stop_gradient(((problem, kinks, factors), request)))


def _in_turn(
    settings: Settings, problem: Problem, kinks: Kinks, factors: Array | None, request: Request, only_convex: bool
) -> Solved:
    lifts, wanted = len(kinks.signs) > 0, True if request.wanted is None else request.wanted
    balanced = lambda form: form if factors is None else BalancedProblem.like(form, factors, False)
    request = _completed(request, problem, kinks) if lifts else request
    highest = jnp.int32(max(kinks.levels, default=Level.EXACT))
    lowest = int(Level.NONE if Level.EXACT in kinks.levels else Level.EXACT)

    def solve(level: Array, request: Request) -> Outcome:
        form = hoist(switched(problem, level) if lifts else problem)
        outcome = run(settings, balanced(form), request)._replace(ray=None)
        return _checked(Solved(outcome, level), form, kinks, request) if lifts else outcome

    def advance(last: _Attempts) -> _Attempts:
        best, probing = last.best.outcome, last.next >= int(_Next.ONE_SIDE)
        level = jnp.where(probing, last.best.level, -last.next)
        side = jnp.where(last.next == int(_Next.ONE_SIDE), 1, -1)
        warm = request.warm or WarmStart(best.point.dual, best.mu, jnp.array(False))
        beside = best.point.x + side * _probe(best, request), WarmStart(best.point.dual, best.mu, probing)
        x, warm = select(probing, beside, (request.x, warm))
        found = solve(level, request._replace(x=x, warm=warm, wanted=last.next != int(_Next.DONE)))._replace(
            ray=best.ray
        )

        usable = keeps_derivatives(found.status)
        lower = probing & _is_lower(found, best, request)
        nothing_to_keep = (last.next == int(_Next.LIFTED)) & (best.status != int(Status.INACCURATE))
        taken = lower | nothing_to_keep | (usable & ~probing)
        on_a_kink = jnp.any(jnp.less(*kinks.gaps_and_changes(found.point.x, level, _probe(found, request))))
        after_success = jnp.where(on_a_kink, int(_Next.ONE_SIDE), int(_Next.DONE))
        after_failure = jnp.where(level > lowest, last.next + 1, int(_Next.DONE))
        settled = jnp.where(last.next == int(_Next.ON_TRIAL), found.status == int(Status.SUCCESS), usable)
        upcoming = jnp.where(probing & ~lower, last.next + 1, jnp.where(settled, after_success, after_failure))
        endless = (last.descents >= _MOST_DESCENTS) & lower & (upcoming != int(_Next.DONE))
        found = found._replace(status=jnp.where(endless, int(Status.STALLED), found.status))
        upcoming = jnp.where(endless, int(_Next.DONE), upcoming).astype(jnp.int32)
        return _Attempts(select(taken, Solved(found, level), last.best), upcoming, last.descents + lower)

    first, upcoming = Outcome.blank(settings, problem, request), -highest
    if kinks.convex is not None:
        convex, quickly = hoist(kinks.convex), settings._replace(method=PredictorCorrector())
        claim = run(quickly, balanced(convex), request._replace(wanted=kinks.is_convex & wanted))
        first = _checked(Solved(claim, highest), convex, kinks, request)
        upcoming = jnp.where(kinks.is_convex, _after_convex(claim.status, first.status, kinks, only_convex), upcoming)
    upcoming = jnp.where(wanted, upcoming, int(_Next.DONE)).astype(jnp.int32)
    initial = _Attempts(Solved(first, highest), upcoming, jnp.int32(0))
    return while_loop(lambda last: last.next != int(_Next.DONE), advance, initial).best


def _after_convex(claimed: Array, checked: Array, kinks: Kinks, only_convex: bool) -> Array:
    """Equalities on trial allow more than the user's. So a conflict is theirs too, but a way down need not be."""
    is_in = lambda status, *statuses: jnp.any(status == np.array(statuses, np.int32))
    if Level.TRIAL not in kinks.levels:
        undecided = [Status.INACCURATE, Status.STALLED, Status.NONFINITE, *[Status.NOT_CONVEX] * (not only_convex)]
        return jnp.where(is_in(checked, *undecided), int(_Next.LIFTED), int(_Next.DONE))
    unsettled = jnp.where(is_in(claimed, Status.SUCCESS, Status.UNBOUNDED), int(_Next.LIFTED), int(_Next.ON_TRIAL))
    return jnp.where(is_in(checked, Status.SUCCESS, Status.INFEASIBLE), int(_Next.DONE), unsettled)


def _completed(request: Request, problem: Problem, kinks: Kinks) -> Request:
    """A start says nothing of the extra variables and multipliers, so they are fitted to it."""
    x = request.x[: kinks.written.rows.variables]
    extended = lambda x: jnp.append(x, finite_or_zero(kinks.first_variables(jnp.clip(x, *kinks.written.box(x)))))
    origin = kinks.written.origin(x)
    point, extras = extended(x), Extras(kinks.owners, extended(origin), origin)
    warm = request.warm and request.warm._replace(dual=_fitted(request.warm.dual, point, problem, extras, request.tol))
    return request._replace(x=point, warm=warm, extras=extras)


def _fitted(dual: Array, point: Array, problem: Problem, extras: Extras, tol: Array) -> Array:
    """Least squares by conjugate gradients, for the multipliers of the extra rows that are active."""
    rows, point = problem.rows, jnp.clip(point, *problem.box(point))
    extra = extras.rows
    values = problem.evaluate(point)[1]
    active = (values <= jnp.sqrt(tol) * largest(finite_or_zero(extra * values))) | (
        np.arange(rows.general) < rows.eq.start
    )
    jacobian = problem.jacobian(point).scale_rows((extra & active).astype(point.dtype))

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        found, residual, direction, last_error = state
        slope = jacobian.apply(residual)
        direction = slope + slope @ slope / positive_or(last_error, jnp.inf) * direction
        image = jacobian.apply_transposed(direction)
        length = image @ residual / positive_or(image @ image, jnp.inf)
        return found + length * direction, residual - length * image, direction, slope @ slope

    zero, imbalance = jnp.zeros_like(values), problem.lagrangian_gradient(point, dual)
    found = repeat(_MULTIPLIER_STEPS, improve, (zero, imbalance, zero, jnp.zeros_like(tol)))[0]
    return dual + jnp.pad(finite_or_zero(found), (0, rows.size - rows.general))


def _checked(solved: Solved, lifted: Problem, kinks: Kinks, request: Request) -> Outcome:
    """Measures it on the user's own functions. They may be as bad as the lifted ones after a slight move of t."""
    outcome, level = solved
    written, point = kinks.written, outcome.point.x
    x, own = point[: written.rows.variables], user_rows(written.rows, lifted.rows)
    move = _LOOSENESS * request.tol * outcome.scales.variables * jnp.pad(kinks.signs, (len(x), 0))
    (found, worse), (rows, worse_rows) = jax.vmap(lifted.values)(jnp.stack([point, point + move]))
    objective, values = written.values(x)
    rows, worse_rows = take(rows, own), take(worse_rows, own)
    agrees = jnp.abs(objective - found) <= jnp.abs(worse - found) + _doubt(outcome, request)
    slip = jnp.abs(worse_rows - rows)
    holds = jnp.all((values >= jnp.minimum(0, rows - slip)) | ~(slip > 0))
    if Level.TRIAL in kinks.levels:  # an equality may be as far off as the lifted one, and by the tolerance again
        eq, terms = written.rows.eq, lifted.jacobian(point).map(jnp.abs).apply(outcome.scales.variables)
        allowed = jnp.abs(rows[eq]) + request.tol * take(terms, own[eq])
        holds &= jnp.all(jnp.abs(values[eq]) <= allowed) | (level < int(Level.TRIAL))
    refuted = keeps_derivatives(outcome.status) & ~(agrees & holds)
    if outcome.ray is None:  # far out, rounding can let t fall below its kink
        first = written.objective(jnp.clip(request.x[: len(x)], *written.box(x)))
        refuted |= (outcome.status == int(Status.UNBOUNDED)) & ((objective > (first + found) / 2) | ~holds)
    margin = written.activity(x, values).cones.margin(values)
    history = outcome.history
    if history is not None:
        objectives = jax.vmap(written.objective)(history.x[:, : len(x)])
        history = dataclasses.replace(history, objective=objectives + 0 * history.objective)
    return outcome._replace(
        objective=objective,
        residuals=dataclasses.replace(outcome.residuals, primal=jnp.maximum(largest(values[written.rows.eq]), -margin)),
        status=jnp.where(refuted, int(Status.STALLED), outcome.status),
        history=history,
    )


def _doubt(outcome: Outcome, request: Request) -> Array:
    """How far a solution's objective may be from the least."""
    gap = jnp.abs(outcome.point.slack @ outcome.point.dual) + request.tol * outcome.scales.objective
    return _GAP_ALLOWANCE * gap + rounding(gap) * jnp.abs(outcome.objective)


def _probe(outcome: Outcome, request: Request) -> Array:
    return _PROBE_LENGTH * jnp.sqrt(request.tol) * outcome.scales.variables * irregular(request.x)


def _is_lower(found: Outcome, best: Outcome, request: Request) -> Array:
    """A probe that ends in failure may still show that `best` is no minimum."""
    feasible = keeps_derivatives(found.status) | (found.residuals.primal <= best.residuals.primal)
    return feasible & (found.objective < best.objective - _doubt(best, request))
