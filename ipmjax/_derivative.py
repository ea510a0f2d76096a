"""The one derivative rule: the implicit function theorem on the optimality conditions

    grad f(x) - J(x)' z = 0,    c(x) o z = mu e.

Both are smooth in (x, z) for every cone, so the rule can be differentiated again, and no eigendecomposition
is ever differentiated. docs/derivatives.md says what holds at kinks.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ipmjax._backend import precision
from ipmjax._backend.control import all_finite, gate, solver_settings
from ipmjax._backend.linalg import finite_or_zero, geometric_mean, largest, positive_or
from ipmjax._backend.precision import eps, huge
from ipmjax._iteration.accuracy import Scales, row_compliance
from ipmjax._kkt.conjugate_gradients import conjugate_gradients
from ipmjax._kkt.flat_directions import Face, solve_across
from ipmjax._kkt.inertia import convexify
from ipmjax._kkt.krylov import solve_exactly
from ipmjax._kkt.matrices import ConstraintMatrix, Factor, Hessian, Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._kkt.weak_directions import Product, WeakDirections, has_weak_curvature, product_after
from ipmjax._problems.linear_solver import batched_for
from ipmjax._problems.problem import Point, Problem

T = TypeVar("T")

_LEAST_STIFFNESS = 1e-3  # a share of the typical one
_MOST_GIVE = 0.1  # over eps. A row that holds by less would divide rounding error along a flat direction
_PULL_SHARE = 0.1  # with much more, a slight curvature along a face of the constraints is lost in rounding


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


class _Constants(NamedTuple):
    problem: Problem
    mu: Array | None
    point: Point
    scales: Scales


def differentiable(
    problem: Problem, point: Point, scales: Scales, mu: Array | None, usable: Array
) -> tuple[Array, Array, Array]:
    """x, the multipliers and the objective at a solved `point`, as functions of `problem` and `mu`.

    The derivatives are zero unless `usable`. Gating the inputs keeps NaN out of a gradient that a batch shares.
    """
    constants = lax.stop_gradient(_Constants(problem, mu, point, scales))
    problem, mu = problem.gated(usable), gate(usable, mu)
    solution = _implicit(problem, mu, constants)
    # The Lagrangian does not show how the value moves with mu, or with the shape of a cone.
    enveloped = mu is None and problem.exponents is None
    objective = _optimal_value(problem, solution) if enveloped else problem.evaluate(solution.primal)[0]
    return gate(usable, (solution.primal, solution.dual, objective))


@jax.custom_jvp
def with_derivative_of(value: T, other: T) -> T:
    """`value`, differentiated as if it were `other`, which is not computed unless it is differentiated."""
    return value


@with_derivative_of.defjvp
def _with_derivative_of_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    value = jax.tree.map(lambda a, b: lax.stop_gradient(a) + _moved(b), *primals)
    return value, tangents[1]


def _moved(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def _directional(function: Any, primals: Any, tangents: Any) -> Any:
    """The JVP in the perturbed leaves alone, so that an infinite constant is never multiplied by 0."""
    moving = jax.tree.map(lambda p, t: eqx.is_inexact_array(p) and not isinstance(t, SymbolicZero), primals, tangents)
    varied, held = eqx.partition(primals, moving)
    return jax.jvp(lambda varied: function(*eqx.combine(varied, held)), (varied,), (eqx.filter(tangents, moving),))[1]


@jax.custom_jvp
def _optimal_value(problem: Problem, solution: Step) -> Array:
    return problem.evaluate(solution.primal)[0]


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(primals: tuple[Problem, Step], tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: the objective moves as the Lagrangian does, with no linear solve."""
    problem, (x, dual) = primals

    def lagrangian(problem: Problem) -> Array:
        objective, values = problem.values(x)
        return objective - dual @ jnp.where(jnp.isfinite(values), values, 0)

    with solver_settings():
        return _optimal_value(*primals), _directional(lagrangian, (problem,), tangents[:1])


