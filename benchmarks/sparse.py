"""Sparse problems that are built here: grids beside PIQP, and a banded family by size."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import scipy.sparse

import ipmjax
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import growth, race


def membrane(side: int) -> list[float]:
    """A square membrane that is pressed on to an obstacle."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    P, axis = scipy.sparse.csc_matrix(scipy.sparse.kronsum(line, line)), np.linspace(0, 3, side)
    q, floor = np.full(side**2, 20 / side**2), np.outer(np.sin(axis), np.sin(2 * axis)).ravel() - 0.8

    def peer() -> np.ndarray:
        solver = piqp.SparseSolver()
        solver.setup(P, q, None, None, None, None, None, floor, None)
        solver.solve()
        return np.array(solver.result.x)

    ours = functools.partial(jax.jit(lambda q: ipmjax.solve_qp(P, q, lb=floor).x), q)
    seconds, answers = race({"ipmjax": ours, "PIQP": peer})
    return [1e3 * seconds["ipmjax"], seconds["PIQP"] / seconds["ipmjax"], gap(*answers.values(), 1e-3, share=1)]


def banded(scale: jax.Array, size: int) -> ipmjax.Solution:
    """Smooths a signal, with a limit on the length of each pair of neighbours."""
    signal = scale * np.sin(np.arange(size) / 20)
    return ipmjax.minimize(
        lambda x: jnp.sum(jnp.cosh(x - signal)) + 10 * jnp.sum(jnp.diff(x, 2) ** 2),
        jnp.zeros(size),
        ineq=lambda x: 1 - x[1:] ** 2 - x[:-1] ** 2,
    )


def run() -> list[Speedup]:
    rows = [[side**2, *membrane(side)] for side in (40, 120)]
    table("A membrane over an obstacle", ["variables", "ms", "× PIQP", "largest x gap"], rows)
    growth("A banded problem, by size", banded, jnp.array(1.0), (5000, 50_000))
    return [Speedup(f"membrane, n = {row[0]}", "PIQP", row[2]) for row in rows]
