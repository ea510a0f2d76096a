"""A problem with kinks, restated in (x, t): each liftable kink is a variable t with rows that keep it above the kink.

The extra cones follow the user's cones, the extra inequalities the user's inequalities, and t follows x.
"""

import dataclasses
import enum
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.kinks.equalities import relaxed_form
from ipmjax._analysis.kinks.forms import Kink
from ipmjax._analysis.kinks.graph import Graph, may_have_kinks
from ipmjax._analysis.kinks.lifted import evaluate, inner_graph
from ipmjax._analysis.kinks.pressure import Lift, Pressure, choose_lifts, may_be_set
from ipmjax._analysis.kinks.restating import Form, best_form, may_lift_more
from ipmjax._analysis.kinks.suspects import suspects
from ipmjax._analysis.traced import Traced, map_traced, trace
from ipmjax._backend.control import solver_settings
from ipmjax._backend.jaxprs import all_equations, touches_state
from ipmjax._backend.sharding import typed_like
from ipmjax._backend.unstable import inner_jaxprs, is_traced
from ipmjax._cones.interface import Block
from ipmjax._problems.extras import Owners
from ipmjax._problems.functions import FunctionProblem
from ipmjax._problems.problem import Problem
from ipmjax._rows import Rows

T = TypeVar("T")


class Limits(NamedTuple):
    """What a method can take."""

    cones: bool = True
    rows: float = float("inf")
    equalities: bool = True  # with kinks in them

    @property
    def semidefinite(self) -> bool:
        """One such cone has too many rows for a method that must count them."""
        return self.cones and self.rows == float("inf")


class Level(enum.IntEnum):
    """Which kinks a solve lifts."""

    NONE = 0
    EXACT = 1
    TRIAL = 2  # those in equalities too


class Kinks(eqx.Module):
    """What a solve needs beside the lifted problem."""

    written: FunctionProblem  # in x alone
    first_variables: Traced  # x -> t
    signs: Array  # of the way in which each t leaves its kink behind
    owners: Owners
    gaps: Traced  # (x, t) -> how far each kink that is not lifted is from its corner
    entries: Array  # for each t, its place in those
    convex: Problem | None  # a QP or a cone program, which is the lifted problem if `is_convex`
    is_convex: Array
    levels: frozenset[Level] = eqx.field(static=True)  # those at which a kink begins to be lifted

    def gaps_and_changes(self, point: Array, level: Array, move: Array) -> tuple[Array, Array]:
        """If a gap is less than its change, the move or its reverse crosses a kink that this `level` does not lift."""
        here, *beside = jax.vmap(switched(self.gaps, level))(point + np.array([[0], [1], [-1]], move.dtype) * move)
        return here, jnp.fmax(*(jnp.abs(gaps - here) for gaps in beside))


class Lifted(NamedTuple):
    problem: FunctionProblem
    kinks: Kinks | None  # `None` if no kink is lifted or can be watched
    stubborn: tuple[str, ...]  # kinks that are not lifted, or may not be


class _Switches(NamedTuple):
    """The first constants of a lifted function. A sparse pattern covers both values of a single flag."""

    exact: Array
    on_trial: Array
    entries: Array  # those of all kinks, as in `gaps`, that a trial may lift. It is empty if there is no trial


def switched(tree: T, level: Array, entries: Array | None = None) -> T:
    """With the kinks that are above this `Level` as they were written, and any on trial that are not in `entries`."""
    given = [level >= int(Level.EXACT), level >= int(Level.TRIAL), *([] if entries is None else [entries])]

    def turned(function: Traced) -> Traced:
        switches = map(typed_like, function.constants, given)
        return dataclasses.replace(function, constants=[*switches, *function.constants[len(given) :]])

    return map_traced(turned, tree)


def user_rows(written: Rows, lifted: Rows) -> np.ndarray:
    """Where each of the user's rows stands in the lifted problem."""
    first = lambda part, count: part.start + np.arange(count)
    return np.concatenate(
        [
            np.arange(written.eq.start),
            first(lifted.eq, written.equalities + written.inequalities),
            first(lifted.lower, written.has_lower * written.variables),
            first(lifted.upper, written.has_upper * written.variables),
        ]
    ).astype(np.int32)


