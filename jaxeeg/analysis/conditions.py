"""Selects the events at which trials are cut, and the two conditions to compare."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxeeg.analysis.erd.options import WINDOW, EventWindowOptions
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.annotations.loading import load_recording_events
from jaxeeg.io.channels.names import format_list, split_names
from jaxeeg.io.recording import Recording
from jaxeeg.io.source_types import EventSource
from jaxeeg.options import Span

MIN_TRIALS = 3  # of each condition
ALPHA = 0.05
_MAX_CONDITIONS = 20
_MAX_LAG = 120.0  # seconds from an event


def select_trial_events(
    recording: Recording, events: EventSource | None
) -> tuple[Recording, pd.DataFrame]:
    """Return the recording and a table of its distinct events, with onsets in seconds."""
    recording, event_table = load_recording_events(recording, events)
    event_table = event_table.drop_duplicates(["onset", "trial_type"])
    event_table = event_table[
        event_table["onset"].between(recording.offset, recording.offset + recording.duration)
    ]
    event_table = event_table.assign(trial_type=event_table["trial_type"].replace("", "event"))
    if not 0 < (count := event_table["trial_type"].nunique()) <= _MAX_CONDITIONS:
        raise InputError(
            f"the recording must hold events of 1 to {_MAX_CONDITIONS} types, in seconds, not of {count}"
        )
    return recording, event_table


def resolve_event_intervals(
    options: EventWindowOptions, limits: Span | None, edge: float
) -> tuple[Span, Span]:
    """Return the window and the baseline in seconds from the event.

    They are clipped to the epochs' `limits`, which they may exceed by `edge` seconds.
    """
    window = options.get("window") or limits or WINDOW
    if not options.get("baseline"):
        if limits and limits[0] >= 0:
            raise InputError(
                f"the epochs start at their event, so give {format_option_name('baseline')}"
            )
        if 0 <= window[0] < window[1]:
            raise InputError(
                f"the window holds no time before the event, so give {format_option_name('baseline')}"
            )
    baseline = options.get("baseline") or (window[0], max(-0.5, window[0] / 2))
    for name, interval in (("window", window), ("baseline", baseline)):
        if not -_MAX_LAG <= interval[0] < interval[1] <= _MAX_LAG:
            raise InputError(
                f"{format_option_name(name)} must rise, and lie within ±{_MAX_LAG:g} s, "
                f"not {interval[0]:g}:{interval[1]:g}"
            )
    if limits is None:
        return window, baseline
    for name, interval in (("window", window), ("baseline", baseline)):
        if (
            interval[0] < limits[0] - edge
            or interval[1] > limits[1] + edge
            or interval[1] <= limits[0]
            or interval[0] >= limits[1]
        ):
            raise InputError(
                f"{format_option_name(name)} must lie within the epochs: {limits[0]:g} to {limits[1]:g} s"
            )
    return (max(window[0], limits[0]), min(window[1], limits[1])), (
        max(baseline[0], limits[0]),
        min(baseline[1], limits[1]),
    )


def select_contrast(
    requested: Sequence[str] | str | None, counts: Mapping[str, int]
) -> list[str] | None:
    """Return the two conditions to compare, or None. `counts` is the number of usable trials of each.

    By default they are compared only if there are exactly two, with enough trials.
    """
    if (names := split_names(requested)) is None:
        return list(counts) if len(counts) == 2 and min(counts.values()) >= MIN_TRIALS else None
    if len(names) != 2 or len(set(names) & set(counts)) != 2:
        raise InputError(
            f"{format_option_name('contrast')} must name two of {format_list(list(counts), 20)}"
        )
    if min(counts[name] for name in names) < MIN_TRIALS:
        raise InputError(
            f"{format_option_name('contrast')} needs {MIN_TRIALS} good trials of each condition"
        )
    return names


def explain_too_few_trials(counts: Sequence[int]) -> str | None:
    """Return why two conditions with these trial counts cannot differ significantly, or None if they can."""
    if (min_p := compute_min_p(*counts)) < ALPHA:
        return None
    return (
        f"too few trials to test: with {counts[0]} against {counts[1]}, p cannot fall below "
        f"{min_p:.2g}, however large the difference"
    )


def compute_min_p(first_count: int, second_count: int) -> float:
    """Return the smallest two-sided p: the fraction of permutations that repeat the observed split or mirror it."""
    return (1 + (first_count == second_count)) / math.comb(first_count + second_count, first_count)
