"""The first call in a new process, compile included. Run with a workload's name, it prints that one's seconds."""

import subprocess
import sys

import jax
import numpy as np
import qpax

import ipmjax
from benchmarks.report import Speedup, table
from benchmarks.timing import once
from benchmarks.workloads import hs71, hs71_constants, random_qps

WORKLOADS = {
    "solve_qp": lambda *data: ipmjax.solve_qp(*data, tol=1e-6).x,
    "HS71": lambda constants: hs71(constants).x,
    "qpax": lambda P, q, G, h, A, b: qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=1e-6),
}


def in_new_process(name: str, batch: int) -> float:
    return float(
        subprocess.check_output([sys.executable, "-m", "benchmarks.first_call", name, str(batch)], timeout=120)
    )


def run() -> list[Speedup]:
    rows = []
    for batch in (256, 1024):
        turns = [[in_new_process(name, batch) for name in WORKLOADS] for _ in range(2)]
        qp, nonlinear, peer = np.min(turns, axis=0).tolist()
        rows.append([batch, peer, qp, qp / peer, nonlinear, nonlinear / peer])
    table("First call in a new process", ["batch", "qpax s", "solve_qp s", "over qpax", "HS71 s", "over qpax"], rows)
    return []


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.numpy.zeros(1))
    name, batch = sys.argv[1], int(sys.argv[2])
    data = [hs71_constants(batch)] if name == "HS71" else random_qps(batch, 10, 20, 3)
    print(once(lambda: jax.jit(jax.vmap(WORKLOADS[name]))(*data)))
