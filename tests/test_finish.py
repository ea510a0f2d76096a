"""The exact finish: answers to rounding, and derivatives beside a change of active set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipmjax
from benchmarks.workloads import random_qps
from ipmjax._cones.nonnegative import Nonnegative
from ipmjax._cones.product import Cones
from ipmjax._iteration.finish import Finish
from ipmjax._iteration.method import RUNNING, Progress

# The other entries keep the problem's scale at 1, so the first is small in any units.
OTHERS = np.array([1.0, -2.0])
CLIPPED = {
    "solve_qp": lambda p: ipmjax.solve_qp(2 * jnp.eye(len(p)), -2 * p, lb=0),
    "solve_qp_rows": lambda p: ipmjax.solve_qp(2 * jnp.eye(len(p)), -2 * p, -jnp.eye(len(p)), 0),
    "bounds": lambda p: ipmjax.minimize(lambda x: jnp.sum((x - p) ** 2), jnp.ones_like(p), bounds=(0, None)),
    "curved": lambda p: ipmjax.minimize(lambda x: jnp.sum(jnp.cosh(x - p)), jnp.ones_like(p), ineq=jnp.sinh),
}


@pytest.mark.parametrize("name", CLIPPED)
def test_derivative_beside_a_change_of_active_set(name, tol):
    gaps = jnp.array([-1e-3, -1e-4, 1e-4, 1e-3] + [-1e-7, 1e-7] * (tol < 1e-4))
    x, slope = jax.vmap(jax.value_and_grad(lambda p: CLIPPED[name](jnp.append(p, OTHERS)).x[0]))(gaps)
    np.testing.assert_allclose(x, np.maximum(gaps, 0), atol=tol / 500)
    np.testing.assert_allclose(slope, gaps > 0, atol=tol)


def test_one_variable_just_outside_its_bound(tol):
    solve = lambda p: ipmjax.minimize(lambda x: (x - p) ** 2, 1.0, bounds=(0, None)).x
    np.testing.assert_allclose(jax.value_and_grad(solve)(-1e-4), 0, atol=tol / 500)


def test_a_poor_guess_is_mended(tol):
    """In float32 the offset leaves the interior point too rough to tell most of these rows apart."""
    heights = np.array([0, 1.125, 1.375, 1.5, 1.875, 1.75, 1.625, 2])
    y = jnp.asarray(1e4 + heights)
    sol = ipmjax.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, 0 * y, ineq=jnp.diff)
    np.testing.assert_allclose(sol.x - 1e4, [0, 1.125, 1.375, 1.5, 1.75, 1.75, 1.75, 2], atol=10 * tol)
    assert str(sol.residuals).startswith("primal ") and str(sol.residuals) in str(sol)


def on_active_rows(P, q, G, h, A, b, x):
    """The solution by linear algebra on the rows that hold at x. Its signs prove that it is the minimum."""
    active = h - G @ x < 1e-7
    C, d = np.r_[A, G[active]], np.r_[b, h[active]]
    solved = np.linalg.solve(np.block([[P, C.T], [C, np.zeros((len(d), len(d)))]]), np.r_[-q, d])
    assert np.all(solved[len(q) + len(b) :] > -1e-9) and np.all(G @ solved[: len(q)] < h + 1e-9)
    return solved[: len(q)]


@pytest.mark.parametrize(
    "size, method",
    [
        ((512, 4, 8, 1), None),
        ((64, 50, 100, 10), None),
        ((64, 10, 20, 3), ipmjax.PredictorCorrector(linear_solver="sparse")),
        ((64, 10, 20, 3), ipmjax.PrimalDual()),
    ],
)
def test_random_qps_are_solved_to_rounding_at_a_loose_tolerance(size, method):
    data = random_qps(*size)
    sol = jax.vmap(lambda *d: ipmjax.solve_qp(*d, tol=1e-6, method=method))(*data)
    assert sol.success.all()
    exact = [on_active_rows(*problem) for problem in zip(*data, np.asarray(sol.x), strict=True)]
    np.testing.assert_allclose(sol.x, exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", [ipmjax.PredictorCorrector(), ipmjax.PrimalDual()])
def test_ties_are_still_shared(method, tol):
    """x0 and x1 cost the same, and the row on x2 is given twice."""
    G, h = -jnp.array([[0.0, 0, 1], [0, 0, 1]]), -jnp.full(2, 0.25)
    sol = ipmjax.solve_lp(jnp.array([1.0, 1, 3]), G, h, jnp.ones(3), 1, lb=0, method=method)
    assert sol.success
    np.testing.assert_allclose(sol.x, [0.375, 0.375, 0.25], atol=10 * tol)
    np.testing.assert_allclose(sol.duals.ineq, [1, 1], atol=10 * tol)


def test_a_warm_start_with_the_same_active_rows_takes_one_step(tol):
    P, q, *rest = (jnp.asarray(a[0]) for a in random_qps(1, 10, 20, 3))
    solve = lambda q, **options: ipmjax.solve_qp(P, q, *rest, **options)
    warm = solve(1.001 * q, warm_start=solve(q))
    assert warm.success and warm.steps == 1
    np.testing.assert_allclose(warm.x, solve(1.001 * q).x, atol=tol / 10)


@pytest.mark.slow
def test_a_solve_that_converges_on_its_last_step_succeeds_without_the_finish():
    solve = lambda **options: ipmjax.minimize(lambda x: (x + 1) ** 2, 1.0, bounds=(0, None), **options)
    whole = solve(history=True)
    assert whole.history.x[whole.steps - 1] == whole.x < 1e-14
    cut = solve(max_steps=int(whole.steps) - 1)
    assert cut.success and whole.x < cut.x < 1e-7


def test_wrong_rows_change_sides_until_the_guess_is_given_up():
    cones = Cones([Nonnegative(3)], jnp.array([False, True, True]))
    solved = Progress.first(jnp.int32(int(ipmjax.Status.SUCCESS)), jnp.ones(()))
    finish, progress = Finish.idle(cones).begin(jnp.array(True), jnp.array([False, True, False]), solved)
    assert finish.trying and progress.status == RUNNING and progress.solved

    interior, negative = (jnp.ones(3), jnp.ones(3)), -jnp.ones(3)
    wrong = finish.rows_to_exchange(interior, (jnp.ones(3), negative), cones)
    assert wrong.tolist() == [False, True, False]
    exact, finish, progress = finish.judge(jnp.zeros(()), wrong, progress)
    assert not exact and finish.trying and not finish.active.any() and progress.status == RUNNING

    exact, finish, progress = finish.judge(jnp.full((), 2.0), jnp.zeros(3, bool), progress)
    assert not exact and not finish.trying and progress.status == ipmjax.Status.SUCCESS and progress.steps == 0
