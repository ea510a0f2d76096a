"""Reads the derivative rules of `custom_jvp` and `custom_vjp`, which a jaxpr holds only as Python callables."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from ipmjax._backend.jaxprs import is_inexact
from ipmjax._backend.unstable import bind

Operation = Callable[..., Sequence[Any]]  # (captured values, *operands) -> results

DEEPEST_RULE = 4  # rules that call rules are followed this far, which covers a solution's third derivative


def has_custom_rule(equation: Any) -> bool:
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def is_forward_rule(equation: Any) -> bool:
    return equation.primitive.name == "custom_jvp_call"


def differentiated_operands(equation: Any) -> list[int]:
    """The first operands are what the function closed over, which a rule cannot differentiate."""
    operands = range(equation.params["num_consts"], len(equation.invars))
    return [k for k in operands if is_inexact(equation.invars[k].aval)]


def derivative_of(equation: Any) -> Any:
    """`trace_rule` with every operand perturbed, or `None` if the rule refuses that."""
    try:
        return trace_rule(equation, differentiated_operands(equation))
    except Exception:  # the rule is the user's, and the solve may never need it
        return None


def trace_rule(equation: Any, moving: list[int]) -> Any:
    """The rule for the `moving` operands, as a closed jaxpr.

    It takes the operands and then their tangents, and gives the results and then theirs. For a reverse rule it
    takes the operands and then the results' cotangents, and gives the operands' cotangents.
    """

    def derivative(operands: list[Any], seeds: list[Any]) -> Any:
        def call(*moved: Any) -> list[Any]:
            replaced = dict(zip(moving, moved, strict=True))
            return bind(equation, *(replaced.get(k, operand) for k, operand in enumerate(operands)))

        primals = [operands[k] for k in moving]
        return jax.jvp(call, primals, seeds) if is_forward_rule(equation) else jax.vjp(call, *primals)[1](seeds)

    operands = [atom.aval for atom in equation.invars]
    seeds = [operands[k] for k in moving] if is_forward_rule(equation) else [v.aval for v in equation.outvars]
    return jax.make_jaxpr(derivative)(operands, [aval.to_tangent_aval() for aval in seeds])


def with_reverse_rule(function: Operation, rule: Operation, moving: list[int]) -> Operation:
    """`function(context, operands)`. The `rule` takes the context, and then the inputs of `trace_rule`'s program."""

    def backward(primals: Any, cotangents: list[Any]) -> tuple[None, list[Any]]:
        pulled = dict(zip(moving, rule(primals[0], *primals[1], *cotangents), strict=True))
        return None, [pulled.get(k) for k in range(len(primals[1]))]

    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda *primals: (function(*primals), primals), backward)
    return wrapped
