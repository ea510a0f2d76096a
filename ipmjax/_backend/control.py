"""Control flow on pytrees that also holds under `vmap` and `shard_map`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.sharding import can_mask, loop_carry, vary

T = TypeVar("T")


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """Accelerators would otherwise multiply in reduced precision, and a user may have turned on JAX's strict checks."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
    ):
        yield


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def gate(is_open: Array, tree: T) -> T:
    """The same values, with derivatives that are exactly 0 unless `is_open`."""
    pass_on = lambda leaf: jnp.where(is_open, leaf, lax.stop_gradient(leaf)) if eqx.is_inexact_array(leaf) else leaf
    return jax.tree.map(pass_on, tree)


def gate_constants(is_open: Array, tree: T) -> T:
    """`gate`, for the constants of a jaxpr, whose types are fixed."""
    return jax.tree.map(lambda leaf: gate(is_open, leaf) if can_mask(is_open, leaf) else leaf, tree)


def all_finite(*arrays: Array) -> Array:
    # 0 * inf is NaN, so one sum tests every entry and cannot overflow.
    return jnp.isfinite(sum(jnp.sum(0 * array) for array in arrays))


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], initial: T) -> T:
    # `vmap` traces the body again for each carry that turns out to be batched, so all start like the
    # condition. XLA removes the selects.
    flag = condition(initial)
    initial, axes = loop_carry(jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), initial), body)
    return lax.while_loop(condition, lambda carry: vary(body(carry), axes), initial)


def scan(body: Callable[[T, Any], tuple[T, Any]], initial: T, inputs: Any, reverse: bool = False) -> tuple[T, Any]:
    initial, axes = loop_carry(initial, lambda carry: body(carry, jax.tree.map(lambda a: a[0], inputs)))
    return lax.scan(lambda carry, item: vary(body(carry, item), axes), initial, inputs, reverse=reverse)


def repeat(count: int, body: Callable[[T], T], initial: T) -> T:
    return scan(lambda carry, _: (body(carry), None), initial, jnp.arange(count))[0]


def do_while(condition: Callable[[T], Array], body: Callable[[T], T], initial: T) -> T:
    """Runs `body` at least once but compiles it only once. Leaves of `initial` may be shapes alone."""

    def advance(carry: tuple[Array, T]) -> tuple[Array, T]:
        value = body(carry[1])
        return condition(value), value

    blank = lambda a: jnp.zeros(a.shape, a.dtype) if isinstance(a, jax.ShapeDtypeStruct) else a
    return while_loop(lambda carry: carry[0], advance, (jnp.array(True), jax.tree.map(blank, initial)))[1]


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`.

    Unlike `lax.cond`, this skips the work under `vmap` when no member needs it. `update` must depend on its
    argument, or XLA hoists the work out of the guard.
    """
    return while_loop(lambda c: c[0], lambda c: (jnp.array(False), update(c[1])), (condition, value))[1]
