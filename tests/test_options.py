import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import hs71, pendulum
from ipmjax import Status, minimize, solve_gp, solve_qp
from tests.helpers import close, output_of, python, squared

CONSTANTS = np.array([25.0, 40.0])


def test_history_is_padded_and_ends_at_the_solution():
    sol = jax.vmap(lambda p: hs71(p, history=True, max_steps=30))(np.array([CONSTANTS, [20, 45]]))
    assert sol.history.x.shape == (2, 30, 4)
    for k, steps in enumerate(sol.steps):
        close(sol.history.x[k, steps - 1], sol.x[k], 0)
        close(sol.history.residuals.dual[k, steps - 1], sol.residuals.dual[k], 1e-12)
        assert np.isnan(sol.history.objective[k, steps:]).all() and (np.diff(sol.history.mu[k, :steps]) <= 0).all()


def test_verbose_under_jit(capsys):
    sol = jax.jit(lambda p: hs71(p, verbose=True))(CONSTANTS)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert "objective" in lines[0] and len(lines) == sol.steps + 2 and lines[-1].startswith("SUCCESS")


def test_throw():
    solve = jax.jit(jax.vmap(jax.grad(lambda h: solve_qp(1, 0, [1, -1], [h, 0], throw=True).x[0])))
    close(solve(jnp.array([1.0, 2.0])), 0)
    with pytest.raises(Exception, match="INFEASIBLE: No point"):
        jax.block_until_ready(solve(jnp.array([1.0, -2.0])))


@pytest.mark.slow
def test_step_limit_and_messages():
    sol = jax.vmap(lambda p: hs71(p, max_steps=2))(np.array([CONSTANTS, CONSTANTS, [np.nan, 1]]))
    assert sol.steps.tolist() == [2, 2, 0] and not sol.success.any()
    assert sol.message.startswith("3 problems: 2 MAX_STEPS, 1 NONFINITE.") and "larger max_steps" in str(sol)
    first = jax.tree.map(lambda leaf: leaf[0], sol)
    assert first.status == Status.MAX_STEPS and "after 2 steps" in str(first)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda sol: sol.message)(first)


def test_residuals_are_in_the_users_units():
    sol = minimize(lambda x: 1e6 * (x - 3) ** 4, 0.0, eq=lambda x: 1e4 * (x**2 - 2 * x - 1), max_steps=1)
    x = sol.x
    close(sol.residuals.primal, abs(1e4 * (x**2 - 2 * x - 1)))
    close(sol.residuals.dual, abs(4e6 * (x - 3) ** 3 - sol.duals.eq * 1e4 * (2 * x - 2)))


def test_new_numbers_compile_nothing_and_are_never_stale():
    compilations, table = [], np.zeros(2)
    listener = lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    f = lambda x, p: squared(x - p - table) + jax.nn.relu(-x[0] - 9)
    solve = lambda k: minimize(f, [0.0, k], k + 0.5, ineq=lambda x, p: 1e3 + k - x[0], tol=1e-9 * (1 + k % 2))
    solve(0.0)
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        counts = []
        for k in np.arange(1, 101.0).tolist():
            table[:] = k
            close(solve(k).x, 2 * k + 0.5)
            if k % 50 == 0:
                gc.collect()
                counts.append(len(gc.get_objects()))
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not compilations and counts[1] - counts[0] < 200


def test_different_custom_rules_are_not_confused():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return minimize(lambda x: x**2 / 2, 1.0, eq=lambda x: identity(x) - 1).duals.eq

    close([with_slope(1), with_slope(2)], [1, 0.5])


def test_strict_promotion_settings():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for solve in (hs71, lambda p: solve_qp(jnp.eye(2), p, jnp.eye(2), p, lb=0), lambda p: pendulum(p, 5)):
            shape = jax.eval_shape(
                jax.vmap(jax.grad(lambda p, s=solve: s(p).objective)), jnp.ones((200, 2), jnp.float32)
            )
            assert shape.dtype == jnp.float32


def test_the_analyses_do_not_trip_debug_nans():
    """A geometric program's `logsumexp` has a NaN among its constants."""
    with jax.debug_nans():
        close(solve_gp(([1, 4], [[1], [-1]])).x, 2)


@pytest.mark.slow
def test_end_to_end_as_users_compile_it():
    """The other tests turn XLA's optimisation down, which changes rounding and fusion."""
    program = """
import jax, jax.numpy as jnp, numpy as np, ipmjax
from benchmarks.workloads import hs71, hs71_constants, random_qps
slopes = jax.jit(jax.vmap(jax.grad(lambda p: ((sol := hs71(p)).objective, sol), has_aux=True)))
gradient, sol = slopes(hs71_constants(64).astype(np.float32))
assert sol.success.all() and np.allclose(gradient, np.c_[sol.duals.ineq, sol.duals.eq], atol=1e-4)
assert jax.jit(jax.vmap(ipmjax.solve_qp))(*random_qps(16, 20, 30, 3)).success.all()
print(ipmjax.solve_lp([2, 1, 3, 5], A=[[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]], b=[3e5, 7e5, 4e5], lb=0).objective)
"""
    close(float(output_of(python("-c", program))), 3e6, 1e-5)


def test_import_changes_no_setting_and_loads_no_extra():
    program = (
        "import sys, jax; before = dict(jax.config.values); import ipmjax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "print(sorted({'matplotlib', 'optax', 'sklearn'} & set(sys.modules)))"
    )
    assert output_of(python("-c", program)).strip() == "[]"
