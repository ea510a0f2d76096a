"""The parts of an iteration, each against its own definition."""

import types

import jax
import jax.numpy as jnp
import numpy as np

from ipmjax._analysis.modes import Domain, central_differences
from ipmjax._frontends.minimize import state_problem
from ipmjax._iteration.accuracy import Allowance, local_scales, sliding_error
from ipmjax._iteration.line_search import (
    Filter,
    FilterTest,
    Judgement,
    Lengths,
    Measures,
    backtrack,
    bisect,
    boundary_length,
    switching_length,
)
from ipmjax._iteration.method import Answer, Progress, Ray, Request
from ipmjax._iteration.units import units_at
from ipmjax._iteration.verdict import measure, verdict
from ipmjax._methods.predictor_corrector.checkpoints import made_progress, next_regularisation
from ipmjax._methods.primal_dual import PrimalDual, checkpoints, saddles
from ipmjax._methods.primal_dual.directions import Newton
from ipmjax._methods.primal_dual.restoration import is_short, needs_restoration, needs_rewinding, switch_phase
from ipmjax._methods.primal_dual.state import Direction, Restoration
from ipmjax._problems.problem import Point
from ipmjax._solution import Status
from tests.helpers import close, squared


def fields(**values):
    return types.SimpleNamespace(**jax.tree.map(lambda v: v if hasattr(v, "__dict__") else jnp.asarray(v), values))


def test_backtracking_halves_until_it_is_accepted_or_too_short():
    close(backtrack(lambda length: length < 0.1, Lengths(jnp.array(0.6))), [0.075, True])
    assert not backtrack(lambda length: length < 0.1, Lengths(jnp.array(0.6), 0.2))[1]
    close(backtrack(lambda length: abs(length + 0.1) < 0.1, Lengths(jnp.array(1.0), 0.01, -0.5)), [-0.125, True])
    close(boundary_length(jnp.array([-1, 0.5, 3]), 0.9), [1, 1, 0.3])


def test_the_filter_wants_a_gain_in_violation_or_in_merit():
    pair = lambda *values: Measures(*jnp.array(values, float))
    entries = Filter.empty(jnp.zeros(())).add(pair(0.5, 20))
    at = lambda point: FilterTest(entries, point, -1.0, pair(0, 0), 1.0, 100.0, switching_length(point.violation, -1.0))
    test = at(pair(1, 10))
    accepted = [bool(test.accepts(pair(*trial), 1.0)) for trial in [(0.9, 11), (2, 9), (2, 11), (0.9, 21), (200, 0)]]
    assert accepted == [True, True, False, False, False]
    nearly_feasible = at(pair(1e-9, 10))
    assert nearly_feasible.accepts(pair(1e-6, 9), 1.0) and not nearly_feasible.accepts(pair(0, 10.1), 1.0)


def test_convergence_needs_the_tolerance_and_no_doubt_of_the_curvature():
    def decide(error=0.5, convex=True, probing=False, accepted=True, curvature=0.0, retreating=False):
        before = fields(probing=probing, retreating=retreating, last_error=error, setbacks=fields(saddles=0))
        step = fields(curvature=curvature), fields(accepted=accepted)
        return bool(saddles.converged(before, error, jnp.array(convex), *step)), bool(
            saddles.trapped_at_saddle(before, *step)
        )

    assert decide() == decide(convex=False, probing=True, accepted=False) == (True, False)
    assert decide(error=2) == decide(convex=False) == decide(convex=False, probing=True, curvature=-1) == (False, False)
    assert decide(convex=False, probing=True, accepted=False, curvature=-1) == (False, True)
    assert decide(convex=False, probing=True, accepted=False, retreating=True) == (False, False)


def test_the_corrector_takes_up_the_product_of_the_steps():
    def centring_errors(x):
        problem, x, _ = state_problem(lambda x: squared(x - 2), x, (), None, None, (0, 1), None, None)
        run = PrimalDual()._bind(problem, Request(x, jnp.array(1e-8)))
        state = run.first_state()
        newton = Newton(run.scaled, state, run.hessians.at(state))
        plain = newton.direction(state, 0.0)
        corrected = newton.with_corrector(plain)
        linear = lambda step: state.slack * state.dual + state.slack * step.dual + state.dual * step.slack - state.mu
        return linear(plain), linear(corrected), plain.slack * plain.dual

    plain, corrected, product = jax.jit(centring_errors)(jnp.array([0.3, 0.6]))
    close([plain, corrected + product], 0, 1e-12)
    assert np.abs(product).min() > 1e-4


def test_restoration_starts_only_at_an_infeasible_point():
    def starts(accepted, dual, primal_error):
        state = fields(dual=np.array([dual]), restoring=False, model=fields(gradient=np.ones(1)))
        return bool(needs_restoration(fields(state=state, accepted=accepted), fields(primal=primal_error), 1000))

    assert starts(False, 1.0, 2) and starts(True, 1e12, 1e6)
    assert not (starts(False, 1.0, 0.5) or starts(True, 1.0, 1e6) or starts(True, 1e12, 0.5))


