"""Power cones: m >= |w|, for the mean m = x^a y^(1 - a). The barrier's terms are m - |w|, m + |w|, x and y."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import repeat
from ipmjax._cones.interface import enlargement
from ipmjax._cones.nonsymmetric import Nonsymmetric, Terms
from ipmjax._cones.triples import dot, flat, triples

_NEWTON_STEPS = 6
_NEAR_EDGE = 0.25  # (w / m)^2
_DEEPEST_DUAL = 60  # as a logarithm. Any deeper, and w is 0 to rounding


@dataclasses.dataclass(frozen=True)
class Power(Nonsymmetric):
    exponents: Any = None  # a, which may be traced, so a problem fills it in

    linear_entry: ClassVar[int] = 2

    def with_exponents(self, exponents: Array | None) -> "Power":
        return dataclasses.replace(self, exponents=exponents)

    def _mean(self, point: Array) -> Array:
        return point[1] * (point[0] / point[1]) ** self.exponents

    def centre(self, like: Array) -> Array:
        return jnp.sqrt(jnp.stack([1 + self.exponents, 2 - self.exponents, 0 * self.exponents]))

    def terms(self, point: Array) -> Terms:
        (x, y, w), zero, one = point, jnp.zeros_like(point[0]), jnp.ones_like(point[0])
        a, mean, side = self.exponents, self._mean(point), jnp.where(w < 0, -one, one)
        slopes = [a * mean / x, (1 - a) * mean / y]
        return Terms(
            weights=jnp.stack([one, one, 1 - a, a]),
            values=jnp.stack([mean - side * w, mean + side * w, x, y]),
            gradients=jnp.array([[*slopes, -side], [*slopes, side], [one, zero, zero], [zero, one, zero]]),
            curvature=jnp.sqrt(a * (1 - a) * mean) * jnp.stack([1 / x, -1 / y, zero]),
            curved=2,
        )

    def contains(self, point: Array) -> Array:
        return (point[0] > 0) & (point[1] > 0) & (self._mean(point) > jnp.abs(point[2]))

    def from_dual(self, dual: Array) -> Array:
        return jnp.stack([dual[0] / self.exponents, dual[1] / (1 - self.exponents), dual[2]])

    def shadow(self, dual: Array) -> Array:
        """With q = -1 / (z[2] w), the equations reduce to one, which is nearly linear in logarithms."""
        a, size = self.exponents, jnp.abs(dual[2])
        depth = jnp.minimum(2 * jnp.log1p((self._mean(self.from_dual(dual)) - size) / size), _DEEPEST_DUAL)

        def reached(q: Array) -> Array:
            return 2 * (a * jnp.log1p((1 + a) / a * q) + (1 - a) * jnp.log1p((2 - a) / (1 - a) * q)) - jnp.log1p(2 * q)

        def improve(q: Array) -> Array:
            value, slope = jax.jvp(reached, (q,), (q,))
            return q * (depth / value) ** (value / slope)

        q = repeat(_NEWTON_STEPS, improve, jnp.expm1(depth) / 4)
        ends = jnp.stack([1 + a + a / q, 2 - a + (1 - a) / q]) / dual[:2]
        return jnp.concatenate([ends, (-jnp.sign(dual[2]) * self._mean(ends) / jnp.sqrt(1 + 2 * q))[None]])

    def settle(self, slack: Array, dual: Array, exact: Array, dual_step: Array | None) -> tuple[Array, Array]:
        """On an edge, where w = 0, the barrier's terms x and y would take a share of the curved terms' multiplier.

        So s'z is set to that of the central path on which the curved terms have it all.
        """
        s, z = triples(slack), triples(dual)
        share = (s[2] / self._mean(s)) ** 2
        whole = jnp.where(z[0] > z[1], s[0] * z[0] / self.exponents, s[1] * z[1] / (1 - self.exponents))
        change = jnp.where(exact & (share < _NEAR_EDGE), 1.5 * whole * (1 - share) - dot(s, z), 0)
        return slack, flat(z + change * s / dot(s, s))

    def balanced(self, marks: Array, factors: Array, separated: Array) -> Array:
        """The factor of w moves with the exponent."""
        factors = triples(factors)
        return flat(jnp.stack([factors[0], factors[1], self._mean(factors)])) * separated

    def balancing(self, marks: Array, separated: Array) -> Array:
        x, y, _ = triples(separated)
        return flat(jnp.stack([*(enlargement(side, jnp.maximum(x, y)) for side in (x, y)), jnp.ones_like(x)]))

    def pairs(self, slack: Array, dual: Array, mean: Array) -> Array:
        (x, y, w), a, size = slack * dual, self.exponents, self._mean(slack)
        last = (dual[2] * (size - slack[2]) * (size + slack[2]) + 2 * mean * slack[2]) / size
        return jnp.stack([(x + a * w) / (1 + a), (y + (1 - a) * w) / (2 - a), mean + last])
