"""Indexing along the first axis, where the indices are known to be in range. NumPy's rules would test each one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

_TRUSTED: dict[str, Any] = dict(mode="promise_in_bounds", wrap_negative_indices=False)


def take(array: Any, indices: Any) -> Array:
    if not len(array):
        return jnp.zeros((*jnp.shape(indices), *array.shape[1:]), array.dtype)
    return jnp.asarray(array).at[indices].get(**_TRUSTED)


def add_at(array: Array, indices: Any, values: Any) -> Array:
    return array.at[indices].add(values, **_TRUSTED)


def set_at(array: Array, indices: Any, values: Any) -> Array:
    return array.at[indices].set(values, **_TRUSTED)


def sum_at(size: int, indices: Any, values: Array) -> Array:
    """Entry k is the sum of the values whose index is k."""
    return add_at(jnp.zeros(size, values.dtype), indices, values)
