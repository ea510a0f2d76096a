"""Optimal control by multiple shooting, at a cost linear in the horizon."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.traced import trace, trace_varying
from ipmjax._backend.linalg import reshape
from ipmjax._backend.sharding import call_on_mesh
from ipmjax._inputs.arrays import as_real, as_vector, cast, working_dtype
from ipmjax._inputs.calls import Function, call_constraint, call_scalar
from ipmjax._inputs.options import Options
from ipmjax._inputs.trees import Shape, flatten, read_bounds
from ipmjax._iteration.method import Method
from ipmjax._kkt.stagewise import join, split_stages
from ipmjax._problems.staged import Sizes, StagedProblem
from ipmjax._rows import Rows
from ipmjax._solution import Duals, Solution
from ipmjax._solve import solve


class Trajectory(NamedTuple):
    states: Array  # (N + 1, nx)
    controls: Array  # (N, nu)


class TrajectoryDuals(Duals):
    """`dynamics[k]` belongs to `states[k + 1] - dynamics(...) = 0`, so it is the costate."""

    initial_state: Any = None
    dynamics: Any = None
    terminal_ineq: Any = None
    terminal_eq: Any = None


@dataclasses.dataclass(frozen=True)
class _Layout:
    horizon: int
    states: int
    controls: int
    ineq: Shape
    terminal_eq: Shape
    terminal_ineq: Shape
    has_lower: bool
    has_upper: bool

    @property
    def rows(self) -> Rows:
        links = (self.horizon + 1) * self.states
        inequalities = self.horizon * self.ineq.size + self.terminal_ineq.size
        variables = links + self.horizon * self.controls
        return Rows(variables, links + self.terminal_eq.size, inequalities, (), self.has_lower, self.has_upper)

    def unflatten_x(self, x: Array) -> Trajectory:
        stages, last = split_stages(x, self.states, self.states + self.controls)
        return Trajectory(jnp.concatenate([stages[:, : self.states], last[None]]), stages[:, self.states :])

    def unflatten_duals(self, dual: Array) -> TrajectoryDuals:
        rows = self.rows
        links, terminal_eq = jnp.split(dual[rows.eq], [(self.horizon + 1) * self.states])
        ineq, terminal_ineq = jnp.split(dual[rows.ineq], [self.horizon * self.ineq.size])
        return TrajectoryDuals(
            ineq=self.ineq.unflatten(reshape(ineq, (self.horizon, self.ineq.size))),
            lower=self.unflatten_x(dual[rows.lower]) if self.has_lower else None,
            upper=self.unflatten_x(dual[rows.upper]) if self.has_upper else None,
            initial_state=links[: self.states],
            dynamics=links[self.states :].reshape(self.horizon, self.states),
            terminal_ineq=self.terminal_ineq.unflatten(terminal_ineq),
            terminal_eq=self.terminal_eq.unflatten(terminal_eq),
        )

    def flatten_x(self, x: Trajectory, dtype: np.dtype) -> Array:
        return _flatten_path(x, dtype)

    def flatten_duals(self, duals: Duals, dtype: np.dtype) -> Array:
        assert isinstance(duals, TrajectoryDuals)
        ineq = jax.vmap(lambda stage: flatten(stage, dtype), axis_size=self.horizon)(duals.ineq)
        bounds = [_flatten_path(side, dtype) for side in (duals.lower, duals.upper) if side is not None]
        return flatten(
            [duals.initial_state, duals.dynamics, duals.terminal_eq, ineq, duals.terminal_ineq, bounds], dtype
        )


def _flatten_path(path: Trajectory, dtype: np.dtype) -> Array:
    states, controls = (cast(part, dtype) for part in path)
    return join(jnp.concatenate([states[:-1], controls], axis=1), states[-1])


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
    state_bounds: Any = None,
    control_bounds: Any = None,
    states: Any = None,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimises the sum of stage costs and the terminal cost, along the dynamics from `initial_state`.

    `sol.x.states` is `(N + 1, nx)` and `sol.x.controls` is `(N, nu)`. They are differentiable in the initial
    state, `args`, closures and bounds. The options are those of `minimize`.

    Args:
        stage_cost: `(state, control, k, *args)` to a scalar. `k` is a traced integer.
        dynamics: `(state, control, k, *args)` to the next state.
        initial_state: A vector.
        controls: The guess, `(N, nu)`. It sets the horizon.
        *args: Passed to every function.
        terminal_cost: `(state, *args)` to a scalar.
        ineq: `(state, control, k, *args)` to a pytree whose entries must be `>= 0`.
        terminal_ineq: `(state, *args)` to a pytree whose entries must be `>= 0`.
        terminal_eq: `(state, *args)` to a pytree whose entries must be 0.
        state_bounds: `(lower, upper)`, each broadcast to `(N + 1, nx)`. The initial state is exempt.
        control_bounds: `(lower, upper)`, each broadcast to `(N, nu)`.
        states: The guess, `(N + 1, nx)`. By default the initial state, repeated.
    """
    guess, initial = _read_guess(initial_state, controls, states)
    dtype, (horizon, nu), nx = initial.dtype, guess.controls.shape, len(initial)
    lower, upper = _read_box(state_bounds, control_bounds, guess)
    # A table indexed by the traced k must be a JAX array.
    args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, args)
    shapes: dict[str, Shape] = {}

    def constraint(name: str, function: Function | None, *arguments: Any) -> Any:
        values = call_constraint(name, function, dtype, *arguments, *args)
        shapes[name] = Shape.of(values)
        return values

    def stage(variables: Array, k: Array) -> Array:
        arguments = variables[:nx], variables[nx:], k
        following = flatten(constraint("dynamics", dynamics, *arguments), dtype)
        if len(following) != nx:
            raise ValueError(f"dynamics returned shape {shapes['dynamics']}, expected the next state, of shape {(nx,)}")
        cost = call_scalar("stage_cost", stage_cost, dtype, *arguments, *args)
        return flatten([cost, following, constraint("ineq", ineq, *arguments)], dtype)

    def terminal(state: Array) -> Array:
        cost = 0 if terminal_cost is None else call_scalar("terminal_cost", terminal_cost, dtype, state, *args)
        rows = (constraint("terminal_eq", terminal_eq, state), constraint("terminal_ineq", terminal_ineq, state))
        return flatten([cost, rows], dtype)

    origin = (stage_cost, dynamics, ineq, terminal_cost, terminal_eq, terminal_ineq, args)
    x0 = call_on_mesh(lambda guess: _flatten_path(guess, dtype), guess)
    build = lambda x: (trace(stage, origin, x[: nx + nu], jnp.int32(0)), trace(terminal, origin, x[:nx]))
    traced, x0 = trace_varying(build, x0, (lower, upper))

    parts = shapes["ineq"], shapes["terminal_eq"], shapes["terminal_ineq"]
    layout = _Layout(horizon, nx, nu, *parts, lower is not None, upper is not None)
    sizes = Sizes(horizon, nx, nu, *(part.size for part in parts))
    problem = StagedProblem(layout.rows, lower, upper, *traced, initial, sizes)
    return solve(problem, x0, layout, Options(method, tol, max_steps, warm_start, smoothing, history, verbose, throw))


