"""Timing that is fair on a noisy machine: rivals take turns, and each keeps its best round."""

import time
from collections.abc import Callable
from typing import Any

import jax


def once(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def race(runners: dict[str, Callable[[], Any]], rounds: int = 5) -> tuple[dict[str, float], dict[str, Any]]:
    """The best seconds and the answer of each runner. The first call, which compiles, is not timed."""
    answers = {name: jax.block_until_ready(run()) for name, run in runners.items()}
    turns = [{name: once(run) for name, run in runners.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in turns) for name in runners}, answers


def working_bytes(function: Any, *arguments: Any) -> int:
    """The compiled program's peak memory beyond its inputs and outputs."""
    return function.lower(*arguments).compile().memory_analysis().temp_size_in_bytes
