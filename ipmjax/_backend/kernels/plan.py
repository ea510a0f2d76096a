"""Decides which operations share a kernel.

XLA's CPU kernels have one result each, so it makes one for every value that is kept, and repeats cheap work in each.
Here a kernel takes every operation of one shape that is ready at the same time.
"""

import collections
import math
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np

from ipmjax._backend.fusion import SHORT_SUM
from ipmjax._backend.jaxprs import ELEMENTWISE, MOVES, REDUCTIONS
from ipmjax._backend.listing import Line, Listing

LARGEST_ARRAY = 8192  # entries. Larger work outweighs its kernel, and XLA may spread it over threads
_LONGEST_SUM = 1024  # a shared kernel adds the terms one by one, which is slow and inexact for more
_REDUCTIONS = REDUCTIONS | {"reduce"}
_FREE = MOVES | {"abs", "convert_element_type", "iota", "neg", "not", "stop_gradient"}
_PLAIN_TYPES = (bool, np.int32, np.int64, np.float32, np.float64)
_TERMS = {"mul", "is_finite", "eq", "ne", "ge", "gt", "le", "lt"}  # free too, if only a reduction reads them


class Loop(NamedTuple):
    """What a kernel iterates over. Operations with the same loop can share it."""

    shape: tuple[int, ...]
    summed: tuple[int, ...] = ()  # the axes of a long reduction


class Kernel(NamedTuple):
    loop: Loop | None  # `None` for one operation that is left to XLA
    lines: list[Line]
    kept: list[Line]  # those whose results are read outside it


def plan_kernels(listing: Listing, invariant: Collection[int] = ()) -> list[Kernel]:
    """The kernels in an order in which they can run. A line that is in none is computed by whatever reads it.

    Work on `invariant` inputs alone stays out of them, so that XLA can still move it out of a loop.
    """
    graph = _Graph(listing, invariant)
    # From the end backwards, so that a value is computed as near as possible to its readers.
    waiting = {node: len(graph.readers[node]) for node in graph.loops}
    ready, kernels = {node for node, count in waiting.items() if not count}, []
    while ready:
        deepest = max(ready, key=lambda node: (graph.depth[node], node))
        loop = graph.loops[deepest]
        members = {node for node in ready if graph.loops[node] == loop} if loop else {deepest}
        ready -= members
        unvisited = list(members)
        while unvisited:
            for source in graph.sources[unvisited.pop()]:
                waiting[source] -= 1
                if waiting[source]:
                    continue
                if loop and graph.can_join(source, loop, members):
                    members.add(source)
                    unvisited.append(source)
                else:
                    ready.add(source)
        kernels.append(graph.kernel(loop, members))
    return kernels[::-1]


class _Graph:
    """A node is the index of a line that needs a kernel. An edge is true if one loop can hold both of its ends."""

    def __init__(self, listing: Listing, invariant: Collection[int]) -> None:
        self.lines = list(listing.lines)
        self.loops: dict[int, Loop | None] = {}
        self.depth: dict[int, int] = {}  # how many kernels must come before
        self.sources: dict[int, dict[int, bool]] = {}
        self.readers: dict[int, dict[int, bool]] = collections.defaultdict(dict)
        origins: dict[Hashable, dict[int, bool]] = collections.defaultdict(dict)
        fixed = {*invariant, *listing.constants}
        reduced = {line.inputs[0] for line in self.lines if line.equation.primitive.name in _REDUCTIONS}
        terms = {number for number in reduced if listing.readers[number] == 1}

        for node, line in enumerate(self.lines):
            name, loop = line.equation.primitive.name, _loop_of(line)
            sources: dict[int, bool] = {}
            for number in line.inputs:
                for source, aligned in origins[number].items():
                    sources[source] = sources.get(source, True) and aligned and name in ELEMENTWISE
            if fixed.issuperset(line.inputs) and (loop or name in _FREE):
                fixed.update(line.outputs)
            elif name in _FREE or (name in _TERMS and line.outputs[0] in terms):
                origins.update(dict.fromkeys(line.outputs, sources))
            else:
                self._add(node, loop, sources)
                origins.update(dict.fromkeys(line.outputs, {node: True}))
        self.returned = {node for number in listing.outputs for node in origins[number]}

    def _add(self, node: int, loop: Loop | None, sources: dict[int, bool]) -> None:
        self.loops[node] = loop
        self.sources[node] = {source: aligned and self.loops[source] == loop for source, aligned in sources.items()}
        self.depth[node] = 0
        for source, aligned in self.sources[node].items():
            self.readers[source][node] = aligned
            self.depth[node] = max(self.depth[node], self.depth[source] + (not aligned))

    def can_join(self, node: int, loop: Loop, members: set[int]) -> bool:
        return self.loops[node] == loop and all(
            aligned for reader, aligned in self.readers[node].items() if reader in members
        )

    def kernel(self, loop: Loop | None, members: set[int]) -> Kernel:
        nodes = sorted(members)
        kept = [node for node in nodes if node in self.returned or not members.issuperset(self.readers[node])]
        return Kernel(loop, [self.lines[node] for node in nodes], [self.lines[node] for node in kept])


def _loop_of(line: Line) -> Loop | None:
    equation, name = line.equation, line.equation.primitive.name
    if not (name in ELEMENTWISE or name in _REDUCTIONS) or len(line.outputs) != 1:
        return None
    operand, result = equation.invars[0].aval, equation.outvars[0].aval
    if not (0 < result.size <= LARGEST_ARRAY and operand.size and result.dtype in _PLAIN_TYPES):
        return None
    if name in ELEMENTWISE:
        return Loop(result.shape)
    axes = tuple(equation.params["dimensions" if name == "reduce" else "axes"])
    terms = math.prod(operand.shape[axis] for axis in axes)
    if terms <= SHORT_SUM:
        return Loop(result.shape)
    return Loop(operand.shape, axes) if terms <= _LONGEST_SUM and operand.size <= LARGEST_ARRAY else None
