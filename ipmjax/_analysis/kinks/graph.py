"""A function of x as a list of operations, with its kinks."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._analysis.kinks.loops import split_scan
from ipmjax._backend.early import as_numpy, bind_early, run_early
from ipmjax._backend.jaxprs import MOVES, all_equations, is_from_jax, is_inexact, opened, with_inner_equations
from ipmjax._backend.listing import Line, Listing
from ipmjax._backend.unstable import bind, constant_value, is_traced, source_line

Read = Callable[[int], Any]  # a value, by its number

KINKS = {"abs", "max", "min", "reduce_max", "reduce_min", "sqrt"}
_POWERS = {"square", "integer_pow", "pow"}
_NEVER_NEGATIVE = {"abs", "exp", "exp2", "sqrt", "logistic"}
_SUMS = {"add", "reduce_sum", "cumsum", "convert_element_type", "mul", "div", "log1p", "reduce_max"}


def may_have_kinks(program: Any) -> bool:
    return any(map(_may_be_a_kink, all_equations(program)))


def _may_be_a_kink(equation: Any) -> bool:
    return equation.primitive.name in KINKS and is_inexact(equation.outvars[0].aval)


def _inlined(equation: Any) -> Any:
    """Any other custom rule stays as it was written, so `softplus` and the like are never looked into."""
    name, settings = equation.primitive.name, equation.params
    if (
        name == "jit"
        and settings["name"] == "hypot"
        and all(v.aval.dtype == equation.outvars[0].aval.dtype for v in equation.invars)
    ):
        return jax.make_jaxpr(lambda a, b: jnp.sqrt(a**2 + b**2))(*(atom.aval for atom in equation.invars))
    if name == "custom_jvp_call" and opened(body := settings["call_jaxpr"]).debug_info.func_name == "relu":
        inner = {each.primitive.name for each in all_equations(body)} - {"jit", "pvary", "convert_element_type"}
        return body if inner == {"max"} and is_from_jax(body) else None
    if name == "scan" and may_have_kinks(settings["jaxpr"]):
        return split_scan(equation, _inlined, lambda inner: any(map(_may_be_a_kink, with_inner_equations(inner))))
    return settings["jaxpr"] if name == "jit" else None


class Kink(NamedTuple):
    """Each entry is `sign` times the largest of `sign` times its candidates, or their Euclidean norm."""

    line: Line
    sign: int
    candidates: Callable[[Read], Array]  # of shape (entries, candidates)
    is_norm: bool = False

    @property
    def result(self) -> int:
        return self.line.outputs[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.line.equation.outvars[0].aval.shape

    @property
    def description(self) -> str:
        name = "norm" if self.is_norm else self.line.equation.primitive.name.removeprefix("reduce_")
        return f"`{name}` at {source_line(self.line.origin)}"

    def gaps(self, read: Read) -> Array:
        """How far each entry is from where it is not smooth."""
        candidates = self.sign * self.candidates(read)
        if self.is_norm:
            return jnp.linalg.norm(candidates, axis=1)
        best = jnp.arange(candidates.shape[1]) == jnp.argmax(candidates, axis=1)[:, None]
        return jnp.max(candidates, axis=1) - jnp.max(jnp.where(best, -jnp.inf, candidates), axis=1)


class Graph:
    """Values are numbered as in `Listing`. The `moving` ones have a derivative in the flagged inputs."""

    def __init__(self, program: Any, flags: Sequence[bool]) -> None:
        listing = Listing(program, _inlined, lambda name: name in MOVES or name in _MERGED)
        self.constants, self.lines, self.outputs = listing.constants, list(listing.lines), listing.outputs
        self.makers = {number: line for line in self.lines for number in line.outputs}
        self.varying = {number for number, flag in enumerate(flags) if flag}
        self.moving, self.inputs = set(self.varying), len(flags)
        for line in self.lines:
            if line.equation.effects or not self.varying.isdisjoint(line.inputs):
                self.varying.update(line.outputs)
            if not self.moving.isdisjoint(line.inputs) and _name(line) not in (
                "stop_gradient",
                "sign",
                "floor",
                "ceil",
            ):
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
        self.kinks = [kink for line in self.lines if (kink := self._kink(line))]

    @property
    def has_squared_norm(self) -> bool:
        return any(self.power(self.makers[number]) == 2 for number in self.aliases)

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

    def always(self, number: int, test: Callable[[np.ndarray], Any]) -> bool:
        """Whether a value is concrete and all its entries pass."""
        return number not in self._traced and bool(np.all(test(np.asarray(self.fixed(number)))))

    def is_nonnegative(self, number: int) -> bool:
        return number in self.nonnegative or self.always(number, lambda value: value >= 0)

    def power(self, line: Line) -> float | None:
        """The exponent, if it raises its first operand to one that is known."""
        name = _name(line)
        if name == "square" or (name == "mul" and line.inputs[0] == line.inputs[1]):
            return 2
        if name == "pow" and self.always(line.inputs[1], lambda value: value == value.flat[0]):
            return float(np.ravel(self.fixed(line.inputs[1]))[0])
        return line.equation.params["y"] if name == "integer_pow" else None

    def _simplify(self, line: Line) -> None:
        name, (first, *_), result, power = _name(line), line.inputs, line.outputs[0], self.power(line)
        maker = self.makers.get(first)
        if name == "abs" and self.is_nonnegative(first):
            self.aliases[result] = first
        elif power == 2 and maker and _name(maker) == "sqrt" and self.is_nonnegative(maker.inputs[0]):
            self.aliases[result] = maker.inputs[0]
        elif name in ("max", "min"):
            for kept, other in (line.inputs, line.inputs[::-1]):
                floor = 0 if kept in self.nonnegative else -np.inf
                never_wins = functools.partial(np.greater_equal, floor) if name == "max" else np.isposinf
                if kept in self.moving and self.always(other, never_wins):
                    self.aliases[result] = kept
        if name == "max":
            never_negative = any(map(self.is_nonnegative, line.inputs))
        elif name == "dot_general":
            never_negative = self._is_inner_square(line) or all(map(self.is_nonnegative, line.inputs))
        else:
            never_negative = name in _NEVER_NEGATIVE or (power is not None and power % 2 == 0)
            never_negative |= (name in MOVES or name in _SUMS or name in _POWERS) and all(
                map(self.is_nonnegative, line.inputs)
            )
        if never_negative:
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

    def _kink(self, line: Line) -> Kink | None:
        name, inputs, equation = _name(line), line.inputs, line.equation
        if name not in KINKS or line.outputs[0] not in self.readers or line.outputs[0] in self.aliases:
            return None
        if not all(jnp.issubdtype(atom.aval.dtype, jnp.floating) and atom.aval.size for atom in equation.invars):
            return None
        shape, sign = equation.outvars[0].aval.shape, -1 if name.endswith("min") else 1
        rows = lambda array: array.reshape(math.prod(shape), -1)
        if name == "sqrt":
            terms = self._squared_terms(inputs[0])
            return terms and Kink(line, 1, lambda read: rows(terms(read)), is_norm=True)
        if name == "abs":
            return Kink(line, 1, lambda read: rows(jnp.stack([read(inputs[0]), -read(inputs[0])], -1)))
        if name in ("max", "min"):
            return Kink(
                line, sign, lambda read: rows(jnp.stack([jnp.broadcast_to(read(n), shape) for n in inputs], -1))
            )
        axes = equation.params["axes"]
        return Kink(line, sign, lambda read: rows(jnp.moveaxis(read(inputs[0]), axes, range(-len(axes), 0))))

    def is_smoothed(self, kink: Kink) -> bool:
        """Whether it is 0 at its kink and is only ever raised to a power that has a derivative there."""
        at_zero = _name(kink.line) == "abs" or any(self.always(n, lambda v: v == 0) for n in kink.line.inputs)
        return at_zero and all(line and (self.power(line) or 0) >= 2 for line in self.readers[kink.result])

    def crease(self, kink: Kink) -> Hashable:
        """The same for kinks that lie along the same surface, as in a stable formula for a smooth function."""
        if _name(kink.line) not in ("abs", "max", "min"):
            return kink.result
        inputs = [n for n in kink.line.inputs if not self.always(n, lambda value: value == 0)]
        while len(inputs) == 1 and (maker := self.makers.get(inputs[0])) and _name(maker) in ("neg", "sub"):
            inputs = maker.inputs
        return frozenset(inputs)

    def _is_inner_square(self, line: Line) -> bool:
        summed, paired = line.equation.params["dimension_numbers"]
        every_axis = len(summed[0]) + len(paired[0]) == line.equation.invars[0].aval.ndim
        return line.inputs[0] == line.inputs[1] and every_axis and summed[0] == summed[1] and paired[0] == paired[1]

    def _squared_terms(self, number: int) -> Callable[[Read], Array] | None:
        """If a value is a sum of squares: what is squared, along a last axis."""
        if number not in self.moving or number not in self.makers:
            return None
        line = self.makers[number]
        name, inputs, settings, shape = (
            _name(line),
            line.inputs,
            line.equation.params,
            line.equation.outvars[0].aval.shape,
        )
        if self.power(line) == 2:
            maker = self.makers.get(inputs[0])
            base = (
                maker.inputs[0]
                if maker and _name(maker) == "abs" and not jnp.iscomplexobj(maker.equation.invars[0].aval)
                else inputs[0]
            )
            return lambda read: read(base)[..., None]
        if name == "dot_general" and self._is_inner_square(line):
            (summed, _), (paired, _) = settings["dimension_numbers"]
            return lambda read: jnp.transpose(read(inputs[0]), (*paired, *summed)).reshape(*shape, -1)
        parts = (
            [self._squared_terms(n) for n in inputs] if name in ("add", "mul", "div", "reduce_sum", *_RESHAPES) else []
        )
        spread = lambda terms: jnp.broadcast_to(terms, (*shape, terms.shape[-1]))
        if name == "add" and all(parts):
            return lambda read: jnp.concatenate([spread(part(read)) for part in parts if part], axis=-1)
        if name in ("mul", "div"):
            for part, other in list(zip(parts, inputs[::-1], strict=True))[: 2 if name == "mul" else 1]:
                if part and self.always(other, lambda value: value >= 0):
                    exponent = 0.5 if name == "mul" else -0.5
                    return lambda read, part=part, other=other: spread(
                        part(read) * jnp.asarray(read(other))[..., None] ** exponent
                    )  # type: ignore[misc]
        elif name != "add" and parts and (part := parts[0]):
            if name == "reduce_sum":
                axes = settings["axes"]
                return lambda read: jnp.moveaxis(part(read), axes, range(-len(axes), 0)).reshape(*shape, -1)
            return lambda read: jax.vmap(functools.partial(bind, line.equation), -1, -1)(part(read))[0]
        return None


_RESHAPES = ("reshape", "squeeze", "broadcast_in_dim", "transpose", "convert_element_type")
_MERGED = {
    *KINKS,
    *_POWERS,
    "add",
    "sub",
    "neg",
    "mul",
    "div",
    "convert_element_type",
    "dot_general",
    "reduce_sum",
    "gather",
}


def _name(line: Line) -> str:
    return line.equation.primitive.name
