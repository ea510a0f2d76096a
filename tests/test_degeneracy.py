"""Rows with no bounded multipliers, such as x y = 0, and the penalty phase that solves them."""

import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize as scipy_minimize

from ipmjax import PrimalDual, Status, minimize
from ipmjax._frontends.minimize import state_problem
from ipmjax._iteration.method import RUNNING, Request
from ipmjax._methods.primal_dual.degeneracy import Evidence
from ipmjax._methods.primal_dual.restoration import switch_phase
from ipmjax._methods.primal_dual.state import Degeneracy
from tests.helpers import close, squared

HOURS = 8


def each(solve, inputs):
    return jax.jit(lambda inputs: jax.lax.map(solve, inputs))(inputs)


def nearest_pairs(targets):
    """In each column one entry must be 0."""
    rows = dict(eq=lambda x: x[0] * x[1], bounds=(0, None))
    return minimize(lambda x: squared(x - targets), jnp.ones_like(targets), **rows)


def test_complementary_pairs_and_their_derivative(draw):
    targets = draw(64, 2, 4)
    targets += 0.02 * jnp.sign(targets)
    slopes, sol = each(jax.grad(lambda t: ((sol := nearest_pairs(t)).x.sum(), sol), has_aux=True), targets)
    free = sol.x > 0.01
    assert sol.success.all() and sol.steps.max() < 100
    np.testing.assert_array_equal(free.sum(axis=1), (targets > 0).any(axis=1))
    close(sol.x, free * targets, 1e-5)
    close(slopes, free, 1e-4)


def battery_cost(flows, prices):
    return prices @ (flows[0] - flows[1]) + 0.01 * ((flows[0] - flows[1]) ** 2).sum()


def battery_room(flows):
    level = jnp.cumsum(0.9 * flows[0] - flows[1] / 0.9)
    return jnp.concatenate([1 + level, 1 - level])


def test_a_battery_never_charges_and_discharges_at_once(tol, draw):
    rows = dict(eq=lambda flows: flows[0] * flows[1], ineq=battery_room, bounds=(0, 1))
    prices = draw(24, HOURS)
    sol = each(lambda p: minimize(lambda flows: battery_cost(flows, p), jnp.zeros((2, HOURS)), **rows), prices)
    assert sol.success.all() and sol.steps.mean() < 80
    close(sol.x.prod(axis=1), 0, tol)
    slopes = np.asarray(jax.jacobian(battery_room)(jnp.zeros((2, HOURS))), float).reshape(2 * HOURS, -1)
    for p, flows, cost in zip(np.asarray(prices, float), np.asarray(sol.x, float), sol.objective, strict=True):
        # With each hour's direction fixed the problem is convex. An idle hour may take either.
        for idle_charges in (False, True):
            charges = np.where(flows.max(axis=0) < 0.01, idle_charges, flows[0] > flows[1])
            best = scipy_minimize(
                lambda x, p=p: battery_cost(x.reshape(2, -1), p),
                np.zeros(2 * HOURS),
                bounds=[(0, float(allowed)) for allowed in np.concatenate([charges, ~charges])],
                constraints=dict(type="ineq", fun=lambda x: 1 + slopes @ x),
                tol=1e-12,
            )
            close(cost, best.fun, 10 * tol)


@pytest.mark.slow
def test_a_falling_body_is_pushed_by_the_floor_only_on_contact(tol, draw):
    def motion(z, speed):
        height, velocity, push, thrust = z
        moved = jnp.diff(height, prepend=1.0) - 0.2 * velocity
        sped = jnp.diff(velocity, prepend=speed) - 0.2 * (push + thrust - 5)
        return jnp.concatenate([moved, sped, height * push])

    def land(speed):
        start = jnp.ones(8), jnp.zeros(8), jnp.ones(8), jnp.zeros(8)
        rows = dict(eq=lambda z: motion(z, speed), bounds=((0, None, 0, None), None))
        return minimize(lambda z: squared(z[3]) + squared(z[0]), start, **rows)

    speeds = draw(32)
    sol = each(land, speeds)
    assert sol.success.all() and sol.steps.mean() < 80
    close(jax.vmap(motion)(sol.x, speeds), 0, tol)


