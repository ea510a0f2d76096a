"""Between the user's constraints and the flat problem's rows."""

import dataclasses
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.indexing import sum_at, take
from ipmjax._cones import semidefinite
from ipmjax._cones.interface import Block
from ipmjax._cones.nonnegative import Nonnegative
from ipmjax._cones.second_order import SecondOrder
from ipmjax._inputs.trees import Shape, flatten
from ipmjax._problems.lifted import user_rows
from ipmjax._rows import Rows
from ipmjax._solution import Duals


class Layout(Protocol):
    """A front end's translation to and from flat vectors. It is a static argument of `jit`."""

    def __hash__(self) -> int: ...

    def unflatten_x(self, x: Array, /) -> Any: ...

    def unflatten_duals(self, dual: Array, /) -> Duals: ...

    def flatten_x(self, x: Any, dtype: np.dtype, /) -> Array: ...

    def flatten_duals(self, duals: Duals, dtype: np.dtype, /) -> Array: ...


@dataclasses.dataclass(frozen=True)
class ConeGroups:
    """A pytree of cones of one kind, regrouped by width so that each width is one batch."""

    shape: Shape
    axes: int  # of one cone: 1 for soc and 2 for psd

    @staticmethod
    def of(name: str, tree: Any) -> "ConeGroups":
        shape, axes = Shape.of(tree), 1 if name == "soc" else 2
        for leaf in shape.shapes:
            if len(leaf) < axes or len(set(leaf[-axes:])) > 1:
                expected = "(..., k): stack one cone's entries" if axes == 1 else "(..., k, k)"
                raise ValueError(f"{name} returned shape {leaf}, expected arrays of shape {expected}")
        return ConeGroups(shape, axes)

    @property
    def _members(self) -> dict[int, list[int]]:
        """For each width, the leaves that have it."""
        shapes = self.shape.shapes
        widths = sorted({leaf[-1] for leaf in shapes if 0 not in leaf})
        return {w: [k for k, leaf in enumerate(shapes) if leaf[-1] == w and 0 not in leaf] for w in widths}

    @property
    def blocks(self) -> tuple[Block, ...]:
        kind = SecondOrder if self.axes == 1 else semidefinite.Semidefinite
        count = lambda leaves: sum(math.prod(self.shape.shapes[k][: -self.axes]) for k in leaves)
        return tuple(Nonnegative(count(m)) if w == 1 else kind(count(m), w) for w, m in self._members.items())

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
    soc: ConeGroups
    psd: ConeGroups
    eq: Shape
    ineq: Shape
    has_lower: bool
    has_upper: bool

    @staticmethod
    def of(x: Shape, parts: Duals, lower: Any, upper: Any) -> "TreeLayout":
        """`parts` holds the constraints' values, which are shaped like their multipliers."""
        soc, psd = ConeGroups.of("soc", parts.soc), ConeGroups.of("psd", parts.psd)
        return TreeLayout(x, soc, psd, Shape.of(parts.eq), Shape.of(parts.ineq), lower is not None, upper is not None)

    @property
    def rows(self) -> Rows:
        cones = self.soc.blocks + self.psd.blocks
        return Rows(self.x.size, self.eq.size, self.ineq.size, cones, self.has_lower, self.has_upper)

    def pack(self, parts: Duals, dtype: np.dtype) -> Array:
        cones = [*self.soc.pack(parts.soc), *self.psd.pack(parts.psd)]
        return flatten([cones, parts.eq, parts.ineq, parts.lower, parts.upper], dtype)

    def unflatten_x(self, x: Array) -> Any:
        return self.x.unflatten(x)

    def unflatten_duals(self, dual: Array) -> Duals:
        rows = self.rows
        return Duals(
            ineq=self.ineq.unflatten(dual[rows.ineq]),
            eq=self.eq.unflatten(dual[rows.eq]),
            lower=self.x.unflatten(dual[rows.lower]) if self.has_lower else None,
            upper=self.x.unflatten(dual[rows.upper]) if self.has_upper else None,
            soc=self.soc.unpack(dual),
            psd=self.psd.unpack(dual[sum(block.size for block in self.soc.blocks) :]),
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
