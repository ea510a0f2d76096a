"""A Riccati recursion whose dynamics may give way.

It minimises the sum over stages of v'Mv/2 - g'v, with v = (x, u), subject to

    x[0] + w y[0] = r[0],    x[k+1] - F[k] v[k] + w y[k+1] = r[k+1].

With a cost-to-go x'Px/2 - p'x, the link's give turns P into inv(I + Pw) P. Every Cholesky factorisation on
the way succeeds exactly when the problem is convex along the dynamics.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import scan
from ipmjax._backend.linalg import add_diagonal, cholesky, matmul

_UNROLLED_WIDTH = 6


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
        slopes = _recur(self.transition.mT, offsets, terminal_pull, reverse=True)
        yielded = each(self.yielding, slopes)

        actuation = self.dynamics[..., states:]
        feedforward = each(self.control_inverse, pull[:, states:] + each(actuation.mT, yielded[1:]))
        first_empty = lambda values: jnp.pad(values, ((1, 0), (0, 0)))
        offsets = each(self.yielding.mT, gaps + self.give * slopes + first_empty(each(actuation, feedforward)))
        path = _recur(self.transition, offsets[1:], offsets[0], reverse=False)

        stages = jnp.concatenate([path[:-1], each(self.gain, path[:-1]) + feedforward], axis=1)
        return (stages, path[-1], each(self.cost_to_go, gaps + first_empty(each(self.dynamics, stages))) - yielded)


def _recur(matrices: Array, offsets: Array, first: Array, reverse: bool) -> Array:
    def advance(value: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        value = each(stage[0], value) + stage[1]
        return value, value

    rest = scan(advance, first, (matrices, offsets), reverse=reverse)[1]
    return jnp.concatenate([rest, first[None]] if reverse else [first[None], rest])


def factor_riccati(stages: Array, terminal: Array, dynamics: Array, give: Array, jitter: Array) -> Riccati:
    states, width = dynamics.shape[1:]
    identity = lambda size: jnp.eye(size, dtype=stages.dtype)

    def step(cost: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        curvature, dynamics, root = stage
        link = cholesky(add_diagonal(root[:, None] * cost * root[None], 1.0))
        yielding = link.solve(identity(states)) * root[None] / root[:, None]
        cost = matmul(yielding, cost)
        cost = (cost + cost.T) / 2
        total = curvature + matmul(dynamics.T, matmul(cost, dynamics))
        total *= 1 + jitter * identity(width)
        control = cholesky(total[states:, states:])
        half_gain = control.forward(total[states:, :states])
        gain = -control.backward(half_gain)
        transition = matmul(yielding.T, dynamics[:, :states] + matmul(dynamics[:, states:], gain))
        inverse = control.solve(identity(width - states))
        kept = (link.succeeded & control.succeeded, yielding, cost, gain, inverse, transition)
        return total[:states, :states] - matmul(half_gain.T, half_gain), kept

    # The first link has no stage before it, so it is given an empty one.
    padded = jnp.concatenate([identity(width)[None], stages]), jnp.pad(dynamics, ((1, 0), (0, 0), (0, 0)))
    succeeded, yielding, cost, *rest = scan(step, terminal, (*padded, jnp.sqrt(give)), reverse=True)[1]
    gain, inverse, transition = (part[1:] for part in rest)
    return Riccati(jnp.all(succeeded), dynamics, give, yielding, cost, gain, inverse, transition)
