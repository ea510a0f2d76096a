"""Matrix products are traced at the highest precision, which accelerators need.

On CPU that setting changes no digit. But from JAX 0.12.2 it costs a product with a vector its tiled kernel, which
makes it four to twenty times slower. So there it is taken off again.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from ipmjax._backend.jaxprs import opened, with_inner_programs
from ipmjax._backend.unstable import evaluate_closed, with_equations

_LEAST_ENTRIES = 64  # of a matrix. A problem with only smaller ones keeps its program as it is


def with_quick_products(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose products have the default precision where it runs on CPU."""
    if jax.__version_info__ < (0, 12, 2):
        return function

    def call(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        quick, leaves = at_default_precision(program), jax.tree.leaves(arguments)
        on_cpu, elsewhere = lambda: evaluate_closed(quick, *leaves), lambda: evaluate_closed(program, *leaves)
        results = elsewhere() if quick is program else lax.platform_dependent(cpu=on_cpu, default=elsewhere)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def at_default_precision(program: Any) -> Any:
    """`program` itself if it has no product to change."""
    old = opened(program).eqns
    new = [
        equation.replace(params=equation.params | {"precision": None})
        if _is_slowed(equation)
        else with_inner_programs(equation, at_default_precision)
        for equation in old
    ]
    return program if all(a is b for a, b in zip(new, old, strict=True)) else with_equations(program, new)


def _is_slowed(equation: Any) -> bool:
    if equation.primitive.name != "dot_general" or equation.params["precision"] != (lax.Precision.HIGHEST,) * 2:
        return False
    return any(atom.aval.ndim > 1 and atom.aval.size >= _LEAST_ENTRIES for atom in equation.invars)
