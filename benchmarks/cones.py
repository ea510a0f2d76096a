"""Projections onto a second-order cone, forward and backward, beside cvxpylayers."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from jax import Array

import ipmjax
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import race
from benchmarks.workloads import cone_projection

BATCH, SIZE = 256, 10


def peer(solver: str, settings: dict[str, Any]) -> Callable[[Array], Array]:
    x, p = cvxpy.Variable(SIZE), cvxpy.Parameter(SIZE)
    # Without the factors, cvxpy 1.9.4 hands Moreau cones on variables, which cvxpylayers 1.2 then drops.
    constraints = [cvxpy.SOC(2 * x[0], 2 * x[1:]), cvxpy.sum(x) == 1, 2 * x >= -0.4]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - p)), constraints)
    layer = CvxpyLayer(problem, parameters=[p], variables=[x], solver=solver, solver_args=settings)
    return lambda points: layer(points)[0]


def with_gradient(project: Callable[[Array], Array]) -> Callable[[Array], Any]:
    return jax.grad(lambda points: (jnp.sum((x := project(points)) ** 2), x), has_aux=True)


def run() -> list[Speedup]:
    points = jnp.asarray(np.random.default_rng(0).normal(size=(BATCH, SIZE)))
    methods = {"default": None, "PredictorCorrector": ipmjax.PredictorCorrector()}
    programs = {
        name: jax.jit(with_gradient(jax.vmap(lambda p, method=method: cone_projection(p, method=method).x)))
        for name, method in methods.items()
    }
    programs |= {"diffcp": with_gradient(peer("DIFFCP", {"eps": 1e-8})), "Moreau": with_gradient(peer("MOREAU", {}))}
    seconds, answers = race({name: functools.partial(program, points) for name, program in programs.items()}, rounds=7)
    rows = []
    for name in methods:
        gap(answers[name][1], answers["Moreau"][1], 1e-3)
        gaps = [gap(answers[name][k], answers["diffcp"][k], 1e-2, share=0.9) for k in (1, 0)]
        rows.append(
            [name, 1e6 * seconds[name] / BATCH, *(seconds[p] / seconds[name] for p in ("diffcp", "Moreau")), *gaps]
        )
    header = ["method", "µs", "× diffcp", "× Moreau", "x gap to diffcp, 90%", "gradient gap, 90%"]
    table("256 cone projections, forward and backward", header, rows)
    return [
        Speedup("cone projection, with gradient", p, r) for p, r in zip(("diffcp", "Moreau"), rows[0][2:4], strict=True)
    ]
