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


def conjugate_gradients(system: System, factor: Factor, right: Step) -> tuple[Step, Array]:
    """The solution, and whether it converged."""
    rigid, nothing = system.weights == 0, jnp.zeros_like(right.dual)

    def project(point: Step, residual: Array) -> tuple[Step, Array, Step, Array]:
        """Moves what the active rows can balance into their multipliers, where it cannot swamp the rest."""
        step = system.estimate(factor, Step(residual, nothing))
        balanced = jnp.where(rigid, step.dual, 0)
        residual += system.jacobian.apply_transposed(balanced)
        point, step = Step(point.primal, point.dual + balanced), Step(step.primal, step.dual - balanced)
        return point, residual, step, jnp.abs(residual @ step.primal)

    def advance(search: _Search) -> _Search:
        image = system.apply(search.direction).primal
        length = search.error / positive_or(search.direction.primal @ image, jnp.nan)
        point, residual, step, error = project(
            search.point.plus(search.direction, length), search.residual - length * image
        )
        return _Search(point, residual, step.plus(search.direction, error / search.error), error, search.steps + 1)

    restart = lambda point: _Search(*project(point, right.primal - system.apply(point).primal), jnp.int32(0))
    start = system.estimate(factor, right)
    first = restart(start)
    size = first.error + start.primal @ system.hessian.magnitudes().apply(start.primal)
    goal, most = precision.KRYLOV_ACCURACY(size) ** 2 * size, min(_STEPS_PER_VARIABLE * len(right.primal), _MOST_STEPS)
    last = while_loop(lambda search: (search.error > goal) & (search.steps < most), advance, first)
    return last.point, (last.error <= goal) & (restart(last.point).error <= _DRIFT**2 * goal)
