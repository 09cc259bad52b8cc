"""Estimates one frame's spectrum, with the shape of the ARMA model and the power of the surrounding signal.

A periodogram I has the right power, but its taper convolves the spectrum with a kernel K. The model's
spectrum M is sharp, but both its level and its floor beside a strong peak are unreliable. So

    S = M · I / (K ∗ M)

which is one step of Richardson–Lucy deconvolution, and does not depend on M's scale. The signal first
passes through a damped form of the model's whitening filter, whose gain H is then included in the
convolution: K ∗ (H M). This limits the leakage of a strong rhythm, even where a gap truncates the
taper.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.filters.predictor import Order
from jaxeeg.spectral.spectrum import compute_power_gain, split_coefficients

_KERNEL_HALF_WIDTH = 4.0  # cycles per window: twice the Hann taper's main lobe
_GAP_RAMP_FRACTION = 1 / 12  # of the window's length
_NEIGHBOUR_WEIGHT = 0.1
_MIN_TAPER_ENERGY = 0.02  # relative to the Hann taper; a frame with less is not whitened


def deconvolve_periodogram(
    coefficients: Float[Array, "frames order"],
    segments: Float[Array, "frames samples"],
    fft_size: int,
    order: Order | None,
    broadening: ArrayLike,
    damping: ArrayLike,
    highpass_gain: np.ndarray,
) -> tuple[Float[Array, "frames bins"], Float[Array, "frames bins"]]:
    """Return the density S, per cycle per sample, and the model's spectrum M, on the bins of an FFT of `fft_size`.

    Args:
        coefficients: Each frame's ARMA coefficients.
        segments: Each frame's window, with p more samples on both sides. NaN is missing.
        fft_size: At least the window's length.
        order: Needed when there is an MA part.
        broadening: The minimum half-width of the model's peaks, in radians per sample.
        damping: The whitening filter's weight at lag k is damped by this to the power of k.
        highpass_gain: Each bin's power gain from drift removal, which is too sharp for the model.
    """
    ar, ma = split_coefficients(coefficients, order)
    angles = (2 * np.pi / fft_size * np.arange(fft_size // 2 + 1)).astype(ar.dtype)
    model_spectrum = _compute_broadened_gain(ma, angles, broadening) / _compute_broadened_gain(
        -ar, angles, broadening
    )
    model_spectrum = model_spectrum * highpass_gain.astype(ar.dtype)

    whitening = -ar * damping ** jnp.arange(1, ar.shape[-1] + 1, dtype=ar.dtype)
    whitened, tapers, whitening = _whiten_segments(segments, whitening)
    fourier_coefficients = jnp.fft.rfft(whitened * tapers, fft_size)
    blurred = _convolve_with_kernel(
        compute_power_gain(1, whitening, angles) * model_spectrum, tapers, fft_size
    )
    return model_spectrum * 2 * _smooth_edge_bins(
        fourier_coefficients.real**2 + fourier_coefficients.imag**2
    ) / blurred, model_spectrum


def _smooth_edge_bins(periodogram: jax.Array) -> jax.Array:
    """Blend the bins at 0 Hz and Nyquist with their neighbours. The transform is real there, so it often
    crosses zero.
    """
    edge_bins = (1 - _NEIGHBOUR_WEIGHT) * periodogram[:, [0, -1]] + _NEIGHBOUR_WEIGHT * periodogram[
        :, [1, -2]
    ]
    return jnp.concatenate([edge_bins[:, :1], periodogram[:, 1:-1], edge_bins[:, 1:]], axis=1)


def average_neighbouring_bins(
    values: jax.Array, weights: Sequence[ArrayLike], spacing: int = 1
) -> jax.Array:
    """Return the weighted mean of an odd number of bins, `spacing` apart and centred on each bin of the last axis.

    The values are mirrored at 0 Hz and at Nyquist.
    """
    half_width, bin_count = len(weights) // 2 * spacing, values.shape[-1]
    mirrored_indices = np.pad(np.arange(bin_count), half_width, "reflect")
    mirrored_edges = (
        values[..., mirrored_indices[:half_width]],
        values[..., mirrored_indices[-half_width:]],
    )
    padded = jnp.concatenate(
        [mirrored_edges[0], values, mirrored_edges[1]], axis=-1
    )  # much faster than jnp.pad
    terms = (
        weight * _slice_last_axis(padded, k * spacing, bin_count)
        for k, weight in enumerate(weights)
    )
    return jnp.asarray(functools.reduce(jnp.add, terms))


def _slice_last_axis(values: jax.Array, start: int, size: int) -> jax.Array:
    """Return `values[..., start : start + size]`. Tracing 100 such slices by indexing would add 10% to a
    short command.
    """
    return jax.lax.slice_in_dim(values, start, start + size, axis=-1)


def _compute_broadened_gain(weights: jax.Array, angles: np.ndarray, width: ArrayLike) -> jax.Array:
    """Return |C|² + width² |dC/dω|² for C = 1 + Σ weightₖ exp(iωk), which moves each root off the unit circle."""
    lags = jnp.arange(1, weights.shape[-1] + 1, dtype=weights.dtype)
    derivative_term = compute_power_gain(0, weights * lags * width, angles)
    return (
        compute_power_gain(1, weights, angles) + derivative_term + jnp.finfo(weights.dtype).eps ** 2
    )


def _whiten_segments(
    segments: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the whitened windows, their unit-energy tapers, which are zero in gaps, and the filter weights used."""
    p = weights.shape[-1]
    length = segments.shape[-1] - 2 * p
    # The filter needs p initial samples, so a segment with mostly early gaps is reversed. Its spectrum is unchanged.
    signed_gaps = jnp.isnan(segments) * np.sign(
        np.linspace(1, -1, length + 2 * p, dtype=segments.dtype)
    )
    is_reversed = signed_gaps.sum(axis=1, keepdims=True) > 0
    segments = jnp.where(is_reversed, segments[:, p:][:, ::-1], segments[:, :-p])
    hann = np.hanning(length + 2)[1:-1].astype(segments.dtype)
    is_finite = jnp.isfinite(segments)
    values = jnp.where(is_finite, segments, 0)

    is_usable = jnp.stack([_slice_last_axis(is_finite, lag, length) for lag in range(p + 1)]).all(
        axis=0
    )
    gap_tapers = _create_gap_taper(is_usable, hann)
    has_enough_energy = (gap_tapers**2).sum(axis=1, keepdims=True) > _MIN_TAPER_ENERGY * (
        hann @ hann
    )
    weights, tapers = (
        weights * has_enough_energy,
        jnp.where(has_enough_energy, gap_tapers, is_finite[:, p:] * hann),
    )
    whitened = sum(
        (
            _slice_last_axis(weights, lag - 1, 1) * _slice_last_axis(values, p - lag, length)
            for lag in range(1, p + 1)
        ),
        values[:, p:],
    )
    energy = (tapers**2).sum(axis=1, keepdims=True)
    return whitened, jnp.where(energy > 0, tapers / jnp.sqrt(energy), 1), weights


