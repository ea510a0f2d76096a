"""Runs the solver with automatic mesh axes where the user's are explicit.

Many of JAX's rules for `vmap` fail on an explicitly sharded batch as soon as it meets a constant or an empty array.
The user's functions may close over explicit arrays, so they are traced as they are, and restated here.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero

from ipmjax._analysis.rules import (
    differentiated_operands,
    has_custom_rule,
    is_forward_rule,
    trace_rule,
    with_reverse_rule,
)
from ipmjax._analysis.traced import Traced, map_traced
from ipmjax._backend.jaxprs import called_program, opened, run_steps, with_inner_programs
from ipmjax._backend.unstable import bind, bind_here, type_here

T = TypeVar("T")

_OPAQUE = {"shard_map", "call_hi_primitive"}  # they hold a mesh, or Python rules, of their own


def with_automatic_axes(function: Callable[..., T]) -> Callable[..., T]:
    """Its results are replicated, except along a batch."""

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        mesh = jax.sharding.get_abstract_mesh()
        if not mesh.explicit_axes:
            return function(*arguments)
        arrays, others = eqx.partition(arguments, eqx.is_array)
        automatic = lambda arrays: function(*map_traced(_Restater(mesh).function, eqx.combine(arrays, others)))
        return jax.sharding.auto_axes(automatic, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)

    return call


class _Restater(NamedTuple):
    """Restates for the current mesh what was traced on another."""

    traced_on: Any

    def function(self, function: Traced) -> Traced:
        closed = self._traced_again(function.program.jaxpr)
        return function.restated_as(closed.jaxpr, list(map(_here, closed.consts)))

    def _traced_again(self, program: Any) -> Any:
        types = [type_here(variable.aval) for variable in opened(program).invars]
        return jax.make_jaxpr(functools.partial(self._run, program))(*types)

    def _inner(self, program: Any) -> Any:
        """Open or closed, as `program` is. An open one, such as a reduction's, has no constants."""
        closed = self._traced_again(program)
        return closed.jaxpr if opened(program) is program else closed

    def _run(self, program: Any, *inputs: Any) -> list[Any]:
        jaxpr, constants = opened(program), getattr(program, "consts", ())
        steps = [(functools.partial(self._apply, each), each.invars, each.outvars) for each in jaxpr.eqns]
        results = run_steps(steps, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, [*constants, *inputs])
        return list(map(_here, results))

    def _apply(self, equation: Any, *given: Any) -> Sequence[Any]:
        name, operands = equation.primitive.name, list(map(_here, given))
        if has_custom_rule(equation):
            return (self._forward if is_forward_rule(equation) else self._reverse)(equation, operands)
        if (body := called_program(equation)) is not None:
            call = functools.partial(self._run, body)
            return (jax.checkpoint(call) if "policy" in equation.params else call)(*operands)
        if name in _OPAQUE:  # one operation, so that hoisting cannot take an explicit array out of it
            return jax.jit(functools.partial(self._as_written, equation))(*operands)
        return bind_here(with_inner_programs(equation, self._inner), *operands)

    def _as_written(self, equation: Any, *operands: Any) -> list[Any]:
        with jax.sharding.use_abstract_mesh(self.traced_on):
            specs = [atom.aval.sharding.spec for atom in equation.invars]
            results = bind(equation, *map(jax.sharding.reshard, operands, specs))
        return list(map(_here, results))

    def _run_rule(self, equation: Any, moving: list[int], *inputs: Any) -> list[Any]:
        with jax.sharding.use_abstract_mesh(self.traced_on):
            rule = trace_rule(equation, moving)
        return self._run(rule, *inputs)

    def _forward(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        wrapped = jax.custom_jvp(functools.partial(self._run, called_program(equation)))

        @functools.partial(wrapped.defjvp, symbolic_zeros=True)
        def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
            moving = [k for k in differentiated_operands(equation) if not isinstance(tangents[k], SymbolicZero)]
            results = self._run_rule(equation, moving, *primals, *(tangents[k] for k in moving))
            return results[: len(results) // 2], results[len(results) // 2 :]

        return wrapped(*operands)

    def _reverse(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        moving = differentiated_operands(equation)
        function = lambda _, operands: self._run(called_program(equation), *operands)
        rule = lambda _, *inputs: self._run_rule(equation, moving, *inputs)
        return with_reverse_rule(function, rule, moving)(None, operands)


def _here(array: Any) -> Any:
    return jax.sharding.reshard(array, jax.P()) if jax.typeof(array).sharding.mesh.explicit_axes else array
