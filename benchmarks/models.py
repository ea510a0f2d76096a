"""Models inside a solve: a network called in the objective, and 100,000 weights as the variables."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import ipmjax
from benchmarks.report import Speedup, gap, table
from benchmarks.timing import race, working_bytes

FEATURES, CLASSES, SAMPLES, LIMIT = 1000, 100, 1000, 0.03
LBFGS = ipmjax.PrimalDual(hessian="lbfgs")


def network_in_the_objective() -> None:
    weights, rest = eqx.partition(eqx.nn.MLP(32, 4, 256, 2, key=jax.random.key(0)), eqx.is_array)
    inputs = jnp.asarray(np.random.default_rng(0).normal(size=(512, 32)))
    nearest = lambda f, *args: ipmjax.minimize(f, jnp.zeros(4), *args, bounds=(0, None)).x
    solves = {
        "inside": lambda net, z: nearest(lambda x: jnp.sum((x - net(z)) ** 2)),
        "before": lambda net, z: nearest(lambda x, y: jnp.sum((x - y) ** 2), net(z)),
    }
    loss = lambda solve, weights, inputs: jnp.sum(
        jax.vmap(functools.partial(solve, eqx.combine(weights, rest)))(inputs) ** 2
    )
    programs = {name: jax.jit(jax.grad(functools.partial(loss, solve))) for name, solve in solves.items()}
    seconds, answers = race({name: functools.partial(program, weights, inputs) for name, program in programs.items()})
    gap(*(answer.layers[0].weight for answer in answers.values()), 1e-6, share=1)
    rows = [[name, 1e3 * seconds[name], working_bytes(p, weights, inputs) / 2**20] for name, p in programs.items()]
    table("The gradient in a network's weights, through 512 solves", ["network", "ms", "MiB"], rows)


def samples(seed: int) -> tuple[Array, Array]:
    truth = np.random.default_rng(0).normal(size=(FEATURES, CLASSES))
    features = np.random.default_rng(seed).normal(size=(SAMPLES, FEATURES))
    return jnp.asarray(features), jax.nn.one_hot(np.argmax(features @ truth, axis=1), CLASSES)


def cross_entropy(weights: Array, data: tuple[Array, Array]) -> Array:
    return -jnp.sum(data[1] * jax.nn.log_softmax(data[0] @ weights.reshape(FEATURES, CLASSES))) / SAMPLES


def training_loss(weights: Array, decay: Array, data: tuple[Array, Array]) -> Array:
    return cross_entropy(weights, data) + decay * weights @ weights / 2


def fit(decay: Array, data: tuple[Array, Array], **options: Any) -> ipmjax.Solution:
    start = jnp.zeros(FEATURES * CLASSES)
    return ipmjax.minimize(training_loss, start, decay, data, bounds=(-LIMIT, LIMIT), method=LBFGS, **options)


def beside_scipy() -> float:
    """Each solver stops by its own test, set so that both reach the same weights to about a thousandth."""
    data, decay = samples(1), jnp.array(0.01)
    both = jax.jit(jax.value_and_grad(training_loss))
    objective = lambda weights: jax.tree.map(np.asarray, both(weights, decay, data))
    peer = functools.partial(
        scipy.optimize.minimize, objective, np.zeros(FEATURES * CLASSES), jac=True, method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(-LIMIT, LIMIT), options=dict(ftol=0, gtol=1e-8),
    )  # fmt: skip
    ours = functools.partial(jax.jit(functools.partial(fit, tol=1e-6)), decay, data)
    seconds, answers = race({"ipmjax": ours, "L-BFGS-B": peer}, rounds=3)
    assert answers["ipmjax"].success
    difference = gap(answers["ipmjax"].x, answers["L-BFGS-B"].x, 1e-2 * LIMIT, share=1)
    ratio = seconds["L-BFGS-B"] / seconds["ipmjax"]
    row = [seconds["ipmjax"], ratio, f"{answers['ipmjax'].steps} / {answers['L-BFGS-B'].nit}", difference]
    table("100,000 weights under bounds", ["s", "× L-BFGS-B", "steps", "largest x gap"], [row])
    return ratio


def hypergradient() -> None:
    def rows(weights: Array, *_: Any) -> Array:
        """Each quarter of the classes has a limit on its weights' mean fourth power."""
        return 0.2 - jnp.mean((weights.reshape(FEATURES, 4, -1) / LIMIT) ** 4, axis=(0, 2))

    def validation_loss(decay: Array, training: Any, validation: Any) -> tuple[Array, ipmjax.Solution]:
        sol = fit(decay, training, ineq=rows)
        return cross_entropy(sol.x, validation), sol

    data, decay, step = (samples(1), samples(2)), jnp.array(0.03), 3e-5
    program = jax.jit(jax.value_and_grad(validation_loss, has_aux=True)).lower(decay, *data).compile()
    ((_, sol), slope), ((above, _), _), ((below, _), _) = (program(decay + move, *data) for move in (0, step, -step))
    assert sol.success
    row = [int(sol.steps), int((sol.duals.ineq > 1e-6).sum()), program.memory_analysis().temp_size_in_bytes / 2**20]
    error = float(abs(slope * 2 * step / (above - below) - 1))
    header = ["steps", "active rows", "MiB", "hypergradient's relative gap to differences"]
    table("The same with four nonlinear constraints", header, [[*row, error]])


def run() -> list[Speedup]:
    network_in_the_objective()
    hypergradient()
    return [Speedup("100,000 weights", "L-BFGS-B", beside_scipy())]
