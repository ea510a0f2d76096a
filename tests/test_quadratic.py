import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

from benchmarks.workloads import random_qps
from ipmjax import ActiveSet, PredictorCorrector, PrimalDual, Status, minimize, solve_lp, solve_qp
from tests.helpers import close, differences, finite, squared, trees_close, with_jacobian

METHODS = [PredictorCorrector(), ActiveSet(), PrimalDual()]


def test_float32_data_with_x64_on():
    ones = np.ones(30, np.float32)
    sol = solve_qp(np.eye(30, dtype=np.float32), ones, np.stack([ones, -ones]), [1, 1])
    assert sol.success and sol.x.dtype == sol.objective.dtype == np.float32
    close(sol.x, -1 / 30, 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_constraints_or_empty_arrays(method):
    close(solve_qp(5, -5, method=method).x, [1])
    sol = solve_qp([[5]], [-5], np.zeros((0, 1)), np.zeros(0), [], [], method=method)
    close(sol.x, [1])
    assert sol.success and sol.duals.ineq.shape == (0,)


@pytest.mark.parametrize("infinity", [np.inf, 1e20])
def test_infinite_right_hand_side(infinity):
    G = [[-1.0, 2], [-2, -1], [-1, 0], [1, 0], [0, -1], [0, 1]]
    data = [np.array(a) for a in ([[8.0, 2], [2, 10]], [1.5, -2], G, [6, -2, 0, 20, 0, infinity])]
    gradients, sol = with_jacobian(lambda data: solve_qp(*data), jax.jacrev)(data)
    close(sol.x, [0.7625, 0.475])
    assert finite(gradients) and sol.duals.ineq[-1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_zero_rows_dependent_equalities_and_fixed_variables(method):
    A, b = [[0, 0, 0], [0, 1, 1], [0, 2, 2]], [0, 3, 6]
    sol = solve_qp(np.eye(3), [1, 0, 0], [[0, 0, 0]], [0], A, b, [-9, 1, -9], [9, 1, 9], method=method)
    assert sol.success
    close(sol.x, [-1, 1, 2])
    close(sol.duals.lower[1] - sol.duals.upper[1], -1)


def test_indefinite_matrix():
    P, G = [[1, 2, 0], [2, 3, 4], [0, 4, 1]], [[1, 2, 1], [2, 0, 1], [-1, 2, -1]]
    sol = solve_qp(P, [3, 2, 3], G, [3, 2, -2], [1, 1, 1], 1)
    assert sol.status == Status.NOT_CONVEX and "minimize" in sol.message and finite(sol.x)


def test_small_negative_curvature_is_not_hidden_by_large_positive():
    assert solve_qp(np.diag([1e4, -1e-4]), [0, 0], lb=-1, ub=1).status == Status.NOT_CONVEX


@pytest.mark.parametrize("dust", [1e-17, -1e-17])
def test_rounding_errors_where_the_data_means_zero(dust):
    P = np.diag([1, dust, dust]) + dust * (1 - np.eye(3))
    sol = solve_qp(P, [-1, 1, 2], [[1, -1, -1], [0, 1, -1]], [dust, dust], lb=0, ub=1e6)
    assert sol.success
    close(sol.x, 0)


def test_only_the_symmetric_part_counts():
    close(solve_qp([[2, 2], [0, 2]], [-3, -3], lb=-9, ub=9).x, [1, 1])


@pytest.mark.parametrize("position", range(8))
def test_nan_in_any_argument(position):
    data = [
        np.eye(2),
        np.ones(2),
        np.ones((1, 2)),
        np.ones(1),
        np.ones((1, 2)),
        np.ones(1),
        -np.ones(2),
        np.ones(2),
    ]
    data[position].flat[0] = np.nan
    sol = solve_qp(*data)
    assert sol.status == Status.NONFINITE and finite((sol.x, sol.duals))


def test_impossible_limits():
    solve = lambda h, lb: solve_qp(np.eye(2), [1, 1], [[1, 1]], h, [[1, 1]], 1, lb, 1).status
    assert solve(-np.inf, 0) == solve(1, np.inf) == solve(1, 2) == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_random_lps_agree_with_highs_and_failures_carry_proof(dtype):
    rng, count, n = np.random.default_rng(0), 300, 6
    draw = lambda *shape: rng.normal(size=(count, *shape)).astype(dtype)
    c, G, h, A, b = draw(n), draw(5, n), draw(5), draw(2, n), draw(2)
    lb = np.where(draw(n) > 0, -1, -np.inf).astype(dtype)
    ub = np.where(draw(n) > 0.8, np.maximum(lb, -1), np.inf).astype(dtype)
    sol = jax.tree.map(np.asarray, jax.vmap(solve_lp)(c, G, h, A, b, lb, ub))
    tol, seen = (1e-6 if dtype == np.float64 else 2e-3), []
    for k in range(count):
        peer = lambda cost, k=k: scipy.optimize.linprog(cost, G[k], h[k], A[k], b[k], np.c_[lb[k], ub[k]])
        x, (z, y, low, high) = (
            sol.certificate.x[k],
            (part[k] for part in jax.tree.leaves(sol.certificate.duals)),
        )
        seen.append(sol.status[k])
        if sol.status[k] == Status.SUCCESS:
            close(sol.objective[k], peer(c[k]).fun, tol)
        elif sol.status[k] == Status.INFEASIBLE:
            assert peer(0 * c[k]).status == 2 and min(*z, *low, *high) >= 0
            close(G[k].T @ z + A[k].T @ y - low + high, 0, tol)
            assert h[k] @ z + b[k] @ y - lb[k][low > 0] @ low[low > 0] + ub[k][high > 0] @ high[high > 0] < 0
        elif sol.status[k] == Status.UNBOUNDED:
            assert peer(0 * c[k]).status == 0 and c[k] @ x < 0
            assert max(*G[k] @ x, *abs(A[k] @ x), *-x[lb[k] > -np.inf], *x[ub[k] < np.inf]) < tol
    counts = [seen.count(status) for status in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)]
    assert min(counts) > 10 and sum(counts) >= (count if dtype == np.float64 else 0.98 * count)


def test_large_solutions_are_not_taken_for_failures():
    for size in (1e6, 1e9, 1e12):
        for cost, sign in ((1, -1), (-1, 1)):
            sol = solve_lp([cost], [[sign]], [sign * size])
            assert sol.success
            close(sol.x / size, 1)
        close(solve_qp([[1 / size]], [-1], [[-1]], [0]).x / size, 1)


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_in_all_eight_arguments(method):
    P, x, G, _, A, _ = (a[0] for a in random_qps(1, 6, 3, 1))
    z, y, low, high = np.array([0.7, 0, 2.3]), np.array([-1.6]), 0.4 * np.eye(6)[0], 3.1 * np.eye(6)[1]
    q = low - high - P @ x - G.T @ z - A.T @ y
    data = [P, q, G, G @ x + (z == 0), A, A @ x, x - (low == 0), x + (high == 0)]
    flat, unravel = ravel_pytree(data)

    def outputs(flat):
        sol = solve_qp(*unravel(flat), method=method, tol=1e-11)
        return ravel_pytree((sol.x, sol.objective, sol.duals))[0], sol

    solve = jax.jit(jax.jacrev(lambda flat: ((both := outputs(flat))[0], both), has_aux=True))
    jacobian, (_, sol) = solve(flat)
    assert sol.success
    trees_close(jax.tree.leaves(sol.duals), [z, y, low, high])
    close(jacobian, differences(lambda flat: solve(flat)[1][0], flat), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(4, 8, 1), (10, 20, 3), (50, 100, 10)])
