"""The compiled solver is reused exactly when it may be, and what is proved about a function is true."""

import contextlib
import gc
import math
import types
import weakref

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

from ipmjax import minimize
from ipmjax._analysis.traced import trace
from tests.helpers import close, squared, with_jacobian


def rounded(slope):
    """Straight-through rounding, whose rule reads `slope`."""
    function = jax.custom_jvp(jnp.floor)
    function.defjvp(lambda primals, tangents: (function(*primals), slope * tangents[0]))
    return function


def rounded_in_reverse(slope):
    function = jax.custom_vjp(jnp.floor)
    function.defvjp(lambda p: (function(p), None), lambda _, cotangent: (slope * cotangent,))
    return function


def nearest(function, p):
    return minimize(lambda x: (x - function(p)) ** 2, 0.0).x


@contextlib.contextmanager
def compilations():
    events = []
    listener = lambda event, *_, **__: events.append(event) if "backend_compile" in event else None
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_a_new_rule_on_the_same_function_is_used():
    close([jax.grad(lambda p, slope=slope: nearest(rounded(slope), p))(1.5) for slope in (1, 0.25)], [1, 0.25])


def test_a_rule_that_reads_an_argument():
    f = lambda x, p, slope: (x - rounded(slope)(p)) ** 2
    slope_of = jax.grad(lambda p, slope: minimize(f, 0.0, p, slope).x)
    close([slope_of(1.5, jnp.array(slope)) for slope in (1.0, 0.25)], [1, 0.25])


def test_a_rule_whose_static_closure_changes():
    settings = {}
    function = jax.custom_jvp(lambda read, p: jnp.floor(p), nondiff_argnums=(0,))
    function.defjvp(lambda read, primals, tangents: (jnp.floor(*primals), read() * tangents[0]))
    read = lambda: settings["slope"]
    f = lambda x, p: (x - function(read, p)) ** 2
    for settings["slope"] in (1, 0.25):
        close(jax.grad(lambda p: minimize(f, 0.0, p).x)(1.5), settings["slope"])


def test_a_rule_that_reads_a_traced_value():
    slope_of = lambda slope: jax.grad(lambda p: nearest(rounded(slope), p))(1.5)
    close(jax.jit(slope_of)(2.0), 2)
    close(jax.jit(lambda slope: slope_of(slope))(0.25), 0.25)
    close(jax.jit(jax.vmap(slope_of))(jnp.array([3.0, 4.0])), [3, 4])


def test_a_rule_for_x_that_reads_a_differentiated_value():
    def solve(slope):
        """The rule says that the gradient is slope x - 1."""
        f = jax.custom_jvp(lambda x: x**2 - x)
        f.defjvp(lambda primals, tangents: (f(*primals), (slope * primals[0] - 1) * tangents[0]))
        return minimize(f, 0.1).x

    close(jax.jit(jax.value_and_grad(solve))(2.0), [0.5, -0.25])


@pytest.mark.parametrize("make", [rounded, rounded_in_reverse])
def test_no_tracer_is_kept(make):
    programs, tracers = [], []

    def keep_program(slope):
        tracers.append(weakref.ref(slope))
        traced = trace(make(slope), None, jnp.ones(()))
        programs.append(traced.program)
        return jax.grad(traced)(jnp.ones(()))

    close([jax.vmap(keep_program)(jnp.array([slope])) for slope in (2.0, 3.0)], [[2], [3]])
    gc.collect()
    assert programs[0] == programs[1] and not any(tracer() is not None for tracer in tracers)


