"""A `vmap` that keeps the batch axis last in every intermediate array.

On CPU, XLA vectorises the last axis. Under `jax.vmap` that is one of a problem's own, which in a tiny problem is
too short to fill a register. Here each problem takes one lane of the register instead.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.batching import rules
from ipmjax._backend.batching.rules import Value
from ipmjax._backend.jaxprs import all_equations, called_program, is_standard, reached, scan_counts
from ipmjax._backend.listing import Listing
from ipmjax._backend.unstable import bind

REGISTER = 8  # lanes come in multiples of this
_MOST_LANES = 104
_LANE_ENTRIES = 32768
_LARGEST_ARRAY = 1024
_LONGEST_MATRIX_SUM = 64
_LAPACK = {"cholesky", "triangular_solve", "eigh", "svd"}
_COSTLY = {"div", "sqrt", "pow", "log"}  # XLA does not repeat these
_MOST_REPEATED = 12
_LONG_LOOP = 700  # equations


def lane_count(program: Any) -> int:
    """How many members to run together, or 0 if lanes would be wrong or each has work enough for a library routine."""
    # Lanes batch every result and carry. Other batching rules may need one to stay shared, as Equinox's checks do.
    if not is_standard(program):
        return 0
    entries = 1
    for equation in all_equations(program):
        name, results = equation.primitive.name, [variable.aval.size for variable in equation.outvars]
        entries = max([entries, *results])
        long_product = name == "dot_general" and results[0] > 1 and rules.terms_of(equation) > _LONGEST_MATRIX_SUM
        if entries > _LARGEST_ARRAY or long_product or name in _LAPACK:
            return 0
    # An odd multiple, because rows that are a power of two apart compete for the same sets of the cache.
    return min(_MOST_LANES, (_LANE_ENTRIES // entries // REGISTER | 1) * REGISTER)


def in_lanes(program: Any, flags: Sequence[bool], size: int) -> Callable[..., list[Array]]:
    """`jax.vmap` of a jaxpr without effects, over the first axis of its flagged inputs.

    Custom derivative rules are dropped, so the result must not be differentiated.
    """

    def batched(*arrays: Array) -> list[Array]:
        inputs = [Value(jnp.moveaxis(a, 0, -1) if flag else a, flag) for a, flag in zip(arrays, flags, strict=True)]
        return [jnp.moveaxis(value.spread(size), -1, 0) for value in _Interpreter(size).run(program, inputs)]

    return batched


class _Interpreter:
    def __init__(self, size: int) -> None:
        self.size, self.serial = size, itertools.count()

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        listing = Listing(program, _inlined, rules.SIMPLE.__contains__)
        known = dict(enumerate(inputs)) | {number: Value(c, False) for number, c in listing.constants.items()}
        for equation, operands, outputs, _ in listing.lines:
            for number, value in zip(outputs, self._apply(equation, [known[k] for k in operands]), strict=True):
                known[number] = _shared_by(listing.readers[number], value, equation.primitive.name)
        return [known[number] for number in listing.outputs]

    def _apply(self, equation: Any, values: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if name == "iota":  # as a constant it is folded, where XLA would compile a kernel for each mask made from it
            shape, axis = equation.params["shape"], equation.params["dimension"]
            return [Value(np.indices(shape, equation.params["dtype"])[axis], False)]
        if not any(value.batched for value in values):
            return [Value(array, False) for array in bind(equation, *(value.array for value in values))]
        if name == "while":
            return self._while(equation.params, values)
        if name == "scan":
            return self._scan(equation, values)
        pending = frozenset([next(self.serial)]).union(*(value.pending for value in values))
        if name.startswith("reduce") or name == "dot_general":
            pending = frozenset()
        return [Value(array, True, pending) for array in rules.apply(equation, values, self.size)]

    def _while(self, settings: dict[str, Any], values: list[Value]) -> list[Value]:
        """Runs until every member is done. One that is done keeps its carry."""
        size, split = self.size, settings["cond_nconsts"]
        end = split + settings["body_nconsts"]
        going = lambda carry: self.run(settings["cond_jaxpr"], [*values[:split], *map(Value, carry)])[0]
        some = _any_unhoisted if sum(1 for _ in all_equations(settings["body_jaxpr"])) > _LONG_LOOP else jnp.any

        def advance(carry: list[Array]) -> list[Array]:
            moved = self.run(settings["body_jaxpr"], [*values[split:end], *map(Value, carry)])
            mask = going(carry).stored()
            keep = lambda new, old: lax.select(mask.spread(size, old.shape[:-1]), new.spread(size), old)
            return list(map(keep, moved, carry))

        initial = [value.spread(size) for value in values[end:]]
        return list(map(Value, lax.while_loop(lambda carry: some(going(carry).spread(size)), advance, initial)))

    def _scan(self, equation: Any, values: list[Value]) -> list[Value]:
        body = equation.params["jaxpr"]
        (start, end), flags = scan_counts(equation), [value.batched for value in values]
        carried = end - start
        while flags[start:end] != (grown := list(map(max, flags[start:end], reached(body, flags)))):
            flags[start:end] = grown
        output_flags = flags[start:end]

        def as_carry(values: Sequence[Value]) -> list[Array]:
            pairs = zip(values[:carried], flags[start:end], strict=True)
            return [value.spread(self.size) if flag else value.array for value, flag in pairs]

        def advance(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.run(body, [*values[:start], *map(Value, [*carry, *items], flags[start:])])
            output_flags[carried:] = [value.batched for value in outputs[carried:]]
            return as_carry(outputs), [value.array for value in outputs[carried:]]

        how = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        carry, stacks = lax.scan(advance, as_carry(values[start:]), [value.array for value in values[end:]], **how)
        return list(map(Value, [*carry, *stacks], output_flags))


def _inlined(equation: Any) -> Any:
    return called_program(equation) if equation.primitive.name in ("jit", "custom_jvp_call") else None


def _shared_by(readers: int, value: Value, maker: str) -> Value:
    """XLA copies cheap operations into every kernel that reads them. Past a point, storing the value is cheaper."""
    if maker in _COSTLY and readers > 1:
        return value._replace(pending=frozenset())
    # A loop that slices its own carry can only update it in place if the slice is stored first.
    worthwhile = maker == "dynamic_slice" or len(value.pending) * (readers - 1) >= _MOST_REPEATED
    return value.stored() if worthwhile else value


def _any_unhoisted(flags: Array) -> Array:
    """`jnp.any`, through a sort.

    XLA in JAX 0.12 compiles a loop with no library call as one function on one thread, which doubles a long loop's
    compile time. A sort counts as such a call.
    """
    return lax.sort(jnp.stack([jnp.any(flags), False]))[1]
