"""Each operation on arrays whose last axis is the batch. One without a rule is handed to `jax.vmap`."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.fusion import REDUCERS, SHORT_SUM, plain_reduce, stored
from ipmjax._backend.jaxprs import ELEMENTWISE
from ipmjax._backend.unstable import bind

# These count their axes from the front, so one more at the back changes nothing.
_FRONT_AXES = {
    "concatenate", "optimization_barrier", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod",
    "reduce_sum", "rev", "split", "squeeze", "stack", "unstack",
}  # fmt: skip
_LIGHT_PRODUCT = 256  # multiplications for each member


class Value(NamedTuple):
    array: Any
    batched: bool = True
    pending: frozenset[int] = frozenset()  # the cheap operations that XLA would repeat for each reader

    def stored(self) -> "Value":
        return Value(stored(self.array), self.batched) if self.pending else self

    def spread(self, size: int, shape: tuple[int, ...] | None = None) -> Array:
        """With a batch axis of this size, and broadcast to `shape`."""
        own = np.shape(self.array)[: -1 if self.batched else None]
        shape = own if shape is None else shape
        if self.batched and own == shape:
            return self.array
        return lax.broadcast_in_dim(self.array, (*shape, size), (*range(len(own)), *[len(shape)] * self.batched))


def apply(equation: Any, values: Sequence[Value], size: int, fused: bool = False) -> list[Array]:
    name, settings = equation.primitive.name, equation.params
    first, shape = values[0].array, equation.outvars[0].aval.shape
    rest_shared = not any(value.batched for value in values[1:])
    if name in ELEMENTWISE:
        scalar = lambda value: not (value.batched or np.ndim(value.array) or name in ("select_n", "add_any"))
        return bind(equation, *(value.array if scalar(value) else value.spread(size, shape) for value in values))
    if name in REDUCERS and jnp.issubdtype(first.dtype, jnp.floating):
        return [plain_reduce(name, first, settings["axes"])]
    if name == "reduce" and rest_shared and len(values) == 2:
        return bind(equation, first, values[1].array)
    if name in _FRONT_AXES:
        return bind(equation, *(value.spread(size) for value in values))
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(first, (*shape, size), (*settings["broadcast_dimensions"], len(shape)))]
    if name == "reshape" and settings["dimensions"] is None:
        return [lax.reshape(first, (*shape, size))]
    if name == "transpose":
        return [lax.transpose(first, (*settings["permutation"], len(shape)))]
    if name == "slice":
        strides = (*settings["strides"], 1) if settings["strides"] else None
        return [lax.slice(first, (*settings["start_indices"], 0), (*settings["limit_indices"], size), strides)]
    if name == "pad" and rest_shared:
        return [lax.pad(first, values[1].array, (*settings["padding_config"], (0, 0, 0)))]
    if name == "dynamic_slice" and rest_shared and shape:
        starts = [value.array for value in values[1:]]
        return bind(equation, first, *starts, lax.full_like(starts[0], 0), slice_sizes=(*shape, size))
    if name == "dynamic_update_slice" and not any(value.batched for value in values[2:]):
        starts = [value.array for value in values[2:]]
        lane = lax.full_like(starts[0], 0) if starts else np.int32(0)
        return bind(equation, *(value.spread(size) for value in values[:2]), *starts, lane)
    if name == "gather" and rest_shared:
        numbers = settings["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        window = (*settings["slice_sizes"], size)
        return bind(equation, first, values[1].array, dimension_numbers=numbers, slice_sizes=window)
    if name.startswith("scatter") and not values[1].batched:
        numbers, updates = settings["dimension_numbers"], values[2].spread(size)
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
        return bind(equation, values[0].spread(size), values[1].array, updates, dimension_numbers=numbers)
    if name == "dot_general" and is_plain_product(equation) and (fused or _is_light_product(equation, values)):
        return [summed_product(equation, values, (size,))]
    axes = [-1 if value.batched else None for value in values]
    return jax.vmap(functools.partial(bind, equation), axes, -1)(*(value.array for value in values))


def terms_of(product: Any) -> int:
    """The length of each sum in a `dot_general`."""
    return math.prod(product.invars[0].aval.shape[axis] for axis in product.params["dimension_numbers"][0][0])


def is_plain_product(equation: Any) -> bool:
    """Whether `summed_product` can stand for this `dot_general`."""
    left, right, result = (atom.aval.dtype for atom in (*equation.invars, *equation.outvars))
    return result in (np.float32, np.float64) and all(dtype in (result, np.bool_) for dtype in (left, right))


def _is_light_product(equation: Any, values: Sequence[Value]) -> bool:
    """Whether plain loops beat a library, which needs the batch first but gains from reading an entry many times."""
    left, right, result = (atom.aval for atom in (*equation.invars, *equation.outvars))
    terms = terms_of(equation)
    work = terms * result.size
    if all(value.batched for value in values):
        return terms <= SHORT_SUM or work <= max(left.size, right.size)
    return work <= _LIGHT_PRODUCT


def summed_product(equation: Any, values: Sequence[Value], batch: tuple[int, ...]) -> Array:
    """`dot_general` as a sum over the leading axes of (summed, paired, left's own, right's own, batch)."""
    summed, paired = equation.params["dimension_numbers"]
    terms = [equation.invars[0].aval.shape[axis] for axis in summed[0]]
    result = equation.outvars[0].aval
    whole = (*terms, *result.shape, *batch)
    factors, position = [], len(terms) + len(paired[0])
    for side, value in enumerate(values):
        aval, leading = equation.invars[side].aval, (*summed[side], *paired[side])
        own = [axis for axis in range(aval.ndim) if axis not in leading]
        order = (*leading, *own, *[aval.ndim] * value.batched)
        places = (*range(len(leading)), *range(position, position + len(own)), *[len(whole) - 1] * value.batched)
        factor = lax.convert_element_type(value.array, result.dtype) if aval.dtype == bool else value.array
        factors.append(lax.broadcast_in_dim(lax.transpose(factor, order), whole, places))
        position += len(own)
    return plain_reduce("reduce_sum", lax.mul(*factors), tuple(range(len(terms))))
