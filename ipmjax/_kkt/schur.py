"""The Schur complement that turns penalised equalities into exact ones.

K holds Je'Je / (w + regularisation) for rows Je dx + w y = r. Writing y = gain * force, with
gain = 1 + w / regularisation, leaves (Je inv(K) Je' + w gain) force = r - Je dx0, where dx0 is the penalised step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import Cholesky, add_diagonal, cholesky
from ipmjax._backend.precision import eps

DEPENDENT_PIVOT = 30  # times its shift. A pivot below this is little but the shift


class Schur(NamedTuple):
    factor: Cholesky
    gain: Array
    dependent: Array


def factor_schur(complement: Array, weights: Array, regularisation: Array, jitter: Array) -> Schur:
    gain = 1 + weights / regularisation
    diagonal = jnp.sum(jnp.where(jnp.eye(len(complement), dtype=bool), complement, 0), axis=1)
    # Relative to the diagonal for dependent rows, and absolute for rows of zeros.
    shift = jitter * (diagonal + eps(complement) * regularisation)
    factor = cholesky(add_diagonal(complement, weights * gain + shift))
    return Schur(factor, gain, factor.pivots <= DEPENDENT_PIVOT * shift)
