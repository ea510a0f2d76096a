"""A jaxpr as a function with every derivative that the solver needs, or an error that says why it has none."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._analysis.modes import (
    Completed,
    has_a_derivative,
    has_forward_mode,
    has_reverse_mode,
    has_second_derivatives,
    reverse_mode_error,
)
from ipmjax._backend.jaxprs import all_equations, is_inexact, opened, run_steps, touches_state, with_inner_equations
from ipmjax._backend.unstable import bind, evaluate, is_literal, scope_of, source_line, standard_primitives

T = TypeVar("T")
Operation = Callable[..., Sequence[Any]]


def is_ordinary(jaxpr: Any) -> bool:
    """Whether JAX differentiates it twice in its first input, in both modes. Most show that at a glance."""
    if any(map(touches_state, all_equations(jaxpr))):
        return False
    moving = [True] + [False] * (len(jaxpr.invars) - 1)
    return not any(map(_is_doubtful, jaxpr.eqns)) or _examine(
        has_second_derivatives, functools.partial(evaluate, jaxpr), jaxpr.invars, moving
    )


def with_a_derivative(jaxpr: Any, moving: Sequence[bool], scope: str = "") -> Operation:
    """Evaluates an open jaxpr so that its `moving` inputs have a first derivative, in at least one mode."""
    whole = functools.partial(evaluate, jaxpr)
    if _examine(has_a_derivative, whole, jaxpr.invars, moving):
        return whole
    # One operation may have only forward mode and another only reverse mode.
    reached, steps = set(itertools.compress(jaxpr.invars, moving)), []
    for equation in jaxpr.eqns:
        flags = [not is_literal(atom) and atom in reached for atom in equation.invars]
        steps.append((_operation(equation, flags, scope), equation.invars, equation.outvars))
        if any(flags) and equation.primitive.name != "stop_gradient":
            reached.update(variable for variable in equation.outvars if is_inexact(variable.aval))
    return lambda *inputs: run_steps(steps, jaxpr.invars, jaxpr.outvars, inputs)


def with_reverse_mode(jaxpr: Any) -> Operation:
    """Evaluates an open jaxpr as JAX would, except that a loop with only forward mode gets reverse mode too."""

    def operation(equation: Any) -> Operation:
        plain, moving = functools.partial(bind, equation), [is_inexact(atom.aval) for atom in equation.invars]
        loops = any(inner.primitive.name == "while" for inner in with_inner_equations(equation))
        has = lambda mode: _examine(mode, plain, equation.invars, moving)
        smooth = any(moving) and any(is_inexact(variable.aval) for variable in equation.outvars)
        return (
            in_every_mode(plain) if loops and smooth and not has(has_reverse_mode) and has(has_forward_mode) else plain
        )

    steps = [(operation(equation), equation.invars, equation.outvars) for equation in jaxpr.eqns]
    return lambda *inputs: run_steps(steps, jaxpr.invars, jaxpr.outvars, inputs)


def in_every_mode(operation: Operation) -> Operation:
    """`operation`, which has a derivative in one mode, with all the others."""

    def joined(_: None, *operands: Any) -> Array:
        return jnp.concatenate([jnp.ravel(result) for result in operation(*operands) if is_inexact(result)])

    completed = Completed(joined)

    def call(*operands: Any) -> list[Any]:
        flat, results = completed(None, *operands), list(operation(*lax.stop_gradient(operands)))
        for k, result in enumerate(results):
            if is_inexact(result):
                results[k], flat = flat[: result.size].reshape(result.shape).astype(result.dtype), flat[result.size :]
        return results

    return call


def _is_doubtful(equation: Any) -> bool:
    return any(_may_lack_a_mode(inner) for inner in with_inner_equations(equation))


def _may_lack_a_mode(equation: Any) -> bool:
    name = equation.primitive.name
    return name in ("while", "custom_vjp_call") or name in _WITHOUT_DERIVATIVES or name not in standard_primitives()


_WITHOUT_DERIVATIVES = {"eig", "schur", "nextafter", "tridiagonal", "hessenberg", "zeta", "igamma_grad_a"}


def _operation(equation: Any, moving: list[bool], scope: str) -> Operation:
    plain, scope = functools.partial(bind, equation), scope or scope_of(equation)
    if not (any(moving) and _is_doubtful(equation) and any(is_inexact(v.aval) for v in equation.outvars)):
        return plain
    if _examine(has_a_derivative, plain, equation.invars, moving):
        return in_every_mode(plain)
    if equation.primitive.name == "jit" and not equation.params["jaxpr"].consts:
        return in_every_mode(with_a_derivative(opened(equation.params["jaxpr"]), moving, scope))
    culprit = [inner for inner in with_inner_equations(equation) if _may_lack_a_mode(inner)][-1]
    raise TypeError(
        f"{scope or 'A function'} has no derivative: JAX cannot differentiate `{culprit.primitive.name}`, at "
        f"{source_line(culprit)}, in either mode. Give that part a rule with jax.custom_jvp or jax.custom_vjp"
    ) from _examine(reverse_mode_error, plain, equation.invars, moving)


def _examine(test: Callable[..., T], operation: Operation, inputs: Sequence[Any], moving: Sequence[bool]) -> T:
    """Applies a test to `operation` as a function of its `moving` inputs."""
    found: list[T] = []

    def run(*operands: Any) -> None:
        varied, held = eqx.partition(list(operands), list(moving))
        floats = lambda varied: [result for result in operation(*eqx.combine(varied, held)) if is_inexact(result)]
        found.append(test(floats, varied))

    jax.make_jaxpr(run)(*(atom.aval for atom in inputs))
    return found[0]
