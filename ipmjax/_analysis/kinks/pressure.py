"""Which kinks can be lifted.

Replacing max(a, b) by t >= a, t >= b is exact where the problem presses t down: some output gets worse as t rises,
and none gets better. So pressure is carried back from the outputs, entry by entry, through monotone operations.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipmjax._analysis.kinks.forms import Kink
from ipmjax._analysis.kinks.graph import Graph
from ipmjax._backend.early import bind_early, run_early
from ipmjax._backend.indexing import set_at, take
from ipmjax._backend.jaxprs import INDEX_OPERANDS, MOVES
from ipmjax._backend.listing import Line
from ipmjax._backend.sharding import replicated, sharded_like
from ipmjax._backend.unstable import is_traced

# Strictly. Under one that levels off, as tanh does, the barrier would push t to infinity.
_RISING = {
    "exp",
    "exp2",
    "expm1",
    "log",
    "log1p",
    "sqrt",
    "cbrt",
    "sinh",
    "asinh",
    "convert_element_type",
    "copy",
    "copy_p",
    "reshard",
}
_ADDING = MOVES | {"add", "add_any", "reduce_sum", "cumsum", "reduce_window_sum"}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}


class Pressure(NamedTuple):
    """NumPy flags for each entry of a value. The first two are traced instead if a weight's sign is."""

    down: Any  # the problem gains as it falls
    up: Any
    blocked: Any  # it reaches an equality, a cone or an operation that is not monotone

    def joined(self, other: "Pressure") -> "Pressure":
        return Pressure(*(a | b for a, b in zip(self, other, strict=True)))

    @property
    def reversed(self) -> "Pressure":
        return Pressure(self.up, self.down, self.blocked)

    @property
    def any(self) -> Any:
        return self.down | self.up | self.blocked


class Lift(NamedTuple):
    """What becomes of a kink. Arrays of flags are flat."""

    kink: Kink
    sign: Any  # one number, or a column with one for each entry of the kink
    entries: np.ndarray  # those that get variables
    on: Any  # whether each of those is lifted, or `None` if all are whatever the traced values
    left: Any  # whether each entry of the kink still has an effect as it was written
    opposed: Any  # whether it is left only because it is pressed the wrong way
    on_trial: Any = False  # whether each entry of the kink is lifted only on trial. One flag is for all

    @property
    def variables(self) -> int:
        return len(self.entries) * self.kink.width

    def chosen(self, values: Any) -> Any:
        """The part for `entries`, of what has a row for each entry of the kink. One number is for all."""
        return values if len(self.entries) == self.left.size or not np.ndim(values) else take(values, self.entries)

    def placed(self, part: Any, others: Any) -> Any:
        """Undoes `chosen`."""
        return part if len(self.entries) == self.left.size else set_at(others, self.entries, part)


def choose_lifts(graph: Graph, outputs: Pressure, liftable: Callable[[Kink], bool]) -> list[Lift]:
    """For a function with one output. Kinks that are smooth as they are used are not listed."""
    lifts = _Pass(graph, {kink.result for kink in graph.kinks if not liftable(kink)}).run(outputs)
    kept = {graph.crease(lift.kink) for lift in lifts if not len(lift.entries) and may_be_set(lift.left)}
    # Such as max(x, 0) + log1p(exp(-abs(x))), whose kinks cancel.
    twins = {lift.kink.result for lift in lifts if graph.crease(lift.kink) in kept}
    again = any(len(lift.entries) and lift.kink.result in twins for lift in lifts)
    return _Pass(graph, twins).run(outputs) if again else lifts


