"""Counts the public problems that are solved. docs/figures.md describes the folder that IPMJAX_DATA names.

Run alone, as `python -m benchmarks.robustness`, it takes the names of the runs to make.
"""

import collections
import csv
import functools
import multiprocessing
import os
import pathlib
import statistics
import sys
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import ipmjax
from benchmarks.public_sets import READERS
from benchmarks.report import Speedup, table
from ipmjax import Status

MOVED_STARTS = 3
OTHER_METHODS = ("Barrier", "PathFollowing", "LogDomain", "Penalty", "AugmentedLagrangian")
CUTEST_RUNS: dict[str, dict[str, Any]] = {
    "cutest": dict(max_steps=1000),
    "cutest_lbfgs": dict(method=ipmjax.PrimalDual(hessian="lbfgs")),
    "cutest_float32": dict(max_steps=1000),
    **{f"cutest_{name}": dict(method=getattr(ipmjax, name)()) for name in OTHER_METHODS},
}


class Result(NamedTuple):
    verdict: str  # solved, higher, failed or false
    steps: int


@functools.cache
def cutest_problems() -> dict[str, Any]:
    # One module of sif2jax takes a minute to import, and its problem is too large to be used.
    skipped = types.ModuleType("cleuven7")
    skipped.CLEUVEN7 = type("CLEUVEN7", (), {"name": "CLEUVEN7"})
    sys.modules["sif2jax.cutest._constrained_minimisation.cleuven7"] = skipped
    import sif2jax

    groups = "constrained_minimisation", "bounded_minimisation", "quadratic"
    return {problem.name: problem for group in groups for problem in getattr(sif2jax, f"{group}_problems")}


def nonlinear(run: str, row: dict[str, str]) -> list[Result]:
    """From the published start, and then from moved ones."""
    problem, best, single = cutest_problems()[row["name"]], float(row["objective"]), run == "cutest_float32"
    start, unflatten = ravel_pytree(problem.y0)
    f = lambda x: jnp.asarray(problem.objective(unflatten(x.astype(start.dtype)), problem.args), float)
    both = lambda x: (
        problem.constraint(unflatten(x.astype(start.dtype))) if hasattr(problem, "constraint") else ((), ())
    )
    eq, ineq = (lambda x, side=side: ravel_pytree(both(x)[side])[0].astype(float) for side in (0, 1))
    bounds = None if problem.bounds is None else [np.asarray(ravel_pytree(side)[0], float) for side in problem.bounds]

    @jax.jit
    def solve(x0: jax.Array) -> tuple[jax.Array, ...]:
        sol = ipmjax.minimize(f, x0, eq=eq, ineq=ineq, bounds=bounds and tuple(bounds), **CUTEST_RUNS[run])
        return sol.success, sol.steps, f(sol.x), jnp.max(jnp.append(abs(eq(sol.x)), -ineq(sol.x)), initial=0)

    results = []
    for seed in range(1 + MOVED_STARTS * (run == "cutest")):
        moved = np.asarray(start) + (seed > 0) * 0.1 * (1 + np.abs(start)) * np.random.default_rng(seed).normal(
            size=len(start)
        )
        success, steps, objective, violation = solve(moved.astype(np.float32 if single else np.float64))
        verdict = "solved" if objective <= best + (1e-3 if single else 1e-5) * max(1, abs(best)) else "higher"
        verdict = "failed" if not success else verdict if single or violation <= 1e-4 else "false"
        results.append(Result(verdict, int(steps)))
    return results


def convex(folder: pathlib.Path, row: dict[str, str]) -> list[Result]:
    problem = READERS[folder.name](folder / row["file"])
    sol = problem.solve()
    status, x = Status(int(sol.status)), np.asarray(sol.x)
    verdict = "solved" if status.name == row["status"] else "false"
    if status not in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED):
        verdict = "failed"
    elif verdict == "solved" and status == Status.SUCCESS:
        best = float(row["objective"])
        error = max(0.1 * abs(problem.objective(x) - best) / max(1, abs(best)), problem.violation(x))
        verdict = "solved" if error <= 1e-6 else "failed" if error <= 1e-3 else "false"
    return [Result(verdict, int(sol.steps))]


def score(run: str, folder: pathlib.Path, row: dict[str, str]) -> list[Result]:
    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()
    return nonlinear(run, row) if run in CUTEST_RUNS else convex(folder, row)


def run(names: tuple[str, ...] = (*CUTEST_RUNS, *READERS)) -> list[Speedup]:
    if "IPMJAX_DATA" not in os.environ:
        sys.exit("robustness needs IPMJAX_DATA, the folder of public problem sets: see docs/figures.md")
    # Nearly all the time is compilation, so the workers optimise little, and each keeps to one core.
    flags = "--xla_backend_optimization_level=0" + " --xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith(
        "0.10."
    )
    os.environ.update(XLA_FLAGS=flags, OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in names:
            folder = pathlib.Path(os.environ["IPMJAX_DATA"]) / ("cutest" if name in CUTEST_RUNS else name)
            problems = list(csv.DictReader((folder / "reference.csv").read_text().splitlines()))
            rows = []
            for start, results in enumerate(
                zip(*pool.map(functools.partial(score, name, folder), problems, 1), strict=True)
            ):
                counts = collections.Counter(result.verdict for result in results)
                steps = statistics.median([result.steps for result in results if result.verdict == "solved"] or [0])
                misses = [p["name"] for p, result in zip(problems, results, strict=True) if result.verdict != "solved"]
                rows.append(
                    [start, *(counts[v] for v in ("solved", "higher", "failed", "false")), steps, " ".join(misses)]
                )
            table(name, ["start", "solved", "higher minimum", "failed", "false claims", "median steps", "misses"], rows)
    return []


if __name__ == "__main__":
    run(tuple(sys.argv[1:]) or (*CUTEST_RUNS, *READERS))