@pytest.mark.slow
def test_a_set_of_nodes_with_no_edge_between_them(tol, draw):
    """Neighbours get orthogonal vectors. At a minimum the objective counts a set that cannot grow."""
    edges = np.triu(np.random.default_rng(1).random((12, 12)) < 0.3, 1)
    rows = lambda X: jnp.append((X @ X.T)[np.nonzero(edges)], squared(X) - 1)
    sol = each(lambda X0: minimize(lambda X: -squared(X.sum(axis=0)), X0, eq=rows), 1 + 0.1 * draw(32, 12, 2))
    assert sol.success.mean() >= 0.75 and sol.steps.mean() < 100
    sets = np.array(list(itertools.product([0, 1], repeat=12)))
    touched = sets @ (edges | edges.T) > 0
    sizes = np.unique(sets[(touched != sets).all(axis=1)].sum(axis=1))
    close(np.abs(sol.objective[sol.success, None] + sizes).min(axis=1), 0, 10 * tol)


@pytest.mark.slow
def test_variables_that_must_be_0_or_1(draw):
    with jax.enable_x64(False):
        A, rows = draw(20, 6), dict(eq=lambda x: x * (1 - x), bounds=(0, 1))
        sol = each(lambda b: minimize(lambda x: squared(A @ x - b), jnp.full(6, 0.5), **rows), 1 + draw(64, 20))
    assert sol.success.all()
    close(sol.x, np.round(sol.x), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_product_that_has_collapsed_to_0_does_not_pass_for_1(kind):
    rng = np.random.default_rng(0)
    with jax.enable_x64(False):
        costs, starts = 1 + rng.random((32, 5)), np.repeat([10, 100, 1e3, 1e4], 8)[:, None] * (1 + rng.random((32, 5)))
        rows = {kind: lambda x: x.prod() - 1, "bounds": (0, None)}
        sol = each(lambda data: minimize(lambda x: data[0] @ x, data[1], **rows), (costs, starts))
        assert sol.success[:8].all() and not (sol.status == Status.INFEASIBLE).any()
        close(sol.objective[sol.usable], 5 * costs.prod(axis=1)[sol.usable] ** 0.2, 1e-3)


def test_a_conflict_is_found_where_its_row_has_no_slope(tol, draw):
    solve = lambda p: minimize(lambda x: squared(x - p[:2]), jnp.zeros(2), ineq=lambda x: -jnp.exp(p[2]) - x @ x)
    assert (each(solve, draw(32, 3)).status == Status.INFEASIBLE).all()


def bound_run(**rows):
    rows = dict(ineq=None, eq=None, bounds=(0, None), soc=None, psd=None) | rows
    problem, x, _ = state_problem(lambda x: squared(x - 2), jnp.ones(2), (), **rows)
    return PrimalDual()._bind(problem, Request(x, jnp.array(1e-8)))


def test_affine_rows_carry_nothing_of_it():
    records = jax.eval_shape(lambda: [bound_run(eq=row).first_state().degeneracy for row in (jnp.sum, jnp.prod)])
    assert [record is None for record in records] == [True, False]


def test_the_phase_begins_once_and_its_failure_goes_back_to_the_start():
    @jax.jit
    def review(signs=2, tried=False, penalty=0.0, sign=False, blinding=False, switching=False, status=RUNNING):
        run = bound_run(eq=jnp.prod)
        first = run.first_state()
        state = first._replace(
            model=run.scaled.model(first.model.x / 2),
            dual=jnp.full(3, 1e6),
            mu=jnp.array(1e-6),
            progress=first.progress._replace(status=jnp.int32(status)),
            degeneracy=Degeneracy(jnp.int32(signs), jnp.asarray(tried), jnp.asarray(penalty)),
        )
        errors = types.SimpleNamespace(allowance=first.allowance._replace(rows=jnp.full(3, 1e-8)))
        evidence = Evidence(jnp.asarray(sign), jnp.asarray(blinding))
        switch = functools.partial(switch_phase, run.checkpoints, first, jnp.array(False))
        after = run.checkpoints.penalty_phase.review(state, errors, evidence, jnp.asarray(switching), switch)
        restarted = jnp.all(after.model.x == first.model.x)
        return after.degeneracy.penalty, after.restoring, restarted, after.progress.status

    solved, stalled = int(Status.SUCCESS), int(Status.STALLED)
    for nothing_new in {}, dict(sign=True, signs=0), dict(sign=True, tried=True), dict(blinding=True):
        close(review(**nothing_new), [0, False, False, RUNNING])
    for cause in dict(sign=True), dict(status=stalled), dict(status=solved, blinding=True):
        close(review(**cause), [0.1, False, False, RUNNING])
    close(review(switching=True), [0, True, False, RUNNING])
    close(review(tried=True, penalty=0.1), [1e-4, False, False, RUNNING])
    for failure in dict(switching=True), dict(status=stalled):
        close(review(tried=True, penalty=0.1, **failure), [0, False, True, RUNNING])
    for ending in dict(status=stalled), dict(status=solved, blinding=True):
        close(review(tried=True, **ending), [0, False, False, stalled])
    close(review(status=solved), [0, False, False, solved])
