"""What a solve returns.

Equinox saves a pytree as its leaves in order, so the fields here and their order are a file format.
"""

import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ipmjax._backend.unstable import is_traced


class Status(enum.IntEnum):
    """How a solve ended. Compares with `Solution.status`."""

    SUCCESS = 0
    INACCURATE = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    MAX_STEPS = 4
    STALLED = 5
    NONFINITE = 6
    NOT_CONVEX = 7


MESSAGES = {
    Status.SUCCESS: "The solution meets the tolerance.",
    Status.INACCURATE: "The solve stopped a little short of the tolerance. The answer and its derivatives are "
    "usually fit for use. For more digits, try float64, a looser tol or a larger max_steps.",
    Status.INFEASIBLE: "No point that meets the constraints was found. Check their signs (ineq >= 0, "
    "Gx <= h) and that lower <= upper. If they are not convex, there may be one elsewhere: try another start.",
    Status.UNBOUNDED: "The objective falls without limit, or x runs away. Check the objective's "
    "sign, or try adding bounds or a regulariser.",
    Status.MAX_STEPS: "The step limit was reached. Try a larger max_steps, or a start that has about the "
    "size of the answer.",
    Status.STALLED: "The solver stopped making progress at a point that may not be a minimum. Check that the "
    "functions are smooth, with no jump in value or slope, or try float64 or another start.",
    Status.NONFINITE: "The start, the data, a function or a derivative is NaN or infinite. Check the inputs, "
    "and try a start inside the functions' domain, with bounds that keep x there.",
    Status.NOT_CONVEX: "The quadratic objective curves downwards, or is too flat for this method. Try ipmjax.minimize "
    "with method=PrimalDual() for a local minimum.",
}


_KINK_ADVICE = (
    "The solve did not converge. The likely cause is a kink, where the slope jumps: {}. The solver can rewrite abs, "
    "max, norms and the like only where the problem gains by making them smaller, and they do not feed the next "
    "pass of a loop. Write maximum or interp in place of select or piecewise, or else a smooth form: softplus for "
    "relu, sqrt(u**2 + eps) for abs or a norm, logsumexp for max."
)
_NEAR_KINK_ADVICE = "The solve stopped a little short of the tolerance, perhaps on a kink, where the slope jumps: {}."
_MOST_KINKS_NAMED = 3


class Remarks(tuple[str, ...]):
    """Text in a pytree's structure. All are equal, so that it is no part of the structure when two are compared."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remarks)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


def keeps_derivatives(status: Array) -> Array:
    return status <= int(Status.INACCURATE)


class Duals(eqx.Module):
    """Multipliers, each shaped like its constraint and `None` where there is none."""

    ineq: Any = None
    eq: Any = None
    lower: Any = None
    upper: Any = None
    soc: Any = None
    psd: Any = None
    exp: Any = None
    power: Any = None


class Residuals(eqx.Module):
    """The largest violation of each optimality condition, in the problem's own units."""

    primal: Array
    dual: Array
    complementarity: Array

    def __str__(self) -> str:
        if not _is_concrete(self) or np.ndim(self.primal):
            return repr(self)
        return f"primal {self.primal:.1e}, dual {self.dual:.1e}, complementarity {self.complementarity:.1e}"


class Certificate(eqx.Module):
    """Proof of a convex problem's failure, scaled to a largest entry of 1 and otherwise zero.

    For `UNBOUNDED`, `x` is a feasible direction along which the objective falls. For `INFEASIBLE`, `duals`
    marks the constraints that conflict: multiply each by its entry, and the sum is negative whatever x is.
    """

    x: Any
    duals: Duals


class History(eqx.Module):
    """Row k describes the iterate after step k + 1. Rows from `steps` on are NaN."""

    x: Any
    objective: Array
    residuals: Residuals
    mu: Array
    step_length: Array


class Solution(eqx.Module):
    """The result of a solve: a pytree of arrays, so it passes through `jit`, `vmap` and `scan`."""

    x: Any
    objective: Array
    duals: Duals
    status: Array
    steps: Array
    residuals: Residuals
    mu: Array
    certificate: Certificate | None = None
    history: History | None = None
    aux: Any = None
    kinks: Remarks = eqx.field(static=True, default=Remarks(), repr=False)

    @property
    def success(self) -> Array:
        return self.status == int(Status.SUCCESS)

    @property
    def usable(self) -> Array:
        """Whether the derivatives are kept: the status is `SUCCESS` or `INACCURATE`."""
        return keeps_derivatives(self.status)

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a count by status."""
        if is_traced(self.status):
            raise TypeError("message needs a concrete status: return the Solution from jit or vmap first")
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        statuses = [Status(int(code)) for code in codes]
        if np.ndim(self.status) == 0:
            return f"{statuses[0].name}: {self._advice(statuses[0])}"
        tally = ", ".join(f"{count} {status.name}" for status, count in zip(statuses, counts, strict=True))
        advice = [f"{status.name}: {self._advice(status)}" for status in statuses if status != Status.SUCCESS]
        return "\n".join([f"{np.size(self.status)} problems: {tally}.", *advice])

    def _advice(self, status: Status) -> str:
        if len(self.kinks) and status in (Status.MAX_STEPS, Status.STALLED, Status.INACCURATE):
            advice = _NEAR_KINK_ADVICE if status == Status.INACCURATE else _KINK_ADVICE
            return advice.format("; ".join(self.kinks[:_MOST_KINKS_NAMED]))
        return MESSAGES[status]

    def __str__(self) -> str:
        if not _is_concrete(self):
            return repr(self)
        if np.ndim(self.status):
            return f"{self.message}\nsteps: at most {np.max(np.asarray(self.steps), initial=0)}"
        with np.printoptions(precision=6, threshold=12):
            x = jax.tree.map(lambda leaf: _Shown(np.asarray(leaf)), self.x)
            return (
                f"{self.message}\nx: {x}\nobjective: {self.objective:.9g} after {self.steps} steps\n"
                f"residuals: {self.residuals}"
            )


def _is_concrete(tree: Any) -> bool:
    return all(eqx.is_array(leaf) and not is_traced(leaf) for leaf in jax.tree.leaves(tree))


class _Shown:
    """Prints an array inside a container without the word `array`."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __repr__(self) -> str:
        return str(self.array)
