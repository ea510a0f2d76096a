"""A `vmap` that keeps the batch axis last in every intermediate array.

On CPU, XLA vectorises the last axis. Under `jax.vmap` that is one of a problem's own, which in a tiny problem is
too short to fill a register. Here each problem takes one lane of the register instead.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.batching import rules
from ipmjax._backend.batching.compaction import Loop, is_long_loop, listing_of
from ipmjax._backend.batching.rules import Value
from ipmjax._backend.jaxprs import all_equations, is_standard, reached, scan_counts
from ipmjax._backend.unstable import bind

REGISTER = 8  # lanes come in multiples of this
_MOST_LANES = 104
_LANE_ENTRIES = 32768
_LARGEST_ARRAY = 1024
_LONGEST_MATRIX_SUM = 64
_LAPACK = {"cholesky", "triangular_solve", "eigh", "svd"}
_COSTLY = {"div", "sqrt", "pow", "log"}  # XLA does not repeat these
_MOST_REPEATED = 12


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


def in_lanes(program: Any, flags: Sequence[bool], size: int, compact: bool = False) -> Callable[..., list[Array]]:
    """`jax.vmap` of a jaxpr without effects, over the first axis of its flagged inputs.

    The result must not be differentiated. With `compact`, a long loop's slowest members end in one register.
    """

    def batched(*arrays: Array) -> list[Array]:
        inputs = [Value(jnp.moveaxis(a, 0, -1) if flag else a, flag) for a, flag in zip(arrays, flags, strict=True)]
        outputs = _Interpreter(size, itertools.count(), compact).run(program, inputs)
        return [jnp.moveaxis(value.spread(size), -1, 0) for value in outputs]

    return batched


class _Interpreter:
    def __init__(self, size: int, serial: Iterator[int], compact: bool = False) -> None:
        self.size, self.serial, self.compact = size, serial, compact

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        listing = listing_of(program)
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
            return self._while(equation, values)
        if name == "scan":
            return self._scan(equation, values)
        pending = frozenset([next(self.serial)]).union(*(value.pending for value in values))
        if name.startswith("reduce") or name == "dot_general":
            pending = frozenset()
        return [Value(array, True, pending) for array in rules.apply(equation, values, self.size)]

    def _while(self, equation: Any, values: list[Value]) -> list[Value]:
        """Runs until every member is done."""
        settings, split, long = equation.params, equation.params["cond_nconsts"], is_long_loop(equation)
        end = split + settings["body_nconsts"]

        def run(name: str, width: int, constants: Sequence[Value], carry: list[Array]) -> list[Value]:
            return _Interpreter(width, self.serial).run(settings[name], [*constants, *map(Value, carry)])

        def going(width: int, constants: Sequence[Value], carry: list[Array]) -> Array:
            flags = run("cond_jaxpr", width, constants[:split], carry)[0].spread(width)
            return _unhoisted(flags) if long else flags

        def advance(width: int, constants: Sequence[Value], carry: list[Array]) -> list[Array]:
            mask = run("cond_jaxpr", width, constants[:split], carry)[0].stored()
            keep = lambda new, old: lax.select(mask.spread(width, old.shape[:-1]), new.spread(width), old)
            return list(map(keep, run("body_jaxpr", width, constants[split:], carry), carry))

        initial = [value.spread(self.size) for value in values[end:]]
        narrow = REGISTER if long and self.compact and self.size > REGISTER else 0
        return list(map(Value, Loop(going, advance, axis=-1).run(values[:end], initial, self.size, narrow)))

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


def _shared_by(readers: int, value: Value, maker: str) -> Value:
    """XLA copies cheap operations into every kernel that reads them. Past a point, storing the value is cheaper."""
    if maker in _COSTLY and readers > 1:
        return value._replace(pending=frozenset())
    # A loop that slices its own carry can only update it in place if the slice is stored first.
    worthwhile = maker == "dynamic_slice" or len(value.pending) * (readers - 1) >= _MOST_REPEATED
    return value.stored() if worthwhile else value


def _unhoisted(flags: Array) -> Array:
    """The same flags, after a sort.

    XLA in JAX 0.12 compiles a loop with no library call as one function on one thread, which doubles a long loop's
    compile time. A sort counts as such a call.
    """
    return flags & lax.sort(jnp.stack([jnp.any(flags), False]))[1]
