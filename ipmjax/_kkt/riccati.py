"""A Riccati recursion whose dynamics may give way.

It minimises the sum over stages of v'Mv/2 - g'v, with v = (x, u), subject to

    x[0] + w y[0] = r[0],    x[k+1] - F[k] v[k] + w y[k+1] = r[k+1].

With a cost-to-go x'Px/2 - p'x, the link's give turns P into inv(I + Pw) P. Every pivot on the way is
positive exactly when the problem is convex along the dynamics.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import scan
from ipmjax._backend.fusion import SHORT_SUM, in_one_kernel
from ipmjax._backend.linalg import add_diagonal, short_product, sweep

_UNROLLED_WIDTH = 6

Product = Callable[[Array, Array], Array]


def each(matrices: Array, vectors: Array) -> Array:
    """One matrix-vector product for each stage."""
    if 0 < vectors.shape[-1] <= _UNROLLED_WIDTH:
        products = (matrices[..., j] * vectors[..., j : j + 1] for j in range(1, vectors.shape[-1]))
        return sum(products, matrices[..., 0] * vectors[..., :1])
    return jnp.einsum("...ij,...j->...i", matrices, vectors)


class Riccati(NamedTuple):
    succeeded: Array
    dynamics: Array  # F
    give: Array  # w
    yielding: Array  # inv(I + Pw), for each link
    cost_to_go: Array  # inv(I + Pw) P
    gain: Array  # u = gain x + feedforward
    control_inverse: Array
    transition: Array  # of the closed loop

    def solve(self, stage_pull: Array, terminal_pull: Array, gaps: Array) -> tuple[Array, Array, Array]:
        """From g, the terminal g and r, gives v, the last state and y. Only two affine maps are sequential."""
        states = len(terminal_pull)
        pull = stage_pull - each(self.dynamics.mT, each(self.cost_to_go, gaps)[1:])
        offsets = pull[:, :states] + each(self.gain.mT, pull[:, states:])
        slopes = _recur(self.transition, offsets, terminal_pull, reverse=True)
        yielded = each(self.yielding, slopes)

        actuation = self.dynamics[..., states:]
        feedforward = each(self.control_inverse, pull[:, states:] + each(actuation.mT, yielded[1:]))
        first_empty = lambda values: jnp.pad(values, ((1, 0), (0, 0)))
        offsets = each(self.yielding.mT, gaps + self.give * slopes + first_empty(each(actuation, feedforward)))
        path = _recur(self.transition.mT, offsets[1:], offsets[0], reverse=False)

        stages = jnp.concatenate([path[:-1], each(self.gain, path[:-1]) + feedforward], axis=1)
        return (stages, path[-1], each(self.cost_to_go, gaps + first_empty(each(self.dynamics, stages))) - yielded)


def _recur(matrices: Array, offsets: Array, first: Array, reverse: bool) -> Array:
    """Each value is matrix' value + offset."""

    def advance(product: Product, value: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        value = product(stage[0], value) + stage[1]
        return value, value

    rest = _over_stages(advance, first, (matrices, offsets), reverse)
    return jnp.concatenate([rest, first[None]] if reverse else [first[None], rest])


def _product_for(terms: int) -> Product:
    """The function for left' right."""
    return short_product if terms <= SHORT_SUM else lambda left, right: left.T @ right


def _over_stages(step: Callable[..., Any], first: Array, stages: tuple[Array, ...], reverse: bool) -> Any:
    """What a scan stacks. `step` takes first the function to use for products."""
    product = _product_for(stages[0].shape[-1])
    run = lambda: scan(functools.partial(step, product), first, stages, reverse)[1]
    return in_one_kernel(run) if product is short_product else run()


def factor_riccati(stages: Array, terminal: Array, dynamics: Array, give: Array, jitter: Array) -> Riccati:
    states, width = dynamics.shape[1:]

    def step(product: Product, cost: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        curvature, dynamics, root = stage
        link, link_pivots = sweep(add_diagonal(root[:, None] * cost * root[None], 1.0))
        passing = -link * (root[:, None] * (1 / root)[None])
        cost = product(passing, cost)
        cost = (cost + cost.T) / 2
        total = curvature + product(dynamics, product(cost, dynamics))
        total, control_pivots = sweep(total * (1 + jitter * jnp.eye(width, dtype=total.dtype)), states)
        return total[:states, :states], (passing, cost, -total[states:], link_pivots, control_pivots)

    # The first link has no stage before it, so it is given an empty one.
    empty = jnp.eye(width, dtype=stages.dtype)[None]
    padded = jnp.concatenate([empty, stages]), jnp.pad(dynamics, ((1, 0), (0, 0), (0, 0)))
    passing, cost, control, *pivots = _over_stages(step, terminal, (*padded, jnp.sqrt(give)), reverse=True)
    gain, inverse = control[1:, :, :states], control[1:, :, states:]
    product = jax.vmap(_product_for(width))
    transition = product(passing[1:].mT, dynamics[..., :states] + product(dynamics[..., states:].mT, gain))
    return Riccati(jnp.all(jnp.hstack(pivots) > 0), dynamics, give, passing.mT, cost, gain, inverse, transition)
