"""Functions that JAX can differentiate in only some modes, or only once."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax

from ipmjax import minimize, solve_trajectory
from tests.helpers import close, differences, squared


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (reverse_exp(x),) * 2, lambda value, cotangent: (value * cotangent,))


def series_exp(x):
    add_term = lambda carry: (carry[0] + carry[1], carry[1] * x / carry[2], carry[2] + 1)
    one = jnp.ones_like(x)
    return lax.while_loop(lambda carry: carry[2] < 25 + 3 * abs(x), add_term, (0 * one, one, one))[0]


@jax.custom_vjp
def host_exp(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")


def _host_backward(x, cotangent):
    return (
        cotangent * jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"),
    )


host_exp.defvjp(lambda x: (host_exp(x), x), _host_backward)


def ode_exp(x, **options):
    term = diffrax.ODETerm(lambda t, y, rate: rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.05, jnp.ones_like(x), x, **options).ys[0]


def root_exp(x):
    solver = optimistix.Newton(rtol=1e-5, atol=1e-5)
    return optimistix.root_find(lambda y, x: y * jnp.exp(-x) - 1, solver, jnp.ones_like(x), x).value


EXPONENTIALS = {
    "custom_vjp": reverse_exp,
    "while_loop": series_exp,
    "first order only": host_exp,
    "both in one": pytest.param(lambda x: jnp.sqrt(reverse_exp(x) * series_exp(x)), marks=pytest.mark.slow),
    "Diffrax": pytest.param(ode_exp, marks=pytest.mark.slow),
    "Diffrax, forward": pytest.param(lambda x: ode_exp(x, adjoint=diffrax.ForwardMode()), marks=pytest.mark.slow),
    "Optimistix": pytest.param(root_exp, marks=pytest.mark.slow),
}


@pytest.mark.slow
@pytest.mark.parametrize("exp", EXPONENTIALS.values(), ids=EXPONENTIALS)
def test_in_the_objective_and_in_a_constraint(exp, tol):
    def solve(p):
        """x[0] = log p[0] by the objective, and x[1] = log p[1] / p[2] by the constraint."""
        sol = minimize(lambda x: exp(x[0]) - p[0] * x[0] - x[1], jnp.zeros(2), ineq=lambda x: p[1] - exp(p[2] * x[1]))
        return sol.x.sum(), sol

    p = jnp.array([[2, 3, 1], [1.5, 2, 0.5]])
    gradient, sol = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(p)
    assert sol.success.all()
    close(sol.x, jnp.log(p[:, :2]) / p[:, 1:].at[:, 0].set(1), tol)
    close(gradient, jax.vmap(jax.grad(lambda p: jnp.log(p[0]) + jnp.log(p[1]) / p[2]))(p), tol)


@pytest.mark.slow
@pytest.mark.parametrize("exp", [reverse_exp, series_exp, host_exp])
def test_forward_mode_and_second_order(exp):
    solve = lambda p: minimize(lambda x: exp(x) - p * x, 0.0).x
    close(jax.jit(lambda p: jax.jvp(jax.grad(solve), (p,), (1.0,)))(2.0), [0.5, -0.25], 1e-4)


def test_a_loop_of_the_parameters_alone():
    close(jax.grad(lambda p: minimize(lambda x: (x - series_exp(p)) ** 2, 0.0).x)(0.5), np.exp(0.5))


def test_differences_stay_inside_the_bounds():
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.max(x)), x)
        return host_exp(x) - 9 * x

    close(minimize(f, 0.5, bounds=(0, 1)).x, 1)
    jax.effects_barrier()
    assert max(seen) <= 1


@pytest.mark.slow
def test_dynamics_with_a_loop():
    def last_control(exp, goal):
        step = lambda x, u, k: x + exp(u[0]) - 1
        sol = solve_trajectory(lambda x, u, k: u @ u, step, [0.0], jnp.zeros((3, 1)), terminal_eq=lambda x: x - goal)
        return sol.x.controls[-1, 0]

    close(jax.value_and_grad(lambda goal: last_control(series_exp, goal))(3.0), [np.log(2), 1 / 6])


@pytest.mark.slow
def test_a_root_inside():
    y = lambda x: optimistix.root_find(lambda y, x: y**3 + y - x, optimistix.Newton(1e-10, 1e-10), 0 * x, x).value
    close(minimize(lambda x: (y(x) - 1) ** 2, 0.0).x, 2)


@pytest.mark.slow
def test_rate_constants_are_fitted_through_diffrax():
    times = jnp.linspace(0.5, 4, 8)

    def concentrations(rates):
        term = diffrax.ODETerm(lambda t, y, k: jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]))
        start, saveat = jnp.array([1.0, 0]), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.1, start, rates, saveat=saveat).ys

    def fit(data):
        sol = minimize(lambda k: squared(concentrations(k) - data), jnp.ones(2), bounds=(0, 5))
        return sol.x.sum(), sol

    data = concentrations(jnp.array([1.3, 0.4])) + 0.01 * np.random.default_rng(0).normal(size=(8, 2))
    fit = jax.jit(jax.value_and_grad(fit, has_aux=True))
    (_, sol), gradient = fit(data)
    assert sol.success
    close(sol.x, [1.3, 0.4], 0.03)
    close(gradient, differences(lambda data: fit(data)[0][0], data, 1e-4), 1e-4)


@pytest.mark.parametrize("name", ["f", "eq"])
def test_a_function_with_no_derivative_is_named(name):
    on_host = jax.jit(lambda x: jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x))
    functions = dict(f=squared, ineq=series_exp, eq=jnp.sin) | {name: on_host}
    with pytest.raises(
        TypeError, match=f"^{name} has no derivative.*`pure_callback`, at .*test_functions.py"
    ) as raised:
        minimize(x0=0.0, **functions)
    assert "callback" in str(raised.value.__cause__)
