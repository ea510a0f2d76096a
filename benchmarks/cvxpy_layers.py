"""The same CVXPY models as layers here and in cvxpylayers, forward and backward."""

import functools
import statistics
from typing import Any

import cvxpylayers.jax
import jax
import jax.numpy as jnp

from benchmarks.cvxpy_models import MODELS, Model
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import race
from ipmjax.cvxpy import CvxpyLayer

BATCH = 128
PEERS: dict[str, dict[str, Any]] = {
    "diffcp": dict(solver="DIFFCP", solver_args={"eps": 1e-8}),
    "Moreau": dict(solver="MOREAU"),
}


def with_gradient(layer: Any) -> Any:
    return jax.grad(lambda values: (jnp.sum(jnp.sin(x := layer(*values)[0])), x), has_aux=True)


def compare(model: Model) -> list[Any]:
    """A peer that fails on a model, or whose answers are not ours and diffcp's, gets no ratio."""
    values = list(map(jnp.asarray, model.draw(BATCH)))
    runners = {"ipmjax": functools.partial(jax.jit(with_gradient(CvxpyLayer(*model))), values)}
    for name, settings in PEERS.items():
        try:
            runner = functools.partial(
                with_gradient(cvxpylayers.jax.CvxpyLayer(*model[:3], gp=model.gp, **settings)), values
            )
            gap(runners["ipmjax"]()[1], runner()[1], 1e-2, share=0.9)
            runners[name] = runner
        except Exception as error:
            if name == "diffcp":
                raise
            print(f"{name} is left out: {error!r:.150}")
    seconds, answers = race(runners, rounds=2)
    (slopes, x), (their_slopes, their_x) = answers["ipmjax"], answers["diffcp"]
    gaps = gap(x, their_x, 1e-3, 0.9), max(gap(*pair, 5e-2, 0.75) for pair in zip(slopes, their_slopes, strict=True))
    ratios = [seconds[name] / seconds["ipmjax"] if name in seconds else "" for name in PEERS]
    return [1e6 * seconds["ipmjax"] / BATCH, *ratios, *gaps]


def run() -> list[Speedup]:
    rows = [[make.__name__.replace("_", " "), *compare(make())] for make in MODELS]
    means = [statistics.geometric_mean(row[k] for row in rows if row[k]) for k in (2, 3)]
    header = ["model", "µs", "× diffcp", "× Moreau", "x gap to diffcp, 90%", "gradient gap, 75%"]
    table("Batches of 128, forward and backward", header, [*rows, ["geometric mean", "", *means, "", ""]])
    return [Speedup("CVXPY models, with gradient", *pair) for pair in zip(PEERS, means, strict=True)]
