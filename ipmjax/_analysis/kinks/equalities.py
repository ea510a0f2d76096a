"""Lifts kinks in equalities, such as sum(abs(x)) = 1, on trial.

With t >= abs(x), the row sum(t) = 1 says only sum(abs(x)) <= 1. Whether the problem presses against that is not known
until it is solved. If it does, the answer is that of the equality too, and may well lie on a kink.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ipmjax._analysis.kinks.forms import Kink, Norm
from ipmjax._analysis.kinks.graph import Graph
from ipmjax._analysis.kinks.pressure import PRODUCTS, Lift, Pressure, choose_lifts, downstream
from ipmjax._analysis.kinks.restating import Form, best_form
from ipmjax._backend.jaxprs import ELEMENTWISE, MOVES
from ipmjax._backend.listing import Line
from ipmjax._backend.unstable import is_traced

_MAJORITY = 2  # kinks that bend the right way for each that does not. One end of a table always bends against the rest


def relaxed_form(
    program: Any, plain: Graph, pressure: Pressure, is_equality: np.ndarray, liftable: Callable[[Kink], bool]
) -> Form | None:
    """The form in which all equalities are read as `>= 0`, or all as `<= 0`, if their kinks mostly bend that way.

    Otherwise, as in a ReLU network, the rows would say little of x. With traced weights the way is chosen at run time.
    """
    if _has_unknown_layer(plain):
        return None
    others = pressure._replace(blocked=pressure.blocked & ~is_equality)
    pressed = lambda up: Pressure(is_equality & ~up, is_equality & up, np.zeros_like(is_equality))
    for up in (np.True_, np.False_):
        graph = best_form(program, plain, others.joined(pressed(up)), liftable).graph
        exact = {lift.kink.result: lift.entries for lift in choose_lifts(graph, pressure, liftable) if lift.variables}
        wanted = functools.partial(_is_worth_a_trial, graph, exact, liftable)
        agreeing, opposed = _votes(choose_lifts(graph, pressed(up), wanted))
        if is_traced(opposed) or agreeing >= max(1, _MAJORITY * opposed):
            lifts = choose_lifts(graph, others.joined(pressed(up ^ (opposed > agreeing))), wanted)
            lifts = [_on_trial(lift, exact.get(lift.kink.result, [])) for lift in lifts]
            return Form(graph, lifts) if any(lift.on_trial.any() for lift in lifts) else None
    return None


def _votes(lifts: list[Lift]) -> tuple[Any, Any]:
    """How many entries are lifted, and how many are pressed the wrong way."""
    agreeing = sum(len(lift.entries) if lift.on is None else lift.on.sum() for lift in lifts)
    return agreeing, sum(lift.opposed.sum() for lift in lifts)


def _is_worth_a_trial(graph: Graph, exact: Collection[int], liftable: Callable[[Kink], bool], kink: Kink) -> bool:
    """An equality such as norm(x) = 1 holds its norm off the kink."""
    is_held = isinstance(kink, Norm) and kink.result not in exact and _stands_alone(graph, kink.result)
    return liftable(kink) and not is_held


def _on_trial(lift: Lift, exact_entries: Any) -> Lift:
    return lift._replace(on_trial=np.isin(np.arange(lift.left.size), np.setdiff1d(lift.entries, exact_entries)))


def _stands_alone(graph: Graph, number: int) -> bool:
    """Whether nothing that moves joins the value on its way to the rows."""

    def passes_alone(line: Line) -> bool:
        with_constants = line.name in ELEMENTWISE and all(n == number or graph.is_fixed(n) for n in line.inputs)
        return (with_constants or line.name in MOVES) and all(_stands_alone(graph, n) for n in line.outputs)

    return all(map(passes_alone, filter(None, graph.readers.get(number, []))))


def _has_unknown_layer(graph: Graph) -> bool:
    """Whether a traced matrix multiplies kinks. Its signs are all but sure to be mixed."""
    after = downstream(graph, [kink.result for kink in graph.kinks])
    products = (line for line in graph.lines if line.name in PRODUCTS - {"mul"} and not after.isdisjoint(line.inputs))
    operands = ((n, atom.aval) for line in products for n, atom in zip(line.inputs, line.equation.invars, strict=True))
    return any(aval.ndim > 1 and graph.is_fixed(n) and not graph.is_concrete(n) for n, aval in operands)
