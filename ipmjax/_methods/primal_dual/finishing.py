"""When a nonlinear solve tries the exact finish: after it has converged, and only where that changes the answer."""

import functools

import jax.numpy as jnp

from ipmjax._backend.control import select
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import row_compliance
from ipmjax._iteration.finish import is_decided
from ipmjax._iteration.line_search import Filter
from ipmjax._methods.primal_dual.checkpoints import stays_nearby
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.state import Direction, State, Subproblem
from ipmjax._solution import Status


class Finishing(Subproblem):
    def start(self, state: State) -> State:
        """For a try, mu falls with the pairs, so the point stays on the central path and any step can start there."""
        if state.finish is None:
            return state
        trying, shrink = state.finish.trying, eps(state.mu) ** 0.5
        slack, dual = state.finish.start(state.slack, state.dual, self.cones, shrink)
        return state._replace(
            slack=slack,
            dual=dual,
            mu=jnp.where(trying, shrink * state.mu, state.mu),
            filter=select(trying, Filter.empty(state.mu), state.filter),
            probing=state.probing & ~trying,
        )

    def review(self, before: State, start: State, newton: Newton, direction: Direction, after: State) -> State:
        """`after` is where the step from `start` has led."""
        if before.finish is None:
            return after
        ends = start.slack + direction.slack, start.dual + direction.dual
        wrong = before.finish.rows_to_exchange((before.slack, before.dual), ends, self.cones)
        # Where the solution is not unique, a step with so weak a barrier can go anywhere.
        sound = (after.progress.step_length > 0) & (newton.shift == 0) & stays_nearby(before, direction)
        error = jnp.where(sound, after.progress.error, jnp.inf)
        exact, finish, progress = before.finish.judge(error, wrong, before.progress)
        solved = (after.progress.status == int(Status.SUCCESS)) & (self.scaled.target_mu == 0)
        after = self.rarely(solved & ~before.finishing, functools.partial(self._begin, newton), after)
        following = select(before.finishing, after._replace(finish=finish, progress=progress), after)
        kept = select(before.finishing & ~exact, before, after)
        return kept._replace(finish=following.finish, progress=following.progress)

    def _begin(self, newton: Newton, state: State) -> State:
        assert state.finish is not None
        model, slack, paired = state.model, state.slack, self.cones.paired
        give = state.dual * row_compliance(model.jacobian, newton.hessian, model.gradient, state.allowance.scales)
        doubtful = paired & ~is_decided(slack, give)
        pays = jnp.any(doubtful) | (self.scaled.problem.is_quadratic & jnp.any(paired))
        finish, progress = state.finish.begin(pays, paired & (slack < give), state.progress)
        return state._replace(finish=finish, progress=progress)
