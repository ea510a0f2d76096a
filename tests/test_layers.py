import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from ipmjax import Layer, QPLayer, minimize, solve_qp
from tests.helpers import ROOT, close, squared, trees_close


class Distance(eqx.Module):
    weight: jax.Array

    def __call__(self, x, p):
        return squared(x - self.weight @ p)


def simplex_layer(weight):
    return Layer(Distance(jnp.asarray(weight, float)), [0.5, 0.5], eq=lambda x, p: x.sum() - 1, bounds=(0, 1))


@pytest.mark.slow
def test_training_moves_the_modules_and_nothing_else():
    inputs = np.random.default_rng(0).uniform(size=(32, 2))
    targets = jax.vmap(simplex_layer([[0.3, 0], [0, 0.8]]))(inputs)
    layer, optimiser = simplex_layer(np.eye(2)), optax.adamw(0.05, weight_decay=0.01)
    assert len(jax.tree.leaves(eqx.filter(layer, eqx.is_array))) == 1

    @eqx.filter_jit
    def train(layer, state):
        loss, gradient = eqx.filter_value_and_grad(lambda layer: squared(jax.vmap(layer)(inputs) - targets))(layer)
        updates, state = optimiser.update(gradient, state, eqx.filter(layer, eqx.is_array))
        return eqx.apply_updates(layer, updates), state, loss

    state = optimiser.init(eqx.filter(layer, eqx.is_array))
    for _ in range(200):
        layer, state, loss = train(layer, state)
    assert loss < 1e-4
    close(layer(jnp.array([100.0, 0])), [1, 0])


def test_bounds_may_be_a_module():
    class Box(eqx.Module):
        radius: jax.Array

        def __call__(self, p):
            return -self.radius, self.radius

    layer = Layer(lambda x, p: squared(x - p), jnp.zeros(2), bounds=Box(jnp.array(1.0)))
    close(eqx.filter_grad(lambda layer: layer(jnp.array([3.0, 0])).sum())(layer).bounds.radius, 1)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda radius: Layer(squared, 0.0, bounds=(0, radius))())(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_qp_layer_is_solvable_whatever_its_weights(dtype):
    layer, rng = QPLayer(5, 12, 2, key=jax.random.key(0), dtype=dtype), np.random.default_rng(0)
    inputs = rng.normal(size=(20, 5)).astype(dtype)
    run = jax.jit(jax.grad(lambda layer: (squared((sol := jax.vmap(layer.solve)(inputs)).x), sol), has_aux=True))
    assert all(leaf.any() for leaf in jax.tree.leaves(run(layer)[0]))
    for size in (0, 1e-3, 1, 30, 1000):
        wild = jax.tree.map(lambda leaf, size=size: (size * rng.normal(size=leaf.shape)).astype(dtype), layer)
        gradient, sol = run(wild)
        assert sol.success.all() and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)), size


def test_files_saved_by_format_1_still_open():
    load = lambda name, like: eqx.tree_deserialise_leaves(ROOT / "tests" / "saved" / f"{name}.eqx", like)
    close(load("layer", simplex_layer(np.zeros((2, 2))))(jnp.array([1.0, 2.0])), [0.45, 0.55])

    layer = load("qp_layer", QPLayer(2, 1, 1, key=jax.random.key(1)))
    close(ravel_pytree((layer.root, layer.G, layer.A, layer.interior, layer.margin))[0], np.arange(11) / 10)

    solve = lambda q, **options: solve_qp(
        np.eye(2), q, [1, 0], 1, [0, 1], 2, -5, 5, history=True, max_steps=9, **options
    )
    sol = load("solution", eqx.filter_eval_shape(solve, jnp.zeros(2)))
    assert sol.success and sol.residuals.dual < 1e-8 and not sol.certificate.x.any()
    close([*sol.x, sol.objective, *sol.duals.ineq, *sol.duals.eq], [1, 2, 1.5, 2, -3])
    close(sol.history.x[sol.steps - 1], sol.x)
    assert solve(jnp.array([-3.0, 1.0]), warm_start=sol).steps == 1


def test_a_skeleton_of_shapes_loads_and_solves(tmp_path):
    build = lambda weight: Layer(
        Distance(weight * jnp.eye(2)), jnp.zeros(2), bounds=(-jnp.ones(2), jnp.array([1, 3.0]))
    )
    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", build(2.0))
    layer = eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", eqx.filter_eval_shape(build, 0.0))
    assert jax.tree.structure(layer) == jax.tree.structure(build(2.0))
    close(layer(jnp.array([5.0, 1.0])), [1, 2])


def test_a_solution_survives_a_round_trip(tmp_path):
    layer = simplex_layer(np.eye(2))
    sol = layer.solve(jnp.array([0.2, 0.1]))
    eqx.tree_serialise_leaves(tmp_path / "sol.eqx", sol)
    trees_close(eqx.tree_deserialise_leaves(tmp_path / "sol.eqx", layer.solve(jnp.zeros(2))), sol, 0)


def test_inside_a_flax_model():
    # Flax imports private names of JAX, so it may fail to import until it catches up with a new release.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Model(nnx.Module):
        def __init__(self):
            self.linear = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
            self.radius = nnx.Param(jnp.array(0.1))

        def __call__(self, p):
            return minimize(
                lambda x: squared(x - self.linear(p)),
                jnp.zeros(2),
                ineq=lambda x: self.radius[...] ** 2 - x @ x,
            ).x

    model, p = Model(), jnp.array([3.0, 4.0])
    gradient = nnx.jit(nnx.grad(lambda model: squared(model(p))))(model)
    close(gradient.radius[...], 0.2)
    close(gradient.linear.kernel[...], 0)
