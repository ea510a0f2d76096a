"""The one form that methods and the derivative rule see."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import gate_constants
from ipmjax._backend.jacobians import directional
from ipmjax._backend.sharding import typed_like
from ipmjax._cones.product import Cones
from ipmjax._kkt.matrices import ConstraintMatrix, Hessian
from ipmjax._kkt.sparse.pattern import Patterns
from ipmjax._rows import Rows

INFINITY = 1e20  # a bound or a constraint value of this size counts as infinite
NEARLY_INFINITE = 1e12  # a limit this high may stand for infinity, so it is no measure of other sizes


class Point(NamedTuple):
    """Rows without a slack, the equalities and those switched off, have slack 0."""

    x: Array
    slack: Array
    dual: Array


class Activity(NamedTuple):
    """Which rows and variables take part in a solve."""

    on: Array
    free: Array
    cones: Cones


class Problem(eqx.Module):
    """Minimise f(x) with each row of c(x) in its cone. The Lagrangian is f - dual'c."""

    rows: Rows = eqx.field(static=True)
    lower: Array | None
    upper: Array | None
    exponents: Array | None = dataclasses.field(default=None, kw_only=True)  # of the power cones

    has_stages: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The objective and the rows that are not bounds."""

    @abc.abstractmethod
    def jacobian(self, x: Array) -> ConstraintMatrix: ...

    @abc.abstractmethod
    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Hessian:
        """Of objective_weight * f - dual'c, with one multiplier for each row that is not a bound, if any."""

    def lagrangian(self, objective_weight: Array, dual: Array | None, x: Array) -> Array:
        """The function whose Hessian that is. Affine terms may be left out."""
        objective, general = self.evaluate(x)
        return objective_weight * objective - (0 if dual is None else dual @ general)

    def hessian_product(self, objective_weight: Array, dual: Array | None, x: Array, vector: Array) -> Array:
        return directional(jax.grad(functools.partial(self.lagrangian, objective_weight, dual)), x, vector)

    @property
    def solver_name(self) -> str:
        return "dense"

    @property
    def patterns(self) -> Patterns | None:
        """Those of its matrices, if they are sparse."""
        return None

    @property
    def degrees(self) -> tuple[float, float]:
        """Proven bounds on the polynomial degree of the objective and of the constraints."""
        return float("inf"), float("inf")

    @property
    def may_level_off(self) -> tuple[bool, bool]:
        """Whether the objective and the constraints may have plateaus."""
        return self.degrees[0] == float("inf"), self.degrees[1] == float("inf")

    @property
    def is_quadratic(self) -> bool:
        """Whether the objective is proven quadratic and the constraints affine."""
        return self.degrees[0] <= 2 and self.degrees[1] <= 1

    @property
    def has_hessian_products(self) -> bool:
        """Whether the Hessian can multiply a vector without being formed."""
        return True

    @property
    def is_fit(self) -> bool:
        """Whether the objective seems to sum over data, so that its Hessian's products beat its dense entries."""
        return False

    @property
    def matrix_entries(self) -> int:
        """The number of entries in the Hessian, the Jacobian and the Schur complement."""
        rows = self.rows
        return rows.variables * (rows.variables + rows.general) + rows.equalities**2

    def share_sizes(self, sizes: Array) -> Array:
        """Gives one size to variables that must have the same unit. A size of 0 is unknown."""
        return sizes

    def gated(self, usable: Array) -> Self:
        """Unless `usable`, no derivative reaches the parameters, not even 0 times NaN."""
        return gate_constants(usable, self)

    def box(self, like: Array) -> tuple[Array, Array]:
        unbounded = jnp.full_like(like, jnp.inf)
        widen = lambda bound: jnp.where(jnp.abs(bound) >= INFINITY, bound * jnp.inf, bound)
        return (
            -unbounded if self.lower is None else widen(self.lower),
            unbounded if self.upper is None else widen(self.upper),
        )

    def crossed_bounds(self, like: Array) -> Array:
        lower, upper = self.box(like)
        return (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)

    def origin(self, like: Array) -> Array:
        """The point of the box that is nearest 0."""
        return jnp.nan_to_num(jnp.clip(jnp.zeros_like(like), *self.box(like)))

    def with_bounds(self, x: Array, general: Array) -> Array:
        lower = [] if self.lower is None else [x - self.lower]
        upper = [] if self.upper is None else [self.upper - x]
        return jnp.concatenate([general, *lower, *upper])

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and every row."""
        objective, general = self.evaluate(x)
        return typed_like(x, (objective, self.with_bounds(x, general)))

    def lagrangian_gradient(self, x: Array, dual: Array) -> Array:
        (objective, _), pullback = jax.vjp(self.values, x)
        return pullback((jnp.ones_like(objective), -dual))[0]

    def activity(self, x: Array, general: Array) -> Activity:
        """Infinite inequalities and bounds are off, and so are the bounds of a fixed variable."""
        rows = self.rows
        lower, upper = self.box(x)
        free = lower != upper
        on = jnp.concatenate(
            [
                jnp.ones(rows.ineq.start, bool),
                ~(general[rows.ineq] >= 0.99 * INFINITY),
                *[free & (lower != -jnp.inf)] * rows.has_lower,
                *[free & (upper != jnp.inf)] * rows.has_upper,
            ]
        )
        return self.activity_of(on, free)

    def activity_of(self, on: Array, free: Array) -> Activity:
        return Activity(on, free, self.cones_of(on))

    def cones_of(self, on: Array) -> Cones:
        blocks = [block.with_exponents(self.exponents) for block in self.rows.blocks]
        return Cones(blocks, on & ~self.rows.mask(self.rows.eq))


class Derived(Problem):
    """A view of another problem, and like it wherever it does not say otherwise."""

    original: Problem

    @classmethod
    def like(cls, original: Problem, *fields: Any, box: tuple[Array | None, Array | None] | None = None) -> Self:
        lower, upper = box or (original.lower, original.upper)
        return cls(original.rows, lower, upper, original, *fields, exponents=original.exponents)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.original.evaluate(x)

    def jacobian(self, x: Array) -> ConstraintMatrix:
        return self.original.jacobian(x)

    def share_sizes(self, sizes: Array) -> Array:
        return self.original.share_sizes(sizes)

    @property
    def solver_name(self) -> str:
        return self.original.solver_name

    @property
    def degrees(self) -> tuple[float, float]:
        return self.original.degrees

    @property
    def may_level_off(self) -> tuple[bool, bool]:
        return self.original.may_level_off

    @property
    def matrix_entries(self) -> int:
        return self.original.matrix_entries
