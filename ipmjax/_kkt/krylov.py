"""Refinement that recovers what regularisation damps.

Plain refinement crawls along nearly dependent constraints. They are few, so a minimal-residual method (GCR)
with the regularised factor as its preconditioner finds each in about one pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.control import select, when, while_loop
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps, rounding
from ipmjax._kkt.matrices import Factor
from ipmjax._kkt.system import Step, System

_PLAIN_PASSES = 3  # of plain refinement, which is cheaper and often enough
_DIVERGENCE = 10  # the residual's growth in one such pass. Less can be rounding, beside a step that improved
_MEMORY = 12
_RESTARTS = 3
_PATIENCE = 4  # passes without progress, after which a solve that need not be exact is left as it is


class _Search(NamedTuple):
    best: Array
    error: Array
    point: Array
    residual: Array
    directions: Array
    images: Array  # orthonormal
    passes: Array
    idle_passes: Array  # since the error last halved


def solve_step(system: System, factor: Factor, right: Step, accuracy: float) -> Step:
    """For a method's step, whose rows are measured as in `System.size`."""
    return solve_exactly(system, factor, right, Step(jnp.ones_like(right.primal), 1 / (1 + system.weights)), accuracy)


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
        halved = error < 0.5 * state.error
        store = lambda table, row: lax.dynamic_update_index_in_dim(table, row, slot, 0, allow_negative_indices=False)
        return _Search(
            best=jnp.where(halved, point, state.best),
            error=jnp.where(halved, error, state.error),
            point=point,
            residual=residual,
            directions=store(state.directions, direction),
            images=store(state.images, image),
            passes=jnp.where(useful, state.passes + 1, _MEMORY * _RESTARTS),
            idle_passes=jnp.where(halved, 0, state.idle_passes + 1),
        )

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = state[0] + estimate(state[1])
        residual = target - apply(point)
        # A factor that is wrong in a few directions makes plain passes diverge, though the search can use it.
        diverging = (state[2] > 0) & (jnp.linalg.norm(residual) > _DIVERGENCE * jnp.linalg.norm(state[1]))
        return select(diverging, (*state[:2], jnp.int32(_PLAIN_PASSES)), (point, residual, state[2] + 1))

    def floor(point: Array) -> Array:
        """The residual that rounding alone leaves."""
        return jnp.maximum(goal, 4 * eps(point) * jnp.max(jnp.abs(point / scale)[:count]))

    def searching(state: _Search) -> Array:
        patient = accuracy == 0 or state.idle_passes < _PATIENCE
        return (state.error > floor(state.best)) & (state.passes < _MEMORY * _RESTARTS) & patient

    unfinished, zero = lambda state: (jnp.linalg.norm(state[1]) > goal) & (state[2] < _PLAIN_PASSES), jnp.int32(0)
    point, residual, _ = while_loop(unfinished, refine, (jnp.zeros_like(target), target, zero))
    error = jnp.linalg.norm(residual)

    def search_from(point: Array) -> Array:
        table = jnp.zeros((_MEMORY, len(target)), target.dtype)
        return while_loop(searching, search, _Search(point, error, point, residual, table, table, zero, zero)).best

    # Clearing the tables of a large problem costs as much as a pass.
    return part(size * when(error > floor(point), search_from, point))
