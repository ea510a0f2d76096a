"""Evaluates a function with variables in place of the kinks that are lifted."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._analysis.kinks.forms import Kink, Read
from ipmjax._analysis.kinks.graph import Graph, may_have_kinks
from ipmjax._analysis.kinks.pressure import Lift
from ipmjax._backend.jaxprs import is_inexact, opened
from ipmjax._backend.listing import Line
from ipmjax._backend.sharding import replicated, sharded_like
from ipmjax._backend.unstable import bind, is_jaxpr
from ipmjax._kkt.inertia import irregular


class Evaluation(NamedTuple):
    outputs: list[Array]
    rows: dict[int, Array]  # by the kink's result
    read: Read  # on a mesh its values are replicated, as the variables are


def evaluate(
    graph: Graph,
    inputs: Sequence[Any],
    lifts: Sequence[Lift] = (),
    variables: Any = None,
    enabled: Sequence[Array | None] = (),
) -> Evaluation:
    """`enabled` has a flag for each lift, or one for each entry of its kink. With it, an entry that is not lifted at
    run time is as written. Without, it must have no effect.
    """
    written = dict(enumerate(inputs)) | graph.constants
    changed: dict[int, Any] = {}
    read = lambda number: changed[number] if number in changed else written[number]
    kinks, found = {kink.result: kink for kink in graph.kinks}, Evaluation([], {}, _replicating(read))
    edges = itertools.pairwise([0, *itertools.accumulate(lift.variables for lift in lifts)])
    parts = zip(lifts, edges, enabled or [None] * len(lifts), strict=True)
    own = {lift.kink.result: (lift, variables[a:b], flags) for lift, (a, b), flags in parts if b > a}
    for line in graph.lines:
        first = line.outputs[0] if line.outputs else -1
        written.update(zip(line.outputs, _apply(graph, line, kinks.get(first), written.__getitem__), strict=True))
        # A test or a stopped gradient sees the true value.
        if first in graph.moving and not changed.keys().isdisjoint(graph.operands(line)):
            changed.update(zip(line.outputs, _apply(graph, line, kinks.get(first), read), strict=True))
        if first in own:
            changed[first] = sharded_like(written[first], _replace(*own[first], found))
    return found._replace(outputs=list(map(read, graph.outputs)))


def _replicating(read: Read) -> Read:
    return lambda number: replicated(read(number))


def _replace(lift: Lift, variables: Array, enabled: Array | None, found: Evaluation) -> Array:
    """The kink's value. Adds its rows to `found`."""
    kink, on, variables = lift.kink, lift.on, variables.reshape(-1, lift.kink.width)
    rows = kink.rows(variables, lift.chosen(kink.candidates(found.read)), lift.chosen(lift.sign))
    value, others = kink.value(variables), jnp.zeros(lift.left.size, kink.line.equation.outvars[0].aval.dtype)
    if enabled is not None:
        on = jnp.broadcast_to(lift.chosen(enabled) if on is None else lift.chosen(enabled) & on, value.shape)
        others = kink.as_written(found.read, lift.placed(on, jnp.zeros(others.shape, bool)))
    if on is not None:
        cone = kink.cone(rows.shape[1])
        idle = cone.identity(rows) if cone else jnp.array(jnp.inf, rows.dtype)
        # Added, so that a batch shares one Jacobian. A NaN in masked data leaves the solve to the form with `enabled`.
        added = enabled is None and not cone
        rows = rows + jnp.where(on[:, None], 0, idle) if added else jnp.where(on[:, None], rows, idle)
        value = jnp.where(on, value, lift.chosen(others))
    found.rows[kink.result] = rows
    return lift.placed(value.astype(others.dtype), others).reshape(kink.shape)


def _apply(graph: Graph, line: Line, kink: Kink | None, read: Read) -> list[Any]:
    equation, operands = line.equation, list(map(read, graph.operands(line)))
    if line.outputs and line.outputs[0] in graph.aliases:
        return [jnp.broadcast_to(operands[0], equation.outvars[0].aval.shape)]
    if kink and kink.name == "norm":
        return [_one_sided_norm(operands[0], kink.candidates(_replicating(read)))]
    moving = not graph.moving.isdisjoint(line.inputs) and line.name in ("scan", "while", "cond")
    return bind(equation, *operands, **{key: _safe_inside(p) for key, p in equation.params.items() if moving})


def _one_sided_norm(squares: Array, terms: Array) -> Array:
    """At 0, where JAX's derivative is NaN, it has the slope that it has beside 0 in a fixed direction."""
    direction = irregular(terms[0])
    slope = (terms @ (direction / jnp.sqrt(direction @ direction))).reshape(squares.shape).astype(squares.dtype)
    slope, at_zero = sharded_like(squares, slope), squares == 0
    return jnp.where(at_zero, slope - lax.stop_gradient(slope), jnp.sqrt(jnp.where(at_zero, 1, squares)))


def with_safe_norms(program: Any) -> Callable[..., Array]:
    """Evaluates a jaxpr with one output, and lifts nothing."""
    graph = inner_graph(program)
    return lambda *inputs: evaluate(graph, inputs).outputs[0]


def _safe_inside(setting: Any) -> Any:
    """A loop's body or a branch. Nothing in one is lifted."""
    if isinstance(setting, tuple) and all(map(is_jaxpr, setting)):
        return tuple(map(_safe_inside, setting))
    if not is_jaxpr(setting) or not may_have_kinks(setting):
        return setting
    graph, avals = inner_graph(setting), [variable.aval for variable in opened(setting).invars]
    return jax.make_jaxpr(lambda *inputs: evaluate(graph, inputs).outputs)(*avals)


def inner_graph(program: Any) -> Graph:
    return Graph(program, [is_inexact(variable.aval) for variable in opened(program).invars])
