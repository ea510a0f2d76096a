"""What is known of each value in a function of x: whether it moves with x, its sign, and what reads it."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ipmjax._backend.early import as_numpy, bind_early, run_early
from ipmjax._backend.jaxprs import MOVES, is_inexact
from ipmjax._backend.listing import Line, Listing
from ipmjax._backend.unstable import bind, constant_value, is_traced

_POWERS = {"square", "integer_pow", "pow"}
_NO_SLOPE = {"stop_gradient", "sign", "floor", "ceil"}
_NEVER_NEGATIVE = {"abs", "exp", "exp2", "sqrt", "logistic"}
_SUMS = {"add", "reduce_sum", "cumsum", "convert_element_type", "mul", "div", "log1p", "reduce_max"}


class Values:
    """Values are numbered as in `Listing`. The `moving` ones have a derivative in the flagged inputs."""

    def __init__(self, listing: Listing, flags: Sequence[bool]) -> None:
        self.constants, self.lines, self.outputs = listing.constants, list(listing.lines), listing.outputs
        self.reader_counts = listing.readers  # of any kind. An output counts as one
        self.makers = {number: line for line in self.lines for number in line.outputs}
        self.varying = {number for number, flag in enumerate(flags) if flag}
        self.moving, self.inputs = set(self.varying), len(flags)
        for line in self.lines:
            if line.equation.effects or not self.varying.isdisjoint(line.inputs):
                self.varying.update(line.outputs)
            if not self.moving.isdisjoint(line.inputs) and line.name not in _NO_SLOPE:
                self.moving.update(
                    n for n, v in zip(line.outputs, line.equation.outvars, strict=True) if is_inexact(v.aval)
                )
        self._fixed = {number: as_numpy(constant_value(constant)) for number, constant in self.constants.items()}
        self._traced = {*range(len(flags)), *(number for number, value in self._fixed.items() if is_traced(value))}
        for line in self.lines:
            if line.equation.effects or not self._traced.isdisjoint(line.inputs):
                self._traced.update(line.outputs)
        self.aliases: dict[int, int] = {}  # values that equal earlier, smoother ones
        self.nonnegative: set[int] = set()  # whether or not the kinks before them are lifted
        for line in self.lines:
            if line.outputs and line.outputs[0] in self.moving:
                self._simplify(line)
        self.readers = self._readers()

    @property
    def has_squared_norm(self) -> bool:
        return any(self.power(self.makers[number]) == 2 for number in self.aliases)

    @functools.cached_property
    def selects(self) -> dict[int, list[Line]]:
        """By the value that they choose by."""
        selects = collections.defaultdict(list)
        for line in self.lines:
            if line.name == "select_n":
                selects[self.original(line.inputs[0])].append(line)
        return selects

    def original(self, number: int) -> int:
        """The earliest value that NumPy's broadcasting would make equal to this one."""
        while line := self.makers.get(number):
            if line.name == "broadcast_in_dim":
                axes, rank = line.equation.params["broadcast_dimensions"], len(shape_of(line))
                same = tuple(axes) == tuple(range(rank - len(axes), rank))
            else:
                same = line.name == "pvary" or (line.name == "convert_element_type" and is_real(line))
            if not same:
                break
            number = line.inputs[0]
        return number

    def fixed(self, number: int) -> Any:
        """A value that does not depend on the inputs. It is concrete unless a traced constant reaches it."""
        pending = [number]
        while pending:
            if (top := pending.pop()) in self._fixed:
                continue
            line = self.makers[top]
            if missing := [n for n in line.inputs if n not in self._fixed]:
                pending += [top, *missing]
            else:
                operands = [
                    lax.stop_gradient(self._fixed[n]) if n in self._traced else self._fixed[n] for n in line.inputs
                ]
                results = run_early(functools.partial(bind_early, line.equation), *operands)
                self._fixed.update(zip(line.outputs, results, strict=True))
        return self._fixed[number]

    def is_fixed(self, number: int) -> bool:
        return number not in self.varying and number >= self.inputs

    def is_concrete(self, number: int) -> bool:
        return number not in self._traced

    def always(self, number: int, test: Callable[[np.ndarray], Any]) -> bool:
        """Whether a value is concrete and all its entries pass."""
        return self.is_concrete(number) and bool(np.all(test(np.asarray(self.fixed(number)))))

    def uniform(self, number: int) -> float | None:
        """The value, if it is concrete, real and the same in every entry."""
        if self.always(number, lambda value: value.size and np.isrealobj(value) and value == value.flat[0]):
            return float(np.ravel(self.fixed(number))[0])
        return None

    def is_nonnegative(self, number: int) -> bool:
        return number in self.nonnegative or self.always(number, lambda value: np.isrealobj(value) and value >= 0)

    def power(self, line: Line) -> float | None:
        """The exponent, if it raises its first operand to one that is known."""
        name = line.name
        if name == "square" or (name == "mul" and line.inputs[0] == line.inputs[1]):
            return 2
        if name == "pow":
            return self.uniform(line.inputs[1])
        return line.equation.params["y"] if name == "integer_pow" else None

    def is_root(self, line: Line) -> bool:
        return line.name == "sqrt" or self.power(line) == 0.5

    def _simplify(self, line: Line) -> None:
        name, (first, *_), result, power = line.name, line.inputs, line.outputs[0], self.power(line)
        maker = self.makers.get(first)
        if name == "abs" and self.is_nonnegative(first):
            self.aliases[result] = first
        elif power == 2 and maker and self.is_root(maker) and self.is_nonnegative(maker.inputs[0]):
            self.aliases[result] = maker.inputs[0]
        elif name == "select_n" and (case := self.uniform(first)) is not None:
            self.aliases[result] = line.inputs[1 + int(case)]
        elif name == "add":
            for kept, other in (line.inputs, line.inputs[::-1]):
                if kept in self.nonnegative and self.always(other, lambda value: value == 0):
                    self.aliases[result] = kept
        elif name in ("max", "min"):
            for kept, other in (line.inputs, line.inputs[::-1]):
                floor = 0 if kept in self.nonnegative else -np.inf
                never_wins = functools.partial(np.greater_equal, floor) if name == "max" else np.isposinf
                if kept in self.moving and self.always(other, never_wins):
                    self.aliases[result] = kept
        if result in self.aliases and self.is_nonnegative(self.aliases[result]):
            never_negative = True
        elif name == "max":
            never_negative = any(map(self.is_nonnegative, line.inputs))
        elif name == "dot_general":
            never_negative = is_inner_square(line) or all(map(self.is_nonnegative, line.inputs))
        else:
            never_negative = name in _NEVER_NEGATIVE or (power is not None and power % 2 == 0)
            never_negative |= name == "svd" and len(line.outputs) == 1
            never_negative |= (name in MOVES or name in _SUMS or name in _POWERS) and all(
                map(self.is_nonnegative, line.inputs)
            )
        if never_negative and not jnp.iscomplexobj(line.equation.outvars[0].aval):
            self.nonnegative.update(line.outputs)

    def operands(self, line: Line) -> list[int]:
        return [self.aliases[line.outputs[0]]] if line.outputs and line.outputs[0] in self.aliases else line.inputs

    def _readers(self) -> dict[int, list[Line | None]]:
        """Of each moving value whose derivative reaches an output, for which `None` stands."""
        readers: dict[int, list[Line | None]] = {number: [None] for number in self.outputs if number in self.moving}
        for line in reversed(self.lines):
            if any(number in readers for number in line.outputs):
                for number in self.moving.intersection(self.operands(line)):
                    readers.setdefault(number, []).append(line)
        return readers


def rerun(lines: Iterable[Line], read: Callable[[int], Any], changed: dict[int, Any]) -> Callable[[int], Any]:
    """Reads the values that the `lines` give when some of their inputs are `changed`."""
    known = dict(changed)
    read_new = lambda number: known[number] if number in known else read(number)
    for line in lines:
        known.update(zip(line.outputs, bind(line.equation, *map(read_new, line.inputs)), strict=True))
    return read_new


def shape_of(line: Line) -> tuple[int, ...]:
    return line.equation.outvars[0].aval.shape


def dtype_of(line: Line) -> np.dtype:
    return line.equation.outvars[0].aval.dtype


def is_real(line: Line) -> bool:
    """Whether its first result has real floating-point numbers."""
    return jnp.issubdtype(dtype_of(line), jnp.floating)


def is_inner_square(line: Line) -> bool:
    """Whether a `dot_general` sums the squares of one operand."""
    summed, paired = line.equation.params["dimension_numbers"]
    every_axis = len(summed[0]) + len(paired[0]) == line.equation.invars[0].aval.ndim
    return line.inputs[0] == line.inputs[1] and every_axis and summed[0] == summed[1] and paired[0] == paired[1]
