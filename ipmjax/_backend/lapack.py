"""Every call that reaches LAPACK on CPU. A batch goes in small groups, for the reason in `batching/groups.py`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.batching.chunks import chunked
from ipmjax._backend.batching.groups import group_size


def _in_small_groups(function: Callable[..., Any]) -> Callable[..., Any]:
    def ipmjax_lapack(matrices: tuple[Array, ...], _: None) -> Any:
        return function(*matrices)

    @functools.wraps(function)
    def grouped(*matrices: Array) -> Any:
        if matrices[0].ndim > 2:
            return jax.vmap(grouped)(*matrices)
        return chunked(ipmjax_lapack, group_size(*matrices))(matrices, None)

    return grouped


@_in_small_groups
def cholesky(matrices: Array) -> Array:
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


@_in_small_groups
def solve_lower(lower: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)


@_in_small_groups
def solve_lower_transposed(lower: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True, transpose_a=True)


@_in_small_groups
def eigh(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


@_in_small_groups
def svd(matrices: Array) -> tuple[Array, Array, Array]:
    # LAPACK may never return from an infinite entry.
    left, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(matrices), matrices, 0), full_matrices=False)
    return left, values, right
