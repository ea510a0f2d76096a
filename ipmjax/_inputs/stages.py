"""Turns the functions of a trajectory problem into a problem in the flat x."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.kinks.lifted import with_safe_norms
from ipmjax._analysis.traced import Traced, trace, trace_varying
from ipmjax._inputs.calls import Function, call_constraint, call_scalar
from ipmjax._inputs.layout import TreeLayout
from ipmjax._inputs.paths import PathLayout, PathShape, check_like
from ipmjax._inputs.trees import Shape, flatten
from ipmjax._problems.staged import PathProblem, Sizes, StagedProblem
from ipmjax._solution import Duals


class Statement:
    """`functions` are by the names of `solve_trajectory`'s arguments."""

    def __init__(
        self, shape: PathShape, functions: dict[str, Any], args: Any, initial: Array, box: tuple[Any, Any]
    ) -> None:
        self.shape, self.functions, self.args, self.initial, self.box = shape, functions, args, initial, box
        self.origin, self.dtype = (functions, args), initial.dtype
        self.shapes = dict.fromkeys(functions, Shape.of(None))  # of each function's result, once it is called

    def stagewise(self, x0: Array) -> tuple[StagedProblem, Array, PathLayout]:
        """For the Riccati recursion, which takes neither parameters, nor cones, nor other equalities."""

        def stage(variables: Array, k: Array) -> Array:
            parts = [self._at_stage(name, variables, k) for name in ("dynamics", "stage_cost", "ineq")]
            return flatten([parts[1], parts[0], parts[2]], self.dtype)

        def terminal(state: Array) -> Array:
            return flatten(
                [self._at_end(name, state) for name in ("terminal_cost", "terminal_eq", "terminal_ineq")], self.dtype
            )

        def build(x: Array) -> tuple[Traced, Traced]:
            of_stage, of_end = self._examples(x)
            return trace(stage, self.origin, *of_stage), trace(terminal, self.origin, *of_end)

        traced, x0 = trace_varying(build, x0, self.box)
        layout = self._layout(x0)
        return StagedProblem(layout.flat.rows, *self.box, *traced, self.initial, self._sizes), x0, layout

    def with_safe_norms(self, problem: StagedProblem, x0: Array) -> StagedProblem:
        pairs = zip((problem.stage, problem.terminal), self._examples(x0), strict=True)
        stage, terminal = [trace(with_safe_norms(f.closed(*examples)), self.origin, *examples) for f, examples in pairs]
        return dataclasses.replace(problem, stage=stage, terminal=terminal)

    def flat(self, x0: Array) -> tuple[PathProblem, Array, PathLayout]:
        """As functions of the whole x, in which the sparse solver finds the stages."""

        def objective(x: Array) -> Array:
            _, last, shared = self.shape.split(x)
            return jnp.sum(self._over_stages("stage_cost", x)) + self._at_end("terminal_cost", last, shared)

        def constraints(x: Array) -> Array:
            (stages, last, shared), nx = self.shape.split(x), self.shape.state.size
            following = jnp.concatenate([stages[1:, :nx], last[None]])
            ends = {name: self._at_end(name, last, shared) for name in ("terminal_eq", "terminal_ineq", "terminal_soc")}
            ends["boundary_eq"] = self._call(
                "boundary_eq", shared, *map(self.shape.state.unflatten, (stages[0, :nx], last))
            )
            each = {name: self._over_stages(name, x) for name in ("dynamics", "eq", "ineq", "soc")}
            parts = self._parts(stages[0, :nx] - self.initial, each | dict(dynamics=following - each["dynamics"]), ends)
            return self._layout(x).flat.pack(parts, self.dtype)

        build = lambda x: (
            trace(objective, self.origin, x, pruned=True),
            trace(constraints, self.origin, x, pruned=True),
        )
        traced, x0 = trace_varying(build, x0, self.box)
        layout = self._layout(x0)
        return PathProblem(layout.flat.rows, *self.box, *traced, self._sizes), x0, layout

    @property
    def _sizes(self) -> Sizes:
        parts = (self.shapes[name].size for name in ("ineq", "terminal_eq", "terminal_ineq"))
        return Sizes(self.shape.horizon, self.shape.state.size, self.shape.control.size, *parts)

    def _examples(self, x: Array) -> tuple[tuple[Array, ...], ...]:
        nx = self.shape.state.size
        return (x[: nx + self.shape.control.size], jnp.int32(0)), (x[:nx],)

    def _parts(self, first: Any, each: dict[str, Any], ends: dict[str, Any]) -> Duals:
        first = first if self.functions["boundary_eq"] is None else None
        return Duals(
            eq=[first, each["dynamics"], ends["terminal_eq"], each["eq"], ends["boundary_eq"]],
            ineq=[each["ineq"], ends["terminal_ineq"]],
            soc=[self.shapes["soc"].unflatten(each["soc"]), ends["terminal_soc"]],
        )

    def _layout(self, x: Array) -> PathLayout:
        def parts() -> Duals:
            each = {name: jnp.zeros((self.shape.horizon, shape.size)) for name, shape in self.shapes.items()}
            ends = {name: shape.unflatten(jnp.zeros(shape.size)) for name, shape in self.shapes.items()}
            return self._parts(jnp.zeros(self.shape.state.size), each, ends)

        for name in ("soc", "terminal_soc"):
            if () in self.shapes[name].shapes:
                raise ValueError(
                    f"{name} returned shape (), expected arrays of shape (..., k): stack one cone's entries"
                )
        flat = TreeLayout.of(Shape.of(x), jax.eval_shape(parts), *self.box)
        return PathLayout(self.shape, flat, self.shapes["eq"], self.shapes["ineq"])

    def _over_stages(self, name: str, x: Array) -> Array:
        """One flat row for each. It is traced alone, so that any derivative that it lacks is made stage by stage."""
        stages, _, shared = self.shape.split(x)
        width = stages.shape[1]
        rows = jnp.concatenate([stages, jnp.broadcast_to(shared, (len(stages), len(shared)))], axis=1)
        function = lambda row, k: flatten(self._at_stage(name, row[:width], k, row[width:]), self.dtype)
        return jax.vmap(trace(function, self.origin, rows[0], jnp.int32(0)))(
            rows, jnp.arange(len(rows), dtype=jnp.int32)
        )

    def _at_stage(self, name: str, variables: Array, k: Array, shared: Array | None = None) -> Any:
        state, control = (
            self.shape.state.unflatten(variables),
            self.shape.control.unflatten(variables[self.shape.state.size :]),
        )
        result = self._call(name, shared, state, control, k)
        if name == "dynamics":
            if self.shape.state == Shape.of(self.initial) and self.shapes[name].size == len(self.initial):
                return result  # a flat state may come in pieces
            check_like("dynamics returned", result, state, "the next state, of shape")
        return result

    def _at_end(self, name: str, state: Array, shared: Array | None = None) -> Any:
        return self._call(name, shared, self.shape.state.unflatten(state))

    def _call(self, name: str, shared: Any, *arguments: Any) -> Any:
        function: Function | None = self.functions[name]
        parameters = [] if self.shape.parameters is None else [self.shape.parameters.unflatten(shared)]
        if name == "terminal_cost" and function is None:
            return 0
        call = call_scalar if name.endswith("cost") else call_constraint
        result = call(name, function, self.dtype, *arguments, *parameters, *self.args)  # type: ignore[arg-type]
        self.shapes[name] = Shape.of(result)
        return result
