"""Chooses the form of a function to lift. It may be written in ways that hide its kinks."""

import collections
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax

from ipmjax._analysis.kinks.forms import Kink, Spelling
from ipmjax._analysis.kinks.graph import Graph, may_gain_by_restating
from ipmjax._analysis.kinks.guards import unguarded
from ipmjax._analysis.kinks.pieces import masked_product, split_clip, unnested
from ipmjax._analysis.kinks.pressure import Lift, Pressure, choose_lifts, may_be_set
from ipmjax._analysis.kinks.twins import merged_twins
from ipmjax._analysis.kinks.values import Values
from ipmjax._backend.listing import Line
from ipmjax._backend.sharding import shaped_like
from ipmjax._backend.unstable import bind, written_at

Rule = Callable[[Values, Line], Spelling | None]


class Form(NamedTuple):
    graph: Graph
    lifts: list[Lift]

    @property
    def variables(self) -> int:
        return sum(lift.variables for lift in self.lifts)


def best_form(program: Any, plain: Graph, pressure: Pressure, liftable: Callable[[Kink], bool]) -> Form:
    """`plain` is the program's graph. A restated one costs more, so it must lift more, or merge twins."""
    form = lambda graph: Form(graph, choose_lifts(graph, pressure, liftable))
    opened = Graph(program, [True], restate=True, spectra=plain.spectra) if may_gain_by_restating(program) else plain
    graphs = dict.fromkeys([plain, opened, _by_rules(program, opened, unguarded, masked_product, unnested)])
    forms = list(map(form, graphs))
    best = max(forms, key=lambda form: form.variables)
    if not any(may_be_set(lift.left) for lift in forms[-1].lifts):
        return best
    split = _by_rules(program, forms[-1].graph, split_clip)
    merged = respelt(program, split, merged_twins(split))
    return last if merged is not split and (last := form(merged)).variables else best


def may_lift_more(program: Any, form: Form) -> bool:
    """Whether it could under other pressure."""
    return any(may_be_set(lift.left) for lift in form.lifts) or may_gain_by_restating(program)


def _by_rules(program: Any, graph: Graph, *rules: Rule) -> Graph:
    found = ((line.outputs[0], rule(graph, line)) for line in filter(graph.matters, graph.lines) for rule in rules)
    return respelt(program, graph, ((number, spelling) for number, spelling in found if spelling))


def respelt(program: Any, graph: Graph, spellings: Iterable[tuple[int, Spelling]]) -> Graph:
    """With other expressions for some values, each of which may read the value that it replaces."""
    changes = collections.defaultdict(list)
    for number, spelling in spellings:
        changes[number].append(spelling)
    if not changes:
        return graph

    def function(*inputs: Any) -> list[Any]:
        known = dict(enumerate(inputs)) | graph.constants
        for line in graph.lines:
            with written_at(line.origin):
                known.update(zip(line.outputs, bind(line.equation, *map(known.get, line.inputs)), strict=True))
                for number in changes.keys() & line.outputs:
                    for spelling in changes[number]:
                        known[number] = shaped_like(known[number], spelling(known.__getitem__))
        return list(map(known.get, graph.outputs))

    return Graph(jax.make_jaxpr(function)(*program.in_avals), [True], spectra=graph.spectra)
