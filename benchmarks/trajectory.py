"""Batches of pendulums and quadrotors beside IPOPT and Fatrop, and growth with the horizon."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import control
from benchmarks.nonlinear import QUIET_IPOPT
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import growth, race
from benchmarks.workloads import pendulum


class Task(NamedTuple):
    """Our statement of a problem, and its parts in CasADi's symbols."""

    solve: Callable[..., Any]
    starts: np.ndarray
    horizon: int
    limits: list[float]  # of each control, either way
    cost: Callable[[Any], Any]  # of a state. A control costs a tenth of its square
    last_weight: float
    step: Callable[[Any, Any], Any]
    clearance: Callable[[Any], list[Any]]


TASKS = {
    "pendulum": Task(
        solve=pendulum,
        starts=np.random.default_rng(0).uniform(-1.5, 1.5, (256, 2)),
        horizon=50,
        limits=[2],
        cost=casadi.sumsqr,
        last_weight=1,
        step=lambda x, u: x + 0.05 * casadi.vertcat(x[1], u + casadi.sin(x[0])),
        clearance=lambda x: [],
    ),
    "quadrotor": Task(
        solve=control.quadrotor,
        starts=np.pad(np.random.default_rng(0).uniform(-0.4, 0, (32, 3)), ((0, 0), (0, 9))),
        horizon=30,
        limits=[5] * 4,
        cost=lambda x: casadi.sumsqr(x - control.GOAL),
        last_weight=10,
        step=lambda x, u: control.quadrotor_step(x, u, casadi, casadi.vcat),
        clearance=lambda x: [control.clearance(x)],
    ),
}


def casadi_loop(name: str, task: Task) -> Callable[[], np.ndarray]:
    """Gives the first control of each problem."""
    (count, nx), nu = task.starts.shape, len(task.limits)
    start, states = casadi.SX.sym("start", nx), [casadi.SX.sym(f"x{k}", nx) for k in range(task.horizon + 1)]
    cost, variables, rows, is_equality = task.last_weight * task.cost(states[-1]), [], [], []
    for k, x in enumerate(states[:-1]):
        u = casadi.SX.sym(f"u{k}", nu)
        cost += task.cost(x) + 0.1 * casadi.sumsqr(u)
        variables += [x, u]
        rows += [states[k + 1] - task.step(x, u), *[x - start] * (k == 0), *task.clearance(x)]
        is_equality += [True] * nx * (1 + (k == 0)) + [False] * len(task.clearance(x))
    problem = {"x": casadi.vertcat(*variables, states[-1]), "p": start, "f": cost, "g": casadi.vertcat(*rows)}
    fatrop = {"structure_detection": "auto", "equality": is_equality, "fatrop": {"print_level": 0, "tol": 1e-8}}
    solver = casadi.nlpsol(name, name, problem, QUIET_IPOPT if name == "ipopt" else fatrop | {"print_time": False})
    stage = lambda states, controls: np.c_[np.tile(np.c_[states, controls], task.horizon), states].T
    limits, guess = stage(np.full((1, nx), np.inf), [task.limits]), stage(task.starts, np.zeros((count, nu)))
    given = dict(x0=guess, p=task.starts.T, lbx=-limits, ubx=limits, lbg=0, ubg=np.where(is_equality, 0, np.inf))
    solver = solver.map(count)
    return lambda: np.array(solver(**given)["x"]).T[:, nx : nx + nu]


def compare(title: str, task: Task) -> list[Speedup]:
    ours = jax.jit(jax.vmap(lambda start: task.solve(start, task.horizon).x.controls[0]))
    runners = {name: functools.partial(ours, jnp.asarray(task.starts, name)) for name in ("float64", "float32")}
    seconds, answers = race(runners | {name: casadi_loop(name, task) for name in ("ipopt", "fatrop")}, rounds=3)
    gap(answers["fatrop"], answers["ipopt"], 1e-2)
    ratios = lambda name: [seconds[peer] / seconds[name] for peer in ("ipopt", "fatrop")]
    rows = [
        [name, 1e6 * seconds[name] / len(task.starts), *ratios(name), gap(answers[name], answers["ipopt"], 1e-2)]
        for name in runners
    ]
    table(
        f"{len(task.starts)} {title}s at N = {task.horizon}",
        ["", "µs", "× IPOPT", "× Fatrop", "control gap, 99%"],
        rows,
    )
    return [Speedup(title, peer, ratio) for peer, ratio in zip(("IPOPT", "Fatrop"), ratios("float64"), strict=True)]


def run() -> list[Speedup]:
    speedups = [speedup for title, task in TASKS.items() for speedup in compare(title, task)]
    growth("One pendulum, by horizon", pendulum, jnp.array([1.0, 0.5]), (500, 5000))
    growth("Every argument at once, by horizon", control.every_argument, jnp.array(1.0), (200, 2000))
    return speedups
