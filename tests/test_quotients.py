"""Quotients and negative powers keep their derivatives in float32, however large or small the divisor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ipmjax import minimize
from ipmjax._analysis.traced import trace
from tests.helpers import close, with_jacobian


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


# Each is 1 / x, by way of the divisor unit * x.
RECIPROCALS = {
    "quotient": lambda x, unit: unit / (unit * x),
    "integer power": lambda x, unit: unit * (unit * x) ** -1,
    "power": lambda x, unit: unit * (unit * x) ** -1.0,
    "traced power": lambda x, unit: unit * (unit * x) ** -jnp.sign(unit),
    "jit": jax.jit(lambda x, unit: unit / (unit * x)),
    "checkpoint": jax.checkpoint(lambda x, unit: unit / (unit * x)),
    "scan": lambda x, unit: lax.scan(lambda b, _: (b, unit / b), unit * x, length=2)[1][1],
    "cond": lambda x, unit: lax.cond(x > 0, lambda: unit / (unit * x), lambda: x),
    "while": lambda x, unit: lax.while_loop(lambda y: y > 1, lambda y: unit / (unit * y), x),
}


@pytest.mark.parametrize("name", RECIPROCALS)
def test_derivatives_do_not_depend_on_the_divisors_unit(name):
    def derivatives(x, unit):
        f = trace(lambda x: RECIPROCALS[name](x, unit), None, x)
        return jnp.stack([f(x), jax.grad(f)(x), jax.hessian(f)(x)])

    found = jax.jit(jax.vmap(derivatives, (None, 0)))(jnp.float32(2), jnp.array([1e-30, 1e-14, 1, 1e14, 1e30]))
    close(found, np.tile([0.5, -0.25, 0.25], (5, 1)))


def test_a_quotient_keeps_its_value_exactly():
    special = [0, -0.0, np.inf, -np.inf, np.nan, 1, -3, 6, 1e-30, 1e30]
    numbers = jnp.array([*special, *np.random.default_rng(0).normal(size=30)])
    a, b = (grid.ravel() for grid in jnp.meshgrid(numbers, numbers))
    np.testing.assert_array_equal(trace(lambda b: a / b, None, b)(b), a / b)


@pytest.mark.parametrize("exponent", [-100.0, -2.5, -2.0, 0.0, 0.5, 100.0])
def test_a_power_keeps_its_value(exponent):
    base = jnp.array([0, np.inf, np.nan, -2, 0.7, 1, 1.4, 1e-10, 1e10])
    np.testing.assert_allclose(trace(lambda x: x**exponent, None, base)(base), base**exponent, rtol=1e-6)


def test_only_a_float32_divisor_that_moves_is_scaled():
    is_kept = lambda f, x: (program := trace(f, None, x).program).to_differentiate is program.jaxpr
    assert is_kept(lambda x: jax.jit(jnp.sin)(x) ** 3 / jnp.arange(3.0), jnp.ones(3))
    assert not is_kept(lambda x: 1 / x, jnp.ones(3))
    with jax.enable_x64(True):
        assert is_kept(lambda x: 1 / x, jnp.ones(3))


def test_a_solve_and_its_derivative_do_not_depend_on_the_divisors_unit():
    # x + p / x is least at sqrt(p).
    solve = lambda p, unit: minimize(lambda x: x + p * unit / (unit * x), 1.0, bounds=(0, None))
    slope, sol = jax.vmap(with_jacobian(solve, jax.jacrev), (None, 0))(9.0, jnp.array([1e-25, 1e-14, 1, 1e14, 1e25]))
    assert sol.success.all()
    close(sol.x, 3, 1e-4)
    close(slope, 1 / 6, 1e-4)
