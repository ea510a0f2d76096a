"""The matrices of a trajectory problem, stored stage by stage.

Variables are (x0, u0), ..., (x[N-1], u[N-1]), x[N]. Rows are the links x0 - initial and
x[k+1] - dynamics(x[k], u[k]), then terminal equalities, stage inequalities and terminal inequalities.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend import precision
from ipmjax._backend.linalg import add_diagonal, diagonal_of, gram, reshape, row_sums, scale_rows
from ipmjax._kkt.matrices import ConstraintMatrix, ExplicitHessian, Hessian
from ipmjax._kkt.riccati import Riccati, each, factor_riccati
from ipmjax._kkt.schur import Schur, factor_schur
from ipmjax._rows import Rows


def split_stages(vector: Array, states: int, width: int) -> tuple[Array, Array]:
    return vector[:-states].reshape(-1, width), vector[-states:]


def join(*parts: Array) -> Array:
    return jnp.concatenate([reshape(part, (part.size,)) for part in parts])


class StageHessian(ExplicitHessian):
    stages: Array
    terminal: Array

    def split(self, vector: Array) -> tuple[Array, Array]:
        return split_stages(vector, len(self.terminal), self.stages.shape[-1])

    def apply(self, vector: Array) -> Array:
        stages, last = self.split(vector)
        return join(each(self.stages, stages), self.terminal @ last)

    def row_sizes(self) -> Array:
        return join(row_sums(jnp.abs(self.stages)), row_sums(jnp.abs(self.terminal)))

    def restrict(self, kept: Array) -> "StageHessian":
        clear = lambda matrix, kept: jnp.where(kept[..., None] & kept[..., None, :], matrix, 0)
        return StageHessian(*map(clear, (self.stages, self.terminal), self.split(kept)))

    def scale_variables(self, factors: Array) -> "StageHessian":
        scale = lambda matrix, factors: factors[..., None] * matrix * factors[..., None, :]
        return StageHessian(*map(scale, (self.stages, self.terminal), self.split(factors)))

    def diagonal(self) -> Array:
        return join(jax.vmap(diagonal_of)(self.stages), diagonal_of(self.terminal))

    def add_diagonal(self, diagonal: Array) -> "StageHessian":
        stages, last = self.split(diagonal)
        return StageHessian(jax.vmap(add_diagonal)(self.stages, stages), add_diagonal(self.terminal, last))


class RowParts(NamedTuple):
    links: Array
    terminal_eq: Array
    ineq: Array
    terminal_ineq: Array


class StageJacobian(ConstraintMatrix):
    arrival: Array  # the diagonal coefficient of x[k] in link k
    departure: Array  # the coefficients of stage k in link k + 1
    terminal_eq: Array
    ineq: Array
    terminal_ineq: Array

    def split(self, vector: Array) -> RowParts:
        links, terminal_eq, ineq = self.arrival.size, len(self.terminal_eq), self.ineq[..., 0].size
        a, b, c, d = jnp.split(vector, [links, links + terminal_eq, links + terminal_eq + ineq])
        return RowParts(a.reshape(self.arrival.shape), b, c.reshape(self.ineq.shape[:2]), d)

    def apply(self, vector: Array) -> Array:
        states, width = self.departure.shape[1:]
        stages, last = split_stages(vector, states, width)
        links = self.arrival * jnp.concatenate([stages[:, :states], last[None]])
        links += jnp.pad(each(self.departure, stages), ((1, 0), (0, 0)))
        return join(links, self.terminal_eq @ last, each(self.ineq, stages), self.terminal_ineq @ last)

    def apply_transposed(self, vector: Array) -> Array:
        states, width = self.departure.shape[1:]
        parts = self.split(vector)
        arriving = self.arrival * parts.links
        stages = each(self.departure.mT, parts.links[1:]) + each(self.ineq.mT, parts.ineq)
        last = arriving[-1] + parts.terminal_eq @ self.terminal_eq + parts.terminal_ineq @ self.terminal_ineq
        return join(stages + jnp.pad(arriving[:-1], ((0, 0), (0, width - states))), last)

    def row_sizes(self) -> Array:
        ones = jnp.ones(self.departure[:, 0].size + self.arrival.shape[1], self.arrival.dtype)
        return self.map(jnp.abs).apply(ones)

    def scale_rows(self, factors: Array) -> "StageJacobian":
        links, *others = self.split(factors)
        scaled = map(scale_rows, (self.terminal_eq, self.ineq, self.terminal_ineq), others)
        return StageJacobian(self.arrival * links, scale_rows(self.departure, links[1:]), *scaled)

    def scale_columns(self, factors: Array) -> "StageJacobian":
        states, width = self.departure.shape[1:]
        stages, last = split_stages(factors, states, width)
        return StageJacobian(
            arrival=self.arrival * jnp.concatenate([stages[:, :states], last[None]]),
            departure=self.departure * stages[:, None],
            terminal_eq=self.terminal_eq * last[None],
            ineq=self.ineq * stages[:, None],
            terminal_ineq=self.terminal_ineq * last[None],
        )

    def factor_with(
        self, hessian: Hessian, rows: Rows, diagonal: Array, weights: Array, regularisation: Array, jitter: Array
    ) -> "StageFactor":
        assert isinstance(hessian, StageHessian)
        weight, soft = self.split(weights), self.split(regularisation)
        stiffness = self.split(1 / (weights + regularisation))
        stiffness = stiffness._replace(links=jnp.zeros_like(self.arrival))
        curvature = hessian.add_diagonal(diagonal)
        stages = curvature.stages + jax.vmap(gram)(self.ineq, stiffness.ineq)
        terminal = curvature.terminal + gram(self.terminal_eq, stiffness.terminal_eq)
        terminal += gram(self.terminal_ineq, stiffness.terminal_ineq)
        # The links are eliminated, not penalised. A little give keeps a pinned state from swamping the rest.
        give = (weight.links + precision.LINK_REGULARISATION(weights) * soft.links) / self.arrival**2
        riccati = factor_riccati(stages, terminal, -self.departure / self.arrival[1:, :, None], give, jitter)
        if not len(self.terminal_eq):
            return StageFactor(riccati, join(*stiffness), None)

        def respond(row: Array) -> tuple[Array, Array, Array]:
            return riccati.solve(jnp.zeros_like(stages[..., 0]), row, jnp.zeros_like(give))

        responses = jax.vmap(respond)(self.terminal_eq)
        schur = factor_schur(responses[1] @ self.terminal_eq.T, weight.terminal_eq, soft.terminal_eq, jitter)
        return StageFactor(riccati, join(*stiffness), _Terminal(responses, schur))


class _Terminal(NamedTuple):
    responses: tuple[Array, Array, Array]  # of the recursion, to a unit force on each terminal equality
    schur: Schur


class StageFactor(eqx.Module):
    riccati: Riccati
    stiffness: Array
    terminal: _Terminal | None

    @property
    def succeeded(self) -> Array:
        return self.riccati.succeeded & (self.terminal is None or self.terminal.schur.factor.succeeded)

    @property
    def dependent(self) -> Array:
        links = jnp.zeros(self.riccati.give.size, bool)
        return links if self.terminal is None else join(links, self.terminal.schur.dependent)

    def solve(self, jacobian: ConstraintMatrix, top: Array, bottom: Array) -> tuple[Array, Array]:
        assert isinstance(jacobian, StageJacobian)
        wanted = jacobian.split(bottom)
        top = top + jacobian.apply_transposed(self.stiffness * bottom)
        solved = self.riccati.solve(*split_stages(top, *jacobian.departure.shape[1:]), wanted.links / jacobian.arrival)
        terminal_dual = wanted.terminal_eq
        if self.terminal is not None:
            responses, schur = self.terminal
            force = schur.factor.solve(wanted.terminal_eq - jacobian.terminal_eq @ solved[1])
            solved = jax.tree.map(lambda base, response: base + jnp.tensordot(force, response, 1), solved, responses)
            terminal_dual = schur.gain * force
        primal = join(*solved[:2])
        others = jacobian.split(self.stiffness * (bottom - jacobian.apply(primal)))
        return primal, join(solved[2] / jacobian.arrival, terminal_dual, others.ineq, others.terminal_ineq)
