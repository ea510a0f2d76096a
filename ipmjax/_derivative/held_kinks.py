"""Which kinks in equalities stay lifted for the derivative.

An equality may hold with nothing pressing on it, as in a perfect fit. Its hidden rows then count as inactive, and would
let x leave it. The function as written is exact for every entry that its own rows do not hold on its kink.
"""

import jax.numpy as jnp
from jax import Array, lax

from ipmjax._backend.indexing import sum_at
from ipmjax._iteration.accuracy import Scales
from ipmjax._kkt.inertia import irregular
from ipmjax._problems.lifted import Kinks, Level
from ipmjax._problems.problem import Point

_LEAST_PRESSURE = 10  # times tol


def held_entries(kinks: Kinks, point: Point, scales: Scales, tol: Array, smoothed: bool) -> Array | None:
    """Flags, or `None` if there is no trial. If the derivative is `smoothed`, firm pressure counts off a kink too."""
    if Level.TRIAL not in kinks.levels:
        return None
    kinks, (x, _, dual), (sizes, objective), tol = lax.stop_gradient((kinks, point, scales, tol))
    reach, owners = jnp.sqrt(tol), kinks.owners.variables
    gaps, changes = kinks.gaps_and_changes(x, jnp.int32(Level.EXACT), reach * sizes * irregular(x))
    work = sizes * sum_at(len(x), owners, jnp.abs(dual[: len(owners)]))
    pressure = sum_at(len(gaps), kinks.entries, work[kinks.written.rows.variables :]) / objective
    # As for any row, an active one has less room than multiplier.
    held = (gaps < jnp.minimum(1, pressure / reach) * changes) & (pressure > _LEAST_PRESSURE * tol)
    return held | (smoothed & (pressure > reach))