def _create_gap_taper(is_usable: jax.Array, hann: np.ndarray) -> jax.Array:
    """Return the Hann taper of each frame, set to zero outside `is_usable` and ramped to zero beside each gap."""
    indices = np.arange(len(hann))
    is_near = np.abs(indices[:, None] - indices) <= _GAP_RAMP_FRACTION * len(hann)
    averaging_matrix = (is_near / is_near.sum(axis=0)).astype(hann.dtype)
    usable_fraction = jnp.matmul(
        is_usable.astype(hann.dtype), averaging_matrix, precision="highest"
    )
    return jnp.maximum(2 * usable_fraction - 1, 0) * is_usable * hann


def _convolve_with_kernel(density: jax.Array, tapers: jax.Array, fft_size: int) -> jax.Array:
    """Return K ∗ `density` (frames, bins), where K is the spectral kernel of each frame's taper."""
    length = tapers.shape[-1]
    half_width = round(_KERNEL_HALF_WIDTH * fft_size / length)
    angles = (2 * np.pi / fft_size * np.arange(half_width + 1)).astype(tapers.dtype)
    half_kernel = compute_power_gain(0, tapers, angles)
    kernel = half_kernel / (2 * half_kernel.sum(axis=1, keepdims=True) - half_kernel[:, :1])
    columns = [_slice_last_axis(kernel, k, 1) for k in range(half_width + 1)]
    return average_neighbouring_bins(density, columns[:0:-1] + columns)
