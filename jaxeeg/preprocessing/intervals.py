"""Intervals as arrays of (start, stop) rows, and smoothing that ignores missing samples."""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy import signal as dsp

MAD_TO_SD = 1.4826


def find_runs(mask: np.ndarray) -> np.ndarray:
    """Return the (start, stop) of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def merge_intervals(intervals: np.ndarray, max_gap: float = 0) -> np.ndarray:
    """Sort `intervals`, and merge those that overlap or are at most `max_gap` apart."""
    if not len(intervals):
        return np.empty((0, 2), int)
    starts, stops = intervals[np.argsort(intervals[:, 0], kind="stable")].T
    stops = np.maximum.accumulate(stops)
    is_separate = starts[1:] - stops[:-1] > max_gap
    return np.stack([starts[np.r_[True, is_separate]], stops[np.r_[is_separate, True]]], axis=1)


def subtract_intervals(intervals: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the parts of `intervals` that lie outside `others`."""
    edges = np.unique(np.r_[intervals, others])

    def is_inside(pairs: np.ndarray) -> np.ndarray:
        return np.searchsorted(merge_intervals(pairs).ravel(), edges[:-1], "right") % 2 == 1

    return edges[find_runs(is_inside(intervals) & ~is_inside(others))]


def create_interval_mask(intervals: np.ndarray, length: int) -> np.ndarray:
    """Return a mask (length,) of the samples that lie in any interval."""
    mask = np.zeros(length, bool)
    for start, stop in intervals[(intervals[:, 1] > 0) & (intervals[:, 0] < length)]:
        mask[max(start, 0) : stop] = True
    return mask


def compute_min_max_envelope(values: np.ndarray, decimation: int) -> np.ndarray:
    """Return about `decimation` times fewer values: the minimum and the maximum of each block, interleaved."""
    edges = np.arange(0, len(values), 2 * decimation)
    return np.stack([np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)], 1).ravel()


def apply_preemphasis(signal: np.ndarray, emphasis: float) -> np.ndarray:
    """Return zₜ − emphasis · zₜ₋₁, which attenuates low frequencies. The first sample is NaN."""
    result = signal.copy()
    result[..., 1:] -= emphasis * signal[..., :-1]
    result[..., 0] = np.nan
    return result


def create_hann_window(seconds: float, fs: float) -> np.ndarray:
    """Return a Hann window of odd length that sums to 1."""
    window = np.hanning(2 * max(round(seconds * fs / 2), 1) + 1)
    return window / window.sum()


def compute_local_mean(values: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the finite values around each sample, or NaN where the window has none."""
    is_finite = np.isfinite(values)
    total = dsp.oaconvolve(np.where(is_finite, values, 0), window, "same")
    weight = dsp.oaconvolve(is_finite.astype(float), window, "same")
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 1e-6)


def compute_running_median(values: np.ndarray, fs: float, seconds: float) -> np.ndarray:
    """Return the smoothed running median over `seconds`, which follows drift but not a blink."""
    size = max(round(fs / 8), 1)
    starts = np.arange(0, len(values), size)
    counts = np.diff(starts, append=len(values))
    means = np.add.reduceat(values, starts, dtype=float) / counts
    medians = ndimage.median_filter(means, round(seconds * fs / size) | 1, mode="reflect")
    smoothed = ndimage.gaussian_filter1d(medians, seconds * fs / size / 16)
    return np.interp(np.arange(len(values)), starts + (counts - 1) / 2, smoothed).astype(
        values.dtype
    )


def estimate_robust_std(values: np.ndarray) -> float:
    """Return the standard deviation about 0, from the median magnitude of a subsample. NaN is ignored."""
    magnitudes = np.abs(values[np.isfinite(values)])
    return (
        MAD_TO_SD * float(np.median(magnitudes[:: len(magnitudes) // 100_000 + 1]))
        if len(magnitudes)
        else 0.0
    )


def compute_welch_density(values: np.ndarray, fs: float, freqs: np.ndarray) -> np.ndarray:
    """Return Welch's density at `freqs`, from 4 s windows without NaN, or shorter ones if there are none."""
    finite_runs = find_runs(np.isfinite(values))
    size = min(round(4 * fs), int(np.diff(finite_runs).max(initial=0)))
    if size < 8:
        return np.full(len(freqs), np.nan)
    starts = np.concatenate(
        [np.arange(start, stop - size + 1, size // 2) for start, stop in finite_runs]
    )
    starts = starts[:: len(starts) // 4000 + 1]
    windows = values[starts[:, None] + np.arange(size)].astype(float)
    grid, density = dsp.periodogram(windows, fs, "hann")
    return np.interp(freqs, grid, density.mean(axis=0))


def find_episodes(
    score: np.ndarray, high: float, low: float, min_frames: float, max_frames: float = np.inf
) -> np.ndarray:
    """Return the (start, stop) in frames of runs above `low` that exceed `high`. NaN ends a run."""
    intervals = find_runs(score > low)
    dips = np.isfinite(score[intervals[:-1, 1]]) & (intervals[1:, 0] - intervals[:-1, 1] == 1)
    intervals[:-1, 1] += dips  # a dip of one frame does not end an event
    intervals = merge_intervals(intervals)
    lengths = intervals[:, 1] - intervals[:, 0]
    intervals = intervals[(lengths >= min_frames) & (lengths <= max_frames)]
    return intervals[np.array([score[start:stop].max() > high for start, stop in intervals], bool)]


def convert_frame_intervals(intervals: np.ndarray, stride: int, length: int) -> np.ndarray:
    """Convert (start, stop) from frames, each centred on every `stride`-th sample, to samples."""
    return np.clip(intervals * stride - stride // 2, 0, length)


def compute_nanmean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Return `np.nanmean` without its warning for an empty mean, which cannot be suppressed thread-safely."""
    sums = np.nansum(values, axis=axis)
    with np.errstate(invalid="ignore"):
        return sums / (~np.isnan(values)).sum(axis=axis).astype(np.result_type(sums, np.float32))


def pool_last_axis(values: np.ndarray, max_length: int) -> np.ndarray:
    """Average blocks along the last axis, so that at most `max_length` values remain."""
    size = -(-values.shape[-1] // max_length)
    if size == 1:
        return values
    if values.ndim > 1 and values.size > 2**20:  # the mean takes several copies
        return np.stack([pool_last_axis(row, max_length) for row in values])
    pad_widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % size)]
    padded = np.pad(values.astype(float), pad_widths, constant_values=np.nan)
    return compute_nanmean(padded.reshape(*values.shape[:-1], -1, size), -1)


def get_event_intervals(events: pd.DataFrame) -> np.ndarray:
    """Return each event's (start, stop) in seconds."""
    return np.c_[events["onset"], events["onset"] + events["duration"]].astype(float)
