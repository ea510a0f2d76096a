"""What the strictly feasible methods share: Phase I, and a step whose slacks are the constraints' values."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._iteration.driver import Settings, run_one
from ipmjax._iteration.line_search import boundary_length
from ipmjax._iteration.method import RUNNING, Method, Request, first_status
from ipmjax._iteration.newton import Newton, NewtonRun, State
from ipmjax._iteration.scaled import DerivativeSizes, Scaled
from ipmjax._iteration.starts import barrier_share, first_x
from ipmjax._iteration.units import in_own_units
from ipmjax._problems.nearest import NearestProblem
from ipmjax._problems.problem import Problem
from ipmjax._solution import Status

PHASE_ONE_MU = 0.1
_DISTANT = 0.1  # an equality's distance, in the variables' units


def phase_one_failure(status: Array, nearest: NearestProblem, x: Array, request: Request) -> Array:
    """Why Phase I gave no point. Ending on the boundary means that there is no interior: `INFEASIBLE` too."""
    on_boundary = nearest.is_on_boundary(x, request.loose * request.tol)
    ended = (status != int(Status.NONFINITE)) & (status != int(Status.MAX_STEPS))
    empty = (status == int(Status.INFEASIBLE)) | (status <= int(Status.INACCURATE)) | on_boundary
    return first_status((~ended, status), (empty, Status.INFEASIBLE), otherwise=int(Status.STALLED))


class Line(NamedTuple):
    """The merit function along a step."""

    merit_at: Callable[[Array], Array]
    current: Array
    slope: Array
    noise: Array


class FeasibleRun(NewtonRun):
    def __init__(self, problem: Problem, request: Request, phase_one: Method) -> None:
        """`phase_one` is the method that finds an interior point."""
        problem, request, gain = in_own_units(problem, request)
        x, resumed = (first_x(problem, request), jnp.array(False) if request.warm is None else request.warm.usable)
        nearest = NearestProblem.like(problem, x, jnp.ones_like(x))
        outside = ~nearest.is_interior(x)
        # Newton's method can reach curved equalities from afar, but often jams against a boundary on the way.
        curved = problem.degrees[1] > 1 and problem.rows.size > problem.rows.equalities
        distant = jnp.abs(problem.evaluate(x)[1]) > _DISTANT * problem.jacobian(x).row_sizes()
        wanted = outside | (curved & ~resumed & jnp.any(distant[problem.rows.eq]))
        centred = Request(x, request.tol, jnp.full_like(request.tol, PHASE_ONE_MU), wanted=wanted)
        outcome = run_one(Settings(phase_one, phase_one._step_limit(problem)), nearest, centred)
        x = jnp.where(outside | (outcome.status == int(Status.SUCCESS)), outcome.point.x, x)
        interior = nearest.is_interior(x)
        failure = phase_one_failure(outcome.status, nearest, x, request)
        self.status = jnp.where(interior, RUNNING, failure)
        self.resumed = resumed & ~outside
        super().__init__(Scaled(problem, request, x, DerivativeSizes()), slacks=False)
        self.barrier_share = jnp.where(wanted, 1, barrier_share(self.scaled, gain))

    def first_mu(self, initial: float) -> Array:
        mu = (self.barrier_share * initial).astype(self.request.tol.dtype)
        if self.request.warm is not None:
            old = self.request.warm.mu * self.scaled.objective_scale
            mu = jnp.where(self.resumed, jnp.clip(old, jnp.sqrt(self.request.tol), initial), mu)
        return jnp.maximum(mu, self.scaled.target_mu)

    def equalities(self, values: Array) -> Array:
        return jnp.where(self.cones.paired, 0, values)

    def trial(self, state: State, newton: Newton, length: Array | float) -> Array:
        return self.scaled.clip(state.model.x + length * jnp.nan_to_num(newton.step.primal))

    def longest(self, state: State, newton: Newton, fraction: float) -> Array:
        """Stops short of where the linearised constraints reach 0."""
        change = self.cones.keep(state.model.jacobian.apply(newton.step.primal))
        return boundary_length(jnp.max(-change / self.cones.keep(state.slack, 1), initial=0), fraction)

    def line(
        self, state: State, newton: Newton, barrier: Callable[[Array], Array], pull: Array, multipliers: Array
    ) -> Line:
        """`barrier` is a function of the slacks, and `pull` is minus its gradient."""
        model, multipliers = state.model, self.equalities(multipliers)
        change = model.jacobian.apply(newton.step.primal)
        residual = self.equalities(model.values)
        slope = model.gradient @ newton.step.primal - (pull + multipliers) @ change
        penalty, _ = self.penalty_for(slope, residual, multipliers)

        def merit(objective: Array, values: Array) -> Array:
            value = self.merit(
                objective, self.equalities(values), barrier(self.cones.keep(values, 1)), multipliers, penalty
            )
            return jnp.where(self.cones.margin(values) > 0, value, jnp.inf)

        return Line(
            lambda length: merit(*self.scaled.values(self.trial(state, newton, length))),
            merit(model.objective, model.values),
            jnp.minimum(slope + penalty * residual @ change, 0),
            self.merit_noise(state, newton),
        )

    def move(self, state: State, newton: Newton, length: Array, dual: Array) -> State:
        model = self.scaled.model(self.trial(state, newton, length))
        return state._replace(model=model, slack=self.cones.keep(model.values), dual=dual)
