"""The dominant wave over time, by the adaptive band-pass (Gharieb and Cichocki)."""

from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import ndimage

from jaxeeg.analysis.detection.result import Detected, Tables
from jaxeeg.analysis.detection.tables import (
    compute_coverage_percent,
    create_event_table,
    decimate_curves,
    group_events,
)
from jaxeeg.analysis.spectrum.bands import BANDS
from jaxeeg.analysis.waves.options import BANDWIDTH, NOISE_THRESHOLD, WavesKeywords, WavesOptions
from jaxeeg.analysis.waves.tracker import create_wave_tracker
from jaxeeg.io.read import Source
from jaxeeg.options import keywords
from jaxeeg.preprocessing.intervals import convert_frame_intervals, find_runs
from jaxeeg.preprocessing.pipeline import Preprocessed, preprocess
from jaxeeg.preprocessing.staging import open_with_stages
from jaxeeg.results.events import EventSettings
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.result import ComparisonSpec
from jaxeeg.results.settings import merge_options
from jaxeeg.runtime.blocks import run_in_blocks

RATE = 100.0  # Hz
KINDS = (*BANDS, "noise")
_MEDIAN_DURATION, _SETTLING_DURATION = 1.1, 4.0  # seconds
_REQUIRED_RANGE = 2.5, 19.0  # Hz
_MAX_TABLE_ROWS = 2_000_000


class WavesSettings(EventSettings, total=False):
    options: WavesOptions


class Waves(Detected):
    """Stretches named delta to gamma, or noise, each with its median centre `frequency` in Hz."""

    analysis = "waves"
    settings: WavesSettings
    _KEEPS_SIGNAL = False

    @classmethod
    def _derive_tables(cls, settings: Any, tables: Tables, preprocessed: Preprocessed) -> Tables:
        return {"summary": _summarise_percentages(preprocessed, tables["events"])}

    @property
    def centre(self) -> pd.DataFrame:
        """The centre frequency and the whiteness measure G, by time and channel."""
        return self.tables["centre"]

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        return ComparisonSpec("trial_type", {"percent": "Share of time (%)"})

    def describe_findings(self) -> str:
        means = self.select_headline_rows(self.summary()).groupby("trial_type")["percent"].mean()
        means = means.sort_values(ascending=False)
        return (
            "Share of time: "
            + ", ".join(
                f"{kind} {percent:.0f}%" for kind, percent in means.items() if percent >= 0.5
            )
            + "."
        )


@keywords
@repeatable(Waves)
def detect_waves(source: Source, **kwargs: Unpack[WavesKeywords]) -> Waves:
    """Follow the strongest rhythm's centre frequency, and name each stretch after its band.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        `Events` named delta to gamma, or noise, each with its median centre `frequency` in Hz.

    Example:
        eeg = je.simulate.resting_eeg(jax.random.key(0)).signal
        je.detect_waves(eeg, fs=160).summary()
    """
    options = merge_options(WavesOptions, kwargs)
    noise_threshold = (
        NOISE_THRESHOLD if options["noise_threshold"] is None else options["noise_threshold"]
    )
    recording, sleep = open_with_stages(source, kwargs)
    preprocessed = preprocess(recording, RATE, 20).select_stages(sleep)
    preprocessed = preprocessed.require_band(_REQUIRED_RANGE, "a contest between the bands")
    series = _track_waves(preprocessed, options["bandwidth"] or BANDWIDTH)
    table, centre = (
        _tabulate_intervals(preprocessed, series, noise_threshold),
        _tabulate_centres(preprocessed, series),
    )
    settings: WavesSettings = {"options": options, "limit": noise_threshold}
    details = decimate_curves(
        series.stride / preprocessed.fs, frequency=series.centres, whiteness=series.whiteness
    )
    return Waves._from_events(preprocessed, settings, table, details, centre=centre)


