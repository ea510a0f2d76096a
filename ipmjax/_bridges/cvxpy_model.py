"""A CVXPY model as linear maps: from its parameters to a cone program, and from that program's solution back."""

import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.utilities import scopes
from jax import Array

from ipmjax._backend.indexing import sum_at, take
from ipmjax._bridges.cone_program import ConeSizes
from ipmjax._bridges.cvxpy_solver import Solver
from ipmjax._inputs.sparse import Triplets
from ipmjax._solution import Status


class LinearMap(NamedTuple):
    matrix: Any  # sparse, by coordinates
    shape: tuple[int, ...]  # of the result

    def __call__(self, vector: Array) -> Array:
        matrix = self.matrix
        terms = matrix.data.astype(vector.dtype) * take(vector, matrix.col.astype(np.int32))
        one_each = np.array_equal(matrix.row, np.arange(matrix.shape[0]))
        return (terms if one_each else sum_at(matrix.shape[0], matrix.row.astype(np.int32), terms)).reshape(self.shape)


def linear_maps(function: Callable[[np.ndarray], Sequence[Any]], size: int) -> list[LinearMap]:
    """Those of a linear function's results. Most entries copy one input, which three calls then find and confirm."""
    dense = lambda array: array.toarray() if scipy.sparse.issparse(array) else np.asarray(array, float)
    call = lambda vector: list(map(dense, function(vector)))
    numbers, trial = np.arange(size, dtype=float), np.random.default_rng(0).normal(size=size)
    by_columns = functools.cache(lambda: list(zip(*map(call, np.eye(size)), strict=True)))
    maps = []
    for k, (factors, marked, expected) in enumerate(zip(call(np.ones(size)), call(numbers), call(trial), strict=True)):
        rows = np.flatnonzero(factors)
        columns = np.rint(marked.ravel()[rows] / factors.ravel()[rows]).astype(int).clip(0, max(0, size - 1))
        matrix = scipy.sparse.coo_array((factors.ravel()[rows], (rows, columns)), (factors.size, size))
        if not np.allclose(matrix @ trial, expected.ravel(), rtol=1e-12, atol=1e-12):
            matrix = scipy.sparse.coo_array(np.reshape(by_columns()[k], (size, -1)).T)
        maps.append(LinearMap(matrix, factors.shape))
    return maps


