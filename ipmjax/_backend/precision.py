"""Every threshold that depends on the precision, with its reason. Each is called with an array of the solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class ByPrecision(NamedTuple):
    float64: float
    float32: float

    @staticmethod
    def both(value: float) -> "ByPrecision":
        return ByPrecision(value, value)

    def __call__(self, like: Array) -> float:
        return self.float64 if like.dtype == jnp.float64 else self.float32


def eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def rounding(like: Array) -> float:
    """The error that a sum may carry, relative to its terms: 3e-13 in float64 and 3e-6 in float32."""
    return eps(like) ** 0.8


huge = ByPrecision(1e60, 1e18)  # a weight that acts as infinity, and whose square is still finite

# Stopping. Sizes are in the problem's own units.
DEFAULT_TOL = ByPrecision(1e-8, 1e-5)
PAIR_SHARE = ByPrecision(1.0, 0.01)  # of tol. Beside a weakly active row, x is only within the square root of the gap
SMALLEST_SIZE = ByPrecision(1e-6, 1e-4)  # of a variable, so that a solution of 0 can be reached
SMALLEST_OBJECTIVE = ByPrecision(1e-60, 1e-18)  # of the objective's scale, so that exp(-x) ends
FLATTEST_DIRECTION = ByPrecision(1e-7, 1e-2)  # tol times this is about rounding error, beside the diagonal's curvature
RESOLVED_SIZE = ByPrecision(1e-5, 1.0)  # the most that a variable near 0 counts for in the terms of a convex row
CONVEX_DUAL_ROUNDING = ByPrecision(30, 1)  # times `rounding`: what late convex steps can hold the gradient to
CERTIFICATE = ByPrecision(1e-8, 1e-4)  # how exactly a ray must cancel its terms
CONE_IMBALANCE = ByPrecision(1e5, 30)  # with more, the rounding of a cone's large entries shows in the objective
LEVELLED_OFF = ByPrecision(1e8, 1e7)  # an x this large, with no slope left, is on its way to an infimum
DIVERGED = ByPrecision(1e20, 1e10)  # more than a unit that was read from a rounding error can explain
DIVERGED_AND_STALLED = ByPrecision(1e11, 1e6)  # along a curve, rounding ends the steps sooner
FARTHEST_ROW = ByPrecision(1e60, 3e13)  # a bound with more room than this is left out, and so is a convex row
RUNAWAY_DUAL = ByPrecision(1e10, 1e6)  # times the gradient

# A dense step that is quicker than this is not worth looking for sparsity. On a TPU it also loses fewer digits.
WORTH_SPARSE_NANOSECONDS = ByPrecision(1e6, 1e7)

# Steps.
NEAREST_FRACTION = ByPrecision(1 - 1e-8, 0.999)  # of the way to the boundary. What remains keeps half its digits
CONVEX_NEAREST_FRACTION = ByPrecision(0.9999, 0.999)  # the same where the step is not refined
MOST_ESTIMATE = ByPrecision(1e6, 1e5)  # of a first multiplier. A larger one may only start restoration again
NEWTON_ACCURACY = ByPrecision(1e-9, 1e-4)  # relative, at which refinement stops
JAMMED_ACCURACY = ByPrecision(1e-9, 1e-9)  # the same after a very short step: in float32, for as long as it pays
KRYLOV_ACCURACY = ByPrecision(1e-8, 1e-5)  # the same, for a derivative that has only Hessian-vector products
CONVEX_ACCURACY = ByPrecision(1e-9, 1e-3)  # the same, for a factor that is regularised more
SPARSE_CONVEX_ACCURACY = ByPrecision(1e-4, 1e-3)  # the same, where each further digit takes many Krylov passes
SPARSE_NEWTON_ACCURACY = ByPrecision(1e-5, 1e-4)  # likewise, for a nonlinear step
WEAK_CURVATURE = ByPrecision(1e-10, 1e-4)  # beside the variables' own, and ten times DERIVATIVE_SHIFT

# The exact finish.
SIGN_NOISE = ByPrecision(1e-8, 1e-4)  # a slack or multiplier this far below 0, beside its interior value, counts as 0
FINISH_ACCURACY = ByPrecision(1e-10, 1e-5)  # relative, at which the refinement of a try stops

# Regularisation that does not depend on the KKT solver.
LINK_REGULARISATION = ByPrecision(1e-5, 1e-3)  # of an equality's: a trajectory's links have no Schur complement
MOST_REGULARISATION = ByPrecision(1e4, 1e2)  # the factor by which a convex solve may raise it
ACTIVE_ROW_REGULARISATION = ByPrecision(1e-10, 1e-4)
DERIVATIVE_DEPENDENT = ByPrecision(1e-8, 1e-3)  # for dependent equalities, whose multipliers have no other bound
DERIVATIVE_SHIFT = ByPrecision(1e-11, 1e-5)  # of a variable, so that a singular matrix factors
EVENED_COMPLIANCE = ByPrecision(1e5, 1e2)  # the most by which a row's regularisation follows its cone's
WEAK_COST = ByPrecision(1e-9, 1e-4)  # beside the largest. Below it, the proximal term falls in proportion
LEAST_PAIR_RATIO = ByPrecision(1e-30, 1e-12)  # of a multiplier to its slack, so that a row's weight is finite


class Regularisation(NamedTuple):
    """The amounts that depend on the KKT solver.

    A row's is relative to its natural weight. Less would swamp the Hessian's digits when the row is eliminated; more
    would leave refinement too much to do.
    """

    exact_equalities: bool
    equality: ByPrecision
    convex_equality: ByPrecision
    derivative_equality: ByPrecision
    proximal: ByPrecision  # of a variable in a convex step
    convex_jitter: float  # of each pivot in a convex step, times eps and its terms
    pivot: ByPrecision  # of a variable in any other factor
    jitter: ByPrecision  # of each pivot there, times eps and its terms
    start_boost: float = 1e4  # of `proximal`, since the start's system has no barrier to make it definite
    inequality: ByPrecision = ByPrecision(1e-11, 3e-5)
    convex_inequality: ByPrecision = ByPrecision(1e-11, 1e-5)
    derivative_inequality: ByPrecision = ByPrecision(1e-9, 1e-4)  # a Krylov method refines it, and removes more
    finish: ByPrecision = ByPrecision(1e-8, 3e-4)  # its own error and the factor's are equal, so each pass gains most


# A Schur complement makes the equalities exact, so they can take much, and they stiffen the variables first.
WITH_SCHUR_COMPLEMENT = Regularisation(
    exact_equalities=True,
    equality=ByPrecision(1e-6, 3e-3),
    convex_equality=ByPrecision(1.0, 1.0),
    derivative_equality=ByPrecision(1e-4, 1e-2),
    proximal=ByPrecision(1e-13, 1e-6),
    convex_jitter=4,
    pivot=ByPrecision(0.0, 0.0),
    jitter=ByPrecision(16, 4),
)
# In a fixed order, any pivot may be little but its regularisation, and only refinement removes that. A variable
# with no curvature adds 1 / pivot to its rows, so `equality * pivot` must reach eps to survive the rounding of that.
# In float32 so much would stall refinement, and the jitter alone covers the rounding.
WITH_STATIC_PIVOTS = Regularisation(
    exact_equalities=False,
    equality=ByPrecision(1e-8, 3e-5),
    convex_equality=ByPrecision(3e-10, 3e-5),
    derivative_equality=ByPrecision(1e-9, 1e-4),
    proximal=ByPrecision(1e-11, 3e-5),
    convex_jitter=0,
    pivot=ByPrecision(3e-8, 3e-5),
    jitter=ByPrecision(1, 1),
)
# float32 data in a float64 factor. The right-hand side is still rounded, and a flat direction or a dependent row
# divides that error by its regularisation. So `convex_equality` stays, and `proximal` falls only to that of a dense
# factor: with less, degenerate LPs end short and free variables drift.
WITH_WIDENED_PIVOTS = WITH_STATIC_PIVOTS._replace(
    equality=ByPrecision.both(3e-10),
    derivative_equality=ByPrecision.both(1e-8),
    proximal=ByPrecision.both(1e-6),
    start_boost=3e5,  # the same term as without widening. With less, a membrane over an obstacle takes 24 steps, not 14
    pivot=ByPrecision.both(3e-7),
    inequality=ByPrecision.both(1e-8),
    convex_inequality=ByPrecision.both(1e-8),
    derivative_inequality=ByPrecision.both(1e-8),
    finish=ByPrecision.both(3e-6),
)
