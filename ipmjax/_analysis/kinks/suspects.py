"""Operations that often make a kink but are never lifted. They are only named, in the message of a solve that fails."""

from collections.abc import Iterable, Iterator
from typing import Any

from ipmjax._backend.jaxprs import is_from_jax, is_inexact, opened, variables
from ipmjax._backend.unstable import is_literal, source_line

_ORDERING = {"sort", "top_k", "cummax", "cummin", "eigh", "svd"}  # their results change places


def suspects(program: Any, flags: Iterable[bool], library_call: Any = None) -> Iterator[str]:
    """Those that the flagged inputs reach. JAX's own functions use `where` to stay smooth, so there it is trusted."""
    jaxpr = opened(program)
    varying = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        if varying.isdisjoint(variables(equation.invars)):
            continue
        name, own = equation.primitive.name, [not is_literal(atom) and atom in varying for atom in equation.invars]
        if name == "jit" and equation.params["name"] == "_where":
            name = "where"
        if name in _ORDERING or (name == "where" and own[0] and not library_call):
            if is_inexact(equation.outvars[0].aval):
                yield f"`{name}` at {source_line(library_call or equation)}"
        elif name == "jit":
            inner = equation.params["jaxpr"]
            yield from suspects(inner, own, library_call or (equation if is_from_jax(inner) else None))
        varying.update(equation.outvars)
