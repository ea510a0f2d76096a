"""What is known at trace time about an array in a jaxpr."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ipmjax._backend.jaxprs import is_inexact
from ipmjax._backend.unstable import at_compile_time, bind_off_mesh

_DEEPEST = 100  # operations that wait to be evaluated, one inside the other


class Value:
    """`nonzero` is flat, and `None` if any entry may be. `reads` says which inputs each entry depends on, if any."""

    def __init__(self, aval: Any, nonzero: np.ndarray | None = None, reads: Any = None) -> None:
        self.aval, self.shape, self.size = aval, tuple(aval.shape), math.prod(aval.shape)
        self.nonzero = None if nonzero is None or nonzero.all() else nonzero
        self.reads = reads if reads is not None and reads.nnz else None
        self.compute: Callable[[], np.ndarray] | None = None
        self.depth = 0

    @staticmethod
    def known(aval: Any, array: Any) -> "Value":
        if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended):  # a random key
            return Value(aval)
        array = np.asarray(array, aval.dtype)
        value = Value(aval, (array != 0).ravel())
        value.compute = lambda: array
        return value

    @property
    def is_known(self) -> bool:
        return self.compute is not None

    @functools.cached_property
    def array(self) -> np.ndarray:
        assert self.compute is not None
        return self.compute()

    @property
    def was_read(self) -> bool:
        return "array" in vars(self)

    @property
    def flags(self) -> np.ndarray:
        """`nonzero`, in the array's shape."""
        return np.broadcast_to(True, self.shape) if self.nonzero is None else self.nonzero.reshape(self.shape)

    @property
    def numbered(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)


def with_constants(equation: Any, operands: Sequence[Value], results: list[Value]) -> list[Value]:
    """Gives the results their values if the operands have theirs. Floats wait until an index or a test needs them."""
    depth = 1 + max((operand.depth for operand in operands), default=0)
    if equation.effects or depth > _DEEPEST or not all(operand.is_known for operand in operands):
        return results
    if any(jax.dtypes.issubdtype(result.aval.dtype, jax.dtypes.extended) for result in results):
        return results
    arrays = functools.cache(lambda: on_host(equation, [operand.array for operand in operands]))
    if not any(is_inexact(value.aval) for value in operands) or not any(is_inexact(value.aval) for value in results):
        return [Value.known(result.aval, array) for result, array in zip(results, arrays(), strict=True)]
    for k, result in enumerate(results):
        result.compute, result.depth = lambda k=k: np.asarray(arrays()[k], results[k].aval.dtype), depth  # type: ignore[misc]
    return results


def _broadcast(array: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    return np.broadcast_to(
        np.expand_dims(array, [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    )


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


# JAX would compile each of these for each shape.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda array, new_sizes, dimensions, **_: np.transpose(array, dimensions or range(array.ndim)).reshape(
        new_sizes
    ),
    "squeeze": lambda array, dimensions: np.squeeze(array, tuple(dimensions)),
    "transpose": lambda array, permutation: np.transpose(array, permutation),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "select_n": lambda which, *cases: np.choose(which.astype(np.intp), cases),
    "add": lambda a, b, **_: np.add(a, b),
    "lt": lambda a, b, **_: np.less(a, b),
}


def on_host(equation: Any, arrays: Sequence[Any], **changes: Any) -> list[np.ndarray]:
    name = equation.primitive.name
    if name in _IN_NUMPY:
        results = _IN_NUMPY[name](*arrays, **equation.params)
        return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))
    with at_compile_time():
        return list(map(np.asarray, bind_off_mesh(equation, *arrays, **changes)))
