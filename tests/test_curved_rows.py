"""Minima on spheres and other curved sets, along which the objective hardly changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm

from ipmjax import minimize
from tests.helpers import close, squared

SPHERES = {
    "equality": dict(eq=lambda x: x @ x - 1),
    "outside": dict(ineq=lambda x: x @ x - 1),
    "bounded": dict(eq=lambda x: x @ x - 1, bounds=(-2, 2)),
    "root": dict(eq=lambda x: jnp.sqrt(x @ x) - 1),
}


@pytest.mark.parametrize(
    "kind", ["equality", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("outside", "bounded", "root"))]
)
def test_a_point_near_the_centre_is_projected_without_crawling(kind, tol, draw):
    points = 1e-3 * draw(32, 8)
    sol = jax.vmap(lambda p: minimize(lambda x: squared(x - p), jnp.ones(8) / 3, **SPHERES[kind]))(points)
    assert sol.success.all() and sol.steps.mean() < 40
    close(sol.x, points / norm(points, axis=1, keepdims=True), 100 * tol)


@pytest.mark.slow
def test_principal_components_do_not_drift_along_their_rotations(draw):
    halves = draw(64, 6, 6)
    matrices = np.eye(6) + halves + halves.mT
    orthonormal = lambda X: (X.T @ X - np.eye(3))[np.triu_indices(3)]
    sol = jax.vmap(lambda A: minimize(lambda X: -jnp.trace(X.T @ A @ X), jnp.eye(6, 3), eq=orthonormal))(matrices)
    assert sol.success.all()
    close(-sol.objective, np.linalg.eigvalsh(matrices)[:, 3:].sum(axis=1))


@pytest.mark.slow
def test_feasibility_is_not_bought_with_an_astronomical_objective(tol, draw):
    size = lambda x: jnp.cosh(x).sum()
    tilts = draw(64, 6)
    sol = jax.vmap(lambda p: minimize(lambda x: size(x) + p @ x / 10, jnp.ones(6), ineq=lambda x: size(x) - 9))(tilts)
    assert sol.success.all()
    close(jax.vmap(size)(sol.x), 9, tol)
    slopes = jnp.sinh(sol.x)
    close(slopes / norm(slopes, axis=1, keepdims=True), -tilts / norm(tilts, axis=1, keepdims=True), 10 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("total", [jnp.sum, lambda x: jnp.sum(x + x**3 / 1e3)], ids=["affine", "curved"])
def test_the_objective_may_soar_where_the_rows_demand_it(total, tol):
    levels = jnp.array([10.0, 30, 37, 43])
    solve = lambda level: minimize(
        lambda x: jnp.exp(x).sum(), jnp.zeros(3), ineq=lambda x: total(x) - total(level + 0 * x)
    )
    sol = jax.vmap(solve)(levels)
    assert sol.success.all()
    close(sol.x, levels[:, None] * np.ones(3), tol)


def test_a_corrector_that_leads_uphill_does_not_hold_up_a_projection_on_to_a_product(tol, draw):
    """Where the row is active, x (x - p) is the same for every entry."""
    points = draw(64, 4)
    volume = dict(ineq=lambda x: jnp.prod(x) - 0.1, bounds=(0, None))
    sol = jax.vmap(lambda p: minimize(lambda x: squared(x - p), jnp.ones(4), **volume))(points)
    assert sol.success.all() and sol.steps.max() < 25
    close(sol.x * (sol.x - points), 0.05 * sol.duals.ineq[:, None] * np.ones(4), 10 * tol)
