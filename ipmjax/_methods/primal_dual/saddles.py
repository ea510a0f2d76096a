"""Telling a minimum from a saddle.

A point that meets the tolerance, and is not known to be convex, gets one more step: a probe along the least curvature.
If that is negative, the probe must gain what it promises. If it is 0, derivatives say nothing, so values are compared.
Variables that have lost their effect on the way are first moved back, in a probe of their own: a retreat.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select
from ipmjax._backend.precision import rounding
from ipmjax._iteration.line_search import FilterTest, Lengths, Measures, armijo
from ipmjax._iteration.stopping import Errors
from ipmjax._methods.primal_dual.state import Direction, State, Subproblem, Trial

MOST_SADDLES = 10
_ESCAPE_SHARE = 0.1  # of the gain that negative curvature promises
_SURE_GAIN = 10  # times the least gain, which moving along the barrier's path could bring
_SHORTEST_LOOK = 0.01  # along a flat direction, in the variables' sizes
_CREEPING = 1e-3  # the length of a step, likewise
_MEASURABLE = 0.03  # likewise, times sqrt(tol). A shorter step may be rounding error
_NARROWEST_EDGE = 1e-7  # of a plateau, as a share of the way back. The barrier can push x a million times its size
_SLOW = 0.1  # the share of its slope that a step leaves. For a cubic it is a quarter
_MU_AFTER_SADDLE, _MOST_MU_AFTER_SADDLE = 0.01, 0.1  # the first is a share of the objective's fall
_LEAST_CENTRALITY = 1e-3  # of a pair's product over that mu. With much less, the next step is lost in rounding


class Probe(NamedTuple):
    """Judges trial points along a probe."""

    test: FilterTest
    curvature: Array
    by_value: Array
    retreating: Array
    least_gain: Array
    sure_gain: Array
    most_violation: Array

    @staticmethod
    def along(subproblem: Subproblem, state: State, direction: Direction, test: FilterTest) -> "Probe":
        least_gain = subproblem.request.tol * state.allowance.scales.objective
        hidden_noise = rounding(least_gain) * subproblem.scaled.derivative_sizes.objective
        return Probe(
            test=test,
            curvature=direction.curvature,
            by_value=state.flat & (direction.curvature == 0),
            retreating=state.retreating,
            least_gain=least_gain,
            sure_gain=_SURE_GAIN * least_gain + hidden_noise,
            most_violation=jnp.where(state.giving_way, jnp.inf, test.current.violation + jnp.sum(state.allowance.rows)),
        )

    def lengths(self, longest: Array) -> Lengths:
        """A flat direction is tried both ways. Beyond a boundary the merit is NaN, so it needs no `longest`."""
        downhill = Lengths(longest, jnp.sqrt(self.least_gain / jnp.abs(self.curvature)), jnp.full_like(longest, 0.5))
        flat = select(self.by_value, Lengths(1, _SHORTEST_LOOK, -0.5), downhill)
        return select(self.retreating, Lengths(1, _NARROWEST_EDGE, 0.5), flat)

    def judge(self, trial: Measures, length: Array) -> tuple[Array, Array]:
        """Whether the point is lower, and whether a retreat has yet to reach the edge of its plateau."""
        gain = jnp.where(self.by_value, self.sure_gain, -_ESCAPE_SHARE * length**2 * self.curvature / 2)
        sound = jnp.where(self.by_value, trial.violation <= self.most_violation, gain > _ESCAPE_SHARE * self.least_gain)
        below = lambda sign: armijo(self.test.current.merit, trial.merit, sign * gain, sign * self.test.noise.merit, 1)
        return sound & below(-1), self.retreating & sound & below(1)


def converged(before: State, error: Array, convex: Array, direction: Direction, trial: Trial) -> Array:
    """The tolerance is met (A-2), and the point is no saddle: it is `convex`, or a probe found no way down."""
    nothing_found = before.probing & ~before.retreating & ~trial.accepted & (direction.curvature == 0)
    return (error <= 1) & (convex | nothing_found)


def is_flat(subproblem: Subproblem, before: State, errors: Errors, direction: Direction, trial: Trial) -> Array:
    """Some variable has no curvature, or the last step has none, as near a point of inflection.

    Otherwise Newton's step removes nearly all of its slope. One of no length, from a stationary start, shows nothing.
    The suspicion lasts until a probe, since the steps that settle the objective may be too short to show it again.
    """
    if subproblem.scaled.problem.is_quadratic or before.secants is not None:
        return errors.flat
    length = before.length_of(direction.x)
    slow = (length > _MEASURABLE * jnp.sqrt(subproblem.request.tol)) & (
        errors.slope_left <= -_SLOW * jnp.abs(trial.slope)
    )
    return errors.flat | (~before.probing & (slow | before.flat | (length == 0)))


def trapped_at_saddle(before: State, direction: Direction, trial: Trial) -> Array:
    stationary_saddle = before.probing & (before.last_error <= 1) & (direction.curvature < 0)
    return stationary_saddle & (~trial.accepted | (before.setbacks.saddles >= MOST_SADDLES))


def near_saddle(before: State, errors: Errors, shift: Array, direction: Direction, loose: Array) -> Array:
    """The Hessian needs a shift, yet steps are short. Along a line of symmetry they only creep up to the saddle."""
    creeping = before.length_of(direction.x) <= _CREEPING
    return creeping & (shift > 0) & (errors.primal <= loose) & ~before.probing & ~before.restoring


def after_probe(subproblem: Subproblem, before: State, state: State, direction: Direction, trial: Trial) -> State:
    """Beyond a saddle the solve starts afresh, and with a low barrier it would jam. Any other step changes nothing."""
    found = jnp.where(before.probing, before.model.objective - state.model.objective, 0)
    fall = jnp.where(direction.curvature < 0, -(trial.length**2) * direction.curvature, found)
    mu = jnp.minimum(_MU_AFTER_SADDLE * fall, _MOST_MU_AFTER_SADDLE)
    dual = jnp.where(subproblem.linear, jnp.maximum(state.dual, _LEAST_CENTRALITY * mu / state.slack), state.dual)
    return state._replace(mu=jnp.maximum(state.mu, mu), dual=dual)
