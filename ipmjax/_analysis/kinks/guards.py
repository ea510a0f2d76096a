"""Restates a 2-norm that is guarded against JAX's NaN derivative at 0, by a small constant, a floor or a `where`.

A small constant makes it smooth, but too sharp for Newton's method. The others leave the kink where it was.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.kinks.choices import COMPARISONS, margin_of
from ipmjax._analysis.kinks.forms import Read, Spelling
from ipmjax._analysis.kinks.norms import RESHAPES, Squares, Terms
from ipmjax._analysis.kinks.values import Values
from ipmjax._backend.listing import Line
from ipmjax._backend.sharding import replicated

_LARGEST_CONSTANT = 1.01e-6  # under the root. With a larger one it counts as smooth
_LARGEST_JUMP = 1.01e-5  # where a `where` changes sides. Lifting ignores it, but the last check does not
_LARGEST_REACH = 1.01e-3  # of a `where`. Its test may weigh the squares differently, which matters only within this
_MOST_ROUNDED = 20_000  # entries. More may have been solved as written, and not fit in memory as cones


class _Guard(NamedTuple):
    """A `where` that gives a constant while some values are near 0."""

    kept: int
    constant: float
    bases: frozenset[int]
    reach: float  # the norm of the bases at which it changes sides


class _GuardedSquares(Squares):
    def __init__(self, values: Values, outer: _Guard | None = None) -> None:
        super().__init__(values)
        self.outer, self.is_rounded = outer, False

    def plain(self, number: int) -> int:
        """Inside the `outer` guard, another one like it never acts."""
        line = self.values.makers.get(number := super().plain(number))
        inner = self.outer and line and _guard(self.values, line)
        is_idle = inner and self.outer and inner.bases == self.outer.bases and inner.reach <= self.outer.reach
        return self.plain(inner.kept) if inner and is_idle else number

    def addend(self, number: int) -> Terms | None:
        if not self.values.always(number, lambda value: (value >= 0) & (value <= _LARGEST_CONSTANT)):
            return self.terms(number)
        self.is_rounded = True
        return lambda read: jnp.sqrt(read(number))[..., None]


def unguarded(values: Values, line: Line) -> Spelling | None:
    guard, floor = _guard(values, line), 0.0
    root = values.makers.get(guard.kept) if guard else line
    if not root or not values.is_root(root):
        return None
    squares = _GuardedSquares(values, guard)
    maker = values.makers.get(inside := squares.plain(root.inputs[0]))
    for kept, other in (maker.inputs, maker.inputs[::-1]) if maker and maker.name == "max" else ():
        if (least := values.uniform(other)) is not None and least > 0:
            inside, floor = kept, least**0.5
    if not (terms := squares.terms(inside)) or squares.traced_weights:
        return None
    if guard and (
        squares.bases != guard.bases
        or guard.reach > _LARGEST_REACH
        or abs(guard.constant - guard.reach) > _LARGEST_JUMP
    ):
        return None
    if not guard and not floor and not (squares.is_rounded and line.equation.outvars[0].aval.size <= _MOST_ROUNDED):
        return None
    return functools.partial(_norm, terms, max(floor, guard.constant if guard else 0))


def _norm(terms: Terms, floor: float, read: Read) -> Array:
    norm = jnp.sqrt(jnp.sum(terms(lambda number: replicated(read(number))) ** 2, axis=-1))
    return jnp.maximum(norm, floor) if floor else norm


def _guard(values: Values, line: Line) -> _Guard | None:
    if line.name != "select_n" or len(line.inputs) != 3 or line.inputs[0] not in values.varying:
        return None
    holds = line.inputs[1] in values.moving  # whether its test does, near 0
    kept, constant = line.inputs[2 - holds], values.uniform(line.inputs[1 + holds])
    test = _before_reshapes(values, line.inputs[0])
    if constant is None or test is None or not (zone := _zone(values, test, holds)):
        return None
    return _Guard(kept, constant, *zone)


def _zone(values: Values, test: Line, holds: bool) -> tuple[frozenset[int], float] | None:
    """The bases and the reach, if the test has this result just where their norm is small."""
    of_all = test.name == ("reduce_and" if holds else "reduce_or")
    test = (of_all and _before_reshapes(values, test.inputs[0])) or test
    if test.name == ("eq" if holds else "ne"):
        measure, limit = sorted(test.inputs, key=values.is_concrete)
        reach = 0.0 if values.uniform(limit) == 0 else None
    elif test.name in COMPARISONS and not of_all:
        measure, limit = margin_of(test)[:: -1 if holds else 1]
        reach = values.uniform(limit)
    else:
        return None
    if reach is None or reach < 0:
        return None
    if of_all:
        return frozenset([measure]), reach
    squares, root = Squares(values), _before_reshapes(values, measure)
    measure, reach = (root.inputs[0], reach) if root and values.is_root(root) else (measure, reach**0.5)
    return squares.terms(measure) and (frozenset(squares.bases), reach)


def _before_reshapes(values: Values, number: int) -> Line | None:
    line = values.makers.get(number)
    return _before_reshapes(values, line.inputs[0]) if line and line.name in RESHAPES else line
