"""Validation of every hypnogram, regardless of its source."""

import re

import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.annotations.alignment import AlignedTable
from jaxeeg.io.annotations.stages import STAGES, is_stage, recognise_stage
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.text.dialect import is_number
from jaxeeg.io.time.time_base import Timeline

EPOCH_LENGTHS = (30, 20, 60, 15, 10, 5, 4, 2, 1)  # seconds, the most common first
_MAX_UNCOVERED_SECONDS = 60.0  # of the recording or the hypnogram, without a warning
_ROUNDING_SECONDS = 1.001  # clock times and inclusive ends are off by up to one second
_LIGHTS_EVENT = re.compile(r"lights?[ _-]?(on|off|out)", re.I)
# A row that overlaps one of a lower rank is an event, and not a stage.
_STAGE, _NUMBER, _COARSE_STAGE, _UNSCORED, _UNKNOWN = range(5)


def validate_hypnogram(
    table: pd.DataFrame, name: str, timeline: Timeline | None, epoch: float | None = None
) -> AlignedTable:
    """Return the stages in order of time, with no overlap, and the notes and warnings on them.

    `table` has the columns onset, duration and stage, in seconds. A duration of 0 lasts until the
    next stage. Rows that are events, such as arousals, are removed.

    Raises:
        InputError: If two different stages overlap, or if no stage lies in the recording.
    """
    if table.empty:
        raise InputError(f"{name} holds no stage with an onset")
    table = table.sort_values("onset", kind="stable", ignore_index=True)
    ranks = table["stage"].map({label: _rank_label(label) for label in table["stage"].unique()})
    table, notes = _correct_duration_unit(table, ranks.to_numpy() < _UNKNOWN, name)
    is_event, warnings = _find_events(table, ranks.to_numpy()), []
    if is_event.any():
        warnings.append(
            f"{name} has {format_count(is_event.sum(), 'event')} other than stages, left out: "
            f"{format_list(list(table['stage'][is_event].unique()), 5)}"
        )
    table = _remove_overlaps(_fill_durations(table[~is_event], timeline, epoch), name)
    unknown = sorted(label for label in table["stage"].unique() if not is_stage(label))
    if (
        unknown
        and all(map(is_number, unknown))
        and not any(map(recognise_stage, set(table["stage"])))
    ):
        notes.append(
            f"the stages {format_list(unknown)} stay numbers; {format_option_name('stage_codes')} names them"
        )
    elif unknown:
        warnings.append(
            f"{name} has the unknown stages {format_list(unknown)}, so it gives no sleep statistics; "
            f"name each as in {format_option_name('stage_codes', f'{unknown[0]}=N2')}, with ? for unscored"
        )
    warnings += _check_coverage(table, timeline, name)
    return AlignedTable(table.reset_index(drop=True), tuple(notes), tuple(warnings))


def _rank_label(label: str) -> int:
    if stage := recognise_stage(label):
        return _STAGE if stage in STAGES else _COARSE_STAGE
    return _NUMBER if is_number(label) else _UNSCORED if is_stage(label) else _UNKNOWN


def _correct_duration_unit(
    table: pd.DataFrame, is_known: np.ndarray, name: str
) -> tuple[pd.DataFrame, list[str]]:
    """Correct durations that the onsets show to be in another unit, or to be a marker's length."""
    onsets, durations = table.loc[is_known, ["onset", "duration"]].to_numpy(float).T
    if len(onsets) < 2 or not durations.all():
        return table, []
    ratios = np.diff(onsets) / durations[:-1]
    scale = float(np.median(ratios))
    if np.ptp(durations[:-1]) and np.allclose(ratios, scale, rtol=1e-3) and abs(scale - 1) > 0.5:
        note = f"the durations of {name} are in units of {scale:g} s, as its onsets show"
        return table.assign(duration=table["duration"] * scale), [note]
    if durations.max() <= 1 and scale >= 2:
        note = f"the stages of {name} are markers of 1 s or less, so each lasts until the next"
        return table.assign(duration=0.0), [note]
    return table, []


