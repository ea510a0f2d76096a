import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import cone_projection
from ipmjax import PredictorCorrector, PrimalDual, Status, minimize, solve_qp
from tests.helpers import close, differences, finite, squared, trees_close, with_jacobian

SETTINGS = pytest.mark.parametrize(
    ("method", "dtype", "tol"),
    [
        (method, *precision)
        for method in (PrimalDual(), PredictorCorrector())
        for precision in ((np.float64, 1e-5), (np.float32, 3e-3))
    ],
)


def onto_second_order(p):
    length = jnp.linalg.norm(p[1:])
    high, low = jnp.maximum(p[0] + length, 0), jnp.maximum(p[0] - length, 0)
    return jnp.append((high + low) / 2, (high - low) / 2 * p[1:] / length)


def onto_semidefinite(p):
    values, vectors = np.linalg.eigh((p + p.T) / 2)
    return vectors * np.maximum(values, 0) @ vectors.T + (p - p.T) / 2


@SETTINGS
def test_projection_onto_a_second_order_cone(method, dtype, tol):
    points = np.random.default_rng(0).normal(size=(200, 4)) * [2.5, 1, 1, 1]
    distance = abs(abs(points[:, 0]) - np.linalg.norm(points[:, 1:], axis=1))
    points = points[distance > 0.2]  # inside, beyond the tip and beside the cone, but clear of the kinks
    solve = lambda p: minimize(lambda x: squared(x - p), jnp.zeros_like(p), soc=lambda x: x, method=method)
    jacobian, sol = jax.vmap(with_jacobian(solve, jax.jacrev))(points.astype(dtype))
    assert sol.success.all() and sol.x.dtype == dtype
    close(sol.x, jax.vmap(onto_second_order)(points), tol)
    close(sol.duals.soc, 2 * (sol.x - points), tol)
    close(jacobian, jax.vmap(jax.jacfwd(onto_second_order))(points), tol)


@pytest.mark.parametrize("method", [PredictorCorrector(), pytest.param(PrimalDual(), marks=pytest.mark.slow)])
def test_beside_a_change_of_face_the_derivative_is_that_of_the_nearer_side(method, tol):
    """x[3] is beside its bound, and x[:3] is beside the cone's boundary or its tip."""
    near = (1e-3 if tol > 1e-4 else 3e-5) * np.array([-1, -0.3, 0.3, 1])
    points = np.array([[head + a, 0.6, 0.8, b, 1] for head in (1, -1) for a in near for b in near])
    rows = dict(soc=lambda x: x[:3], ineq=lambda x: x[3], method=method)
    solve = lambda p: minimize(lambda x: squared(x - p), jnp.zeros(5), **rows)
    jacobian, sol = jax.jit(jax.vmap(with_jacobian(solve, jax.jacrev)))(points)
    projection = lambda p: jnp.r_[onto_second_order(p[:3]), jnp.maximum(p[3], 0), p[4]]
    assert sol.success.all()
    close(jacobian, jax.vmap(jax.jacfwd(projection))(points), 10 * near[-1])


@pytest.mark.slow
def test_float32_hypergradients_of_a_group_lasso_agree_with_float64():
    rng = np.random.default_rng(0)
    A, targets = rng.normal(size=(40, 24)).astype(np.float32), rng.normal(size=(200, 40)).astype(np.float32)

    def loss(b, tol):
        f = lambda x: squared(A @ x - b) / 2 + 7 * jnp.linalg.norm(x.reshape(8, 3), axis=1).sum()
        return minimize(f, jnp.zeros(24), tol=tol).x @ np.cos(np.arange(24))

    slopes = jax.jit(jax.vmap(jax.grad(loss), (0, None)))
    expected = np.array(slopes(targets.astype(float), 1e-12))
    with jax.enable_x64(False):
        errors = abs(np.array(slopes(targets, None)) - expected).max(axis=1) / np.median(abs(expected).max(axis=1))
    assert np.mean(errors < 1e-2) >= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("method", [PrimalDual(), PredictorCorrector()])
def test_float32_does_not_round_onto_a_cone_beside_many_bounds(method):
    """The bounds need a barrier level so low that the cone's small eigenvalue is a few rounding errors."""
    rng = np.random.default_rng(0)
    risks, returns = rng.normal(size=(96, 40, 30)) / 6, rng.normal(size=(96, 30)) / 10

    def portfolio(risk, gain):
        rows = dict(eq=lambda w: w.sum() - 1, soc=lambda w: jnp.append(0.25, risk @ w), bounds=(0, 1))
        return minimize(lambda w: w @ (w / 10 - gain), jnp.ones(30) / 30, method=method, **rows)

    with jax.enable_x64(False):
        assert jax.jit(jax.vmap(portfolio))(risks, returns).success.all()


@pytest.mark.slow
@SETTINGS
def test_projection_onto_the_semidefinite_cone(method, dtype, tol):
    solve = with_jacobian(
        lambda p: minimize(lambda x: squared(x - p), jnp.zeros_like(p), psd=lambda x: x, method=method)
    )
    rng = np.random.default_rng(0)
    for values in ([2, 1, -1], [1, 1, -1], [1, -2, -2], [1, 1, 1], [-1, -1, -1]):
        rotation, skew = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(3, 3))
        p = rotation * values @ rotation.T + skew - skew.T
        jacobian, sol = solve(p.astype(dtype))
        assert sol.success
        close(sol.x, onto_semidefinite(p), tol)
        close(sol.duals.psd, 2 * (sol.x - p), tol)
        close(jacobian, differences(onto_semidefinite, p), tol)


