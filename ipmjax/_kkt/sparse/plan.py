"""Plans a factorisation as tapes of indices, so that the compiled program has one size for every matrix.

Columns with few entries are eliminated singly, an entry at a time. The others, near the root of the tree, are
grouped into panels of `WIDTH` columns that store whole rows, so their updates are small matrix products. Work that
depends on nothing else in the same level of the tree shares a step of a tape.

An unknown's slot is its place in a vector: single columns, then panels with their padding, then a blank panel.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ipmjax._kkt.sparse.pattern import TooDense, runs
from ipmjax._kkt.sparse.symbolic import Tree, elimination_tree, factor_rows

WIDTH = 16
_ROWS_UPDATED, _ROWS_DIVIDED = 16, 32  # of a panel, by one item of a tape
_LONGEST_SINGLE = 32  # entries. A longer column's updates are cheaper in a panel
_PADDING = 1.3  # a panel may have this many times the rows of its average column, and `WIDTH` more

# Nanoseconds on a CPU, which choose the length of a tape's steps and between this solver and the dense one.
_STEP, _PANEL_STEP, _ELIMINATION_STEP = 300, 3000, 15_000
_ENTRY, _PRODUCT, _ELIMINATION, _BLOCK = 3, 1000, 3000, 200


class Tape(NamedTuple):
    """Each field has shape (steps, items in a step, ...). The steps of level k end at `ends[k]`."""

    fields: tuple[np.ndarray, ...]
    ends: np.ndarray
    nanoseconds: float

    @staticmethod
    def of(levels: np.ndarray, height: int, costs: tuple[int, int], *fields: tuple[np.ndarray, Any]) -> "Tape":
        """Each field comes with the indices that make an item do nothing. `costs` are of a step and of an item."""
        sizes = np.bincount(levels, minlength=height)
        time = lambda length: float(np.sum(-(-sizes // length)) * (costs[0] + length * costs[1]))
        length = min((2**k for k in range(13)), key=time)
        steps = -(-sizes // length)
        level, place = runs(sizes)
        # An item waits for the one before it if both add to one place, so neighbours are dealt apart.
        place += np.random.default_rng(0).permutation(length)[place % length] - place % length
        positions = np.empty(len(levels), np.int64)
        positions[np.argsort(levels, kind="stable")] = (np.cumsum(steps) - steps)[level] * length + place

        def padded(values: np.ndarray, idle: Any) -> np.ndarray:
            table = np.resize(np.asarray(idle, np.int32), (steps.sum() * length, *values.shape[1:]))
            table[positions] = values
            return table.reshape(steps.sum(), length, *values.shape[1:])

        return Tape(tuple(padded(*field) for field in fields), np.cumsum(steps).astype(np.int32), time(length))


class _Singles:
    """Stores each column's pivot and then its entries, and after the last column a 0 and a 1."""

    def __init__(self, counts: np.ndarray, parents: np.ndarray, rows: np.ndarray) -> None:
        self.counts, self.rows = counts, rows
        self.pivots = np.cumsum(counts + 1) - counts - 1
        self.columns, self.depths = runs(counts)
        self.places = self.pivots[self.columns] + 1 + self.depths
        self.zero = len(rows) + len(counts)
        self.one, self.size = self.zero + 1, self.zero + 2
        self.levels = _levels(len(counts), np.arange(len(counts)), parents)
        self.height = int(self.levels.max(initial=-1)) + 1


class _Panels:
    """Stores each panel's rows: its diagonal block, an identity, and those below. The blank panel has two blocks."""

    def __init__(self, count: int, panels: np.ndarray, rows: np.ndarray, first_slot: int) -> None:
        """Each of `rows`, a slot below the diagonal block, belongs to the one of `panels` beside it."""
        self.count, self.panels, self.rows = count, panels, rows
        self.lengths = np.bincount(panels, minlength=count)
        self.firsts = np.append(0, np.cumsum(self.lengths + 2 * WIDTH))
        self.places = self.firsts[panels] + 2 * WIDTH + runs(self.lengths)[1]
        self.size = int(self.firsts[-1]) + 2 * WIDTH
        self.zero = self.size - 1
        self.targets = (rows - first_slot) // WIDTH
        links = np.flatnonzero(np.diff(panels * (count + 1) + self.targets, prepend=-1))
        self.links, self.levels = links, _levels(count, panels[links], self.targets[links])
        self.height = int(self.levels.max(initial=-1)) + 1


