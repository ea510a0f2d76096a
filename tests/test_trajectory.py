import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import pendulum
from ipmjax import PredictorCorrector, Status, minimize, shift_trajectory, solve_trajectory
from tests.helpers import close, finite, squared, trees_close

N = 8
dynamics = lambda x, u, k, p: x + 0.3 * u + 0.05 * p[0] * jnp.sin(x[::-1] + k)
cost = lambda x, u, k, p: squared(u) + 0.1 * p[1] * squared(x) + 0.1 * x[0] * u[1]
obstacle = lambda x, u, k, p: {"disc": squared(x - jnp.array([1.1, 1.3])) - p[2] ** 2}
terminal_cost = lambda x, p: jnp.cos(x[1])
terminal_eq = lambda x, p: x @ x - 8 * p[3]


@pytest.mark.slow
def test_equals_the_same_problem_given_to_minimize():
    guess = jnp.linspace(0, 2, N + 1)[:, None] * jnp.array([0.8, 1.2])

    def staged(p):
        sol = solve_trajectory(
            cost, dynamics, p[4:6], jnp.ones((N, 2)), p, terminal_cost=terminal_cost, ineq=obstacle,
            terminal_eq=terminal_eq, terminal_ineq=lambda x, p: 1.2 + x[0] - x[1], states=guess,
            state_bounds=([0.05, -9], None), control_bounds=(None, p[6]), tol=1e-10,
        )  # fmt: skip
        duals = sol.duals
        parts = (
            *sol.x,
            sol.objective,
            duals.dynamics,
            duals.ineq["disc"],
            duals.terminal_eq,
            duals.terminal_ineq,
        )
        return parts, (parts, sol)

    def dense(p):
        along = lambda function, v: jax.vmap(function, (0, 0, 0, None))(v[0][:-1], v[1], jnp.arange(N), p)
        sol = minimize(
            lambda v: along(cost, v).sum() + terminal_cost(v[0][-1], p),
            (guess, jnp.ones((N, 2))),
            eq=lambda v: (v[0][0] - p[4:6], v[0][1:] - along(dynamics, v), terminal_eq(v[0][-1], p)),
            ineq=lambda v: (along(obstacle, v)["disc"], 1.2 + v[0][-1, 0] - v[0][-1, 1], v[0][1:, 0] - 0.05),
            bounds=(None, (None, p[6])),
            tol=1e-10,
        )
        eq, ineq = sol.duals.eq, sol.duals.ineq
        parts = (*sol.x, sol.objective, eq[1], ineq[0], eq[2], ineq[1])
        return parts, (parts, sol)

    p = jnp.array([1, 1, 0.5, 1, 0, 0, 1.0])
    jacobian, (values, sol) = jax.jit(jax.jacrev(staged, has_aux=True))(p)
    expected_jacobian, (expected, _) = jax.jit(jax.jacfwd(dense, has_aux=True))(p)
    assert sol.success and min(sol.duals.ineq["disc"].max(), sol.duals.upper.controls.max()) > 0.01
    trees_close(values, expected)
    trees_close(jacobian, expected_jacobian, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_cart_pole_swing_up(dtype):
    def cart_pole(x, u, k):
        sin, cos = jnp.sin(x[1]), jnp.cos(x[1])
        acceleration = (u[0] + 0.3 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return x + 0.04 * jnp.array([x[2], x[3], acceleration, -(acceleration * cos + 9.81 * sin) / 0.5])

    upright = np.array([0, np.pi, 0, 0], dtype)
    limits = np.array([1, np.inf, np.inf, np.inf])
    sol = solve_trajectory(
        lambda x, u, k: 0.04 * u @ u, cart_pole, np.zeros(4, dtype), np.zeros((60, 1), dtype),
        terminal_eq=lambda x: x - upright, control_bounds=(-20, 20), state_bounds=(-limits, limits),
    )  # fmt: skip
    assert sol.success
    states, controls = sol.x
    close(states[-1], upright, 1e-4)
    close(states[1:], jax.vmap(cart_pole)(states[:-1], controls, jnp.arange(60)), 1e-4)


@pytest.mark.slow
def test_batch_in_float32():
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (64, 2))
    solve = jax.jit(jax.vmap(jax.grad(lambda x: (squared((sol := pendulum(x, 50)).x.controls), sol), has_aux=True)))
    (gradient, single), (exact, double) = solve(starts.astype(np.float32)), solve(starts)
    assert single.success.all() and double.success.all() and finite(gradient)
    close(single.x.controls, double.x.controls, 1e-2)
    assert np.median(abs(gradient - exact) / (1 + abs(exact))) < 1e-3


@pytest.mark.slow
def test_closed_loop_with_shifted_warm_starts():
    def advance(plan, _):
        plan = pendulum(plan.x.states[1] + 0.002, 30, warm_start=shift_trajectory(plan))
        return plan, plan

    first = pendulum(jnp.array([1.0, 0.5]), 30)
    _, plans = jax.lax.scan(advance, first, length=100)
    assert plans.success.all() and 2 * plans.steps.mean() <= first.steps
    assert abs(plans.x.states[-1, 0]).max() < 0.2
    close(shift_trajectory(plans).x.controls[:, :-1], plans.x.controls[:, 1:])


@pytest.mark.slow
def test_pinned_states_tables_and_unreachable_goals():
    def solve(goal):
        lower = jnp.full((6, 1), -np.inf).at[3].set(goal)
        upper = jnp.full((6, 1), np.inf).at[3].set(goal)
        return solve_trajectory(
            lambda x, u, k, weights: weights[k] * u @ u, lambda x, u, k, _: x + u, [0.0], np.zeros((5, 1)),
            np.array([1.0, 2, 2, 1, 1]), state_bounds=(lower, upper), control_bounds=(-1, 1),
        )  # fmt: skip

    jacobian, sol = jax.jit(jax.vmap(jax.jacfwd(lambda g: ((sol := solve(g)).x.controls, sol), has_aux=True)))(
        jnp.array([1.0, 5])
    )
    assert sol.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE]
    close(sol.x.controls[0, :, 0], [0.5, 0.25, 0.25, 0, 0])
    close(jacobian[..., 0], [[0.5, 0.25, 0.25, 0, 0], [0] * 5])


