"""Benchmark results as Markdown tables and one picture."""

import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Speedup(NamedTuple):
    workload: str
    peer: str
    ratio: float  # the peer's time over ours


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cell = lambda value: f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(cell, line)) + " |" for line in lines), sep="\n", flush=True)


def gap(ours: Any, theirs: Any, limit: float, share: float = 0.99) -> float:
    """The difference that `share` of the batch stays within. A time is worth nothing if this is large."""
    differences = np.abs(np.asarray(ours) - np.asarray(theirs)).reshape(len(ours), -1).max(axis=1)
    result = float(np.quantile(np.nan_to_num(differences, nan=1e9), share))
    if result > limit:
        raise AssertionError(f"answers differ by {result:.2g}, over {limit}")
    return result


def draw(speedups: Sequence[Speedup], path: pathlib.Path) -> None:
    import matplotlib.pyplot as plt

    workloads = list(dict.fromkeys(s.workload for s in speedups))
    figure, ax = plt.subplots(figsize=(8, 0.32 * len(workloads) + 1.4), layout="constrained")
    for peer, marker in zip(dict.fromkeys(s.peer for s in speedups), "os^DvP*X", strict=False):
        mine = [s for s in speedups if s.peer == peer]
        ax.scatter([s.ratio for s in mine], [workloads.index(s.workload) for s in mine], marker=marker, label=peer)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="peer's time / ipmjax's time (right of the line, ipmjax is faster)")
    ax.set_yticks(range(len(workloads)), workloads)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)
