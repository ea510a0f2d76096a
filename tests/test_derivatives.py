import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import hs71
from ipmjax import Status, minimize, solve_lp, solve_qp
from tests.helpers import close, differences, finite, squared, with_jacobian

MODES = [jax.jacfwd, jax.jacrev]


def test_active_constraint_and_its_multiplier():
    def solve(p):
        sol = minimize(lambda x, p: (x - p) ** 2, 0.0, p, ineq=lambda x, p: 1 - x)
        return (jnp.stack([sol.x, sol.duals.ineq, sol.objective]),) * 2

    slope, value = jax.jit(jax.jacfwd(solve, has_aux=True))(2.0)
    close(value, [1, 2, 1])
    close(slope, [0, 2, 2])


def test_slack_constraint_and_coefficients():
    project = lambda p, g, h: minimize(lambda x: squared(x - p), jnp.zeros(2), ineq=lambda x: h - g @ x).x
    jacobians = jax.jit(jax.jacrev(project, (0, 1)))
    close(jacobians(jnp.array([1.0, 2]), jnp.ones(2), 10.0)[0], np.eye(2))
    close(jacobians(jnp.array([3.0, 0]), jnp.array([1.0, 0]), 1.0)[1], [[-1, 0], [0, -2]])


def test_zero_multiplier_on_an_equality():
    solve = lambda p: minimize(lambda x: (x[0] - p) ** 2, [1, 2], eq=lambda x: x[1] - x[0])
    close(with_jacobian(solve)(0.0)[0], [1, 1])


def test_stiff_entropy():
    def solve(b):
        f = lambda x: -0.6 * x[0] - b * x[1] + 0.01 * x @ jnp.log(x)
        return minimize(f, [0.5, 0.5], eq=lambda x: x.sum() - 1, bounds=(0, None))

    slope, sol = with_jacobian(solve)(0.61)
    close([sol.x[0], slope[0]], [1 / (1 + np.e), -100 * np.e / (1 + np.e) ** 2])


def test_value_gradient_and_its_derivative():
    value = lambda a: minimize(lambda z: z**2 / 2 + a * z - 1, 0.3, bounds=(0, 1)).objective
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(value))))(jnp.array([-0.5, 1.0]))
    close(first, [0.5, 0])
    close(second, [-1, 0])


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, MODES)))
def test_second_order_in_a_closure(outer, inner):
    def solve(p):
        free = minimize(lambda z: (6 - p * z[0]) ** 2 / 2 + z[1], [0, 0], ineq=lambda z: p - z[1] ** 2)
        return jnp.array([*free.x, free.duals.ineq])  # 6 / p, -sqrt(p), 1 / (2 sqrt(p))

    second, first = jax.jit(outer(lambda p: (inner(solve)(p),) * 2, has_aux=True))(2.0)
    close(first, [-1.5, -(2**-0.5) / 2, -(2**-1.5) / 4])
    close(second, [1.5, 2**-1.5 / 4, 3 * 2**-2.5 / 8])


def root(p):
    return minimize(lambda x: -x, 0.0, ineq=lambda x: p - x**2).x


@pytest.mark.parametrize("mode", MODES)
def test_second_order_of_a_solution_that_is_linear_in_its_parameter(mode):
    close(jax.jit(mode(mode(lambda p: minimize(lambda x, p: (x - p) ** 2, 0.0, p).x ** 2)))(2.0), 2)
    close(jax.jit(mode(mode(lambda p: minimize(lambda x, p: (x - p) ** 2, 0.0, p).x)))(2.0), 0)


@pytest.mark.slow
def test_third_order():
    close(jax.jit(jax.jacfwd(jax.grad(jax.grad(root))))(4.0), 3 / 8 * 4**-2.5)


@pytest.mark.parametrize(
    "slopes",
    [
        jax.vmap(jax.grad(root)),
        lambda p: jax.grad(lambda p: jax.vmap(jax.jit(root))(p).sum())(p),
        lambda p: jnp.diag(jax.jit(jax.jacfwd(jax.vmap(root)))(p)),
        lambda p: jax.jit(jax.vmap(jax.vmap(jax.jacrev(root))))(p.reshape(2, -1)).ravel(),
        lambda p: jax.jit(jax.grad(lambda p: jax.lax.map(jax.checkpoint(root), p).sum()))(p),
    ],
)
def test_nestings(slopes):
    p = jnp.linspace(1, 4, 300)  # more than one chunk
    close(slopes(p), 0.5 / jnp.sqrt(p))


