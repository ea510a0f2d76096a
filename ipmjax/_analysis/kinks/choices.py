"""Finds a `where` that is a maximum or a minimum, such as `where(r > 0, a * r, b * r)`.

`where(p > q, A, B)` is one if A - B = c (p - q), for a factor c that does not depend on x.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ipmjax._analysis.kinks.forms import Kink, stacked
from ipmjax._analysis.kinks.sums import Difference, Proportion, proportion
from ipmjax._analysis.kinks.values import Values, dtype_of, is_real
from ipmjax._backend.listing import Line
from ipmjax._backend.unstable import is_traced

COMPARISONS = {"gt", "ge", "lt", "le"}


def comparison_of(values: Values, line: Line) -> Line | None:
    """The comparison by which a `select_n` chooses, if it varies."""
    test = values.makers.get(values.original(line.inputs[0])) if line.name == "select_n" else None
    return test if test and test.name in COMPARISONS and test.outputs[0] in values.varying else None


def margin_of(test: Line) -> Difference:
    """It is positive where a comparison holds."""
    return tuple(test.inputs[:: 1 if test.name in ("gt", "ge") else -1])


def bend_of(values: Values, line: Line) -> Proportion | None:
    """That of A - B to p - q."""
    test = comparison_of(values, line)
    return test and proportion(values, tuple(line.inputs[:0:-1]), margin_of(test), dtype_of(line))


def choice(values: Values, line: Line) -> Kink | None:
    """For a `select_n`. A test that also chooses between other pieces only guards a formula, as in `elu`."""
    if not (bend := bend_of(values, line)):
        return None
    others = values.selects[values.original(line.inputs[0])]
    if not all(other is line or not is_real(other) or bend_of(values, other) for other in others):
        return None

    def sign() -> Any:
        factor, equal = bend.factor(values.fixed), bend.vanishes(values.fixed)
        library = jnp if is_traced(factor) or is_traced(equal) else np
        signs = library.where(equal, 1, library.sign(library.nan_to_num(factor)))
        return library.broadcast_to(signs, line.equation.outvars[0].aval.shape).astype(np.int8)

    return Kink(line, "where", line.inputs[1:], functools.partial(stacked, line, line.inputs[1:]), sign)
