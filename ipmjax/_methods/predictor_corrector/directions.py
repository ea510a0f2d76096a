"""Where a convex step goes, and how far: Mehrotra's predictor and corrector, with or without the embedding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import do_while, scan, select, when
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import eps, huge
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.line_search import boundary_length, curved_fraction
from ipmjax._kkt.krylov import solve_exactly
from ipmjax._kkt.matrices import Factor, Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._methods.predictor_corrector.state import Direction, State, mean_gap

_RETRY_GROWTH = 30  # of the regularisation, after a factorisation fails
_LEAST_FRACTION = 0.99  # of the way to the boundary
_SETTLED = 3  # within this factor of its floor, mu needs no second-order correction

Solver = Callable[[Factor, Step], Step]


def factorise(
    data: Equilibrated, jacobian: Jacobian, weights: Array, balance: Array, factor: Array | float = 1, boost: float = 1
) -> tuple[System, Factor]:
    """`balance` is the size of the variables over that of the multipliers, which is the unit of a weight."""
    rows, like, own = data.rows, weights, jacobian.general.regularisation
    equality = own.convex_equality(like) * (1 if own.exact_equalities else factor)
    relative = jnp.where(rows.mask(rows.eq), equality, factor * precision.CONVEX_REGULARISATION(like)).astype(
        like.dtype
    )
    system = data.system(jacobian, weights, jnp.where(rows.mask(rows.bounds), 1 / huge(like), relative * balance))
    proximal = boost * own.proximal(like) / balance

    def attempt(last: tuple[Factor, Array]) -> tuple[Factor, Array]:
        return system.factor(4 * eps(like) * last[1], proximal * last[1]), _RETRY_GROWTH * last[1]

    one = jnp.ones_like(balance)
    again = lambda last: ~last[0].succeeded & data.finite & data.convex & (last[1] < 1 / eps(like))
    return system, do_while(again, attempt, (jax.eval_shape(system.factor, one), one))[0]


class _Aim(NamedTuple):
    """A direction removes `share` of the residuals, with ds + W dz = -target, and likewise for kappa."""

    share: Array
    target: Array
    kappa_target: Array
    centring: Array


class Newton:
    """The Newton system at one iterate, factored."""

    def __init__(self, data: Equilibrated, state: State) -> None:
        self.data, self.state, (x, slack, dual) = data, state, state.point
        self.scaling = data.cones.scaling(slack, dual)
        jacobian = data.jacobian.rotate(self.scaling.frames.rotate)
        # Beside one huge cost, the regularisation must not swamp the others.
        weakest = jnp.minimum(1, state.assessment.weakest_cost / precision.WEAK_COST(x))
        balance = (1 + largest(x)) / (1 + largest(dual)) / weakest
        self.system, self.factor = factorise(data, jacobian, self.scaling.weights, balance, state.regularisation)

    def direction(self) -> Direction:
        """Each kind is skipped unless some member of the batch needs it."""
        zero = jnp.zeros_like(self.state.kappa)
        x, slack, dual = map(jnp.zeros_like, self.state.point)
        blank = Direction(x=x, slack=slack, dual=dual, tau=zero, kappa=zero, share=zero + 1)
        return when(self.state.embedded, self._embedded, when(~self.state.embedded, self._plain, blank))

    def _plain(self, blank: Direction) -> Direction:
        predictor = self._solve(self.system.estimate, blank.share, self.state.point.slack)
        aim = self._corrector_aim(predictor)
        return self._solve(self.system.estimate, aim.share, aim.target)

    def _embedded(self, blank: Direction) -> Direction:
        """Solves for a unit change of tau, for the predictor and for the corrector, in one compiled loop."""
        (_, slack, dual), kappa, residual = self.state.point, self.state.kappa, self.state.assessment.residual
        gap = slack @ dual + kappa
        work = lambda direction: residual.dot(Step(direction.x, direction.dual))
        predictor_aim = _Aim(jnp.ones_like(kappa), slack, kappa, jnp.zeros_like(kappa, bool))

        def solve(carry: tuple[Direction, Direction, _Aim], stage: Array) -> tuple[Any, None]:
            per_tau, _, aim = carry
            base = self._solve(self._refined, aim.share, aim.target)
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
        return boundary_length(approach, curved_fraction(approach) if self.data.cones.needs.centring else flat)

    def _solve(self, solver: Solver, share: Array, target: Array) -> Direction:
        frames, residual, zero = self.scaling.frames, self.state.assessment.residual, jnp.zeros_like(share)
        step = solver(self.factor, Step(-share * residual.primal, frames.rotate(-share * residual.dual - target)))
        return Direction(
            x=jnp.where(self.data.free, step.primal, 0),
            slack=-target - frames.restore(self.scaling.weights * step.dual),
            dual=jnp.where(self.data.on, frames.restore(step.dual), 0),
            tau=zero,
            kappa=zero,
            share=share,
        )

    def _refined(self, factor: Factor, right: Step) -> Step:
        system, needs = self.system, self.data.cones.needs
        # A curved cone's weights spread too far for static pivots and plain refinement.
        if needs.exact_steps or (needs.centring and not system.jacobian.general.regularisation.exact_equalities):
            return solve_exactly(system, factor, right, Step(jnp.ones_like(right.primal), 1 / (1 + system.weights)))
        return system.solve(factor, right, precision.CONVEX_ACCURACY(right.primal))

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
