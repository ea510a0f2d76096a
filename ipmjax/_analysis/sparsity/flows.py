"""For each operation, which entries of its operands reach which entries of its results.

An operation that only moves data is run on arrays of indices. One that has no rule here links every entry with every
other, which costs speed and is never wrong.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from ipmjax._analysis.sparsity.values import Value, on_host
from ipmjax._backend.jaxprs import INDEX_OPERANDS, MOVES
from ipmjax._backend.unstable import at_compile_time
from ipmjax._kkt.sparse.pattern import runs

_SAME_ZEROS = {
    "neg", "convert_element_type", "copy", "copy_p", "device_put", "pvary", "name", "stop_gradient", "real", "imag",
    "conj", "reduce_precision", "sharding_constraint", "reshard", "abs", "square", "sqrt",
}  # fmt: skip
_SUMS = {"add", "add_any", "sub", "complex"}
_SCATTERS = {"scatter", "scatter-add", "scatter_add", "scatter-sub"}


class Flow(NamedTuple):
    """Entry `sources[k]` of an operand reaches entry `targets[k]` of a result."""

    operand: int
    targets: np.ndarray
    sources: np.ndarray


class UnknownIndex(Exception):
    """An operation's flows depend on a traced index."""


Check = Callable[[float], None]  # refuses so many links before they are made


def keeps_zeros(equation: Any) -> bool:
    """Whether its flows are cheap to find, and an entry that no non-zero entry reaches is 0."""
    name = equation.primitive.name
    filled = name == "gather" and equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    return not filled and name in {"mul", "select_n", *_SAME_ZEROS, *_SUMS, *MOVES, *_SCATTERS, *_INDEXED_MOVES}


def flows(equation: Any, operands: Sequence[Value], check: Check) -> list[list[Flow]] | None:
    """For each result. `None` if there is no rule."""
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if name in _SAME_ZEROS or name in _SUMS or name in ("mul", "div", "select_n"):
        if len(equation.outvars) > 1:
            return None
        return [_elementwise(name, operands, shape)]
    if not all(index.is_known for index in operands[INDEX_OPERANDS.get(name, slice(0))]):
        raise UnknownIndex
    if name in MOVES or name in _INDEXED_MOVES:
        return _moved(equation, operands)
    rule = _RULES.get("scatter" if name in _SCATTERS else name)
    found = rule and rule(equation, operands, check)
    return None if found is None else [found]


def _elementwise(name: str, operands: Sequence[Value], shape: tuple[int, ...]) -> list[Flow]:
    def flow(k: int, passes: Any = True) -> Flow:
        targets = np.flatnonzero(np.broadcast_to(passes, shape))
        same = operands[k].shape == shape
        return Flow(k, targets, targets if same else np.broadcast_to(operands[k].numbered, shape).ravel()[targets])

    if name == "mul":
        return [flow(0, operands[1].flags), flow(1, operands[0].flags)]
    if name == "select_n":
        which = operands[0]
        return [flow(k, not which.is_known or which.array == k - 1) for k in range(1, len(operands))]
    return [flow(k) for k in range(len(operands))]


_INDEXED_MOVES = {"gather", "dynamic_slice", "dynamic_update_slice"}


def _moved(equation: Any, operands: Sequence[Value]) -> list[list[Flow]]:
    name, everything = equation.primitive.name, range(len(operands))
    indices = everything[INDEX_OPERANDS.get(name, slice(0))]
    firsts = np.cumsum([0, *(operand.size for operand in operands)])
    arrays = [o.array if k in indices else (firsts[k] + o.numbered).astype(np.int32) for k, o in enumerate(operands)]
    found = []
    for origins in on_host(equation, arrays, **{"fill_value": -1} if name == "gather" else {}):
        origins = origins.ravel()
        members = [(k, np.flatnonzero((firsts[k] <= origins) & (origins < firsts[k + 1]))) for k in everything]
        found.append([Flow(k, targets, origins[targets] - firsts[k]) for k, targets in members if len(targets)])
    return found


def _scattered(equation: Any, operands: Sequence[Value], check: Check) -> list[Flow]:
    """Gathering with the same indices finds where each update goes."""
    (base, indices, updates), axes = operands, equation.params["dimension_numbers"]
    windows = iter(updates.shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(len(base.shape))]
    mode = "clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    with at_compile_time():
        numbered, mirrored = base.numbered.astype(np.int32), lax.GatherDimensionNumbers(*axes)
        targets = np.asarray(lax.gather(numbered, indices.array, mirrored, sizes, mode=mode, fill_value=-1)).ravel()
    landed, kept = np.flatnonzero(targets >= 0), np.ones(base.size, bool)
    kept[targets[landed]] = equation.primitive.name != "scatter"
    return [Flow(0, *[np.flatnonzero(kept)] * 2), Flow(2, targets[landed], landed)]


def _summed(equation: Any, operands: Sequence[Value], check: Check) -> list[Flow]:
    shape = operands[0].shape
    kept = [1 if axis in equation.params["axes"] else length for axis, length in enumerate(shape)]
    targets = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape).ravel()
    return [Flow(0, targets, np.arange(len(targets)))]


