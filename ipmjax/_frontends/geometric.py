"""Geometric programs, which are convex in y = log x."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._analysis.mesh_axes import with_automatic_axes
from ipmjax._backend.control import solver_settings
from ipmjax._backend.linalg import add_diagonal, cholesky, diagonal_of, finite_or_zero, gram
from ipmjax._backend.precision import rounding
from ipmjax._backend.unstable import is_traced
from ipmjax._frontends.minimize import minimize
from ipmjax._inputs.arrays import as_real, cast, working_dtype
from ipmjax._inputs.trees import Shape, read_bounds
from ipmjax._iteration.method import Method
from ipmjax._methods.primal_dual import PrimalDual
from ipmjax._problems.problem import INFINITY
from ipmjax._solution import Duals, Solution

Terms = tuple[Array, Array]

_BOUND_WEIGHT = 1e-3  # bounds are often far from the answer, so they only place what the terms leave free


def solve_gp(
    objective: Any,
    ineq: Any = None,
    eq: Any = None,
    bounds: Any = None,
    *,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimises a posynomial over x > 0, with posynomials `<= 1` and monomials `== 1`.

    A posynomial is a pair `(c, E)` that stands for `sum_k c[k] prod_j x[j] ** E[k, j]`, with `c >= 0`.
    The multipliers are those of `1 - posynomial` and `1 - monomial`. `tol`, `smoothing` and the residuals
    apply to the logarithms, so they are relative. The options are those of `minimize`.

    Args:
        objective: A posynomial.
        ineq: A list of posynomials. `duals.ineq` has one entry for each.
        eq: One pair `(c, E)` in which each row is a monomial of its own.
        bounds: `(lower, upper)` on x. A lower bound of 0 or less is no bound.
    """
    if ineq is not None and not isinstance(ineq, list | tuple):
        raise TypeError(f"ineq must be a list of (coefficients, exponents) pairs, got {type(ineq).__name__}")
    named = [("objective", objective), *((f"ineq[{k}]", pair) for k, pair in enumerate(ineq or ()))]
    terms, dtype = _read_terms(named + [("eq", eq)] * (eq is not None))
    x0 = jnp.ones(terms[0][1].shape[1], dtype)
    lower, upper = read_bounds("bounds", bounds, Shape.of(x0), dtype)
    lower, upper = _log_bound(lower), _log_bound(upper)
    centre = _balanced_point(*jax.lax.stop_gradient((terms, lower, upper))) - x0
    # The variables are y = log x - centre, which no change of units moves. They start at 1, a logarithm's natural size.
    posynomials, (coefficients, exponents) = terms[1 : len(named)], terms[-1]
    solution = minimize(
        lambda y: _log_posynomial(terms[0], centre + y),
        x0,
        ineq=(lambda y: -jnp.stack([_log_posynomial(pair, centre + y) for pair in posynomials]))
        if posynomials
        else None,
        eq=None if eq is None else lambda y: -(jnp.log(coefficients) + exponents @ (centre + y)),
        bounds=jax.tree.map(lambda side: side - centre, (lower, upper)),
        method=PrimalDual() if method is None else method,
        tol=tol,
        max_steps=max_steps,
        warm_start=_to_logarithms(warm_start, centre) if isinstance(warm_start, Solution) else warm_start,
        smoothing=smoothing,
        history=history,
        verbose=verbose,
        throw=throw,
    )
    exponentiate = lambda part: dataclasses.replace(part, x=_exp(centre + part.x), objective=_exp(part.objective))
    solution = exponentiate(solution)
    return dataclasses.replace(
        solution,
        duals=_rescale(solution.duals, solution.objective, solution.x),
        history=solution.history and exponentiate(solution.history),
    )


