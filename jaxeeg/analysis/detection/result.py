"""A detector's result, whose other tables are recomputed when its events are edited."""

import hashlib
from collections.abc import Mapping
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.tables import (
    assign_stages,
    extract_closeups,
    extract_snippets,
    get_sample_intervals,
    select_headline_stages,
)
from jaxeeg.errors import InputError, format_count, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.recording import Recording, create_array_fetch
from jaxeeg.preprocessing.intervals import create_interval_mask, estimate_robust_std
from jaxeeg.preprocessing.metadata import TRACE_VALUES
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.events import EventDetails, Events, EventSettings

Tables = dict[str, pd.DataFrame]
_MAX_STORED_VALUES = 2**26  # of a signal, at two bytes each
_TIME_TOLERANCE = 2e-4  # seconds: the rounding of events.tsv


class Detected(Events):
    """Base class of detectors' results. A subclass defines how an event is measured, and which tables
    derive from them.
    """

    _RANKING: ClassVar[str | None] = None  # the column by which examples are picked
    _KEEPS_SIGNAL: ClassVar[bool] = True  # because its measures need the samples

    @classmethod
    def _derive_tables(cls, settings: Any, tables: Tables, preprocessed: Preprocessed) -> Tables:
        """Return the summary, and any other table derived from `tables["events"]`, which is sorted by onset."""
        raise NotImplementedError

    def _measure_event(
        self, preprocessed: Preprocessed, row: int, start: int, stop: int
    ) -> Mapping[str, object]:
        """Return the measures of an event that the user has placed on these samples of a channel."""
        return {}

    @property
    def _label(self) -> str | None:
        """The `trial_type` of an event that is added. With none, the report offers no review."""
        return None

    @classmethod
    def _from_events(
        cls,
        preprocessed: Preprocessed,
        settings: EventSettings,
        table: pd.DataFrame,
        details: EventDetails,
        **tables: pd.DataFrame,
    ) -> Self:
        tables = {"events": (table := assign_stages(table, preprocessed)), **tables}
        tables |= cls._derive_tables(settings, tables, preprocessed)
        details = details | cls._extract_figure_data(table, preprocessed)
        if (
            cls._KEEPS_SIGNAL
            and TRACE_VALUES
            < preprocessed.length * len(preprocessed.channels)
            <= _MAX_STORED_VALUES
        ):
            details |= _compress_to_float16(preprocessed.signals)
        return cls.of(preprocessed, settings, tables, details)

    @classmethod
    def _extract_figure_data(cls, table: pd.DataFrame, preprocessed: Preprocessed) -> EventDetails:
        examples = (
            extract_snippets(table, preprocessed, cls._RANKING) if cls._RANKING else EventDetails()
        )
        return extract_closeups(table, preprocessed) | examples

    def __post_init__(self) -> None:
        super().__post_init__()
        if "summed" not in self.details and {"duration", "channel"} <= {
            *self.tables.get("events", ())
        }:
            self._replace(self.tables, self.details | {"summed": self._get_event_matrix()})

    def summary(self) -> pd.DataFrame:
        self._refresh_derived_tables()
        return super().summary()

    def describe(self) -> str:
        self._refresh_derived_tables()
        text = super().describe()
        if "edited" in self.settings and not len(self):  # the user removed them, not the detector
            text = f"{text.splitlines()[0]}\nNo event is left."
        if counts := self.settings.get("review"):
            return f"{text}\nReviewed: {', '.join(f'{n} {name}' for name, n in counts.items())}."
        return text + "\nThe events were edited after their detection." * (
            "edited" in self.settings
        )

    def _format_headline(self, noun: str, means: str) -> str:
        """Describe sleep events: their count, and their density in N2 and N3 if those are known.

        `means` is a format string for the columns' means.
        """
        bad = list(self.bad_channels) * (len(self.bad_channels) < len(self.channels))
        summary, good_events = (
            frame[~frame["channel"].isin(bad)] for frame in (self.summary(), self.table)
        )
        if not len(good_events):
            return f"{format_count(len(self), noun)}, all on bad channels."
        count = format_count(len(good_events), noun) + " on the good channels" * bool(bad)
        stages = select_headline_stages(summary)
        rows = summary[summary["stage"].isin(stages or [ALL])]
        stage_names = " and ".join(stages or self.sleep.stages or ())
        if not len(
            table := good_events[good_events["stage"].isin(stages)] if stages else good_events
        ):
            return f"{count}, none of them in {stage_names}."
        stage_clause = f", {len(table)} of them" * (
            len(table) < len(good_events)
        ) + f" in {stage_names}" * bool(stage_names)
        text = (
            f"{count}{stage_clause}: {rows['count'].sum() / rows['minutes'].sum():.2f} a minute on a channel, "
            f"on average {means.format(unit=self.unit, **table.mean(numeric_only=True))}."
        )
        lacks_nrem = not stages and not self.sleep.stages and "sleep" in self.tables
        return text + " The hypnogram has no N2 or N3, so doubt them." * lacks_nrem

    def _compute_fingerprint(self) -> str:
        """Return a hash that distinguishes these events from any others, including the same after a review."""
        self._refresh_derived_tables()
        source_identity = self.settings.get("identity") or self.settings["source"]["name"]
        identifiers = (
            self.analysis,
            source_identity,
            self.channels,
            len(self.tables.get("review", ())),
        )
        timing = np.ascontiguousarray(self.details["summed"][:, :3])
        return hashlib.sha256(repr(identifiers).encode() + timing.tobytes()).hexdigest()[:16]

    def _refresh_derived_tables(self) -> None:
        """Recompute the derived tables if the table of events has been edited."""
        if (previous := self.details.get("summed")) is None:
            return
        current = self._get_event_matrix()

        def are_columns_equal(columns: slice) -> bool:
            current_columns, previous_columns = current[:, columns], previous[:, columns]
            return current_columns.shape == previous_columns.shape and np.allclose(
                current_columns, previous_columns, 1e-5, _TIME_TOLERANCE, True
            )

        # A relative tolerance would let an onset late in a night move.
        is_timing_unchanged = len(current) == len(previous) and np.allclose(
            current[:, :3], previous[:, :3], 0, _TIME_TOLERANCE
        )
        if is_timing_unchanged and are_columns_equal(slice(3, None)):
            return
        preprocessed, has_samples = self._restore_preprocessed()
        self._validate_events(preprocessed)
        if not is_timing_unchanged:
            self.settings["edited"] = True
            self._remeasure_events(
                ~_match_rows(current[:, :3], previous[:, :3]), preprocessed, has_samples
            )
        ordered = self.table.sort_values("onset", kind="stable", ignore_index=True)
        derived = self._derive_tables(
            self.settings, self.tables | {"events": ordered}, preprocessed
        )
        details = self.details | {"summed": self._get_event_matrix()}
        if has_samples:
            details |= self._extract_figure_data(self.table, preprocessed)
        else:
            details.pop("snippet_rows", None)
        self._replace(self.tables | derived, details)

    def _replace(self, tables: Tables, details: EventDetails) -> None:
        """Set new dictionaries, since a copy of this result may share the old ones."""
        arrays = self.arrays | {"details": cast(dict[str, np.ndarray], details)}
        self.__dict__.update(tables=tables, details=details, arrays=arrays)

    def _get_event_matrix(self) -> np.ndarray:
        """Return (events, columns): onset, duration, the channel's row, and the measures."""
        table = self.table
        if missing_columns := [
            name for name in ("onset", "duration", "channel") if name not in table
        ]:
            raise InputError(
                f"the table of events has lost its column {format_list(missing_columns)}"
            )
        rows = table["channel"].map({name: row for row, name in enumerate(self.channels)})
        timing = (pd.to_numeric(table[name], errors="coerce") for name in ("onset", "duration"))
        others = table.drop(columns=["onset", "duration"]).select_dtypes("float")
        return np.column_stack([*timing, rows, others]).astype(float)

    def _validate_events(self, preprocessed: Preprocessed) -> None:
        onsets, durations, rows = self._get_event_matrix()[:, :3].T
        if np.isnan(rows).any():
            name = self.table["channel"].iloc[np.isnan(rows).argmax()]
            raise InputError(
                f"an event is on {name!r}, but the channels are {format_list(self.channels)}"
            )
        start, stop = preprocessed.seconds(-1), preprocessed.seconds(preprocessed.length + 1)
        if (
            is_invalid := ~((onsets >= start) & (durations > 0) & (onsets + durations <= stop))
        ).any():
            raise InputError(
                f"the event at {onsets[is_invalid][0]:g} s, of {durations[is_invalid][0]:g} s, must have a length and "
                f"lie within {preprocessed.seconds(0):g}–{preprocessed.seconds(preprocessed.length):g} s"
            )

    def _remeasure_events(
        self, is_new: np.ndarray, preprocessed: Preprocessed, has_samples: bool
    ) -> None:
        """Measure the events where `is_new`, in place, so that the user's reference to the table stays valid."""
        table, unmeasured_count = self.table, 0
        intervals = get_sample_intervals(table, preprocessed).clip(0, preprocessed.length)
        columns: dict[str, np.ndarray] = {}
        for index in np.flatnonzero(is_new):
            row, (start, stop) = self.channels.index(table["channel"].iloc[index]), intervals[index]
            start = min(start, preprocessed.length - 2)
            stop = max(stop, start + 2)
            usable = has_samples and np.isfinite(preprocessed.signals[row][start:stop]).all()
            unmeasured_count += (is_unmeasurable := self._KEEPS_SIGNAL and not usable)
            with np.errstate(all="ignore"):
                measures = self._measure_event(preprocessed, row, start, stop)
            for name in measures.keys() & set(table):
                cells = columns.setdefault(name, table[name].to_numpy(object, copy=True))
                cells[index] = None if is_unmeasurable else measures[name]
        for name, cells in columns.items():
            table[name] = pd.Series(cells, table.index).astype(table[name].dtype)
        if self._label and "trial_type" in table:
            table["trial_type"] = table["trial_type"].fillna(self._label)
        if self.sleep.hypnogram is not None:
            table["stage"] = assign_stages(table, preprocessed)["stage"].to_numpy()
        if unmeasured_count:
            reason = (
                "bad or unused signal lies there" if has_samples else "this result holds no samples"
            )
            warn(
                f"no measures for {format_count(unmeasured_count, 'new or moved event')}, as {reason}"
            )

    def _restore_preprocessed(self) -> tuple[Preprocessed, bool]:
        """Rebuild the preprocessed signal, and return whether its samples were stored. If not, they are 0
        where good.
        """
        source, fs, details = self.settings["source"], self.settings["model_rate"], self.details
        length = round(source["duration"] * fs)
        recording = Recording(
            fs,
            self.channels,
            length,
            create_array_fetch(np.empty((0, 0))),
            self.unit,
            offset=source["start"],
        )
        restored = Preprocessed(
            recording, fs, self.channels, [], self.bad, self.skipped, self.sleep
        )
        if has_samples := details["trace_step"] * fs < 1.5:
            restored.signals.extend(details["trace"])
        elif has_samples := "signal" in details:
            restored.signals.extend(details["signal"] * details["signal_scales"][:, None])
        else:
            unused = ~restored.compute_stage_masks()[ALL]
            for name in self.channels:
                bad = create_interval_mask(
                    get_sample_intervals(self.bad[self.bad["channel"] == name], restored), length
                )
                restored.signals.append(np.where(bad | unused, np.float32("nan"), np.float32(0)))
        return restored, bool(has_samples)


def _match_rows(rows: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Return whether each (onset, duration, channel) equals a row of `previous`, within `_TIME_TOLERANCE`."""
    previous = previous[np.argsort(previous[:, 0], kind="stable")]
    lows, highs = (
        np.searchsorted(previous[:, 0], rows[:, 0] + direction * _TIME_TOLERANCE)
        for direction in (-1, 1)
    )
    near = (
        np.abs(previous[low:high] - row) <= _TIME_TOLERANCE
        for row, low, high in zip(rows, lows, highs, strict=True)
    )
    return np.array([matches.all(axis=1).any() for matches in near], bool)


def _compress_to_float16(signals: list[np.ndarray]) -> EventDetails:
    scales = np.array([estimate_robust_std(signal) or 1 for signal in signals], np.float32)
    values = np.empty((len(signals), len(signals[0])), np.float16)
    for row, signal, scale in zip(values, signals, scales, strict=True):
        row[:] = np.clip(signal / scale, -6e4, 6e4)
    return {"signal": values, "signal_scales": scales}
