"""Scores the divergence of an autoregressive model's prediction errors from white noise.

Scores are per frame of a quarter of a second, and models are per second of four frames.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from jaxeeg.filters.rls import RLS
from jaxeeg.options import Span
from jaxeeg.preprocessing.intervals import compute_nanmean

MODEL_RATE, ORDER, FRAMES_PER_SECOND = 80.0, 10, 4  # the rate is in Hz
# Hz: the scored band, and the frequency that the sampling rate must at least represent.
BAND, REQUIRED_FREQUENCY = (1.0, 32.0), 12.0
# Excluded from the models: the newest seconds of a moving window, and the first ones, while RLS converges.
LAG_SECONDS, SETTLING_SECONDS = 2, 2
AVERAGED_FRAMES = 9
_RLS_MEMORY_SECONDS = 2.0
_CHUNK_FRAMES = 8192
_WHITE_NOISE_DIVERGENCE = 0.059  # the geometric mean of white noise's divergence


class Models(NamedTuple):
    """One channel's autoregressive models: one per second, or a single one for all. NaN where there is none."""

    coefficients: np.ndarray  # (seconds, ORDER)
    variances: np.ndarray  # (seconds,): of their errors, where they fit


def compute_frame_size(fs: float) -> int:
    """Return the number of samples in a frame."""
    return round(fs / FRAMES_PER_SECOND)


def create_tracker(fs: float) -> RLS:
    """Return the RLS filter that tracks the coefficients. Their medians form a model that is robust to bursts."""
    return RLS(ORDER, 1 - 1 / (_RLS_MEMORY_SECONDS * fs), 100.0)


def compute_prediction_errors(
    signal: np.ndarray, coefficients: np.ndarray, samples_per_second: int
) -> np.ndarray:
    """Return the one-step errors as (..., seconds, samples), with `coefficients` per second or one set for all.

    Leading axes are channels. `signal` starts ORDER samples before the first second.
    """
    padding = [(0, 0)] * (signal.ndim - 1) + [(0, -(signal.shape[-1] - ORDER) % samples_per_second)]
    padded = np.pad(signal, padding, constant_values=np.nan)
    lagged = [
        padded[..., ORDER - lag : padded.shape[-1] - lag].reshape(
            *signal.shape[:-1], -1, samples_per_second
        )
        for lag in range(ORDER + 1)
    ]
    errors = lagged[0].copy()
    for lag in range(ORDER):
        errors -= coefficients[..., lag, None] * lagged[lag + 1]
    return errors


def pad_history(signal: np.ndarray) -> np.ndarray:
    """Prepend ORDER samples of NaN to `signal`."""
    return np.pad(signal, (ORDER, 0), constant_values=np.nan)


def compute_median(values: np.ndarray, axis: int, min_count: int = 1) -> np.ndarray:
    """Return the median that ignores NaN, or NaN with under `min_count` values. Several times as fast as NumPy's."""
    return compute_quantile(np.sort(values, axis), 0.5, axis, min_count)


def compute_quantile(
    ordered: np.ndarray, probability: float, axis: int, min_count: int
) -> np.ndarray:
    """Return a quantile of values that are sorted along `axis`, with any NaN last. NaN with under
    `min_count` values.
    """
    count = np.isfinite(ordered).sum(axis, keepdims=True)
    position = probability * np.maximum(count - 1, 0)
    low, high = (
        np.take_along_axis(ordered, round_index(position).astype(int), axis)
        for round_index in (np.floor, np.ceil)
    )
    return (
        np.where(count >= min_count, low + position % 1 * (high - low), np.nan)
        .squeeze(axis)
        .astype(ordered.dtype)
    )


def create_local_models(
    signal: np.ndarray, coefficients: np.ndarray, samples_per_second: int
) -> Models:
    """Return a model for each second, from the tracker's `coefficients` at that second's start."""
    variances = np.mean(
        compute_prediction_errors(pad_history(signal), coefficients, samples_per_second) ** 2,
        axis=-1,
    )
    is_valid = np.isfinite(variances)
    is_valid[np.flatnonzero(is_valid)[:SETTLING_SECONDS]] = False
    return Models(
        np.where(is_valid[:, None], coefficients, np.nan), np.where(is_valid, variances, np.nan)
    )


def create_baseline_model(local_models: Models) -> Models:
    """Return one model of a baseline: the median coefficients, and the mean variance clipped at ten times
    the median.
    """
    variance = compute_nanmean(
        np.minimum(local_models.variances, 10 * compute_median(local_models.variances, 0)), 0
    )
    return Models(compute_median(local_models.coefficients, 0)[None], variance[None])


