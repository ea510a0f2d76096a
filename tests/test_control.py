"""Trajectories with pytrees, parameters, cones and free starts. The recipes are run as docs/control.md has them."""

import functools

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipmjax
from benchmarks.control import every_argument, quadrotor
from ipmjax import PrimalDual, shift_trajectory, solve_trajectory
from tests.helpers import ROOT, close, differences, squared, trees_close
from tests.test_docs import blocks


@functools.cache
def recipes():
    names = {}
    for block in blocks(ROOT / "docs" / "control.md"):
        exec(block.rsplit("\n\n\n", 1)[0], names)
    return names


def checked(name, point, read):
    """The Solution, once the gradient of what is `read` from it has matched differences."""
    program = jax.jit(jax.value_and_grad(lambda p: (read(sol := recipes()[name](p)), sol), has_aux=True))
    (_, sol), gradient = program(jnp.asarray(point))
    assert sol.success
    close(gradient, differences(lambda p: program(jnp.asarray(p))[0][0], point, 1e-3), 1e-3)
    return sol


@pytest.mark.slow
def test_minimum_time():
    sol = checked("quickest", 9.0, lambda sol: sol.x.parameters)
    close(sol.x.parameters, 6)
    close(sol.x.controls["force"], np.repeat([1, -1], 10), 1e-5)


def by_ipopt(states, controls, statement):
    """The least cost over 20 stages. `statement` takes the columns of states and of controls, and a new variable."""
    model = ca.Opti()
    x, u = ([model.variable(size) for _ in range(count)] for size, count in ((states, 21), (controls, 20)))
    cost, rows = statement(x, u, model.variable)
    model.minimize(cost)
    model.subject_to(rows)
    model.set_initial(model.x, 0.1)
    model.solver("ipopt", dict(print_time=False, expand=True), dict(print_level=0, sb="yes", tol=1e-10))
    return model.solve().value(cost)


@pytest.mark.slow
def test_powered_descent():
    def statement(x, u, variable):
        cost, rows = 0, [x[0] == [4, 3, 10, 1, 0, -2], x[20] == 0]
        for now, thrust, later in zip(x, u, x[1:], strict=False):
            push, fuel = thrust - ca.DM([0, 0, 1]), variable()
            cost += fuel
            rows += [later == now + 0.5 * ca.vertcat(now[3:] + push / 4, push), fuel >= 0, fuel <= 1.5]
            rows += [ca.sumsqr(thrust) / (fuel + 1e-8) <= fuel, now[2] >= 0, ca.sumsqr(now[:2]) <= 4 * now[2] ** 2]
        return cost, rows

    sol = checked("descent", [4.0, 3, 10], lambda sol: sol.objective + sol.x.states["at"][10].sum())
    close(sol.objective, by_ipopt(6, 3, statement))


@pytest.mark.slow
def test_soft_constraints():
    def statement(x, u, variable):
        cost, rows = 0, [x[0] == [1, -0.95]]
        for now, force, later in zip(x, u, x[1:], strict=False):
            excess = variable()
            cost += ca.sumsqr(now) + 0.1 * force**2 + 100 * excess
            rows += [later == now + 0.2 * ca.vertcat(now[1], force), force**2 <= 1]
            rows += [excess >= ca.vertcat(0, now[1] - 0.5, -now[1] - 0.5)]
        return cost, rows

    close(checked("plan", [1.0, -0.95], lambda sol: sol.x.states[8, 0]).objective, by_ipopt(2, 1, statement))


@pytest.mark.slow
def test_periodic_orbit():
    def statement(x, u, _):
        cost = sum((x[k][0] - np.sin(np.pi * k / 10)) ** 2 + 0.1 * u[k] ** 2 for k in range(20))
        step = lambda x, u: x + 0.2 * ca.vertcat(x[1], u - ca.sin(x[0]) - 0.5 * x[1])
        return cost, [x[0] == x[20], *(x[k + 1] == step(x[k], u[k]) for k in range(20))]

    close(checked("orbit", 1.0, lambda sol: squared(sol.x.states)).objective, by_ipopt(2, 1, statement))


