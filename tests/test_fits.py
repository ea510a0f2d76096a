"""Curve fits, whose objective ends far below its scale and whose variables differ greatly in stiffness."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.optimize import least_squares

from ipmjax import AugmentedLagrangian, Barrier, minimize
from ipmjax._iteration.valleys import LastStep, left_to_gain, settled_within
from ipmjax._kkt.dense import Dense
from tests.helpers import close, squared


def peak(xp, x, t):
    return x[0] * xp.exp(-(((t - x[1]) / x[2]) ** 2) / 2) + x[3]


VALLEYS = {  # each with its parameters, the range of t, and the noise
    "Arrhenius": (lambda xp, x, t: x[0] * xp.exp(-x[1] / t), [1e7, 6000], (300, 380), 5e-3),
    "growth by calendar year": (lambda xp, x, t: x[0] * xp.exp(x[1] * t), [3e-8, 0.012], (1900, 2020), 5),
    "Antoine": (lambda xp, x, t: x[0] - x[1] / (x[2] + t), [8.07, 1730, 233], (1, 100), 1e-3),
}


def residual_ratios(model, truth, span, noise, spread, **options):
    """For each of several starts, the sum of squares that is reached over the least one."""
    rng, t = np.random.default_rng(0), np.linspace(*span, 24)
    data = model(np, truth, t) + noise * rng.normal(size=len(t))
    residuals = lambda x: model(np, np.asarray(x, float), t) - data
    least = 2 * least_squares(residuals, truth, x_scale=truth, ftol=1e-15, xtol=1e-15).cost
    solve = jax.jit(lambda start: minimize(lambda x: squared(model(jnp, x, t) - data), start, **options))
    sols = [solve(start) for start in truth * np.exp(np.array(spread) * rng.normal(size=(10, len(truth))))]
    assert all(sol.success for sol in sols)
    return np.array([np.sum(residuals(sol.x) ** 2) for sol in sols]) / least


@pytest.mark.parametrize("name", VALLEYS)
def test_a_float32_fit_goes_to_the_end_of_its_valley(name):
    with jax.enable_x64(False):
        close(residual_ratios(*VALLEYS[name], spread=0.2), 1, 0.01)


@pytest.mark.parametrize("method", [None, pytest.param(Barrier(), marks=pytest.mark.slow)])
def test_bounds_do_not_drive_a_narrow_peak_off_its_data(method, tol):
    spread = [0.3, 0.002, 0.2, 0.3]
    close(residual_ratios(peak, [400, 662, 3, 30], (640, 680), 5, spread, bounds=(0, None), method=method), 1, tol)


@pytest.mark.parametrize("method", [None, pytest.param(Barrier(), marks=pytest.mark.slow)])
def test_a_float32_line_thousands_of_widths_from_zero_is_not_lost(method):
    spread = [0.3, 1e-4, 0.2, 0.3]
    with jax.enable_x64(False):
        close(residual_ratios(peak, [400, 656.3, 0.15, 30], (655, 657.5), 5, spread, method=method), 1, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, Barrier()])
def test_float32_terms_that_cancel_do_not_stop_a_solve_from_near_its_answer(method):
    rng = np.random.default_rng(0)
    root, best = rng.normal(size=(6, 6)), rng.uniform(1, 3, 6)
    P = root @ root.T + 0.1 * np.eye(6)
    f = lambda x: x @ P @ x - 2 * best @ P @ x + best @ P @ best + 0.1 * jnp.sum((x - best) ** 4)
    with jax.enable_x64(False):
        solve = jax.jit(lambda x0: minimize(f, x0, ineq=lambda x: 100 - x @ x, bounds=(0, 10), method=method))
        for distance in np.geomspace(1e-4, 1e-2, 100):
            sol = solve(best * (1 + distance * rng.normal(size=6)))
            assert sol.success
            close(sol.x, best, 2e-3)


@pytest.mark.parametrize("method", [None, pytest.param(AugmentedLagrangian(), marks=pytest.mark.slow)])
def test_a_fit_with_redundant_weights_ends_though_its_residual_creeps_down(method):
    """Nine in ten succeed, and the processor's rounding decides which. At most three would if it had to settle."""
    t = np.linspace(-1, 1, 24)
    error = lambda x: squared(jnp.tanh(t[:, None] * x[:6] + x[6:12]) @ x[12:18] + x[18] - np.sin(3 * t))
    with jax.enable_x64(False):
        solve = jax.jit(lambda start: minimize(error, start, method=method))
        sols = [solve(start) for start in np.random.default_rng(0).normal(size=(20, 19))]
    assert sum(bool(sol.success and sol.objective < 1e-5) for sol in sols) >= (12 if method else 15)


def test_an_objective_is_unsettled_while_a_share_of_its_value_is_left_to_gain():
    def unsettled(value, step, gain=0.0, shift=0.0, x=1.0, pull=0.0, idle_steps=0):
        wall, floor = np.array([1, 1]), np.array([1, -1])
        direction, ones = jnp.array(step[0] * wall + step[1] * floor, jnp.float32), jnp.ones(2, jnp.float32)
        last = LastStep(direction, Dense(jnp.outer(ones, ones)), shift, gain, idle_steps)
        return bool(left_to_gain(last, value, ones) > settled_within(last, x * ones, value, ones, pull * ones, 1e-5))

    assert unsettled(1e-7, (1e-4, 0), gain=2e-8)  # down the wall
    assert not (unsettled(1e-4, (1e-4, 0), gain=2e-8) or unsettled(1e-7, (1e-6, 0), gain=2e-8))
    assert unsettled(1e-7, (1e-6, 0), gain=1e-12, shift=0.1)  # shortened by a shift
    assert unsettled(1e-9, (0, 1e-3)) and not unsettled(1e-7, (0, 0.1))  # along the floor; the second may be rounding
    assert not any(unsettled(value, (1e-4, 0), gain=2e-8) for value in (1e-13, 0, -1e-7))
    for excuse in (dict(x=1e-4), dict(pull=0.01), dict(idle_steps=20)):
        assert not unsettled(1e-7, (1e-4, 0), gain=2e-8, **excuse)


def test_a_mixture_far_from_zero_keeps_both_components(tol):
    """The means set the objective's scale. A first barrier of that scale would widen one component until it is lost."""
    offsets = np.geomspace(50, 500, 20)[:, None]
    samples = offsets + np.random.default_rng(0).normal([0, 8], [1, 3], (20, 100, 2)).reshape(20, -1)

    def fit(sample, offset):
        def cost(parameters):
            mean, width, weight = parameters
            return -jax.nn.logsumexp(jnp.log(weight) + norm.logpdf(sample[:, None], mean, width), axis=1).sum()

        start = offset + jnp.array([-2, 10]), jnp.full(2, 5.0), jnp.full(2, 0.5)
        return minimize(cost, start, eq=lambda p: p[2].sum() - 1, bounds=((-np.inf, 0.1, 0), None))

    sol = jax.jit(jax.vmap(fit))(samples, offsets)
    assert sol.success.all() and np.abs(np.sort(sol.x[0]) - offsets - np.array([0, 8])).max() < 1.5
