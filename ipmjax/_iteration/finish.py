"""The exact finish: a guess of the active rows, tried in place of an interior step.

A try is the method's own Newton step from a point where one member of each pair of slack and multiplier is nearly 0.
It is kept only if it passes the stopping test with every sign right. Otherwise the interior point stands, and the rows
with the wrong sign change sides, as in Hintermueller, Ito and Kunisch's primal-dual active set method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import select
from ipmjax._cones.product import Cones
from ipmjax._iteration.method import RUNNING, Progress, first_status
from ipmjax._solution import Status

_MOST_TRIES = 5
_MOST_WRONG, _MOST_WRONG_SHARE = 4, 0.1  # rows after a first try, and beyond those a share of all the pairs
_DECISIVE_RATIO = 1e4  # between a slack and its multiplier. Short of it, x is far less accurate than its residuals
_BLAMED_SHARE = 0.01  # of the most doubtful wrong row's ratio of slack and multiplier


def disparity(first: Array, second: Array) -> Array:
    """The larger over the smaller."""
    return jnp.maximum(first, second) / jnp.minimum(first, second)


def is_decided(slack: Array, dual: Array) -> Array:
    """Whether the smaller of each pair can be taken for 0."""
    return ~(disparity(slack, dual) <= _DECISIVE_RATIO)


class Finish(NamedTuple):
    active: Array
    tries_left: Array  # 0 while interior steps are taken
    most_wrong: Array  # the next try must have no more wrong signs than this, or the guess is given up

    @staticmethod
    def idle(cones: Cones) -> "Finish | None":
        """`None` with a curved cone, whose boundary is no finite set of rows to choose from."""
        if cones.needs.centring or not cones.blocks[-1].size:
            return None
        return Finish(jnp.zeros_like(cones.paired), jnp.int32(0), jnp.int32(0))

    @property
    def trying(self) -> Array:
        return self.tries_left > 0

    def begin(self, wanted: Array, active: Array, progress: Progress) -> tuple["Finish", Progress]:
        """If `wanted`, a solve that has just succeeded goes on, and falls back on that success.

        It has no interior steps left to improve its guess, so it does not give up after a poor first try.
        """
        solved = wanted & (progress.status == int(Status.SUCCESS))
        most_wrong = jnp.where(solved, jnp.int32(len(active)), _MOST_WRONG + int(_MOST_WRONG_SHARE * len(active)))
        progress = progress._replace(status=jnp.where(solved, RUNNING, progress.status), solved=solved)
        return Finish(active, jnp.where(wanted, jnp.int32(_MOST_TRIES), 0), most_wrong), progress

    def start(self, slack: Array, dual: Array, cones: Cones, shrink: float) -> tuple[Array, Array]:
        """The pair that a step starts from. An interior step's is unchanged."""
        active, inactive = self.trying & self.active, self.trying & cones.paired & ~self.active
        return jnp.where(active, shrink * slack, slack), jnp.where(inactive, shrink * dual, dual)

    def end(self, slack: Array, dual: Array, cones: Cones) -> tuple[Array, Array]:
        """The pair that a try offers: exactly complementary, and with no negative entry."""
        slack, dual = self.start(slack, dual, cones, 0)
        return jnp.maximum(slack, 0), cones.keep(jnp.maximum(dual, 0), dual)

    def rows_to_exchange(self, before: tuple[Array, Array], after: tuple[Array, Array], cones: Cones) -> Array:
        """Active rows whose multiplier is negative, and others that are violated. Empty only if there are none.

        One row too many can turn the signs of all, so only those are blamed that the interior point left most in doubt.
        """
        old, new = select(self.active, (before[1], after[1]), (before[0], after[0]))
        wrong = cones.paired & ~(new >= -precision.SIGN_NOISE(new) * old)
        doubt = jnp.where(wrong, 1 / disparity(*before), 0)
        return wrong & ~(doubt < _BLAMED_SHARE * jnp.max(doubt))

    def judge(self, error: Array, wrong: Array, progress: Progress) -> tuple[Array, "Finish", Progress]:
        """Whether a try is exact, and what follows it. Only an exact try moves x, and counts as a step."""
        count = jnp.sum(wrong, dtype=jnp.int32)
        exact, promising = (error <= 1) & (count == 0), (count > 0) & (count <= self.most_wrong)
        finish = Finish(self.active ^ wrong, jnp.where(promising, self.tries_left - 1, 0), count + 1)
        status = first_status((exact | (~finish.trying & progress.solved), Status.SUCCESS))
        finished = progress.after_step(status, error, progress.mu, jnp.ones_like(error))
        return exact, finish, select(exact, finished, progress._replace(status=status))