class _Pass:
    def __init__(self, graph: Graph, refused: Collection[int]) -> None:
        self.graph, self.refused = graph, refused
        self.kinks = {kink.result: kink for kink in graph.kinks}
        self.after_kinks = downstream(graph, self.kinks)
        self.after_cones = downstream(graph, [kink.result for kink in graph.kinks if kink.has_cone])

    def run(self, outputs: Pressure) -> list[Lift]:
        graph, lifts = self.graph, []
        known = {graph.outputs[0]: outputs}
        for line in reversed(graph.lines):
            if self.after_kinks.isdisjoint(line.outputs) or known.keys().isdisjoint(line.outputs):
                continue
            results = [
                known.get(n, _none(v.aval.shape)) for n, v in zip(line.outputs, line.equation.outvars, strict=True)
            ]
            kink = self.kinks.get(line.outputs[0])
            wanted = [
                n for n in dict.fromkeys(kink.operands if kink else graph.operands(line)) if n in self.after_kinks
            ]
            if kink and (wanted or not graph.is_smoothed(kink)):
                lift, results[0] = self._lift(kink, results[0])
                lifts.append(lift)
            for number in wanted:
                pressure = self._carry_back(line, kink, results, number)
                known[number] = known[number].joined(pressure) if number in known else pressure
        return lifts[::-1]

    def _lift(self, kink: Kink, pressure: Pressure) -> tuple[Lift, Pressure]:
        """Gives the pressure that passes through too. Under a kink that stays, a variable could float freely."""
        (down, up, blocked), sign = pressure, kink.sign()
        blocked = blocked | (kink.result in self.refused)
        one_way, towards = down ^ up, (down & (sign > 0)) | (up & (sign < 0))
        on = one_way & towards & ~blocked
        possible = _concrete(one_way) & _concrete(towards) & ~blocked
        entries = np.arange(possible.size) if is_traced(possible) else np.flatnonzero(possible)
        left = pressure.any & ~on
        flat = lambda array: (replicated(array) if is_traced(array) else array).ravel()
        column = flat(sign)[:, None] if np.ndim(sign) else sign
        lift = Lift(
            kink, column, entries, flat(on)[entries] if is_traced(on) else None, flat(left), flat(left & ~blocked)
        )
        return lift, Pressure(pressure.down | left, pressure.up | left, blocked)

    def _carry_back(self, line: Line, kink: Kink | None, results: list[Pressure], number: int) -> Pressure:
        graph, name, inputs, result = self.graph, line.name, line.inputs, results[0]
        shape = graph.makers[number].equation.outvars[graph.makers[number].outputs.index(number)].aval.shape
        others = [n for n in inputs if n != number]
        entrywise = lambda pressure: Pressure(*(_spread_back(flags, shape) for flags in pressure))
        transposed = functools.partial(self._transposed, line, number)
        conditions = inputs[:1] if name == "select_n" else inputs[INDEX_OPERANDS.get(name, slice(0))]

        is_extreme = name in ("max", "min") or (kink and name == "select_n")
        if line.outputs[0] in graph.aliases or name in _RISING or is_extreme:
            return entrywise(result)
        if kink and kink.source:
            if not kink.direction:
                return _none(shape)._replace(blocked=np.full(shape, may_be_set(result.any)))
            return _unreduced(result if kink.direction > 0 else result.reversed, line, shape)
        if name in ("reduce_max", "reduce_min"):
            return _unreduced(result, line, shape)
        if name == "neg" or name == "sub":
            signed = [result, result.reversed][name == "neg" :]
            return entrywise(
                functools.reduce(Pressure.joined, [p for n, p in zip(inputs, signed, strict=True) if n == number])
            )
        if (graph.power(line) or 0) > 0 or (name == "dot_general" and not others):
            if number in graph.nonnegative or graph.power(line) == 1:
                return Pressure(*map(transposed, zip(*results, strict=True))) if name == "dot_general" else result
        elif _scaled_by_x(graph, line, number) and number not in self.after_cones:
            # A ratio of 2-norms is smooth almost everywhere, and a cone's barrier would inflate its free scale.
            return entrywise(result)
        elif all(map(graph.is_fixed, conditions)):
            if (name in PRODUCTS or (name == "div" and inputs[0] == number)) and all(map(graph.is_fixed, others)):
                return self._weighted(transposed, result)
            if name not in PRODUCTS and name != "scatter-sub" and (name in _ADDING or conditions):
                return Pressure(*map(transposed, zip(*results, strict=True)))
        same_entries = len(results) == 1 and name in _ENTRYWISE
        reached = lambda flags: (
            _spread_back(flags[0], shape) if same_entries else np.full(shape, any(map(may_be_set, flags)))
        )
        return _none(shape)._replace(blocked=reached([_concrete(each.any) for each in results]))

    def _weighted(self, transposed: Callable[..., Any], result: Pressure) -> Pressure:
        rising, falling = (lambda flags, sign=sign: transposed([flags], lambda w: sign * w > 0) for sign in (1, -1))
        blocked = transposed([result.blocked], lambda weights: _concrete(weights != 0))
        return Pressure(rising(result.down) | falling(result.up), rising(result.up) | falling(result.down), blocked)

    def _transposed(self, line: Line, number: int, flags: Any, passes: Callable[[Any], Any] | None = None) -> Any:
        """Which entries of an operand reach the flagged ones, through the weights that `passes`."""
        equation, graph = line.equation, self.graph
        if not any(map(may_be_set, flags)):
            return _none(equation.invars[line.inputs.index(number)].aval.shape).down

        def operand(n: int, aval: Any) -> Any:
            if not jnp.issubdtype(aval.dtype, jnp.floating):
                return graph.fixed(n)
            return (
                np.ones(aval.shape, aval.dtype) * passes(graph.fixed(n))
                if passes and n != number
                else np.ones(aval.shape, aval.dtype)
            )

        def transpose(operands: list[Any], flags: Any) -> Any:
            def apply(value: Any) -> list[Any]:
                given = [value if n == number else other for n, other in zip(line.inputs, operands, strict=True)]
                return [given[0] * given[1]] if equation.primitive.name == "div" else bind_early(equation, *given)

            results, pullback = jax.vjp(apply, operands[line.inputs.index(number)])
            cotangents = [sharded_like(r, jnp.asarray(f, r.dtype)) for f, r in zip(flags, results, strict=True)]
            return pullback(cotangents)[0] > 0

        operands = [operand(n, atom.aval) for n, atom in zip(line.inputs, equation.invars, strict=True)]
        return run_early(transpose, operands, flags)


