"""Solves the linearised optimality conditions, which may be singular or badly conditioned."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import all_finite
from ipmjax._backend.linalg import finite_or_zero, geometric_mean, largest, positive_or
from ipmjax._backend.precision import eps, huge
from ipmjax._derivative.anchor import Anchor, against_active_bounds, scaled_matrices
from ipmjax._kkt.conjugate_gradients import conjugate_gradients
from ipmjax._kkt.flat_directions import Face, solve_across
from ipmjax._kkt.inertia import convexify
from ipmjax._kkt.krylov import solve_exactly
from ipmjax._kkt.matrices import Factor, Hessian, Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._kkt.weak_directions import Product, WeakDirections, product_after
from ipmjax._problems.problem import Problem

_LEAST_STIFFNESS = 1e-3  # a share of the typical one
_AT_REST = 1e-2  # of its size: how far the forces on a variable could move it against its curvature
_PULL_SHARE = 0.1  # with much more, a slight curvature along a face of the constraints is lost in rounding


def _natural_curvature(hessian: Hessian, jacobian: Jacobian, anchor: Anchor) -> tuple[Array, Array]:
    """Each variable's own, or one that stands in for it; and which variables have none.

    At a vertex the rows hold x, and it may have little curvature or none. Measured by that alone, the softest
    variable would dominate all its rows and make them look dependent. So their pull on it counts too.
    """
    sizes, scale = anchor.scales
    stiffness = sizes * hessian.magnitudes().apply(sizes)
    pull = jacobian.magnitudes().apply_transposed(jnp.abs(anchor.dual))
    counted = stiffness > eps(sizes) * scale
    typical = positive_or(geometric_mean(jnp.where(counted, stiffness, 0)), positive_or(scale, 1))
    stand_in = jnp.where(counted, jnp.maximum(stiffness, _LEAST_STIFFNESS * typical), typical)
    # A variable that rests at its own minimum has no say in the scale, however small its size makes its stiffness.
    at_rest = ~counted & (_AT_REST * stiffness > sizes * (pull + jnp.abs(anchor.imbalance)))
    stiffness = jnp.where(at_rest, stiffness, stand_in)
    return jnp.fmax(stiffness / sizes, _PULL_SHARE * pull) / sizes, ~counted & ~at_rest


def _along_weak_directions(problem: Problem, anchor: Anchor, weak: WeakDirections, step: Step, right: Step) -> Step:
    """Beside the floor of a curved valley, the wall's slope adds to the curvature along the floor. Rounding x is enough
    for that to be most of it, so the Hessian is taken after one more of Newton's steps.
    """
    x, factors = anchor.x, anchor.factors
    dual = (factors.rows * anchor.dual)[: problem.rows.general]
    product_at = functools.partial(problem.hessian_product, factors.objective, dual)
    product: Product = functools.partial(product_at, x)
    if max(problem.degrees) > 2:
        to_floor = weak.system.estimate(weak.factor, Step(-anchor.imbalance, jnp.zeros_like(anchor.dual))).primal
        product = product_after(to_floor, product_at, x, anchor.scales.variables, problem.box(x))
    terms = jnp.abs(right.primal) + weak.system.jacobian.magnitudes().apply_transposed(jnp.abs(step.dual))
    return weak.correct(step, right, product, terms)[0]


class _Linearised:
    """[[H, -J'], [a J, b]] in the cones' frames, as the symmetric system with weights b / a."""

    def __init__(self, problem: Problem, anchor: Anchor, hessian: Hessian, jacobian: Jacobian) -> None:
        rows, like, cones = problem.rows, anchor.x, problem.cones_of(anchor.on)
        self.frames, a, b = cones.linearise(anchor.clean_slack, anchor.clean_dual)

        # Each variable's curvature and each row's compliance set the scale of its regularisation.
        self.curvature, uncurved = _natural_curvature(hessian, jacobian, anchor)
        jacobian = jacobian.rotate(self.frames.rotate)
        self.compliance = positive_or(cones.compliance(jacobian.squares().apply(1 / self.curvature), a, b), 1)
        least = b / self.compliance * precision.LEAST_PAIR_RATIO(like)
        self.holds, self.by_slack = a > least, jnp.maximum(a, least)
        self.face = Face(uncurved, self.holds & ~anchor.doubtful, self.curvature)
        own = jacobian.general.regularisation
        relative = jnp.where(rows.mask(rows.eq), own.derivative_equality(like), own.derivative_inequality(like))
        regularisation = relative.astype(like.dtype) * self.compliance
        self.system = System(hessian, jacobian, jnp.zeros_like(like), b / self.by_slack, regularisation)

    def factor(self, system: System) -> Factor:
        like = self.curvature
        give = precision.DERIVATIVE_DEPENDENT(like) * self.compliance  # for dependent equalities, in the factor alone
        return convexify(system, jnp.zeros((), like.dtype), precision.DERIVATIVE_SHIFT(like), give, like).factor


def dual_step_to_boundary(problem: Problem, anchor: Anchor, hessian: Hessian, jacobian: Jacobian) -> Array:
    """The multipliers' part of Newton's step towards mu = 0, roughly."""
    linear = _Linearised(problem, anchor, hessian, jacobian)
    right = Step(jnp.zeros_like(anchor.x), jnp.where(linear.holds, -linear.frames.rotate(anchor.clean_slack), 0))
    return linear.frames.restore(linear.system.estimate(linear.factor(linear.system), right).dual)


def solve_linearised(transposed: bool, constants: tuple[Problem, Anchor], right: Step) -> Step:
    """Solves the linearised conditions, or their transpose."""
    problem, anchor = constants
    x = anchor.x
    raw = problem.jacobian(against_active_bounds(problem, anchor))
    hessian, jacobian = scaled_matrices(problem, x, anchor.dual, anchor.on, raw, anchor.factors)
    linear = _Linearised(problem, anchor, hessian, jacobian)
    system, frames, a, curvature = linear.system, linear.frames, linear.by_slack, linear.curvature

    def solve(system: System, right: Step) -> Step:
        factored, units = linear.factor(system), Step(curvature**-0.5, (linear.compliance + system.weights) ** -0.5)
        step = solve_exactly(system, factored, right, units)
        if not problem.is_fit:
            return step
        # An inactive row's least stiffness would pass for curvature.
        released = system._replace(weights=jnp.where(linear.holds, system.weights, huge(x)))
        return _along_weak_directions(problem, anchor, WeakDirections(released, factored, curvature), step, right)

    bottom = frames.rotate(right.dual)
    symmetric = Step(right.primal, -bottom if transposed else bottom / a)
    if hessian.is_stored:
        step, converged = solve_across(linear.face, solve, system, symmetric), jnp.array(True)
    else:
        step, converged = conjugate_gradients(system, linear.factor(system), symmetric)
    step = Step(step.primal, frames.restore(-step.dual / a if transposed else step.dual))
    # A failed solve's matrices may give NaN, which must not spread. A NaN that the user sent in must, and so
    # must an answer that was not found. A failed solve's right-hand side is 0.
    trusted = all_finite(*right) & ((converged & all_finite(step.primal)) | (largest(right.joined) == 0))
    return jax.tree.map(lambda part: jnp.where(trusted, finite_or_zero(part), jnp.nan), step)
