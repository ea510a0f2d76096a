"""Runs CVXPY's own continuous test cases with this solver and with Clarabel."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
from cvxpy.tests import solver_test_helpers

from benchmarks.report import table
from ipmjax.cvxpy import Solver


def passes(case: Callable[..., Any], solver: Any) -> bool:
    jax.clear_caches()
    try:
        with warnings.catch_warnings(action="ignore"):
            case(solver=solver)
    except Exception:  # a case fails by any assertion or error
        return False
    return True


def run() -> None:
    groups = [group for name, group in vars(solver_test_helpers).items() if name.startswith("StandardTest")]
    names = lambda group: (name for name in vars(group) if name.startswith("test_") and "_mi_" not in name)
    cases = {name: getattr(group, name) for group in groups for name in names(group)}
    rows = []
    for label, solver in (("ipmjax", Solver()), ("Clarabel", "CLARABEL")):
        misses = [name for name, case in cases.items() if not passes(case, solver)]
        rows.append([label, len(cases) - len(misses), " ".join(misses)])
    table(f"CVXPY's {len(cases)} continuous test cases", ["solver", "passed", "misses"], rows)


if __name__ == "__main__":
    run()
