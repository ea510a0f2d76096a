"""A solution as its derivative takes it, in the units of the derivative's system."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import geometric_mean, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Scales
from ipmjax._kkt.matrices import ConstraintMatrix, Hessian, Jacobian
from ipmjax._kkt.system import Step
from ipmjax._problems.problem import Problem


class Factors(NamedTuple):
    """Of the objective and of each row. They bring the system's entries near 1, so that no square overflows."""

    objective: Array
    rows: Array

    @staticmethod
    def of(row_sizes: Array, scales: Scales) -> "Factors":
        """Each row gets the unit of a typical variable, and the objective the square of that. Bounds keep theirs."""
        typical, most = geometric_mean(scales.variables), eps(row_sizes) ** -4
        objective = typical / positive_or(scales.objective / typical, typical)
        return Factors(*(jnp.clip(f, 1 / most, most) for f in (objective, typical / positive_or(row_sizes, typical))))

    def scale_dual(self, dual: Array) -> Array:
        return self.objective * dual / self.rows

    def unscale(self, step: Step) -> Step:
        return Step(step.primal, self.rows * step.dual / self.objective)


class Anchor(NamedTuple):
    """A solution as constants, scaled by `factors`. A slack or a multiplier that is clearly 0 is exactly 0."""

    factors: Factors
    x: Array
    dual: Array
    clean_slack: Array
    clean_dual: Array
    on: Array
    doubtful: Array  # the inequalities of an exact solution that are not clearly active or inactive
    scales: Scales
    imbalance: Array  # the Lagrangian's gradient


def against_active_bounds(problem: Problem, anchor: Anchor) -> Array:
    """x, with no more room than rounding at the bounds that hold it. A function may be singular on a bound itself.

    With x left at 1e-10, the row x y = 0 would have a slope in y, and together with x's bound it would hold y too.
    """
    x, rows = anchor.x, problem.rows
    if problem.degrees[1] <= 1:
        return x
    active = anchor.on & (anchor.clean_slack == 0)
    for present, part, bound in zip(
        (rows.has_lower, rows.has_upper), (rows.lower, rows.upper), problem.box(x), strict=True
    ):
        if present:
            room = x - bound
            kept = jnp.minimum(jnp.abs(room), 2 * eps(x) * jnp.maximum(jnp.abs(room), jnp.abs(bound)))
            x = jnp.where(active[part], bound + jnp.sign(room) * kept, x)
    return x


def scaled_matrices(
    problem: Problem, x: Array, dual: Array, on: Array, jacobian: ConstraintMatrix, factors: Factors
) -> tuple[Hessian, Jacobian]:
    """Scaled by `factors`, as `dual` is already."""
    general = problem.rows.general
    hessian = problem.hessian(x, factors.objective, (factors.rows * dual)[:general]).finite()
    return hessian, Jacobian(jacobian.scale_rows((on * factors.rows)[:general]), problem.rows)
