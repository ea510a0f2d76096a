"""The state of a solve, and the subproblem that it is on."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import select, when
from ipmjax._backend.fusion import fuses_loops, targets_cpu
from ipmjax._backend.linalg import largest
from ipmjax._backend.precision import rounding
from ipmjax._iteration.accuracy import Allowance
from ipmjax._iteration.finish import Finish
from ipmjax._iteration.line_search import Filter
from ipmjax._iteration.method import Progress, first_status
from ipmjax._iteration.scaled import Model, Scaled
from ipmjax._iteration.stopping import DAMPING
from ipmjax._iteration.valleys import Lows
from ipmjax._problems.problem import Point
from ipmjax._solution import Status

_MOST_KEPT_SHIFT = 1e-2  # a larger one answered to the old multipliers, and would take dozens of steps to decay
_RELAXATION = 0.1  # of a row's allowance
_WIDENING, _MOST_WIDENING = 1e-2, 1e5  # the first is a share of how many times mu exceeds its allowance
_FEW_EQUALITIES = 128  # what the relaxation excuses in no more than these cannot add up to much
_DRIFTING = 4  # idle steps in a row near a solution, after which no curved equality is excused
_FIRST_CEILING = 10  # times the first violation. The line search lets in ten times this, as in equation (21)
_WORTH_GUARDING = 64  # rows. On fewer, rare work costs less than the loop that would skip it, unless XLA fuses that

T = TypeVar("T")


class Restoration(NamedTuple):
    penalty: Array  # 0 outside restoration
    entry_violation: Array  # at the last change of phase. It also caps what the line search lets in
    main_mu: Array  # to go back to
    entry_objective: Array


class Degeneracy(NamedTuple):
    signs: Array  # steps that have shown it
    tried: Array  # the penalty phase has begun, and may have ended
    penalty: Array  # 0 outside that phase

    @staticmethod
    def first(scaled: Scaled, zero: Array) -> "Degeneracy | None":
        """`None` for affine rows, which always have multipliers, and with a curved cone, whose predictor sets mu."""
        if scaled.problem.degrees[1] <= 1 or not scaled.rows.general or scaled.cones.needs.centring:
            return None
        return Degeneracy(signs=jnp.int32(0), tried=jnp.array(False), penalty=zero)


class Setbacks(NamedTuple):
    failed_searches: Array  # in a row
    idle_steps: Array  # in a row
    short_steps: Array  # in a row, at points that are not feasible
    saddles: Array  # left so far


class State(NamedTuple):
    progress: Progress
    model: Model
    slack: Array
    dual: Array
    mu: Array
    mu_floor: Array | None  # how far a predictor may lower mu
    secants: Any  # what a limited-memory Hessian remembers, else `None`
    filter: Filter
    restoration: Restoration
    degeneracy: Degeneracy | None
    allowance: Allowance
    sizes: Array  # of the variables, as in `allowance` but slow to fall. Steps are measured in these
    last_shift: Array  # the latest inertia correction that was not 0
    least_shift: Array  # raised after a failed line search, like a trust region that shrinks
    probing: Array  # the next step looks for negative curvature, in place of a Newton step
    flat: Array  # and compares values if it finds none
    retreat: Array | None  # the way back from a plateau. Unless it is 0, the probe goes along it
    setbacks: Setbacks
    lows: Lows | None
    was_feasible: Array
    rows_checked: Array  # they have held near the start, or restoration has been sent back there to make them
    last_error: Array  # of the subproblem, as a multiple of what is allowed
    best_error: Array
    finish: Finish | None

    @staticmethod
    def first(scaled: Scaled, start: Point, mu: Array, violation: Array, secants: Any) -> "State":
        model, zero, count = scaled.first_model, jnp.zeros_like(mu), jnp.int32(0)
        allowance = Allowance.first(model.x, model.values)
        on_equalities = jnp.all(jnp.abs(model.values[scaled.rows.eq]) <= rounding(mu))
        feasible = on_equalities & (scaled.cones.margin(model.values) >= 0)
        return State(
            progress=Progress.first(first_status((~model.finite, Status.NONFINITE)), mu / scaled.objective_scale),
            model=model,
            slack=start.slack,
            dual=start.dual,
            mu=mu,
            mu_floor=mu if scaled.cones.needs.centring else None,
            secants=secants,
            filter=Filter.empty(mu),
            restoration=Restoration(
                penalty=zero, entry_violation=_FIRST_CEILING * (violation + 1), main_mu=mu, entry_objective=zero
            ),
            degeneracy=Degeneracy.first(scaled, zero),
            allowance=allowance,
            sizes=allowance.scales.variables,
            last_shift=zero,
            least_shift=zero,
            probing=jnp.array(False),
            flat=jnp.array(False),
            retreat=jnp.zeros_like(model.x) if any(scaled.problem.may_level_off) else None,
            setbacks=Setbacks(failed_searches=count, idle_steps=count, short_steps=count, saddles=count),
            lows=Lows.first(scaled.problem.degrees, mu),
            was_feasible=feasible,
            rows_checked=feasible,
            last_error=zero + jnp.inf,
            best_error=zero + jnp.inf,
            finish=Finish.idle(scaled.cones) if secants is None else None,  # it needs the true Hessian
        )

    @property
    def finishing(self) -> Array:
        return jnp.array(False) if self.finish is None else self.finish.trying

    @property
    def restoring(self) -> Array:
        return self.restoration.penalty > 0

    @property
    def objective_weight(self) -> Array:
        return (~self.restoring).astype(self.mu.dtype)

    @property
    def penalising(self) -> Array:
        return jnp.array(False) if self.degeneracy is None else self.degeneracy.penalty > 0

    @property
    def penalty(self) -> Array:
        """How far a row gives way for each unit of its multiplier. It is 0 in the main phase."""
        return self.restoration.penalty + (0 if self.degeneracy is None else self.degeneracy.penalty)

    @property
    def giving_way(self) -> Array:
        return self.penalty > 0

    @property
    def retreating(self) -> Array:
        return jnp.array(False) if self.retreat is None else self.probing & jnp.any(self.retreat != 0)

    @property
    def total_violation(self) -> Array:
        return jnp.sum(jnp.abs(self.model.values - self.slack))

    def length_of(self, step: Array) -> Array:
        """The most that a step in x moves any variable, in that variable's size."""
        return largest(step / self.sizes)

    def for_new_phase(self) -> "State":
        """Forgets how the last phase was getting on."""
        return self._replace(
            last_shift=jnp.minimum(self.last_shift, _MOST_KEPT_SHIFT),
            probing=jnp.array(False),
            setbacks=self.setbacks._replace(idle_steps=jnp.int32(0), short_steps=jnp.int32(0)),
            best_error=jnp.full_like(self.mu, jnp.inf),
        )

    def with_filter_for(self, old_mu: Array) -> "State":
        """Empties the filter if mu has changed, since its merits belong to one level, or if a search has failed."""
        stale = ((self.mu != old_mu) & ~self.restoring) | (self.setbacks.failed_searches > 0)
        return self._replace(filter=select(stale, Filter.empty(old_mu), self.filter))


