"""Episodes of the alpha rhythm, from the smoothed spectrum (Tarvainen et al.)."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy import signal as dsp

from jaxeeg.analysis.alpha.options import DEFAULT_SHARE, AlphaKeywords, AlphaOptions
from jaxeeg.analysis.detection.result import Detected, Tables
from jaxeeg.analysis.detection.tables import (
    compute_coverage_percent,
    create_event_table,
    decimate_curves,
    get_sample_intervals,
    group_events,
)
from jaxeeg.analysis.spectrum.bands import BANDS, find_peak_frequencies
from jaxeeg.analysis.spectrum.frames import Grid, plan_grid
from jaxeeg.analysis.spectrum.model import RowFilters, compute_model_rate, fit_model
from jaxeeg.analysis.spectrum.options import SpectrumOptions
from jaxeeg.analysis.spectrum.packing import iterate_spectrum_blocks
from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.read import Source
from jaxeeg.io.recording import MICROVOLTS
from jaxeeg.options import keywords, select_options
from jaxeeg.preprocessing.intervals import (
    compute_welch_density,
    convert_frame_intervals,
    create_interval_mask,
    find_episodes,
)
from jaxeeg.preprocessing.pipeline import Preprocessed, preprocess
from jaxeeg.preprocessing.staging import open_with_stages
from jaxeeg.results.events import EventDetails, EventSettings
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.result import ComparisonSpec
from jaxeeg.results.settings import merge_options
from jaxeeg.spectral.spectrum import compute_band_weights

ALPHA, REFERENCE = BANDS["alpha"], (4.0, 25.0)
# Hz, by whether the threshold is absolute
_REQUIRED_RANGE = {False: (4.5, 19.0), True: (8.0, 12.0)}
_UNBIASED_RANGE = (2.5, 25.0)  # Hz: a narrower passband lowers the reference band's power
MIN_EPISODE_DURATION = 0.5  # seconds
# A strong rhythm leaks into neighbouring frames. So the reference power is taken as at least this
# fraction of the maximum alpha power within a window of this many frames.
LEAKAGE_FRACTION, _LEAKAGE_FRAMES = 0.15, 25


class AlphaSettings(EventSettings, total=False):
    options: AlphaOptions


class AlphaDetails(EventDetails, total=False):
    check: np.ndarray  # (channels, 2, freqs): the spectra inside and outside the episodes
    freqs: np.ndarray


class Alpha(Detected):
    """Alpha episodes, each with its peak `frequency` in Hz and mean `power` in µV²."""

    analysis = "alpha"
    settings: AlphaSettings
    details: AlphaDetails

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        return ComparisonSpec(
            "stage", {"percent": "Time in alpha (%)", "frequency": "Frequency (Hz)"}
        )

    @classmethod
    def _derive_tables(cls, settings: Any, tables: Tables, preprocessed: Preprocessed) -> Tables:
        return {"summary": _summarise_episodes(tables["events"], preprocessed)}

    @classmethod
    def _extract_figure_data(cls, table: pd.DataFrame, preprocessed: Preprocessed) -> AlphaDetails:
        freqs, spectra = _plan_alpha_grid(preprocessed).freqs, []
        for name, signal in zip(preprocessed.channels, preprocessed.signals, strict=True):
            is_in_episode = create_interval_mask(
                get_sample_intervals(table[table["channel"] == name], preprocessed), len(signal)
            )
            subsets = (
                signal[subset & np.isfinite(signal)] for subset in (is_in_episode, ~is_in_episode)
            )
            spectra.append(
                [compute_welch_density(subset, preprocessed.fs, freqs) for subset in subsets]
            )
        return {
            **super()._extract_figure_data(table, preprocessed),
            "check": np.array(spectra),
            "freqs": freqs,
        }

    @property
    def _label(self) -> str:
        return "alpha"

    def _measure_event(
        self, preprocessed: Preprocessed, row: int, start: int, stop: int
    ) -> Mapping[str, object]:
        """Measure an episode by Welch's method, as the result does not store the spectrogram."""
        segment, fs = preprocessed.signals[row][start:stop], preprocessed.fs
        size = min(len(segment), round(2 * fs))
        freqs, density = dsp.welch(np.nan_to_num(segment), fs, nperseg=size, nfft=round(4 * fs))
        power, reference_power = density @ compute_alpha_weights(freqs)
        return {
            "frequency": find_peak_frequencies(density[None], freqs, ALPHA)[0],
            "power": power,
            "share": power / reference_power,
        }

    def _get_resolved_options(self) -> dict[str, object]:
        min_fraction = None if self.settings["options"]["threshold"] else self.settings["limit"]
        return super()._get_resolved_options() | {"share": min_fraction}

    def describe_findings(self) -> str:
        if not len(self):
            return "No alpha episode: 7–13 Hz power never stays above the threshold."
        table = self.select_headline_rows(self.summary())
        top_row, text = (
            table.loc[table["percent"].idxmax()],
            format_count(len(self), "alpha episode"),
        )
        if not top_row["count"]:
            return f"{text}, all on channels with many artefacts."
        return (
            f"{text}. Most on {top_row['channel']}: {top_row['percent']:.0f}% of the time, at "
            f"{top_row['frequency']:.1f} Hz."
        )