def test_a_violation_within_the_allowance_does_not_excuse_a_step_uphill():
    @jax.jit
    def accepted(violation):
        problem, x = flat_problem(lambda x: squared(x - 2), jnp.ones(1), bounds=(0, None))
        run = PrimalDual()._bind(problem, Request(x, jnp.array(1e-8)))
        state = run.first_state()
        allowance = state.allowance._replace(rows=jnp.full(1, 1e-9))
        state = state._replace(slack=state.slack + violation, mu=0 * state.mu, allowance=allowance)
        step = Direction(x=1e-8 * x, slack=1e-8 * x, dual=0 * x, curvature=0.0)
        test = run.line_search._filter_test(state, step, run.hessians.at(state))
        return test.accepts(Measures(0.0, test.current.merit + 1e-3), 1.0)

    assert accepted(1e-3) and not accepted(1e-10)


def test_the_barrier_rises_if_restoration_has_lost_much_of_the_objective():
    @jax.jit
    def mu_on_return(loss):
        problem, x = flat_problem(squared, jnp.ones(1), ineq=lambda x: x - 0.5)
        run = PrimalDual()._bind(problem, Request(x, jnp.array(1e-8)))
        state = run.first_state()
        entry = Restoration(
            penalty=1.0, entry_violation=1.0, main_mu=1e-12, entry_objective=state.model.objective - loss
        )
        return switch_phase(run.checkpoints, state, jnp.array(False), state._replace(restoration=entry)).mu

    np.testing.assert_allclose([mu_on_return(loss) for loss in (-1.0, 0.0, 1.0, 1e9)], [1e-12, 1e-12, 1e-4, 0.1])


def test_a_step_is_short_if_it_leaves_the_violation_as_it_was():
    def short(length, violation, primal_error=1e6):
        trial = fields(length=length, state=fields(total_violation=violation, restoring=False, penalising=False))
        return bool(is_short(fields(total_violation=1.0), trial, fields(primal=primal_error), 1000))

    assert short(1e-3, 0.5) and short(1.0, 0.999)
    assert not (short(1.0, 0.5) or short(1.0, 2.0) or short(1.0, 1.0, primal_error=10))


def test_bisection_finds_a_narrow_window_between_lengths_that_are_too_short_and_too_long():
    def search(low, high):
        return bisect(
            lambda length: Judgement((low < length) & (length < high), length <= low), Lengths(jnp.array(1.0), 1e-6)
        )

    for low, high in (0.1, 0.11), (0.9999, 0.99991), (1.3, 1.31):
        length, found = search(low, high)
        assert found and low < length < high
    assert not search(0.3, 0.3)[1]


def test_a_runaway_goes_back_once_and_sooner_if_its_rows_are_affine():
    def rewinds(degree, status, growth, checked=False, restoring=True):
        problem = fields(degrees=(2, degree), may_level_off=(False, degree == np.inf))
        subproblem = fields(rows=fields(general=1), scaled=fields(problem=problem))
        state = fields(rows_checked=checked, restoring=restoring)
        return bool(needs_rewinding(subproblem, state, jnp.int32(status), jnp.array(growth)))

    assert rewinds(2, Status.UNBOUNDED, 1e20) and rewinds(1, -1, 1e5)
    assert not (rewinds(2, -1, 1e5) or rewinds(1, -1, 1e3) or rewinds(1, Status.UNBOUNDED, 1e20, checked=True))
    # So does a conflict far from the start, if the rows can level off.
    assert rewinds(np.inf, Status.INFEASIBLE, 10) and rewinds(np.inf, Status.STALLED, 10)
    assert not rewinds(np.inf, Status.STALLED, 10, restoring=False)
    assert not (rewinds(np.inf, Status.INFEASIBLE, 1) or rewinds(2, Status.INFEASIBLE, 10))


def test_a_probe_must_gain_what_curvature_promises_or_else_a_sure_amount():
    test = fields(current=fields(merit=1.0), noise=fields(merit=0.0))
    probe = lambda bend, back=False: saddles.Probe(test, jnp.array(bend), bend == 0, back, 1e-6, 1e-3, 0.1)
    accepts = lambda probe, merit, length, violation=0.0: bool(probe.judge(Measures(violation, merit), length)[0])
    curved, flat = probe(-2.0), probe(0.0)
    assert accepts(curved, 0.8, 1.0, violation=5.0) and accepts(flat, 0.99, -0.5)
    assert not (accepts(curved, 0.95, 1.0) or accepts(curved, 0.0, 1e-4))
    assert not (accepts(flat, 0.9999, 1.0) or accepts(flat, 0.0, 1.0, violation=0.2) or accepts(flat, np.nan, 1.0))
    close([curved.lengths(jnp.array(0.3)), flat.lengths(jnp.array(0.3))], [[0.3, 5e-7**0.5, 0.5], [1, 0.01, -0.5]])
    too_short = lambda probe, merit: bool(probe.judge(Measures(0.0, merit), 1.0)[1])
    retreat = probe(0.0, back=True)
    assert too_short(retreat, 1.0) and not (too_short(retreat, 1.1) or too_short(retreat, np.nan) or too_short(flat, 1))


