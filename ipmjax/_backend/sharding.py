"""Keeps the types that meshes and `shard_map` give to arrays consistent."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def call_on_mesh(function: Callable[..., T], *arguments: Any) -> T:
    """Enters the mesh of explicitly sharded arguments if the user has not, and puts the others on it.

    JAX cannot join arrays that have a mesh with arrays that have none.
    """
    mesh_of = lambda leaf: jax.typeof(leaf).sharding.mesh
    mesh = next((mesh for mesh in map(mesh_of, jax.tree.leaves(arguments)) if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return function(*jax.tree.map(on_mesh, arguments))


def on_mesh(array: Array) -> Array:
    """An array with no mesh is replicated on the current one, if that has explicit axes."""
    is_apart = jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(array).sharding.mesh.empty
    return jax.sharding.reshard(array, jax.P()) if is_apart else array


def replicated(array: Array) -> Array:
    return jax.sharding.reshard(array, jax.P()) if any(jax.typeof(array).sharding.spec) else array


def sharded_like(model: Array, array: Array) -> Array:
    """`array` is replicated, and has the model's shape."""
    spec = jax.typeof(model).sharding.spec
    return jax.sharding.reshard(array, spec) if any(spec) else array


def shaped_like(model: Array, array: Any) -> Array:
    """Broadcast to the model's shape, and given the rest of its type."""
    array = jnp.broadcast_to(jnp.asarray(array, model.dtype), model.shape)
    is_alike = jax.typeof(array).sharding.spec == jax.typeof(model).sharding.spec
    return typed_like(model, array if is_alike else sharded_like(model, replicated(array)))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which some leaf differs from device to device."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Marks every leaf as varying along `axes`. This moves no data."""

    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def loop_carry(initial: T, body: Callable[[T], Any]) -> tuple[T, frozenset[Any]]:
    """Under `shard_map` a loop's carry must start with the varying axes that its body gives it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return initial, frozenset()
    initial = vary(initial, axes := varying_axes(initial))
    if axes != frozenset(jax.sharding.get_abstract_mesh().manual_axes):
        results = jax.make_jaxpr(body)(initial).out_avals  # `eval_shape` loses the mesh if some axes are automatic
        axes = axes.union(*(result.manual_axis_type.varying for result in results))
    return vary(initial, axes), axes


def typed_like(like: Array, tree: T) -> T:
    return vary(tree, varying_axes(like))


def can_mask(flag: Array, value: Any) -> bool:
    """Whether `where(flag, value, ...)` keeps the type of `value`. A replicated one would come to vary."""
    return varying_axes(value) >= varying_axes(flag)
