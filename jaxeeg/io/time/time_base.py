"""Alignment of times in any time base to a recording's seconds. All of it goes through `align_times`."""

import datetime
from typing import Literal, NamedTuple

import numpy as np

from jaxeeg.errors import InputError

DAY = 86_400
TimeBase = Literal[
    "seconds",  # from the recording's start
    "samples",  # from the recording's start, counted from 0
    "first_samp",  # MNE's sample indices, which include `Raw.first_samp`
    "annotations",  # MNE's undated seconds, which may include `Raw.first_time`
    "dated",  # seconds since 1970, with no time zone
    "of_day",  # seconds since midnight
    "stamps",  # seconds on the recorder's clock
    "unstated",  # most likely seconds
    "latency",  # seconds, milliseconds, or samples from 1; EEGLAB uses all three
]
_ANONYMISED_DATE = 473_385_600  # 1985-01-01 00:00:00, which an EDF gives for an unknown start
_MIN_INSIDE_FRACTION = 0.9  # of the times, which an interpretation must put inside the recording
_MIN_COVERED_FRACTION = 0.05  # of the recording, which times not in seconds must reach


class TimestampMap(NamedTuple):
    """The recorder's `timestamps` at selected `times` of the recording, both in seconds."""

    timestamps: np.ndarray
    times: np.ndarray
    label: str = ""  # the column's name


class Timeline(NamedTuple):
    """The metadata needed to align times to a recording, whose seconds count from the file's first sample."""

    fs: float
    duration: float
    date: float | None = None  # of the first sample, in seconds since 1970
    first_time: float = 0.0  # `Raw.first_time`
    timestamps: TimestampMap | None = None
    annotation_onsets: tuple[float, ...] = ()  # in seconds
    is_complete: bool = True  # if False, `duration` is a lower bound and implies no unit


class Times(NamedTuple):
    """Time values in the time base of their source."""

    values: np.ndarray
    base: TimeBase = "seconds"
    label: str = ""  # the column's name
    origin: float = 0.0  # for "dated": the zero time, used if alignment by date fails
    spans_recording: bool = False  # if True, the first time is an estimate of the recording's start
    date_offsets: tuple[float, ...] = ()  # seconds to add under other orders of day and month


class AlignedTimes(NamedTuple):
    """Times in the recording's seconds, with what was inferred to align them."""

    seconds: np.ndarray
    unit: float = 1.0  # seconds per unit of the original values, for durations
    inferred: str = ""  # a note on what was inferred, if anything
    is_uncertain: bool = False


def convert_to_unix_time(date: datetime.datetime | None) -> float | None:
    """Return the wall-clock time in seconds since 1970, ignoring the time zone, which EEG formats lack."""
    return None if date is None else date.replace(tzinfo=datetime.UTC).timestamp()


def convert_to_datetime(seconds: float) -> datetime.datetime:
    """Invert `convert_to_unix_time`. On Windows, `fromtimestamp` rejects dates before 1970."""
    return datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(seconds=seconds)


def align_times(times: Times, timeline: Timeline | None, name: str) -> AlignedTimes:
    """Return `times` in the recording's seconds. Times that may count samples need a `timeline`."""
    values = times.values
    if times.base == "seconds" or not len(values):
        return AlignedTimes(values)
    if times.base in ("dated", "of_day"):
        return _align_by_date(times, timeline, name)
    if timeline is None:
        if times.base in ("samples", "first_samp", "latency"):
            raise InputError(
                f"{name} may count samples, so it needs its recording; or give a column `onset (s)`"
            )
        return AlignedTimes(values)
    if times.base in ("samples", "first_samp"):
        first = timeline.first_time * (times.base == "first_samp")
        return AlignedTimes(
            values / timeline.fs - first,
            1 / timeline.fs,
            f"{name} counts samples at {timeline.fs:g} Hz",
        )
    if times.base == "annotations":
        return _align_undated(values, timeline, name)
    if times.base == "stamps" and timeline.timestamps:
        return AlignedTimes(_align_by_timestamps(values, timeline.timestamps))
    return (
        _align_by_inferred_unit(times, timeline, name)
        if timeline.is_complete or times.base == "latency"
        else AlignedTimes(values)
    )