@pytest.mark.slow
def test_memory_is_linear_and_the_program_constant_in_the_horizon():
    def build(horizon):
        lowered = jax.jit(jax.grad(lambda x: squared(pendulum(x, horizon).x.controls))).lower(jnp.ones(2))
        return lowered.compile().memory_analysis().temp_size_in_bytes, lowered.as_text().count("\n")

    (short_bytes, short_lines), (long_bytes, long_lines) = build(500), build(5000)
    assert long_bytes <= 12 * short_bytes and long_lines == short_lines


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(controls=np.zeros(5)), r"controls\[:, None\]"),
        (dict(states=np.zeros((5, 2))), r"states has shape \(5, 2\), expected .*\(6, 2\)"),
        (dict(dynamics=lambda x, u, k: u), "dynamics returned shape"),
        (dict(stage_cost=lambda x, u, k: x), "stage_cost must return a scalar"),
        (dict(control_bounds=(np.zeros(3), None)), "control_bounds"),
        (dict(controls=np.zeros((3, 2)), control_bounds=[(-1, 1), (0, 2)]), "control_bounds looks like SciPy"),
        (dict(state_bounds=((-1, 1), (0, 2))), "state_bounds looks like SciPy"),
        (dict(method=PredictorCorrector()), "does not take trajectory"),
    ],
)
def test_bad_input(change, message):
    given = dict(
        stage_cost=lambda x, u, k: x @ x,
        dynamics=lambda x, u, k: x + u,
        initial_state=[0, 0],
        controls=np.zeros((5, 1)),
    )
    with pytest.raises(ValueError, match=message):
        solve_trajectory(**given | change)
