"""Linear algebra in three dimensions, for many points at once. A vector has shape (3, count)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ipmjax._backend.control import repeat
from ipmjax._backend.linalg import positive_or

_JACOBI_ROTATIONS = 12


def triples(flat: Array) -> Array:
    return flat.reshape(-1, 3).T


def flat(vector: Array) -> Array:
    return vector.T.ravel()


def dot(left: Array, right: Array) -> Array:
    """Over the first axis, spelt out because XLA's reductions are slow on so short a one."""
    return sum((left[k] * right[k] for k in range(1, len(left))), left[0] * right[0])


def cross(left: Array, right: Array) -> Array:
    return jnp.stack([left[k - 2] * right[k - 1] - left[k - 1] * right[k - 2] for k in range(3)])


def unit(vector: Array) -> Array:
    vector = vector / positive_or(jnp.max(jnp.abs(vector), axis=0), 1)
    return vector / jnp.sqrt(positive_or(dot(vector, vector), 1))


class Triangle(NamedTuple):
    """A lower triangular L. Entry (i, j) is `columns[j, i]`."""

    columns: Array

    @staticmethod
    def of(columns: Array) -> "Triangle":
        """With LL' the sum of the columns' outer products, by Gram-Schmidt. That sum would lose half the digits."""
        rows, found = [columns[:, i] for i in range(3)], []
        for j in range(3):
            axis = unit(rows[j])
            found.append([dot(rows[i], axis) if i >= j else jnp.zeros_like(axis[0]) for i in range(3)])
            rows = [row - length * axis for row, length in zip(rows, found[-1], strict=True)]
        return Triangle(jnp.stack([jnp.stack(column) for column in found]))

    def times(self, vector: Array) -> Array:
        return dot(self.columns, vector)

    def transposed_times(self, vector: Array) -> Array:
        return dot(self.columns.swapaxes(0, 1), vector)

    def solve(self, vector: Array) -> Array:
        L = self.columns
        first = vector[0] / L[0, 0]
        second = (vector[1] - L[0, 1] * first) / L[1, 1]
        return jnp.stack([first, second, (vector[2] - L[0, 2] * first - L[1, 2] * second) / L[2, 2]])

    def transposed_solve(self, vector: Array) -> Array:
        return Triangle(self.columns[::-1, ::-1].swapaxes(0, 1)).solve(vector[::-1])[::-1]


class Axes(NamedTuple):
    """An orthogonal frame for each point."""

    axes: Array

    def rotate(self, vector: Array) -> Array:
        return flat(dot(self.axes.swapaxes(0, 1), triples(vector)))

    def restore(self, vector: Array) -> Array:
        return flat(dot(self.axes, triples(vector)))


def principal_axes(columns: Array) -> tuple[Axes, Array]:
    """The eigenvectors and flat eigenvalues of the sum of three outer products, by one-sided Jacobi rotations."""

    def rotate(columns: Array) -> Array:
        a, b, c = columns
        overlap, excess = 2 * dot(a, b), dot(b, b) - dot(a, a)
        tangent = jnp.where(excess < 0, -overlap, overlap) / positive_or(
            jnp.abs(excess) + jnp.hypot(excess, overlap), 1
        )
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        return jnp.stack([cosine * (b + tangent * a), c, cosine * (a - tangent * b)])

    vectors = repeat(_JACOBI_ROTATIONS, rotate, columns).swapaxes(0, 1)
    return Axes(unit(vectors).swapaxes(0, 1)), flat(dot(vectors, vectors))
