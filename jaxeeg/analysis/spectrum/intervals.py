"""90% intervals for band power and the alpha peak, estimated from the spectrogram."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.analysis.spectrum.bands import Bands, find_peak_frequencies, integrate_band_power
from jaxeeg.analysis.spectrum.frames import Grid
from jaxeeg.spectral.guided import FREQUENCY_STEP, WindowSizes
from jaxeeg.spectral.spectrum import compute_band_weights
from jaxeeg.spectral.uncertainty import (
    CONTEXT_HOPS,
    compute_averaging_gain,
    compute_log_interval_widths,
)

_LONG_MEAN_ERROR_REDUCTION, _LONG_MEAN_DURATION = 0.8, 60.0  # a fraction; seconds
# The true peak lies where the density is at least this fraction of its maximum.
_MIN_PEAK_FRACTION = 0.56


def count_context_frames(scales: WindowSizes, stride: int) -> int:
    """Return the number of frames on each side of a frame that its interval depends on."""
    return CONTEXT_HOPS * scales.hop // stride


def stack_band_weights(freqs: np.ndarray, bands: Bands) -> np.ndarray:
    """Return the weights (freqs, bands) that integrate a density over each band."""
    return np.stack([compute_band_weights(freqs, band) for band in bands.values()], 1).astype(
        np.float32
    )


def compute_errors(
    spectra: jax.Array, weights: jax.Array, scales: WindowSizes, stride: int
) -> jax.Array:
    """Return each band's power times its lower and upper log-scale half-width, as (frames, 2 · bands).

    A mean of their squares over frames weights each frame by its power.
    """
    power = jnp.matmul(spectra, weights, precision="highest")
    return (
        power[..., None] * compute_log_interval_widths(spectra, weights, scales, stride)
    ).reshape(len(power), -1)


def compute_long_mean_correction(
    before: np.ndarray, after: np.ndarray, long_mean_weights: np.ndarray, grid: Grid, fs: float
) -> np.ndarray:
    """Return the factors (frames, 2 · bands) for `compute_errors` once a spectrogram is mixed with long means.

    `before` and `after` are (freqs, frames), and `long_mean_weights` is (freqs,).
    """
    weights = stack_band_weights(grid.freqs, grid.bands)
    power_before, power_after, long_mean_power = (
        density.T @ weights for density in (before, after, long_mean_weights[:, None] * after)
    )
    # A time step as long as a long mean has had the same reduction already.
    step_factor = max(1 - grid.pooled * grid.stride / fs / _LONG_MEAN_DURATION, 0)
    return np.repeat(
        (power_after - _LONG_MEAN_ERROR_REDUCTION * step_factor * long_mean_power) / power_before,
        2,
        axis=1,
    )


def compute_bounds(
    power: np.ndarray,
    errors: np.ndarray,
    freqs: np.ndarray,
    bands: Bands,
    scales: WindowSizes,
    pooled_length: int,
) -> dict[str, np.ndarray]:
    """Return `NAME_low` and `NAME_high`, each (rows, frames), for each band and for the alpha peak.

    `power` is (rows, freqs, frames), and `errors` holds the matching means of squared `compute_errors`.
    Each is a mean over frames that span `pooled_length` samples.
    """
    gain = compute_averaging_gain(pooled_length, scales)
    columns: dict[str, np.ndarray] = {}
    for band_index, (name, band) in enumerate(bands.items()):
        band_power = integrate_band_power(power, freqs, band)
        below, above = (
            gain * np.sqrt(errors[..., 2 * band_index + side]) / band_power for side in (0, 1)
        )
        columns |= {
            f"{name}_low": band_power * np.exp(-below),
            f"{name}_high": band_power * np.exp(above),
        }
    if "alpha" in bands:
        peak_bounds = _compute_peak_bounds(
            power.swapaxes(1, 2), freqs, bands["alpha"], _MIN_PEAK_FRACTION**gain
        )
        columns["alpha_peak_low"], columns["alpha_peak_high"] = peak_bounds
    return columns


def _compute_peak_bounds(
    density: np.ndarray, freqs: np.ndarray, band: tuple[float, float], min_fraction: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest frequency in `band` whose density reaches `min_fraction` of the peak's.

    The interval therefore includes any competing peak.
    """
    peaks, is_in_band = (
        find_peak_frequencies(density, freqs, band),
        (freqs >= band[0]) & (freqs <= band[1]),
    )
    nearest = np.round(np.nan_to_num(peaks) / FREQUENCY_STEP).astype(int)[..., None]
    is_near_peak = density[..., is_in_band] >= min_fraction * np.take_along_axis(
        density, nearest, axis=-1
    )
    low = freqs[is_in_band][is_near_peak.argmax(axis=-1)] - FREQUENCY_STEP / 2
    high = freqs[is_in_band][::-1][is_near_peak[..., ::-1].argmax(axis=-1)] + FREQUENCY_STEP / 2
    return np.minimum(np.maximum(low, band[0]), peaks), np.maximum(np.minimum(high, band[1]), peaks)
