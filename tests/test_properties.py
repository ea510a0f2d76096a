"""Seeded random problems built round a known KKT point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import minimize, solve_qp
from tests.helpers import close, finite, trees_close

N, M, P, COUNT = 6, 8, 2, 200


def planted(kind, seed=0):
    """Problem data whose solution is `x`. Row i is active where its slack is 0."""
    rng = np.random.default_rng(seed)
    draw = lambda *shape: rng.normal(size=(COUNT, *shape))
    x, root, G, A, y = draw(N), draw(N, N), draw(M, N), draw(P, N), draw(P)
    active = np.arange(M) < (7 if kind == "too_many_active" else 3)
    z, slack = active * (0.1 + abs(draw(M))), ~active * (0.1 + abs(draw(M)))
    if kind == "weakly_active":
        z[:, 0] = 0
    if kind == "dependent":
        G[:, 1], A[:, 1] = 2 * G[:, 0], -A[:, 0]
    gradient = -np.einsum("bij,bi->bj", G, z) - np.einsum("bij,bi->bj", A, y)
    return dict(x=x, H=root @ root.mT + 0.1 * np.eye(N), gradient=gradient, G=G, slack=slack, A=A)


def as_qp(d):
    x = d["x"]
    return solve_qp(d["H"], d["gradient"] - d["H"] @ x, d["G"], d["G"] @ x + d["slack"], d["A"], d["A"] @ x)


def as_nonlinear(d):
    """Convex, with curved inequalities that have the planted values and slopes."""
    f = lambda x: d["gradient"] @ (e := x - d["x"]) + e @ d["H"] @ e / 2 + jnp.sum(e**4)
    ineq = lambda x: d["slack"] + 1 - jnp.exp(d["G"] @ (x - d["x"]) / 4) - 0.75 * d["G"] @ (x - d["x"])
    return minimize(f, jnp.zeros(N), ineq=ineq, eq=lambda x: d["A"] @ (x - d["x"]))


@pytest.mark.slow
@pytest.mark.parametrize("solve", [as_qp, as_nonlinear])
def test_planted_solutions_are_found_and_the_vjp_is_the_transposed_jvp(solve):
    def both_modes(data, tangent, cotangent):
        _, pullback, sol = jax.vjp(lambda d: ((sol := solve(d)).x, sol), data, has_aux=True)
        forward = jax.jvp(lambda d: solve(d).x, (data,), (tangent,))[1]
        backward = jax.tree.map(jnp.vdot, pullback(cotangent)[0], tangent)
        return sol, forward @ cotangent, sum(backward.values())

    both_modes, rng = jax.jit(jax.vmap(both_modes)), np.random.default_rng(1)
    for kind in ("regular", "weakly_active", "dependent", "too_many_active"):
        data = planted(kind)
        tangent = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), data)
        tangent["slack"] *= kind in ("regular", "weakly_active")  # else the solution has no derivative
        sol, forward, backward = both_modes(data, tangent, rng.normal(size=(COUNT, N)))
        assert sol.success.all() and finite((forward, backward)), kind
        close(sol.x, data["x"], 1e-3 if kind == "weakly_active" else 1e-5)
        close(forward, backward, 1e-5)


@pytest.mark.parametrize("solve", [as_qp, as_nonlinear])
def test_a_batch_equals_its_single_solves(solve):
    data = planted("regular", seed=2)
    batch, single = jax.jit(jax.vmap(solve))(data), jax.jit(solve)
    for k in range(0, COUNT, 11):
        member = lambda tree, k=k: jax.tree.map(lambda leaf: leaf[k], tree)
        trees_close(member(batch), single(member(data)), 1e-8)


def test_non_convex_problems_end_at_minima():
    def solve(matrix, start):
        return minimize(lambda x: x @ matrix @ x, start, eq=lambda x: x @ x - 1)

    matrices = np.random.default_rng(0).normal(size=(COUNT, N, N))
    values, vectors = np.linalg.eigh(matrices + matrices.mT)
    sol = jax.vmap(solve)(matrices, vectors[np.arange(COUNT), :, np.arange(COUNT) % N])  # each start is stationary
    assert sol.success.all()
    close(sol.objective, values[:, 0] / 2)
