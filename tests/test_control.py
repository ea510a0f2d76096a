"""Trajectories with pytrees, parameters, cones and free starts. The recipes are run as docs/control.md has them."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import ipmjax
from benchmarks.control import every_argument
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


def double_integrator(x, u, step, start):
    half = x.shape[1] // 2
    return [x[0] == start, x[1:, half:] == x[:-1, half:] + step * u]


@pytest.mark.slow
def test_powered_descent():
    sol = checked("descent", [4.0, 3, 10], lambda sol: sol.objective + sol.x.states["at"][10].sum())
    x, u = cp.Variable((21, 6)), cp.Variable((20, 3))
    push = u - np.tile([0, 0, 1], (20, 1))
    rows = double_integrator(x, push, 0.5, [4, 3, 10, 1, 0, -2])
    rows += [x[1:, :3] == x[:-1, :3] + 0.5 * x[:-1, 3:] + 0.125 * push, x[20] == 0]
    rows += [cp.norm(u, axis=1) <= 1.5, cp.norm(x[:-1, :2], axis=1) <= 2 * x[:-1, 2]]
    close(sol.objective, cp.Problem(cp.Minimize(cp.sum(cp.norm(u, axis=1))), rows).solve("CLARABEL"))


@pytest.mark.slow
def test_soft_constraints():
    sol = checked("plan", [1.0, -0.95], lambda sol: sol.x.states[8, 0])
    x, u = cp.Variable((21, 2)), cp.Variable((20, 1))
    rows = [*double_integrator(x, u, 0.2, [1, -0.95]), x[1:, 0] == x[:-1, 0] + 0.2 * x[:-1, 1], cp.abs(u) <= 1]
    cost = cp.sum_squares(x[:-1]) + 0.1 * cp.sum_squares(u) + 100 * cp.sum(cp.pos(cp.abs(x[:-1, 1]) - 0.5))
    close(sol.objective, cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL"))


def by_slsqp(name, point, monkeypatch):
    """The least cost of a recipe, with its states rolled out from the first."""

    def shoot(stage_cost, dynamics, start, controls, boundary_eq=None, **rest):
        guess, unflatten = ravel_pytree((controls, start if boundary_eq else None))

        def terms(flat):
            controls, first = unflatten(flat)
            first = first if boundary_eq else start
            step = lambda x, u: (dynamics(x, *u), (stage_cost(x, *u), rest.get("ineq", lambda *_: 1.0)(x, *u)))
            last, (costs, rows) = jax.lax.scan(step, first, (controls, jnp.arange(20)))
            ends = boundary_eq(first, last) if boundary_eq else flat[:0]
            return costs.sum() + rest.get("terminal_cost", lambda _: 0)(last), rows, ends

        part = lambda k: dict(fun=jax.jit(lambda v: terms(v)[k]), jac=jax.jit(jax.jacfwd(lambda v: terms(v)[k])))
        rows = dict(type="eq", **part(2)) if boundary_eq else dict(type="ineq", **part(1))
        bounds = scipy.optimize.Bounds(*rest.get("control_bounds", ()))
        return scipy.optimize.minimize(
            x0=guess, constraints=rows, bounds=bounds, tol=1e-12, options=dict(maxiter=500), **part(0)
        ).fun

    monkeypatch.setattr(ipmjax, "solve_trajectory", shoot)
    return recipes()[name](jnp.asarray(point))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "point"), [("orbit", 1.0), ("flight", [2.0, 0, 0])])
def test_nonlinear_recipes(name, point, monkeypatch):
    sol = checked(name, point, lambda sol: squared(jax.tree.leaves(sol.x.states)[0]))
    close(sol.objective, by_slsqp(name, point, monkeypatch))


@pytest.mark.slow
def test_every_argument_at_once(tol):
    horizon = 200 if tol < 1e-3 else 20  # in float32 the sparse solver sometimes stalls on this problem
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
