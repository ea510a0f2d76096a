"""Every call that reaches LAPACK on CPU."""

import jax.numpy as jnp
from jax import Array, lax


def cholesky(matrices: Array) -> Array:
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


def solve_lower(lower: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)


def solve_lower_transposed(lower: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True, transpose_a=True)


def eigh(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


def svd(matrices: Array) -> tuple[Array, Array, Array]:
    # LAPACK may never return from an infinite entry.
    left, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(matrices), matrices, 0), full_matrices=False)
    return left, values, right
