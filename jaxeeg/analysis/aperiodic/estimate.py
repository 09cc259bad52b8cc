"""Estimates the aperiodic component of each channel's spectrum, and its peaks, over time."""

from typing import Unpack

import numpy as np
import pandas as pd

from jaxeeg.analysis.aperiodic import tables
from jaxeeg.analysis.aperiodic.channels import fit_channels
from jaxeeg.analysis.aperiodic.event_related import compute_event_related
from jaxeeg.analysis.aperiodic.observations import MIN_WINDOWS, observe_channels
from jaxeeg.analysis.aperiodic.options import FMAX, AperiodicKeywords, AperiodicOptions
from jaxeeg.analysis.aperiodic.result import Aperiodic, AperiodicSettings
from jaxeeg.analysis.conditions import resolve_event_intervals, select_trial_events
from jaxeeg.analysis.spectrum.bands import Bands, compute_required_fmax, parse_bands, resolve_bands
from jaxeeg.analysis.spectrum.model import compute_model_rate
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.positions import get_channel_positions
from jaxeeg.io.options import ByStage
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.io.source_types import EventSource
from jaxeeg.io.trials import separate_trials
from jaxeeg.options import Span, keywords, select_options
from jaxeeg.preprocessing.periodograms import Frames
from jaxeeg.preprocessing.pipeline import Preprocessed, preprocess
from jaxeeg.preprocessing.resampling import PASSBAND
from jaxeeg.preprocessing.staging import load_sleep_stages
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options, open_with_options

_TARGET_FREQUENCY_COUNT, _MAX_WINDOW_SECONDS = 12, 4.0
_TARGET_VALUE_COUNT, _MAX_VALUE_COUNT = 600_000, 5_000_000  # of one channel's frames × frequencies
_TARGET_ROW_COUNT = 1_000_000  # of the "course" table


@keywords
@repeatable(Aperiodic)
def aperiodic(
    source: Source, events: EventSource | None = None, **given: Unpack[AperiodicKeywords]
) -> Aperiodic:
    """Follow the 1/f background of each channel's spectrum through time, and the peaks on it.

    The background's density is 10^offset / f^exponent, and a peak adds a Gaussian to its log₁₀.
    A white noise floor and a constant curvature are fitted where the data show them.

    Args:
        source: A path, an MNE Raw or Epochs, or an array (channels, time) in µV with `fs=`.
        events: Also give the means around these: names of the recording's annotations, an event file,
            a table, or onsets in seconds. Epochs have their own.

    Returns:
        An `Aperiodic`. Its `exponent` and `offset` are (channels, times).

    Example:
        fit = je.aperiodic("rest.edf")
        fit.exponent, fit.peaks
    """
    options = merge_options(AperiodicOptions, given)
    options["bands"] = parse_bands(options["bands"])
    recording, limits = open_with_options(source, given, trials=True), None
    fmin, fmax = _resolve_frequency_range(recording, options)
    window_seconds = min(
        max(1, 1 / fmin, _TARGET_FREQUENCY_COUNT / (fmax - fmin)), _MAX_WINDOW_SECONDS
    )
    if epochs := recording.trials:
        if select_options(ByStage, given):
            raise InputError(f"a {format_option_name('hypnogram')} is not for epochs")
        limits = _compute_epoch_limits(
            epochs.tmin, recording.duration / len(epochs.events), window_seconds
        )
        recording = separate_trials(recording, epochs)
    trial_events, intervals = None, None
    # Resting-state epochs have no baseline interval before their event.
    if events is not None or (limits and (limits[0] < 0 or given.get("baseline"))):
        intervals = resolve_event_intervals(given, limits, window_seconds / 2 + 0.05)
        recording, trial_events = select_trial_events(recording, events)
    elif given_names := [name for name in ("window", "baseline") if given.get(name)]:
        raise InputError(
            f"{format_option_name(given_names[0])} is in seconds from {format_option_name('events')}"
        )
    recording, sleep = load_sleep_stages(recording, source, given)
    min_seconds = window_seconds * (MIN_WINDOWS + 1) / 2
    preprocessed = preprocess(
        recording, 4 * np.ceil(compute_model_rate(fmax) / 4), fmax, min_seconds
    ).select_stages(sleep)

    frames = _create_frames(
        preprocessed.require_channels(), window_seconds, (fmin, fmax), options["time_step"]
    )
    with_knee = bool(options["knee"])
    preprocessed, channels, shapes = observe_channels(preprocessed, frames, (fmin, fmax), with_knee)
    fits = fit_channels(channels, shapes, frames)
    bands = _resolve_bands(options["bands"], (fmin, fmax))
    times = preprocessed.seconds(frames.centres(preprocessed.length))
    result_tables, details = tables.create_tables(
        preprocessed, frames, times, fits, channels, shapes, bands
    )
    settings: AperiodicSettings = {
        "options": options,
        "bands": bands,
        "models_noise_floor": True,
        "window_length": 1 / frames.spacing,
        "used": {"fmax": fmax, "time_step": round(frames.step, 6)},
    }
    if trial_events is not None and intervals:
        conditions = compute_event_related(
            preprocessed, frames, fits, channels, shapes, bands, trial_events, *intervals
        )
        result_tables["conditions"] = conditions
        preprocessed = _check_trial_counts(preprocessed, conditions, trial_events)
        settings["used"] |= dict(zip(("window", "baseline"), intervals, strict=True))
    details["positions"] = get_channel_positions(recording, preprocessed.channels)
    return Aperiodic.of(preprocessed, settings, result_tables, details)


