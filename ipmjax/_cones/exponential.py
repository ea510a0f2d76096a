"""Exponential cones: the closure of y exp(x / y) <= w with y > 0. The barrier's terms are y log(w / y) - x, y and w."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.control import repeat
from ipmjax._cones.interface import enlargement
from ipmjax._cones.nonsymmetric import Nonsymmetric, Terms
from ipmjax._cones.triples import flat, triples

_CENTRE = -0.8278383990656786, 0.8051020015847954, 1.290927709856958
_NEWTON_STEPS = 4


@dataclasses.dataclass(frozen=True)
class Exponential(Nonsymmetric):
    linear_entry: ClassVar[int] = 0

    def centre(self, like: Array) -> Array:
        return jnp.broadcast_to(np.array(_CENTRE, like.dtype)[:, None], like.shape)

    def terms(self, point: Array) -> Terms:
        (x, y, w), zero, one = point, jnp.zeros_like(point[0]), jnp.ones_like(point[0])
        logarithm = jnp.log(w / y)
        return Terms(
            weights=jnp.ones_like(point),
            values=jnp.stack([y * logarithm - x, y, w]),
            gradients=jnp.array([[-one, logarithm - 1, y / w], [zero, one, zero], [zero, zero, one]]),
            curvature=jnp.stack([zero, one, -y / w]) / jnp.sqrt(y),
            curved=1,
        )

    def contains(self, point: Array) -> Array:
        x, y, w = point
        return (y > 0) & (w > 0) & (y * jnp.log(w / y) > x)

    def from_dual(self, dual: Array) -> Array:
        return jnp.stack([dual[0] - dual[1], -dual[0], dual[2]])

    def shadow(self, dual: Array) -> Array:
        """With q = -1 / (z[0] y), the equations reduce to q + log(1 + q) = depth."""
        first = -dual[0]
        depth = self.terms(self.from_dual(dual)).values[0] / first
        improve = lambda q: q - (q + jnp.log1p(q) - depth) * (1 + q) / (2 + q)
        q = repeat(_NEWTON_STEPS, improve, jnp.maximum(depth / 2, depth - jnp.log1p(depth)))
        y, w = 1 / (first * q), (1 + 1 / q) / dual[2]
        return jnp.stack([y * jnp.log(w / y) - 1 / first, y, w])

    def balanced(self, marks: Array, factors: Array, separated: Array) -> Array:
        (x, y, w), (_, of_y, of_w) = triples(separated), triples(factors)
        return flat(jnp.stack([of_y * (x + y * jnp.log(of_w / of_y)), of_y * y, of_w * w]))

    def balancing(self, marks: Array, separated: Array) -> Array:
        _, y, w = triples(separated)
        return flat(jnp.stack([jnp.ones_like(y), *(enlargement(side, jnp.maximum(y, w)) for side in (y, w))]))

    def pairs(self, slack: Array, dual: Array, mean: Array) -> Array:
        terms = self.terms(slack)
        return terms.values * jnp.concatenate([-dual[:1], dual[1:] + dual[0] * terms.gradients[0, 1:]])
