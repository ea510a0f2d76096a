"""The order of a flat problem's rows: cones, equalities, inequalities, lower bounds, upper bounds."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._cones.interface import Block
from ipmjax._cones.nonnegative import Nonnegative


@dataclasses.dataclass(frozen=True)
class Rows:
    variables: int
    equalities: int = 0
    inequalities: int = 0
    cones: tuple[Block, ...] = ()
    has_lower: bool = False
    has_upper: bool = False

    @property
    def eq(self) -> slice:
        first = sum(block.size for block in self.cones)
        return slice(first, first + self.equalities)

    @property
    def ineq(self) -> slice:
        return slice(self.eq.stop, self.eq.stop + self.inequalities)

    @property
    def general(self) -> int:
        """The number of rows that are not bounds. Only these are stored in a Jacobian."""
        return self.ineq.stop

    @property
    def lower(self) -> slice:
        return slice(self.general, self.general + self.has_lower * self.variables)

    @property
    def upper(self) -> slice:
        return slice(self.lower.stop, self.lower.stop + self.has_upper * self.variables)

    @property
    def size(self) -> int:
        return self.upper.stop

    @property
    def bounds(self) -> slice:
        return slice(self.general, self.size)

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (*self.cones, Nonnegative(self.size - self.eq.start))

    def extend(self, general: Array, lower: Array, upper: Array) -> Array:
        """One entry for each row. The entries for a side that has no bounds are dropped."""
        return jnp.concatenate([general, *[lower] * self.has_lower, *[upper] * self.has_upper])

    def mask(self, part: slice | np.ndarray) -> np.ndarray:
        flags = np.zeros(self.size, bool)
        flags[part] = True
        return flags
