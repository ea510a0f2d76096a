"""Ruiz's iteration, which balances the matrices of a convex problem."""

import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.control import repeat
from ipmjax._backend.linalg import geometric_mean, largest, positive_or
from ipmjax._cones.product import Cones
from ipmjax._kkt.matrices import ConstraintMatrix, ExplicitHessian
from ipmjax._problems.extras import Extras

_PASSES = 5
WIDEST_SCALE = 1e4  # the furthest that a column moves from the typical one, or far rows move the overall size
DUST = 1e-13  # a constant or a curvature this far below the largest is taken for a rounding error


def ruiz(
    P: ExplicitHessian, J: ConstraintMatrix, cones: Cones, extras: Extras | None, sizes: Array | None = None
) -> tuple[Array, Array]:
    """Column and row scales that bring the length of each to about 1."""
    pooled = lambda sizes: positive_or(cones.pool(jnp.max, sizes), 1)

    # Equal curvatures are a start that follows each variable's unit exactly.
    diagonal = P.diagonal() if extras is None else jnp.where(extras.variables, 0, P.diagonal())
    diagonal = jnp.where(diagonal > DUST * largest(diagonal), diagonal, 0)
    start = lax.rsqrt(positive_or(diagonal / positive_or(geometric_mean(diagonal), 1), 1))
    start = start if extras is None else positive_or(extras.moves(start, J), 1)
    start = start if sizes is None else positive_or(sizes, start)
    P, J = P.scale_variables(start), J.scale_columns(start)
    first, steepest = pooled(J.row_sizes()), positive_or(largest(P.diagonal()), 1)
    P, J = P.map(lambda entries: (entries / steepest) ** 2), J.scale_rows(1 / first).map(jnp.square)

    def improve(squares: Array) -> Array:
        lengths = squares * (J.apply_transposed(1 / pooled(J.apply(squares))) + P.apply(squares))
        # Beside one huge column all the others grow. Only one that outgrows those may be rounding error.
        typical = geometric_mean(squares if extras is None else squares[: len(extras.written)])
        most = WIDEST_SCALE**2 * jnp.maximum(1, typical)
        return jnp.clip(squares / jnp.sqrt(positive_or(lengths, 1)), WIDEST_SCALE**-2, most)

    squares = repeat(_PASSES, improve, jnp.ones_like(start))
    return start * jnp.sqrt(squares), 1 / (first * jnp.sqrt(pooled(J.apply(squares))))
