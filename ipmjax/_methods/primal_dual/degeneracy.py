"""Curved rows whose multipliers have no bound, such as x y = 0, and the penalty phase that solves them.

Where such a row's slope vanishes or repeats a bound's, Newton's step holds x to a linear model that the feasible set
does not follow. The multipliers then grow until they hide the objective. In the penalty phase each row gives way in
proportion to its multiplier, which keeps that bounded, and the proportion falls with mu.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest
from ipmjax._iteration.method import RUNNING, first_status
from ipmjax._iteration.scaled import Scaled
from ipmjax._iteration.stopping import NEAR_THE_START, Errors
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.state import Degeneracy, State, Subproblem, Trial
from ipmjax._solution import Status

_PENALTY_PER_MU = 100
_STRAIN, _BLINDING_STRAIN = 1e4, 1e8  # the multipliers' force, over the objective's
_NEARLY_FEASIBLE = 0.1  # over tol, as a multiple of the allowance
_CUT_SHORT = 0.5  # a step's length
_SIGNS = 3  # an ordinary problem may show one or two while its multipliers settle
_FIRST_MU = 1e-3
_MOST_FIRST_DUAL = 1.0  # mu over a slack that has collapsed would pass for a runaway
_LAST_VIOLATION = 0.3  # of the allowance
_MOST_SHIFT = 30  # times mu


class Evidence(NamedTuple):
    sign: Array  # a troubled step near the rows, with multipliers far larger than the objective needs
    blinding: Array  # they are so large that a saddle could pass for a minimum


class PenaltyPhase(Subproblem):
    """It is tried once. If it fails, the solve starts again from the `first` state without it.

    A weak penalty can lead x to where the rows cannot be met, so nothing is concluded from such a failure.
    """

    def __init__(self, scaled: Scaled, first: State) -> None:
        super().__init__(scaled)
        self.first = first

    def evidence(self, trial: Trial, errors: Errors, newton: Newton, growth: Array) -> Evidence:
        """Large multipliers count only if they bend the Lagrangian too. From a far start, they may just make up for
        rows that have shrunk.
        """
        state, sizes = trial.state, self.scaled.derivative_sizes
        pull, bend = sizes.rows * largest(self.elastic * state.dual), largest(newton.hessian.row_sizes())
        slope = jnp.maximum(sizes.objective, largest(state.model.gradient))
        strain = jnp.minimum(pull, bend * largest(state.model.x)) / slope
        ordinary = (growth < NEAR_THE_START) & ~state.giving_way & ~state.finishing
        near = errors.primal * self.request.tol < _NEARLY_FEASIBLE
        troubled = ((trial.length < _CUT_SHORT) | (newton.shift > 0)) & (errors.worst > self.request.loose)
        return Evidence(ordinary & (strain > _STRAIN) & near & troubled, ordinary & (strain > _BLINDING_STRAIN))

    def with_rows_held(self, state: State, errors: Errors) -> Errors:
        """This phase is solved only once the rows hold as written, so mu must fall until they do."""
        violation = largest((state.model.values - state.slack) / errors.allowance.rows)
        least_mu = jnp.minimum(errors.least_mu, self._last_penalty(state, errors) / _PENALTY_PER_MU)
        held = errors._replace(primal=jnp.maximum(errors.primal, violation), least_mu=least_mu)
        return select(state.penalising, held, errors)

    def review(
        self, state: State, errors: Errors, evidence: Evidence, switching: Array, switch: Callable[[State], State]
    ) -> State:
        """Begins, stiffens or abandons this phase. Outside it, restoration's `switch` is made if `switching`."""
        assert state.degeneracy is not None
        (signs, tried, penalty), status = state.degeneracy, state.progress.status
        stalled = (status == int(Status.STALLED)) & (state.last_error > self.request.loose)
        available = self.scaled.target_mu == 0  # under smoothing, mu may not fall freely
        doubted = available & (status == int(Status.SUCCESS)) & evidence.blinding
        signs += evidence.sign
        begins = available & ~tried & (stalled | doubted | (evidence.sign & (signs >= _SIGNS) & (status == RUNNING)))
        abandoned = state.penalising & (switching | stalled)
        penalty = jnp.minimum(penalty, jnp.fmax(_PENALTY_PER_MU * state.mu, self._last_penalty(state, errors)))
        status = first_status((begins | abandoned, RUNNING), (doubted, Status.STALLED), otherwise=status)
        state = state._replace(
            progress=state.progress._replace(status=status),
            degeneracy=Degeneracy(signs, tried | begins, penalty),
        )

        def change(state: State) -> State:
            assert state.degeneracy is not None
            changed = select(abandoned, self.first, select(begins, self._begun(state), switch(state)))
            record = state.degeneracy._replace(penalty=begins * _PENALTY_PER_MU * changed.mu)
            return changed._replace(progress=state.progress, degeneracy=record)

        return self.rarely(begins | abandoned | switching, change, state)

    def _last_penalty(self, state: State, errors: Errors) -> Array:
        """Under this the rows hold. A stiffer one would only shorten the steps along them."""
        return _LAST_VIOLATION / largest(self.elastic * state.dual / errors.allowance.rows)

    def _begun(self, state: State) -> State:
        """x stays, and the multipliers start afresh."""
        cones, mu = self.cones, jnp.maximum(state.mu, _FIRST_MU)
        centred = cones.recentre(state.model.values, 0 * state.dual, _PENALTY_PER_MU * mu**2)[0]
        slack = jnp.where(self.elastic, centred, state.slack)
        dual = cones.keep(jnp.minimum(mu * cones.inverse(slack), _MOST_FIRST_DUAL))
        return state.for_new_phase()._replace(slack=slack, dual=dual, mu=mu)


def is_leaving_saddle(state: State, shift: Array, standing_still: Array) -> Array:
    """mu waits meanwhile. Under a stiffer penalty the way down gains too little to measure, yet it curves as before."""
    return state.penalising & (shift > _MOST_SHIFT * state.mu) & ~standing_still
