"""Cuts Epochs, or a recording with or without events, into trials at the model's rate."""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.analysis.conditions import select_trial_events
from jaxeeg.analysis.connectivity.options import WINDOW
from jaxeeg.analysis.connectivity.overlap import locate_epochs
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.recording import MAX_LOADED_VALUES, Annotation, Recording, Trials
from jaxeeg.io.source_types import EventSource
from jaxeeg.io.trials import separate_trials
from jaxeeg.options import Span
from jaxeeg.preprocessing.artefacts import find_artefacts
from jaxeeg.preprocessing.intervals import get_event_intervals
from jaxeeg.preprocessing.pipeline import MIN_GOOD_SECONDS, Preprocessed, preprocess
from jaxeeg.preprocessing.resampling import compute_rate_ratio

_MIN_VALID_RATIO = 0.5  # of a channel's valid samples to the median channel's


class Timing(NamedTuple):
    """Where each trial lies, in samples at the model's rate, on a time base that keeps their overlaps."""

    starts: np.ndarray  # integers
    jitter: np.ndarray  # by how much the event is later than `starts` implies
    offsets: np.ndarray  # likewise for the samples, as each epoch is resampled from its own start


class TrialSet(NamedTuple):
    preprocessed: Preprocessed
    trials: np.ndarray  # (trials, channels, samples), NaN where bad
    start: float  # the first sample's time
    labels: np.ndarray | None = None  # each trial's condition; None for a continuous recording
    timing: Timing | None = None

    def drop_channels(self, reasons: dict[str, str]) -> "TrialSet":
        if not reasons:
            return self
        is_kept = [name not in reasons for name in self.preprocessed.channels]
        remaining = self.preprocessed.drop_channels(reasons).require_channels()
        return self._replace(preprocessed=remaining, trials=self.trials[:, is_kept])

    def add_warnings(self, warning: str) -> "TrialSet":
        return self._replace(preprocessed=self.preprocessed.add_warnings(warning))


def cut_trials(
    recording: Recording, events: EventSource | None, window: Span | None, rate: float, fmax: float
) -> TrialSet:
    """Preprocess and cut `recording`. A mostly bad channel is dropped, since its gaps would apply to all."""
    if window and not -np.inf < window[0] < window[1] < np.inf:
        raise InputError(
            f"{format_option_name('window')} must rise, not {window[0]:g}:{window[1]:g}"
        )
    if recording.trials:
        trial_set = _convert_epochs(recording, recording.trials, events, window, rate, fmax)
    elif events is not None:
        trial_set = _cut_at_events(recording, events, window or WINDOW, rate, fmax)
    elif window:
        raise InputError(
            f"{format_option_name('window')} is in seconds from {format_option_name('events')}; for a stretch of the "
            f"recording, give {format_option_name('start')} and {format_option_name('stop')}"
        )
    else:
        preprocessed = preprocess(recording, rate, fmax).require_channels()
        trial_set = TrialSet(
            preprocessed, np.stack(preprocessed.signals)[None], preprocessed.seconds(0)
        )
    valid_fractions = np.isfinite(trial_set.trials).mean(axis=(0, 2))
    channel_validity = zip(
        trial_set.preprocessed.channels,
        valid_fractions,
        valid_fractions < _MIN_VALID_RATIO * np.median(valid_fractions),
        strict=True,
    )
    return trial_set.drop_channels(
        {
            name: f"bad {1 - fraction:.0%} of the time"
            for name, fraction, is_low in channel_validity
            if is_low
        }
    )


def _cut_at_events(
    recording: Recording, events: EventSource, window: Span, rate: float, fmax: float
) -> TrialSet:
    recording, event_table = select_trial_events(recording, events)
    if len(event_table) * len(recording.channels) * np.ptp(window) * rate > MAX_LOADED_VALUES:
        raise InputError(
            f"{len(event_table)} trials of {np.ptp(window):g} s are too many samples; shorten "
            f"{format_option_name('window')}, or lower {format_option_name('fmax')}"
        )
    starts = np.round(
        (event_table["onset"].to_numpy() + window[0] - recording.offset) * recording.fs
    )
    intervals = starts.astype(int), max(round(np.ptp(window) * recording.fs), 2)
    preprocessed = preprocess(recording, rate, fmax, trials=intervals).require_channels()
    positions = (event_table["onset"].to_numpy() - preprocessed.seconds(0)) * preprocessed.fs
    first, last = (round(edge * preprocessed.fs) for edge in window)
    trials = _extract_trials(
        preprocessed, np.round(positions).astype(int) + first, last - first + 1
    )
    labels = event_table["trial_type"].to_numpy(str)
    timing = Timing(
        np.round(positions).astype(int), positions - np.round(positions), np.zeros(len(positions))
    )
    return TrialSet(preprocessed, trials, first / preprocessed.fs, labels, timing)


