"""Detection of lost samples. A gap is a persistent shift of the timestamps relative to the sample count.

A computer timestamps samples on arrival: in chunks, with jitter, and occasionally after a stall. These
effects are transient: the lag of the timestamps behind the sample count returns to its minimum. Only a
loss raises that minimum permanently.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxeeg.errors import warn

_CONTEXT_SAMPLES = 8  # on each side, which must confirm a small gap among regular timestamps
_CONTEXT_BLOCKS = 12  # on each side, from which a gap's size is estimated
_CATCH_UP_SECONDS = 10.0  # a stall must be caught up within this time, or twice its own length
_LIVE_CATCH_UP_SECONDS = 0.5  # the same, for a live stream
_INITIAL_MIN_GAP_SECONDS = 0.25  # for a live stream, until the jitter is known
_MIN_JITTER_CHUNKS = 24  # chunks of at most 0.1 s that are needed to estimate the jitter
_MAX_LIVE_GAP_SECONDS = 3600.0


class Gaps(NamedTuple):
    breaks: np.ndarray  # the index of the first sample after each gap
    seconds: np.ndarray  # the duration of each gap


def find_gaps(times: np.ndarray) -> Gaps:
    """Return the gaps in `times`, which holds one timestamp in seconds per sample."""
    steps = np.diff(times)
    if (gaps := _find_gaps_without_jitter(times, steps)) is not None:
        return gaps
    size = min(2 * _estimate_chunk_size(steps), max(len(times) // 4, 1))
    blocks = times[: len(times) // size * size].reshape(-1, size)
    period = _estimate_slope(blocks.mean(axis=1)) / size
    for _ in range(2):  # a block's minimum lag varies less than its mean
        min_lags = (blocks - period * np.arange(size)).min(axis=1)
        period = _estimate_slope(min_lags) / size
    if not period > 0:
        return Gaps(np.empty(0, int), np.empty(0))
    # Blocks one second apart give a far more exact period, unless gaps separate most of them.
    refined_period = _estimate_slope(min_lags, round(1 / period / size)) / size
    tolerance = 2 * _compute_shift_threshold(min_lags, period) / size / np.sqrt(len(min_lags))
    return _find_persistent_shifts(
        times, refined_period if abs(refined_period - period) < tolerance else period, size
    )


def _estimate_chunk_size(steps: np.ndarray) -> int:
    """Return the typical number of samples per chunk, or per tick of rounded timestamps.

    Each chunk starts at a step that differs from the median step.
    """
    mean = np.minimum(steps, np.percentile(steps, 99.9)).clip(0).mean() or steps.clip(0).mean()
    starts = np.flatnonzero(np.abs(steps - np.median(steps)) > 0.02 * mean)
    lengths = np.diff(starts, prepend=-1)
    if len(starts) < 3:
        return 1
    return int(min(np.median(np.repeat(lengths, lengths)), 1.05 / mean + 1))


def _estimate_slope(values: np.ndarray, stride: int = 3) -> float:
    """Return the median increase per element, which is robust to a few jumps."""
    stride = min(max(stride, 3), max(len(values) // 4, 1))
    return float(np.median(values[stride:] - values[:-stride])) / stride


def fit_period(index: np.ndarray, times: np.ndarray, breaks: np.ndarray) -> tuple[float, float]:
    """Return the least-squares period, with a new intercept at each break, and the residuals' 1–99% range."""
    segment = np.searchsorted(breaks, index, "right")
    counts = np.maximum(np.bincount(segment), 1)
    index, times = (x - (np.bincount(segment, x) / counts)[segment] for x in (index, times))
    period = float(index @ times / max(index @ index, 1e-300))
    return period, float(np.subtract(*np.percentile(times - period * index, [99, 1])))


def _compute_shift_threshold(min_lags: np.ndarray, period: float) -> float:
    """Return the smallest rise of `min_lags` that is a gap: five times their jitter, and at least 0.6 periods."""
    changes = np.diff(min_lags)
    jitter = np.percentile(np.abs(changes - np.median(changes)), 75) / 1.63 if len(changes) else 0
    return float(max(5 * jitter, 0.6 * period))


