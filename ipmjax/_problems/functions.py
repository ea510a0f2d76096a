"""A problem stated as JAX functions, with dense derivatives by autodiff."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.modes import Domain
from ipmjax._analysis.traced import Traced, map_traced
from ipmjax._backend.jacobians import hessian_of, jacobian_by_shape
from ipmjax._kkt.dense import Dense
from ipmjax._problems.problem import Problem


class FunctionProblem(Problem):
    objective: Traced
    constraints: Traced

    def started_at(self, start: Array) -> "FunctionProblem":
        """Says where x may be differenced, should that be needed."""
        if self.has_hessian_products:
            return self
        domain = Domain(*self.box(start), typical=jnp.abs(start))
        return map_traced(lambda function: function.within(domain), self)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.objective(x), self.constraints(x)

    def jacobian(self, x: Array) -> Dense:
        return Dense(jacobian_by_shape(self.constraints, self.rows.general, x))

    def lagrangian_gradient(self, x: Array, dual: Array) -> Array:
        if self.constraints.program.completed is None:
            return super().lagrangian_gradient(x, dual)
        general, bounds = jnp.split(dual, [self.rows.general])
        rest = lambda x: bounds @ self.with_bounds(x, general[:0])
        return jax.grad(lambda x: self.objective(x) - self.constraints.weighted(general, x) - rest(x))(x)

    def lagrangian(self, objective_weight: Array, dual: Array | None, x: Array) -> Array:
        value = self.objective.weighted(objective_weight, x)
        return value if dual is None or self.constraints.degree <= 1 else value - self.constraints.weighted(dual, x)

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Dense:
        return Dense(hessian_of(functools.partial(self.lagrangian, objective_weight, dual), x))

    @property
    def has_hessian_products(self) -> bool:
        return self.objective.program.completed is None and self.constraints.program.completed is None

    @property
    def is_fit(self) -> bool:
        return self.has_hessian_products and self.objective.degree > 1 and self.objective.program.fans_out

    @property
    def degrees(self) -> tuple[float, float]:
        return self.objective.degree, self.constraints.degree

    @property
    def may_level_off(self) -> tuple[bool, bool]:
        return self.objective.program.may_level_off, self.constraints.program.may_level_off