class Direction(NamedTuple):
    """A step of length t moves x by t (x + t x_correction), and the slacks likewise. Beyond `reach` it is straight."""

    x: Array
    slack: Array
    dual: Array
    curvature: Array  # negative for a step away from a saddle, else 0
    resolved: Array | bool = False  # weak directions were found, and the step goes all the way along them
    x_correction: Array | float = 0.0
    slack_correction: Array | float = 0.0
    reach: Array | float = 0.0


class StepLimits(NamedTuple):
    """The longest steps that go at most `fraction` of the way to the boundary."""

    primal: Array
    dual: Array
    fraction: Array


class Trial(NamedTuple):
    state: State  # unmoved unless `accepted`
    length: Array
    accepted: Array
    slope: Array  # of the merit along the direction: minus the squared Newton decrement


class Subproblem:
    """The main phase minimises f + mu barrier(s) with c(x) = s.

    The penalty phase adds |c(x) - s|^2 / (2 penalty) in place of those rows, and restoration then drops f. All have the
    same Newton system, with `penalty` added to each row's weight.
    """

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.request, self.rows, self.cones = scaled, scaled.request, scaled.rows, scaled.cones
        self.elastic = scaled.on & ~self.rows.mask(self.rows.bounds)  # the rows that a penalty lets give way
        self.linear = self.cones.paired & self.rows.mask(slice(self.rows.eq.start, None))  # inequalities and bounds

    def rarely(self, condition: Array, update: Callable[[T], T], value: T) -> T:
        """`update(value)` if `condition`, which holds in few steps."""
        if self.cones.needs.centring or self.rows.size >= _WORTH_GUARDING or (targets_cpu() and fuses_loops()):
            return when(condition, update, value)
        return select(condition, update(value), value)

    def relaxation(self, state: State) -> Array:
        """A row is not pressed below this, which gives an interior to a feasible set that has none.

        Such a set's multipliers are mu over the relaxation, so under a barrier it is wider while mu is high.
        A try of the finish is exact, and the penalty phase has an interior of its own.
        """
        distance = (state.mu - self.scaled.target_mu) / (self.request.tol * state.allowance.scales.objective)
        widening = jnp.clip(_WIDENING * distance, 1, _MOST_WIDENING)
        share = _RELAXATION * (~state.finishing & ~state.penalising).astype(widening.dtype)
        return share * state.allowance.rows * jnp.where(jnp.any(self.cones.paired), widening, 1)

    def residual(self, state: State, values: Array, slack: Array) -> Array:
        """c(x) - s, less what the relaxation excuses. An equality beyond it still aims at exactly 0."""
        rows, residual, excused = self.rows, values - slack, self.relaxation(state)
        ignored = rows.mask(rows.eq) & (jnp.abs(residual) <= excused) & self._may_excuse_equalities(state, excused)
        residual = jnp.where(ignored, 0, residual)
        return residual + rows.mask(rows.ineq) * jnp.clip(-residual, 0, excused)

    def _may_excuse_equalities(self, state: State, excused: Array) -> Array | bool:
        """Along a chain of equalities, the excused errors share a sign and add up. So they may not cost the objective
        more than a set with no interior needs, which is the inequalities' room times their multipliers.

        An excused error in a curved row tilts a family of equal minima, and x would drift along that for ever.
        """
        steady: Array | bool = True
        if self.scaled.problem.degrees[1] > 1:
            steady = (state.setbacks.idle_steps < _DRIFTING) | (state.last_error > self.request.loose)
        if self.rows.equalities <= _FEW_EQUALITIES:
            return steady
        rows, values = self.rows, state.model.values
        cost = state.dual @ jnp.where(rows.mask(rows.eq) & (jnp.abs(values) <= excused), values, 0)
        needed = state.dual @ (state.slack + rows.mask(rows.ineq) * excused)
        return steady & (jnp.abs(cost) <= 2 * needed + self.request.tol * state.allowance.scales.objective)

    def violation(self, state: State) -> Array:
        """The residual, of which a penalty lets the multipliers take up a part."""
        taken_up = self.elastic * state.penalty * state.dual
        return self.residual(state, state.model.values, state.slack) + taken_up

    def damping(self, mu: Array) -> Array:
        """A slight pull on each slack (section 3.7). The barrier alone drives x to infinity where f is flat.

        A curved row gets none: its slack can grow much faster than x, and the pull would outweigh the objective.
        """
        pull, affine = jnp.where(self.scaled.target_mu > 0, 0, DAMPING * mu), self.scaled.problem.degrees[1] <= 1
        return jnp.where(self.elastic, affine * pull / self.scaled.derivative_sizes.rows, pull) * self.linear

    def barrier_slope(self, state: State, direction: Direction) -> Array:
        """That of the objective, if the phase has one, plus the barrier."""
        on_slacks = self.damping(state.mu) - state.mu * self.cones.inverse(state.slack)
        return state.objective_weight * (state.model.gradient @ direction.x) + on_slacks @ direction.slack

    def advance(self, state: State, direction: Direction, length: Array) -> tuple[Array, Array]:
        bend = lambda correction: jnp.where(jnp.abs(length) <= direction.reach, length * correction, 0)
        x = state.model.x + length * (direction.x + bend(direction.x_correction))
        slack = state.slack + length * (direction.slack + bend(direction.slack_correction))
        return self.scaled.clip(jnp.where(jnp.isfinite(x), x, state.model.x)), slack
