"""What every symmetric cone gets from its eigenvalues.

Such a cone is a Jordan algebra and its own dual, and its central path is s o z = mu e.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import huge
from ipmjax._cones.interface import Block, Linearised

_DECISIVE_RATIO = 10  # between a slack and its multiplier, where nothing else tells which is 0
_CERTAIN_RATIO = 1e3  # beyond it, the smaller one's step may be rounding error
_TIE = 0.02  # the residuals of a float32 solution can tip a pair by this much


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

    def settle(self, slack: Array, dual: Array, exact: Array, dual_step: Array | None) -> tuple[Array, Array]:
        frame = self.decompose(slack - dual)[1]
        slacks, duals = frame.eigenvalues(slack), frame.eigenvalues(dual)
        ratio = _DECISIVE_RATIO if dual_step is None else _CERTAIN_RATIO
        active, inactive = ratio * slacks < duals, ratio * duals <= slacks
        if dual_step is not None:
            # The shares that the two lose add up to 1. The one that loses more tends to 0 (Tapia's indicator).
            lead = jnp.where(active | inactive, 0, 1 + 2 * frame.eigenvalues(dual_step) / duals)
            active, inactive = active | (lead > _TIE), inactive | (lead < -_TIE)
        active, inactive = exact & active, exact & inactive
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
