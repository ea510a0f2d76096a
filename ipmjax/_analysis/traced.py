"""A function traced once, with everything it closes over as its leaves.

Every call of a front end traces the user's functions again, so a changed closure is never stale. Two traces
with the same operations compare equal, so the compiled solver is reused whatever their numbers are.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._analysis.captures import with_explicit_captures
from ipmjax._analysis.degree import may_level_off, polynomial_degree
from ipmjax._analysis.differentiable import Operation, is_ordinary, with_a_derivative, with_reverse_mode
from ipmjax._analysis.fingerprint import fingerprint
from ipmjax._analysis.hoist import split_off_constants
from ipmjax._analysis.modes import Completed, Domain
from ipmjax._analysis.quotients import with_scaled_quotients
from ipmjax._backend import unstable
from ipmjax._backend.guard import guarded
from ipmjax._backend.jaxprs import fans_out, live_equations
from ipmjax._backend.sharding import vary, varying_axes
from ipmjax._backend.unstable import is_literal, is_traced

T = TypeVar("T")


class _Program:
    """An open jaxpr that compares by its operations. It takes the function's arguments and then its constants."""

    def __init__(self, jaxpr: Any, arguments: int, key: Hashable) -> None:
        self.jaxpr, self.arguments, self._key, self._hash = jaxpr, arguments, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    @property
    def _input_degrees(self) -> list[int]:
        return [1] + [0] * (len(self.jaxpr.invars) - 1)

    @functools.cached_property
    def degree(self) -> float:
        return max(polynomial_degree(self.jaxpr, self._input_degrees), default=0)

    @functools.cached_property
    def may_level_off(self) -> bool:
        return may_level_off(self.jaxpr, self._input_degrees)

    @functools.cached_property
    def fans_out(self) -> bool:
        return fans_out(self.jaxpr)

    @functools.cached_property
    def to_differentiate(self) -> Any:
        """The jaxpr that is run. The analyses read the one that the user wrote."""
        return with_scaled_quotients(self.jaxpr, [k < self.arguments for k in range(len(self.jaxpr.invars))])

    @functools.cached_property
    def split(self) -> "tuple[Operation, _Program, tuple[int, ...]] | None":
        """The work that depends on the constants alone, the rest, and the constants that the rest still reads."""
        prelude, rest, kept = split_off_constants(self.jaxpr, self.arguments)
        if not prelude.outvars:
            return None
        return with_reverse_mode(prelude), _Program(rest, self.arguments, ("hoisted", self)), kept

    @functools.cached_property
    def completed(self) -> tuple[Completed, Completed] | None:
        """Unless JAX differentiates it as it stands: the function, and a weighted sum of its results."""
        if is_ordinary(self.jaxpr):
            return None
        call = with_a_derivative(self.to_differentiate, [True] + [False] * (len(self.jaxpr.invars) - 1))
        weighted = lambda _, x, weights, *others: jnp.sum(weights * call(x, *others)[0])
        return Completed(lambda _, *inputs: call(*inputs)[0]), Completed(weighted)