class _Matrix(NamedTuple):
    """One whose entries are linear in the parameters."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    entries: LinearMap

    @staticmethod
    def of(tensor: Any, shape: tuple[int, int], first: int = 0) -> "_Matrix":
        """Row `first` + k of the tensor gives entry k, by columns."""
        tensor = scipy.sparse.coo_array(tensor)
        inside = (tensor.row >= first) & (tensor.row < first + math.prod(shape)) & (tensor.data != 0)
        stored, places = np.unique(tensor.row[inside].astype(np.int64) - first, return_inverse=True)
        matrix = scipy.sparse.csr_array(
            (tensor.data[inside], (places, tensor.col[inside])), (len(stored), tensor.shape[1])
        )
        columns, rows = np.divmod(stored, max(1, shape[0]))
        return _Matrix(shape, rows, columns, LinearMap(matrix.tocoo(), (len(stored),)))

    def at(self, parameters: Array) -> Triplets:
        matrix = self.entries.matrix
        # Column 0 is the constant term. A matrix that no parameter reaches stays shared by a batch.
        constant = not matrix.col.any()
        entries = matrix @ np.eye(1, matrix.shape[1])[0] if constant else self.entries(parameters)
        return Triplets(self.shape, self.rows, self.columns, entries)


class Model:
    """Its flat parameters are a 1, the values, and for a geometric program their logarithms."""

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool) -> None:
        _check(problem, parameters, variables, gp)
        self.parameters, self.gp = [(parameter.name(), parameter.shape) for parameter in parameters], gp
        self.sense = 1 if isinstance(problem.objective, cvxpy.Minimize) else -1
        geometric = cvxpy.reductions.Dgp2Dcp(problem)
        # A copy, because CVXPY keeps what it derives in the problem.
        convex = geometric.apply(problem)[0] if gp else cvxpy.Problem(problem.objective, problem.constraints)
        with scopes.quad_form_dpp_scope():
            data, chain, inverse_data = convex.get_problem_data(solver=Solver(), enforce_dpp=True)
        program = data[settings.PARAM_PROB]
        self.sizes, n = ConeSizes.of(program.cone_dims), program.x.size
        m = len(self.sizes.arrange(n)[1])
        self.logged = [parameter.id in geometric.param_id_map for parameter in parameters] if gp else []

        sources = [
            *((p.id, p.shape) for p in parameters),
            *(
                (geometric.param_id_map[p.id][0], p.shape)
                for p, flag in zip(parameters, self.logged, strict=False)
                if flag
            ),
        ]
        edges = np.cumsum([1, *(math.prod(shape) for _, shape in sources)])

        def canonical(flat: np.ndarray) -> list[np.ndarray]:
            values = {
                key: part.reshape(shape) for (key, shape), part in zip(sources, np.split(flat, edges)[1:], strict=False)
            }
            for reduction in chain.reductions:
                values = reduction.param_forward(values)
            vector = np.full(program.total_param_size + 1, flat[0])
            for key, size in program.param_id_to_size.items():
                vector[program.param_id_to_col[key] + np.arange(size)] = np.ravel(values[key], order="F")
            return [vector]

        through = linear_maps(canonical, edges[-1])[0].matrix.tocsr()
        composed = lambda tensor: _with_short_rows(tensor, through)
        self.P = None if program.P is None else _Matrix.of(composed(program.P), (n, n))
        self.costs = LinearMap(scipy.sparse.coo_array(composed(program.q)), (n + 1,))
        rows = scipy.sparse.coo_array((1, edges[-1])) if not m else composed(program.A)
        self.M, self.v = _Matrix.of(rows, (m, n)), _Matrix.of(rows, (m, 1), first=m * n)

        def primals(x: np.ndarray) -> list[Any]:
            values = program.split_solution(x)
            for reduction in reversed(chain.reductions):
                values = reduction.var_forward(values)
            return [values[geometric.var_id_map[v.id][0] if gp else v.id] for v in problem.variables()]

        def duals(flat: np.ndarray) -> list[Any]:
            posed = types.SimpleNamespace(
                status=Status.SUCCESS, steps=0, objective=0.0, x=np.zeros(n), duals=types.SimpleNamespace(ineq=flat)
            )
            values, found = chain.invert((posed, 0.0), inverse_data).dual_vars, []
            for constraint in problem.constraints:
                blank = constraint.copy()
                blank.save_dual_value(values[constraint.id])
                found += [variable.value for variable in blank.dual_variables]
            return found

        multipliers = [variable.id for constraint in problem.constraints for variable in constraint.dual_variables]
        self.primals = dict(zip((v.id for v in problem.variables()), linear_maps(primals, n), strict=True))
        self.duals = dict(zip(multipliers, linear_maps(duals, m), strict=True))
        self.wanted = [variable.id for variable in variables]
        self.constraints = [
            [variable.id for variable in constraint.dual_variables] for constraint in problem.constraints
        ]

    def flatten(self, values: Sequence[Array], dtype: np.dtype) -> Array:
        logarithms = [jnp.log(value) for value, flag in zip(values, self.logged, strict=False) if flag]
        return jnp.concatenate([jnp.ones(1, dtype), *map(jnp.ravel, (*values, *logarithms))])

    def value_of(self, key: int, x: Array, dual: Array) -> Array:
        if key in self.duals:
            return self.duals[key](dual)
        return jnp.exp(self.primals[key](x)) if self.gp else self.primals[key](x)


def _with_short_rows(tensor: Any, right: Any) -> Any:
    """tensor @ right. The tensor has a row for every entry of a matrix, so it must not be stored by rows."""
    tensor = scipy.sparse.coo_array(tensor)
    used, places = np.unique(tensor.row, return_inverse=True)
    product = (
        scipy.sparse.csr_array((tensor.data, (places, tensor.col)), (len(used), tensor.shape[1])) @ right
    ).tocoo()
    return scipy.sparse.coo_array((product.data, (used[product.row], product.col)), (tensor.shape[0], right.shape[1]))


def _check(problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    for name, given in (("parameters", parameters), ("variables", variables)):
        if not isinstance(given, list | tuple) or not all(hasattr(leaf, "id") for leaf in given):
            raise TypeError(f"{name} must be a list of CVXPY {name}, got {given!r}")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer or boolean variables, expected continuous ones: relax them")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters())):
        raise ValueError("The problem has complex variables or parameters: split them into real and imaginary parts")
    if not (problem.is_dpp("dgp") if gp else problem.is_dpp(quad_form_dpp="qp")):
        hint = " For a geometric program, pass gp=True." * (not gp and problem.is_dgp())
        raise ValueError(
            f"The problem is not DPP: it breaks CVXPY's rules for how parameters may be used.{hint} Check "
            "problem.is_dcp() first; then make any product or function of parameters a parameter of its own"
        )
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        raise ValueError(
            f"parameters must name each of the problem's once: got {parameters}, expected {problem.parameters()}"
        )
    known = {v.id for v in (*problem.variables(), *(v for c in problem.constraints for v in c.dual_variables))}
    if strangers := [variable for variable in variables if variable.id not in known]:
        raise ValueError(f"variables has {strangers}, which are neither variables nor multipliers of the problem")