def _find_gaps_without_jitter(times: np.ndarray, steps: np.ndarray) -> Gaps | None:
    """Return all gaps, down to one sample, or None if the timestamps are irregular or catch up after a delay."""
    median_step = np.median(steps)
    is_long, is_short = steps > 1.6 * median_step, steps < 0.4 * median_step
    has_bursts = (
        is_long.sum() >= 5
        and steps[is_long].sum() > 0.5 * np.abs(steps).sum()
        and median_step < 2e-4
    )
    is_uneven = (
        np.mean(np.abs(steps - median_step) > 0.02 * median_step) > 0.25 and is_long.mean() > 0.002
    )
    if median_step <= 0 or is_short.any() or has_bursts or is_uneven:
        return None
    # Rounding a period slightly above the clock's resolution gives regularly spaced double steps.
    distances = np.diff(np.flatnonzero(is_long & (steps < 2.1 * median_step)))
    if len(distances) >= 5 and np.mean(np.abs(distances - np.median(distances)) <= 1) > 0.8:
        return None
    period = steps[~is_long].mean()
    lag = times - np.arange(len(times)) * period
    if is_long.sum() >= 5 and np.abs((steps[is_long] / period + 0.5) % 1 - 0.5).mean() > 0.2:
        return None  # true losses are whole samples
    for index in np.flatnonzero(is_long & (steps < 3 * median_step)):
        before = lag[max(index + 1 - _CONTEXT_SAMPLES, 0) : index + 1]
        is_long[index] = (
            lag[index + 1 : index + 1 + _CONTEXT_SAMPLES].min() - before.max() > 0.3 * median_step
        )
    return Gaps(np.flatnonzero(is_long) + 1, steps[is_long] - period)


