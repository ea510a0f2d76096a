"""Fits whose Hessians are too ill-conditioned to be stored. Each is compared with float64 on the same rounded data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import least_squares, lsq_linear

from ipmjax import minimize
from ipmjax._backend.jaxprs import fans_out
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.matrices import Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._kkt.weak_directions import WeakDirections, has_weak_curvature, product_after
from ipmjax._rows import Rows
from tests.helpers import close, squared


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def rounded(array):
    return np.asarray(array, np.float32).astype(float)


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual, float) - expected) / np.linalg.norm(expected)


def polynomial_data(seed, terms=8):
    """With eight terms, X'X has a condition number of 1e10."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 1, 60))
    return rounded(t[:, None] ** np.arange(terms)), rounded(np.tanh(6 * t - 3) + 0.01 * rng.normal(size=60))


def with_influence(fit):
    """The Solution, and the gradient in y of the fitted value at one point."""
    return jax.jit(jax.grad(lambda y, X: (X[20] @ (sol := fit(X, y)).x, sol), has_aux=True))


def check_fit(solve, X, y, best, free):
    """`free` spans the directions that the active constraints leave."""
    influence, sol = solve(y, X)
    assert sol.success and relative_error(X @ np.asarray(sol.x, float), X @ best) < 1e-3
    assert relative_error(influence, X[20] @ free @ np.linalg.pinv(X @ free)) < 0.03


def test_a_polynomial_and_its_derivatives_are_those_of_least_squares():
    solve = with_influence(lambda X, y: minimize(lambda w: squared(X @ w - y), jnp.zeros(8)))
    for X, y in map(polynomial_data, range(10)):
        check_fit(solve, X, y, np.linalg.lstsq(X, y)[0], np.eye(8))


def test_a_parabola_in_calendar_years_reaches_its_minimum():
    years = np.arange(1950.0, 2021, 2)
    X = years[:, None] ** np.arange(3)
    solve = jax.jit(lambda y: minimize(lambda w: squared(X @ w - y), jnp.zeros(3)))
    for noise in np.random.default_rng(0).normal(size=(10, len(years))):
        y = rounded(0.01 * (years - 1970) ** 2 + noise)
        sol, least = solve(y), np.linalg.lstsq(X / X[0], y)[1][0]
        assert sol.success and np.sum((X @ np.asarray(sol.x, float) - y) ** 2) < 1.01 * least


def test_an_equality_holds_along_weak_directions():
    solve = with_influence(lambda X, y: minimize(lambda w: squared(X @ w - y), jnp.zeros(8), eq=lambda w: w.sum() - 1))
    free = null_space(np.ones((1, 8)))
    for X, y in map(polynomial_data, range(10)):
        check_fit(solve, X, y, 1 / 8 + free @ np.linalg.lstsq(X @ free, y - X.mean(1))[0], free)


def test_a_bound_with_a_tiny_multiplier_is_active_in_the_derivative():
    solve = with_influence(lambda X, y: minimize(lambda w: squared(X @ w - y), jnp.zeros(8), bounds=(-200, 200)))
    for X, y in map(polynomial_data, range(10)):
        best = lsq_linear(X, y, (-200, 200), method="bvls", tol=1e-14)
        assert best.active_mask.any()
        check_fit(solve, X, y, best.x, np.eye(8)[:, best.active_mask == 0])


def test_the_gradient_in_a_slight_ridge_penalty_is_right():
    (X, y), (held_out, targets), weight = polynomial_data(0), polynomial_data(1), 1e-7
    fit = lambda weight: minimize(lambda w: squared(X @ w - y) + weight * squared(w), jnp.zeros(8)).x
    inverse = np.linalg.inv(X.T @ X + weight * np.eye(8))
    best = inverse @ X.T @ y
    exact = -2 * (held_out @ best - targets) @ held_out @ inverse @ best
    for mode in (jax.grad, jax.jacfwd):
        assert relative_error(jax.jit(mode(lambda w: squared(held_out @ fit(w) - targets)))(weight), exact) < 0.02


def test_a_logistic_fit_in_calendar_years_ends():
    """The rounding error of its gradient looks like the slope of an endless valley."""
    rng = np.random.default_rng(0)
    years = rng.integers(1980, 2020, 300).astype(float)
    labels = rng.uniform(size=300) < 1 / (1 + np.exp(((years - 2000) / 10) ** 2 - 1))
    loss = lambda w, X: jnp.sum(jax.nn.softplus(X @ w) - labels * (X @ w))
    solve = jax.jit(lambda t: minimize(loss, jnp.zeros(3), t[:, None] ** np.arange(3)))
    raw, centred = solve(years), solve(years - 2000)
    assert raw.success and centred.success
    close(raw.objective / centred.objective, 1, 0.01)


def test_the_derivative_along_a_curved_valley_is_taken_on_its_floor():
    t, truth, rng = np.arange(50.0, 126, 5), np.array([5.6e-3, 6181, 345]), np.random.default_rng(0)
    model = lambda xp, x: x[0] * xp.exp(x[1] / (t + x[2]))
    y, change = rounded(model(np, truth) + 7 * rng.normal(size=16)), rounded(rng.normal(size=16))
    reference = lambda y: (
        least_squares(lambda x: model(np, x) - y, truth, "cs", x_scale=truth, ftol=1e-15, xtol=1e-15).x
    )
    exact = (reference(y + change) - reference(y - change)) / 2
    fit = lambda start, y: minimize(lambda x: squared(model(jnp, x) - y), start).x
    solve = jax.jit(lambda start: jax.jvp(lambda y: fit(start, y), (y,), (change,))[1])
    starts = truth * np.exp(0.1 * rng.normal(size=(15, 3)))
    assert np.median([relative_error(solve(start) / truth, exact / truth) for start in starts]) < 0.05


