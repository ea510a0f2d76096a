"""abs, max and norms, as people write them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.numpy.linalg import norm

import ipmjax
from ipmjax import PredictorCorrector, Status, _attempts, minimize
from ipmjax._analysis.kinks.graph import Graph
from ipmjax._analysis.kinks.lifted import evaluate
from ipmjax._frontends.minimize import state_problem
from ipmjax._iteration import driver
from ipmjax._problems.extras import Extras
from ipmjax._problems.lifted import Limits, lift
from tests.helpers import close, differences, lifted, squared, with_jacobian

P = np.array([2, 0.3, -1])


def shrink(a, **options):
    return minimize(lambda x: squared(x - P) / 2 + a * jnp.abs(x).sum(), jnp.zeros(3), **options)


@pytest.mark.slow
def test_a_weight_of_either_sign_in_one_batch(tol):
    slope, sol = jax.vmap(with_jacobian(shrink))(jnp.array([0.5, -0.5, 0]))
    assert sol.success.all() and sol.certificate is None
    close(sol.x, [[1.5, 0, -0.5], [2.5, 0.8, -0.5 - (sol.x[1, 2] < -1)], P], tol)
    close(slope[0], [-1, 0, 1], tol)
    close(slope[1], -np.sign(sol.x[1]), tol)
    close(sol.objective[0], 0.295 + 1, tol)


@pytest.mark.slow
def test_masked_data_have_no_effect_whatever_they_hold(tol):
    def median(data, seen):
        return minimize(lambda x: jnp.where(seen, jnp.abs(x - data), 0).sum(), 0.0)

    data = jnp.array([[1, 2, 7, hidden] for hidden in (0, -1e9, 1e30, jnp.inf, jnp.nan)])
    slope, sol = jax.vmap(with_jacobian(median, jax.jacrev))(data, jnp.tile(jnp.arange(4) < 3, (5, 1)))
    assert sol.success.all()
    close(sol.x, np.full(5, 2), 10 * tol)
    close(slope, np.tile([0, 1, 0, 0], (5, 1)), tol)


@pytest.mark.parametrize(
    ("f", "rows", "expected"),
    [
        (lambda w: w @ w / 2 + 2 * jnp.maximum(0, 1 - w[0]), {}, [1]),
        (lambda x: jnp.max(jnp.abs(x - np.array([0, 1, 5]))), {}, [2.5]),
        (lambda x: squared(x - P[:2]), dict(ineq=lambda x: 1 - jnp.abs(x).sum()), [1, 0]),
        (lambda x: squared(x - np.array([3, 4])), dict(ineq=lambda x: 1 - norm(x)), [0.6, 0.8]),
        (lambda x: squared(x - P[:2]) / 4 + jnp.abs(x[0] - 1 + 1j * x[1]), {}, [1, 0]),
        (lambda x: norm(x) ** 2, dict(eq=lambda x: x.sum() - 1), [0.5, 0.5]),
    ],
)
def test_closed_forms(f, rows, expected, tol):
    sol = minimize(f, jnp.zeros(len(expected)), **rows)
    assert sol.success
    close(sol.x, expected, tol)
    close(sol.objective, f(sol.x), 1e-6)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: norm(x, 1), (3, 0, True)),
        (lambda x: norm(x - P, np.inf), (4, 0, True)),
        (lambda x: jnp.sqrt((x - P) @ (x - P)), (1, 0, True)),
        (lambda x: jnp.sqrt(x[0] ** 2 + 4 * x[1] ** 2) + jnp.hypot(x[1], x[2]), (2, 0, True)),
        (lambda x: jnp.sqrt(jnp.mean(x**2)), (1, 0, True)),
        (lambda x: jax.vmap(jax.jit(norm))(jnp.outer(P, x)).mean(), (3, 0, True)),
        (lambda x: jax.nn.relu(x).sum() - jnp.min(x), (4, 0, True)),
        (lambda x: optax.hinge_loss(x, np.sign(P)).mean(), (3, 0, True)),
        (lambda x: jnp.abs(x).sum() ** 2, (3, 0, True)),
        (lambda x: jnp.exp(jnp.abs(x)[::2]).sum(), (2, 0, False)),
        (lambda x: jnp.log(jnp.exp(jnp.abs(x) - jax.lax.stop_gradient(jnp.abs(x).max())).sum()), (3, 0, False)),
        (lambda x: jnp.abs(x + 1j * P).sum() + jnp.sum(jnp.abs(x - 1j) ** 2), (3, 0, False)),
        (lambda x: jnp.abs(jnp.exp(1j * x).sum()) + jnp.abs((x[0] + 1j) ** 2), (2, 0, False)),
        (lambda x: P @ jnp.abs(x), (2, 1, False)),
        (lambda x: x[0] * jnp.abs(x[1]), (0, 1, False)),
        (lambda x: (jnp.abs(x).sum() - 1) ** 2, (0, 1, False)),
        (lambda x: jnp.minimum(jnp.abs(x), 1).sum(), (0, 1, False)),
        (lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))), (0, 2, False)),
        (lambda x: jax.lax.fori_loop(0, 2, lambda _, v: jnp.abs(v) - 1, x).sum(), (0, 1, False)),
        (lambda x: jax.lax.map(lambda v: 2 * jnp.abs(v), x).sum(), (3, 0, True)),
        (lambda x: jax.lax.fori_loop(0, 3, lambda k, total: total + jnp.abs(x[k]), 0.0), (3, 0, True)),
        (lambda x: jax.lax.fori_loop(0, 3, lambda k, total: jnp.abs(x[k]) - total, 0.0), (0, 1, False)),
        (lambda x: jnp.where(x > 0, x, -x).sum(), (3, 0, True)),
        (lambda x: jnp.where(x > 0, x + 1, -x).sum(), (0, 1, False)),
        (lambda x: jnp.sort(x)[1], (0, 1, False)),
        (lambda x: jnp.where(P > 0, x, -x).sum() + jax.nn.elu(x).sum() + jnp.sort(P) @ x, (0, 0, False)),
        (lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x).sum() + jax.nn.softmax(x)[0], (0, 0, False)),
        (lambda x: squared(jax.nn.relu(x)) + jnp.sqrt(x @ x + 1e-3), (0, 0, False)),
    ],
)
def test_what_is_lifted(f, expected):
    count, left, convex = lifted(f)
    assert (count, left > 0, convex) == (expected[0], expected[1] > 0, expected[2])


def test_only_inequalities_that_gain_are_lifted():
    assert lifted(squared, ineq=lambda x: [1 - norm(x), jnp.minimum(x[0], x[1])]) == (2, 0, True)
    assert lifted(squared, ineq=lambda x: norm(x) - 1) == lifted(squared, eq=lambda x: 1 - norm(x)) == (0, 1, False)


def test_a_custom_rule_on_relu_is_kept():
    straight = jax.custom_jvp(lambda x: jnp.maximum(x, 0))
    straight.defjvp(lambda primals, tangents: (straight(*primals), tangents[0]))
    assert lifted(lambda x: straight(x).sum()) == (0, 0, False)


@pytest.mark.slow
def test_the_extra_variables_are_hidden():
    options = dict(ineq=lambda x: 1.2 - norm(x), bounds=(-1, None), history=True, max_steps=40)
    sol, plain = shrink(0.5, **options), jax.eval_shape(lambda: shrink(0.5, lift=False, **options))
    assert jax.tree.map(jnp.shape, sol) == jax.tree.map(jnp.shape, plain)
    close(sol.x, 1.2 * np.array([1.5, 0, -0.5]) / 2.5**0.5)
    close(sol.duals.ineq, 2.5**0.5 - 1.2)
    first = sol.history.x[0]
    close(sol.history.objective[0], squared(first - P) / 2 + jnp.abs(first).sum() / 2)
    again = shrink(0.5, warm_start=sol, **options)
    assert again.success and again.steps < sol.steps
    close(again.x, sol.x)


def test_a_solution_on_a_kink_that_leads_down_is_left(tol):
    sol = minimize(lambda x: squared(x) - jax.nn.relu(x[0]) - norm(x[1:]), jnp.array([-1.0, 0, 0]))
    assert sol.success
    close([sol.x[0], norm(sol.x[1:])], [0.5, 0.5], tol)


def test_a_kink_that_stops_a_solve_is_named(tol):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(8, 2)), rng.normal(size=(8, 8))

    def f(x, shift):
        return jnp.sum((second @ jax.nn.relu(first @ x) - shift) ** 2)

    sol = jax.vmap(lambda shift: minimize(f, jnp.ones(2), shift, max_steps=100))(rng.normal(size=(32, 8)))
    assert not sol.success.all()
    assert "`max` at " + __file__ in sol.message and "softplus" in sol.message and "max_steps" not in sol.message


@pytest.mark.slow
def test_drag_from_rest(tol):
    def glide(length):
        return ipmjax.solve_trajectory(
            lambda x, u, k: u @ u,
            lambda x, u, k: x + 0.3 * jnp.concatenate([x[2:], u - x[2:] * length(x[2:])]),
            jnp.zeros(4),
            jnp.zeros((8, 2)),
            terminal_eq=lambda x: x[:2] - P[:2],
        )

    sol = glide(norm)
    assert sol.success
    close(sol.x.controls, glide(lambda v: jnp.sqrt(v @ v + 1e-14)).x.controls, 10 * tol)


@pytest.mark.slow
def test_a_norm_in_a_loop_has_a_derivative_at_zero():
    rollout = lambda u: jax.lax.scan(lambda v, push: (v + push - v * norm(v) / 4, None), jnp.zeros(2), u)[0]
    sol = minimize(lambda u: squared(rollout(u) - 1) + 1e-9 * squared(u), jnp.zeros((3, 2)))
    close(rollout(sol.x), [1, 1], 1e-4)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_split_loop_computes_the_same(reverse):
    def advance(carry, item):
        state, cost, peak, copy, kept = carry
        moved = jnp.sin(state) + jnp.maximum(item, 0)
        carry = moved, jnp.abs(moved).sum() + cost - norm(state), jnp.maximum(peak, item.sum()), state, kept
        return carry, (jnp.abs(item - copy), peak, 1.0)

    def rollout(first, items):
        return jax.tree.leaves(jax.lax.scan(advance, (first, 1.0, first[0], first, first), items, reverse=reverse))

    inputs = jnp.asarray(P), jnp.asarray(np.random.default_rng(0).normal(size=(5, 3)))
    graph = Graph(jax.make_jaxpr(rollout)(*inputs), [True, True])
    assert [kink.shape for kink in graph.kinks] == [(5, 3), (5,), (5, 3)]
    for found, expected in zip(jax.jit(lambda *a: evaluate(graph, a).outputs)(*inputs), rollout(*inputs), strict=True):
        close(found, expected, 1e-12)


def test_a_kink_that_feeds_a_loop_is_named_at_its_own_line():
    floor = lambda value: jnp.maximum(value, 0)
    f = lambda x: jax.lax.scan(lambda v, u: (floor(v + u), jnp.abs(u)), 0.0, x)
    sol = jax.eval_shape(lambda: minimize(lambda x: f(x)[0] + f(x)[1].sum(), jnp.zeros(3)))
    assert len(sol.kinks) == 1 and f"`max` at {__file__}:{floor.__code__.co_firstlineno}" in sol.kinks[0]


@pytest.mark.slow
def test_a_rollout_with_a_fuel_cost(tol):
    def cost(pushes, price):
        def advance(carry, push):
            position = 0.9 * carry[0] + push
            return (position, carry[1] + (position - 1) ** 2 + price * jnp.abs(push)), None

        return jax.lax.scan(advance, (0.0, 0.0), pushes)[0][1]

    def theirs(price):
        pushes, response = cp.Variable(8), np.tril(0.9 ** np.subtract.outer(range(8), range(8)))
        objective = cp.sum_squares(response @ pushes - 1) + float(price) * cp.norm1(pushes)
        cp.Problem(cp.Minimize(objective), [pushes <= 0.5]).solve("SCS", eps=1e-11)
        return pushes.value

    slope, sol = with_jacobian(lambda price: minimize(cost, jnp.zeros(8), price, bounds=(None, 0.5)), jax.jacrev)(0.7)
    assert sol.success and (np.abs(sol.x) < tol).any()
    close(sol.x, theirs(0.7), max(1e-5, tol))
    close(slope, differences(theirs, 0.7, 1e-4), 1e-3)


@pytest.mark.slow
def test_a_layer_lifts_unless_told_not_to():
    layers = [
        ipmjax.Layer(lambda x, p: squared(x - p) / 2 + norm(x, 1) / 2, np.ones(3), lift=on) for on in (True, False)
    ]
    close(layers[0](P), [1.5, 0, -0.5])
    assert not layers[1].solve(P).success


class Library:
    """One statement of a model serves both JAX and CVXPY."""

    def __init__(self, module):
        self.abs, self.maximum, self.sum, self.diff = module.abs, module.maximum, module.sum, module.diff
        self.norm = getattr(module, "linalg", module).norm


X = np.random.default_rng(0).normal(size=(24, 6))
Y = X @ [2, -1, 0, 0, 0.2, 0] + np.random.default_rng(1).normal(size=24)
MISFIT = lambda m, w: m.sum((X @ w - Y) ** 2) / 48
SHARES = np.arange(1, 7) / 21
TEXTBOOK = {
    "lasso": lambda m, w, a: MISFIT(m, w) + a * m.norm(w, 1),
    "elastic net": lambda m, w, a: MISFIT(m, w) + a * (0.7 * m.sum(m.abs(w)) + 0.15 * m.sum(w**2)),
    "group lasso": lambda m, w, a: MISFIT(m, w) + a * (m.norm(w[:2]) + m.norm(w[2:4]) + 2 * m.norm(w[4:])),
    "SVM": lambda m, w, a: m.sum(w**2) / 2 + a * m.sum(m.maximum(0, 1 - (np.sign(Y)[:, None] * X) @ w)),
    "quantiles": lambda m, w, a: m.sum(m.maximum(a * (Y - X @ w), (a - 1) * (Y - X @ w))) + m.sum(w**2),
    "total variation": lambda m, w, a: m.sum((w - Y[:6]) ** 2) / 2 + 3 * a * m.sum(m.abs(m.diff(w))),
    "turnover limit": lambda m, w, a: MISFIT(m, w),
    "trading cost": lambda m, w, a: MISFIT(m, w) + a * m.sum(m.abs(w - SHARES)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_models_and_their_hypergradients(name, tol):
    objective, portfolio = TEXTBOOK[name], name in ("turnover limit", "trading cost")
    room = lambda m, w, a: (2 * a if name == "turnover limit" else 9) - m.sum(m.abs(w - SHARES))

    def ours(a):
        m = Library(jnp)
        rows = dict(eq=lambda w: w.sum() - 1, ineq=lambda w: room(m, w, a), bounds=(0, None)) if portfolio else {}
        return minimize(lambda w: objective(m, w, a), jnp.zeros(6), **rows)

    def theirs(a):
        m, w = Library(cp), cp.Variable(6)
        rows = [cp.sum(w) == 1, room(m, w, a) >= 0, w >= 0] if portfolio else []
        cp.Problem(cp.Minimize(objective(m, w, float(a))), rows).solve("SCS", eps=1e-11)
        return w.value

    weights = np.linspace(0.13, 0.41, 64)
    slope, sol = jax.vmap(with_jacobian(ours, jax.jacrev))(jnp.asarray(weights))
    assert sol.success.all()
    for k in (0, 30, 63):
        close(sol.x[k], theirs(weights[k]), max(1e-5, tol))
        close(slope[k], differences(theirs, weights[k], 1e-4), max(1e-3, 30 * tol))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_success_is_only_at_a_local_minimum(seed):
    rng = np.random.default_rng(seed)
    kinks = [lambda u: jnp.abs(u).sum(), lambda u: jax.nn.relu(u).sum(), jnp.max, jnp.min, norm]

    def expression():
        inner, outer = (kinks[k] for k in rng.integers(len(kinks), size=2))
        # Round numbers put starts and solutions exactly on kinks.
        A, b = rng.integers(-1, 2, (2, 2, 2)), rng.integers(-1, 2, (2, 2)) * rng.integers(2)
        return lambda x, w: w[0] * outer(jnp.stack([w[1] * inner(A[0] @ x + b[0]), (A[1] @ x + b[1])[0]]))

    first, second, third = expression(), expression(), expression()
    f = lambda x, w: squared(x - w[6:]) + first(x, w[:2]) + second(x, w[2:4])
    room = lambda x, w: 1 + third(x, w[4:6])
    weights = jnp.asarray(rng.integers(-2, 3, (128, 8)), float)
    sol = jax.vmap(lambda w: minimize(f, jnp.zeros(2), w, ineq=room, max_steps=80))(weights)
    angles = np.linspace(0, 2 * np.pi, 720)
    circle = 1e-4 * np.stack([np.cos(angles), np.sin(angles)], 1)

    def descent(x, w):
        around = lambda function: jax.vmap(function, (0, None))(x + circle, w)
        return jnp.max(jnp.where(around(room) >= 0, f(x, w) - around(f), 0)), room(x, w)

    drops, rooms = jax.jit(jax.vmap(descent))(sol.x, weights)
    assert sol.success.mean() > 0.7
    assert drops[sol.success].max() < 1e-6 and rooms[sol.success].min() > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize("size", [jnp.abs, lambda w: norm(w * jnp.array([0.6, 0.8]))], ids=["abs", "norm"])
def test_a_slight_penalty_does_not_hold_the_derivative_on_its_corner(size):
    """The first feature is so large that its weight's penalty is almost nothing.

    Scaling the features and the penalty together divides the weights, and leaves the bias.
    """
    rng, spreads = np.random.default_rng(0), np.array([1000, 1, 0.01, 1])
    features = rng.normal(size=(24, 3)) * spreads[:3] + [5000, 0, 0]
    labels = np.sign((features - features.mean(0)) @ [1e-3, 1, 100] + 1.5 * rng.normal(size=24))

    def solve(p):
        loss = lambda w: jax.nn.softplus(-labels * (p[0] * features @ w[:3] + w[3])).mean()
        return minimize(lambda w: loss(w) + p[1] * (size(w[0]) + jnp.abs(w[1:3]).sum()), jnp.zeros(4))

    with jax.enable_x64(False):
        solve = with_jacobian(solve, jax.jacrev)
        for p in jnp.array([[1, 1e-3], [1.1, 5e-4], [0.9, 1e-4]]):
            jacobian, sol = solve(p)
            assert sol.success
            close(jacobian @ p * spreads, -sol.x.at[3].set(0) * spreads, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "curve",
    [lambda w, t: w[0] + w[1] * t + w[2] * t**2, lambda w, t: w[0] * jnp.exp(-w[1] * t) + w[2]],
    ids=["linear", "nonlinear"],
)
def test_a_robust_fit_ignores_how_far_its_outliers_are(curve):
    rng, t, truth = np.random.default_rng(0), np.linspace(0, 4, 60), np.array([3, 1, 0.5])
    noise, outliers = 0.03 * rng.normal(size=60), rng.choice([-1, 1], 60) * (np.arange(60) % 12 == 3)

    def fit(distance):
        y = curve(truth, t) + noise + distance * outliers
        return minimize(lambda w: jnp.abs(curve(w, t) - y).sum(), jnp.array([1, 0.5, 1]))

    with jax.enable_x64(False):
        fit = jax.jit(fit)
        near, *far = (fit(distance) for distance in (1.0, 1e2, 1e4, 1e6))
    close(near.x, truth, 0.05)
    for sol in far:
        assert sol.success
        close(sol.x, near.x, 1e-3)


def test_a_kink_is_sized_by_what_moves_it():
    data = np.array([[3.0, -1], [1e-30, 0], [1e-4, 0]])
    f = lambda x: jnp.max(5 * jnp.abs(data @ x - 1)) + norm(2 * x)
    problem, x = state_problem(f, jnp.zeros(2), (), *[None] * 5)[:2]
    lifted, kinks, _ = lift(problem, x, None, Limits())
    point = jnp.zeros(lifted.rows.variables)
    extras, jacobian = Extras(kinks.owners, point, point[: kinks.written.rows.variables]), lifted.jacobian(point)
    sizes = extras.moves(point.at[:2].set([1, 10]), jacobian)
    close(sizes[:2], [1, 10])
    close(jnp.sort(sizes[2:]), [0.13, 13, 13, 20, 65], 1e-2)
    outlier = jnp.argmin(sizes)
    assert extras.without_outliers(sizes.at[outlier].set(1e6), jacobian)[outlier] < 1e3


@pytest.mark.slow
def test_a_laplace_likelihood_gives_the_median_and_the_mean_deviation(tol):
    data = np.array([0.3, -1, 2, 0.5, 4])
    loss = lambda v, data: -jax.scipy.stats.laplace.logpdf(data, v[0], jnp.exp(v[1])).sum()
    slope, sol = with_jacobian(lambda data: minimize(loss, jnp.zeros(2), data), jax.jacrev)(data)
    assert sol.success
    close(sol.x, [0.5, np.log(6.7 / 5)], tol)
    close(slope, [[0, 0, 0, 1, 0], np.sign(data - 0.5) / 6.7], tol)


@pytest.mark.slow
def test_a_divisor_that_turns_out_negative_gives_no_false_claim(tol):
    def solve(pull):
        cost = lambda v: pull * squared(v - jnp.array([-0.2, -2])) - (1 - pull) * v[0]
        row = lambda v: -1 - jnp.maximum(-v[0], 0) / v[1]  # that is, v[0] <= v[1]
        return minimize(cost, jnp.array([-3.0, -2]), ineq=row, bounds=([-np.inf, -3], [np.inf, -1]))

    sol = jax.jit(jax.vmap(solve))(jnp.array([0.0, 1]))
    assert sol.success.all()
    close(sol.x, [[-1, -1], [-1.1, -1.1]], tol)


@pytest.mark.slow
@pytest.mark.parametrize(("general", "expected"), [(None, Status.SUCCESS), (Status.STALLED, Status.INACCURATE)])
def test_an_inaccurate_convex_attempt_is_kept_only_if_the_general_method_fails(general, expected, monkeypatch):
    def run(settings, problem, request):
        outcome = driver.run(settings, problem, request)
        status = Status.INACCURATE if isinstance(settings.method, PredictorCorrector) else general
        return outcome if status is None else outcome._replace(status=jnp.int32(status))

    monkeypatch.setattr(_attempts, "run", run)
    jax.clear_caches()
    sol = minimize(lambda x: squared(x - jnp.arange(11)) + 2 * jnp.abs(x).sum(), jnp.zeros(11))
    jax.clear_caches()
    assert sol.status == expected
    close(sol.x, np.maximum(np.arange(11) - 1, 0), 1e-3)
