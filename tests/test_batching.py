"""A batch on CPU is run by the package's own `vmap`. JAX's is the reference."""

import itertools
import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ipmjax
from benchmarks.workloads import cone_projection, hs71, hs71_constants, random_qps
from ipmjax._backend import lapack
from ipmjax._backend.batching import chunks, fusable
from ipmjax._backend.batching.chunks import chunked
from ipmjax._backend.batching.compaction import is_long_loop
from ipmjax._backend.batching.lanes import in_lanes, lane_count, lane_map
from ipmjax._backend.fusion import fuses_loops
from ipmjax._backend.jaxprs import all_equations, with_inner_equations
from ipmjax._backend.linalg import cholesky, short_product
from tests.helpers import close, squared, trees_close

COUNT = 11
UNFUSABLE = r"scatter|sort|top_k|cholesky|triangular|\blu\b"
LONG = np.linspace(0, 1, 40)


def halve_until_small(matrix, vector):
    halve = lambda carry: (carry[0] / 2, carry[1] + 1, vector)
    return lax.while_loop(lambda carry: jnp.abs(carry[0]).max() > 0.3, halve, (matrix, 0, 0 * vector))


def pass_along(matrix, vector):
    """Each carry is batched one pass later than the one before it, and the counter never is."""

    def advance(carry, row):
        first, second, third, counter = carry
        return (first + row @ vector, first, second, counter + 1), (third * vector[counter], counter)

    return lax.scan(advance, (0.0, 1.0, 2.0, 0), matrix, reverse=True)


def scatters(matrix, vector):
    """Some indices repeat, and some are out of range."""
    own, rows = (3 * vector).astype(int), np.array([2, 0, 2, 7])
    at, corner = matrix.at[rows, own], matrix.at[1:, rows]
    combined = at.add(vector), at.subtract(vector), at.multiply(vector), at.min(vector), corner.max(vector)
    return *combined, at.add(vector, mode="clip"), matrix.at[own[0]].set(vector), matrix.at[rows[:0]].add(1)


def factors(matrix, vector):
    square, gram = matrix[:, :3] + 3 * jnp.eye(3)[::-1], matrix.T @ matrix + jnp.eye(4)
    slope = jax.grad(lambda a: jnp.linalg.solve(a, vector[:3]).sum() + jnp.linalg.slogdet(gram + a[0, 0] ** 2)[1])
    stack = jnp.stack([gram, gram - 2 * jnp.diag(vector**2)])  # the second may be indefinite
    singular = matrix.at[:, 1].set(0)
    return slope(square), jnp.linalg.cholesky(stack), lapack.cholesky(gram), *map(lax.linalg.lu, (singular, matrix.T))


def triangles(matrix, vector):
    square, names = (
        jnp.vstack([matrix, vector]) + 9 * jnp.eye(4),
        ("left_side", "lower", "transpose_a", "unit_diagonal"),
    )
    settings = [dict(zip(names, flags, strict=True)) for flags in itertools.product((False, True), repeat=4)]
    return [lax.linalg.triangular_solve(square, matrix.T if s["left_side"] else matrix, **s) for s in settings]


