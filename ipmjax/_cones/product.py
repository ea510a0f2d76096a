"""All of a problem's rows as one cone.

Equalities and switched-off rows sit in the last, linear block, where a mask hides them from it.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.precision import eps
from ipmjax._cones.interface import Block, Frame, Needs, Scaling

_ROUNDING_MARGIN = 4  # times eps: more than the error of an eigenvalue, and well within what a residual is allowed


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

    @property
    def dual(self) -> "Cones":
        return Cones([block.dual for block in self.blocks], self.paired)

    def _each(self, method: str, vectors: Sequence[Array], *shared: Any) -> list[Any]:
        return [
            getattr(b, method)(*p, *shared) for b, p in zip(self.blocks, _pieces(self.blocks, *vectors), strict=True)
        ]

    def off_centre(self, slack: Array, dual: Array, mu: Array | float) -> Array:
        """s o z - mu e, which is 0 on the central path."""
        return self.keep(jnp.concatenate(self._each("product", (slack, dual))) - mu * self.identity(slack))

    def off_boundary(self, point: Array) -> Array:
        """Moved inwards by a rounding error. A step that stops just short of a curved boundary may round onto it."""
        if not self.needs.centring:
            return point
        return point + _ROUNDING_MARGIN * eps(point) * jnp.abs(point) * self.identity(point)

    def margin(self, point: Array) -> Array:
        """The smallest eigenvalue: positive inside the cone, negative outside."""
        eigenvalues = [values for values, _ in self._each("decompose", [self.keep(point, jnp.inf)])]
        return jnp.min(jnp.concatenate(eigenvalues), initial=jnp.inf)

    def apply(self, function: Callable[[Array], Array], point: Array) -> Array:
        """Applies `function` to the eigenvalues."""
        parts = self._each("decompose", [self.keep(point, 1)])
        return self.keep(jnp.concatenate([frame.assemble(function(values)) for values, frame in parts]))

    def inverse(self, point: Array) -> Array:
        return self.keep(jnp.concatenate(self._each("inverse", [self.keep(point, 1)])))

    def recentre(self, slack: Array, dual: Array, mu: Array) -> tuple[Array, Array]:
        slacks, duals = zip(*self._each("recentre", (self.keep(slack), self.keep(dual)), mu), strict=True)
        return self.keep(jnp.concatenate(slacks)), self.keep(jnp.concatenate(duals))

    def _in_curved(self, method: str, marks: Array, *vectors: Array) -> Array:
        """`marks` has only the rows of the curved cones. The last vector may have more, which stay as they are."""
        curved = self.blocks[:-1]
        return jnp.append(_join(method, curved, _pieces(curved, marks, *vectors)), vectors[-1][len(marks) :])

    def separated(self, marks: Array, vector: Array) -> Array:
        return self._in_curved("separated", marks, vector)

    def balanced(self, marks: Array, factors: Array, separated: Array) -> Array:
        return self._in_curved("balanced", marks, factors, separated)

    def balancing(self, marks: Array, point: Array) -> Array:
        return self._in_curved("balancing", marks, self.separated(marks, point[: len(marks)]))

    def settle(self, slack: Array, dual: Array, exact: Array, dual_step: Array | None) -> tuple[Array, Array]:
        steps = [None] * len(self.blocks) if dual_step is None else _cut(dual_step, (b.size for b in self.blocks))
        parts = zip(self.blocks, _pieces(self.blocks, slack, dual), steps, strict=True)
        slacks, duals = zip(*(block.settle(s, z, exact, step) for block, (s, z), step in parts), strict=True)
        return jnp.concatenate(slacks), jnp.concatenate(duals)

    def complementarity(self, slack: Array, dual: Array, mu: Array | None) -> Array:
        """Rows without a slack keep their plain product."""
        return self.keep(jnp.concatenate(self._each("complementarity", (slack, dual), mu)), slack * dual)

    def linearise(self, slack: Array, dual: Array) -> tuple[Frames, Array, Array]:
        frames, by_slack, by_dual = zip(*self._each("linearise", (slack, dual)), strict=True)
        return Frames(self.blocks, frames), jnp.concatenate(by_slack), jnp.concatenate(by_dual)

    def compliance(self, natural: Array, by_slack: Array, by_dual: Array) -> Array:
        return jnp.concatenate(self._each("compliance", (natural, by_slack, by_dual)))

    def barrier(self, point: Array) -> Array:
        pieces = _pieces(self.blocks, self.keep(point, 1))
        return functools.reduce(jnp.add, (b.barrier(*p) for b, p in zip(self.blocks, pieces, strict=True)))

    def scaling(self, slack: Array, dual: Array) -> Scalings:
        pieces = _pieces(self.blocks, self.keep(slack, 1), self.keep(dual, 1))
        return Scalings(self, [b.scaling(*piece) for b, piece in zip(self.blocks, pieces, strict=True)])

    def pool(self, reduce: Callable[..., Array], values: Array) -> Array:
        """`values` may stop short anywhere inside the last block."""
        pieces = _pieces(self.blocks, values)
        return jnp.concatenate([b.pool(reduce, *piece) for b, piece in zip(self.blocks, pieces, strict=True)])
