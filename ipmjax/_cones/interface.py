"""What a cone provides.

A block is a batch of cones of one kind and size, and works on their stacked entries. For every cone the linearised
complementarity condition is diagonal in an orthogonal frame. That is why the KKT solvers only ever see diagonal
weights. `symmetric.py` and `nonsymmetric.py` each supply much of this interface from less.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

_MOST_ENLARGEMENT = 1e6  # of an entry at one time. One that is smaller still may be 0 but for the barrier


class Needs(NamedTuple):
    """What a cone asks of a method. The defaults are those of flat faces."""

    centring: bool = False  # off the central path, x is only within sqrt(mu) of the solution, and steps jam
    exact_steps: bool = False  # solutions are often degenerate, and a step costs more than any refinement of it
    least_gap: float = 0.0  # as a share of the allowed one. Lower, small eigenvalues are lost to rounding
    warm_margin: float = 0.1  # a warm start's mu, over its squared distance from the solution

    def join(self, other: "Needs") -> "Needs":
        """What both cones together need."""
        return Needs(
            centring=self.centring or other.centring,
            exact_steps=self.exact_steps or other.exact_steps,
            least_gap=max(self.least_gap, other.least_gap),
            warm_margin=max(self.warm_margin, other.warm_margin),
        )


CURVED = Needs(centring=True, least_gap=0.2, warm_margin=10.0)


def enlargement(entry: Array, largest: Array) -> Array:
    """The factor that makes an entry as large as the `largest` of its cone."""
    return jnp.where(largest > 0, largest / jnp.clip(entry, largest / _MOST_ENLARGEMENT, largest), 1)


class Frame(Protocol):
    """An orthogonal change of coordinates."""

    def rotate(self, vector: Array, /) -> Array: ...

    def restore(self, vector: Array, /) -> Array: ...


class Linearised(NamedTuple):
    """The differential of a block's `complementarity` is by_slack ds + by_dual dz, in this frame."""

    frame: Frame
    by_slack: Array
    by_dual: Array


class Scaling(Protocol):
    """The primal-dual linearisation of the central path, which is ds + W dz = -target."""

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
        """For s and for z, one over the step length that reaches the boundary; below 1/2 if that is far."""


class Block(abc.ABC):
    needs: ClassVar[Needs]
    size: Any  # the number of entries
    count: Any  # of cones
    rank: Any  # of eigenvalues
    degree: Any  # s'z / mu on the central path

    @property
    @abc.abstractmethod
    def dual(self) -> "Block":
        """The cone that the multipliers lie in. Only its eigenvalues are asked for."""

    def with_exponents(self, exponents: Array | None, /) -> "Block":
        return self

    @abc.abstractmethod
    def identity(self, like: Array, /) -> Array:
        """The point e, inside both the cone and its dual, that is its own `inverse`."""

    @abc.abstractmethod
    def product(self, slack: Array, dual: Array, /) -> Array:
        """s o z, which is mu e on the central path and nowhere else."""

    @abc.abstractmethod
    def decompose(self, point: Array, /) -> tuple[Array, Any]:
        """Flat eigenvalues, all positive just inside the cone, and what can `assemble` a point from others."""

    @abc.abstractmethod
    def barrier(self, point: Array, /) -> Array:
        """Not finite outside the cone."""

    @abc.abstractmethod
    def inverse(self, point: Array, /) -> Array:
        """Minus the barrier's gradient."""

    @abc.abstractmethod
    def recentre(self, slack: Array, dual: Array, mu: Array, /) -> tuple[Array, Array]:
        """From any pair in the same unit, one inside the cones that is near the central path at mu."""

    @abc.abstractmethod
    def scaling(self, slack: Array, dual: Array, /) -> Scaling: ...

    @abc.abstractmethod
    def pool(self, reduce: Callable[..., Array], values: Array, /) -> Array:
        """Gives each entry the reduction of `values` over its cone."""

    def separated(self, marks: Array, vector: Array, /) -> Array:
        """In coordinates that can each have a unit. Rows whose coefficients differ only in sign have equal `marks`."""
        return vector

    def balanced(self, marks: Array, factors: Array, separated: Array, /) -> Array:
        """The image under a linear map of the cone onto itself. The factors of two such maps multiply."""
        return factors * separated

    def balancing(self, marks: Array, separated: Array, /) -> Array:
        """The factors that enlarge a point's small entries."""
        return jnp.ones_like(separated)

    @abc.abstractmethod
    def settle(self, slack: Array, dual: Array, exact: Array, dual_step: Array | None, /) -> tuple[Array, Array]:
        """A solution's pair, in one unit, as the derivative takes it. If `exact`, what is clearly 0 may become 0.

        `dual_step` is Newton's, towards mu = 0. It decides the pairs that their sizes leave in doubt.
        """

    @abc.abstractmethod
    def complementarity(self, slack: Array, dual: Array, mu: Array | None, /) -> Array:
        """A smooth condition that defines the central path near a settled pair."""

    @abc.abstractmethod
    def linearise(self, slack: Array, dual: Array, /) -> Linearised: ...

    def compliance(self, natural: Array, by_slack: Array, by_dual: Array, /) -> Array:
        """What scales each linearised row's regularisation. `natural` is how far a unit multiplier moves the row."""
        return natural