def _convert_epochs(
    recording: Recording,
    epochs: Trials,
    events: EventSource | None,
    window: Span | None,
    rate: float,
    fmax: float,
) -> TrialSet:
    """Preprocess epochs as one recording with gaps, in which each starts on a sample at the model's rate."""
    count, ratio = len(epochs.events), compute_rate_ratio(recording.fs, rate)
    length = recording.length // count
    separated = separate_trials(recording, epochs, ratio.denominator)
    separated, event_table = select_trial_events(
        separated.replace(annotations=_move_events_to_starts(separated, epochs)), events
    )
    min_duration = min(MIN_GOOD_SECONDS, length / recording.fs / 2)
    epoch_starts = np.linspace(0, separated.length - length, count).round().astype(int)
    preprocessed = preprocess(
        separated, rate, fmax, min_duration, (epoch_starts, length)
    ).require_channels()
    fs, samples = preprocessed.fs, int(length * ratio)
    first, last = 0, samples - 1
    if window:
        first, last = (round((edge - epochs.tmin) * fs) for edge in window)
        if first < -1 or last > samples + 1:
            raise InputError(
                f"{format_option_name('window')} must lie within the epochs: {epochs.tmin:g} to "
                f"{epochs.tmin + (length - 1) / recording.fs:g} s"
            )
        first, last = max(first, 0), min(last, samples - 1)
    starts = np.round(event_table["onset"].to_numpy() * fs).astype(int)
    trials = _extract_trials(preprocessed, starts + first, last - first + 1)

    split_by_epoch = partial(
        _split_by_epoch,
        starts=epoch_starts / recording.fs,
        length=length / recording.fs,
        tmin=epochs.tmin,
    )
    artefacts = find_artefacts(separated, preprocessed.channels, preprocessed.signals, fs)
    concatenated = (
        _extract_trials(preprocessed, starts, samples).swapaxes(0, 1).reshape(trials.shape[1], -1)
    )
    preprocessed = dataclasses.replace(
        preprocessed,
        recording=recording.replace(warnings=separated.warnings, inferred=separated.inferred),
        signals=list(concatenated),
        bad=split_by_epoch(preprocessed.bad),
        artefacts=artefacts._replace(table=split_by_epoch(artefacts.table)),
    )
    labels = event_table["trial_type"].to_numpy(str)
    indices = np.searchsorted(epoch_starts / recording.fs, (starts - 1) / fs)
    positions = locate_epochs(trials, labels, np.argsort(epochs.events[indices, 0], kind="stable"))
    jitter = positions - np.round(positions)
    timing = Timing(np.round(positions).astype(int), jitter, jitter)
    return TrialSet(preprocessed, trials, epochs.tmin + first / fs, labels, timing)


def _split_by_epoch(
    table: pd.DataFrame, starts: np.ndarray, length: float, tmin: float
) -> pd.DataFrame:
    """Clip the intervals in `table` to each epoch, with onsets in seconds from the epoch's event."""
    intervals = get_event_intervals(table)
    first, last = (
        np.searchsorted(starts + length, intervals[:, 0] + 1e-9),
        np.searchsorted(starts, intervals[:, 1] - 1e-9),
    )
    rows = np.repeat(np.arange(len(table)), np.maximum(last - first, 0))
    epoch = first[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
    onsets, ends = np.clip(intervals[rows] - starts[epoch, None], 0, length).T
    clipped = table.iloc[rows].assign(onset=tmin + onsets, duration=ends - onsets, epoch=epoch)
    return clipped.reset_index(drop=True)


def _move_events_to_starts(separated: Recording, epochs: Trials) -> list[Annotation]:
    """Return the annotations with each event moved to its epoch's first sample, as it may lie outside the epoch."""
    return [
        annotation
        if annotation.duration
        else annotation._replace(onset=round(annotation.onset + epochs.tmin, 9) + 0.0)
        for annotation in separated.annotations
    ]


def _extract_trials(preprocessed: Preprocessed, starts: np.ndarray, length: int) -> np.ndarray:
    """Return (trials, channels, `length`) from the samples `starts`, with NaN outside the recording."""
    indices = starts[:, None] + np.arange(length)
    trials = np.stack(
        [signal.take(indices, mode="clip") for signal in preprocessed.signals], axis=1
    )
    return np.where(((indices >= 0) & (indices < preprocessed.length))[:, None], trials, np.nan)
