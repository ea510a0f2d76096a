"""What follows a step."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select, when
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import by_precision, eps
from ipmjax._iteration.line_search import Filter, Measures
from ipmjax._iteration.method import Progress, first_status
from ipmjax._iteration.scaled import Errors
from ipmjax._kkt.inertia import Convexified
from ipmjax._methods.primal_dual.state import Direction, Part, Restoration, State
from ipmjax._solution import Status

_MOST_FAILURES = 5
_MOST_IDLE_STEPS = 30
_MOST_ESCAPES = 10


class Review(Part):
    def conclude(
        self, before: State, state: State, newton: Convexified, direction: Direction, length: Array, accepted: Array
    ) -> State:
        """Decides what follows a step: an end, a lower barrier, or a change of problem."""
        scaled, model, restoring = self.scaled, state.model, state.restoring
        terms = scaled.curvature_terms(newton.system.hessian, before.model.x, model.x)
        weight = (~restoring).astype(model.x.dtype)
        errors = scaled.errors(
            model, state.slack, state.dual, terms, weight, self.violation(state), state.idle_steps >= 10
        )
        error = errors.worst

        escaped = before.stationary & accepted
        convex_here = (newton.shift == 0) & (before.least_shift == 0) & ~restoring
        converged = (before.stationary & ~accepted) | ((error <= 1) & (convex_here | (state.escapes >= _MOST_ESCAPES)))
        improved = error < 0.5 * state.best_error
        frozen = jnp.all(jnp.abs(model.x - before.model.x) <= 10 * eps(model.x) * jnp.abs(model.x))
        objective_size = jnp.maximum(scaled.objective_unit, jnp.abs(model.objective))
        falling = before.model.objective - model.objective > self.request.tol * objective_size
        idle_steps = jnp.where(improved | falling | ((error > self.request.loose) & ~frozen), 0, state.idle_steps + 1)
        # Where no feasible point is near, the multipliers can grow for ever while the filter accepts every step.
        limit = by_precision(error, 1e10, 1e6) * jnp.maximum(1, largest(model.gradient))
        runaway = (largest(state.dual) > limit) & (errors.primal > self.request.loose)
        must_restore = (~accepted | runaway) & ~restoring & ~converged & (errors.primal > 1)
        failures = jnp.where(accepted | must_restore, 0, state.failures + 1)
        stalled = (failures >= _MOST_FAILURES) | (idle_steps >= _MOST_IDLE_STEPS)

        settled = converged | (stalled & (error <= self.request.loose))
        violated = largest((model.values - state.slack) / scaled.row_unit) > self.request.loose * self.request.tol
        status = first_status(
            (converged & ~restoring, Status.SUCCESS),
            (restoring & settled & violated & ~state.was_feasible, Status.INFEASIBLE),
            (scaled.diverged(model, stalled), Status.UNBOUNDED),
            (stalled | converged, Status.STALLED),
        )
        # Following the central path closely only pays where the problem has shown itself to be hard.
        easy = (newton.shift == 0) & (state.last_shift == 0) & (length > 0.9)
        mu = (
            state.mu
            if self.rows.cones
            else self._lower_barrier(state, errors, frozen & accepted, jnp.where(easy, 100, 10))
        )
        mu = jnp.where(escaped, jnp.maximum(mu, jnp.minimum(-0.01 * length**2 * direction.curvature, 0.1)), mu)
        in_step = jnp.minimum(errors.excess / 100, errors.excess**2)  # mu must not outrun the residuals
        shift = jnp.maximum(newton.shift, state.least_shift)
        state = state._replace(
            progress=Progress(
                status,
                state.progress.steps + (~before.stationary | accepted),
                jnp.where(restoring, jnp.inf, error),
                before.mu / scaled.objective_scale,
                length,
            ),
            mu_floor=jnp.maximum(errors.least_mu, jnp.minimum(mu, in_step)) if self.rows.cones else None,
            last_shift=positive_or(newton.shift, state.last_shift),
            least_shift=jnp.where(failures > 0, jnp.maximum(100 * shift, 1e-4), 0),
            stationary=error <= 1,
            failures=failures,
            idle_steps=idle_steps,
            escapes=state.escapes + escaped,
            was_feasible=state.was_feasible | (~restoring & (errors.primal <= 1)),
            best_error=jnp.where(improved | escaped, error, state.best_error),
        )
        state = self.with_mu(state, mu)
        if self.rows.cones:  # their eigenvalues are worth a guard; otherwise it costs more than it saves
            return when(must_restore | restoring, self._switch_problem, state)
        return select(must_restore | restoring, self._switch_problem(state), state)

    def _lower_barrier(self, state: State, errors: Errors, forced: Array, closeness: Array) -> Array:
        """Lowers mu superlinearly for as long as the point solves the barrier problem to within closeness * mu."""
        mu = state.mu
        for attempt in range(3):
            error = jnp.maximum(errors.excess, largest(self.scaled.off_centre(state.slack, state.dual, mu)))
            solved = (error <= closeness * mu) | (forced & (attempt == 0))
            lowered = jnp.maximum(jnp.minimum(0.2 * mu, mu**1.5), jnp.minimum(mu, errors.least_mu))
            mu = jnp.where(solved, lowered, mu)
        return mu

    def _switch_problem(self, state: State) -> State:
        """Enters restoration, or leaves it if it has done enough."""
        model, cones, restoration = state.model, self.cones, state.restoration
        residual = model.values - state.slack
        violation = jnp.sum(jnp.abs(residual))
        main_mu = jnp.where(state.restoring, restoration.main_mu, state.mu)
        here = Measures(violation, model.objective + main_mu * cones.barrier(state.slack))
        acceptable = state.filter.allows(here)
        done = violation <= jnp.where(acceptable, 0.9, 1e-3) * restoration.entry_violation

        penalty = largest(residual)
        mu = jnp.where(state.restoring, main_mu, 0.01 * penalty)
        slack = jnp.where(self.elastic & ~state.restoring, cones.split(model.values, mu * penalty)[0], state.slack)
        central = mu * cones.apply(jnp.reciprocal, slack)
        switched = state._replace(
            slack=slack,
            dual=cones.keep(central, jnp.where(state.restoring, 0, -residual / penalty)),
            mu=mu,
            filter=select(state.restoring, select(acceptable, state.filter, Filter.empty(mu)), state.filter.add(here)),
            restoration=Restoration(jnp.where(state.restoring, 0, penalty), violation, main_mu),
            stationary=jnp.array(False),
            idle_steps=jnp.int32(0),
            best_error=jnp.full_like(mu, jnp.inf),
        )
        return select(~state.restoring | done, switched, state)
