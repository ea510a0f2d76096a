"""Patterns read from programs, their colourings, and the sparse factorisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse

from ipmjax._analysis.sparsity.colouring import colour_hessian, colour_jacobian
from ipmjax._analysis.sparsity.dependence import dependence
from ipmjax._analysis.sparsity.values import Value
from ipmjax._kkt.sparse.matrix import Sparse, plan_for
from ipmjax._kkt.sparse.pattern import Pattern, Patterns, TooDense, symmetric_closure
from ipmjax._rows import Rows
from tests.helpers import close

N = 12
RNG = np.random.default_rng(0)
INDEX, MASK = RNG.integers(-N, N, N), RNG.random(N) < 0.5
MATRIX = RNG.normal(size=(N, N)) * (RNG.random((N, N)) < 0.15)


def delayed(x, reverse=False, repeats=1):
    """The carry remembers two passes. Repeated, the loop is too long to be unrolled."""
    step = lambda carry, item: ((item * x[0], jnp.sin(carry[0])), carry[1] * item)
    return lax.scan(step, (x[1], x[2]), jnp.tile(x, repeats), reverse=reverse)[1][:: repeats + 1 - (repeats == 1)]


def resized(x):
    return jnp.resize(x, N)


@jax.custom_jvp
def mirrored_rule(x):
    return x


mirrored_rule.defjvp(lambda primals, tangents: (primals[0], tangents[0][::-1]))

# The pattern that is found for each of these is the true one.
EXACT = {
    "elementwise": lambda x: jnp.sin(x) * jnp.exp(x) / (2 + x**2),
    "slices": lambda x: jnp.concatenate([x[1::2] * x[:-1:2], x[::-1][:6]]),
    "reshapes": lambda x: jnp.pad(x.reshape(3, 4).T[1:], ((1, 0), (0, 0))).ravel() * jnp.roll(x, 1),
    "gather": lambda x: x[INDEX] * jnp.take(x, INDEX + 5, mode="clip"),
    "filled gather": lambda x: x.at[INDEX + 5].get(mode="fill", fill_value=1) * x,
    "scatter": lambda x: jnp.tanh(x.at[np.arange(0, N, 3)].set(x[:4] ** 2).at[INDEX + 3].add(x)),
    "windows": lambda x: x.reshape(3, 4).at[np.array([2, 2]), 1:3].add(x[:4].reshape(2, 2) ** 2).ravel(),
    "segments": lambda x: jax.ops.segment_sum(x**2, INDEX, N),
    "sums": lambda x: resized(x.reshape(4, 3).sum(1) ** 2),
    "cumsum": lambda x: lax.cumsum(x.reshape(4, 3), 1, reverse=True).ravel() ** 2,
    "constant zeros": lambda x: (MATRIX @ x) ** 2 + MASK * x[0] + x @ jnp.eye(N, k=2),
    "batched product": lambda x: resized(jnp.einsum("bij,bj->bi", x[:8].reshape(2, 2, 2), x[8:].reshape(2, 2))),
    "constant where": lambda x: jnp.where(MASK, x**2, x[::-1]),
    "convolution": lambda x: jnp.convolve(x, jnp.array([1.0, 0, 2]), "same") ** 2,
    "pooling": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (1,), "SAME") ** 2,
    "interpolation": lambda x: jnp.interp(jnp.linspace(0.3, 10.6, N), jnp.arange(N, dtype=float), x) ** 2,
    "scan": delayed,
    "long scan": lambda x: resized(delayed(x, repeats=40)),
    "long reverse scan": lambda x: resized(delayed(x, True, 40)),
    "counter": lambda x: lax.fori_loop(0, N - 1, lambda k, y: y.at[k].set(x[k] * x[k + 1]), x),
    "BCOO": lambda x: (BCOO @ x) ** 2 + x @ BCOO,
    "BCSR": lambda x: (BCSR @ jnp.stack([x, x[::-1]], 1)).prod(1),
    "checkpoint": jax.checkpoint(lambda x: x * x[::-1]),
    "custom rule": mirrored_rule,
}
COVERED = {
    "where": lambda x: jnp.where(x > 0, x**2, x[::-1]),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: jnp.roll(x, 1) ** 3),
    "sort": lambda x: x.at[:4].set(jnp.sort(x[:4])) ** 2,
    "unknown": lambda x: x.at[:4].set(jnp.fft.fft(x[:4]).real) ** 2,
    "solve": lambda x: x.at[:2].set(jnp.linalg.solve(x[:4].reshape(2, 2) + 9 * jnp.eye(2), x[4:6])),
    "max": lambda x: x * resized(x.reshape(6, 2).max(1)),
}
BCOO, BCSR = (kind.fromdense(MATRIX.astype(np.float32)) for kind in (sparse.BCOO, sparse.BCSR))


def found(function, size=N, most=1e9):
    x = jax.typeof(jnp.zeros(size))
    program = jax.make_jaxpr(lambda direction, x: jax.jvp(function, (x,), (direction,))[1])(x, x)
    return dependence(program, [Value(x)], most)


def seen(function):
    points = np.random.default_rng(1).normal(size=(8, N))
    return (jax.jit(jax.vmap(jax.jacfwd(function)))(points) != 0).any(0)


def lagrangian_gradient(function):
    return jax.grad(lambda x: jnp.arange(1, N + 1) @ function(x))


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_the_true_one(name):
    np.testing.assert_array_equal(found(EXACT[name]).toarray(), seen(EXACT[name]))


@pytest.mark.parametrize("seed", range(15))
def test_the_pattern_covers_a_random_composition(seed):
    parts = list((EXACT | COVERED).values())
    first, second = (parts[k] for k in np.random.default_rng(0).permutation(len(parts))[2 * seed : 2 * seed + 2])
    function = lambda x: second(jnp.tanh(first(x)))
    for each in (function, lagrangian_gradient(function)):
        assert not np.any(seen(each) & ~found(each).toarray())


def test_a_traced_index_makes_only_its_part_dense():
    def pattern(k):
        patterns.append(found(lambda x: x.at[0].set(x[:4][k])).toarray())

    patterns = []
    jax.jit(pattern)(1)
    np.testing.assert_array_equal(patterns[0], np.eye(N, dtype=bool) | np.outer(np.arange(N) == 0, np.arange(N) < 4))


def test_a_dense_pattern_is_refused_before_it_is_made():
    with pytest.raises(TooDense, match="links many variables"):
        found(jax.nn.softmax, size=200_000, most=1e8)


def test_dense_rows_and_columns_cost_few_passes():
    n = 400
    rows = lambda x: jnp.concatenate([x[1:] * x[:-1] * x[7], jnp.stack([x @ x, jnp.sin(x).sum()])])
    gradient, x = jax.grad(lambda x: jnp.cos(np.arange(n + 1)) @ rows(x)), jnp.asarray(RNG.normal(size=n))
    for function, close_up, colour in (
        (rows, Pattern.of, colour_jacobian),
        (gradient, symmetric_closure, colour_hessian),
    ):
        pattern = close_up(found(function, n))
        assert colour(pattern).passes <= 6
        entries = jax.jit(colour(pattern).entries, static_argnums=0)(function, x)
        close(Sparse(entries, pattern).dense(), jax.jit(jax.jacfwd(function))(x), 1e-12)


@pytest.mark.parametrize("density", [0.02, 0.1, 0.5])
def test_each_entry_of_a_hessian_is_alone_in_some_product(density):
    root = scipy.sparse.random_array((80, 80), density=density, rng=np.random.default_rng(0))
    matrix, pattern = (root + root.T).toarray(), symmetric_closure(root != 0)
    colouring = colour_hessian(pattern)
    products = matrix @ np.eye(colouring.passes)[colouring.columns]
    np.testing.assert_array_equal(products.ravel()[colouring.places], matrix[pattern.rows, pattern.columns])


def as_sparse(matrix, pattern):
    return Sparse(jnp.asarray(matrix.toarray()[pattern.rows, pattern.columns]), pattern)


@pytest.mark.parametrize(("n", "m", "density"), [(30, 20, 0.05), (150, 110, 0.04), (40, 3, 1)])
def test_the_factor_solves_and_knows_a_minimum_from_a_saddle(n, m, density):
    rng = np.random.default_rng(n)
    root, J = (scipy.sparse.random_array((rows, n), density=density, rng=rng) for rows in (n, m))
    H, weights, right = root + root.T, rng.uniform(0.1, 1, m), rng.normal(size=n + m)
    hessian, jacobian = as_sparse(H, symmetric_closure(H != 0)), as_sparse(J, Pattern.of(J))
    assert bool(plan_for(Patterns(hessian.pattern, jacobian.pattern)).panel_count) == (n > 30)
    least = np.linalg.eigvalsh(H.toarray() + J.T @ (J.toarray() / weights[:, None]))[0]

    def solve(shift):
        factor = hessian.factor(jacobian, Rows(n, 0, m), jnp.full(n, shift), weights, 0 * weights, jnp.array(1e-16))
        return factor.succeeded, jnp.concatenate(factor.solve(jacobian, right[:n], right[n:]))

    shifts = -least + np.array([0.01, -0.01])
    succeeded, solutions = jax.jit(jax.vmap(solve))(shifts)
    assert succeeded.tolist() == [True, False]
    for shift, solution in zip(shifts, solutions, strict=True):
        matrix = np.block([[H.toarray() + shift * np.eye(n), -J.T.toarray()], [J.toarray(), np.diag(weights)]])
        close(solution, np.linalg.solve(matrix, right), 1e-7)
