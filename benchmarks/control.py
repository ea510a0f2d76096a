"""Textbook problems of optimal control, which the benchmarks and the tests share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import ipmjax

STEP, GRAVITY = 0.1, 9.81
OBSTACLE, RADIUS = np.array([1.0, 0.1]), 0.4
GOAL = np.array([2.0, 0, 0, *[0] * 9])


def quadrotor_step(x: Any, u: Any, library: Any = jnp, stack: Callable[[list[Any]], Any] = jnp.stack) -> Any:
    """Position, velocity, Euler angles and body rates. The controls are thrust above hovering, and three torques."""
    roll, pitch, yaw, p, q, r = (x[k] for k in range(6, 12))
    sin, cos, thrust = library.sin, library.cos, GRAVITY + u[0]
    turn = q * sin(roll) + r * cos(roll)
    rates = [
        x[3], x[4], x[5],
        thrust * (cos(roll) * sin(pitch) * cos(yaw) + sin(roll) * sin(yaw)),
        thrust * (cos(roll) * sin(pitch) * sin(yaw) - sin(roll) * cos(yaw)),
        thrust * cos(roll) * cos(pitch) - GRAVITY,
        p + turn * sin(pitch) / cos(pitch), q * cos(roll) - r * sin(roll), turn / cos(pitch),
        u[1] - 0.8 * q * r, u[2] + 0.8 * p * r, u[3],
    ]  # fmt: skip
    return x + STEP * stack(rates)


def clearance(x: Any) -> Any:
    return (x[0] - OBSTACLE[0]) ** 2 + (x[1] - OBSTACLE[1]) ** 2 - RADIUS**2


def quadrotor(initial_state: Array, horizon: int = 30, **options: Any) -> ipmjax.Solution:
    """Flies to `GOAL` round a column."""
    return ipmjax.solve_trajectory(
        lambda x, u, k: jnp.sum((x - GOAL) ** 2) + 0.1 * u @ u,
        lambda x, u, k: quadrotor_step(x, u),
        initial_state,
        jnp.zeros((horizon, 4), initial_state.dtype),
        terminal_cost=lambda x: 10 * jnp.sum((x - GOAL) ** 2),
        ineq=lambda x, u, k: clearance(x),
        control_bounds=(-5, 5),
        **options,
    )


def every_argument(reach: Array, horizon: int, **options: Any) -> ipmjax.Solution:
    """The quickest lap of a point mass through two gates, with drag, a thrust cone and a fixed height."""

    def dynamics(x: Any, u: Any, k: Array, time: Array) -> Any:
        step = time / horizon
        return {"at": x["at"] + step * x["speed"], "speed": x["speed"] + step * (u["push"] - 0.1 * jnp.sin(x["speed"]))}

    gate = lambda k: (k == horizon // 2) * 1.0
    return ipmjax.solve_trajectory(
        lambda x, u, k, time: (u["push"] @ u["push"] + 10 * horizon * gate(k) * (x["at"][0] - reach) ** 2) / horizon,
        dynamics,
        {"at": jnp.zeros(3, reach.dtype), "speed": jnp.zeros(3, reach.dtype)},
        {"push": jnp.zeros((horizon, 3), reach.dtype)},
        terminal_cost=lambda x, time: time,
        eq=lambda x, u, k, time: u["push"][2] - 0.1 * u["push"][0],
        soc=lambda x, u, k, time: jnp.append(0.8, u["push"]),
        terminal_soc=lambda x, time: jnp.append(0.1, x["speed"]),
        boundary_eq=lambda first, last, time: [first["at"], first["speed"], last["at"][:2]],
        parameters=jnp.asarray(4, reach.dtype),
        parameter_bounds=(2, 10),
        **options,
    )
