"""Whether a quadratic objective is convex, and whether strictly so."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import do_while
from ipmjax._backend.linalg import largest, positive_or
from ipmjax._backend.precision import eps
from ipmjax._kkt.matrices import ExplicitHessian

_PRINTING_ERROR = 1e-5  # each entry may be off in its sixth digit, as in data that was printed and read back
_LEAST_CURVATURE = 1e-5  # of the diagonal. With less, the minimum may not be unique


class _Tests(NamedTuple):
    passed: Array  # the last one
    made: Array


class Convexity(NamedTuple):
    """Each test costs a factorisation, so none is made until a method asks."""

    hessian: ExplicitHessian
    units: Array  # of the variables
    is_linear: bool

    def holds(self) -> Array:
        return jnp.array(True) if self.is_linear else self._is_definite_with(self._allowance())

    def holds_and_is_strict(self, free: Array) -> tuple[Array, Array]:
        """The second is about the `free` variables. It implies the first, which then needs no test of its own."""
        allowance = self._allowance()
        margin = jnp.where(free, -_LEAST_CURVATURE * jnp.abs(self.hessian.diagonal()), allowance)

        def test(last: _Tests) -> _Tests:
            return _Tests(self._is_definite_with(jnp.where(last.made == 0, margin, allowance)), last.made + 1)

        tests = do_while(lambda last: ~last.passed & (last.made == 1), test, _Tests(jnp.array(False), jnp.int32(0)))
        return tests.passed, tests.made == 1

    def _allowance(self) -> Array:
        dust = 10 * eps(self.units) * positive_or(largest(self.hessian.row_sizes()), 1)
        return _PRINTING_ERROR * self.hessian.magnitudes().apply(self.units) / self.units + dust

    def _is_definite_with(self, diagonal: Array) -> Array:
        return self.hessian.add_diagonal(diagonal).is_positive_definite()
