"""Runs the benchmarks named as arguments, or all that measure speed, which also draws benchmarks.png."""

import importlib
import os
import pathlib
import platform
import sys

import jax

from benchmarks.report import draw

PARTS = [
    "quadratic",
    "nonlinear",
    "cones",
    "trajectory",
    "models",
    "sparse",
    "kinks",
    "cvxpy_layers",
    "slow_member",
    "first_call",
]

if unknown := set(sys.argv[1:]) - {*PARTS, "robustness"}:
    sys.exit(f"unknown benchmarks {sorted(unknown)}, expected robustness or some of {PARTS}")
jax.config.update("jax_enable_x64", True)
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores")
speedups = [s for part in sys.argv[1:] or PARTS for s in importlib.import_module(f"benchmarks.{part}").run()]
if not sys.argv[1:]:
    draw(speedups, pathlib.Path(__file__).parents[1] / "benchmarks.png")
