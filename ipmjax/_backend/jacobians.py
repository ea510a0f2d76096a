"""Dense derivatives by autodiff."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.sharding import typed_like


def directional(function: Callable[[Array], Any], x: Array, direction: Array) -> Any:
    return jax.jvp(function, (x,), (typed_like(x, direction),))[1]


def forward_jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """`jax.jacfwd`, which itself refuses a function that uses a mutable reference."""
    return jax.vmap(functools.partial(directional, function, x), out_axes=-1)(jnp.eye(len(x), dtype=x.dtype))


def reverse_jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jacrev(function)(x)


def hessian_of(function: Callable[[Array], Array], x: Array) -> Array:
    return forward_jacobian(jax.grad(function), x)


def jacobian_by_shape(function: Callable[[Array], Array], outputs: int, x: Array) -> Array:
    """Forward mode costs one pass for each input, reverse mode about two for each output."""
    return reverse_jacobian(function, x) if 2 * outputs < len(x) else forward_jacobian(function, x)
