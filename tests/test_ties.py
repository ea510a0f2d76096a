"""Derivatives where the solution can slide along a face of the constraints, or nearly can."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

from ipmjax import PrimalDual, minimize, solve_lp, solve_trajectory
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.flat_directions import Face, solve_across
from ipmjax._kkt.krylov import solve_exactly
from ipmjax._kkt.matrices import Jacobian
from ipmjax._kkt.system import Step, System
from ipmjax._rows import Rows
from tests.helpers import close, squared, with_jacobian


@pytest.mark.parametrize("held_rows", [2, 4], ids=["singular", "regular"])
def test_only_the_force_along_the_face_is_left_out(held_rows, draw):
    curvature, metric, held = jnp.array([2.0, 3, 0, 0, 0, 0]), 1 + draw(6) ** 2, jnp.arange(5) < held_rows
    rows, right = draw(5, 6), Step(draw(6), draw(5))
    weights = jnp.where(held, 0.5 * (jnp.arange(5) == 1), 1e30)
    jacobian = Jacobian(Dense(rows), Rows(6, 0, 5))
    system = System(Dense(jnp.diag(curvature)), jacobian, jnp.zeros(6), weights, jnp.full(5, 1e-9))

    def solve(system, right):
        factor = system.factor(jnp.array(1e-15), 1e-9)
        return solve_exactly(system, factor, right, Step(jnp.ones(6), (1 + system.weights) ** -0.5))

    step = jax.jit(lambda: solve_across(Face(curvature == 0, held, metric), solve, system, right))()
    face = null_space(np.vstack([np.eye(2, 6), rows[:held_rows]]))
    sliding = metric * (face @ np.linalg.solve(face.T * metric @ face, face.T @ right.primal))
    assert face.shape[1] == 4 - held_rows and np.abs(step.primal).max() < 100
    close(system.apply(step).primal, right.primal - sliding)
    close(system.apply(step).dual[:held_rows], right.dual[:held_rows])


def test_a_near_tie_does_not_swamp_the_gradient_of_a_batch():
    """Each of these has one solution, but in some the next corner is within float32's tolerance of it."""
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 10, (200, 5, 60))
    values, loss = weights.mean(1) + 0.3 * rng.normal(size=(200, 60)), rng.normal(size=60)

    def outcome(values, weights):
        sol = solve_lp(-values, weights, 0.4 * weights.sum(1), lb=0, ub=1)
        return loss @ sol.x, sol

    with jax.enable_x64(False):
        gradient, sol = jax.jit(jax.vmap(jax.grad(outcome, has_aux=True)))(values, weights)
    assert sol.success.all()
    close(gradient, np.zeros((200, 60)), 0.01)


@pytest.mark.slow
def test_near_ties_in_a_long_schedule_add_nothing_to_the_gradient():
    """A battery trades for a year. Among so many hours, some limits are always left in doubt."""
    hours, rng = 8760, np.random.default_rng(0)
    prices = 50 + 20 * np.sin(np.arange(hours) * np.pi / 12) + 10 * rng.normal(size=(4, hours))

    def mean_charge(prices, capacity):
        sol = minimize(
            lambda x: prices @ (x["buy"] - x["sell"]),
            dict(buy=jnp.zeros(hours), sell=jnp.zeros(hours), charge=jnp.zeros(hours)),
            eq=lambda x: jnp.diff(x["charge"], prepend=0) - 0.95 * x["buy"] + x["sell"] / 0.95,
            bounds=(0, dict(buy=capacity / 4, sell=capacity / 4, charge=capacity)),
        )
        return sol.x["charge"].mean()

    with jax.enable_x64(False):
        solve = jax.jit(jax.value_and_grad(mean_charge, (0, 1)))
        for charge, (by_price, by_capacity) in (solve(year, 1000.0) for year in prices):
            close(by_price, np.zeros(hours), 1e-3)
            close(by_capacity, charge / 1000, 1e-3)  # the whole schedule is in proportion to the capacity


@pytest.mark.parametrize(
    ("mode", "method"),
    [(jax.jacrev, None), pytest.param(jax.jacfwd, PrimalDual(linear_solver="sparse"), marks=pytest.mark.slow)],
)
def test_a_tie_ignores_the_costs_and_follows_the_constraints(mode, method, tol):
    costs, nudge = jnp.array([[1.0, 1, 3], [1, 1, 3], [3, 3, 1]]), jnp.eye(3)

    def solve(p):
        margins = lambda x: (x.sum(0) - p[1], x.sum(1) - p[1])
        return minimize(
            lambda x: jnp.sum((costs + p[0] * nudge) * x), nudge, eq=margins, bounds=(0, None), method=method
        )

    jacobian, sol = with_jacobian(solve, mode)(jnp.array([0.0, 1]))
    by_cost, by_margin = jacobian[..., 0], jacobian[..., 1]
    assert sol.success and 0.1 < sol.x[0, 0] < 0.9
    close(by_cost, 0, tol)
    close([by_margin.sum(0), by_margin.sum(1)], 1, tol)
    close(by_margin[costs == 3], 0, tol)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_free_offset_leaves_the_weights_their_derivative(mode, tol):
    """Every point is inside the margin, so w = sum(c y x), and the two classes' pulls on the offset cancel."""
    points, labels = jnp.array([[1, 0.5], [0.3, 1], [-1, 0.2], [-0.4, -1]]), jnp.array([1.0, 1, -1, -1])
    hinge = lambda w: jnp.maximum(0, 1 - labels * (points @ w[:2] + w[2]))
    solve = lambda prices: minimize(lambda w: squared(w[:2]) / 2 + prices @ hinge(w), jnp.zeros(3))
    jacobian, sol = with_jacobian(solve, mode)(jnp.full(4, 0.1))
    assert sol.success and np.abs(jacobian[2]).max() < 10
    close(jacobian[:2] @ jnp.array([[1, 0], [0, 1], [1, 0], [0, 1]]), (points[:2] - points[2:]).T, tol)


@pytest.mark.slow
def test_equal_prices_along_a_trajectory(tol):
    def bought_first(prices):
        sol = solve_trajectory(
            lambda x, u, k: prices[k] * u[0], lambda x, u, k: x + u, jnp.zeros(1), jnp.zeros((4, 1)),
            ineq=lambda x, u, k: [u, 1 - u], terminal_eq=lambda x: x - 2,
        )  # fmt: skip
        return (sol.x.controls[0, 0],) * 2

    gradient, bought = jax.jit(jax.grad(bought_first, has_aux=True))(jnp.array([2.0, 1, 2, 3]))
    assert 0.1 < bought < 0.9
    close(gradient, np.zeros(4), tol)
