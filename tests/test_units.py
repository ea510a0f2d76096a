"""Seeded problems with known answers, restated in other units.

A family states its problem in the variables `units.x * x`, with rows times `units.rows` and the objective times
`units.objective`. It returns the Solution and x in the original units, as functions of a parameter p that is 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import Status, minimize, solve_gp, solve_lp, solve_qp, solve_trajectory
from tests.helpers import squared

N, M, INSTANCES, RESTATEMENTS = 5, 8, 6, 24
CLAIMS = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)


class Units(NamedTuple):
    x: np.ndarray
    rows: np.ndarray
    objective: np.ndarray


def instance(rng):
    """A point `x`, and rows that are active there, or have slack, with their multipliers."""
    draw = lambda *shape: rng.normal(size=shape)
    rows = np.vstack([np.linalg.qr(draw(N, N))[0] + 0.2 * draw(N, N), draw(M - N, N)])
    root = draw(N, N)
    return dict(x=draw(N), rows=rows, margin=0.3 + abs(draw(M)), H=root @ root.T / N + 0.3 * np.eye(N), kind=draw(1)[0])


def planted(d, active):
    """The first row is an equality. The slacks at x, and the gradient that makes x optimal."""
    is_active = np.arange(M) < active
    return ~is_active * d["margin"], -(is_active * d["margin"]) @ d["rows"]


def matrices(d, u, p, slack):
    left, right = u.rows[:, None] * d["rows"] / u.x, u.rows * (d["rows"] @ (p * d["x"]) + slack)
    return left[1:], right[1:], left[:1], right[:1]


def lp(d, u, p):
    slack, gradient = planted(d, N)
    sol = solve_lp(u.objective * gradient / u.x, *matrices(d, u, p, slack))
    return sol, sol.x / u.x


def qp(d, u, p):
    slack, gradient = planted(d, 3)
    P, q = u.objective * d["H"] / u.x / u.x[:, None], u.objective * (gradient - d["H"] @ (p * d["x"])) / u.x
    sol = solve_qp(P, q, *matrices(d, u, p, slack), lb=-9 * u.x)
    return sol, sol.x / u.x


def qp_as_functions(d, u, p):
    slack, gradient = planted(d, 3)
    G, h, A, b = matrices(d, u, p, slack)
    f = lambda x: u.objective * ((e := x / u.x - p * d["x"]) @ (gradient + d["H"] @ e / 2))
    sol = minimize(f, 0 * u.x, ineq=lambda x: h - G @ x, eq=lambda x: b - A @ x)
    return sol, sol.x / u.x


def cone(d, u, p, method=None):
    """A plane that touches an ellipsoid at x."""
    shape, normal = d["rows"][:N], d["margin"][:N] / jnp.linalg.norm(d["margin"][:N])
    f = lambda x: -u.objective * normal @ shape @ (x / u.x)
    soc = lambda x: u.rows[0] * jnp.append(1, normal + shape @ (x / u.x - p * d["x"]))
    sol = minimize(f, 0 * u.x, soc=soc, ineq=lambda x: u.rows[1] * (20 - jnp.sum(x / u.x)), method=method)
    return sol, sol.x / u.x


def cone_projection(d, u, p):
    """x is on the cone's surface, and the target is straight out from it."""
    normal = jnp.append(-1, d["margin"][1:N] / jnp.linalg.norm(d["margin"][1:N]))
    surface = normal.at[0].set(1)
    f = lambda x: u.objective * squared(x / u.x - p * d["x"] - normal)
    sol = minimize(f, 0 * u.x, soc=lambda x: u.rows[0] * (surface + x / u.x - p * d["x"]))
    return sol, sol.x / u.x


def geometric(d, u, p):
    """With w = x / exp(p x*): the least sum of the w and their inverses, over w[0] w[1] = 1 and mean(w) <= 2."""
    size, eye = u.x * jnp.exp(p * d["x"]), np.eye(N, dtype=np.float32)
    objective = (u.objective * jnp.append(1 / size, size), np.vstack([eye, -eye]))
    sol = solve_gp(objective, ineq=[(0.5 / N / size, eye)], eq=(1 / (size[:1] * size[1]), eye[:1] + eye[1]))
    return sol, jnp.log(sol.x / u.x)


def nonlinear(d, u, p):
    """Convex but for a curved equality whose multiplier is small beside H."""
    slack, gradient = planted(d, 3)
    error = lambda x: x / u.x - p * d["x"]
    f = lambda x: u.objective * ((e := error(x)) @ (gradient + d["H"] @ e / 2) + jnp.sum(e**4))
    rows = lambda x: u.rows * (slack + 1 - jnp.exp(d["rows"] @ error(x) / 8) - 0.875 * d["rows"] @ error(x))
    sol = minimize(f, 0.5 * u.x, ineq=lambda x: rows(x)[1:], eq=lambda x: rows(x)[0], bounds=(-9 * u.x, 9 * u.x))
    return sol, sol.x / u.x


def least_squares(d, u, p):
    """A bell and a line, fitted to their own values."""
    t, base = np.linspace(0, 5, 40, dtype=np.float32), np.array([3, 2.5, 0.6, 1, 0.5], np.float32)
    curve = lambda w: w[0] * jnp.exp(-(((t - w[1]) / w[2]) ** 2) / 2) + w[3] + w[4] * t
    truth = curve(base * (1 + 0.05 * p * d["x"]))
    sol = minimize(lambda x: u.objective * squared(curve(x / u.x) - truth), base * u.x)
    return sol, (sol.x / u.x / base - 1) / 0.05


