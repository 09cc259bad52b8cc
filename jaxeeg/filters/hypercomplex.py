"""Complex numbers and quaternions as two or four real parts. A quaternion is (real, i, j, k)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_I = np.array([[0, -1], [1, 0]])
_FLIP, _SWAP = np.diag([1, -1]), np.array([[0, 1], [1, 0]])
# For each unit, the real matrix of multiplying by it from the left.
_UNITS = {
    1: np.ones((1, 1, 1)),
    2: np.array([np.eye(2), _I]),
    4: np.array([np.eye(4), np.kron(np.eye(2), _I), np.kron(_I, _FLIP), np.kron(_I, _SWAP)]),
}


class RealRepresentation(NamedTuple):
    """How numbers with `size` real parts map to real arrays.

    A real matrix acts on all parts alike, so they can be columns. Any other matrix needs them `as_rows`.
    """

    size: int
    as_rows: bool

    def split(self, numbers: jax.Array) -> jax.Array:
        """Return `numbers` with their real parts along a new last axis."""
        if self.size == 2:
            return jnp.stack([numbers.real, numbers.imag], axis=-1)
        return numbers[..., None] if self.size == 1 else numbers

    def matrix(self, matrix: jax.Array) -> jax.Array:
        """Return the real matrix that acts as `matrix` does."""
        if not self.as_rows:
            return matrix
        if matrix.ndim == 2 and self.size == 4:
            return jnp.kron(matrix, jnp.eye(4, dtype=matrix.dtype))
        parts = self.split(matrix)
        units = _UNITS[self.size].astype(parts.dtype)
        return jnp.asarray(sum(jnp.kron(parts[..., k], unit) for k, unit in enumerate(units)))

    def real(self, numbers: jax.Array) -> jax.Array:
        """From (rows, coordinates) of numbers to real (coordinates, rows, columns)."""
        parts = self.split(numbers).swapaxes(0, 1)
        return parts.reshape(len(parts), -1, 1) if self.as_rows else parts

    def numbers(self, real: jax.Array) -> jax.Array:
        """The inverse of `real`."""
        parts = real.reshape(len(real), -1, self.size).swapaxes(0, 1)
        if self.size == 2:
            return jax.lax.complex(parts[..., 0], parts[..., 1])
        return parts[..., 0] if self.size == 1 else parts
