"""Stationary points that are not minima, and flat ones that are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import (
    Status,
    minimize,
    solve_trajectory,
)
from tests.helpers import close, squared, starts


@pytest.mark.slow
def test_a_saddle_by_symmetry(tol):
    step = lambda x, u, k: jnp.concatenate([x[:2] + 0.2 * x[2:] + 0.02 * u, x[2:] + 0.2 * u])
    sol = solve_trajectory(
        lambda x, u, k: u @ u, step, jnp.zeros(4), jnp.zeros((20, 2)),
        ineq=lambda x, u, k: jnp.linalg.norm(x[:2] - jnp.array([1, 0])) - 0.4,
        terminal_eq=lambda x: x - jnp.array([2, 0, 0, 0]),
    )  # fmt: skip
    assert sol.success
    close(sol.objective, 6.1836, 1e-4)


def test_a_saddle_that_cannot_be_left_is_no_success():
    walled_in = lambda x: x[0] ** 2 - x[1] ** 2 + jnp.where(x[1] == 0, 0, jnp.nan)
    assert minimize(walled_in, [1.0, 0.0]).status == Status.STALLED


def test_a_saddle_that_one_long_step_lands_on(tol):
    sol = minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2 * (x[0] - 1.5) + x[1] ** 4, [2.0, 0.0])
    assert sol.success
    close(abs(sol.x), [5 / 6, 3**-0.5], tol)


@pytest.mark.parametrize(
    ("f", "options", "least"),
    [
        (lambda x: x[0] * x[1] * x[2], dict(bounds=(-1, 1)), -1),
        (lambda x: -jnp.sum(x**4), dict(bounds=(-1, 1)), -3),
        (lambda x: x[0] * x[1] * x[2], dict(eq=jnp.sum, bounds=(-1, 1)), -0.25),
        (squared, dict(eq=lambda x: x[0] * x[1] * x[2] - 1), 3),
        pytest.param(squared, dict(ineq=lambda x: jnp.sum(x**4) - 1), 1, marks=pytest.mark.slow),
        pytest.param(lambda x: (x[0] * x[1] ** 2 * x[2] - 2) ** 2, {}, 0, marks=pytest.mark.slow),
    ],
)
def test_a_start_with_neither_slope_nor_curvature_is_left(f, options, least, tol):
    sol = minimize(f, jnp.zeros(3), **options)
    assert sol.success
    close(sol.objective, least, tol)


def test_a_point_of_inflection_is_no_minimum():
    """Newton's steps converge to it from the right."""
    sol = jax.vmap(lambda x0: minimize(lambda x: (x[0] - 1) ** 3 + x[1] ** 2, x0, bounds=(-2, 2)))(1 + starts(16, 2))
    assert sol.success.all()
    close(sol.objective, np.full(16, -27), 1e-6)


def test_a_flat_minimum_and_an_unused_variable_stay(tol):
    sol = minimize(lambda x: x[0] ** 4 + jnp.cosh(x[1] - 1), [0.0, 0.0, 5.0])
    assert sol.success
    close(sol.x, [0, 1, 5], tol)


def test_a_flat_direction_is_not_followed_out_of_the_feasible_set(tol):
    sol = minimize(lambda x: x**4 - 10 * x**6, 0.0, ineq=lambda x: 0.01 - x**2)
    assert sol.success and abs(sol.x) < 0.05


@pytest.mark.slow
def test_a_minimum_that_can_be_rotated_is_no_saddle():
    """Four atoms, with Lennard-Jones forces."""

    def energy(points):
        first, second = np.triu_indices(4, 1)
        inverse = jnp.sum((points[first] - points[second]) ** 2, axis=1) ** -3
        return jnp.sum(inverse**2 - inverse)

    sol = jax.vmap(lambda x0: minimize(energy, x0))(np.random.default_rng(1).uniform(-2, 2, (60, 4, 3)))
    assert sol.success.all()
    close(sol.objective, np.full(60, -1.5), 1e-8)
