"""Pictures of solves. Needs matplotlib, which the `plot` extra installs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._frontends.minimize import state_problem
from ipmjax._solution import History, Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("ipmjax.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "landscape"]

_GRID = 300


def convergence(solutions: Solution | Mapping[str, Solution], *, ax: Axes | None = None) -> Axes:
    """Plots one solve's residuals and mu against the step, or the worst residual of each of several.

    The solves need `history=True`.
    """
    curves: dict[str, Any] = {}
    if isinstance(solutions, Solution):
        history = _steps_taken(solutions)
        curves = vars(history.residuals) | {"mu": history.mu}
    else:
        for name, solution in solutions.items():
            curves[name] = np.max(jax.tree.leaves(_steps_taken(solution).residuals), axis=0)
    ax = plt.subplots()[1] if ax is None else ax
    for name, values in curves.items():
        style = "k--" if name == "mu" else ".-"
        ax.semilogy(np.arange(1, len(values) + 1), np.where(values > 0, values, np.nan), style, label=name)
    ax.set(xlabel="step", ylabel="residual" if isinstance(solutions, Solution) else "worst residual")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def landscape(
    f: Callable[..., Any],
    *args: Any,
    limits: tuple[tuple[float, float], tuple[float, float]],
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: Any = None,
    soc: Callable[..., Any] | None = None,
    psd: Callable[..., Any] | None = None,
    mu: float | None = None,
    iterates: Solution | Mapping[str, Solution] | None = None,
    path: Solution | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws a problem whose x is a vector of two entries, over `limits = ((left, right), (bottom, top))`.

    Infeasible points are grey and equalities are black curves. The contours are those of `f`, or with `mu`
    those of the log-barrier function. `iterates` need `history=True`, and `path` comes from `central_path`.
    """
    if np.shape(limits) != (2, 2):
        raise ValueError(f"limits must be ((left, right), (bottom, top)), got {limits!r}")
    problem, x, _ = state_problem(f, jnp.zeros(2), args, ineq, eq, bounds, soc, psd)

    def sample(point: Array) -> tuple[Array, Array, Array]:
        inside = jnp.clip(point, *problem.box(point))
        objective, general = problem.evaluate(inside)
        values = problem.with_bounds(point, general)
        cones = problem.activity(point, general).cones
        height = objective if mu is None else objective + mu * cones.barrier(values)
        return (jnp.where(jnp.all(inside == point), height, jnp.nan), cones.margin(values), values[problem.rows.eq])

    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    height, margin, equalities = map(
        np.asarray, jax.jit(jax.vmap(jax.vmap(sample)))(jnp.stack(grid, -1).astype(x.dtype))
    )
    ax = plt.subplots()[1] if ax is None else ax
    ax.contourf(*grid, np.nan_to_num(np.clip(margin, -1, 1), nan=-1), levels=[-2, 0], colors="0.85")
    if np.isfinite(height).any():
        levels = np.unique(np.quantile(height[np.isfinite(height)], np.linspace(0.05, 0.98, 16) ** 2))
        ax.contour(*grid, np.ma.masked_invalid(height), levels=levels, colors="0.5", linewidths=0.6, linestyles="solid")
    for equality in np.moveaxis(equalities, -1, 0):
        ax.contour(*grid, equality, levels=[0], colors="black")
    if path is not None:
        ax.plot(*_plane(path.x), "k--", label="central path")
    for name, solution in ({"iterates": iterates} if isinstance(iterates, Solution) else iterates or {}).items():
        (line,) = ax.plot(*_plane(_steps_taken(solution).x), ".-", linewidth=1, label=name)
        ax.plot(*_plane(solution.x[None]), "*", markersize=12, color=line.get_color())
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="x[0]", ylabel="x[1]")
    if path is not None or iterates:
        ax.legend()
    return ax


def _steps_taken(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("the Solution has no history: solve with history=True")
    if np.ndim(solution.steps):
        raise ValueError("the Solution is a batch: pick one member with jax.tree.map(lambda a: a[i], sol)")
    return jax.tree.map(lambda table: np.asarray(table)[: int(solution.steps)], solution.history)


def _plane(points: Any) -> np.ndarray:
    if np.shape(points)[1:] != (2,):
        raise ValueError(f"x must be a vector of two entries, got shape {np.shape(points)[1:]}")
    return np.asarray(points).T