def _accumulated(equation: Any, operands: Sequence[Value], check: Check) -> list[Flow]:
    lines = np.moveaxis(operands[0].numbered, equation.params["axis"], -1)
    check(lines.size * lines.shape[-1] / 2)
    later, earlier = np.tril_indices(lines.shape[-1])[:: -1 if equation.params["reverse"] else 1]
    return [Flow(0, lines[..., later].ravel(), lines[..., earlier].ravel())]


def _windowed(equation: Any, operands: Sequence[Value], check: Check) -> list[Flow]:
    settings, result = equation.params, equation.outvars[0].aval
    check(result.size * math.prod(settings["window_dimensions"]))
    padding = [(*edges, gap - 1) for edges, gap in zip(settings["padding"], settings["base_dilation"], strict=True)]
    with at_compile_time():
        padded = np.asarray(lax.pad(operands[0].numbered.astype(np.int32), np.int32(-1), padding))
    corners = np.indices(result.shape).reshape(result.ndim, -1, 1) * np.reshape(settings["window_strides"], (-1, 1, 1))
    offsets = np.indices(settings["window_dimensions"]).reshape(result.ndim, 1, -1)
    return [_where_found(0, padded[tuple(corners + offsets * np.reshape(settings["window_dilation"], (-1, 1, 1)))])]


def _where_found(operand: int, sources: np.ndarray) -> Flow:
    """From a table with a row for each target, in which -1 is no source."""
    targets, places = np.nonzero(sources >= 0)
    return Flow(operand, targets, sources[targets, places])


def _convolved(equation: Any, operands: Sequence[Value], check: Check) -> list[Flow] | None:
    """Convolving indices with each entry of the other operand alone shows what that entry passes on."""
    found, result = [], equation.outvars[0].aval
    for side in (k for k in (0, 1) if operands[k].reads is not None):
        other = operands[1 - side]
        check(other.size * max(result.size, other.size))
        numbers = (operands[side].numbered + 1).astype(np.float32)
        if numbers.size >= 2**24:
            return None
        units = np.eye(other.size, dtype=np.float32)[other.flags.ravel()].reshape(-1, *other.shape)
        changes = dict(preferred_element_type=None, precision=(lax.Precision.HIGHEST,) * 2)
        passed = [on_host(equation, [numbers, unit][:: 1 - 2 * side], **changes)[0].ravel() for unit in units]
        found.append(_where_found(side, np.rint(np.reshape(passed, (len(units), result.size))).astype(int).T - 1))
    return found


def _multiplied(equation: Any, operands: Sequence[Value], check: Check) -> list[Flow]:
    summed, paired = equation.params["dimension_numbers"]

    def arranged(side: int, array: np.ndarray) -> np.ndarray:
        """As (paired, own, summed)."""
        own = [axis for axis in range(array.ndim) if axis not in (*paired[side], *summed[side])]
        groups = paired[side], own, summed[side]
        lengths = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(lengths)

    found = []
    for side in (k for k in (0, 1) if operands[k].reads is not None):
        own, other = arranged(side, operands[side].numbered), arranged(1 - side, operands[1 - side].flags)
        check(np.count_nonzero(other) * own.shape[1])
        pair, across, term = np.nonzero(other)
        results = np.arange(len(own) * own.shape[1] * other.shape[1])
        results = results.reshape(len(own), other.shape[1], -1) if side else results.reshape(*own.shape[:2], -1).mT
        found.append(Flow(side, results[pair, across].ravel(), own[pair, :, term].ravel()))
    return found


def _multiplied_sparsely(equation: Any, operands: Sequence[Value], check: Check) -> list[Flow] | None:
    """A `BCOO` or `BCSR` array without batch or dense axes, times a dense array."""
    (data, *indices, dense), shape = operands, equation.params["lhs_spinfo"].shape
    (own_summed, dense_summed), paired = equation.params["dimension_numbers"]
    if len(data.shape) != 1 or paired[0]:
        return None
    positions = indices[0].array.T
    if len(indices) == 2:
        positions = np.stack([runs(np.diff(indices[1].array, append=data.size))[0], positions])
    positions = np.where(positions < 0, positions + np.reshape(shape, (-1, 1)), positions)
    stored = np.flatnonzero(np.all(positions < np.reshape(shape, (-1, 1)), axis=0))

    def flat(axes: Sequence[int]) -> np.ndarray:
        lengths = [1, *(shape[axis] for axis in axes)]
        return np.ravel_multi_index([0 * stored, *(positions[axis, stored] for axis in axes)], lengths)

    sources = np.moveaxis(dense.numbered, dense_summed, range(len(dense_summed)))
    width = math.prod(sources.shape[len(dense_summed) :])
    check(len(stored) * width)
    targets = flat([k for k in range(len(shape)) if k not in own_summed])[:, None] * width + np.arange(width)
    sources = sources.reshape(-1, width)[flat(own_summed)]
    return [
        Flow(0, targets.ravel(), np.repeat(stored, width)),
        Flow(len(operands) - 1, targets.ravel(), sources.ravel()),
    ]


_RULES = {
    "scatter": _scattered,
    "reduce_sum": _summed,
    "cumsum": _accumulated,
    "reduce_window_sum": _windowed,
    "conv_general_dilated": _convolved,
    "dot_general": _multiplied,
    "bcoo_dot_general": _multiplied_sparsely,
    "bcsr_dot_general": _multiplied_sparsely,
}
