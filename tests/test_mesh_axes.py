"""Meshes with explicit axes, which `jax.make_mesh` makes by default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ipmjax
from ipmjax._analysis.mesh_axes import with_automatic_axes
from ipmjax._analysis.traced import trace
from tests.helpers import close, squared, trees_close

SPREAD = jax.P("batch")
FEATURES, LABELS = np.random.default_rng(0).normal(size=(8, 2)), np.random.default_rng(1).normal(size=8)
POINTS = np.linspace(0.5, 1.5, 16).reshape(8, 2)


def explicit_mesh():
    return jax.set_mesh(jax.make_mesh((4,), ("batch",)))


@jax.custom_jvp
def floor_with_slope(x, slope):
    return jnp.floor(x)


floor_with_slope.defjvps(lambda change, _, x, slope: slope * change, None)
reversed_slope = jax.custom_vjp(jnp.sin)
reversed_slope.defvjp(lambda x: (jnp.sin(x), x), lambda x, weight: (-weight * jnp.cos(x),))

FUNCTIONS = {
    "constants": lambda x, p: jax.jit(lambda x: FEATURES @ x)(x).at[np.array([0, 3])].add(p),
    "loop": lambda x, p: lax.scan(lambda total, entry: (jnp.sin(total) * entry + p[0],) * 2, p[1], x)[1],
    "branch": lambda x, p: lax.cond(x[0] > 0, lambda: jax.checkpoint(jnp.exp)(x), lambda: x * p),
    "linear solve": lambda x, p: jnp.linalg.solve(3 * jnp.eye(2) + jnp.outer(x, x), p),
    "tables": lambda x, p: jnp.interp(x * p, jnp.arange(4.0), jnp.arange(4.0) ** 2),
    "root": lambda x, p: lax.custom_root(lambda y: y - x * p, x, lambda f, y: x * p, lambda g, y: y / g(jnp.ones(2))),
    "forward rule": lambda x, p: jax.nn.softplus(x * p) + floor_with_slope(x, p),
    "reverse rule": lambda x, p: reversed_slope(x * p),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_restated_function_keeps_its_values_and_derivatives(name):
    @with_automatic_axes
    def restated(function, x):
        assert not jax.sharding.get_abstract_mesh().explicit_axes
        return jax.value_and_grad(lambda x: squared(function(x)))(x)

    def evaluate(p):
        x = jnp.arange(1.0, 3.0)
        return restated(trace(lambda x: FUNCTIONS[name](x, p), (), x), x)

    plain = jax.value_and_grad(lambda x, p: squared(FUNCTIONS[name](x, p)))
    expected = jax.vmap(plain, (None, 0))(np.arange(1.0, 3.0), POINTS)
    with explicit_mesh():
        found = jax.jit(jax.vmap(evaluate))(jax.device_put(POINTS, SPREAD))
    assert found[0].sharding.spec == SPREAD
    trees_close(found, expected, 1e-12)


def test_an_objective_may_have_its_own_shard_map():
    def solve(features, target):
        local = lambda features, x: lax.psum(squared(features @ x), "batch")
        total = jax.shard_map(local, in_specs=(SPREAD, jax.P()), out_specs=jax.P())
        return ipmjax.minimize(lambda x: total(features, x) - 2 * target @ x, np.zeros(2)).x

    with explicit_mesh():
        found = jax.jit(jax.jacrev(solve, 1))(jax.device_put(FEATURES, SPREAD), np.ones(2))
    close(found, np.linalg.inv(FEATURES.T @ FEATURES))


def project(p, **options):
    return ipmjax.minimize(lambda x: squared(x - p), np.zeros(2), **options)


SOLVES = {
    "softplus": lambda p: ipmjax.minimize(lambda x: jax.nn.softplus(FEATURES @ x).sum() + squared(x - p), np.zeros(2)),
    "kinks": lambda p: project(p, ineq=lambda x: p[0] - jnp.abs(x).sum()),
    "cones": lambda p: project(p, psd=lambda x: jnp.diag(1 - x), exp=lambda x: jnp.array([x[0], 1, x[1]])),
    "lbfgs": lambda p: project(p, bounds=(-p, None), method=ipmjax.PrimalDual(hessian="lbfgs")),
    "solve_gp": lambda p: ipmjax.solve_gp((jnp.tile(p, 20), np.r_[np.eye(20), -np.eye(20)])),
    "fractional": lambda p: ipmjax.solve_linear_fractional(p, 1, p**2, 1, lb=0, ub=1),
    "central_path": lambda p: ipmjax.central_path(lambda x: squared(x - p), np.zeros(2), mus=[1, 0.1], bounds=(0, 1)),
    "trajectory": lambda p: ipmjax.solve_trajectory(lambda x, u, k: x @ u, lambda x, u, k: x + u, p, np.zeros((3, 2))),
}


def slopes_of(name):
    return jax.jit(jax.vmap(jax.grad(lambda p: sum(map(squared, jax.tree.leaves(SOLVES[name](p).x))))))


@pytest.mark.slow
@pytest.mark.parametrize("name", list(SOLVES)[1:])
def test_a_sharded_batch_traces_and_stays_sharded(name):
    with explicit_mesh():
        assert jax.eval_shape(slopes_of(name), jax.device_put(POINTS, SPREAD)).sharding.spec[0] == "batch"


def test_a_sharded_batch_has_the_same_gradient():
    with explicit_mesh():
        found = np.array(slopes_of("softplus")(jax.device_put(POINTS, SPREAD)))
    close(found, slopes_of("softplus")(POINTS))


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_shard_map_over_one_of_two_axes(axis_type):
    with jax.set_mesh(jax.make_mesh((2, 2), ("batch", "model"), (axis_type,) * 2)):
        slopes = jax.shard_map(slopes_of("softplus"), in_specs=SPREAD, out_specs=SPREAD, axis_names={"batch"})
        found = np.array(jax.jit(slopes)(jax.device_put(POINTS, SPREAD)))
    close(found, slopes_of("softplus")(POINTS))


@pytest.mark.slow
def test_kinks_are_lifted_over_sharded_data():
    def fit(features, labels):
        cost = lambda x: jnp.abs(features @ x - labels).sum() + jnp.linalg.norm(features - x, axis=1).sum()
        priced = lambda errors: jnp.where(errors > 0, labels**2 * errors, 0).sum()
        restated = lambda errors: jnp.sum(
            jnp.sqrt(errors**2 + 1e-12) + 2 * jnp.maximum(errors, 0) + jnp.minimum(errors, 0)
        )
        return ipmjax.minimize(lambda x: cost(x) + priced(features @ x - 1) + restated(features @ x - 2), np.zeros(2))

    with explicit_mesh():
        sol = jax.jit(fit)(*jax.device_put((FEATURES, LABELS), SPREAD))
        assert sol.success
    close(sol.x, fit(FEATURES, LABELS).x, 1e-5)


@pytest.mark.slow
def test_an_equality_is_tried_over_sharded_data():
    def fit(features, labels):
        budget = lambda x: jnp.sum(labels**2 * jnp.abs(features @ x)) - 1
        return ipmjax.minimize(lambda x: squared(x - 3), np.zeros(2), eq=budget)

    with explicit_mesh():
        sol = jax.jit(fit)(*jax.device_put((FEATURES, LABELS), SPREAD))
        assert sol.success
    close(sol.x, fit(FEATURES, LABELS).x, 1e-5)


def test_a_sharded_batch_of_tables_is_lifted():
    def solve(p):
        heights = jnp.concatenate([jnp.zeros(1), jnp.cumsum(p * np.array([1, 9]))])
        return ipmjax.minimize(lambda x: jnp.interp(x, np.arange(3.0), heights) - 2 * x, 0.5, bounds=(0, 2)).x

    with explicit_mesh():
        found = jax.jit(jax.vmap(solve))(jax.device_put(POINTS, SPREAD))
    close(found, np.ones(8))
