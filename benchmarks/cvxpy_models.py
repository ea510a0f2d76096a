"""CVXPY models that between them use every cone. The benchmarks and the tests share them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]
    gp: bool = False

    def draw(self, *batch: int, seed: int = 0) -> list[np.ndarray]:
        """Values for the parameters, with these leading axes."""
        rng = np.random.default_rng(seed)

        def value(parameter: cp.Parameter) -> np.ndarray:
            if parameter.is_nonneg():
                return rng.uniform(0.5, 1.5, (*batch, *parameter.shape))
            draws = rng.normal(size=(*batch, *parameter.shape))
            return (draws + draws.mT) / 2 if parameter.attributes["symmetric"] else draws

        return list(map(value, self.parameters))


def _model(objective: Any, constraints: list[Any], parameters: list[Any], *variables: Any, gp: bool = False) -> Model:
    return Model(cp.Problem(objective, constraints), parameters, list(variables), gp)


def simplex() -> Model:
    x, p = cp.Variable(10, nonneg=True), cp.Parameter(10)
    return _model(cp.Minimize(cp.sum_squares(x) - 2 * p @ x), [cp.sum(x) == 1], [p], x)


def lasso() -> Model:
    x, A, b, weight = cp.Variable(5), cp.Parameter((12, 5)), cp.Parameter(12), cp.Parameter(nonneg=True)
    return _model(cp.Minimize(cp.sum_squares(A @ x - b) + 3 * weight * cp.norm1(x)), [], [A, b, weight], x)


def safety_filter() -> Model:
    u, wish, G, h = cp.Variable(4, bounds=[-1, 1]), cp.Parameter(4), cp.Parameter((6, 4)), cp.Parameter(6, nonneg=True)
    return _model(cp.Minimize(cp.sum_squares(u - wish)), [G @ u <= h], [wish, G, h], u)


def portfolio() -> Model:
    w, returns, root = cp.Variable(8), cp.Parameter(8), np.random.default_rng(0).normal(size=(8, 8))
    return _model(cp.Maximize(returns @ w - cp.norm(root @ w)), [cp.sum(w) == 1, cp.norm(w) <= 1], [returns], w)


def softmax() -> Model:
    x, p = cp.Variable(6), cp.Parameter(6)
    return _model(cp.Maximize(p @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.3], [p], x)


def logistic() -> Model:
    w, Z, weight = cp.Variable(3), cp.Parameter((8, 3)), cp.Parameter(nonneg=True)
    return _model(cp.Minimize(cp.sum(cp.logistic(Z @ w)) + weight * cp.sum_squares(w)), [], [Z, weight], w)


def power_utility() -> Model:
    x, utility, prices = cp.Variable(5), cp.Variable(5), cp.Parameter(5, nonneg=True)
    return _model(
        cp.Maximize(cp.sum(utility)), [cp.PowCone3D(x, np.ones(5), utility, 0.3), prices @ x <= 4], [prices], x
    )


def correlation() -> Model:
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4), symmetric=True)
    return _model(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1], [C], X)


def transport() -> Model:
    plan, costs = cp.Variable((2, 3)), cp.Parameter((2, 3))
    totals = [cp.sum(plan, axis=0) == 1, cp.sum(plan[0]) == 1.2]
    return _model(cp.Minimize(cp.sum(cp.multiply(costs, plan) - cp.entr(plan))), totals, [costs], plan)


def box() -> Model:
    sides, area, slope = cp.Variable(3, pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    surface = 2 * (sides[0] * sides[1] + sides[1] * sides[2]) + sides[0] * sides[2]
    limits = [surface <= area, sides[0] ** slope <= 0.5 * sides[1]]
    return _model(cp.Maximize(cp.prod(sides)), limits, [area, slope], sides, gp=True)


MODELS: list[Callable[[], Model]] = [
    simplex, lasso, safety_filter, portfolio, softmax, logistic, power_utility, correlation, transport, box,
]  # fmt: skip
