"""A cone program as CVXPY states it: min x'Px/2 + q'x with Mx + v in a product of cones.

Its rows are equalities, inequalities, and then second-order, semidefinite, exponential and power cones. A
semidefinite cone is its lower triangle by columns, with the entries off the diagonal times sqrt(2).
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.indexing import take
from ipmjax._inputs.arrays import cast
from ipmjax._inputs.layout import cone_block
from ipmjax._inputs.options import Options
from ipmjax._inputs.sparse import Triplets
from ipmjax._methods.predictor_corrector import PredictorCorrector
from ipmjax._problems.quadratic import QuadraticProblem
from ipmjax._rows import Rows
from ipmjax._solution import Duals, Solution
from ipmjax._solve import solve


class ConeSizes(NamedTuple):
    zero: int
    nonnegative: int
    soc: tuple[int, ...]
    psd: tuple[int, ...]
    exp: int
    power: tuple[float, ...]

    @staticmethod
    def of(dims: Any) -> "ConeSizes":
        return ConeSizes(dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d))

    def arrange(self, variables: int) -> tuple[Rows, np.ndarray]:
        """Our rows, in which cones of one width are one block, and which of CVXPY's each is."""
        cones = [("soc", k) for k in self.soc] + [("psd", k) for k in self.psd]
        cones += [("exp", 3)] * self.exp + [("power", 3)] * len(self.power)
        members: dict[tuple[str, int], list[np.ndarray]] = {}
        first = linear = self.zero + self.nonnegative
        for kind, width in cones:
            size = width * (width + 1) // 2 if kind == "psd" else width
            members.setdefault((kind, width), []).append(first + np.arange(size))
            first += size
        blocks = tuple(cone_block(kind, len(each), width) for (kind, width), each in members.items())
        order = np.concatenate([*(rows for each in members.values() for rows in each), np.arange(linear)])
        return Rows(variables, self.zero, self.nonnegative, blocks), order


@dataclasses.dataclass(frozen=True)
class _Layout:
    """x is flat, and `duals.ineq` has every multiplier, in CVXPY's order."""

    sizes: ConeSizes

    def unflatten_x(self, x: Array) -> Array:
        return x

    def unflatten_duals(self, dual: Array) -> Duals:
        return Duals(ineq=take(dual, np.argsort(self.sizes.arrange(0)[1])))

    def flatten_x(self, x: Any, dtype: np.dtype) -> Array:
        return cast(x, dtype)

    def flatten_duals(self, duals: Duals, dtype: np.dtype) -> Array:
        return take(cast(duals.ineq, dtype), self.sizes.arrange(0)[1])


def solve_cone_program(
    sizes: ConeSizes, P: Triplets | None, q: Array, M: Triplets, v: Array, options: Options
) -> Solution:
    """The precision is that of q."""
    rows, order = sizes.arrange(len(q))
    places, split = np.argsort(order)[M.rows], rows.ineq.start

    def part(first: int, end: int) -> tuple[Any, Array]:
        # Rows before `first` are moved past the end, where they are dropped.
        matrix = Triplets((end - first, len(q)), np.where(places < first, end, places - first), M.columns, -M.values)
        return matrix.cleaned(q.dtype), take(cast(v, q.dtype), order[first:end])

    exponents = cast(np.array(sizes.power), q.dtype) if sizes.power else None
    problem = QuadraticProblem(
        rows, None, None, P and P.cleaned(q.dtype), q, *part(split, rows.general), *part(0, split), exponents=exponents
    )
    options = options._replace(method=options.method or PredictorCorrector())
    return solve(problem, jnp.zeros_like(q), _Layout(sizes), options)
