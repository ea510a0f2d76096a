"""Optimal control by multiple shooting, at a cost linear in the horizon."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.kinks.graph import may_have_kinks
from ipmjax._backend.sharding import call_on_mesh
from ipmjax._inputs.calls import Function
from ipmjax._inputs.options import Options, check_flag
from ipmjax._inputs.paths import TrajectoryDuals, read_box, read_guess
from ipmjax._inputs.stages import Statement
from ipmjax._iteration.method import Method
from ipmjax._solution import Solution
from ipmjax._solve import solve, solve_with_kinks


def solve_trajectory(
    stage_cost: Function,
    dynamics: Function,
    initial_state: Any,
    controls: Any,
    *args: Any,
    terminal_cost: Function | None = None,
    ineq: Function | None = None,
    terminal_ineq: Function | None = None,
    terminal_eq: Function | None = None,
    eq: Function | None = None,
    soc: Function | None = None,
    terminal_soc: Function | None = None,
    boundary_eq: Function | None = None,
    parameters: Any = None,
    state_bounds: Any = None,
    control_bounds: Any = None,
    parameter_bounds: Any = None,
    states: Any = None,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
    lift: bool = True,
) -> Solution:
    """Minimises the sum of stage costs and the terminal cost, along the dynamics from `initial_state`.

    A state and a control are any pytrees. Each leaf of `sol.x.states` has N + 1 rows, and of `sol.x.controls` N. They
    are differentiable in the initial state, `args`, closures and bounds. The options are those of `minimize`.

    Args:
        stage_cost: `(state, control, k, *args)` to a scalar. `k` is a traced integer.
        dynamics: `(state, control, k, *args)` to the next state.
        initial_state: A vector, or another pytree.
        controls: The guess. The leading axis of each leaf is the horizon N.
        *args: Passed to every function.
        terminal_cost: `(state, *args)` to a scalar.
        ineq: `(state, control, k, *args)` to a pytree whose entries must be `>= 0`.
        terminal_ineq: `(state, *args)` to a pytree whose entries must be `>= 0`.
        terminal_eq: `(state, *args)` to a pytree whose entries must be 0.
        eq: Like `ineq`, but the entries must be 0.
        soc: Like `ineq`, but returns second-order cones, as for `minimize`.
        terminal_soc: Like `terminal_ineq`, but returns second-order cones.
        boundary_eq: `(first_state, last_state, *args)` to a pytree whose entries must be 0. The first state is then
            a variable, and `initial_state` is its guess.
        parameters: A guess for variables that all stages share. Every function takes them just before `*args`, and
            the result is `sol.x.parameters`.
        state_bounds: `(lower, upper)`, each broadcast to the states. A fixed initial state is exempt.
        control_bounds: Likewise for the controls.
        parameter_bounds: Likewise for the parameters.
        states: The guess, with N + 1 rows. By default the initial state, repeated.
    """
    check_flag("lift", lift)
    guess, shape, initial = read_guess(initial_state, controls, states, parameters)
    bounds = dict(state_bounds=state_bounds, control_bounds=control_bounds, parameter_bounds=parameter_bounds)
    box = read_box(guess, shape, boundary_eq is not None, **bounds)
    x0 = call_on_mesh(lambda guess: shape.flatten(guess, initial.dtype), guess)
    functions = dict(stage_cost=stage_cost, dynamics=dynamics, terminal_cost=terminal_cost, ineq=ineq)
    functions |= dict(terminal_ineq=terminal_ineq, terminal_eq=terminal_eq)
    beyond_stages = dict(eq=eq, soc=soc, terminal_soc=terminal_soc, boundary_eq=boundary_eq)
    # A table indexed by the traced k must be a JAX array.
    args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, args)
    statement = Statement(shape, functions | beyond_stages, args, initial, box)
    options = Options(method, tol, max_steps, warm_start, smoothing, history, verbose, throw)

    stagewise = None
    if parameters is None and all(function is None for function in beyond_stages.values()):
        stagewise, x0, layout = statement.stagewise(x0)
        if not lift or not any(may_have_kinks(f.program.jaxpr) for f in (stagewise.stage, stagewise.terminal)):
            return solve(stagewise, x0, layout, options)
    problem, x0, layout = statement.flat(x0)
    if not lift:
        return solve(problem, x0, layout, options)
    smooth = None if stagewise is None else functools.partial(statement.with_safe_norms, stagewise, x0)
    return solve_with_kinks(problem, x0, layout, options, statement.origin, smooth)


def shift_trajectory(solution: Solution) -> Solution:
    """Drops the first stage and repeats the last, to warm-start the next solve of a closed loop.

    The point and the multipliers are shifted, in a batch too. The other fields stay as they were.
    """
    duals = getattr(solution, "duals", None)
    if not isinstance(duals, TrajectoryDuals):
        raise TypeError("solution must be a Solution from solve_trajectory")
    axis = jnp.ndim(solution.status)
    at = lambda stages, tree: jax.tree.map(lambda leaf: jnp.take(leaf, stages(leaf.shape[axis]), axis=axis), tree)
    shift = functools.partial(at, lambda count: np.minimum(np.arange(count) + 1, count - 1))
    shift_path = lambda path: path and path._replace(states=shift(path.states), controls=shift(path.controls))

    shifted = {name: shift(getattr(duals, name)) for name in ("ineq", "eq", "soc", "dynamics")}
    shifted |= {name: shift_path(getattr(duals, name)) for name in ("lower", "upper")}
    if duals.initial_state is not None:
        shifted["initial_state"] = at(lambda _: 0, duals.dynamics)
    return dataclasses.replace(solution, x=shift_path(solution.x), duals=dataclasses.replace(duals, **shifted))