FUNCTIONS = {
    "elementwise": lambda m, v: (jnp.where(v[0] > 0, m * v, 2 - v), jnp.abs(m) ** v, (m > v) | (v < 1), m[:, :1] / v),
    "shapes": lambda m, v: (m.T[::2, 1:], m.reshape(2, 6)[::-1], lax.reshape(m, (12,), (1, 0)), jnp.split(v, [1])),
    "joins": lambda m, v: (
        jnp.stack([m[0], v], 1),
        jnp.vstack([m, v]),
        jnp.pad(m, 1),
        lax.pad(m, v[0], [(1, -1, 1)] * 2),
    ),
    "reductions": lambda m, v: (m.max(0), m.min(), m.sum(1), (m > v).all(0), (m > v).sum(), v.prod(), v[:0].sum()),
    "extremes": lambda m, v: (jnp.log(m).max(1), jnp.log(m).min(0), jnp.where(m > 0, -jnp.inf, v).max(1)),
    "products": lambda m, v: (m @ v, v @ v, m.T @ m, jnp.einsum("ij,ij,j->j", m, m, v), jnp.outer(v, v) @ m.T),
    "long products": lambda m, v: ((tall := jnp.outer(LONG, v)).T @ tall, tall @ m.T, LONG @ tall, tall[:, 0] @ LONG),
    "masks": lambda m, v: ((m > 0) @ v, m @ (v > 0), (m > 0) @ (v > 0)),
    "other types": lambda m, v: ((3 * m).astype(int) @ (3 * v).astype(int), (1j * m @ v).imag, m.astype("f4").sum()),
    "indexing": lambda m, v: (m[jnp.argmax(v) % 3], v[jnp.argmax(m[0])], m.at[1].add(v), jnp.sort(v), m.cumsum(1)),
    "tables": lambda m, v: (
        m[np.array([2, 0, 2])],
        m[:, np.array([3, 1])].at[np.array([0, 2, 0])].add(v[:2]),
        v.at[np.array([1, 3])].set(2),
    ),
    "waves": lambda m, v: jnp.concatenate([jnp.sin(m[0]) * v + jnp.cos(v) * m[1] - 3 * v * v * m[2], v]),
    "fused loops": lambda m, v: cholesky(m.T @ m + jnp.diag(1 + v**2)).solve(short_product(m, m @ v)),
    "derivatives": lambda m, v: jax.hessian(lambda v: v[0] * v[2] * jax.nn.softplus(m @ v).sum())(v),
    "branches": lambda m, v: lax.cond(v[0] > 0, lambda: m @ v, lambda: m[:, 0]),
    "random": lambda m, v: m + jax.random.normal(jax.random.key((9 * v[0]).astype(int)), m.shape),
    "constants": lambda m, v: (
        1.0,
        jnp.eye(2),
        m,
        m,
        lax.select(v[0] > 0, m, m),
        m + 0.0,
        1 / (0.0 * m),
        1 / (-0.0 * m),
    ),
    "scatters": scatters,
    "windows": lambda m, v: (
        lax.dynamic_update_slice(m, m[:2, :1] + v[0], ((3 * v[0]).astype(int), (3 * v[1]).astype(int))),
        lax.dynamic_update_slice(m, v[None], (1, 0)),
        jax.vmap(lambda row, k: row.at[k].add(1))(m, jnp.argmax(m * v, 1)),
    ),
    "whole": lambda m, v: (v[0].at[()].add(v[1]), m.at[...].multiply(v), jax.checkpoint(lambda: v.at[::2].add(1))()),
    "sorts": lambda m, v: (jnp.argsort(jnp.round(m * v), 0), jnp.sort(jnp.log(m)), jnp.argsort(-jnp.log(v))),
    "largest": lambda m, v: (lax.top_k(jnp.round(m * v) + 0.5, 3), jnp.diag(jnp.diag(m)), jax.grad(jnp.trace)(m)),
    "factors": factors,
    "triangles": triangles,
    "while": halve_until_small,
    "scan": pass_along,
}


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_agree_with_vmap(name, fused, monkeypatch):
    monkeypatch.setattr(fusable, "fuses_loops", lambda: True)
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(COUNT, 3, 4)), rng.normal(size=(COUNT, 4))
    program = jax.make_jaxpr(FUNCTIONS[name])(matrices[0], vectors[0])
    assert fusable.is_fusable(program)
    for flags in [(True, True), (True, False), (False, True)]:
        inputs = [array if flag else array[0] for array, flag in zip((matrices, vectors), flags, strict=True)]
        expected = jax.jit(jax.vmap(FUNCTIONS[name], [0 if flag else None for flag in flags]))(*inputs)
        batched = jax.jit(in_lanes(program, flags, COUNT, fused))
        if fused:
            names = {equation.primitive.name for equation in all_equations(batched.trace(*inputs).jaxpr)}
            assert not re.search(UNFUSABLE, " ".join(names))
        for ours, theirs in zip(batched(*inputs), jax.tree.leaves(expected), strict=True):
            tol = 1e-5 if ours.dtype == np.float32 else 1e-12
            np.testing.assert_allclose(ours, theirs, tol, tol, strict=True)