@keywords
@repeatable(Alpha)
def detect_alpha(source: Source, **kwargs: Unpack[AlphaKeywords]) -> Alpha:
    """Find where 7–13 Hz power stays above a threshold for at least half a second.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        `Events`, each with its peak `frequency` in Hz, mean `power` in µV², and `share` of 4–25 Hz.

    Example:
        eeg = je.simulate.resting_eeg(jax.random.key(0)).signal
        je.detect_alpha(eeg, fs=160).table
    """
    criteria = select_options(AlphaOptions, kwargs)
    if len(criteria) > 1:
        raise InputError(f"give only one of {' and '.join(map(format_option_name, criteria))}")
    options = merge_options(AlphaOptions, criteria)
    recording, sleep = open_with_stages(source, kwargs)
    if options["threshold"] and recording.unit != MICROVOLTS:
        raise InputError(
            f"{format_option_name('threshold')} is in µV², but this recording's unit is not known; "
            f"give {format_option_name('unit')}"
        )
    preprocessed = preprocess(recording, compute_model_rate(), 2 * ALPHA[1] - 6).select_stages(
        sleep
    )
    preprocessed = preprocessed.require_band(
        _REQUIRED_RANGE[bool(options["threshold"])], "the search for alpha"
    )
    if not options["threshold"]:
        preprocessed = preprocessed.warn_if_band_filtered(
            _UNBIASED_RANGE, "which raises alpha's share of the power"
        )
    fs, channel_count = preprocessed.fs, len(preprocessed.channels)
    threshold = options["threshold"] or options["share"] or DEFAULT_SHARE

    grid = _plan_alpha_grid(preprocessed)
    measured = np.empty((0, 3, 0))
    if channel_count:
        spectrum_options = merge_options(SpectrumOptions, {"time_resolution": 1.0})
        model = fit_model(preprocessed.signals, preprocessed.channels, fs, spectrum_options)
        measured = _track_alpha(preprocessed.signals, fs, model, grid)
    rows, scores = [], []
    for name, signal, (power, fraction, peak) in zip(
        preprocessed.channels, preprocessed.signals, measured, strict=True
    ):
        scores.append(_compute_score(power, None if options["threshold"] else fraction))
        frame_ranges = find_episodes(
            scores[-1], threshold, threshold, MIN_EPISODE_DURATION * fs / grid.stride
        )
        sample_ranges = convert_frame_intervals(frame_ranges, grid.stride, len(signal))
        for (first, last), (start, stop) in zip(frame_ranges, sample_ranges, strict=True):
            peaks = peak[first:last][np.isfinite(peak[first:last])]
            measures = (
                np.median(peaks) if len(peaks) else np.nan,
                power[first:last].mean(),
                fraction[first:last].mean(),
            )
            rows.append(
                (preprocessed.seconds(start), (stop - start) / fs, "alpha", name, *measures)
            )

    table = create_event_table(rows, {"frequency": float, "power": float, "share": float})
    settings: AlphaSettings = {"options": options, "limit": threshold}
    return Alpha._from_events(
        preprocessed, settings, table, decimate_curves(grid.stride / fs, score=scores)
    )


def _plan_alpha_grid(preprocessed: Preprocessed) -> Grid:
    return plan_grid(0, preprocessed.length, preprocessed.fs, 30, 0.1)


def _compute_score(power: np.ndarray, fraction: np.ndarray | None) -> np.ndarray:
    """Return the three-point median of alpha's `fraction` of the reference power, or of its `power` if
    that is None.
    """
    local_maximum = ndimage.maximum_filter1d(np.nan_to_num(power), _LEAKAGE_FRAMES)
    raw = (
        power
        if fraction is None
        else np.minimum(fraction, power / (LEAKAGE_FRACTION * local_maximum + 1e-30))
    )
    return np.where(np.isnan(raw), np.nan, ndimage.median_filter(np.nan_to_num(raw), 3))


def compute_alpha_weights(freqs: np.ndarray) -> np.ndarray:
    """Return the weights (freqs, 2) that integrate a density over the alpha band and over the reference band."""
    bands = ALPHA, (REFERENCE[0], min(REFERENCE[1], freqs[-1]))
    return np.stack([compute_band_weights(freqs, band) for band in bands], axis=1).astype(
        np.float32
    )


def _track_alpha(signals: list[np.ndarray], fs: float, model: RowFilters, grid: Grid) -> np.ndarray:
    """Return alpha's power, its fraction of the reference power and its peak in Hz, as (channels, 3, frames)."""
    measured = np.empty((len(signals), 3, grid.frames), np.float32)
    for row, frames, spectra, *_ in iterate_spectrum_blocks(
        "Tracking alpha", signals, fs, model, grid
    ):
        power, reference_power = (spectra @ compute_alpha_weights(grid.freqs)).T
        measured[row, :, frames] = (
            power,
            power / reference_power,
            find_peak_frequencies(spectra, grid.freqs, ALPHA),
        )
    return measured


def _summarise_episodes(table: pd.DataFrame, preprocessed: Preprocessed) -> pd.DataFrame:
    rows = []
    for group in group_events(table, preprocessed):
        events, weighted = group.events, group.events.dropna(subset=["frequency", "power"])
        means = [
            np.average(weighted[column], weights=weighted["duration"]) if len(weighted) else np.nan
            for column in ("frequency", "power")
        ]
        percent = compute_coverage_percent(group, table, preprocessed)
        rows.append((*group.keys.values(), len(events), percent, events["duration"].mean(), *means))
    keys = table.columns.intersection(["channel", "stage"])
    return pd.DataFrame(
        rows, columns=[*keys, "count", "percent", "mean_duration", "frequency", "power"]
    )
