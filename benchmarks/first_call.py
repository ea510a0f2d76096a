"""Prints the seconds of one first call, compile included. The argument is `ipmjax` or `qpax`."""

import sys

import jax
import qpax

from benchmarks.timing import once
from benchmarks.workloads import QP_SIZES, hs71, hs71_constants, random_qps

jax.config.update("jax_enable_x64", True)
jax.block_until_ready(jax.numpy.zeros(1))
if sys.argv[1] == "ipmjax":
    solve, data = lambda constants: hs71(constants).x, [hs71_constants(1024)]
else:
    solve = lambda P, q, G, h, A, b: qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=1e-6)
    data = random_qps(*QP_SIZES[1])
print(once(lambda: jax.jit(jax.vmap(solve))(*data)))
