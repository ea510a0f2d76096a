import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import Status, minimize, pareto_front, solve_gp, solve_linear_fractional, solve_quasiconvex
from tests.helpers import close, differences, finite, squared, trees_close, with_jacobian


def box_design(p, **options):
    """The largest box with limited wall and floor areas, a fixed aspect ratio and a least height."""
    walls, floor = (jnp.full(2, 2) / p[0], [[1, 1, 0], [1, 0, 1]]), (1 / 1000, [0, 1, 1])
    bounds = jnp.array([p[2], 0, -1]), 1e20
    return solve_gp((1, [-1, -1, -1]), [walls, floor], (p[1], [0, 1, -1]), bounds, **options)


@pytest.mark.slow
def test_geometric_program_equals_the_direct_statement():
    def direct(p):
        ineq = lambda x: jnp.array([1 - 2 * x[0] * (x[1] + x[2]) / p[0], 1 - x[1] * x[2] / 1000])
        eq, bounds = lambda x: 1 - p[1] * x[1:2] / x[2], (jnp.array([p[2], 0, 0]), np.inf)
        return minimize(lambda x: 1 / jnp.prod(x), jnp.ones(3), ineq=ineq, eq=eq, bounds=bounds, tol=1e-12)

    p = jnp.array([10.0, 2, 0.5])
    (jacobian, sol), (expected_jacobian, expected) = (
        with_jacobian(box_design, jax.jacrev)(p),
        with_jacobian(direct)(p),
    )
    assert sol.success
    close(sol.x, [0.5, 10 / 3, 20 / 3])
    trees_close((jacobian, sol.objective, sol.duals), (expected_jacobian, expected.objective, expected.duals))
    warm = box_design(p, warm_start=sol, history=True)
    assert warm.steps <= 2
    close(warm.history.x[warm.steps - 1], sol.x)


@pytest.mark.slow
def test_geometric_failures_have_zero_gradients():
    solve = with_jacobian(lambda c: solve_gp((1, [1]), [(c, [[-1], [1]])]), jax.jacrev)
    jacobian, sol = jax.vmap(solve)(jnp.array([[2.0, 0], [1, 1], [0, 1], [-1, 1]]))
    assert sol.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE]
    close(jacobian[:, 0], [[1, 4], [0, 0], [0, 0], [0, 0]])


def test_linear_fractional_finds_the_best_vertex():
    rng = np.random.default_rng(0)
    G, h, e = rng.normal(size=(3, 3)), rng.uniform(0.5, 1, 3), rng.uniform(size=3)
    solve = lambda p: solve_linear_fractional(p[:3], p[3], e, 4, G, p[4:], np.ones(3), 0.5, -1, [1, 1, np.inf])

    def best_vertex(p):
        rows, limits = np.r_[G, -np.eye(3), np.eye(3)[:2]], np.r_[p[4:], np.ones(5)]
        systems = [
            (np.r_[rows[k, :], np.ones((1, 3))], np.r_[limits[k,], 0.5]) for k in itertools.combinations(range(8), 2)
        ]
        vertices = [np.linalg.solve(*system) for system in systems if np.linalg.matrix_rank(system[0]) == 3]
        ratio = lambda x: (p[:3] @ x + p[3]) / (e @ x + 4)
        x = min((x for x in vertices if (rows @ x <= limits + 1e-9).all()), key=ratio)
        return np.append(x, ratio(x))

    outputs = jax.jit(jax.jacrev(lambda p: (jnp.append((sol := solve(p)).x, sol.objective), sol), has_aux=True))
    for _ in range(5):
        p = np.r_[rng.normal(size=4), h]
        jacobian, sol = outputs(p)
        assert sol.success
        close(np.append(sol.x, sol.objective), best_vertex(p))
        close(jacobian, differences(best_vertex, p))
        slope, duals = (p[:3] - sol.objective * e) / (e @ sol.x + 4), sol.duals
        close(slope + G.T @ duals.ineq + duals.eq - duals.lower + duals.upper, 0)


@pytest.mark.slow
def test_linear_fractional_failures():
    solve = lambda c, h: solve_linear_fractional([c, 0], 1, [1, 0], 1, [[0, 1], [0, -1]], [h, 0], lb=0)
    jacobian, sol = jax.vmap(with_jacobian(solve))(jnp.array([2.0, 0.5, 2]), jnp.array([1.0, 1, -1]))
    assert sol.status.tolist() == [Status.SUCCESS, Status.UNBOUNDED, Status.INFEASIBLE]
    assert finite(sol.x) and not jacobian[1:].any()


@pytest.mark.slow
def test_quasiconvex_ratio():
    """(x^2 + p) / x is least at sqrt(p), where it is 2 sqrt(p)."""

    def solve(p, interval):
        sol = solve_quasiconvex(lambda x, t, p: t * x - x**2 - p, 9.0, p, interval=interval, bounds=(0, None))
        return jnp.array([sol.x, sol.objective]), sol

    intervals = jnp.array([[0.0, 100], [0, 3], [5, 9]])
    slopes, sol = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True), (None, 0)))(4.0, intervals)
    assert sol.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED]
    close([sol.x[0], sol.objective[0], sol.duals.sublevel[0]], [2, 4, 0.5])
    close(slopes, [[0.25, 0.5], [0, 0], [0, 0]])


@pytest.mark.slow
def test_pareto_front_between_two_points():
    share = np.linspace(0, 1, 5)
    weights, ends = np.c_[1 - share, share], jnp.array([1.0, 2.0])

    def front(b):
        sol = pareto_front([squared, lambda x: squared(x - b)], [0, 0], weights=weights, bounds=(-5, 5))
        return sol.objective, sol

    jacobian, sol = jax.jit(jax.jacrev(front, has_aux=True))(ends)
    assert sol.success.all()
    close(sol.x, share[:, None] * ends)
    close(sol.objective, 5 * weights[:, ::-1] ** 2)
    close(jacobian, 2 * weights[:, ::-1, None] ** 2 * ends)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_gp(([-1], [[1]])), "negative coefficient"),
        (lambda: solve_gp(([1], [[1]]), [([1], [[1, 2]])]), r"ineq\[0\] has shapes"),
        (lambda: solve_linear_fractional([1, 2], 0, [1], 1), "e has 1 entries, expected 2"),
        (lambda: solve_quasiconvex(lambda x, t: t - x, 0.0, interval=(1, 0)), "low < high"),
        (lambda: pareto_front(lambda x: x, [0, 0], weights=np.ones((4, 3))), r"expected \(points, 2\)"),
        (lambda: pareto_front(lambda x: x, [0, 0], weights=[[1, -1]]), "negative"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
