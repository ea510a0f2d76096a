"""What a cone provides.

A block is a batch of cones of one kind and size, and works on their stacked entries. Every cone here is a
Jordan algebra, so a point has eigenvalues and the linearised complementarity condition is diagonal in an
orthogonal frame. That is why the KKT solvers only ever see diagonal weights.
"""

from collections.abc import Callable
from typing import Protocol

from jax import Array


class Frame(Protocol):
    """An orthogonal change of coordinates, fixed by the eigenvectors of a point."""

    def rotate(self, vector: Array, /) -> Array: ...

    def restore(self, vector: Array, /) -> Array: ...

    def assemble(self, eigenvalues: Array, /) -> Array:
        """The point with these eigenvectors and eigenvalues."""

    def eigenvalues(self, point: Array, /) -> Array:
        """Those of the nearest point that has these eigenvectors."""

    def multiplication(self, eigenvalues: Array, /) -> Array:
        """The diagonal, in this frame, of v -> assemble(eigenvalues) o v."""


class Scaling(Protocol):
    """The Nesterov-Todd linearisation of s o z = mu e, which is ds + W dz = -target."""

    @property
    def frame(self) -> Frame: ...

    @property
    def weights(self) -> Array:
        """The diagonal of W in `frame`."""

    def dual_inverse(self) -> Array:
        """inv(z). The plain target is s - mu inv(z)."""

    def correction(self, slack_step: Array, dual_step: Array, /) -> Array:
        """The second-order term that Mehrotra's corrector adds to the target."""

    def approach(self, slack_step: Array, dual_step: Array, /) -> tuple[Array, Array]:
        """For s and for z, one over the step length that reaches the boundary; at most 0 if none does."""


class Block(Protocol):
    @property
    def size(self) -> int:
        """The number of entries."""

    @property
    def rank(self) -> int:
        """The number of eigenvalues."""

    @property
    def degree(self) -> int:
        """s'z / mu on the central path."""

    def identity(self, like: Array, /) -> Array: ...

    def product(self, left: Array, right: Array, /) -> Array:
        """The Jordan product, left o right."""

    def decompose(self, point: Array, /) -> tuple[Array, Frame]:
        """Eigenvalues, flat, and their frame."""

    def barrier(self, point: Array, /) -> Array:
        """The barrier whose gradient is -inv(point). Not finite outside the cone."""

    def scaling(self, slack: Array, dual: Array, /) -> Scaling: ...

    def pool(self, reduce: Callable[..., Array], values: Array, /) -> Array:
        """Gives each entry the reduction of `values` over its cone."""
