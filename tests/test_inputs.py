"""Input as people type it, and input that is ambiguous."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

import ipmjax
from ipmjax import PredictorCorrector, PrimalDual, minimize, solve_lp, solve_qp
from tests.helpers import close, squared

DENSE = PredictorCorrector(linear_solver="dense")
CLEAN = dict(
    P=np.array([[2.0, 0], [0, 2]]),
    q=np.array([-4.0, -6]),
    G=np.array([[1.0, 1]]),
    h=np.array([1.0]),
    lb=np.zeros(2),
    ub=np.full(2, np.inf),
)


@pytest.mark.parametrize(
    "change",
    [
        dict(P=[[2, 0], [0, 2]], q=(-4, -6), G=[(1, 1)], h=[1]),
        dict(P=np.array([[2, 0], [0, 2]], np.uint8), q=np.array([-4, -6], np.int16), G=np.ones((1, 2), bool)),
        dict(P=CLEAN["P"].astype(np.float16), q=CLEAN["q"].astype(np.longdouble), h=np.ones(1, ">f8")),
        dict(P=scipy.sparse.csc_matrix(CLEAN["P"]), G=scipy.sparse.coo_array(CLEAN["G"])),
        dict(P=pd.DataFrame(CLEAN["P"]), q=pd.Series([-4, -6], dtype="Int64"), lb=pd.Series([0, 0])),
        dict(G=[1, 1], h=1),
        dict(q=CLEAN["q"][:, None], h=[[1]], lb=np.zeros((2, 1))),
        dict(lb=0, ub=1e20),
        dict(ub=[10**30, 1e300]),
        dict(q=[jnp.array(-4.0), -6], P=np.asmatrix(CLEAN["P"]).A),
    ],
)
def test_qp_data_as_typed(change):
    sol = solve_qp(**CLEAN | change)
    assert sol.x.dtype == np.float64
    close(sol.x, solve_qp(**CLEAN).x, 1e-12)


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        ([0, 0], ([0, 0], [1, 3])),
        ((0, 0.0), ((0, -1), (1, 3))),
        (np.zeros(2, np.int8), (0, np.array([1, 1e20]))),
        (pd.Series([0.0, 0.0]), scipy.optimize.Bounds(0, [1, 3])),
        (jnp.zeros(2), pd.Series({"lower": [0, 0], "upper": [1, 3]})),
        (jnp.zeros(2), [None, jnp.array([1, 3])]),
        (jnp.zeros(2), np.array([[0, -1], [1, 3]])),
    ],
)
def test_starts_and_bounds_as_typed(x0, bounds):
    close(minimize(lambda x: squared(x - 2)[None], x0, bounds=bounds).x, [1, 2])


def test_traced_bounds_that_read_both_ways_get_a_warning():
    solve = lambda u: minimize(lambda x: squared(x - 2), [0, 0], bounds=((0, u), (0, u))).x
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\).*not as SciPy's"):
        close(jax.jit(solve)(1.0), [0, 1])


def test_a_list_stays_a_vector_through_jit():
    assert jax.eval_shape(lambda x0: minimize(squared, x0).x, [1.0, 2.0]).shape == (2,)


def test_bounds_may_stand_for_subtrees():
    x0 = {"a": [jnp.zeros(2), jnp.zeros(3)], "b": 0.0}
    f = lambda x: sum(map(jnp.sum, jax.tree.leaves(x)))
    sol = minimize(f, x0, bounds=({"a": 1, "b": 2}, 5))
    close(ravel_pytree(sol.x)[0], [1, 1, 1, 1, 1, 2])


@pytest.mark.parametrize(
    ("given", "used"),
    [(np.float16, np.float32), (jnp.bfloat16, np.float32), (np.float32, np.float32), (np.int32, np.float64)],
)
def test_precision_follows_the_start(given, used):
    sol = jax.eval_shape(
        lambda: minimize(lambda x: squared(x - np.ones(2)), np.zeros(2, given), bounds=(np.zeros(2), 9))
    )
    assert {leaf.dtype for leaf in jax.tree.leaves(sol)} == {np.dtype(used), np.dtype(np.int32)}


ZERO, EYE = np.zeros(3), np.eye(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_qp(EYE, ZERO, G=EYE), "G was given without h"),
        (lambda: solve_lp(ZERO, b=ZERO), "b was given without A"),
        (
            lambda: solve_qp(EYE, ZERO, np.ones((3, 2)), [1, 1]),
            r"G has shape \(3, 2\), expected \(2, 3\).*transposed",
        ),
        (lambda: solve_qp(EYE * 1j, ZERO), "P is complex"),
        (lambda: solve_qp(ZERO, ZERO), "jnp.diag"),
        (lambda: solve_qp(EYE, EYE), "q must be a vector.*vmap"),
        (lambda: solve_qp([[1, 2], [3]], ZERO), "P must be a rectangular"),
        (lambda: solve_qp(EYE, ZERO, lb=[0, 0]), r"lb has shape \(2,\)"),
        (lambda: solve_qp(EYE, ZERO, lb=[0, None, 0]), "lb must be"),
        (lambda: solve_lp("abc"), "c must be an array of real numbers"),
        (lambda: minimize(squared, ZERO * 1j), "x0 is complex"),
        (lambda: minimize(squared, []), "x0 has no entries"),
        (lambda: minimize(lambda x: x, ZERO), r"f must return a scalar, got shape \(3,\)"),
        (lambda: minimize(lambda x: 1j * x[0], ZERO), "result of f is complex"),
        (lambda: minimize(lambda x: np.exp(x).sum(), ZERO), "f passes a traced array to numpy.*jax.numpy"),
        (lambda: minimize(lambda x: max(x), ZERO), "jnp.where"),
        (lambda: minimize(squared, ZERO, bounds=[(0, 1)] * 3), "SciPy"),
        (lambda: minimize(squared, [0, 0], bounds=[(0, 1), (0, 1)]), "SciPy"),
        (lambda: minimize(squared, [0, 0], bounds=[(0, 0), (1, 1)]), "SciPy"),
        (lambda: minimize(squared, [0, 0], bounds=((0, None), (0, None))), "SciPy"),
        (lambda: minimize(squared, [0], bounds=[(0, 1)]), "SciPy"),
        (lambda: minimize(squared, ZERO, bounds=np.ones((3, 2))), "SciPy"),
        (lambda: minimize(squared, ZERO, bounds=pd.DataFrame({"low": ZERO, "high": 1})), "is a table"),
        (lambda: minimize(squared, [0, 0], bounds=pd.DataFrame([[0, -1], [1, 3]])), "is a table"),
        (lambda: minimize(squared, ZERO, bounds=0), "pair"),
        (lambda: minimize(lambda x: x["a"], {"a": 0}, bounds=({"b": 0}, None)), "tree like"),
        (lambda: minimize(squared, ZERO, ineq=lambda x: x >= 0), "ineq returns booleans.*a - b"),
        (lambda: minimize(squared, ZERO, eq=lambda x: None), "eq returned None"),
        (lambda: minimize(squared, ZERO, eq=[squared]), "eq must be a function"),
        (lambda: minimize(lambda x, a: a * x @ x, ZERO, 2, eq=squared), "eq cannot be called with 2 arguments"),
        (lambda: minimize(squared, ZERO, soc=lambda x: [x[0], x[1]]), r"soc returned shape \(\)"),
        (lambda: minimize(squared, ZERO, psd=lambda x: jnp.ones((2, 3))), r"\(..., k, k\)"),
        (lambda: minimize(squared, ZERO, method="ipopt"), "method must be"),
        (lambda: minimize(squared, ZERO, method=PrimalDual), "method must be"),
        (lambda: minimize(squared, ZERO, tol=0), "tol must be"),
        (lambda: minimize(squared, ZERO, tol="1e-6"), "tol must be"),
        (lambda: minimize(squared, ZERO, smoothing=-1), "smoothing must be"),
        (lambda: minimize(squared, ZERO, max_steps=1e3), "max_steps must be"),
        (lambda: minimize(squared, ZERO, max_steps=-1), "max_steps must be"),
        (lambda: minimize(squared, ZERO, history="yes"), "history must be"),
        (lambda: minimize(squared, ZERO, warm_start=ZERO), "warm_start must be"),
        (lambda: solve_qp(EYE, ZERO, warm_start=solve_qp(**CLEAN)), "warm_start.x has shapes"),
        (lambda: solve_qp(CLEAN["P"], CLEAN["q"], warm_start=solve_qp(**CLEAN)), "warm_start.duals.ineq"),
        (
            lambda: minimize(lambda x: x[0] ** 4, ZERO, method=PredictorCorrector()),
            "f is not provably quadratic",
        ),
        (lambda: minimize(squared, ZERO, ineq=squared, method=PredictorCorrector()), "not provably affine"),
        (lambda: minimize(squared, ZERO, soc=lambda x: x, method=ipmjax.Barrier()), "Barrier.*cones"),
        (lambda: solve_lp(ZERO, method=ipmjax.ActiveSet()), "strictly convex"),
        (lambda: ipmjax.Barrier("cubic"), "kind must be 'log' or 'inverse'"),
        (lambda: ipmjax.Penalty(growth=1), "growth must be"),
        (lambda: ipmjax.central_path(squared, ZERO, mus=[1, 0]), "mus must be"),
        (lambda: ipmjax.central_path(squared, ZERO, mus=[1], tol=0), "tol must be"),
        (lambda: ipmjax.central_path(squared, ZERO, mus=[1], method=ipmjax.Penalty()), "does not follow"),
        (
            lambda: minimize(lambda x: x.sum() ** 2, np.zeros(200_000)),
            r"200,000 variables.*GiB.*solve_trajectory.*lbfgs.*memory_limit",
        ),
        (lambda: solve_qp(scipy.sparse.eye(200_000), np.zeros(200_000), method=DENSE), "200,000 variables"),
        (lambda: solve_lp(np.zeros(1000), scipy.sparse.eye(10**7, 1000), np.zeros(10**7), method=DENSE), "GiB"),
        (lambda: minimize(squared, ZERO, method=PrimalDual(memory_limit=100)), "over the limit"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_float64_on_a_tpu_says_what_to_do(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match="float64.*TPU.*float32"):
        minimize(squared, ZERO)
    assert jax.eval_shape(lambda: minimize(squared, ZERO.astype(np.float32))).x.dtype == np.float32


def test_the_memory_limit_can_be_raised():
    solve = lambda x0: minimize(squared, x0, method=PrimalDual(memory_limit=2**40, linear_solver="dense")).x
    assert jax.eval_shape(solve, jnp.zeros(20_000)).shape == (20_000,)
