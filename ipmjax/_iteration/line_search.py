"""Backtracking, and Waechter and Biegler's filter. The tests here see only scalars."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import do_while, select
from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps

_FILTER_ENTRIES = 8  # the oldest is forgotten, since the filter must have a fixed size
_VIOLATION_MARGIN, _MERIT_MARGIN = 1e-5, 1e-8  # gamma_theta and gamma_phi of their equation (18)
_VIOLATION_POWER, _MERIT_POWER = 1.1, 2.3  # s_theta and s_phi of (19)
_NEARLY_FEASIBLE = 1e-4  # theta_min, over the first violation
_ARMIJO = 1e-8  # eta_phi of (20)
_LENGTH_SAFETY = 0.05  # gamma_alpha of (23)
_CURVED_FRACTIONS = 0.9, 0.99  # for a step that is cut very short, and for a full one
_GOLDEN = (3 - 5**0.5) / 2
_CUT_SHORT = 0.4  # of the first length
_NARROWEST_SECTION = 1e-4  # of the length that was accepted


class Measures(NamedTuple):
    violation: Array
    merit: Array


class Lengths(NamedTuple):
    """The step lengths to try: each is `ratio` times the last, from `first` until one is below `least`."""

    first: Array | float
    least: Array | float = 0
    ratio: Array | float = 0.5


class Judgement(NamedTuple):
    accepted: Array
    too_short: Array | bool = False
    merit: Array | float = jnp.inf


class Section(NamedTuple):
    """A golden section search for the least merit, which lies between `low` and `high`.

    Newton's model knows nothing of a sharp corner until x is on it, and halving only zigzags across one.
    """

    low: Array
    best: Array
    high: Array
    merit: Array  # at `best`

    @property
    def trial(self) -> Array:
        further = jnp.where(self.high - self.best > self.best - self.low, self.high, self.low)
        return self.best + _GOLDEN * (further - self.best)

    def narrowed(self, length: Array, merit: Array) -> "Section":
        best, other = select(merit < self.merit, (length, self.best), (self.best, length))
        low, high = select(other < best, (other, self.high), (self.low, other))
        return Section(low, best, high, jnp.fmin(merit, self.merit))


class _Bracket(NamedTuple):
    base: Array  # the longest length that was too short
    width: Array
    accepted: Array


def backtrack(accepts: Callable[[Array], Array], lengths: Lengths) -> tuple[Array, Array]:
    """The first length that `accepts` or else the last, and whether it was accepted."""
    return bisect(lambda length: Judgement(accepts(length)), lengths)


def bisect(judge: Callable[[Array], Judgement], lengths: Lengths, to_beat: Array | None = None) -> tuple[Array, Array]:
    """Like `backtrack`, but once a length is too short, later `lengths` count from it.

    With a finite merit `to_beat`, a search that was cut short, or did not beat it, goes on to the least merit.
    """
    first, ratio = jnp.asarray(lengths.first), lengths.ratio
    least = jnp.maximum(lengths.least, first * eps(first) ** 1.5)

    def attempt(carry: tuple[_Bracket, Section | None]) -> tuple[_Bracket, Section | None]:
        last, section = carry
        length = last.base + (width := ratio * last.width)
        length = length if section is None else jnp.where(last.accepted, section.trial, length)
        accepted, too_short, merit = judge(length)
        bracket = _Bracket(jnp.where(too_short & ~accepted, length, last.base), width, accepted)
        if section is None:
            return bracket, None
        return select(last.accepted, last, bracket), section.narrowed(length, jnp.where(accepted, merit, jnp.inf))

    def goes_on(carry: tuple[_Bracket, Section | None]) -> Array:
        last, section = carry
        halving = ~last.accepted & (jnp.abs(last.width) > least)
        if section is None:
            return halving
        wide = section.high - section.low > _NARROWEST_SECTION * last.width
        return halving | (last.accepted & wide & jnp.isfinite(section.merit) & (section.best < _CUT_SHORT * first))

    zero = jnp.zeros_like(first / ratio)
    initial = _Bracket(zero, first / ratio, jnp.array(False))
    final, section = do_while(
        goes_on, attempt, (initial, None if to_beat is None else Section(zero, zero, first, to_beat))
    )
    length = final.base + final.width
    return length if section is None else positive_or(section.best, length), final.accepted


def boundary_length(approach: Array, fraction: Array | float) -> Array:
    """The longest step, at most 1, that goes `fraction` of the way to the boundary."""
    return fraction / jnp.maximum(fraction, approach)


def curved_fraction(approach: Array) -> Array:
    """The same `fraction` for a curved boundary. A point too near one can hardly move along it."""
    least, most = _CURVED_FRACTIONS
    return least + (most - least) * boundary_length(approach, 1) ** 2


def armijo(current: Array, trial: Array, predicted_change: Array, noise: Array, share: float = _ARMIJO) -> Array:
    return jnp.isfinite(trial) & (trial <= current + share * predicted_change + noise)


class Filter(NamedTuple):
    """The latest pairs that a trial point must beat in violation or in merit."""

    violations: Array
    merits: Array

    @staticmethod
    def empty(like: Array) -> "Filter":
        nothing = jnp.full(_FILTER_ENTRIES, jnp.inf, like.dtype)
        return Filter(nothing, nothing)

    def allows(self, trial: Measures) -> Array:
        return jnp.all((trial.violation <= self.violations) | (trial.merit <= self.merits))

    def add(self, point: Measures) -> "Filter":
        corner = _corner(point)
        push = lambda values, new: jnp.concatenate([new[None], values[:-1]])
        return Filter(push(self.violations, corner.violation), push(self.merits, corner.merit))


def _corner(point: Measures) -> Measures:
    return Measures((1 - _VIOLATION_MARGIN) * point.violation, point.merit - _MERIT_MARGIN * point.violation)


def switching_length(violation: Array, slope: Array) -> Array:
    """Equation (19): a longer step promises more in merit than there is to gain in violation."""
    return jnp.exp(_VIOLATION_POWER * jnp.log(violation) - _MERIT_POWER * jnp.log(jnp.maximum(-slope, 0)))


class FilterTest(NamedTuple):
    """Judges trial points along one direction."""

    entries: Filter
    current: Measures
    slope: Array  # of the merit
    noise: Measures
    first_violation: Array
    largest_violation: Array
    switch_length: Array  # from `switching_length`

    def needs_descent(self, length: Array) -> Array:
        """Whether the merit must fall by Armijo's rule, and no gain in violation will do."""
        nearly_feasible = self.current.violation <= _NEARLY_FEASIBLE * jnp.maximum(1, self.first_violation)
        return nearly_feasible & (length > self.switch_length)

    def accepts(self, trial: Measures, length: Array) -> Array:
        corner = _corner(self.current)
        forgiven = Measures(trial.violation - self.noise.violation, trial.merit - self.noise.merit)
        lower_violation = (forgiven.violation <= corner.violation) & (self.current.violation > 0)
        improves = jnp.where(
            self.needs_descent(length),
            armijo(self.current.merit, trial.merit, length * self.slope, self.noise.merit),
            lower_violation | (forgiven.merit <= corner.merit),
        )
        bounded = (trial.violation <= self.largest_violation) & jnp.isfinite(trial.merit)
        return improves & bounded & self.entries.allows(forgiven)

    def least_length(self) -> Array:
        """Below this, the linear models say that no trial can pass."""
        violation, descent = self.current.violation, jnp.maximum(-self.slope, 0)
        by_merit = jnp.fmin(_MERIT_MARGIN * violation / descent, self.switch_length)
        return _LENGTH_SAFETY * jnp.fmin(_VIOLATION_MARGIN, by_merit)
