"""The metadata that every result stores about its recording: provenance and signal quality."""

from typing import TypedDict

import numpy as np
import pandas as pd

from jaxeeg.errors import warn
from jaxeeg.io.options import Reading
from jaxeeg.io.recording import UNCALIBRATED
from jaxeeg.io.time.time_base import DAY
from jaxeeg.preprocessing.artefacts import find_artefacts
from jaxeeg.preprocessing.electrodes import format_bad_channel_hint
from jaxeeg.preprocessing.intervals import compute_min_max_envelope, estimate_robust_std
from jaxeeg.preprocessing.passband import Passband, describe_passbands
from jaxeeg.preprocessing.pipeline import Preprocessed, format_reasons
from jaxeeg.preprocessing.resampling import PASSBAND
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.preprocessing.sleep_statistics import compute_sleep_statistics
from jaxeeg.runtime.context import get_precision

TRACE_VALUES = 4_000_000  # kept for the figures, over all channels


class SourceMetadata(TypedDict, total=False):
    name: str
    fs: float
    start: float
    duration: float
    fingerprint: str | None
    read_with: Reading
    left_out: dict[str, str]  # channel: reason
    time_of_day: float  # of the first sample, in seconds. The date could identify the subject.
    first_time: float  # of a cropped Raw
    marked: list[float]  # with that, some onsets of its annotations
    types: dict[str, str]  # of the channels that are not "eeg"


class QualityMetadata(TypedDict):
    bad_percent: float  # of the time, on the mean channel
    artefact_percent: dict[str, float]  # of each channel's power
    size: float  # the median channel's robust standard deviation


class Metadata(TypedDict, total=False):
    source: SourceMetadata
    unit: str
    channels: list[str]
    skipped: dict[str, str]
    bad_channels: dict[str, str]  # that were analysed all the same: why they are bad
    interpolated: dict[str, str]  # why they were bad
    passbands: dict[str, tuple[float, float | None]]  # of the channels that came filtered
    warnings: list[str]
    inferred: list[str]
    model_rate: float
    precision: str
    quality: QualityMetadata
    stages: list[str]  # if only these were used


def collect_metadata(
    preprocessed: Preprocessed,
) -> tuple[Metadata, dict[str, pd.DataFrame], dict[str, np.ndarray]]:
    """Return the metadata, the tables of bad intervals, artefacts and sleep, and the signal for the figures."""
    if bad := _get_bad_channels(preprocessed):
        warning = f"bad channels, which no headline is about: {format_reasons(bad)}; {format_bad_channel_hint()}"
        preprocessed = preprocessed.add_warnings(warning)
    quality, tables = _summarise_quality(preprocessed)
    return _collect_provenance(preprocessed) | quality, tables, _create_trace(preprocessed)


def _get_bad_channels(preprocessed: Preprocessed) -> dict[str, str]:
    faulty = preprocessed.recording.faulty
    return {name: faulty[name] for name in preprocessed.channels if name in faulty}


def _collect_provenance(preprocessed: Preprocessed) -> Metadata:
    recording, extra = preprocessed.recording, SourceMetadata()
    if recording.date is not None:
        extra["time_of_day"] = recording.date % DAY
    if recording.first_time:
        extra |= {
            "first_time": recording.first_time,
            "marked": list(recording.get_timeline().annotation_onsets[:200]),
        }
    if recording.types:
        extra["types"] = recording.types
    passbands = {
        name: preprocessed.passbands.get(name, Passband()) for name in preprocessed.channels
    }
    filter_notes = describe_passbands(
        recording, passbands, min(PASSBAND * preprocessed.fs, 0.35 * recording.fs)
    )
    return {
        "source": {
            "name": recording.name,
            "fs": recording.fs,
            "start": recording.offset,
            "duration": recording.duration,
            "fingerprint": recording.fingerprint,
            "read_with": recording.read_with,
            "left_out": recording.left_out,
            **extra,
        },
        "unit": recording.unit or UNCALIBRATED,
        "channels": preprocessed.channels,
        "skipped": preprocessed.skipped,
        "bad_channels": _get_bad_channels(preprocessed),
        "interpolated": recording.interpolated,
        "passbands": {
            name: passband for name, passband in passbands.items() if passband != Passband()
        },
        "warnings": recording.warnings,
        "inferred": recording.inferred + filter_notes,
        "model_rate": preprocessed.fs,
        "precision": get_precision(),
    }


def _summarise_quality(preprocessed: Preprocessed) -> tuple[Metadata, dict[str, pd.DataFrame]]:
    """Return the quality metadata and tables. Warn of artefacts, unless `eog` or `reject` was given."""
    recording, (hypnogram, stages) = preprocessed.recording, preprocessed.sleep
    artefacts = preprocessed.artefacts or find_artefacts(
        recording, preprocessed.channels, preprocessed.signals, preprocessed.fs
    )
    used = preprocessed.compute_stage_masks()[ALL] if stages else slice(None)
    bad = [np.isnan(signal[used]).mean() for signal in preprocessed.signals]
    percents = {
        name: round(100 * fraction, 1) for name, fraction in artefacts.power_fractions.items()
    }
    size = float(np.median([estimate_robust_std(signal) for signal in preprocessed.signals] or 0))
    metadata: Metadata = {
        "quality": {
            "bad_percent": 100 * float(np.mean(bad or 1)),
            "artefact_percent": percents,
            "size": size,
        }
    }
    if not {"eog", "reject"} & recording.read_with.keys() and (
        warning := artefacts.create_warning()
    ):
        warn(warning)
        metadata["warnings"] = [*recording.warnings, warning]
    if stages:
        metadata["stages"] = stages
    tables = {"bad": preprocessed.bad, "artefacts": artefacts.table}
    if hypnogram is not None:
        tables["hypnogram"] = hypnogram
        if len(row := compute_sleep_statistics(hypnogram, recording.offset, recording.duration)):
            tables["sleep"] = row
    return metadata, tables


def _create_trace(preprocessed: Preprocessed) -> dict[str, np.ndarray]:
    """Return the signal, or its min-max envelope if it has more than `TRACE_VALUES` values."""
    count = len(preprocessed.signals)
    decimation = -(-preprocessed.length * count // TRACE_VALUES)
    if decimation <= 1:
        trace = np.array(preprocessed.signals, np.float32).reshape(count, preprocessed.length)
        return {"trace": trace, "trace_step": np.array(1 / preprocessed.fs)}
    envelopes = [compute_min_max_envelope(signal, decimation) for signal in preprocessed.signals]
    return {"trace": np.array(envelopes), "trace_step": np.array(decimation / preprocessed.fs)}
