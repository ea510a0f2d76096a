"""The order of elimination, and the pattern of the factor that follows from it."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymetis
import scipy.sparse

from ipmjax._kkt.sparse.pattern import TooDense

_CROWDED = 10  # times the square root of the order. An unknown with more neighbours goes last, and slows no search


class Tree(NamedTuple):
    """The elimination tree of a symmetric matrix. Column k of the factor is unknown `order[k]`."""

    order: np.ndarray
    parents: np.ndarray  # -1 for a root
    counts: np.ndarray  # of each column's entries below the diagonal

    def renumbered(self, sequence: np.ndarray) -> "Tree":
        """With the columns in this sequence, in which every child must still come before its parent."""
        places = np.append(np.argsort(sequence), -1)
        return Tree(self.order[sequence], places[self.parents[sequence]], self.counts[sequence])


def elimination_tree(graph: Any, most_entries: float) -> Tree:
    """`graph` is the matrix's pattern without its diagonal. Every subtree's columns are consecutive."""
    order, parents, counts, total = _nested_dissection(graph), [], [], 0
    for parent, rows in _columns(graph, order):
        parents.append(parent)
        counts.append(len(rows))
        if (total := total + len(rows)) > most_entries:
            raise TooDense("the factor fills in, as it does when far-apart variables are linked at random", total)
    tree = Tree(order, np.array(parents), np.array(counts))
    return tree.renumbered(_postorder(tree))


def factor_rows(graph: Any, tree: Tree) -> np.ndarray:
    """The rows of the entries below the diagonal, column after column."""
    columns = (sorted(rows) for _, rows in _columns(graph, tree.order))
    return np.fromiter(itertools.chain.from_iterable(columns), np.int64, int(tree.counts.sum()))


def _nested_dissection(graph: Any) -> np.ndarray:
    """It keeps the tree shallow, and the tree's height is the number of sequential steps."""
    degrees = np.diff(graph.indptr)
    crowded = degrees > _CROWDED * np.sqrt(len(degrees))
    others = np.flatnonzero(~crowded)
    rest = graph[others][:, others]
    if rest.nnz:
        others = others[np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(rest.indptr, rest.indices))[0])]
    return np.concatenate([others, np.flatnonzero(crowded)])


def _columns(graph: Any, order: np.ndarray) -> Iterator[tuple[int, set[int]]]:
    """Each column's parent and rows: its own and its children's. A set is valid only until the next is drawn."""
    upper = scipy.sparse.triu(graph[order][:, order], 1, format="csr")
    inherited: dict[int, set[int]] = {}
    for column, (first, last) in enumerate(itertools.pairwise(upper.indptr.tolist())):
        rows = inherited.pop(column, set())
        rows.discard(column)
        rows.update(upper.indices[first:last].tolist())
        parent = column + 1 if column + 1 in rows else min(rows, default=-1)
        yield parent, rows
        smaller, larger = sorted((inherited.get(parent, set()), rows), key=len)
        larger |= smaller
        inherited[parent] = larger


def _postorder(tree: Tree) -> np.ndarray:
    """The child with the most rows comes just before its parent, since the two are the most alike."""
    children: list[list[int]] = [[] for _ in range(len(tree.order) + 1)]
    parents = tree.parents.tolist()
    for column in np.argsort(tree.counts, kind="stable").tolist():
        children[parents[column]].append(column)
    backwards, pending = [], children[-1]
    while pending:
        backwards.append(column := pending.pop())
        pending += children[column]
    return np.array(backwards[::-1])
