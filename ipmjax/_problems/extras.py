"""What a method must know of the variables and rows that stand for lifted kinks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.control import repeat
from ipmjax._backend.indexing import sum_at, take
from ipmjax._backend.precision import eps
from ipmjax._kkt.matrices import ConstraintMatrix
from ipmjax._rows import Rows

_NESTING = 3  # each pass carries sizes through one more kink
_LEAST_SHARE = 1e-2  # of the largest entry of a kink. Less would make a slight row of data look like a far corner


class Owners(NamedTuple):
    """What each extra variable and row belongs to. The user's own have 0."""

    kinks: Any  # for each variable, a number from 1. All entries of one operation are one kink
    variables: Any  # for each row that is not a bound, an index

    @staticmethod
    def none(rows: Rows) -> "Owners":
        return Owners(np.zeros(rows.variables, np.int32), np.zeros(rows.general, np.int32))


class Extras(NamedTuple):
    owners: Owners
    origin: Array  # the problem's, with each kink at its value there. From it, an outlier moves no more than others
    written: Array  # the user's variables there, which come first

    @property
    def variables(self) -> Array:
        return self.owners.kinks > 0

    @property
    def rows(self) -> Array:
        return self.owners.variables > 0

    def moves(self, sizes: Array, jacobian: ConstraintMatrix) -> Array:
        """About how far each kink moves as the user's variables do by their `sizes`. Those stay as they are."""
        magnitudes, zero = jacobian.map(jnp.abs), jnp.zeros_like(sizes)

        def improve(found: Array) -> Array:
            terms = magnitudes.apply(jnp.where(self.variables, found, sizes))
            # A variable is in its own rows with a factor of 1.
            return jnp.maximum(found, zero.at[self.owners.variables].max(terms) - found)

        found = repeat(_NESTING, improve, zero)
        most = take(zero.at[self.owners.kinks].max(found), self.owners.kinks)
        # An entry that nothing moves, beyond rounding, is cheapest to solve at the size of the others.
        found = jnp.where(found > eps(found) * most, jnp.maximum(found, _LEAST_SHARE * most), most)
        return jnp.where(self.variables, found, sizes)

    def without_outliers(self, sizes: Array, jacobian: ConstraintMatrix) -> Array:
        """An entry far from its corner counts for no more than it can move, or than is typical of its kink."""
        kinks = self.owners.kinks
        total = lambda values: take(sum_at(len(sizes), kinks, values), kinks)
        typical = jnp.exp(total(jnp.log(sizes)) / total(jnp.ones_like(sizes)))
        return jnp.minimum(sizes, jnp.maximum(self.moves(sizes, jacobian), typical))