def test_a_fit_through_a_callback_with_no_vmap_rule_is_differentiable():
    @jax.custom_jvp
    def exp(u):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(u.shape, u.dtype), u)

    exp.defjvp(lambda primals, tangents: (exp(*primals), exp(*primals) * tangents[0]))
    t = jnp.linspace(0, 1, 9)
    rate = lambda p: minimize(lambda x: squared(exp(x * t) - jnp.exp(2 * p * t)), 0.5).x
    close(jax.grad(rate)(0.4), 2, 1e-3)


@pytest.mark.parametrize("bounds", [None, (-50, 50)])
def test_columns_that_repeat_leave_the_answer_and_its_derivative_small(bounds):
    rng = np.random.default_rng(0)
    X, y = np.c_[np.ones(60), np.eye(4)[np.arange(60) % 4]], rounded(rng.normal(size=60))
    fit = lambda y: (sol := minimize(lambda w: squared(X @ w - y), jnp.zeros(5), bounds=bounds), sol.x)[::-1]
    jacobian, sol = jax.jit(jax.jacrev(fit, has_aux=True))(y)
    assert sol.success and np.abs(sol.x).max() < 10 and np.abs(jacobian).max() < 1
    close(jax.jit(jax.jacrev(lambda y: X @ fit(y)[0]))(y), X @ np.linalg.pinv(X), 1e-4)


def test_an_endless_valley_beside_data_is_not_solved():
    t = np.linspace(1, 2, 30)
    solve = lambda start: minimize(lambda x: squared(t * (x[0] - 3 * x[1]) - 1) - x[0], start)
    assert not jax.vmap(solve)(np.random.default_rng(0).normal(size=(20, 2))).usable.any()


@pytest.mark.slow
def test_float64_fits_a_polynomial_of_twelve_terms():
    with jax.enable_x64(True):
        solve = with_influence(lambda X, y: minimize(lambda w: squared(X @ w - y), jnp.zeros(12)))
        for X, y in (polynomial_data(seed, 12) for seed in range(5)):
            check_fit(solve, X, y, np.linalg.lstsq(X, y)[0], np.eye(12))


def corrected(X, force):
    """The stored Hessian's step, the corrected one, whether that is resolved, and whether any direction is weak."""

    @jax.jit
    def run(X, force):
        hessian, none, n = Dense(X.T @ X), jnp.zeros(0), len(force)
        system = System(
            hessian, Jacobian(Dense(jnp.zeros((0, n))), Rows(n, 0, 0, (), False, False)), 0 * force, none, none
        )
        factor, right = system.factor(jnp.float32(1e-5)), Step(force, none)
        weak, step = WeakDirections(system, factor, hessian.row_sizes()), system.estimate(factor, right)
        better, resolved = weak.correct(step, right, lambda v: (X @ v) @ X, jnp.abs(force))
        return step.primal, better.primal, resolved, weak.exist()

    return run(X, force)


def test_products_recover_what_the_stored_hessian_loses():
    X = polynomial_data(0)[0]
    exact = X @ np.linalg.solve(X.T @ X, X[20])
    stored, better, resolved, exist = corrected(X, X[20])
    assert exist and resolved and relative_error(X @ stored, exact) > 0.1
    assert relative_error(X @ better, exact) < 0.01


def test_a_well_conditioned_or_singular_system_keeps_its_step():
    X = np.random.default_rng(0).integers(-9, 9, (30, 3))
    stored, better, resolved, exist = corrected(1.0 * X, np.ones(3))
    assert not exist and not resolved and (stored == better).all()
    stored, better, resolved, exist = corrected(1.0 * X[:, [0, 1, 1]], np.array([1.0, 2, 3]))
    assert exist and not resolved
    close(better, stored, 1e-3)


def test_weak_curvature_is_a_matter_of_free_variables_that_have_some():
    def weak(entries, free=(True, True, True)):
        return bool(has_weak_curvature(Dense(jnp.array(entries)), jnp.ones(3), jnp.array(free)))

    assert not weak([[1e6, 0, 0], [0, 1e-6, 0], [0, 0, 0]])
    assert weak([[1, 1, 0], [1, 1 + 1e-5, 0], [0, 0, 1]])
    assert not weak([[1, 1, 0], [1, 1 + 1e-5, 0], [0, 0, 1]], free=(True, False, True))


def test_a_product_follows_a_step_that_is_too_short_to_change_x():
    ones, box = jnp.ones(1), (-jnp.inf, jnp.inf)
    after = lambda step: product_after(step * ones, lambda x, v: (x - 1) * v, ones, ones, box)(ones)[0]
    close(after(1e-9) / 1e-9, 1, 0.01)
    assert after(0.0) == 0 and 0 < after(0.1) < 1e-4


def test_only_a_function_that_fans_x_out_is_taken_for_a_fit():
    wide, square = jnp.ones((5, 3)), jnp.ones((3, 3))
    loop = lambda x: jax.lax.fori_loop(0, 9, lambda k, total: total + (x[0] - k) ** 2, 0.0)
    fits = [lambda x: squared(wide @ x), jax.jit(lambda x: squared(wide @ x)), loop]
    others = [squared, lambda x: x @ square @ x, lambda x: x @ jnp.exp(wide).sum(0)]
    assert [fans_out(jax.make_jaxpr(f)(jnp.ones(3))) for f in fits + others] == [True] * 3 + [False] * 3
