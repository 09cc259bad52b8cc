"""Alignment of events from their source's time base to the recording's seconds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_count, warn
from jaxeeg.io.recording import Recording
from jaxeeg.io.time.time_base import Timeline, Times, align_times


class SourceEvents(NamedTuple):
    """Events in the time base of their source."""

    name: str
    onsets: Times
    durations: np.ndarray
    duration_unit: float  # seconds per unit of `durations`; 0 if it is the onsets' unit
    texts: list[str]
    channels: list[str]
    inferred: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class AlignedTable(NamedTuple):
    """A table in the recording's seconds, with the notes and warnings from its alignment."""

    table: pd.DataFrame
    inferred: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def emit_table(self) -> pd.DataFrame:
        """Emit the warnings, and return the table with the notes in `attrs["inferred"]`."""
        for warning in self.warnings:
            warn(warning)
        self.table.attrs["inferred"] = list(self.inferred)
        return self.table

    def record_notes(self, recording: Recording) -> Recording:
        """Emit the warnings, and add them and the notes to `recording`, so that an analysis's result stores them."""
        self.emit_table()
        return recording.add_warnings(*self.warnings).add_notes(*self.inferred)


def align_events(events: SourceEvents, timeline: Timeline | None) -> AlignedTable:
    """Return a table of onset, duration, trial_type and channel. The last two are "" where not given."""
    name, has_onset = events.name, np.isfinite(events.onsets.values)
    onsets, unit, note, is_uncertain = align_times(
        events.onsets._replace(values=events.onsets.values[has_onset]), timeline, name
    )
    if (events.durations < 0).any():
        raise InputError(
            f"event {(events.durations < 0).argmax() + 1} of {name} has a negative duration"
        )
    columns = {
        "onset": onsets,
        "duration": events.durations[has_onset] * (events.duration_unit or unit),
        "trial_type": np.array(events.texts, object)[has_onset],
        "channel": np.array(events.channels, object)[has_onset],
    }
    warnings = [*events.warnings, *[note] * is_uncertain]
    # A spreadsheet's empty rows are dropped without a warning.
    if dropped_count := int(
        (~has_onset & ((events.durations != 0) | (np.array(events.texts, object) != ""))).sum()
    ):
        warnings.append(f"{name} has {format_count(dropped_count, 'row')} with no onset, left out")
    table = pd.DataFrame(columns).astype({"trial_type": str, "channel": str})
    return AlignedTable(table, (*events.inferred, *[note] * bool(note)), tuple(warnings))
