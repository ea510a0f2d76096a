"""Where a step's Hessian comes from: autodiff, or the latest steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import all_finite
from ipmjax._backend.precision import eps
from ipmjax._kkt.low_rank import CompactBFGS
from ipmjax._kkt.matrices import Hessian
from ipmjax._methods.primal_dual.state import State, Subproblem, Trial

_PAIRS = 8
_LEAST_CURVATURE = 0.2  # Powell's damping: one update leaves at least this share of the curvature along its step


class Secants(NamedTuple):
    """A ring of steps and the changes of the Lagrangian's gradient along them. An unused pair is 0."""

    steps: Array
    changes: Array
    products: Array  # of each step with each change
    curvatures: Array  # along each step
    first: Array  # the diagonal that the pairs update
    updates: Array


class ExactHessian(Subproblem):
    def first_secants(self) -> None:
        return None

    def at(self, state: State) -> Hessian:
        return self.scaled.hessian(state.model.x, state.dual, state.objective_weight)

    def learn(self, before: State, trial: Trial, hessian: Hessian) -> Trial:
        return trial


class LimitedMemory(Subproblem):
    """L-BFGS. It is positive definite, so it sees no saddle, and in restoration it gives way to Gauss-Newton."""

    def first_secants(self) -> Secants:
        x = self.scaled.first_model.x
        pairs, products = jnp.zeros((_PAIRS, len(x)), x.dtype), jnp.zeros((_PAIRS, _PAIRS), x.dtype)
        return Secants(
            steps=pairs,
            changes=pairs,
            products=products,
            curvatures=jnp.full(_PAIRS, jnp.inf, x.dtype),
            first=jnp.full_like(x, self.scaled.derivative_sizes.objective),
            updates=jnp.int32(0),
        )

    def at(self, state: State) -> Hessian:
        secants = state.secants
        weight = jnp.where(state.restoring, eps(state.mu), 1).astype(state.mu.dtype)
        return CompactBFGS(
            first=weight * secants.first,
            steps=secants.steps,
            changes=weight * secants.changes,
            ages=(secants.updates - 1 - jnp.arange(_PAIRS, dtype=jnp.int32)) % _PAIRS,
            products=weight * secants.products,
            least=weight * secants.first * jnp.minimum(1, jnp.min(secants.curvatures)),
        )

    def learn(self, before: State, trial: Trial, hessian: Hessian) -> Trial:
        old, after = before.secants, trial.state
        gradient = lambda model: (
            model.gradient - model.jacobian.general.apply_transposed(after.dual[: self.rows.general])
        )
        step = after.model.x - before.model.x
        change = jnp.where(self.scaled.free, gradient(after.model) - gradient(before.model), 0)
        expected = hessian.apply(step)
        found, modelled = step @ change, step @ expected
        blend = jnp.where(
            found < _LEAST_CURVATURE * modelled, (1 - _LEAST_CURVATURE) * modelled / (modelled - found), 1
        )
        change = blend * change + (1 - blend) * expected
        found = step @ change
        useful = trial.accepted & ~before.restoring & (found > 0) & all_finite(change)

        first = _next_diagonal(old.first, step, change)
        slot = old.updates % _PAIRS
        put = lambda table, row: table.at[slot].set(jnp.where(useful, row, table[slot]))
        steps, changes = put(old.steps, step), put(old.changes, change)
        secants = Secants(
            steps=steps,
            changes=changes,
            products=put(put(old.products, changes @ step).T, steps @ change).T,
            curvatures=put(old.curvatures, found / (step @ (first * step))),
            first=jnp.where(useful, first, old.first),
            updates=old.updates + useful,
        )
        return trial._replace(state=after._replace(secants=secants))


def _next_diagonal(first: Array, step: Array, change: Array) -> Array:
    """The diagonal of the BFGS update of `first`, scaled to the latest pair (Gilbert and Lemarechal, 1989)."""
    found = step @ change
    first = first * (change @ (change / first)) / found
    share = first * step**2
    return first * jnp.maximum(1 - share / jnp.sum(share), eps(first)) + change**2 / found
