"""Restates a program so that XLA compiles the kernels of `plan.py`. No result changes beyond rounding."""

import collections
import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.fusion import is_one_kernel, is_stored, stored
from ipmjax._backend.jaxprs import SIMPLE, all_equations, called_program, opened, scan_counts
from ipmjax._backend.kernels.plan import LARGEST_ARRAY, Kernel, plan_kernels
from ipmjax._backend.listing import Line, Listing
from ipmjax._backend.unstable import bind, evaluate
from ipmjax._backend.widening import at_width_of

_SHORT_BODY = 40  # equations. XLA's own kernels for such a loop are as few
_COMBINERS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def regrouped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which must have no effects. The result must not be differentiated."""

    def call(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, (), *jax.tree.leaves(arguments)))

    return call


def together(arrays: Sequence[Array]) -> Sequence[Array]:
    """The same arrays, all of one shape, computed by one kernel.

    Only a reduction can have several results. So each is padded with a zero, and summed over those two terms.
    """
    if len(arrays) == 1:
        return [stored(arrays[0])]
    zeros = tuple(np.asarray(-0.0).astype(array.dtype) for array in arrays)  # x + -0 is x, even for x = -0
    padding = [(1, 0, 0), *[(0, 0, 0)] * arrays[0].ndim]
    with at_width_of(*arrays):
        terms = tuple(lax.pad(lax.broadcast(a, (1,)), zero, padding) for a, zero in zip(arrays, zeros, strict=True))
        return lax.reduce(terms, zeros, lambda left, right: tuple(map(jnp.add, left, right)), (0,))


def _run(program: Any, invariant: Collection[int], *inputs: Array) -> list[Array]:
    listing = Listing(program, _inlined, SIMPLE.__contains__)
    values = _Values(listing, inputs)
    for kernel in plan_kernels(listing, invariant):
        _launch(kernel, values)
    return values.read(listing.outputs)


class _Values:
    """By number. One that no kernel has given is computed when it is first read."""

    def __init__(self, listing: Listing, inputs: Sequence[Array]) -> None:
        self.known = dict(enumerate(inputs)) | listing.constants
        self._makers = {number: line for line in listing.lines for number in line.outputs}
        self._views: dict[int, list[int]] = collections.defaultdict(list)  # those computed from each in that way

    def read(self, numbers: Sequence[int]) -> list[Any]:
        wanted = list(numbers)  # a stack, since chains can be longer than Python's recursion allows
        while wanted:
            if wanted[-1] in self.known:
                wanted.pop()
            elif missing := [number for number in self._makers[wanted[-1]].inputs if number not in self.known]:
                wanted += missing
            else:
                self.compute(line := self._makers[wanted.pop()])
                for number in line.inputs:
                    self._views[number] += line.outputs
        return [self.known[number] for number in numbers]

    def compute(self, line: Line) -> None:
        results = bind(line.equation, *self.read(line.inputs), **_regrouped_body(line.equation))
        self.known.update(zip(line.outputs, results, strict=True))

    def replace(self, lines: Sequence[Line], arrays: Sequence[Array]) -> None:
        """Later readers must not reach into the kernel through a free value that was computed inside it."""
        numbers = [line.outputs[0] for line in lines]
        stale = numbers.copy()
        while stale:
            self.known.pop(number := stale.pop(), None)
            stale += self._views.pop(number, [])
        self.known.update(zip(numbers, arrays, strict=True))


def _launch(kernel: Kernel, values: _Values) -> None:
    if kernel.loop is None:
        values.compute(kernel.lines[0])
    elif kernel.loop.summed:
        for lines in _by_precision(kernel.lines):
            values.replace(lines, _reduce_together(lines, kernel.loop.summed, values))
    else:
        for line in kernel.lines:
            values.compute(line)
        for lines in _by_precision(kernel.kept):
            values.replace(lines, together(values.read([line.outputs[0] for line in lines])))


def _by_precision(lines: list[Line]) -> Iterable[list[Line]]:
    """XLA refuses a reduction of floats of several widths. Other types go with the first float."""
    types = [line.equation.outvars[0].aval.dtype for line in lines]
    floats = [dtype for dtype in types if jnp.issubdtype(dtype, jnp.inexact)] or [None]
    parts = collections.defaultdict(list)
    for line, dtype in zip(lines, types, strict=True):
        parts[dtype if jnp.issubdtype(dtype, jnp.inexact) else floats[0]].append(line)
    return parts.values()


def _reduce_together(lines: list[Line], axes: tuple[int, ...], values: _Values) -> Sequence[Array]:
    # Alone, a long reduction is split into three kernels.
    reductions = [_reduction(line.equation, *values.read(line.inputs)) for line in lines] * (1 + (len(lines) == 1))
    terms, starts, combiners = zip(*reductions, strict=True)
    combine = lambda left, right: tuple(f(a, b) for f, a, b in zip(combiners, left, right, strict=True))
    with at_width_of(*terms):
        return lax.reduce(terms, starts, combine, axes)[: len(lines)]


def _reduction(equation: Any, terms: Array, start: Any = None) -> tuple[Array, Any, Callable[[Array, Array], Array]]:
    name = equation.primitive.name
    if name == "reduce":
        return terms, start, lambda a, b: evaluate(opened(equation.params["jaxpr"]), a, b)[0]
    lowest, highest = _extremes(terms.dtype)
    start = {"reduce_sum": 0, "reduce_max": lowest, "reduce_or": lowest}.get(name, highest)
    return terms, np.asarray(start, terms.dtype), _COMBINERS[name]


def _extremes(dtype: Any) -> tuple[Any, Any]:
    if jnp.issubdtype(dtype, jnp.integer):
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _regrouped_body(equation: Any) -> dict[str, Any]:
    """The change to a loop's parameters that regroups its body."""
    name = equation.primitive.name
    key = {"while": "body_jaxpr", "scan": "jaxpr"}.get(name)
    if key is None or sum(1 for _ in all_equations(equation.params[key])) <= _SHORT_BODY:
        return {}
    body = equation.params[key]
    constants = equation.params["body_nconsts"] if name == "while" else scan_counts(equation)[0]
    return {key: jax.make_jaxpr(functools.partial(_run, body, range(constants)))(*body.in_avals)}


def _inlined(equation: Any) -> Any:
    """Calls are opened, and the plan alone decides which small arrays are stored."""
    if is_stored(equation):
        return _IDENTITY if equation.outvars[0].aval.size <= LARGEST_ARRAY else None
    is_opened = equation.primitive.name in ("jit", "custom_jvp_call") and not is_one_kernel(equation)
    return called_program(equation) if is_opened else None


_IDENTITY = jax.make_jaxpr(lambda value: value)(0)
