"""Event-related desynchronisation and synchronisation (ERD/ERS)."""

import dataclasses
from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxeeg.analysis.conditions import (
    explain_too_few_trials,
    resolve_event_intervals,
    select_contrast,
    select_trial_events,
)
from jaxeeg.analysis.connectivity.overlap import locate_epochs
from jaxeeg.analysis.erd.options import ERDKeywords
from jaxeeg.analysis.erd.result import ERD, ERDDetails, ERDSettings
from jaxeeg.analysis.erd.tables import (
    Lags,
    TrialFrames,
    build_contrast_table,
    build_percent_tables,
    build_single_trial_table,
    compute_artefact_free_change,
)
from jaxeeg.analysis.spectrum.bands import (
    is_measurable,
    select_leading_band,
    warn_if_bands_filtered,
)
from jaxeeg.analysis.spectrum.frames import Grid, plan_grid
from jaxeeg.analysis.spectrum.intervals import stack_band_weights
from jaxeeg.analysis.spectrum.model import (
    RowFilters,
    fit_model,
    preprocess_for_spectrum,
    resolve_options,
)
from jaxeeg.analysis.spectrum.options import TRIAL_RESOLUTION
from jaxeeg.analysis.spectrum.packing import iterate_spectrum_blocks
from jaxeeg.analysis.spectrum.result import Spectrum
from jaxeeg.analysis.spectrum.tuning import SpectrumTuning
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.positions import get_channel_positions
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording, Trials
from jaxeeg.io.source_types import EventSource
from jaxeeg.io.trials import separate_trials
from jaxeeg.options import Span, keywords
from jaxeeg.preprocessing.artefacts import find_artefacts
from jaxeeg.preprocessing.passband import compute_median_passband
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import load_settings, open_with_options
from jaxeeg.runtime.context import report_progress

_EDGE_MARGIN = 0.26  # seconds at an epoch's ends that are allowed, but hold no complete frame
_OVERLAP_CHANNELS = 4  # suffice to find where epochs overlap