@jax.custom_jvp
def _implicit(problem: Problem, mu: Array | None, constants: _Constants) -> Step:
    return Step(constants.point.x, constants.point.dual)


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Problem, Array | None, _Constants], tangents: Any) -> tuple[Step, Step]:
    problem, mu, constants = primals
    with solver_settings():
        solution = _shielded(*primals)
        anchor = batched_for(problem, lambda inputs, _: _anchor(*inputs))(constants, None)
        conditions = lambda problem, mu, solution: _conditions(problem, mu, anchor, solution)
        change = _directional(lambda problem, mu: conditions(problem, mu, solution), (problem, mu), tangents[:2])
        # One vector, because reverse mode cannot take a right-hand side with a part that is constant.
        part = lambda vector: Step.of(vector, problem.rows.variables)
        unscaled = lambda vector: anchor.factors.unscale(part(vector))
        derivative = lambda step: jax.jvp(functools.partial(conditions, problem, mu), (solution,), (step,))[1]

        def solve(transposed: bool, _: Any, right: Array) -> Array:
            batched = batched_for(constants.problem, functools.partial(_solve, transposed))
            return batched((constants.problem, anchor), part(right)).joined

        # JAX cannot differentiate a linear solve whose right-hand side is constant, in either direction.
        one = 1 + 0 * _moved(solution.joined)
        tangent = one * lax.custom_linear_solve(
            lambda vector: derivative(unscaled(vector)).joined,
            -one * change.joined,
            solve=functools.partial(solve, False),
            transpose_solve=functools.partial(solve, True),
        )
    return solution, unscaled(tangent)


def _shielded(problem: Problem, mu: Array | None, constants: _Constants) -> Step:
    """`_implicit`, in a form whose rule survives for the next order of derivative.

    JAX 0.10 drops a custom rule when it linearises a `scan`, and second derivatives would silently be wrong. It
    does not look inside a linear solve, so the solution w is stated as that of u - t w = 0, t = 1.
    """
    known = Step(constants.point.x, constants.point.dual).joined
    add = lambda vector, column: vector + vector[-1] * jnp.pad(column, (0, 1))
    solved = lax.custom_linear_solve(
        lambda vector: add(vector, -_implicit(problem, mu, constants).joined),
        jnp.pad(jnp.zeros_like(known), (0, 1), constant_values=1),
        solve=lambda _, right: add(right, known),
        transpose_solve=lambda _, right: right.at[-1].add(known @ right[:-1]),
    )
    return Step.of(solved[:-1], problem.rows.variables)


def _conditions(problem: Problem, mu: Array | None, anchor: Anchor, solution: Step) -> Step:
    (x, dual), factors = solution, anchor.factors
    stationarity, values = problem.lagrangian_gradient(x, dual), problem.values(x)[1]
    cones = problem.activity_of(anchor.on, anchor.on).cones
    # Values come from the anchor and derivatives from the functions.
    slack = anchor.clean_slack + factors.rows * _moved(jnp.where(anchor.on, values, 0))
    dual, mu = anchor.clean_dual + factors.scale_dual(_moved(dual)), None if mu is None else factors.objective * mu
    return Step(factors.objective * stationarity, cones.complementarity(slack, dual, mu))


def _matrices(
    problem: Problem, x: Array, dual: Array, on: Array, jacobian: ConstraintMatrix, factors: Factors
) -> tuple[Hessian, Jacobian]:
    """Scaled by `factors`, as `dual` is already."""
    general = problem.rows.general
    hessian = problem.hessian(x, factors.objective, (factors.rows * dual)[:general]).finite()
    return hessian, Jacobian(jacobian.scale_rows((on * factors.rows)[:general]), problem.rows)


def _anchor(problem: Problem, mu: Array | None, point: Point, scales: Scales) -> Anchor:
    (x, slack, dual), rows = point, problem.rows
    (_, general), gradient = jax.value_and_grad(problem.evaluate, has_aux=True)(x)
    on, free, cones = problem.activity(x, general)
    raw, scales = problem.jacobian(x), scales._replace(variables=positive_or(scales.variables, 1))
    row_sizes = jnp.pad(raw.map(jnp.abs).apply(scales.variables), (0, rows.size - rows.general))
    factors = Factors.of(cones.pool(jnp.max, row_sizes), scales)
    slack, dual, gradient = factors.rows * slack, factors.scale_dual(dual), factors.objective * gradient
    scales = scales._replace(objective=factors.objective * scales.objective)
    hessian, jacobian = _matrices(problem, x, dual, on, raw, factors)

    unit = positive_or(cones.pool(jnp.max, row_compliance(jacobian, hessian, jnp.where(free, gradient, 0), scales)), 1)
    exact = jnp.array(True) if mu is None else mu == 0
    clean_slack, clean_dual = cones.settle(slack, unit * dual, exact)
    if problem.is_fit:  # along a weak direction a row gives way far more, and a tiny multiplier may hold it
        more = jnp.where(has_weak_curvature(hessian, scales.variables, free), _MOST_GIVE / eps(x), jnp.ones_like(x[0]))
        clean_dual = cones.settle(slack, more * unit * dual, exact)[1] / more
    doubtful = exact & on & rows.mask(slice(rows.eq.stop, None)) & (clean_slack > 0) & (clean_dual > 0)

    # An equality is an active row, and so is the bound that holds a fixed variable.
    held = jnp.asarray(rows.mask(rows.eq))
    if rows.has_lower and rows.has_upper:
        pushed_down = dual[rows.upper] > 0
        held |= rows.extend(jnp.zeros(rows.general, bool), ~free & ~pushed_down, ~free & pushed_down)
    clean = cones.keep(clean_slack, (~held).astype(x.dtype)), cones.keep(clean_dual / unit, held.astype(x.dtype))
    imbalance = jnp.where(free, gradient - jacobian.apply_transposed(dual), 0)
    return Anchor(factors, x, dual, *clean, on | held, doubtful, scales, imbalance)


