"""Proves that a function is affine, quadratic or another polynomial by reading its operations.

An effect, a mutable reference or an unknown operation on x gives a result an infinite degree.
"""

import math
from collections.abc import Sequence, Set
from typing import Any

import jax.numpy as jnp
import numpy as np

from ipmjax._backend.jaxprs import INDEX_OPERANDS, MOVES, called_program, scan_counts, touches_state
from ipmjax._backend.unstable import is_literal

_LINEAR = MOVES | {
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "device_put", "pvary",
    "sharding_constraint", "reshard", "name", "reduce_window_sum", "optimization_barrier", "fft", "complex", "real",
    "imag", "conj",
}  # fmt: skip
# Linear so long as the operands at these positions, such as indices and conditions, are constant.
_INDEXED = INDEX_OPERANDS | {
    "select_n": slice(0, 1), "div": slice(1, 2), "triangular_solve": slice(0, 1), "tridiagonal_solve": slice(0, 3),
    "scatter-mul": slice(1, 3), "scatter_mul": slice(1, 3),
}  # fmt: skip
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_WHOLE_POWERS = range(1, 20)
_NEVER_LEVEL = frozenset({"sin", "cos", "tan", "sqrt", "log", "log1p"})


def may_level_off(jaxpr: Any, input_degrees: Sequence[float]) -> bool:
    """Whether an output may tend to a constant as a sigmoid does. This is a guide, which no claim rests on."""
    return math.inf in polynomial_degree(jaxpr, input_degrees, _NEVER_LEVEL)


def polynomial_degree(jaxpr: Any, input_degrees: Sequence[float], as_linear: Set[str] = frozenset()) -> list[float]:
    """A bound on the degree of each output, were the operations named in `as_linear` linear."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(reversed(jaxpr.invars), reversed(input_degrees), strict=False))
    degree = lambda atom: 0 if is_literal(atom) else known.get(atom, 0)
    for equation in jaxpr.eqns:
        inputs = [degree(atom) for atom in equation.invars]
        if not touches_state(equation) and (inner := _inner_degrees(equation, inputs, as_linear)) is not None:
            outputs = inner
        elif equation.effects or touches_state(equation):  # x may reach it by a way that the operands do not show
            outputs = [math.inf] * len(equation.outvars)
        elif not any(inputs):
            continue
        elif equation.primitive.name in as_linear:
            outputs = inputs
        else:
            outputs = [_degree_of(equation, inputs)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [degree(atom) for atom in jaxpr.outvars]


def _inner_degrees(equation: Any, inputs: list[float], as_linear: Set[str]) -> list[float] | None:
    """Of a call, a branch, a loop or a linear solve. A custom rule need not be the derivative of what it wraps."""
    name, settings = equation.primitive.name, equation.params
    if not (any(inputs) or equation.effects):
        return None
    if called_program(equation) is not None and not name.startswith("custom_"):
        return polynomial_degree(called_program(equation), inputs, as_linear)
    if name == "cond" and not inputs[0]:
        cases = (polynomial_degree(branch, inputs[1:], as_linear) for branch in settings["branches"])
        return list(map(max, zip(*cases, strict=True)))
    if name == "scan":
        return _scan_degrees(equation, inputs, as_linear)
    if name == "custom_linear_solve" and not any(inputs[: sum(settings["const_lengths"])]):
        return polynomial_degree(settings["jaxprs"].solve, inputs, as_linear)
    return None


def _scan_degrees(equation: Any, inputs: list[float], as_linear: Set[str]) -> list[float] | None:
    """A degree that settles has done so once it has had time to pass through every carry."""
    start, end = scan_counts(equation)
    carry = inputs[start:end]
    for _ in range(len(carry) + 1):
        outputs = polynomial_degree(equation.params["jaxpr"], [*inputs[:start], *carry, *inputs[end:]], as_linear)
        if carry == (raised := list(map(max, carry, outputs))):
            return [*carry, *outputs[len(carry) :]]
        carry = raised
    return None


def _degree_of(equation: Any, inputs: list[float]) -> float:
    name = equation.primitive.name
    if any(inputs[_INDEXED.get(name, slice(0))]):
        return math.inf
    if name in _PRODUCTS:
        return sum(inputs)
    if name == "reduce_prod":
        factors = math.prod(equation.invars[0].aval.shape[axis] for axis in equation.params["axes"])
        return max(1, factors) * inputs[0]
    if name in _LINEAR or name in _INDEXED:
        return max(inputs)
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.inexact):
        return inputs[0]
    exponent = {"square": 2, "integer_pow": equation.params.get("y", 0)}.get(name, 0)
    if name == "pow" and is_literal(equation.invars[1]):
        exponent = np.asarray(equation.invars[1].val).tolist()
    return exponent * inputs[0] if exponent in _WHOLE_POWERS else math.inf
