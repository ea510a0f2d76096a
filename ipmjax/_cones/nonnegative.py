"""The non-negative orthant: every entry is its own cone and its own eigenvalue."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._cones.interface import Needs
from ipmjax._cones.symmetric import Symmetric


class Unrotated:
    def rotate(self, vector: Array) -> Array:
        return vector

    restore = assemble = eigenvalues = multiplication = rotate


class NonnegativeScaling(NamedTuple):
    slack: Array
    dual: Array

    @property
    def frame(self) -> Unrotated:
        return Unrotated()

    @property
    def weights(self) -> Array:
        return self.slack / self.dual

    def dual_inverse(self) -> Array:
        return 1 / self.dual

    def correction(self, slack_step: Array, dual_step: Array) -> Array:
        return slack_step * dual_step / self.dual

    def approach(self, slack_step: Array, dual_step: Array) -> tuple[Array, Array]:
        return jnp.max(-slack_step / self.slack, initial=0), jnp.max(-dual_step / self.dual, initial=0)


@dataclasses.dataclass(frozen=True)
class Nonnegative(Symmetric):
    size: int

    needs: ClassVar[Needs] = Needs()

    @property
    def count(self) -> int:
        return self.size

    @property
    def rank(self) -> int:
        return self.size

    @property
    def degree(self) -> int:
        return self.size

    def identity(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def product(self, left: Array, right: Array) -> Array:
        return left * right

    def decompose(self, point: Array) -> tuple[Array, Unrotated]:
        return point, Unrotated()

    def barrier(self, point: Array) -> Array:
        return -jnp.sum(jnp.log(point))

    def scaling(self, slack: Array, dual: Array) -> NonnegativeScaling:
        return NonnegativeScaling(slack, dual)

    def pool(self, reduce: Callable[..., Array], values: Array) -> Array:
        return values
