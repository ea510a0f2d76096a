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

from ipmjax._backend.control import gate, solver_settings
from ipmjax._derivative.anchor import Anchor
from ipmjax._derivative.linearised import solve_linearised
from ipmjax._derivative.settling import anchor_at
from ipmjax._iteration.accuracy import Scales
from ipmjax._kkt.system import Step
from ipmjax._problems.linear_solver import batched_for
from ipmjax._problems.problem import Point, Problem

T = TypeVar("T")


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
        anchor = batched_for(problem, lambda inputs, _: anchor_at(*inputs))(constants, None)
        conditions = lambda problem, mu, solution: _conditions(problem, mu, anchor, solution)
        change = _directional(lambda problem, mu: conditions(problem, mu, solution), (problem, mu), tangents[:2])
        # One vector, because reverse mode cannot take a right-hand side with a part that is constant.
        part = lambda vector: Step.of(vector, problem.rows.variables)
        unscaled = lambda vector: anchor.factors.unscale(part(vector))
        derivative = lambda step: jax.jvp(functools.partial(conditions, problem, mu), (solution,), (step,))[1]

        def solve(transposed: bool, _: Any, right: Array) -> Array:
            batched = batched_for(constants.problem, functools.partial(solve_linearised, transposed))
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
    cones = problem.cones_of(anchor.on)
    # Values come from the anchor and derivatives from the functions.
    slack = anchor.clean_slack + factors.rows * _moved(jnp.where(anchor.on, values, 0))
    dual, mu = anchor.clean_dual + factors.scale_dual(_moved(dual)), None if mu is None else factors.objective * mu
    return Step(factors.objective * stationarity, cones.complementarity(slack, dual, mu))
