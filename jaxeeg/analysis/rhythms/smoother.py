"""An oscillator's state over time, from the steady-state smoother of the fitted model.

That is a fixed FIR filter, so it needs no state-space form of the aperiodic component, and little
memory for long recordings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy import signal as dsp

from jaxeeg.analysis.rhythms.periodogram import MIN_FREQUENCY
from jaxeeg.analysis.rhythms.shape import compute_envelope, compute_log_skew
from jaxeeg.analysis.rhythms.whittle import Fit, compute_background_density

_KERNEL_HALF_WIDTH = 32.0  # seconds on each side


class OscillatorState(NamedTuple):
    """The posterior of the complex state, whose angle is the phase and whose real part contributes to the signal."""

    means: np.ndarray
    stds: np.ndarray  # of the real part, and equally of the imaginary part


def smooth_oscillators(
    signal: np.ndarray,
    fs: float,
    fit: Fit,
    rows: list[int],
    response: Callable[[np.ndarray], np.ndarray] | None = None,
) -> OscillatorState:
    """Return the smoothed state of the sum of the oscillators in `rows` of `fit.peaks`, at each sample.

    With a frequency `response`, the state is estimated from that filter's output alone.
    """
    freqs = fft.fftfreq(2 * round(_KERNEL_HALF_WIDTH * fs), 1 / fs)
    densities = [_compute_state_density(peak, len(freqs), fs) for peak in fit.peaks]
    target_density = sum((densities[row] for row in rows), np.zeros(len(freqs)))
    total_density = compute_background_density(fit.background, freqs) / 2
    total_density = (
        total_density + sum(density + np.roll(density[::-1], 1) for density in densities) / 4
    )
    filter_gain = np.maximum(fit.compute_filter_gains(freqs).prod(axis=0), 1e-12)
    target_density, total_density = target_density * filter_gain, total_density * filter_gain
    # The signal carries no information at the frequencies that drift removal suppressed.
    gains = (
        target_density
        / (2 * total_density)
        * np.interp(np.abs(freqs), [MIN_FREQUENCY / 2, MIN_FREQUENCY], [0, 1])
    )
    if response:
        gains = (
            response(freqs)
            * (response(freqs) @ target_density)
            / (2 * response(freqs) ** 2 @ total_density)
        )
    prior_variance, explained_variance = (
        fs * target_density.mean(),
        fs * np.mean(gains * target_density - gains**2 * total_density),
    )

    taps, is_missing = fft.fftshift(fft.ifft(gains))[1:], np.isnan(signal)
    means = dsp.oaconvolve(np.nan_to_num(signal), taps.astype(np.complex64), "same")
    energy = np.abs(taps).astype(np.float32) ** 2
    missing_fraction = 1 - dsp.oaconvolve(
        (~is_missing).astype(np.float32), energy / (energy.sum() + 1e-30), "same"
    )
    stds = np.sqrt(
        (prior_variance - explained_variance * (1 - np.clip(missing_fraction, 0, 1) ** 0.5)) / 2
    )
    means[is_missing] = np.nan
    return OscillatorState(means, stds.astype(np.float32))


def _compute_state_density(peak: np.ndarray, size: int, fs: float) -> np.ndarray:
    """Return the two-sided density of an oscillator's state at `size` FFT frequencies. It integrates to
    twice the power.
    """
    (width, power), shape, lags = np.exp(peak[1:3]), peak[3:5], fft.fftfreq(size, fs / size)
    # The frequency grid limits how narrow a peak can be.
    autocovariance = compute_envelope(max(width, 2 / _KERNEL_HALF_WIDTH) * np.abs(lags), *shape)
    gains = np.ones(size)
    if shape.any():
        # The grid cannot resolve a vertical edge either.
        autocovariance *= np.exp(-((3 * lags / _KERNEL_HALF_WIDTH) ** 2))
        gains = np.exp(compute_log_skew(peak, fft.fftfreq(size, 1 / fs)))
    density = fft.fft(autocovariance * np.exp(2j * np.pi * peak[0] * lags)).real
    return 2 * power / fs * gains * np.maximum(density, 0)


def compute_recorded_power(fit: Fit, row: int, fs: float) -> float:
    """Return the power of the oscillator in `row` after attenuation by earlier filters."""
    freqs = fft.fftfreq(2 * round(_KERNEL_HALF_WIDTH * fs), 1 / fs)
    filtered_density = _compute_state_density(
        fit.peaks[row], len(freqs), fs
    ) * fit.compute_filter_gains(freqs).prod(axis=0)
    return float(fs * filtered_density.mean() / 2)
