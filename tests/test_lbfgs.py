"""`hessian="lbfgs"`: the same answers and derivatives, with no matrix of variables by variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import hs71, pendulum
from ipmjax import PrimalDual, Status, minimize
from tests.helpers import close, squared, with_jacobian

LBFGS = PrimalDual(hessian="lbfgs")


@pytest.mark.slow
def test_derivatives_use_the_true_curvature(tol):
    constants = jnp.array([[25.0, 40], [27, 38], [np.nan, 40]])
    solve = lambda method: jax.vmap(with_jacobian(lambda p: hs71(p, method=method), jax.jacrev))(constants)
    (jacobian, sol), (expected, exact) = solve(LBFGS), solve(None)
    assert sol.status.tolist() == [0, 0, Status.NONFINITE]
    close(sol.x[:2], exact.x[:2], tol)
    close(jacobian, expected, tol)


def test_many_variables_in_little_memory():
    n = 30_000
    target, weights = np.random.default_rng(0).normal(size=n), np.linspace(1, 20, n)

    def solve(radius):
        f = lambda x: weights @ (x - target) ** 2
        sol = minimize(f, jnp.zeros(n), ineq=lambda x: radius - weights @ x**2 / n, bounds=(0, None), method=LBFGS)
        return sol.x.mean(), sol

    program = jax.jit(jax.grad(solve, has_aux=True)).lower(2.0).compile()
    slope, sol = program(2.0)
    expected = np.maximum(target, 0) * np.sqrt(2 * n / (weights @ np.maximum(target, 0) ** 2))
    assert sol.success and program.memory_analysis().temp_size_in_bytes < 500 * 8 * n
    close(sol.x, expected, 1e-3)
    close(slope, expected.mean() / 4, 1e-4)


def test_a_derivative_that_does_not_exist_is_nan():
    """At p = 0 every x with x[0] = x[1] is a minimum, and for any other p there is none."""
    solve = lambda p: minimize(lambda x: (x[0] - x[1]) ** 2 + p * x.sum(), jnp.array([1.0, 0]), method=LBFGS)
    slope, sol = with_jacobian(solve)(0.0)
    assert sol.success and np.isnan(slope).all()


def test_infeasible():
    sol = minimize(squared, jnp.ones(2), ineq=lambda x: [1 - squared(x), 1 - squared(x - 3)], method=LBFGS)
    assert sol.status == Status.INFEASIBLE


def test_bad_settings():
    with pytest.raises(ValueError, match="hessian must be 'exact' or 'lbfgs'"):
        PrimalDual(hessian="bfgs")
    with pytest.raises(ValueError, match="trajectory"):
        pendulum(jnp.ones(2), 5, method=LBFGS)
