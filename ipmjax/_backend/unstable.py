"""The one file that names the parts of JAX which may change between releases.

What only the lane interpreter needs is looked up when it is called, so that losing it costs speed and no more.
"""

import functools
import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def is_jaxpr(value: Any) -> bool:
    """Open or closed."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def variable_like(atom: Any) -> Any:
    return core.Var(atom.aval)


def jaxpr_like(jaxpr: Any, inputs: Sequence[Any], outputs: Sequence[Any], equations: Sequence[Any]) -> Any:
    """An open jaxpr with the effects and the source location of `jaxpr`."""
    names = jaxpr.debug_info._replace(arg_names=("",) * len(inputs), result_paths=("",) * len(outputs))
    return core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, names)


def evaluate(jaxpr: Any, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


def inner_jaxprs(equation: Any) -> Iterable[Any]:
    return core.jaxprs_in_params(equation.params)


def bind(equation: Any, *arrays: Any, **changes: Any) -> list[Any]:
    """Applies an equation's operation to other operands, with `changes` to its parameters."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return result if primitive.multiple_results else [result]


@functools.cache
def standard_primitives() -> frozenset[str]:
    """The names of JAX's own pure operations."""
    exported = [value for module in (core.primitives, jax.lax, jax.lax.linalg) for value in vars(module).values()]
    names = {value.name for value in exported if isinstance(value, core.Primitive)}
    return frozenset(names | {"platform_index", "random_unwrap", "random_wrap"})


def never_inlined(result_of_call: jax.Array) -> jax.Array:
    return importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata(result_of_call, inlineable="false")


_late_call = core.Primitive("ipmjax_deferred")
_late_call.multiple_results = True
_late_call.def_impl(lambda *leaves, function, results: function(*leaves))
_late_call.def_abstract_eval(lambda *leaves, function, results: results)
mlir.register_lowering(_late_call, mlir.lower_fun(lambda *leaves, function, results: function(*leaves)))


def call_when_lowered(function: Callable[..., list[Any]], shapes: Sequence[Any], *leaves: Any) -> list[Any]:
    """`function(*leaves)`, whose results have these `shapes`, as one operation that is traced only if lowered."""
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in shapes)
    return _late_call.bind(*leaves, function=function, results=results)