def test_a_map_in_lanes_can_itself_be_in_lanes():
    points, scales = np.random.default_rng(0).normal(size=(2, COUNT, 4))
    member = lambda mapped, scale: mapped(jax.hessian(lambda v: jnp.sin(scale * v).prod()), points)
    expected = jax.jit(jax.vmap(lambda scale: member(lambda f, v: jax.vmap(f)(v), scale)))(scales)
    program = jax.make_jaxpr(lambda scale: member(lane_map, scale))(scales[0])
    assert lane_count(program) > 0
    close(jax.jit(in_lanes(program, [True], COUNT))(scales)[0], expected, 1e-12)


def test_only_tiny_problems_go_in_lanes(monkeypatch):
    def lanes(solve, *batch):
        counts = []
        monkeypatch.setattr(chunks, "lane_count", lambda *given: counts.append(lane_count(*given)) or counts[-1])
        jax.eval_shape(jax.vmap(solve), *batch)
        return min(counts)

    qp = lambda *size: lanes(ipmjax.solve_qp, *random_qps(137, *size))
    assert qp(10, 20, 3) > 0 and qp(20, 5, 1) == 0 and qp(4, 400, 1) == 0
    assert lanes(jax.grad(lambda constants: squared(hs71(constants).x)), hs71_constants(137)) > 0


@pytest.mark.parametrize("shape", [(7,), (8,), (13,), (105,), (300,), (20, 3), (3, 20), (2, 130), (9, 2, 9)])
def test_every_member_is_computed_whatever_the_batch(shape):
    def root(target, start):
        improve = lambda x: (x + target / x) / 2
        return lax.while_loop(lambda x: jnp.abs(x * x - target) > 1e-9, improve, start)

    solve, targets = chunked(root, 128), np.random.default_rng(0).uniform(0.1, 100, shape)
    for _ in shape:
        solve = jax.vmap(solve, (0, None))
    close(solve(targets, jnp.ones(())), np.sqrt(targets), 1e-8)


@pytest.mark.parametrize("part", ["lane_count", "in_lanes", "regrouped"])
def test_broken_lanes_fall_back_to_vmap(part, monkeypatch):
    monkeypatch.setattr(chunks, part, lambda *_: jax.a_name_that_a_later_release_dropped)
    roots = lambda: jax.vmap(chunked(lambda value, _: jnp.sqrt(value), 16), (0, None))(jnp.arange(140.0), None)
    with pytest.warns(RuntimeWarning, match="plain vmap.*IPMJAX_LANES=0"):
        close(roots(), np.sqrt(np.arange(140)))
    monkeypatch.setenv("IPMJAX_LANES", "0")
    with warnings.catch_warnings(action="error"):
        close(roots(), np.sqrt(np.arange(140)))


@pytest.mark.parametrize("fused", [False, True])
def test_a_fused_loop_calls_no_library_for_a_shared_matrix(fused, draw):
    def settle(matrix, x):
        return jax.lax.while_loop(lambda x: jnp.max(jnp.abs(x)) > 0.1, lambda x: matrix @ x / 20, x)

    matrix, starts = draw(20, 20), draw(4, 20)
    batched = in_lanes(jax.make_jaxpr(settle)(matrix, starts[0]), [False, True], 4, fused)
    assert ("dot_general" in str(jax.make_jaxpr(batched)(matrix, starts))) != fused
    close(batched(matrix, starts)[0], jax.vmap(settle, (None, 0))(matrix, starts), 1e-12)


def in_a_box(term, size=4, **options):
    objective = lambda x, point: squared(x - jnp.resize(point, size)) + term(x)
    return lambda point: ipmjax.minimize(objective, jnp.zeros(size, point.dtype), point, bounds=(-1, 1), **options)


def two_link_arm(start):
    def dynamics(x, torque, _):
        coupling = jnp.cos(x[1])
        mass = jnp.array([[3 + 2 * coupling, 1 + coupling], [1 + coupling, 1]])
        return x + 0.1 * jnp.r_[x[2:], jnp.linalg.solve(mass, torque - jnp.sin(x[:2]))]

    guess = jnp.zeros((15, 2), start.dtype)
    return ipmjax.solve_trajectory(lambda x, u, _: x @ x + u @ u, dynamics, start / 2, guess, control_bounds=(-2, 2))


