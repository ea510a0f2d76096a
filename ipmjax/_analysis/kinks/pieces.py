"""Restates a function of pieces as a sum of plain `where`s, maxima and minima, so that each corner can be lifted."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.kinks.choices import COMPARISONS, comparison_of, margin_of
from ipmjax._analysis.kinks.forms import Read, Spelling
from ipmjax._analysis.kinks.sums import Sample, proportion
from ipmjax._analysis.kinks.values import Values, dtype_of, rerun
from ipmjax._backend.jaxprs import ELEMENTWISE
from ipmjax._backend.listing import Line
from ipmjax._backend.precision import huge


def masked_product(values: Values, line: Line) -> Spelling | None:
    """For a factor that one comparison switches, as in `u * (u > 0)` and `where(u > 0, buy, sell) * u`."""
    if line.name != "mul" or sum(number in values.moving for number in line.inputs) != 1:
        return None
    factor, moving = sorted(line.inputs, key=values.moving.__contains__)
    maker = values.makers.get(factor)
    if maker and maker.name == "sign" and maker.inputs[0] == moving:
        return lambda read: jnp.abs(read(moving))
    steps, tests, pending = {}, set(), [factor]
    while pending:
        if (number := pending.pop()) in steps or number not in values.varying:
            continue
        step = values.makers.get(number)
        if step and step.name in COMPARISONS:
            tests.add(number)
        elif step and (step.name in ELEMENTWISE or values.original(number) != number):
            steps[number] = step
            pending += step.inputs
        else:
            return None
    if len(tests) != 1 or not proportion(values, (moving,), margin_of(values.makers[min(tests)]), dtype_of(line)):
        return None
    (test,), lines = tests, [steps[number] for number in sorted(steps)]
    if values.original(factor) == test:  # then 0 times infinity is 0, as XLA has it
        return lambda read: jnp.where(read(test), read(moving), 0)

    def side(read: Read, holds: bool) -> Array:
        price = rerun(lines, read, {test: jnp.full_like(read(test), holds)})(factor)
        # An infinite price would make the slope NaN on the other side too.
        return jnp.where(jnp.isinf(price), jnp.sign(price) * huge(price), price) * read(moving)

    return lambda read: jnp.where(read(test), side(read, True), side(read, False))


def unnested(values: Values, line: Line) -> Spelling | None:
    """For a `where` with another in one branch. That branch is taken everywhere, and mended on the other side."""
    if not (test := comparison_of(values, line)):
        return None
    for holds in (True, False):
        own, rest = line.inputs[1 + holds], line.inputs[2 - holds]
        piece = _piece_in_force(values, rest, test, holds)
        if piece != rest and proportion(values, (own, piece), margin_of(test), dtype_of(line)):
            return functools.partial(_mended, line, holds, piece)
    return None


def _mended(line: Line, holds: bool, piece: int, read: Read) -> Array:
    mend = read(line.inputs[1 + holds]) - read(piece)
    return read(line.inputs[2 - holds]) + jnp.where(read(line.inputs[0]), *((mend, 0) if holds else (0, mend)))


def _piece_in_force(values: Values, number: int, test: Line, holds: bool) -> int:
    """What a value equals wherever the test has this result. Thresholds must be concrete, since their order counts."""
    line = values.makers.get(number)
    inner = line and comparison_of(values, line)
    link = line and inner and proportion(values, margin_of(inner), margin_of(test), dtype_of(line), shifted=True)
    if not line or not link:
        return number
    sample = Sample(values)
    direction, offset = link.factor(sample) * (1 if holds else -1), link.offset(sample)
    for sign, branch in ((-1, line.inputs[1]), (1, line.inputs[2])):
        if not sample.is_random and np.all((sign * direction > 0) & (sign * offset > 0)):
            return _piece_in_force(values, branch, test, holds)
    return number


def split_clip(values: Values, line: Line) -> Spelling | None:
    """min(max(u, low), high) is max(u, low) + min(u, high) - u, unless those limits are crossed."""
    if line.name != "min" or line.outputs[0] in values.aliases:
        return None
    high, raised = sorted(line.inputs, key=values.moving.__contains__)
    inner = values.makers.get(raised)
    if not inner or inner.name != "max" or not values.is_fixed(high):
        return None
    low, moving = sorted(inner.inputs, key=values.moving.__contains__)

    def spelling(read: Read) -> Array:
        split = read(raised) + (jnp.minimum(read(moving), read(high)) - read(moving))
        return jnp.where(read(low) <= read(high), split, read(high))

    return spelling if values.is_fixed(low) else None
