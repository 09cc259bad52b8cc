"""Conversion between AR coefficients and poles."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxeeg.filters.predictor import Order
from jaxeeg.spectral.spectrum import split_coefficients


def poles(coefficients: ArrayLike, order: Order | None = None) -> Complex[Array, "... p"]:
    """Return the roots of zᵖ − θ₁zᵖ⁻¹ − … − θₚ, from the companion matrix, in order of decreasing angle.

    A pole's frequency is its angle times fs / 2π.

    Args:
        coefficients: (..., p + q), as `run` and `smooth` give them.
        order: Needed when there is an MA part.

    Returns:
        (..., p), complex.

    Example:
        je.poles(np.array([1.2, -0.7]))
    """
    ar, _ = split_coefficients(coefficients, order)
    p = ar.shape[-1]
    shift = jnp.broadcast_to(jnp.eye(p - 1, p, dtype=ar.dtype), (*ar.shape[:-1], p - 1, p))
    roots = jnp.linalg.eigvals(jnp.concatenate([ar[..., None, :], shift], axis=-2))
    return jnp.take_along_axis(roots, jnp.argsort(-jnp.angle(roots), axis=-1), axis=-1)


def coefficients_from_poles(roots: ArrayLike) -> Float[Array, "... p"]:
    """The AR weights whose poles are `roots` (..., p). Complex roots must come in pairs.

    Args:
        roots: (..., p), complex.

    Returns:
        (..., p), real.

    Example:
        je.coefficients_from_poles(np.array([0.9j, -0.9j]))  # 0 and -0.81
    """
    roots = jnp.asarray(roots)
    polynomial = jnp.ones((*roots.shape[:-1], 1), roots.dtype)
    zero = jnp.zeros_like(polynomial)
    for index in range(roots.shape[-1]):
        shifted = jnp.concatenate([zero, polynomial], axis=-1)
        polynomial = (
            jnp.concatenate([polynomial, zero], axis=-1) - roots[..., index, None] * shifted
        )
    return -polynomial[..., 1:].real