@solver_settings()
def lift(problem: FunctionProblem, x: Array, origin: Any, limits: Limits) -> Lifted:
    """`origin` is the user's callables and arguments."""
    programs = problem.objective.program.jaxpr, problem.constraints.program.jaxpr
    stateful = any(touches_state(equation) for program in programs for equation in all_equations(program))
    if stateful or not any(map(may_have_kinks, programs)):
        return Lifted(problem, None, ())
    is_inequality = problem.rows.mask(problem.rows.ineq)[: problem.rows.general]
    pressures = (
        Pressure(*np.array([True, False, False])),
        Pressure(is_inequality & False, is_inequality, ~is_inequality),
    )
    closed = problem.objective.closed(x), problem.constraints.closed(x)
    plain = [Graph(program, [True], spectra=limits.semidefinite) for program in closed]
    liftable = lambda kink: limits.cones or not kink.has_cone
    forms = [best_form(*each, liftable) for each in zip(closed, plain, pressures, strict=True)]
    if 2 * sum(form.variables for form in forms) > limits.rows:
        forms = [
            Form(graph, choose_lifts(graph, each, lambda kink: False))
            for graph, each in zip(plain, pressures, strict=True)
        ]
    elif limits.equalities and problem.rows.equalities and may_lift_more(closed[1], forms[1]):
        is_equality = problem.rows.mask(problem.rows.eq)[: problem.rows.general]
        relaxed = relaxed_form(closed[1], plain[1], pressures[1], is_equality, liftable)
        most = min(limits.rows / 2 - forms[0].variables, forms[1].variables + _most_on_trial(len(x)))
        if relaxed and relaxed.variables <= most:
            forms[1] = relaxed
    inner = [kink.description for graph, _ in forms for kink in _inner_kinks(graph)]
    others = [name for graph, _ in forms for name in suspects(graph)]
    if not inner and not any(graph.kinks or graph.has_squared_norm for graph, _ in forms):
        return Lifted(problem, None, tuple(dict.fromkeys(others)))

    lifting = _Lifting(problem, x, origin, *zip(*forms, strict=True))
    may_stay = lambda lift: may_be_set(lift.left) or np.any(lift.on_trial)
    left = sorted(filter(may_stay, lifting.every), key=lambda lift: is_traced(lift.left))
    stubborn = tuple(dict.fromkeys([*inner, *(lift.kink.description for lift in left), *others]))
    written = lifting.written(plain)
    if not lifting.count and not left:
        return Lifted(written, None, stubborn)
    general, owners = lifting.general() if lifting.count else (written, Owners.none(problem.rows))
    return Lifted(general, lifting.kinks(written, owners), stubborn)


def _most_on_trial(variables: int) -> int:
    """A trial that fails only costs time, and with far more kinks than variables it would be most of the solve."""
    return max(2000, 4 * variables)


def _inner_kinks(graph: Graph) -> Iterator[Kink]:
    for line in graph.lines:
        if line.name in ("scan", "while", "cond") and not graph.readers.keys().isdisjoint(line.outputs):
            for inner in map(inner_graph, filter(may_have_kinks, inner_jaxprs(line.equation))):
                yield from inner.kinks
                yield from _inner_kinks(inner)


class _Piece(NamedTuple):
    """The rows of one lifted kink."""

    rows: Array
    owners: np.ndarray
    cone: Block | None  # of each entry


def _extended(own: Rows, variables: int, cones: list[_Piece], inequalities: list[_Piece]) -> Rows:
    """Neighbours with the same cone share a block."""
    groups = itertools.groupby(cones, lambda piece: piece.cone)
    blocks = [dataclasses.replace(cone, count=sum(len(piece.rows) for piece in group)) for cone, group in groups]  # type: ignore[type-var]
    count = own.inequalities + sum(piece.rows.size for piece in inequalities)
    return dataclasses.replace(own, variables=variables, inequalities=count, cones=(*own.cones, *blocks))


