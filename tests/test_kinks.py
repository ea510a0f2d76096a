"""abs, max and norms, as people write them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import sklearn.linear_model
import sklearn.svm
from jax.numpy.linalg import norm

import ipmjax
from ipmjax import Status, minimize
from ipmjax._frontends.minimize import state_problem
from ipmjax._problems.lifted import Limits, lift
from tests.helpers import close, differences, squared, with_jacobian

P = np.array([2, 0.3, -1])


def shrink(a, **options):
    return minimize(lambda x: squared(x - P) / 2 + a * jnp.abs(x).sum(), jnp.zeros(3), **options)


def test_a_weight_of_either_sign_in_one_batch(tol):
    slope, sol = jax.vmap(with_jacobian(shrink))(jnp.array([0.5, -0.5, 0]))
    assert sol.success.all() and sol.certificate is None
    close(sol.x, [[1.5, 0, -0.5], [2.5, 0.8, -0.5 - (sol.x[1, 2] < -1)], P], tol)
    close(slope[0], [-1, 0, 1], tol)
    close(slope[1], -np.sign(sol.x[1]), tol)
    close(sol.objective[0], 0.295 + 1, tol)


@pytest.mark.parametrize(
    ("f", "rows", "expected"),
    [
        (lambda w: w @ w / 2 + 2 * jnp.maximum(0, 1 - w[0]), {}, [1]),
        (lambda x: jnp.max(jnp.abs(x - np.array([0, 1, 5]))), {}, [2.5]),
        (lambda x: squared(x - P[:2]), dict(ineq=lambda x: 1 - jnp.abs(x).sum()), [1, 0]),
        (lambda x: squared(x - np.array([3, 4])), dict(ineq=lambda x: 1 - norm(x)), [0.6, 0.8]),
        (lambda x: norm(x) ** 2, dict(eq=lambda x: x.sum() - 1), [0.5, 0.5]),
    ],
)
def test_closed_forms(f, rows, expected, tol):
    sol = minimize(f, jnp.zeros(len(expected)), **rows)
    assert sol.success
    close(sol.x, expected, tol)
    close(sol.objective, f(sol.x), 1e-6)


def lifted(f, **rows):
    """The numbers of extra variables and of kinks left, and whether the result is a QP or a cone program."""
    problem, x, _ = state_problem(
        f, jnp.zeros(3), (), **dict(ineq=None, eq=None, bounds=None, soc=None, psd=None) | rows
    )
    result = lift(problem, x, None, Limits())
    return result.problem.rows.variables - 3, len(result.stubborn), bool(result.kinks and result.kinks.convex)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: norm(x, 1), (3, 0, True)),
        (lambda x: norm(x - P, np.inf), (4, 0, True)),
        (lambda x: jnp.sqrt((x - P) @ (x - P)), (1, 0, True)),
        (lambda x: jnp.sqrt(x[0] ** 2 + 4 * x[1] ** 2) + jnp.hypot(x[1], x[2]), (2, 0, True)),
        (lambda x: jnp.sqrt(jnp.mean(x**2)), (1, 0, True)),
        (lambda x: jax.vmap(jax.jit(norm))(jnp.outer(P, x)).mean(), (3, 0, True)),
        (lambda x: jax.nn.relu(x).sum() - jnp.min(x), (4, 0, True)),
        (lambda x: optax.hinge_loss(x, np.sign(P)).mean(), (3, 0, True)),
        (lambda x: jnp.abs(x).sum() ** 2, (3, 0, True)),
        (lambda x: jnp.exp(jnp.abs(x)[::2]).sum(), (2, 0, False)),
        (lambda x: jax.nn.logsumexp(jnp.abs(x)), (3, 0, False)),
        (lambda x: P @ jnp.abs(x), (2, 1, False)),
        (lambda x: x[0] * jnp.abs(x[1]), (0, 1, False)),
        (lambda x: (jnp.abs(x).sum() - 1) ** 2, (0, 1, False)),
        (lambda x: jnp.minimum(jnp.abs(x), 1).sum(), (0, 1, False)),
        (lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))), (0, 2, False)),
        (lambda x: jax.lax.fori_loop(0, 2, lambda _, v: jnp.abs(v) - 1, x).sum(), (0, 1, False)),
        (lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x).sum() + jax.nn.softmax(x)[0], (0, 0, False)),
        (lambda x: squared(jax.nn.relu(x)) + jnp.sqrt(x @ x + 1e-3), (0, 0, False)),
    ],
)
def test_what_is_lifted(f, expected):
    count, left, convex = lifted(f)
    assert (count, left > 0, convex) == (expected[0], expected[1] > 0, expected[2])


def test_only_inequalities_that_gain_are_lifted():
    assert lifted(squared, ineq=lambda x: [1 - norm(x), jnp.minimum(x[0], x[1])]) == (2, 0, True)
    assert lifted(squared, ineq=lambda x: norm(x) - 1) == lifted(squared, eq=lambda x: 1 - norm(x)) == (0, 1, False)


def test_a_custom_rule_on_relu_is_kept():
    straight = jax.custom_jvp(lambda x: jnp.maximum(x, 0))
    straight.defjvp(lambda primals, tangents: (straight(*primals), tangents[0]))
    assert lifted(lambda x: straight(x).sum()) == (0, 0, False)


def test_the_extra_variables_are_hidden():
    options = dict(ineq=lambda x: 1.2 - norm(x), bounds=(-1, None), history=True, max_steps=40)
    sol, plain = shrink(0.5, **options), jax.eval_shape(lambda: shrink(0.5, lift=False, **options))
    assert jax.tree.map(jnp.shape, sol) == jax.tree.map(jnp.shape, plain)
    close(sol.x, 1.2 * np.array([1.5, 0, -0.5]) / 2.5**0.5)
    close(sol.duals.ineq, 2.5**0.5 - 1.2)
    first = sol.history.x[0]
    close(sol.history.objective[0], squared(first - P) / 2 + jnp.abs(first).sum() / 2)
    again = shrink(0.5, warm_start=sol, **options)
    assert again.success and again.steps < sol.steps
    close(again.x, sol.x)


def test_a_solution_on_a_kink_that_leads_down_is_left(tol):
    sol = minimize(lambda x: squared(x) - jax.nn.relu(x[0]) - norm(x[1:]), jnp.array([-1.0, 0, 0]))
    assert sol.success
    close([sol.x[0], norm(sol.x[1:])], [0.5, 0.5], tol)


def test_a_kink_that_stops_a_solve_is_named(tol):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(8, 2)), rng.normal(size=(8, 8))

    def f(x, shift):
        return jnp.sum((second @ jax.nn.relu(first @ x) - shift) ** 2)

    sol = jax.vmap(lambda shift: minimize(f, jnp.ones(2), shift, max_steps=100))(rng.normal(size=(32, 8)))
    assert not sol.success.all()
    assert "`max` at " + __file__ in sol.message and "softplus" in sol.message and "max_steps" not in sol.message