def test_hessian_of_a_batch():
    p = jnp.linspace(1, 4, 150)
    close(jax.jit(jax.hessian(lambda p: jax.vmap(root)(p).sum()))(p), jnp.diag(-0.25 * p**-1.5))


def test_inside_scan():
    repeated = lambda p: jax.lax.scan(lambda p, _: (root(p), None), p, length=3)[0]
    first, second = jax.jit(jax.value_and_grad(jax.grad(repeated)))(2.0)
    close([first, second], [2 ** (-7 / 8) / 8, -7 / 64 * 2 ** (-15 / 8)])


def test_bounds_fixed_variables_and_start():
    def solve(lower, upper, start):
        return minimize(lambda x: squared(x - jnp.array([-5, 5, 5, 0])), start, bounds=(lower, upper)).x

    lower, upper = jnp.array([-1.0, -jnp.inf, 1, -1]), jnp.array([jnp.inf, 2.0, 1, 1])
    by_lower, by_upper, by_start = jax.jit(jax.jacrev(solve, (0, 1, 2)))(lower, upper, jnp.zeros(4))
    close(by_lower, np.diag([1, 0, 0, 0]))
    close(by_upper, np.diag([0, 1, 1, 0]))
    assert not by_start.any()


def test_module_parameters_and_closed_over_integers():
    class Distance(eqx.Module):
        table: jax.Array
        row: jax.Array

        def __call__(self, x):
            return squared(x - self.table[self.row])

    loss = lambda f: minimize(f, jnp.zeros(2), bounds=(0, None)).x.sum()
    gradient = eqx.filter_jit(eqx.filter_grad(loss))(Distance(jnp.array([[9.0, 9], [1, -1]]), jnp.array(1)))
    close(gradient.table, [[0, 0], [1, 0]])


