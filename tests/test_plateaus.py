"""Functions that level off, where a point with no slope is neither a minimum nor a proof of infeasibility."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw, ndtri

from ipmjax import Status, minimize
from tests.helpers import close, squared, with_jacobian

MIX = np.eye(4) + 0.3 * np.random.default_rng(0).normal(size=(4, 4))
STARTS = np.random.default_rng(1).uniform(-3, 3, (30, 4))


def test_prices_that_the_barrier_drove_out_of_the_market_come_back(tol):
    """With logit demand, all products have the same best margin."""
    appeal, cost = np.array([2.0, 3, 4, 3.5]), np.array([100.0, 200, 300, 150])
    profit = lambda price: jax.nn.softmax(jnp.append(appeal - price / 100, 0))[:-1] @ (price - cost)
    solve = jax.jit(lambda start: minimize(lambda price: -profit(price), start, bounds=(0, None)))
    margin = 100 * (1 + lambertw(np.exp(appeal - cost / 100 - 1).sum()).real)
    for start in ([1200, 400, 500, 400], [300, 1300, 100, 400], [50, 100, 1400, 1300]):
        sol = solve(jnp.array(start, float))
        assert sol.success
        close(sol.x, cost + margin, tol)


def test_a_growth_curve_whose_midpoint_was_thrown_far_off_comes_back_with_its_derivative(tol):
    years, truth = np.arange(1900, 2021, 10.0), np.array([11, 0.027, 1992])
    curve = lambda x: x[0] * jax.nn.sigmoid(x[1] * (years - x[2]))
    solve = with_jacobian(lambda size, start: minimize(lambda x: squared(curve(x) - size * curve(truth)), start))
    for start in ([3.382, 0.00498, 1993.7], [3.932, 0.00353, 1977.6]):
        slope, sol = solve(1.0, jnp.array(start))
        assert sol.success
        close([sol.x / truth, slope / truth], [[1, 1, 1], [1, 0, 0]], 10 * tol)


def test_a_tanh_layer_is_inverted_from_any_start_unless_the_target_is_out_of_range(tol):
    target = np.array([0.3, -0.5, 0.1, 0.7])
    solve = jax.jit(lambda start, y: minimize(lambda x: 0 * x[0], start, eq=lambda x: jnp.tanh(MIX @ x) - y))
    sols = [sol for start in STARTS if (sol := solve(start, target)).success]
    assert len(sols) >= 29
    close([sol.x for sol in sols], [np.linalg.solve(MIX, np.arctanh(target))] * len(sols), tol)
    assert solve(STARTS[0], 1.8 * target).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_band_of_probabilities_is_found_from_most_starts(tol):
    """The problem is linear in the logits, so each is at the end of its band that costs less."""
    chance = lambda x: jax.nn.sigmoid(2 * MIX @ x)
    solve = jax.jit(lambda start: minimize(jnp.sum, start, ineq=lambda x: (chance(x) - 0.4, 0.6 - chance(x))))
    sols = [sol for start in STARTS if (sol := solve(start)).success]
    assert len(sols) >= 29
    best = np.where(np.linalg.solve(MIX.T, np.ones(4)) > 0, 0.4, 0.6)
    close([chance(sol.x) for sol in sols], [best] * len(sols), tol)


def test_a_chance_constraint_is_met_after_a_cost_has_thrown_x_into_the_tail(tol):
    solve = lambda start: minimize(lambda x: x, start, ineq=lambda x: jax.scipy.stats.norm.cdf(x) - 0.95)
    sol = jax.jit(jax.vmap(solve))(jnp.array([-5.0, -4, -3]))
    assert sol.success.all()
    close(sol.x, ndtri(0.95), tol)


def test_a_floor_on_market_shares_is_not_traded_for_profit(tol, draw):
    """Revenue per unit rises with each price, until every share is at its floor."""
    shares = lambda price: jax.nn.softmax(jnp.append(3 - price, 0))[:-1]
    solve = lambda units: minimize(lambda price: -units @ price, jnp.full(6, 2.0), ineq=lambda x: shares(x) - 0.08)
    sol = jax.vmap(solve)(jnp.exp(0.2 * draw(64, 6)))
    assert sol.success.all() and sol.steps.max() < 15
    close(sol.x, 3 - np.log(0.08 / (1 - 6 * 0.08)), tol)


@pytest.mark.slow
def test_a_linear_cost_does_not_drive_activations_into_saturation(tol, draw):
    costs = draw(64, 4)
    sol = jax.vmap(lambda c: minimize(lambda x: c @ x, jnp.zeros(4), ineq=lambda x: 0.81 - jnp.tanh(MIX @ x) ** 2))(
        costs
    )
    assert sol.success.all()
    close(sol.objective, -np.arctanh(0.9) * np.abs(costs @ np.linalg.inv(MIX)).sum(axis=1), 10 * tol)


@pytest.mark.slow
def test_a_far_point_is_projected_on_to_a_level_of_a_density(tol, draw):
    points, likely = 5 * draw(64, 6), lambda x: jnp.exp(-squared(x) / 2) - 0.1
    sol = jax.vmap(lambda p: minimize(lambda x: squared(x - p), jnp.full(6, 0.1), ineq=likely))(points)
    assert sol.success.all() and sol.steps.max() < 25
    close(sol.x, np.sqrt(2 * np.log(10)) * points / np.linalg.norm(points, axis=1, keepdims=True), tol)
