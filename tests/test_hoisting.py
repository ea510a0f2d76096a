"""What does not depend on x runs once, and is differentiated as it would be outside the solve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax import Layer, Status, minimize
from ipmjax._analysis.traced import trace
from tests.helpers import close, squared, trees_close


def test_the_split_keeps_the_function_and_leaves_the_weights_behind():
    weights = jnp.arange(6.0).reshape(2, 3)
    whole = trace(lambda x: jnp.tanh(weights @ jnp.ones(3)) @ jnp.sin(x) + jnp.ones((9, 2)) @ x, None, jnp.ones(2))
    rest = whole.hoisted()
    close(rest(jnp.array([0.3, 2])), whole(jnp.array([0.3, 2])), 1e-14)
    assert max(np.size(constant) for constant in rest.constants) == 2


def test_the_constant_part_runs_once():
    calls = []
    on_host = lambda p: jax.pure_callback(lambda p: calls.append(p) or np.exp(p), jax.ShapeDtypeStruct((), p.dtype), p)
    sol = jax.jit(lambda p: minimize(lambda x: jnp.cosh(x - on_host(p)), 0.0))(1.0)
    close(sol.x, np.e)
    assert sol.steps > 2 and len(calls) == 1


def network_losses():
    def inside(net, z):
        return minimize(lambda x: squared(x - net(z)), jnp.zeros(4), bounds=(0, None)).x

    def before(net, z):
        return minimize(lambda x, y: squared(x - y), jnp.zeros(4), net(z), bounds=(0, None)).x

    loss = lambda solve: lambda net, inputs: squared(jax.vmap(solve, (None, 0))(net, inputs))
    return [eqx.filter_jit(eqx.filter_grad(loss(solve))) for solve in (inside, before)]


@pytest.mark.slow
def test_a_network_inside_costs_what_it_does_before_the_solve():
    net, inputs = eqx.nn.MLP(32, 4, 256, 2, key=jax.random.key(0)), np.random.default_rng(0).normal(size=(512, 32))
    inside, before = (loss.lower(net, inputs).compile() for loss in network_losses())
    memory = lambda program: program.compiled.memory_analysis().temp_size_in_bytes
    assert memory(inside) <= 1.5 * memory(before)
    trees_close(inside(net, inputs), before(net, inputs))

    broken = inputs.copy()
    broken[0] = np.nan
    expected = jax.tree.map(
        jnp.subtract, before(net, inputs), eqx.filter_grad(lambda net: squared(jax.nn.relu(net(inputs[0]))))(net)
    )
    trees_close(inside(net, broken), expected, 1e-5)


@pytest.mark.parametrize("bad", [np.nan, -1.0, 0.0])
def test_a_failure_in_the_constant_part_leaves_shared_derivatives_right(bad):
    solve = lambda weight, z: minimize(lambda x: (x - jnp.log(weight * z)) ** 2, 0.0).x
    total = lambda weight: jnp.sum(jax.vmap(solve, (None, 0))(weight, jnp.array([1, bad, 3])))
    close(jax.jit(jax.value_and_grad(jax.grad(total)))(2.0), [1, -0.5])
    assert jax.grad(solve)(2.0, bad) == 0


def with_aux(x, p):
    return squared(x - p), {"distance": jnp.linalg.norm(x - p), "nearest": jnp.argmax(x)}


def test_aux_is_differentiable_at_the_solution():
    layer = Layer(with_aux, jnp.zeros(2), ineq=lambda x, p: 1 - x @ x, has_aux=True)
    distance = lambda p: ((sol := layer.solve(p)).aux["distance"], sol)
    gradient, sol = jax.jit(jax.vmap(jax.grad(distance, has_aux=True)))(jnp.array([[3, 4], [np.nan, 1]]))
    assert sol.usable.tolist() == [True, False] and sol.aux["nearest"][0] == 1
    close(sol.aux["distance"][0], 4)
    close(gradient, [[0.6, 0.8], [0, 0]])
    close(layer(jnp.array([3.0, 4])), [0.6, 0.8])


def test_aux_is_absent_unless_asked_for():
    sol = minimize(squared, 1.0, max_steps=0)
    assert sol.aux is None and sol.status == Status.MAX_STEPS and not sol.usable
    with pytest.raises(TypeError, match="has_aux=True"):
        minimize(with_aux, jnp.zeros(2), 1.0)
    with pytest.raises(TypeError, match=r"pair \(value, aux\)"):
        minimize(squared, 1.0, has_aux=True)
