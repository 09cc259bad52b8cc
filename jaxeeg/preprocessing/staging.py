"""A recording's stages: those that the user gives, or those of YASA's classifier."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxeeg.errors import (
    InputError,
    collect_warnings,
    format_install_hint,
    format_option_name,
    warn,
)
from jaxeeg.io.annotations.hypnogram_validation import validate_hypnogram
from jaxeeg.io.annotations.loading import load_recording_stages
from jaxeeg.io.annotations.stages import UNSCORED, normalise_stage
from jaxeeg.io.options import AUTO, ByStage, Reading
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.options import select_options
from jaxeeg.preprocessing.intervals import create_interval_mask
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.preprocessing.quality import assess_quality
from jaxeeg.preprocessing.sleep import Sleep, resolve_stages
from jaxeeg.preprocessing.staging_channels import StagingChannel, select_staging_channels
from jaxeeg.runtime.context import report_progress

_EPOCH, _RATE = 30, 100  # seconds and Hz: the classifier's
_MIN_SECONDS, _RECOMMENDED_SECONDS = 60, 300  # seconds


def open_with_stages(source: Source, options: Mapping[str, object]) -> tuple[Recording, Sleep]:
    """Open `source` with the reading options in `options`, and return it with its sleep stages."""
    return load_sleep_stages(
        open_recording(source, **select_options(Reading, options)), source, options
    )


def load_sleep_stages(
    recording: Recording, source: Source, options: Mapping[str, object]
) -> tuple[Recording, Sleep]:
    """Return `recording` with notes on what was inferred, and the `Sleep` for the `ByStage` entries of `options`."""
    hypnogram: pd.DataFrame | None
    if is_auto(options.get("hypnogram")):
        recording, hypnogram = _classify_stages(recording, source, select_options(Reading, options))
    else:
        recording, hypnogram = load_recording_stages(recording, options)
    return recording, Sleep(
        hypnogram, resolve_stages(hypnogram, select_options(ByStage, options).get("stages"))
    )


def is_auto(hypnogram: object) -> bool:
    """Return whether `hypnogram` requests automatic staging. An existing file of that name takes precedence."""
    return isinstance(hypnogram, str | Path) and str(hypnogram) == AUTO and not Path(AUTO).is_file()


def _classify_stages(
    recording: Recording, source: Source, reading: Reading
) -> tuple[Recording, pd.DataFrame]:
    """Stage the whole file, since the classifier normalises each epoch by the rest of the night."""
    auto = format_option_name("hypnogram", AUTO)
    if recording.trials:
        raise InputError(f"{auto} needs a continuous recording, not trials")
    if recording.file_duration < _MIN_SECONDS:
        raise InputError(
            f"{auto} needs {_MIN_SECONDS} s or more, and {recording.name} has {recording.file_duration:g}"
        )
    try:
        import yasa
    except ImportError:
        raise InputError(
            f"{auto} needs the extra `sleep`; {format_install_hint('sleep')}"
        ) from None
    with collect_warnings():  # the analysis has opened it already
        channels = select_staging_channels(source, reading)
    eeg = channels["eeg"].recording
    signals, bad = zip(*map(_resample_channel, channels.values()), strict=True)
    report_progress("Staging", 0.0)
    info = mne.create_info(list(channels), _RATE, list(channels))
    raw = mne.io.RawArray(np.array(signals) * 1e-6, info, verbose="error")
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")  # scikit-learn's, of the version that saved the classifier
        probabilities = (
            yasa.SleepStaging(raw, **{f"{kind}_name": kind for kind in channels}).predict().proba
        )
    report_progress("Staging", 1.0)
    usable = bad[0][: len(probabilities)] < 0.5
    if not usable.any():
        raise InputError(f"{auto} found no epoch with good signal on {eeg.channels[0]}")
    stages = [normalise_stage(name, {}) for name in probabilities.idxmax(axis=1)]
    table = pd.DataFrame(
        {
            "onset": _EPOCH * np.arange(len(probabilities), dtype=float),
            "duration": float(_EPOCH),
            "stage": np.where(usable, stages, UNSCORED),
            "confidence": np.where(usable, probabilities.max(axis=1), np.nan),
        }
    )
    table = validate_hypnogram(table, auto, recording.get_timeline()).table
    for message in (messages := _list_warnings(channels["eeg"])):
        warn(message)
    names = ", ".join(
        channel.recording.channels[0] + " (inverted)" * (channel.sign < 0)
        for channel in channels.values()
    )
    note = f"the stages are automatic, by the classifier of YASA {yasa.__version__} on {names}"
    return recording.add_warnings(*messages).add_notes(note), table


def _resample_channel(channel: StagingChannel) -> tuple[np.ndarray, np.ndarray]:
    """Return the signal at `_RATE`, interpolated across gaps, and the bad fraction of each epoch."""
    recording = channel.recording
    values = channel.sign * recording.load()[0]
    bad = create_interval_mask(assess_quality(recording).get_bad_intervals(0), len(values))
    missing = np.isnan(values)
    if missing.all():
        values[:] = 0
    elif missing.any():
        values[missing] = np.interp(
            np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing]
        )
    edges = np.arange(0, len(values), _EPOCH * recording.fs).astype(int)
    fractions = np.add.reduceat(bad, edges, dtype=float) / (_EPOCH * recording.fs)
    if recording.fs != _RATE:
        values = mne.filter.resample(values, _RATE, recording.fs, npad="auto", verbose="error")
    length = int(recording.duration // _EPOCH * _EPOCH * _RATE)
    return np.pad(values[:length], (0, max(length - len(values), 0)), "edge"), fractions


def _list_warnings(eeg: StagingChannel) -> list[str]:
    recording = eeg.recording
    reasons = {
        f"{recording.name} is under {_RECOMMENDED_SECONDS // 60} minutes long": recording.duration
        < _RECOMMENDED_SECONDS,
        f"{recording.channels[0]} is not known to be a central channel": not eeg.is_identified,
    }
    return [
        f"the automatic stages are less sure, as {reason}"
        for reason, applies in reasons.items()
        if applies
    ]