class Plan:
    """All that the factorisation of one pattern needs beside its numbers. `graph` has no diagonal."""

    def __init__(self, graph: Any, most_entries: float) -> None:
        tree = elimination_tree(graph, most_entries)
        in_panel = _with_ancestors(tree, tree.counts > _LONGEST_SINGLE)
        tree, singles = tree.renumbered(np.argsort(in_panel, kind="stable")), int(np.sum(~in_panel))
        self.entries = int(tree.counts.sum()) + len(tree.order)
        squares = tree.counts.astype(float) ** 2
        self.size_in_entries = int(
            self.entries + squares[:singles].sum() / 2 + squares[singles:].sum() / 200
        )  # tapes too
        if self.size_in_entries > most_entries:
            raise TooDense(f"its factor has {self.entries:,} entries, in long columns", self.size_in_entries)

        rows, edges = factor_rows(graph, tree), np.append(0, np.cumsum(tree.counts))
        widths = _panel_widths(rows, edges[singles:], singles)
        panel, place = runs(widths)
        slots = np.concatenate([np.arange(singles), singles + WIDTH * panel + place])
        self.first_panel_slot, self.slot_count = singles, singles + WIDTH * (len(widths) + 1)
        self.slots = slots[np.argsort(tree.order)].astype(np.int32)  # of each unknown

        rows, owners = slots[rows], np.repeat(panel, tree.counts[singles:])
        self._singles = _Singles(tree.counts[:singles], tree.parents[:singles], rows[: edges[singles]])
        below = rows[edges[singles] :] >= singles + WIDTH * (owners + 1)
        keys = np.unique((owners * self.slot_count + rows[edges[singles] :])[below])
        self._panels = _Panels(len(widths), *np.divmod(keys, self.slot_count), singles)
        self._panel_keys = keys
        self._single_keys = self._singles.columns * self.slot_count + self._singles.rows

        self.first_panel_entry, self.panel_count = self._singles.size, len(widths)
        self.size = self._singles.size + WIDTH * self._panels.size
        self.pivots = self._place(*[np.arange(self.slot_count)] * 2)  # of each slot
        identities = self._singles.size + WIDTH * (self._panels.firsts[:-1, None] + WIDTH + np.arange(WIDTH))
        padding = np.setdiff1d(np.arange(self.slot_count), slots)
        self.ones = np.r_[self._singles.one, (identities + np.arange(WIDTH)).ravel(), self.pivots[padding]]
        self.panel_firsts = self._panels.firsts.astype(np.int32)

        self.single_updates, self.single_solves = self._single_tapes()
        self.eliminations, self.panel_solves = self._row_tapes()
        self.panel_updates = self._panel_updates()

    @property
    def nanoseconds(self) -> float:
        """About how long one factorisation takes."""
        return self.single_updates.nanoseconds + self.eliminations.nanoseconds + self.panel_updates.nanoseconds

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries of the matrix, or their mirror images, are stored."""
        rows, columns = self.slots[rows].astype(np.int64), self.slots[columns].astype(np.int64)
        return self._place(np.maximum(rows, columns), np.minimum(rows, columns))

    def _place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        singles, places = self._singles, np.empty(len(rows), np.int32)
        single = columns < self.first_panel_slot
        row, column = rows[single], columns[single]
        places[single] = np.searchsorted(self._single_keys, column * self.slot_count + row) + column + (row > column)
        panel, within = np.divmod(columns[~single] - self.first_panel_slot, WIDTH)
        places[~single] = singles.size + WIDTH * self._panel_row(rows[~single], panel) + within
        return places

    def _panel_row(self, rows: np.ndarray, panels: np.ndarray) -> np.ndarray:
        """A row that a panel lacks only ever has 0 added to it, so the row of zeros stands for it."""
        within, keys = rows - self.first_panel_slot - WIDTH * panels, panels * self.slot_count + rows
        found = np.searchsorted(self._panel_keys, keys)
        below = np.where(np.append(self._panel_keys, -1)[found] == keys, found + 2 * WIDTH * (panels + 1), -1)
        place = np.where(within < WIDTH, self._panels.firsts[panels] + within, below)
        return np.where(place < 0, self._panels.zero, place)

    def _single_tapes(self) -> tuple[Tape, Tape]:
        """A[target] -= A[left] A[right] / A[pivot], for each pair of a column's entries; and its entries alone."""
        singles, blank = self._singles, np.arange(self.slot_count - WIDTH, self.slot_count)
        left, offset = runs(singles.depths + 1)
        right, column = left - offset, singles.columns[left]
        updates = Tape.of(
            singles.levels[column],
            singles.height,
            (_STEP, _ENTRY),
            (self._place(singles.rows[left], singles.rows[right]), np.arange(WIDTH) % singles.size),  # 0 is added
            (singles.places[left], singles.zero),
            (singles.places[right], singles.zero),
            (singles.pivots[column], singles.one),
        )
        solves = Tape.of(
            singles.levels[singles.columns],
            singles.height,
            (_STEP, _ENTRY),
            (singles.places, singles.zero),
            (singles.rows, blank),
            (singles.columns, blank),
        )
        return updates, solves

    def _row_tapes(self) -> tuple[Tape, Tape]:
        """Blocks of a panel's rows: with its identity, to be divided by its diagonal block; and without, to solve."""
        panels, blank = self._panels, self.slot_count - 1
        panel, stored = _blocks(panels.firsts[:-1] + WIDTH, panels.firsts[1:], _ROWS_DIVIDED)
        eliminations = Tape.of(
            panels.levels[panel],
            panels.height,
            (_ELIMINATION_STEP, _ELIMINATION),
            (panel, panels.count),
            (np.where(stored < 0, panels.zero, stored), panels.zero),
        )
        ends = np.cumsum(panels.lengths)
        panel, row = _blocks(ends - panels.lengths, ends, _ROWS_UPDATED)
        solves = Tape.of(
            panels.levels[panel],
            panels.height,
            (3 * _STEP, _BLOCK),
            (panel, panels.count),
            (np.append(panels.places, panels.zero)[row], panels.zero),
            (np.append(panels.rows, blank)[row], blank),
        )
        return eliminations, solves

    def _panel_updates(self) -> Tape:
        """rows[targets] -= rows[left] inv(D) rows[right]', from one panel to a later one."""
        panels = self._panels
        sources, stored = panels.panels[panels.links], np.append(panels.places, panels.zero)
        right = np.full((len(panels.links), WIDTH), panels.zero)
        link = runs(np.diff(panels.links, append=len(panels.rows)))[0]
        right[link, (panels.rows - self.first_panel_slot) % WIDTH] = panels.places
        link, row = _blocks(panels.links, np.cumsum(panels.lengths)[sources], _ROWS_UPDATED)
        targets = self._panel_row(panels.rows[row], panels.targets[panels.links][link][:, None])
        return Tape.of(
            panels.levels[sources[link]],
            panels.height,
            (_PANEL_STEP, _PRODUCT),
            (sources[link], panels.count),
            (np.where(row < 0, panels.zero, targets), panels.zero),
            (stored[row], panels.zero),
            (right[link], panels.zero),
        )