class Traced(eqx.Module):
    constants: list[Any]
    program: _Program = eqx.field(static=True)
    domain: Domain | None = None

    def __call__(self, *inputs: Array) -> Array:
        if self.program.completed is None:
            return unstable.evaluate(self.program.to_differentiate, *inputs, *self.constants)[0]
        return self.program.completed[0](self.domain, *inputs, *self.constants)

    def weighted(self, weights: Array, x: Array, *others: Array) -> Array:
        """sum(weights * self(x, *others)), whose second derivatives are a matrix and not one for each result."""
        if self.program.completed is None:
            return jnp.vdot(weights, self(x, *others))
        return self.program.completed[1](self.domain, x, weights, *others, *self.constants)

    def closed(self, *examples: Array) -> Any:
        """As a closed jaxpr, whose numbers are in place again."""
        return jax.make_jaxpr(lambda *inputs: unstable.evaluate(self.program.jaxpr, *inputs, *self.constants))(
            *examples
        )

    def hoisted(self, usable: Array | None = None) -> "Traced":
        """The same function, with what does not depend on its arguments done now.

        With `usable`, that work has derivatives of 0 for a solve that failed.
        """
        if self.program.split is None:
            return self
        prelude, rest, kept = self.program.split
        results = prelude(*self.constants) if usable is None else guarded(prelude, usable, *self.constants)
        return Traced([*(self.constants[k] for k in kept), *results], rest, self.domain)

    def restated_as(self, jaxpr: Any, constants: list[Any]) -> "Traced":
        """The same function, computed by a `jaxpr` with the same inputs and these `constants` of its own."""
        opened = unstable.jaxpr_like(jaxpr, [*jaxpr.invars, *jaxpr.constvars], jaxpr.outvars, jaxpr.eqns)
        program = _Program(opened, self.program.arguments, ("restated", self.program))
        return Traced([*self.constants, *constants], program, self.domain)

    def within(self, domain: Domain) -> "Traced":
        """Says where x may be differenced, should that be needed."""
        return (
            self if self.program.completed is None else Traced(self.constants, self.program, lax.stop_gradient(domain))
        )

    @property
    def degree(self) -> float:
        """A proven bound on the polynomial degree in the first input."""
        return self.program.degree


def trace(function: Callable[..., Array], origin: Any, *examples: Array, held: int = 0, pruned: bool = False) -> Traced:
    """`origin` is the user's callables and arguments. They stand for any rule that cannot be read.

    The last `held` examples become the first constants. If `pruned`, operations that no result needs are dropped.
    """
    with jax.default_matmul_precision("highest"):
        closed = with_explicit_captures(jax.make_jaxpr(lambda *inputs: function(*inputs))(*examples), examples)
    jaxpr, constants = closed.jaxpr, [*examples[len(examples) - held :], *closed.consts]
    variables = [*closed.jaxpr.invars[-len(examples) :], *closed.jaxpr.constvars]
    # Inside `jit` a number cannot change without a new trace of the caller, and is faster left in place.
    staged = is_traced(jnp.negative(np.float32(0)))

    def as_input(atom: Any) -> Any:
        if staged or not is_literal(atom) or not jnp.issubdtype(jax.typeof(atom.val).dtype, jnp.floating):
            return atom
        variables.append(unstable.variable_like(atom))
        constants.append(atom.val)
        return variables[-1]

    # An exponent stays in place because it decides the polynomial degree.
    equations = [
        equation.replace(invars=[as_input(equation.invars[0]), equation.invars[1]])
        if equation.primitive.name == "pow"
        else equation.replace(invars=[as_input(atom) for atom in equation.invars])
        for equation in (live_equations(jaxpr) if pruned else jaxpr.eqns)
    ]
    opened = unstable.jaxpr_like(jaxpr, variables, jaxpr.outvars, equations)
    with jax.default_matmul_precision("highest"):
        return Traced(constants, _shared(_Program(opened, len(examples) - held, (held, fingerprint(opened, origin)))))


@functools.lru_cache(maxsize=256)
def _shared(program: _Program) -> _Program:
    """The first of its equals, which remembers what was found out about it."""
    return program


def hoist(tree: T, usable: Array | None = None) -> T:
    """Hoists every traced function in a pytree."""
    return map_traced(lambda function: function.hoisted(usable), tree)


def map_traced(change: Callable[[Traced], Traced], tree: T) -> T:
    is_function = lambda node: isinstance(node, Traced)
    return jax.tree.map(lambda node: change(node) if is_function(node) else node, tree, is_leaf=is_function)


def trace_varying(build: Callable[[Array], T], x: Array, others: Any) -> tuple[T, Array]:
    """`build(x)` and x. Under `shard_map` x must vary over devices as soon as anything traced with it does."""
    traced = build(x)
    if (axes := varying_axes((traced, x, others))) != varying_axes(x):
        traced = build(x := vary(x, axes))
    return traced, x
