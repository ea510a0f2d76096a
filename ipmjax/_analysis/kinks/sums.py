"""Proves that one difference of values is a multiple of another, by a factor that does not depend on x.

Both are written out as sums of terms until they match. A traced coefficient is given a random value, so a match holds
for all its values.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ipmjax._analysis.kinks.forms import Read
from ipmjax._analysis.kinks.values import Values, is_real
from ipmjax._backend.unstable import is_traced

_MOST_EXPANSIONS = 16
_DEEPEST_COEFFICIENT = 4  # operations. Anything before them counts as independent
_CONSTANT = -1  # stands for the value 1
_NOISE, _SAMPLE_NOISE = 4, 1e-12  # the first is times eps, for constants that were rounded when they were written
_ARITHMETIC: dict[str, Callable[..., Any]] = dict(
    add=operator.add, sub=operator.sub, neg=operator.neg, mul=operator.mul, div=operator.truediv
)

Difference = tuple[int, ...]  # the first value less the second, if there is one
Terms = list[tuple[int, Any]]  # values that vary, by their numbers, and their coefficients


class Proportion(NamedTuple):
    """first = factor * second + offset. In each method, `read` gives the values that do not vary."""

    values: Values
    first: Difference
    second: Difference
    expansions: tuple[int, ...] = ()  # the values to write out, in order

    def sides(self, read: Read) -> tuple[Terms, Terms]:
        return self._written_out(self.first, read), self._written_out(self.second, read)

    def factor(self, read: Read) -> Any:
        """It is 0 where `second` is 0 for every x. The constant terms, which may cancel, are the last resort."""
        first, second = map(_collected, self.sides(read))
        library, factor = jnp if any(map(is_traced, [*first.values(), *second.values()])) else np, 0.0
        for number, weight in sorted(second.items()):
            counts = (weight != 0) & library.isfinite(weight)
            ratio = library.where(counts, first.get(number, 0.0), 0) / library.where(counts, weight, 1)
            factor = library.where(counts, ratio, factor)
        return factor

    def offset(self, read: Read) -> Any:
        first, second = (_collected(side).get(_CONSTANT, 0.0) for side in self.sides(read))
        return first - self.factor(read) * second

    def vanishes(self, read: Read) -> Any:
        """Where `first` is 0 for every x."""
        return sum(map(abs, _collected(self.sides(read)[0]).values())) == 0

    @property
    def may_degenerate(self) -> bool:
        """Whether a traced coefficient could make `second` 0 for every x, while `first` is not."""
        read = lambda number: self.values.fixed(number) if self.values.is_concrete(number) else np.nan
        return any(
            np.isnan(weight).any() for number, weight in self._written_out(self.second, read) if number != _CONSTANT
        )

    def _written_out(self, difference: Difference, read: Read) -> Terms:
        values = self.values

        def term(number: int, weight: Any) -> tuple[int, Any]:
            number = values.original(number)
            return (number, weight) if number in values.varying else (_CONSTANT, weight * read(number))

        def expanded(number: int, weight: Any) -> Terms:
            name, (first, *rest) = values.makers[number].name, values.makers[number].inputs
            if name in ("mul", "div"):
                varying, factor = (first, *rest) if first in values.varying else (*rest, first)
                return [term(varying, _ARITHMETIC[name](weight, read(factor)))]
            weights = {"add": (weight, weight), "sub": (weight, -weight), "neg": (-weight,)}[name]
            return list(map(term, (first, *rest), weights))

        terms = list(map(term, difference, (1.0, -1.0)))
        for chosen in self.expansions:
            terms = [new for old in terms for new in (expanded(*old) if old[0] == chosen else [old])]
        return terms


def proportion(
    values: Values, first: Difference, second: Difference, dtype: Any, shifted: bool = False
) -> Proportion | None:
    """The offset is 0, unless they may be `shifted`."""
    claim, sample = Proportion(values, first, second), Sample(values)
    with np.errstate(all="ignore"):
        while len(claim.expansions) <= _MOST_EXPANSIONS:
            (left, right), factor = claim.sides(sample), claim.factor(sample)
            terms = [*left, *((number, -factor * weight) for number, weight in right)]
            noise = _SAMPLE_NOISE if sample.is_random else _NOISE * float(jnp.finfo(dtype).eps)
            if _cancel([term for term in terms if not (shifted and term[0] == _CONSTANT)], noise):
                return claim
            linear = [number for number, _ in terms if is_linear(values, number)]
            if not linear:
                break
            # The latest, so that neither side goes past a value that both share.
            claim = claim._replace(expansions=(*claim.expansions, max(linear)))
    return None


def is_linear(values: Values, number: int) -> bool:
    """Whether it is a sum or a multiple of values that vary."""
    line = values.makers.get(number)
    if not line or line.name not in _ARITHMETIC or not is_real(line):
        return False
    varying = [operand in values.varying for operand in line.inputs]
    return {"mul": not all(varying), "div": not varying[-1]}.get(line.name, True)


def _collected(terms: Terms) -> dict[int, Any]:
    total: dict[int, Any] = {}
    for number, weight in terms:
        total[number] = total.get(number, 0.0) + weight
    return total


def _cancel(terms: Terms, noise: float) -> bool:
    sizes = _collected([(number, abs(weight)) for number, weight in terms])
    return all(np.all(abs(rest) - noise * sizes[number] <= 0) for number, rest in _collected(terms).items())


class Sample:
    """Reads a value that does not vary, in float64, with random numbers for its traced or infinite parts."""

    def __init__(self, values: Values) -> None:
        self.values, self.is_random = values, False

    def __call__(self, number: int, depth: int = _DEEPEST_COEFFICIENT) -> Any:
        values = self.values
        if values.is_concrete(number := values.original(number)):
            known = np.asarray(values.fixed(number), np.float64)
            return np.where(np.isinf(known), self._random(number), known) if np.isinf(known).any() else known
        if depth and (line := values.makers.get(number)) and line.name in _ARITHMETIC and is_real(line):
            return _ARITHMETIC[line.name](*(self(operand, depth - 1) for operand in line.inputs))
        return self._random(number)

    def _random(self, number: int) -> np.float64:
        self.is_random = True
        return np.float64(np.random.default_rng(number).uniform(1, 2))
