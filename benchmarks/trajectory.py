"""Pendulum MPC beside IPOPT and Fatrop, and its growth with the horizon."""

import functools
import time
from collections.abc import Callable

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.nonlinear import QUIET_IPOPT
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import race
from benchmarks.workloads import pendulum

BATCH, HORIZON = 256, 50


def casadi_loop(name: str, starts: np.ndarray) -> Callable[[], np.ndarray]:
    start = casadi.SX.sym("start", 2)
    states = [casadi.SX.sym(f"x{k}", 2) for k in range(HORIZON + 1)]
    cost, variables, rows = casadi.sumsqr(states[-1]), [], []
    for k, x in enumerate(states[:-1]):
        u = casadi.SX.sym(f"u{k}")
        cost += casadi.sumsqr(x) + 0.1 * u**2
        variables += [x, u]
        rows += [states[k + 1] - x - 0.05 * casadi.vertcat(x[1], u + casadi.sin(x[0]))] + [x - start] * (k == 0)
    problem = {"x": casadi.vertcat(*variables, states[-1]), "p": start, "f": cost, "g": casadi.vertcat(*rows)}
    fatrop = {
        "structure_detection": "auto",
        "equality": [True] * 2 * (HORIZON + 1),
        "fatrop": {"print_level": 0, "tol": 1e-8},
    }
    solver = casadi.nlpsol(name, name, problem, QUIET_IPOPT if name == "ipopt" else fatrop | {"print_time": False})
    solver, limits = solver.map(len(starts)), np.r_[np.tile([np.inf, np.inf, 2], HORIZON), np.inf, np.inf]
    return lambda: np.array(solver(p=starts.T, lbx=-limits, ubx=limits, lbg=0, ubg=0)["x"]).T[:, 2::3]


def horizon_scaling() -> None:
    start, runners, builds = jnp.array([1.0, 0.5]), {}, {}
    for horizon in (50, 500, 5000):  # the first also pays for what JAX sets up once
        began = time.perf_counter()
        program = jax.jit(functools.partial(pendulum, horizon=horizon)).lower(start).compile()
        builds[horizon] = time.perf_counter() - began, program.memory_analysis().temp_size_in_bytes / 2**20
        runners[horizon] = functools.partial(program, start)
    seconds, solutions = race(runners, rounds=20)
    assert all(sol.success for sol in solutions.values())
    short, long = ([1e3 * seconds[n] / int(solutions[n].steps), builds[n][1], builds[n][0]] for n in (500, 5000))
    rows = [[500, *short], [5000, *long], ["ratio", *np.divide(long, short).tolist()]]
    table("One pendulum, by horizon", ["N", "ms per step", "MiB", "compile s"], rows)


def run() -> list[Speedup]:
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (BATCH, 2))
    ours = jax.jit(jax.vmap(lambda start: pendulum(start, HORIZON).x.controls[:, 0]))
    runners = {name: functools.partial(ours, jnp.asarray(starts, name)) for name in ("float64", "float32")}
    seconds, answers = race(runners | {name: casadi_loop(name, starts) for name in ("ipopt", "fatrop")})
    gap(answers["fatrop"], answers["ipopt"], 1e-2)
    ratios = lambda name: [seconds[peer] / seconds[name] for peer in ("ipopt", "fatrop")]
    rows = [
        [name, 1e6 * seconds[name] / BATCH, *ratios(name), gap(answers[name], answers["ipopt"], 1e-2)]
        for name in runners
    ]
    table("256 pendulums at N = 50", ["", "µs", "× IPOPT", "× Fatrop", "control gap, 99%"], rows)
    horizon_scaling()
    return [Speedup("pendulum MPC", peer, r) for peer, r in zip(("IPOPT", "Fatrop"), ratios("float64"), strict=True)]
