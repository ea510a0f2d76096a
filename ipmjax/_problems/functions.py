"""A problem stated as JAX functions, with dense derivatives by autodiff."""

import jax
from jax import Array

from ipmjax._analysis.traced import Traced
from ipmjax._kkt.dense import Dense
from ipmjax._problems.problem import Problem


def jacobian_by_shape(function: Traced, outputs: int, x: Array, *others: Array) -> Array:
    """Forward mode costs one pass for each input, reverse mode about two for each output."""
    return (jax.jacrev if 2 * outputs < len(x) else jax.jacfwd)(function)(x, *others)


class FunctionProblem(Problem):
    objective: Traced
    constraints: Traced

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.objective(x), self.constraints(x)

    def jacobian(self, x: Array) -> Dense:
        return Dense(jacobian_by_shape(self.constraints, self.rows.general, x))

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Dense:
        def lagrangian(x: Array) -> Array:
            value = objective_weight * self.objective(x)
            return value if dual is None or self.constraints.degree <= 1 else value - dual @ self.constraints(x)

        return Dense(jax.hessian(lagrangian)(x))

    @property
    def degrees(self) -> tuple[float, float]:
        return self.objective.degree, self.constraints.degree
