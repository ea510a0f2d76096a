import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import (
    AugmentedLagrangian,
    Barrier,
    LogDomain,
    PathFollowing,
    Penalty,
    PrimalDual,
    Status,
    central_path,
    find_interior,
    minimize,
)
from tests.helpers import close, squared, with_jacobian

METHODS = {
    "PrimalDual": PrimalDual(),
    "log": Barrier(),
    "inverse": Barrier("inverse"),
    "line_search": PathFollowing(),
    "trust_region": PathFollowing("trust_region"),
    "LogDomain": LogDomain(),
    "gauss_newton": LogDomain("gauss_newton"),
    "Penalty": Penalty(),
    "AugmentedLagrangian": AugmentedLagrangian(),
}
HALF_DISC = dict(ineq=lambda x: jnp.array([1 - x @ x, x[0] + x[1]]))
distance = lambda x: (x[0] - 1) ** 2 + 2 * (x[1] - 2) ** 2


def padded_problems(which, x, p):
    """Five problems in one shape, so that a method is compiled once. Each is (f, ineq, eq) in four variables."""
    rest, polygon = (x[3] - 0.5) ** 2, [1 - x[0] - x[1], 1.5 * p[0] - 3 * x[0] - x[1]]
    half_disc = (
        (x[0] - p[1]) ** 2 + 2 * (x[1] - 2) ** 2 + rest,
        p[0] - x[0] ** 2 - x[1] ** 2,
        x[0] + x[1],
        x[2] - 1,
    )
    hs71 = x[0] * x[3] * x[:3].sum() + x[2], x[0] * x[1] * x[2] * x[3] - 25 * p[0], jnp.inf, x @ x - 40 * p[1]
    qp = (x[0] - p[1]) ** 2 + (x[1] - 0.5) ** 2 + rest, *polygon, x[2] - x[0]
    concave = -2 * (x[0] - 0.25) ** 2 + 2 * (x[1] - 0.5) ** 2 + rest, *polygon, x[2] - 1
    infeasible = squared(x), -1 - x[0], jnp.inf, x[2] - 1
    return jnp.array([half_disc, hs71, qp, concave, infeasible])[which]


# problem, bounds, start, solution
CASES = [
    (0, (-np.inf, np.inf), [0.1, 0.1, 1, 0], [0.3116, 0.9502, 1, 0.5]),
    (0, (-np.inf, np.inf), [-3, -3, 0, 0], [0.3116, 0.9502, 1, 0.5]),
    (1, (1, 5), [1.5, 4, 4, 5.75**0.5], [1, 4.743, 3.8211, 1.3794]),
    (1, (1, 5), [1, 4, 4, 1], [1, 4.743, 3.8211, 1.3794]),
    (1, (1, 5), [1, 5, 5, 1], [1, 4.743, 3.8211, 1.3794]),
    (2, (0, np.inf), [0.1, 0.1, 0.1, 1], [0.4, 0.3, 0.4, 0.5]),
    (2, (0, np.inf), [3, -3, 0, 1], [0.4, 0.3, 0.4, 0.5]),
]


def compiled(method):
    def solve(p, which, bounds, start):
        part = lambda index: lambda x: padded_problems(which, x, p)[index]
        return minimize(part(0), start, ineq=part(slice(1, 3)), eq=part(3), bounds=bounds, method=method)

    solve = with_jacobian(solve, jax.jacrev)
    return lambda which, bounds, start: solve(jnp.ones(2), which, np.array(bounds, float), np.array(start, float))


@pytest.fixture(scope="module")
def reference():
    return compiled(PrimalDual())


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_gives_the_same_answers_and_derivatives(name, reference):
    solve = compiled(METHODS[name])
    for *case, expected in CASES:
        (jacobian, sol), (expected_jacobian, primal_dual) = solve(*case), reference(*case)
        assert sol.success, (case, sol)
        close(sol.x, expected, 1e-4)
        close(sol.duals.ineq, primal_dual.duals.ineq, 1e-5)
        close(jacobian, expected_jacobian, 1e-5)
    infeasible = solve(4, (0, 9), [1, 1, 1, 1])[1].status
    assert infeasible > Status.INACCURATE if isinstance(METHODS[name], LogDomain) else infeasible == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_in_a_float32_batch(name):
    solve = lambda start: minimize(distance, start, method=METHODS[name], **HALF_DISC)
    sol = jax.vmap(solve)(np.array([[0.1, 0.1], [-3, -3], [2, 0], [np.nan, 0]], np.float32))
    assert sol.status.tolist() == [0, 0, 0, Status.NONFINITE] and sol.x.dtype == np.float32
    close(sol.x[:3] - np.array([0.3116, 0.9502]), 0, 2e-4)


