"""Solves as Equinox modules.

Equinox saves a module as its leaves in order, so the fields that are not static are a file format.
"""

import dataclasses
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._backend.unstable import constant_value, is_traced
from ipmjax._frontends.minimize import minimize
from ipmjax._frontends.quadratic import solve_qp
from ipmjax._inputs.calls import Function
from ipmjax._inputs.layout import CONES
from ipmjax._inputs.options import Options, check_flag, fixed_options
from ipmjax._inputs.trees import Shape, read_bounds, read_point
from ipmjax._iteration.method import Method
from ipmjax._solution import Solution

_LEAST_CURVATURE = 1e-3
_LEAST_MARGIN = 1e-3


@dataclasses.dataclass(frozen=True)
class _Constant:
    """A pytree of numbers that is not a leaf, so that no optimiser changes it, not even by weight decay."""

    shape: Shape
    dtype: np.dtype
    data: bytes = dataclasses.field(repr=False)

    @staticmethod
    def of(name: str, flat: Array, shape: Shape) -> "_Constant":
        if is_traced(flat):
            raise TypeError(f"{name} of a Layer must be concrete, not traced. For bounds that vary, pass a function")
        return _Constant(shape, flat.dtype, np.asarray(flat).tobytes())

    @property
    def value(self) -> Any:
        return self.shape.unflatten(jnp.asarray(np.frombuffer(self.data, self.dtype)))


def _keywords(options: Options, warm_start: Solution | None) -> dict[str, Any]:
    return options._replace(warm_start=warm_start)._asdict()


class Layer(eqx.Module):
    """`minimize` as a module: `layer(*args)` is the solution's x, and `layer.solve(*args)` the Solution.

    Functions that are themselves modules are the trainable parameters. `x0` and a pair of `bounds` are
    constants. `bounds` may instead be a function or a module that maps `*args` to `(lower, upper)`.
    """

    f: Function
    ineq: Function | None
    eq: Function | None
    soc: Function | None
    psd: Function | None
    bounds: Function | None
    exp: Function | None
    power: Function | None
    _x0: _Constant = eqx.field(static=True)
    _box: tuple[_Constant | None, ...] = eqx.field(static=True)
    _has_aux: bool = eqx.field(static=True)
    _lift: bool = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(
        self,
        f: Function,
        x0: Any,
        *,
        ineq: Function | None = None,
        eq: Function | None = None,
        bounds: Any = None,
        soc: Function | None = None,
        psd: Function | None = None,
        exp: Function | None = None,
        power: Function | None = None,
        method: Method | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        smoothing: float = 0.0,
        throw: bool = False,
        has_aux: bool = False,
        lift: bool = True,
    ) -> None:
        check_flag("has_aux", has_aux)
        check_flag("lift", lift)
        self._has_aux, self._lift = bool(has_aux), bool(lift)
        self.f, self.ineq, self.eq, self.soc, self.psd = f, ineq, eq, soc, psd
        self.exp, self.power = exp, power
        self.bounds = bounds if callable(bounds) else None
        # Under `filter_eval_shape`, the usual way to make a skeleton for loading, even jnp.zeros(3) is traced.
        x0, box = jax.tree.map(constant_value, (x0, None if callable(bounds) else bounds))
        with jax.ensure_compile_time_eval():
            x, shape = read_point("x0", x0)
            sides = read_bounds("bounds", box, shape, x.dtype)
        self._x0 = _Constant.of("x0", x, shape)
        self._box = tuple(None if side is None else _Constant.of("bounds", side, shape) for side in sides)
        self._options = fixed_options(method=method, tol=tol, max_steps=max_steps, smoothing=smoothing, throw=throw)

    def solve(self, *args: Any, warm_start: Solution | None = None) -> Solution:
        bounds = tuple(side and side.value for side in self._box) if self.bounds is None else self.bounds(*args)
        constraints: dict[str, Any] = {name: getattr(self, name) for name in ("ineq", "eq", *CONES)}
        return minimize(
            self.f,
            self._x0.value,
            *args,
            bounds=bounds,
            **constraints,
            has_aux=self._has_aux,
            lift=self._lift,
            **_keywords(self._options, warm_start),
        )

    def __call__(self, *args: Any, key: Array | None = None) -> Any:
        """`key` is unused. It lets the layer sit in `equinox.nn.Sequential`."""
        return self.solve(*args).x


class QPLayer(eqx.Module):
    """A learnable QP: `layer(q)` minimises `x'Px/2 + q'x` with `Gx <= h` and `Ax = b`.

    Whatever the weights, `P` is positive definite and `interior` is strictly feasible, since `P`, `h` and `b`
    are derived from them.
    """

    root: Array
    G: Array
    A: Array
    interior: Array
    margin: Array
    _options: Options = eqx.field(static=True)

    def __init__(
        self,
        variables: int,
        inequalities: int,
        equalities: int = 0,
        *,
        key: Array,
        dtype: Any = None,
        method: Method | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        smoothing: float = 0.0,
        throw: bool = False,
    ) -> None:
        for name, size, least in (
            ("variables", variables, 1),
            ("inequalities", inequalities, 0),
            ("equalities", equalities, 0),
        ):
            if not isinstance(size, numbers.Integral) or size < least:
                raise ValueError(f"{name} must be an integer of at least {least}, got {size!r}")
        dtype = jnp.result_type(float) if dtype is None else dtype
        rows = jax.random.normal(key, (inequalities + equalities, variables), dtype) * variables**-0.5
        self.root, self.G, self.A = jnp.eye(variables, dtype=dtype), rows[:inequalities], rows[inequalities:]
        self.interior, self.margin = jnp.zeros(variables, dtype), jnp.zeros(inequalities, dtype)
        self._options = fixed_options(method=method, tol=tol, max_steps=max_steps, smoothing=smoothing, throw=throw)

    @property
    def P(self) -> Array:
        # The floor grows with the weights, so that rounding cannot undo it.
        floor = _LEAST_CURVATURE * (1 + jnp.sum(self.root**2) / len(self.root))
        return jnp.matmul(self.root, self.root.T, precision="highest") + floor * jnp.eye(
            len(self.root), dtype=floor.dtype
        )

    @property
    def h(self) -> Array:
        terms = self.G * self.interior[None]
        return (
            jnp.sum(terms, axis=1)
            + jax.nn.softplus(self.margin)
            + _LEAST_MARGIN * (1 + jnp.linalg.norm(terms, 1, axis=1))
        )

    @property
    def b(self) -> Array:
        return jnp.matmul(self.A, self.interior, precision="highest")

    def solve(self, q: Any, *, warm_start: Solution | None = None) -> Solution:
        return solve_qp(self.P, q, self.G, self.h, self.A, self.b, **_keywords(self._options, warm_start))

    def __call__(self, q: Any, *, key: Array | None = None) -> Array:
        """`key` is unused. It lets the layer sit in `equinox.nn.Sequential`."""
        return self.solve(q).x
