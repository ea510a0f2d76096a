"""What a fused loop may hold. One library call or scatter anywhere in it makes XLA launch every kernel by itself."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ipmjax._backend.batching import plain_loops
from ipmjax._backend.batching.groups import LAPACK, is_grouped_call
from ipmjax._backend.fusion import fuses_loops
from ipmjax._backend.jaxprs import all_equations, called_program, opened, with_inner_equations
from ipmjax._backend.unstable import evaluate_closed, inner_jaxprs, standard_primitives
from ipmjax._backend.widening import any_widened

_SCATTERS: dict[str, Callable[..., Any]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}
_ROUTINES: dict[str, Callable[..., Any]] = {
    "cholesky": plain_loops.cholesky,
    "lu": plain_loops.lu,
    "sort": plain_loops.sort,
    "top_k": plain_loops.top_k,
    "triangular_solve": plain_loops.triangular_solve,
}
_UNFUSABLE = {*_SCATTERS, *_ROUTINES, *LAPACK, "approx_top_k", "fft", "hessenberg", "schur", "tridiagonal_solve"}
_MOST_WINDOWS = 64
_TINY = 16  # entries to sort, or rows to factor without lanes


def is_fusable(program: Any) -> bool:
    """Whether XLA can fuse it, once each operation is in its `fusable_form`."""
    return fuses_loops() and all(map(_is_fusable, opened(program).eqns))


def has_only_tiny_obstacles(program: Any) -> bool:
    """Whether it cannot be fused as it is, yet no library call in it would beat a plain loop even without lanes."""
    equations = [equation for equation in all_equations(program) if _plain_loop(equation) is not None]
    sizes = [equation.invars[0].aval.shape[-1] for equation in equations if equation.primitive.name in _ROUTINES]
    # XLA itself turns a scatter of one window into a slice.
    scatters = any(_window_count(equation) > 1 for equation in equations if equation.primitive.name in _SCATTERS)
    return max(sizes) <= _TINY if sizes else scatters


def _window_count(scatter: Any) -> int:
    return math.prod(scatter.invars[1].aval.shape[:-1])


def _is_fusable(equation: Any) -> bool:
    if (inner := _inner_program(equation)) is not None:
        return is_fusable(inner)
    if equation.primitive.name in ("scan", "while"):
        return all(map(is_fusable, inner_jaxprs(equation)))
    names = {each.primitive.name for each in with_inner_equations(equation)}
    return _plain_loop(equation) is not None or (names <= standard_primitives() and names.isdisjoint(_UNFUSABLE))


def fusable_form(equation: Any, batched: Sequence[bool]) -> Any:
    """A jaxpr to run in place of `equation`, or `None` if that will do as it is."""
    name, function = equation.primitive.name, _plain_loop(equation)
    if name == "dynamic_update_slice" and any(batched[2:]) and not any_widened(equation.invars):
        function = plain_loops.update_by_mask
    return _inner_program(equation) if function is None else _traced(function, equation)


def _traced(function: Callable[..., Any], equation: Any) -> Any:
    return jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars))


def _inner_program(equation: Any) -> Any:
    """The jaxpr that gives the values of a call, a linear solve, or a choice by platform such as `jnp.diag` makes."""
    name, settings = equation.primitive.name, equation.params
    if name == "cond" and (platforms := settings.get("branches_platforms")):
        branch = settings["branches"][[each is None or "cpu" in each for each in platforms].index(True)]
        return _traced(lambda _, *operands: evaluate_closed(branch, *operands), equation)
    if name == "custom_linear_solve":
        product, transposed, count, _ = settings["const_lengths"]
        first, right = product + transposed, sum(settings["const_lengths"])
        solve = functools.partial(evaluate_closed, settings["jaxprs"].solve)
        return _traced(lambda *operands: solve(*operands[first : first + count], *operands[right:]), equation)
    return settings["call"] if is_grouped_call(equation) else called_program(equation)


def _plain_loop(equation: Any) -> Callable[..., Any] | None:
    """What can stand for a scatter or a library call, if it is small."""
    name, settings, types = equation.primitive.name, equation.params, [atom.aval for atom in equation.invars]
    if any_widened(equation.invars):
        return None  # tracing it again would round what `widened` keeps
    if name in _SCATTERS:
        applies_function = name == "scatter" and settings["update_jaxpr"] is not None
        suits = _window_count(equation) <= _MOST_WINDOWS and not applies_function
        return functools.partial(plain_loops.scatter, _SCATTERS[name], **settings) if suits else None
    suits = name in _ROUTINES and all(each.size and each.dtype.kind in "fi" for each in types)
    if suits and name in ("sort", "top_k"):
        axis = settings.get("dimension", settings.get("axis", -1))
        suits = settings.get("num_keys", 1) == 1 and types[0].shape[axis] <= _TINY
    return functools.partial(_ROUTINES[name], **settings) if suits else None
