"""A `vmap` that keeps the batch axis last in every intermediate array.

On CPU, XLA vectorises the last axis. Under `jax.vmap` that is one of a problem's own, which in a tiny problem is
too short to fill a register. Here each problem takes one lane of the register instead.
"""

import contextlib
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ipmjax._backend.batching import rules
from ipmjax._backend.batching.compaction import Loop, is_long_loop, listing_of
from ipmjax._backend.batching.fusable import fusable_form, has_only_tiny_obstacles
from ipmjax._backend.batching.groups import LAPACK
from ipmjax._backend.batching.rules import Value
from ipmjax._backend.fusion import in_one_kernel, is_one_kernel, stored, targets_cpu
from ipmjax._backend.jaxprs import all_equations, called_program, iota_value, is_standard, reached, scan_counts
from ipmjax._backend.unstable import HINT, bind

REGISTER = 8  # outside a fused loop, lanes come in multiples of this
ALONE = 1  # as a wish for lanes: one, if that lets a few tiny library calls become plain loops, and otherwise none
_MOST_LANES = 104
_REGISTER_BYTES = 32  # a fused loop has no launches to share, and LLVM unrolls up to 32 lanes into partly scalar code
_LANE_ENTRIES = 32768
_LARGEST_ARRAY, _LARGEST_FUSED_BYTES = 1024, 9216  # of one member. Plain loops beat LAPACK up to about that
_LONGEST_MATRIX_SUM = 64
_COSTLY = {"div", "sqrt", "pow", "log"}  # XLA does not repeat these
_NEVER_REPEATED = {"sin", "cos"}  # XLA takes these for cheap, and repeats them even along a broadcast
_JOINS = {"concatenate", "pad"}  # work that is fused into one is put behind branches, and is not vectorised
_MOST_REPEATED, _MOST_JOINED = 12, 4  # operations


def lanes_allowed() -> bool:
    return os.environ.get("IPMJAX_LANES") != "0"


@contextlib.contextmanager
def or_plain_vmap() -> Iterator[None]:
    """Lanes, regrouping and flat loops read JAX's programs, whose form a later release may change."""
    try:
        yield
    except Exception as error:
        warnings.warn(
            f"ipmjax could not run this batch in lanes on JAX {jax.__version__} ({error!r}), so it uses plain vmap, "
            "which gives the same results more slowly. Set IPMJAX_LANES=0 to skip the attempt",
            RuntimeWarning,
            stacklevel=3,
        )


