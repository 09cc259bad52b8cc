"""Detection of a recording's bad intervals. No other module decides which samples are bad."""

import functools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.io.recording import Annotation, Recording
from jaxeeg.preprocessing.intervals import (
    MAD_TO_SD,
    create_interval_mask,
    find_runs,
    merge_intervals,
    subtract_intervals,
)
from jaxeeg.preprocessing.line_noise import fit_line_noise_models
from jaxeeg.runtime.context import report_progress

BLOCK_VALUES = 2**22  # samples of all channels that are read at once
_WINDOW_SECONDS = 2.0  # channel statistics are medians over such windows
_MARGIN = 1.0  # seconds read on each side of a block
_PADDING = 0.3  # seconds around an artefact: as far as the resampling filter spreads it
MIN_FLAT_SECONDS = 0.15  # of a constant value
_MIN_CLIPPED_SECONDS = 0.05  # in total, at a channel's extreme value
SPIKE_STEPS, _SPIKE_SIZES, _SPIKE_NEIGHBOURS = 25, 6, 12
_MAX_RESPONSE_RATIO = 5  # times the median trial's steepest step
_MIN_TRIALS, _MAX_TRIALS = 5, 50  # for that median
_BOUNDARY = 0.25  # seconds on each side of a point where two segments were joined
_BOUNDARY_PATTERN = re.compile(r"new segment|(bad |edge )?boundary$", re.I)
_INTERNAL_REASONS = (
    "gap",
    "missing",
    "flat",
    "railed",
    "spike",
    "loud",
    "hum",
)  # reasons that are passed on as BAD_ annotations
MISSING_REASONS = {"gap", "missing"}  # reasons for which there is no sample at all

BadIntervals = dict[str, np.ndarray]  # by reason: (start, stop) in samples


class ChannelStatistics(NamedTuple):
    """A channel's robust statistics, in µV."""

    level: float
    size: float  # robust standard deviation
    step: float  # the same for the change from sample to sample
    rails: tuple[float, ...]


class Quality(NamedTuple):
    typical: list[ChannelStatistics]
    bad: list[BadIntervals]

    def get_bad_intervals(self, channel: int) -> np.ndarray:
        """Return the merged (start, stop) in samples of a channel's bad intervals, for all reasons."""
        return merge_intervals(np.concatenate([np.empty((0, 2), int), *self.bad[channel].values()]))

    def count_common_gap_samples(self) -> int:
        """Return the number of samples that even the most complete channel lacks, as between trials: no
        channel's fault.
        """
        return min(
            sum(int(np.diff(bad[reason]).sum()) for reason in bad.keys() & MISSING_REASONS)
            for bad in self.bad
        )

    def get_main_reason(self, channel: int) -> str:
        """Return the reason that covers the most time on a channel."""
        lengths = {reason: np.diff(pairs).sum() for reason, pairs in self.bad[channel].items()}
        return max(lengths, key=lengths.__getitem__)

    def table(self, recording: Recording) -> pd.DataFrame:
        """Return one row for each bad interval, in seconds from the start of the file."""
        rows = [
            (recording.offset + start / recording.fs, (stop - start) / recording.fs, name, reason)
            for name, intervals in zip(recording.channels, self.bad, strict=True)
            for reason, pairs in intervals.items()
            for start, stop in pairs
        ]
        table = pd.DataFrame(rows, columns=["onset", "duration", "channel", "reason"])
        table = table.astype({"onset": float, "duration": float, "channel": str, "reason": str})
        return table.sort_values("onset", kind="stable", ignore_index=True)