@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_the_step_limit():
    def memory(max_steps):
        gradient = jax.jit(jax.grad(lambda p: hs71(p, max_steps=max_steps).x.sum()))
        return gradient.lower(jnp.ones(2)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(10_000)


def ball_jacobian(p):
    length = np.linalg.norm(p)
    return (np.eye(len(p)) - np.outer(p, p) / length**2) / length


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_rescaling_changes_nothing(kind, dtype, tol):
    def solve(p, objective, row, unit):
        rows = {kind: lambda x: row * (1 - squared(x / unit)), "bounds": (-5 * unit, 5 * unit)}
        return minimize(lambda x: objective * squared(x / unit - p), jnp.full(3, 0.1 * unit), **rows)

    solve, p = with_jacobian(solve, jax.jacrev), np.array([1, 2, -1], dtype)
    for objective, row, unit in itertools.product(10.0 ** np.linspace(-10, 10, 5, dtype=dtype), repeat=3):
        jacobian, sol = solve(p, objective, row, unit)
        assert sol.success, (objective, row, unit)
        close(sol.x / unit, p / np.linalg.norm(p), tol)
        close(jacobian / unit, ball_jacobian(p), tol)


def test_a_quantile_regression_on_raw_features_has_its_float32_derivative():
    """The answer is a vertex, so it stays as the quantile changes, and is in proportion to the data."""
    rng = np.random.default_rng(0)
    features = np.c_[np.ones(40), rng.uniform(500, 4000, 40), rng.integers(1, 6, 40), rng.uniform(1950, 2020, 40)]
    prices = features @ [-1e6, 150, 8e3, 550] + 2e4 * rng.standard_t(3, 40)

    def solve(p):
        errors = lambda w: p[1] * prices - features @ w
        return minimize(lambda w: jnp.maximum(p[0] * errors(w), (p[0] - 1) * errors(w)).mean(), jnp.zeros(4))

    with jax.enable_x64(False):
        solve = with_jacobian(solve, jax.jacrev)
        for quantile in (0.31, 0.52, 0.73, 0.83):
            jacobian, sol = solve(jnp.array([quantile, 1]))
            assert sol.success
            close(jacobian / sol.x[:, None], [[0, 1]] * 4, 0.01)


@pytest.mark.slow
def test_a_support_vector_machine_on_raw_features_has_its_float32_derivative():
    """Scaling the penalty and the margin together scales the answer, so p . dx/dp = x."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(24, 3)) * [1000, 1, 0.01] + [5000, 0, 0]
    labels = np.sign((features - features.mean(0)) @ [1e-3, 1, 100] + 0.5 * rng.normal(size=24))

    def solve(p):
        hinge = lambda w: jnp.maximum(0, p[1] - labels * (features @ w[:3] + w[3]))
        return minimize(lambda w: squared(w[:3]) / 2 + p[0] * hinge(w).sum(), jnp.zeros(4))

    with jax.enable_x64(False):
        solve = with_jacobian(solve)
        for p in jnp.array([[1, 1], [0.7, 1.2], [3, 0.5]]):
            jacobian, sol = solve(p)
            assert sol.success
            close(jacobian @ p / sol.x, 1, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.parametrize("mode", MODES)
def test_repeated_constraints(kind, mode):
    def solve(p):
        constraint = {kind: lambda x: jnp.array([1, 1, 3]) * (p[2] - x @ x)}
        return minimize(lambda x: squared(x - p[:2]), [0.1, 0.1], **constraint)

    jacobian, _ = with_jacobian(solve, mode)(jnp.array([3.0, 4, 1]))
    close(jacobian, np.c_[ball_jacobian(np.array([3.0, 4])), [0.3, 0.4]])


@pytest.mark.parametrize("mode", MODES)
def test_nearly_dependent_equalities_are_not_damped(mode):
    rows = lambda angle: jnp.array([[1, 0, 0], [1, angle, 0]])
    solve = lambda b, angle: minimize(
        lambda x: squared(x - jnp.array([0, 1, 1])), jnp.zeros(3), eq=lambda x: rows(angle) @ x - b
    )
    solve = with_jacobian(solve, mode)
    for angle in (1e-2, 1e-4, 1e-6, 1e-7):
        jacobian, sol = solve(jnp.array([1, 1 + angle]), angle)
        assert sol.success
        close(angle * jacobian, [[angle, 0], [-1, 1], [0, 0]])


def test_nearly_parallel_active_inequalities_are_not_damped():
    solve = with_jacobian(
        lambda h, angle: solve_qp(np.eye(2), [-3, 0], jnp.array([[1, angle], [1, -angle]]), h, tol=1e-12)
    )
    for angle in (1e-2, 1e-4, 1e-5):
        jacobian, _ = solve(jnp.ones(2), angle)
        close(jacobian * np.array([[1], [angle]]), [[0.5, 0.5], [0.5, -0.5]], 1e-5)


@pytest.mark.slow
def test_moving_one_of_two_equal_constraints_stays_moderate():
    solve = lambda b: solve_qp(np.eye(2), [0, 0], A=[[1, 1], [1, 1]], b=b)
    forward, backward = (with_jacobian(solve, mode)(jnp.ones(2))[0] for mode in MODES)
    close(forward, backward)
    close(forward.sum(axis=1), 0.5)


def test_a_kink_gives_a_slope_between_the_one_sided_ones():
    slope, _ = with_jacobian(lambda p: minimize(lambda x: (x - p) ** 2, 1.0, bounds=(0, None)))(0.0)
    assert 0 <= slope <= 1


@pytest.mark.parametrize("rows", [dict(ineq=lambda x: x), dict(soc=lambda x: x)], ids=["ineq", "soc"])
def test_a_small_entry_of_a_free_minimum_keeps_its_derivative(rows, tol):
    small = np.logspace(-4, -2, 9) ** (1 if tol > 1e-4 else 2.2)
    points = np.c_[np.full(9, 2), small, np.ones(9)]
    solve = lambda p: minimize(lambda x: squared(x - p), jnp.zeros(3), **rows).x
    close(jax.jit(jax.vmap(jax.jacrev(solve)))(points), np.tile(np.eye(3), (9, 1, 1)), 10 * tol)


def test_one_bad_member_disturbs_nothing():
    def solve(weight, target, limit):
        return minimize(lambda x: squared(x - weight * target), jnp.zeros(2), ineq=lambda x: limit - x @ x)

    def loss(weight, targets, limits):
        sol = jax.vmap(solve, (None, 0, 0))(weight, targets, limits)
        return jnp.sum(sol.success * (sol.x.sum(1) + sol.objective)), sol

    targets, limits = jnp.array([[1, 2], [1, 1], [np.nan, 1], [0.1, 0.2]]), jnp.array([1.0, -1, 1, 1])
    gradient, sol = jax.jit(jax.grad(loss, has_aux=True))(1.0, targets, limits)
    assert sol.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.NONFINITE, Status.SUCCESS]
    close(sol.x[::3], [np.array([1, 2]) / 5**0.5, [0.1, 0.2]])
    close(gradient, 2 * (5**0.5 - 1) * 5**0.5 + 0.3)


def test_a_failed_solve_has_zero_derivatives_of_second_order_too():
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(root))))(jnp.array([-1, np.nan, 4]))
    close(first, [0, 0, 0.25])
    close(second, [0, 0, -1 / 32])


def test_a_nan_cotangent_is_not_hidden():
    assert np.isnan(jax.jit(jax.grad(lambda p, weight: weight * root(p)))(4.0, np.nan))


@pytest.mark.slow
def test_inaccurate_keeps_its_derivatives():
    one_short = int(hs71(jnp.array([25.0, 40.0])).steps) - 1
    jacobian, sol = with_jacobian(lambda p: hs71(p, max_steps=one_short))(jnp.array([25.0, 40.0]))
    assert sol.status == Status.INACCURATE
    close(jacobian, differences(lambda p: hs71(jnp.asarray(p)).x, [25, 40], 1e-3), 1e-5)


@pytest.mark.slow
def test_lp_layer_learns_only_with_smoothing():
    solve = with_jacobian(lambda r, mu: solve_lp(-r, A=np.ones(3), b=1, lb=0, smoothing=mu), jax.jacrev)
    rewards = jnp.array([0.1, 0.2, -0.1])
    (flat, exact), (smooth, same) = solve(rewards, 0.0), solve(rewards, 0.01)
    close(exact.x, [0, 1, 0])
    assert (same.x == exact.x).all()
    close(flat, 0)

    def central(r):  # w = mu / (nu - r), with nu such that the weights sum to 1
        from scipy.optimize import brentq

        return 0.01 / (brentq(lambda nu: np.sum(0.01 / (nu - r)) - 1, r.max() + 1e-9, 9, xtol=1e-15) - r)

    close(smooth, differences(central, rewards))

    gradient = jax.jit(
        jax.grad(lambda r: squared(solve_lp(-r, A=np.ones(3), b=1, lb=0, smoothing=0.01).x - np.eye(3)[2]))
    )
    for _ in range(100):
        rewards -= 0.2 * gradient(rewards)
    close(solve(rewards, 0.0)[1].x, [0, 0, 1])


@pytest.mark.slow
def test_smoothing_to_second_order_in_minimize():
    solve = lambda p: minimize(lambda x: (x - p) ** 2 / 2, 1.0, bounds=(0, None), smoothing=0.1).x
    central = lambda p: (p + jnp.sqrt(p**2 + 0.4)) / 2
    both = lambda function: jax.jit(jax.vmap(jax.value_and_grad(jax.grad(function))))(jnp.array([-1.0, 0, 2]))
    close(both(solve), both(central))


@pytest.mark.slow
def test_smoothing_without_an_interior_is_still_finite():
    solve = lambda q: solve_qp(np.eye(2), q, [[1, 0], [-1, 0], [0, 0]], [0, 0, 0], smoothing=0.1)
    jacobian, sol = with_jacobian(solve)(jnp.ones(2))
    assert sol.success and finite(jacobian)
    close(jacobian, [[0, 0], [0, -1]])
