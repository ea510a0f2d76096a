"""Solves the Newton system of a minimum when only products with its Hessian are known.

The preconditioner has the true rows and a diagonal Hessian, so every direction keeps the linearised constraints.
On those directions the system is positive definite (Gould, Hribar and Nocedal, 2001).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import while_loop
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import huge
from ipmjax._kkt.matrices import Factor
from ipmjax._kkt.system import Step, System

_STEPS_PER_VARIABLE, _MOST_STEPS = 50, 10_000
_DRIFT = 1e3  # of the true residual from the one that the recurrence carries


class _Search(NamedTuple):
    point: Step
    residual: Array
    direction: Step
    error: Array  # the squared residual, in the preconditioner's norm
    steps: Array


def project(system: System, factor: Factor, rigid: Array, point: Step, residual: Array) -> tuple[Step, Array, Step]:
    """Moves what the `rigid` rows can balance into their multipliers, where it cannot swamp the rest of the residual.

    Gives the new point, that rest, and the preconditioner's step for it.
    """
    primal, dual = system.estimate(factor, Step(residual, jnp.zeros_like(point.dual)))
    dual = jnp.where(system.weights < huge(dual), dual, 0)
    balanced = jnp.where(rigid, dual, 0)
    residual += system.jacobian.apply_transposed(balanced)
    return Step(point.primal, point.dual + balanced), residual, Step(primal, dual - balanced)


def conjugate_gradients(system: System, factor: Factor, right: Step) -> tuple[Step, Array]:
    """The solution, and whether it converged."""

    def search_from(point: Step, residual: Array, steps: Array) -> _Search:
        point, residual, step = project(system, factor, system.weights == 0, point, residual)
        return _Search(point, residual, step, jnp.abs(residual @ step.primal), steps)

    def advance(search: _Search) -> _Search:
        image = system.apply(search.direction).primal
        length = search.error / positive_or(search.direction.primal @ image, jnp.nan)
        moved = search.point.plus(search.direction, length), search.residual - length * image
        new = search_from(*moved, search.steps + 1)
        return new._replace(direction=new.direction.plus(search.direction, new.error / search.error))

    restart = lambda point: search_from(point, right.primal - system.apply(point).primal, jnp.int32(0))
    start = system.estimate(factor, right)
    first = restart(start)
    size = first.error + start.primal @ system.hessian.magnitudes().apply(start.primal)
    goal, most = precision.KRYLOV_ACCURACY(size) ** 2 * size, min(_STEPS_PER_VARIABLE * len(right.primal), _MOST_STEPS)
    last = while_loop(lambda search: (search.error > goal) & (search.steps < most), advance, first)
    return last.point, (last.error <= goal) & (restart(last.point).error <= _DRIFT**2 * goal)