WEIGHTS = np.sin(np.arange(160.0) ** 2).reshape(40, 4)
USUAL_PROBLEMS = {
    "kinks": in_a_box(lambda x: jnp.abs(x).sum() / 2),
    "a table": in_a_box(lambda x: jnp.exp(x[np.array([0, 2, 2, 1])] * x / 4).sum()),
    "a network": in_a_box(lambda x: jax.nn.softplus(WEIGHTS @ x).mean()),
    "a determinant": in_a_box(lambda x: -jnp.linalg.slogdet(jnp.diag(4 + x) + 1)[1]),
    "twenty variables": in_a_box(lambda x: jax.nn.logsumexp(x), size=20),
    "a high limit": in_a_box(lambda x: jnp.cosh(x).sum(), max_steps=10_000),
    "limited memory": in_a_box(lambda x: jnp.cosh(x).sum(), method=ipmjax.PrimalDual(hessian="lbfgs")),
    "a long inner loop": lambda point: cone_projection(jnp.resize(point, 10), method=ipmjax.PredictorCorrector()),
    "a mass matrix": two_link_arm,
}


@pytest.mark.skipif(not fuses_loops(), reason="this JAX fuses no long loops")
@pytest.mark.parametrize("name", USUAL_PROBLEMS)
def test_nothing_keeps_a_usual_problem_from_being_fused(name):
    program = jax.make_jaxpr(jax.vmap(lambda point: USUAL_PROBLEMS[name](point).x))(np.ones((130, 4)))
    loops = [equation for equation in all_equations(program) if is_long_loop(equation)]
    main = max(loops, key=lambda loop: len(loop.outvars))
    names = {equation.primitive.name for equation in with_inner_equations(main)}
    assert not re.search(UNFUSABLE + "|dot_general", " ".join(names))


@pytest.mark.slow
@pytest.mark.parametrize("name", USUAL_PROBLEMS)
def test_a_fused_batch_is_its_solves_alone(name, monkeypatch):
    monkeypatch.setattr(fusable, "fuses_loops", lambda: True)
    points = np.random.default_rng(0).normal(size=(130, 4))
    batch, alone = jax.jit(jax.vmap(USUAL_PROBLEMS[name]))(points), jax.jit(USUAL_PROBLEMS[name])
    assert batch.success.all()
    for k in (0, 5, 129):
        trees_close(jax.tree.map(lambda leaf, k=k: leaf[k], batch.x), alone(points[k]).x, 1e-6)


def test_a_fused_loop_fills_a_register():
    lanes = lambda dtype, size=4: lane_count(jax.make_jaxpr(jnp.sin)(np.ones(size, dtype)), fused=True)
    assert (lanes("float32"), lanes("float64"), lanes("float32", 2000), lanes("float64", 2000)) == (8, 4, 8, 0)


