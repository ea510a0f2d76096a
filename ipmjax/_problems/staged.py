"""A trajectory problem by multiple shooting. Derivatives are mapped over the stages."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._analysis.traced import Traced
from ipmjax._backend.batching.lanes import lane_map
from ipmjax._backend.jacobians import forward_jacobian, hessian_of, jacobian_by_shape
from ipmjax._backend.linalg import geometric_mean, largest, positive_or
from ipmjax._kkt.stagewise import StageHessian, StageJacobian, join, split_stages
from ipmjax._problems.functions import FunctionProblem
from ipmjax._problems.problem import Problem


class Sizes(eqx.Module):
    horizon: int = eqx.field(static=True)
    states: int = eqx.field(static=True)
    controls: int = eqx.field(static=True)
    ineq: int = eqx.field(static=True)
    terminal_eq: int = eqx.field(static=True)
    terminal_ineq: int = eqx.field(static=True)

    def shared(self, sizes: Array) -> Array:
        """A state or a control has the same unit at every stage. Any variables after the last state keep theirs."""
        end = self.horizon * (self.states + self.controls)
        stages = sizes[:end].reshape(self.horizon, -1)
        top = positive_or(largest(stages, axis=0), 1)  # so that the logarithms round alike in any unit
        shared = top * geometric_mean(stages / top, axis=0)
        return join(jnp.broadcast_to(shared, stages.shape), shared[: self.states], sizes[end + self.states :])


class PathProblem(FunctionProblem):
    """A trajectory problem as functions of the whole x."""

    sizes: Sizes

    def share_sizes(self, sizes: Array) -> Array:
        return self.sizes.shared(sizes)


class StagedProblem(Problem):
    stage: Traced  # (state and control, k) -> cost, next state, inequalities
    terminal: Traced  # state -> cost, equalities, inequalities
    initial_state: Array
    sizes: Sizes

    has_stages: ClassVar[bool] = True

    @property
    def solver_name(self) -> str:
        return "stage-wise"

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        stages, last = split_stages(x, self.sizes.states, self.sizes.states + self.sizes.controls)
        return stages, jnp.arange(self.sizes.horizon, dtype=jnp.int32), last

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        stages, times, last = self._split(x)
        states = self.sizes.states
        cost, following, ineq = jnp.split(jax.vmap(self.stage)(stages, times), [1, 1 + states], axis=1)
        last_cost, last_eq, last_ineq = jnp.split(self.terminal(last), [1, 1 + self.sizes.terminal_eq])
        links = join(stages[:, :states], last) - join(self.initial_state, following)
        return jnp.sum(cost) + last_cost[0], join(links, last_eq, ineq, last_ineq)

    def jacobian(self, x: Array) -> StageJacobian:
        stages, times, last = self._split(x)
        sizes = self.sizes
        stage = lambda v, k: jacobian_by_shape(lambda v: self.stage(v, k)[1:], sizes.states + sizes.ineq, v)
        dynamics, ineq = jnp.split(lane_map(stage, stages, times), [sizes.states], axis=1)
        _, last_eq, last_ineq = jnp.split(forward_jacobian(self.terminal, last), [1, 1 + sizes.terminal_eq])
        return StageJacobian(jnp.ones((sizes.horizon + 1, sizes.states), x.dtype), -dynamics, last_eq, ineq, last_ineq)

    def hessian(self, x: Array, objective_weight: Array, dual: Array | None) -> StageHessian:
        dual = jnp.zeros(self.rows.general, x.dtype) if dual is None else dual
        stages, times, last = self._split(x)
        sizes, weight = self.sizes, objective_weight[None]
        edges = [(sizes.horizon + 1) * sizes.states, self.rows.equalities, len(dual) - sizes.terminal_ineq]
        links, last_eq, ineq, last_ineq = jnp.split(dual, edges)

        def stage(v: Array, k: Array, link: Array, ineq: Array) -> Array:
            return hessian_of(lambda v: self.stage.weighted(join(weight, link, -ineq), v, k), v)

        return StageHessian(
            lane_map(
                stage, stages, times, links.reshape(-1, sizes.states)[1:], ineq.reshape(sizes.horizon, sizes.ineq)
            ),
            hessian_of(lambda state: self.terminal.weighted(join(weight, -last_eq, -last_ineq), state), last),
        )

    def share_sizes(self, sizes: Array) -> Array:
        return self.sizes.shared(sizes)

    @property
    def may_level_off(self) -> tuple[bool, bool]:
        either = self.stage.program.may_level_off or self.terminal.program.may_level_off
        return either, either

    @property
    def matrix_entries(self) -> int:
        sizes = self.sizes
        width = sizes.states + sizes.controls
        return sizes.horizon * width * (width + sizes.states + sizes.ineq + 2 * sizes.terminal_eq)
