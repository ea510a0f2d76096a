"""Another problem, in which the entries of each cone have units of their own.

A cone's rows can be scaled apart only by a linear map that takes the cone onto itself. Such a map keeps the solution
and the central path. It is what holds (t, 1, x) in balance when t = x^2 and x is in the thousands.
"""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._cones.product import Cones
from ipmjax._kkt.inertia import irregular
from ipmjax._kkt.matrices import ConstraintMatrix, Hessian
from ipmjax._kkt.sparse.pattern import Patterns
from ipmjax._problems.problem import Derived


class BalancedProblem(Derived):
    factors: Array  # for the rows of the cones
    separates: bool = eqx.field(static=True)  # whether to look for twin rows, which needs affine constraints

    @property
    def cones(self) -> Cones:
        return self.cones_of(jnp.ones(self.rows.size, bool))

    def marks(self, like: Array) -> Array:
        """Equal for twin rows, whose coefficients differ only in sign."""
        if not self.separates:
            return jnp.full_like(self.factors, jnp.nan)
        magnitudes = lax.stop_gradient(self.original.jacobian(self.origin(like))).map(jnp.abs)
        return magnitudes.apply(jnp.abs(irregular(like)))[: len(self.factors)]

    def _balanced(self, marks: Array, rows: Array) -> Array:
        return self.cones.balanced(marks, self.factors, self.cones.separated(marks, rows))

    def original_dual(self, like: Array, dual: Array) -> Array:
        return jax.vjp(functools.partial(self._balanced, self.marks(like)), dual)[1](dual)[0]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        (objective, values), marks = self.original.evaluate(x), self.marks(x)
        if not self.separates:
            return objective, self.cones.balanced(marks, self.factors, values)
        # The coefficients are separated first, since t + 1 and t - 1 may round to the same number.
        origin, separate = self.origin(x), functools.partial(self.cones.separated, marks)
        slopes = self.original.jacobian(origin).rotate(separate, self.rows)
        separated = separate(self.original.evaluate(origin)[1]) + slopes.apply(x - origin)
        changed = jnp.any(self.factors != 1) & self.rows.mask(slice(len(self.factors)))[: len(values)]
        return objective, jnp.where(changed, self.cones.balanced(marks, self.factors, separated), values)

    def jacobian(self, x: Array) -> ConstraintMatrix:
        return self.original.jacobian(x).rotate(functools.partial(self._balanced, self.marks(x)), self.rows)

    def lagrangian(self, objective_weight: Array, dual: Array | None, x: Array) -> Array:
        return self.original.lagrangian(objective_weight, self._curved_dual(x, dual), x)

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Hessian:
        return self.original.hessian(x, objective_weight, self._curved_dual(x, dual))

    def _curved_dual(self, like: Array, dual: Array | None) -> Array | None:
        return None if dual is None or self.degrees[1] <= 1 else self.original_dual(like, dual)

    def lagrangian_gradient(self, x: Array, dual: Array) -> Array:
        if self.separates:
            return super().lagrangian_gradient(x, dual)
        return self.original.lagrangian_gradient(x, self.original_dual(x, dual))

    def gated(self, usable: Array) -> Self:
        return dataclasses.replace(super().gated(usable), original=self.original.gated(usable))

    @property
    def patterns(self) -> Patterns | None:
        return self.original.patterns

    @property
    def has_hessian_products(self) -> bool:
        return self.original.has_hessian_products

    @property
    def is_fit(self) -> bool:
        return self.original.is_fit
