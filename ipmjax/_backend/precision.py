"""Every threshold that depends on the precision, with its reason. Each is called with an array of the solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class ByPrecision(NamedTuple):
    float64: float
    float32: float

    def __call__(self, like: Array) -> float:
        return self.float64 if like.dtype == jnp.float64 else self.float32


def eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def rounding(like: Array) -> float:
    """The error that a sum may carry, relative to its terms: 3e-13 in float64 and 3e-6 in float32."""
    return eps(like) ** 0.8


def by_precision(like: Array, double: float, single: float) -> float:
    return double if like.dtype == jnp.float64 else single


def huge(like: Array) -> float:
    """A weight that acts as infinity, and whose square is still finite."""
    return by_precision(like, 1e60, 1e18)
