"""Makes the Newton system that of a minimum, and finds a way down where it is not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import all_finite, do_while, while_loop
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps, huge
from ipmjax._kkt.matrices import Factor
from ipmjax._kkt.system import Step, System

# The schedule of Waechter and Biegler's algorithm IC.
_FIRST_SHIFT = 1e-4
_FIRST_GROWTH, _GROWTH, _DECAY = 100, 8, 3
_LEAST_SHIFT = 1e-30  # only against underflow, since an objective may fall to a tiny share of its first size
_LEAST_INVERSE_ITERATIONS, _INVERSE_ITERATIONS = 8, 60
_FLAT_ITERATIONS = 2  # where no curvature is negative. More would single out one of several flat directions


class Convexified(NamedTuple):
    system: System
    factor: Factor
    shift: Array  # 0 unless the curvature had to be corrected


class _Attempt(NamedTuple):
    factor: Factor
    shift: Array
    dependent: Array
    next_shift: Array
    again: Array


def convexify(
    system: System,
    last_shift: Array,
    least_shift: Array | float,
    dependent_weight: Array | float,
    unit: Array | float = 1,
) -> Convexified:
    """Adds the smallest multiple of `unit` to the diagonal, on Waechter and Biegler's schedule, that factors.

    Dependent equalities get `dependent_weight`, since their multipliers would otherwise have no bound.
    """
    rows, like, own = system.jacobian.rows, system.diagonal, system.jacobian.general.regularisation
    jitter = jnp.asarray(own.jitter(like) * eps(like), like.dtype)
    first_shift = jnp.where(last_shift > 0, jnp.maximum(last_shift / _DECAY, _LEAST_SHIFT), _FIRST_SHIFT)
    growth = jnp.where(last_shift > 0, _GROWTH, _FIRST_GROWTH).astype(like.dtype)

    # No shift cures a NaN, and trying would hold up the rest of a batch.
    curable = all_finite(system.hessian.row_sizes(), system.weights, system.regularisation)

    def modified(shift: Array, dependent: Array) -> System:
        weighted = jnp.pad(dependent, (rows.eq.start, rows.size - rows.eq.stop))
        weights = jnp.where(weighted, jnp.maximum(system.weights, dependent_weight), system.weights)
        return system._replace(diagonal=system.diagonal + shift * unit, weights=weights)

    def attempt(last: _Attempt) -> _Attempt:
        shift = last.next_shift
        factor = modified(shift, last.dependent).factor(jitter, own.pivot(like) * unit)
        found = factor.succeeded & jnp.any(factor.dependent) & ~jnp.any(last.dependent)
        raised = jnp.maximum(growth * shift, first_shift)
        return _Attempt(
            factor,
            shift,
            jnp.where(found, factor.dependent, last.dependent),
            jnp.where(found, shift, raised),
            found | (~factor.succeeded & curable & (shift < huge(like))),
        )

    shift, none = jnp.asarray(least_shift, like.dtype), jnp.zeros(rows.equalities, bool)
    initial = _Attempt(jax.eval_shape(system.factor, jitter), shift, none, shift, jnp.array(True))
    final = do_while(lambda last: last.again, attempt, initial)
    corrected = jnp.where(final.shift > least_shift, final.shift, 0)
    return Convexified(modified(final.shift, final.dependent), final.factor, corrected)


def shift_after(failed_search: Array, shift: Array, objective_scale: Array) -> Array:
    """The least shift for the next step. After a failed line search it shortens the step, like a trust region."""
    return jnp.where(failed_search, jnp.maximum(_FIRST_GROWTH * shift, jnp.fmin(_FIRST_SHIFT, objective_scale)), 0)


def irregular(like: Array) -> Array:
    """A fixed vector, with entries of size 0.5 to 1, that shares no symmetry with a problem."""
    phase = jnp.sin(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 1.5 * 2.399963)
    return (phase + jnp.where(phase < 0, -1, 1)) / 2


def least_curvature(convexified: Convexified, sizes: Array, threshold: Array, wanted: Array) -> tuple[Step, Array]:
    """A direction along the active constraints, with largest entry 1 in units of `sizes`, and the curvature along it.

    Inverse iteration tends to the least curvature. Its solves are refined, because a regularised row gives way and
    would show curvature that is not there. It does no work unless `wanted`, and gives curvature 0 if it finds none
    below -`threshold`.
    """
    system, factor, shift = convexified
    no_dual = jnp.zeros_like(system.weights)

    def iterate(state: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        vector = state[0].primal / sizes**2
        image = system.solve(factor, Step(vector, no_dual), precision.NEWTON_ACCURACY(sizes))
        length = positive_or(largest(image.primal / sizes), 1)
        unit = image.times(1 / length)
        # (K + shift) image = vector gives the Rayleigh quotient without forming K.
        return unit, unit.primal @ (vector / length - shift * unit.primal / sizes**2), state[2] + 1

    def unfinished(state: tuple[Step, Array, Array]) -> Array:
        found = (state[1] < -threshold) & (state[2] >= _LEAST_INVERSE_ITERATIONS)
        return wanted & ~found & (state[2] < jnp.where(shift > 0, _INVERSE_ITERATIONS, _FLAT_ITERATIONS))

    # Flat variables are most often the factors of a product that should be positive.
    start = jnp.where(shift > 0, irregular(sizes), jnp.abs(irregular(sizes)))
    initial = (Step(sizes * start, no_dual), jnp.zeros_like(shift), jnp.int32(0))
    direction, curvature, _ = while_loop(unfinished, iterate, initial)
    return direction, jnp.where(curvature < -threshold, curvature, 0)
