"""Compare detected events with marked ones."""

import os
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxeeg.analysis.scoring.options import OVERLAP, ScoreKeywords, ScoreOptions
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.annotations.events import load_aligned_events
from jaxeeg.io.channels.names import (
    find_channel_index,
    format_list,
    normalise_channel_name,
    split_names,
)
from jaxeeg.io.source_types import EventSource
from jaxeeg.io.time.time_base import DAY, Timeline
from jaxeeg.options import keywords
from jaxeeg.preprocessing.intervals import get_event_intervals, merge_intervals
from jaxeeg.results.events import Events
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.result import Result, StoredSettings
from jaxeeg.results.settings import merge_options
from jaxeeg.results.storage import read_settings


class ScoreSettings(StoredSettings, total=False):
    options: ScoreOptions


class Score(Result):
    """Precision, recall and F1, and the counts behind them."""

    analysis = "score"
    settings: ScoreSettings

    @property
    def measures(self) -> dict[str, float]:
        """precision, recall, f1, true_positives, false_positives and false_negatives."""
        return self.documents["score"]

    def summary(self) -> pd.DataFrame:
        """The measures as one row."""
        return pd.DataFrame([self.measures])

    def describe(self) -> str:
        return (
            "Precision {precision:.3f}, recall {recall:.3f}, F1 {f1:.3f}: {true_positives} matched, "
            "{false_positives} only detected, {false_negatives} missed."
        ).format(**self.measures)


@keywords
@repeatable(Score)
def score_events(
    detected: EventSource, *references: EventSource, **kwargs: Unpack[ScoreKeywords]
) -> Score:
    """Match events one to one, where their intersection over union is at least `overlap`.

    Several references count as their union. Events are matched channel by channel if both sides
    name channels; otherwise the channels' events are joined.

    Args:
        detected: A detector's result, an event file, mne.Annotations or a table.
        references: The marked events, likewise.

    Returns:
        A `Score`. Its `measures` are precision, recall and F1 from 0 to 1, and the counts.

    Example:
        je.score_events([[1.0, 1.0], [5.0, 1.0]], [[1.2, 1.0]]).measures["f1"]
    """
    options = merge_options(ScoreOptions, kwargs)
    options["channels"] = split_names(options["channels"])
    if not references:
        raise InputError("references is empty; give at least one reference to score against")
    timeline = _get_timeline(detected)
    sides = [load_aligned_events(side, timeline) for side in (detected, *references)]
    detections, *reference_tables = (_select_events(side.emit_table(), options) for side in sides)
    reference = pd.concat(reference_tables, ignore_index=True)
    for side, label in ((detections, "detected"), (reference, "reference")):
        if (side["duration"] <= 0).any():
            raise InputError(f"some {label} events have no duration, so they can overlap nothing")

    _warn_if_coverage_differs(detections, reference)
    counts = _count_channel_matches(
        detections, reference, len(reference_tables) > 1, options["overlap"] or OVERLAP
    )
    settings: ScoreSettings = {
        "options": options,
        "inferred": [note for side in sides for note in side.inferred],
    }
    tables = {"detected": detections, "reference": reference}
    tables["summary"] = pd.DataFrame([compute_measures(counts)])
    return Score(settings, tables, documents={"score": compute_measures(counts)})


def _get_timeline(detected: EventSource) -> Timeline | None:
    """Return the recording's timeline if `detected` is a detector's result, its directory or its
    events.tsv, and else None.
    """
    if isinstance(detected, Events):
        source, onsets = detected.settings["source"], tuple(detected.table["onset"])
    elif isinstance(detected, str | os.PathLike) and (
        Path(detected).is_dir() or Path(detected).name == "events.tsv"
    ):
        try:
            directory = Path(detected) if Path(detected).is_dir() else Path(detected).parent
            source, onsets = read_settings(directory)["source"], ()
        except (InputError, KeyError):
            return None
    else:
        return None
    duration = source["start"] + source["duration"]
    return Timeline(
        source["fs"],
        duration,
        source.get("time_of_day") if duration <= DAY else None,  # beyond a day it is ambiguous
        source.get("first_time", 0.0),
        None,
        (*source.get("marked", ()), *onsets),
        is_complete=False,
    )


