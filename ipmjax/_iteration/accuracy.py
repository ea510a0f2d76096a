"""What the tolerance is relative to. Every method's stopping test is built from this.

The scales are read at the iterate, not at the start, which may be far away. Arrays are in a method's units,
where a variable's typical size is 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._cones.product import Cones
from ipmjax._kkt.matrices import Hessian, Jacobian

_WEAKEST_TERM = 1e-10  # a term this far below the largest one is not resolved further
_MOST_PROMISE = 0.05  # of the objective's fall: what an excused slope may add as each variable moves by its size


class Scales(NamedTuple):
    variables: Array  # |x|, or for a variable near 0 the size at which it would begin to matter
    objective: Array  # the smallest change that one variable makes to the objective over its size


class Allowance(NamedTuple):
    """The largest residuals that count as solved, and the scales that they came from."""

    scales: Scales
    stationarity: Array
    rows: Array

    @staticmethod
    def first(x: Array, values: Array) -> "Allowance":
        """Before any step, nothing is allowed and the scales are the units."""
        scales = Scales(jnp.maximum(1, jnp.abs(x)), jnp.ones((), x.dtype))
        return Allowance(scales, jnp.zeros_like(x), jnp.zeros_like(values))

    def in_units(self, variables: Array, rows: Array, objective: Array) -> "Allowance":
        """The arguments are the sizes of the present units in the new ones."""
        scales = Scales(variables * self.scales.variables, objective * self.scales.objective)
        return Allowance(scales, objective / variables * self.stationarity, rows * self.rows)


def reach(change: Array, slope: Array, curvature: Array) -> Array:
    """About how far a variable must go to change a function by `change`. Infinite if it has no effect."""
    return change / (slope + jnp.sqrt(change) * jnp.sqrt(curvature))


def local_scales(
    x: Array, gradient: Array, force: Array, curvature: Array, least: Array | float = 1, floor: float = 0
) -> Scales:
    """`force` is the size of the terms of each entry of the Lagrangian's gradient, `curvature` of its diagonal.

    `least` is the smallest size that the data suggest. No variable is measured below `floor` times the largest.
    """
    size = jnp.abs(x)
    work = largest(size * (force + curvature * size))
    smallest = least * precision.SMALLEST_SIZE(x)
    matters = reach(jnp.maximum(work, smallest**2), force, curvature)
    overall = jnp.clip(largest(x), smallest, 1)
    sizes = jnp.maximum(size, jnp.fmin(jnp.maximum(matters, floor * overall), overall))

    # The weakest variable sets the scale, so that a heavy term does not excuse the others.
    weakest = jnp.min(jnp.where(gradient != 0, sizes * (force + curvature * sizes), jnp.inf))
    weakest = jnp.maximum(weakest, _WEAKEST_TERM * work)
    # Curvature may overstate it: a heavy penalty on a sum of variables gives each of them a large one.
    objective = jnp.clip(largest(sizes * gradient), precision.FLATTEST_DIRECTION(x) * weakest, weakest)
    return Scales(sizes, jnp.where(jnp.isfinite(objective), jnp.maximum(objective, precision.SMALLEST_OBJECTIVE(x)), 1))


def squares_terms(curvature: Hessian, value: Array) -> Array:
    """The size of the terms in the gradient of a sum of squares, whose residuals cancel there."""
    return jnp.sqrt(curvature.diagonal() * jnp.abs(value))


def sliding_error(stationarity: Array, gradient: Array, sizes: Array, fall: Array, tol: Array) -> Array:
    """Far down an endless valley, the steep walls excuse the whole slope. Yet that promises as large a fall again.

    `fall` is how much the objective has changed, plus its first scale. The error is 0, or too large for any status.
    """
    beyond_tol = jnp.abs(stationarity) * sizes - tol * jnp.maximum(jnp.abs(gradient) * sizes, fall)
    return (jnp.sum(jnp.maximum(beyond_tol, 0)) > _MOST_PROMISE * fall) / tol


def row_compliance(jacobian: Jacobian, hessian: Hessian, gradient: Array, scales: Scales) -> Array:
    """About how far each row moves under a unit multiplier. No rescaling changes slack / (compliance * multiplier)."""
    sizes = positive_or(scales.variables, 1)
    force = jnp.maximum(hessian.magnitudes().apply(sizes), jnp.maximum(jnp.abs(gradient), scales.objective / sizes))
    return jacobian.squares().apply(sizes / positive_or(force, 1))


def pair_share(like: Array, cones: Cones) -> float:
    """The share of `tol` that complementarity gets. Where iterates are centred, x is accurate without a lower one."""
    return 1.0 if cones.needs.centring else precision.PAIR_SHARE(like)
