"""The frequencies that line noise, or a band-stop filter against it, has altered on any channel."""

import numpy as np
from scipy import ndimage

from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.intervals import compute_nanmean, compute_welch_density, merge_intervals
from jaxeeg.preprocessing.line_noise import (
    LINE_FREQUENCIES,
    get_line_frequencies,
    has_spectral_peak,
    sample_chunks,
)

_RESOLUTION, _WINDOW_SECONDS = 0.25, 4.0  # of `compute_welch_density`
_MARGIN = 2.0  # Hz beside a line for its sidebands, or beside a notch for its shoulders
_REFERENCE_DISTANCES = 3.0, 20.0  # Hz from a line
_MAX_HALF_WIDTH = 14.0  # Hz, of a notch
_NOTCH_GAIN, _SHOULDER_GAIN = 0.3, 0.75  # in power
_NOISE_MARGIN = 2.5  # in ln power, over the square root of the number of independent windows


def find_mains_bands(recording: Recording, fmax: float) -> np.ndarray:
    """Return merged (low, high) rows in Hz, for the mains lines and harmonics that can reach `fmax`."""
    lines = {
        *get_line_frequencies(recording.fs),
        *np.outer(LINE_FREQUENCIES, np.arange(2, 21)).ravel(),
    }
    limit = min(fmax + _MAX_HALF_WIDTH, recording.fs / 2 + 0.1)
    freqs, bands = np.arange(0, recording.fs / 2 + 1e-9, _RESOLUTION), []
    if not (lines := {line for line in lines if line < limit}):
        return np.empty((0, 2))
    samples, indices = sample_chunks(recording)
    densities = np.array([compute_welch_density(signal, recording.fs, freqs) for signal in samples])
    densities = densities[(densities[:, 1:] > 0).all(axis=1)]
    window_count = len(np.unique(indices)) / recording.fs / _WINDOW_SECONDS
    for line in lines if len(densities) else ():
        if half_width := _measure_notch(densities, freqs, line, window_count):
            bands.append((line - half_width - _MARGIN, line + half_width + _MARGIN))
        elif any(has_spectral_peak(density, freqs, line) for density in densities):
            bands.append((line - _MARGIN, line + _MARGIN))
    return merge_intervals(np.reshape(bands, (-1, 2)))


def _measure_notch(
    densities: np.ndarray, freqs: np.ndarray, line: float, window_count: float
) -> float:
    """Return the half-width in Hz of the notch at `line`, or 0 if no channel has one.

    The mean of the log densities on both sides cancels the aperiodic slope. One channel's notch
    must be deeper than one that most channels share, as its estimate is noisier.
    """
    distances = np.arange(0, _REFERENCE_DISTANCES[1], _RESOLUTION)
    sides = line + np.array([[-1], [1]]) * distances
    logs = np.log(densities[:, 1:])
    profiles = compute_nanmean(
        np.array([np.interp(sides, freqs[1:], row, right=np.nan) for row in logs]), 1
    )
    profiles -= np.median(profiles[:, distances > _REFERENCE_DISTANCES[0]], axis=1, keepdims=True)
    depths = np.log(_NOTCH_GAIN) - np.log(np.exp(profiles[:, distances < 0.3]).mean(axis=1))
    is_notched = depths > _NOISE_MARGIN / np.sqrt(window_count)
    if np.median(depths) > 0:
        is_notched = depths > 0
    if not is_notched.any():
        return 0.0
    profile = ndimage.uniform_filter1d(profiles[is_notched].mean(axis=0), 5, mode="mirror")
    plateau = np.quantile(profile[distances > _REFERENCE_DISTANCES[0]], 0.75)
    shoulder = distances[profile > plateau + np.log(_SHOULDER_GAIN)][0]
    return float(np.clip(shoulder, _RESOLUTION, _MAX_HALF_WIDTH))
