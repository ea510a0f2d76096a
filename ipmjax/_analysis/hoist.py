"""Splits off the part of a function that does not depend on its arguments, so that it can run once."""

from typing import Any, NamedTuple

from ipmjax._backend.jaxprs import touches_state, variables
from ipmjax._backend.unstable import jaxpr_like

# These only lay values out. XLA fuses them into their readers, so storing their results would cost memory for nothing.
_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "squeeze", "transpose"}


class Split(NamedTuple):
    """Two open jaxprs. `rest` takes the arguments, the constants at `kept`, and then the results of `prelude`."""

    prelude: Any  # takes all the constants
    rest: Any
    kept: tuple[int, ...]


def split_off_constants(jaxpr: Any, arguments: int) -> Split:
    """The first `arguments` inputs vary from call to call, and the others are constants."""
    constants = jaxpr.invars[arguments:]
    fixed, early = set(constants), []
    for equation in jaxpr.eqns:
        if fixed.issuperset(variables(equation.invars)) and not equation.effects and not touches_state(equation):
            fixed.update(equation.outvars)
            early.append(equation)

    hoisted = {id(equation) for equation in early}
    needed, late = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if id(equation) not in hoisted or (
            equation.primitive.name in _FREE and not needed.isdisjoint(equation.outvars)
        ):
            late.append(equation)
            needed.difference_update(equation.outvars)
            needed.update(variables(equation.invars))

    results = [variable for equation in early for variable in equation.outvars if variable in needed]
    kept = tuple(k for k, variable in enumerate(constants) if variable in needed)
    inputs = [*jaxpr.invars[:arguments], *(constants[k] for k in kept), *results]
    return Split(
        jaxpr_like(jaxpr, constants, results, early), jaxpr_like(jaxpr, inputs, jaxpr.outvars, late[::-1]), kept
    )
