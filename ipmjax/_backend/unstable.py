"""The one file that names the parts of JAX which may change between releases.

What only the lane interpreter needs is looked up when it is called, so that losing it costs speed and no more.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core, source_info_util
from jax.interpreters import mlir

_MOST_STAGED = 64
HINT = "xla_metadata_value"  # the operation that `with_hints` leaves in a jaxpr


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def is_jaxpr(value: Any) -> bool:
    """Open or closed."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def is_array_type(aval: Any) -> bool:
    """False for a mutable reference or a token."""
    return isinstance(aval, jax.core.ShapedArray)


def is_wrapped_function(value: Any) -> bool:
    """How an equation holds a Python callable, such as a batching rule. Each trace wraps it anew."""
    return hasattr(value, "call_wrapped")


def constant_value(value: Any) -> Any:
    """A concrete array for a value that `jit` or `eval_shape` staged from constants alone, in a few operations.

    Any other is returned.
    """
    budget = iter(range(_MOST_STAGED))

    def concrete(value: Any) -> Any:
        if not is_traced(value):
            return value
        if (constant := getattr(value, "get_const", lambda: None)()) is not None:
            return concrete(constant)
        equation = getattr(value, "parent", None)
        if equation is None or equation.effects or next(budget, None) is None:
            raise LookupError
        operands = list(map(concrete, equation.in_tracers))
        with at_compile_time():
            return bind_off_mesh(equation, *operands)[equation.outvars.index(value.val)]

    try:
        return concrete(value)
    except LookupError:
        return value


def variable_like(atom: Any) -> Any:
    return core.Var(atom.aval)


def jaxpr_like(jaxpr: Any, inputs: Sequence[Any], outputs: Sequence[Any], equations: Sequence[Any]) -> Any:
    """An open jaxpr with the effects and the source location of `jaxpr`."""
    names = jaxpr.debug_info._replace(arg_names=("",) * len(inputs), result_paths=("",) * len(outputs))
    return core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, names)


def with_equations(program: Any, equations: Sequence[Any]) -> Any:
    """A jaxpr, open or closed as `program` is, whose equations have the same variables and effects."""
    if isinstance(program, core.Jaxpr):
        return program.replace(eqns=list(equations))
    return program.replace(jaxpr=with_equations(program.jaxpr, equations))


def evaluate(jaxpr: Any, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


def evaluate_closed(program: Any, *inputs: Any) -> list[Any]:
    return core.jaxpr_as_fun(program)(*inputs)


def inner_jaxprs(equation: Any) -> Iterable[Any]:
    return core.jaxprs_in_params(equation.params)


def scope_of(equation: Any) -> str:
    """The outermost `jax.named_scope` round it."""
    return str(equation.source_info.name_stack).split("/")[0]


def source_line(equation: Any) -> str:
    return source_info_util.summarize(equation.source_info)


def written_at(equation: Any) -> Any:
    """A context in which new operations get this one's `source_line`."""
    return source_info_util.user_context(equation.source_info.traceback)


def bind(equation: Any, *arrays: Any, **changes: Any) -> list[Any]:
    """Applies an equation's operation to other operands, with `changes` to its parameters."""
    with equation.ctx.manager:
        return _applied(equation.primitive, arrays, equation.params | changes)


def _applied(primitive: Any, arrays: Sequence[Any], settings: dict[str, Any]) -> list[Any]:
    result = primitive.bind(*arrays, **primitive.get_bind_params(settings))
    return result if primitive.multiple_results else [result]


@contextlib.contextmanager
def at_compile_time() -> Iterator[None]:
    """Concrete arrays give concrete results. JAX runs nothing eagerly inside a `shard_map`, so this leaves the mesh."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), jax.ensure_compile_time_eval():
        yield


def bind_off_mesh(equation: Any, *arrays: Any, **changes: Any) -> list[Any]:
    """`bind_here` for arrays on no mesh."""
    return list(arrays) if equation.primitive.name == "pvary" else bind_here(equation, *arrays, **changes)


def bind_here(equation: Any, *arrays: Any, **changes: Any) -> list[Any]:
    """`bind` on the current mesh, wherever the equation was traced."""
    if equation.primitive.name in ("reshard", "sharding_constraint"):
        return list(arrays)
    unsharded = {name: None for name, value in equation.params.items() if isinstance(value, jax.NamedSharding)}
    mesh = jax.sharding.get_abstract_mesh()
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        return _applied(equation.primitive, arrays, equation.params | unsharded | changes)


def type_here(aval: Any) -> Any:
    """The same type, replicated on the current mesh."""
    return aval.update(sharding=jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P(*[None] * aval.ndim)))


@functools.cache
def standard_primitives() -> frozenset[str]:
    """The names of JAX's own pure operations."""
    exported = [value for module in (core.primitives, jax.lax, jax.lax.linalg) for value in vars(module).values()]
    names = {value.name for value in exported if isinstance(value, core.Primitive)}
    return frozenset(names | {"platform_index", "random_unwrap", "random_wrap", HINT})


def with_hints(value: jax.Array, **hints: str) -> jax.Array:
    """Gives XLA these attributes for the operation that made `value`."""
    return importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata(value, **hints)


_late_call = core.Primitive("ipmjax_deferred")
_late_call.multiple_results = True
_late_call.def_impl(lambda *leaves, function, results: function(*leaves))
_late_call.def_abstract_eval(lambda *leaves, function, results: results)
mlir.register_lowering(_late_call, mlir.lower_fun(lambda *leaves, function, results: function(*leaves)))


def call_when_lowered(function: Callable[..., list[Any]], shapes: Sequence[Any], *leaves: Any) -> list[Any]:
    """`function(*leaves)`, whose results have these `shapes`, as one operation that is traced only if lowered."""
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in shapes)
    return _late_call.bind(*leaves, function=function, results=results)
