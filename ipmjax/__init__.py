"""Constrained optimisation as a differentiable JAX function."""

from ipmjax._frontends.minimize import minimize
from ipmjax._frontends.quadratic import solve_lp, solve_qp
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._solution import Solution, Status

__all__ = ["PredictorCorrector", "PrimalDual", "Solution", "Status", "minimize", "solve_lp", "solve_qp"]
