"""CVXPY and SciPy."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from cvxpy.tests import solver_test_helpers as standard

import ipmjax
from benchmarks import cvxpy_models
from ipmjax.cvxpy import CvxpyLayer, Solver
from tests.helpers import close, output_of, python, squared, trees_close

QUICK = cvxpy_models.lasso, cvxpy_models.correlation, cvxpy_models.box
MODELS = [model if model in QUICK else pytest.param(model, marks=pytest.mark.slow) for model in cvxpy_models.MODELS]


def by_clarabel(model, values):
    for parameter, value in zip(model.parameters, values, strict=True):
        parameter.value = value
    model.problem.solve(solver="CLARABEL", gp=model.gp, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return model.variables[0].value, model.problem.value, tuple(c.dual_value for c in model.problem.constraints)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("make", MODELS)
def test_a_layer_agrees_with_clarabel(make):
    model = make()
    layer, values, moves = CvxpyLayer(*model), model.draw(), model.draw(seed=1)
    solve = lambda values: ((sol := layer.solve(*values)).x[0], sol)
    x, slope, sol = jax.jit(lambda values: jax.jvp(solve, (values,), (moves,), has_aux=True))(values)
    assert sol.success
    trees_close((x, sol.objective, sol.duals), by_clarabel(model, values), 2e-4)
    above, below = (
        by_clarabel(model, [v + h * m for v, m in zip(values, moves, strict=True)])[0] for h in (3e-3, -3e-3)
    )
    close(slope, (above - below) / 6e-3, 3e-3)


@pytest.mark.slow
def test_a_layer_in_a_module_takes_batched_beside_unbatched_values(tol):
    X, C, floor = cp.Variable((2, 3), nonpos=True), cp.Parameter((2, 3)), cp.Parameter()
    limit = floor <= X
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C) + floor), [limit])

    class Clip(eqx.Module):
        floor: jax.Array
        layer: CvxpyLayer

    model = Clip(jnp.array(-1.0), CvxpyLayer(problem, [C, floor], [X, limit.dual_variables[0]]))
    targets = jnp.linspace(-2.2, 1.1, 12).reshape(2, 2, 3).at[0, 1, 1].set(-0.9)
    loss = lambda model, targets: ((sol := model.layer.solve(targets, model.floor)).x[0].sum(), sol)
    gradient, sol = eqx.filter_jit(eqx.filter_grad(loss, has_aux=True))(model, targets)
    close(sol.x, [jnp.clip(targets, -1, 0), 2 * jnp.maximum(-1 - targets, 0)], 3 * tol)
    close(sol.objective, jnp.sum((sol.x[0] - targets) ** 2, (1, 2)) - 1, tol)
    close(gradient.floor, 4, 10 * tol)
    assert X.value is None and limit.dual_value is None


@pytest.mark.slow
def test_a_failed_member_has_no_gradient_and_a_warm_start_is_quicker():
    x, ceiling = cp.Variable(2), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) <= ceiling]), [ceiling], [x])
    gradient, sol = jax.grad(lambda c: ((sol := layer.solve(c)).x[0].sum(), sol), has_aux=True)(jnp.array([2.0, -1]))
    assert sol.status.tolist() == [ipmjax.Status.SUCCESS, ipmjax.Status.INFEASIBLE]
    close(gradient, [1, 0])
    assert layer.solve(jnp.array([2.01, 1]), warm_start=sol).steps[0] < sol.steps[0]


def test_bad_models_and_values():
    x, p, whole = cp.Variable(2), cp.Parameter(2), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)))
    layer = CvxpyLayer(problem, [p], [x])
    for call, message in [
        (lambda: CvxpyLayer(cp.Problem(cp.Minimize(cp.multiply(p, p) @ x)), [p], [x]), "not DPP"),
        (lambda: CvxpyLayer(cp.Problem(cp.Minimize(whole)), [], [whole]), "integer"),
        (lambda: CvxpyLayer(problem, [], [x]), "parameters must name"),
        (lambda: CvxpyLayer(problem, [p], [whole]), "neither variables"),
        (lambda: CvxpyLayer(problem, [p], [x], solver_args={}), "no option"),
        (lambda: layer(jnp.ones(3)), r"has shape \(2,\), but got \(3,\)"),
        (lambda: layer(), "got 0 values"),
        (lambda: problem.solve(solver=Solver(), eps=1), "no solver option"),
    ]:
        p.value = np.ones(2)
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize(
    "case",
    [
        standard.StandardTestQPs.test_qp_0,
        standard.StandardTestLPs.test_lp_3,
        standard.StandardTestInfeasibleProblems.test_lp_ineq_constraints,
        pytest.param(standard.StandardTestMixedCPs.test_exp_soc_1, marks=pytest.mark.slow),
        pytest.param(standard.StandardTestMixedCPs.test_sdp_pcp_1, marks=pytest.mark.slow),
    ],
)
def test_the_solver_passes_cases_of_cvxpy(case):
    """Each makes its own assertions. The benchmarks run them all."""
    with jax.enable_x64(False):
        case(solver=Solver())


def test_cvxpy_is_not_imported_unasked():
    assert output_of(python("-c", "import sys, ipmjax; print('cvxpy' in sys.modules)")) == "False\n"


def rosenbrock(x, a):
    return a * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_scipy_constraints_of_every_form():
    problem = dict(
        args=(100,),
        bounds=[(0, None), (-0.5, 2)],
        constraints=[
            {"type": "ineq", "fun": lambda x, top: top - x[0] - 2 * x[1], "args": (1,)},
            scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[2, 1], [1, 0]]), [1, -5], [1, 5]),
            scipy.optimize.NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1),
        ],
    )
    seen = []
    with jax.enable_x64(False):
        result = scipy.optimize.minimize(
            rosenbrock, [0.5, 0], method=ipmjax.scipy_method, callback=seen.append, **problem
        )
    with pytest.warns(scipy.optimize.OptimizeWarning):
        expected = scipy.optimize.minimize(rosenbrock, [0.5, 0], method="SLSQP", tol=1e-14, **problem)
    assert result.success and len(seen) == result.nit and result.x.dtype == np.float64
    trees_close((result.x, result.fun, seen[-1]), (expected.x, expected.fun, expected.x))


def test_scipy_options_are_used_or_refused():
    solve = lambda fun=squared, **given: scipy.optimize.minimize(fun, [3.0], method=ipmjax.scipy_method, **given)
    with pytest.warns(RuntimeWarning, match="does not use jac"):
        result = solve(
            lambda x: (squared(x), 2 * x), jac=True, bounds=scipy.optimize.Bounds(1, 5), options={"maxiter": 2}
        )
    assert result.nit == 2 and not result.success and "MAX_STEPS" in result.message
    for given, message in [
        (dict(fun=lambda x: np.exp(x).sum()), "use jax.numpy"),
        (dict(options={"ftol": 1}), "no option"),
        (dict(tol=-1), "tol must be"),
        (dict(constraints={"type": "le", "fun": squared}), "'eq' or 'ineq'"),
        (dict(constraints=scipy.optimize.LinearConstraint([[1]], 0, keep_feasible=True)), "keep_feasible"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            solve(**given)