@pytest.mark.slow
def test_quadrotor():
    def step(x, u):
        w, v, spin, up = x[6], x[7:10], x[10:], ca.DM([0, 0, 1])
        axis = up + 2 * ca.cross(v, ca.cross(v, up) + w * up)
        turn = ca.vertcat(-ca.dot(v, spin), w * spin + ca.cross(v, spin)) / 2
        return x + 0.1 * ca.vertcat(x[3:6], (9.81 + u[0]) * axis - 9.81 * up, turn, u[1:])

    def statement(x, u, _):
        miss = lambda x: ca.sumsqr(ca.vertcat(x[0] - 2, x[1:6], x[7:10])) + 0.1 * ca.sumsqr(x[10:])
        rows = [x[0] == np.eye(13)[6], *(x[k + 1] == step(x[k], u[k]) for k in range(20))]
        rows += [*(ca.sumsqr(x[k][:2] - ca.DM([1, 0.1])) >= 0.4**2 for k in range(20)), ca.vcat(u) ** 2 <= 25]
        return sum(miss(x[k]) + 0.1 * ca.sumsqr(u[k]) for k in range(20)) + 10 * miss(x[20]), rows

    close(checked("flight", [2.0, 0, 0], lambda sol: squared(sol.x.states["at"])).objective, by_ipopt(13, 4, statement))


@pytest.mark.slow
def test_every_argument_at_once(tol):
    horizon = 200 if tol < 1e-3 else 100  # float32 runs out of digits on a longer one
    solve = jax.jit(lambda reach, warm_start: every_argument(reach, horizon, warm_start=warm_start))
    reach = jnp.array(1.0)
    blank = jax.tree.map(
        lambda a: jnp.full(a.shape, 5, a.dtype), jax.eval_shape(lambda: every_argument(reach, horizon))
    )
    sol = solve(reach, blank)
    push = sol.x.controls["push"]
    assert sol.success and sol.duals.initial_state is None and sol.duals.soc.shape == (horizon, 4)
    close([push[:, 2] - push[:, 0] / 10, jnp.maximum(jnp.linalg.norm(push, axis=1), 0.8) - 0.8], 0, tol)
    close(jnp.stack([sol.x.states["at"][0], sol.x.states["at"][-1]])[:, :2], 0, tol)
    shifted = shift_trajectory(sol)
    assert shifted.x.parameters == sol.x.parameters and (shifted.duals.eq[:-1] == sol.duals.eq[1:]).all()
    again = solve(reach, sol)
    assert again.success and again.steps < sol.steps and solve(reach, shifted).success


@pytest.mark.slow
def test_a_long_horizon_takes_about_as_few_steps():
    reaches = jnp.linspace(0.8, 1.2, 5)
    short, long = (
        jax.lax.map(functools.partial(every_argument, horizon=n, max_steps=60), reaches) for n in (200, 2000)
    )
    assert short.success.all() and long.success.all()
    close(long.objective, short.objective, 1e-3)


