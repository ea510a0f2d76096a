"""float64 inside a float32 program."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from ipmjax import PredictorCorrector, PrimalDual, minimize, solve_qp
from ipmjax._backend import widening
from ipmjax._backend.batching.compaction import interpret
from ipmjax._backend.batching.lanes import in_lanes
from ipmjax._backend.batching.straight import apply_straight
from ipmjax._backend.kernels.regroup import regrouped
from ipmjax._backend.widening import is_widened, product, widened
from tests.helpers import close, squared


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error")  # JAX warns where it rounds, and ipmjax where it falls back on plain vmap
        yield


@pytest.fixture
def without_float64(monkeypatch):
    monkeypatch.setattr(widening, "BACKENDS", ())
    jax.clear_caches()
    yield
    jax.clear_caches()


def squares_beside_one(small):
    """Twice the sum of the squares, which are far too small for float32 to add to 1."""
    sums = widened(lambda small: 1 + product(small, small) + jnp.sum(small**2), small, small)
    return widened(lambda sums: sums - 1, small, sums).rounded


BATCHINGS = {
    "vmap": lambda batch: jax.vmap(jax.jit(squares_beside_one))(batch),
    "lanes": lambda batch: in_lanes(jax.make_jaxpr(squares_beside_one)(batch[0]), [True], len(batch))(batch)[0],
    "regrouped": lambda batch: regrouped(jax.vmap(squares_beside_one))(batch),
}


@pytest.mark.parametrize("batching", BATCHINGS)
def test_the_digits_survive_storage_and_batching(batching, draw):
    batch = 1e-5 * draw(8, 40)
    found = jax.jit(BATCHINGS[batching])(batch)
    assert found.dtype == np.float32
    close(found / np.sum(np.square(batch), 1), np.full(8, 2))


@pytest.mark.parametrize("shared", [False, True])
def test_the_digits_survive_a_fused_loop(shared, draw):
    batch = 1e-5 * draw(8, 40)
    given = batch[0] if shared else batch
    found = jax.jit(in_lanes(jax.make_jaxpr(squares_beside_one)(batch[0]), [not shared], 8, fused=True))(given)[0]
    close(found / np.sum(np.square(given), -1), np.full(8, 2))


def test_the_flat_loop_keeps_the_rounding_that_a_remainder_is_taken_from(draw):
    """It runs widened programs in 64-bit mode. A CPU keeps a pair of conversions, so its result cannot show this."""
    small = 1e-5 * draw(40)
    with jax.enable_x64(True):
        program = jax.make_jaxpr(squares_beside_one)(small)
        straight = jax.jit(lambda small: interpret(program, [small], apply_straight)[0]).lower(small).compile()
        assert "reduce-precision" in straight.as_text()
        close(straight(small) / np.sum(np.square(small)), 2)


def test_only_float32_is_widened():
    assert is_widened(jax.make_jaxpr(squares_beside_one)(jnp.ones(3)))
    with jax.enable_x64(True):
        assert widened(jnp.sin, jnp.ones(3), jnp.ones(3)).remainder is None


def test_a_backend_without_float64_gets_none(without_float64):
    assert "f64" not in jax.jit(squares_beside_one).lower(jnp.ones(3)).as_text()


@pytest.mark.slow
def test_a_sparse_problem_is_solved_without_float64(without_float64):
    target = np.sin(np.arange(50))
    solve = lambda scale: (
        minimize(
            lambda x: squared(x - scale * target),
            jnp.zeros(50),
            eq=lambda x: x[::2] - x[1::2],
            method=PrimalDual(linear_solver="sparse"),
        ).x
    )
    lowered = jax.jit(jax.jacfwd(lambda scale: (x := solve(scale), x), has_aux=True)).lower(1.0)
    assert "f64" not in lowered.as_text()
    close(lowered.compile()(1.0), np.tile(target.reshape(-1, 2).mean(1).repeat(2), (2, 1)), 1e-4)


@pytest.mark.slow
def test_rounding_does_not_carry_x_along_a_flat_direction(draw):
    """Heights are fitted to their differences, so a constant can be added to all."""
    rng, n = np.random.default_rng(0), 300
    first = rng.integers(n, size=2 * n)
    across = lambda x: x[first] - x[(first + 1 + np.arange(2 * n) % 5) % n]
    solve = lambda rises: minimize(
        lambda z: z["error"].sum(),
        dict(height=jnp.zeros(n), error=jnp.ones(2 * n)),
        ineq=lambda z: [z["error"] + sign * (across(z["height"]) - rises) for sign in (1, -1)],
        method=PredictorCorrector(linear_solver="sparse"),
    )
    sol = jax.lax.map(solve, draw(8, 2 * n))
    assert sol.success.all() and np.abs(sol.x["height"].mean(1)).max() < 3


@pytest.mark.parametrize("accelerator", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_large_sparse_batch_needs_no_fallback(accelerator, draw, monkeypatch):
    monkeypatch.setenv("IPMJAX_CHUNKS", "0" if accelerator else "1")
    targets, method = draw(128, 6 + accelerator), PredictorCorrector(linear_solver="sparse")
    solve = lambda target: solve_qp(scipy.sparse.eye_array(len(target)), -target, lb=0, method=method).x
    close(jax.jit(jax.vmap(solve))(targets), np.maximum(targets, 0), 1e-4)