@pytest.mark.slow
def test_second_derivatives_on_a_curved_boundary():
    solve = lambda p: minimize(lambda x: squared(x - p), jnp.zeros(3), soc=lambda x: x).x
    p = jnp.array([0.5, 1, -2])
    close(jax.jit(jax.hessian(solve))(p), jax.hessian(onto_second_order)(p), 1e-5)


@pytest.mark.slow
def test_one_problem_in_four_forms():
    """Projection onto a half-space; the last three minimise a bound t on the squared distance."""
    rows, start = np.array([1.0, 2.0]), {"x": jnp.zeros(2), "t": 0.0}
    half_space = lambda v: 1 - rows @ v["x"]
    bounded = lambda **constraints: minimize(lambda v: v["t"], start, **constraints).x["x"]

    def arrow(v, p):
        d = v["x"] - p
        return jnp.block([[jnp.eye(2), d[:, None]], [d[None], v["t"][None, None]]])

    forms = [
        lambda p: solve_qp(2 * np.eye(2), -2 * p, rows, 1).x,
        lambda p: bounded(ineq=lambda v: [half_space(v), v["t"] - squared(v["x"] - p)]),
        lambda p: bounded(ineq=half_space, soc=lambda v: jnp.array([v["t"] + 1, v["t"] - 1, *(2 * (v["x"] - p))])),
        lambda p: bounded(ineq=half_space, psd=lambda v: arrow(v, p)),
    ]
    for form in forms:
        jacobian, x = jax.jit(jax.jacrev(lambda p, form=form: (form(p),) * 2, has_aux=True))(jnp.array([2.0, 2.0]))
        close(x, [1, 0], 1e-5)
        close(jacobian, np.eye(2) - np.outer(rows, rows) / 5, 1e-5)


@pytest.mark.slow
def test_nonlinear_cones_mixed_with_everything():
    def solve(p, as_cones):
        ball = lambda x: jnp.array([p[0] + 0.1 * jnp.sin(x[0]), *x])
        matrix = lambda x: jnp.array([[jnp.exp(-x[0]), x[1]], [x[1], p[1]]])
        cones = dict(soc=lambda x: {"ball": ball(x), "ray": x[:1] + 5}, psd=matrix, ineq=lambda x: 3 - x[2])
        smooth = dict(ineq=lambda x: [ball(x)[0] ** 2 - x @ x, jnp.exp(-x[0]) * p[1] - x[1] ** 2])
        f = lambda x: jnp.sum((x - 2) ** 4)
        return minimize(
            f, jnp.zeros(4), eq=lambda x: x[3] - x[2] ** 2, bounds=(-2, 2), **(cones if as_cones else smooth)
        )

    (jacobian, sol), (expected, smooth) = (
        with_jacobian(lambda p, c=c: solve(p, c))(jnp.array([1.5, 0.5])) for c in (True, False)
    )
    assert sol.success and min(smooth.duals.ineq) > 0.1 and sol.duals.soc["ray"].shape == (1,)
    trees_close((jacobian, sol.x), (expected, smooth.x), 1e-5)


@pytest.mark.parametrize("kind", ["soc", "psd"])
def test_failures_carry_certificates(kind):
    cone = {"soc": lambda x: x, "psd": lambda x: jnp.array([[x[0] + x[1], x[2]], [x[2], x[0] - x[1]]])}[kind]
    solve = lambda c, g, h: minimize(lambda x: c @ x, jnp.zeros(3), ineq=lambda x: h - g @ x, **{kind: cone})
    first, second = np.eye(3)[:2]
    infeasible, unbounded = solve(second, first, -1.0), solve(second, -first, 1.0)
    assert (infeasible.status, unbounded.status) == (Status.INFEASIBLE, Status.UNBOUNDED)
    proof = infeasible.certificate.duals
    combination = lambda x: proof.ineq * (-1 - x[0]) + jnp.vdot(getattr(proof, kind), cone(x))
    close(jax.grad(combination)(jnp.zeros(3)), 0)
    assert combination(jnp.zeros(3)) < -0.1
    ray = unbounded.certificate.x
    assert ray[1] < 0 and ray[0] >= jnp.linalg.norm(ray[1:]) - 1e-7


def test_infeasible_nonlinear_cone():
    sol = minimize(squared, jnp.ones(2), soc=lambda x: jnp.array([-1 - x[0] ** 2, x[1]]))
    assert sol.status == Status.INFEASIBLE


def test_program_size_does_not_grow_with_the_number_of_cones():
    def size(count):
        solve = lambda p: minimize(lambda x: jnp.vdot(p, x), p, soc=lambda x: x[:, 0], psd=lambda x: x).x
        return jax.jit(solve).lower(jnp.ones((count, 3, 3))).as_text().count("\n")

    assert size(40) < 1.05 * size(4)


@pytest.mark.slow
def test_warm_start_and_smoothing_with_cones():
    p = jnp.asarray(np.random.default_rng(0).normal(size=10))
    cold = cone_projection(p)
    jacobian, warm = with_jacobian(lambda p: cone_projection(p, warm_start=cold, smoothing=0.01))(1.01 * p)
    assert warm.success and warm.steps < cold.steps and finite(jacobian)
    close(warm.x, cone_projection(1.01 * p).x, 1e-5)


def test_a_close_fit_by_a_norm_has_the_derivative_of_least_squares(tol, draw):
    A, truth, noise = draw(6, 3), draw(3), draw(6)
    fit = lambda b: minimize(lambda x: jnp.linalg.norm(A @ x - b), jnp.zeros(3)).x
    slopes = jax.jit(jax.vmap(jax.jacrev(fit)))(A @ truth + jnp.outer(jnp.array([0, 1e-6, 1e-4, 1e-2, 1]), noise))
    close(slopes - np.linalg.pinv(A), 0, tol)
