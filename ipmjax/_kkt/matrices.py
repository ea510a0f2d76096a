"""What a KKT solver's matrices provide, and the Jacobian with the bounds' rows added."""

import abc
from collections.abc import Callable
from typing import ClassVar, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ipmjax._backend.linalg import finite_or_zero
from ipmjax._backend.precision import WITH_SCHUR_COMPLEMENT, Regularisation
from ipmjax._rows import Rows


class Matrix(eqx.Module):
    """A structured matrix whose leaves hold all its entries."""

    @abc.abstractmethod
    def apply(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def row_sizes(self) -> Array:
        """The sum of the magnitudes in each row."""

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Applies a function that keeps 0 to every entry."""
        return jax.tree.map(function, self)


class Hessian(Matrix):
    is_stored: ClassVar[bool] = True  # if not, its factor is only a preconditioner

    @abc.abstractmethod
    def diagonal(self) -> Array: ...

    def magnitudes(self) -> "Hessian":
        """The size of each entry, or an estimate where the entries are not stored."""
        return self.map(jnp.abs)

    def finite(self) -> Self:
        """With 0 for what is not finite."""
        return self.map(finite_or_zero)

    def factor(
        self,
        jacobian: "ConstraintMatrix",
        rows: Rows,
        diagonal: Array,
        weights: Array,
        regularisation: Array,
        jitter: Array,
    ) -> "Factor":
        """As `ConstraintMatrix.factor_with`, which does the work unless the Hessian has a structure of its own."""
        return jacobian.factor_with(self, rows, diagonal, weights, regularisation, jitter)


class ExplicitHessian(Hessian):
    """One whose entries can be changed."""

    @abc.abstractmethod
    def restrict(self, kept: Array) -> Self:
        """With the rows and columns of the other variables cleared."""

    @abc.abstractmethod
    def scale_variables(self, factors: Array) -> Self:
        """With both rows and columns multiplied."""

    @abc.abstractmethod
    def add_diagonal(self, diagonal: Array) -> Self: ...

    def is_positive_definite(self) -> Array:
        """Only the convex methods ask."""
        raise NotImplementedError


class Factor(Protocol):
    @property
    def succeeded(self) -> Array:
        """Whether H + D is positive definite along the constraints."""

    @property
    def dependent(self) -> Array:
        """For each equality, whether it is a combination of those before it."""

    def solve(self, jacobian: "ConstraintMatrix", top: Array, bottom: Array, /) -> tuple[Array, Array]: ...


class ConstraintMatrix(Matrix):
    """The Jacobian of the rows that are not bounds. Its type picks the KKT solver."""

    @property
    def regularisation(self) -> Regularisation:
        return WITH_SCHUR_COMPLEMENT

    @abc.abstractmethod
    def apply_transposed(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def scale_rows(self, factors: Array) -> Self: ...

    @abc.abstractmethod
    def scale_columns(self, factors: Array) -> Self: ...

    def rotate(self, rotation: Callable[[Array], Array], rows: Rows) -> Self:
        """Applies `rotation` to every column. Only problems with cones need it."""
        raise TypeError(f"{type(self).__name__} does not take cones")

    @abc.abstractmethod
    def factor_with(
        self, hessian: Hessian, rows: Rows, diagonal: Array, weights: Array, regularisation: Array, jitter: Array
    ) -> Factor:
        """Factors [[H + diag(diagonal), -J'], [J, diag(weights)]].

        A row may be eliminated with its weight raised by its `regularisation`, and each pivot by `jitter` times
        its diagonal entry. Refinement removes both errors.
        """


class Jacobian(eqx.Module):
    """The Jacobian of every row. The bounds' rows, I and -I, are never stored."""

    general: ConstraintMatrix
    rows: Rows = eqx.field(static=True)
    upper_sign: int = eqx.field(static=True, default=-1)

    def add_bounds(self, total: Array, vector: Array, upper_sign: int) -> Array:
        if self.rows.has_lower:
            total += vector[self.rows.lower]
        if self.rows.has_upper:
            total += upper_sign * vector[self.rows.upper]
        return total

    def apply(self, vector: Array) -> Array:
        return self.rows.extend(self.general.apply(vector), vector, self.upper_sign * vector)

    def apply_transposed(self, vector: Array) -> Array:
        return self.add_bounds(self.general.apply_transposed(vector[: self.rows.general]), vector, self.upper_sign)

    def rotate(self, rotation: Callable[[Array], Array]) -> "Jacobian":
        return Jacobian(self.general.rotate(rotation, self.rows), self.rows) if self.rows.cones else self

    def magnitudes(self) -> "Jacobian":
        return Jacobian(self.general.map(jnp.abs), self.rows, 1)

    def squares(self) -> "Jacobian":
        return Jacobian(self.general.map(jnp.square), self.rows, 1)
