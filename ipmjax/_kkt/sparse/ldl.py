"""Runs a plan: A = LDL' with the pivots in a fixed order, and solves with it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.control import scan, while_loop
from ipmjax._backend.indexing import add_at, set_at, take
from ipmjax._backend.widening import product
from ipmjax._kkt.sparse.plan import WIDTH, Plan, Tape

T = TypeVar("T")


class LDL(NamedTuple):
    """The multipliers are stored in the order of the tapes that solve with them."""

    pivots: Array  # of each slot
    single_multipliers: Array
    panel_multipliers: Array  # L21 inv(L11), so that no solve waits for a diagonal block
    panel_inverses: Array  # inv(L11)'

    def solve(self, plan: Plan, right: Array) -> Array:
        split = plan.first_panel_slot
        vector = set_at(jnp.zeros(plan.slot_count, right.dtype), plan.slots, right)
        singles = (self.single_multipliers, *plan.single_solves.fields[1:])
        forward = lambda vector, entries, rows, columns: add_at(vector, rows, -entries * take(vector, columns))
        vector = _play(forward, vector, singles)
        vector = jnp.concatenate([vector[:split] / self.pivots[:split], self._solve_panels(plan, vector[split:])])
        backward = lambda vector, entries, rows, columns: forward(vector, entries, columns, rows)
        return take(_play(backward, vector, singles, reverse=True), plan.slots)

    def _solve_panels(self, plan: Plan, vector: Array) -> Array:
        if not plan.panel_count:
            return vector
        panels, _, rows = plan.panel_solves.fields
        tape = (self.panel_multipliers, panels, rows - plan.first_panel_slot)
        columns = lambda panels: WIDTH * panels[:, None] + np.arange(WIDTH, dtype=np.int32)

        def forward(vector: Array, blocks: Array, panels: Array, rows: Array) -> Array:
            return add_at(vector, rows, -jnp.sum(blocks * take(vector, columns(panels))[:, None], axis=2))

        def backward(vector: Array, blocks: Array, panels: Array, rows: Array) -> Array:
            return add_at(vector, columns(panels), -jnp.sum(blocks * take(vector, rows)[..., None], axis=1))

        half = product(self.panel_inverses.mT, _play(forward, vector, tape).reshape(-1, WIDTH))
        half /= self.pivots[plan.first_panel_slot :].reshape(-1, WIDTH)
        return _play(backward, product(self.panel_inverses, half).ravel(), tape, reverse=True)


def factor_ldl(plan: Plan, places: np.ndarray, entries: Array, signs: np.ndarray, jitter: Array) -> LDL:
    """The matrix has these `entries` at `places`, and `signs` is what each unknown's pivot is expected to be.

    A pivot moves towards its sign by `jitter` times the terms that it is the sum of, which covers their rounding.
    """
    slot_signs = np.zeros(plan.slot_count, np.int8)
    slot_signs[plan.slots] = signs
    stored = set_at(jnp.zeros(plan.size, entries.dtype), plan.ones, 1)
    stored = _factor_singles(plan, add_at(stored, places, entries), slot_signs, jitter)

    rows = stored[plan.first_panel_entry :].reshape(-1, WIDTH)
    rows, panel_pivots = _factor_panels(plan, rows, slot_signs[plan.first_panel_slot :].reshape(-1, WIDTH), jitter)
    pivots = jnp.concatenate([take(stored, plan.pivots[: plan.first_panel_slot]), panel_pivots.ravel()])

    single_places, _, columns = plan.single_solves.fields
    panels, row_places, _ = plan.panel_solves.fields
    inverses = take(rows, plan.panel_firsts[:, None] + WIDTH + np.arange(WIDTH, dtype=np.int32))
    below = take(rows, row_places) / take(panel_pivots, panels)[..., None, :]
    return LDL(
        pivots=pivots,
        single_multipliers=take(stored, single_places) / take(pivots, columns),
        panel_multipliers=product(below, take(inverses, panels)),
        panel_inverses=inverses,
    )


def _factor_singles(plan: Plan, stored: Array, slot_signs: np.ndarray, jitter: Array) -> Array:
    def update(stored: Array, targets: Array, left: Array, right: Array, pivots: Array, signs: Array) -> Array:
        term = take(stored, left) * take(stored, right) / take(stored, pivots)
        return add_at(stored, targets, signs.astype(term.dtype) * jitter * jnp.abs(term) - term)

    signs = np.zeros(plan.size, np.int8)
    signs[plan.pivots] = slot_signs
    return _play(update, stored, (*plan.single_updates.fields, signs[plan.single_updates.fields[0]]))


def _factor_panels(plan: Plan, rows: Array, signs: np.ndarray, jitter: Array) -> tuple[Array, Array]:
    """Leaves L21 D in the rows below each diagonal block and inv(L11)' in its identity. Gives the pivots too."""
    pivots, span = jnp.ones(signs.shape, rows.dtype), np.arange(WIDTH, dtype=np.int32)
    nudges = jitter * signs.astype(rows.dtype)

    def divide(state: tuple[Array, Array], panels: Array, places: Array) -> tuple[Array, Array]:
        rows, pivots = state
        own = take(plan.panel_firsts, panels)[:, None] + span
        columns = _eliminate(take(rows, jnp.concatenate([own, places], axis=1)).mT, take(nudges, panels))
        found = jnp.diagonal(columns, axis1=1, axis2=2)
        return set_at(rows, places, columns[..., WIDTH:].mT), set_at(pivots, panels, found)

    def update(state: tuple[Array, Array], panels: Array, targets: Array, left: Array, right: Array) -> Any:
        rows, pivots = state
        terms = product(take(rows, left), take(rows, right) / take(pivots, panels)[:, None])
        nudge = jnp.where(left[..., None] == right[:, None], take(row_nudges, targets)[..., None], 0)
        return add_at(rows, targets, nudge * jnp.abs(terms) - terms), pivots

    def level(state: tuple[Array, Array], ends: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        state = _play_part(divide, state, plan.eliminations, *ends[:2])
        return _play_part(update, state, plan.panel_updates, *ends[2:]), None

    if not plan.panel_count:
        return rows, pivots
    row_nudges = set_at(jnp.zeros(len(rows), rows.dtype), plan.panel_firsts[:, None] + span, nudges)
    limits = lambda tape: (np.append(np.int32(0), tape.ends[:-1]), tape.ends)
    return scan(level, (rows, pivots), (*limits(plan.eliminations), *limits(plan.panel_updates)))[0]


def _eliminate(columns: Array, nudges: Array) -> Array:
    """Gaussian elimination on panels of shape (count, columns, rows), which reads only their lower triangles."""
    column, row = np.arange(WIDTH, dtype=np.int32), np.arange(columns.shape[2], dtype=np.int32)
    pick = functools.partial(lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False)

    def next_pivot(columns: Array, k: Array) -> tuple[Array, Array, Array]:
        """Carried from step to step, so that the large update is one plain loop, which XLA vectorises."""
        known = pick(columns, k, axis=1)
        return columns, known, jnp.where(column > k, known[..., :WIDTH] / pick(known, k, axis=2), 0).mT

    step = lambda state, k: (next_pivot(state[0] - state[2] * state[1], k), None)
    columns += jnp.where(column[:, None] == row, nudges[..., None] * jnp.abs(columns), 0)
    return scan(step, next_pivot(columns, column[0]), column[1:])[0][0]


def _play(step: Callable[..., T], state: T, fields: tuple[Any, ...], reverse: bool = False) -> T:
    if not len(fields[0]):
        return state
    return scan(lambda state, items: (step(state, *items), None), state, fields, reverse)[0]


def _play_part(step: Callable[..., T], state: T, tape: Tape, first: Array, end: Array) -> T:
    def advance(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] + 1, step(carry[1], *(take(field, carry[0]) for field in tape.fields))

    return while_loop(lambda carry: carry[0] < end, advance, (first, state))[1] if len(tape.fields[0]) else state
