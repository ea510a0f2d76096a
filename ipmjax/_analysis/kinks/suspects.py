"""Operations that often make a kink, in a form that is never lifted. They are only named, if a solve fails."""

from collections.abc import Iterator

from ipmjax._analysis.kinks.graph import ORDERINGS, Graph
from ipmjax._analysis.kinks.tables import is_table
from ipmjax._backend.jaxprs import is_inexact
from ipmjax._backend.listing import Line
from ipmjax._backend.unstable import source_line


def suspects(graph: Graph) -> Iterator[str]:
    known = {(kink.source or kink.line).outputs[0] for kink in graph.kinks}
    for line in graph.lines:
        deciding = line.inputs[2:] if line.name.startswith("scatter") else line.inputs[:1]
        unexplained = (
            (name := _suspicion(line)) and graph.varying.intersection(deciding) and line.outputs[0] not in known
        )
        if unexplained and is_inexact(line.equation.outvars[0].aval):
            yield f"`{name}` at {source_line(line.origin)}"


def _suspicion(line: Line) -> str | None:
    """JAX's own functions use `where` to stay smooth, so there it is trusted."""
    if line.name == "select_n":
        return "where" if line.origin.params.get("name") == "_where" else None
    return "interp" if is_table(line.equation) else line.name if line.name in ORDERINGS else None
