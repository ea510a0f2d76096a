"""Random QPs beside qpax, and loops of PIQP and DAQP."""

import ctypes
import functools
import statistics
from collections.abc import Callable
from typing import Any

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import piqp
import qpax
from jax import Array

import ipmjax
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import race, working_bytes
from benchmarks.workloads import QP_SIZES, random_qps

TOL = 1e-6


def ours(*data: Array, tol: float | None = TOL) -> Array:
    return ipmjax.solve_qp(*data, tol=tol).x


def theirs(P: Array, q: Array, G: Array, h: Array, A: Array, b: Array, tol: float = TOL) -> Array:
    return qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=tol)


def piqp_one(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> np.ndarray:
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = TOL
    solver.setup(P, q, A, b, G, None, h)
    solver.solve()
    return np.array(solver.result.x)


def daqp_loop(data: tuple[np.ndarray, ...]) -> Callable[[], np.ndarray]:
    P, q, G, h, A, b = data
    sense = np.r_[np.zeros(h.shape[1]), np.full(b.shape[1], 5)].astype(ctypes.c_int)
    rows, upper, lower = np.concatenate([G, A], 1), np.c_[h, b], np.c_[np.full_like(h, -1e30), b]
    problems = list(zip(P, q, rows, upper, lower, strict=True))
    return lambda: np.array([daqp.solve(*problem, sense, primal_tol=TOL)[0] for problem in problems])


def batched(solve: Callable[..., Array], shared: bool, gradient: bool) -> Any:
    forward = jax.vmap(solve, in_axes=(None, 0) * 3 if shared else 0)
    loss = lambda *data: (jnp.sum((x := forward(*data)) ** 2), x)
    return jax.jit(jax.grad(loss, range(6), has_aux=True) if gradient else forward)


def against_qpax(title: str, shared: bool, dtype: type) -> list[Speedup]:
    tol = TOL if dtype == np.float64 else 1e-5
    rows, speedups = [], []
    for size in QP_SIZES:
        exact = random_qps(*size, shared=shared)
        data = [jnp.asarray(a, dtype) for a in exact]
        solvers = {"ipmjax": functools.partial(ours, tol=tol), "qpax": functools.partial(theirs, tol=tol)}
        programs = {(name, g): batched(solve, shared, g) for name, solve in solvers.items() for g in (False, True)}
        compiled = {key: program.lower(*data).compile() for key, program in programs.items()}
        seconds, answers = race({key: functools.partial(program, *data) for key, program in compiled.items()})
        difference = gap(answers["ipmjax", False], answers["qpax", False], 2e-2, share=0.5)
        broken = [int(np.isnan(answers[name, False]).any(axis=1).sum()) for name in solvers]
        memory = [compiled[name, True].memory_analysis().temp_size_in_bytes / 2**20 for name in solvers]
        ratios = [seconds["qpax", g] / seconds["ipmjax", g] for g in (False, True)]
        times = [1e6 * seconds["ipmjax", g] / size[0] for g in (False, True)]
        rows.append(
            [
                size[1],
                times[0],
                ratios[0],
                times[1],
                ratios[1],
                difference,
                "{} / {}".format(*broken),
                "{:.1f} / {:.1f}".format(*memory),
            ]
        )
        speedups += [Speedup(f"QP n = {size[1]}{', with gradient' * g}", "qpax", ratios[g]) for g in (0, 1)]
    means = [statistics.geometric_mean(row[k] for row in rows) for k in (2, 4)]
    header = ["n", "forward µs", "× qpax", "with gradient µs", "× qpax", "median x gap", "NaN answers", "MiB"]
    table(title, header, [*rows, ["geometric mean", "", means[0], "", means[1], "", "", ""]])
    return speedups


def against_loops() -> list[Speedup]:
    rows, speedups = [], []
    for size in QP_SIZES:
        data = random_qps(*size)
        arrays = [jnp.asarray(a) for a in data]
        columns = [[np.asfortranarray(a) for a in problem] for problem in zip(*data, strict=True)]
        warm = lambda method: jax.jit(jax.vmap(lambda old, *d: ipmjax.solve_qp(*d, method=method, warm_start=old).x))
        earlier = jax.jit(jax.vmap(ipmjax.solve_qp))(arrays[0], 1.01 * arrays[1], *arrays[2:])
        runners = {
            "ipmjax": functools.partial(batched(ours, False, False), *arrays),
            "PIQP": lambda columns=columns: np.array([piqp_one(*problem) for problem in columns]),
            "DAQP": daqp_loop(data),
            "warm": functools.partial(warm(None), earlier, *arrays),
            "ActiveSet": functools.partial(warm(ipmjax.ActiveSet()), earlier, *arrays),
        }
        seconds, answers = race(runners, rounds=3)
        gap(answers["PIQP"], answers["DAQP"], 2e-2)
        for name in ("warm", "ActiveSet"):
            gap(answers[name], answers["DAQP"], 1e-4)
        ratios = [seconds[peer] / seconds["ipmjax"] for peer in ("PIQP", "DAQP")]
        restarted = [seconds["DAQP"] / seconds[name] for name in ("warm", "ActiveSet")]
        rows.append([size[1], *ratios, gap(answers["ipmjax"], answers["DAQP"], 1e-8), *restarted])
        speedups += [Speedup(f"QP n = {size[1]}", peer, r) for peer, r in zip(("PIQP", "DAQP"), ratios, strict=True)]
    header = ["n", "× PIQP", "× DAQP", "x gap to DAQP, 99%", "warm × DAQP", "ActiveSet, warm × DAQP"]
    table("QPs beside compiled solvers, forward", header, rows)
    return speedups


def batch_scaling() -> None:
    programs = batched(ours, False, False), batched(ours, False, True)
    data = {batch: [jnp.asarray(a) for a in random_qps(batch, 10, 20, 3)] for batch in (1024, 10_240)}
    rows = []
    for name, program in zip(("forward", "with gradient"), programs, strict=True):
        seconds, _ = race({batch: functools.partial(program, *arrays) for batch, arrays in data.items()}, rounds=9)
        memory = [working_bytes(program, *arrays) / 2**20 for arrays in data.values()]
        rows.append([name, seconds[10_240] / seconds[1024], *memory, sum(a.nbytes for a in data[10_240]) / 2**20])
    header = ["n = 10", "time, 10,240 over 1,024", "MiB at 1,024", "MiB at 10,240", "MiB of inputs at 10,240"]
    table("Ten times the batch", header, rows)


def run() -> list[Speedup]:
    speedups = against_loops()
    batch_scaling()
    if jax.__version__.startswith("0.10."):
        print("\nqpax is left out: it can hang on JAX 0.10. Use Python 3.12 or later, which gets a newer JAX.")
        return speedups
    speedups += against_qpax("QPs beside qpax, float64", False, np.float64)
    against_qpax("The same with P, G and A shared by the batch", True, np.float64)
    against_qpax("QPs beside qpax, float32 at tol 1e-5", False, np.float32)
    return sorted(speedups, key=lambda s: int(s.workload.split(",")[0].split()[-1]))