def _find_persistent_shifts(times: np.ndarray, period: float, size: int) -> Gaps:
    """Return the persistent rises of the minimum lag per block of `size` samples."""
    lag, steps = times - np.arange(len(times)) * period, np.diff(times, prepend=times[0])
    min_lags = np.minimum.reduceat(lag, np.arange(0, len(lag) - size + 1, size))
    threshold, window = (
        _compute_shift_threshold(min_lags, period),
        int(_CATCH_UP_SECONDS / period / size) | 1,
    )
    future_min_lags = ndimage.minimum_filter1d(
        min_lags, window, mode="nearest", origin=-(window // 2)
    )
    blocks = np.flatnonzero(np.diff(future_min_lags) > threshold / 2)
    indices = [k * size + int(steps[k * size : (k + 2) * size].argmax()) for k in blocks]
    candidates = [
        index
        for index in np.unique(indices).astype(int)
        if steps[index] - period > threshold / 2
        and steps[index] == steps[max(index - size + 1, 0) : index + size].max()
    ]

    def measure_shift(candidate_index: int) -> float:
        """Return the rise in seconds between the intervals up to the neighbouring candidates, or 0."""
        low, index, high = [0, *candidates, len(lag)][candidate_index : candidate_index + 3]
        sides = (
            lag[low:index][::-1][: _CONTEXT_BLOCKS * size],
            lag[index:high][: _CONTEXT_BLOCKS * size],
        )
        before, after = (
            np.minimum.reduceat(side, np.arange(0, max(len(side) - size + 1, 1), size))
            for side in sides
        )
        rise = np.median(after) - np.median(before)
        horizon = round(max(_CATCH_UP_SECONDS, 2 * steps[index]) / period)
        persistent_rise = lag[index : index + horizon].min() - np.median(before)
        rise = min(rise, persistent_rise + threshold) if persistent_rise > threshold / 2 else 0.0
        # With few chunks on one side, all of them may be late, so require a larger rise.
        return (
            float(rise)
            if rise > threshold * (1 if min(len(before), len(after)) > 3 else 3)
            else 0.0
        )

    sizes, candidate_index = [], 0
    while candidate_index < len(candidates):
        if seconds := measure_shift(candidate_index):
            sizes.append(seconds)
            candidate_index += 1
        else:
            del candidates[candidate_index]
    return Gaps(np.array(candidates, int), np.array(sizes))


def contradicts_losses(
    timestamps: np.ndarray, fs: float, breaks: np.ndarray, sizes: np.ndarray
) -> bool:
    """Return whether the timestamps would show losses of `sizes` samples before `breaks`, but do not.

    Timestamps without jitter may be computed from the sample count, and then never show a loss. They
    contradict only losses that are periodic.
    """
    window = max(round(fs / 8), _estimate_chunk_size(np.diff(timestamps)))
    min_lags = ndimage.minimum_filter1d(timestamps - np.arange(len(timestamps)) / fs, window)
    half_width = window + window // 2  # excludes the chunk that contains the loss
    is_inner = (breaks >= 2 * window) & (breaks < len(timestamps) - 2 * window)
    control_indices = np.arange(2 * window, len(timestamps) - 2 * window, max(window // 2, 1))
    control_indices = control_indices[
        np.searchsorted(breaks, control_indices - 2 * window)
        == np.searchsorted(breaks, control_indices + 2 * window)
    ]
    if len(control_indices) < _CONTEXT_SAMPLES or not is_inner.any():
        return False
    rises, baseline_rises = (
        min_lags[centres + half_width] - min_lags[centres - half_width]
        for centres in (breaks[is_inner], control_indices)
    )
    jitter = np.percentile(np.abs(baseline_rises - np.median(baseline_rises)), 90) / 1.64
    is_periodic = len(breaks) > 3 and np.ptp(np.diff(breaks)) <= 1 and np.ptp(sizes) == 0
    expected, observed = sizes[is_inner].sum() / fs, (rises - np.median(baseline_rises)).sum()
    is_informative = (is_periodic or jitter > 0.1 / fs) and expected > 5 * jitter * np.sqrt(
        is_inner.sum()
    )
    return bool(is_informative and observed < expected / 3)


class LiveGapDetector:
    """Gap detection for a live stream, by the same rule. Samples are buffered while their timestamps are late."""

    def __init__(self, fs: float) -> None:
        self.fs, self.count = fs, 0
        self.min_lags: deque[float] = deque(maxlen=60)
        self.values, self.timestamps = np.empty((0, 0)), np.empty(0)

    def push(self, values: np.ndarray, timestamps: np.ndarray) -> Iterator[np.ndarray]:
        """Add `values` of shape (channels, time), and yield the confirmed samples, with NaN for lost ones."""
        size = max(round(self.fs / 10), 1)
        for start in range(0, len(timestamps), size):
            chunk = values[:, start : start + size]
            self.values = np.hstack([self.values, chunk]) if len(self.timestamps) else chunk
            self.timestamps = np.r_[self.timestamps, timestamps[start : start + size]]
            yield from self._release_samples()

    def finish(self) -> Iterator[np.ndarray]:
        if len(self.timestamps):
            yield self._pop_samples(len(self.timestamps))

    def _release_samples(self) -> Iterator[np.ndarray]:
        lag = self.timestamps - (self.count + np.arange(len(self.timestamps))) / self.fs
        if not np.isfinite(lag).any():
            yield from self.finish()
            return
        baseline_lag = np.median(list(self.min_lags)[-9:]) if self.min_lags else np.nanmin(lag)
        is_jitter_known = len(self.min_lags) >= _MIN_JITTER_CHUNKS
        threshold = (
            max(2 * np.ptp(self.min_lags), 0.6 / self.fs)
            if is_jitter_known
            else _INITIAL_MIN_GAP_SECONDS
        )
        if len(on_time := np.flatnonzero(lag <= baseline_lag + threshold)):
            self.min_lags.append(float(np.nanmin(lag[: on_time[-1] + 1])))
            yield self._pop_samples(on_time[-1] + 1)
        elif (
            len(lag) > _LIVE_CATCH_UP_SECONDS * self.fs
            and _measure_advance(self.timestamps) > _LIVE_CATCH_UP_SECONDS / 2
        ):
            shift = float(np.nanmin(lag) - baseline_lag)
            self.min_lags = deque(
                (min_lag + shift for min_lag in self.min_lags), self.min_lags.maxlen
            )
            warn(f"a dropout of {shift:.2f} s is taken as missing")
            lost_count = round(min(shift, _MAX_LIVE_GAP_SECONDS) * self.fs)
            for start in range(0, lost_count, 4096):
                yield np.full((len(self.values), min(4096, lost_count - start)), np.nan)
            yield from self._release_samples()

    def _pop_samples(self, count: int) -> np.ndarray:
        samples, self.values, self.timestamps = (
            self.values[:, :count],
            self.values[:, count:],
            self.timestamps[count:],
        )
        self.count += count
        return samples


def _measure_advance(timestamps: np.ndarray) -> float:
    """Return how far `timestamps` advance, excluding their longest step. It is near 0 while a stall is caught up."""
    steps = np.diff(timestamps[np.isfinite(timestamps)])
    return float(steps.sum() - steps.max(initial=0))