def _count_channel_matches(
    detections: pd.DataFrame, reference: pd.DataFrame, has_several_scorers: bool, overlap: float
) -> np.ndarray:
    """Sum `count_matches` over the channels. With `has_several_scorers`, overlapping reference events are merged."""
    channel_labels = [
        side["channel"].map(normalise_channel_name) for side in (detections, reference)
    ]
    names = [set(labels) for labels in channel_labels]
    by_channel = "" not in names[0] | names[1]
    if by_channel and all(names) and not names[0] & names[1]:
        raise InputError(
            f"the events share no channel: {format_list(sorted(names[0]))} and {format_list(sorted(names[1]))}"
        )
    counts = np.zeros(3, int)
    for channel in names[0] | names[1] if by_channel else [None]:
        detected_intervals, reference_intervals = (
            get_event_intervals(side if channel is None else side[labels == channel])
            for side, labels in zip((detections, reference), channel_labels, strict=True)
        )
        detected_intervals = (
            merge_intervals(detected_intervals, -1e-9)
            if len(names[0]) > 1 and not by_channel
            else detected_intervals
        )
        should_merge = has_several_scorers or (len(names[1]) > 1 and not by_channel)
        counts += count_matches(
            detected_intervals,
            merge_intervals(reference_intervals, -1e-9) if should_merge else reference_intervals,
            overlap,
        )
    return counts


def count_matches(
    detected_intervals: np.ndarray, reference_intervals: np.ndarray, overlap: float = OVERLAP
) -> np.ndarray:
    """Return the matched, detected and reference counts under a maximum one-to-one matching of (events, 2)
    intervals.
    """
    if not len(detected_intervals) or not len(reference_intervals):
        return np.array([0, len(detected_intervals), len(reference_intervals)])
    reference_intervals = reference_intervals[np.argsort(reference_intervals[:, 0])]
    first = np.searchsorted(
        np.maximum.accumulate(reference_intervals[:, 1]), detected_intervals[:, 0]
    )
    candidate_counts = np.maximum(
        np.searchsorted(reference_intervals[:, 0], detected_intervals[:, 1]) - first, 0
    )
    rows = np.repeat(np.arange(len(detected_intervals)), candidate_counts)
    columns = (
        first[rows] + np.arange(len(rows)) - (np.cumsum(candidate_counts) - candidate_counts)[rows]
    )
    left, right = detected_intervals[rows], reference_intervals[columns]
    intersection = np.minimum(left[:, 1], right[:, 1]) - np.maximum(left[:, 0], right[:, 0])
    is_match = intersection >= (overlap - 1e-9) * (
        np.maximum(left[:, 1], right[:, 1]) - np.minimum(left[:, 0], right[:, 0])
    )
    graph = sparse.csr_matrix(
        (np.ones(is_match.sum()), (rows[is_match], columns[is_match])),
        (len(detected_intervals), len(reference_intervals)),
    )
    return np.array(
        [
            (maximum_bipartite_matching(graph) >= 0).sum(),
            len(detected_intervals),
            len(reference_intervals),
        ]
    )


def compute_measures(counts: np.ndarray) -> dict[str, float]:
    """Return precision, recall, F1 and the counts, from summed `count_matches` results. 0 / 0 is taken as 0."""
    matched_count, detected_count, reference_count = (int(count) for count in counts)
    return {
        "precision": matched_count / max(detected_count, 1),
        "recall": matched_count / max(reference_count, 1),
        "f1": 2 * matched_count / max(detected_count + reference_count, 1),
        "true_positives": matched_count,
        "false_positives": detected_count - matched_count,
        "false_negatives": reference_count - matched_count,
    }


def _warn_if_coverage_differs(detections: pd.DataFrame, reference: pd.DataFrame) -> None:
    """Warn if one table covers only part of the recording, which makes the other's events count as errors."""
    for subset, other, label in (
        (detections, reference, "detected"),
        (reference, detections, "reference"),
    ):
        first, last = subset["onset"].min(), subset["onset"].max()
        if len(subset) >= 10 and 1 - other["onset"].between(first - 60, last + 60).mean() > 0.3:
            message = f"the {label} events lie in {first:.0f}–{last:.0f} s, and many of the others outside; "
            warn(
                message
                + f"if only a stretch was covered, give {format_option_name('start')} and {format_option_name('stop')}"
            )


def _select_events(events: pd.DataFrame, options: ScoreOptions) -> pd.DataFrame:
    trial_type, channels, start, stop = (
        options["trial_type"],
        options["channels"],
        options["start"],
        options["stop"],
    )
    is_selected = events["onset"].between(
        -np.inf if start is None else start, np.inf if stop is None else stop, "left"
    )
    types, names = (
        [text for text in events[column].unique() if text] for column in ("trial_type", "channel")
    )
    if trial_type and types:
        if trial_type not in types:
            raise InputError(f"no event of type {trial_type!r}; there are: {format_list(types)}")
        is_selected &= events["trial_type"] == trial_type
    if channels and names:
        is_selected &= events["channel"].isin(
            [names[find_channel_index(name, names)] for name in channels]
        )
    return events[is_selected].reset_index(drop=True)
