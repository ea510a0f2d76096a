"""The state of a convex solve, and a step from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import positive_or
from ipmjax._backend.precision import eps
from ipmjax._iteration.accuracy import Allowance
from ipmjax._iteration.convex_stopping import Assessment
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._iteration.finish import Finish
from ipmjax._iteration.method import Answer, Progress
from ipmjax._problems.problem import Point


class State(NamedTuple):
    progress: Progress  # its error is that of `best`
    point: Point
    kappa: Array  # the embedding's slack in the duality gap
    assessment: Assessment
    best: Answer
    best_measures: Array  # the lowest error, infeasibility and unboundedness so far
    idle_steps: Array
    centring_steps: Array
    regularisation: Array  # a factor on that of the rows. Raising it moves error from the dual residual to the primal
    boost: Array  # a factor on that of the variables, which is 1 unless this step has failed to factor
    embedded: Array  # whether steps use the embedding and refinement
    descent: Array  # a direction of unbounded descent, once one is known; else 0
    finish: Finish | None
    finish_level: Array  # the next guess of the active rows waits until mu is below this

    @staticmethod
    def at(data: Equilibrated, point: Point, progress: Progress, descent: Array | None = None) -> "State":
        kappa, seeking = positive_or(mean_gap(data, point), eps(point.x)), descent is not None
        return State(
            progress=progress,
            point=point,
            kappa=kappa,
            assessment=Assessment.first(data.residual(point, jnp.zeros_like(data.q) if seeking else data.q)),
            best=Answer(point, Allowance.first(point.x, point.dual)),
            best_measures=jnp.full(3, jnp.inf, kappa.dtype),
            idle_steps=jnp.int32(0),
            centring_steps=jnp.int32(0),
            regularisation=jnp.ones_like(kappa),
            boost=jnp.ones_like(kappa),
            embedded=jnp.array(seeking),
            descent=jnp.zeros_like(point.x) if descent is None else descent,
            finish=Finish.idle(data.cones),
            finish_level=jnp.full_like(kappa, jnp.inf),
        )

    @property
    def finishing(self) -> Array:
        return jnp.array(False) if self.finish is None else self.finish.trying

    @property
    def seeking_feasibility(self) -> Array:
        """A descent direction proves nothing without a feasible point, so the search goes on with q = 0."""
        return jnp.any(self.descent != 0)


class Direction(NamedTuple):
    x: Array
    slack: Array
    dual: Array
    tau: Array
    kappa: Array
    share: Array  # of the residuals, that a full step removes


class Move(NamedTuple):
    """Where a step ends, with tau divided out."""

    point: Point
    kappa: Array
    length: Array
    promised: Array  # the factor by which the residuals should have fallen

    @staticmethod
    def along(start: Point, kappa: Array, direction: Direction, length: Array) -> "Move":
        (x, slack, dual), shrink = start, 1 / (1 + length * direction.tau)
        point = Point(
            x + shrink * length * direction.x,
            shrink * (slack + length * direction.slack),
            shrink * (dual + length * direction.dual),
        )
        kappa = shrink * (kappa + length * direction.kappa)
        return Move(point, kappa, length, promised=shrink * (1 - length * direction.share))


def mean_gap(data: Equilibrated, point: Point) -> Array:
    """The barrier level mu of a point."""
    return point.slack @ point.dual / jnp.maximum(1, data.cones.degree(point.x))
