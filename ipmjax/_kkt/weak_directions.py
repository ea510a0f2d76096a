"""Solves along directions whose curvature a stored Hessian loses in rounding.

A fit's Hessian is about J'J. Rounding its entries hides any curvature below eps times the largest. Autodiff multiplies
a vector by J first, which keeps curvature down to eps squared. So conjugate gradients with those products find the rest
of a step, with the stored Hessian's factor as their preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import repeat, scan, select, while_loop
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._kkt.conjugate_gradients import project
from ipmjax._kkt.inertia import irregular
from ipmjax._kkt.matrices import ExplicitHessian, Factor, Hessian
from ipmjax._kkt.system import Step, System

_PIVOT_NOISE = 30  # times eps and what the rows add to a pivot
_LEAST_CURVATURE = 100  # times eps squared. Below it, a direction is flat
_NOISE = 2  # times eps and the terms of the right-hand side
_PROGRESS = 0.5  # the residual must fall by this factor to count. Along a flat direction it never does, and x runs away
_MOST_PASSES = 100
_DIFFERENCE = 0.1  # times sqrt(eps), in the variables' sizes

Product = Callable[[Array], Array]


class _Search(NamedTuple):
    best: Step
    error: Array  # of `best`
    point: Step
    residual: Array
    direction: Step
    passes: Array
    more: Array


class WeakDirections(NamedTuple):
    system: System
    factor: Factor  # of that system, or of one with more on its diagonal
    stiffness: Array  # of each variable: the curvature that its rounding errors are relative to

    def exist(self) -> Array:
        """One step of inverse iteration shows them. The factor also loses what is slight beside its active rows."""
        system, force = self.system, jnp.sqrt(self.stiffness) * irregular(self.stiffness)
        step = system.estimate(self.factor, Step(force, jnp.zeros_like(system.weights))).primal
        from_rows = system.jacobian.squares().apply_transposed(1 / (system.weights + system.regularisation))
        doubt = precision.WEAK_CURVATURE(step) * self.stiffness + _PIVOT_NOISE * eps(step) * from_rows
        return (step @ force > 0) & (step @ force < doubt @ step**2)

    def correct(
        self, step: Step, right: Step, product: Product, terms: Array, wanted: Array | bool = True
    ) -> tuple[Step, Array]:
        """Improves a `step` that meets the rows, and says whether the search left only rounding error.

        `terms` is the size of those in `right.primal`. No `product` is taken unless it is `wanted` and they exist.
        """
        system, size = self.system, lambda force: largest(force / jnp.sqrt(self.stiffness))
        goal = _NOISE * eps(terms) * size(terms)

        def advance(last: _Search) -> _Search:
            (primal, dual), first = last.direction, last.passes == 0
            image = product(primal) + system.diagonal * primal - system.jacobian.apply_transposed(dual)
            curvature = primal @ image
            curved = first | (curvature > _LEAST_CURVATURE * eps(image) ** 2 * self.stiffness @ primal**2)
            length = jnp.where(first, 1, primal @ last.residual / curvature)
            moved = last.point.plus(last.direction, length), last.residual - length * image
            point, residual, descent = self._project(*moved)
            error = size(residual)
            better = curved & ((error < _PROGRESS * last.error) | (error <= goal))
            return _Search(
                best=select(better, point, last.best),
                error=jnp.where(better, error, last.error),
                point=point,
                residual=residual,
                direction=descent.plus(last.direction, jnp.where(first, 0, -image @ descent.primal / curvature)),
                passes=last.passes + 1,
                more=curved & (error > goal) & (last.passes < _MOST_PASSES),
            )

        # The first pass goes from 0 to `step`, so that the product is compiled only once.
        start = _Search(
            best=step,
            error=jnp.full_like(goal, jnp.inf),
            point=step.times(0),
            residual=right.primal,
            direction=step,
            passes=jnp.int32(0),
            more=wanted & self.exist(),
        )
        search = while_loop(lambda last: last.more, advance, start)
        return search.best, search.error <= goal

    def _project(self, point: Step, residual: Array) -> tuple[Step, Array, Step]:
        """It takes two rounds, because a regularised row gives way to the force that the first one removes."""
        rigid = self.system.weights <= self.system.regularisation
        again = lambda last: project(self.system, self.factor, rigid, *last[:2])
        return repeat(2 if len(rigid) else 1, again, (point, residual, point))


def has_weak_curvature(hessian: Hessian, sizes: Array, free: Array) -> Array:
    """Along some mix of the `free` variables that have any, whether or not the rows allow it."""
    assert isinstance(hessian, ExplicitHessian)
    scaled = hessian.restrict(free).scale_variables(sizes)
    weak = precision.WEAK_CURVATURE(sizes) * scaled.row_sizes()
    return ~scaled.add_diagonal(jnp.where(weak > 0, -weak, 1)).is_positive_definite()


def product_after(
    step: Array, product_at: Callable[[Array, Array], Array], x: Array, sizes: Array, box: tuple[Array, Array]
) -> Product:
    """With the Hessian at `x + step`, by a finite difference, for a step that may be too short to change x.

    A long step is followed only so far that the difference stays linear.
    """
    length = largest(step / sizes) / (_DIFFERENCE * eps(x) ** 0.5)
    points, share = jnp.stack([x, jnp.clip(x + step / positive_or(length, 1), *box)]), jnp.minimum(length, 1)
    # A loop, since a user's callback may have no rule for `vmap`.
    both = lambda vector: scan(lambda _, point: (None, product_at(point, vector)), None, points)[1]
    return lambda vector: jnp.stack([1 - share, share]) @ both(vector)
