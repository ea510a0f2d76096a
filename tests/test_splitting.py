"""The splitting that starts a dense, strictly convex QP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipmjax
from benchmarks.workloads import random_qps
from ipmjax import Status
from ipmjax._iteration.convexity import Convexity
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.method import Request
from ipmjax._kkt.dense import Dense
from ipmjax._methods.predictor_corrector import splitting
from ipmjax._problems.quadratic import QuadraticProblem
from ipmjax._rows import Rows
from tests.helpers import close, differences
from tests.test_finish import on_active_rows

N = 24
solve_all = jax.jit(jax.vmap(ipmjax.solve_qp))


@jax.jit
def guess_for(P, q, G, h, A, b, wanted=True):
    problem = QuadraticProblem(Rows(len(q), len(b), len(h)), None, None, P, q, G, h, A, b)
    data = Equilibrated(problem, Request(jnp.zeros_like(q), jnp.asarray(1e-8)))
    guess = splitting.guess(data, jnp.asarray(wanted))
    return guess._replace(point=guess.point._replace(x=data.column_scale * guess.point.x))


def one_qp(seed=0):
    return [array[0] for array in random_qps(1, N, 2 * N, 4, seed=seed)]


@pytest.mark.parametrize("room", [0, 10])  # they need penalties that differ thirtyfold
def test_the_guess_names_nearly_all_active_rows(room):
    for seed in range(5):
        P, q, G, h, A, b = one_qp(seed)
        data = P, 5 * q, G, h + room, A, b
        guess, sol = guess_for(*data), ipmjax.solve_qp(*data, method=ipmjax.ActiveSet())
        assert guess.clear and sol.status == Status.SUCCESS
        assert np.sum((guess.point.dual[len(b) :] > 0) != (sol.duals.ineq > 1e-9)) <= 2
        assert np.abs(guess.point.x - sol.x).max() < 0.1 * np.abs(sol.x).max()


def test_there_is_no_guess_unless_it_can_help():
    P, q, G, h, A, b = one_qp()
    for data in [(P, q, G, h - 30, A, b), (P, q * np.nan, G, h, A, b)]:
        guess = guess_for(*data)
        assert not guess.near and not guess.clear
    assert not guess_for(P, q, G, h, A, b, wanted=False).near


@pytest.mark.parametrize(
    ("least", "is_free", "convex", "strict"),
    [(1e-3, True, True, True), (0, True, True, False), (-1e-3, True, False, False), (0, False, True, True)],
)
def test_convexity_is_graded_in_any_units(least, is_free, convex, strict, tol):
    units = jnp.logspace(-1, 1, N)
    P = np.eye(N)
    P[:2, :2] = [[1, 1 - least], [1 - least, 1]]  # its least eigenvalue is `least`
    convexity = Convexity(Dense(P / units / units[:, None]), units, is_linear=False)
    assert convexity.holds() == convex
    assert convexity.holds_and_is_strict(jnp.ones(N, bool).at[:2].set(is_free)) == (convex, strict)


def test_only_a_strictly_convex_objective_takes_the_shortcut():
    _, q, *rows = one_qp()
    definite, singular, indefinite = (ipmjax.solve_qp(np.diag(np.r_[k, np.ones(N - 1)]), q, *rows) for k in (1, 0, -1))
    assert definite.success and singular.success and definite.steps <= 3 < singular.steps
    assert indefinite.status == Status.NOT_CONVEX


def test_most_answers_take_one_try_and_all_are_exact(tol):
    data = random_qps(40, N, 2 * N, 4)
    with jax.enable_x64():
        rough = np.asarray(jax.vmap(lambda *data: ipmjax.solve_qp(*data, method=ipmjax.ActiveSet()).x)(*data))
    sol = solve_all(*data)
    assert np.all(sol.status == Status.SUCCESS) and np.median(sol.steps) == 2
    close(sol.x, [on_active_rows(*problem) for problem in zip(*data, rough, strict=True)], max(1e-10, tol**2 * 200))


def test_fixed_variables_and_infinite_limits(tol):
    target = np.linspace(-2, 2, N)
    lower, upper = np.where(np.arange(N) % 3, -1, -np.inf), np.ones(N)
    lower[5] = upper[5] = 0.25
    sol = ipmjax.solve_qp(np.eye(N), -target, np.ones((1, N)), [np.inf], lb=lower, ub=upper)
    assert sol.status == Status.SUCCESS and sol.steps == 2
    close(sol.x, np.clip(target, lower, upper), tol / 100)


def test_a_conflict_that_the_sweeps_miss_is_found_or_claims_nothing(tol):
    P, q, G, h, A, b = random_qps(40, N, 2 * N, 4)
    G[:, 1], h[:, 1] = -G[:, 0], -h[:, 0] - 0.1
    status = solve_all(P, q, G, h, A, b).status
    assert np.isin(status, [Status.INFEASIBLE, Status.STALLED]).all() and np.mean(status == Status.INFEASIBLE) >= 0.9


def test_an_answer_that_is_not_unique_stays_in_the_middle():
    curvature = np.r_[0.0, np.ones(N - 1)]
    sol = ipmjax.solve_qp(np.diag(curvature), -curvature, lb=0, ub=2)
    assert sol.status == Status.SUCCESS and 0.2 < sol.x[0] < 1.8


def test_the_splitting_is_the_first_step():
    data = one_qp()
    sol = ipmjax.solve_qp(*data, history=True)
    assert sol.steps == 2 and np.isfinite(sol.history.x[:2]).all() and np.isnan(sol.history.x[2:]).all()
    close(sol.history.x[1], sol.x)
    for limit in (0, 1):
        cut = ipmjax.solve_qp(*data, max_steps=limit)
        assert cut.status == Status.MAX_STEPS and cut.steps == limit
    assert ipmjax.solve_qp(*data, warm_start=sol).steps == 1


def test_derivative():
    P, q, *rows = one_qp()
    solve = jax.jit(lambda q: ipmjax.solve_qp(P, q, *rows).x)
    close(jax.jacrev(solve)(q), differences(solve, q))
