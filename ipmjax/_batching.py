"""Makes plain `vmap` run in chunks on CPU.

A chunk stays in cache and stops at its own slowest member. Accelerators get the whole batch at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._control import scan, solver_settings

_CHUNK_ENTRIES = 8192
_LARGEST_CHUNK = 128


def chunk_size(entries: int) -> int:
    """How many problems to run together when each one's matrices have this many entries."""
    return max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // entries))


def chunked(function: Callable[[Any, Any], Any], size: int) -> Callable[[Any, Any], Any]:
    """`function(problem, inputs)`, with a `vmap` rule that works through `size` members at a time."""
    function = jax.jit(function)  # the rule calls it again, and then finds it traced
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @solver_settings()  # the rule runs later, outside the caller's settings
    def rule(count: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        whole = jax.vmap(function, in_axes=axes, axis_size=count)
        sharded = _is_sharded(arguments)
        if count <= size and not sharded:
            result = chunked(whole, max(1, size // max(1, count)))(*arguments)
        else:
            in_chunks = lambda *a: (_map_gathered if sharded else _map_chunks)(function, count, size, axes, a)
            result = lax.platform_dependent(*arguments, cpu=in_chunks, default=whole)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _is_sharded(arguments: Any) -> bool:
    return any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(arguments))


def _map_gathered(function: Callable[..., Any], count: int, size: int, axes: Any, arguments: Any) -> Any:
    """JAX refuses to slice an explicitly sharded axis, and whole shards can deadlock LAPACK, so gather first."""
    batched = jax.tree.leaves(jax.tree.map(lambda leaf, axis: None if axis is None else leaf, arguments, axes))
    spread = jax.P(jax.typeof(batched[0]).sharding.spec[0])
    results = _map_chunks(function, count, size, axes, jax.sharding.reshard(arguments, jax.P()))
    return jax.sharding.reshard(results, spread)


def _map_chunks(function: Callable[..., Any], count: int, size: int, axes: Any, arguments: Any) -> Any:
    chunks = -(-count // size)
    size = -(-count // chunks)

    def solve_chunk(first: Array) -> Any:
        take = lax.dynamic_index_in_dim if size == 1 else lax.dynamic_slice_in_dim
        how = {"keepdims": False} if size == 1 else {"slice_size": size}
        cut = lambda leaf, axis: leaf if axis is None else take(leaf, first, **how)  # type: ignore[operator]
        members = jax.tree.map(cut, arguments, axes)
        if size == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(*members))
        return jax.vmap(function, in_axes=axes)(*members)

    def store(results: Any, first: Array) -> tuple[Any, None]:
        put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0)
        return jax.tree.map(put, results, solve_chunk(first)), None

    # The last chunk overlaps the one before it, so nothing is padded and one shape is compiled.
    firsts = jnp.minimum(jnp.arange(chunks) * size, count - size)
    shapes = jax.eval_shape(solve_chunk, firsts[0])
    results = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
    return scan(store, results, firsts)[0]
