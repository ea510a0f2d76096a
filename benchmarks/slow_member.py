"""What one member that runs to `max_steps` costs a batch of 1,024, in chunks and on the accelerator's path."""

import functools
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ipmjax
from benchmarks.report import Speedup, table
from benchmarks.timing import race

BATCH = 1024


def valley(steepness: Array) -> ipmjax.Solution:
    """Rosenbrock's function in a disc. The steeper its walls, the more steps it takes."""
    return ipmjax.minimize(
        lambda x: jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        jnp.array([-1.2, 1, -1.2, 1]),
        ineq=lambda x: 9 - x @ x,
    )


def compare(chunks: str) -> list[float | int]:
    easy = jnp.asarray(np.random.default_rng(0).uniform(0.5, 2, BATCH))
    jax.clear_caches()
    with mock.patch.dict(os.environ, IPMJAX_CHUNKS=chunks):
        solve = jax.jit(jax.vmap(valley)).lower(easy).compile()
    batches = {"easy": easy, "one slow": easy.at[7].set(1e9)}
    seconds, solutions = race({name: functools.partial(solve, batch) for name, batch in batches.items()})
    assert solutions["easy"].success.all() and solutions["one slow"].status[7] == ipmjax.Status.MAX_STEPS
    steps = float(solutions["easy"].steps.mean()), int(solutions["one slow"].steps[7])
    return [1e3 * seconds["easy"], *steps, seconds["one slow"] / seconds["easy"]]


def run() -> list[Speedup]:
    header = ["path", "ms", "mean steps", "the slow member's", "time with it over without"]
    table("One slow member in 1,024", header, [["CPU", *compare("1")], ["accelerator's, on CPU", *compare("0")]])
    return []
