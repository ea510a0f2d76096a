"""Builds every mode and order of derivative from those that a function has.

A `while_loop` has only forward mode, a `custom_vjp` only reverse mode, and some loops no second derivative. Such a
function gets a rule that forms its Jacobian in whichever mode works and multiplies by it, which works in both. The
Jacobian is completed in the same way, and where it has no derivative at all it is differenced.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ipmjax._backend.batching.deferred import deferred
from ipmjax._backend.jacobians import forward_jacobian, reverse_jacobian
from ipmjax._backend.jaxprs import all_equations, is_inexact, touches_state
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps

Function = Callable[..., Array]

_LEAST_STEP = 1e-3  # of the largest entry: a smaller entry's step would be lost in the others' rounding


class Domain(NamedTuple):
    """Where the first argument may be differenced."""

    lower: Array
    upper: Array
    typical: Array  # 0 where unknown


def runs(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether JAX can trace and compile this call. Forward mode through a `custom_vjp` fails only when compiled."""
    try:
        program = jax.make_jaxpr(function)(*arguments)
    except Exception:  # JAX and other libraries refuse a derivative with errors of many types
        return False
    return all(equation.primitive.name != "custom_lin" for equation in all_equations(program))


def has_forward_mode(function: Callable[[Any], Any], inputs: Any) -> bool:
    return runs(lambda inputs: jax.jvp(function, (inputs,), (inputs,)), inputs)


def has_reverse_mode(function: Callable[[Any], Any], inputs: Any) -> bool:
    return runs(_pulled_back(function), inputs)


def reverse_mode_error(function: Callable[[Any], Any], inputs: Any) -> Exception | None:
    """What JAX or another library says when asked for it."""
    try:
        jax.make_jaxpr(_pulled_back(function))(inputs)
    except Exception as error:
        return error
    return None


def has_a_derivative(function: Callable[[Any], Any], inputs: Any) -> bool:
    return has_forward_mode(function, inputs) or has_reverse_mode(function, inputs)


def has_second_derivatives(function: Callable[[Any], Any], inputs: Any) -> bool:
    """Whether plain JAX gives all that the solver asks of a function."""
    pushed = lambda inputs: jax.jvp(function, (inputs,), (inputs,))[1]
    return all(has_forward_mode(derivative, inputs) for derivative in (pushed, _pulled_back(function)))


def _pulled_back(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def gradient(inputs: Any) -> Any:
        results, pullback = jax.vjp(function, inputs)
        return pullback(results)

    return gradient


class Completed:
    """`function(*arrays)`, differentiable in both modes and to any order. Call it with a `Domain` or `None` first."""

    def __init__(self, function: Function, source: "tuple[Completed, tuple[int, ...]] | None" = None) -> None:
        """`function` also takes the domain first. `source` is the function and the arguments whose Jacobian it is."""
        self.function, self.source = jax.jit(function), source
        self._jacobians: dict[Hashable, Completed] = {}
        self._call = jax.custom_jvp(self._evaluate)
        self._call.defjvp(self._rule, symbolic_zeros=True)

    def __call__(self, domain: Domain | None, *arrays: Array) -> Array:
        return self._call(domain, *arrays)

    def _evaluate(self, *arguments: Any) -> Array:
        program = self.function.trace(*arguments).jaxpr
        if any(map(touches_state, all_equations(program))):  # JAX cannot compile these inside a custom rule
            return deferred(self.function, jax.eval_shape(self.function, *arguments))(*arguments)
        return self.function(*arguments)

    def _rule(self, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (domain, *arrays), tangents = primals, tangents[1:]
        moving = [k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and is_inexact(arrays[k])]
        value = self(*primals)
        change = jnp.zeros_like(value)
        for group in filter(None, (tuple(k for k in moving if k == 0), tuple(k for k in moving if k > 0))):
            jacobian = self._jacobian(group, domain, arrays)(*primals)
            change += (jacobian @ _flat(tangents, group)).astype(value.dtype)
        return value, change

    def _jacobian(self, group: tuple[int, ...], domain: Domain | None, arrays: Sequence[Array]) -> "Completed":
        """In the arguments at `group`, flattened together into its last axis."""
        key = group, tuple(jax.typeof(array) for array in arrays)
        if key not in self._jacobians:
            modes = [
                functools.partial(_in_group, mode, self.function, group)
                for mode in (forward_jacobian, reverse_jacobian)
            ]
            if 2 * jax.eval_shape(self.function, domain, *arrays).size < sum(arrays[k].size for k in group):
                modes.reverse()
            exact = next((mode for mode in map(jax.jit, modes) if runs(mode, domain, *arrays)), None)
            self._jacobians[key] = Completed(exact or self._differenced(group, domain, arrays), (self, group))
        return self._jacobians[key]

    def _differenced(self, group: tuple[int, ...], domain: Domain | None, arrays: Sequence[Array]) -> Function:
        if self.source is None:
            raise TypeError(
                "The solution is being differentiated in a value in which JAX cannot differentiate one of the "
                "problem's functions. Give that function a rule with jax.custom_jvp, or put the value in stop_gradient"
            )
        parent, earlier = self.source
        if earlier == (0,) and group != (0,):
            # Mixed derivatives commute, and a step in x has a known size and serves every parameter at once.
            swapped = parent._jacobian(group, domain, arrays)._differenced(earlier, domain, arrays)
            return lambda *arguments: jnp.swapaxes(swapped(*arguments), -1, -2)

        def jacobian(domain: Domain | None, *arrays: Array) -> Array:
            mode = functools.partial(central_differences, domain=domain if group == (0,) else None)
            return _in_group(mode, self.function, group, domain, *arrays)

        return jacobian


def _flat(arrays: Sequence[Array], group: tuple[int, ...]) -> Array:
    return jnp.concatenate([jnp.ravel(arrays[k]) for k in group])


def _in_group(
    mode: Callable[..., Array], function: Function, group: tuple[int, ...], domain: Domain | None, *arrays: Array
) -> Array:
    def of_group(flat: Array) -> Array:
        moved = list(arrays)
        for k in group:
            size, like = jnp.size(arrays[k]), arrays[k]
            moved[k], flat = flat[:size].reshape(jnp.shape(like)).astype(jnp.result_type(like)), flat[size:]
        return function(domain, *moved)

    return mode(of_group, _flat(arrays, group))


def central_differences(function: Callable[[Array], Array], x: Array, domain: Domain | None = None) -> Array:
    """The Jacobian, to about eps ** (2/3). A step goes at most half way to a bound."""
    size = jnp.abs(x) if domain is None else jnp.maximum(jnp.abs(x), domain.typical)
    known = jnp.zeros_like(x, bool) if domain is None else domain.typical > 0
    step = eps(x) ** (1 / 3) * positive_or(jnp.where(known, size, jnp.maximum(size, _LEAST_STEP * largest(size))), 1)
    ends = jnp.stack([x - step, x + step])
    if domain is not None:
        ends = jnp.clip(ends, (x + domain.lower) / 2, (x + domain.upper) / 2)
    points = jnp.where(jnp.eye(len(x), dtype=bool)[None], ends[:, None], x[None, None])
    values = jnp.moveaxis(jax.vmap(function)(points.reshape(-1, len(x))), 0, -1)
    width = positive_or(ends[1] - ends[0], jnp.inf)
    return (values[..., len(x) :] - values[..., : len(x)]) / jnp.expand_dims(width, range(values.ndim - 1))
