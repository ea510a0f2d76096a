"""Kinks that are written in ways that hide them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.nn import relu

from ipmjax import minimize
from ipmjax._analysis.kinks.graph import Graph
from ipmjax._analysis.kinks.lifted import evaluate
from ipmjax._analysis.kinks.pressure import Pressure
from ipmjax._analysis.kinks.restating import best_form
from tests.helpers import close, differences, lifted, squared, with_jacobian

P, W = np.array([2, 0.3, -1]), np.array([1, 0.5, 3])


def double_where(x, zero=lambda x: squared(x) == 0):
    return jnp.where(zero(x), 0, jnp.sqrt(jnp.where(zero(x), 1, squared(x))))


def by_entries(x):
    return jnp.where(jnp.any(x != 0), jnp.linalg.norm(jnp.where(jnp.all(x == 0), 1, x)), 0)


# With the number of variables that lifting adds. The second argument is a positive parameter.
SPELLINGS = {
    "constant": (lambda x, a: a * jnp.sqrt(x**2 + 1e-8).sum(), 3),
    "half": (lambda x, a: squared(a * x) ** 0.5, 1),
    "hypot": (lambda x, a: jnp.hypot(x - a, 1e-6).sum(), 3),
    "floor": (lambda x, a: jnp.sqrt(jnp.maximum(squared(x - a), 0.5)), 2),
    "double where": (lambda x, a: double_where(x - a), 1),
    "threshold": (lambda x, a: double_where(a * x, lambda x: squared(x) < 1e-12), 1),
    "by entries": (lambda x, a: by_entries(x - a), 1),
    "optax": (lambda x, a: optax.safe_norm(jnp.outer(x, P) - a, 1e-6, axis=1).sum(), 6),
    "builtin sum": (lambda x, a: jnp.sqrt(sum((v - a) ** 2 for v in x)), 1),
    "weights": (lambda x, a: jnp.sqrt(jnp.sum(a * W * x * x) + W @ (x - P) ** 2 / a), 1),
    "whole weights": (lambda x, a: a * jnp.sqrt(np.array([1, 2, 3]) @ x**2), 1),
    "std": (lambda x, a: jnp.std(x * a), 1),
    "sign": (lambda x, a: a * x @ x + jnp.sum(x * jnp.sign(x)), 3),
    "pinball": (lambda x, a: jnp.mean((x - P) * (a - (x < P))), 3),
    "prices": (lambda x, a: jnp.sum(jnp.where(x > 0, 1 + a, 1) * x), 3),
    "nested": (
        lambda x, a: a * jnp.where(x < 0, -x, jnp.where(x < 1, x, jnp.where(x < 2, 2 * x - 1, 3 * x - 3))).sum(),
        9,
    ),
    "nested above": (lambda x, a: jnp.where(x <= 1, jnp.where(x <= 0, 0, x), 2 * x - 1).sum() / a, 6),
    "two prices": (lambda x, a: (1 + a) * W @ jnp.maximum(x, 0) + jnp.minimum(x, 0).sum() / 4, 3),
    "newsvendor": (lambda x, a: jnp.exp(x[0] - jnp.minimum(P, x[0]) - a / 4 * relu(x[0] - P)).sum(), 3),
    "masks": (lambda x, a: jnp.sum(3 * a * x * (x > 0) + a * x * (x <= 0)), 3),
    "tiers": (lambda x, a: jnp.sum(jnp.clip(x, 0, a) + 2 * jnp.clip(x - a, 0, 1) + 4 * relu(x - a - 1)), 9),
    "no last limit": (lambda x, a: jnp.sum(jnp.minimum(cap := jnp.array([a, 1, np.inf]), x) + 2 * relu(x - cap)), 3),
}


def form_of(f, x):
    program = jax.make_jaxpr(f)(x)
    return best_form(program, Graph(program, [True]), Pressure(*np.array([True, False, False])), lambda kink: True)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_restated_function_has_the_same_values_and_slopes(name):
    f, count = SPELLINGS[name]

    def restated(x, a):
        form = form_of(lambda x: f(x, a), x)
        assert form.variables == count
        return evaluate(form.graph, [x]).outputs[0]

    rng = np.random.default_rng(0)
    x, a = 2 * rng.normal(size=(50, 3)), rng.uniform(0.2, 2, 50)
    ours, theirs = (jax.jit(jax.vmap(jax.value_and_grad(each, (0, 1))))(x, a) for each in (restated, f))
    jax.tree.map(lambda *pair: close(*pair, 1e-12), ours, theirs)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: jnp.sqrt(x**2 + 1e-8).sum(), (3, 0, True)),
        (lambda x: jnp.sqrt(x**2 + 1e-2).sum(), (0, 0, False)),
        (lambda x: squared(jnp.sqrt(x**2 + 1e-8) - 1), (0, 0, False)),
        (lambda x: jnp.sqrt(P @ x**2), (0, 0, False)),
        (lambda x: double_where(x, lambda x: squared(x) < 1e-2), (0, 2, False)),
        (lambda x: double_where(x, lambda x: squared(x - 1) == 0), (0, 2, False)),
        (lambda x: jnp.where(squared(x) < 1, 1, jnp.sqrt(100 * squared(x))), (0, 2, False)),
        (lambda x: jnp.sum(jnp.where(x > 0, np.inf, 1) * x), (3, 0, True)),
        (lambda x: jnp.sum((x - (cap := np.array([0, 1, np.inf]))) * (x > cap)), (3, 0, True)),
        (lambda x: jnp.abs(x[:2]).sum() / x[2], (2, 0, False)),
        (lambda x: jnp.sum(jnp.abs(x[:2]) * jnp.exp(x[2]) + 1 / x[2] * relu(x[:2] - 1)), (4, 0, False)),
        (lambda x: jnp.sum(jnp.abs(x) / (1 + jnp.abs(x))), (0, 1, False)),
        (lambda x: jnp.linalg.norm(x - P) / x[0], (0, 1, False)),
        (lambda x: jnp.sum(x * (x > 1)), (0, 0, False)),
        (lambda x: jnp.where(x < 0, -x, jnp.where(x < 1, x, 2 * x - 1)).sum(), (6, 0, True)),
        (lambda x: jnp.sum(2 * relu(x) + jnp.minimum(x, 0)), (3, 0, True)),
        (lambda x: jnp.sum(relu(x) + 2 * jnp.minimum(x, 0)), (0, 2, False)),
        (lambda x: jnp.sum(2 * relu(x) + jnp.sin(jnp.minimum(x, 0))), (0, 2, False)),
        (lambda x: jnp.sum(2 * relu(x) + jnp.minimum(x, 0) + (relu(x) > 1)), (0, 2, False)),
        (lambda x: jnp.clip(x, 0, 1).sum(), (0, 2, False)),
        (lambda x: jax.ops.segment_max(x, np.array([0, 0, 1]), 2).sum(), (0, 1, False)),
    ],
)
def test_what_is_lifted(f, expected):
    assert lifted(f) == expected


@pytest.mark.slow
@pytest.mark.parametrize("norm", [lambda u: jnp.sqrt(squared(u) + 1e-12), double_where])
def test_total_variation_with_a_guarded_norm(norm, tol):
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.normal(size=(2, 2)), 4, axis=0) + 0.2 * rng.normal(size=(8, 2))

    def theirs(weight):
        x = cp.Variable(signal.shape)
        cost = cp.sum_squares(x - signal) + float(weight) * cp.sum(cp.norm(cp.diff(x), axis=1))
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        return x.value

    cost = lambda x, weight: squared(x - signal) + weight * jax.vmap(norm)(jnp.diff(x, axis=0)).sum()
    slope, sol = with_jacobian(lambda weight: minimize(cost, jnp.zeros(signal.shape), weight))(1.0)
    assert sol.success
    close(sol.x, theirs(1), max(tol, 3e-5))
    close(slope, differences(theirs, 1, 1e-2), 3e-3)


@pytest.mark.slow
def test_a_newsvendor_orders_a_quantile_of_the_demand(tol):
    demands = 100.0 * np.arange(1, 11)

    def order(p):
        profit = lambda q: (
            jnp.mean(p[0] * jnp.minimum(q, p[2] * demands) + p[1] * jnp.maximum(q - p[2] * demands, 0)) - 4 * q
        )
        return minimize(lambda q: -profit(q), 0.0, bounds=(0, None))

    slope, sol = jax.vmap(with_jacobian(order, jax.jacrev))(jnp.array([[10, 1, 1], [6, 0.5, 1]]))
    assert sol.success.all()
    close(sol.x / 100, [7, 4], tol)
    close(slope / 100, [[0, 0, 7], [0, 0, 4]], tol)


@pytest.mark.slow
def test_a_traced_weight_under_a_root_may_be_zero(tol):
    solve = lambda w: minimize(lambda x: squared(x - P) / 2 + jnp.sqrt(w @ x**2), jnp.ones(3))
    slope, sol = jax.vmap(with_jacobian(solve, jax.jacrev))(jnp.array([[9.0, 9, 9], [1, 0, 0]]))
    assert sol.success.all()
    close(sol.x, [[0, 0, 0], [1, 0.3, -1]], 10 * tol)
    close(slope[0], 0, 10 * tol)
    close(slope[1, 2], [0, 0, 1], 10 * tol)


def test_an_infinite_limit_leaves_values_and_slopes_finite():
    def restated(f, x, cap):
        return evaluate(form_of(lambda x: f(x, cap), x).graph, [x]).outputs[0]

    x, cap = jnp.array([3.0, 0.5, 2]), jnp.array([1, 1, np.inf])
    mask = lambda x, cap: jnp.sum((x - cap) * (x > cap))
    close(restated(mask, x, cap), 2)
    tiers = lambda x, cap: jnp.sum(jnp.minimum(x, cap) + 2 * relu(x - cap))
    close(jax.grad(restated, (1, 2))(tiers, x, cap), [[2, 1, 1], [-1, 0, 0]])


def test_a_test_whose_traced_weight_is_zero_is_not_merged_with_its_twin():
    f = lambda x, w: jnp.sum(jnp.where(w * x > 0, 3 * x, 0) + jnp.minimum(x, 0))

    @jax.jit
    def restated(x, w):
        return evaluate(form_of(lambda x: f(x, w), x).graph, [x]).outputs[0]

    for w in (0.0, 1.0, -1.0):
        close(restated(P, w), f(P, w))
