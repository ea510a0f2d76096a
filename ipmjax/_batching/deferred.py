"""A call that is not traced until it is lowered, for a branch that will seldom be."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir

_call = core.Primitive("ipmjax_deferred")
_call.multiple_results = True
_call.def_impl(lambda *leaves, function, results: function(*leaves))
_call.def_abstract_eval(lambda *leaves, function, results: results)
mlir.register_lowering(_call, mlir.lower_fun(lambda *leaves, function, results: function(*leaves)))


def stacked(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), shapes)


def deferred(function: Callable[..., Any], shapes: Any) -> Callable[..., Any]:
    """`function`, whose result has these `shapes`. It must have no effects, and cannot be differentiated."""
    leaves, output_structure = jax.tree.flatten(shapes)
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)

    @jax.custom_batching.custom_vmap
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        flat = lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
        return jax.tree.unflatten(output_structure, _call.bind(*leaves, function=flat, results=results))

    @call.def_vmap
    def rule(count: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return deferred(jax.vmap(function, axes), stacked(shapes, count))(*arguments), jax.tree.map(
            lambda _: True, shapes
        )

    return call
