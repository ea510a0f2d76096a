"""Writes operations in forms that an accelerator's compiler can merge with their neighbours into few kernels."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ipmjax._backend.batching import rules
from ipmjax._backend.batching.compaction import interpret
from ipmjax._backend.batching.entrywise import Formula, written_out
from ipmjax._backend.fusion import is_one_kernel
from ipmjax._backend.jaxprs import all_equations, called_program, iota_value, scan_counts
from ipmjax._backend.unstable import HINT, bind, constant_value, is_traced

_MOST_UNROLLED = 400  # operations
_STEPS_PER_KERNEL = 2

Arrays = list[Any]


def stays_a_loop(equation: Any) -> bool:
    if equation.primitive.name != "scan":
        return equation.primitive.name == "while"
    inner = list(all_equations(equation.params["jaxpr"]))
    is_nested = any(each.primitive.name in ("scan", "while") for each in inner)
    return is_nested or not 0 < equation.params["length"] * len(inner) <= _MOST_UNROLLED


def apply_straight(equation: Any, operands: Arrays) -> Arrays:
    name = equation.primitive.name
    if name == "scan" and not stays_a_loop(equation):
        return _unrolled(equation, operands)
    if is_one_kernel(equation):
        return interpret(called_program(equation), operands, apply_straight)
    if name in (HINT, "optimization_barrier"):  # these steer the CPU's kernels
        return operands
    if name == "iota":
        return [iota_value(equation)]
    if name == "dot_general" and rules.is_plain_product(equation):
        return [rules.summed_product(equation, [rules.Value(array, False) for array in operands], ())]
    return bind(equation, *operands)


def _unrolled(equation: Any, operands: Arrays) -> Arrays:
    (start, end), settings = scan_counts(equation), equation.params
    carry, rows, direction = operands[start:end], [], -1 if settings["reverse"] else 1
    for count, index in enumerate(range(settings["length"])[::direction]):
        if count % _STEPS_PER_KERNEL == 0:
            carry = list(map(written_out, carry))
        inputs = [*operands[:start], *carry, *(_known(stack)[index] for stack in operands[end:])]
        outputs = interpret(settings["jaxpr"], inputs, _apply_entrywise)
        carry = outputs[: end - start]
        rows.append(list(map(written_out, outputs[end - start :])))
    return [*map(written_out, carry), *(jnp.stack(column[::direction]) for column in zip(*rows, strict=True))]


def _apply_entrywise(equation: Any, operands: Arrays) -> Arrays:
    if Formula.can_hold(equation, operands):
        return [Formula(equation, operands)]
    return apply_straight(equation, list(map(written_out, operands)))


def _known(array: Any) -> Any:
    """As a NumPy array, if it is a constant."""
    return value if is_traced(value := constant_value(array)) else np.asarray(value)
