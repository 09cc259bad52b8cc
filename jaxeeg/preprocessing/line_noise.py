"""Line noise that is stronger than the EEG. A discontinuity in it, as at a lost sample, leaks into every band."""

from typing import NamedTuple

import numpy as np
from scipy import signal as dsp

from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.continuation import fit_prediction_polynomial
from jaxeeg.preprocessing.intervals import estimate_robust_std, find_runs, merge_intervals

LINE_FREQUENCIES = (50.0, 60.0)
_MIN_ALIAS_FREQUENCY = 30.0  # Hz: a recorder that aliased it lower had no anti-alias filter at all
_CHUNK_COUNT, _CHUNK_SECONDS = 8, 8.0
_MIN_POWER_RATIO = 20  # times the power of all else above delta
_PEAK_RATIO = 5  # times the density around it
_JUMP_ERROR_RATIO, _JUMP_RMS_RATIO = 12, 0.03  # of the prediction error's SD, and of the line's RMS


class LineNoiseModel(NamedTuple):
    polynomial: np.ndarray  # of a predictor of the line noise and its harmonics
    limit: float  # on its errors

    def find_jumps(self, values: np.ndarray) -> np.ndarray:
        """Return the (start, stop) in samples of discontinuities.

        Prediction runs in both directions, as one cannot test the samples that follow an edge or a gap.
        """
        order = len(self.polynomial) - 1
        padded = np.pad(values, order, constant_values=np.nan)
        forward, backward = (
            np.abs(np.convolve(padded, self.polynomial[::direction], "valid"))[part]
            for direction, part in ((1, slice(-order)), (-1, slice(order, None)))
        )
        errors = np.pad(np.nan_to_num(np.where(np.isnan(forward), backward, forward)), 2 * order)
        intervals = merge_intervals(find_runs(errors > self.limit), order / 2)
        # A jump's errors last as long as the predictor's order. A muscle burst lasts longer.
        sides = np.c_[intervals[:, 1] - 2 * order, intervals[:, 0] + order]
        adjacent_errors = np.median(errors[sides[..., None] + np.arange(order)], axis=-1)
        is_isolated = (np.diff(intervals)[:, 0] <= 2 * order) & (
            adjacent_errors < self.limit / 5
        ).all(axis=1)
        return intervals[is_isolated] - 2 * order


def get_line_frequencies(fs: float) -> list[float]:
    """Return the frequencies in Hz at which 50 and 60 Hz appear at this sampling rate, after aliasing."""
    aliases = (abs(mains - fs * round(mains / fs)) for mains in LINE_FREQUENCIES)
    return [line for line in aliases if line > _MIN_ALIAS_FREQUENCY]


def sample_chunks(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Return chunks from all over the recording as (channels, samples), each followed by NaN, and the
    sample indices.
    """
    count = min(recording.length, round(_CHUNK_SECONDS * recording.fs))
    starts = np.unique(np.linspace(0, recording.length - count, _CHUNK_COUNT).astype(int))
    chunks = [
        np.pad(recording.fetch(start, start + count), [(0, 0), (0, 1)], constant_values=np.nan)
        for start in starts
    ]
    return np.concatenate(chunks, axis=1), (starts[:, None] + np.arange(count + 1)).ravel()


def has_spectral_peak(density: np.ndarray, freqs: np.ndarray, line: float) -> bool:
    """Return whether `density` has a narrow peak at `line` Hz."""
    distance = np.abs(freqs - line)
    return bool(density[distance < 0.4].max() > _PEAK_RATIO * np.median(density[distance < 4]))


def fit_line_noise_models(recording: Recording) -> list[LineNoiseModel | None]:
    """Return a model for each channel whose line noise would hide a jump from spike detection, and None
    for others.
    """
    size, lines = round(recording.fs), get_line_frequencies(recording.fs)
    if not lines or recording.length < size:
        return [None] * len(recording.channels)
    freqs, taper = np.fft.rfftfreq(size, 1 / recording.fs), dsp.get_window("hann", size)
    in_line_band = np.any([np.abs(freqs - line) < 2.5 for line in lines], axis=0)

    def fit_channel(sample: np.ndarray) -> LineNoiseModel | None:
        sample[np.isinf(sample)] = np.nan
        seconds = sample[: len(sample) // size * size].reshape(-1, size)
        if not len(seconds := seconds[np.isfinite(seconds.sum(axis=1))]):
            return None
        spectra = np.fft.rfft((seconds - seconds.mean(axis=1, keepdims=True)) * taper)
        power = np.median(np.abs(spectra) ** 2, axis=0) * 2 / (size * (taper**2).sum())
        if (
            not (line_power := power[in_line_band].sum())
            > _MIN_POWER_RATIO * power[~in_line_band & (freqs >= 4)].sum()
        ):
            return None
        if (polynomial := fit_prediction_polynomial(sample)) is None:
            return None
        error_std = estimate_robust_std(np.convolve(sample, polynomial, "valid"))
        return LineNoiseModel(
            polynomial, max(_JUMP_ERROR_RATIO * error_std, _JUMP_RMS_RATIO * np.sqrt(line_power))
        )

    return list(map(fit_channel, sample_chunks(recording)[0]))
