"""A function of x as a list of operations, with its kinks."""

import functools
from collections.abc import Hashable, Iterable, Sequence, Set
from typing import Any

import jax
import jax.numpy as jnp

from ipmjax._analysis.kinks.choices import COMPARISONS, choice, comparison_of
from ipmjax._analysis.kinks.forms import Kink, Read, Reduction, along_last_axis, stacked
from ipmjax._analysis.kinks.loops import split_scan
from ipmjax._analysis.kinks.norms import modulus, norm
from ipmjax._analysis.kinks.ranks import ranked_sum
from ipmjax._analysis.kinks.spectra import spectral
from ipmjax._analysis.kinks.tables import as_hinges, is_table
from ipmjax._analysis.kinks.values import Values, is_real
from ipmjax._backend.jaxprs import SIMPLE, all_equations, is_from_jax, is_inexact, opened, with_inner_equations
from ipmjax._backend.listing import Line, Listing

# Their results change places.
ORDERINGS = {"sort", "top_k", "cummax", "cummin", "eigh", "svd", "scatter-max", "scatter-min", "reduce_window_max"}
_EXTREMES = {"abs", "max", "min", "reduce_max", "reduce_min"}
_KINKS = _EXTREMES | {"sqrt"}
_HINTS = COMPARISONS | ORDERINGS | {"pow", "sign"}  # only some of their uses are kinks
_MERGED = SIMPLE | {"gather", "dynamic_slice"}


def may_have_kinks(program: Any) -> bool:
    return _has_any(_KINKS | _HINTS, all_equations(program))


def may_gain_by_restating(program: Any) -> bool:
    """Whether it has a table, or a loop whose kinks could only be known once they are outside it."""
    is_loop = lambda equation: equation.primitive.name == "scan" and _has_any(_HINTS, with_inner_equations(equation))
    return any(is_table(equation) or is_loop(equation) for equation in all_equations(program))


def _has_any(names: Set[str], equations: Iterable[Any]) -> bool:
    return any(equation.primitive.name in names and is_inexact(equation.invars[0].aval) for equation in equations)


def _inlined(restate: bool, equation: Any) -> Any:
    """Any other custom rule stays as it was written, so `softplus` and the like are never looked into."""
    name, settings = equation.primitive.name, equation.params
    if is_table(equation):
        return as_hinges(equation) if restate else None
    if (
        name == "jit"
        and settings["name"] == "hypot"
        and all(v.aval.dtype == equation.outvars[0].aval.dtype for v in equation.invars)
    ):
        return jax.make_jaxpr(lambda a, b: jnp.sqrt(a**2 + b**2))(*(atom.aval for atom in equation.invars))
    if name == "custom_jvp_call" and opened(body := settings["call_jaxpr"]).debug_info.func_name == "relu":
        inner = {each.primitive.name for each in all_equations(body)} - {"jit", "pvary", "convert_element_type"}
        return body if inner == {"max"} and is_from_jax(body) else None
    wanted = lambda each: _has_any(_KINKS | _HINTS if restate else _KINKS, with_inner_equations(each))
    if name == "scan" and wanted(equation):
        return split_scan(equation, functools.partial(_inlined, restate), wanted)
    return settings["jaxpr"] if name == "jit" else None


class Graph(Values):
    def __init__(self, program: Any, flags: Sequence[bool], restate: bool = False, spectra: bool = False) -> None:
        """`restate` opens tables and more loops, which costs time and memory. Without `spectra`, the largest
        eigenvalue is a maximum like any other.
        """
        super().__init__(Listing(program, functools.partial(_inlined, restate), _MERGED.__contains__), flags)
        self.spectra = spectra
        find = lambda line: (spectra and spectral(self, line)) or self._kink(line)
        self.kinks: list[Kink] = [kink for line in self.lines if self.matters(line) and (kink := find(line))]

    def matters(self, line: Line) -> bool:
        """Whether it gives real numbers, with a derivative that reaches an output."""
        if not line.outputs or line.outputs[0] not in self.readers or line.outputs[0] in self.aliases:
            return False
        return is_real(line) and all(getattr(atom.aval, "size", 0) for atom in line.equation.invars)

    def _kink(self, line: Line) -> Kink | None:
        if line.name in _EXTREMES:
            return modulus(line) if jnp.iscomplexobj(line.equation.invars[0].aval) else _extreme(line)
        find = {"sqrt": norm, "pow": norm, "select_n": choice, "reduce_sum": ranked_sum}.get(line.name)
        return find and find(self, line)

    def is_smoothed(self, kink: Kink) -> bool:
        """Whether it is 0 at its kink and is only ever raised to a power that has a derivative there."""
        at_zero = kink.name == "abs" or any(self.always(n, lambda value: value == 0) for n in kink.operands)
        return at_zero and all(line and (self.power(line) or 0) >= 2 for line in self.readers[kink.result])

    def crease(self, kink: Kink) -> Hashable:
        """The same for kinks that lie along the same surface, as in a stable formula for a smooth function."""
        line = comparison_of(self, kink.line) if kink.name == "where" else kink.line
        if not line or line.name not in ("abs", "max", "min", *COMPARISONS):
            return kink.result
        inputs = [n for n in line.inputs if not self.always(n, lambda value: value == 0)]
        while len(inputs) == 1 and (maker := self.makers.get(inputs[0])) and maker.name in ("neg", "sub"):
            inputs = maker.inputs
        return frozenset(inputs)


def _extreme(line: Line) -> Kink:
    first, entries = line.inputs[0], line.equation.outvars[0].aval.size

    def candidates(read: Read) -> Any:
        if line.name in ("max", "min"):
            return stacked(line, line.inputs, read)
        if line.name == "abs":
            return jnp.stack([read(first), -read(first)], -1).reshape(entries, -1)
        return along_last_axis(read(first), line.equation.params["axes"]).reshape(entries, -1)

    sign = -1 if line.name.endswith("min") else 1
    form = Reduction if line.name.startswith("reduce_") else Kink
    return form(line, line.name.removeprefix("reduce_"), line.inputs, candidates, lambda: sign)
