"""Between the user's pytrees and flat vectors."""

import dataclasses
import itertools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.linalg import reshape
from ipmjax._backend.unstable import is_traced
from ipmjax._inputs.arrays import as_real, cast, is_number_list, working_dtype


@dataclasses.dataclass(frozen=True)
class Shape:
    """The structure of a pytree and the shapes of its leaves."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: Any) -> "Shape":
        leaves, structure = jax.tree.flatten(tree)
        return Shape(structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Array) -> Any:
        """Leading axes of `flat` stay leading axes of every leaf."""
        edges = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        parts = zip(edges, self.shapes, strict=True)
        return self.structure.unflatten([reshape(flat[..., a:b], flat.shape[:-1] + shape) for (a, b), shape in parts])

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))


def flatten(tree: Any, dtype: np.dtype) -> Array:
    leaves = [jnp.ravel(cast(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


def read_point(name: str, tree: Any) -> tuple[Array, Shape]:
    """A starting point, flat and in the precision of the solve, and its shape."""
    given, structure = jax.tree.flatten(tree, is_leaf=is_number_list)
    arrays = [as_real(name, leaf) for leaf in given]
    shape = Shape(structure, tuple(array.shape for array in arrays))
    if shape.size == 0:
        raise ValueError(f"{name} has no entries, expected at least one variable")
    return flatten(arrays, working_dtype(zip(given, arrays, strict=True))), shape


def read_bounds(name: str, bounds: Any, shape: Shape, dtype: np.dtype) -> tuple[Array | None, Array | None]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = (bounds.lb, bounds.ub)
    if hasattr(bounds, "columns"):
        raise ValueError(
            f"{name} is a table, whose sides may be its rows or its columns. Expected (lower, upper): "
            "pass two of them, such as (table['lower'], table['upper'])"
        )
    if hasattr(bounds, "to_numpy"):  # a pandas Series is indexed by label
        bounds = bounds.to_numpy()
    if _looks_like_pairs(name, bounds, shape):
        raise ValueError(
            f"{name} looks like SciPy's list of (low, high) pairs, expected (lower, upper): pass "
            "(jnp.array(lows), jnp.array(highs)), with -inf and inf for no bound"
        )
    if not (isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0) or len(bounds) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), got {bounds!r}")
    return (
        read_bound(f"{name}[0] (lower)", bounds[0], shape, dtype, -np.inf),
        read_bound(f"{name}[1] (upper)", bounds[1], shape, dtype, np.inf),
    )


def _looks_like_pairs(name: str, bounds: Any, shape: Shape) -> bool:
    if getattr(bounds, "ndim", 0) == 2:
        return bounds.shape[1] == 2 and (len(bounds) != 2 or _reads_both_ways(name, bounds))
    is_scalar = lambda item: item is None or (np.isscalar(item) or getattr(item, "ndim", 1) == 0)
    is_pair = lambda item: type(item) in (list, tuple) and len(item) == 2 and all(map(is_scalar, item))
    if not isinstance(bounds, tuple | list) or not bounds or not all(map(is_pair, bounds)):
        return False
    if len(bounds) != 2:
        return True
    # With two variables, or two at each stage, both readings fit. A tuple of lists is the documented form.
    if any(item is None for pair in bounds for item in pair):
        return len(shape.shapes) == 1 or type(bounds) is list
    if shape.size == 2 and type(bounds) is list and (type(bounds[0]) is tuple or _has_tracers(bounds)):
        return True
    two_wide = shape.size == 2 or [leaf[-1:] for leaf in shape.shapes] == [(2,)]
    documented = type(bounds) is tuple and (type(bounds[0]) is list or len(shape.shapes) == 2)
    return two_wide and not documented and _reads_both_ways(name, bounds)


def _has_tracers(tree: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(tree)))


def _reads_both_ways(name: str, bounds: Any) -> bool:
    """Whether each half could be one variable's (low, high). Traced values cannot say, so they get a warning."""
    if _has_tracers(bounds):
        warnings.warn(
            f"{name} of the form ((a, b), (c, d)) is read as (lower, upper), with lower = (a, b) and upper = (c, d), "
            "and not as SciPy's (low, high) pair for each variable. To say so, write ([a, b], [c, d]); "
            "if you meant pairs, write ([a, c], [b, d])",
            stacklevel=2,
        )
        return False
    widths = np.diff(np.asarray(bounds, float), axis=1)
    return bool(np.all(widths >= 0) and np.any(widths > 0))


def read_bound(name: str, bound: Any, shape: Shape, dtype: np.dtype, absent: float) -> Array | None:
    """One side of the box. A scalar or `None` may stand for any subtree, and leaves broadcast."""
    if bound is None:
        return None
    is_leaf = lambda node: node is None or is_number_list(node)
    if shape.structure.num_leaves == shape.structure.num_nodes:
        leaves = [bound]
    else:
        template = shape.structure.unflatten(range(len(shape.shapes)))
        try:
            leaves = shape.structure.flatten_up_to(bound)
        except ValueError:
            try:
                spread = jax.tree.map(lambda b, sub: [b] * len(jax.tree.leaves(sub)), bound, template, is_leaf=is_leaf)
                structure: Any = jax.tree.structure(bound, is_leaf=is_leaf)
                groups = structure.flatten_up_to(spread)
                leaves = [leaf for group in groups for leaf in group]
            except ValueError as error:
                raise ValueError(f"{name} must be None, a scalar or a tree like {shape}, got {bound!r}") from error
    arrays = [as_real(name, absent if leaf is None else leaf) for leaf in leaves]
    return flatten([_broadcast(name, cast(a, dtype), s) for a, s in zip(arrays, shape.shapes, strict=True)], dtype)


def _broadcast(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape in ((*shape, 1), (1, *shape)):
        return array.reshape(shape)
    trailing = zip(reversed(array.shape), reversed(shape), strict=False)
    if array.ndim > len(shape) or any(have not in (1, want) for have, want in trailing):
        raise ValueError(f"{name} has shape {array.shape}, expected a scalar or shape {shape}")
    return jnp.broadcast_to(array, shape)
