"""The forms of kink, and the variables and rows that can stand for each."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.listing import Line
from ipmjax._backend.unstable import source_line
from ipmjax._cones.interface import Block
from ipmjax._cones.second_order import SecondOrder

Read = Callable[[int], Any]  # a value, by its number
Spelling = Callable[[Read], Any]  # another expression for a value


@dataclasses.dataclass(frozen=True)
class Kink:
    """Each entry is the largest of its candidates, or where its sign is -1 the least.

    An array of candidates, variables or rows has a row for each entry.
    """

    line: Line
    name: str
    operands: list[int]  # the values that the candidates are made of
    candidates: Callable[[Read], Array]
    sign: Callable[[], Any] = lambda: 1  # one number, or one for each entry. An entry with 0 cannot be lifted
    source: Line | None = None  # the sort or decomposition between its operand and its line, if any
    direction: int = 0  # with a source: 1 if it rises with each entry of the operand, and -1 if it falls

    @property
    def result(self) -> int:
        return self.line.outputs[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.line.equation.outvars[0].aval.shape

    @property
    def description(self) -> str:
        return f"`{self.name}` at {source_line(self.line.origin)}"

    @property
    def width(self) -> int:
        """The number of variables for an entry."""
        return 1

    def variables_at(self, read: Read, sign: Any) -> Array:
        """Those at which `value` is the kink's own."""
        return read(self.result).reshape(-1, 1)

    def value(self, variables: Array) -> Array:
        return variables[:, 0]

    def rows(self, variables: Array, candidates: Array, sign: Any) -> Array:
        return sign * (variables - candidates)

    @property
    def has_cone(self) -> bool:
        return self.cone(1) is not None

    def cone(self, count: int) -> Block | None:
        """The one that an entry's `count` rows lie in, unless they are inequalities."""
        return None

    def as_written(self, read: Read, lifted: Array) -> Array:
        """Flat. The entries that are `lifted` may be anything that has finite derivatives."""
        return jnp.ravel(read(self.result))

    def row_owners(self, count: int) -> np.ndarray:
        """Which of an entry's variables each of its rows holds."""
        return np.zeros(count, int)

    def gaps(self, read: Read, sign: Any) -> Array:
        """How far each entry is from where it is not smooth."""
        candidates = sign * self.candidates(read)
        best = jnp.arange(candidates.shape[1]) == jnp.argmax(candidates, axis=1)[:, None]
        return jnp.max(candidates, axis=1) - jnp.max(jnp.where(best, -jnp.inf, candidates), axis=1)


class Reduction(Kink):
    """A maximum or a minimum along axes."""

    def as_written(self, read: Read, lifted: Array) -> Array:
        """JAX's derivative divides by the number of candidates that equal the result. That is 0 if XLA computes them
        twice and rounds them differently.
        """
        extreme = jnp.max if self.sign() > 0 else jnp.min
        return extreme(jnp.where(lifted.reshape(-1, 1), 0, self.candidates(read)), axis=1)


class Norm(Kink):
    """The Euclidean norm of the candidates."""

    def cone(self, count: int) -> Block:
        return SecondOrder(1, count)

    def rows(self, variables: Array, candidates: Array, sign: Any) -> Array:
        return jnp.concatenate([variables, candidates], axis=1)

    def gaps(self, read: Read, sign: Any) -> Array:
        return jnp.linalg.norm(self.candidates(read), axis=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RankedSum(Kink):
    """The sum of the largest few candidates v, which is the least over a level l of `count` l + sum(max(v - l, 0)).

    The variables are that level and each candidate's excess over it (Rockafellar and Uryasev, 2000).
    """

    count: int
    length: int  # of v

    @property
    def width(self) -> int:
        return 1 + self.length

    def _border(self, candidates: Array) -> Array:
        """The last candidate that is in the sum, and the first that is not."""
        return -jnp.sort(-candidates, axis=1)[:, self.count - 1 : self.count + 1]

    def variables_at(self, read: Read, sign: Any) -> Array:
        candidates = sign * self.candidates(read)
        level = jnp.mean(self._border(candidates), axis=1, keepdims=True)
        return sign * jnp.hstack([level, jnp.maximum(candidates - level, 0)])

    def value(self, variables: Array) -> Array:
        return self.count * variables[:, 0] + jnp.sum(variables[:, 1:], axis=1)

    def rows(self, variables: Array, candidates: Array, sign: Any) -> Array:
        level, excess = jnp.split(variables, [1], axis=1)
        return sign * jnp.hstack([excess, level + excess - candidates])

    def row_owners(self, count: int) -> np.ndarray:
        return 1 + np.arange(count) % self.length

    def gaps(self, read: Read, sign: Any) -> Array:
        return -jnp.diff(self._border(sign * self.candidates(read)))[:, 0]


def along_last_axis(array: Array, axes: tuple[int, ...]) -> Array:
    """With the `axes` joined into one at the end."""
    moved = jnp.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: array.ndim - len(axes)], -1)


def stacked(line: Line, operands: list[int], read: Read) -> Array:
    """As the candidates of an operation that works entry by entry."""
    shape = line.equation.outvars[0].aval.shape
    return jnp.stack([jnp.broadcast_to(read(number), shape) for number in operands], -1).reshape(-1, len(operands))
