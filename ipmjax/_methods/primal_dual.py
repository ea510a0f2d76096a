"""The general method: primal-dual interior point with a filter line search.

One kind of step serves two problems. The main one is min f + mu barrier(s) with c(x) = s. When its line search
fails, restoration solves min |c(x) - s|^2 / (2 penalty) + mu barrier(s) until the filter accepts a point. That
is the same Newton system with no objective and with `penalty` added to each row's weight.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ipmjax._cones.product import Scalings
from ipmjax._control import select, when
from ipmjax._kkt.inertia import Convexified, convexify, negative_curvature
from ipmjax._kkt.system import Step
from ipmjax._linalg import by_precision, eps, largest, positive_or
from ipmjax._methods.line_search import Filter, FilterTest, Measures, armijo, backtrack, boundary_length
from ipmjax._methods.method import Method, Progress, Request, check_setting, first_status
from ipmjax._methods.scaled import Errors, Model
from ipmjax._methods.starts import interior_start
from ipmjax._problems.problem import Point, Problem
from ipmjax._solution import Status

_DAMPING = 1e-5
_SLIGHT_BEND = 0.1
_MOST_FAILURES = 5
_MOST_IDLE_STEPS = 30
_MOST_ESCAPES = 10


class PrimalDual(Method):
    """For any twice differentiable problem, from any start. `initial_mu` is the first barrier level."""

    initial_mu: float = eqx.field(static=True, default=0.1, kw_only=True)

    _takes_cones: ClassVar[bool] = True
    _follows_central_path: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_setting("initial_mu", self.initial_mu, 0, float("inf"))

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request, self.initial_mu)


class _Restoration(NamedTuple):
    penalty: Array  # 0 outside restoration
    entry_violation: Array
    main_mu: Array


class _State(NamedTuple):
    progress: Progress
    model: Model
    slack: Array
    dual: Array
    mu: Array
    mu_floor: Array | None  # how far `_probe` may lower mu
    filter: Filter
    restoration: _Restoration
    last_shift: Array
    least_shift: Array  # raised after a failed line search, like a trust region that shrinks
    stationary: Array  # first-order conditions hold, but the curvature is in doubt
    failures: Array
    idle_steps: Array
    escapes: Array
    was_feasible: Array
    best_error: Array

    @property
    def restoring(self) -> Array:
        return self.restoration.penalty > 0


class _Direction(NamedTuple):
    x: Array
    slack: Array
    dual: Array
    curvature: Array  # negative for a step away from a saddle, else 0
    x_bend: Array | float = 0.0
    slack_bend: Array | float = 0.0


class _Run:
    def __init__(self, problem: Problem, request: Request, initial_mu: float) -> None:
        self.scaled, self.start, self.first_mu = interior_start(problem, request, initial_mu)
        self.request, self.rows = request, problem.rows
        self.activity, self.cones = self.scaled.activity, self.scaled.cones
        self.elastic = self.scaled.on & ~self.rows.mask(self.rows.bounds)
        self.first_violation = jnp.sum(jnp.abs(self.scaled.first_model.values - self.start.slack))

    def first_state(self) -> _State:
        model, mu = self.scaled.first_model, self.first_mu
        zero, count = jnp.zeros_like(mu), jnp.int32(0)
        status = first_status((~model.finite, Status.NONFINITE))
        return _State(
            progress=Progress.first(status, mu / self.scaled.objective_scale),
            model=model,
            slack=self.start.slack,
            dual=self.start.dual,
            mu=mu,
            mu_floor=mu if self.rows.cones else None,
            filter=Filter.empty(mu),
            restoration=_Restoration(zero, 1e3 * self.first_violation + 1e3, mu),
            last_shift=zero,
            least_shift=zero,
            stationary=jnp.array(False),
            failures=count,
            idle_steps=count,
            escapes=count,
            was_feasible=jnp.array(False),
            best_error=zero + jnp.inf,
        )

    def point(self, state: _State) -> Point:
        return self.scaled.unscale(state.model.x, state.slack, state.dual)

    def ray(self, state: _State) -> None:
        return None

    def step(self, state: _State) -> _State:
        scaling = self.cones.scaling(state.slack, state.dual)
        newton = self._factor(state, scaling)
        state, correction = self._probe(state, scaling, newton) if self.rows.cones else (state, 0.0)
        direction = self._direction(state, scaling, newton, correction)
        slack_approach, dual_approach = scaling.approach(direction.slack, direction.dual)
        fraction = jnp.clip(1 - state.mu, 0.99, 1 - by_precision(state.mu, 1e-8, 1e-3))
        if self.rows.cones:  # a point too near a curved boundary can hardly move along it
            slack_approach = dual_approach = jnp.maximum(slack_approach, dual_approach)
            fraction = 0.9 + 0.09 * boundary_length(slack_approach, 1) ** 2

        test = self._filter_test(state, direction, newton)
        first = boundary_length(slack_approach, fraction)
        direction = self._bend(state, scaling, newton, direction, first, fraction)
        length, accepted = self._search(state, direction, test, first)
        length = jnp.where(accepted, length, 0)
        x, slack = self._trial(state, direction, length)
        model = self.scaled.model(x)
        slack = self._reset(slack, model.values)
        accepted &= model.finite
        dual_length = self.cones.keep(boundary_length(dual_approach, fraction), length)
        dual = self._safeguard(state.dual + dual_length * direction.dual, slack, state.mu)
        remember = ~state.restoring & ~test.needs_descent(length)
        moved = state._replace(
            model=model,
            slack=slack,
            dual=dual,
            filter=select(remember, state.filter.add(test.current), state.filter),
        )
        return self._review(state, select(accepted, moved, state), newton, direction, length, accepted)

    def _factor(self, state: _State, scaling: Scalings) -> Convexified:
        model, restoring = state.model, state.restoring
        hessian = self.scaled.hessian(model.x, state.dual, (~restoring).astype(model.x.dtype))
        weights = scaling.weights + self.elastic * state.restoration.penalty
        system = self.scaled.system(hessian, model.jacobian.rotate(scaling.frames.rotate), weights)
        # Restoration has no curvature of its own along the constraints, so it is damped.
        damping = jnp.where(restoring & ~state.stationary, 1e-2 * jnp.sqrt(state.mu), 0)
        return convexify(
            system,
            state.last_shift,
            jnp.maximum(state.least_shift, damping),
            self.scaled.dependent_weight(model),
        )

    def _violation(self, state: _State) -> Array:
        """The residual of c(x) = s, which restoration lets the multipliers take up."""
        return state.model.values - state.slack + self.elastic * state.restoration.penalty * state.dual

    def _right_side(self, state: _State, scaling: Scalings, target: Array) -> Step:
        pull = state.model.jacobian.apply_transposed(state.dual - self._damping(state.mu))
        stationarity = jnp.where(state.restoring, 0, state.model.gradient) - pull
        return Step(
            jnp.where(self.scaled.free, -stationarity, 0),
            scaling.frames.rotate(-self._violation(state) - target),
        )

    def _probe(self, state: _State, scaling: Scalings, newton: Convexified) -> tuple[_State, Array]:
        """With curved cones, Mehrotra's predictor sets mu and corrects the step, which keeps it near the path."""
        assert state.mu_floor is not None
        frames = scaling.frames
        step = newton.system.estimate(newton.factor, self._right_side(state, scaling, state.slack))
        predictor = -state.slack - frames.restore(scaling.weights * step.dual), frames.restore(step.dual)
        reach = boundary_length(jnp.maximum(*scaling.approach(*predictor)), 1)
        wanted = (1 - reach) ** 2 * state.slack @ state.dual / self.cones.degree(reach)
        mu = jnp.where(state.failures > 0, state.mu, jnp.maximum(wanted, state.mu_floor))
        correction = jnp.where(mu == wanted, reach * scaling.correction(*predictor), 0)
        return self._with_mu(state, mu), correction

    def _with_mu(self, state: _State, mu: Array) -> _State:
        """The filter's merits belong to one barrier level."""
        stale = (mu != state.mu) & ~state.restoring | (state.failures > 0)
        return state._replace(mu=mu, filter=select(stale, Filter.empty(mu), state.filter))

    def _direction(
        self, state: _State, scaling: Scalings, newton: Convexified, correction: Array | float
    ) -> _Direction:
        model, frames = state.model, scaling.frames
        target = state.slack - state.mu * scaling.dual_inverse() + correction
        right = self._right_side(state, scaling, target)
        step = newton.system.solve(newton.factor, right, by_precision(state.mu, 1e-9, 1e-4), most=6)

        size = largest(newton.system.hessian.row_sizes())
        threshold = self.request.tol**0.75 * jnp.minimum(1, size) + 100 * eps(size) * size
        escape, curvature = negative_curvature(newton, threshold, state.stationary & (newton.shift > 0))
        reach = 0.1 * jnp.maximum(1, jnp.abs(escape.primal) @ jnp.abs(model.x) / (escape.primal @ escape.primal))
        escape = escape.times(jnp.where(escape.primal @ right.primal < 0, -reach, reach))
        step = select(state.stationary, escape, step)
        slack_step = -jnp.where(state.stationary, 0, target) - frames.restore(scaling.weights * step.dual)
        dual_step = jnp.where(self.scaled.on & ~state.stationary, frames.restore(step.dual), 0)
        return _Direction(step.primal, slack_step, dual_step, curvature * reach**2)

    def _bend(
        self,
        state: _State,
        scaling: Scalings,
        newton: Convexified,
        direction: _Direction,
        length: Array,
        fraction: Array,
    ) -> _Direction:
        """Curves the step to follow the constraints to second order, if a slight curve will do."""
        model, frames = state.model, scaling.frames
        values = self.scaled.values(self._trial(state, direction, length)[0])[1]
        missed = self.elastic * ((values - model.values) / length - model.jacobian.apply(direction.x)) / length
        bend = newton.system.estimate(newton.factor, Step(jnp.zeros_like(model.x), frames.rotate(-missed)))
        slack_bend = -frames.restore(scaling.weights * bend.dual)
        slight = length * largest(bend.primal) < _SLIGHT_BEND * largest(direction.x)
        # The arc lies between the straight step and the chord, so it is inside the cone if both are.
        chord = scaling.approach(direction.slack + length * slack_bend, direction.dual)[0]
        usable = slight & (length * chord <= fraction) & ~state.restoring
        return direction._replace(x_bend=jnp.where(usable, bend.primal, 0), slack_bend=jnp.where(usable, slack_bend, 0))

    def _trial(self, state: _State, direction: _Direction, length: Array) -> tuple[Array, Array]:
        x = state.model.x + length * (direction.x + length * direction.x_bend)
        return self.scaled.clip(jnp.where(jnp.isfinite(x), x, state.model.x)), state.slack + length * (
            direction.slack + length * direction.slack_bend
        )

    def _reset(self, slack: Array, values: Array) -> Array:
        """A slack below its inequality's value is raised to it, which lowers both violation and barrier."""
        return jnp.where(
            self.scaled.on & self.rows.mask(self.rows.ineq) & (values > slack + eps(slack) ** 0.5),
            values,
            slack,
        )

    def _damping(self, mu: Array) -> Array:
        """A slight pull towards the bounds. Without it the barrier drives x to infinity where f is flat."""
        return jnp.where(self.scaled.target_mu > 0, 0, _DAMPING * mu) * (self.scaled.on & ~self.elastic)

    def _measure(self, state: _State, objective: Array, values: Array, slack: Array) -> Measures:
        """The merit is the barrier function, restoration's objective, or at a saddle the Lagrangian."""
        residual = values - slack
        main = objective - jnp.where(state.stationary, state.dual @ residual, 0)
        restoring = residual @ (self.elastic * residual) / (2 * positive_or(state.restoration.penalty, 1))
        merit = jnp.where(state.restoring, restoring + 0 * objective, main) + state.mu * self.cones.barrier(slack)
        merit += self._damping(state.mu) @ slack
        return Measures(jnp.sum(jnp.abs(residual)), merit)

    def _filter_test(self, state: _State, direction: _Direction, newton: Convexified) -> FilterTest:
        model, penalty = state.model, positive_or(state.restoration.penalty, 1)
        current = self._measure(state, model.objective, model.values, state.slack)
        pull = self.elastic * (model.values - state.slack) / penalty
        restoring_slope = pull @ (model.jacobian.apply(direction.x) - direction.slack)
        slope = jnp.where(state.restoring, restoring_slope, model.gradient @ direction.x)
        slope += (self._damping(state.mu) - state.mu * self.cones.apply(jnp.reciprocal, state.slack)) @ direction.slack

        size = jnp.abs(model.x)
        row_terms = jnp.where(self.scaled.on, model.jacobian.magnitudes().apply(size) + jnp.abs(state.slack), 0)
        objective_terms = size @ (jnp.abs(model.gradient) + newton.system.hessian.map(jnp.abs).apply(size))
        merit_terms = jnp.abs(current.merit) + jnp.where(state.restoring, jnp.abs(pull) @ row_terms, objective_terms)
        noise = Measures(eps(size) * jnp.sum(row_terms), 10 * eps(size) * merit_terms)
        # A violation that has once needed restoration is not let in again, which breaks cycles.
        ceiling = 10 * jnp.maximum(1, state.restoration.entry_violation)
        return FilterTest(state.filter, current, slope, noise, self.first_violation, ceiling)

    def _search(self, state: _State, direction: _Direction, test: FilterTest, first: Array) -> tuple[Array, Array]:
        def accepts(length: Array) -> Array:
            x, slack = self._trial(state, direction, length)
            objective, values = self.scaled.values(x)
            trial = self._measure(state, objective, values, self._reset(slack, values))
            descends = armijo(test.current.merit, trial.merit, length * test.slope, test.noise.merit)
            gain = length**2 * direction.curvature / 2
            escapes = (gain < -self.request.tol) & armijo(test.current.merit, trial.merit, gain, -test.noise.merit, 0.1)
            return jnp.where(
                state.stationary, escapes, jnp.where(state.restoring, descends, test.accepts(trial, length))
            )

        least = jnp.where(state.restoring, 0, test.least_length())
        least = jnp.where(state.stationary, jnp.sqrt(self.request.tol / jnp.abs(direction.curvature)), least)
        return backtrack(accepts, first, least)

    def _safeguard(self, dual: Array, slack: Array, mu: Array) -> Array:
        """Keeps each linear row's multiplier within a wide band round mu / s."""
        linear = self.cones.paired & self.rows.mask(slice(self.rows.eq.start, None))
        central = mu / jnp.where(linear, slack, 1)
        return jnp.where(linear, jnp.clip(dual, 1e-10 * central, 1e10 * central), dual)

    def _review(
        self,
        before: _State,
        state: _State,
        newton: Convexified,
        direction: _Direction,
        length: Array,
        accepted: Array,
    ) -> _State:
        """Decides what follows a step: an end, a lower barrier, or a change of problem."""
        scaled, model, restoring = self.scaled, state.model, state.restoring
        terms = scaled.curvature_terms(newton.system.hessian, before.model.x, model.x)
        weight = (~restoring).astype(model.x.dtype)
        errors = scaled.errors(
            model, state.slack, state.dual, terms, weight, self._violation(state), state.idle_steps >= 10
        )
        error = errors.worst

        escaped = before.stationary & accepted
        convex_here = (newton.shift == 0) & (before.least_shift == 0) & ~restoring
        converged = (before.stationary & ~accepted) | ((error <= 1) & (convex_here | (state.escapes >= _MOST_ESCAPES)))
        improved = error < 0.5 * state.best_error
        frozen = jnp.all(jnp.abs(model.x - before.model.x) <= 10 * eps(model.x) * jnp.abs(model.x))
        falling = before.model.objective - model.objective > self.request.tol * jnp.maximum(
            scaled.objective_unit, jnp.abs(model.objective)
        )
        idle_steps = jnp.where(improved | falling | ((error > self.request.loose) & ~frozen), 0, state.idle_steps + 1)
        must_restore = ~accepted & ~restoring & ~converged & (errors.primal > 1)
        failures = jnp.where(accepted | must_restore, 0, state.failures + 1)
        stalled = (failures >= _MOST_FAILURES) | (idle_steps >= _MOST_IDLE_STEPS)

        violated = largest((model.values - state.slack) / scaled.row_unit) > self.request.loose * self.request.tol
        status = first_status(
            (converged & ~restoring, Status.SUCCESS),
            (
                restoring & violated & ~state.was_feasible & (converged | (stalled & (error <= self.request.loose))),
                Status.INFEASIBLE,
            ),
            (scaled.diverged(model, stalled), Status.UNBOUNDED),
            (stalled | converged, Status.STALLED),
        )
        # Following the central path closely only pays where the problem has shown itself to be hard.
        easy = (newton.shift == 0) & (state.last_shift == 0) & (length > 0.9)
        mu = self._lower_barrier(state, errors, frozen & accepted, jnp.where(easy, 100, 10))
        mu = state.mu if self.rows.cones else mu
        mu = jnp.where(escaped, jnp.clip(-0.01 * length**2 * direction.curvature, mu, 0.1), mu)
        shift = jnp.maximum(newton.shift, state.least_shift)
        state = state._replace(
            progress=Progress(
                status,
                state.progress.steps + (~before.stationary | accepted),
                jnp.where(restoring, jnp.inf, error),
                before.mu / scaled.objective_scale,
                length,
            ),
            mu_floor=jnp.maximum(errors.least_mu, jnp.minimum(mu, jnp.minimum(errors.excess / 100, errors.excess**2)))
            if self.rows.cones
            else None,
            last_shift=positive_or(newton.shift, state.last_shift),
            least_shift=jnp.where(failures > 0, jnp.maximum(100 * shift, 1e-4), 0),
            stationary=error <= 1,
            failures=failures,
            idle_steps=idle_steps,
            escapes=state.escapes + escaped,
            was_feasible=state.was_feasible | (~restoring & (errors.primal <= 1)),
            best_error=jnp.where(improved | escaped, error, state.best_error),
        )
        state = self._with_mu(state, mu)
        if self.rows.cones:  # their eigenvalues are worth a guard; otherwise it costs more than it saves
            return when(must_restore | restoring, self._switch_problem, state)
        return select(must_restore | restoring, self._switch_problem(state), state)

    def _lower_barrier(self, state: _State, errors: Errors, forced: Array, closeness: Array) -> Array:
        """Lowers mu superlinearly for as long as the point solves the barrier problem to within closeness * mu."""
        mu = state.mu
        for attempt in range(3):
            error = jnp.maximum(errors.excess, largest(self.scaled.off_centre(state.slack, state.dual, mu)))
            solved = (error <= closeness * mu) | (forced & (attempt == 0))
            lowered = jnp.maximum(jnp.minimum(0.2 * mu, mu**1.5), jnp.minimum(mu, errors.least_mu))
            mu = jnp.where(solved, lowered, mu)
        return mu

    def _switch_problem(self, state: _State) -> _State:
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
            restoration=_Restoration(jnp.where(state.restoring, 0, penalty), violation, main_mu),
            stationary=jnp.array(False),
            idle_steps=jnp.int32(0),
            best_error=jnp.full_like(mu, jnp.inf),
        )
        return select(~state.restoring | done, switched, state)
