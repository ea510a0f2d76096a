"""Steers how XLA groups operations into kernels on CPU. Nothing here changes a result beyond rounding."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from ipmjax._backend.unstable import with_hints
from ipmjax._backend.widening import at_width_of

T = TypeVar("T")

# XLA hands a reduction that it recognises to a library, which is several times slower than its own loop on small
# shapes. So each is spelt with negations, which the code generator cancels.
REDUCERS = {
    "reduce_sum": (0, lambda a, b: lax.sub(a, lax.neg(b))),
    "reduce_max": (-np.inf, lambda a, b: lax.neg(lax.min(lax.neg(a), lax.neg(b)))),
    "reduce_min": (np.inf, lambda a, b: lax.neg(lax.max(lax.neg(a), lax.neg(b)))),
}
SHORT_SUM = 32  # XLA stores the terms of a longer one
_identity = jax.jit(lambda array: array)


def targets_cpu() -> bool:
    """Whether what is being traced will most likely run on a CPU, with no mesh."""
    return jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty


def fuses_loops() -> bool:
    """From JAX 0.12, XLA can compile a loop with no library call as one function, which launches no kernels."""
    return jax.__version_info__ >= (0, 12)


def plain_reduce(name: str, array: Array, axes: tuple[int, ...]) -> Array:
    """One of `REDUCERS`, as a loop that XLA compiles itself."""
    start, combine = REDUCERS[name]
    with at_width_of(array):
        return lax.reduce(array, np.asarray(start, array.dtype), combine, axes)


def stored(array: Array) -> Array:
    """Computed once, by a kernel of its own, and not again in every kernel that reads it."""
    return _ipmjax_stored(array)


@jax.jit
def _ipmjax_stored(array: Array) -> Array:
    if jax.__version_info__ < (0, 12):  # its XLA fuses across a barrier, but not across a call
        return with_hints(_identity(array), inlineable="false")
    return lax.optimization_barrier(array)


def is_stored(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "_ipmjax_stored"


def in_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, which must have no product or reduction but `plain_reduce`'s short ones, and return new arrays.

    A loop over tiny arrays spends most of its time launching kernels, and JAX 0.10 must be asked to fuse one.
    """
    return _hinted(function) if jax.__version_info__[:2] == (0, 10) and targets_cpu() else function()


def with_long_loops_fused(function: Callable[[], T]) -> T:
    """`function()`. From JAX 0.12.2, XLA fuses a long loop only if asked. With a library call it ignores the hint."""
    return _hinted(function) if jax.__version_info__ >= (0, 12, 2) and targets_cpu() else function()


def _hinted(function: Callable[[], T]) -> T:
    def ipmjax_kernel() -> T:
        return function()

    hinted = lambda leaf: with_hints(leaf, inlineable="false", xla_cpu_small_call="true")
    return jax.tree.map(hinted, jax.jit(ipmjax_kernel)())


def is_one_kernel(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "ipmjax_kernel"