_ENTRYWISE = {
    "mul",
    "div",
    "square",
    "integer_pow",
    "pow",
    "abs",
    "select_n",
    "tanh",
    "logistic",
    "sin",
    "cos",
    "rsqrt",
}


def downstream(graph: Graph, numbers: Collection[int]) -> set[int]:
    reached = set(numbers)
    for line in graph.lines:
        if not reached.isdisjoint(graph.operands(line)):
            reached.update(graph.moving.intersection(line.outputs))
    return reached


def _scaled_by_x(graph: Graph, line: Line, number: int) -> bool:
    """Whether the line multiplies a value by a positive function of x.

    A divisor cannot change its sign, and is presumed positive. If it is not, the last check sends the solve back to
    the function as it was written.
    """
    if line.name not in ("mul", "div") or graph.is_fixed(other := line.inputs[line.inputs[0] == number]):
        return False
    if line.name == "div":
        return line.inputs[1] != number
    maker = graph.makers.get(graph.original(other))
    if maker is None or other == number:
        return False
    is_inverse = maker.name == "div" and graph.always(maker.inputs[0], lambda value: value > 0)
    return is_inverse or maker.name in ("exp", "exp2", "rsqrt") or (graph.power(maker) or 0) < 0


def _none(shape: tuple[int, ...]) -> Pressure:
    return Pressure(*[np.zeros(shape, bool)] * 3)


def may_be_set(flags: Any) -> bool:
    return is_traced(flags) or bool(np.asarray(flags).any())


def _concrete(flags: Any) -> Any:
    """A traced flag may be set."""
    return np.ones(flags.shape, bool) if is_traced(flags) else flags


def _unreduced(pressure: Pressure, line: Line, shape: tuple[int, ...]) -> Pressure:
    """The same along each axis that the line reduces."""
    kept = [1 if axis in line.equation.params["axes"] else length for axis, length in enumerate(shape)]
    return Pressure(*(flags.reshape(kept) | np.zeros(shape, bool) for flags in pressure))


def _spread_back(flags: Any, shape: tuple[int, ...]) -> Any:
    """Undoes broadcasting."""
    if flags.shape == shape:
        return flags
    return flags.any(tuple(k for k, length in enumerate(shape) if length == 1), keepdims=True) if shape else flags.any()
