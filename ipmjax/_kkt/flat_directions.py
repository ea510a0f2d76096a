"""Solves a system that may be singular, since x can slide along a face that has no curvature.

That is so at a tie in a linear program, and within the tolerance of one. No step balances a force along such a face,
and a plain solve would divide it by a rounding error, or lean it on a row that is only nearly active. Here it is left
out, as by a pseudo-inverse.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select, while_loop
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import huge, rounding
from ipmjax._kkt.system import Step, System

_NOISE = 10  # times rounding. A force below this share of the right-hand side is not looked into
_EXPLAINED = 0.1  # the force along the face must be this share of what was unbalanced, and its own error less of it


class Face(NamedTuple):
    """The steps of the `uncurved` variables that leave the `held` rows as they are."""

    uncurved: Array
    held: Array
    metric: Array  # for each variable, a curvature that measures lengths along the face


class _Pass(enum.IntEnum):
    PLAIN = 0
    PROJECTION = 1
    REMAINDER = 2
    DONE = 3


class _Passes(NamedTuple):
    next: Array
    step: Step
    right: Step  # of the next pass
    balancing: Array  # the multipliers that the projection found
    unbalanced: Array  # by all the rows, held or not


def solve_across(face: Face, solve: Callable[[System, Step], Step], system: System, right: Step) -> Step:
    """If a plain `solve` leaves a force unbalanced, two more follow. All are in one loop, to be compiled once.

    The projection splits the force into a part along the face, and a part that multipliers balance. The remainder is
    what is left of `right` after both.
    """
    pull, no_dual = system.jacobian.apply_transposed, jnp.zeros_like(right.dual)
    on_face = lambda force: jnp.where(face.uncurved, force, 0)
    size = lambda force: largest(force / jnp.sqrt(face.metric))
    projecting = system._replace(
        diagonal=jnp.where(face.uncurved, face.metric, huge(no_dual)),
        weights=jnp.where(face.held, 0, jnp.maximum(system.weights, huge(no_dual))),
    )

    def advance(last: _Passes) -> _Passes:
        plain, projection = last.next == int(_Pass.PLAIN), last.next == int(_Pass.PROJECTION)
        found = solve(select(projection, projecting, system), last.right)
        dual = jnp.where(face.held, found.dual, 0)
        force, sliding = right.primal + pull(dual), projection * on_face(face.metric * found.primal)
        unbalanced = size(on_face(force) - sliding)
        suspect = plain & (unbalanced > _NOISE * rounding(force) * size(right.primal))
        explained = projection & (size(sliding) > jnp.maximum(_EXPLAINED * last.unbalanced, unbalanced / _EXPLAINED))
        remainder = Step(force - on_face(force), right.dual - system.weights * dual)
        return _Passes(
            next=jnp.where(suspect | explained, last.next + 1, int(_Pass.DONE)),
            step=select(projection, last.step, Step(found.primal, found.dual + last.balancing)),
            right=select(projection, remainder, Step(on_face(right.primal), no_dual)),
            balancing=dual * projection,
            unbalanced=size(on_face(right.primal + pull(found.dual))),
        )

    first = _Passes(jnp.int32(_Pass.PLAIN), right, right, no_dual, jnp.zeros((), no_dual.dtype))
    return while_loop(lambda last: last.next != int(_Pass.DONE), advance, first).step
