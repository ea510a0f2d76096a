"""Finds 2-norms: the square root of a sum of squares, however it is spelt, and the size of a complex number."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.kinks.forms import Norm, Read, Spelling, along_last_axis
from ipmjax._analysis.kinks.values import Values, dtype_of, is_inner_square, is_real, shape_of
from ipmjax._backend.early import run_early
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.listing import Line
from ipmjax._backend.unstable import bind

RESHAPES = ("reshape", "squeeze", "broadcast_in_dim", "transpose", "convert_element_type")
Terms = Callable[[Read], Array]  # what is squared, along a last axis


def norm(values: Values, line: Line) -> Norm | None:
    squares, entries = Squares(values), line.equation.outvars[0].aval.size
    terms = squares.terms(line.inputs[0]) if values.is_root(line) else None
    return terms and Norm(line, "norm", line.inputs[:1], lambda read: terms(read).reshape(entries, -1), squares.sign)


def modulus(line: Line) -> Norm:
    """For the `abs` of complex numbers."""
    parts = lambda numbers: jnp.stack([numbers.real, numbers.imag], -1).reshape(-1, 2)
    return Norm(line, "abs", line.inputs, lambda read: parts(read(line.inputs[0])))


class Squares:
    """Reads a value as a weighted sum of squares."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self.bases: set[int] = set()  # what is squared
        self.traced_weights: list[int] = []

    def sign(self) -> Any:
        """0 unless each traced weight is positive. At 0, its root would have no derivative."""
        are_positive = lambda *weights: functools.reduce(operator.and_, (jnp.all(each > 0) for each in weights))
        weights = list(map(self.values.fixed, self.traced_weights))
        return run_early(are_positive, *weights).astype(np.int8) if weights else 1

    def plain(self, number: int) -> int:
        """A value that stands for this one, perhaps after broadcasting."""
        return self.plain(self.values.aliases[number]) if number in self.values.aliases else number

    def terms(self, number: int) -> Terms | None:
        line = self.values.makers.get(plain := self.plain(number))
        terms = self._of_line(line) if line and plain in self.values.moving and is_real(line) else None
        return terms if plain == number else terms and _spread(terms, self.values.makers[number])

    def addend(self, number: int) -> Terms | None:
        return self.terms(number)

    def _of_line(self, line: Line) -> Terms | None:
        name, inputs = line.name, line.inputs
        if self.values.power(line) == 2:
            return self._base(inputs[0])
        if name == "add":
            first, second = map(self.addend, inputs)
            return first and second and _joined(_spread(first, line), _spread(second, line))
        if name in ("mul", "div"):
            terms = self._of_multiple(line)
            return terms and _spread(terms, line)
        if name == "dot_general":
            return self._of_product(line)
        if (name != "reduce_sum" and name not in RESHAPES) or not (inner := self.terms(inputs[0])):
            return None
        if name == "reduce_sum":
            return lambda read: along_last_axis(inner(read), (-1, *line.equation.params["axes"]))
        return lambda read: jax.vmap(functools.partial(bind, line.equation), -1, -1)(inner(read))[0]

    def _base(self, number: int) -> Terms:
        maker = self.values.makers.get(number)
        is_real_abs = maker and maker.name == "abs" and not jnp.iscomplexobj(maker.equation.invars[0].aval)
        self.bases.add(base := self.plain(maker.inputs[0] if maker and is_real_abs else number))
        return lambda read: jnp.broadcast_to(read(base), read(number).shape)[..., None]

    def _of_multiple(self, line: Line) -> Terms | None:
        """Of squares times or over a weight, or of (w * u) * u."""
        for scaled, factor in (line.inputs, line.inputs[::-1])[: 1 + (line.name == "mul")]:
            inner = self.values.makers.get(scaled)
            if self.values.is_fixed(factor):
                root, terms = self._root(factor, line, 0.5 if line.name == "mul" else -0.5), self.terms(scaled)
                return root and terms and _times(terms, root)
            if inner and inner.name == line.name == "mul" and factor in inner.inputs:
                root = self._root(inner.inputs[inner.inputs[0] == factor], line)
                return root and _times(self._base(factor), root)
        return None

    def _of_product(self, line: Line) -> Terms | None:
        """Of u @ u, or of squares times a vector of weights."""
        summed, paired = line.equation.params["dimension_numbers"]
        if is_inner_square(line):
            base, order = self._base(line.inputs[0]), (*paired[0], *summed[0], -1)
            return lambda read: jnp.transpose(base(read), order).reshape(*shape_of(line), -1)
        side = int(line.inputs[1] in self.values.moving)
        is_weighted_sum = not paired[0] and len(summed[0]) == line.equation.invars[1 - side].aval.ndim == 1
        root = self._root(line.inputs[1 - side], line) if is_weighted_sum else None
        if not root or not (terms := self.terms(line.inputs[side])):
            return None
        return lambda read: along_last_axis(jnp.moveaxis(terms(read), summed[side][0], -1) * root(read), (-2, -1))

    def _root(self, weight: int, line: Line, exponent: float = 0.5) -> Spelling | None:
        if self.values.is_fixed(weight) and not self.values.is_concrete(weight):
            self.traced_weights.append(weight)
        elif not self.values.always(weight, lambda value: value >= 0):
            return None
        return lambda read: jnp.where(
            read(weight) > 0, positive_or(read(weight).astype(dtype_of(line)), 1) ** exponent, 0
        )


def _joined(first: Terms, second: Terms) -> Terms:
    return lambda read: jnp.concatenate([first(read), second(read)], axis=-1)


def _times(terms: Terms, factor: Spelling) -> Terms:
    return lambda read: terms(read) * factor(read)[..., None]


def _spread(terms: Terms, line: Line) -> Terms:
    """Broadcast to the line's shape."""
    return lambda read: jnp.broadcast_to(found := terms(read), (*shape_of(line), found.shape[-1]))
