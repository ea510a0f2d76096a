"""What a cone provides.

A block is a batch of cones of one kind and size, and works on their stacked entries. Every cone here is a
Jordan algebra, so a point has eigenvalues and the linearised complementarity condition is diagonal in an
orthogonal frame. That is why the KKT solvers only ever see diagonal weights.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

from jax import Array


class Needs(NamedTuple):
    """What a cone asks of a method. The defaults are those of flat faces."""

    centring: bool = False  # off the central path, x is only within sqrt(mu) of the solution, and steps jam
    exact_steps: bool = False  # solutions are often degenerate, and a step costs more than any refinement of it
    nearest_fraction: float = 1.0  # of the way to the boundary, that a step may go
    least_gap: float = 0.0  # as a share of the allowed one. Lower, small eigenvalues are lost to rounding
    warm_margin: float = 0.1  # a warm start's mu, over its squared distance from the solution

    def join(self, other: "Needs") -> "Needs":
        """What both cones together need."""
        return Needs(
            centring=self.centring or other.centring,
            exact_steps=self.exact_steps or other.exact_steps,
            nearest_fraction=min(self.nearest_fraction, other.nearest_fraction),
            least_gap=max(self.least_gap, other.least_gap),
            warm_margin=max(self.warm_margin, other.warm_margin),
        )


CURVED = Needs(centring=True, nearest_fraction=0.99, least_gap=0.2, warm_margin=10.0)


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
    needs: ClassVar[Needs]

    @property
    def size(self) -> int:
        """The number of entries."""

    @property
    def count(self) -> int:
        """The number of cones."""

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