@keywords
@repeatable(ERD, Spectrum, SpectrumTuning)
def erd(source: Source, events: EventSource | None = None, **given: Unpack[ERDKeywords]) -> ERD:
    """Smooth the continuous recording, cut it at the events, and compare power with a baseline.

    The percentage is 100 · (mean power over trials / its mean in the baseline − 1). Its interval is
    a bootstrap over trials. A trial that touches a bad stretch is dropped on that channel.

    Args:
        source: A path, an MNE Raw or Epochs, or an array (channels, time) in µV with `fs=`.
        events: Names of the recording's annotations, an event file, a table, or onsets in seconds.
            Epochs and BIDS recordings have their own.

    Returns:
        An `ERD`. Its `table` has the percent change for each time, channel and band.

    Example:
        je.erd("task.edf", "left,right").summary()
    """
    stored: ERDSettings = load_settings(given.get("settings"), ERD, Spectrum, SpectrumTuning)
    if given.get("time_resolution") is None and not stored:
        given["time_resolution"] = TRIAL_RESOLUTION
    options, tuning = resolve_options(stored, given)
    recording, limits = open_with_options(source, given, trials=True), None
    if recording.trials:
        limits = _compute_epoch_limits(recording, recording.trials)
        recording = separate_trials(recording, recording.trials)
    window, baseline = resolve_event_intervals(given, limits, _EDGE_MARGIN)
    recording, event_table = select_trial_events(recording, events)

    preprocessed, fmax = preprocess_for_spectrum(recording, options)
    grid = plan_grid(
        0, preprocessed.require_channels().length, preprocessed.fs, fmax, 0.1, options["bands"]
    )
    preprocessed, grid = _restrict_to_passband(preprocessed, grid)
    lags = Lags.from_intervals(window, baseline, grid.stride / preprocessed.fs)
    preprocessed, trials = _cut_trials(preprocessed, event_table, lags, grid.stride)
    pair = select_contrast(given.get("contrast"), trials.count_usable_trials())
    model = fit_model(
        preprocessed.signals, preprocessed.channels, preprocessed.fs, options, tuning, trials=True
    )
    powers, maps = _compute_trial_power(preprocessed, model, grid, trials)
    artefacts = find_artefacts(
        recording, preprocessed.channels, preprocessed.signals, preprocessed.fs
    )
    preprocessed = dataclasses.replace(preprocessed, artefacts=artefacts)
    leading_power = powers[..., list(grid.bands).index(select_leading_band(grid.bands))]

    details: ERDDetails = {
        "map": _compute_percent_change(maps.sum(axis=1), lags),
        "maps": _compute_percent_change(maps, lags),
        "freqs": grid.freqs,
        "times": lags.times[lags.in_window],
        "positions": get_channel_positions(recording, preprocessed.channels),
        "without_artefacts": compute_artefact_free_change(
            leading_power, preprocessed, artefacts.table, trials, lags
        ),
    }
    has_event_names = isinstance(events, str) or (
        isinstance(events, list) and isinstance(events[0], str)
    )
    settings: ERDSettings = {
        "window": window,
        "baseline": baseline,
        "averaged": (lags.times[lags.in_average][0], lags.times[lags.in_average][-1]),
        "conditions": trials.names,
        "events": cast(str | list[str], events) if has_event_names else None,
        "options": options,
        "bands": grid.bands,
        "model": model.settings,
    }
    tables = build_percent_tables(powers, preprocessed.channels, list(grid.bands), trials, lags)
    tables["single_trials"] = build_single_trial_table(
        powers,
        preprocessed.channels,
        list(grid.bands),
        trials,
        lags,
        event_table["onset"].to_numpy(float),
    )
    if pair:
        report_progress("Comparing the conditions", 0.0)
        onsets = event_table["onset"].to_numpy(float)
        if limits:
            onsets = _locate_events(preprocessed, trials, grid.stride)
        axes = preprocessed.channels, list(grid.bands), details["positions"]
        settings["contrast"], tables["contrast"] = (
            pair,
            build_contrast_table(powers, pair, axes, trials, lags, onsets),
        )
        settings["null_distributions"] = 3
        settings["contrast_trials"] = [trials.count_usable_trials()[name] for name in pair]
        if warning := explain_too_few_trials(settings["contrast_trials"]):
            preprocessed = preprocessed.add_warnings(f"{pair[0]} and {pair[1]} have {warning}")
    return ERD.of(preprocessed, settings, tables, details)


def _restrict_to_passband(preprocessed: Preprocessed, grid: Grid) -> tuple[Preprocessed, Grid]:
    """Drop the bands that a filter removed from most channels, and the channels that lack the leading band."""
    preprocessed = warn_if_bands_filtered(preprocessed, grid.bands)
    common_passband = compute_median_passband(
        {name: preprocessed.passbands[name] for name in preprocessed.channels}
    )
    bands = {
        name: band for name, band in grid.bands.items() if is_measurable(common_passband, band)
    }
    if not bands:
        raise InputError(
            f"no band lies within the recording's {common_passband}; choose {format_option_name('bands')}"
        )
    leading_band = bands[select_leading_band(bands)]
    exclusions = {
        name: f"filtered to {passband}"
        for name in preprocessed.channels
        if not is_measurable(passband := preprocessed.passbands[name], leading_band)
    }
    return preprocessed.drop_channels(exclusions), grid._replace(bands=bands)


def _compute_percent_change(power: np.ndarray, lags: Lags) -> np.ndarray:
    """Convert power (..., lags, freqs) to percent change (..., freqs, times). It is NaN where there was no trial."""
    with np.errstate(invalid="ignore"):
        ratios = power[..., lags.in_window, :] / power[..., lags.in_baseline, :].mean(
            axis=-2, keepdims=True
        )
    return 100 * (ratios.swapaxes(-1, -2) - 1)


def _compute_epoch_limits(recording: Recording, trials: Trials) -> Span:
    """Return the times in seconds of the first and last frame that lie entirely within an epoch."""
    last = trials.tmin + recording.duration / len(trials.events)
    return round(np.ceil(trials.tmin * 10 + 1.5) / 10, 1), round(np.floor(last * 10 - 1.5) / 10, 1)


