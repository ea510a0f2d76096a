"""Objectives that fall without end, and some that only seem to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import (
    Status,
    minimize,
    solve_lp,
    solve_qp,
)
from tests.helpers import close, squared, starts


@pytest.mark.parametrize("limit", [dict(bounds=(0, 200)), dict(ineq=lambda x: 200 - x)])
def test_a_steep_fall_towards_a_limit_is_not_unbounded(limit):
    assert minimize(lambda x: -jnp.exp(x), 1.0, **limit).status != Status.UNBOUNDED


def test_a_runaway_is_unbounded_only_if_its_rows_can_hold(tol):
    solve = lambda x0, level: minimize(lambda x: x[0] - x[2], x0, eq=lambda x: x[0] ** 2 + x[1] ** 2 - level)
    levels = jnp.array([1.0, -1] * 4)
    sol = jax.vmap(solve)(starts(8, 3), levels)
    assert sol.status.tolist() == [Status.UNBOUNDED, Status.INFEASIBLE] * 4
    assert (sol.residuals.primal[::2] < 1e3 * tol).all()


@pytest.mark.slow
def test_a_runaway_of_an_objective_that_a_bound_holds_up_is_not_unbounded():
    """CSFI2 of CUTEst. Its rows can be nearly met by sending x[1] to infinity."""
    eq = lambda x: [117.37089 * x[3] / (x[1] * x[0]) - x[4], x[0] * (x[0] * x[4] / 48) - x[2]]
    ineq = lambda x: [x[1] / x[0] - 2, x[0] * x[1] - 200]
    solve = lambda x0: minimize(lambda x: x[2], x0, eq=eq, ineq=ineq, bounds=([7, 0, 0, 45, 0], None), max_steps=500)
    with jax.enable_x64(False):
        sol = jax.vmap(solve)(starts(100, 5))
    assert Status.UNBOUNDED not in sol.status.tolist() and sol.success.sum() > 50


@pytest.mark.parametrize("power", [2, 4])
def test_rounding_does_not_excuse_the_slope_of_an_endless_valley(power, tol):
    solve = lambda x0, offset, slope: minimize(lambda x: offset - slope * x[0] + (x[0] - 3 * x[1]) ** power, x0)
    sol = jax.vmap(solve)(starts(8, 2), jnp.array([0, 1e3] * 4), jnp.repeat(jnp.array([1e-2, 1, 30, 0]), 2))
    assert sol.usable.tolist() == [False] * 6 + [True] * 2


def test_a_singular_quadratic_with_a_slope_is_unbounded(tol):
    """Rounding can make the singular matrix look definite, with a minimum at 1 / eps."""
    rng = np.random.default_rng(0)
    roots = rng.integers(-5, 6, size=(40, 4, 5)).astype(float)
    flat = np.linalg.svd(roots)[2][:, -1]
    q = np.einsum("bki,bk->bi", roots, rng.normal(size=(40, 4))) + 10 * flat
    sol = jax.vmap(lambda root, q: solve_qp(root.T @ root, q))(roots, q)
    assert (sol.status == Status.UNBOUNDED).all()
    close(abs((sol.certificate.x * flat).sum(1)) / jnp.linalg.norm(sol.certificate.x, axis=1), 1, 1e-3)


def test_a_conflict_that_rounding_hides_far_out_is_not_unbounded(tol):
    solve = lambda x0, gap: minimize(lambda x: -(x[0] ** 2), x0, eq=lambda x: [x[0] - x[1] - 1, x[0] - x[1] - gap])
    sol = jax.vmap(solve)(starts(8, 2), jnp.array([1.0, 0] * 4))
    assert sol.status.tolist() == [Status.UNBOUNDED, Status.INFEASIBLE] * 4


@pytest.mark.slow
def test_a_runaway_along_a_curve_is_unbounded_once_its_row_is_shown_to_hold():
    with jax.enable_x64(False):
        sol = jax.vmap(lambda x0: minimize(lambda x: -x[0], x0, eq=lambda x: x[1] - x[0] ** 2))(starts(8, 2))
    assert (sol.status == Status.UNBOUNDED).all()


@pytest.mark.slow
def test_the_fall_from_the_tail_of_a_bell_curve_is_not_unbounded():
    with jax.enable_x64(False):
        x0 = jnp.asarray(np.random.default_rng(1).uniform(-2, 2, (60, 2)))
        sol = jax.vmap(lambda x0: minimize(lambda x: -jnp.exp(-squared(x - 4)), x0))(x0)
    assert Status.UNBOUNDED not in sol.status.tolist() and sol.success.sum() > 40


def test_a_ray_that_a_huge_limit_stops_is_not_unbounded(tol):
    sol = solve_lp([-1.0, 1.0], [[0.0, -1.0]], [-1.0], lb=0, ub=1e18)
    assert sol.status != Status.UNBOUNDED
    assert sol.status != Status.SUCCESS or np.isclose(sol.x[0], 1e18)
