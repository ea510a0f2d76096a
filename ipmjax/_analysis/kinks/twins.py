"""Merges kinks that lie along one surface, as in `buy * max(u, 0) + sell * min(u, 0)`.

One of them may bend the wrong way while their sum does not. Each is one of its branches plus a multiple of the hinge
max(u, 0). If they are only added up, the hinge can be added once, with the sum of its weights.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.kinks.choices import bend_of
from ipmjax._analysis.kinks.forms import Kink, Read, Spelling
from ipmjax._analysis.kinks.graph import Graph
from ipmjax._analysis.kinks.sums import Difference, Sample, is_linear, proportion
from ipmjax._analysis.kinks.values import dtype_of, is_real, rerun, shape_of
from ipmjax._backend.jaxprs import ELEMENTWISE, INDEX_OPERANDS, MOVES
from ipmjax._backend.listing import Line
from ipmjax._backend.sharding import shaped_like

_SUMS = MOVES | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "pvary"}


class _Corner(NamedTuple):
    """Its value is `below` + `bend` max(margin, 0), and also `above` + `bend` max(-margin, 0)."""

    line: Line
    margin: Difference
    below: Spelling
    above: Spelling
    bend: Spelling
    flat_side: int  # -1 or 1 if the branch below or above is 0

    @property
    def flipped(self) -> "_Corner":
        return self._replace(below=self.above, above=self.below, flat_side=-self.flat_side)


def merged_twins(graph: Graph) -> Iterator[tuple[int, Spelling]]:
    for corners in _creases(graph):
        if len(corners) > 1 and (lines := _until_joined(graph, [corner.line for corner in corners])):
            # A hinge of the user's keeps its side, so that a limit far away or at infinity cancels nothing.
            side = -next((corner.flat_side for corner in corners if corner.flat_side), -1)
            yield from ((each.line.outputs[0], each.below if side > 0 else each.above) for each in corners)
            yield lines[-1].outputs[0], functools.partial(_with_hinge, corners, side, lines)


def _with_hinge(corners: list[_Corner], side: int, lines: list[Line], read: Read) -> Array:
    first, *second = map(read, corners[0].margin)
    like, total = read(corners[0].line.outputs[0]), lines[-1].outputs[0]
    hinge = shaped_like(like, jnp.maximum(side * (first - sum(second)), 0))

    def effect(hinge: Array) -> Array:
        changed = {each.line.outputs[0]: shaped_like(like, each.bend(read) * hinge) for each in corners}
        return jnp.sum(rerun(lines, read, changed)(total))

    terms = jax.grad(effect)(hinge) * hinge
    return read(total) + (terms if terms.shape == read(total).shape else jnp.sum(terms))


def _creases(graph: Graph) -> Iterator[list[_Corner]]:
    """Each corner is turned to have the margin of the first in its list."""
    sources = _sources(graph)
    found: dict[Hashable, list[list[_Corner]]] = collections.defaultdict(list)
    for corner in filter(None, (_corner(graph, kink) for kink in graph.kinks)):
        key = shape_of(corner.line), dtype_of(corner.line), *sorted(set().union(*map(sources, corner.margin)))
        for crease in found[key]:
            link = proportion(graph, corner.margin, crease[0].margin, dtype_of(corner.line))
            factor = link.factor(Sample(graph)) if link else 0
            if np.all(factor == 1) or np.all(factor == -1):
                crease.append(corner if np.all(factor == 1) else corner.flipped)
                break
        else:
            found[key].append([corner])
    return (crease for creases in found.values() for crease in creases)


def _sources(graph: Graph) -> Callable[[int], frozenset[int]]:
    """Gives the varying values that one is a sum of."""

    @functools.cache
    def sources(number: int) -> frozenset[int]:
        if is_linear(graph, number := graph.original(number)):
            return frozenset().union(*map(sources, graph.makers[number].inputs))
        return frozenset([number] * (number in graph.varying))

    for line in graph.lines:  # in order, so that the recursion stays shallow
        sources(line.outputs[0] if line.outputs else 0)
    return sources


def _corner(graph: Graph, kink: Kink) -> _Corner | None:
    line, value = kink.line, lambda number: lambda read: read(number)
    if type(kink) is not Kink:
        return None
    if line.name == "abs":
        return _Corner(
            line, (line.inputs[0],), lambda read: -read(line.inputs[0]), value(line.inputs[0]), lambda _: 2, 0
        )
    if bend := bend_of(graph, line):
        if bend.may_degenerate:
            return None
        margin, (below, above), weight = bend.second, line.inputs[1:], bend.factor
    else:
        sign = kink.sign()
        margin, (above, below), weight = tuple(line.inputs), line.inputs[::sign], lambda read: sign
    is_zero = lambda number: graph.always(number, lambda value: value == 0)
    return _Corner(line, margin, value(below), value(above), weight, is_zero(above) - is_zero(below))


def _until_joined(graph: Graph, kinks: list[Line]) -> list[Line] | None:
    """The lines that add them up, into one number or entry by entry, if nothing else reads them on the way."""
    readers, lines, entrywise = graph.reader_counts, [], True
    waiting = {kink.outputs[0]: readers[kink.outputs[0]] for kink in kinks}  # for so many more readers
    for line in graph.lines:
        if not (reached := waiting.keys() & line.inputs):
            continue
        if not _is_linear_in(graph, line, reached):
            return None
        lines.append(line)
        entrywise &= line.name in ELEMENTWISE and shape_of(line) == shape_of(kinks[0])
        waiting |= {number: waiting[number] - 1 for number in reached} | {line.outputs[0]: readers[line.outputs[0]]}
        waiting = {number: count for number, count in waiting.items() if count}
        if len(waiting) == 1 and (entrywise or line.equation.outvars[0].aval.size == 1):
            return lines
    return None


def _is_linear_in(graph: Graph, line: Line, reached: set[int]) -> bool:
    name, inputs = line.name, line.inputs
    if name == "convert_element_type":
        return is_real(line)
    if name in ("mul", "dot_general"):
        return any(map(graph.is_fixed, inputs))
    settings = (INDEX_OPERANDS | {"select_n": slice(1), "div": slice(1, 2)}).get(name)
    is_known = name in _SUMS or (settings is not None and not name.endswith("dot_general"))
    return is_known and len(line.outputs) == 1 and all(map(graph.is_fixed, inputs[settings or slice(0)]))
