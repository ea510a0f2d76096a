"""A convex cone program as matrices: min u'Pu/2 + q'u with Ju + h in the cones, equilibrated.

The variables are measured from `origin`, the point of the box nearest 0, so a fixed variable is 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import all_finite, repeat
from ipmjax._backend.linalg import add_diagonal, cholesky, diagonal_of, largest, positive_or, row_sums
from ipmjax._backend.precision import by_precision, eps, rounding
from ipmjax._iteration.method import Request, first_status, pair_share
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.matrices import Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._problems.problem import Point, Problem
from ipmjax._solution import Status

_RUIZ_PASSES = 5
_WIDEST_SCALE = 1e4


def require_quadratic(problem: Problem, name: str) -> None:
    objective, constraints = problem.degrees
    if not problem.is_dense:
        raise ValueError(f"method={name}() does not take trajectory problems: use PrimalDual()")
    if objective > 2 or constraints > 1:
        culprit = "f is not provably quadratic" if objective > 2 else "a constraint is not provably affine"
        raise ValueError(
            f"method={name}() needs a quadratic f and affine constraints, but {culprit}. Write it with sums, "
            "products and indexing alone (no norm, abs or where on x), or use method=PrimalDual()"
        )


class Assessment(NamedTuple):
    residual: Step  # of stationarity, and of Ju + h = s
    error: Array  # as a multiple of what the tolerance allows
    errors: tuple[Array, Array]  # the same for each part of the residual
    gap_allowed: Array
    infeasibility: Array  # how far the multipliers are from a certificate; likewise a multiple
    unboundedness: Array


class Equilibrated:
    def __init__(self, problem: Problem, request: Request) -> None:
        rows = self.rows = problem.rows
        self.request = request
        self.lower, self.upper = problem.box(request.x)
        origin = self.origin = jnp.nan_to_num(jnp.clip(jnp.zeros_like(request.x), self.lower, self.upper))
        (objective, general), q = jax.value_and_grad(problem.evaluate, has_aux=True)(origin)
        self.activity = problem.activity(origin, general)
        self.on, self.free, self.cones = self.activity
        jacobian = problem.jacobian(origin)
        hessian = problem.hessian(origin, jnp.ones_like(objective), None)
        assert isinstance(jacobian, Dense) and isinstance(hessian, Dense)
        # XLA would spend seconds folding constant matrices at compile time.
        hessian, jacobian = jax.lax.optimization_barrier((hessian, jacobian))
        P, J, h = (hessian.entries, jacobian.entries, jnp.where(self.on, problem.with_bounds(origin, general), 0))

        self.hopeless = jnp.any(general[rows.ineq] == -jnp.inf)
        h = jnp.where(rows.mask(rows.ineq) & (h == -jnp.inf), 0, h)
        self.finite = all_finite(objective, q, h, hessian.row_sizes(), jacobian.row_sizes())
        self.convex = jnp.array(True) if problem.degrees[0] <= 1 else _is_semidefinite(P)

        # Only P and J decide these, so a batch that shares them also shares this work.
        self.column_scale, general_scale = self._ruiz(P, J)
        d = self.column_scale
        self.jacobian = Jacobian(Dense(general_scale[:, None] * J * d[None]), rows)
        self.row_scale = self.jacobian.extend(general_scale, 1 / d, 1 / d)
        P, q = d[:, None] * P * d[None], jnp.where(self.free, d * q, 0)
        self.objective_scale = 1 / positive_or(jnp.maximum(largest(diagonal_of(P)), largest(q)), 1)
        self.curvature = self.objective_scale * largest(diagonal_of(P))
        self.hessian, self.q = Dense(self.objective_scale * P), self.objective_scale * q
        self.h = self.row_scale * h
        self.target_mu = request.target * self.objective_scale

    def _ruiz(self, P: Array, J: Array) -> tuple[Array, Array]:
        """Column and row scales that bring the length of each to about 1."""
        rows = self.rows

        def pooled(sizes: Array) -> Array:
            sizes = self.cones.pool(jnp.max, jnp.pad(sizes, (0, rows.size - rows.general)))
            return positive_or(sizes[: rows.general], 1)

        first = pooled(row_sums(jnp.abs(J)))
        P, J = (P / positive_or(largest(diagonal_of(P)), 1)) ** 2, (J / first[:, None]) ** 2

        def improve(squares: Array) -> Array:
            lengths = squares * ((1 / pooled(J @ squares)) @ J + P @ squares)
            return jnp.clip(squares / jnp.sqrt(positive_or(lengths, 1)), _WIDEST_SCALE**-2, _WIDEST_SCALE**2)

        squares = repeat(_RUIZ_PASSES, improve, jnp.ones(rows.variables, P.dtype))
        return jnp.sqrt(squares), 1 / (first * jnp.sqrt(pooled(J @ squares)))

    def first_status(self, convex: Array) -> Array:
        return first_status(
            (~self.finite, Status.NONFINITE), (~convex, Status.NOT_CONVEX), (self.hopeless, Status.INFEASIBLE)
        )

    def system(self, jacobian: Jacobian, weights: Array, softness: Array) -> System:
        return System.masked(self.hessian, jacobian, weights, softness, self.on, self.free)

    def scale(self, x: Array, dual: Array) -> tuple[Array, Array]:
        return (x - self.origin) / self.column_scale, jnp.where(
            self.on, self.objective_scale * dual / self.row_scale, 0
        )

    def unscale(self, point: Point) -> Point:
        x = self.origin + self.column_scale * point.x
        return Point(x, point.slack / self.row_scale, self.row_scale * point.dual / self.objective_scale)

    def values(self, u: Array) -> Array:
        return jnp.where(self.on, self.jacobian.apply(u) + self.h, 0)

    def assess(self, point: Point, q: Array) -> Assessment:
        """Each residual may be `tol` of its unit or of its data, plus the rounding error of its terms."""
        (u, slack, dual), tol, noise = point, self.request.tol, rounding(q)
        Pu, Ju = self.hessian.apply(u), jnp.where(self.on, self.jacobian.apply(u), 0)
        pull = jnp.where(self.free, self.jacobian.apply_transposed(dual), 0)
        gradient = jnp.where(self.free, Pu + q, 0)
        residual = Step(gradient - pull, Ju + self.h - slack)
        u_size, dual_size, curvature_size = largest(u), largest(dual), largest(Pu)

        # The answer is clipped to its bounds, which moves no row by more than this.
        clipped = jnp.sum(jnp.maximum(-(Ju + self.h)[self.rows.bounds], 0))
        row_size = self.cones.pool(jnp.max, jnp.maximum(jnp.abs(self.h), jnp.abs(slack)))
        primal_allowed = tol * jnp.maximum(jnp.minimum(1, self.row_scale), row_size) + noise * u_size
        column_unit = jnp.minimum(1, self.objective_scale * self.column_scale)
        dual_terms = jnp.maximum(dual_size, self.curvature * u_size)
        dual_allowed = (
            tol * jnp.maximum(column_unit, jnp.maximum(jnp.abs(q), jnp.abs(pull)))
            + by_precision(q, 30, 1) * noise * dual_terms
        )
        errors = (largest(residual.primal / dual_allowed), largest((jnp.abs(residual.dual) + clipped) / primal_allowed))

        gap_allowed = tol * jnp.maximum(jnp.minimum(1, self.objective_scale), jnp.abs(gradient @ u))
        gap_noise = noise * (jnp.abs(u) @ (jnp.abs(q) + jnp.abs(Pu)) + jnp.abs(dual) @ row_size)
        shortfall = jnp.abs(residual.dot(Step(u, dual))) / (10 * gap_allowed + gap_noise)
        pairs = slack @ dual / (pair_share(q, self.rows) * gap_allowed)
        if self.request.mu is not None:
            mu, cones = self.target_mu, self.cones
            off_centre = largest(cones.keep(cones.product(slack, dual) - mu * cones.identity(slack)))
            product_noise = noise * largest(cones.pool(jnp.max, jnp.abs(slack)) * cones.pool(jnp.max, jnp.abs(dual)))
            pairs = jnp.where(mu > 0, off_centre / (tol * mu + product_noise), pairs)
        error = jnp.maximum(jnp.maximum(*errors), jnp.maximum(pairs, shortfall))

        # A ray must cancel its terms, and must rule out every point within 1 / strictness of the origin.
        strictness = by_precision(q, 1e-8, 1e-4)
        margin = jnp.minimum(-(self.h @ dual + gap_noise), dual_size)
        descent = jnp.minimum(-q @ u - noise * jnp.abs(q) @ jnp.abs(u), u_size)
        drift = jnp.maximum(curvature_size / positive_or(self.curvature, 1), largest(Ju - slack))
        return Assessment(
            residual,
            error,
            errors,
            gap_allowed,
            jnp.where(margin > 0, largest(pull) / (strictness * margin), jnp.inf),
            jnp.where(descent > 0, drift / (strictness * descent), jnp.inf),
        )


def _is_semidefinite(P: Array) -> Array:
    """Allows each entry an error in its sixth digit, as in data that was printed and read back."""
    sizes = row_sums(jnp.abs(P))
    return cholesky(add_diagonal(P, 1e-5 * sizes + 10 * eps(P) * positive_or(largest(sizes), 1))).succeeded
