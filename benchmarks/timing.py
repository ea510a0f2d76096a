"""Timing that is fair on a machine whose speed drifts: rivals take turns, and their calls are averaged.

Best times would favour a short call, which can fit into a quiet moment that a long one cannot.
"""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.report import table

_LEAST_SECONDS_A_ROUND = 0.4


def once(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def _round(runners: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """Mean seconds a call. The runner that has had the least time goes next."""
    calls: dict[str, list[float]] = {name: [] for name in runners}
    while sum(calls[name := min(calls, key=lambda rival: sum(calls[rival]))]) < _LEAST_SECONDS_A_ROUND:
        calls[name].append(once(runners[name]))
    return {name: statistics.fmean(seconds) for name, seconds in calls.items()}


def race(runners: dict[str, Callable[[], Any]], rounds: int = 5) -> tuple[dict[str, float], dict[str, Any]]:
    """The mean seconds and the answer of each runner. The first call, which compiles, is not timed."""
    answers = {name: jax.block_until_ready(run()) for name, run in runners.items()}
    results = [_round(runners) for _ in range(rounds)]
    return {name: statistics.fmean(result[name] for result in results) for name in runners}, answers


def working_bytes(function: Any, *arguments: Any) -> int:
    """The compiled program's peak memory beyond its inputs and outputs."""
    return function.lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def growth(title: str, solve: Callable[[Any, int], Any], argument: Any, sizes: tuple[int, int]) -> None:
    """Prints how `solve(argument, size)` grows. Tracing includes the analysis of a sparse problem."""
    runners, builds = {}, {}
    for size in sizes:
        began = time.perf_counter()
        lowered = jax.jit(solve, static_argnums=1).lower(argument, size)
        traced, program = time.perf_counter(), lowered.compile()
        memory = program.memory_analysis().temp_size_in_bytes / 2**20
        builds[size], runners[size] = (
            [memory, traced - began, time.perf_counter() - traced],
            functools.partial(program, argument),
        )
    seconds, solutions = race(runners, rounds=8)
    assert all(sol.success for sol in solutions.values())
    small, large = ([1e3 * seconds[size] / int(solutions[size].steps), *builds[size]] for size in sizes)
    rows = [[sizes[0], *small], [sizes[1], *large], ["ratio", *np.divide(large, small).tolist()]]
    table(title, ["size", "ms per step", "MiB", "trace s", "compile s"], rows)