@pytest.mark.slow
def test_pytrees_give_what_flat_vectors_do():
    def solve(pack, unpack, controls, bounds):
        def dynamics(x, u, k):
            at, speed = unpack(x)
            return pack(at + speed / 4, speed + jax.tree.leaves(u)[0].sum() / 4 - jnp.sin(at) / 4)

        cost = lambda x, u, k: unpack(x)[0] ** 2 + squared(jax.tree.leaves(u)[0])
        return solve_trajectory(cost, dynamics, pack(1.0, 0.0), controls, state_bounds=(bounds, None))

    flat = solve(lambda *x: jnp.array(x), tuple, jnp.zeros((6, 1)), [-np.inf, -0.3])
    tree = solve(
        lambda a, v: dict(at=a, speed=v),
        lambda x: (x["at"], x["speed"]),
        dict(force=jnp.zeros(6)),
        dict(at=None, speed=-0.3),
    )
    named = lambda table: dict(at=table[..., 0], speed=table[..., 1])
    states, controls = flat.x
    trees_close((tree.x.states, tree.x.controls["force"]), (named(states), controls[:, 0]), 1e-12)
    trees_close(shift_trajectory(tree).duals.initial_state, named(flat.duals.dynamics[0]), 1e-12)
    assert flat.x.parameters is None and flat.duals.lower.states.max() > 0.01
    axes = ipmjax.plot.trajectory(tree, state_bounds=(dict(at=None, speed=-0.3), None))
    assert [(ax.get_ylabel(), len(ax.lines)) for ax in axes] == [("at", 1), ("speed", 2), ("force", 1)]
    close(axes[1].lines[0].get_ydata(), states[:, 1])


def test_the_program_is_constant_in_the_horizon():
    solve = functools.partial(every_argument, method=PrimalDual(linear_solver="sparse"))
    lines = [jax.jit(solve, static_argnums=1).lower(1.0, n).as_text().count("\n") for n in (100, 1000)]
    assert lines[1] <= 1.05 * lines[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(dynamics=lambda x, u, k: {"at": x["at"][:1]}), r"dynamics returned shape \(1,\) at leaf \['at'\]"),
        (dict(dynamics=lambda x, u, k: x["at"]), "dynamics returned shapes"),
        (dict(states={"at": np.zeros((5, 2))}), r"states has shape \(5, 2\) at leaf \['at'\]"),
        (dict(controls={"a": np.zeros(5), "b": np.zeros(4)}), "same N"),
        (dict(parameter_bounds=(0, 1)), "without parameters"),
        (dict(soc=lambda x, u, k: u["a"]), r"soc returned shape \(\)"),
        (dict(boundary_eq=lambda first, last: None), "boundary_eq returned None"),
    ],
)
def test_bad_input(change, message):
    given = dict(
        stage_cost=lambda x, u, k: u["a"] ** 2,
        dynamics=lambda x, u, k: x,
        initial_state={"at": np.zeros(2)},
        controls={"a": np.zeros(5)},
    )
    with pytest.raises((ValueError, TypeError), match=message):
        solve_trajectory(**given | change)


@pytest.mark.slow
def test_a_float32_landing_recovers_from_multipliers_that_are_far_off():
    """A state is height, speed and mass, in SI units. The guess of no thrust ends far underground."""
    step = lambda x, u, k: x + 1.5 * jnp.array([x[1], u[0] / x[2] - 1.62, -u[0] / 3000])
    limits = dict(ineq=lambda x, u, k: [u, 4.5e4 - u, x[0]], terminal_eq=lambda x: x[:2])
    with jax.enable_x64(False):
        land = jax.jit(lambda start: solve_trajectory(lambda x, u, k: u @ u, step, start, jnp.zeros((24, 1)), **limits))
        sols = [land(jnp.array([height, -40, mass])) for height, mass in [(870, 1.03e4), (700, 1.03e4), (840, 1.1e4)]]
    assert all(sol.success and sol.steps < 30 for sol in sols)
    close([sol.x.states[-1, :2] for sol in sols], 0, 1e-2)


@pytest.mark.slow
def test_restoration_that_starts_near_rounding_error_ends():
    """From these starts float32's line search fails at a point that is all but feasible."""
    starts = np.pad(np.random.default_rng(0).uniform(-0.4, 0, (378, 3))[[17, 377]], ((0, 0), (0, 9)))
    with jax.enable_x64(False):
        solve = jax.jit(quadrotor)
        near, far = (solve(jnp.asarray(start)) for start in starts)
    assert near.success and far.success
    close(near.objective, 104.807, 1e-4)  # as in float64