def _resolve_frequency_range(recording: Recording, options: AperiodicOptions) -> Span:
    """Return (fmin, fmax) in Hz, with defaults from the sampling rate and the bands. Raise if it is too narrow."""
    default_fmax = min(FMAX, np.floor(PASSBAND * recording.fs))
    fmin, fmax = (
        options["fmin"],
        options["fmax"] or max(default_fmax, compute_required_fmax(options["bands"])),
    )
    assert fmin
    if fmax < fmin + (min_width := _TARGET_FREQUENCY_COUNT / _MAX_WINDOW_SECONDS):
        rate_note = f", as the rate is {recording.fs:g} Hz" * (not options["fmax"] and fmax < FMAX)
        raise InputError(
            f"{format_option_name('fmax')} must be {min_width:g} Hz or more above "
            f"{format_option_name('fmin', fmin)}, but is {fmax:g}{rate_note}"
        )
    return float(fmin), float(fmax)


def _compute_epoch_limits(tmin: float, length: float, window_seconds: float) -> Span:
    """Return the first and last time, in seconds from the event, whose whole window lies within the epoch."""
    if length < 0.99 * window_seconds:
        raise InputError(
            f"the epochs last {length:.3g} s, but one window of the fit takes {window_seconds:.3g} s; give the "
            f"continuous recording with {format_option_name('events')}"
        )
    return round(tmin + window_seconds / 2, 6), round(
        tmin + max(length - window_seconds / 2, window_seconds / 2), 6
    )


def _create_frames(
    preprocessed: Preprocessed, window_seconds: float, frequency_range: Span, step: float | None
) -> Frames:
    """Return the periodogram frames. If `step` is None, use the smallest that bounds the computation and
    the tables.
    """
    finest, duration = (
        Frames.from_resolution(preprocessed.fs, window_seconds, *frequency_range, 0),
        preprocessed.recording.duration,
    )
    window_count, frequency_count = finest.windows(preprocessed.length), len(finest.freqs)
    if step is None:
        max_frames = min(
            _TARGET_VALUE_COUNT / frequency_count, _TARGET_ROW_COUNT / len(preprocessed.channels)
        )
        return finest._replace(pooled=max(int(np.ceil(window_count / max_frames)), 1))
    frames = Frames.from_resolution(
        preprocessed.fs, window_seconds, *frequency_range, min(step, duration)
    )
    if window_count * frequency_count > _MAX_VALUE_COUNT * frames.pooled:
        min_step = np.ceil(window_count * frequency_count / _MAX_VALUE_COUNT) * finest.step
        raise InputError(
            f"{format_option_name('time_step', step)} is too fine for {duration:g} s; {min_step:.3g} would work"
        )
    return frames


def _resolve_bands(custom_bands: object, frequency_range: Span) -> Bands:
    """Return the validated bands, clipped to `frequency_range`."""
    bands = resolve_bands(frequency_range[1], custom_bands)
    if reserved_names := [
        name for name in bands if name.endswith("_db") or name in tables.RESERVED_COLUMNS
    ]:
        raise InputError(
            f"a band cannot be named {reserved_names[0]!r}, as the tables have such a column"
        )
    if custom_bands and (
        too_low_names := [name for name, (low, _) in bands.items() if low < frequency_range[0]]
    ):
        raise InputError(
            f"the band {too_low_names[0]} begins below {format_option_name('fmin', frequency_range[0])}"
        )
    return {
        name: (max(low, frequency_range[0]), high)
        for name, (low, high) in bands.items()
        if high > frequency_range[0]
    }


def _check_trial_counts(
    preprocessed: Preprocessed, conditions: pd.DataFrame, trial_events: pd.DataFrame
) -> Preprocessed:
    """Return `preprocessed`, with a warning if any trial was excluded. Raise `InputError` if all were."""
    if not conditions["trials"].any():
        raise InputError("every trial's baseline lies in a bad stretch, or beyond an end")
    used_count = conditions.groupby("condition")["trials"].max().sum()
    if used_count == len(trial_events):
        return preprocessed
    return preprocessed.add_warnings(
        f"{len(trial_events) - used_count} of the {len(trial_events)} trials are left out, for a bad stretch or an end"
    )