@pytest.mark.slow
def test_the_barrier_method_ends_beside_many_bounds_in_float32():
    with jax.enable_x64(False):
        points = np.random.default_rng(0).normal(size=(16, 50)).astype(np.float32)
        solve = lambda p: minimize(lambda x: squared(x - p), jnp.zeros(50), bounds=(-0.2, 0.2), method=Barrier())
        sol = jax.vmap(solve)(points)
    assert sol.success.all()
    close(sol.x, points.clip(-0.2, 0.2), 3e-3)


@pytest.mark.parametrize("method", [None, PathFollowing(initial_mu=1e-3)])
def test_both_local_minima(method):
    f = lambda x: -2 * (x[0] - 0.25) ** 2 + 2 * (x[1] - 0.5) ** 2
    ineq = lambda x: [1 - x[0] - x[1], 1.5 - 3 * x[0] - x[1]]
    solve = lambda start: minimize(f, start, ineq=ineq, bounds=(0, None), method=method).x
    close(solve([0.05, 0.4]), [0, 0.5])
    close(solve([0.34, 0.46]), [11 / 32, 15 / 32])


@pytest.mark.slow
def test_path_following_ends_superlinearly_where_the_barrier_needs_several_steps():
    def levels(method):
        sol = minimize(distance, [0.1, 0.1], method=method, history=True, **HALF_DISC)
        points = sol.history.x[: sol.steps]
        assert sol.success and (jax.vmap(HALF_DISC["ineq"])(points) > 0).all()
        mus, steps = np.unique(sol.history.mu[: sol.steps], return_counts=True)
        return mus[mus < 0.05], steps[mus < 0.05]

    mus, steps = levels(PathFollowing())
    assert len(mus) >= 3 and (steps == 1).all() and mus[-2] < mus[-1] ** 1.9
    assert levels(Barrier())[1].mean() >= 2


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, Barrier(), PathFollowing(), LogDomain()])
def test_central_path_in_closed_form(method):
    def path(both):
        return central_path(squared, [0, 0], mus=both[1:], ineq=lambda x: x.sum() - both[0], method=method)

    both = jnp.array([1, 10, 1, 0.1, 1e-4])
    exact = lambda both: (both[0] + jnp.sqrt(both[0] ** 2 + 4 * both[1:])) / 4
    jacobian, sol = with_jacobian(path, jax.jacrev)(both)
    assert sol.success.all()
    close(sol.x, jnp.stack([exact(both)] * 2, 1))
    close(jacobian[:, 0], jax.jacfwd(exact)(both))


@pytest.mark.slow
def test_the_barrier_error_falls_in_proportion_to_mu():
    mus = 10.0 ** -np.arange(2, 7)
    best = minimize(distance, [0, 0], tol=1e-12, **HALF_DISC)
    path = central_path(distance, [0, 0], mus=mus, tol=1e-11, **HALF_DISC)
    close((path.objective - best.objective) / mus, 1, 0.01)
    ratios = np.linalg.norm(path.x - best.x, axis=1) / mus
    close(ratios / ratios[-1], 1, 0.02)


def test_central_path_of_a_linear_program():
    path = central_path(lambda x: x, 0.5, mus=[1, 0.1, 1e-3], bounds=(0, 1))
    mu = np.array([1, 0.1, 1e-3])
    close(path.x, (1 + 2 * mu - np.sqrt(1 + 4 * mu**2)) / 2)


def test_find_interior():
    def solve(width):
        ring = lambda x: jnp.array([x @ x - 1, 1 + width - x @ x])
        sol = find_interior([30.0, -4.0], ineq=ring, eq=lambda x: x[0] - x[1], bounds=(0, None))
        return sol, ring(sol.x)

    sol, values = jax.jit(jax.vmap(solve))(jnp.array([1, 1e-5, 0, -0.5]))
    assert sol.status.tolist() == [0, 0, Status.INFEASIBLE, Status.INFEASIBLE]
    assert (values[:2] > 0).all() and (sol.x[:2] > 0).all()
    close(sol.x[:2, 0], sol.x[:2, 1])


@pytest.mark.slow
def test_a_stalled_phase_one_does_not_claim_infeasibility():
    behind_a_wall = lambda x: jnp.where((x > 0) & (x < 1e6), jnp.nan, x - 1)
    assert find_interior(0.0, ineq=behind_a_wall).status == Status.STALLED
    assert minimize(squared, 0.0, ineq=behind_a_wall, method=Barrier()).status == Status.STALLED
