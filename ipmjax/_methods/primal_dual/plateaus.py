"""Keeping off a plateau, and finding the way back from one.

Where a function has levelled off, as a sigmoid does, its derivatives are lost in rounding. Such a point passes for a
minimum of the objective or of the violation. Functions that cannot level off are spared all of this.
"""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import scan
from ipmjax._backend.fusion import plain_reduce
from ipmjax._methods.primal_dual.state import Direction, State, Subproblem

_LEVELLED = 0.1  # a row's change over the second half of a step, as a share of that over the first
_SAMPLES = 0.5, 0.75, 1.0  # of the step. By two alone, a parabola near its top would seem level
_STRAY = 0.03  # in the variables' sizes: how much further outside an inequality one step may go
_THROWN = 3  # times the first size of x


def length_before_plateau(subproblem: Subproblem, state: State, direction: Direction, length: Array) -> Array:
    """If a row levels off along the step, no variable may move by more than its size.

    The search would take the whole step, since a row that overshoots onto a plateau is often less violated there.
    """
    if not _rows_may_level_off(subproblem):
        return length
    safe = 1 / state.length_of(direction.x)

    def shorten(length: Array) -> Array:
        values_at = lambda _, part: (None, subproblem.scaled.values(subproblem.advance(state, direction, part)[0])[1])
        values = scan(values_at, None, length * jnp.array(_SAMPLES, length.dtype))[1]
        early = jnp.abs(values[0] - state.model.values)
        late = plain_reduce("reduce_max", values, (0,)) - plain_reduce("reduce_min", values, (0,))
        return jnp.where(jnp.any(late + state.allowance.rows < _LEVELLED * early), jnp.minimum(safe, length), length)

    return subproblem.rarely((safe < length) & ~state.probing, shorten, length)


def lowest_values(subproblem: Subproblem, state: State) -> Array | None:
    """How low a step of the main phase may take each row, or `None` if there is no limit.

    A row that levels off is violated by little however far x strays, so the filter would trade it for any gain in the
    objective. Its slope tells what violation is small.
    """
    ineq = subproblem.rows.ineq
    if ineq.start == ineq.stop or not _rows_may_level_off(subproblem):
        return None
    leeway = _STRAY * state.model.jacobian.magnitudes().apply(state.sizes) + state.allowance.rows
    limited = subproblem.scaled.on & subproblem.rows.mask(ineq) & ~state.giving_way
    return jnp.where(limited, jnp.minimum(state.model.values, 0) - leeway, -jnp.inf)


def may_be_stranded(subproblem: Subproblem, growth: Array) -> Array | bool:
    """Whether a minimum of the violation may be only a plateau, onto which the steps have thrown x."""
    return _rows_may_level_off(subproblem) and growth > _THROWN


def way_back(first: State, state: State, inert: Array) -> Array | None:
    """The step that returns the `inert` variables to the start. Its search looks for the plateau's edge."""
    return None if state.retreat is None else jnp.where(inert, first.model.x - state.model.x, 0)


def _rows_may_level_off(subproblem: Subproblem) -> bool:
    return subproblem.rows.general > 0 and subproblem.scaled.problem.may_level_off[1]
