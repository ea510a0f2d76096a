import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import ipmjax
from benchmarks.workloads import cone_projection, hs71, pendulum, random_qps
from tests.helpers import close, output_of, python, squared

SPREAD, SHARED = PartitionSpec("batch"), PartitionSpec()
SOLVES = {
    "minimize": lambda p: hs71(jnp.array([25, 40], p.dtype) + p),
    "solve_qp": lambda p: ipmjax.solve_qp(np.eye(2, dtype=p.dtype), -p, [1, 1], 1, lb=0, smoothing=0.01),
    "solve_trajectory": lambda p: pendulum(p, 5),
}


def loss(solve, weight, points):
    return sum(map(squared, jax.tree.leaves(jax.vmap(solve)(weight * points).x)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_shard_map_communicates_only_outside_the_solver(name):
    mesh, points = jax.make_mesh((4,), ("batch",)), np.random.default_rng(0).uniform(size=(600, 2))
    total = lambda weight, points: jax.lax.psum(loss(SOLVES[name], weight, points), "batch")
    sharded = jax.shard_map(total, mesh=mesh, in_specs=(SHARED, SPREAD), out_specs=SHARED)
    with jax.set_mesh(mesh):
        arguments = jnp.array(1.5), jax.device_put(points, NamedSharding(mesh, SPREAD))
        compiled = jax.jit(jax.value_and_grad(sharded)).lower(*arguments).compile()
        result = np.array(compiled(*arguments))
    close(result, jax.jit(jax.value_and_grad(lambda weight: loss(SOLVES[name], weight, points)))(1.5))
    loops = compiled.as_text().split("\nENTRY")[0]
    assert "while(" in loops and not re.search(r" (all-reduce|all-gather|all-to-all|collective-permute)", loops)


def add_hinge(total, entry):
    return total + jax.nn.relu(entry), None


FEATURES, WEIGHTS = np.random.default_rng(0).normal(size=(6, 3)), np.linspace(1, 2, 6)
KINKED = {  # of x, the targets and a replicated weight
    "lasso": lambda x, y, a: squared(FEATURES @ x[:3] - y) + squared(x[3:]) + 2 * a * jnp.abs(x[:3]).sum(),
    "varying weight": lambda x, y, a: squared(x - y) + y[0] ** 2 * WEIGHTS @ jnp.abs(x),
    "norms": lambda x, y, a: jnp.linalg.norm(WEIGHTS * x - y) + 0.3 * jnp.abs(x).max() + a * squared(x),
    "restated": lambda x, y, a: (
        squared(x - y) + jnp.sum(jnp.sqrt(x**2 + 1e-12) + x * (x > 0) + a * jnp.minimum(x, 0)) / 4
    ),
    "relu in a scan": lambda x, y, a: squared(x - y) + jax.lax.scan(add_hinge, 0 * y[0], x)[0],
    "sparse": lambda x, y, a: squared(WEIGHTS * (x - y)) + 0.3 * jnp.abs(x[np.arange(1, 6)] - x[:-1]).sum(),
}


@pytest.mark.parametrize("name", ["lasso", *(pytest.param(name, marks=pytest.mark.slow) for name in list(KINKED)[1:])])
def test_kinks_are_lifted_under_shard_map(name):
    method = ipmjax.PrimalDual(linear_solver="sparse") if name == "sparse" else None
    solve = lambda y, a: ipmjax.minimize(KINKED[name], np.zeros(6), y, a, method=method)
    slopes = jax.vmap(jax.grad(lambda y, a: (squared((sol := solve(y, a)).x), sol.success), has_aux=True), (0, None))
    targets = np.random.default_rng(1).normal(size=(8, 6))
    with jax.set_mesh(jax.make_mesh((4,), ("batch",))):
        sharded = jax.jit(jax.shard_map(slopes, in_specs=(SPREAD, SHARED), out_specs=SPREAD))
        found, solved = map(np.array, sharded(jax.device_put(targets, SPREAD), 0.3))
    assert solved.all()
    close(found, jax.jit(slopes)(targets, 0.3)[0], 1e-5)


@pytest.mark.slow
def test_an_equality_is_tried_under_shard_map():
    def first_entry(y):
        return ipmjax.minimize(lambda x: squared(x - y), y, eq=lambda x: jnp.sign(y[0]) * (jnp.abs(x).sum() - 1)).x[0]

    targets = np.array([[2, 0.3, -1.5], [0.2, 0.1, -0.1], [-2, 0.3, 1.5], [-0.2, 0.1, 0.1]])
    with jax.set_mesh(jax.make_mesh((4,), ("batch",))):
        sharded = jax.jit(jax.shard_map(jax.vmap(jax.grad(first_entry)), in_specs=SPREAD, out_specs=SPREAD))
        found = np.array(sharded(jax.device_put(targets, SPREAD)))
    close(found, np.array([[3, 0, 3], [4, -2, 2], [3, 0, 3], [4, 2, 2]]) / 6)


def test_a_bad_member_on_one_device_spares_a_replicated_weight():
    def total(weight, targets):
        solve = lambda target: ipmjax.minimize(lambda x: (x - jnp.exp(weight) * target) ** 2, 0.0).x
        return jax.lax.psum(jax.vmap(solve)(targets).sum(), "batch")

    mesh = jax.make_mesh((4,), ("batch",))
    with jax.set_mesh(mesh):
        targets = jax.device_put(np.array([1, np.nan, 2, 3]), SPREAD)
        sharded = jax.shard_map(total, in_specs=(SHARED, SPREAD), out_specs=SHARED)
        close(jax.jit(jax.grad(sharded))(0.0, targets), 6)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_in_plain_vmap(axis_type):
    mesh, p = jax.make_mesh((4,), ("batch",), (axis_type,)), np.linspace(1, 4, 400)
    root = lambda p: ipmjax.minimize(lambda x: -x, 0.0, ineq=lambda x: p - x**2).x
    half = lambda p: ipmjax.solve_qp(np.eye(20), p * np.ones(20), lb=-9).x[0] / -2
    sharded = jax.device_put(p, NamedSharding(mesh, SPREAD))
    close(jax.jit(jax.vmap(jax.value_and_grad(root)))(sharded), [p**0.5, 0.5 * p**-0.5])
    close(jax.jit(jax.grad(lambda p: jax.vmap(half)(p).sum()))(sharded), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_explicit_sharding_reaches_the_gradient(name):
    points = jax.device_put(np.ones((8, 2)), NamedSharding(jax.make_mesh((4,), ("batch",)), SPREAD))
    gradient = jax.jit(jax.grad(lambda points: loss(SOLVES[name], 1, points)))
    assert jax.eval_shape(gradient, points).sharding.spec[0] == "batch"


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    workers = [python("-m", "tests.distributed_worker", port, rank) for rank in (0, 1)]
    try:
        assert [output_of(worker).splitlines()[-1] for worker in workers] == ["12.000 6.000"] * 2
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.slow
def test_large_batches_do_not_deadlock_lapack():
    """jaxlib 0.10.2 can hang on two cores when two batched LAPACK calls run at once."""
    program = """
import jax, numpy as np, ipmjax
from benchmarks.workloads import random_qps
jax.config.update("jax_enable_x64", True)
data = random_qps(256, 50, 100, 10)
gradient = jax.jit(jax.grad(lambda data: (jax.vmap(ipmjax.solve_qp)(*data).x ** 2).sum()))
print(all(np.isfinite(gradient(data)[1]).all() for _ in range(50)))
"""
    assert output_of(python("-c", program)).strip() == "True"


@pytest.mark.slow
@pytest.mark.parametrize("kink", ["0", "abs(x).sum() / 100"])
def test_nor_do_those_whose_functions_call_it(kink):
    program = f"""
import jax, jax.numpy as jnp, numpy as np, ipmjax
rng = np.random.default_rng(0)
basis, offsets = rng.normal(size=(2, 24, 24)), rng.normal(size=(256, 24, 24)).astype("float32")
f = lambda x, offset: jnp.exp(jnp.linalg.eigvalsh(offset + jnp.tensordot(x, basis, 1)) / 9).mean() + x @ x + {kink}
solve = jax.jit(jax.vmap(lambda offset: ipmjax.minimize(f, jnp.zeros(2), offset, ineq=lambda *a: 9 - f(*a))))
print(all(solve(offsets).success.all() for _ in range(3)))
"""
    assert output_of(python("-c", program)).strip() == "True"


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch():
    def memory(batch):
        solve = jax.jit(jax.vmap(lambda *data: ipmjax.solve_qp(*data).x))
        return solve.lower(*random_qps(batch, 10, 20, 3)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) <= 1.1 * memory(1000)


def test_empty_batch():
    assert jax.vmap(hs71)(jnp.zeros((0, 2))).x.shape == (0, 4)


def with_method(method):
    return lambda p: ipmjax.minimize(lambda x: squared(x - p), p, ineq=lambda x: 1 - x.sum(), method=method)


LOWERED = SOLVES | {
    "soc": cone_projection,
    "psd": lambda p: ipmjax.minimize(lambda x: p @ x, p, psd=lambda x: jnp.eye(2, dtype=p.dtype) + jnp.outer(x, p)),
    "solve_lp": lambda p: ipmjax.solve_lp(jnp.tile(p, 10), lb=0, ub=1),
    "solve_gp": lambda p: ipmjax.solve_gp((p, [[1], [-1]])),
    "fractional": lambda p: ipmjax.solve_linear_fractional(p, 1, p**2, 1, lb=0, ub=1),
    "quasiconvex": lambda p: ipmjax.solve_quasiconvex(lambda x, t: t - squared(x - p), p, interval=(-1, 1)),
    "pareto_front": lambda p: ipmjax.pareto_front(lambda x: (x - p) ** 2, p, weights=np.eye(2)),
    "central_path": lambda p: ipmjax.central_path(squared, p, mus=p, bounds=(0, 1)),
    "find_interior": lambda p: ipmjax.find_interior(p, ineq=lambda x: p - x),
    **{
        name: with_method(getattr(ipmjax, name)())
        for name in ("Barrier", "PathFollowing", "LogDomain", "Penalty", "AugmentedLagrangian", "ActiveSet")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOWERED)
def test_lowers_for_accelerators(name):
    function = jax.jit(jax.value_and_grad(lambda points: loss(LOWERED[name], 1, points)))
    with jax.enable_x64(False):
        text = jax.export.export(function, platforms=("cuda", "tpu"))(jnp.ones((3, 2), jnp.float32)).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*(callback|lapack)|xf64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
