"""Refinement that recovers what regularisation damps.

Plain refinement crawls along nearly dependent constraints. They are few, so a minimal-residual method (GCR)
with the regularised factor as its preconditioner finds each in about one pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select, while_loop
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps, rounding
from ipmjax._kkt.matrices import Factor
from ipmjax._kkt.system import Step, System

_MEMORY = 12
_RESTARTS = 3


class _Search(NamedTuple):
    best: Array
    error: Array
    point: Array
    residual: Array
    directions: Array
    images: Array  # orthonormal
    passes: Array


def solve_exactly(system: System, factor: Factor, right: Step, units: Step, accuracy: float = 0) -> Step:
    """To rounding, or to a relative `accuracy`. `units` turns each entry of a residual into a comparable number."""
    count = len(right.primal)
    part = lambda vector: Step.of(vector, count)
    scale = units.joined
    size = positive_or(jnp.max(jnp.abs(scale * right.joined)), 1)
    target = scale * right.joined / size
    apply = lambda vector: scale * system.apply(part(vector)).joined
    estimate = lambda residual: system.estimate(factor, part(residual / scale)).joined
    noise, goal = rounding(target), max(rounding(target), accuracy)

    def search(state: _Search) -> _Search:
        slot = state.passes % _MEMORY
        direction = estimate(state.residual)
        image = apply(direction)
        before = jnp.linalg.norm(image)
        overlap = jnp.where(jnp.arange(_MEMORY) < slot, state.images @ image, 0)
        direction, image = direction - overlap @ state.directions, image - overlap @ state.images
        length = jnp.linalg.norm(image)
        # What is left after near-total cancellation is rounding, and would send the multipliers far away.
        useful = length > noise * jnp.maximum(before, noise)
        direction, image = (jnp.where(useful, vector / length, 0) for vector in (direction, image))
        point = state.point + (image @ state.residual) * direction
        residual = target - apply(point)
        error = jnp.linalg.norm(residual)
        best, least = select(error < 0.5 * state.error, (point, error), (state.best, state.error))
        store = lambda table, row: jnp.where(jnp.arange(_MEMORY)[:, None] == slot, row[None], table)
        passes = jnp.where(useful, state.passes + 1, _MEMORY * _RESTARTS)
        return _Search(
            best, least, point, residual, store(state.directions, direction), store(state.images, image), passes
        )

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = state[0] + estimate(state[1])
        return point, target - apply(point), state[2] + 1

    def floor(point: Array) -> Array:
        """The residual that rounding alone leaves."""
        return jnp.maximum(goal, 4 * eps(point) * jnp.max(jnp.abs(point / scale)[:count]))

    unfinished = lambda state: (jnp.linalg.norm(state[1]) > goal) & (state[2] < 3)
    point, residual, _ = while_loop(unfinished, refine, (jnp.zeros_like(target), target, jnp.int32(0)))
    table = jnp.zeros((_MEMORY, len(target)), target.dtype)
    initial = _Search(point, jnp.linalg.norm(residual), point, residual, table, table, jnp.int32(0))
    final = while_loop(lambda s: (s.error > floor(s.best)) & (s.passes < _MEMORY * _RESTARTS), search, initial)
    return part(size * final.best)