def lane_count(program: Any, wanted: int | None = None, fused: bool = False) -> int:
    """How many members to run together. It is 0 if lanes would be wrong, or a library routine would be faster."""
    equations = list(all_equations(program))
    # Lanes batch every result and carry. Other batching rules may need one to stay shared, as Equinox's checks do.
    if not fused and (not is_standard(program) or any(equation.primitive.name in LAPACK for equation in equations)):
        return 0
    needs_library = any(map(_is_long_product, equations))
    if wanted == ALONE:
        return int(fused and has_only_tiny_obstacles(program) and not needs_library)
    if wanted is not None:
        return wanted
    entries, width = max([1, *(var.aval.size for each in equations for var in each.outvars)]), _float_width(equations)
    if needs_library or entries > (_LARGEST_FUSED_BYTES // width if fused else _LARGEST_ARRAY):
        return 0
    if fused:
        return _REGISTER_BYTES // width
    # An odd multiple, because rows that are a power of two apart compete for the same sets of the cache.
    return min(_MOST_LANES, (_LANE_ENTRIES // entries // REGISTER | 1) * REGISTER)


def _float_width(equations: Sequence[Any]) -> int:
    """In bytes. With 64-bit types on, a float32 program still has a few float64 constants."""
    types = [variable.aval.dtype for equation in equations for variable in equation.outvars]
    return 4 if types.count(np.float32) > types.count(np.float64) else 8


def _is_long_product(equation: Any) -> bool:
    is_product = equation.primitive.name == "dot_general" and equation.outvars[0].aval.size > 1
    return is_product and rules.terms_of(equation) > _LONGEST_MATRIX_SUM


def in_lanes(
    program: Any, flags: Sequence[bool], size: int, fused: bool = False, narrows: bool = False
) -> Callable[..., list[Array]]:
    """`jax.vmap` of a jaxpr without effects, over the first axis of its flagged inputs.

    The result must not be differentiated. A program that `is_fusable` may be `fused`. In a long loop that `narrows`,
    the slowest members end in one register. Either doubles its compile time.
    """

    def batched(*arrays: Array) -> list[Array]:
        inputs = [Value(jnp.moveaxis(a, 0, -1) if flag else a, flag) for a, flag in zip(arrays, flags, strict=True)]
        outputs = _Interpreter(size, itertools.count(), narrows, fused).run(program, inputs)
        return [jnp.moveaxis(value.stored().spread(size), -1, 0) for value in outputs]

    return batched


def lane_map(function: Callable[..., Array], *arrays: Array) -> Array:
    """`jax.vmap(function)(*arrays)`, in lanes where that is possible. The result must not be differentiated."""
    if targets_cpu() and lanes_allowed():
        program = jax.make_jaxpr(function)(*(array[0] for array in arrays))
        if is_standard(program) and not program.effects:
            with or_plain_vmap():
                return in_lanes(program, [True] * len(arrays), len(arrays[0]))(*arrays)[0]
    return jax.vmap(function)(*arrays)


class _Interpreter:
    def __init__(self, size: int, serial: Iterator[int], narrows: bool = False, fused: bool = False) -> None:
        self.size, self.serial, self.narrows, self.fused = size, serial, narrows, fused

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        listing = listing_of(program)
        known = dict(enumerate(inputs)) | {number: Value(c, False) for number, c in listing.constants.items()}
        for equation, operands, outputs, _ in listing.lines:
            for number, value in zip(outputs, self._apply(equation, [known[k] for k in operands]), strict=True):
                known[number] = _shared_by(listing.readers[number], value, equation.primitive.name)
        return [known[number] for number in listing.outputs]

    def _apply(self, equation: Any, values: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if name == "iota":
            return [Value(iota_value(equation), False)]
        if name == HINT and values[0].batched:
            return [values[0].stored()]
        flags = [value.batched for value in values]
        if self.fused and (form := fusable_form(equation, flags)):
            return self.run(form, values)
        if self.fused and name == "dot_general" and not any(flags) and rules.is_plain_product(equation):
            return [Value(rules.summed_product(equation, values, ()), False)]
        if not any(flags) and not (self.fused and name in ("while", "scan")):
            return [Value(array, False) for array in bind(equation, *(value.array for value in values))]
        if is_one_kernel(equation):
            run = lambda: [value.spread(self.size) for value in self.run(called_program(equation), values)]
            return list(map(Value, in_one_kernel(run)))
        if name == "while":
            return self._while(equation, values)
        if name == "scan":
            return self._scan(equation, values)
        if name in _JOINS:
            values = [value.stored() if len(value.pending) > _MOST_JOINED else value for value in values]
        pending = frozenset([next(self.serial)]).union(*(value.pending for value in values))
        if name.startswith("reduce") or name == "dot_general":
            pending = frozenset()
        return [Value(array, True, pending) for array in rules.apply(equation, values, self.size, self.fused)]

    def _while(self, equation: Any, values: list[Value]) -> list[Value]:
        """Runs until every member is done."""
        settings, split, long = equation.params, equation.params["cond_nconsts"], is_long_loop(equation)
        end = split + settings["body_nconsts"]

        def run(name: str, width: int, constants: Sequence[Value], carry: list[Array]) -> list[Value]:
            inner = _Interpreter(width, self.serial, fused=self.fused)
            return inner.run(settings[name], [*constants, *map(Value, carry)])

        def going(width: int, constants: Sequence[Value], carry: list[Array]) -> Array:
            flags = run("cond_jaxpr", width, constants[:split], carry)[0].spread(width)
            return _unhoisted(flags) if long and not self.fused else flags

        def advance(width: int, constants: Sequence[Value], carry: list[Array]) -> list[Array]:
            mask = run("cond_jaxpr", width, constants[:split], carry)[0].stored()
            keep = lambda new, old: lax.select(mask.spread(width, old.shape[:-1]), new.spread(width), old)
            return list(map(keep, run("body_jaxpr", width, constants[split:], carry), carry))

        initial = [value.spread(self.size) for value in values[end:]]
        narrow = REGISTER if long and self.narrows and self.size > REGISTER else 0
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
    if maker in _NEVER_REPEATED:
        return Value(stored(value.array), value.batched)
    if maker in _COSTLY and readers > 1:
        return value._replace(pending=frozenset())
    # A loop that slices its own carry can only update it in place if the slice is stored first.
    worthwhile = maker == "dynamic_slice" or len(value.pending) * (readers - 1) >= _MOST_REPEATED
    return value.stored() if worthwhile else value


def _unhoisted(flags: Array) -> Array:
    """The same flags, after a sort. It counts as a library call, so XLA does not fuse the loop that they end."""
    return flags & lax.sort(jnp.stack([jnp.any(flags), False]))[1]
