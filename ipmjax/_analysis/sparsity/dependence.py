"""The pattern of a Jacobian, from the jaxpr of the function's directional derivative.

That program is linear in the direction, so few operations need a rule, and custom derivative rules are read as
they are. The point is never looked at. Concrete constants give their zeros and their indices.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ipmjax._analysis.sparsity.flows import Flow, UnknownIndex, flows, keeps_zeros
from ipmjax._analysis.sparsity.values import Value, with_constants
from ipmjax._backend.jaxprs import all_equations, called_program, is_inexact, opened, scan_counts, touches_state
from ipmjax._backend.unstable import is_literal, is_traced, source_line
from ipmjax._kkt.sparse.pattern import TooDense

_SHORT_LOOP, _LONGEST_UNROLLED = 1000, 300_000  # operations in all


def dependence(program: Any, others: Sequence[Value], most_entries: float) -> Any:
    """Which entries of the first input reach each entry of the one output. `others` are the other inputs."""
    jaxpr = opened(program)
    direction, size = jaxpr.invars[0].aval, jaxpr.outvars[0].aval.size
    reader = _Reader(direction.size, most_entries)
    if any(map(touches_state, all_equations(program))):  # data can go by ways that the operands do not show
        reader.check(size * direction.size)
        return scipy.sparse.csr_array(np.ones((size, direction.size), bool))
    (result,) = reader.run(program, [Value(direction, reads=_identity(direction.size, direction.size)), *others])
    return reader.reads_of(result)


def _identity(size: int, width: int, first: int = 0) -> Any:
    return scipy.sparse.eye_array(size, width, k=first, dtype=bool, format="csr")


def _kron(left: Any, right: Any) -> Any:
    return scipy.sparse.kron(left, right, format="csr").astype(bool)


class _Reader:
    def __init__(self, width: int, most_entries: float, needs_indices: bool = False) -> None:
        """With `needs_indices`, a traced index is an error and not a dense part."""
        self.width, self.most_entries, self.needs_indices = width, most_entries, needs_indices
        self.equation: Any = None

    def check(self, entries: float) -> None:
        if entries > self.most_entries:
            where = (
                "" if self.equation is None else f" `{self.equation.primitive.name}`, at {source_line(self.equation)},"
            )
            raise TooDense(
                f"an operation{where} links many variables with many others, as do a function of a long sum, a dense "
                "or traced matrix, and a traced index",
                entries,
            )

    def reads_of(self, value: Value) -> Any:
        return scipy.sparse.csr_array((value.size, self.width), dtype=bool) if value.reads is None else value.reads

    def product(self, left: Any, right: Any) -> Any:
        bounds = np.minimum(left @ np.diff(right.indptr).astype(np.int64), right.shape[1])
        self.check(bounds.sum())
        return left @ right

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = opened(program)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            known[variable] = Value(variable.aval) if is_traced(constant) else Value.known(variable.aval, constant)
        read = lambda atom: Value.known(atom.aval, atom.val) if is_literal(atom) else known[atom]
        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._apply(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, results = equation.primitive.name, [variable.aval for variable in equation.outvars]
        moving = any(operand.reads is not None for operand in operands)
        if (body := called_program(equation)) is not None:
            return self.run(body, operands)
        if name == "cond":
            return self._cond(equation.params["branches"], operands)
        if not any(map(is_inexact, results)) or not (moving or _may_have_zeros(equation, operands)):
            return with_constants(equation, operands, list(map(Value, results)))
        if name == "scan":
            return self._scan(equation, operands)
        self.equation = equation
        try:
            found = flows(equation, operands, self.check)
        except UnknownIndex:
            if moving and self.needs_indices:
                raise
            found = None
        if found is None:
            values = [self._linked_with_all(aval, operands) for aval in results]
        else:
            values = [self._follow(equation, aval, operands, each) for aval, each in zip(results, found, strict=True)]
        return with_constants(equation, operands, values)

    def _follow(self, equation: Any, aval: Any, operands: Sequence[Value], found: list[Flow]) -> Value:
        nonzero, reads = np.zeros(aval.size, bool) if keeps_zeros(equation) else None, None
        for k, targets, sources in found:
            operand = operands[k]
            if nonzero is not None:
                nonzero[targets if operand.nonzero is None else targets[operand.nonzero[sources]]] = True
            if operand.reads is None:
                continue
            part = operand.reads
            if not (targets is sources and len(targets) == aval.size == operand.size):
                links = np.ones(len(targets), bool), (targets, sources)
                part = self.product(scipy.sparse.csr_array(links, (aval.size, operand.size)), part)
            reads = part if reads is None else reads + part
        return Value(aval, nonzero, reads)

    def _linked_with_all(self, aval: Any, operands: Sequence[Value]) -> Value:
        read = [operand.reads.indices for operand in operands if operand.reads is not None]
        if not read or not is_inexact(aval):
            return Value(aval)
        columns = np.unique(np.concatenate(read))
        self.check(aval.size * len(columns))
        parts = (
            np.ones(aval.size * len(columns), bool),
            np.tile(columns, aval.size),
            len(columns) * np.arange(aval.size + 1),
        )
        return Value(aval, reads=scipy.sparse.csr_array(parts, (aval.size, self.width)))

    def _cond(self, branches: Sequence[Any], operands: list[Value]) -> list[Value]:
        index, *operands = operands
        if index.is_known:
            return self.run(branches[int(np.clip(index.array, 0, len(branches) - 1))], operands)
        cases = zip(*(self.run(branch, operands) for branch in branches), strict=True)
        return [Value(case[0].aval, reads=functools.reduce(np.add, map(self.reads_of, case))) for case in cases]

    def _scan(self, equation: Any, operands: list[Value]) -> list[Value]:
        work = equation.params["length"] * len(opened(equation.params["jaxpr"]).eqns)
        if 0 < work <= _SHORT_LOOP:
            return self._unrolled(equation, operands)
        try:
            return self._summarised(equation, operands, needs_indices=0 < work <= _LONGEST_UNROLLED)
        except UnknownIndex:
            return self._unrolled(equation, operands)

    def _unrolled(self, equation: Any, operands: list[Value]) -> list[Value]:
        """Follows each pass, so that a counter's value is known."""
        (start, end), body = scan_counts(equation), equation.params["jaxpr"]
        carry, avals, passes = (
            operands[start:end],
            [v.aval for v in opened(body).invars[end:]],
            collections.deque[Any](),
        )
        for k in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            items = [_item(stack, k, aval) for stack, aval in zip(operands[end:], avals, strict=True)]
            results = self.run(body, [*operands[:start], *carry, *items])
            carry = results[: end - start]
            (passes.appendleft if equation.params["reverse"] else passes.append)(results[end - start :])
        stacks = zip(equation.outvars[end - start :], zip(*passes, strict=True), strict=True)
        return [*carry, *(self._stacked(variable.aval, items) for variable, items in stacks)]

    def _stacked(self, aval: Any, items: Sequence[Value]) -> Value:
        if not is_inexact(aval) and all(item.is_known for item in items):
            return Value.known(aval, np.stack([item.array for item in items]))
        moving = any(item.reads is not None for item in items)
        return Value(aval, reads=scipy.sparse.vstack(list(map(self.reads_of, items)), format="csr") if moving else None)

    def _summarised(self, equation: Any, operands: list[Value], needs_indices: bool) -> list[Value]:
        """Reads the body once, as if its carry and its items were more inputs, and then joins up the passes."""
        (start, end), body, length = scan_counts(equation), equation.params["jaxpr"], equation.params["length"]
        avals = [variable.aval for variable in opened(body).invars[start:]]
        edges = np.cumsum([self.width, *(aval.size for aval in avals)]).tolist()
        inner = _Reader(edges[-1], self.most_entries, needs_indices)
        widened = lambda value: Value(value.aval, value.nonzero, value.reads @ _identity(self.width, inner.width))
        shared = [value if value.reads is None else widened(value) for value in operands[:start]]
        own = [
            Value(aval, reads=_identity(aval.size, inner.width, first) if is_inexact(aval) else None)
            for aval, first in zip(avals, edges, strict=False)
        ]
        results = list(map(inner.reads_of, inner.run(body, [*shared, *own])))

        carried, each = end - start, _identity(length, length)
        from_carry = lambda reads: reads[:, edges[0] : edges[carried]]

        def direct(reads: Any) -> Any:
            """What reaches a result in each pass, other than through the carry."""
            self.check(length * reads.nnz)
            total = _kron(np.ones((length, 1), bool), reads[:, : self.width])
            for k, stack in enumerate(operands[end:], carried):
                total += self.product(_kron(each, reads[:, edges[k] : edges[k + 1]]), self.reads_of(stack))
            return total

        step = scipy.sparse.vstack([_identity(0, inner.width), *results[:carried]], format="csr")
        first = scipy.sparse.vstack([_identity(0, self.width), *map(self.reads_of, operands[start:end])], format="csr")
        reverse, size = equation.params["reverse"], step.shape[0]
        carries = scipy.sparse.vstack([direct(step), first] if reverse else [first, direct(step)], format="csr")
        # By doubling, since most chains die out after a few passes.
        onward = _kron(_identity(length + 1, length + 1, 1 if reverse else -1), from_carry(step))
        while onward.nnz:
            carries, onward = carries + self.product(onward, carries), self.product(onward, onward)
        last, before = (
            (carries[:size], carries[size:]) if reverse else (carries[length * size :], carries[: length * size])
        )
        reads = [last[edges[k] - self.width : edges[k + 1] - self.width] for k in range(carried)]
        reads += [direct(part) + self.product(_kron(each, from_carry(part)), before) for part in results[carried:]]
        return [Value(variable.aval, reads=part) for variable, part in zip(equation.outvars, reads, strict=True)]


def _may_have_zeros(equation: Any, operands: Sequence[Value]) -> bool:
    return keeps_zeros(equation) and any(o.nonzero is not None and is_inexact(o.aval) for o in operands)


def _item(stack: Value, k: int, aval: Any) -> Value:
    if stack.is_known and not is_inexact(aval):
        return Value.known(aval, stack.array[k])
    part = slice(k * aval.size, (k + 1) * aval.size)
    return Value(aval, *(None if whole is None else whole[part] for whole in (stack.nonzero, stack.reads)))