def _read_terms(named: list[tuple[str, Any]]) -> tuple[list[Terms], np.dtype]:
    read: list[Any] = []
    given: list[Any] = []
    for name, pair in named:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{name} must be a pair (coefficients, exponents), got {pair!r}")
        c, E = (as_real(name, part) for part in pair)
        given += zip(pair, (c, E), strict=True)
        c, E = (c.reshape(1), E[None]) if E.ndim == 1 and c.size == 1 else (c, E)
        n = (read[0][1] if read else E).shape[-1:]
        if c.ndim != 1 or E.shape != (len(c), *n) or not E.size:
            raise ValueError(f"{name} has shapes {c.shape} and {E.shape}, expected (terms,) and (terms, variables)")
        if not is_traced(c) and np.any(np.asarray(c) < 0):
            raise ValueError(f"{name} has a negative coefficient, which a geometric program cannot have: use minimize")
        read.append((c, E))
    dtype = working_dtype(given)
    return [(cast(c, dtype), cast(E, dtype)) for c, E in read], dtype


@with_automatic_axes
@solver_settings()
def _balanced_point(terms: list[Terms], lower: Array | None, upper: Array | None) -> Array:
    """The log x at which the constraints' terms are nearest 1, and the objective's nearest each other."""
    present = [c > 0 for c, _ in terms]
    tables = [jnp.column_stack([E, jnp.log(jnp.where(c > 0, c, 1))]) for c, E in terms]
    tables[0] -= jnp.mean(tables[0], axis=0, where=present[0][:, None])
    table = finite_or_zero(jnp.concatenate(tables))
    normal = gram(table, jnp.concatenate(present).astype(table.dtype))
    matrix, right = normal[:-1, :-1], -normal[:-1, -1]
    for side in (lower, upper):
        if side is not None:
            matrix, right = (
                add_diagonal(matrix, _BOUND_WEIGHT * jnp.isfinite(side).astype(side.dtype)),
                right + _BOUND_WEIGHT * finite_or_zero(side),
            )
    ridge = rounding(right) * (1 + diagonal_of(matrix))
    return finite_or_zero(cholesky(add_diagonal(matrix, ridge)).solve(right))


def _log_posynomial(terms: Terms, y: Array) -> Array:
    coefficients, exponents = terms
    logs = exponents @ y
    # A term with coefficient 0 still has a derivative in it, so `jax.nn.logsumexp`, which drops it, won't do.
    shift = jax.lax.stop_gradient(jnp.max(logs, where=coefficients > 0, initial=jnp.min(logs)))
    # A negative coefficient would make the problem non-convex, so it ends in NONFINITE.
    return shift + jnp.log(jnp.where(coefficients < 0, jnp.nan, coefficients) @ _exp(logs - shift))


def _log_bound(bound: Array | None) -> Array | None:
    if bound is None:
        return None
    usable = (bound > 0) & (bound < INFINITY)
    return jnp.where(usable, jnp.log(jnp.where(usable, bound, 1)), jnp.sign(jnp.where(bound <= 0, -1, bound)) * np.inf)


def _exp(y: Array) -> Array:
    """Finite even for a diverged iterate, whose derivative must be 0 and not NaN."""
    limit = 0.45 * float(np.log(jnp.finfo(y.dtype).max))
    return jnp.exp(jnp.clip(y, -limit, limit))


def _rescale(duals: Duals, objective: Array, x: Array) -> Duals:
    """d log f = df / f, and d log x = dx / x."""
    duals = jax.tree.map(lambda dual: objective * dual, duals)
    lower, upper = jax.tree.map(lambda dual: dual / x, (duals.lower, duals.upper))
    return dataclasses.replace(duals, lower=lower, upper=upper)


def _to_logarithms(solution: Solution, centre: Array) -> Solution:
    if Shape.of(solution.x) != Shape.of(centre):
        return solution  # for `minimize` to refuse
    duals = _rescale(solution.duals, 1 / solution.objective, 1 / solution.x)
    return dataclasses.replace(solution, x=jnp.log(solution.x) - centre, duals=duals)
