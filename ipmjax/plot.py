"""Pictures of solves. Needs matplotlib, which the `plot` extra installs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ipmjax._frontends.minimize import state_problem
from ipmjax._inputs.paths import TrajectoryDuals
from ipmjax._inputs.trees import Shape, read_bounds
from ipmjax._problems.problem import INFINITY
from ipmjax._solution import History, Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("ipmjax.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "landscape", "trajectory"]

_GRID = 300
_MOST_NAMED = 8  # lines in one legend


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


def trajectory(solution: Solution, *, state_bounds: Any = None, control_bounds: Any = None) -> np.ndarray:
    """Plots each leaf of the states and of the controls against the stage, and gives an array of the axes.

    The bounds are as for `solve_trajectory`, and are drawn dashed.
    """
    if not isinstance(getattr(solution, "duals", None), TrajectoryDuals):
        raise TypeError("solution must be a Solution from solve_trajectory")
    _require_one(solution)
    panels = []
    for name, tree, bounds in (
        ("states", solution.x.states, state_bounds),
        ("controls", solution.x.controls, control_bounds),
    ):
        shape = Shape.of(tree)
        sides = read_bounds(f"{name[:-1]}_bounds", bounds, shape, jax.tree.leaves(tree)[0].dtype)
        limits = [jax.tree.leaves(shape.unflatten(side)) for side in sides if side is not None]
        for (place, leaf), *own in zip(jax.tree.leaves_with_path(tree), *limits, strict=True):
            panels.append((name, jax.tree_util.keystr(place, simple=True, separator=".") or name, leaf, own))
    size = 6.4, 0.6 + 1.6 * len(panels)
    axes = plt.subplots(len(panels), sharex=True, figsize=size, layout="constrained")[1]
    for ax, (kind, label, leaf, own) in zip(axes, panels, strict=True):
        held = kind == "controls"  # until the next stage
        for entry in np.ndindex(leaf.shape[1:]):
            column = lambda table, entry=entry, held=held: np.pad(np.asarray(table)[:, *entry], (0, int(held)), "edge")
            style = dict(drawstyle="steps-post" if held else "default")
            (line,) = ax.plot(column(leaf), label=f"{label}{list(entry) or ''}", **style)
            for limit in (limit for limit in map(column, own) if np.any(np.abs(limit) < INFINITY)):
                ax.plot(
                    np.where(np.abs(limit) < INFINITY, limit, np.nan), "--", color=line.get_color(), lw=0.8, **style
                )
        ax.set_ylabel(label)
        if 1 < leaf[0].size <= _MOST_NAMED:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    axes[-1].set_xlabel("stage")
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _require_one(solution: Solution) -> None:
    if np.ndim(solution.steps):
        raise ValueError("the Solution is a batch: pick one member with jax.tree.map(lambda a: a[i], sol)")


def _steps_taken(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("the Solution has no history: solve with history=True")
    _require_one(solution)
    return jax.tree.map(lambda table: np.asarray(table)[: int(solution.steps)], solution.history)


def _plane(points: Any) -> np.ndarray:
    if np.shape(points)[1:] != (2,):
        raise ValueError(f"x must be a vector of two entries, got shape {np.shape(points)[1:]}")
    return np.asarray(points).T
