"""Proves that a function is affine or quadratic by reading its operations.

An effect, a mutable reference or an unknown operation on x makes a result nonlinear.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ipmjax._backend.jaxprs import touches_state
from ipmjax._backend.unstable import is_literal

_LINEAR = {
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "broadcast_in_dim", "reshape", "squeeze", "expand_dims",
    "transpose", "rev", "slice", "concatenate", "stack", "unstack", "split", "pad", "tile", "copy", "copy_p",
    "device_put", "pvary", "sharding_constraint", "reshard", "name", "reduce_window_sum",
}  # fmt: skip
# Linear so long as the operands at these positions, which are indices or conditions, are constant.
_INDEXED = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "scatter_add": slice(1, 2),
    "scatter-sub": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "select_n": slice(0, 1),
    "div": slice(1, 2),
    "triangular_solve": slice(0, 1),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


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
    if name in _LINEAR or (name in _INDEXED and not any(inputs[_INDEXED[name]])):
        return max(inputs)
    if name in _PRODUCTS:
        return sum(inputs)
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.floating):
        return inputs[0]
    exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and is_literal(equation.invars[1]):
        exponent = np.asarray(equation.invars[1].val).tolist()
    return exponent * inputs[0] if exponent in (1, 2) else math.inf