class _WaveSeries(NamedTuple):
    """The centre frequency and the whiteness of each channel, every `stride` samples."""

    stride: int
    centres: list[np.ndarray]  # Hz
    whiteness: list[np.ndarray]  # G


def _track_waves(preprocessed: Preprocessed, bandwidth: float) -> _WaveSeries:
    fs, stride = preprocessed.fs, round(preprocessed.fs / 10)
    tracker, names = create_wave_tracker(fs, bandwidth), ("frequencies", "whiteness")
    frequencies, raw_whiteness = run_in_blocks(
        "Following the wave", tracker, preprocessed.signals, names, stride, tracker.shifter.delay
    )
    width = round(_MEDIAN_DURATION * fs / stride) | 1
    whiteness_rows = [_apply_median_filter(row, width) for row in raw_whiteness]
    for row in whiteness_rows:  # G starts at 0. Until it has settled, use its first settled value.
        startup_frames = np.flatnonzero(np.isfinite(row))[: round(_SETTLING_DURATION * fs / stride)]
        row[startup_frames] = row[startup_frames[-1]]
    centres = [_apply_median_filter(np.maximum(row * fs, 0), width) for row in frequencies]
    return _WaveSeries(stride, centres, whiteness_rows)


def _tabulate_intervals(
    preprocessed: Preprocessed, series: _WaveSeries, noise_threshold: float
) -> pd.DataFrame:
    """Return an event for each interval whose centre frequency stays in one band, or that is noise."""
    rows = []
    for name, centres, whiteness in zip(
        preprocessed.channels, series.centres, series.whiteness, strict=True
    ):
        kinds = np.searchsorted([high for _, high in BANDS.values()][:-1], centres)
        kinds = np.where(
            np.isnan(centres), -1, np.where(whiteness < noise_threshold, len(BANDS), kinds)
        )
        for kind_index, kind in enumerate(KINDS):
            frame_ranges = find_runs(kinds == kind_index)
            sample_ranges = convert_frame_intervals(
                frame_ranges, series.stride, preprocessed.length
            )
            for (first, last), (start, stop) in zip(frame_ranges, sample_ranges, strict=True):
                frequency = np.nan if kind == "noise" else np.median(centres[first:last])
                timing = preprocessed.seconds(start), (stop - start) / preprocessed.fs
                rows.append((*timing, kind, name, frequency))
    return create_event_table(rows, {"frequency": float})


def _summarise_percentages(preprocessed: Preprocessed, table: pd.DataFrame) -> pd.DataFrame:
    kinds = {kind: table[table["trial_type"] == kind] for kind in KINDS}
    rows = [
        (*group.keys.values(), kind, compute_coverage_percent(group, events, preprocessed))
        for group in group_events(table, preprocessed)
        for kind, events in kinds.items()
    ]
    keys = table.columns.intersection(["channel", "stage"])
    return pd.DataFrame(rows, columns=[*keys, "trial_type", "percent"])


def _tabulate_centres(preprocessed: Preprocessed, series: _WaveSeries) -> pd.DataFrame:
    stride, centres, whiteness_rows = series
    frames = np.arange(-(-preprocessed.length // stride))
    frames = frames[:: len(frames) * len(centres) // _MAX_TABLE_ROWS + 1]
    columns = {
        "time": np.tile(preprocessed.seconds(frames * stride), len(centres)),
        "channel": np.repeat(np.array(preprocessed.channels, str), len(frames)),
        "frequency": np.concatenate([[], *(row[frames] for row in centres)]),
        "whiteness": np.concatenate([[], *(row[frames] for row in whiteness_rows)]),
    }
    return pd.DataFrame(columns)


def _apply_median_filter(values: np.ndarray, size: int) -> np.ndarray:
    """Return the running median over `size` finite values. The other values become NaN."""
    result = np.full_like(values, np.nan)
    result[np.isfinite(values)] = ndimage.median_filter(values[np.isfinite(values)], size)
    return result