def _locate_events(preprocessed: Preprocessed, trials: TrialFrames, stride: int) -> np.ndarray:
    """Return the onsets of epochs in seconds, as close together as their overlaps show."""
    samples = trials.frames[:, :1] * stride + np.arange((trials.frames.shape[1] - 1) * stride + 1)
    best_channels = np.argsort(-trials.usable.sum(axis=1), kind="stable")[:_OVERLAP_CHANNELS]
    epochs = np.stack(
        [preprocessed.signals[row].take(samples, mode="clip") for row in best_channels], axis=1
    )
    return locate_epochs(epochs, trials.conditions, np.arange(len(epochs))) / preprocessed.fs


def _cut_trials(
    preprocessed: Preprocessed, event_table: pd.DataFrame, lags: Lags, stride: int
) -> tuple[Preprocessed, TrialFrames]:
    """Locate the trials' frames, and drop the channels that have no usable trial."""
    onsets = (event_table["onset"].to_numpy() - preprocessed.seconds(0)) / (
        stride / preprocessed.fs
    )
    frames = np.round(onsets).astype(int)[:, None] + lags.frames
    usable = _find_usable_trials(preprocessed, frames * stride, stride)
    exclusions = {
        name: "every trial touches a bad stretch or an end"
        for name, row in zip(preprocessed.channels, usable, strict=True)
        if not row.any()
    }
    conditions, names = pd.factorize(event_table["trial_type"], sort=True)
    trials = TrialFrames(frames, usable[usable.any(axis=1)], conditions, list(names))
    preprocessed = preprocessed.drop_channels(exclusions).require_channels()
    if dropped := int((~trials.usable).any(axis=0).sum()):
        verb = "is" if dropped == 1 else "are"
        warning = f"{dropped} of the {len(frames)} trials {verb} left out, for touching a bad stretch or an end"
        preprocessed = preprocessed.add_warnings(warning)
    return preprocessed, trials


def _find_usable_trials(preprocessed: Preprocessed, samples: np.ndarray, stride: int) -> np.ndarray:
    """Return the mask, (channels, trials), of trials that lie entirely in valid signal."""
    is_inside = (samples[:, 0] >= 0) & (samples[:, -1] < preprocessed.length)
    firsts, lasts = samples[:, 0] - stride // 2, samples[:, -1] + stride // 2
    bad = (np.flatnonzero(np.isnan(signal)) for signal in preprocessed.signals)
    return np.array(
        [
            is_inside
            & (np.searchsorted(bad_indices, firsts) == np.searchsorted(bad_indices, lasts, "right"))
            for bad_indices in bad
        ]
    )


def _compute_trial_power(
    preprocessed: Preprocessed, model: RowFilters, grid: Grid, trials: TrialFrames
) -> tuple[np.ndarray, np.ndarray]:
    """Return band power (channels, trials, lags, bands), and summed spectra (channels, conditions, lags, freqs)."""
    weights, count = stack_band_weights(grid.freqs, grid.bands), len(preprocessed.signals)
    powers = np.zeros((count, *trials.frames.shape, weights.shape[1]), np.float32)
    maps = np.zeros((count, len(trials.names), trials.frames.shape[1], len(grid.freqs)), np.float32)
    for row, frames, spectra, _, diverged in iterate_spectrum_blocks(
        "Tracking the spectrum", preprocessed.signals, preprocessed.fs, model, grid
    ):
        if diverged:
            raise InputError(
                f"the filter of {format_option_name('method')} or {format_option_name('settings')} "
                "diverges on this recording"
            )
        is_in_block = (trials.frames >= frames.start) & (trials.frames < frames.stop)
        for trial in np.flatnonzero(is_in_block.any(axis=1)):
            trial_spectra = spectra[trials.frames[trial, is_in_block[trial]] - frames.start]
            powers[row, trial, is_in_block[trial]] = trial_spectra @ weights
            if trials.usable[row, trial]:
                maps[row, trials.conditions[trial], is_in_block[trial]] += trial_spectra
    return powers, maps
