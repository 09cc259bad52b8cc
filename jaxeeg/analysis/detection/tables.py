"""Tables of events, their stages and statistics, and what the figures keep of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxeeg.preprocessing.intervals import (
    create_interval_mask,
    find_runs,
    get_event_intervals,
    merge_intervals,
)
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.sleep import ALL, get_stages_at, select_nrem_labels
from jaxeeg.results.events import EventDetails

MAX_FULL_TRACE_VALUES = 2_200_000  # values over all channels, up to which a page holds every sample
CLOSEUP_MARGIN, CLOSEUP_MAX_DURATION = 1.5, 6.0  # seconds
_CLOSEUP_VALUES = 4_000_000
_SNIPPETS, _SNIPPET_SECONDS = 12, 5.0
_CURVE_VALUES = 2_000_000  # kept for the figures, over all channels


def create_event_table(rows: Sequence[Sequence[object]], measures: dict[str, type]) -> pd.DataFrame:
    """Rows of (onset, duration, trial_type, channel, *measures), in order of time."""
    types = {"onset": float, "duration": float, "trial_type": str, "channel": str} | measures
    table = pd.DataFrame(list(rows), columns=list(types)).astype(types)
    return table.sort_values("onset", kind="stable", ignore_index=True)


def decimate_curves(step: float, **series: Sequence[np.ndarray]) -> EventDetails:
    """Return each channel's series for the figures. Long ones keep the maximum of each block."""
    rows = next(iter(series.values()))
    decimation = -(-sum(map(len, rows)) // _CURVE_VALUES) or 1
    decimated = {
        name: np.array(
            [np.fmax.reduceat(row, np.arange(0, len(row), decimation)) for row in channel_rows],
            np.float32,
        )
        for name, channel_rows in series.items()
    }
    return cast(EventDetails, decimated | {"curve_step": np.array(step * decimation)})


class EventGroup(NamedTuple):
    """The events of one channel in one stage."""

    keys: dict[str, str]  # the channel, and with a hypnogram the stage
    events: pd.DataFrame  # that start in it
    good: np.ndarray  # the mask of its good samples
    seconds: float  # of those


def assign_stages(table: pd.DataFrame, preprocessed: Preprocessed) -> pd.DataFrame:
    if (hypnogram := preprocessed.sleep.hypnogram) is None:
        return table
    # An onset on the grid of frames may lie slightly before the first stage that is used.
    times = table["onset"] + (table["duration"] / 2 if preprocessed.sleep.stages else 0)
    return table.assign(stage=get_stages_at(hypnogram, times.to_numpy()))


def group_events(table: pd.DataFrame, preprocessed: Preprocessed) -> Iterator[EventGroup]:
    """Yield a group for each channel overall, and for each stage in which it has good signal."""
    masks = preprocessed.compute_stage_masks()
    for name, signal in zip(preprocessed.channels, preprocessed.signals, strict=True):
        channel_events, is_finite = table[table["channel"] == name], np.isfinite(signal)
        for stage, in_stage in masks.items():
            if (good := is_finite & in_stage).any():
                keys = {"channel": name} | ({"stage": stage} if "stage" in table else {})
                events = (
                    channel_events
                    if stage == ALL
                    else channel_events[channel_events["stage"] == stage]
                )
                yield EventGroup(keys, events, good, good.sum() / preprocessed.fs)


def summarise_events(
    table: pd.DataFrame, preprocessed: Preprocessed, means: Sequence[str]
) -> pd.DataFrame:
    """Return event counts and the means of the columns `means`, for each channel, overall and by stage.

    Minutes count good signal only. `mean_interval` is the mean time from one onset to the next, over
    the pairs that have neither a bad interval nor a stage other than the row's between them.
    """
    rows = []
    for keys, events, good, seconds in group_events(table, preprocessed):
        # By the ends of good runs, as an onset may lie slightly before the start of its run.
        breaks = np.searchsorted(
            find_runs(good)[:, 1], get_sample_intervals(events, preprocessed)[:, 0]
        )
        intervals = events["onset"].diff().iloc[1:][np.diff(breaks) == 0]
        counts = seconds / 60, len(events), len(events) / (seconds / 60)
        times = events["duration"].mean(), intervals.mean()
        column_means = (events[name].mean() for name in means)
        rows.append([keys["channel"], keys.get("stage", ALL), *counts, *times, *column_means])
    columns = ["channel", "stage", "minutes", "count", "density"]
    return pd.DataFrame(
        rows, columns=columns + [f"mean_{name}" for name in ("duration", "interval", *means)]
    )


def select_headline_stages(summary: pd.DataFrame) -> list[str]:
    """Return the stages that a headline of sleep events covers. An empty list means all the time in use."""
    return select_nrem_labels(summary["stage"])


def get_sample_intervals(events: pd.DataFrame, preprocessed: Preprocessed) -> np.ndarray:
    """Return each event's (start, stop) in samples."""
    return np.round(
        (get_event_intervals(events) - preprocessed.seconds(0)) * preprocessed.fs
    ).astype(int)


def compute_coverage_percent(
    group: EventGroup, events: pd.DataFrame, preprocessed: Preprocessed
) -> float:
    """Return the percentage of the group's good time that `events` cover. An event may extend into another stage."""
    channel_events = events[events["channel"] == group.keys["channel"]]
    return 100 * float(
        create_interval_mask(
            get_sample_intervals(channel_events, preprocessed), preprocessed.length
        )[group.good].mean()
    )


def extract_closeups(table: pd.DataFrame, preprocessed: Preprocessed) -> EventDetails:
    """Return the samples around events, for a recording so long that the figures have only its envelope.

    A long event contributes its start. Above `_CLOSEUP_VALUES` values, events are subsampled evenly.
    """
    if preprocessed.length * len(preprocessed.channels) <= MAX_FULL_TRACE_VALUES or not len(table):
        return {}
    intervals = get_event_intervals(table) - preprocessed.seconds(0)
    intervals[:, 1] = np.minimum(intervals[:, 1], intervals[:, 0] + CLOSEUP_MAX_DURATION)
    intervals = np.round((intervals + np.array([-1, 1]) * CLOSEUP_MARGIN) * preprocessed.fs).astype(
        int
    )
    event_stride = -(-np.diff(intervals).sum() // _CLOSEUP_VALUES)
    locations = [
        (row, start, stop)
        for row, name in enumerate(preprocessed.channels)
        for start, stop in merge_intervals(
            intervals[table["channel"] == name][::event_stride].clip(0, preprocessed.length)
        )
    ]
    values = np.concatenate(
        [preprocessed.signals[row][start:stop] for row, start, stop in locations]
    )
    return {"closeups": values, "closeup_places": np.array(locations)}


def extract_snippets(table: pd.DataFrame, preprocessed: Preprocessed, ranking: str) -> EventDetails:
    """Return the samples around some events, in descending order of the column `ranking`."""
    ranked = np.argsort(-table[ranking].to_numpy(float), kind="stable")
    picks = ranked[
        np.unique(np.linspace(0, len(ranked) - 1, min(_SNIPPETS, len(ranked))).astype(int))
    ]
    median_duration = table["duration"].median() if len(table) else 0
    size = round(max(_SNIPPET_SECONDS, 2 * median_duration) * preprocessed.fs)
    selected_events, values = table.iloc[picks], np.full((len(picks), size), np.nan, np.float32)
    starts = np.maximum(
        get_sample_intervals(selected_events, preprocessed).sum(axis=1) // 2 - size // 2, 0
    )
    for row, name, start in zip(values, selected_events["channel"], starts, strict=True):
        chunk = preprocessed.signals[preprocessed.channels.index(name)][start : start + size]
        row[: len(chunk)] = chunk
    return {
        "snippets": values,
        "snippet_rows": picks,
        "snippet_starts": preprocessed.seconds(starts),
    }
