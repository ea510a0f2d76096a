"""The options that every front end takes."""

import functools
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.unstable import is_traced
from ipmjax._inputs.arrays import cast
from ipmjax._inputs.layout import Layout
from ipmjax._inputs.trees import Shape
from ipmjax._iteration.method import Method
from ipmjax._problems.problem import Problem
from ipmjax._solution import Solution


class Options(NamedTuple):
    """The options as the user gave them."""

    method: Method | None = None
    tol: float | Array | None = None
    max_steps: int | None = None
    warm_start: Solution | None = None
    smoothing: float | Array = 0.0
    history: bool = False
    verbose: bool = False
    throw: bool = False


def fixed_options(**given: Any) -> Options:
    """As a layer's static field."""
    options = Options(**given)
    return options._replace(tol=None if options.tol is None else float(options.tol), smoothing=float(options.smoothing))


def read_tol(tol: Any, like: Array) -> Array:
    return read_scalar("tol", precision.DEFAULT_TOL(like) if tol is None else tol, like.dtype, positive=True)


def check_precision(dtype: np.dtype) -> None:
    device = jax.default_device.value
    if dtype == np.float64 and (getattr(device, "platform", device) or jax.default_backend()) == "tpu":
        raise ValueError(
            "This problem is in float64, in which a TPU cannot factor matrices. Give x0, or a QP's data, in float32, "
            "or leave jax_enable_x64 off. To keep float64, solve under jax.default_device('cpu')"
        )


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, int | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def read_scalar(name: str, value: Any, dtype: np.dtype, positive: bool) -> Array:
    real = isinstance(value, numbers.Real) or (eqx.is_array(value) and not jnp.iscomplexobj(value))
    if isinstance(value, bool) or not real or np.ndim(value):
        raise TypeError(f"{name} must be a real scalar, got {value!r}")
    if not is_traced(value) and not (0 < float(value) < np.inf or (value == 0 and not positive)):
        raise ValueError(f"{name} must be finite and {'above' if positive else 'at least'} 0, got {value}")
    return cast(value, dtype)


def check_warm_start(warm_start: Any, layout: Layout, problem: Problem) -> None:
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be an earlier Solution, got {type(warm_start).__name__}: a point goes in x0")
    x, duals = _expected_shapes(layout, problem.rows.variables, problem.rows.size)
    given = {"x": (warm_start.x, x)}
    given |= {f"duals.{name}": (part, getattr(duals, name, None)) for name, part in vars(warm_start.duals).items()}
    for name, (have, want) in given.items():
        if Shape.of(have) != Shape.of(want):
            raise ValueError(f"warm_start.{name} has shapes {Shape.of(have)}, expected {Shape.of(want)}")


@functools.lru_cache(maxsize=64)
def _expected_shapes(layout: Layout, variables: int, rows: int) -> tuple[Any, Any]:
    return jax.eval_shape(lambda: (layout.unflatten_x(jnp.zeros(variables)), layout.unflatten_duals(jnp.zeros(rows))))
