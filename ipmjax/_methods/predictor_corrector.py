"""The convex method: Mehrotra's predictor-corrector on the homogeneous self-dual embedding.

The embedding's scale tau is divided out after each step, so the iterate is always a point of the problem
itself. It grows along a certificate when the problem has no solution. Every right-hand side is then a
residual, which makes the regularisation a proximal term that does not move the answer.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import all_finite, do_while, scan, select, when
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import by_precision, eps, huge
from ipmjax._cones.product import Scalings
from ipmjax._cones.semidefinite import Semidefinite
from ipmjax._iteration.equilibrated import Assessment, Equilibrated, require_quadratic
from ipmjax._iteration.line_search import boundary_length
from ipmjax._iteration.method import RUNNING, Method, Progress, Ray, Request, first_status
from ipmjax._kkt.krylov import solve_exactly
from ipmjax._kkt.matrices import Factor, Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._problems.problem import Point, Problem
from ipmjax._solution import Status

_SHORT_STEP = 0.2
_MOST_PLAIN_STEPS = 15
_MOST_IDLE_STEPS = 12
_MOST_CENTRING_STEPS = 3


class PredictorCorrector(Method):
    """For a linear or convex quadratic objective with affine constraints, cones included.

    It picks its own start, and proves `INFEASIBLE` and `UNBOUNDED` with `Solution.certificate`.
    """

    _takes_cones: ClassVar[bool] = True
    _follows_central_path: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:
        require_quadratic(problem, "PredictorCorrector")

    def _step_limit(self, problem: Problem) -> int:
        return 200

    def _bind(self, problem: Problem, request: Request) -> "_Run":
        return _Run(problem, request)


class _State(NamedTuple):
    progress: Progress  # its error is that of `best`
    point: Point
    kappa: Array
    assessment: Assessment
    best: Point
    best_measures: Array  # the lowest error, infeasibility and unboundedness so far
    idle_steps: Array
    centring_steps: Array
    softening: Array  # shifts the error of elimination from the dual residual to the primal one
    careful: Array  # whether steps use the embedding and refinement
    descent: Array  # a direction of unbounded descent, once one is known; else 0


class _Direction(NamedTuple):
    x: Array
    slack: Array
    dual: Array
    tau: Array
    kappa: Array


class _Aim(NamedTuple):
    share: Array  # of the residuals to remove
    target: Array
    kappa_target: Array
    centring: Array


class _Run:
    def __init__(self, problem: Problem, request: Request) -> None:
        self.data = Equilibrated(problem, request)
        self.request, self.rows = request, problem.rows
        self.activity, self.cones = self.data.activity, self.data.cones
        self.degree = self.cones.degree(request.x)

    def point(self, state: _State) -> Point:
        near = state.progress.error <= self.request.loose
        return self.data.unscale(select(near, state.best, state.point))

    def ray(self, state: _State) -> Ray:
        return Ray(self.data.column_scale * state.descent, self.data.row_scale * state.point.dual)

    def first_state(self) -> _State:
        data, point = self.data, self._cold_start()
        if self.request.warm is not None:
            point = select(self.request.warm.usable, self._warm_start(), point)
        status = data.first_status(data.convex)
        return self._state_at(point, Progress.first(status, jnp.zeros_like(self.degree)), jnp.zeros_like(point.x))

    def _state_at(self, point: Point, progress: Progress, descent: Array) -> _State:
        kappa = positive_or(point.slack @ point.dual / jnp.maximum(1, self.degree), eps(descent))
        assessment = self.data.assess(point, self._q(descent))._replace(error=jnp.full_like(kappa, jnp.inf))
        never, count = jnp.full(3, jnp.inf, kappa.dtype), jnp.int32(0)
        return _State(
            progress,
            point,
            kappa,
            assessment,
            point,
            never,
            count,
            count,
            jnp.ones_like(kappa),
            jnp.any(descent != 0),
            descent,
        )

    def _q(self, descent: Array) -> Array:
        """A descent direction proves nothing without a feasible point, so the search goes on with q = 0."""
        return jnp.where(jnp.any(descent != 0), 0, self.data.q)

    def _cold_start(self) -> Point:
        """Minimises the objective plus the squared rows, then moves slacks and multipliers inside."""
        data, cones = self.data, self.cones
        # A bound that is far away should not pull the start towards itself.
        distance = jnp.where(self.rows.mask(slice(self.rows.ineq.start, None)), jnp.maximum(1, data.h / 1e3), 1)
        system, factor = self._factor(data.jacobian, cones.keep(distance**2), jnp.ones_like(self.degree), boost=1e4)
        x, dual = system.estimate(factor, Step(-data.q, -data.h))
        slack, identity = cones.keep(-dual * distance**2), cones.identity(dual)
        inside = lambda point: point + identity * jnp.maximum(0, 0.2 - 1.25 * cones.margin(point))
        dual = jnp.where(data.on, inside(dual) / distance, 0)
        return Point(jnp.where(data.free, x, 0), inside(slack), dual)

    def _warm_start(self) -> Point:
        """The old point, centred at a barrier level that grows with its distance from this solution."""
        data, cones, warm = self.data, self.cones, self.request.warm
        assert warm is not None
        x, dual = data.scale(self.request.x, warm.dual)
        difference = data.values(x) - dual
        slack, paired = cones.split(difference, jnp.zeros_like(warm.mu))
        distance = largest(jnp.concatenate(data.assess(Point(x, slack, cones.keep(paired, dual)), data.q).residual))
        mu = jnp.maximum(0.1 * distance**2, jnp.maximum(warm.mu * data.objective_scale, eps(x) ** 1.5))
        slack, paired = cones.split(difference, jnp.where(data.target_mu > 0, data.target_mu, mu))
        return Point(x, slack, cones.keep(paired, dual))

    def _factor(
        self, jacobian: Jacobian, weights: Array, balance: Array, softening: Array | float = 1, boost: float = 1
    ) -> tuple[System, Factor]:
        """`balance` is the size of the variables over that of the multipliers, the unit of a weight."""
        data, rows, like = self.data, self.rows, weights
        relative = jnp.where(rows.mask(rows.eq), 1, softening * by_precision(like, 1e-11, 1e-5)).astype(like.dtype)
        softness = jnp.where(rows.mask(rows.bounds), 1 / huge(like), relative * balance)
        system = data.system(jacobian, weights, softness)
        proximal = boost * by_precision(like, 1e-13, 1e-6) / balance

        def attempt(last: tuple[Factor, Array]) -> tuple[Factor, Array]:
            return system.factor(4 * eps(like) * last[1], proximal * last[1]), 30 * last[1]

        one = jnp.ones_like(balance)
        again = lambda last: ~last[0].succeeded & data.finite & data.convex & (last[1] < 1 / eps(like))
        return system, do_while(again, attempt, (jax.eval_shape(system.factor, one), one))[0]

    def _refine(self, system: System, factor: Factor, right: Step) -> Step:
        # Semidefinite problems are often degenerate, and their eigenvalues cost more than any refinement.
        if any(isinstance(block, Semidefinite) for block in self.rows.cones):
            return solve_exactly(system, factor, right, Step(jnp.ones_like(right.primal), 1 / (1 + system.weights)))
        return system.solve(factor, right, by_precision(right.primal, 1e-9, 1e-3), most=6)

    def step(self, state: _State) -> _State:
        (x, slack, dual), cones = state.point, self.cones
        scaling = cones.scaling(slack, dual)
        frames, residual = scaling.frames, state.assessment.residual
        balance = (1 + largest(x)) / (1 + largest(dual))
        system, factor = self._factor(
            self.data.jacobian.rotate(frames.rotate), scaling.weights, balance, state.softening
        )

        def newton(solve: Callable[[Factor, Step], Step], share: Array | float, target: Array) -> _Direction:
            """Removes `share` of the residual, with ds + W dz = -target."""
            step = solve(factor, Step(-share * residual.primal, frames.rotate(-share * residual.dual - target)))
            slack_step = -target - frames.restore(scaling.weights * step.dual)
            dual_step, zero = jnp.where(self.data.on, frames.restore(step.dual), 0), jnp.zeros_like(balance)
            return _Direction(jnp.where(self.data.free, step.primal, 0), slack_step, dual_step, zero, zero)

        predictor = newton(system.estimate, 1, slack)
        aim = self._aim(state, scaling, predictor)
        plain = newton(system.estimate, aim.share, aim.target), aim.share
        refined = functools.partial(newton, functools.partial(self._refine, system))
        direction, share = when(state.careful, lambda last: self._embedded(state, scaling, refined, last[0]), plain)

        near_one = jnp.clip(1 - jnp.cbrt(1 - share) / 10, 0.99, by_precision(x, 0.9999, 0.999))
        length = boundary_length(self._approach(state, scaling, direction), 0.99 if self.rows.cones else near_one)
        shrink = 1 / (1 + length * direction.tau)
        point = Point(
            x + shrink * length * direction.x,
            shrink * (slack + length * direction.slack),
            shrink * (dual + length * direction.dual),
        )
        kappa = shrink * (state.kappa + length * direction.kappa)
        return self._review(state, point, kappa, length, shrink * (1 - length * share))

    def _aim(self, state: _State, scaling: Scalings, predictor: _Direction) -> _Aim:
        """Mehrotra's choice: the shorter the predictor's step, the more the corrector centres."""
        _, slack, dual = state.point
        sigma = (1 - boundary_length(self._approach(state, scaling, predictor), 1)) ** 3
        now = slack @ dual / positive_or(self.degree, 1)
        # A curved cone loses its small eigenvalues to rounding if mu goes much lower than it needs to.
        enough = 0.2 * state.assessment.gap_allowed / self.degree if self.rows.cones else 0 * now
        floor = jnp.where(self.data.target_mu > 0, self.data.target_mu, jnp.minimum(enough, now))
        # Once at that level, plain Newton steps settle on the central path.
        centring = (state.assessment.error <= 1) | (sigma * now < floor)
        mu = jnp.where(centring, floor, sigma * now)
        settling = centring & (now < 3 * floor)
        correction = jnp.where(settling, 0, scaling.correction(predictor.slack, predictor.dual))
        kappa_target = jnp.where(centring, 0, state.kappa - mu + predictor.tau * predictor.kappa)
        return _Aim(
            jnp.where(centring, 1, 1 - sigma), slack - mu * scaling.dual_inverse() + correction, kappa_target, centring
        )

    def _embedded(
        self, state: _State, scaling: Scalings, newton: Callable[[Array, Array], _Direction], blank: _Direction
    ) -> tuple[_Direction, Array]:
        """Solves for a unit change of tau, for the predictor and for the corrector, in one compiled loop."""
        (_, slack, dual), kappa, residual = state.point, state.kappa, state.assessment.residual
        gap, one = slack @ dual + kappa, jnp.ones_like(kappa)
        work = lambda direction: residual.dot(Step(direction.x, direction.dual))

        def solve(carry: tuple[_Direction, _Direction, _Aim], stage: Array) -> tuple[Any, Array]:
            per_tau, _, aim = carry
            base = newton(aim.share, aim.target)
            per_tau = select(stage == 0, base, per_tau)
            # The change of tau that reduces the duality gap by the same share as the residuals.
            tau = (aim.share * gap + work(base) - dual @ aim.target - aim.kappa_target) / (gap - work(per_tau))
            tau = jnp.where(aim.centring, 0, tau)
            direction = _Direction(
                base.x + tau * per_tau.x,
                base.slack + tau * (per_tau.slack + slack),
                base.dual + tau * (per_tau.dual + dual),
                tau,
                -aim.kappa_target - kappa * tau,
            )
            return (per_tau, direction, select(stage == 0, predict, self._aim(state, scaling, direction))), aim.share

        predict = _Aim(one, slack, kappa, jnp.zeros_like(kappa, bool))
        (_, direction, _), shares = scan(solve, (blank, blank, predict._replace(target=2 * slack)), jnp.arange(3))
        return direction, shares[-1]

    def _approach(self, state: _State, scaling: Scalings, direction: _Direction) -> Array:
        in_cones = jnp.maximum(*scaling.approach(direction.slack, direction.dual))
        return jnp.maximum(in_cones, jnp.maximum(-direction.tau, -direction.kappa / state.kappa))

    def _review(self, before: _State, point: Point, kappa: Array, length: Array, promised: Array) -> _State:
        """Decides what follows a step that should have multiplied the residuals by `promised`."""
        data, cones, steps, seeking = self.data, self.cones, before.progress.steps, jnp.any(before.descent != 0)
        finite = all_finite(*point, kappa)
        point = select(finite, point, before.point)
        assessment = data.assess(point, self._q(before.descent))
        error, least_error = assessment.error, before.best_measures[0]
        measures = jnp.stack([error, assessment.infeasibility, assessment.unboundedness])
        mu = point.slack @ point.dual / jnp.maximum(1, self.degree)

        # Early on, long steps are progress even while every measure rises.
        striding = (length > 0.1) & (least_error > self.request.loose) & (before.idle_steps == 0) & (steps < 60)
        idle_steps = jnp.where(striding | jnp.any(measures < 0.9 * before.best_measures), 0, before.idle_steps + 1)
        stalled = ~finite | (idle_steps >= _MOST_IDLE_STEPS)

        best_measures = jnp.fmin(measures, before.best_measures)
        solved = best_measures[0] <= 1
        centring_steps = before.centring_steps + solved
        if self.rows.cones:
            # Off the central path, a point on a curved boundary is only within sqrt(mu) of the solution.
            aligned = largest(cones.keep(cones.product(point.slack, point.dual))) <= 10 * assessment.gap_allowed
            solved &= aligned | stalled | (error > 1) | (centring_steps > _MOST_CENTRING_STEPS) | (data.target_mu > 0)

        leeway = jnp.where(stalled, 100, 1)
        descends = assessment.unboundedness <= leeway
        status = first_status(
            (solved & seeking, Status.UNBOUNDED),
            (solved, Status.SUCCESS),
            (assessment.infeasibility <= leeway, Status.INFEASIBLE),
            (stalled & ~descends, Status.STALLED),
        )
        inexact, softening = self._answer_lag(before, assessment, promised)
        state = _State(
            progress=Progress(
                status, steps + 1, jnp.where(seeking, jnp.inf, best_measures[0]), mu / data.objective_scale, length
            ),
            point=point,
            kappa=jnp.where(before.careful, kappa, positive_or(mu, kappa)),
            assessment=assessment,
            best=select(error <= jnp.maximum(1, least_error), point, before.best),
            best_measures=best_measures,
            idle_steps=idle_steps,
            centring_steps=centring_steps,
            softening=softening,
            careful=before.careful | inexact | (length < _SHORT_STEP) | (steps >= _MOST_PLAIN_STEPS),
            descent=before.descent,
        )
        return when(descends & (status == RUNNING), self._seek_feasibility, state)

    def _answer_lag(self, before: _State, assessment: Assessment, promised: Array) -> tuple[Array, Array]:
        """Whether a residual that still matters fell by less than promised, and the softening that helps it."""
        dual_lags, primal_lags = (
            (largest(new) > 1.5 * (promised + 0.1) * largest(old)) & (error > 1)
            for new, old, error in zip(assessment.residual, before.assessment.residual, assessment.errors, strict=True)
        )
        dual_worse = assessment.errors[0] > assessment.errors[1]
        change = jnp.where(dual_worse, jnp.where(dual_lags, 10, 1), jnp.where(primal_lags, 0.1, 1))
        return dual_lags | primal_lags, jnp.clip(before.softening * change, 1e-3, by_precision(promised, 1e4, 1e2))

    def _seek_feasibility(self, state: _State) -> _State:
        identity, direction = self.cones.identity(state.point.slack), state.point.x
        progress = state.progress._replace(error=jnp.full_like(state.kappa, jnp.inf))
        return self._state_at(Point(jnp.zeros_like(direction), identity, identity), progress, direction)
