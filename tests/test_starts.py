"""Starts at which derivatives say little about the problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import Status, minimize, solve_gp
from tests.helpers import close, squared

TIMES = np.linspace(0, 2, 12)
NEAR_ZERO = {
    "wells": (lambda x: squared(x**2 - jnp.array([1, 9])), {}, 0),
    "product": (lambda x: (x.prod() - 1) ** 2, {}, 0),
    "logarithm": (lambda x: jnp.sum(x - jnp.log(x)), {"bounds": (0, None)}, 2),
    "in a disc": (lambda x: x.sum(), {"ineq": lambda x: 2 - x @ x}, -2),
    "outside a disc": (lambda x: x[0] ** 2 + 2 * x[1] ** 2, {"ineq": lambda x: x @ x - 1}, 1),
    "saturation": (
        lambda x: squared(x[0] * (1 - jnp.exp(-x[1] * TIMES)) - 2 * (1 - np.exp(-TIMES))),
        {"bounds": (0, None)},
        0,
    ),
}


@pytest.mark.parametrize("name", NEAR_ZERO)
def test_a_start_that_only_avoids_zero_gives_no_unit(name, tol):
    f, options, least = NEAR_ZERO[name]
    solve = jax.jit(lambda start: minimize(f, start, **options))
    for size in (1e-6, 1e-8, 1e-12, 1e-16, 1e-30):
        sol = solve(size * jnp.array([1, 1.3]))
        assert sol.success, size
        close(sol.objective, least, tol)


def test_the_middle_of_an_obstacle_is_not_infeasible(tol):
    f, outside = lambda x: (x[0] - 2) ** 2 + x[1] ** 2 + 2 * x[2] ** 2, lambda x: squared(x[1:]) - 1
    solve = jax.jit(lambda start: minimize(f, start, ineq=outside))
    for size in (0, 1e-10):
        sol = solve(jnp.array([1, size, size]))
        assert sol.success
        close(jnp.abs(sol.x), [2, 1, 0], tol)


def test_a_tiny_start_stays_if_it_is_the_real_size_or_has_no_effect(tol):
    unit = 1e-6
    waves = lambda x: jnp.cos(x[0] / unit) + jnp.cos(x[1] / unit)
    solve = jax.jit(lambda start: minimize(waves, start, bounds=(-1, 1)).x / unit)
    close(solve(unit * jnp.array([3, 9.0])), [np.pi, 3 * np.pi], tol)
    sol = minimize(lambda x: (x[0] ** 2 - 1) ** 2, [1e-9, 1e-9])
    assert sol.success
    close(sol.x / jnp.array([1, 1e-9]), [1, 1], tol)


def test_a_tiny_start_of_an_unbounded_problem(tol):
    sol = minimize(lambda x: -squared(x), [1e-8, 1e-8])
    assert sol.status == Status.UNBOUNDED


def dip(value):
    """Its point of inflection is at 0, and its least value is -27 / 256."""
    return value**3 + value**4


INFLECTIONS = {
    "free": (lambda x: (x[0] - x[1]) ** 2 + dip(x.sum() - 2), {}),
    "in a box": (lambda x: (x[0] - x[1]) ** 2 + dip(x.sum()), {"bounds": (-5, 5)}),
}


@pytest.mark.parametrize("name", INFLECTIONS)
def test_an_inflection_along_a_mix_of_variables_is_no_minimum(name, tol):
    f, options = INFLECTIONS[name]
    solve = jax.jit(lambda start: minimize(f, start, **options))
    for start in ([0, 0], [1, 1], [1, 2], [3, 1.5]):
        sol = solve(jnp.array(start, float))
        assert sol.success
        close(sol.objective, -27 / 256, tol)


def test_a_plateau_of_saturation_is_left(tol):
    sol = minimize(lambda x: (jnp.tanh(x[0]) - 0.3) ** 2 + (x[1] - 1) ** 2, [25.0, 0.0])
    assert sol.success
    close(sol.x, [np.arctanh(0.3), 1], tol)


def test_a_line_through_calendar_years_is_fitted_to_the_end_of_its_valley(tol):
    years, rng = np.arange(2000, 2021), np.random.default_rng(0)
    values = 2 * years - 3900 + 0.1 * rng.normal(size=len(years))
    (slope, _), (least,), *_ = np.polyfit(years, values, 1, full=True)
    solve = jax.jit(lambda start: minimize(lambda x: squared(x[0] + x[1] * years - values), start))
    for start in ([0, 0], [1, 1], [-5500, 5], [-4900, 0.7]):
        sol = solve(jnp.array(start, float))
        assert sol.success
        close(sol.x[1], slope, tol)
        close(sol.objective / least, 1, 10 * tol)


def logistic_error(x):
    return squared(x[0] * jax.nn.sigmoid(x[1] * TIMES + x[2]) - 2 / (1 + np.exp(2 - 3 * TIMES)))


WITHOUT_SLOPE = {  # each with the variables that change their unit
    "sphere": (lambda x: -x @ (np.arange(1, 4) * x), {"eq": lambda x: x @ x - 1}, -3, [1, 1, 1]),
    "hyperbola": (squared, {"ineq": lambda x: x[0] * x[1] - 1}, 2, [1, 1]),
    "well": (lambda x: (x @ x - 1) ** 2, {}, 0, [1, 1]),
    "product": (lambda x: (x[0] - 2) ** 2 + (x[1] * x[2] - 1) ** 2, {}, 0, [1, 0, 0]),
    "amplitude": (logistic_error, {}, 0, [1, 0, 0]),
}


@pytest.mark.parametrize("name", WITHOUT_SLOPE)
def test_a_start_of_zero_without_slope_in_any_units(name, tol):
    f, rows, least, powers = WITHOUT_SLOPE[name]

    @jax.jit
    def solve(units):
        restated = lambda function: lambda x: function(x / units)
        return minimize(restated(f), jnp.zeros_like(units), **jax.tree.map(restated, rows))

    sols = [solve(unit ** jnp.array(powers, float)) for unit in (2.0**-20, 1.0, 2.0**20)]
    for sol in sols:
        assert sol.success and abs(sol.steps - sols[1].steps) <= 1
        close(sol.objective, least, tol)


FEATURES = np.random.default_rng(0).normal(size=(20, 4))
LABELS = np.sign(FEATURES @ [1, -1, 0, 0.2] + np.random.default_rng(1).normal(size=20))
ON_CORNERS = {
    "hinge": lambda x, p: jnp.sum((x - p) ** 2 / 2 + 0.1 * jnp.cos(x) + jax.nn.relu(x - np.array([1, 0, -1, 2]))),
    "lasso": lambda x, p: jax.nn.softplus(-LABELS * (FEATURES @ x + 0.1 * p[0])).mean() + jnp.abs(p / 5 * x).sum(),
}


@pytest.mark.parametrize("name", ["hinge", pytest.param("lasso", marks=pytest.mark.slow)])
def test_a_start_on_a_corner_does_not_take_rounding_error_for_a_size(name):
    data = 1.5 * np.random.default_rng(0).normal(size=(100, 4))
    with jax.enable_x64(False):
        solve = jax.jit(jax.vmap(lambda p, x, last: minimize(ON_CORNERS[name], x, p, warm_start=last)))
        failed = lambda leaf: jnp.full(leaf.shape, int(Status.NONFINITE), leaf.dtype)  # such a start is ignored
        nothing = jax.tree.map(failed, jax.eval_shape(solve, data, data, None))
        cold = solve(data, 0 * data, nothing)
        for factor in (1, 1.01, 0.5):
            warm, again = solve(factor * data, 0 * data, cold), solve(factor * data, cold.x, nothing)
            assert again.success.all() and again.steps.max() <= 30
            assert warm.success.all() and warm.steps.max() <= 15 and warm.steps.mean() < cold.steps.mean()


def test_a_correction_to_a_solution_is_zero(tol):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(5, 30, 4)), rng.normal(size=(5, 30))
    best = np.einsum("bij,bj->bi", np.linalg.pinv(A), b)
    correct = lambda A, b, x: minimize(lambda change: squared(A @ (x + change) - b), jnp.zeros(4))
    sol = jax.jit(jax.vmap(correct))(A, b, best)
    assert sol.success.all()
    close(sol.x, 0, tol)


def test_a_geometric_program_whose_terms_balance_at_the_answer(tol):
    costs = np.logspace(-8, 8, 7)
    sol = jax.jit(jax.vmap(lambda cost: solve_gp((jnp.array([cost, 0.25 / cost]), [[-1], [1]]))))(costs)
    assert sol.success.all()
    close(sol.x[:, 0] / costs, 2, tol)