def test_random_qps_in_float32(size):
    data = random_qps(1000 if size[0] < 50 else 200, *size)
    solve = jax.jit(jax.vmap(jax.grad(lambda data: (squared((sol := solve_qp(*data)).x), sol), has_aux=True)))
    gradients, single = solve([a.astype(np.float32) for a in data])
    double = jax.vmap(solve_qp)(*data)
    assert double.success.all() and single.success.mean() >= 0.999 and finite(gradients)
    assert np.mean(abs(single.x - double.x).max(1) < 1e-3) >= 0.99


def test_rescaling_changes_nothing():
    P, q, G, h, A, b = (a[0] for a in random_qps(1, 10, 20, 3))
    solve = with_jacobian(lambda q, f, g, a: solve_qp(f * P, f * q, g[:, None] * G, g * h, a[:, None] * A, a * b))
    reference, rng = solve(q, 1.0, np.ones(20), np.ones(3)), np.random.default_rng(0)
    for f in (1e-10, 1e-4, 1e4, 1e10):
        jacobian, sol = solve(q, f, 10 ** rng.uniform(-8, 8, 20), 10 ** rng.uniform(-8, 8, 3))
        assert sol.success
        trees_close((jacobian, sol.x), (reference[0], reference[1].x), 1e-5)


def test_bad_members_leave_a_shared_gradient_right():
    P, q, G, h, A, b = random_qps(4, 4, 8, 1, shared=True)

    def loss(G, q, h):
        sol = jax.vmap(lambda q, h, b: solve_qp(P, q, G, h, A, b, -50, 50))(q, h, b)
        return squared(sol.x), sol

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    q[1, 0], h[2] = np.nan, -1e4
    mixed, sol = gradient(G, q, h)
    assert sol.status.tolist() == [0, Status.NONFINITE, Status.INFEASIBLE, 0]
    good = lambda G: sum(squared(solve_qp(P, q[k], G, h[k], A, b[k], tol=1e-11).x) for k in (0, 3))
    close(mixed, differences(good, G), 1e-5)


