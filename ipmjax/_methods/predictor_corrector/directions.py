"""Where a convex step goes, and how far: Mehrotra's predictor and corrector, with or without the embedding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import scan, select, when
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import eps
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.line_search import boundary_length, curved_fraction
from ipmjax._kkt.krylov import solve_step
from ipmjax._kkt.system import Step
from ipmjax._methods.predictor_corrector.factors import RETRY_GROWTH, factorise, regularised, worth_retrying
from ipmjax._methods.predictor_corrector.state import Direction, State, mean_gap
from ipmjax._problems.problem import Point

_LEAST_FRACTION = 0.99  # of the way to the boundary
_SETTLED = 3  # within this factor of its floor, mu needs no second-order correction
_WORTH_GUARDING = 4096  # matrix entries. A guard makes an accelerator wait, which costs more than two smaller solves


class _Aim(NamedTuple):
    """A direction removes `share` of the residuals, with ds + W dz = -target, and likewise for kappa."""

    share: Array
    target: Array
    kappa_target: Array
    centring: Array


class Newton:
    """The Newton system at one iterate, factored. For a try of the finish, the iterate is first moved to the guess."""

    def __init__(self, data: Equilibrated, state: State) -> None:
        self.data, self.state, (x, _, dual) = data, state, state.point
        self.point, self.residual = _starting_point(data, state)
        self.scaling = data.cones.scaling(self.point.slack, self.point.dual)
        jacobian = data.jacobian.rotate(self.scaling.frames.rotate)
        # Beside one huge cost, the regularisation must not swamp the others.
        weakest = jnp.minimum(1, state.assessment.weakest_cost / precision.WEAK_COST(x))
        balance = (1 + largest(x)) / (1 + largest(dual)) / weakest
        least = jnp.where(state.finishing, jacobian.general.regularisation.finish(x), jnp.zeros_like(balance))
        self.system, proximal = regularised(data, jacobian, self.scaling.weights, balance, state.regularisation, least)
        self.factor = factorise(self.system, proximal, state.boost)
        self.retry = worth_retrying(self.factor, RETRY_GROWTH * state.boost)

    def direction(self, refine_tries: bool) -> Direction:
        """Each kind is skipped unless some member of the batch needs it."""
        zero, embedded = jnp.zeros_like(self.state.kappa), self.state.embedded & ~self.state.finishing
        x, slack, dual = map(jnp.zeros_like, self.point)
        direction = Direction(x=x, slack=slack, dual=dual, tau=zero, kappa=zero, share=zero + 1)
        plain = ~embedded & ~self.retry
        if refine_tries:
            direction = when(plain & self.state.finishing, self._refined_try, direction)
            plain &= ~self.state.finishing
        guarded = refine_tries or self.data.matrix_entries >= _WORTH_GUARDING or self.data.cones.needs.centring
        direction = when(plain, self._plain, direction) if guarded else self._plain(direction)
        return when(embedded & ~self.retry, self._embedded, direction)

    def _plain(self, blank: Direction) -> Direction:
        """The second solve also refines the first. In a try of the finish, that is all that it does."""
        system, share, slack = self.system, blank.share, self.point.slack
        predictor = system.estimate(self.factor, self._right_side(share, slack))
        aim = self._corrector_aim(self._direction(predictor, share, slack))
        share, target = select(self.state.finishing, (share, slack), (aim.share, aim.target))
        change = system.estimate(self.factor, self._right_side(share, target).plus(system.apply(predictor), -1))
        return self._direction(predictor.plus(change), share, target)

    def _refined_try(self, blank: Direction) -> Direction:
        """A try from a splitting's guess has further to go, so two solves would leave too much of its error."""
        share, slack = blank.share, self.point.slack
        step = self.system.solve(self.factor, self._right_side(share, slack), precision.FINISH_ACCURACY(slack))
        return self._direction(step, share, slack)

    def _embedded(self, blank: Direction) -> Direction:
        """Solves for a unit change of tau, for the predictor and for the corrector, in one compiled loop."""
        (_, slack, dual), kappa, residual = self.point, self.state.kappa, self.residual
        gap = slack @ dual + kappa
        work = lambda direction: residual.dot(Step(direction.x, direction.dual))
        predictor_aim = _Aim(jnp.ones_like(kappa), slack, kappa, jnp.zeros_like(kappa, bool))

        def solve(carry: tuple[Direction, Direction, _Aim], stage: Array) -> tuple[Any, None]:
            per_tau, _, aim = carry
            base = self._direction(self._refined(self._right_side(aim.share, aim.target)), aim.share, aim.target)
            per_tau = select(stage == 0, base, per_tau)
            # The change of tau that reduces the duality gap by the same share as the residuals.
            tau = (aim.share * gap + work(base) - dual @ aim.target - aim.kappa_target) / (gap - work(per_tau))
            tau = jnp.where(aim.centring, 0, tau)
            direction = Direction(
                x=base.x + tau * per_tau.x,
                slack=base.slack + tau * (per_tau.slack + slack),
                dual=base.dual + tau * (per_tau.dual + dual),
                tau=tau,
                kappa=-aim.kappa_target - kappa * tau,
                share=aim.share,
            )
            return (per_tau, direction, select(stage == 0, predictor_aim, self._corrector_aim(direction))), None

        return scan(solve, (blank, blank, predictor_aim._replace(target=2 * slack)), jnp.arange(3))[0][1]

    def step_length(self, direction: Direction) -> Array:
        """The nearer the solution, the nearer the boundary a step may go, unless that is curved."""
        approach, nearest = self._approach(direction), precision.CONVEX_NEAREST_FRACTION(direction.x)
        flat = jnp.clip(1 - jnp.cbrt(1 - direction.share) / 10, _LEAST_FRACTION, nearest)
        length = boundary_length(approach, curved_fraction(approach) if self.data.cones.needs.centring else flat)
        return jnp.where(self.state.finishing, 1, length)

    def _right_side(self, share: Array, target: Array) -> Step:
        return Step(-share * self.residual.primal, self.scaling.frames.rotate(-share * self.residual.dual - target))

    def _direction(self, step: Step, share: Array, target: Array) -> Direction:
        frames, zero = self.scaling.frames, jnp.zeros_like(share)
        return Direction(
            x=jnp.where(self.data.free, step.primal, 0),
            slack=-target - frames.restore(self.scaling.weights * step.dual),
            dual=jnp.where(self.data.on, frames.restore(step.dual), 0),
            tau=zero,
            kappa=zero,
            share=share,
        )

    def _refined(self, right: Step) -> Step:
        system, needs = self.system, self.data.cones.needs
        near_vertex = self.data.short_of_digits and not needs.centring  # with a curved cone it would double the time
        if system.jacobian.general.regularisation.exact_equalities and not (needs.exact_steps or near_vertex):
            return system.solve(self.factor, right, precision.CONVEX_ACCURACY(right.primal))
        # Static pivots and nearly dependent active rows leave more error than plain refinement can remove.
        accuracy = 0 if needs.centring else precision.SPARSE_CONVEX_ACCURACY(right.primal)
        return solve_step(system, self.factor, right, accuracy)

    def _corrector_aim(self, predictor: Direction) -> _Aim:
        """Mehrotra's choice: the shorter the predictor's step, the more the corrector centres."""
        data, state, scaling = self.data, self.state, self.scaling
        sigma, now = (1 - boundary_length(self._approach(predictor), 1)) ** 3, mean_gap(data, state.point)
        enough = data.cones.needs.least_gap * state.assessment.gap_allowed / jnp.maximum(1, data.cones.degree(now))
        floor = jnp.where(data.target_mu > 0, data.target_mu, jnp.minimum(enough, now))
        # Once at that level, plain Newton steps settle on the central path.
        centring = (state.assessment.error <= 1) | (sigma * now < floor)
        mu = jnp.where(centring, floor, sigma * now)
        settled = centring & (now < _SETTLED * floor)
        correction = jnp.where(settled, 0, scaling.correction(predictor.slack, predictor.dual))
        return _Aim(
            share=jnp.where(centring, 1, 1 - sigma),
            target=state.point.slack - mu * scaling.dual_inverse() + correction,
            kappa_target=jnp.where(centring, 0, state.kappa - mu + predictor.tau * predictor.kappa),
            centring=centring,
        )

    def _approach(self, direction: Direction) -> Array:
        in_cones = jnp.maximum(*self.scaling.approach(direction.slack, direction.dual))
        return jnp.maximum(in_cones, jnp.maximum(-direction.tau, -direction.kappa / self.state.kappa))


def _starting_point(data: Equilibrated, state: State) -> tuple[Point, Step]:
    """The point that the step starts from, and its residual."""
    (x, slack, dual), residual = state.point, state.assessment.residual
    if state.finish is None:
        return state.point, residual
    start = Point(x, *state.finish.start(slack, dual, data.cones, eps(x)))
    return start, residual.plus(Step(data.pull(dual - start.dual), slack - start.slack))
