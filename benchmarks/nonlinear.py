"""A batch of HS71 problems beside IPOPT."""

import functools

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.report import Speedup, gap, table
from benchmarks.timing import race, working_bytes
from benchmarks.workloads import hs71, hs71_constants

BATCH = 1024
QUIET_IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}


def ipopt_loop(constants: np.ndarray) -> functools.partial[np.ndarray]:
    x, p = casadi.SX.sym("x", 4), casadi.SX.sym("p", 2)
    rows = casadi.vertcat(x[0] * x[1] * x[2] * x[3], casadi.sumsqr(x)) - p
    problem = {"x": x, "p": p, "f": x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], "g": rows}
    solver = casadi.nlpsol("hs71", "ipopt", problem, QUIET_IPOPT).map(len(constants))
    solve = lambda p: np.array(solver(x0=[1, 5, 5, 1], p=p.T, lbx=1, ubx=5, lbg=0, ubg=[np.inf, 0])["x"]).T
    return functools.partial(solve, constants)


def run() -> list[Speedup]:
    constants = hs71_constants(BATCH)
    forward = jax.jit(jax.vmap(lambda p: hs71(p).x))
    backward = jax.jit(jax.grad(lambda p: jnp.sum(forward(p) ** 2)))
    inputs = {"float64": jnp.asarray(constants), "float32": jnp.asarray(constants, jnp.float32)}
    runners = {(name, f): functools.partial(f, p) for name, p in inputs.items() for f in (forward, backward)}
    seconds, answers = race({**runners, "IPOPT": ipopt_loop(constants)}, rounds=15)
    rows = [
        [
            name,
            1e6 * seconds[name, forward] / BATCH,
            seconds["IPOPT"] / seconds[name, forward],
            seconds[name, backward] / seconds[name, forward],
            gap(answers[name, forward], answers["IPOPT"], 1e-3, share=1),
            working_bytes(backward, p) / 2**20,
        ]
        for name, p in inputs.items()
    ]
    table("1,024 HS71 problems", ["", "forward µs", "× IPOPT", "with gradient / forward", "largest x gap", "MiB"], rows)
    return [Speedup("HS71", "IPOPT", rows[0][2])]
