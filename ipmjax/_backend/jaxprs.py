"""Questions about a traced program. Each takes a jaxpr, open or closed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ipmjax._backend import unstable
from ipmjax._backend.unstable import is_array_type, is_jaxpr, is_literal

# Operations that only rearrange the entries of their operands.
MOVES = {"broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice", "concatenate", "stack",
         "unstack", "split", "pad", "tile"}  # fmt: skip
ELEMENTWISE = {
    "abs", "add", "add_any", "and", "cbrt", "convert_element_type", "cos", "div", "eq", "exp", "ge", "gt",
    "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or",
    "pow", "reduce_precision", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "stop_gradient", "sub", "tanh",
}  # fmt: skip
REDUCTIONS = {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
# Operations whose settings are plain values, so that two alike are the same.
SIMPLE = MOVES | ELEMENTWISE | REDUCTIONS | {"dot_general", "iota", "optimization_barrier", "reduce_prod"}
# Operations that are linear in each of their other operands, and the positions of their indices.
INDEX_OPERANDS = {
    **dict.fromkeys(
        ("gather", "scatter", "scatter-add", "scatter_add", "scatter-sub", "bcoo_dot_general"), slice(1, 2)
    ),
    "bcsr_dot_general": slice(1, 3),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr",
          "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}  # fmt: skip


def opened(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def without_constants(program: Any) -> Any:
    """An open jaxpr that takes the constants of a closed one before its inputs."""
    jaxpr = opened(program)
    return unstable.jaxpr_like(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def is_inexact(value: Any) -> bool:
    """Takes an array, a number or a type."""
    return jnp.issubdtype(value.dtype if hasattr(value, "dtype") else type(value), jnp.inexact)


def with_inner_equations(equation: Any) -> Iterator[Any]:
    """It, and those of its loops, branches and calls."""
    yield equation
    for inner in unstable.inner_jaxprs(equation):
        yield from all_equations(inner)


def with_inner_programs(equation: Any, restate: Callable[[Any], Any]) -> Any:
    """With the jaxprs of its loops, branches and calls restated. It is `equation` itself if none has changed."""

    def inside(setting: Any) -> Any:
        if is_jaxpr(setting):
            return restate(setting)
        if isinstance(setting, tuple) and any(map(is_jaxpr, setting)):
            branches = getattr(setting, "_make", tuple)(map(inside, setting))  # a linear solve has a named tuple
            return setting if all(new is old for new, old in zip(branches, setting, strict=True)) else branches
        return setting

    settings = {name: inside(value) for name, value in equation.params.items()}
    unchanged = all(settings[name] is value for name, value in equation.params.items())
    return equation if unchanged else equation.replace(params=settings)


def all_equations(program: Any) -> Iterator[Any]:
    for equation in opened(program).eqns:
        yield from with_inner_equations(equation)


def live_equations(jaxpr: Any) -> list[Any]:
    """Those that have an effect or that an output needs."""
    needed, live = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            live.append(equation)
    return live[::-1]


def called_program(equation: Any) -> Any:
    """The jaxpr that gives a plain call's values, or `None` for any other operation."""
    return equation.params.get(_CALLS.get(equation.primitive.name))


def scan_counts(equation: Any) -> tuple[int, int]:
    """Where a scan's carry starts and ends among its operands: constants, carries, then stacks."""
    body = opened(equation.params["jaxpr"])
    # Only stacks change rank.
    unstacked = lambda outer, inner: sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
    end = unstacked(equation.invars, body.invars)
    return end - unstacked(equation.outvars, body.outvars), end


def run_steps(
    steps: Sequence[Any], inputs: Sequence[Any], outputs: Sequence[Any], values: Sequence[Any], *context: Any
) -> list[Any]:
    """Evaluates a jaxpr given as (operation, operands, results). Each operation takes `context` first."""
    known = dict(zip(inputs, values, strict=True))
    read = lambda atom: atom.val if is_literal(atom) else known[atom]
    for operation, operands, results in steps:
        known.update(zip(results, operation(*context, *map(read, operands)), strict=True))
    return list(map(read, outputs))


def is_standard(program: Any, besides: Iterable[str] = ()) -> bool:
    """Whether it has only JAX's own pure operations: no callback, `custom_vmap` or other library's primitive."""
    allowed = unstable.standard_primitives().union(besides)
    return all(equation.primitive.name in allowed for equation in all_equations(program))


def is_from_jax(program: Any) -> bool:
    """Whether it was traced from one of JAX's own functions."""
    return "/jax/" in str(opened(program).debug_info.func_src_info).replace("\\", "/")


def _dependents(jaxpr: Any, inputs: Iterable[Any]) -> set[Any]:
    marked = set(inputs)
    for equation in jaxpr.eqns:
        if not marked.isdisjoint(variables(equation.invars)):
            marked.update(equation.outvars)
    return marked


def reached(program: Any, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the flagged inputs."""
    jaxpr = opened(program)
    marked = _dependents(jaxpr, (variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag))
    return [not is_literal(atom) and atom in marked for atom in jaxpr.outvars]


def fans_out(program: Any) -> bool:
    """Whether its first input enters a loop, or leads to an array with more entries than it has."""
    jaxpr = opened(program)
    marked, size = _dependents(jaxpr, jaxpr.invars[:1]), jaxpr.invars[0].aval.size
    return any(
        inner.primitive.name in ("scan", "while") or any(getattr(out.aval, "size", 0) > size for out in inner.outvars)
        for equation in jaxpr.eqns
        if not marked.isdisjoint(equation.outvars)
        for inner in with_inner_equations(equation)
    )


def touches_state(equation: Any) -> bool:
    """Whether it makes, reads or writes a mutable reference."""
    return not all(is_array_type(atom.aval) for atom in (*equation.invars, *equation.outvars))


def iota_value(equation: Any) -> np.ndarray:
    """As a constant it is folded, where XLA would compile a kernel for each mask that is made from it."""
    return np.indices(equation.params["shape"], equation.params["dtype"])[equation.params["dimension"]]
