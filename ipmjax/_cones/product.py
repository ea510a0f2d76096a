"""All of a problem's rows as one cone.

Equalities and switched-off rows sit in the last, linear block, where a mask hides them from it.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import positive_or
from ipmjax._cones.interface import Block, Frame, Needs, Scaling


def _cut(vector: Array, sizes: Iterable[int]) -> list[Array]:
    edges = [0, *itertools.accumulate(sizes)]
    return [vector[first:last] for first, last in itertools.pairwise(edges)]


def _pieces(blocks: Sequence[Block], *vectors: Array) -> Iterable[tuple[Array, ...]]:
    return zip(*(_cut(vector, (block.size for block in blocks)) for vector in vectors), strict=True)


def _join(method: str, owners: Iterable[object], pieces: Iterable[tuple[Array, ...]]) -> Array:
    return jnp.concatenate([getattr(o, method)(*piece) for o, piece in zip(owners, pieces, strict=True)])


class Frames(NamedTuple):
    """One frame for each block. Vectors may stop short anywhere inside the last block."""

    blocks: Sequence[Block]
    frames: Sequence[Frame]

    def rotate(self, vector: Array) -> Array:
        return _join("rotate", self.frames, _pieces(self.blocks, vector))

    def restore(self, vector: Array) -> Array:
        return _join("restore", self.frames, _pieces(self.blocks, vector))

    def assemble(self, eigenvalues: Array) -> Array:
        return _join("assemble", self.frames, zip(_cut(eigenvalues, (b.rank for b in self.blocks))))

    def eigenvalues(self, point: Array) -> Array:
        return _join("eigenvalues", self.frames, _pieces(self.blocks, point))

    def multiplication(self, eigenvalues: Array) -> Array:
        return _join("multiplication", self.frames, zip(_cut(eigenvalues, (b.rank for b in self.blocks))))


class Scalings(NamedTuple):
    """One scaling for each block. Rows without a slack get weight, target and correction 0."""

    cones: "Cones"
    scalings: Sequence[Scaling]

    @property
    def frames(self) -> Frames:
        return Frames(self.cones.blocks, [scaling.frame for scaling in self.scalings])

    @property
    def weights(self) -> Array:
        return self.cones.keep(jnp.concatenate([scaling.weights for scaling in self.scalings]))

    def dual_inverse(self) -> Array:
        return self.cones.keep(jnp.concatenate([scaling.dual_inverse() for scaling in self.scalings]))

    def correction(self, slack_step: Array, dual_step: Array) -> Array:
        steps = _pieces(self.cones.blocks, slack_step, dual_step)
        return self.cones.keep(_join("correction", self.scalings, steps))

    def approach(self, slack_step: Array, dual_step: Array) -> tuple[Array, Array]:
        steps = _pieces(self.cones.blocks, self.cones.keep(slack_step), self.cones.keep(dual_step))
        rates = [scaling.approach(*step) for scaling, step in zip(self.scalings, steps, strict=True)]
        slack_rate, dual_rate = (functools.reduce(jnp.maximum, each) for each in zip(*rates, strict=True))
        return slack_rate, dual_rate


class Cones(NamedTuple):
    blocks: Sequence[Block]
    paired: Array  # the rows that have a slack and a signed multiplier

    def keep(self, vector: Array, elsewhere: Array | float = 0) -> Array:
        return jnp.where(self.paired, vector, elsewhere)

    @property
    def needs(self) -> Needs:
        return functools.reduce(Needs.join, (block.needs for block in self.blocks))

    @property
    def _curved_size(self) -> int:
        return sum(block.size for block in self.blocks[:-1])

    def degree(self, like: Array) -> Array:
        curved = sum(block.degree for block in self.blocks[:-1])
        return curved + jnp.sum(self.paired[self._curved_size :], dtype=like.dtype)

    def identity(self, like: Array) -> Array:
        return self.keep(_join("identity", self.blocks, _pieces(self.blocks, like)))

    def product(self, left: Array, right: Array) -> Array:
        return _join("product", self.blocks, _pieces(self.blocks, left, right))

    def off_centre(self, slack: Array, dual: Array, mu: Array | float) -> Array:
        """s o z - mu e, which is 0 on the central path."""
        return self.keep(self.product(slack, dual) - mu * self.identity(slack))

    def decompose(self, point: Array) -> tuple[Array, Frames]:
        parts = [b.decompose(*piece) for b, piece in zip(self.blocks, _pieces(self.blocks, point), strict=True)]
        return jnp.concatenate([values for values, _ in parts]), Frames(self.blocks, [f for _, f in parts])

    def margin(self, point: Array) -> Array:
        """The smallest eigenvalue: positive inside the cone, negative outside."""
        return jnp.min(self.decompose(self.keep(point, jnp.inf))[0], initial=jnp.inf)

    def apply(self, function: Callable[[Array], Array], point: Array) -> Array:
        """Applies `function` to the eigenvalues."""
        eigenvalues, frames = self.decompose(self.keep(point, 1))
        return self.keep(frames.assemble(function(eigenvalues)))

    def split(self, difference: Array, mu: Array) -> tuple[Array, Array]:
        """The s and z inside the cone with s - z = difference and s o z = mu e."""
        eigenvalues, frames = self.decompose(self.keep(difference))
        larger = (jnp.abs(eigenvalues) + jnp.sqrt(eigenvalues**2 + 4 * mu)) / 2
        smaller = mu / positive_or(larger, 1)
        slack, dual = jnp.where(eigenvalues > 0, larger, smaller), jnp.where(eigenvalues > 0, smaller, larger)
        return self.keep(frames.assemble(slack)), self.keep(frames.assemble(dual))

    def barrier(self, point: Array) -> Array:
        pieces = _pieces(self.blocks, self.keep(point, 1))
        return functools.reduce(jnp.add, (b.barrier(*p) for b, p in zip(self.blocks, pieces, strict=True)))

    def scaling(self, slack: Array, dual: Array) -> Scalings:
        pieces = _pieces(self.blocks, self.keep(slack, 1), self.keep(dual, 1))
        return Scalings(self, [b.scaling(*piece) for b, piece in zip(self.blocks, pieces, strict=True)])

    def pool(self, reduce: Callable[..., Array], values: Array) -> Array:
        pieces = _pieces(self.blocks, values)
        return jnp.concatenate([b.pool(reduce, *piece) for b, piece in zip(self.blocks, pieces, strict=True)])