def get_block_starts(recording: Recording, multiple: int) -> range:
    """Return the starts of blocks of a bounded size, each a multiple of `multiple` samples long."""
    size = max(BLOCK_VALUES // len(recording.channels), round(8 * recording.fs))
    return range(0, recording.length, -(-size // multiple) * multiple)


def assess_quality(recording: Recording, trials: tuple[np.ndarray, int] | None = None) -> Quality:
    """Find each channel's missing, flat and clipped intervals, spikes, line noise jumps and `BAD_` annotations.

    `trials` holds the trials' first samples and their length. With it, an evoked response does not
    count as a spike, and the padding is limited so that it cannot cover a short trial.
    """
    fs, length = recording.fs, recording.length
    window = max(round(_WINDOW_SECONDS * fs), 8)
    starts = get_block_starts(recording, window)
    typical = _compute_channel_statistics(recording, starts, window)

    line_noise_models = fit_line_noise_models(recording)

    margin = round(_MARGIN * fs) + 8
    block_intervals: list[dict[str, list[np.ndarray]]] = [{} for _ in recording.channels]
    for index, start in enumerate(starts):
        report_progress("Checking", 0.5 + 0.5 * index / len(starts))
        low, stop = max(start - margin, 0), min(start + starts.step, length)
        block = recording.fetch(low, min(stop + margin, length))
        for values, statistics, line_noise, channel_intervals in zip(
            block, typical, line_noise_models, block_intervals, strict=True
        ):
            faults = _find_faults(values, statistics, fs, (low == 0, low + len(values) == length))
            for reason, pairs in (
                faults | ({"hum": line_noise.find_jumps(values)} if line_noise else {})
            ).items():
                pairs = np.clip(pairs + low, start, stop)
                channel_intervals.setdefault(reason, []).append(pairs[pairs[:, 1] > pairs[:, 0]])
    report_progress("Checking", 1.0)

    padding = np.array([-1, 1]) * round(min(_PADDING * fs, trials[1] / 10 if trials else np.inf))
    bad = []
    for name, channel_intervals in zip(recording.channels, block_intervals, strict=True):
        intervals = {
            reason: np.concatenate(parts) + padding * (reason != "missing")
            for reason, parts in channel_intervals.items()
        }
        for reason, pairs in _get_annotated_intervals(recording, name).items():
            intervals[reason] = np.r_[intervals.get(reason, pairs[:0]), pairs]
        if "gap" in intervals:  # a gap's samples are missing too: name them once
            intervals["missing"] = subtract_intervals(intervals["missing"], intervals["gap"])
        clipped = {reason: np.clip(pairs, 0, length) for reason, pairs in intervals.items()}
        merged_intervals = {
            reason: merge_intervals(pairs[pairs[:, 1] > pairs[:, 0]])
            for reason, pairs in clipped.items()
        }
        bad.append({reason: pairs for reason, pairs in merged_intervals.items() if len(pairs)})
    quality = Quality(typical, bad)
    return _unmark_evoked_responses(recording, quality, *trials) if trials else quality


def _unmark_evoked_responses(
    recording: Recording, quality: Quality, starts: np.ndarray, length: int
) -> Quality:
    """Drop the spikes that are about as steep as most trials are at that latency, as they are evoked responses."""
    inside = starts[(starts >= 0) & (starts + length <= recording.length)]
    if len(inside) < _MIN_TRIALS or not any(
        "spike" in channel_intervals for channel_intervals in quality.bad
    ):
        return quality

    def compute_abs_differences(start: int, stop: int) -> np.ndarray:
        return np.abs(np.diff(recording.fetch(start, stop)))

    sampled_starts = inside[:: len(inside) // _MAX_TRIALS + 1]
    median_steps = np.nan_to_num(
        _compute_median(
            np.stack(
                [compute_abs_differences(onset, onset + length) for onset in sampled_starts],
                axis=-1,
            )
        )
    )

    def exceeds_response(channel: int, start: int, stop: int) -> bool:
        overlapping_starts = starts[(starts < stop) & (starts + length > start)]
        expected = [
            median_steps[channel, max(start - onset, 0) : stop - onset].max(initial=0)
            for onset in overlapping_starts
        ]
        return np.fmax.reduce(
            compute_abs_differences(start, stop)[channel]
        ) > _MAX_RESPONSE_RATIO * max(expected, default=0)

    bad = []
    for channel, channel_intervals in enumerate(quality.bad):
        spikes = [
            pair for pair in channel_intervals.get("spike", ()) if exceeds_response(channel, *pair)
        ]
        others = {reason: pairs for reason, pairs in channel_intervals.items() if reason != "spike"}
        bad.append(others | ({"spike": np.array(spikes)} if spikes else {}))
    return quality._replace(bad=bad)


def _compute_channel_statistics(
    recording: Recording, starts: range, window: int
) -> list[ChannelStatistics]:
    """Return each channel's statistics as medians over fixed windows, independent of artefacts and the block size."""
    statistics, extremes = [], []
    stride = window // 64 + 1
    for index, start in enumerate(starts):
        report_progress("Checking", 0.5 * index / len(starts))
        block = recording.fetch(start, min(start + starts.step, recording.length))
        block[np.isinf(block)] = np.nan
        ends = np.stack([np.fmin.reduce(block, axis=1), np.fmax.reduce(block, axis=1)], axis=1)
        counts = np.stack([(block == ends[:, [side]]).sum(axis=1) for side in (0, 1)], axis=1)
        extremes.append((ends, counts))
        if pad_width := -block.shape[1] % window:
            block = np.pad(block, [(0, 0), (0, pad_width)], constant_values=np.nan)
        windows = block.reshape(len(block), -1, window)
        values = windows[..., :-1:stride]
        level = _compute_median(values)
        size = _compute_median(np.abs(values - level[..., None]))
        statistics.append([level, size, _compute_median(np.abs(windows[..., 1::stride] - values))])

    level, size, step = np.concatenate(statistics, axis=-1)
    size, step = (MAD_TO_SD * _compute_median(np.where(size > 0, x, np.nan)) for x in (size, step))
    ends, counts = (np.stack(part) for part in zip(*extremes, strict=True))
    rails = np.stack([np.fmin.reduce(ends[..., 0]), np.fmax.reduce(ends[..., 1])], axis=1)
    railed = (counts * (ends == rails)).sum(axis=0) >= max(_MIN_CLIPPED_SECONDS * recording.fs, 8)
    return [
        ChannelStatistics._make([*np.nan_to_num(numbers), tuple(values[is_clipped])])
        for *numbers, values, is_clipped in zip(
            _compute_median(level), size, step, rails, railed, strict=True
        )
    ]


def _compute_quantile(values: np.ndarray, fraction: float) -> np.ndarray:
    """Return a quantile along the last axis, ignoring NaN. Sorting is many times faster than `np.nanquantile`."""
    index = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) * fraction
    return np.take_along_axis(np.sort(values, axis=-1), index.astype(int), axis=-1)[..., 0]


_compute_median = functools.partial(_compute_quantile, fraction=0.5)


def _find_faults(
    values: np.ndarray, statistics: ChannelStatistics, fs: float, edges: tuple[bool, bool]
) -> BadIntervals:
    """Return one block's bad intervals by reason. `edges` says whether it has the recording's first and
    last sample.
    """
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, np.nan) if not is_finite.all() else values
    steps = np.abs(np.diff(values))
    constant_runs = find_runs(steps == 0) + np.array([0, 1])
    lengths, levels = constant_runs[:, 1] - constant_runs[:, 0], values[constant_runs[:, 0]]
    at_edge = (edges[0] & (constant_runs[:, 0] == 0)) | (
        edges[1] & (constant_runs[:, 1] == len(values))
    )
    flat = (lengths >= max(MIN_FLAT_SECONDS * fs, 8)) | (at_edge & (levels == 0) & (lengths >= 4))
    railed = np.isin(levels, statistics.rails) & (lengths >= 3) & (statistics.size > 0)

    if not is_finite.all():  # a jump across a short gap is a jump too
        indices = np.flatnonzero(is_finite)
        short = np.diff(indices) < _PADDING * fs
        steps[indices[:-1][short]] = np.abs(np.diff(values[indices]) / np.sqrt(np.diff(indices)))[
            short
        ]
    jumps = np.flatnonzero(
        steps > max(SPIKE_STEPS * statistics.step, _SPIKE_SIZES * statistics.size)
    )
    # A burst of a rhythm has large steps too, but so have its neighbours on one side: a fifth of
    # them, even in spike-and-wave.
    offsets = np.unique(np.linspace(2, max(0.25 * fs, 8), 32).astype(int))
    padded_steps = np.pad(steps, offsets[-1], constant_values=np.nan) if len(jumps) else steps
    sides = [
        _compute_quantile(padded_steps[jumps[:, None] + offsets[-1] + direction * offsets], 0.8)
        for direction in (-1, 1)
    ]
    jumps = jumps[~(steps[jumps] <= _SPIKE_NEIGHBOURS * np.fmax(*sides))]
    return {
        "missing": find_runs(~is_finite),
        "flat": constant_runs[flat & ~railed],
        "railed": constant_runs[railed],
        "spike": np.stack([jumps, jumps + 2], axis=1),
    }


def _get_annotated_intervals(recording: Recording, channel: str) -> BadIntervals:
    intervals_by_reason: dict[str, list[tuple[int, int]]] = {}
    for annotation in recording.annotations:
        onset, half = (
            round((annotation.onset - recording.offset) * recording.fs),
            round(_BOUNDARY * recording.fs),
        )
        if _BOUNDARY_PATTERN.match(annotation.text) and 2 < onset < recording.length - 2:
            intervals_by_reason.setdefault("boundary", []).append((onset - half, onset + half))
        elif annotation.text.upper().startswith("BAD") and (
            not annotation.channels or channel in annotation.channels
        ):
            start = round((annotation.onset - recording.offset) * recording.fs)
            stop = start + max(round(annotation.duration * recording.fs), 1)
            reason = (
                annotation.text[4:] if annotation.text[4:] in _INTERNAL_REASONS else annotation.text
            )
            intervals_by_reason.setdefault(reason, []).append((start, stop))
    return {reason: np.array(pairs) for reason, pairs in intervals_by_reason.items()}


def create_bad_annotations(
    recording: Recording, channel: str, intervals: BadIntervals
) -> list[Annotation]:
    """Convert `intervals` to annotations of one channel. Missing samples need none."""
    return [
        Annotation(
            recording.offset + start / recording.fs,
            (stop - start) / recording.fs,
            reason if reason.upper().startswith("BAD") else f"BAD_{reason}",
            (channel,),
        )
        for reason, pairs in intervals.items()
        if reason != "missing"
        for start, stop in pairs
    ]


def mask_bad_annotations(recording: Recording, include_global: bool = False) -> Recording:
    """Return `recording` with NaN where single channels are annotated as bad, for readers that ignore annotations.

    With `include_global`, annotations of all channels count too.
    """
    annotated = recording.replace(
        annotations=[
            annotation
            for annotation in recording.annotations
            if include_global or annotation.channels
        ]
    )
    bad = [list(_get_annotated_intervals(annotated, name).values()) for name in recording.channels]

    def fetch(start: int, stop: int) -> np.ndarray:
        block = recording.fetch(start, stop)
        for values, reasons in zip(block, bad, strict=True):
            for pairs in reasons:
                values[create_interval_mask(pairs - start, len(values))] = np.nan
        return block

    return recording.replace(fetch=fetch)
