"""Cones of positive semidefinite matrices.

A matrix is stored as its upper triangle with the off-diagonal entries times sqrt(2), which keeps inner
products. Nothing here is differentiated except `product`, `pack` and `unpack`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend import lapack
from ipmjax._cones.interface import CURVED, Needs, enlargement
from ipmjax._cones.symmetric import Symmetric


def _triangle(order: int, like: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    row, column = np.triu_indices(order)
    return row, column, np.where(row == column, 1, math.sqrt(2)).astype(like.dtype)[None]


def pack(matrices: Array) -> Array:
    """The symmetric parts of (count, order, order) matrices, as one vector."""
    row, column, factor = _triangle(matrices.shape[-1], matrices)
    return ((matrices + matrices.mT)[:, row, column] * (factor / 2)).ravel()


def unpack(vector: Array, order: int) -> Array:
    row, column, factor = _triangle(order, vector)
    position = np.zeros((order, order), np.int32)
    position[row, column] = position[column, row] = np.arange(len(row))
    return (vector.reshape(-1, len(row)) / factor)[:, position]


def _congruence(transform: Array, vector: Array) -> Array:
    return transform @ unpack(vector, transform.shape[-1]) @ transform.mT


def _upper_entries(matrices: Array) -> Array:
    row, column = np.triu_indices(matrices.shape[-1])
    return matrices[:, row, column].ravel()


class SemidefiniteFrame(NamedTuple):
    vectors: Array

    def rotate(self, vector: Array) -> Array:
        return pack(_congruence(self.vectors.mT, vector))

    def restore(self, vector: Array) -> Array:
        return pack(_congruence(self.vectors, vector))

    def assemble(self, eigenvalues: Array) -> Array:
        return pack(self.vectors * eigenvalues.reshape(len(self.vectors), 1, -1) @ self.vectors.mT)

    def eigenvalues(self, point: Array) -> Array:
        return jnp.diagonal(_congruence(self.vectors.mT, point), 0, 1, 2).ravel()

    def multiplication(self, eigenvalues: Array) -> Array:
        values = eigenvalues.reshape(len(self.vectors), 1, -1)
        return _upper_entries(values + values.mT) / 2


class SemidefiniteScaling(NamedTuple):
    """With R = `root`, R' z R = inv(R) s inv(R') = diag(`scaled`), and W v = RR' v RR'."""

    root: Array
    inverse_root: Array
    scaled: Array  # (count, 1, order)
    frame: SemidefiniteFrame
    weights: Array

    def dual_inverse(self) -> Array:
        return pack(self.root / self.scaled @ self.root.mT)

    def _scale(self, slack_step: Array, dual_step: Array) -> tuple[Array, Array]:
        return _congruence(self.inverse_root, slack_step), _congruence(self.root.mT, dual_step)

    def correction(self, slack_step: Array, dual_step: Array) -> Array:
        product = jnp.matmul(*self._scale(slack_step, dual_step))
        return pack(self.root @ ((product + product.mT) / (self.scaled + self.scaled.mT)) @ self.root.mT)

    def approach(self, slack_step: Array, dual_step: Array) -> tuple[Array, Array]:
        steps = jnp.stack(self._scale(slack_step, dual_step)) / jnp.sqrt(self.scaled * self.scaled.mT)[None]
        rates = -jnp.min(lapack.eigh(steps)[0], axis=(1, 2))
        return rates[0], rates[1]


@dataclasses.dataclass(frozen=True)
class Semidefinite(Symmetric):
    count: int
    order: int

    needs: ClassVar[Needs] = CURVED._replace(exact_steps=True)

    @property
    def size(self) -> int:
        return self.count * self.order * (self.order + 1) // 2

    @property
    def rank(self) -> int:
        return self.count * self.order

    @property
    def degree(self) -> int:
        return self.rank

    def identity(self, like: Array) -> Array:
        row, column = np.triu_indices(self.order)
        return jnp.asarray(np.tile(row == column, self.count), like.dtype)

    def product(self, left: Array, right: Array) -> Array:
        return pack(unpack(left, self.order) @ unpack(right, self.order))

    def decompose(self, point: Array) -> tuple[Array, SemidefiniteFrame]:
        values, vectors = lapack.eigh(unpack(point, self.order))
        return values.ravel(), SemidefiniteFrame(vectors)

    def barrier(self, point: Array) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(lapack.cholesky(unpack(point, self.order)), 0, 1, 2)))

    def scaling(self, slack: Array, dual: Array) -> SemidefiniteScaling:
        # Singular values of factors keep small eigenvalues that the products would lose.
        slack_factor, dual_factor = lapack.cholesky(jnp.stack([unpack(v, self.order) for v in (slack, dual)]))
        left, scaled, right = lapack.svd(dual_factor.mT @ slack_factor)
        scaled = scaled[:, None]
        root = slack_factor @ right.mT / jnp.sqrt(scaled)
        inverse_root = (dual_factor @ left / jnp.sqrt(scaled)).mT
        vectors, gains, _ = lapack.svd(root)
        weights = _upper_entries((gains[:, None] * gains[:, :, None]) ** 2)
        return SemidefiniteScaling(root, inverse_root, scaled, SemidefiniteFrame(vectors), weights)

    def balancing(self, marks: Array, separated: Array) -> Array:
        """Each row of the matrix gets a factor, and so does the same column."""
        diagonal = jnp.diagonal(unpack(separated, self.order), 0, 1, 2)
        roots = jnp.sqrt(enlargement(diagonal, jnp.max(diagonal, axis=1, keepdims=True)))
        return _upper_entries(roots[:, None] * roots[:, :, None])

    def pool(self, reduce: Callable[..., Array], values: Array) -> Array:
        return jnp.repeat(reduce(values.reshape(self.count, -1), axis=1), self.size // self.count)
