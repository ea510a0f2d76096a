"""What the exponential and the power cone share. A point has shape (3, count) here.

Each has a barrier F = -sum(weight log(term)) of degree 3, whose terms are concave and homogeneous, and its central
path is z = -mu F'(s). The scaling and the corrector are from Dahl and Andersen, "A primal-dual interior-point
algorithm for nonsymmetric exponential-cone optimization" (2022).
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.control import repeat
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps
from ipmjax._cones.interface import CURVED, Block, Linearised, Needs
from ipmjax._cones.triples import Axes, Triangle, cross, dot, flat, principal_axes, triples, unit

_LENGTH_HALVINGS, _SHORTEST_LENGTH = 14, 2.0**-30
_DEEPEST = 8  # times its largest entry: adding this much of the identity brings any point inside


class Terms(NamedTuple):
    """The first is the one that is 0 on the curved boundary, and the only one to depend on that side of it."""

    weights: Array  # (terms, count)
    values: Array
    gradients: Array  # (terms, 3, count)
    curvature: Array  # h, where a curved term has the Hessian -hh'
    curved: int  # how many of the first terms are

    def root(self, multipliers: Array) -> Triangle:
        """Of the barrier's Hessian, with these in place of weights / values."""
        bent = jnp.sqrt(jnp.sum(multipliers[: self.curved], axis=0)) * self.curvature
        return Triangle.of(jnp.concatenate([jnp.sqrt(multipliers / self.values)[:, None] * self.gradients, bent[None]]))


@dataclasses.dataclass(frozen=True)
class Nonsymmetric(Block):
    count: int
    is_dual: bool = dataclasses.field(default=False, kw_only=True)

    needs: ClassVar[Needs] = CURVED
    linear_entry: ClassVar[int]  # the one in which the curved terms are linear

    @abc.abstractmethod
    def centre(self, like: Array) -> Array:
        """The point e with e = -F'(e)."""

    @abc.abstractmethod
    def terms(self, point: Array) -> Terms: ...

    @abc.abstractmethod
    def contains(self, point: Array) -> Array:
        """Strictly."""

    @abc.abstractmethod
    def from_dual(self, dual: Array) -> Array:
        """A linear map of the dual cone onto this one."""

    @abc.abstractmethod
    def shadow(self, dual: Array) -> Array:
        """The s with -F'(s) = dual."""

    @abc.abstractmethod
    def pairs(self, slack: Array, dual: Array, mean: Array) -> Array:
        """Three products that all equal `mean`, which is s'z / 3, only on the central path."""

    @property
    def size(self) -> int:
        return 3 * self.count

    degree = size

    @property
    def rank(self) -> int:
        return self.count

    @property
    def dual(self) -> Self:
        return dataclasses.replace(self, is_dual=not self.is_dual)

    def pool(self, reduce: Callable[..., Array], values: Array) -> Array:
        return jnp.repeat(reduce(values.reshape(-1, 3), axis=1), 3)

    def identity(self, like: Array) -> Array:
        return flat(self.centre(triples(like)))

    def barrier(self, point: Array) -> Array:
        terms = self.terms(triples(point))
        return -jnp.sum(terms.weights * jnp.log(terms.values))

    def inverse(self, point: Array) -> Array:
        terms = self.terms(triples(point))
        return flat(dot(terms.gradients, terms.weights / terms.values))

    def product(self, slack: Array, dual: Array) -> Array:
        slack, dual = triples(slack), triples(dual)
        mean, centre = dot(slack, dual) / 3, self.centre(slack)
        uneven = self.pairs(slack, dual, mean) - mean
        return flat((mean - dot(uneven, centre) / 3) * centre + uneven)

    def decompose(self, point: Array) -> tuple[Array, "_Shift"]:
        """Its one eigenvalue is how much of the identity it has beyond the boundary."""
        point = triples(point)
        centre, reach = self.centre(point), _DEEPEST * jnp.max(jnp.abs(point), axis=0)
        view = self.from_dual if self.is_dual else lambda point: point
        inside = lambda depth: self.contains(view(point - depth * centre))
        depth = _bisect(inside, -reach, reach, jnp.finfo(point.dtype).nmant + 4)
        return depth, _Shift(point, depth, centre)

    def recentre(self, slack: Array, dual: Array, mu: Array) -> tuple[Array, Array]:
        """Moves each into its cone, and then inside by as much as makes their product about mu."""
        (depth, own), (dual_depth, other) = self.decompose(slack), self.dual.decompose(dual)
        size = lambda shift: jnp.max(jnp.abs(shift.point), axis=0) + jnp.sqrt(mu)
        least = lambda shift: mu / positive_or(size(shift), 1)
        return own.assemble(jnp.maximum(depth, least(other))), other.assemble(jnp.maximum(dual_depth, least(own)))

    def scaling(self, slack: Array, dual: Array) -> "_Scaling":
        """inv(W) takes s to z and the shadow of z to -F'(s). It is built where F''(s) is the identity."""
        s, z = triples(slack), triples(dual)
        terms, shadow, mu = self.terms(s), self.shadow(z), dot(s, z) / 3
        root = terms.root(terms.weights / terms.values)
        local = root.transposed_times(s)
        slack_gap, dual_gap = root.transposed_times(s - mu * shadow), root.solve(z) / mu - local
        dual_gap -= dot(dual_gap, local) / dot(local, local) * local
        # Near the central path both gaps are rounding error, and any direction across s will do.
        noise = eps(s) ** 0.5 + 100 * eps(s) * dot(jnp.abs(s), jnp.abs(z)) / mu
        resolved = (dot(dual_gap, dual_gap) > noise**2) & (dot(slack_gap, dual_gap) > noise**2)
        across = jnp.where(
            jnp.abs(local[0]) < 1, cross(local, jnp.eye(3, 1, dtype=s.dtype)), cross(local, jnp.eye(3, 1, -1, s.dtype))
        )
        slack_gap, dual_gap = (jnp.where(resolved, gap, across) for gap in (slack_gap, dual_gap))
        others = dual_gap / jnp.sqrt(dot(slack_gap, dual_gap)), unit(cross(local, slack_gap))
        frame, stiffness = principal_axes(jnp.stack([z / (3**0.5 * mu), *map(root.times, others)]) * jnp.sqrt(mu))
        return _Scaling(self, slack, dual, shadow, root, frame, 1 / stiffness)

    def settle(self, slack: Array, dual: Array, exact: Array, dual_step: Array | None) -> tuple[Array, Array]:
        """Faces need no cases: the derivative is that of the central path at the solution's own small mu."""
        return slack, dual

    def complementarity(self, slack: Array, dual: Array, mu: Array | None) -> Array:
        terms = self.terms(triples(slack))
        anchor, multipliers = self._anchor(*lax.stop_gradient((slack, dual)))
        values = lax.stop_gradient(anchor.values) + (terms.values - lax.stop_gradient(terms.values))
        growth = 1 if mu is None else jnp.where(mu > 0, mu, 1) / positive_or(lax.stop_gradient(mu), 1)
        return dual - growth * flat(dot(terms.gradients, lax.stop_gradient(multipliers * anchor.values) / values))

    def linearise(self, slack: Array, dual: Array) -> Linearised:
        anchor, multipliers = self._anchor(slack, dual)
        frame, stiffness = principal_axes(anchor.root(multipliers).columns)
        return Linearised(frame, stiffness, jnp.ones_like(stiffness))

    def _anchor(self, slack: Array, dual: Array) -> tuple[Terms, Array]:
        """The first term is mostly rounding error at a solution, so its multiplier is read from z.

        Its value is kept at sqrt(eps) of its parts, since the stiffness across the boundary amplifies rounding.
        """
        s, z = triples(slack), triples(dual)
        terms, k = self.terms(s), self.linear_entry
        mu = jnp.maximum(dot(s, z) / 3, eps(s) ** 2 * dot(jnp.abs(s), jnp.abs(z)))
        least = eps(s) ** 0.5 * dot(jnp.abs(terms.gradients[0]), jnp.abs(s))
        values = jnp.concatenate([jnp.maximum(terms.values[:1], least), terms.values[1:]])
        central = mu * terms.weights / values
        first = (z[k] - dot(terms.gradients[1:, k], central[1:])) / terms.gradients[0, k]
        return terms._replace(values=values), jnp.concatenate([positive_or(first, central[0])[None], central[1:]])