def trajectory(d, u, p):
    """The cost is least, and the last state is met, with the controls x. They are the first to be returned."""
    scale, wanted = u.x[:2], p * d["x"]
    swing = lambda state, control: state + 0.3 * jnp.array([state[1], control + jnp.sin(state[0])])
    start = 0.3 * d["margin"][:2]
    end = jax.lax.scan(lambda state, control: (swing(state, control), None), start, wanted)[0]
    sol = solve_trajectory(
        lambda x, v, k: u.objective * squared(v / u.x[2] - wanted[k]),
        lambda x, v, k: scale * swing(x / scale, v[0] / u.x[2]),
        scale * start,
        jnp.zeros((N, 1), start.dtype),
        terminal_eq=lambda x: u.rows[:2] * (x / scale - end),
        control_bounds=(-9 * u.x[2], 9 * u.x[2]),
    )
    return sol, sol.x.controls[:, 0] / u.x[2]


def kinked(d, u, p):
    """A quadratic, a norm and a lasso. The norm is smooth at x, and the lasso has two entries at their corners."""
    offset, at_corner = d["margin"][:N], np.arange(N) < 2
    slope = offset / jnp.linalg.norm(offset) + jnp.where(at_corner, jnp.tanh(d["x"]) / 2, 1)

    def f(x):
        e = x / u.x - p * d["x"]
        norm = jnp.linalg.norm(u.rows[0] * (e + offset)) / u.rows[0]
        return u.objective * (e @ (d["H"] @ e / 2 - slope) + norm + jnp.abs(e + ~at_corner * offset).sum())

    sol = minimize(f, 0 * u.x)
    return sol, sol.x / u.x


def unsolvable_lp(d, u, p):
    """Either two rows contradict each other, or the cost leads out of a cone of four rows."""
    slack, gradient = planted(d, N)
    rows = jnp.where(d["kind"] > 0, d["rows"].at[N].set(-d["rows"][1]), d["rows"] * (np.arange(M) < N - 1)[:, None])
    slack = jnp.where((d["kind"] > 0) & (np.arange(M) == N), -slack, slack)
    sol = solve_lp(u.objective * gradient / u.x, *matrices(d | dict(rows=rows), u, p, slack))
    return sol, sol.x / u.x


def unsolvable_nonlinear(d, u, p):
    """Either two balls that do not meet, or a slope along a parabola's axis."""
    error = lambda x: x / u.x - p * d["x"]
    apart = lambda e: jnp.stack([1 - squared(e), 1 - squared(e - 1.5)])
    valley = lambda e: jnp.stack([e[0] - squared(e[1:]), e[0] + 9])
    ineq = lambda x: u.rows[:2] * jnp.where(d["kind"] > 0, apart(error(x)), valley(error(x)))
    sol = minimize(lambda x: u.objective * (squared(error(x)[1:]) - error(x)[0]), 0.5 * u.x, ineq=ineq)
    return sol, sol.x / u.x


SOLVABLE = [lp, qp, qp_as_functions, cone, cone_projection, geometric, nonlinear, least_squares, trajectory, kinked]
UNSOLVABLE = [unsolvable_lp, unsolvable_nonlinear]


def restatements(rng, dtype, count):
    overall, single = (9, 2) if dtype == np.float64 else (6, 1)
    draw = lambda size: 10 ** (rng.uniform(-overall, overall, (count, 1)) + rng.uniform(-single, single, (count, size)))
    return Units(draw(N), draw(M), 10 ** rng.uniform(-overall, overall, count))


def problems(dtype, seed=0):
    rng = np.random.default_rng(seed)
    data = jax.tree.map(lambda *leaves: np.repeat(leaves, RESTATEMENTS, 0), *(instance(rng) for _ in range(INSTANCES)))
    return jax.tree.map(lambda leaf: leaf.astype(dtype), (data, restatements(rng, dtype, INSTANCES * RESTATEMENTS)))


def compiled(family):
    """Gives the Solution, x and its derivative in p."""

    def solve(data, units):
        one = jnp.ones_like(units.objective)
        x, slope, sol = jax.jvp(lambda p: family(data, units, p)[::-1], (one,), (one,), has_aux=True)
        return sol, x, slope

    return jax.jit(jax.vmap(solve))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", SOLVABLE + UNSOLVABLE)
def test_units_change_neither_the_status_nor_the_answer(family, dtype):
    data, units = problems(dtype)
    with jax.enable_x64(dtype == np.float64):
        solve = compiled(family)
        sol, x, slope = jax.tree.map(np.asarray, solve(data, units))
        doubled = solve(data, jax.tree.map(lambda factor: 2 ** np.round(np.log2(factor)), units))[0]
        plain = solve(data, jax.tree.map(np.ones_like, units))[0]
    assert sol.objective.dtype == dtype
    if family in UNSOLVABLE:
        right = sol.status == np.where(data["kind"] > 0, Status.INFEASIBLE, Status.UNBOUNDED)
    else:
        accuracy = 1e-5 if dtype == np.float64 else 3e-3
        right = sol.success & (abs(x - data["x"]).max(1) < accuracy)
        assert abs(slope - data["x"])[right].max() < 10 * accuracy
    assert right[np.isin(sol.status, CLAIMS)].all(), "a false claim"
    assert right.mean() >= 0.98
    if family not in (lp, cone, geometric, unsolvable_lp):  # whose scaling is iterative, or takes logarithms
        assert np.mean(np.asarray(doubled.steps) == np.asarray(plain.steps)) >= 0.98