def second_order(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvp(lambda primals, tangents: (function(*primals), rounded(slope)(*primals) * tangents[0]))
    return function


def in_a_loop(slope):
    return lambda p: lax.scan(lambda p, _: (rounded(slope)(p), None), p, length=2)[0]


def with_table(slope):
    return rounded(np.array(slope, float))


@pytest.mark.parametrize("make", [rounded, rounded_in_reverse, second_order, in_a_loop, with_table])
def test_programs_are_equal_exactly_when_their_rules_are(make):
    first, again, other = (trace(make(slope), None, jnp.ones(())).program for slope in (1, 1, 2))
    assert first == again and hash(first) == hash(again) and first != other


def test_fresh_lambdas_with_library_rules_compile_nothing():
    solve = lambda k: minimize(lambda x: squared(x - k) + jax.nn.softplus(x) + jax.nn.relu(x - 9) + rounded(1)(k), 0.0)
    assert solve(1.0).success
    with compilations() as events:
        assert solve(2.0).success
    assert not events


def test_an_argument_that_looks_like_a_jaxpr():
    model = types.SimpleNamespace(eqns=["x - 2"], val=object(), target=2.0)
    close(minimize(lambda x, model: (x - model.target) ** 2, 0.0, model).x, 2)


def through_a_reference(x):
    total = jax.new_ref(jnp.ones((), x.dtype))
    for entry in x:
        total[...] -= entry**2
    return total[...]


def printing(x):
    jax.debug.print("{}", x)
    return x.sum()


def looped(step, x):
    return lax.scan(lambda carry, u: (step(*carry, u), None), tuple(jnp.ones(3)), jnp.tile(x, 3))[0][0]


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.sin(jnp.ones(3)) @ x[::-1] / 2, 1),
        (lambda x: jax.jit(lambda x: x @ x)(2 * x) + x[0], 2),
        (lambda x: x[0] * x[1] * x[2], 3),
        (lambda x: jnp.prod(x**2) + x[0] ** 5.0, 6),
        (lambda x: x[0] ** -2 + x[1] ** 2, math.inf),
        (lambda x: x[0] ** 1.5, math.inf),
        (lambda x: 0.0 * jnp.ones(()), 0),
        (lambda x: jnp.diag(jnp.outer(x, x)).sum(), 2),
        (lambda x: lax.cond(jnp.ones(()) > 0, jnp.sum, jnp.prod, x), 3),
        (lambda x: lax.cond(x[0] > 0, jnp.sum, lambda x: -x.sum(), x), math.inf),
        (lambda x: jax.checkpoint(lambda x: x @ x)(x), 2),
        (lambda x: jnp.fft.fft(x + 1j * x[::-1]).conj().imag[1], 1),
        (lambda x: jnp.linalg.solve(jnp.eye(3) + 1, x)[0], 1),
        (lambda x: jnp.linalg.solve(jnp.diag(x), jnp.ones(3))[0], math.inf),
        (lambda x: jax.scipy.sparse.linalg.cg(jnp.eye(3) + 1, x, maxiter=1)[0][0], math.inf),
        (lambda x: x.at[0].multiply(2.0)[0], 1),
        (lambda x: x.at[jnp.zeros(3, int)].multiply(x)[0], math.inf),
        (lambda x: looped(lambda a, b, c, u: (b, c + a, u), x), 1),
        (lambda x: looped(lambda a, b, c, u: (a + b**2, c * u, u), x), 4),
        (lambda x: looped(lambda a, b, c, u: (b, c, a * u), x), math.inf),
        (lambda x: looped(lambda a, b, c, u: (b, c, jnp.sin(u)), x), math.inf),
        (lambda x: looped(lambda a, b, c, u: (a + through_a_reference(x), b, c), x), math.inf),
        (printing, 1),
        (lambda x: jnp.sin(x[0]), math.inf),
        (lambda x: lax.stop_gradient(x[0]), math.inf),
        (lambda x: rounded(1)(x[0]), math.inf),
        (through_a_reference, math.inf),
        (jax.jit(through_a_reference), math.inf),
        (lambda x: jax.experimental.io_callback(lambda: 1.0, jax.ShapeDtypeStruct((), x.dtype)), math.inf),
    ],
)
def test_the_proof_of_degree(function, degree):
    assert trace(function, None, jnp.ones(3)).degree == degree


def test_a_linear_program_over_an_unstable_rollout_takes_the_convex_method():
    A, B = np.array([[1.1, 0.1], [0, 1.1]]), np.array([0.005, 0.1])
    rollout = lambda u: lax.scan(lambda state, u: (A @ state + B * u,) * 2, jnp.array([1.0, -0.5]), u)[1]
    with jax.enable_x64(False):
        sol = minimize(lambda u: -rollout(u)[-1, 0], jnp.zeros(60), ineq=lambda u: 4 - rollout(u)[:, 1], bounds=(-9, 9))
    free, gains = rollout(jnp.zeros(60)), jax.jacfwd(rollout)(jnp.zeros(60))
    best = scipy.optimize.linprog(-gains[-1, 0], gains[:, 1], 4 - free[:, 1], bounds=(-9, 9)).fun - free[-1, 0]
    assert sol.success and sol.certificate is not None
    close(sol.objective / best, 1, 1e-4)


def test_which_functions_may_level_off():
    levels_off = lambda function: trace(function, None, jnp.ones(3)).program.may_level_off
    assert all(map(levels_off, [jnp.tanh, jax.nn.relu, lambda x: jnp.sin(jnp.exp(x)), lambda x: x / (1 + x**2)]))
    assert not any(map(levels_off, [jnp.prod, jnp.linalg.norm, lambda x: jnp.cos(x) ** 3 * jnp.tanh(jnp.ones(3))]))


def test_a_constraint_that_is_summed_in_a_reference():
    solve = lambda r: minimize(
        lambda x: -x.sum(), jnp.zeros(3), ineq=lambda x: through_a_reference(x / r), bounds=(-5, 5)
    )
    slope, sol = jax.vmap(with_jacobian(solve, jax.jacrev))(jnp.array([1.0, 2.0]))
    assert sol.success.all()
    close(sol.x, np.array([[1] * 3, [2] * 3]) / 3**0.5)
    close(slope, 3**-0.5)
