"""Questions about a traced program. Each takes a jaxpr, open or closed."""

from collections.abc import Iterator, Sequence
from typing import Any

from ipmjax._backend import unstable
from ipmjax._backend.unstable import is_literal


def opened(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def all_equations(program: Any) -> Iterator[Any]:
    """Those of loops, branches and calls too."""
    for equation in opened(program).eqns:
        yield equation
        for inner in unstable.inner_jaxprs(equation):
            yield from all_equations(inner)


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
