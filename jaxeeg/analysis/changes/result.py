"""The result of `detect_changes`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.changes.departures import find_departing_channels
from jaxeeg.analysis.changes.options import DEFAULT_THRESHOLD, ChangeOptions
from jaxeeg.analysis.detection.result import Detected, Tables
from jaxeeg.analysis.detection.tables import compute_coverage_percent, group_events
from jaxeeg.errors import format_count
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.recording import MICROVOLTS
from jaxeeg.preprocessing.intervals import compute_nanmean, get_event_intervals, merge_intervals
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.events import EventDetails, EventSettings
from jaxeeg.results.result import ComparisonSpec

LABEL, CHANNEL_SEPARATOR = "departure", ", "


class ChangeSettings(EventSettings, total=False):
    options: ChangeOptions
    baseline: str | None  # its description
    band: tuple[float, float]  # Hz
    min_duration: float  # seconds above the threshold, as calibrated on this recording


class ChangeDetails(EventDetails, total=False):
    scores: np.ndarray  # (channels, frames) in dB
    deviations: np.ndarray  # (channels, frames), in standard deviations of the reference


class Changes(Detected):
    """Departures from a model of the signal, its change points, and its suppression.

    A departure has its leading `channel`, all its `channels`, its mean `score`, and the `frequency` in Hz
    at which the power differs most from the model's, by `change` dB.
    """

    analysis = "changes"
    settings: ChangeSettings
    details: ChangeDetails
    _KEEPS_SIGNAL = False

    @property
    def times(self) -> np.ndarray:
        """Seconds, four to each."""
        return self.tables["course"]["time"].to_numpy()

    @property
    def score(self) -> np.ndarray:
        """(times,): the misfit of all channels, in dB over that of chance. NaN where there is no model or signal."""
        return self.tables["course"]["score"].to_numpy()

    @property
    def suppression(self) -> np.ndarray:
        """(times,): the suppression ratio of the minute around each, in percent, as the channels' mean."""
        return self.tables["course"]["suppression"].to_numpy()

    @property
    def points(self) -> pd.DataFrame:
        """The change points: `onset` in seconds, the leading `channel`, and the `evidence`, which is 1 by chance."""
        return self.tables["changes"]

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        return ComparisonSpec(
            "stage", {"percent": "Time departed (%)", "suppression": "Suppression ratio (%)"}
        )

    @classmethod
    def _derive_tables(cls, settings: Any, tables: Tables, preprocessed: Preprocessed) -> Tables:
        events, rows = tables["events"], []
        channel_events = events.assign(
            channel=events["channels"].astype(str).str.split(CHANNEL_SEPARATOR)
        ).explode("channel")
        channel_events = pd.concat(
            [
                channel_events[
                    channel_events["channel"] != events["channel"].reindex(channel_events.index)
                ],
                events,
            ]
        )
        for group in group_events(channel_events, preprocessed):
            percents = [
                compute_coverage_percent(group, table, preprocessed)
                for table in (channel_events, tables["suppression"])
            ]
            if preprocessed.recording.unit != MICROVOLTS:
                percents[1] = np.nan
            count, keys = len(group.events), group.keys
            rows.append(
                [keys["channel"], keys.get("stage", ALL), group.seconds / 60, count, *percents]
            )
        return {
            "summary": pd.DataFrame(
                rows, columns=["channel", "stage", "minutes", "count", "percent", "suppression"]
            )
        }

    @property
    def _label(self) -> str:
        return LABEL

    def _measure_event(
        self, preprocessed: Preprocessed, row: int, start: int, stop: int
    ) -> Mapping[str, object]:
        """Return an edited event's measures. Frequency and change are NaN, as they need the models, which
        are not stored.
        """
        first, last = np.searchsorted(self.times, preprocessed.seconds(np.array([start, stop])))
        frames = slice(min(first, len(self.times) - 1), max(last, first + 1))
        rows = find_departing_channels(
            self.details["deviations"][:, frames],
            self.settings["options"]["threshold"] or DEFAULT_THRESHOLD,
        )
        names = dict.fromkeys(self.channels[index] for index in (row, *rows))
        score = float(compute_nanmean(self.score[frames], 0))
        return {
            "channels": CHANNEL_SEPARATOR.join(names),
            "score": score,
            "frequency": np.nan,
            "change": np.nan,
        }

    def _largest(self) -> pd.Series:
        sizes = self.table["score"] * self.table["duration"]
        return self.table.iloc[np.nan_to_num(sizes, nan=-np.inf).argmax()]

    def describe_findings(self) -> str:
        model, table = self.settings["baseline"] or "its moving past", self.table
        lines = [
            f"No departure from {model}, and {format_count(len(self.points), 'change point')}."
        ]
        if len(table):
            intervals = merge_intervals(get_event_intervals(table), 1.0)
            largest = self._largest()
            change_text = (
                f", most by {largest['change']:+.0f} dB at {largest['frequency']:.1f} Hz"
                * bool(np.isfinite(largest["change"]))
            )
            lines = [
                f"{format_count(len(table), 'departure')} from {model}, in {format_count(len(intervals), 'period')} "
                f"of {np.diff(intervals).sum():.0f} s in all, and {format_count(len(self.points), 'change point')}.",
                f"The largest is from {largest['onset']:.1f} s for {largest['duration']:.1f} s{change_text}, on "
                f"{format_list(str(largest['channels']).split(CHANNEL_SEPARATOR), 5)}.",
                "These are candidates for review, and as likely artefact as brain.",
            ]
        ratios = self.summary()["suppression"][self.summary()["stage"] == ALL]
        if ratios.notna().any():
            flat_seconds = self.bad["duration"][self.bad["reason"] == "flat"].sum() / len(
                self.channels
            )
            flat_fraction = flat_seconds / self.settings["source"]["duration"]
            flat_note = f" Another {flat_fraction:.0%} of the time is wholly flat, and counts as a dead electrode's."
            lines.append(
                f"Suppression ratio: {ratios.mean():.0f}%.{flat_note * bool(flat_fraction >= 0.02)}"
            )
        return "\n".join(lines)
