"""The solver that `cvxpy.Problem.solve` can call."""

import time
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from ipmjax._bridges.cone_program import ConeSizes, solve_cone_program
from ipmjax._inputs.options import Options
from ipmjax._inputs.sparse import as_triplets
from ipmjax._solution import Solution, Status

_STATUSES = {
    Status.SUCCESS: settings.OPTIMAL,
    Status.INACCURATE: settings.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_STEPS: settings.USER_LIMIT,
}
_OPTIONS = "method", "tol", "max_steps"


class Solver(ConicSolver):
    """For `problem.solve(solver=Solver())`, which may also be given `method`, `tol` and `max_steps`.

    It works in float64, as CVXPY does. `problem.solver_stats.extra_stats` is the cone program's `Solution`.
    """

    SUPPORTED_CONSTRAINTS = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        cvxpy.constraints.SOC,
        cvxpy.constraints.SvecPSD,
        cvxpy.constraints.ExpCone,
        cvxpy.constraints.PowCone3D,
    ]
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING, EXP_CONE_ORDER = TriangleKind.LOWER, True, [0, 1, 2]

    def name(self) -> str:
        return "IPMJAX"

    def import_solver(self) -> None:
        """It is this package."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{ipmjax, title = {ipmjax: constrained optimisation as a differentiable JAX function}}"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> tuple[Solution, float]:
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        if unknown := given.keys() - set(_OPTIONS):
            raise TypeError(f"ipmjax has no solver option {sorted(unknown)}, expected some of {list(_OPTIONS)}")
        start, P, M = time.perf_counter(), as_triplets("P", data.get(settings.P)), as_triplets("A", -data[settings.A])
        assert M is not None
        with jax.enable_x64(True):
            q, v = (jnp.asarray(data[key], float) for key in (settings.C, settings.B))
            solution = solve_cone_program(ConeSizes.of(data[self.DIMS]), P, q, M, v, Options(**given, verbose=verbose))
            return jax.tree.map(np.asarray, solution), time.perf_counter() - start

    def invert(self, result: tuple[Solution, float], inverse_data: Any) -> Any:
        solution, seconds = result
        status = _STATUSES.get(Status(int(solution.status)), settings.SOLVER_ERROR)
        facts = {settings.SOLVE_TIME: seconds, settings.NUM_ITERS: int(solution.steps), settings.EXTRA_STATS: solution}
        proved = status == settings.INFEASIBLE and solution.certificate
        constraints = [*inverse_data[self.EQ_CONSTR], *inverse_data[self.NEQ_CONSTR]]
        flat = np.array((proved or solution).duals.ineq)
        duals = utilities.get_dual_values(flat, utilities.extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, facts, duals if proved else {})
        value = float(solution.objective) + inverse_data[settings.OFFSET]
        return CvxpySolution(status, value, {inverse_data[self.VAR_ID]: np.array(solution.x)}, duals, facts)
