"""A piece of float64 arithmetic inside a float32 program.

JAX's transformations may round a float64 value when its 64-bit mode is off, so such values exist only inside `widened`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.jaxprs import all_equations

BACKENDS = ("cpu", "gpu")  # a TPU has no float64 of its own


class Split(NamedTuple):
    """The sum of two arrays, which in float32 has 48 bits. There is no `remainder` if nothing was widened."""

    rounded: Array
    remainder: Array | None


def widens(like: Array) -> bool:
    return like.dtype == jnp.float32 and jax.default_backend() in BACKENDS


def widened(function: Callable[..., Any], like: Array, *arguments: Any) -> Any:
    """`function(*arguments)`, in float64 if `widens(like)`. Each array that it returns becomes a `Split`.

    The arguments hold float arrays and `Split`s. `function` must multiply matrices only with `product`.
    """
    each = lambda convert, tree: jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Split))
    if not widens(like):
        results = function(*each(lambda part: part.rounded if isinstance(part, Split) else part, arguments))
        return each(lambda array: Split(array, None), results)
    with jax.enable_x64(True):
        return each(_split, function(*each(_joined, arguments)))


def product(left: Array, right: Array) -> Array:
    """`left @ right.mT`, for stacks of one shape. `@` names the type of its result, which `vmap` would then round."""
    last, stack = (left.ndim - 1,), tuple(range(left.ndim - 2))
    return lax.dot_general(left, right, ((last, (right.ndim - 1,)), (stack, stack)))


def is_widened(program: Any) -> bool:
    """Whether a jaxpr has float64 values although JAX's 64-bit mode is off."""
    return any_widened(variable for equation in all_equations(program) for variable in equation.outvars)


def any_widened(atoms: Iterable[Any]) -> bool:
    return not jax.enable_x64.value and any(getattr(atom.aval, "dtype", None) == jnp.float64 for atom in atoms)


def at_width_of(*arrays: Array) -> contextlib.AbstractContextManager[Any]:
    """For code that rewrites a program: a context in which a constant can have the type of any of these."""
    return jax.enable_x64(True) if any(array.dtype == jnp.float64 for array in arrays) else contextlib.nullcontext()


def _joined(part: Array | Split) -> Array:
    return functools.reduce(jnp.add, (leaf.astype(jnp.float64) for leaf in jax.tree.leaves(part)))


def _split(array: Array) -> Split:
    rounded = lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)  # XLA may cancel a pair of conversions
    return Split(rounded.astype(jnp.float32), (array - rounded).astype(jnp.float32))
