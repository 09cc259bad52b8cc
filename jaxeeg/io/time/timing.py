"""Estimation of the sampling rate and the gaps from timestamps and packet counters."""

from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.recording import MAX_RATE, Recording
from jaxeeg.io.time.gaps import contradicts_losses, find_gaps, fit_period
from jaxeeg.io.time.time_base import TimestampMap

_MAX_RATE_MISMATCH = 0.005  # relative, between the rates of the recording's two halves
_SAME_LOSS_SECONDS = 1.0  # within which the timestamps and a counter show the same loss
_MAX_TIMESTAMP_BLOCKS = 2000


class UnknownRateError(InputError):
    """The input does not determine its sampling rate."""

    needs_more_samples: bool = False  # whether more timestamps could determine the rate


class TimingFit(NamedTuple):
    """The sampling rate, gaps and clock resets estimated from timestamps."""

    rate: float | None  # in Hz; None if the timestamps are too irregular
    approximate_rate: float
    breaks: np.ndarray  # the index of the first sample after each gap
    sizes: np.ndarray  # the number of samples lost in each gap
    resets: int
    timestamps: np.ndarray  # in seconds, for each sample
    label: str = ""  # the column's name


def fit_timing(timestamps: np.ndarray) -> TimingFit | None:
    """Fit one rate to `timestamps` in seconds, with a new intercept after each gap or reset.

    Return None if they are too few or constant, or give no rate up to `MAX_RATE`.
    """
    finite_indices = np.flatnonzero(np.isfinite(timestamps))
    if len(finite_indices) < 3 or np.ptp(timestamps[finite_indices]) == 0:
        return None
    times = np.interp(
        np.arange(len(timestamps)),
        finite_indices,
        timestamps[finite_indices] - timestamps[finite_indices[0]],
    )
    steps = np.diff(times)
    resets = steps < -1.0
    gaps = find_gaps(times - np.r_[0, np.cumsum(np.where(resets, steps - np.median(steps), 0))])
    breaks = np.union1d(gaps.breaks, np.flatnonzero(resets) + 1)

    period, scatter = fit_period(finite_indices, times[finite_indices], breaks)
    if not period > 1 / MAX_RATE:
        return None
    halves = (
        finite_indices[: len(finite_indices) // 2 + 1],
        finite_indices[len(finite_indices) // 2 - 1 :],
    )
    first, second = (fit_period(half, times[half], breaks)[0] for half in halves)
    duration = period * len(times)
    relative_error = max(abs(first - second) / period, scatter / duration / 10)
    rate = 1 / period
    if abs(rate - round(rate)) < rate * max(2e-4, min(scatter / duration, 1e-3)):
        rate = float(round(rate))
    sizes = np.round(gaps.seconds * rate).astype(int)
    return TimingFit(
        rate if relative_error < _MAX_RATE_MISMATCH else None,
        rate,
        gaps.breaks[sizes > 0],
        sizes[sizes > 0],
        int(resets.sum()),
        times + timestamps[finite_indices[0]],
    )


def apply_timing(
    recording: Recording, timing: TimingFit | None, counter: np.ndarray | None = None
) -> Recording:
    """Insert the gaps, store the timestamps for aligning events, and warn if they disagree with the rate."""
    losses = dict(zip(timing.breaks.tolist(), timing.sizes.tolist(), strict=True)) if timing else {}
    if counter is not None:
        recording, losses = _find_counter_losses(recording, counter, losses, timing)
    breaks = np.array(sorted(losses), int)
    sizes = np.array([losses[index] for index in breaks], int)
    if timing is None:
        return recording.insert_gaps(breaks, sizes)
    if timing.rate and abs(timing.rate / recording.fs - 1) > 0.02:
        recording = recording.add_warnings(
            f"the time stamps give {timing.rate:.4g} Hz, but {recording.fs:g} Hz from "
            f"{recording.rate_source} is used"
        )
    if timing.resets:
        recording = recording.add_warnings(
            f"the time stamps go backwards {format_count(timing.resets, 'time')}; rows are kept in file order"
        )
    return recording.insert_gaps(breaks, sizes).replace(
        timestamps=_create_timestamp_map(timing, breaks, sizes, recording.fs)
    )


def create_rate_error(name: str, reason: str, needs_more_samples: bool = False) -> UnknownRateError:
    error = UnknownRateError(
        f"the sampling rate of {name} is unknown: {reason}; give it with {format_option_name('fs')}"
    )
    error.needs_more_samples = needs_more_samples
    return error


def _find_counter_losses(
    recording: Recording,
    counter: np.ndarray,
    timestamp_losses: dict[int, int],
    timing: TimingFit | None,
) -> tuple[Recording, dict[int, int]]:
    """Return the recording with any notes, and the number of lost samples by sample index.

    The packet counter gives each loss's size, unless the timestamps contradict it. The timestamps add
    whole counter cycles.
    """
    steps = np.diff(counter)
    if not np.isfinite(steps).all() or np.mean(steps == 1) < 0.8:
        return recording, timestamp_losses
    wraps, cycle = (steps < 0).any(), int(np.ptp(counter) + 1)
    if wraps and np.mean(steps[steps < 0] == 1 - cycle) < 0.7:
        return recording, timestamp_losses  # it restarts with each trial, and shows no losses
    lost = ((steps - 1) % cycle if wraps else steps - 1).astype(int)
    skips = np.flatnonzero((lost > 0) & (lost < (cycle / 2 if wraps else np.inf)))
    unconfirmed = skips
    for index in timestamp_losses:
        unconfirmed = unconfirmed[
            np.abs(unconfirmed + 1 - index) > _SAME_LOSS_SECONDS * recording.fs / 4
        ]
    if (
        timing
        and len(unconfirmed)
        and contradicts_losses(timing.timestamps, recording.fs, unconfirmed + 1, lost[unconfirmed])
    ):
        recording = recording.add_notes(
            f"the packet counter jumps {format_count(len(unconfirmed), 'time')} where the time stamps show "
            "no loss, so no gap is put there"
        )
        lost[unconfirmed], skips = 0, np.setdiff1d(skips, unconfirmed)
    losses = {int(index) + 1: int(lost[index]) for index in skips}
    if not wraps:  # a counter that never skips may be a row index
        return recording, losses or timestamp_losses
    for index, size in timestamp_losses.items():
        nearby = np.flatnonzero(lost > 0) + 1
        nearby = nearby[np.abs(nearby - index) <= _SAME_LOSS_SECONDS * recording.fs]
        counted_loss = int(lost[nearby - 1].sum())
        if not counted_loss and size > cycle / 2:  # whole cycles, or a pause
            losses[index] = size
        elif counted_loss and size > cycle / 2:
            nearest = int(nearby[np.abs(nearby - index).argmin()])
            losses[nearest] = int(lost[nearest - 1]) + cycle * max(
                round((size - counted_loss) / cycle), 0
            )
    if not timestamp_losses and 0 < (total := sum(losses.values())) < 0.05 * recording.fs:
        warning = f"the packet counter skips {format_count(total, 'sample')}, so later times are early by up to"
        return recording.add_warnings(f"{warning} {1000 * total / recording.fs:.0f} ms"), {}
    return recording, losses


def _create_timestamp_map(
    timing: TimingFit, breaks: np.ndarray, sizes: np.ndarray, fs: float
) -> TimestampMap:
    """Fit a line to each block of timestamps, so that their jitter does not shift events."""
    count = len(timing.timestamps)
    size = max(round(4 * fs), count // _MAX_TIMESTAMP_BLOCKS)
    resets = np.flatnonzero(np.diff(timing.timestamps) < -1.0) + 1
    edges = np.unique(np.r_[np.arange(0, max(count - size // 2, 1), size), breaks, resets, count])
    lag = timing.timestamps - np.arange(count) / timing.approximate_rate
    # Samples in a burst share the last one's timestamp, so the minimum lag is the true one.
    has_bursts = np.median(np.diff(timing.timestamps)) < 0.4 / fs and (timing.timestamps % 1).any()
    block_lags = [
        np.quantile(block, 0 if has_bursts else 0.5) for block in np.split(lag, edges[1:-1])
    ]
    rows = np.c_[edges[:-1], edges[1:] - 1].ravel()
    sample_indices = rows + np.r_[0, np.cumsum(sizes)][np.searchsorted(breaks, rows, "right")]
    timestamps = np.repeat(block_lags, 2) + rows / timing.approximate_rate
    return TimestampMap(np.maximum.accumulate(timestamps), sample_indices / fs, timing.label)
