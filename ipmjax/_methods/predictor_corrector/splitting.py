"""A start that is nearly the answer, for a dense and strictly convex QP, by Douglas and Rachford's splitting (ADMM).

A sweep is three products with fixed matrices, so dozens cost as much as one interior step. They soon show which rows
are active, and are slow to give more digits. So they run in float32, and the exact finish does the rest.

With R the rows' penalties, the unknown is the offset d = s - h - inv(R) z. It stands for both slack and multiplier,
since one of each pair is 0. A sweep solves (P + J'RJ) x = J'(Rd + 2z) - q, and moves d towards Jx - inv(R) z.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.control import all_finite, repeat, while_loop
from ipmjax._backend.fusion import targets_cpu, with_long_loops_fused
from ipmjax._backend.linalg import INVERTED_SIZE, add_diagonal, definite_inverse, gram, largest, positive_or
from ipmjax._backend.precision import huge
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.method import Request
from ipmjax._kkt.dense import Dense
from ipmjax._kkt.matrices import Jacobian
from ipmjax._problems.problem import Point, Problem

_FIRST_PENALTY, _EQUALITY_FACTOR = 2, 30
_PENALTY_BIAS = 1.5  # the best penalty is about this times a typical multiplier over a typical slack
_MISMATCH, _MOST_CHANGE, _MOST_PENALTIES = 4, 30, 3  # a penalty that is off by less is not worth a factorisation
_FAR_SLACK = 3  # times the largest offset. Such a row plays no part
_RELAXATION = 1.8
_SWEEPS, _MOST_ROUNDS = 16, 16  # a round is so many sweeps
_STAGNANT = 0.9  # the speed must fall by this factor in each round
_DOUBTFUL_ROWS, _DOUBTFUL_SHARE = 1, 0.01  # that a clear guess may have, and beyond those a share of all rows
_NEAR, _SETTLED = 0.03, 1e-4  # of the largest offset


class Guess(NamedTuple):
    """A start, in equilibrated units."""

    point: Point
    near: Array  # whether it is better than a cold start
    clear: Array  # whether its active rows are worth a try


class _Round(NamedTuple):
    offset: Array
    number: Array
    speed: Array  # how far a round would go at the pace of this one's last sweep
    mismatch: Array  # the best penalty over the present one
    near: Array
    clear: Array
    going: Array


class _Stage(NamedTuple):
    """What the rounds at one penalty lead to."""

    guess: Guess  # with s - h for its slack, since a far row's h would round the rest away
    penalty: Array  # of the next stage
    number: Array
    rounds: Array
    going: Array


def suits(problem: Problem, request: Request) -> bool:
    """On an accelerator a sweep costs its launches, and a batch pays for any member that needs interior steps too."""
    rows = problem.rows
    large = rows.variables > INVERTED_SIZE  # a smaller problem's interior steps are cheap
    shaped = large and rows.size > rows.equalities and not rows.cones
    return shaped and problem.patterns is None and problem.degrees[0] == 2 and request.mu is None and targets_cpu()


def guess(data: Equilibrated, wanted: Array) -> Guess:
    """It is neither near nor clear unless `wanted`."""
    splitting, no = _Splitting(data), jnp.array(False)
    zeros = jnp.zeros_like(splitting.h)
    blank = Guess(Point(jnp.zeros_like(splitting.q), zeros, zeros), no, no)
    first = _Stage(blank, jnp.float32(_FIRST_PENALTY), jnp.int32(0), jnp.int32(0), wanted)
    run_stages = lambda: while_loop(lambda stage: stage.going, splitting.stage, first).guess
    point, near, clear = with_long_loops_fused(run_stages)
    (x, image, dual), finite = (part.astype(data.q.dtype) for part in point), all_finite(*point)
    return Guess(Point(jnp.where(data.free, x, 0), image + data.h, dual), finite & (near | clear), finite & clear)


class _Splitting:
    def __init__(self, data: Equilibrated) -> None:
        hessian, general = data.hessian.restrict(data.free), data.jacobian.general
        assert isinstance(hessian, Dense)
        assert isinstance(general, Dense)
        self.on, self.free, self.paired = data.on, data.free, data.cones.paired
        weights = jnp.where(data.on, jnp.where(self.paired, 1, _EQUALITY_FACTOR), 0)
        arrays = hessian.entries, data.q, general.entries, data.h, weights, jnp.where(self.paired, 0, -jnp.inf)
        self.P, self.q, self.J, self.h, self.weights, self.least_force = (array.astype(np.float32) for array in arrays)
        self.jacobian = Jacobian(Dense(self.J), data.rows)
        self.normal_matrix = gram(self.J, self.weights[: len(self.J)])  # J'RJ at a penalty of 1

    def stage(self, last: _Stage) -> _Stage:
        penalties, may_change = last.penalty * self.weights, last.number + 1 < _MOST_PENALTIES
        inverse = self._inverse(last.penalty)

        def position(offset: Array) -> Array:
            return inverse @ (self.jacobian.apply_transposed(penalties * (offset + 2 * self._force(offset))) - self.q)

        def sweep(last_two: tuple[Array, Array]) -> tuple[Array, Array]:
            offset = last_two[1]
            change = self.jacobian.apply(position(offset)) - self._force(offset) - offset
            return offset, offset + _RELAXATION * jnp.where(self.on, change, 0)

        advance = lambda before: self._judge(before, *repeat(_SWEEPS, sweep, (before.offset, before.offset)))
        mismatched = lambda round_: may_change & (jnp.maximum(round_.mismatch, 1 / round_.mismatch) > _MISMATCH)
        (_, image, dual), no = last.guess.point, jnp.array(False)
        offset = image - dual / positive_or(penalties, 1)
        first = _Round(offset, last.rounds, jnp.float32(jnp.inf), jnp.float32(1), no, no, last.going)
        end = while_loop(lambda round_: round_.going & ~mismatched(round_), advance, first)
        force = self._force(end.offset)
        found = Guess(Point(position(end.offset), end.offset + force, penalties * force), end.near, end.clear)
        return _Stage(found, last.penalty * end.mismatch, last.number + 1, end.number, end.going)

    def _inverse(self, penalty: Array) -> Array:
        """Of P + J'RJ. A product is far cheaper than two triangular solves, and accurate enough for a guess."""
        fixed = jnp.where(self.free, jnp.zeros_like(self.q), huge(self.q))
        diagonal = self.jacobian.add_bounds(fixed, penalty * self.weights, 1)
        return definite_inverse(add_diagonal(self.P + penalty * self.normal_matrix, diagonal))

    def _force(self, offset: Array) -> Array:
        """inv(R) z."""
        return jnp.maximum(-(offset + self.h), self.least_force)

    def _judge(self, before: _Round, previous: Array, offset: Array) -> _Round:
        """`previous` is one sweep behind `offset`."""
        paired, value, size = self.paired, offset + self.h, largest(offset)
        speed = _SWEEPS * jnp.sqrt(jnp.mean(self.weights * (offset - previous) ** 2))
        ratio = speed / before.speed
        # The rest of a geometric series. A first round has no ratio yet.
        distance = speed / (1 - jnp.minimum(positive_or(ratio, 0.5), _STAGNANT))
        doubtful = jnp.sum(paired & ~(jnp.abs(value) > distance))  # they may yet change sides
        clear = (doubtful <= _DOUBTFUL_ROWS + int(_DOUBTFUL_SHARE * len(value))) | (distance < _SETTLED * size)
        force = _mean(-value, paired & (value < 0))
        slack = _mean(value, paired & (value > 0) & (value < _FAR_SLACK * size))
        return _Round(
            offset=offset,
            number=before.number + 1,
            speed=speed,
            mismatch=jnp.clip(_PENALTY_BIAS * force / positive_or(slack, size), 1 / _MOST_CHANGE, _MOST_CHANGE),
            near=largest(offset - before.offset) < _NEAR * size,
            clear=clear,
            going=~clear & (ratio < _STAGNANT) & (before.number + 1 < _MOST_ROUNDS),
        )


def _mean(values: Array, chosen: Array) -> Array:
    """0 if none is chosen."""
    return jnp.sum(jnp.where(chosen, values, 0)) / jnp.maximum(1, jnp.sum(chosen, dtype=values.dtype))
