"""Calls the user's functions while tracing, and explains what is wrong with them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._inputs.arrays import as_real, cast
from ipmjax._inputs.trees import Shape

Function = Callable[..., Any]


def _call(name: str, function: Function, *arguments: Any) -> Any:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, got {type(function).__name__}. For several constraints, "
            "write one function that returns them all, in a list or any other pytree"
        )
    try:
        with jax.named_scope(name):  # so that a later error can name the function
            return function(*arguments)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a traced array to numpy or scipy: use jax.numpy or jax.scipy. "
            "If it indexes a NumPy array, wrap that array in jnp.asarray"
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs the value of a traced array (`if`, `max`, `float` or `math`): "
            "use jnp.where and other jax.numpy functions"
        ) from error
    except TypeError as error:
        if _takes(function, arguments):
            raise
        raise TypeError(
            f"{name} cannot be called with {len(arguments)} arguments. Every function gets the same extra arguments, "
            "even one that does not use them"
        ) from error


def _takes(function: Function, arguments: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # it has no signature to read
    return True


def call_scalar(name: str, function: Function, dtype: np.dtype, *arguments: Any) -> Array:
    result = _call(name, function, *arguments)
    if result is None or isinstance(result, tuple | dict):
        hint = ". To return (value, aux) from minimize's f, pass has_aux=True" * isinstance(result, tuple)
        raise TypeError(f"{name} must return one scalar, got {type(result).__name__}{hint}")
    value = as_real(f"the result of {name}", result)
    if value.size != 1:
        raise ValueError(f"{name} must return a scalar, got shape {value.shape}: reduce it, with jnp.sum say")
    if value.dtype == bool:
        raise TypeError(f"{name} returns a boolean, expected a real number to minimise")
    return cast(value, dtype).reshape(())


def call_with_aux(name: str, function: Function, *arguments: Any) -> tuple[Any, Any]:
    result = _call(name, function, *arguments)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"with has_aux=True, {name} must return a pair (value, aux), got {type(result).__name__}")
    return result[0], result[1]


def call_constraint(name: str, function: Function | None, dtype: np.dtype, *arguments: Any) -> Any:
    """A pytree of real arrays, or `None` if there is no function."""
    if function is None:
        return None
    result = _call(name, function, *arguments)
    if result is None:
        raise TypeError(f"{name} returned None, expected arrays: is a `return` missing?")

    def read(leaf: Any) -> Array:
        value = as_real(f"the result of {name}", leaf)
        if value.dtype == jnp.bool_:
            raise TypeError(
                f"{name} returns booleans, expected real numbers: return the difference, "
                "`a - b` for `a >= b` or `a == b`"
            )
        return cast(value, dtype)

    return jax.tree.map(read, result)


def call_power(function: Function, dtype: np.dtype, *arguments: Any) -> tuple[Any, Array]:
    """The cones' entries, and one flat exponent for each cone."""
    result = _call("power", function, *arguments)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"power must return a pair (s, alpha), got {type(result).__name__}")
    cones = call_constraint("power", lambda: result[0], dtype)
    leaves = jax.tree.leaves(cones)
    exponents, given = jax.tree.flatten(result[1])
    exponents = exponents if Shape.of(cones).structure == given else [result[1]] * len(leaves)

    def read(leaf: Array, exponent: Any) -> Array:
        exponent = as_real("power's alpha", exponent)
        try:
            return jnp.broadcast_to(cast(exponent, dtype), leaf.shape[:-1]).ravel()
        except ValueError as error:
            raise ValueError(
                f"power's alpha has shape {exponent.shape}, expected a scalar or {leaf.shape[:-1]}: one for each cone"
            ) from error

    return cones, jnp.concatenate([jnp.zeros(0, dtype), *map(read, leaves, exponents)])
