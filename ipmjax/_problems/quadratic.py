"""A quadratic program stated as matrices: min x'Px/2 + q'x with Gx <= h and Ax = b."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import gate
from ipmjax._backend.linalg import finite_or_zero
from ipmjax._kkt.dense import Dense
from ipmjax._problems.problem import Problem


class QuadraticProblem(Problem):
    P: Array | None
    q: Array
    G: Array
    h: Array
    A: Array
    b: Array

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        objective = x @ (self.q if self.P is None else self.q + self.P @ x / 2)
        return objective, jnp.concatenate([self.b - self.A @ x, self.h - self.G @ x])

    def jacobian(self, x: Array) -> Dense:
        return Dense(-jnp.concatenate([self.A, self.G]))

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> Dense:
        if self.P is None:
            return Dense(jnp.zeros((len(x), len(x)), x.dtype))
        return Dense(objective_weight / 2 * (self.P + self.P.T))

    def gated(self, usable: Array) -> Self:
        """Finite matrices need no gate, and without one those that a batch shares stay shared."""
        matrices = jax.tree.map(finite_or_zero, (self.P, self.G, self.A))
        return dataclasses.replace(gate(usable, self), **dict(zip("PGA", matrices, strict=True)))

    @property
    def degrees(self) -> tuple[float, float]:
        return 1 if self.P is None else 2, 1
