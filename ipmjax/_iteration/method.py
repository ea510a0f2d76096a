"""What a method provides to the driver."""

import abc
import numbers
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ipmjax._iteration.accuracy import Allowance
from ipmjax._problems.extras import Extras
from ipmjax._problems.lifted import Limits
from ipmjax._problems.linear_solver import with_linear_solver
from ipmjax._problems.problem import Activity, Point, Problem

RUNNING = -1
SHORT_STEP = 0.01  # of a full one


class WarmStart(NamedTuple):
    dual: Array
    mu: Array
    usable: Array


class Request(NamedTuple):
    x: Array  # may be outside the bounds
    tol: Array
    mu: Array | None = None  # above 0: stop on the central path, where slack o dual = mu e
    warm: WarmStart | None = None
    wanted: Array | None = None  # if false, the solve takes no step
    extras: Extras | None = None
    sizes: Array | None = None  # of the variables, as an earlier solve has shown them, or 0

    @property
    def target(self) -> Array | float:
        return 0.0 if self.mu is None else self.mu

    @property
    def loose(self) -> Array:
        """The tolerance of `INACCURATE`, as a multiple of `tol`."""
        return jnp.clip(self.tol**-0.5, 1, 1000)


class Progress(NamedTuple):
    status: Array
    steps: Array
    error: Array  # the worst residual as a multiple of what is allowed
    mu: Array  # in the user's units
    step_length: Array
    solved: Array | bool = False  # the answer stands already, and the next step can only sharpen it

    @property
    def jammed(self) -> Array:
        """The last line search took little of its step, or none."""
        return (self.steps > 0) & (self.step_length < SHORT_STEP)

    def after_step(self, status: Array, error: Array, mu: Array, length: Array, counted: Array | int = 1) -> "Progress":
        return Progress(status, self.steps + counted, error, mu, length, solved=jnp.array(False))

    @staticmethod
    def first(status: Array, mu: Array) -> "Progress":
        return Progress(status, jnp.int32(0), jnp.full_like(mu, jnp.inf), mu, jnp.zeros_like(mu), jnp.array(False))


class Ray(NamedTuple):
    """A flat certificate."""

    x: Array
    dual: Array


class Answer(NamedTuple):
    """An iterate, and the residuals that it may have, in the user's units."""

    point: Point
    allowance: Allowance


class Run(Protocol):
    """A method bound to one problem. A state is a named tuple with a field `progress`."""

    @property
    def activity(self) -> Activity: ...

    def first_state(self) -> Any: ...

    def step(self, state: Any, /) -> Any:
        """Must count a step or set a status, so that the loop ends."""

    def answer(self, state: Any, /) -> Answer: ...

    def ray(self, state: Any, /) -> Ray | None: ...


class Method(eqx.Module):
    """The base of every `method=`. `memory_limit` is the most bytes that one problem's matrices may take.

    `linear_solver="auto"` takes dense or sparse matrices, whichever promises to be quicker.
    """

    memory_limit: float = eqx.field(static=True, default=2**32, kw_only=True)
    linear_solver: Literal["auto", "dense", "sparse"] = eqx.field(static=True, default="auto", kw_only=True)

    _takes_cones: ClassVar[bool] = False

    @property
    def _follows_central_path(self) -> bool:
        """Whether it can stop at `Request.mu`."""
        return False

    @property
    def _takes_sparse(self) -> bool:
        return False

    @property
    def _lifting_limits(self) -> Limits:
        return Limits(cones=self._takes_cones, equalities=False)

    def _step_limit(self, problem: Problem) -> int:
        return 500

    def _runs_alone(self, problem: Problem, request: Request) -> bool:
        """Whether a batch on CPU is quicker one member at a time, whatever their size."""
        return False

    def __check_init__(self) -> None:
        check_setting("memory_limit", self.memory_limit, 0, float("inf"), closed=True)
        check_choice("linear_solver", self.linear_solver, "auto", "dense", "sparse")
        if self.linear_solver == "sparse" and not self._takes_sparse:
            raise ValueError(
                f'This {type(self).__name__} has no sparse path, so it refuses linear_solver="sparse": use '
                'PredictorCorrector, or PrimalDual with hessian="exact"'
            )

    def _check(self, problem: Problem) -> None:
        """Refuses, at trace time, a problem that this method cannot take."""
        if problem.rows.cones and not self._takes_cones:
            raise ValueError(
                f"method={type(self).__name__}() does not take soc, psd, exp or power cones: "
                "use PrimalDual() or PredictorCorrector()"
            )

    def _prepare(self, problem: Problem, like: Array) -> Problem:
        """The form of the problem that both the solve and its derivative use."""
        choice = self.linear_solver if self._takes_sparse else "dense"
        return with_linear_solver(problem, like, choice, self.memory_limit, type(self).__name__)

    @abc.abstractmethod
    def _bind(self, problem: Problem, request: Request) -> Run: ...


def check_setting(name: str, value: Any, low: float, high: float, closed: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, got {value!r}")
    if not (low < float(value) < high or (closed and value == high)):
        raise ValueError(f"{name} must be above {low} and below {high}, got {value}")


def check_choice(name: str, value: Any, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")


def first_status(*cases: tuple[Array | bool, int | Array], otherwise: Array | int = RUNNING) -> Array:
    """The status of the first case that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(int(value) if isinstance(value, int) else value), status)
    return status
