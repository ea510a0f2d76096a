"""Between the user's constraints and the flat problem's rows."""

import dataclasses
import itertools
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.indexing import sum_at, take
from ipmjax._cones import semidefinite
from ipmjax._cones.exponential import Exponential
from ipmjax._cones.interface import Block
from ipmjax._cones.nonnegative import Nonnegative
from ipmjax._cones.power import Power
from ipmjax._cones.second_order import SecondOrder
from ipmjax._inputs.trees import Shape, flatten
from ipmjax._problems.lifted import user_rows
from ipmjax._rows import Rows
from ipmjax._solution import Duals

CONES = "soc", "psd", "exp", "power"  # in the order of their rows
_TRIPLES: dict[str, Any] = {"exp": Exponential, "power": Power}


class Layout(Protocol):
    """A front end's translation to and from flat vectors. It is a static argument of `jit`."""

    def __hash__(self) -> int: ...

    def unflatten_x(self, x: Array, /) -> Any: ...

    def unflatten_duals(self, dual: Array, /) -> Duals: ...

    def flatten_x(self, x: Any, dtype: np.dtype, /) -> Array: ...

    def flatten_duals(self, duals: Duals, dtype: np.dtype, /) -> Array: ...


def cone_block(kind: str, count: int, width: int) -> Block:
    if kind in _TRIPLES:
        return _TRIPLES[kind](count)
    return (
        Nonnegative(count)
        if width == 1
        else (SecondOrder if kind == "soc" else semidefinite.Semidefinite)(count, width)
    )


@dataclasses.dataclass(frozen=True)
class ConeGroups:
    """A pytree of cones of one kind, regrouped by width so that each width is one batch."""

    shape: Shape
    kind: str  # the argument that gave it

    @staticmethod
    def of(name: str, tree: Any) -> "ConeGroups":
        groups = ConeGroups(Shape.of(tree), name)
        for leaf in groups.shape.shapes:
            if len(leaf) < groups.axes or len(set(leaf[-groups.axes :])) > 1 or (name in _TRIPLES and leaf[-1] != 3):
                expected = {"soc": "(..., k): stack one cone's entries", "psd": "(..., k, k)"}.get(name, "(..., 3)")
                raise ValueError(f"{name} returned shape {leaf}, expected arrays of shape {expected}")
        return groups

    @property
    def axes(self) -> int:
        """Of one cone."""
        return 2 if self.kind == "psd" else 1

    @property
    def _members(self) -> dict[int, list[int]]:
        """For each width, the leaves that have it."""
        shapes = self.shape.shapes
        widths = sorted({leaf[-1] for leaf in shapes if 0 not in leaf})
        return {w: [k for k, leaf in enumerate(shapes) if leaf[-1] == w and 0 not in leaf] for w in widths}

    @property
    def blocks(self) -> tuple[Block, ...]:
        count = lambda leaves: sum(math.prod(self.shape.shapes[k][: -self.axes]) for k in leaves)
        return tuple(cone_block(self.kind, count(members), width) for width, members in self._members.items())

    def pack(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        stacks = (
            jnp.concatenate([leaves[k].reshape(-1, *[width] * self.axes) for k in members])
            for width, members in self._members.items()
        )
        return [stack.ravel() if self.axes == 1 else semidefinite.pack(stack) for stack in stacks]

    def unpack(self, flat: Array) -> Any:
        leaves = [jnp.zeros(leaf, flat.dtype) for leaf in self.shape.shapes]
        for block, (width, members) in zip(self.blocks, self._members.items(), strict=True):
            entries, flat = flat[: block.size], flat[block.size :]
            entries = entries if self.axes == 1 else semidefinite.unpack(entries, width).ravel()
            for k in members:
                leaves[k], entries = (entries[: leaves[k].size].reshape(leaves[k].shape), entries[leaves[k].size :])
        return self.shape.structure.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class TreeLayout:
    """The layout of `minimize`. An absent constraint has the shape of `None`."""

    x: Shape
    cones: tuple[ConeGroups, ...]
    eq: Shape
    ineq: Shape
    has_lower: bool
    has_upper: bool

    @staticmethod
    def of(x: Shape, parts: Duals, lower: Any, upper: Any) -> "TreeLayout":
        """`parts` holds the constraints' values, which are shaped like their multipliers."""
        cones = tuple(ConeGroups.of(kind, getattr(parts, kind)) for kind in CONES)
        return TreeLayout(x, cones, Shape.of(parts.eq), Shape.of(parts.ineq), lower is not None, upper is not None)

    @property
    def rows(self) -> Rows:
        cones = tuple(block for groups in self.cones for block in groups.blocks)
        return Rows(self.x.size, self.eq.size, self.ineq.size, cones, self.has_lower, self.has_upper)

    def pack(self, parts: Duals, dtype: np.dtype) -> Array:
        cones = [groups.pack(getattr(parts, groups.kind)) for groups in self.cones]
        return flatten([cones, parts.eq, parts.ineq, parts.lower, parts.upper], dtype)

    def unflatten_x(self, x: Array) -> Any:
        return self.x.unflatten(x)

    def unflatten_duals(self, dual: Array) -> Duals:
        rows = self.rows
        firsts = itertools.accumulate((sum(block.size for block in groups.blocks) for groups in self.cones), initial=0)
        return Duals(
            ineq=self.ineq.unflatten(dual[rows.ineq]),
            eq=self.eq.unflatten(dual[rows.eq]),
            lower=self.x.unflatten(dual[rows.lower]) if self.has_lower else None,
            upper=self.x.unflatten(dual[rows.upper]) if self.has_upper else None,
            **{groups.kind: groups.unpack(dual[first:]) for groups, first in zip(self.cones, firsts, strict=False)},
        )

    def flatten_x(self, x: Any, dtype: np.dtype) -> Array:
        return flatten(x, dtype)

    def flatten_duals(self, duals: Duals, dtype: np.dtype) -> Array:
        return self.pack(duals, dtype)


@dataclasses.dataclass(frozen=True)
class LiftedLayout:
    """Hides the variables and rows that lifting adds."""

    layout: Layout
    written: Rows
    lifted: Rows

    def unflatten_x(self, x: Array) -> Any:
        return self.layout.unflatten_x(x[: self.written.variables])

    def unflatten_duals(self, dual: Array) -> Duals:
        return self.layout.unflatten_duals(take(dual, user_rows(self.written, self.lifted)))

    def flatten_x(self, x: Any, dtype: np.dtype) -> Array:
        return jnp.pad(self.layout.flatten_x(x, dtype), (0, self.lifted.variables - self.written.variables))

    def flatten_duals(self, duals: Duals, dtype: np.dtype) -> Array:
        return sum_at(self.lifted.size, user_rows(self.written, self.lifted), self.layout.flatten_duals(duals, dtype))
