"""The base class of every analysis's result."""

import dataclasses
import io
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypedDict, cast

import numpy as np
import pandas as pd

import jaxeeg
from jaxeeg.errors import InputError, format_count
from jaxeeg.preprocessing.artefacts import select_clean_channels
from jaxeeg.preprocessing.metadata import Metadata, collect_metadata
from jaxeeg.preprocessing.passband import Passband
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.sleep import ALL, Sleep
from jaxeeg.results.columns import describe_columns
from jaxeeg.results.columns import format_squared_unit as format_squared_unit
from jaxeeg.results.filters import is_filter, serialise_filter
from jaxeeg.results.methods import Methods, create_methods
from jaxeeg.results.overwrite_policy import Destination
from jaxeeg.results.side_files import SideFile
from jaxeeg.results.storage import (
    METHODS,
    Contents,
    convert_to_jsonable,
    format_json,
    write_result_directory,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


PAGE_WIDTH = 183.0  # mm: two columns of a journal
RESULT_TYPES: dict[str, type["Result"]] = {}  # by stored analysis name


class StoredSettings(Metadata, total=False):
    """The keys common to every settings.json. Each result type adds its own."""

    analysis: str
    batch: dict[str, str]
    inputs: dict[str, Any]  # the options of reading, stages and events
    automatic: dict[str, Any]  # the values chosen for options that were not passed
    identity: str | None  # of the analysis's first argument
    side_files: list[SideFile]
    device: str | None
    libraries: dict[str, str]  # their versions


class ComparisonSpec(NamedTuple):
    """The summary columns that a study's figure compares between recordings."""

    by: str  # the summary column that groups the rows
    measures: dict[str, str]  # column: label
    log: bool = False


class Profile(NamedTuple):
    """A mean spectrum or an event-related spectrogram in dB, on the coarse grid used for group comparisons."""

    values: np.ndarray  # (..., freqs, any times, channels)
    freqs: np.ndarray
    times: np.ndarray | None

    @property
    def name(self) -> str:
        return "spectrum" if self.times is None else "map"

    @property
    def axes(self) -> list[np.ndarray]:
        return [self.freqs] if self.times is None else [self.freqs, self.times]


class Details(TypedDict, total=False):
    """The arrays that the figures need. Each result type adds its own."""

    trace: np.ndarray  # (channels, samples)
    trace_step: np.ndarray  # seconds


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An analysis's settings, tables and arrays, all of which `save` and `load` preserve.

    Example:
        class Mine(je.Result):
            analysis = "mine"

        Mine({}, {"summary": pandas.DataFrame({"rms": [3.0]})}).save("mine", overwrite=True)
    """

    settings: StoredSettings
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    arrays: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    documents: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    details: Details = dataclasses.field(init=False)

    analysis: ClassVar[str]
    _SAVES_FIGURES: ClassVar[bool] = False  # as SVG and PDF, beside its report

    def __init_subclass__(cls) -> None:
        if "analysis" in cls.__dict__:
            RESULT_TYPES.setdefault(cls.analysis, cls)

    def __post_init__(self) -> None:
        if not hasattr(self, "analysis"):
            raise InputError(
                f'{type(self).__name__} needs a name to be stored under, as analysis = "mine"'
            )
        settings: dict[str, Any] = {"analysis": self.analysis, **self.settings}
        if is_filter(method := settings.get("options", {}).get("method")):
            settings["options"] = settings["options"] | {"method": serialise_filter(method)}
        self.__dict__["settings"] = convert_to_jsonable(settings)
        self.__dict__["details"] = self.arrays.get("details", {})

    @classmethod
    def of(
        cls,
        conditioned: Preprocessed | None,
        settings: StoredSettings,
        tables: dict[str, pd.DataFrame],
        details: Details | None = None,
        **arrays: dict[str, np.ndarray],
    ) -> Self:
        """Create a result. If `conditioned` is not None, add its metadata, bad intervals and a trace for
        the figures.

        Each keyword in `arrays` is saved as an .npz file of that name.
        """
        details = details or Details()
        if conditioned:
            metadata, quality_tables, trace = collect_metadata(conditioned)
            settings = cast(StoredSettings, metadata | settings)
            details, tables = cast(Details, details | trace), tables | quality_tables
        result = cls(settings, tables, arrays | {"details": cast(dict[str, np.ndarray], details)})
        tables["summary"] = result.create_tidy_summary()
        return result

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec | None:
        """Return the summary columns that a study compares for a result with these `settings`, or None."""
        return None

    def _refresh_derived_tables(self) -> None:
        """Recompute everything derived from a table, in case the user has edited that table."""

    def _compute_profiles(self) -> dict[str, Profile]:
        """Return the profiles for group comparisons, by stage or condition."""
        return {}

    def _create_methods(self) -> Methods:
        try:
            return create_methods(self.settings)
        except (
            KeyError,
            TypeError,
            ValueError,
            AttributeError,
        ):  # a custom result's settings may hold anything
            return create_methods(
                {"analysis": f"{self.analysis}, with settings that do not say more"}
            )

    def _get_resolved_options(self) -> dict[str, object]:
        """Return the value used for each option that has no fixed default."""
        if (source := self.settings.get("source")) is None:
            return {}
        interval = {"start": source["start"], "stop": source["start"] + source["duration"]}
        return {"channels": self.channels, "fs": source["fs"], **interval}

    @property
    def channels(self) -> list[str]:
        """The channels that were analysed."""
        return self.settings.get("channels", [])

    @property
    def unit(self) -> str:
        """ "µV", "mV/m²" for a Laplacian, or "a.u." where the recording's unit is not known."""
        return self.settings["unit"]

    @property
    def skipped(self) -> dict[str, str]:
        """The EEG channels that could not be analysed, and why."""
        return self.settings.get("skipped", {})

    @property
    def bad_channels(self) -> dict[str, str]:
        """The analysed channels that are nearly flat, noisy or unlike their neighbours, with the reason for each."""
        return self.settings.get("bad_channels", {})

    @property
    def passbands(self) -> dict[str, Passband]:
        """By channel, the cut-offs in Hz of the filters that had already been applied to the recording."""
        stored = self.settings.get("passbands", {})
        edges = {name: stored.get(name, (0.0, None)) for name in self.channels}
        return {name: Passband(low, high or math.inf) for name, (low, high) in edges.items()}

    @property
    def bad(self) -> pd.DataFrame:
        """The bad intervals: onset, duration, channel, reason."""
        return self.tables["bad"]

    @property
    def squared_unit(self) -> str:
        """The unit of power, such as "µV²"."""
        return format_squared_unit(self.unit)

    @property
    def artefacts(self) -> pd.DataFrame:
        """The blinks and muscle artefacts that remain in the signal: onset, duration, channel, kind."""
        if "artefacts" in self.tables:
            return self.tables["artefacts"]
        return pd.DataFrame(columns=["onset", "duration", "channel", "kind"])

    @property
    def sleep(self) -> Sleep:
        return Sleep(self.tables.get("hypnogram"), self.settings.get("stages"))

    def summary(self) -> pd.DataFrame:
        """Return the main measures, with a row for each channel and each stage, condition or other group."""
        return self.tables.get("summary", pd.DataFrame({"channel": self.channels}))

    def create_tidy_summary(self) -> pd.DataFrame:
        """Return `summary` as written to summary.tsv, with the same columns for every recording of a study."""
        return self.summary()

    def select_headline_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of `table` that a headline may cite: those over all stages, of good channels
        with few artefacts.
        """
        percents = (
            self.settings["quality"]["artefact_percent"] if "quality" in self.settings else {}
        )
        good_channels = [
            name for name in self.channels if name not in self.bad_channels
        ] or self.channels
        clean_channels = select_clean_channels(
            good_channels,
            {name: percent / 100 for name, percent in percents.items()},
            self.artefacts,
        )
        return table[table["channel"].isin(clean_channels) & (table.get("stage", ALL) == ALL)]

    def describe(self) -> str:
        """Return the findings as a few lines of text."""
        tables = (
            f"{name} ({format_count(len(table), 'row')})" for name, table in self.tables.items()
        )
        return f"{self.analysis}: {', '.join(tables) or 'no tables'}."

    def methods_text(self) -> str:
        """Return the text of methods.md: the procedure, exclusions, software versions and references."""
        self._refresh_derived_tables()
        return self._create_methods().format_document()

    def plot(self, channel: str | None = None) -> "Figure":
        """Return the main figure as a matplotlib Figure, for `channel` or else the most informative one."""
        return jaxeeg.plot(self, channel)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        report: bool = True,
        protect: Iterable[str | os.PathLike[str]] = (),
    ) -> Path:
        """Write the files and report.html. The files in `protect` are never replaced."""
        save_result(
            self, Destination(Path(folder), overwrite, [Path(path) for path in protect]), report
        )
        return Path(folder)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"


def save_result(result: Result, destination: Destination, report: bool = True) -> None:
    """Write the result's tables, arrays, column descriptions and methods text, and if `report` its report
    and figures.
    """
    result._refresh_derived_tables()
    contents = Contents(dict(result.settings), result.tables, result.arrays, result.documents)
    page = jaxeeg.render_report(result) if report else None
    # A custom result's columns may mean anything, so they are not described.
    is_builtin = type(result).__module__.startswith("jaxeeg.")
    texts = {
        f"{name}.json": format_json(
            describe_columns(result.settings if is_builtin else {}, name, table)
        )
        for name, table in result.tables.items()
        if name not in (*result.documents, "settings")
    }
    sidecar_files = {
        name: text.encode() for name, text in (texts | {METHODS: result.methods_text()}).items()
    }
    for name, figure in (
        jaxeeg.figures(result, width=PAGE_WIDTH) if report and result._SAVES_FIGURES else {}
    ).items():
        for file_format in ("svg", "pdf"):
            figure.savefig(content := io.BytesIO(), format=file_format)
            sidecar_files[f"{name}.{file_format}"] = content.getvalue()
    write_result_directory(destination, contents, page, sidecar_files)
