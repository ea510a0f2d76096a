"""What every symmetric cone gets from its eigenvalues.

Such a cone is a Jordan algebra and its own dual, and its central path is s o z = mu e.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import huge
from ipmjax._cones.interface import Block, Linearised

_DECISIVE_RATIO = 10


class Symmetric(Block):
    @property
    def dual(self) -> Self:
        return self

    def inverse(self, point: Array) -> Array:
        eigenvalues, frame = self.decompose(point)
        return frame.assemble(1 / eigenvalues)

    def recentre(self, slack: Array, dual: Array, mu: Array) -> tuple[Array, Array]:
        """The pair on the central path that has the same difference."""
        eigenvalues, frame = self.decompose(slack - dual)
        larger = (jnp.abs(eigenvalues) + jnp.sqrt(eigenvalues**2 + 4 * mu)) / 2
        smaller = mu / positive_or(larger, 1)
        slacks, duals = jnp.where(eigenvalues > 0, larger, smaller), jnp.where(eigenvalues > 0, smaller, larger)
        return frame.assemble(slacks), frame.assemble(duals)

    def settle(self, slack: Array, dual: Array, exact: Array) -> tuple[Array, Array]:
        frame = self.decompose(slack - dual)[1]
        slacks, duals = frame.eigenvalues(slack), frame.eigenvalues(dual)
        active, inactive = exact & (_DECISIVE_RATIO * slacks < duals), exact & (_DECISIVE_RATIO * duals <= slacks)
        slacks = jnp.where(active, 0, jnp.maximum(slacks, 1 / huge(slack)))
        return frame.assemble(slacks), frame.assemble(jnp.where(inactive, 0, duals))

    def complementarity(self, slack: Array, dual: Array, mu: Array | None) -> Array:
        return self.product(slack, dual) - (0 if mu is None else mu * self.identity(slack))

    def linearise(self, slack: Array, dual: Array) -> Linearised:
        normalised = lambda vector: vector / positive_or(self.pool(jnp.max, jnp.abs(vector)), 1)
        # Slack and multiplier share eigenvectors, and order them oppositely.
        frame = self.decompose(normalised(slack) - normalised(dual))[1]
        diagonal = lambda vector: frame.multiplication(jnp.maximum(frame.eigenvalues(vector), 0))
        return Linearised(frame, diagonal(dual), diagonal(slack))
