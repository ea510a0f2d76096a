"""A function traced once, with everything it closes over as its leaves.

Every call of a front end traces the user's functions again, so a changed closure is never stale. Two traces
with the same operations compare equal, so the compiled solver is reused whatever their numbers are.
"""

import functools
import os
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.degree import polynomial_degree
from ipmjax._backend import unstable
from ipmjax._backend.sharding import vary, varying_axes
from ipmjax._backend.unstable import is_literal, is_traced

T = TypeVar("T")


class _Program:
    """A jaxpr that compares by its operations."""

    def __init__(self, jaxpr: Any, origin: Hashable) -> None:
        self.jaxpr = jaxpr
        self._key = _describe(jaxpr, origin)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    @functools.cached_property
    def degree(self) -> float:
        return max(polynomial_degree(self.jaxpr, [1] + [0] * (len(self.jaxpr.invars) - 1)), default=0)


class Traced(eqx.Module):
    constants: list[Any]
    program: _Program = eqx.field(static=True)

    def __call__(self, *inputs: Array) -> Array:
        return unstable.evaluate(self.program.jaxpr, *inputs, *self.constants)[0]

    @property
    def degree(self) -> float:
        """A proven bound on the polynomial degree in the first input."""
        return self.program.degree


def trace(function: Callable[..., Array], origin: Any, *examples: Array) -> Traced:
    """`origin` is the user's callables and arguments. They stand for what a jaxpr hides: custom derivative rules."""
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*examples)
    jaxpr, constants = closed.jaxpr, list(closed.consts)
    variables = [*closed.jaxpr.invars[-len(examples) :], *closed.jaxpr.constvars]
    # Inside `jit` a number cannot change without a new trace of the caller, and is faster left in place.
    staged = is_traced(jnp.negative(np.float32(0)))

    def hoist(atom: Any) -> Any:
        if staged or not is_literal(atom) or not jnp.issubdtype(jax.typeof(atom.val).dtype, jnp.floating):
            return atom
        variables.append(unstable.variable_like(atom))
        constants.append(atom.val)
        return variables[-1]

    # An exponent stays in place because it decides the polynomial degree.
    equations = [
        equation.replace(invars=[hoist(equation.invars[0]), equation.invars[1]])
        if equation.primitive.name == "pow"
        else equation.replace(invars=[hoist(atom) for atom in equation.invars])
        for equation in jaxpr.eqns
    ]
    opened = unstable.jaxpr_like(jaxpr, variables, jaxpr.outvars, equations)
    if varying_axes(examples):
        opened, constants = _hoist_replicated(opened, constants)
    statics = _describe([leaf for leaf in jax.tree.leaves(origin) if not eqx.is_array(leaf)], None)
    return Traced(constants, _Program(opened, (jax.tree.structure(origin), statics)))


def trace_varying(build: Callable[[Array], T], x: Array, others: Any) -> tuple[T, Array]:
    """`build(x)` and x. Under `shard_map` x must vary over devices as soon as anything traced with it does."""
    traced = build(x)
    if (axes := varying_axes((traced, x, others))) != varying_axes(x):
        traced = build(x := vary(x, axes))
    return traced, x


def _hoist_replicated(jaxpr: Any, constants: list[Any]) -> tuple[Any, list[Any]]:
    """Under `shard_map`, computes beforehand what every device shares, and casts it to varying.

    The cast's transpose sums over devices, so a failed member's gradient must be masked on this side of it.
    """
    held = jaxpr.invars[len(jaxpr.invars) - len(constants) :]
    shared = {variable for variable, value in zip(held, constants, strict=True) if not varying_axes(value)}
    before: list[Any] = []
    after: list[Any] = []
    for equation in jaxpr.eqns:
        inputs = [atom for atom in equation.invars if not is_literal(atom)]
        early = bool(inputs) and shared.issuperset(inputs) and not equation.effects
        (before if early else after).append(equation)
        if early and equation.primitive.name != "pvary":
            shared.update(equation.outvars)
    needed = [atom for equation in after for atom in equation.invars] + list(jaxpr.outvars)
    used = {atom for atom in needed if not is_literal(atom)}
    kept = [v for v in [*held, *(v for equation in before for v in equation.outvars)] if v in used]
    values = unstable.evaluate(unstable.jaxpr_like(jaxpr, held, kept, before), *constants)
    return unstable.jaxpr_like(
        jaxpr, [*jaxpr.invars[: len(jaxpr.invars) - len(held)], *kept], jaxpr.outvars, after
    ), values


class _Identity:
    """Compares by identity, and keeps the object alive so that its address is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _describe(value: Any, origin: Hashable) -> Hashable:
    if hasattr(value, "eqns"):
        return _describe_jaxpr(value, origin)
    if isinstance(value, tuple | list):
        return tuple(_describe(item, origin) for item in value)
    if isinstance(value, np.ndarray | np.generic) or hasattr(value, "val"):
        array = np.asarray(value.val if is_literal(value) else value)
        return array.shape, array.dtype, array.tobytes()
    if hasattr(value, "call_wrapped"):  # a custom derivative rule, wrapped anew by each trace
        return origin
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return (type(value), value)  # type: ignore[return-value]


def _rule_source(equation: Any, origin: Hashable) -> Hashable:
    """What decides an equation's custom derivative rule, if it has one."""
    if equation.params.get("num_consts"):  # it may close over arrays, so it is never the same twice
        return _Identity(equation)
    body = equation.params.get("call_jaxpr")
    place = "" if body is None else getattr(body, "jaxpr", body).debug_info.func_src_info
    return place if f" at {jax.__path__[0]}{os.sep}" in place else origin


def _describe_jaxpr(program: Any, origin: Hashable) -> Hashable:
    jaxpr = getattr(program, "jaxpr", program)
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    name = lambda atom: (atom.aval, _describe(atom, origin) if is_literal(atom) else numbers[atom])
    lines: list[Hashable] = [tuple(variable.aval for variable in numbers)]
    for equation in jaxpr.eqns:
        source = _rule_source(equation, origin)
        settings = tuple((key, _describe(value, source)) for key, value in equation.params.items())
        lines.append((equation.primitive, tuple(map(name, equation.invars)), settings))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return (tuple(lines), tuple(map(name, jaxpr.outvars)), _describe(list(getattr(program, "consts", ())), origin))
