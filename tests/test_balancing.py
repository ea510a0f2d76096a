"""Cones whose entries differ greatly in size."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from ipmjax import PredictorCorrector, Status, _solve, minimize
from ipmjax._cones.exponential import Exponential
from ipmjax._cones.nonnegative import Nonnegative
from ipmjax._cones.power import Power
from ipmjax._cones.product import Cones
from ipmjax._cones.second_order import SecondOrder
from ipmjax._cones.semidefinite import Semidefinite
from ipmjax._rebalancing import balanced_form
from ipmjax.cvxpy import CvxpyLayer
from tests.helpers import close, squared

BLOCKS = [SecondOrder(2, 4), Semidefinite(2, 3), Exponential(3), Power(3, np.array([0.2, 0.5, 0.9]))]


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: type(block).__name__)
def test_balancing_keeps_the_cone_and_its_central_path(block, draw):
    @jax.jit
    def identities(point, other):
        cones, marks = Cones((block, Nonnegative(0)), jnp.ones(block.size, bool)), jnp.arange(block.size) % 2 + 1.0
        point, other = cones.apply(jnp.exp, point), cones.apply(jnp.exp, other)
        balanced = lambda factors, vector: cones.balanced(marks, factors, cones.separated(marks, vector))
        factors, more = cones.balancing(marks, point), cones.balancing(marks, other)
        image, pullback = jax.vjp(lambda vector: balanced(factors, vector), other)
        return factors, [
            (pullback(cones.inverse(image))[0], cones.inverse(other)),
            (cones.balancing(marks, balanced(factors, point)), 1),
            (balanced(more, image), balanced(factors * more, other)),
            (balanced(jnp.ones_like(point), point), point),
        ]

    factors, pairs = identities(*draw(2, block.size))
    assert factors.min() >= 1 - 1e-12 and factors.max() > 1.1
    for actual, expected in pairs:
        close(actual, expected)


def test_a_plain_norm_is_left_as_it_is():
    close(SecondOrder(1, 3).balancing(jnp.array([1.0, 2, 3]), jnp.array([1e6, 1e6 - 1, 1])), 1)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (lambda v: v, False),
        (lambda v: jnp.append(1.0, jnp.ones((4, 3)) @ v), False),
        (lambda v: jnp.array([v[0] + 1, v[1], v[0] - 1]), True),
        (lambda v: jnp.array([3, v[1], 2]), True),
    ],
)
def test_only_a_cone_that_may_have_twin_rows_is_rescaled(rows, expected, monkeypatch):
    found = []
    monkeypatch.setattr(_solve, "balanced_form", lambda *given: found.append(balanced_form(*given)))
    jax.eval_shape(lambda: minimize(lambda v: v @ v + 17 * v[0], jnp.ones(3), soc=rows, method=PredictorCorrector()))
    assert (found[0] is not None) == expected


def sizes(dtype):
    return np.logspace(-1, 1, 7) ** (5 if dtype == jnp.float32 else 9)


# Each has the answer x[0] = w.
PROGRAMS = {
    "soc": lambda w: (lambda v: v[0] + w**2 * v[1], dict(soc=lambda v: jnp.array([v[0] + v[1], 2, v[0] - v[1]]))),
    "psd": lambda w: (lambda v: v[0] + w**2 * v[1], dict(psd=lambda v: jnp.array([[v[0], 1], [1, v[1]]]))),
    "kinked": lambda w: (lambda v: jnp.abs(v) @ jnp.array([1, w**2]), PROGRAMS["psd"](w)[1]),
    "exp": lambda w: (lambda v: v[0] / w - v[1], dict(exp=lambda v: jnp.array([v[1], 1, v[0]]))),
    "power": lambda w: (
        lambda v: v[1] - 1.5 * w**0.5 * v[0],
        dict(power=lambda v: (jnp.array([v[1], 1, v[0]]), 2 / 3)),
    ),
}


@pytest.mark.parametrize("name", [k if k == "soc" else pytest.param(k, marks=pytest.mark.slow) for k in PROGRAMS])
def test_an_answer_and_its_derivative_hold_at_every_size(name, tol):
    def solve(w):
        f, cone = PROGRAMS[name](w)
        sol = minimize(f, jnp.ones(2), **cone)
        (rows,), (dual,) = cone.values(), jax.tree.leaves(sol.duals)
        push = jax.grad(lambda v: jnp.vdot(dual, jax.tree.leaves(rows(v))[0]))(sol.x)
        imbalance = jnp.abs(push - jax.grad(f)(sol.x)).max() / jnp.abs(push).max()
        return sol.x[0], (sol, imbalance)

    w = sizes(jnp.zeros(1).dtype)
    slope, (sol, imbalance) = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(w)
    assert sol.success.all()
    close(sol.x[:, 0] / w, 1, 10 * tol)
    close(slope, 1, 10 * tol)
    close(imbalance, 0, 10 * tol)


@pytest.mark.slow
def test_a_fast_oscillator_has_a_lyapunov_function_only_if_it_is_damped(tol):
    def solve(A):
        matrices = lambda P: (P, -(A.T @ P + P @ A) - jnp.eye(2))
        return minimize(jnp.trace, jnp.eye(2), eq=lambda P: P[0, 1] - P[1, 0], psd=matrices)

    systems = np.array([[[0, 1], [-(w**2), -damping * w]] for damping in (0.1, -0.1) for w in (1, 15, 100, 1000)])
    sol = jax.jit(jax.vmap(solve))(systems)
    assert sol.status.tolist() == [Status.SUCCESS] * 4 + [Status.INFEASIBLE] * 4
    least = [np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(2))) for A in systems[:4]]
    close(sol.objective[:4] / np.array(least), 1, tol)
    assert all(np.linalg.eigvalsh(proof[4:]).min() > -tol for proof in sol.certificate.duals.psd)


@pytest.mark.slow
def test_the_nearest_covariance_does_not_depend_on_its_units(tol):
    correlations = np.array([[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]])

    def solve(unit):
        scale = jnp.outer(*[jnp.array([unit, 1, 1])] * 2)
        return minimize(lambda X: squared(X / scale - correlations), scale * jnp.eye(3), psd=lambda X: X)

    sol = jax.jit(jax.vmap(solve))(jnp.array([1e-4, 1, 1e2, 1e4, 1e6]))
    assert sol.success.all()
    close(sol.objective, np.linalg.eigvalsh(correlations)[0] ** 2, tol)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_cvxpy_model_with_cubes_in_large_units(solver):
    x, total = cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(np.array([1, 4, 9]) @ cp.power(x, 3)), [cp.sum(x) == total])
    totals, shares = np.array([1e-3, 1, 1e3, 1e5, -1]), np.array([6, 3, 2]) / 11
    with jax.enable_x64(False):
        layer = CvxpyLayer(problem, [total], [x], method=PredictorCorrector(linear_solver=solver))
        slope, sol = jax.jit(jax.vmap(jax.jacrev(lambda b: ((s := layer.solve(b)).x[0], s), has_aux=True)))(totals)
    assert sol.status.tolist() == [Status.SUCCESS] * 4 + [Status.INFEASIBLE]
    close(sol.x[0][:4] / totals[:4, None] / shares, 1, 1e-2)
    close(slope[:4] / shares, 1, 1e-2)


@pytest.mark.slow
def test_the_derivative_in_an_exponent_follows_the_balancing():
    def log_mean(alpha):
        cone = lambda w: (jnp.array([1e12, 1, w]), alpha)
        return jnp.log(minimize(lambda w: -w, 1.0, power=cone).x)

    close(jax.value_and_grad(log_mean)(0.25), (np.log(1e3), np.log(1e12)), 1e-4)


@pytest.mark.slow
def test_a_close_fit_under_an_epigraph_has_the_derivative_of_least_squares(tol, draw):
    A, truth, noise = np.array(draw(6, 3)), np.array(draw(3)), np.array(draw(6))
    x, t, b = cp.Variable(3), cp.Variable(), cp.Parameter(6)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(t), [cp.sum_squares(A @ x - b) <= t]), [b], [x])
    data = np.array([size * (A @ truth + error * noise) for size in (0, 1e-3, 1, 1e3, 1e4) for error in (0, 1e-4, 1)])
    slope, sol = jax.jit(jax.vmap(jax.jacrev(lambda b: ((s := layer.solve(b)).x[0], s), has_aux=True)))(data)
    assert sol.success.all()
    close(slope - np.linalg.pinv(A), 0, tol)


@pytest.mark.slow
def test_new_units_do_not_overturn_a_nonlinear_solve(tol):
    def solve(limits):
        cost = lambda v: v[0] + v[1] + (v[2] - 2) ** 2 + v[2] / 2
        room = lambda v: jnp.append(limits - v, v[2] + 1)
        return minimize(cost, jnp.ones(3), ineq=room, psd=lambda v: jnp.array([[v[0], 1], [1, v[1]]]))

    least = 1e-4 if jax.config.jax_enable_x64 else 3e-3
    sol = jax.jit(jax.vmap(solve))(jnp.array([[np.inf, least, 5], [10, 0.03, 5]]))
    assert sol.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE]
    close(sol.x[0, 0] * least, 1, 10 * tol)
