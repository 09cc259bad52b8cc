"""Detects suppression: intervals in which the signal stays within a few microvolts of zero."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import ndimage

from jaxeeg.analysis.changes.scoring import FRAMES_PER_SECOND, compute_frame_size
from jaxeeg.analysis.detection.tables import get_sample_intervals
from jaxeeg.io.recording import MICROVOLTS
from jaxeeg.preprocessing.intervals import create_interval_mask, find_runs
from jaxeeg.preprocessing.pipeline import Preprocessed

_MIN_SECONDS, _RATIO_WINDOW_SECONDS, _FLAT_MARGIN_SECONDS = 0.5, 60, 0.35
_MAX_REREAD_SECONDS = 600  # a longer flat interval is not restored


def restore_deep_suppression(preprocessed: Preprocessed, limit: float) -> Preprocessed:
    """Restore the intervals that were marked flat but are suppression. The signals are modified in place.

    A signal below the amplifier's quantisation step is briefly constant, and so is marked flat. Unlike
    a disconnected electrode's signal, it still changes within the interval.
    """
    recording, bad, restored = preprocessed.recording, preprocessed.bad, []
    for name, flat_rows in bad[bad["reason"] == "flat"].groupby("channel"):
        if name not in preprocessed.channels or recording.unit != MICROVOLTS:
            continue
        signal, flat_intervals = (
            preprocessed.signals[preprocessed.channels.index(str(name))],
            get_sample_intervals(flat_rows, preprocessed),
        )
        is_otherwise_bad = create_interval_mask(
            get_sample_intervals(
                bad[(bad["channel"] == name) & (bad["reason"] != "flat")], preprocessed
            ),
            len(signal),
        )
        for start, stop in find_runs(np.isnan(signal)):
            overlaps = (flat_intervals[:, 0] < stop) & (flat_intervals[:, 1] > start)
            if (
                not overlaps.any()
                or is_otherwise_bad[start:stop].any()
                or stop - start > _MAX_REREAD_SECONDS * preprocessed.fs
            ):
                continue
            positions = np.arange(start, stop) * recording.fs / preprocessed.fs
            first, margin = int(positions[0]), round(_FLAT_MARGIN_SECONDS * recording.fs)
            values = recording.fetch(first, min(int(positions[-1]) + 2, recording.length))[
                recording.channels.index(str(name))
            ]
            if (
                np.count_nonzero(np.diff(core := values[margin:-margin])) >= 2
                and np.ptp(core) <= 2 * limit
            ):
                signal[start:stop] = np.interp(
                    positions - first, np.arange(len(values)), values - np.median(core)
                )
                restored += list(flat_rows.index[overlaps])
    return dataclasses.replace(preprocessed, bad=bad.drop(index=restored).reset_index(drop=True))


def find_suppression(
    preprocessed: Preprocessed, limit: float, frame_count: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the table of suppressed intervals, and the suppression ratio in percent at each frame.

    If the unit is not µV, the table is empty and the ratio is NaN.
    """
    rows, fs, counts = [], preprocessed.fs, np.zeros((2, frame_count))
    edges, is_in_microvolts = (
        np.arange(frame_count) * compute_frame_size(fs),
        preprocessed.recording.unit == MICROVOLTS,
    )
    for name, signal in zip(
        preprocessed.channels, preprocessed.signals if is_in_microvolts else [], strict=False
    ):
        intervals = find_runs(np.abs(signal) <= limit)
        intervals = intervals[intervals[:, 1] - intervals[:, 0] >= _MIN_SECONDS * fs]
        rows += [
            (preprocessed.seconds(start), (stop - start) / fs, name) for start, stop in intervals
        ]
        masks = create_interval_mask(intervals, len(signal)), np.isfinite(signal)
        counts += [np.add.reduceat(mask, edges, dtype=float) for mask in masks]
    suppressed, valid_counts = ndimage.correlate1d(
        counts, np.ones(_RATIO_WINDOW_SECONDS * FRAMES_PER_SECOND + 1), mode="constant"
    )
    types = {"onset": float, "duration": float, "channel": str}
    table = (
        pd.DataFrame(rows, columns=list(types))
        .astype(types)
        .sort_values("onset", kind="stable", ignore_index=True)
    )
    return table, 100 * suppressed / np.where(counts[1] > 0, valid_counts, np.nan)
