"""Models written with abs and max: beside cvxpylayers, beside the same lifted by hand, and by size."""

import functools
from collections.abc import Callable

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
from cvxpylayers.jax import CvxpyLayer
from jax import Array

import ipmjax
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import growth, race

BATCH, SAMPLES, FEATURES = 128, 50, 20
X = np.random.default_rng(0).normal(size=(SAMPLES, FEATURES))


def misfit(w: Array, y: Array) -> Array:
    return jnp.sum((X @ w - y) ** 2) / (2 * SAMPLES)


def as_written(weight: Array, y: Array) -> Array:
    return ipmjax.minimize(lambda w: misfit(w, y) + weight * jnp.abs(w).sum(), jnp.zeros(FEATURES)).x


def by_hand(weight: Array, y: Array) -> Array:
    return ipmjax.minimize(
        lambda v: misfit(v[0], y) + weight * v[1].sum(),
        jnp.zeros((2, FEATURES)),
        ineq=lambda v: (v[1] - v[0], v[1] + v[0]),
        method=ipmjax.PredictorCorrector(),
    ).x[0]


def exact_slope(w: np.ndarray) -> float:
    """Of |w - 1|^2 in the lasso's weight. Entries that are 0 stay so, and the others move linearly."""
    used = np.abs(w) > 1e-9
    return -2 * (w[used] - 1) @ np.linalg.solve(X[:, used].T @ X[:, used] / SAMPLES, np.sign(w[used]))


def peer() -> Callable[[Array, Array], Array]:
    w, weight, y = cvxpy.Variable(FEATURES), cvxpy.Parameter(nonneg=True), cvxpy.Parameter(SAMPLES)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(X @ w - y) / (2 * SAMPLES) + weight * cvxpy.norm1(w)))
    layer = CvxpyLayer(problem, parameters=[weight, y], variables=[w], solver="DIFFCP", solver_args={"eps": 1e-8})
    return lambda *values: layer(*values)[0]


def support_vectors(price: Array, samples: int) -> ipmjax.Solution:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(samples, 10))
    labels = np.sign(features.sum(1) + rng.normal(size=samples))
    return ipmjax.minimize(lambda w: w @ w / 2 + price * optax.hinge_loss(features @ w, labels).mean(), jnp.zeros(10))


def run() -> list[Speedup]:
    rng = np.random.default_rng(1)
    inputs = (
        jnp.asarray(rng.uniform(0.05, 0.3, BATCH)),
        jnp.asarray(X[:, :3].sum(1) + rng.normal(size=(BATCH, SAMPLES))),
    )
    slope = lambda fit: jax.grad(lambda *inputs: jnp.sum((fit(*inputs) - 1) ** 2))
    programs = {fit.__name__: jax.jit(slope(jax.vmap(fit))) for fit in (as_written, by_hand)} | {"peer": slope(peer())}
    seconds, answers = race({name: functools.partial(program, *inputs) for name, program in programs.items()})
    ours, limits = seconds["as_written"], {"exact": 1e-6, "peer": 0.1}
    weights = jax.jit(jax.vmap(as_written))(*inputs)
    gap(answers["by_hand"], answers["as_written"], 1e-6, 0.9)
    answers["exact"] = np.array(list(map(exact_slope, np.asarray(weights))))
    gaps = [gap(answers["as_written"], answers[name], limit, 0.9) for name, limit in limits.items()]
    row = [1e6 * ours / BATCH, ours / seconds["by_hand"], seconds["peer"] / ours, *gaps]
    header = ["µs", "time over that by hand", "× cvxpylayers", "90% gradient gap to the closed form", "to cvxpylayers"]
    table("128 lasso hypergradients", header, [row])
    growth("A linear SVM, by samples", support_vectors, jnp.array(100.0), (2000, 20_000))
    return [Speedup("lasso hypergradient", "diffcp", row[2])]