def test_a_solve_in_lanes_is_the_solve_alone():
    constants = hs71_constants(150)
    constants[[3, 149]] = [[np.nan, 40], [700, 40]]
    batch, alone = jax.jit(jax.vmap(hs71))(constants), jax.jit(hs71)
    assert batch.status[3] == ipmjax.Status.NONFINITE and batch.status[149] == ipmjax.Status.INFEASIBLE
    for k in (0, 4, 79, 80, 148):
        trees_close(jax.tree.map(lambda leaf, k=k: leaf[k], batch), alone(constants[k]), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("chunks_setting", ["1", "0"])
def test_slow_members_of_a_large_batch_end_as_they_do_alone(chunks_setting, monkeypatch):
    """With `IPMJAX_CHUNKS=0` the batch takes the accelerator's path."""
    monkeypatch.setenv("IPMJAX_CHUNKS", chunks_setting)
    jax.clear_caches()
    constants = hs71_constants(520)
    constants[[3, 519]] = [700, 40]
    solve = jax.jit(jax.vmap(hs71)).lower(constants)
    narrow = "<4xi32>" if chunks_setting == "1" and fuses_loops() else "<8xi32>"
    assert any(narrow in line for line in solve.as_text().splitlines() if "stablehlo.while" in line)
    if jax.__version_info__ >= (0, 12, 2):
        assert ("xla_cpu_small_call" in solve.as_text()) == (chunks_setting == "1")
    batch, alone = solve.compile()(constants), jax.jit(hs71)
    assert batch.status[3] == batch.status[519] == ipmjax.Status.INFEASIBLE and batch.success.sum() == 518
    assert batch.steps[3] > batch.steps[batch.success].max()
    for k in (0, 4, int(jnp.argmax(batch.steps * batch.success)), 518):
        trees_close(jax.tree.map(lambda leaf, k=k: leaf[k], batch), alone(constants[k]), 1e-7)


@pytest.mark.slow
def test_a_sparse_batch_in_lanes_is_the_solve_alone(tol):
    def solve(signal):
        objective, method = lambda x: jnp.cosh(x - signal).sum(), ipmjax.PrimalDual(linear_solver="sparse")
        sol = ipmjax.minimize(objective, jnp.zeros(30), ineq=lambda x: 1 - x[1:] ** 2 - x[:-1] ** 2, method=method)
        return squared(sol.x), sol

    signals, solve = jnp.asarray(np.random.default_rng(0).normal(size=(COUNT, 30))), jax.grad(solve, has_aux=True)
    lowered, alone = jax.jit(jax.vmap(solve)).lower(signals), jax.jit(solve)
    assert "tensor<30x8xf" in lowered.as_text()
    gradients, batch = lowered.compile()(signals)
    assert batch.success.all()
    for k in (0, COUNT - 1):
        gradient, sol = alone(signals[k])
        trees_close((gradients[k], batch.x[k]), (gradient, sol.x), tol)


def test_a_function_that_prints_still_does(capsys):
    def objective(x, target):
        jax.debug.print("target {}", target)
        return squared(x - target)

    targets = np.arange(COUNT, dtype=float)
    close(jax.vmap(lambda target: ipmjax.minimize(objective, 0.0, target, bounds=(-1, 20)).x)(targets), targets)
    jax.effects_barrier()
    assert set(capsys.readouterr().out.splitlines()) == {f"target {target}" for target in targets}


def test_a_function_that_checks_its_data_raises_only_if_they_are_bad():
    objective = lambda x, target: squared(x - eqx.error_if(target, target < 0, "negative target"))
    solve = eqx.filter_jit(jax.vmap(lambda target: ipmjax.minimize(objective, 0.0, target, bounds=(-1, 20)).x))
    targets = jnp.arange(COUNT, dtype=float)
    close(solve(targets), targets)
    with pytest.raises(eqx.EquinoxRuntimeError, match="negative target"):
        solve(targets - 1)


def test_a_batching_rule_that_shares_its_result_still_skips_a_branch():
    anywhere = jax.custom_batching.custom_vmap(lambda flag: flag)
    anywhere.def_vmap(lambda count, batched, flags: (flags.any(), False))
    calls = []

    def note(value):
        calls.append(value)
        return value

    def guarded(value, _):
        noted = lambda: jax.pure_callback(note, value, value, vmap_method="expand_dims")
        return lax.cond(anywhere(value < 0), noted, lambda: value)

    close(jax.vmap(chunked(guarded, 128), (0, None))(jnp.ones(COUNT), None), np.ones(COUNT))
    assert not calls


@pytest.mark.parametrize("shape", [(300,), (2, 300)])
def test_an_export_for_accelerators_keeps_the_batch_whole(shape):
    solve = lambda p: hs71(p).x
    for _ in shape:
        solve = jax.vmap(solve)
    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(jnp.ones((*shape, 2))).mlir_module()
    loops = [line for line in text.splitlines() if "stablehlo.while" in line]
    assert loops and all(re.search("x".join(map(str, shape)) + "x", line) for line in loops)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
def test_limited_memory_runs_in_the_flat_loop(monkeypatch):
    solve, points = USUAL_PROBLEMS["limited memory"], np.random.default_rng(0).normal(size=(COUNT, 4))
    monkeypatch.setenv("IPMJAX_CHUNKS", "0")
    flat, flattened = [], chunks.flattened
    monkeypatch.setattr(chunks, "flattened", lambda program: flat.append(flattened(program)) or flat[-1])
    batch = jax.jit(jax.vmap(solve))(points)
    assert flat and batch.success.all()
    close(batch.x[3], solve(points[3]).x, 1e-6)
