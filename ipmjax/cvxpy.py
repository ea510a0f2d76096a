"""CVXPY models as pure-JAX layers, and this solver for CVXPY. Needs the `cvxpy` extra."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

try:
    from ipmjax._bridges.cvxpy_model import Model
    from ipmjax._bridges.cvxpy_solver import Solver
except ImportError as error:
    raise ImportError('ipmjax.cvxpy needs CVXPY 1.9 or later: pip install "cvxpy>=1.9"') from error

from ipmjax._backend.control import gate, solver_settings
from ipmjax._backend.indexing import sum_at
from ipmjax._backend.linalg import finite_or_zero
from ipmjax._bridges.cone_program import solve_cone_program
from ipmjax._inputs.arrays import as_real, cast, working_dtype
from ipmjax._inputs.options import Options, fixed_options
from ipmjax._solution import Solution

__all__ = ["CvxpyLayer", "Solver"]


class CvxpyLayer(eqx.Module):
    """A DPP problem as a function of its parameters: `layer(*values)` is a tuple of the `variables` at the solution.

    A value may have one more leading axis than its parameter, for a batch. `variables` may include a constraint's
    `dual_variables`. With `gp`, the problem is geometric. The `options` are those of `ipmjax.minimize`.
    """

    _model: Model = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool = False, **options: Any
    ) -> None:
        expected = [name for name in Options._fields if name != "warm_start"]
        if unknown := options.keys() - set(expected):
            raise TypeError(f"CvxpyLayer has no option {sorted(unknown)}, expected some of {expected}")
        self._model, self._options = Model(problem, parameters, variables, gp), fixed_options(**options)

    def __call__(self, *values: Any, key: Array | None = None) -> tuple[Array, ...]:
        """`key` is unused. It lets the layer sit in `equinox.nn.Sequential`."""
        return self.solve(*values).x

    def solve(self, *values: Any, warm_start: Solution | None = None) -> Solution:
        """`x` is the tuple of variables. `duals` has an entry for each constraint, like its `dual_value`.

        `aux` is the Solution of the cone program that CVXPY made, with its certificate and any history.
        """
        arrays, sizes = _read_values(self._model, values)
        if warm_start is not None and not isinstance(getattr(warm_start, "aux", None), Solution):
            raise TypeError("warm_start must be an earlier Solution from this layer's solve")
        axes = tuple(None if size is None else 0 for size in sizes)
        return _solve_batch(self._model, self._options, axes, arrays, warm_start and warm_start.aux)


def _read_values(model: Model, values: Sequence[Any]) -> tuple[tuple[Array, ...], list[int | None]]:
    """The arrays, and the size of the batch in each."""
    if len(values) != len(model.parameters):
        raise TypeError(
            f"The layer got {len(values)} values, expected one for each of {[n for n, _ in model.parameters]}"
        )
    arrays = [as_real(name, value) for (name, _), value in zip(model.parameters, values, strict=True)]
    for (name, shape), array in zip(model.parameters, arrays, strict=True):
        if shape not in (array.shape, array.shape[1:]):
            raise ValueError(
                f"Parameter {name} has shape {shape}, but got {array.shape}: expected that, or a batch of it"
            )
    sizes = [
        len(array) if array.shape != shape else None for (_, shape), array in zip(model.parameters, arrays, strict=True)
    ]
    if len(set(sizes) - {None}) > 1:
        raise ValueError(f"The values have batches of sizes {sizes}, expected one size")
    dtype = working_dtype(zip(values, arrays, strict=True))
    return tuple(cast(array, dtype) for array in arrays), sizes


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_batch(model: Model, options: Options, axes: Any, values: tuple[Array, ...], warm_start: Any) -> Solution:
    solve = functools.partial(_solve, model, options)
    return (jax.vmap(solve, (axes, 0)) if 0 in axes else solve)(values, warm_start)


@solver_settings()
def _solve(model: Model, options: Options, values: tuple[Array, ...], warm_start: Solution | None) -> Solution:
    flat = model.flatten(values, values[0].dtype if values else jnp.result_type(float))
    costs, constants = model.costs(flat), model.v.at(flat)
    v = sum_at(constants.shape[0], constants.rows.astype(np.int32), cast(constants.values, flat.dtype))
    P, M = model.P and model.P.at(flat), model.M.at(flat)
    found = solve_cone_program(model.sizes, P, costs[:-1], M, v, options._replace(warm_start=warm_start))

    value_of = lambda key: model.value_of(key, found.x, found.duals.ineq)
    duals = tuple(value_of(keys[0]) if len(keys) == 1 else list(map(value_of, keys)) for keys in model.constraints)
    objective = model.sense * (found.objective + gate(found.usable, finite_or_zero(costs[-1])))
    return dataclasses.replace(
        found,
        x=tuple(map(value_of, model.wanted)),
        objective=jnp.exp(objective) if model.gp else objective,
        duals=duals,  # type: ignore[arg-type]
        certificate=None,
        history=None,
        aux=found,
    )
