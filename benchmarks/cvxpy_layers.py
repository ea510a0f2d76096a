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


def differences(ours: Any, theirs: Any) -> tuple[float, float]:
    """In x, and in the gradients."""
    return gap(ours[1], theirs[1], 1e-3, 0.9), max(
        gap(*pair, 5e-2, 0.75) for pair in zip(ours[0], theirs[0], strict=True)
    )


def compare(title: str, model: Model) -> list[Any]:
    """A peer that fails on a model, or whose values or gradients are not ours, gets no ratio."""
    values = list(map(jnp.asarray, model.draw(BATCH)))
    runners, gaps = {"ipmjax": functools.partial(jax.jit(with_gradient(CvxpyLayer(*model))), values)}, []
    for name, settings in PEERS.items():
        try:
            peer = with_gradient(cvxpylayers.jax.CvxpyLayer(*model[:3], gp=model.gp, **settings))
            gaps.append(differences(runners["ipmjax"](), peer(values)))
            runners[name] = functools.partial(peer, values)
        except Exception as error:
            print(f"{name} is left out for {title}: {error!r:.150}")
    seconds = race(runners, rounds=2)[0]
    ratios = [seconds[name] / seconds["ipmjax"] if name in seconds else "" for name in PEERS]
    return [title, 1e6 * seconds["ipmjax"] / BATCH, *ratios, *min(gaps, default=("", ""))]


def run() -> list[Speedup]:
    rows = [compare(make.__name__.replace("_", " "), make()) for make in MODELS]
    means = [statistics.geometric_mean(row[k] for row in rows if row[k]) for k in (2, 3)]
    header = ["model", "µs", "× diffcp", "× Moreau", "x gap, 90%", "gradient gap, 75%"]
    table("Batches of 128, forward and backward", header, [*rows, ["geometric mean", "", *means, "", ""]])
    return [Speedup("CVXPY models, with gradient", *pair) for pair in zip(PEERS, means, strict=True)]
