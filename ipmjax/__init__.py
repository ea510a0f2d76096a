"""Constrained optimisation as a differentiable JAX function."""

import importlib as _importlib
import typing as _typing

from ipmjax._bridges.scipy import scipy_method
from ipmjax._frontends.fractional import solve_linear_fractional
from ipmjax._frontends.geometric import solve_gp
from ipmjax._frontends.interior import central_path, find_interior
from ipmjax._frontends.minimize import minimize
from ipmjax._frontends.pareto import pareto_front
from ipmjax._frontends.quadratic import solve_lp, solve_qp
from ipmjax._frontends.quasiconvex import solve_quasiconvex
from ipmjax._frontends.trajectory import shift_trajectory, solve_trajectory
from ipmjax._layers import Layer, QPLayer
from ipmjax._methods.active_set import ActiveSet
from ipmjax._methods.barrier import Barrier
from ipmjax._methods.log_domain import LogDomain
from ipmjax._methods.path_following import PathFollowing
from ipmjax._methods.penalty import AugmentedLagrangian, Penalty
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._solution import Solution, Status

__all__ = [
    "ActiveSet",
    "AugmentedLagrangian",
    "Barrier",
    "Layer",
    "LogDomain",
    "PathFollowing",
    "Penalty",
    "PredictorCorrector",
    "PrimalDual",
    "QPLayer",
    "Solution",
    "Status",
    "central_path",
    "find_interior",
    "minimize",
    "pareto_front",
    "scipy_method",
    "shift_trajectory",
    "solve_gp",
    "solve_linear_fractional",
    "solve_lp",
    "solve_qp",
    "solve_quasiconvex",
    "solve_trajectory",
]

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> _typing.Any:
        """These load on first use, because matplotlib and CVXPY are optional."""
        if name in ("plot", "cvxpy"):
            return _importlib.import_module(f"ipmjax.{name}")
        raise AttributeError(f"module 'ipmjax' has no attribute {name!r}")
