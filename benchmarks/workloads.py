"""The problems that the benchmarks and the tests share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import ipmjax

QP_SIZES = [(1024, 4, 8, 1), (1024, 10, 20, 3), (256, 50, 100, 10), (32, 200, 400, 40)]


def random_qps(batch: int, n: int, m: int, p: int, shared: bool = False, seed: int = 0) -> tuple[np.ndarray, ...]:
    """P, q, G, h, A, b. With `shared`, the matrices have no batch axis."""
    rng = np.random.default_rng(seed)
    lead = () if shared else (batch,)
    M, G, A = (rng.normal(size=(*lead, rows, n)) for rows in (n, m, p))
    q, x = rng.normal(size=(batch, n)), rng.normal(size=(batch, n, 1))
    h = (G @ x)[..., 0] + rng.uniform(size=(batch, m))
    return M @ M.mT / n + 0.1 * np.eye(n), q, G, h, A, (A @ x)[..., 0]


def hs71_constants(batch: int, seed: int = 0) -> np.ndarray:
    return np.array([25.0, 40.0]) * np.random.default_rng(seed).uniform(0.9, 1.1, (batch, 2))


def hs71(constants: Array, **options: Any) -> ipmjax.Solution:
    return ipmjax.minimize(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        jnp.array([1, 5, 5, 1], constants.dtype),
        ineq=lambda x: x[0] * x[1] * x[2] * x[3] - constants[0],
        eq=lambda x: x @ x - constants[1],
        bounds=(1, 5),
        **options,
    )


def cone_projection(point: Array, **options: Any) -> ipmjax.Solution:
    return ipmjax.minimize(
        lambda x: jnp.sum((x - point) ** 2),
        jnp.zeros_like(point),
        soc=lambda x: x,
        eq=lambda x: jnp.sum(x) - 1,
        bounds=(-0.2, None),
        **options,
    )


def pendulum(initial_state: Array, horizon: int, **options: Any) -> ipmjax.Solution:
    return ipmjax.solve_trajectory(
        lambda x, u, k: x @ x + 0.1 * u @ u,
        lambda x, u, k: x + 0.05 * jnp.array([x[1], u[0] + jnp.sin(x[0])]),
        initial_state,
        jnp.zeros((horizon, 1), initial_state.dtype),
        terminal_cost=lambda x: x @ x,
        control_bounds=(-2, 2),
        **options,
    )