@pytest.mark.parametrize("method", [PredictorCorrector(), ActiveSet()])
def test_warm_start(method):
    P, q, *rest = random_qps(50, 10, 20, 3)
    cold = jax.jit(jax.vmap(lambda *data: solve_qp(*data, method=method)))
    warm = jax.jit(jax.vmap(lambda earlier, *data: solve_qp(*data, method=method, warm_start=earlier)))
    first, moved = cold(P, q, *rest), cold(P, 1.01 * q, *rest)
    again = warm(first, P, 1.01 * q, *rest)
    assert again.success.all() and 2 * again.steps.mean() <= moved.steps.mean()
    close(again.x, moved.x, 1e-4)
    assert (warm(first, P, q, *rest).steps == 1).all()


def test_active_set_is_exact_and_refuses_singular_matrices():
    P, q, G, h, A, b = random_qps(50, 10, 20, 3)
    P[0], h[1] = np.ones((10, 10)), -100
    G[1, 0] = -G[1, 1]
    sol = jax.vmap(lambda *data: solve_qp(*data, method=ActiveSet()))(P, q, G, h, A, b)
    assert sol.status.tolist() == [Status.NOT_CONVEX, Status.INFEASIBLE] + [0] * 48
    assert max(part[2:].max() for part in jax.tree.leaves(sol.residuals)) < 1e-11
    slack = h - np.einsum("bij,bj->bi", G, sol.x)
    assert (sol.duals.ineq[2:][slack[2:] > 1e-9] == 0).all()


@pytest.mark.slow
def test_functions_can_go_to_the_convex_method():
    P, q, G, h, A, b = (a[0] for a in random_qps(1, 4, 8, 1))
    constraints = dict(ineq=lambda x: h - G @ x, eq=lambda x: b - A @ x)
    stated = with_jacobian(
        lambda q: minimize(lambda x: x @ P @ x / 2 + q @ x, np.zeros(4), method=PredictorCorrector(), **constraints)
    )
    trees_close(stated(q), with_jacobian(lambda q: solve_qp(P, q, G, h, A, b))(q))


@pytest.mark.parametrize(
    ("f", "affine"),
    [
        (lambda x: jnp.mean(x[::-1] / 2) + jnp.cumsum(x).at[0].add(x[1])[np.array([1, 0])].sum(), True),
        (lambda x: jnp.trace(jnp.diag(x)) + jnp.where(np.array([True, False]), x, 0).sum(), True),
        (lambda x: x[0] * x[1], False),
        (lambda x: 1 / x[0], False),
        (lambda x: jnp.where(x[0] > 0, x[0], 0), False),
        (lambda x: jax.nn.relu(x[0]), False),
        (lambda x: x.astype(int).sum(), False),
        (lambda x: x[x.argmax()], False),
    ],
)
def test_only_provably_affine_problems_default_to_the_convex_method(f, affine):
    assert (jax.eval_shape(lambda: minimize(f, [1.0, 2.0], bounds=(0, 3))).certificate is not None) == affine