def _read_guess(initial_state: Any, controls: Any, states: Any) -> tuple[Trajectory, Array]:
    initial = as_vector("initial_state", as_real("initial_state", initial_state))
    guess = as_real("controls", controls)
    if guess.ndim != 2 or not guess.size or not initial.size:
        raise ValueError(
            f"controls has shape {guess.shape} and initial_state {initial.shape}, expected (N, nu) and (nx,), "
            "none of them 0. For one control, use controls[:, None]"
        )
    dtype = working_dtype([(initial_state, initial), (controls, guess)])
    initial = cast(initial, dtype)
    path = jnp.broadcast_to(initial, (len(guess) + 1, len(initial)))
    if states is not None:
        given = cast(as_real("states", states), dtype)
        if given.shape != path.shape:
            raise ValueError(f"states has shape {given.shape}, expected (N + 1, nx) = {path.shape}")
        path = given.at[0].set(initial)
    return Trajectory(path, cast(guess, dtype)), initial


def _read_box(state_bounds: Any, control_bounds: Any, guess: Trajectory) -> list[Array | None]:
    dtype = guess.states.dtype
    state_sides = read_bounds("state_bounds", state_bounds, Shape.of(guess.states), dtype)
    control_sides = read_bounds("control_bounds", control_bounds, Shape.of(guess.controls), dtype)

    def side(states: Array | None, controls: Array | None, absent: float) -> Array | None:
        if states is None and controls is None:
            return None
        fill = lambda bound, like: jnp.full_like(like, absent) if bound is None else bound.reshape(like.shape)
        return _flatten_path(
            Trajectory(fill(states, guess.states).at[0].set(absent), fill(controls, guess.controls)), dtype
        )

    return list(map(side, state_sides, control_sides, (-np.inf, np.inf)))


def shift_trajectory(solution: Solution) -> Solution:
    """Drops the first stage and repeats the last, to warm-start the next solve of a closed loop.

    The point and the multipliers are shifted, in a batch too. The other fields stay as they were.
    """
    duals = getattr(solution, "duals", None)
    if not isinstance(duals, TrajectoryDuals):
        raise TypeError("solution must be a Solution from solve_trajectory")
    axis = jnp.ndim(solution.status)

    def shift(leaf: Array) -> Array:
        stages = leaf.shape[axis]
        return jnp.take(leaf, np.minimum(np.arange(stages) + 1, stages - 1), axis=axis)

    shifted = {name: jax.tree.map(shift, getattr(duals, name)) for name in ("ineq", "lower", "upper", "dynamics")}
    duals = dataclasses.replace(duals, initial_state=duals.dynamics[..., 0, :], **shifted)
    return dataclasses.replace(solution, x=jax.tree.map(shift, solution.x), duals=duals)
