"""Frequency-domain connectivity measures of a vector autoregression.

The model is xₜ = Σₖ Aₖ xₜ₋ₖ + eₜ. With Ā(f) = I − Σₖ Aₖ exp(−2πi f k / fs), the partial measures use Ā,
and so show direct connections. The others use the transfer function H = Ā⁻¹, and so include indirect
paths.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.core.samples import convert_to_samples
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import compute_safe_sqrt, divide_safely, map_over_matrices
from jaxeeg.spectral.spectrum import check_below_nyquist

ConnectivityArray = Float[Array, "... freqs to source"]


def pdc(coefficients: ArrayLike, freqs: ArrayLike, fs: float) -> ConnectivityArray:
    """Partial directed coherence (Baccalá and Sameshima, 2001), as (..., freqs, to, from).

    Its squares add to 1 over a source's targets. It changes with the channels' scales.

    Args:
        coefficients: (..., order, to, from), the first lag first.
        freqs: In Hz, up to `fs` / 2.
        fs: The sampling rate in Hz.

    Returns:
        (..., freqs, to, from), from 0 to 1.

    Example:
        coefficients = np.array([[[0.5, 0.0], [0.4, 0.5]]])  # the first channel drives the second
        je.pdc(coefficients, np.arange(50.0), 100)[:, 1, 0]
    """
    return _compute_root_fractions(
        _compute_squared_modulus(_evaluate_polynomial(coefficients, freqs, fs)), axis=-2
    )


def gpdc(
    coefficients: ArrayLike, freqs: ArrayLike, fs: float, noise: ArrayLike
) -> ConnectivityArray:
    """Generalised PDC (Baccalá, Sameshima and Takahashi, 2007), which is invariant to the channels' scales.

    Args:
        coefficients: As for `pdc`.
        freqs: In Hz.
        fs: The sampling rate in Hz.
        noise: The covariance of e, (..., channels, channels). Only its diagonal counts.

    Returns:
        (..., freqs, to, from), from 0 to 1.

    Example:
        coefficients = np.array([[[0.5, 0.0], [0.4, 0.5]]])  # the first channel drives the second
        je.gpdc(coefficients, np.arange(50.0), 100, np.eye(2))
    """
    squares = _compute_squared_modulus(_evaluate_polynomial(coefficients, freqs, fs))
    return _compute_root_fractions(
        squares / _compute_noise_variances(noise, squares)[..., None], axis=-2
    )


def dtf(coefficients: ArrayLike, freqs: ArrayLike, fs: float) -> ConnectivityArray:
    """The directed transfer function (Kamiński and Blinowska, 1991). Its arguments are those of `pdc`.

    Its squares add to 1 over a target's sources. It changes with the channels' scales.

    Args:
        coefficients: (..., order, to, from), as for `pdc`.
        freqs: In Hz.
        fs: In Hz.

    Returns:
        (..., freqs, to, from), from 0 to 1.

    Example:
        coefficients = np.array([[[0.5, 0.0], [0.4, 0.5]]])  # the first channel drives the second
        je.dtf(coefficients, np.arange(50.0), 100)
    """
    return _compute_root_fractions(
        _compute_squared_modulus(_compute_transfer_function(coefficients, freqs, fs)), axis=-1
    )


def directed_coherence(
    coefficients: ArrayLike, freqs: ArrayLike, fs: float, noise: ArrayLike
) -> ConnectivityArray:
    """The scale-invariant form of the DTF (Baccalá and others, 1998). Its arguments are those of `gpdc`.

    With uncorrelated noises, its square is the fraction of the target's power that comes from the source's noise.

    Args:
        coefficients: (..., order, to, from), as for `pdc`.
        freqs: In Hz.
        fs: In Hz.
        noise: The errors' covariance, (..., channels, channels).

    Returns:
        (..., freqs, to, from), from 0 to 1.

    Example:
        coefficients = np.array([[[0.5, 0.0], [0.4, 0.5]]])  # the first channel drives the second
        je.directed_coherence(coefficients, np.arange(50.0), 100, np.eye(2))
    """
    squares = _compute_squared_modulus(_compute_transfer_function(coefficients, freqs, fs))
    return _compute_root_fractions(
        squares * _compute_noise_variances(noise, squares)[..., None, :], axis=-1
    )


def coherence(
    coefficients: ArrayLike, freqs: ArrayLike, fs: float, noise: ArrayLike
) -> ConnectivityArray:
    """The magnitude of coherency, which is undirected. It has the arguments of `gpdc`, but uses all of `noise`.

    Args:
        coefficients: (..., order, to, from), as for `pdc`.
        freqs: In Hz.
        fs: In Hz.
        noise: The errors' covariance, (..., channels, channels).

    Returns:
        (..., freqs, to, from), from 0 to 1.

    Example:
        coefficients = np.array([[[0.5, 0.0], [0.4, 0.5]]])  # the first channel drives the second
        je.coherence(coefficients, np.arange(50.0), 100, np.eye(2))
    """
    transfer = _compute_transfer_function(coefficients, freqs, fs)
    with jax.default_matmul_precision("highest"):
        density = transfer @ _normalise_covariance(noise, transfer) @ transfer.conj().mT
    amplitudes = compute_safe_sqrt(jnp.diagonal(density, axis1=-2, axis2=-1).real)
    return compute_safe_sqrt(
        _compute_squared_modulus(density / amplitudes[..., None] / amplitudes[..., None, :])
    )


def _evaluate_polynomial(coefficients: ArrayLike, freqs: ArrayLike, fs: float) -> Array:
    """Return Ā(f) as a complex array (..., freqs, to, from)."""
    weights = convert_to_samples(coefficients, "coefficients")
    if weights.ndim < 3 or weights.shape[-1] != weights.shape[-2]:
        raise InputError(
            f"coefficients must have shape (..., order, channels, channels), not {weights.shape}"
        )
    check_below_nyquist(freqs, fs)
    weights = weights.astype(jnp.result_type(weights, 1.0))
    lags = jnp.arange(1, weights.shape[-3] + 1)
    angles = (2 * jnp.pi * jnp.outer(jnp.asarray(freqs), lags) / fs).astype(weights.dtype)
    real, imaginary = (
        jnp.einsum("fk,...kij->...fij", basis_function(angles), weights, precision="highest")
        for basis_function in (jnp.cos, jnp.sin)
    )
    return jnp.eye(weights.shape[-1], dtype=weights.dtype) - real + 1j * imaginary


def _compute_transfer_function(coefficients: ArrayLike, freqs: ArrayLike, fs: float) -> Array:
    """Return H(f) = Ā(f)⁻¹ as a complex array (..., freqs, to, from)."""
    return map_over_matrices(jnp.linalg.inv, _evaluate_polynomial(coefficients, freqs, fs))


def _normalise_covariance(noise: ArrayLike, template: Array) -> Array:
    """Return `noise` as (..., 1, channels, channels), scaled to a maximum of 1 so that data in volts do
    not underflow.
    """
    matrix = convert_to_samples(noise, "noise")
    if matrix.shape[-2:] != template.shape[-2:]:
        raise InputError(
            f"noise must be a covariance of shape (..., {template.shape[-1]}, {template.shape[-1]}), "
            f"not {matrix.shape}"
        )
    matrix = divide_safely(
        matrix.astype(template.real.dtype), 1.0 * matrix.max(axis=(-2, -1), keepdims=True)
    )
    return matrix[..., None, :, :].astype(template.dtype)


def _compute_noise_variances(noise: ArrayLike, template: Array) -> Array:
    return jnp.diagonal(_normalise_covariance(noise, template), axis1=-2, axis2=-1)


def _compute_squared_modulus(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _compute_root_fractions(squares: Array, axis: int) -> Array:
    """Return the square root of each entry's fraction of the sum along `axis`. NaN is preserved."""
    fractions = squares / squares.sum(axis=axis, keepdims=True)
    return jnp.where(jnp.isnan(fractions), jnp.nan, compute_safe_sqrt(fractions))
