"""Makes plain `vmap` run in chunks on CPU.

A chunk stays in cache and stops at its own slowest member. Accelerators get the whole batch at once.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.batching.compaction import LEAST_BATCH, compacting_vmap, is_long_loop
from ipmjax._backend.batching.deferred import deferred, stacked
from ipmjax._backend.batching.flat import flattened
from ipmjax._backend.batching.fusable import is_fusable
from ipmjax._backend.batching.groups import largest_group
from ipmjax._backend.batching.lanes import REGISTER, in_lanes, lane_count, lanes_allowed, or_plain_vmap
from ipmjax._backend.control import repeat, solver_settings
from ipmjax._backend.fusion import targets_cpu, with_long_loops_fused
from ipmjax._backend.jaxprs import all_equations, is_standard
from ipmjax._backend.kernels.regroup import regrouped
from ipmjax._backend.products import with_quick_products
from ipmjax._backend.widening import is_widened

_CHUNK_ENTRIES = 8192
_LARGEST_CHUNK = 128
_MANY = 128  # members, which repay the half millisecond that regrouped kernels add to each call


def chunk_size(entries: int) -> int:
    """How many problems to run together when each one's matrices have this many entries."""
    return max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // entries))


def chunked(function: Callable[[Any, Any], Any], size: int, lanes: int | None = None) -> Callable[[Any, Any], Any]:
    """`function(problem, inputs)`, with a `vmap` rule that works through about `size` members at a time.

    Where it can, the rule puts them in so many `lanes` instead, by default as many as suit the function's arrays.
    """
    function = jax.jit(function)  # the rule calls it again, and then finds it traced
    return _with_rule(with_quick_products(function), function, size, lanes)


def _with_rule(
    alone: Callable[..., Any], function: Callable[..., Any], size: int, lanes: int | None
) -> Callable[..., Any]:
    """`alone` computes the same as `function`, and stands for it unless there is a `vmap`."""
    wrapped = jax.custom_batching.custom_vmap(alone)

    @wrapped.def_vmap
    @solver_settings()  # the rule runs later, outside the caller's settings
    def rule(count: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        batch = _Batch(function, count, size, lanes, tuple(batched), arguments)
        if count <= batch.size:  # an outer `vmap` can fill the chunk
            whole = jax.jit(batch.whole)
            inner_size = max(1, batch.size // max(1, count))
            result = _with_rule(batch.run if batch.lanes else whole, whole, inner_size, lanes)(*arguments)
        else:
            result = batch.run(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


class _Batch:
    """The ways to run one `vmap` of `function`."""

    def __init__(
        self, function: Callable[..., Any], count: int, size: int, lanes: int | None, batched: Any, arguments: Any
    ) -> None:
        self.function, self.count, self.size = function, count, size
        self.axes, self.flags = jax.tree.map(lambda flag: 0 if flag else None, batched), jax.tree.leaves(batched)
        self.whole = jax.vmap(function, in_axes=self.axes, axis_size=count)
        # Without effects, one member's program says all there is to know.
        self.plain = count > 0
        if self.plain:
            self.program, self.shapes = jax.make_jaxpr(function, return_shape=True)(*self._first(arguments))
            self.plain, self.size = not self.program.effects, int(min(size, largest_group(self.program)))
        self.has_long_loop = self.plain and any(map(is_long_loop, all_equations(self.program)))
        self.compact = self.has_long_loop and count >= LEAST_BATCH and jax.sharding.get_abstract_mesh().empty
        many = self.plain and count >= _MANY and targets_cpu() and lanes_allowed()
        self.lanes, self.is_tiny, fusable = 0, False, False
        if self.plain and count >= REGISTER and lanes_allowed():
            with or_plain_vmap():
                fusable = many and self.has_long_loop and is_fusable(self.program)
                self.lanes = lane_count(self.program, lanes, fusable)
                self.is_tiny = self.lanes > 0 and lane_count(self.program, lanes) > 0  # even with no plain loops
        self.fuses = fusable if self.lanes else self.has_long_loop
        self.narrows = self.compact and many and not fusable
        # The others are bare LAPACK calls and the like, which gain nothing and may be differentiated.
        self.regroups = many and (self.has_long_loop or self.lanes > 0)

    def run(self, *arguments: Any) -> Any:
        elsewhere = self._at_once
        if self.has_long_loop and os.environ.get("IPMJAX_CHUNKS") == "0":
            return elsewhere(*arguments)
        # Tracing it takes a tenth of a first call, and without an accelerator only `jax.export` needs it.
        if self.plain and targets_cpu():
            elsewhere = deferred(solver_settings()(self._at_once), stacked(self.shapes, self.count))
        return lax.platform_dependent(*arguments, cpu=self._in_chunks, default=elsewhere)

    def _at_once(self, *arguments: Any) -> Any:
        """The accelerator's way."""
        flat = self.has_long_loop and self.is_tiny and jax.sharding.get_abstract_mesh().empty
        flat = flat and not is_widened(self.program)  # its rewriting would round the float64 part
        if flat or (self.compact and is_standard(self.program)):
            with or_plain_vmap():
                program = flattened(self.program) if flat else self.program
                return self._call(compacting_vmap(program, self.flags, self.count), arguments)
        return self.whole(*arguments)

    def _call(self, flat: Callable[..., list[Array]], members: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), flat(*jax.tree.leaves(members)))

    def _first(self, members: Any) -> Any:
        return jax.tree.map(lambda leaf, axis: leaf if axis is None else leaf[0], members, self.axes)

    def _in_chunks(self, *arguments: Any) -> Any:
        count = self.count
        chunks = -(-count // (self.lanes or self.size))
        size = -(-count // chunks)
        if self.lanes and chunks > 1:
            size = min(self.lanes, -(-size // REGISTER) * REGISTER)

        @jax.jit  # so that it is traced once
        @with_quick_products
        def solve_chunk(arguments: Any, first: Array) -> Any:
            cut = lambda leaf, axis: leaf if axis is None else lax.dynamic_slice_in_dim(leaf, first, size)
            members = jax.tree.map(cut, arguments, self.axes)
            if self.regroups:
                with or_plain_vmap():
                    return regrouped(functools.partial(self._together, size=size))(members)
            return self._together(members, size)

        def store(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            results, first = carry
            put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0)
            solve = functools.partial(solve_chunk, arguments, first)
            chunk = with_long_loops_fused(solve) if self.fuses else solve()
            # The last chunk overlaps the one before it, so nothing is padded and one shape is compiled.
            return jax.tree.map(put, results, chunk), jnp.minimum(first + size, count - size)

        start = jnp.zeros((), int)
        shapes = jax.eval_shape(solve_chunk, arguments, start)
        results = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
        return repeat(chunks, store, (results, start))[0]

    def _together(self, members: Any, size: int) -> Any:
        if self.lanes:
            with or_plain_vmap():
                return self._call(in_lanes(self.program, self.flags, size, self.fuses, self.narrows), members)
        if size > 1:
            return jax.vmap(self.function, in_axes=self.axes)(*members)
        return jax.tree.map(lambda leaf: leaf[None], self.function(*self._first(members)))
