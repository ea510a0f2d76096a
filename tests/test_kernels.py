"""Regrouping changes which operations share a kernel, and no result. The plain program is the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ipmjax
from benchmarks.workloads import random_qps
from ipmjax._backend.batching.lanes import in_lanes
from ipmjax._backend.jaxprs import SIMPLE
from ipmjax._backend.kernels.plan import LARGEST_ARRAY, Loop, plan_kernels
from ipmjax._backend.kernels.regroup import regrouped, together
from ipmjax._backend.listing import Listing
from ipmjax._backend.products import at_default_precision, with_quick_products
from tests.helpers import close, squared
from tests.test_batching import COUNT, FUNCTIONS, LONG


def long_body(matrix, vector):
    def advance(carry, _):
        for k in range(12):
            carry = jnp.tanh(carry * (vector + k)) + carry.sum(0) / 9
        return carry, carry.max()

    repeat = lambda carry: (carry[0] + 1, advance(carry[1], None)[0])
    return lax.scan(advance, matrix, length=3), lax.while_loop(lambda carry: carry[0] < 2, repeat, (0, matrix))


def long_reductions(_, vector):
    terms = jnp.outer(LONG, vector)
    counts = (9 * terms).astype(int)
    return terms.sum(0), (-abs(terms)).max(0), terms.min(), (terms > 0).any(0), (terms < 1).all(0), counts.max(0)


PROGRAMS = FUNCTIONS | {
    "long body": long_body,
    "long reductions": long_reductions,
    "two widths": lambda m, v: (m * v, m.astype("f4") / 3, m > v, jnp.outer(LONG, v).astype("f4").sum(), LONG @ LONG),
}


def assert_same(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        tol = 1e-5 if a.dtype == np.float32 else 1e-11
        np.testing.assert_allclose(a, b, tol, tol, strict=True)


@pytest.mark.parametrize("name", PROGRAMS)
def test_regrouping_changes_no_result(name):
    rng, function = np.random.default_rng(0), PROGRAMS[name]
    matrices, vectors = rng.normal(size=(COUNT, 3, 4)), rng.normal(size=(COUNT, 4))
    expected = jax.jit(jax.vmap(function))(matrices, vectors)
    lanes = in_lanes(jax.make_jaxpr(function)(matrices[0], vectors[0]), [True, True], COUNT)
    for batched in regrouped(jax.vmap(function)), regrouped(lanes), jax.vmap(regrouped(function)):
        assert_same(jax.jit(batched)(matrices, vectors), expected)


@pytest.mark.parametrize("seed", range(8))
def test_regrouping_a_random_program_changes_no_result(seed):
    operations = [
        lambda a, b: jnp.tanh(a * b),
        lambda a, b: jnp.where(a > b, a - b, jnp.sin(b - a)),  # continuous, since rounding decides a tie
        lambda a, b: a.T + b,
        lambda a, b: a / (2 + abs(b[::-1])),
        lambda a, b: a.sum(0) / 6 - b,
        lambda a, b: a.max() - b.mean(),
        lambda a, b: jnp.concatenate([a[:2], b[2:]]),
        lambda a, b: jnp.sin(a @ b),
    ]

    def function(matrix):
        rng, values = np.random.default_rng(seed), [matrix]
        for _ in range(40):
            operands = [values[k] for k in rng.integers(len(values), size=2)]
            values.append(jnp.broadcast_to(rng.choice(operations)(*operands), matrix.shape))
        return values[::-3]

    matrix = np.random.default_rng(seed).normal(size=(6, 6))
    assert_same(jax.jit(regrouped(function))(matrix), jax.jit(function)(matrix))


def test_one_kernel_returns_every_bit():
    arrays = [np.array([0.0, -0.0, np.inf, np.nan]), np.array([True, False, True, False]), np.arange(-2, 2)]
    for ours, theirs in zip(jax.jit(together)(arrays), arrays, strict=True):
        assert ours.dtype == theirs.dtype and np.asarray(ours).tobytes() == theirs.tobytes()


def planned(function, *arguments, invariant=()):
    listing = Listing(jax.make_jaxpr(function)(*arguments), lambda _: None, SIMPLE.__contains__)
    return [(kernel.loop, len(kernel.lines), len(kernel.kept)) for kernel in plan_kernels(listing, invariant)]


def test_work_of_one_shape_shares_a_kernel_until_it_is_rearranged():
    x = np.ones(4)
    assert planned(lambda x, y: (x * y + 1, x / y), x, x) == [(Loop((4,)), 3, 2)]
    assert planned(lambda x, y: lax.rev(x * y, [0]) + y, x, x) == [(Loop((4,)), 1, 1)] * 2
    assert planned(lambda x: (x.sum(), x.max()), np.ones(40)) == [(Loop((40,), (0,)), 2, 2)]


def test_large_and_invariant_work_is_left_to_xla():
    assert planned(lambda x: x * x, np.ones(LARGEST_ARRAY + 1)) == [(None, 1, 1)]
    assert planned(lambda x, y: jnp.exp(x) + y, np.ones(4), np.ones(4), invariant=[0]) == [(Loop((4,)), 1, 1)]


@pytest.mark.slow
@pytest.mark.parametrize("size", [(4, 8, 1), (20, 10, 2)])
def test_a_regrouped_batch_has_the_answers_and_gradients_of_a_small_one(size, tol):
    """The smaller problems run in lanes, and the larger call LAPACK."""
    data = [jnp.asarray(array) for array in random_qps(130, *size)]
    gradient = jax.grad(lambda *data: (squared(x := ipmjax.solve_qp(*data).x), x), argnums=1, has_aux=True)
    solve = jax.jit(jax.vmap(gradient))
    for many, few in zip(solve(*data), solve(*(array[-3:] for array in data)), strict=True):
        close(many[-3:], few, tol)


def powers(matrix, vector):
    multiply = lambda vector: jnp.dot(matrix, vector, precision="highest")
    return jax.lax.fori_loop(0, 3, lambda k, v: jax.lax.cond(k > 0, jax.jit(multiply), jnp.sin, v), vector)


def test_products_lose_their_precision_setting_inside_loops_branches_and_calls(draw):
    large, small = (jax.make_jaxpr(powers)(draw(n, n), draw(n)) for n in (20, 3))
    assert "HIGHEST" in str(large) and "HIGHEST" not in str(at_default_precision(large))
    assert at_default_precision(small) is small


def test_only_the_cpu_gets_quick_products(draw):
    quick, arguments = jax.jit(with_quick_products(powers)), (draw(20, 20), draw(20))
    assert "HIGHEST" in jax.export.export(quick, platforms=["cuda"])(*arguments).mlir_module()
    assert ("HIGHEST" in quick.lower(*arguments).as_text()) == (jax.__version_info__ < (0, 12, 2))
    close(quick(*arguments), powers(*arguments), 1e-12)
