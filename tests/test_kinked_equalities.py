"""Kinks in equalities and dynamics, which are lifted on trial."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm
from scipy.optimize import linprog

from ipmjax import PredictorCorrector, PrimalDual, Status, minimize, solve_trajectory
from tests.helpers import close, lifted, squared, with_jacobian

OUTSIDE, INSIDE = np.array([2, 0.3, -1.5]), np.array([0.2, 0.1, -0.1])
MIXED = np.array([[1.0, -1, 1], [-1, 1, 1]])


def gross(x):
    return jnp.abs(x).sum() - 1


def along_face(signs):
    return np.diag(np.abs(signs)) - np.outer(signs, signs) / np.abs(signs).sum()


def project(point, **options):
    return minimize(lambda x: squared(x - point), point, eq=gross, **options)


@pytest.mark.parametrize(
    ("eq", "count"),
    [
        (gross, 3),
        (lambda x: -gross(x), 3),
        (lambda x: x.max() - 1, 1),
        (lambda x: x[0] - norm(x[1:]), 1),
        (lambda x: (norm(x) - 1, gross(x)), 3),
        (lambda x: x[0] - 0.9 * jnp.maximum(x[1], 0) - jnp.minimum(x[1], 0) / 0.9, 1),
        (lambda x: x[0] * jnp.abs(x[1]) + jnp.abs(x[2]), 1),
        (lambda x: x[0] - jnp.interp(x[1], np.arange(4.0), np.array([0.0, 1, 3, 7])), 3),
        (lambda x: 2 * norm(x) - 1, 0),
        (lambda x: jnp.abs(x[0]) - jnp.abs(x[1]), 0),
        (lambda x: x[0] - jnp.clip(x[1], -1, 1), 0),
        (lambda x: MIXED @ jax.nn.relu(x), 0),
        (lambda x: jax.nn.relu(x[0] - np.arange(2001.0)).mean() - 1, 0),
    ],
)
def test_what_is_tried(eq, count):
    assert lifted(squared, eq=eq)[0] == count


def test_traced_weights_are_tried_unless_they_are_a_layer():
    counts = []
    for weights in (np.ones(3), np.ones((2, 3))):
        jax.eval_shape(lambda w: counts.append(lifted(squared, eq=lambda x: w @ jnp.abs(x) - 1)[0]), weights)
    assert counts == [3, 0]


def test_a_gross_exposure_is_met_from_outside_and_from_inside(tol):
    slope, sol = jax.vmap(with_jacobian(project))(jnp.array([OUTSIDE, INSIDE]))
    assert sol.success.all()
    close(sol.x, [[0.75, 0, -0.25], [0.4, 0.3, -0.3]], tol)
    close(slope, [along_face([1, 0, -1]), along_face([1, 1, -1])], tol)
    close(np.abs(sol.duals.eq), [2.5, 0.4], tol)


def test_a_point_that_all_but_meets_the_equality_is_held_to_it_and_so_is_its_derivative(tol):
    misses = np.append(10.0 ** -np.arange(1, 10), 0)
    points = np.append(1 - misses, 1 + misses)[:, None] * np.array([0.5, 0.3, -0.2])
    slope, sol = jax.vmap(with_jacobian(project))(jnp.asarray(points))
    assert sol.success.all()
    close(jax.vmap(gross)(sol.x), 0, tol / 25)
    close(slope, [along_face([1, 1, -1])] * len(points), tol)


@pytest.mark.slow
def test_random_points_in_any_units_are_shrunk_to_a_gross_exposure(tol):
    rng = np.random.default_rng(0)
    points, units = 2 * rng.normal(size=(64, 8)), 10 ** rng.uniform(-5, 5, (3, 64))

    def solve(point, length, cost, row):
        f, eq = lambda x: cost * squared(x / length - point), lambda x: row * gross(x / length)
        return minimize(f, jnp.full(8, length), eq=eq)

    sol = jax.vmap(solve)(points, *units)
    assert sol.success.all()
    shrinkage = np.max((np.cumsum(-np.sort(-np.abs(points)), axis=1) - 1) / np.arange(1, 9), axis=1, keepdims=True)
    close(sol.x / units[0][:, None], np.sign(points) * np.maximum(np.abs(points) - shrinkage, 0), tol)


@pytest.mark.slow
def test_one_derivative_covers_rows_that_fit_exactly_and_a_row_on_its_kink(tol):
    """Three points are projected on to the graph of relu: from its slope, its flat part and below its corner."""
    solve = lambda point: minimize(lambda x: squared(x - point), jnp.ones(6), eq=lambda x: x[:3] - jax.nn.relu(x[3:]))
    slope, sol = with_jacobian(solve, jax.jacrev)(jnp.array([1.0, 0, -2, 1, -1, 1]))
    assert sol.success
    close(sol.x, [1, 0, 0, 1, -1, 0], tol)
    tangents = np.array([[1, 0, 0, 1, 0, 0] / np.sqrt(2), [0, 0, 0, 0, 1, 0]])
    close(slope, tangents.T @ tangents, tol)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, PrimalDual(hessian="lbfgs")], ids=["default", "lbfgs"])
def test_a_warm_start_keeps_the_derivative_of_a_total_that_costs_nothing(method, tol):
    """The objective's own kink holds one of the total's terms at 0."""

    def solve(point, **options):
        f, total = lambda x: squared(x[:3] - point) + jnp.abs(x[:3]).sum(), lambda x: x[3] - jnp.abs(x[:3]).sum()
        return minimize(f, jnp.ones(4), eq=total, method=method, **options)

    point = jnp.array([1.0, -2, 0.1])
    slope, sol = with_jacobian(lambda point: solve(point, warm_start=solve(point)))(point)
    assert sol.success
    close(slope, [[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, -1, 0]], 10 * tol)


@pytest.mark.slow
def test_a_slight_cost_of_trading_holds_a_position_in_the_derivative(tol):
    budget = lambda x: x.sum() + 1e-3 * jnp.abs(x - 1).sum() - 3
    solve = lambda wish: minimize(lambda x: squared(x - wish) - x.sum(), jnp.ones(3), eq=budget)
    slope, sol = with_jacobian(solve)(jnp.array([1.5, 1, 0.5]))
    assert sol.success
    along = np.array([0.999, 0, -1.001])
    close(slope, np.outer(along, along) / squared(along), tol)


@pytest.mark.slow
def test_smoothing_reaches_a_weight_that_the_equality_holds_at_zero(tol):
    solve = lambda point, smoothing: project(point, smoothing=smoothing)
    slope, sol = jax.vmap(with_jacobian(solve), (None, 0))(jnp.asarray(OUTSIDE), jnp.array([0, 0.1]))
    assert sol.success.all() and slope[1, 1, 1] > 0.01
    close(slope[0], along_face([1, 0, -1]), tol)


@pytest.mark.slow
def test_other_kinks_stay_lifted_after_a_trial_has_failed(tol):
    def f(x):
        return squared(x[:3] - INSIDE) + squared(x[3:] - OUTSIDE) / 2 + jnp.abs(x[3:]).sum()

    sol = minimize(f, jnp.append(INSIDE, jnp.ones(3)), eq=lambda x: gross(x[:3]))
    assert sol.success
    close(sol.x, [0.4, 0.3, -0.3, 1, 0, -0.5], tol)


@pytest.mark.slow
def test_the_sparse_pattern_covers_the_equality_as_written(tol, draw):
    point = draw(40)
    sparse, total = PrimalDual(linear_solver="sparse"), jnp.abs(point).sum() + 20
    sol = minimize(lambda x: squared(x - point), point, eq=lambda x: jnp.abs(x).sum() - total, method=sparse)
    assert sol.success
    close(sol.x, point + np.sign(point) / 2, tol)


@pytest.mark.slow
def test_no_claim_rests_on_the_trial(tol):
    """Above the V there is no end, but on it there is, until x is free to move."""

    def highest(reach):
        bounds = jnp.array([0.5, -jnp.inf]), jnp.array([reach, jnp.inf])
        return minimize(lambda x: -x[1], jnp.ones(2), eq=lambda x: x[1] - jnp.abs(x[0]), bounds=bounds)

    sol = jax.vmap(highest)(jnp.array([2, jnp.inf]))
    assert sol.status.tolist() == [Status.SUCCESS, Status.UNBOUNDED]
    close(sol.x[0], [2, 2], tol)
    boxes = jnp.array([[0.01, 0.2], [1, 2]])
    sol = jax.vmap(lambda box: project(jnp.full(3, 0.1), bounds=(box[0], box[1])))(boxes)
    assert (sol.status == Status.INFEASIBLE).all()


@pytest.mark.slow
def test_the_way_to_read_the_equality_follows_a_traced_sign(tol):
    solve = lambda sign: minimize(lambda x: squared(x - OUTSIDE), jnp.ones(3), eq=lambda x: sign * gross(x))
    sol = jax.vmap(solve)(jnp.array([2.0, -2.0]))
    assert sol.success.all()
    close(sol.x, [[0.75, 0, -0.25]] * 2, tol)


@pytest.mark.slow
def test_a_nonlinear_objective_on_a_sum_of_norms(tol):
    point = np.array([[3.0, 4], [0.1, 0.2]])
    sol = minimize(lambda x: jnp.log1p(squared(x - point)), jnp.ones((2, 2)), eq=lambda x: norm(x, axis=1).sum() - 1)
    assert sol.success
    close(sol.x, [[0.6, 0.8], [0, 0]], tol)


@pytest.mark.slow
def test_a_battery_with_losses_and_the_worth_of_its_efficiency(tol):
    prices = 1 + 0.5 * np.sin(np.arange(24) / 3) + 0.05 * np.random.default_rng(0).normal(size=24)

    def cost(efficiency):
        charge = lambda level, power, k: level + jnp.where(power > 0, efficiency * power, power / efficiency)
        bill = lambda level, power, k: jnp.asarray(prices)[k] * power[0]
        sol = solve_trajectory(bill, charge, 1.0, jnp.zeros((24, 1)), state_bounds=(0, 4), control_bounds=(-1, 1))
        return sol.objective, sol

    def reference(efficiency):
        levels = np.hstack([efficiency * np.tri(24), -np.tri(24) / efficiency])
        return linprog([*prices, *-prices], np.vstack([levels, -levels]), [3] * 24 + [1] * 24, bounds=(0, 1)).fun

    worth, sol = jax.jit(jax.grad(cost, has_aux=True))(0.87)
    assert sol.success and (np.abs(sol.x.controls) < tol).any()
    close([sol.objective, worth], [reference(0.87), (reference(0.87001) - reference(0.86999)) / 2e-5], tol)


def test_a_trial_is_left_out_where_it_would_not_fit_in_memory():
    sol = project(jnp.asarray(INSIDE), method=PrimalDual(linear_solver="dense", memory_limit=1000))
    assert sol.success
    close(sol.x, [0.4, 0.3, -0.3])


def test_a_method_for_convex_problems_still_refuses_such_an_equality():
    with pytest.raises(ValueError, match="not provably affine"):
        project(jnp.asarray(OUTSIDE), method=PredictorCorrector())
