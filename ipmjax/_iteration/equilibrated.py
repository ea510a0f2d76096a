"""A convex cone program as matrices: min u'Pu/2 + q'u with Ju + h in the cones, equilibrated.

The variables are measured from `origin`, the point of the box nearest 0, so a fixed variable is 0.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend import precision
from ipmjax._backend.control import all_finite
from ipmjax._backend.linalg import finite_or_zero, geometric_mean, largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Allowance
from ipmjax._iteration.basis import Parted
from ipmjax._iteration.convexity import Convexity
from ipmjax._iteration.method import Answer, Request, first_status
from ipmjax._iteration.ruiz import DUST, WIDEST_SCALE, ruiz
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.matrices import ExplicitHessian, Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._problems.problem import NEARLY_INFINITE, Point, Problem
from ipmjax._solution import Status

_MOST_PARTED, _ROWS_PER_VARIABLE = 64, 3  # parting columns takes a pass over the rows for each


def require_quadratic(problem: Problem, name: str) -> None:
    if problem.has_stages:
        raise ValueError(f"method={name}() does not take trajectory problems: use PrimalDual()")
    if not problem.is_quadratic:
        culprit = "f is not provably quadratic" if problem.degrees[0] > 2 else "a constraint is not provably affine"
        raise ValueError(
            f"method={name}() needs a quadratic f and affine constraints (a matrix times x, plus a constant), but "
            f"{culprit}. Keep norm, abs, where, while_loop and custom derivative rules away from x, or use "
            "method=PrimalDual()"
        )


class Equilibrated:
    def __init__(self, problem: Problem, request: Request) -> None:
        rows = self.rows = problem.rows
        self.request, self.matrix_entries = request, problem.matrix_entries
        origin = problem.origin(request.x)
        self.origin = origin if request.extras is None else request.extras.origin
        (objective, general), q = jax.value_and_grad(problem.evaluate, has_aux=True)(self.origin)
        self.activity = problem.activity(origin, general)
        self.on, self.free, self.cones = self.activity
        jacobian = problem.jacobian(origin)  # not at the kinks' values, which would keep a batch from sharing it
        hessian = problem.hessian(origin, jnp.ones_like(objective), None)
        assert isinstance(hessian, ExplicitHessian)
        # XLA would spend seconds folding constant matrices at compile time.
        hessian, jacobian = lax.optimization_barrier((hessian, jacobian))
        h, q = jnp.where(self.on, problem.with_bounds(origin, general), 0), jnp.where(self.free, q, 0 * q)

        self.hopeless = jnp.any(general[rows.ineq] == -jnp.inf)
        h = jnp.where(rows.mask(rows.ineq) & (h == -jnp.inf), 0, h)
        self.finite = all_finite(objective, q, h, hessian.row_sizes(), jacobian.row_sizes())

        # Only P and J decide these, so a batch that shares them also shares this work.
        d, general_scale = ruiz(hessian, jacobian, self.cones, request.extras, request.sizes)
        self.jacobian = Jacobian(jacobian.scale_rows(general_scale).scale_columns(d), rows)
        self.convexity = Convexity(hessian, d, is_linear=problem.degrees[0] <= 1)
        P = hessian.scale_variables(d)

        # A row of zeros has only its constant to be measured by.
        empty = self.cones.pool(jnp.max, self.jacobian.magnitudes().apply(jnp.ones_like(d))) == 0
        row_scale, q, curvature = rows.extend(general_scale, 1 / d, 1 / d), d * q, jnp.abs(P.diagonal())
        modest = h < NEARLY_INFINITE
        size, self.least_size = self._overall_size(jnp.where(empty, 0, row_scale * h), modest, q, curvature)
        self.column_scale = size * d
        self.row_scale = jnp.where(empty, 1 / positive_or(self.cones.pool(jnp.max, jnp.abs(h)), 1), row_scale / size)
        slope = positive_or(jnp.maximum(size * largest(curvature), largest(q)), 1 / size)
        self.objective_scale = 1 / slope / size
        self.hessian, self.curvature = P.map(lambda entries: size / slope * entries), size / slope * curvature
        # The weight of so far a row would overflow. Without it, no ray is sure to be free.
        far = self.cones.paired & ~rows.mask(slice(rows.ineq.start)) & (self.row_scale * h > precision.FARTHEST_ROW(h))
        self.activity, self.has_far_row = problem.activity_of(self.on & ~far, self.free), jnp.any(far)
        self.on, _, self.cones = self.activity
        self.q, self.h = q / slope, jnp.where(far, 0, self.row_scale * h)
        self.target_mu = request.target * self.objective_scale

        # Where the rows alone hold most variables, a dense factor has their condition number squared.
        uncurved = problem.degrees[0] <= 1 or request.extras is not None
        self.short_of_digits = uncurved and isinstance(hessian, Dense) and q.dtype == jnp.float32
        self.parted = self._parted(problem) if self.short_of_digits else None
        if self.parted is not None:
            self.hessian, self.jacobian = self.parted.hessian, self.parted.jacobian
            self.q, self.curvature = self.parted.basis.dual().to_new(self.q), jnp.abs(self.hessian.diagonal())

    def _parted(self, problem: Problem) -> Parted | None:
        """For a few variables under many rows, as in a fit. Those with bounds must keep their own."""
        extras, (lower, upper) = self.request.extras, problem.box(self.q)
        count = self.rows.variables if extras is None else len(extras.written)
        if not 1 < count <= min(_MOST_PARTED, self.rows.general / _ROWS_PER_VARIABLE):
            return None
        assert isinstance(self.hessian, Dense)
        unbounded = (lower == -jnp.inf) & (upper == jnp.inf)
        return Parted.of(self.hessian, self.jacobian, unbounded[:count], curved=problem.degrees[0] > 1)

    def _overall_size(self, h: Array, modest: Array, q: Array, curvature: Array) -> tuple[Array, Array]:
        """A typical size of the solution, and as a share of that the least size that the data suggest."""
        forced = largest(self.cones.keep(jnp.minimum(h, 0), h))
        to_minimum = positive_or(largest(q) / largest(curvature), jnp.inf)
        # Constants may be rounding errors that stand for 0, or huge numbers that stand for infinity.
        real = jnp.where(jnp.abs(h) > DUST * largest(jnp.where(modest, h, 0)), jnp.abs(h), 0)
        smallest = lambda values: jnp.min(positive_or(values, jnp.inf), initial=jnp.inf)
        limits, extras = real, self.request.extras
        if extras is not None:  # a near corner of a kink does not stop x, so only the typical one counts
            corners = jnp.pad(extras.rows, (0, len(h) - self.rows.general))
            limits = jnp.where(corners, geometric_mean(jnp.where(corners, real, 0)), real)
        to_rows = jnp.minimum(positive_or(geometric_mean(real), jnp.inf), WIDEST_SCALE * smallest(limits))
        size = positive_or(jnp.maximum(forced, finite_or_zero(jnp.minimum(to_rows, to_minimum))), 1)
        least = jnp.clip(jnp.minimum(smallest(real), to_minimum) / size, WIDEST_SCALE**-2, 1)
        return size, least

    def first_status(self, convex: Array) -> Array:
        return first_status(
            (~self.finite, Status.NONFINITE), (~convex, Status.NOT_CONVEX), (self.hopeless, Status.INFEASIBLE)
        )

    def system(self, jacobian: Jacobian, weights: Array, regularisation: Array) -> System:
        return System.masked(self.hessian, jacobian, weights, regularisation, self.on, self.free)

    def change_of_x(self, u: Array) -> Array:
        return self.column_scale * (u if self.parted is None else self.parted.basis.to_old(u))

    def scale(self, x: Array, dual: Array) -> tuple[Array, Array]:
        u = (x - self.origin) / self.column_scale
        u = u if self.parted is None else self.parted.basis.to_new(u)
        return u, jnp.where(self.on, self.objective_scale * dual / self.row_scale, 0)

    def answer(self, point: Point, allowance: Allowance) -> Answer:
        x = self.origin + self.change_of_x(point.x)
        if self.parted is not None:
            allowance = self.parted.old_allowance(allowance, point.x, point.dual)
        # Adding the origin rounds x.
        lost = eps(x) * jnp.abs(self.origin / self.column_scale)
        allowance = allowance._replace(
            stationarity=allowance.stationarity + self.curvature_terms(lost),
            rows=allowance.rows + self.jacobian.magnitudes().apply(lost),
        )
        return Answer(
            Point(x, point.slack / self.row_scale, self.row_scale * point.dual / self.objective_scale),
            allowance.in_units(self.column_scale, 1 / self.row_scale, 1 / self.objective_scale),
        )

    def values(self, u: Array) -> Array:
        return jnp.where(self.on, self.jacobian.apply(u) + self.h, 0)

    def pull(self, dual: Array) -> Array:
        return jnp.where(self.free, self.jacobian.apply_transposed(dual), 0)

    def residual(self, point: Point, q: Array) -> Step:
        gradient = jnp.where(self.free, self.hessian.apply(point.x) + q, 0)
        return Step(gradient - self.pull(point.dual), self.values(point.x) - point.slack)

    def curvature_terms(self, sizes: Array) -> Array:
        """About |P| sizes, from the diagonal alone: P is semidefinite."""
        root = jnp.sqrt(self.curvature)
        return root * largest(root * sizes)