def _compute_inside_fraction(seconds: np.ndarray, timeline: Timeline) -> float:
    """Return the fraction of `seconds` that lie inside the recording."""
    return float(np.mean((seconds >= -1 / timeline.fs) & (seconds <= timeline.duration)))


def _align_by_timestamps(values: np.ndarray, timestamp_map: TimestampMap) -> np.ndarray:
    """Interpolate timestamps to the recording's seconds, and extrapolate with slope 1."""
    return (
        np.interp(values, timestamp_map.timestamps, timestamp_map.times)
        + values
        - np.clip(values, *timestamp_map.timestamps[[0, -1]])
    )


def _align_undated(values: np.ndarray, timeline: Timeline, name: str) -> AlignedTimes:
    """Align undated annotations. A Raw's onsets include its `first_time`, but newly created ones do not."""
    if not timeline.first_time:
        return AlignedTimes(values)
    shifted, onsets = values - timeline.first_time, np.round(timeline.annotation_onsets, 4)
    shifted_matches, unshifted_matches = (
        np.isin(onset_times.round(4), onsets).sum() for onset_times in (shifted, values)
    )
    if (shifted_matches, _compute_inside_fraction(shifted, timeline)) > (
        unshifted_matches,
        _compute_inside_fraction(values, timeline),
    ):
        return AlignedTimes(
            shifted,
            1,
            f"the times of {name} count from {timeline.first_time:g} s before the Raw's first sample",
        )
    return AlignedTimes(values, 1, f"the times of {name} count from the Raw's first sample")


def _align_by_date(times: Times, timeline: Timeline | None, name: str) -> AlignedTimes:
    """Align by date, or else by time of day, or else relative to the times' origin or first value."""
    values = np.unwrap(times.values, period=DAY) if times.base == "of_day" else times.values
    start = "their own start" if times.origin else "the first of them"
    relative = AlignedTimes(
        (values - (times.origin or values.min())).round(6),
        1,
        f"the times of {name} count from {start}",
    )
    if timeline is None:
        return relative
    candidates, date = (
        [],
        None if timeline.date == _ANONYMISED_DATE and not times.origin else timeline.date,
    )
    reason = "the recording states no start time"
    if date is not None:
        start_time = convert_to_datetime(date).strftime("%H:%M:%S")
        reason = f"they all miss the recording, which starts at {start_time}"
        values = min(
            (values + shift for shift in (0, *times.date_offsets)), key=lambda v: abs(v[0] - date)
        )
        elapsed = (values - date).round(6)  # the precision of a date in float64
        if (
            timeline.timestamps
            and times.base == "dated"
            and abs(timeline.timestamps.timestamps[0] - date) < 1
        ):
            elapsed = _align_by_timestamps(values, timeline.timestamps)
        nearest, days = _shift_to_first_day(elapsed, timeline)
        prefix, start_note = f"{name} is placed by its", f"; the recording starts at {start_time}"
        if times.base == "dated":
            has_same_origin = abs(times.origin + timeline.first_time - date) < 1e-3
            candidates.append(
                AlignedTimes(elapsed, 1, "" if has_same_origin else f"{prefix} date{start_note}")
            )
        # A date within the first day of 1970 stands for a time of day alone.
        is_other_day = times.base == "dated" and bool(date > DAY) and not 0 < times.origin < DAY
        note = f"{prefix} time of day{start_note}" + ", on another date" * is_other_day
        note += f"; it fits {days} of its days, and the first is taken" * (days > 1)
        candidates.append(AlignedTimes(nearest, 1, note, is_other_day or days > 1))
    if times.base == "of_day" and (
        _compute_inside_fraction(values, timeline) >= _MIN_INSIDE_FRACTION or values.min() == 0
    ):
        candidates.append(
            AlignedTimes(values, 1, f"the times of {name} are taken as elapsed from the start")
        )
        if values.min() == 0:  # 0 is more likely the start than midnight
            candidates.sort(
                key=lambda candidate: -_compute_inside_fraction(candidate.seconds, timeline)
            )
    for candidate in candidates:
        if (
            candidate.seconds.min() <= timeline.duration
            and candidate.seconds.max() >= -1 / timeline.fs
        ):
            return candidate
    if not (times.origin or times.spans_recording):
        raise InputError(
            f"the clock times of {name} cannot be placed, as {reason}; give seconds from its start"
        )
    first = timeline.first_time if times.origin and date is None else 0.0
    return AlignedTimes(
        relative.seconds - first,
        1,
        f"{relative.inferred}, as {reason}",
        date is not None or not times.origin,
    )


