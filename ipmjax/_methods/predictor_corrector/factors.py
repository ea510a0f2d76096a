"""How a convex step's system is regularised, so that it factors."""

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.precision import eps, huge
from ipmjax._iteration.equilibrated import Equilibrated
from ipmjax._kkt.matrices import Factor, Jacobian
from ipmjax._kkt.system import System

RETRY_GROWTH = 30  # of the boost, after a factorisation fails


def regularised(
    data: Equilibrated,
    jacobian: Jacobian,
    weights: Array,
    balance: Array,
    factor: Array | float = 1,
    least: Array | float = 0,
) -> tuple[System, Array]:
    """The system, and the proximal term for its variables. No row or variable gets less than `least`.

    `balance` is the size of the variables over that of the multipliers, which is the unit of a weight.
    """
    rows, like, own = data.rows, weights, jacobian.general.regularisation
    equality = own.convex_equality(like) * (1 if own.exact_equalities else factor)
    relative = jnp.where(rows.mask(rows.eq), equality, factor * own.convex_inequality(like))
    relative = jnp.maximum(jnp.where(rows.mask(rows.bounds), 0, relative), least).astype(like.dtype)
    system = data.system(jacobian, weights, jnp.maximum(relative * balance, 1 / huge(like)))
    return system, jnp.maximum(own.proximal(like), least) / balance


def factorise(system: System, proximal: Array, boost: Array) -> Factor:
    jitter = system.jacobian.general.regularisation.convex_jitter * eps(boost)
    return system.factor(jitter * boost, proximal * boost)


def worth_retrying(factor: Factor, next_boost: Array) -> Array:
    return ~factor.succeeded & (next_boost < 1 / eps(next_boost))
