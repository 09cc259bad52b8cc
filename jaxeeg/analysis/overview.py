"""What was read from a file, for `jaxeeg info`."""

from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxeeg.errors import collect_warnings, warn
from jaxeeg.io.annotations.loading import load_recording_events
from jaxeeg.io.options import InfoKeywords, Reading
from jaxeeg.io.read import Source
from jaxeeg.io.recording import UNCALIBRATED, Recording
from jaxeeg.io.source_types import EventSource
from jaxeeg.io.time.time_base import DAY, convert_to_datetime
from jaxeeg.io.time.timing import UnknownRateError
from jaxeeg.options import select_options
from jaxeeg.preprocessing.loading import open_any
from jaxeeg.preprocessing.passband import find_passbands
from jaxeeg.preprocessing.pipeline import MARKED_BAD, MIN_GOOD_SECONDS
from jaxeeg.preprocessing.quality import assess_quality
from jaxeeg.preprocessing.staging import load_sleep_stages
from jaxeeg.results.storage import convert_to_jsonable


class Overview(TypedDict, total=False):
    file: str
    fs: float | None  # None if unknown; the fields that depend on it are then omitted
    fs_source: str
    channels: list[str]
    unit: str
    samples: int
    gap_samples: int
    duration: float
    left_out: dict[str, str]
    annotations: dict[str, int]
    bad_channels: dict[str, str]
    passbands: dict[str, tuple[float, float | None]]  # in Hz, with None for no low-pass
    bad_percent: float
    bad_stretches: list["BadInterval"]
    warnings: list[str]
    inferred: list[str]
    start: str  # the date and time
    trials: int
    events: dict[str, "EventExtent"]  # by type
    stages: dict[str, "EventExtent"]


class EventExtent(TypedDict):
    """The count and the time range of one type of event, in the recording's seconds."""

    count: int
    first: float
    last: float  # the last one's end
    seconds: float  # in all


class BadInterval(TypedDict):
    onset: float
    duration: float
    channel: str
    reason: str


def create_overview(
    source: Source, events: EventSource | None = None, **given: Unpack[InfoKeywords]
) -> Overview:
    """Return the rate, channels, unit, length, annotations and bad intervals, and the extents of events
    and stages.
    """
    reading = select_options(Reading, given)
    try:
        recording = open_any(source, **reading)
    except UnknownRateError as error:
        return _describe_without_rate(source, reading, str(error))
    optional_fields: Overview = {}
    if recording.trials:
        optional_fields["trials"] = len(recording.trials.events)
    if recording.date is not None:
        start = convert_to_datetime(recording.date)
        optional_fields["start"] = start.strftime(
            "%H:%M:%S" if recording.date < DAY else "%Y-%m-%d %H:%M:%S"
        )
    if events is not None:
        recording, annotations = load_recording_events(recording, events)
        optional_fields["events"] = _summarise_extents(annotations, "trial_type")
    recording, (stages, _) = load_sleep_stages(recording, source, given)
    if stages is not None:
        optional_fields["stages"] = _summarise_extents(stages, "stage")
    return _describe_recording(recording) | optional_fields


def _summarise_extents(table: pd.DataFrame, column: str) -> dict[str, EventExtent]:
    groups = table.assign(end=table["onset"] + table["duration"]).groupby(
        table[column].replace("", "event"), sort=False
    )
    extents = groups.agg(
        count=("onset", "size"),
        first=("onset", "min"),
        last=("end", "max"),
        seconds=("duration", "sum"),
    )
    return convert_to_jsonable(extents.to_dict("index"))


def _describe_without_rate(source: Source, reading: Reading, reason: str) -> Overview:
    with collect_warnings():  # warnings would refer to the placeholder rate
        recording = open_any(source, **reading | Reading(fs=1000, start=None, stop=None))
    warn(reason)
    gaps = round(
        sum(
            annotation.duration
            for annotation in recording.annotations
            if annotation.text == "BAD_gap"
        )
        * recording.fs
    )
    return {
        "file": recording.name,
        "fs": None,
        "channels": recording.channels,
        "unit": recording.unit or UNCALIBRATED,
        "samples": recording.length - gaps,
        "left_out": recording.left_out,
        "warnings": [reason],
    }


def _describe_recording(recording: Recording) -> Overview:
    quality = assess_quality(recording)
    bad = quality.table(recording)
    gaps = int(np.diff(quality.bad[0].get("gap", np.empty((0, 2)))).sum())
    bad_fractions = [
        np.diff(quality.get_bad_intervals(row)).sum() / recording.length
        for row in range(len(quality.bad))
    ]
    min_good_fraction = min(MIN_GOOD_SECONDS / recording.duration, 0.5)
    passbands = find_passbands(recording, quality)
    bad_channels = recording.faulty | dict.fromkeys(recording.marked_bad, MARKED_BAD)
    bad_channels |= {
        name: bad[bad["channel"] == name].groupby("reason")["duration"].sum().idxmax()
        for name, bad_fraction in zip(recording.channels, bad_fractions, strict=True)
        if 1 - bad_fraction < min_good_fraction
    }
    texts, counts = np.unique(
        [annotation.text for annotation in recording.annotations], return_counts=True
    )
    return convert_to_jsonable(
        {
            "file": recording.name,
            "fs": float(recording.fs),
            "fs_source": recording.rate_source,
            "channels": recording.channels,
            "unit": recording.unit,
            "samples": recording.length - gaps,
            "gap_samples": gaps,
            "duration": recording.duration,
            "left_out": recording.left_out,
            "annotations": dict(zip(texts, counts, strict=True)),
            "bad_channels": bad_channels,
            "passbands": passbands,
            "bad_percent": 100 * float(np.mean(bad_fractions)),
            "bad_stretches": bad.to_dict("records"),
            "warnings": recording.warnings,
            "inferred": recording.inferred,
        }
    )