def _shift_to_first_day(elapsed: np.ndarray, timeline: Timeline) -> tuple[np.ndarray, int]:
    """Shift `elapsed` by whole days to the first day on which it fits. Also return how many days fit."""
    nearest = elapsed - DAY * np.round(
        (elapsed.min() + elapsed.max() - timeline.duration) / 2 / DAY
    )
    max_days = int(timeline.duration // DAY) + 1
    candidates = (nearest + DAY * day for day in range(-max_days, max_days + 1))
    matches = [
        candidate
        for candidate in candidates
        if _compute_inside_fraction(candidate, timeline) >= _MIN_INSIDE_FRACTION
    ]
    return matches[0] if matches else nearest, len(matches)


def _align_by_inferred_unit(times: Times, timeline: Timeline, name: str) -> AlignedTimes:
    """Align times that have no unit, by the only unit that puts them inside the recording."""
    values, is_latency = times.values, times.base == "latency"
    candidates = {
        "seconds": AlignedTimes(values),
        "milliseconds": AlignedTimes(values / 1e3, 1e-3),
        "samples": AlignedTimes((values - is_latency) / timeline.fs, 1 / timeline.fs),
    }
    if timeline.fs == 1000 and not is_latency:
        del candidates["samples"]
    timestamp_kind = "time stamps on the recorder's clock"
    if timeline.timestamps and abs(timeline.timestamps.timestamps[0]) > 1 / timeline.fs:
        options = [
            AlignedTimes(_align_by_timestamps(values * unit, timeline.timestamps), unit)
            for unit in (1, 1e-3, 1e-6, 1e-9)
        ]
        candidates[timestamp_kind] = max(
            options, key=lambda candidate: _compute_inside_fraction(candidate.seconds, timeline)
        )
    elif timeline.date is not None and values.min() > 1e8:
        return _align_by_date(times._replace(base="dated"), timeline, name)
    matches = [
        kind
        for kind, (seconds, *_) in candidates.items()
        if _compute_inside_fraction(seconds, timeline) >= _MIN_INSIDE_FRACTION
        and (
            kind in ("seconds", timestamp_kind)
            or seconds.max() >= _MIN_COVERED_FRACTION * timeline.duration
        )
    ]
    label = times.label.casefold()
    is_timestamp_column = "stamp" in label or (
        timeline.timestamps is not None and label == timeline.timestamps.label.casefold() != ""
    )
    if timestamp_kind in matches and (is_timestamp_column or "seconds" not in matches):
        matches = [timestamp_kind]
    elif (
        not matches
        or ("seconds" in matches and not is_latency)
        or (_compute_inside_fraction(values, timeline) > 0.5 and not is_latency)
    ):
        note = (
            f"the times of {name} are taken as seconds from the start, and not as {timestamp_kind}"
        )
        return AlignedTimes(values, 1, note if timestamp_kind in matches else "")
    if (
        len(matches) > 1
        and np.ptp([candidates[kind].seconds.max() for kind in matches]) > 2 / timeline.fs
    ):
        raise InputError(
            f"the unit of the times in {name} is in doubt: they fit the recording as {' and as '.join(matches)}; "
            "state it in the header, as in `onset (ms)`, `onset (s)` or `sample`"
        )
    unit_note = f"{name} states no unit; its times are taken as {matches[0]}"
    return candidates[matches[0]]._replace(
        inferred=unit_note, is_uncertain=matches[0] in ("milliseconds", "samples")
    )
