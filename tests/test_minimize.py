"""Known answers, hard starts and honest failures of the general method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from benchmarks.workloads import hs71, hs71_constants
from ipmjax import PrimalDual, Status, minimize
from tests.helpers import close, finite, squared


def test_hs71_meets_its_kkt_conditions_with_the_documented_signs():
    sol = hs71(jnp.array([25.0, 40.0]))
    assert sol.success and sol.steps <= 9
    close(sol.objective, 17.0140173, 1e-8)
    x, duals = sol.x, sol.duals
    gradient = jax.grad(lambda x: x[0] * x[3] * x[:3].sum() + x[2])(x)
    close(gradient - duals.ineq * jnp.prod(x) / x - duals.eq * 2 * x - duals.lower + duals.upper, 0, 1e-7)
    assert max(jax.tree.leaves(sol.residuals)) < 1e-7
    assert duals.soc is None and duals.psd is None and sol.history is None


def test_half_disc():
    f = lambda x: (x[0] - 1) ** 2 + 2 * (x[1] - 2) ** 2
    sol = minimize(f, [-3.0, -3.0], ineq=lambda x: [1 - x @ x, x[0] + x[1]])
    close(sol.x, [0.3116, 0.9502], 1e-4)


def test_polygon():
    f = lambda x: (x[0] - 1) ** 2 + (x[1] - 0.5) ** 2
    sol = minimize(f, [0, 0], ineq=lambda x: (1 - x[0] - x[1], 1.5 - 3 * x[0] - x[1]), bounds=(0, None))
    close(sol.x, [0.4, 0.3])
    assert sol.duals.upper is None


def test_pytrees_keep_their_shapes():
    sol = minimize(
        lambda x, p, power: jnp.sum((x["w"] - p["target"]) ** power) + (x["b"] - 3) ** 2,
        {"w": np.zeros((2, 2)), "b": 0},
        {"target": np.array([[1.0, -1], [2, 0.5]]), "name": "static"},
        2,
        ineq=lambda x, *_: {"cap": 1.5 - x["w"], "off": jnp.inf},
        bounds=({"w": 0, "b": None}, {"w": None, "b": 2}),
    )
    close(sol.x["w"], [[1, 0], [1.5, 0.5]])
    close(sol.duals.ineq["cap"], [[0, 0], [1, 0]])
    close([sol.x["b"], sol.duals.upper["b"], sol.duals.ineq["off"]], [2, 2, 0])


def test_equal_bounds():
    sol = minimize(lambda x: x[0] * (3 + x[1] ** 2), [5, 5], bounds=([1, -10], [1, 10]))
    close(sol.x, [1, 0])
    close(sol.duals.lower[0] - sol.duals.upper[0], 3)


def test_fixed_variable_where_its_derivative_is_infinite():
    sol = minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [5, 5], bounds=([0, -10], [0, 10]))
    assert sol.success
    close(sol.x, [0, 1])


def test_rows_of_zeros():
    sol = minimize(lambda x: x**2 / 2 + x, 3.0, eq=lambda x: 0 * x, ineq=lambda x: 0 * x)
    assert sol.success
    close(sol.x, -1)


def test_more_equalities_than_variables():
    sol = minimize(lambda x: (x - 3) ** 2, 3.0, eq=lambda x: [jnp.sin(x), jnp.sin(2 * x)])
    assert sol.success and max(map(abs, sol.duals.eq)) < 10
    close(sol.x, np.pi)


def test_opposed_inequalities_leave_no_interior():
    sol = minimize(lambda x: squared(x - 2), [0, 0], ineq=lambda x: [1 - x @ x, x @ x - 1])
    assert sol.success
    close(sol.x, [0.5**0.5] * 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_does_not_stop_at_a_maximum(dtype):
    for start in ([2, 2], [5, 5], [0, 0]):
        sol = minimize(lambda x: -x @ x, np.array(start, dtype), ineq=lambda x: 10 - x.sum(), bounds=(0, None))
        assert sol.success
        close(sol.objective, -100, 1e-5)


def test_leaves_a_saddle_that_it_starts_on():
    sol = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0])
    close(abs(sol.x), [0, 1])


def test_leaves_a_maximum_along_a_curved_equality():
    for start in ([0, 1], [0, 0]):  # the second is also a maximum of the violation
        sol = minimize(lambda x: x[1], start, eq=lambda x: x @ x - 1)
        assert sol.success
        close(sol.x, [0, -1])


def test_flat_minima_are_not_mistaken_for_saddles():
    sol = minimize(lambda x: (x @ x - 1) ** 2, [2, 1, 0])
    assert sol.success and sol.steps < 30
    close(sol.x @ sol.x, 1)


def test_start_on_a_bound():
    close(minimize(squared, [0, 0.5], bounds=(0, 1)).x, [0, 0], 1e-4)


def test_never_evaluates_outside_the_bounds():
    seen = []

    def f(x):
        jax.debug.callback(lambda v: seen.append(float(v)), x[0])
        return x[0] ** 1.5 + x[0] + (x[1] - 1) ** 2

    sol = minimize(f, [-1, 0], bounds=([0, -np.inf], None))
    close(sol.x, [0, 1])
    jax.effects_barrier()
    assert len(seen) > 5 and min(seen) >= 0


def test_steps_back_into_the_domain():
    close(minimize(lambda x: x - jnp.log(x), 10.0).x, 1)


def test_waechter_biegler():
    eq = lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]
    sol = minimize(lambda x: x[0], [-2, 3, 1], eq=eq, bounds=([-np.inf, 0, 0], None))
    assert sol.success
    close(sol.x, [1, 0, 0.5])


def test_maratos():
    sol = minimize(lambda x: 2 * (x @ x - 1) - x[0], [np.cos(1), np.sin(1)], eq=lambda x: x @ x - 1)
    close(sol.x, [1, 0])
    assert sol.steps <= 10


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_infeasible(dtype):
    rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    start = np.ones(2, dtype)
    for sol in (
        minimize(rosenbrock, start, ineq=lambda x: -1 - x.sum(), bounds=(0, 2)),
        minimize(squared, start, eq=lambda x: [x @ x + 1, x[0] - x[1]]),
        minimize(squared, start, ineq=lambda x: [1 - squared(x), 1 - squared(x - 3)]),
    ):
        assert sol.status == Status.INFEASIBLE and finite(sol.x)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_runaway_multipliers_end_as_infeasible(dtype):
    """The product of four numbers whose squares sum to 40 is at most 100."""
    constants = np.c_[np.linspace(200, 800, 100), np.full(100, 40)].astype(dtype)
    assert (jax.vmap(hs71)(constants).status == Status.INFEASIBLE).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_huge_multiplier_that_balances_the_gradient_is_no_runaway(dtype):
    sol = minimize(lambda x: x**4, dtype(0.01), eq=lambda x: jnp.log(x / 1000))
    assert sol.success
    close([sol.x / 1000, sol.duals.eq / 4e12], 1, 1e-3)


@pytest.mark.parametrize("f", [lambda x: x[1] ** 2 - x[0], lambda x: -x @ x, lambda x: x[1] ** 2 - jnp.log(x[0])])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_unbounded(f, dtype):
    sol = minimize(f, np.ones(2, dtype), bounds=(0, None))
    assert sol.status == Status.UNBOUNDED and finite(sol.x)


@pytest.mark.parametrize(
    ("start", "p", "lower", "upper", "status"),
    [
        (np.nan, 1, 0, 2, Status.NONFINITE),
        (1, np.nan, 0, 2, Status.NONFINITE),
        (1, 1, np.nan, 2, Status.NONFINITE),
        (1, 1, np.inf, np.inf, Status.INFEASIBLE),
        (1, 1, 3, 2, Status.INFEASIBLE),
    ],
)
def test_bad_numbers(start, p, lower, upper, status):
    sol = minimize(lambda x: (x - float(p)) ** 2, start, bounds=(lower, upper))
    assert sol.status == status and finite((sol.x, sol.duals))


def test_a_row_that_overflows_at_the_start_is_not_ignored():
    sol = minimize(lambda x: x**2, 800.0, ineq=lambda x: jnp.exp(x) - 2)
    assert not sol.success or abs(sol.x - np.log(2)) < 1e-6


def test_a_kink_is_not_reported_as_success():
    sol = minimize(lambda x: jnp.abs(x - 0.3), 2.0, method=PrimalDual(), max_steps=100, lift=False)
    assert sol.status in (Status.STALLED, Status.MAX_STEPS)


@pytest.mark.slow
def test_hs71_in_float32():
    constants = hs71_constants(10_000)
    solve = jax.jit(jax.vmap(jax.grad(lambda p: (squared((sol := hs71(p)).x), sol), has_aux=True)))
    (gradient, single), (exact_gradient, double) = solve(constants.astype(np.float32)), solve(constants)
    assert single.x.dtype == gradient.dtype == np.float32
    assert double.success.all() and single.success.mean() >= 0.999
    assert abs(single.x - double.x).max() < 1e-3
    close(gradient, exact_gradient, 1e-3)


@pytest.mark.slow
def test_warm_start_halves_the_steps():
    constants = hs71_constants(100)
    moved = constants * np.random.default_rng(1).choice([0.99, 1.01], constants.shape)
    cold = jax.jit(jax.vmap(hs71))
    warm = jax.vmap(lambda p, earlier: hs71(p, warm_start=earlier))(moved, cold(constants))
    assert warm.success.all() and 2 * warm.steps.mean() <= cold(moved).steps.mean() and np.median(warm.steps) <= 3
    close(warm.x, cold(moved).x, 1e-4)  # the square root of tol, since some bounds are weakly active
    close(warm.objective, cold(moved).objective, 1e-8)


def test_a_failed_warm_start_is_ignored():
    failed, constants = hs71(jnp.array([25.0, np.nan])), jnp.array([25.0, 40.0])
    sol = hs71(constants, warm_start=failed)
    assert sol.success and sol.steps == hs71(constants).steps


def test_a_linear_objective_does_not_throw_x_off_curved_equalities(tol):
    """A fit whose squared errors are variables has no curvature until their multipliers, which are 1, are known."""
    t = np.linspace(0, 3, 30)
    decay, y = lambda w: w[0] * jnp.exp(-w[1] * t), 1.5 * np.exp(-t) + 0.02 * np.sin(40 * t)
    sol = minimize(lambda x: x[2:].sum(), np.r_[0.5, 0.2, 0 * t], eq=lambda x: x[2:] - (decay(x[:2]) - y) ** 2)
    assert sol.success and sol.steps <= 11
    close(sol.x[:2], scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y)[0], 10 * tol)


@pytest.mark.slow
def test_a_long_chain_is_hung_from_a_start_that_misses_its_end():
    """The first step, with no multipliers, would stretch the last links. The answer is near a catenary."""
    n, lengths, ends = 1000, np.array([1.4, 1.12]), np.array([1, 0.1])
    t = np.linspace(0, 1, n + 1)
    solve = lambda length, sag: minimize(
        lambda z: z[:, 1].mean(),
        jnp.stack([t, -sag * t * (1 - t)], 1),
        eq=lambda z: [jnp.sum(jnp.diff(z, axis=0) ** 2, 1) - (length / n) ** 2, z[0], z[-1] - ends],
    )
    sol = jax.lax.map(lambda pair: solve(*pair), (lengths, np.array([1.5, 1.0])))
    assert sol.success.all() and sol.steps.max() <= 8
    for length, (x, y) in zip(lengths, sol.x.mT, strict=True):
        a = scipy.optimize.brentq(lambda a, span: 2 * a * np.sinh(0.5 / a) - span, 0.1, 9, (length**2 - 0.01) ** 0.5)
        lowest = 0.5 - a * np.arctanh(0.1 / length)
        close(y, a * (np.cosh((x - lowest) / a) - np.cosh(lowest / a)), 1e-5)


def test_a_multiplier_that_stays_zero_does_not_hold_x_back():
    sol = minimize(lambda x: -x[0], [1.0, 1.0], eq=lambda x: x[1] ** 2 - 1)
    assert sol.status == Status.UNBOUNDED and sol.steps <= 20


@pytest.mark.slow
def test_many_curved_rows_that_hold_do_not_cut_the_steps_short(tol):
    """Each step leaves every row a little below its slack. Their sum is no sign of infeasibility."""
    signal = np.sin(np.arange(200) / 20)
    f = lambda x: jnp.sum(jnp.cosh(x - signal)) + 10 * jnp.sum(jnp.diff(x, 2) ** 2)
    ineq = lambda x: 1 - x[1:] ** 2 - x[:-1] ** 2
    sol = minimize(f, jnp.zeros(200), ineq=ineq)
    assert sol.success and sol.steps < 40
    close(ineq(sol.x).min(), 0, tol)
    close(jax.grad(lambda x: f(x) - sol.duals.ineq @ ineq(x))(sol.x), np.zeros(200), tol)
