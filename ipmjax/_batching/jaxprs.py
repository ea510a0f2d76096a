"""Questions about a traced program. Each takes a jaxpr, open or closed."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax import lax
from jax.extend import core

_EXPORTED = [value for module in (core.primitives, lax, lax.linalg) for value in vars(module).values()]
_STANDARD = {value.name for value in _EXPORTED if isinstance(value, core.Primitive)}
_STANDARD |= {"platform_index", "random_unwrap", "random_wrap"}


def opened(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def all_equations(program: Any) -> Iterator[Any]:
    """Those of loops, branches and calls too."""
    for equation in opened(program).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def is_standard(program: Any) -> bool:
    """Whether it has only JAX's own pure operations: no callback, `custom_vmap` or other library's primitive."""
    return all(equation.primitive.name in _STANDARD for equation in all_equations(program))


def reached(program: Any, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the flagged inputs."""
    jaxpr = opened(program)
    marked = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        if not marked.isdisjoint(variables(equation.invars)):
            marked.update(equation.outvars)
    return [not isinstance(atom, core.Literal) and atom in marked for atom in jaxpr.outvars]