def _blocks(firsts: np.ndarray, ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Cuts ranges into blocks of this size, padded with -1. Gives each block's range too."""
    owner, place = runs(-((firsts - ends) // size))
    members = (firsts[owner] + size * place)[:, None] + np.arange(size)
    return owner, np.where(members < ends[owner, None], members, -1)


def _levels(count: int, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The longest chain of dependencies that ends at each node. `earlier` is sorted."""
    levels = [0] * count
    for source, target in zip(earlier.tolist(), later.tolist(), strict=True):
        if 0 <= target < count:
            levels[target] = max(levels[target], levels[source] + 1)
    return np.array(levels, np.int64)


def _with_ancestors(tree: Tree, flags: np.ndarray) -> np.ndarray:
    marked = [*flags.tolist(), False]
    for column, parent in enumerate(tree.parents.tolist()):
        marked[parent] |= marked[column]
    return np.array(marked[:-1])


def _panel_widths(rows: np.ndarray, edges: np.ndarray, first_column: int) -> np.ndarray:
    """Groups consecutive columns for as long as they have much the same rows."""
    widths: list[int] = []
    union: set[int] = set()
    total = 0
    for column, (first, last) in enumerate(itertools.pairwise(edges.tolist()), first_column):
        own = set(rows[first:last].tolist())
        union, total = (union | own) - {column}, total + len(own)
        if widths and widths[-1] < WIDTH and len(union) <= _PADDING * total / (widths[-1] + 1) + WIDTH:
            widths[-1] += 1
        else:
            widths.append(1)
            union, total = own, len(own)
    return np.array(widths, np.int64)
