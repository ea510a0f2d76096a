"""Questions about a traced program. Each takes a jaxpr, open or closed."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp

from ipmjax._backend import unstable
from ipmjax._backend.unstable import is_array_type, is_literal


def opened(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def without_constants(program: Any) -> Any:
    """An open jaxpr that takes the constants of a closed one before its inputs."""
    jaxpr = opened(program)
    return unstable.jaxpr_like(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def is_inexact(value: Any) -> bool:
    """Takes an array, a number or a type."""
    return jnp.issubdtype(value.dtype if hasattr(value, "dtype") else type(value), jnp.inexact)


def with_inner_equations(equation: Any) -> Iterator[Any]:
    """It, and those of its loops, branches and calls."""
    yield equation
    for inner in unstable.inner_jaxprs(equation):
        yield from all_equations(inner)


def all_equations(program: Any) -> Iterator[Any]:
    for equation in opened(program).eqns:
        yield from with_inner_equations(equation)


def run_steps(
    steps: Sequence[Any], inputs: Sequence[Any], outputs: Sequence[Any], values: Sequence[Any], *context: Any
) -> list[Any]:
    """Evaluates a jaxpr given as (operation, operands, results). Each operation takes `context` first."""
    known = dict(zip(inputs, values, strict=True))
    read = lambda atom: atom.val if is_literal(atom) else known[atom]
    for operation, operands, results in steps:
        known.update(zip(results, operation(*context, *map(read, operands)), strict=True))
    return list(map(read, outputs))


def is_standard(program: Any) -> bool:
    """Whether it has only JAX's own pure operations: no callback, `custom_vmap` or other library's primitive."""
    return all(equation.primitive.name in unstable.standard_primitives() for equation in all_equations(program))


def reached(program: Any, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the flagged inputs."""
    jaxpr = opened(program)
    marked = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        if not marked.isdisjoint(variables(equation.invars)):
            marked.update(equation.outvars)
    return [not is_literal(atom) and atom in marked for atom in jaxpr.outvars]


def touches_state(equation: Any) -> bool:
    """Whether it makes, reads or writes a mutable reference."""
    return not all(is_array_type(atom.aval) for atom in (*equation.invars, *equation.outvars))