class _Shift(NamedTuple):
    point: Array
    depth: Array
    centre: Array

    def assemble(self, eigenvalues: Array) -> Array:
        return flat(self.point + (eigenvalues - self.depth) * self.centre)


class _Scaling(NamedTuple):
    cone: Nonsymmetric
    slack: Array
    dual: Array
    shadow: Array
    root: Triangle  # of F''(s)
    frame: Axes
    weights: Array

    def dual_inverse(self) -> Array:
        return flat(self.shadow)

    def correction(self, slack_step: Array, dual_step: Array) -> Array:
        """-W F'''(s)[ds, inv(F''(s)) dz] / 2."""
        other = flat(self.root.transposed_solve(self.root.solve(triples(dual_step))))
        size = self.cone.pool(jnp.max, jnp.abs(self.slack))  # F' is homogeneous, and its derivatives would overflow
        along = lambda point: jax.jvp(self.cone.inverse, (point,), (slack_step / size,))[1]
        third = jax.jvp(along, (self.slack / size,), (other / size,))[1] / size
        return self.frame.restore(self.weights * self.frame.rotate(third / 2))

    def approach(self, slack_step: Array, dual_step: Array) -> tuple[Array, Array]:
        both = lambda slack, dual: jnp.stack([triples(slack), self.cone.from_dual(triples(dual))], axis=1)
        points, steps = both(self.slack, self.dual), both(slack_step, dual_step)
        inside = lambda exponent: jnp.all(self.cone.contains(points + jnp.exp(exponent)[:, None] * steps), axis=1)
        shortest = jnp.log(jnp.full(2, _SHORTEST_LENGTH, points.dtype))
        rates = jnp.exp(-_bisect(inside, shortest, jnp.ones_like(shortest), _LENGTH_HALVINGS))
        return rates[0], rates[1]


def _bisect(holds: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> Array:
    """The largest value at which it `holds`, from below."""

    def halve(bracket: Any) -> Any:
        middle = (bracket[0] + bracket[1]) / 2
        inside = holds(middle)
        return jnp.where(inside, middle, bracket[0]), jnp.where(inside, bracket[1], middle)

    return repeat(halvings, halve, (low, high))[0]
