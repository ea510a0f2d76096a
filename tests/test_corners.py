"""Smooth functions with corners too sharp for Newton's method to see from afar."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from ipmjax import Status, minimize
from ipmjax._iteration.accuracy import Scales
from ipmjax._iteration.line_search import Judgement, Lengths, bisect
from ipmjax._iteration.valleys import Lows
from tests.helpers import close, squared


def test_a_search_that_is_cut_short_goes_on_to_the_corner():
    def search(corner, to_beat, noise=0):
        merit = lambda length: jnp.abs(length - corner) - corner
        judge = lambda length: Judgement(merit(length) < noise, merit=merit(length))
        return bisect(judge, Lengths(jnp.array(1.0)), jnp.array(to_beat))[0]

    close(search(0.07, 0.0), 0.07, 1e-5)
    close(search(0.07, 0.0, noise=5), 0.07, 1e-4)  # the first length passes for rounding error
    assert search(0.07, -np.inf) == 0.125 and search(0.3, 0.0) == 0.5 and search(0.7, 0.0) == 1
    assert search(0.07, -1.0, noise=5) == 1  # nothing is lower


@pytest.mark.parametrize("loss", [optax.huber_loss, pytest.param(optax.log_cosh, marks=pytest.mark.slow)])
def test_a_robust_fit_in_large_units_is_solved_or_says_that_it_is_not(loss):
    rng = np.random.default_rng(0)
    features = np.c_[np.ones(40), rng.normal(size=(40, 5))]
    samples = rng.normal(size=(20, 6)) @ features.T + rng.standard_t(3, (20, 40))
    least = [-scipy.optimize.linprog(-y, A_eq=features.T, b_eq=np.zeros(6), bounds=(-1, 1)).fun for y in samples]
    with jax.enable_x64(False):
        fit = jax.jit(lambda y: minimize(lambda x: loss(features @ x - y).sum(), jnp.zeros(6)))
        for unit in (1e4, 1e5, 1e6):
            sols = [fit(unit * y) for y in samples]
            usable, x = np.array([sol.usable for sol in sols]), np.array([sol.x for sol in sols], float) / unit
            assert usable.all() or unit == 1e6
            close((np.abs(x @ features.T - samples).sum(1) / least)[usable], 1, 5e-4)


@pytest.mark.slow
def test_many_corners_are_found_in_turn(tol):
    rng = np.random.default_rng(0)
    signals = np.repeat(rng.normal(size=(10, 4)), 5, axis=1) + 0.2 * rng.normal(size=(10, 20))
    denoise = lambda size: jax.jit(
        jax.vmap(lambda y: minimize(lambda x: squared(x - y) + size(jnp.diff(x)).sum(), jnp.zeros(20)))
    )(signals)
    sol = denoise(lambda u: jnp.logaddexp(1e4 * u, -1e4 * u) / 1e4)
    assert sol.success.all() and np.median(sol.steps) < 60
    close(sol.x, denoise(jnp.abs).x, 3e-3)


def test_a_loss_that_starts_on_a_corner_is_not_unbounded():
    signals = np.random.default_rng(0).normal(size=(7, 20))
    cost = lambda x, y: squared(x - y) + jnp.sqrt(jnp.diff(x) ** 2 + 1e-16).sum()
    with jax.enable_x64(False):
        sol = jax.vmap(lambda y: minimize(cost, jnp.zeros(20), y, lift=False, max_steps=150))(signals)
    assert (sol.status != Status.UNBOUNDED).all()


def test_only_a_new_low_renews_the_patience_with_a_steep_slope():
    lows, scales = Lows.first((np.inf, 0), jnp.zeros(())), Scales(jnp.ones(1), 1.0)
    counts = [int((lows := lows.after(value, scales, 1e-3)).since) for value in (5.0, 6, 5.5, 4.9999, 4, 4.5)]
    assert counts == [0, 1, 2, 3, 0, 1]
    assert Lows.first((4, 2), jnp.zeros(())) is None
