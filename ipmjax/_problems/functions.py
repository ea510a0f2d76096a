"""A problem stated as JAX functions, with dense derivatives by autodiff."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.modes import Domain
from ipmjax._analysis.traced import Traced
from ipmjax._backend.jacobians import hessian_of, jacobian_by_shape
from ipmjax._kkt.dense import Dense
from ipmjax._problems.problem import Problem
from ipmjax._rows import Rows


class FunctionProblem(Problem):
    objective: Traced
    constraints: Traced

    @staticmethod
    def of(
        rows: Rows, lower: Any, upper: Any, objective: Traced, constraints: Traced, start: Array
    ) -> "FunctionProblem":
        problem = FunctionProblem(rows, lower, upper, objective, constraints)
        if problem.has_hessian_products:
            return problem
        domain = Domain(*problem.box(start), typical=jnp.abs(start))
        return FunctionProblem(rows, lower, upper, objective.within(domain), constraints.within(domain))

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
    def degrees(self) -> tuple[float, float]:
        return self.objective.degree, self.constraints.degree
