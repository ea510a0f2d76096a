"""Second-order cones, s[0] >= |s[1:]|, with eigenvalues s[0] +- |s[1:]|.

Inside this file a point has shape (cones, width); its head is the first column and its tail the rest.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import geometric_mean, positive_or
from ipmjax._backend.precision import EVENED_COMPLIANCE, rounding
from ipmjax._cones.interface import CURVED, Needs, enlargement
from ipmjax._cones.symmetric import Symmetric

_ROOT_HALF = math.sqrt(0.5)
_ACROSS = 0.1  # of a cone's largest: rows across the axis have half, of both the slack and the multiplier


def _dot(left: Array, right: Array) -> Array:
    return jnp.einsum("ck,ck->c", left, right)[:, None]


def _tail_norm(point: Array) -> Array:
    return jnp.sqrt(_dot(point[:, 1:], point[:, 1:]))


def _determinant(point: Array) -> Array:
    norm = _tail_norm(point)
    return (point[:, :1] - norm) * (point[:, :1] + norm)


def _is_head(point: Array) -> Array:
    return jnp.arange(point.shape[1])[None] == 0


def _mirror(point: Array) -> Array:
    return jnp.where(_is_head(point), point, -point)


def _product(left: Array, right: Array) -> Array:
    return jnp.where(_is_head(left), _dot(left, right), left[:, :1] * right + right[:, :1] * left)


def _spread(high: Array, low: Array, rest: Array, width: int) -> Array:
    column = jnp.arange(width)[None]
    return jnp.where(column == 0, high, jnp.where(column == 1, low, rest))


class SecondOrderFrame(NamedTuple):
    """Coordinates along (1, u), along (1, -u), and across u, for a unit vector u."""

    axis: Array  # (0, u)

    @staticmethod
    def of(point: Array) -> "SecondOrderFrame":
        norm = _tail_norm(point)
        axis = jnp.where(norm > 0, point / positive_or(norm, 1), jnp.arange(point.shape[1])[None] == 1)
        return SecondOrderFrame(jnp.where(_is_head(point), 0, axis))

    def _reflect(self, points: Array) -> tuple[Array, Array]:
        """The Householder reflection that swaps u with sign * (first tail coordinate), and that sign."""
        sign = jnp.where(self.axis[:, 1:2] > 0, -1, 1).astype(points.dtype)
        normal = jnp.where(jnp.arange(points.shape[1])[None] == 1, self.axis - sign, self.axis)
        return points - normal * (_dot(normal, points) / (1 + jnp.abs(self.axis[:, 1:2]))), sign

    def rotate(self, vector: Array) -> Array:
        points, sign = self._reflect(vector.reshape(self.axis.shape))
        head, along = _ROOT_HALF * points[:, :1], _ROOT_HALF * sign * points[:, 1:2]
        return _spread(head + along, head - along, points, points.shape[1]).ravel()

    def restore(self, vector: Array) -> Array:
        points = vector.reshape(self.axis.shape)
        high, low, sign = _ROOT_HALF * points[:, :1], _ROOT_HALF * points[:, 1:2], self._reflect(points)[1]
        return self._reflect(_spread(high + low, sign * (high - low), points, points.shape[1]))[0].ravel()

    def assemble(self, eigenvalues: Array) -> Array:
        high, low = eigenvalues.reshape(2, -1, 1)
        return jnp.where(_is_head(self.axis), (high + low) / 2, (high - low) / 2 * self.axis).ravel()

    def eigenvalues(self, point: Array) -> Array:
        points = point.reshape(self.axis.shape)
        head, along = points[:, 0], _dot(self.axis, points)[:, 0]
        return jnp.concatenate([head + along, head - along])

    def multiplication(self, eigenvalues: Array) -> Array:
        high, low = eigenvalues.reshape(2, -1, 1)
        return _spread(high, low, (high + low) / 2, self.axis.shape[1]).ravel()


class SecondOrderScaling(NamedTuple):
    """W is the square of gain * (the hyperbolic rotation that takes e to `point`)."""

    slack: Array
    dual: Array
    point: Array
    gain: Array
    frame: SecondOrderFrame

    @property
    def weights(self) -> Array:
        stretch = (self.point[:, :1] + _tail_norm(self.point)) ** 2
        return (self.gain**2 * _spread(stretch, 1 / stretch, jnp.ones_like(stretch), self.point.shape[1])).ravel()

    def dual_inverse(self) -> Array:
        return (_mirror(self.dual) / _determinant(self.dual)).ravel()

    def correction(self, slack_step: Array, dual_step: Array) -> Array:
        shape = self.point.shape
        right = _product(
            _boost(_mirror(self.point), slack_step.reshape(shape)), _boost(self.point, dual_step.reshape(shape))
        )
        # Solve scaled o quotient = right, for scaled = sqrt(W) z.
        scaled = self.gain * _boost(self.point, self.dual)
        head = _dot(_mirror(scaled), right) / (self.gain**2 * _determinant(self.dual))
        quotient = jnp.where(_is_head(right), head, (right - head * scaled) / scaled[:, :1])
        return (self.gain * _boost(self.point, quotient)).ravel()

    def approach(self, slack_step: Array, dual_step: Array) -> tuple[Array, Array]:
        def rate(point: Array, step: Array) -> Array:
            root = jnp.sqrt(_determinant(point))
            seen_from_identity = _boost(_mirror(point) / root, step.reshape(point.shape) / root)
            return jnp.max(_tail_norm(seen_from_identity) - seen_from_identity[:, :1])

        return rate(self.slack, slack_step), rate(self.dual, dual_step)


def _boost(target: Array, points: Array) -> Array:
    """The symmetric map of the cone onto itself that takes e to `target`, whose determinant is 1."""
    head = _dot(target, points)
    return jnp.where(_is_head(points), head, points + target * (points[:, :1] + head) / (1 + target[:, :1]))


@dataclasses.dataclass(frozen=True)
class SecondOrder(Symmetric):
    count: int
    width: int

    needs: ClassVar[Needs] = CURVED

    @property
    def size(self) -> int:
        return self.count * self.width

    @property
    def rank(self) -> int:
        return 2 * self.count

    @property
    def degree(self) -> int:
        return self.count

    def _points(self, vector: Array) -> Array:
        return vector.reshape(self.count, self.width)

    def identity(self, like: Array) -> Array:
        return (jnp.arange(self.size) % self.width == 0).astype(like.dtype)

    def product(self, left: Array, right: Array) -> Array:
        return _product(self._points(left), self._points(right)).ravel()

    def decompose(self, point: Array) -> tuple[Array, SecondOrderFrame]:
        points = self._points(point)
        head, norm = points[:, 0], _tail_norm(points)[:, 0]
        return jnp.concatenate([head + norm, head - norm]), SecondOrderFrame.of(points)

    def barrier(self, point: Array) -> Array:
        return -jnp.sum(jnp.log(self.decompose(point)[0])) / 2

    def scaling(self, slack: Array, dual: Array) -> SecondOrderScaling:
        slack, dual = self._points(slack), self._points(dual)
        slack_root, dual_root = jnp.sqrt(_determinant(slack)), jnp.sqrt(_determinant(dual))
        unit_slack, unit_dual = slack / slack_root, dual / dual_root
        point = (unit_slack + _mirror(unit_dual)) / jnp.sqrt(2 + 2 * jnp.maximum(1, _dot(unit_slack, unit_dual)))
        return SecondOrderScaling(slack, dual, point, jnp.sqrt(slack_root / dual_root), SecondOrderFrame.of(point))

    def settle(self, slack: Array, dual: Array, exact: Array, dual_step: Array | None) -> tuple[Array, Array]:
        """At the tip any multiplier inside the cone gives the same derivative, and its axis rounds least."""
        slack, dual = super().settle(slack, dual, exact, dual_step)
        return slack, jnp.where(self.pool(jnp.max, slack) == 0, self.identity(dual) * dual, dual)

    def compliance(self, natural: Array, by_slack: Array, by_dual: Array) -> Array:
        """Near the tip the rows may conflict, as in a close fit. A norm then weighs them equally, and so must this."""
        top, typical = functools.partial(self.pool, jnp.max), self.pool(geometric_mean, natural)
        even = jnp.clip(typical, natural / EVENED_COMPLIANCE(natural), natural * EVENED_COMPLIANCE(natural))
        across = (by_slack > _ACROSS * top(by_slack)) & (by_dual > _ACROSS * top(by_dual))
        bent = jnp.where(across, jnp.minimum(natural, by_dual / by_slack), natural)
        return jnp.where(top(by_dual) == 0, even, bent)

    def _twin(self, marks: Array) -> Array:
        """Flags a - b in a cone (a + b, a - b, c), which says that 4ab >= |c|^2. Any other norm has only one unit."""
        marks = self._points(marks)
        alike = (jnp.abs(marks - marks[:, :1]) <= rounding(marks) * marks) & ~_is_head(marks)
        return alike & (jnp.cumsum(alike, axis=1) == 1)

    def _mixed(self, marks: Array, vector: Array, weight: float) -> Array:
        """With the sum and the difference of the head and its twin in their places."""
        points, twin = self._points(vector), self._twin(marks)
        head, along = points[:, :1], _dot(twin.astype(points.dtype), points)
        pair = twin | (_is_head(points) & jnp.any(twin, axis=1, keepdims=True))
        return jnp.where(pair, weight * jnp.where(twin, head - along, head + along), points).ravel()

    def separated(self, marks: Array, vector: Array) -> Array:
        return self._mixed(marks, vector, 0.5)

    def balanced(self, marks: Array, factors: Array, separated: Array) -> Array:
        return self._mixed(marks, factors * separated, 1)

    def balancing(self, marks: Array, separated: Array) -> Array:
        points, twin = self._points(separated), self._twin(marks)
        a, b = points[:, :1], _dot(twin.astype(points.dtype), points)
        of_a, of_b = (enlargement(side, jnp.maximum(a, b)) for side in (a, b))
        factors = jnp.where(_is_head(points), of_a, jnp.where(twin, of_b, jnp.sqrt(of_a * of_b)))
        return jnp.where(jnp.any(twin, axis=1, keepdims=True), factors, 1).ravel()

    def pool(self, reduce: Callable[..., Array], values: Array) -> Array:
        return jnp.repeat(reduce(self._points(values), axis=1), self.width)
