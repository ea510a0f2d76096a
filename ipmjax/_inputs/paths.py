"""Between a trajectory's pytrees and flat vectors: (x0, u0), ..., (x[N-1], u[N-1]), x[N], then the parameters."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.linalg import reshape
from ipmjax._inputs.arrays import as_real, cast, is_number_list, working_dtype
from ipmjax._inputs.layout import TreeLayout
from ipmjax._inputs.trees import Shape, flatten, read_bounds
from ipmjax._kkt.stagewise import join
from ipmjax._solution import Duals


class Trajectory(NamedTuple):
    states: Any  # each leaf has N + 1 rows
    controls: Any  # and here N

    @property
    def parameters(self) -> None:
        return None


class TrajectoryWithParameters(NamedTuple):
    states: Any
    controls: Any
    parameters: Any


class TrajectoryDuals(Duals):
    """`dynamics[k]` belongs to `states[k + 1] - dynamics(...) = 0`, so it is the costate."""

    initial_state: Any = None
    dynamics: Any = None
    terminal_ineq: Any = None
    terminal_eq: Any = None
    terminal_soc: Any = None
    boundary_eq: Any = None


def flatten_stages(tree: Any, count: int, dtype: np.dtype) -> Array:
    """One row for each stage."""
    leaves = [reshape(cast(leaf, dtype), (count, leaf.size // count)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves, axis=1) if leaves else jnp.zeros((count, 0), dtype)


@dataclasses.dataclass(frozen=True)
class PathShape:
    horizon: int
    state: Shape
    control: Shape
    parameters: Shape | None

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """The state and control of each stage as a row, the last state, and the parameters."""
        end = self.horizon * (self.state.size + self.control.size)
        return x[:end].reshape(self.horizon, -1), x[end : end + self.state.size], x[end + self.state.size :]

    def unflatten(self, x: Array) -> Any:
        (stages, last, shared), nx = self.split(x), self.state.size
        path = (
            self.state.unflatten(jnp.concatenate([stages[:, :nx], last[None]])),
            self.control.unflatten(stages[:, nx:]),
        )
        if self.parameters is None:
            return Trajectory(*path)
        return TrajectoryWithParameters(*path, self.parameters.unflatten(shared))

    def flatten(self, path: Any, dtype: np.dtype) -> Array:
        states = flatten_stages(path.states, self.horizon + 1, dtype)
        stages = jnp.concatenate([states[:-1], flatten_stages(path.controls, self.horizon, dtype)], axis=1)
        return join(stages, states[-1], flatten(path.parameters, dtype))


@dataclasses.dataclass(frozen=True)
class PathLayout:
    """The rows are those of `minimize` for the flat x, whose constraints are lists.

    `eq` is the initial state, the dynamics, `terminal_eq`, `eq` and `boundary_eq`. `ineq` and `soc` are the stages'
    and then the terminal ones. Each constraint of the stages is one array, with a row for each.
    """

    path: PathShape
    flat: TreeLayout
    stage_eq: Shape
    stage_ineq: Shape

    def unflatten_x(self, x: Array) -> Any:
        return self.path.unflatten(x)

    def flatten_x(self, x: Any, dtype: np.dtype) -> Array:
        return self.path.flatten(x, dtype)

    def unflatten_duals(self, dual: Array) -> TrajectoryDuals:
        duals, state = self.flat.unflatten_duals(dual), self.path.state
        initial, dynamics, terminal_eq, eq, boundary_eq = duals.eq
        side = lambda flat: None if flat is None else self.path.unflatten(flat)
        return TrajectoryDuals(
            ineq=self.stage_ineq.unflatten(duals.ineq[0]),
            eq=self.stage_eq.unflatten(eq),
            lower=side(duals.lower),
            upper=side(duals.upper),
            soc=duals.soc[0],
            initial_state=None if initial is None else state.unflatten(initial),
            dynamics=state.unflatten(dynamics),
            terminal_ineq=duals.ineq[1],
            terminal_eq=terminal_eq,
            terminal_soc=duals.soc[1],
            boundary_eq=boundary_eq,
        )

    def flatten_duals(self, duals: Duals, dtype: np.dtype) -> Array:
        assert isinstance(duals, TrajectoryDuals)
        stages = lambda tree: flatten_stages(tree, self.path.horizon, dtype)
        side = lambda path: None if path is None else self.path.flatten(path, dtype)
        parts = Duals(
            ineq=[stages(duals.ineq), duals.terminal_ineq],
            eq=[duals.initial_state, stages(duals.dynamics), duals.terminal_eq, stages(duals.eq), duals.boundary_eq],
            lower=side(duals.lower),
            upper=side(duals.upper),
            soc=[duals.soc, duals.terminal_soc],
        )
        return self.flat.flatten_duals(parts, dtype)


def read_guess(initial_state: Any, controls: Any, states: Any, parameters: Any) -> tuple[Any, PathShape, Array]:
    """The guess as a trajectory, its shape, and the flat initial state."""
    initial = _read_tree("initial_state", initial_state, lambda shape: sum(length != 1 for length in shape) <= 1)
    if _is_array(initial) and sum(length != 1 for length in initial.shape) <= 1:
        initial = initial.reshape(initial.size)
    guess = _read_tree("controls", controls, lambda shape: len(shape) <= 2)
    shared = _read_tree("parameters", parameters, lambda shape: False)
    given = [(initial_state, initial), (controls, guess), (parameters, shared)]
    dtype = working_dtype(pair for each in given for pair in _leaf_pairs(*each))

    if _is_array(guess) and guess.ndim == 1:
        raise ValueError(
            f"controls has shape {guess.shape}, which may be one stage or one control. Expected (N, nu) or a pytree: "
            'for one control, use controls[:, None] or {"name": controls}'
        )
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(guess)}
    if len(lengths) != 1 or () in lengths or not Shape.of(guess).size or not Shape.of(initial).size:
        raise ValueError(
            f"controls has shape {Shape.of(guess)} and initial_state {Shape.of(initial)}, expected (N, nu) and (nx,) "
            "or pytrees of such, in which every leaf of controls has the same N, and none of them 0"
        )
    ((horizon,),) = lengths
    initial, guess, shared = jax.tree.map(lambda leaf: cast(leaf, dtype), (initial, guess, shared))
    control = Shape(jax.tree.structure(guess), tuple(leaf.shape[1:] for leaf in jax.tree.leaves(guess)))
    shape = PathShape(horizon, Shape.of(initial), control, None if shared is None else Shape.of(shared))
    path = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (horizon + 1, *leaf.shape)), initial)
    if states is not None:
        states = as_real("states", states) if _is_array(initial) else _read_tree("states", states, lambda shape: False)
        check_like("states has", states, path, "N + 1 states: (N + 1, nx) =")
        path = jax.tree.map(lambda leaf, first: cast(leaf, dtype).at[0].set(first), states, initial)
    guess = Trajectory(path, guess) if shared is None else TrajectoryWithParameters(path, guess, shared)
    return guess, shape, flatten(initial, dtype)


def check_like(subject: str, tree: Any, model: Any, expected: str) -> None:
    if Shape.of(tree).structure != Shape.of(model).structure:
        raise ValueError(f"{subject} shapes {Shape.of(tree)}, expected {expected} {Shape.of(model)}")
    for (place, leaf), like in zip(jax.tree.leaves_with_path(tree), jax.tree.leaves(model), strict=True):
        if leaf.shape != like.shape:
            where = f" at leaf {jax.tree_util.keystr(place)}" if place else ""
            raise ValueError(f"{subject} shape {leaf.shape}{where}, expected {expected} {like.shape}")


def read_box(guess: Any, shape: PathShape, free_start: bool, **bounds: Any) -> tuple[Array | None, Array | None]:
    """`bounds` has those of the states, the controls and the parameters."""
    dtype = jax.tree.leaves(guess)[0].dtype
    if guess.parameters is None and bounds.pop("parameter_bounds") is not None:
        raise ValueError("parameter_bounds was given without parameters: pass a guess for them")
    shapes = list(map(Shape.of, guess))
    pairs = [read_bounds(name, pair, part, dtype) for (name, pair), part in zip(bounds.items(), shapes, strict=True)]

    def side(k: int, absent: float) -> Array | None:
        if all(pair[k] is None for pair in pairs):
            return None
        flats: list[Any] = [
            jnp.full(s.size, absent, dtype) if pair[k] is None else pair[k]
            for pair, s in zip(pairs, shapes, strict=True)
        ]
        flat = shape.flatten(type(guess)(*map(Shape.unflatten, shapes, flats)), dtype)
        return flat if free_start else flat.at[: shape.state.size].set(absent)

    return side(0, -np.inf), side(1, np.inf)


def _is_array(tree: Any) -> bool:
    return isinstance(tree, jax.Array | np.ndarray)


def _read_tree(name: str, tree: Any, is_one_array: Any) -> Any:
    """A plain list or tuple is one array if it makes one whose shape passes the test."""
    if type(tree) in (list, tuple):
        with contextlib.suppress(TypeError):
            if is_one_array((array := as_real(name, tree)).shape):
                return array
    return jax.tree.map(lambda leaf: as_real(name, leaf), tree, is_leaf=is_number_list)


def _leaf_pairs(given: Any, read: Any) -> Any:
    return zip(Shape.of(read).structure.flatten_up_to(given), jax.tree.leaves(read), strict=True)
