"""Convex fits whose columns nearly repeat or differ hugely in size, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from ipmjax import Status, minimize, solve_lp
from ipmjax._iteration.basis import orthogonalised
from tests.helpers import close

ROWS = 60
NORMS = {"euclidean": 2, "absolute": 1, "largest": np.inf}


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def data(seed, lowest, highest, terms):
    """Powers of a feature from `lowest` to `highest`, as float32 holds them, and noisy targets."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 1, ROWS)
    X = (lowest + (highest - lowest) * t[:, None]) ** np.arange(terms)
    return (np.float32(part).astype(float) for part in (X, np.tanh(6 * t - 3) + 0.01 * rng.normal(size=ROWS)))


def least_norm(X, y, order):
    """In float64 and an orthonormal basis."""
    Q = np.linalg.qr(X)[0]
    if order == 2:
        return np.linalg.norm(Q @ (y @ Q) - y)
    E = np.eye(ROWS) if order == 1 else np.ones((ROWS, 1))
    costs = np.r_[0 * Q[0], np.ones(E.shape[1])]
    return linprog(costs, np.block([[Q, -E], [-Q, -E]]), np.r_[y, -y], bounds=(None, None)).fun


def check(sol, X, y, order):
    assert sol.success
    close(np.linalg.norm(X @ np.asarray(sol.x[: X.shape[1]], float) - y, order) / least_norm(X, y, order), 1, 0.01)


def lifted(order):
    return jax.jit(lambda X, y: minimize(lambda w: jnp.linalg.norm(X @ w - y, order), 0 * X[0]))


@jax.jit
def by_hand(X, y):
    E = jnp.eye(ROWS)
    return solve_lp(jnp.r_[0 * X[0], jnp.ones(ROWS)], jnp.block([[X, -E], [-X, -E]]), jnp.r_[y, -y])


@pytest.mark.parametrize("name", NORMS)
def test_a_cubic_in_kelvin_is_fitted_by_any_norm(name):
    solve = lifted(NORMS[name])
    for X, y in (data(seed, 273, 373, 4) for seed in range(8)):
        check(solve(X, y), X, y, NORMS[name])


def test_a_linear_program_fits_a_line_to_calendar_years():
    for X, y in (data(seed, 2000, 2020, 2) for seed in range(8)):
        check(by_hand(X, y), X, y, 1)


@pytest.mark.parametrize("solve", [by_hand, lifted(1)], ids=["by hand", "lifted"])
def test_one_column_may_be_a_trillion_times_the_others(solve):
    for X, y in (data(seed, -1, 1, 4) for seed in range(8)):
        check(solve(X * [1, 1e12, 1, 1], y), X * [1, 1e12, 1, 1], y, 1)


def test_a_column_that_repeats_exactly_keeps_x_small():
    solve = lifted(1)
    for X, y in (data(seed, 1, 3, 3) for seed in range(8)):
        sol = solve(np.c_[X, X @ [0.3, -0.7, 0.1]], y)
        assert sol.success and np.abs(sol.x).max() < 100
        close(sol.objective / least_norm(X, y, 1), 1, 0.01)


@pytest.mark.slow
def test_a_ridge_a_bound_and_a_warm_start_pass_through_the_basis():
    X, y = data(0, 2000, 2020, 2)
    X = np.c_[X, np.cos(y), np.sin(9 * y)]
    f, lower = lambda w: jnp.abs(X @ w - y).sum() + 1e-6 * w @ w, np.array([-np.inf, -np.inf, -np.inf, 0.5])
    sol = minimize(f, jnp.zeros(4), bounds=(lower, None))
    again = minimize(f, jnp.zeros(4), bounds=(lower, None), warm_start=sol)
    with jax.enable_x64(True):
        exact = minimize(f, jnp.zeros(4), bounds=(lower, None)).x
    assert sol.success and again.success and again.steps < sol.steps
    close(np.array([sol.x, again.x]) / np.asarray(exact), 1, 0.01)


def test_a_certificate_comes_back_in_the_users_variables():
    X, y = data(0, 2000, 2020, 2)
    sol = solve_lp(-X.mean(0), -X, y)
    ray = np.asarray(sol.certificate.x, float)
    assert sol.status == Status.UNBOUNDED and (X @ ray > -1e-6 * X @ np.abs(ray)).all() and X.mean(0) @ ray > 0


@pytest.mark.slow
def test_a_sum_of_magnitudes_is_never_unbounded():
    """A cubic in calendar years is beyond float32, and the bounds keep its columns from being parted."""
    bounds = np.array([-np.inf, 0, -np.inf, 0]), None
    solve = jax.jit(
        lambda X, y: minimize(lambda w: jnp.abs(X @ w - y).sum() + 1e-9 * w[1] ** 2, 0 * X[0], bounds=bounds)
    )
    assert Status.UNBOUNDED not in [solve(*data(seed, 2000, 2020, 4)).status for seed in range(40)]


def test_only_mixed_columns_that_nearly_repeat_are_parted():
    X, _ = data(0, 273, 373, 4)
    columns, basis = jax.jit(orthogonalised)(X, np.array([True, True, False, True]))
    unit = np.asarray(columns, float) / np.linalg.norm(X, axis=0)
    close(unit[:, [0, 1, 3]].T @ unit[:, [0, 1, 3]], np.eye(3), 1e-3)
    close(X @ basis.matrix / np.linalg.norm(X, axis=0), unit, 1e-3)
    close(X @ basis.to_old(basis.to_new(1 / X[0])), X @ (1 / X[0]), 1e-3)
    assert (columns[:, 2] == X[:, 2]).all()

    X, _ = data(0, -1, 1, 4)
    columns, basis = jax.jit(orthogonalised)(X, np.ones(4, bool))
    assert (columns == X).all() and (basis.matrix == np.eye(4)).all()
