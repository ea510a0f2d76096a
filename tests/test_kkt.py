"""Factors and KKT solvers, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax._backend.linalg import cholesky, definite_inverse, sweep
from ipmjax._kkt.conjugate_gradients import conjugate_gradients
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.inertia import convexify
from ipmjax._kkt.krylov import solve_exactly, solve_step
from ipmjax._kkt.low_rank import CompactBFGS, Diagonal
from ipmjax._kkt.matrices import Jacobian
from ipmjax._kkt.stagewise import StageHessian, StageJacobian
from ipmjax._kkt.system import Step, System
from ipmjax._rows import Rows
from tests.helpers import close


def positive_definite(draw, *shape):
    root = draw(*shape)
    return root @ root.mT + jnp.eye(shape[-1])


@pytest.mark.parametrize(("size", "columns"), [(40, 53), (131, 9)])
def test_a_factor_in_pieces_is_as_accurate_as_a_whole_one(size, columns, draw):
    @jax.jit
    def factor_and_solve(matrix, right):
        factor = cholesky(matrix)
        return factor.succeeded, factor.triangle, factor.solve(right)

    basis, right = np.linalg.qr(draw(size, size))[0], draw(size, columns)
    matrix = basis * np.logspace(-6, 6, size) @ basis.T
    succeeded, lower, x = factor_and_solve(matrix, right)
    assert succeeded and not np.triu(lower, 1).any()
    assert np.abs(lower @ lower.T - matrix).max() < 1e-14 * np.abs(matrix).max()
    assert np.abs(matrix @ x - right).max() < 1e-14 * (np.abs(matrix) @ np.abs(x)).max()
    for place in (0, size - 1):
        assert not factor_and_solve(matrix - 1e6 * np.diag(np.arange(size) == place), right)[0]


@pytest.mark.parametrize(("size", "first"), [(1, 0), (5, 0), (7, 4), (40, 0), (40, 31)])
def test_a_sweep_gives_the_schur_complement_and_the_inverse(size, first, draw):
    matrix = np.asarray(positive_definite(draw, size, size))
    kept, link, inverse = matrix[:first, :first], matrix[first:, :first], np.linalg.inv(matrix[first:, first:])
    swept, pivots = jax.jit(jax.vmap(lambda m: sweep(m, first)))(np.stack([matrix, matrix - 9 * size * np.eye(size)]))
    close(swept[0], np.block([[kept - link.T @ inverse @ link, link.T @ inverse], [inverse @ link, -inverse]]), 1e-10)
    close(pivots[0], np.diag(np.linalg.cholesky(matrix[first:, first:])) ** 2, 1e-10)
    assert not (pivots[1] > 0).all()


@pytest.mark.parametrize("size", [20, 101])
def test_the_inverse_of_a_definite_matrix(size, draw):
    matrix = positive_definite(draw, size, size)
    close(jax.jit(definite_inverse)(matrix), np.linalg.inv(matrix), 1e-10)


def bfgs(draw, n):
    """Three pairs in a ring of four, and the matrix that the textbook update makes of them."""
    steps, first = draw(4, n).at[2].set(0), 1 + draw(n) ** 2
    changes, matrix = steps @ positive_definite(draw, n, n) + 0.1 * steps * draw(4, n), np.diag(first)
    for s, y in ((steps[k], changes[k]) for k in (3, 0, 1)):
        matrix += np.outer(y, y) / (s @ y) - np.outer(matrix @ s, matrix @ s) / (s @ matrix @ s)
    return CompactBFGS(first, steps, changes, jnp.array([1, 0, 3, 2]), steps @ changes.T, first), matrix


def test_the_compact_form_is_the_bfgs_matrix(draw):
    compact, matrix = bfgs(draw, 6)
    close(jax.jit(jax.vmap(compact.apply))(jnp.eye(6)), matrix, 1e-9)


def newton_system(kind, draw):
    n = {"large": 20, "stagewise": 11, "wide stages": 103}.get(kind, 6)
    rows, jacobian = Rows(n, 2, 3, (), True, True), Dense(draw(5, n))
    hessian = Dense(positive_definite(draw, n, n))
    if kind == "stagewise":  # three stages of two states and a control
        rows, hessian = Rows(n, 9, 4, (), True, True), StageHessian(positive_definite(draw, 3, 3, 3), jnp.eye(2))
        jacobian = StageJacobian(1 + draw(4, 2) ** 2, draw(3, 2, 3), draw(1, 2), draw(3, 1, 3), draw(1, 2))
    if kind == "wide stages":  # too wide for plain loops
        rows, hessian = Rows(n, 99, 0, (), True, True), StageHessian(positive_definite(draw, 2, 35, 35), jnp.eye(33))
        jacobian = StageJacobian(1 + draw(3, 33) ** 2, draw(2, 33, 35) / 6, draw(0, 33), draw(2, 0, 35), draw(0, 33))
    if kind in ("diagonal", "low rank"):
        hessian = Diagonal(1 + draw(n) ** 2) if kind == "diagonal" else bfgs(draw, n)[0]
    weights, regularisation = (
        ~rows.mask(rows.eq) * jnp.exp(3 * draw(rows.size)),
        jnp.where(rows.mask(rows.eq), 1e-4, 1e-12),
    )
    return System(hessian, Jacobian(jacobian, rows), draw(n) ** 2, weights, regularisation)


SOLVERS = {
    "refinement": lambda system, right: system.solve(system.factor(jnp.array(1e-15)), right, 1e-13),
    "minimal residual": lambda system, right: solve_exactly(
        system, system.factor(jnp.array(1e-3)), right, jax.tree.map(jnp.ones_like, right)
    ),
    "conjugate gradients": lambda system, right: conjugate_gradients(
        system, system._replace(hessian=Diagonal(jnp.ones_like(right.primal))).factor(jnp.array(1e-15)), right
    )[0],
}


@pytest.mark.parametrize(
    ("kind", "solver"),
    [(kind, "refinement") for kind in ("small", "large", "stagewise", "wide stages", "diagonal", "low rank")]
    + [("small", "minimal residual"), ("small", "conjugate gradients")],
)
def test_a_kkt_solver_agrees_with_a_dense_solve(kind, solver, draw):
    system = newton_system(kind, draw)
    n, size = len(system.diagonal), len(system.diagonal) + len(system.weights)
    matrix, right = jax.jit(jax.vmap(lambda v: system.apply(Step.of(v, n)).joined))(jnp.eye(size)).T, draw(size)
    close(jax.jit(SOLVERS[solver])(system, Step.of(right, n)).joined, np.linalg.solve(matrix, right))


def test_the_search_can_use_a_factor_with_one_pivot_far_too_small(draw):
    curvature, row, right = 1 + draw(6) ** 2, draw(1, 6).at[0, 0].set(0), draw(7)
    jacobian = Jacobian(Dense(row), Rows(6, 1))
    system = System(Dense(jnp.diag(curvature)), jacobian, jnp.zeros(6), jnp.zeros(1), jnp.full(1, 1e-2))
    wrong = system._replace(hessian=Dense(jnp.diag(curvature.at[0].multiply(1e-6))))
    step = jax.jit(lambda: solve_step(system, wrong.factor(jnp.array(1e-15)), Step.of(right, 6), 1e-9))()
    close(system.apply(step).joined, right)


def test_the_shift_answers_only_curvature_along_the_constraints():
    def shift(diagonal):
        jacobian = Jacobian(Dense(jnp.array([[1.0, 0]])), Rows(2, 1))
        system = System(Dense(jnp.diag(diagonal)), jacobian, jnp.zeros(2), jnp.zeros(1), jnp.full(1, 1e-6))
        return convexify(system, jnp.zeros(()), 0, 1e-8).shift

    across, along = jax.jit(jax.vmap(shift))(jnp.array([[-3.0, 1], [1, -3]]))
    assert across == 0 and 3 < along <= 300
