"""Tunes a constrained regression's hyperparameters by gradient descent through the solver.

The model predicts diabetes progression (Efron, Hastie, Johnstone and Tibshirani, 2004). It is a lasso whose weights
lie in a ball, and each has the sign of its feature's correlation with the target. The ball's radius and each feature's
penalty are tuned on five cross-validation folds, which are solved as one batch.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_diabetes

import ipmjax

FOLDS, STEPS = 5, 60
Hyperparameters = dict[str, Array]

data = load_diabetes()
features, target = (jnp.asarray((a - a.mean(0)) / a.std(0)) for a in (data.data, data.target))
held_out = jnp.asarray(np.arange(FOLDS)[:, None] == np.random.default_rng(0).permutation(len(target)) % FOLDS)


def mean_squared_error(weights: Array, rows: Array) -> Array:
    return jnp.mean((features @ weights - target) ** 2, where=rows)


def fit(logs: Hyperparameters, training: Array) -> ipmjax.Solution:
    positive = (training * target) @ features > 0
    return ipmjax.minimize(
        lambda w: mean_squared_error(w, training) + jnp.exp(logs["penalty"]) @ jnp.abs(w),
        jnp.zeros(features.shape[1]),
        ineq=lambda w: jnp.exp(logs["radius"]) - jnp.linalg.norm(w),
        bounds=(jnp.where(positive, 0, -jnp.inf), jnp.where(positive, jnp.inf, 0)),
    )


def validation_loss(logs: Hyperparameters) -> tuple[Array, ipmjax.Solution]:
    fits = jax.vmap(fit, in_axes=(None, 0))(logs, ~held_out)
    return jnp.mean(jax.vmap(mean_squared_error)(fits.x, held_out)), fits


def main() -> None:
    logs = {"radius": jnp.log(jnp.float32(0.1)), "penalty": jnp.full(features.shape[1], -2.0, jnp.float32)}
    optimiser = optax.adam(0.1)
    state = optimiser.init(logs)
    evaluate = jax.jit(jax.value_and_grad(validation_loss, has_aux=True))
    for step in range(STEPS + 1):
        (loss, fits), gradient = evaluate(logs)
        if step % 5 == 0:
            radius, solved = jnp.exp(logs["radius"]), fits.success.sum()
            print(f"step {step:2}  validation loss {loss:.4f}  radius {radius:.3f}  folds solved {solved}/{FOLDS}")
        updates, state = optimiser.update(gradient, state)
        logs = optax.apply_updates(logs, updates)
    weights = zip(data.feature_names, fits.x.mean(0), strict=True)
    print("mean weights:", ", ".join(f"{name} {weight:.2f}" for name, weight in weights))


if __name__ == "__main__":
    main()