class _Lifting:
    """Each list has the objective's entry and then the constraints'."""

    def __init__(
        self, problem: FunctionProblem, x: Array, origin: Any, graphs: Sequence[Graph], lifts: Sequence[list[Lift]]
    ) -> None:
        self.problem, self.x, self.origin, self.graphs, self.lifts = problem, x, origin, graphs, lifts
        self.every = [*lifts[0], *lifts[1]]
        self.edges = np.cumsum([len(x), *(sum(lift.variables for lift in each) for each in lifts)]).tolist()
        self.count = self.edges[-1] - len(x)
        self.point, self.entry_edges = (
            jnp.pad(x, (0, self.count)),
            np.cumsum([0, *(each.left.size for each in self.every)]),
        )
        flags = [np.broadcast_to(lift.on_trial, lift.left.size)[lift.entries] for lift in self.every]
        self.levels = frozenset(Level.TRIAL if flag else Level.EXACT for each in flags for flag in np.unique(each))
        shapes = (), (), self.entry_edges[-1] * (Level.TRIAL in self.levels)
        self.switches = _Switches(*(typed_like(x, jnp.ones(shape, bool)) for shape in shapes))

    def _trace(self, function: Callable[..., Array], *examples: Any) -> Traced:
        return trace(function, self.origin, *examples, held=len(examples) - 1, pruned=True)

    def _enabled(self, k: int, switches: _Switches) -> list[Array]:
        def flags(lift: Lift, first: int) -> Array:
            if not np.any(lift.on_trial):
                return switches.exact
            tried = switches.on_trial & switches.entries[first : first + lift.left.size]
            return jnp.where(lift.on_trial, tried, switches.exact)

        return list(map(flags, self.lifts[k], self.entry_edges[k * len(self.lifts[0]) :]))

    def _evaluate(self, k: int, point: Array, switches: Sequence[Array]) -> Any:
        variables = point[self.edges[k] : self.edges[k + 1]]
        enabled = self._enabled(k, _Switches(*switches)) if switches else ()
        return evaluate(self.graphs[k], [point[: len(self.x)]], self.lifts[k], variables, enabled)

    def written(self, graphs: Sequence[Graph]) -> FunctionProblem:
        functions = [self._trace(lambda x, graph=graph: evaluate(graph, [x]).outputs[0], self.x) for graph in graphs]
        return dataclasses.replace(self.problem, objective=functions[0], constraints=functions[1]).started_at(self.x)

    def general(self) -> tuple[FunctionProblem, Owners]:
        return self._problem(*self.switches)

    def _problem(self, *examples: Array) -> tuple[FunctionProblem, Owners]:
        own, found = self.problem.rows, []
        lifted = [(k, lift) for k in (0, 1) for lift in self.lifts[k] if len(lift.entries)]
        counts = [len(self.x), *(lift.variables for _, lift in lifted)]
        kink_numbers = np.repeat(np.arange(len(counts), dtype=np.int32), counts)

        def piece(number: int, kink: Kink, rows: Array) -> _Piece:
            variables, count = np.flatnonzero(kink_numbers == number).reshape(len(rows), -1), rows.shape[1]
            return _Piece(rows, variables[:, kink.row_owners(count)], kink.cone(count))

        def constraints(point: Array, *switches: Array) -> Array:
            parts = [self._evaluate(k, point, switches) for k in (0, 1)]
            added = [piece(n, lift.kink, parts[k].rows[lift.kink.result]) for n, (k, lift) in enumerate(lifted, 1)]
            cones = sorted((each for each in added if each.cone), key=lambda each: each.rows.shape[1])
            inequalities = [each for each in added if not each.cone]
            users = jnp.split(parts[1].outputs[0], [own.eq.start])
            before, after = (_Piece(rows, np.zeros(len(rows)), None) for rows in users)
            pieces = [before, *cones, after, *inequalities]
            owners = np.concatenate([each.owners.ravel() for each in pieces]).astype(np.int32)
            found.append((_extended(own, len(point), cones, inequalities), Owners(kink_numbers, owners)))
            return jnp.concatenate([each.rows.ravel() for each in pieces]).astype(point.dtype)

        objective = lambda point, *switches: self._evaluate(0, point, switches).outputs[0]
        functions = [self._trace(function, self.point, *examples) for function in (objective, constraints)]
        padded = lambda side, absent: None if side is None else jnp.pad(side, (0, self.count), constant_values=absent)
        box = padded(self.problem.lower, -np.inf), padded(self.problem.upper, np.inf)
        rows, owners = found[-1]
        changes: dict[str, Any] = dict(
            zip(("rows", "lower", "upper", "objective", "constraints"), (rows, *box, *functions), strict=True)
        )
        return dataclasses.replace(self.problem, **changes).started_at(self.point), owners

    def kinks(self, written: FunctionProblem, owners: Owners) -> Kinks:
        def first_variables(x: Array) -> Array:
            reads = [evaluate(graph, [x]).read for graph in self.graphs]
            parts = [
                lift.chosen(lift.kink.variables_at(read, lift.sign)).ravel()
                for read, each in zip(reads, self.lifts, strict=True)
                for lift in each
            ]
            return jnp.concatenate(parts).astype(x.dtype)

        def gaps(point: Array, *switches: Array) -> Array:
            parts = []
            for k, lifts in enumerate(self.lifts):
                read = self._evaluate(k, point, switches).read
                for lift, enabled in zip(lifts, self._enabled(k, _Switches(*switches)), strict=True):
                    parts.append(jnp.where(lift.left | ~enabled, lift.kink.gaps(read, lift.sign), 1))
            return jnp.concatenate(parts)

        is_convex = ~functools.reduce(operator.or_, (lift.left.any() for lift in self.every))
        convex = self._problem()[0] if self.count and may_be_set(is_convex) else None
        signs = [lift.chosen(lift.sign) * np.ones((len(lift.entries), lift.kink.width)) for lift in self.every]
        firsts = zip(self.every, self.entry_edges, strict=False)
        entries = np.concatenate([np.repeat(first + lift.entries, lift.kink.width) for lift, first in firsts])
        return Kinks(
            written=written,
            first_variables=self._trace(first_variables, self.x),
            signs=jnp.concatenate([part.ravel() for part in signs], dtype=self.x.dtype),
            owners=jax.tree.map(jnp.asarray, owners),
            gaps=self._trace(gaps, self.point, *self.switches),
            entries=jnp.asarray(entries, jnp.int32),
            convex=convex if convex is not None and convex.is_quadratic else None,
            is_convex=jnp.asarray(is_convex),
            levels=self.levels,
        )
