"""Proves that a function is affine or quadratic by reading its operations.

An effect, a mutable reference or an unknown operation on x makes a result nonlinear.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ipmjax._backend.jaxprs import INDEX_OPERANDS, MOVES, touches_state
from ipmjax._backend.unstable import is_literal

_LINEAR = MOVES | {
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "device_put", "pvary",
    "sharding_constraint", "reshard", "name", "reduce_window_sum",
}  # fmt: skip
# Linear so long as the operands at these positions, which are indices or conditions, are constant.
_INDEXED = INDEX_OPERANDS | {"select_n": slice(0, 1), "div": slice(1, 2), "triangular_solve": slice(0, 1)}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}


def polynomial_degree(jaxpr: Any, input_degrees: Sequence[float]) -> list[float]:
    """A bound on the degree of each output."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(reversed(jaxpr.invars), reversed(input_degrees), strict=False))
    degree = lambda atom: 0 if is_literal(atom) else known.get(atom, 0)
    for equation in jaxpr.eqns:
        inputs = [degree(atom) for atom in equation.invars]
        if equation.primitive.name == "jit" and not touches_state(equation):
            outputs = polynomial_degree(equation.params["jaxpr"], inputs)
        elif equation.effects or touches_state(equation):  # x may reach it by a way that the operands do not show
            outputs = [math.inf] * len(equation.outvars)
        elif not any(inputs):
            continue
        else:
            outputs = [_degree_of(equation, inputs)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [degree(atom) for atom in jaxpr.outvars]


def _degree_of(equation: Any, inputs: list[float]) -> float:
    name = equation.primitive.name
    if any(inputs[_INDEXED.get(name, slice(0))]):
        return math.inf
    if name in _PRODUCTS:
        return sum(inputs)
    if name in _LINEAR or name in _INDEXED:
        return max(inputs)
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.floating):
        return inputs[0]
    exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and is_literal(equation.invars[1]):
        exponent = np.asarray(equation.invars[1].val).tolist()
    return exponent * inputs[0] if exponent in (1, 2) else math.inf
