"""When a nonlinear problem counts as solved, violated or divergent. docs/statuses.md says the same in words."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.control import select
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps, rounding
from ipmjax._iteration.accuracy import Allowance, Scales, local_scales, pair_share, sliding_error, squares_terms
from ipmjax._iteration.scaled import Model, Scaled
from ipmjax._iteration.valleys import (
    LastStep,
    Lows,
    left_to_gain,
    may_leave_corner,
    ridge_error,
    settled_within,
    still_gaining,
)
from ipmjax._kkt.matrices import Hessian

DAMPING = 1e-5  # kappa_d of Waechter and Biegler: the pull towards a bound, over mu
_ROW_SHARE = 0.1  # of the tolerance. A row's terms add up to much more than its value
_CURVATURE_SHARE = 0.01  # likewise, for the terms of the Hessian times x
_SIZE_FLOOR = 1e-2  # of the largest variable's size, for measuring a row
_MOST_BOUGHT = 1e-3  # of the objective, by violations that pass for rounding
_MISALIGNMENT = 100  # how far s o z may be from a multiple of e in a curved cone, beside its gap
_LARGE_MULTIPLIERS = 100  # s_max of their equation (5). Beyond it, the gradient's residual is discounted
NEAR_THE_START = 100  # times the first size of x
_STILL_FALLING = 1e-3  # the slope times x, over the fall so far. For -log(x) at 1e20 it is 0.02
UNSETTLED = 2.0  # the least error while the objective still descends
_VIOLATION_WEIGHT, _GAIN_WEIGHT = 0.1, 30.0  # beside mu: of a violation, and of what the objective gains by it


class Errors(NamedTuple):
    """The first three are the worst residuals as multiples of what the tolerance allows."""

    primal: Array
    dual: Array
    complementarity: Array
    primal_excess: Array  # the largest residual beyond its allowance, in the objective's unit, to compare with mu
    dual_excess: Array
    least_mu: Array  # a barrier level low enough to meet the tolerance
    allowance: Allowance
    flat: Array  # some variable has almost no slope or curvature, so derivatives cannot show a minimum
    inert: Array  # for each variable: it has no effect that counts here
    slope_left: Array  # of the Lagrangian, along the last step
    lows: Lows | None = None

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.complementarity)

    @property
    def excess(self) -> Array:
        return jnp.maximum(self.primal_excess, self.dual_excess)


class Divergence(NamedTuple):
    certain: Array
    if_stalled: Array


class Stopping:
    """Each residual may be `tol` of its scale, plus the rounding error of its terms.

    Terms that cancel inside a function do not show in its derivatives. So once Newton's step is short, which says
    that x is near the answer, a residual may also have the rounding error that the function had at the start.
    """

    def __init__(self, scaled: Scaled, slacks: bool = True) -> None:
        """`slacks` says that the method has slack variables, apart from the constraints' values."""
        self.scaled, self.slacks, self.cones, self.tol = scaled, slacks, scaled.cones, scaled.request.tol
        self.start = scaled.derivative_sizes
        self.first_size = jnp.maximum(1, largest(scaled.first_model.x))

    def errors(
        self,
        model: Model,
        slack: Array,
        dual: Array,
        last: LastStep,
        objective_weight: Array | float = 1,
        violation: Array | None = None,
        by_strongest: Array | bool = False,
        damping: Array | float = 0,
        most_scale: Array | float = jnp.inf,
    ) -> Errors:
        """`by_strongest` lets that variable set the objective's scale. `damping` is its share of the gradient."""
        model = model._replace(objective=objective_weight * model.objective, gradient=objective_weight * model.gradient)
        magnitudes, curvature = model.jacobian.magnitudes(), last.hessian.magnitudes()
        pull = magnitudes.apply_transposed(jnp.abs(dual))
        force = jnp.abs(model.gradient) + pull
        sizes, scale = local_scales(model.x, model.gradient, force, curvature.diagonal())
        far = self._levelled_off(model)
        scale = jnp.where(far, jnp.maximum(scale, 1), scale)
        scale = jnp.where(by_strongest, jnp.maximum(scale, largest(model.gradient * sizes)), scale)
        scale = jnp.minimum(scale, most_scale)
        scales, short = Scales(sizes, scale), largest(last.direction / sizes) <= jnp.sqrt(self.tol)
        near = short & (last.shift == 0)  # a shift makes any step short

        violation = model.values - slack if violation is None else violation
        primal = jnp.abs(violation)
        taken_up = jnp.where(objective_weight > 0, 0, jnp.abs(model.values))  # by the multipliers, in restoration
        row_terms = self.cones.pool(jnp.max, magnitudes.apply(jnp.abs(model.x)) + jnp.abs(slack) + taken_up)
        # Growing multipliers shrink the sizes, and a row that tightened with them would make them grow further.
        floored = jnp.maximum(sizes, _SIZE_FLOOR * jnp.minimum(1, largest(sizes)))
        row_sizes = jnp.where(far, 0, self._row_sizes(model, magnitudes.apply(floored)))
        primal_allowed = self._rows_allowed(row_sizes, row_terms, short)
        primal_error = largest(primal / primal_allowed)
        if not model.jacobian.general.regularisation.exact_equalities:
            bought = self._bought_by_rounding(model, violation, dual, row_terms, scale)
            # Squared, since INACCURATE allows hundreds of times an error, which here would be much of the objective.
            primal_error = jnp.maximum(primal_error, objective_weight * bought**2)
        imbalance = jnp.where(self.scaled.free, model.gradient - model.jacobian.apply_transposed(dual), 0)
        stationarity = jnp.abs(imbalance)
        dual_allowed = self._gradient_allowed(model, scales, force, curvature, short, near)
        first_scale = self.start.objective * jnp.minimum(1, largest(sizes))  # the start may overstate the sizes
        fall = jnp.abs(self.scaled.first_model.objective - model.objective) + first_scale
        sliding = jnp.where(last.resolved, 0, sliding_error(stationarity, model.gradient, sizes, fall, self.tol))
        sliding = jnp.maximum(sliding, ridge_error(last, stationarity, sizes, fall, self.tol))
        settled = settled_within(last, model.x, model.objective, sizes, pull, self.tol)
        unsettled = left_to_gain(last, model.objective, sizes) > settled
        descending = ((still_gaining(last, scales, self.tol) & ~near) | unsettled) & ~far
        target = objective_weight * self.scaled.target_mu
        count = jnp.maximum(1, jnp.sum(self.scaled.on, dtype=sizes.dtype))
        slack_terms = slack if self.slacks else self.cones.keep(row_terms)
        most_pair = (settled + self.tol * sizes @ pull) / count  # the rows' own tolerance leaves the second term open
        pair_allowed = self._pairs_allowed(scale, most_pair, target, slack_terms, dual)

        discount = jnp.maximum(1, jnp.sum(jnp.abs(dual)) / (_LARGE_MULTIPLIERS * count))
        # Summed with their signs, the huge multipliers of a set with no interior cancel.
        gain = -dual @ (violation + slack) - jnp.abs(dual) @ primal_allowed
        flat, inert = self._flat_variables(model, force, curvature, scale)
        errors = Errors(
            primal=primal_error,
            dual=jnp.maximum(largest(stationarity / dual_allowed), jnp.maximum(sliding, UNSETTLED * descending)),
            complementarity=largest(self.off_centre(slack, dual, target)) / pair_allowed,
            primal_excess=jnp.maximum(
                _VIOLATION_WEIGHT * jnp.max(primal - primal_allowed, initial=0), _GAIN_WEIGHT * gain
            ),
            dual_excess=jnp.max((stationarity - dual_allowed - damping) * sizes, initial=0) / discount,
            least_mu=jnp.where(target > 0, target, pair_allowed / 10 / jnp.maximum(1, DAMPING * largest(sizes))),
            allowance=Allowance(scales, dual_allowed, primal_allowed),
            flat=jnp.any(flat),
            inert=inert,
            slope_left=imbalance @ last.direction,
        )
        if last.lows is None:
            return errors
        steep = (stationarity @ sizes > jnp.sqrt(self.tol) * fall) & ~far
        counted = steep & (errors.worst <= UNSETTLED) & (objective_weight > 0)
        lows = select(counted, last.lows.after(model.objective, scales, self.tol), last.lows)
        doubt = UNSETTLED * (steep & may_leave_corner(last, lows))
        return errors._replace(dual=jnp.maximum(errors.dual, doubt), lows=lows)

    def _flat_variables(self, model: Model, force: Array, curvature: Hessian, scale: Array) -> tuple[Array, Array]:
        """Those with little effect as measured at the start, since the scales here shrink with the derivatives. And
        of those, the ones that have little beside the objective as it is now.
        """
        if self.scaled.problem.is_quadratic:
            return (jnp.zeros(len(force), bool),) * 2
        size = jnp.maximum(1, jnp.abs(model.x))
        effect, little = size * (force + size * curvature.diagonal()), jnp.sqrt(self.tol)
        flat = self.scaled.free & (effect <= little * self.start.objective)
        return flat, flat & (effect <= little * jnp.abs(model.objective) + self.tol * scale)

    def _row_sizes(self, model: Model, by_slope: Array) -> Array:
        """A curved row may lose all its slope, as a product does at 0. Then no violation of it counts as small."""
        sizes, rows, values = self.cones.pool(jnp.max, by_slope), self.scaled.rows, model.values
        if self.scaled.problem.degrees[1] <= 1:
            return sizes
        violated = rows.mask(rows.eq) | (self.cones.paired & (values < 0))
        return jnp.where((sizes == 0) & violated, jnp.abs(values), sizes)

    def _rows_allowed(self, sizes: Array, terms: Array, short: Array) -> Array:
        noise = rounding(sizes)
        allowed = (
            _ROW_SHARE * self.tol * jnp.minimum(positive_or(sizes, self.start.rows), self.start.rows) + noise * terms
        )
        return jnp.clip(short * noise * self.start.rows, allowed, self.scaled.request.loose * allowed)

    def _bought_by_rounding(self, model: Model, violation: Array, dual: Array, terms: Array, scale: Array) -> Array:
        """What the objective owes to violations that pass for rounding, as a multiple of what it may owe.

        Rounding errors have mixed signs. Those that regularised equalities leave all favour the objective, and in a
        fine grid's differences they can be worth more than all of it.
        """
        excused = rounding(terms) * terms
        worth = jnp.abs(dual @ jnp.clip(violation, -excused, excused))
        noise = eps(terms) * jnp.linalg.norm(dual * terms) + self.tol * jnp.abs(model.gradient) @ jnp.abs(model.x)
        return worth / (jnp.maximum(_MOST_BOUGHT, self.tol) * (jnp.abs(model.objective) + scale) + noise)

    def _gradient_allowed(
        self, model: Model, scales: Scales, force: Array, curvature: Hessian, short: Array, near: Array
    ) -> Array:
        """Curvature counts for more the better the last step vouches for it."""
        (sizes, scale), noise = scales, rounding(force)
        curvature_share = jnp.where(near, _CURVATURE_SHARE * self.tol + noise, jnp.where(short, noise, 4 * eps(force)))
        hidden = near * self.start.objective / jnp.maximum(1, sizes) + short * squares_terms(curvature, model.objective)
        wanted = self.tol * jnp.maximum(jnp.abs(model.gradient), scale / sizes)
        return wanted + noise * (force + hidden) + curvature_share * curvature.apply(sizes)

    def _pairs_allowed(self, scale: Array, most: Array, target: Array, slack_terms: Array, dual: Array) -> Array:
        """The barrier raises the objective by about the sum of the pairs, so a good fit allows each at `most`."""
        on_path, noise = jnp.maximum(self.tol, rounding(dual)) * target, rounding(dual) * largest(slack_terms * dual)
        if not self.slacks:
            return jnp.where(target > 0, on_path, self.tol * scale) + noise
        wanted = jnp.minimum(pair_share(dual, self.cones) * self.tol * scale, most)
        return jnp.where(target > 0, on_path, wanted + 2 * noise)

    def off_centre(self, slack: Array, dual: Array, mu: Array) -> Array:
        """The size of s o z - mu e, beyond rounding."""
        cones, identity = self.cones, self.cones.identity(slack)
        deviation = cones.off_centre(slack, dual, mu)
        noise = 10 * eps(slack) * cones.pool(jnp.max, jnp.abs(slack)) * cones.pool(jnp.max, jnp.abs(dual))
        gap = cones.pool(jnp.sum, deviation * identity) / positive_or(cones.pool(jnp.sum, identity**2), 1)
        return jnp.maximum(jnp.maximum(jnp.abs(gap), jnp.abs(deviation) / _MISALIGNMENT) - noise, 0)

    def clearly_violated(self, residual: Array, allowance: Allowance) -> Array:
        """Far beyond both what is allowed here and the rounding error that the rows had at the start."""
        allowed = jnp.maximum(allowance.rows, self.start.rows * rounding(residual))
        return jnp.any(jnp.abs(residual) > self.scaled.request.loose * allowed)

    def growth(self, model: Model) -> Array:
        return largest(model.x) / self.first_size

    def _levelled_off(self, model: Model) -> Array:
        """An objective that does so on the way to infinity has only the start to be measured by."""
        return self.growth(model) > precision.LEVELLED_OFF(model.x)

    def divergence(self, model: Model) -> Divergence:
        """x has run away, and the objective is still falling along a slope that no bound stands in the way of."""
        x, limit, first = model.x, precision.DIVERGED(model.x), self.scaled.first_model.objective
        ahead = jnp.where(model.gradient < 0, self.scaled.upper, self.scaled.lower)
        open_slope, fall = jnp.where(jnp.isfinite(ahead), 0, model.gradient), first - model.objective
        promise = -open_slope @ jnp.where(jnp.abs(x) > NEAR_THE_START * self.first_size, x, 0)
        # A start on a sharp corner gives such tiny sizes that a loss would seem to run away.
        falling = (model.objective < 0) & (fall > 0) & (promise > _STILL_FALLING * fall)
        growth = jnp.where(falling, self.growth(model), 0)
        certain = growth > limit
        if not self.scaled.rows.general:  # an exponential gets very low at a modest x, where a row may yet stop it
            # From the far tail of a bell curve the fall is as steep, so it must be low in the user's unit too.
            unit = jnp.maximum(jnp.maximum(1, jnp.abs(first)), self.scaled.objective_scale)
            certain |= (model.objective / unit < -(limit**2)) & (largest(open_slope) == largest(model.gradient))
        return Divergence(certain, if_stalled=growth > precision.DIVERGED_AND_STALLED(x))
