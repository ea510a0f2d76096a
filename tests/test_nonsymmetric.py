"""Exponential and power cones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipmjax
from ipmjax import PredictorCorrector, PrimalDual, Status, minimize
from tests.helpers import close, differences, squared, with_jacobian

METHODS = [PredictorCorrector(), pytest.param(PrimalDual(), marks=pytest.mark.slow)]


def softmax(scores, **options):
    """The most entropy: x log(1 / x) >= t."""
    cones = lambda v: jnp.stack([v[1], v[0], jnp.ones_like(v[0])], axis=-1)
    start = jnp.zeros((2, len(scores)))
    return minimize(lambda v: -scores @ v[0] - v[1].sum(), start, eq=lambda v: v[0].sum() - 1, exp=cones, **options)


@pytest.mark.parametrize(
    "method", [None, pytest.param(PredictorCorrector(linear_solver="sparse"), marks=pytest.mark.slow)]
)
def test_softmax(method, tol):
    scores = jnp.asarray(np.random.default_rng(0).normal(size=(16, 4)) * np.geomspace(0.1, 10, 16)[:, None])
    slope, sol = jax.vmap(with_jacobian(lambda s: softmax(s, method=method), jax.jacrev))(scores)
    assert sol.success.all() and sol.duals.exp.shape == (16, 4, 3)
    close(sol.x[:, 0], jax.nn.softmax(scores), 3 * tol)
    close(slope[:, 0], jax.vmap(jax.jacobian(jax.nn.softmax))(scores), 10 * tol)


@pytest.mark.slow
def test_second_derivatives():
    scores = jnp.array([0.3, -1, 1])
    close(
        jax.jit(jax.hessian(lambda s: softmax(s).x[0, 0]))(scores),
        jax.hessian(lambda s: jax.nn.softmax(s)[0])(scores),
        1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_exponent_is_differentiable(method, tol):
    """Cobb and Douglas's consumer spends the share alpha on the first good."""

    def consume(alpha):
        sol = minimize(
            lambda x: -x[2], jnp.ones(3), ineq=lambda x: 1 - x[:2].sum(), power=lambda x: (x, alpha), method=method
        )
        return jnp.append(sol.x[:2], sol.objective), sol.status

    alpha = jnp.array([0.1, 0.5, 0.8, 1.5])
    found, slope, status = jax.jit(jax.vmap(lambda a: jax.jvp(consume, (a,), (jnp.ones_like(a),), has_aux=True)))(alpha)
    assert status.tolist() == [Status.SUCCESS] * 3 + [Status.NONFINITE] and not slope[3].any()
    exact = lambda a: jnp.stack([a, 1 - a, -(a**a) * (1 - a) ** (1 - a)], -1)
    expected = jax.jvp(exact, (alpha[:3],), (jnp.ones(3),))
    close((found[:3], slope[:3]), expected, 10 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_projections_on_every_face(method, tol):
    """Inside, at the vertex, on the flat face or an edge, and on the curved boundary."""
    points = jnp.array(
        [[[-1, 1, 2], [1, 1, 0.5]], [[1, -2, -2], [-1, -1, 0.2]], [[-1, -1, 2], [2, -1, 0]], [[1, 1, 1], [1, 1, 3]]]
    )

    def project(p):
        cones = dict(exp=lambda x: x[0], power=lambda x: ({"a": x[1]}, 0.5))
        return minimize(lambda x: squared(x - p), jnp.zeros((2, 3)), **cones, method=method)

    slope, sol = jax.vmap(with_jacobian(project))(points)
    assert sol.success.all()
    close(sol.x[:3], [points[0], np.zeros((2, 3)), [[-1, 0, 2], [2, 0, 0]]], 3 * tol)
    close(jnp.stack([sol.duals.exp, sol.duals.power["a"]], 1), 2 * (sol.x - points), 3 * tol)
    # On the edge, y >= w**2 / x costs w**2 / 2 more.
    diagonals = [np.ones(6), np.zeros(6), [1, 0, 1, 1, 0, 0.5]]
    close(slope[:3].reshape(3, 6, 6), list(map(np.diag, diagonals)), 10 * tol)
    close(sol.x[3, 1], [5 / 3] * 3, 3 * tol)
    close(jnp.tensordot(slope[3], points[3]), sol.x[3], 10 * tol)
    if tol < 1e-3:
        close(slope[3], differences(jax.jit(lambda p: project(p).x), points[3], 1e-3), 1e-3)


def test_certificates():
    def solve(floor, ceiling):
        return minimize(
            lambda x: x[0],
            jnp.zeros(2),
            exp=lambda x: jnp.array([x[0], 1, x[1]]),
            bounds=([floor, -np.inf], [np.inf, ceiling]),
        )

    sol = jax.vmap(solve)(jnp.array([1, -np.inf, 0]), jnp.array([2.0, 2, 2]))
    assert sol.status.tolist() == [Status.INFEASIBLE, Status.UNBOUNDED, Status.SUCCESS]
    u, v, w = sol.certificate.duals.exp[0]
    assert u < 0 and -u * np.exp(v / u - 1) <= w and u + v + 2 * w < 0
    assert sol.certificate.x[1, 0] == -1


@pytest.mark.slow
def test_smoothing_follows_the_central_path():
    """min t - p x with exp(x) <= t, whose barrier is -log(log(t) - x) - log(t), has t = p + mu."""
    cone = lambda v: jnp.array([v[0], 1, v[1]])
    solve = lambda p: minimize(lambda v: v[1] - p * v[0], jnp.zeros(2), exp=cone, smoothing=0.5)
    slope, sol = with_jacobian(solve)(2.0)
    close(sol.x, [np.log(2), 2])
    close(slope, [1 / 2.5 + 0.5 / 4, 1])


@pytest.mark.slow
def test_a_layer_mixes_them_with_other_constraints_and_starts_warm():
    layer = ipmjax.Layer(
        lambda x, p: jnp.sum(jnp.cosh(x - p)),
        jnp.zeros(3),
        soc=lambda x, p: jnp.append(3, x),
        psd=lambda x, p: jnp.diag(x + 1),
        exp=lambda x, p: jnp.array([x[0], 1, 2]),
        power=lambda x, p: (jnp.array([[4, 1, x[1]], [8, 1, x[2]]]), jnp.array([0.5, 1 / 3])),
    )
    sol = layer.solve(jnp.array([3.0, 3, -3]))
    close(sol.x, [np.log(2), 2, -1])
    again = layer.solve(jnp.array([3.0, 3, -3.01]), warm_start=sol)
    assert again.success and again.steps < sol.steps


@pytest.mark.parametrize(
    ("cones", "message"),
    [
        (dict(exp=lambda x: x[:2]), r"exp returned shape \(2,\), expected .*\(..., 3\)"),
        (dict(power=lambda x: x), "pair"),
        (dict(power=lambda x: (x, 1.0)), "above 0 and below 1"),
        (dict(power=lambda x: (x, x[0])), "depends on x"),
        (dict(power=lambda x: (x, np.full(3, 0.5))), "one for each cone"),
        (dict(exp=lambda x: x, method=ipmjax.Barrier()), "does not take"),
    ],
)
def test_bad_input(cones, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(squared, jnp.ones(3), **cones)
