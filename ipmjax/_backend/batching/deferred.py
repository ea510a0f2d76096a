"""A call that is not traced until it is lowered, for a branch that will seldom be."""

from collections.abc import Callable
from typing import Any

import jax

from ipmjax._backend import unstable


def stacked(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), shapes)


def deferred(function: Callable[..., Any], shapes: Any) -> Callable[..., Any]:
    """`function`, whose result has these `shapes`. It must have no effects, and cannot be differentiated."""
    results, output_structure = jax.tree.flatten(shapes)

    @jax.custom_batching.custom_vmap
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        flat = lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
        return jax.tree.unflatten(output_structure, unstable.call_when_lowered(flat, results, *leaves))

    @call.def_vmap
    def rule(count: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return deferred(jax.vmap(function, axes), stacked(shapes, count))(*arguments), jax.tree.map(
            lambda _: True, shapes
        )

    return call
