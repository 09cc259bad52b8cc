"""Opens a baseline, which is an interval of the recording or another recording, and matches its channels."""

import os
from typing import Any

import mne
import numpy as np

from jaxeeg.analysis.changes import scoring
from jaxeeg.analysis.changes.options import (
    MIN_BASELINE_SECONDS,
)
from jaxeeg.errors import InputError, collect_warnings, format_option_name
from jaxeeg.io.channels.names import normalise_channel_name
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.options import validate_interval
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.preprocessing.pipeline import Preprocessed, format_reasons, preprocess


def open_baseline(
    baseline: Any, source: Source, recording: Recording, read_options: Reading
) -> tuple[Recording, str]:
    """Return the baseline as a recording, and its description for the report."""
    uncropped_options = read_options | Reading(start=None, stop=None)
    if isinstance(baseline, str) and not os.path.exists(baseline) and ":" in baseline:  # noqa: PTH110
        baseline = validate_interval("baseline", baseline)
    if isinstance(baseline, str | os.PathLike | mne.io.BaseRaw):
        baseline_recording = open_recording(baseline, **uncropped_options)
        return baseline_recording, f"the baseline in {baseline_recording.name}"
    if np.shape(baseline) != (2,):
        array_options = Reading(fs=recording.fs, unit=read_options.get("unit"))
        baseline_recording = open_recording(
            baseline,
            **(
                uncropped_options
                if isinstance(source, np.ndarray)
                else uncropped_options | array_options | {"channels": None}
            ),
        )
        if len(baseline_recording.channels) != len(recording.channels):
            raise InputError(
                f"{format_option_name('baseline')} has {len(baseline_recording.channels)} rows, and the "
                f"recording {len(recording.channels)} channels"
            )
        return baseline_recording.replace(channels=recording.channels), "the baseline"
    start, stop = validate_interval("baseline", baseline, 0, recording.file_duration + 1)
    if not recording.offset <= start < stop <= recording.offset + recording.duration + 1:
        with collect_warnings():
            recording = open_recording(source, **uncropped_options)
    return recording.crop(start, stop), f"the baseline at {start:g}–{stop:g} s"


def match_baseline_channels(
    preprocessed: Preprocessed, baseline_recording: Recording
) -> tuple[Preprocessed, dict[str, np.ndarray]]:
    """Return `preprocessed` without the channels that have no baseline, and the baseline signals by channel name."""
    if baseline_recording.duration < MIN_BASELINE_SECONDS:
        raise InputError(
            f"{format_option_name('baseline')} is too short: it has {baseline_recording.duration:.3g} s, "
            f"and needs {MIN_BASELINE_SECONDS:g}"
        )
    if baseline_recording.unit != preprocessed.recording.unit:
        raise InputError(
            f"{format_option_name('baseline')} is in {baseline_recording.unit}, "
            f"and the recording in {preprocessed.recording.unit}"
        )
    with collect_warnings():  # unusable channels are reported below
        baseline = preprocess(
            baseline_recording, preprocessed.fs, scoring.REQUIRED_FREQUENCY, MIN_BASELINE_SECONDS
        )
    if abs(baseline.fs / preprocessed.fs - 1) > 0.01:
        raise InputError(
            f"the rates of {format_option_name('baseline')} and the recording, "
            f"{baseline_recording.fs:g} and {preprocessed.recording.fs:g} Hz, "
            f"must be equal, or both {scoring.MODEL_RATE:g} Hz or more"
        )
    signals_by_name = dict(zip(baseline.channels, baseline.signals, strict=True))
    signals_by_name = {
        normalise_channel_name(name): signal for name, signal in signals_by_name.items()
    } | signals_by_name
    signals = {
        name: signals_by_name.get(name, signals_by_name.get(normalise_channel_name(name)))
        for name in preprocessed.channels
    }
    drop_reasons = {
        name: f"in the baseline it is {baseline.skipped.get(name, 'missing')}"
        for name, signal in signals.items()
        if signal is None
    }
    if signals and len(drop_reasons) == len(signals):
        raise InputError(f"no channel has a baseline: {format_reasons(drop_reasons)}")
    return preprocessed.drop_channels(drop_reasons), {
        name: signal for name, signal in signals.items() if signal is not None
    }