def create_moving_models(local_models: Models, memory: int) -> Models:
    """Return, for each second, the median model of the `memory` seconds that end LAG_SECONDS before it."""
    stride = max(memory // 20, 1)  # a long memory moves little in a second

    def compute_moving_median(values: np.ndarray) -> np.ndarray:
        padding = [(memory + LAG_SECONDS, 0)] + [(0, 0)] * (values.ndim - 1)
        windows = sliding_window_view(
            np.pad(values, padding, constant_values=np.nan), memory, axis=0
        )
        return np.repeat(compute_median(windows[: len(values) : stride], -1, 2), stride, axis=0)[
            : len(values)
        ]

    return Models(*map(compute_moving_median, local_models))


def whiten_signal(signal: np.ndarray, models: Models, samples_per_second: int) -> np.ndarray:
    """Return the prediction errors, scaled to a variance of 1 where the model fits. `signal` starts ORDER
    samples early.
    """
    errors = compute_prediction_errors(signal, models.coefficients, samples_per_second)
    errors /= np.sqrt(np.maximum(models.variances, 1e-30))[..., None]
    return errors.reshape(*errors.shape[:-2], -1)


def compute_periodograms(
    windows: np.ndarray, fs: float, band: Span, fft_size: int | None = None
) -> np.ndarray:
    """Return (..., freqs) periodograms within `band`: about 1 for white errors, and NaN if half of a
    window is missing.
    """
    taper, is_finite = (
        np.hanning(windows.shape[-1] + 2)[1:-1].astype(np.float32),
        np.isfinite(windows),
    )
    weight = is_finite @ taper**2
    power = np.abs(fft.rfft(np.where(is_finite, windows, 0) * taper, fft_size)) ** 2
    power = ndimage.convolve1d(power, [0.25, 0.5, 0.25], mode="mirror")[
        ..., create_band_mask(fft_size or len(taper), fs, band)
    ]
    return power / np.where(weight > taper @ taper / 2, weight, np.nan)[..., None]


def create_band_mask(fft_size: int, fs: float, band: Span) -> np.ndarray:
    """Return the mask of the `rfft` frequencies in `band`, with a small margin."""
    freqs = fft.rfftfreq(fft_size, 1 / fs)
    return (freqs > 0.9 * band[0]) & (freqs < 1.01 * band[1])


def compute_itakura_saito(ratios: np.ndarray) -> np.ndarray:
    """Return the Itakura–Saito divergence of power ratios from 1. An increase counts far more than a decrease."""
    ratios = np.maximum(ratios, 1e-12)
    return ratios - 1 - np.log(ratios)


def compute_divergences(spectra: np.ndarray) -> np.ndarray:
    """Return each frame's divergence relative to white noise's, from the mean spectrum of the two seconds
    around it.

    `spectra` is (..., frames, freqs).
    """
    is_finite = np.isfinite(spectra[..., :1])
    total, count = (
        ndimage.correlate1d(array, np.ones(AVERAGED_FRAMES), axis=-2, mode="constant")
        for array in (np.where(is_finite, spectra, 0), is_finite.astype(np.float32))
    )
    means = total / np.where(is_finite & (count > AVERAGED_FRAMES / 2), count, np.nan)
    return compute_itakura_saito(means).mean(axis=-1) / _WHITE_NOISE_DIVERGENCE


def compute_frame_divergences(errors: np.ndarray, fs: float, band: Span) -> np.ndarray:
    """Return the divergence at each frame, from one channel's whitened errors."""
    frame_size = compute_frame_size(fs)
    padded = np.pad(errors, FRAMES_PER_SECOND * frame_size // 2, constant_values=np.nan)
    windows = sliding_window_view(padded, FRAMES_PER_SECOND * frame_size)[:-1:frame_size]
    chunks = np.array_split(windows, len(windows) // _CHUNK_FRAMES + 1)
    return compute_divergences(
        np.concatenate([compute_periodograms(chunk, fs, band) for chunk in chunks])
    )


def compute_scores(divergences: np.ndarray) -> np.ndarray:
    """Return (1 + channels, ...) scores in dB: the mean of all channels, and then each channel's.

    The mean is taken in dB, so that one electrode's artefacts do not dominate it.
    """
    levels = 10 * np.log10(divergences + 1e-6)
    return np.concatenate([compute_nanmean(levels, 0)[None], levels])
