"""The events and phases that a live run found, as a result."""

from collections.abc import Mapping, Sequence
from typing import Self

import pandas as pd

from jaxeeg.analysis.detection.tables import create_event_table
from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.preprocessing.metadata import SourceMetadata
from jaxeeg.results.events import Events, EventSettings

_MEASURES: dict[str, type] = {
    "frequency": float,
    "power": float,
    "amplitude": float,
    "confidence": float,
}
_CHANGE_MEASURES: dict[str, type] = {"channels": str, "score": float, "evidence": float}
EVENTS = {
    "alpha": "alpha episode",
    "spindle": "spindle",
    "departure": "departure",
    "change": "change point",
    "trigger": "trigger",
}
_DEFAULT_TYPES = ("alpha", "spindle")  # of events that a stream detects


class StreamSettings(EventSettings, total=False):
    sought: list[str]  # the event types whose detectors ran


class StreamEvents(Events):
    analysis = "stream"
    settings: StreamSettings

    @classmethod
    def from_records(
        cls,
        name: str,
        fs: float,
        channels: list[str],
        seconds: float,
        records: Sequence[Mapping[str, object]],
        start: float = 0.0,
        types: Sequence[str] = _DEFAULT_TYPES,
        phase: pd.DataFrame | None = None,
    ) -> Self:
        measures = _MEASURES | _CHANGE_MEASURES if "departure" in types else _MEASURES
        fields = ("onset", "duration", "type", "channel", *measures)
        complete_records = (
            {"onset": record.get("time"), "duration": 0, "channels": "", **record}
            for record in records
        )
        table = create_event_table(
            [[record.get(field) for field in fields] for record in complete_records], measures
        )
        source: SourceMetadata = {"name": name, "fs": fs, "start": start, "duration": seconds}
        settings: StreamSettings = {
            "source": source,
            "channels": channels,
            "unit": "µV",
            "sought": [kind for kind in EVENTS if kind in types],
        }
        tables = {"events": table, "summary": _summarise_events(table)}
        return cls(settings, tables if phase is None else tables | {"phase": phase})

    def _refresh_derived_tables(self) -> None:
        self.__dict__["tables"] = self.tables | {"summary": _summarise_events(self.table)}

    def summary(self) -> pd.DataFrame:
        return _summarise_events(self.table)

    @property
    def sought(self) -> list[str]:
        """The event types whose detectors ran."""
        return self.settings.get("sought", list(_DEFAULT_TYPES))

    @property
    def phase(self) -> pd.DataFrame:
        """A row for each "phase" record, with its fields as columns."""
        if "phase" not in self.tables:
            raise InputError(f"this stream was run without {format_option_name('phase')}")
        return self.tables["phase"]

    def describe_findings(self) -> str:
        counts = self.table["trial_type"].value_counts()
        phrases = [format_count(counts.get(kind, 0), EVENTS[kind]) for kind in self.sought]
        if "phase" in self.tables:
            phrases.append(format_count(len(self.phase), "phase record"))
        *leading_phrases, last = phrases
        return f"{', '.join(leading_phrases)} and {last}." if leading_phrases else f"{last}."


def _summarise_events(table: pd.DataFrame) -> pd.DataFrame:
    groups = table.groupby(["channel", "trial_type"], as_index=False)
    return groups.agg(count=("onset", "size"), seconds=("duration", "sum"))
