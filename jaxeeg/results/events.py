"""The result type of the event detectors."""

from typing import Self

import mne
import numpy as np
import pandas as pd

from jaxeeg.errors import format_count, format_duration
from jaxeeg.preprocessing.pipeline import Preprocessed, format_reasons
from jaxeeg.results.result import Details, Result, StoredSettings


class EventSettings(StoredSettings, total=False):
    limit: float  # the threshold that was used
    edited: bool  # whether the events were changed after detection
    review: dict[str, int]  # how many were accepted, rejected, moved and added


class EventDetails(Details, total=False):
    """A detector's arrays for the figures. Each is (channels, frames) unless noted."""

    score: np.ndarray
    frequency: np.ndarray
    whiteness: np.ndarray
    curve_step: np.ndarray  # seconds
    closeups: np.ndarray  # signal excerpts, concatenated
    closeup_places: np.ndarray  # per excerpt: channel index, start sample and stop sample
    snippets: np.ndarray  # (examples, samples)
    snippet_rows: np.ndarray  # row indices in the events table
    snippet_starts: np.ndarray  # seconds
    signal: np.ndarray  # (channels, samples) in half precision, if `trace` is only an envelope
    signal_scales: np.ndarray  # (channels,)
    summed: np.ndarray  # the events' numeric values from which the other tables were computed


class Events(Result):
    """Events on each channel, with a summary."""

    settings: EventSettings
    details: EventDetails

    @classmethod
    def found(
        cls,
        conditioned: Preprocessed,
        settings: EventSettings,
        table: pd.DataFrame,
        summary: pd.DataFrame,
        details: EventDetails,
        **tables: pd.DataFrame,
    ) -> Self:
        """Create a detector's result from its events `table` and their `summary`."""
        return cls.of(
            conditioned, settings, {"events": table, "summary": summary, **tables}, details
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each event: onset and duration in seconds, trial_type, channel, measures."""
        return self.tables["events"]

    def to_annotations(self) -> mne.Annotations:
        """Return the events as `mne.Annotations` for `raw.set_annotations`, each with its channel."""
        table = self.table
        channels = [(name,) for name in table["channel"]]
        return mne.Annotations(
            table["onset"], table["duration"], list(table["trial_type"]), ch_names=channels
        )

    def describe_findings(self) -> str:
        raise NotImplementedError

    def describe(self) -> str:
        source = self.settings["source"]
        if not self.channels:
            return f"{source['name']}: no events, as no channel is usable: {format_reasons(self.skipped)}."
        channels = format_count(len(self.channels), "channel")
        return f"{source['name']}: {channels}, {format_duration(source['duration'])}.\n{self.describe_findings()}"

    def __len__(self) -> int:
        return len(self.table)
