"""Reads the public convex problem sets, in the formats that their authors publish."""

import gzip
import pathlib
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

import ipmjax


class ConvexProblem(NamedTuple):
    """min x'Px/2 + q'x + offset. Each constraint is a table T, which stands for the values T @ [x, 1]."""

    q: np.ndarray
    P: np.ndarray | None = None
    offset: float = 0.0
    eq: np.ndarray | None = None
    ineq: np.ndarray | None = None
    bounds: tuple[Any, Any] = (None, None)
    soc: tuple[np.ndarray, ...] = ()
    psd: tuple[np.ndarray, ...] = ()

    def solve(self) -> ipmjax.Solution:
        if self.soc or self.psd:
            values = lambda tables: (lambda x: [t[..., :-1] @ x + t[..., -1] for t in tables]) if tables else None
            rows = {name: values([t] if (t := getattr(self, name)) is not None else []) for name in ("eq", "ineq")}
            cones = dict(soc=values(self.soc), psd=values(self.psd))
            return ipmjax.minimize(lambda x: self.q @ x, np.zeros(len(self.q)), **rows, **cones)
        sides = lambda table: (None, None) if table is None else (-table[:, :-1], table[:, -1])
        data = self.q, *sides(self.ineq), *sides(self.eq), *self.bounds
        return ipmjax.solve_lp(*data) if self.P is None else ipmjax.solve_qp(self.P, *data)

    def objective(self, x: np.ndarray) -> float:
        return self.offset + self.q @ x + (0 if self.P is None else x @ self.P @ x / 2)

    def violation(self, x: np.ndarray) -> float:
        """The largest, each over 1 plus the size of its terms."""
        point, shortfalls = np.append(x, 1), [0.0]
        terms = lambda table: 1 + np.abs(table) @ np.abs(point)
        if self.eq is not None:
            shortfalls.extend(np.abs(self.eq @ point) / terms(self.eq))
        if self.ineq is not None:
            shortfalls.extend(-(self.ineq @ point) / terms(self.ineq))
        if self.bounds[0] is not None:
            shortfalls.extend(np.abs(x - np.clip(x, *self.bounds)) / (1 + np.abs(x)))
        for table in self.soc:
            head, tail = np.split(table @ point, [1], axis=1)
            shortfalls.extend((np.linalg.norm(tail, axis=1) - head[:, 0]) / terms(table).max(axis=1))
        for table in self.psd:
            shortfalls.extend(-np.linalg.eigvalsh(table @ point).min(axis=1) / terms(table).max(axis=(1, 2)))
        return max(shortfalls)


def _array(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, float)


def _limits(value: Any) -> np.ndarray:
    limits = _array(value).ravel()
    return np.where(np.abs(limits) < 9e19, limits, np.copysign(np.inf, limits))


def _stacked(tables: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    return tuple(np.stack([t for t in tables if len(t) == size]) for size in sorted(set(map(len, tables))))


def read_qp(path: pathlib.Path) -> ConvexProblem:
    """l <= Ax <= u, whose last rows are the bounds."""
    file = scipy.io.loadmat(path)
    q, low, high = _array(file["q"]).ravel(), _limits(file["l"]), _limits(file["u"])
    count = len(low) - len(q)
    rows = _array(file["A"])[:count]
    above_low, below_high = np.c_[rows, -low[:count]], np.c_[-rows, high[:count]]
    pinned = (high - low)[:count] < 1e-10
    sides = np.vstack([below_high[~pinned], above_low[~pinned]])
    ineq, offset = sides[np.isfinite(sides[:, -1])], _array(file["r"]).item()
    return ConvexProblem(q, _array(file["P"]), offset, below_high[pinned], ineq, (low[count:], high[count:]))


def read_lp(path: pathlib.Path) -> ConvexProblem:
    file = scipy.io.loadmat(path, simplify_cells=True)
    file = file.get("Problem", file)
    file |= file.get("aux", {})
    eq = np.c_[-_array(file["A"]), _array(file["b"]).ravel()]
    return ConvexProblem(_array(file["c"]).ravel(), eq=eq, bounds=(_limits(file["lo"]), _limits(file["hi"])))


def read_sdpa(path: pathlib.Path) -> ConvexProblem:
    """sum(x[k] F[k]) - F[0] is semidefinite, block by block."""
    text = re.sub(r'^["*].*', "", path.read_text(), flags=re.MULTILINE)
    numbers = np.array(re.findall(r"[^\s,{}()]+", text), float)
    n, count = numbers[:2].astype(int)
    orders, costs, entries = np.split(numbers[2:], [count, count + n])
    blocks = [np.zeros((order, order, n + 1)) for order in np.abs(orders).astype(int)]
    for *place, value in entries.reshape(-1, 5):
        k, block, i, j = (int(number) - 1 for number in place)  # F[0] lands in the last column
        blocks[block][[i, j], [j, i], k] = value if k >= 0 else -value
    return ConvexProblem(costs, psd=_stacked(blocks))


def read_cbf(path: pathlib.Path) -> ConvexProblem:
    """Linear and second-order cones only. Integrality is dropped."""
    sections: dict[str, list[list[str]]] = {}
    with gzip.open(path, "rt") as file:
        for words in (line.split() for line in file if line.strip() and not line.startswith("#")):
            if len(words) == 1 and words[0].isalpha() and words[0] not in ("MIN", "MAX"):
                section = sections[words[0]] = []
            else:
                section.append(words)
    (n, m), entries = (int(sections[key][0][0]) for key in ("VAR", "CON")), lambda key: sections.get(key, [])[1:]
    q, table = np.zeros(n), np.eye(n + m, n + 1) * (np.arange(n + 1) < n)
    for j, value in entries("OBJACOORD"):
        q[int(j)] = float(value) * (1 if sections["OBJSENSE"] == [["MIN"]] else -1)
    for i, *j, value in entries("ACOORD") + entries("BCOORD"):
        table[n + int(i), int(j[0]) if j else n] = float(value)

    cones = entries("VAR") + entries("CON")
    parts = np.split(table, np.cumsum([int(size) for _, size in cones])[:-1])
    of_kind = lambda name: [part for (kind, _), part in zip(cones, parts, strict=True) if kind == name]
    rotated = [np.vstack([(p[0] + p[1]) / 2**0.5, (p[0] - p[1]) / 2**0.5, p[2:]]) for p in of_kind("QR")]
    ineq = np.vstack([table[:0], *of_kind("L+"), *(-part for part in of_kind("L-"))])
    return ConvexProblem(q, eq=np.vstack([table[:0], *of_kind("L=")]), ineq=ineq, soc=_stacked(of_kind("Q") + rotated))


READERS = {
    "maros_meszaros": read_qp,
    "netlib_feasible": read_lp,
    "netlib_infeasible": read_lp,
    "cblib_socp": read_cbf,
    "sdplib": read_sdpa,
}
