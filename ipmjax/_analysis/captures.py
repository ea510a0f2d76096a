"""Turns the traced values that a custom derivative rule closes over into operands.

JAX runs a rule only when it differentiates, which for a cached solve may be after the value's trace has ended.
As an operand the value is a leaf of the problem like any other, and can be batched and differentiated.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
from jax import Array

from ipmjax._analysis.fingerprint import outline
from ipmjax._analysis.rules import (
    DEEPEST_RULE,
    Operation,
    derivative_of,
    differentiated_operands,
    has_custom_rule,
    is_forward_rule,
    with_reverse_rule,
)
from ipmjax._backend.jaxprs import opened, run_steps
from ipmjax._backend.unstable import bind, evaluate_closed, is_traced


def with_explicit_captures(program: Any, examples: Sequence[Array]) -> Any:
    """The closed jaxpr `program`, traced again if any of its rules closes over a tracer."""
    reader = _Reader()
    call = reader.program(opened(program), ())
    if not reader.captured:
        return program
    return jax.make_jaxpr(lambda *inputs: call(reader.captured, *program.consts, *inputs))(*examples)


class _Reader:
    """Builds operations that hold no tracer. They take those that were found as their first argument."""

    def __init__(self) -> None:
        self.captured: list[Any] = []

    def program(self, jaxpr: Any, callers: tuple[tuple[Hashable, Operation], ...]) -> Operation:
        steps = [(self._operation(equation, callers), equation.invars, equation.outvars) for equation in jaxpr.eqns]
        inputs, outputs = [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars
        return lambda captured, *operands: run_steps(steps, inputs, outputs, operands, captured)

    def _operation(self, equation: Any, callers: tuple[tuple[Hashable, Operation], ...]) -> Operation:
        if has_custom_rule(equation) and len(callers) < DEEPEST_RULE:
            derivative = derivative_of(equation)
            if derivative is not None and any(map(is_traced, derivative.consts)):
                return self._rule(equation, derivative, callers)
        return lambda _, *operands: bind(equation, *operands)

    def _rule(self, equation: Any, derivative: Any, callers: tuple[tuple[Hashable, Operation], ...]) -> Operation:
        own = outline(equation, derivative)
        if known := dict(callers).get(own):
            return known
        slots = range(len(self.captured), len(self.captured) + len(derivative.consts))
        self.captured += derivative.consts
        body, moving = equation.params["call_jaxpr"], differentiated_operands(equation)
        function = lambda _, operands: evaluate_closed(body, *operands)
        apply_rule = lambda captured, *inputs: rule(captured, *(captured[k] for k in slots), *inputs)
        wrapped = (_forward if is_forward_rule(equation) else with_reverse_rule)(function, apply_rule, moving)
        operation = lambda captured, *operands: wrapped(captured, list(operands))
        rule: Operation = self.program(opened(derivative), (*callers, (own, operation)))
        return operation


def _forward(function: Operation, rule: Operation, moving: list[int]) -> Operation:
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        results = rule(primals[0], *primals[1], *(tangents[1][k] for k in moving))
        return results[: len(results) // 2], results[len(results) // 2 :]

    return wrapped
