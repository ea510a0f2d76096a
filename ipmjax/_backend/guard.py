"""Keeps the NaN of a failed solve out of the derivatives of the code before and after it.

A failed member's cotangent is 0, but 0 times NaN is NaN. Masking the cotangent of a weight would store one copy of
that weight for each member of a batch. So what the backward pass multiplies by is masked instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ipmjax._backend.jaxprs import is_inexact
from ipmjax._backend.sharding import can_mask

Arrays = list[Any]


def guarded(function: Callable[..., Sequence[Any]], usable: Array, *inputs: Any) -> Arrays:
    """`function(*inputs)`, whose derivatives of any order are 0 unless `usable`."""
    wrapped = jax.custom_jvp(lambda _, inputs: list(function(*inputs)))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, Arrays], tangents: tuple[Any, Arrays]) -> tuple[Arrays, Arrays]:
        (usable, inputs), changes = primals, tangents[1]
        moving = [
            is_inexact(value) and not isinstance(change, SymbolicZero)
            for value, change in zip(inputs, changes, strict=True)
        ]
        structures: list[Any] = []

        def linearised(*inputs: Any) -> Arrays:
            varied, held = eqx.partition(list(inputs), moving)
            leaves, structure = jax.tree.flatten(
                jax.linearize(lambda varied: list(function(*eqx.combine(varied, held))), varied)
            )
            structures.append(structure)
            return leaves

        leaves = guarded(linearised, usable, *inputs)
        results, linear = structures[0].unflatten(leaves)
        linear = jax.tree.map(lambda factor: _unless_failed(usable, factor, factor, 1), linear)
        changes = [
            _unless_failed(usable, value, change, 0) if flag else None
            for value, change, flag in zip(inputs, changes, moving, strict=True)
        ]
        return results, [
            _unless_failed(usable, value, change, 0) for value, change in zip(results, linear(changes), strict=True)
        ]

    return wrapped(usable, list(inputs))


def _unless_failed(usable: Array, owner: Any, value: Any, otherwise: float) -> Any:
    """`value`, unless every member of the batch that shares `owner` has failed."""
    if not is_inexact(value) or not can_mask(usable, owner):
        return value
    return jnp.where(_any_sharing(usable, lax.stop_gradient(owner)), value, otherwise)


@jax.custom_batching.custom_vmap
def _any_sharing(flag: Array, owner: Array) -> Array:
    return flag


@_any_sharing.def_vmap
def _(size: int, batched: list[bool], flag: Array, owner: Array) -> tuple[Array, bool]:
    if batched[0] and batched[1]:
        return _any_sharing(flag, owner), True
    return _any_sharing(jnp.any(flag, axis=0) if batched[0] else flag, owner), False