def _find_events(table: pd.DataFrame, ranks: np.ndarray) -> np.ndarray:
    """Return the mask of the rows that are not stages."""
    onsets, durations = table[["onset", "duration"]].to_numpy(float).T
    ends, is_event = onsets + durations, np.zeros(len(table), bool)
    margins = np.minimum(_ROUNDING_SECONDS, durations / 10)
    for rank in np.unique(ranks)[1:]:
        is_stronger = (ranks < rank) & ~is_event
        latest_ends = np.r_[-np.inf, np.maximum.accumulate(ends[is_stronger])]
        overlaps = latest_ends[np.searchsorted(onsets[is_stronger], ends - margins)]
        is_event |= (ranks == rank) & (
            (overlaps > onsets + margins) | np.isin(onsets, onsets[is_stronger])
        )
    is_unknown = ranks == _UNKNOWN
    if is_unknown.all():
        return is_event
    known_onsets, known_durations = onsets[~is_unknown], durations[~is_unknown]
    if known_durations.any():
        min_duration = min(known_durations[known_durations > 0].min(), EPOCH_LENGTHS[0])
        is_event |= is_unknown & (durations < 0.9 * min_duration)
        is_event |= (ranks == _UNSCORED) & (durations == 0)
    else:  # a stage starts with an epoch, and an event at any time
        offsets = onsets - known_onsets[0]
        for epoch in EPOCH_LENGTHS:
            is_aligned = np.abs(offsets - epoch * np.round(offsets / epoch)) < 0.01
            if is_aligned[ranks < _UNSCORED].all():
                is_event |= (ranks >= _UNSCORED) & ~is_aligned
                break
    event_labels = {*table["stage"][is_event & is_unknown]}
    event_labels.update(filter(_LIGHTS_EVENT.search, table["stage"].unique()))
    return is_event | table["stage"].isin(event_labels).to_numpy()


def _fill_durations(
    table: pd.DataFrame, timeline: Timeline | None, epoch: float | None
) -> pd.DataFrame:
    """Extend each row without a duration to the next onset.

    The last row is one more epoch, or in a list of stage changes lasts to the recording's end.
    """
    onsets, durations = table[["onset", "duration"]].to_numpy(float).T
    distinct_onsets = np.unique(onsets)
    steps = np.diff(distinct_onsets)
    if durations.any():
        last_duration = np.median(durations[durations > 0])
    elif len(steps) and np.ptp(steps) < 1e-3 and steps[0] <= max(EPOCH_LENGTHS):
        last_duration = steps[0]
    elif timeline:
        last_duration = max(timeline.duration - onsets[-1], 0)
    else:
        last_duration = epoch or EPOCH_LENGTHS[0]
    until_next = np.r_[steps, last_duration][np.searchsorted(distinct_onsets, onsets)]
    return table.assign(duration=np.where(durations > 0, durations, until_next))


def _remove_overlaps(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Count a repeated stage once, close gaps and overlaps due to rounding, and refuse a conflict."""
    onsets, durations = table[["onset", "duration"]].to_numpy(float).T
    stages, ends = table["stage"].to_numpy(), onsets + durations
    indices, durations = [0], durations.copy()
    for index in range(1, len(table)):
        previous = indices[-1]
        overlap = ends[previous] - onsets[index]
        tolerance = min(_ROUNDING_SECONDS, durations[previous] / 10, durations[index] / 10)
        if overlap > tolerance and stages[previous] != stages[index]:
            raise InputError(
                f"the stages of {name} overlap: {stages[previous]} lasts from {onsets[previous]:g} "
                f"to {ends[previous]:g} s, and {stages[index]} starts at {onsets[index]:g} s; "
                "keep one scoring, and check the unit of the durations"
            )
        if overlap > tolerance and ends[index] <= ends[previous]:
            continue
        if overlap >= -tolerance and abs(overlap) > 1e-9:
            durations[previous] = onsets[index] - onsets[previous]
        indices.append(index)
    return table.assign(duration=durations).iloc[indices]


def _check_coverage(table: pd.DataFrame, timeline: Timeline | None, name: str) -> list[str]:
    if timeline is None:
        return []
    start, end = table["onset"].min(), (table["onset"] + table["duration"]).max()
    covers = f"{name} covers {start:g} to {end:g} s"
    if start >= timeline.duration or end <= 0:
        raise InputError(f"{covers}, which misses the recording's {timeline.duration:g} s")
    if max(abs(start), abs(end - timeline.duration)) <= _MAX_UNCOVERED_SECONDS:
        return []
    return [f"{covers} of a recording of {timeline.duration:g} s; the rest of either is left out"]
