"""Feasibility restoration (section 3.3): when it starts, and when it ends."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._iteration.line_search import Filter, Measures
from ipmjax._iteration.method import RUNNING, SHORT_STEP
from ipmjax._iteration.stopping import Errors
from ipmjax._methods.primal_dual.plateaus import may_be_stranded
from ipmjax._methods.primal_dual.state import Restoration, State, Subproblem, Trial
from ipmjax._solution import Status

_RESTORED = 0.9  # kappa_resto: the share of the violation at entry that may remain, if the filter accepts the point
_RESTORED_ANYWAY = 1e-3  # the same if it does not. The filter is then emptied
_MOST_SHORT_STEPS = 15  # against a boundary that the linearised rows ask them to cross
_FAR_OUT = 1e4  # times the first size of x
_UNRESOLVED_SHARE = 0.01  # of restoration's objective
_FIRST_MU = 0.01  # times the largest violation
# Restoration ignores the objective. If it has lost much of it, the solve would jam under its old, low barrier.
_MU_PER_LOSS, _MOST_MU = 1e-4, 0.1


def is_short(before: State, trial: Trial, errors: Errors, loose: Array) -> Array:
    """So is a full step that leaves the violation as it was: the factor's regularisation has absorbed a conflict."""
    unchanged = jnp.abs(trial.state.total_violation - before.total_violation) < SHORT_STEP * before.total_violation
    unchanged &= ~trial.state.penalising  # there the penalty sets it
    return ((trial.length < SHORT_STEP) | unchanged) & (errors.primal > loose) & ~trial.state.restoring


def is_jammed(short_steps: Array) -> Array:
    """The filter accepts each of a long run of very short steps, yet they lead nowhere."""
    return short_steps >= _MOST_SHORT_STEPS


def needs_restoration(trial: Trial, errors: Errors, loose: Array) -> Array:
    """At an infeasible point, the line search has failed (A-9) or the multipliers have run away.

    Where no feasible point is near, they can grow for ever while the filter accepts every step.
    """
    state = trial.state
    limit = precision.RUNAWAY_DUAL(state.dual) * jnp.maximum(1, largest(state.model.gradient))
    runaway = (largest(state.dual) > limit) & (errors.primal > loose)
    return (~trial.accepted | runaway) & ~state.restoring & (errors.primal > 1)


def needs_rewinding(subproblem: Subproblem, state: State, status: Array, growth: Array) -> Array:
    """Far out, rounding can hide a conflict between rows. So they must also have held near the start.

    Restoration is sure to settle affine rows, so those do not wait for the claim. A plateau far out can
    feign a conflict or stall, so there too restoration gets a try from the start.
    """
    early = subproblem.scaled.problem.degrees[1] <= 1 and growth > _FAR_OUT
    stranded = state.restoring & (status != RUNNING) & may_be_stranded(subproblem, growth)
    return ((status == int(Status.UNBOUNDED)) | early | stranded) & ~state.rows_checked


def most_scale(subproblem: Subproblem, state: State) -> Array:
    """Restoration's objective must be far above what the tolerance leaves unresolved, or it shows no infeasibility.

    On a feasible set with no interior, the barrier alone keeps the violation at sqrt(mu).
    """
    objective = jnp.sum((state.model.values - state.slack) ** 2) / state.restoration.penalty
    unresolved = subproblem.request.tol * subproblem.rows.size
    return positive_or(_UNRESOLVED_SHARE * objective / unresolved, jnp.inf)  # the main phase has no penalty


def switch_phase(subproblem: Subproblem, first: State, rewind: Array, state: State) -> State:
    """With `rewind`, restoration starts from the `first` state, and goes on until the rows hold."""
    again = first._replace(progress=state.progress, rows_checked=jnp.array(True))
    state, request = _switched(subproblem, select(rewind, again, state)), subproblem.request
    negligible = request.loose * request.tol * subproblem.scaled.derivative_sizes.rows
    entry_violation = jnp.where(rewind, negligible, state.restoration.entry_violation)
    return state._replace(restoration=state.restoration._replace(entry_violation=entry_violation))


def _switched(subproblem: Subproblem, state: State) -> State:
    """From the main phase, enters restoration. From restoration, returns only once the violation is low enough."""
    model, cones, restoration, restoring = state.model, subproblem.cones, state.restoration, state.restoring
    residual = model.values - state.slack
    violation = state.total_violation
    main_mu = jnp.where(restoring, restoration.main_mu, state.mu)
    here = Measures(violation, model.objective + main_mu * cones.barrier(state.slack))
    acceptable = state.filter.allows(here)
    done = violation <= jnp.where(acceptable, _RESTORED, _RESTORED_ANYWAY) * restoration.entry_violation
    # Entered near rounding error, the violation cannot fall by those shares.
    done |= jnp.all(jnp.abs(residual) <= state.allowance.rows)

    # Either way the new subproblem starts on its central path. One expression serves both, to decompose cones once.
    penalty = largest(residual)
    lost = jnp.minimum(_MU_PER_LOSS * (model.objective - restoration.entry_objective), _MOST_MU)
    mu = jnp.where(restoring, jnp.maximum(main_mu, lost), _FIRST_MU * penalty)
    slack = jnp.where(
        subproblem.elastic & ~restoring, cones.recentre(model.values, 0 * state.dual, mu * penalty)[0], state.slack
    )
    switched = state.for_new_phase()._replace(
        slack=slack,
        dual=cones.keep(mu * cones.inverse(slack), jnp.where(restoring, 0, -residual / penalty)),
        mu=mu,
        filter=select(restoring, select(acceptable, state.filter, Filter.empty(mu)), state.filter.add(here)),
        restoration=Restoration(
            penalty=jnp.where(restoring, 0, penalty),
            entry_violation=violation,
            main_mu=main_mu,
            entry_objective=model.objective,
        ),
    )
    return select(~restoring | done, switched, state)
