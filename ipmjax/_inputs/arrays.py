"""Reads numbers as people type them, and refuses what is ambiguous."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.sharding import on_mesh


def _is_number(value: Any) -> bool:
    # A Python number that has passed through `jit` is a weakly typed scalar.
    traced = isinstance(value, jax.Array) and value.ndim == 0 and jax.typeof(value).weak_type
    return traced or isinstance(value, numbers.Number | np.bool_)


def is_number_list(value: Any) -> bool:
    """Whether this is a plain list or tuple of numbers, or of such lists of one length."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(map(_is_number, value)):
        return True
    return all(map(is_number_list, value)) and len({len(item) for item in value}) == 1


def as_real(name: str, value: Any) -> Any:
    """A real NumPy or JAX array, not yet in the precision of the solve."""
    if hasattr(value, "toarray"):  # scipy.sparse
        value = value.toarray()
    elif hasattr(value, "todense"):  # jax.experimental.sparse
        value = value.todense()
    try:
        traced = any(
            isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value, is_leaf=lambda v: isinstance(v, dict))
        )
        array = jnp.asarray(value) if traced else np.asarray(value)
        if array.dtype == object and not any(item is None or isinstance(item, str) for item in np.ravel(array)):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers, got {_brief(value)}") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex ({array.dtype}), expected real: split it into real and imaginary parts")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of real numbers, got {_brief(value)}")
    return array


def _brief(value: Any) -> str:
    text = repr(value)
    return f"{type(value).__name__} {text[:60]}{'...' * (len(text) > 60)}"


def working_dtype(values: Iterable[tuple[Any, Any]]) -> np.dtype:
    """The precision of the floating arrays among (as given, as read) pairs, else JAX's default."""
    sizes = [
        array.dtype.itemsize
        for given, array in values
        if jnp.issubdtype(array.dtype, jnp.floating) and array.size and not _is_untyped(given)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64)


def _is_untyped(value: Any) -> bool:
    weak = lambda leaf: type(leaf) in (int, float, bool) or (isinstance(leaf, jax.Array) and jax.typeof(leaf).weak_type)
    return all(map(weak, jax.tree.leaves(value)))


def cast(array: Any, dtype: np.dtype) -> Array:
    if isinstance(array, jax.Array):
        return on_mesh(jax.lax.convert_element_type(array, dtype))
    with np.errstate(over="ignore"):  # 1e300 is as good as infinity in float32
        return on_mesh(jnp.asarray(np.asarray(array, dtype)))


def as_vector(name: str, array: Any) -> Any:
    """Takes a scalar, a row or a column as a vector."""
    if sum(length != 1 for length in array.shape) > 1 and array.size:
        raise ValueError(f"{name} must be a vector, got shape {array.shape}. For a batch of problems, use jax.vmap")
    return array.reshape(array.size)
