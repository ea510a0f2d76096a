"""Dense derivatives by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.sharding import vary, varying_axes


def forward_jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """`jax.jacfwd`, which itself refuses a function that uses a mutable reference."""
    column = lambda direction: jax.jvp(function, (x,), (direction,))[1]
    return jax.vmap(column, out_axes=-1)(vary(jnp.eye(len(x), dtype=x.dtype), varying_axes(x)))


def reverse_jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jacrev(function)(x)


def hessian_of(function: Callable[[Array], Array], x: Array) -> Array:
    return forward_jacobian(jax.grad(function), x)


def jacobian_by_shape(function: Callable[[Array], Array], outputs: int, x: Array) -> Array:
    """Forward mode costs one pass for each input, reverse mode about two for each output."""
    return reverse_jacobian(function, x) if 2 * outputs < len(x) else forward_jacobian(function, x)