def _natural_curvature(hessian: Hessian, jacobian: Jacobian, anchor: Anchor) -> tuple[Array, Array]:
    """Each variable's own, or one that stands in for it; and which variables have none.

    At a vertex the rows hold x, and it may have little curvature or none. Measured by that alone, the softest
    variable would dominate all its rows and make them look dependent. So their pull on it counts too.
    """
    sizes, scale = anchor.scales
    stiffness = sizes * hessian.magnitudes().apply(sizes)
    counted = stiffness > eps(sizes) * scale
    typical = positive_or(geometric_mean(jnp.where(counted, stiffness, 0)), positive_or(scale, 1))
    stiffness = jnp.where(counted, jnp.maximum(stiffness, _LEAST_STIFFNESS * typical), typical)
    pull = jacobian.magnitudes().apply_transposed(jnp.abs(anchor.dual))
    return jnp.fmax(stiffness / sizes, _PULL_SHARE * pull) / sizes, ~counted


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


def _solve(transposed: bool, constants: tuple[Problem, Anchor], right: Step) -> Step:
    """Solves [[H, -J'], [a J, b]] or its transpose, through the symmetric system with weights b / a."""
    problem, anchor = constants
    rows, like = problem.rows, anchor.x
    hessian, jacobian = _matrices(problem, like, anchor.dual, anchor.on, problem.jacobian(like), anchor.factors)
    frames, a, b = problem.activity_of(anchor.on, anchor.on).cones.linearise(anchor.clean_slack, anchor.clean_dual)

    # Each variable's curvature and each row's compliance set the scale of its regularisation.
    curvature, uncurved = _natural_curvature(hessian, jacobian, anchor)
    jacobian = jacobian.rotate(frames.rotate)
    compliance = positive_or(jacobian.squares().apply(1 / curvature), 1)
    least = b / compliance * precision.LEAST_PAIR_RATIO(like)
    face, a = Face(uncurved, (a > least) & ~anchor.doubtful, curvature), jnp.maximum(a, least)
    weights = b / a
    own = jacobian.general.regularisation
    relative = jnp.where(rows.mask(rows.eq), own.derivative_equality(like), own.derivative_inequality(like))
    system = System(hessian, jacobian, jnp.zeros_like(like), weights, relative.astype(like.dtype) * compliance)
    give = precision.DERIVATIVE_DEPENDENT(like) * compliance  # for dependent equalities, and in the factor alone

    def factor(system: System) -> Factor:
        return convexify(system, jnp.zeros((), like.dtype), precision.DERIVATIVE_SHIFT(like), give, curvature).factor

    def solve(system: System, right: Step) -> Step:
        factored = factor(system)
        step = solve_exactly(system, factored, right, Step(curvature**-0.5, (compliance + system.weights) ** -0.5))
        # An inactive row's least stiffness would pass for curvature.
        released = system._replace(weights=jnp.where(a > least, system.weights, huge(like)))
        weak = WeakDirections(released, factored, curvature)
        return _along_weak_directions(problem, anchor, weak, step, right) if problem.is_fit else step

    bottom = frames.rotate(right.dual)
    symmetric = Step(right.primal, -bottom if transposed else bottom / a)
    if hessian.is_stored:
        step, converged = solve_across(face, solve, system, symmetric), jnp.array(True)
    else:
        step, converged = conjugate_gradients(system, factor(system), symmetric)
    step = Step(step.primal, frames.restore(-step.dual / a if transposed else step.dual))
    # A failed solve's matrices may give NaN, which must not spread. A NaN that the user sent in must, and so
    # must an answer that was not found. A failed solve's right-hand side is 0.
    trusted = all_finite(*right) & ((converged & all_finite(step.primal)) | (largest(right.joined) == 0))
    return jax.tree.map(lambda part: jnp.where(trusted, finite_or_zero(part), jnp.nan), step)
