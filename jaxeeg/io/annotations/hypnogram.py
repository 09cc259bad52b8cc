"""Conversion of a hypnogram in any form to a table of stages in the recording's seconds."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.annotations.alignment import AlignedTable, SourceEvents, align_events
from jaxeeg.io.annotations.events import ANNOTATED_SUFFIXES, load_source_events
from jaxeeg.io.annotations.hypnogram_files import Scoring, parse_scoring_columns, read_scoring
from jaxeeg.io.annotations.hypnogram_validation import EPOCH_LENGTHS, validate_hypnogram
from jaxeeg.io.annotations.stages import UNSCORED, normalise_stage, parse_stage_codes
from jaxeeg.io.source_types import EventSource
from jaxeeg.io.time.time_base import Timeline, Times, convert_to_unix_time


def load_aligned_stages(
    source: EventSource,
    timeline: Timeline | None,
    epoch: float | None = None,
    codes: Mapping[int, str] | Mapping[str, str] | str | None = None,
) -> AlignedTable:
    """Return the validated table of onset, duration and stage, with its notes and warnings."""
    if epoch is not None and not (isinstance(epoch, Real) and 0 < epoch < math.inf):
        raise InputError(f"{format_option_name('epoch')} must lie in (0, inf), but is {epoch!r}")
    scoring = _load_scoring(source)
    if not scoring.stages:
        raise InputError(f"{scoring.name} holds no stages")
    scoring = _resolve_empty_lines(scoring, timeline, epoch or scoring.epoch)
    stage_codes = (scoring.codes or {}) | parse_stage_codes(codes)
    labels, kinds = pd.factorize(pd.Series(scoring.stages, dtype=object), use_na_sentinel=False)
    stages = np.array([normalise_stage(kind, stage_codes) for kind in kinds], object)[labels]
    if scoring.onsets is None or scoring.numbers is not None:
        events = _convert_epochs_to_events(scoring, stages, timeline, epoch)
    else:
        lengths = (
            np.zeros(len(stages)) if scoring.durations is None else np.nan_to_num(scoring.durations)
        )
        events = SourceEvents(
            scoring.name,
            scoring.onsets,
            lengths,
            scoring.duration_unit,
            list(stages),
            [""] * len(stages),
            scoring.inferred,
        )
    aligned = align_events(
        events._replace(onsets=events.onsets._replace(spans_recording=True)), timeline
    )
    table = aligned.table.rename(columns={"trial_type": "stage"})[["onset", "duration", "stage"]]
    valid = validate_hypnogram(table, scoring.name, timeline, epoch or scoring.epoch)
    return AlignedTable(
        valid.table,
        (*aligned.inferred, *valid.inferred),
        (*scoring.warnings, *aligned.warnings, *valid.warnings),
    )


def _load_scoring(source: EventSource) -> Scoring:
    name = "the hypnogram"
    if (
        isinstance(source, str | os.PathLike)
        and Path(source).suffix.lower() not in ANNOTATED_SUFFIXES
    ):
        return read_scoring(Path(source))
    if isinstance(source, str | os.PathLike | mne.Annotations):
        events = load_source_events(source)
        return Scoring(events.name, list(events.texts), events.onsets, events.durations)
    if hasattr(source, "hypno") and hasattr(source, "sampling_frequency"):  # YASA's
        start = convert_to_unix_time(
            None if (date := getattr(source, "start", None)) is None else pd.Timestamp(date)
        )
        first = Times(np.array([start]), "dated", origin=start) if start else None
        return Scoring(
            name,
            list(source.hypno),
            first,
            None,
            1 / source.sampling_frequency,
            np.arange(len(source.hypno)),
        )
    if isinstance(source, pd.DataFrame):
        return parse_scoring_columns(
            name, [str(label) for label in source], [source[label].to_numpy() for label in source]
        )
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(object), UNSCORED)
    if np.ndim(stages := np.asarray(source, object)) != 1:
        raise InputError(
            f"{name} must be a file, annotations, a table, or one stage for each epoch, "
            f"not {type(source).__name__} of shape {stages.shape}"
        )
    return Scoring(name, list(stages))


def _convert_epochs_to_events(
    scoring: Scoring, stages: np.ndarray, timeline: Timeline | None, requested_epoch: float | None
) -> SourceEvents:
    numbers = np.arange(len(stages)) if scoring.numbers is None else scoring.numbers
    epoch, warnings = requested_epoch or scoring.epoch, list[str]()
    reason = f"from {format_option_name('epoch')}" if requested_epoch else "as it states"
    if requested_epoch and scoring.epoch and abs(requested_epoch / scoring.epoch - 1) > 1e-6:
        warnings.append(
            f"{scoring.name} states epochs of {scoring.epoch:g} s, "
            f"but {format_option_name('epoch', requested_epoch)} is used"
        )
    if not epoch:
        epoch = _infer_epoch_length(scoring.name, int(numbers[-1]) + 1, timeline)
        reason = "which fill the recording" if timeline else "as is usual"
        if not timeline or (epoch not in scoring.expected_epochs and epoch >= 1):
            warnings.append(
                f"{scoring.name} is taken to have epochs of {epoch:g} s, {reason}; if it has others, or covers only "
                f"a part, give {format_option_name('epoch')}"
            )
    # One stage per sample would give millions of rows, so runs are merged.
    run_starts = (
        np.arange(len(stages))
        if epoch >= 1
        else np.flatnonzero(np.r_[True, stages[1:] != stages[:-1]])
    )
    start = scoring.onsets or Times(np.zeros(1))
    return SourceEvents(
        scoring.name,
        start._replace(values=start.values[0] + numbers[run_starts] * float(epoch)),
        np.diff(run_starts, append=len(stages)) * float(epoch),
        1,
        list(stages[run_starts]),
        [""] * len(run_starts),
        (*scoring.inferred, f"{scoring.name} has epochs of {epoch:g} s, {reason}"),
        tuple(warnings),
    )


def _infer_epoch_length(name: str, count: int, timeline: Timeline | None) -> float:
    """Return the epoch length in seconds with which `count` stages fill the recording."""
    if timeline is None:
        return EPOCH_LENGTHS[0]
    if abs(count - timeline.duration * timeline.fs) <= 0.02 * count:
        return 1 / timeline.fs
    for epoch in EPOCH_LENGTHS:
        if abs(count * epoch - timeline.duration) <= max(epoch, 0.02 * timeline.duration):
            return epoch
    if count > 10 * timeline.duration:  # one stage per sample, at another rate
        return timeline.duration / count
    raise InputError(
        f"the {count} stages of {name} do not fill the recording's {timeline.duration:g} s with a usual "
        f"epoch; give its length with {format_option_name('epoch')}"
    )


def _resolve_empty_lines(
    scoring: Scoring, timeline: Timeline | None, epoch: float | None
) -> Scoring:
    """In a list without times, treat empty lines as unscored epochs if the recording's duration requires it."""
    if scoring.onsets is not None or scoring.numbers is not None:
        return scoring
    counts = scoring.empty_line_counts
    if not any(counts) or (len(counts) > 2 and len(set(counts[1:])) == 1 and counts[1]):
        return scoring  # none, or double spacing
    epochs = [epoch] if epoch else [*EPOCH_LENGTHS, 1 / timeline.fs] if timeline else []
    candidates = {(0,) * len(counts), (0, *counts[1:]), counts}
    matches = [
        candidate
        for candidate in candidates
        for length in epochs
        if timeline
        and abs((len(counts) + sum(candidate)) * length - timeline.duration) < length - 1e-6
    ]
    if len(set(matches)) != 1:
        if not any(counts[1:]):
            return scoring
        index = 1 + np.flatnonzero(counts[1:])[0]
        raise InputError(
            f"line {scoring.line_numbers[index] - 1} of {scoring.name} is empty, which may or may "
            f"not be an epoch; write {UNSCORED} for an unscored epoch, or delete the line"
        )
    if not any(matches[0]):
        return scoring
    stages = [
        label
        for count, stage in zip(matches[0], scoring.stages, strict=True)
        for label in (*[UNSCORED] * count, stage)
    ]
    warning = (
        f"{scoring.name} has {format_count(sum(matches[0]), 'empty line')}, taken as unscored, "
        "as only then do its epochs fill the recording"
    )
    return scoring._replace(stages=stages, warnings=(*scoring.warnings, warning))
