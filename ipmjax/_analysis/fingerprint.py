"""A key that two jaxprs share only if they compute the same values and the same derivatives."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ipmjax._analysis.rules import DEEPEST_RULE, derivative_of, has_custom_rule
from ipmjax._backend.jaxprs import opened
from ipmjax._backend.unstable import is_jaxpr, is_literal, is_traced, is_wrapped_function


def fingerprint(program: Any, origin: Any) -> Hashable:
    """`origin` is the user's callables and arguments. It stands for any rule that cannot be read."""
    statics = [_by_equality(leaf) for leaf in jax.tree.leaves(origin) if not eqx.is_array(leaf)]
    return _Reader((jax.tree.structure(origin), *statics)).program(program, ())


def outline(equation: Any, derivative: Any) -> Hashable:
    """A custom rule without the rules that it calls. A rule that meets its own outline again calls itself."""
    reader = _Reader(None)
    return reader.program(equation.params["call_jaxpr"], None), reader.program(derivative, None)


class _Identity:
    """Compares by identity, and keeps the object alive so that its address is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _by_equality(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


Callers = tuple[Hashable, ...] | None  # the outlines of the rules that led here. None leaves rules unread


class _Reader:
    def __init__(self, unreadable: Hashable) -> None:
        self.unreadable = unreadable

    def program(self, program: Any, callers: Callers) -> Hashable:
        jaxpr = opened(program)
        numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        name = lambda atom: (atom.aval, _by_contents(atom.val) if is_literal(atom) else numbers[atom])
        lines: list[Hashable] = [tuple(variable.aval for variable in numbers)]
        for equation in jaxpr.eqns:
            lines.append((equation.primitive, tuple(map(name, equation.invars)), self._settings(equation, callers)))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        return tuple(lines), tuple(map(name, jaxpr.outvars)), tuple(map(_by_contents, getattr(program, "consts", ())))

    def _settings(self, equation: Any, callers: Callers) -> Hashable:
        if not has_custom_rule(equation):
            return tuple((key, self._value(value, callers)) for key, value in equation.params.items())
        body = self.program(equation.params["call_jaxpr"], None)  # the rule overrides any inside it
        if callers is None or len(callers) == DEEPEST_RULE:
            return body
        derivative = derivative_of(equation)
        if derivative is None:
            return body, self.unreadable
        if (own := outline(equation, derivative)) in callers:
            return callers.index(own)
        return body, equation.params["num_consts"], self.program(derivative, (*callers, own))

    def _value(self, value: Any, callers: Callers) -> Hashable:
        if is_jaxpr(value):
            return self.program(value, callers)
        if isinstance(value, tuple | list):
            return tuple(self._value(item, callers) for item in value)
        if isinstance(value, np.ndarray | np.generic):
            return _by_contents(value)
        return self.unreadable if is_wrapped_function(value) else _by_equality(value)


def _by_contents(array: Any) -> Hashable:
    if is_traced(array) or not hasattr(type(array), "__array__") and not np.isscalar(array):
        return _Identity(array)
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array.dtype, _by_contents(jax.random.key_data(array))
    array = np.asarray(array)
    return array.shape, array.dtype, array.tobytes()
