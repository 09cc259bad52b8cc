"""Covariance updates shared by the Kalman filters and RLS."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxeeg.filters.predictor import dot


def expand_covariance(noise: ArrayLike, size: int) -> jax.Array:
    """Return a covariance given as a scalar, a diagonal or a matrix as a (size, size) matrix."""
    noise = jnp.asarray(noise)
    return noise if noise.ndim == 2 else noise * jnp.eye(size, dtype=noise.dtype)


def downdate_covariance(
    covariance: jax.Array, cross_covariance: jax.Array, precision: jax.Array
) -> jax.Array:
    """Return P − c cᵀ / s for `precision` = 1 / s, exactly symmetric and with a non-negative diagonal.

    The diagonal retains a few eps of what is subtracted. Otherwise a float32 update that shrinks P by
    more than 10⁷ leaves negative variances.
    """
    size = len(cross_covariance)
    retained_fraction = (
        4
        * size
        * jnp.finfo(cross_covariance.dtype).eps
        * jnp.eye(size, dtype=cross_covariance.dtype)
    )
    return covariance - (cross_covariance[:, None] * cross_covariance) * (
        precision * (1 - retained_fraction)
    )


def multiply_covariance(covariance: ArrayLike, vector: jax.Array) -> jax.Array:
    """Return `covariance` @ `vector`, for a covariance given as a scalar, a diagonal or a matrix."""
    return (
        dot(vector, jnp.asarray(covariance)) if jnp.ndim(covariance) == 2 else vector * covariance
    )


def predict_random_walk(
    covariance: jax.Array, process_noise: ArrayLike, regressor: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return P + Q, the cross covariance (P + Q) φ, and the variance φ·(P + Q) φ of the prediction."""
    # Computing Qφ separately lets XLA fuse P + Q instead of storing it.
    prior = covariance + expand_covariance(process_noise, len(regressor))
    cross_covariance = dot(regressor, covariance) + multiply_covariance(process_noise, regressor)
    return prior, cross_covariance, jnp.maximum(dot(regressor, cross_covariance), 0)
