"""Keeps the derivatives of quotients and negative powers within float32's range.

JAX differentiates a / b twice by way of b ** -3, which is 0 or infinite beyond 1e±13, however ordinary the result is.
So b is first multiplied by a power of two that brings it near 1, and that has no derivative.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.jaxprs import opened, variables, with_inner_programs
from ipmjax._backend.unstable import is_literal, with_equations

_STEEPEST_POWER = 32  # beyond this, even a number near 1 has powers far from 1
_DIFFERENTIATED_INSIDE = {"jit", "closed_call", "remat2", "checkpoint", "scan", "while", "cond"}


def with_scaled_quotients(program: Any, moving: Sequence[bool]) -> Any:
    """A jaxpr with the same values. It is `program` itself unless it divides by something that is `moving`."""
    jaxpr = opened(program)
    reached, equations = set(itertools.compress(jaxpr.invars, moving)), []
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(variables(equation.invars)):
            reached.update(equation.outvars)
            equation = _restated(equation, reached)
        equations.append(equation)
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return program if unchanged else with_equations(program, equations)


def _restated(equation: Any, reached: set[Any]) -> Any:
    if equation.primitive.name in _DIFFERENTIATED_INSIDE:
        all_moving = lambda inner: with_scaled_quotients(inner, [True] * len(opened(inner).invars))
        return with_inner_programs(equation, all_moving)
    scaled, divisor = _scaled_form(equation)
    if scaled is None or is_literal(divisor) or divisor not in reached or divisor.aval.dtype != jnp.float32:
        return equation
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(scaled)(*(atom.aval for atom in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars, source_info=equation.source_info)


def _scaled_form(equation: Any) -> tuple[Callable[..., Array] | None, Any]:
    """A jitted function of the same operands, and the one that it divides by."""
    name, operands = equation.primitive.name, equation.invars
    if name == "div":
        return _quotient, operands[1]
    if name == "integer_pow" and _is_reciprocal(equation.params["y"]):
        return functools.partial(_integer_power, exponent=equation.params["y"]), operands[0]
    if name == "pow" and (not is_literal(operands[1]) or np.any(_is_reciprocal(np.asarray(operands[1].val)))):
        return _power, operands[0]
    return None, None


def _is_reciprocal(exponent: Any) -> Any:
    return (exponent < 0) & (exponent >= -_STEEPEST_POWER)


def _scale_of(divisor: Array) -> Array:
    """The power of two that is nearest to 1 / |divisor|. Multiplying by it is exact."""
    least = float(jnp.finfo(divisor.dtype).tiny)
    inverse = jnp.clip(1 / jnp.abs(lax.stop_gradient(divisor)), least, 1 / least)
    return lax.reduce_precision(inverse, exponent_bits=8, mantissa_bits=0)


@jax.jit
def _quotient(dividend: Array, divisor: Array) -> Array:
    scale = _scale_of(divisor)
    return (scale * dividend) / (scale * divisor)


@functools.partial(jax.jit, static_argnames="exponent")
def _integer_power(base: Array, exponent: int) -> Array:
    scale = _scale_of(base)
    return (scale * base) ** exponent * scale**-exponent


@jax.jit
def _power(base: Array, exponent: Array) -> Array:
    scale = jnp.where(_is_reciprocal(exponent), _scale_of(base), 1)
    return lax.pow(scale * base, exponent) * lax.pow(scale, -exponent)