def test_small_steps_and_lack_of_progress():
    x = jnp.array([1.0, 1e-20])
    assert checkpoints.step_too_small(x, x * (1 + 2e-16)) and not checkpoints.step_too_small(x, x + 1e-20)
    before = fields(best_measures=np.array([5.0, 9, 9]), idle_steps=1, progress=fields(steps=3))
    assert made_progress(before, jnp.array([6, 8, 9]), 0.5, 1000) and not made_progress(
        before, jnp.full(3, 9), 0.5, 1000
    )
    assert (
        next_regularisation(jnp.ones(()), (9, 2), (True, False))
        > 1
        > next_regularisation(jnp.ones(()), (2, 9), (False, True))
    )


def flat_problem(f, x0, ineq=None, bounds=None):
    return state_problem(f, x0, (), ineq, None, bounds, None, None)[:2]


def test_units_come_from_the_start_the_curvature_the_rows_or_the_bounds():
    f = lambda x: (x[0] - 300) ** 2 + (1e5 * x[1] - 300) ** 2
    problem, x = flat_problem(f, [200.0, 0, 0, 0], lambda x: x[2] - 7e8, (None, [np.inf, np.inf, np.inf, 0.02]))
    ratios = jax.jit(units_at)(problem, x) / np.array([200, 3e-3, 7e8, 0.02])
    assert (ratios > 0.2).all() and (ratios < 5).all()


def test_an_equality_that_is_flat_by_chance_gives_no_tiny_unit():
    eq = lambda x: x[1:] - (x[0] - np.array([0, 4.999, 5])) ** 2
    problem, x = state_problem(lambda x: x[1:].sum(), [5.0, 0, 0, 0], (), None, eq, None, None, None)[:2]
    ratios = jax.jit(units_at)(problem, x)[2:] / 25  # their values once x[0] has moved by its size
    assert (ratios > 0.2).all() and (ratios < 5).all()


def test_the_weakest_variable_sets_the_objectives_scale():
    x, gradient = jnp.array([2.0, 1e-12, 1]), jnp.array([0.5, 1e9, 1e6])
    sizes, scale = local_scales(x, gradient, gradient, jnp.zeros(3))
    close([*sizes, scale], [2, 1e-3, 1, 1])


def test_a_slope_is_sliding_only_if_it_promises_a_large_fall_beyond_the_tolerance():
    def error(slope, size, tol=1e-6, count=1):
        slopes = jnp.full(count, slope)
        return sliding_error(slopes, slopes, jnp.full(count, size), jnp.array(1.0), jnp.array(tol))

    assert error(1e-3, 1.0) == 0 and error(1e-3, 1.0, tol=1e-2, count=100) == 0
    close([error(-1e-3, 1e3), error(1e-3, 1.0, count=100)], 1e6)


def test_the_last_check_withdraws_claims_that_the_functions_do_not_bear_out():
    problem, x = flat_problem(lambda x: x[0], [0.0], lambda x: jnp.array([x[0] - 1, 1 - 1e-15 - x[0]]))

    def checked(claim, x, ray=None):
        point, activity = (
            Point(jnp.array([x]), jnp.zeros(2), jnp.array([1.0, 0])),
            problem.activity(jnp.ones(1), jnp.zeros(2)),
        )
        allowance = Allowance.first(point.x, point.dual)._replace(
            stationarity=jnp.full(1, 1e-8), rows=jnp.full(2, 1e-8)
        )
        progress = Progress(jnp.int32(claim), jnp.int32(3), *jnp.zeros(3))
        measured = measure(problem, activity, Answer(point, allowance))
        return verdict(problem, activity, Request(point.x, jnp.array(1e-8)), progress, measured, ray)[0]

    assert [checked(Status.SUCCESS, x) for x in (1.0, 1 - 1e-6, 0.0)] == [
        Status.SUCCESS,
        Status.INACCURATE,
        Status.STALLED,
    ]
    assert checked(Status.INFEASIBLE, 1.0) == Status.STALLED and checked(Status.INFEASIBLE, 0.0) == Status.INFEASIBLE
    assert checked(Status.UNBOUNDED, 0.0) == Status.STALLED and checked(Status.UNBOUNDED, 1.0) == Status.UNBOUNDED
    within_rounding = Ray(jnp.ones(1), jnp.ones(2))
    assert (
        checked(Status.INFEASIBLE, 0.0, within_rounding)
        == checked(Status.UNBOUNDED, 0.0, within_rounding)
        == Status.STALLED
    )


def test_differences_follow_each_variables_size():
    x, size = jnp.array([1e-7, 0, 3e5]), jnp.array([1e-7, 1, 1e5])
    domain = Domain(jnp.full(3, -jnp.inf), jnp.full(3, jnp.inf), size)
    close(central_differences(lambda x: squared(jnp.exp(x / size / 2)), x, domain) * size, jnp.exp(x / size), 1e-8)
