"""Along a narrow valley the gradient is as small as rounding error far from the answer. The last step says more."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Scales
from ipmjax._kkt.matrices import Hessian

_LAST_GAIN = 0.1  # times tol and the objective's scale
_SETTLED_SHARE = 0.01  # of the objective's own value
_PATIENCE = 20  # idle steps, after which that value need not have settled. With spare weights it creeps down for ever
_CORNER_PATIENCE = 5  # idle steps, or steep points that set no new low
_CURVATURE_NOISE = 4  # times eps and the Hessian's terms
# These are shares of x'|H|x.
_AS_GOOD_AS_ZERO = 1e-12  # a sum of squares whose residuals have six digits fewer than their terms
_BELOW_CANCELLATION = 0.03  # times eps. Terms that cancel could not leave so small a value


class Lows(NamedTuple):
    """Of the points that met the tolerance but for a steep slope. Rounding can make the slope, and the falls too."""

    least: Array  # objective
    since: Array  # how many have not lowered it

    @staticmethod
    def first(degrees: tuple[float, float], like: Array) -> "Lows | None":
        """A polynomial has no corners."""
        return Lows(jnp.full((), jnp.inf, like.dtype), jnp.int32(0)) if math.inf in degrees else None

    def after(self, value: Array, scales: Scales, tol: Array) -> "Lows":
        lower = is_falling(self.least, value, scales, tol)
        return Lows(jnp.where(lower, value, self.least), jnp.where(lower, 0, self.since + 1))


class LastStep(NamedTuple):
    """The Newton step that led to a point."""

    direction: Array  # at full length
    hessian: Hessian
    shift: Array  # all that damped it
    gain: Array  # how far the objective fell
    idle_steps: Array | int = 0  # in a row, just before it
    resolved: Array | bool = False  # it has found the end of the valley, so no slope there is endless
    lows: Lows | None = None  # before it


def still_gaining(last: LastStep, scales: Scales, tol: Array) -> Array:
    return last.gain > _LAST_GAIN * tol * scales.objective


def is_falling(before: Array, after: Array, scales: Scales, tol: Array) -> Array:
    """Whether a step lowered the objective, from `before` to `after`, by more than the tolerance."""
    return before - after > tol * jnp.maximum(scales.objective, jnp.abs(after))


def settled_within(last: LastStep, x: Array, value: Array, sizes: Array, pull: Array, tol: Array) -> Array:
    """A good fit leaves an objective far below its scale, so what is left to gain is also measured by its `value`.

    The rows `pull` on each variable, and what their own tolerance leaves open cannot settle. Nor can a value that
    tends to 0 with x. In those cases, and where the scale hides nothing, the limit is infinite.
    """
    work = sizes @ last.hessian.magnitudes().apply(sizes)
    hidden_by_scale = (value > jnp.maximum(_AS_GOOD_AS_ZERO, (tol / 10) ** 2) * work) & (value < tol * work)
    can_settle = (largest(x) > jnp.sqrt(tol)) & (value > tol * sizes @ pull) & (last.idle_steps < _PATIENCE)
    return jnp.where(hidden_by_scale & can_settle, _SETTLED_SHARE * value, jnp.inf)


def left_to_gain(last: LastStep, value: Array, sizes: Array) -> Array:
    """A short step that gains much has only come down a wall. A step that was damped, by a shift or by the rounding of
    the Hessian, can hide a slope of that damping times its length.
    """
    step, terms = last.direction, last.hessian.magnitudes().apply(sizes)
    length, work, promise = largest(step / sizes), sizes @ terms, step @ last.hessian.apply(step)
    doubt = _CURVATURE_NOISE * eps(step) * jnp.abs(step) @ terms
    hidden_slope = last.shift * length + jnp.where(promise <= doubt * length, doubt, 0)
    beyond_noise = (last.gain > 0) | (value < _BELOW_CANCELLATION * eps(step) * work)
    return jnp.maximum(jnp.minimum(last.gain, promise), jnp.where(beyond_noise, hidden_slope, 0))


def ridge_error(last: LastStep, stationarity: Array, sizes: Array, fall: Array, tol: Array) -> Array:
    """Beside a kink, as where two eigenvalues meet, the curvature has no bound and would excuse any gradient.

    But Newton's step stays long there and keeps its slope, unless a shift hides that. The error is 0, or too large for
    any status.
    """
    hidden_slope = last.shift * largest(last.direction / sizes)
    return (stationarity @ jnp.abs(last.direction) + hidden_slope > jnp.sqrt(tol) * fall) / tol


def may_leave_corner(last: LastStep, lows: Lows) -> Array:
    """On a sharp corner, curvature excuses a steep slope and keeps the step short. A few more may find a way down."""
    return jnp.maximum(last.idle_steps, lows.since) < _CORNER_PATIENCE
