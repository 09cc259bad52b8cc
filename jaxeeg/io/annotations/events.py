"""Conversion of events in any form to one table in the recording's seconds."""

import os
import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxeeg.errors import InputError
from jaxeeg.io.annotations.alignment import AlignedTable, SourceEvents, align_events
from jaxeeg.io.annotations.event_logs import add_tse_header, parse_presentation_log
from jaxeeg.io.annotations.event_tables import extract_events, parse_table_with_header
from jaxeeg.io.formats.edf import read_edf_annotations
from jaxeeg.io.mne_raw import (
    convert_mne_annotations,
    extract_annotations,
    get_start_date,
    translate_reader_errors,
)
from jaxeeg.io.recording import Annotation, convert_masked_to_nan
from jaxeeg.io.source_types import EventSource
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.table import Table, parse_table, split_units
from jaxeeg.io.time.time_base import Timeline, Times, convert_to_unix_time

ANNOTATED_SUFFIXES = (".edf", ".bdf", ".rec", ".fif", ".vmrk")


def load_aligned_events(source: EventSource, timeline: Timeline | None) -> AlignedTable:
    return align_events(load_source_events(source), timeline)


def load_source_events(source: EventSource) -> SourceEvents:
    """Return the events of `source` in its own time base."""
    if isinstance(source, mne.Annotations):
        return _convert_mne_source(source, "the annotations")
    source = getattr(source, "table", source)
    if isinstance(source, str | os.PathLike):
        return _read_event_file(
            Path(source) / "events.tsv" if Path(source).is_dir() else Path(source)
        )
    if isinstance(source, pd.DataFrame):
        names, units = split_units([str(name) for name in source])
        columns = [source[name].to_numpy() for name in source]
        return extract_events(Table("the events", names, units, columns, "", []))
    try:
        rows = np.asarray(convert_masked_to_nan(source), float)
    except (ValueError, TypeError):
        raise InputError(
            "events must be a file, annotations, a table, or rows of numbers, "
            f"but this {type(source).__name__} cannot be converted to numbers"
        ) from None
    columns = list(rows.T) if rows.ndim == 2 else [rows.ravel()]
    units = ["" if len(columns) == 3 else "s"] * len(columns)  # three columns are MNE's, in samples
    return extract_events(Table("the events", [""] * len(columns), units, columns, "", []))


def tabulate_annotations(annotations: list[Annotation]) -> pd.DataFrame:
    """Return a table of onset, duration, trial_type and channel, with one row per annotation and channel."""
    rows = [
        (*annotation[:3], channel)
        for annotation in annotations
        for channel in annotation.channels or ("",)
    ]
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type", "channel"])
    return table.astype({"onset": float, "duration": float, "trial_type": str, "channel": str})


def _convert_annotations(
    annotations: list[Annotation], name: str, date: float | None, undated: Times | None = None
) -> SourceEvents:
    table = tabulate_annotations(annotations)
    onsets = table["onset"].to_numpy()
    times = (
        Times(onsets + date, "dated", origin=date)
        if date
        else (undated or Times(onsets))._replace(values=onsets)
    )
    return SourceEvents(
        name,
        times,
        table["duration"].to_numpy(),
        1,
        list(table["trial_type"]),
        list(table["channel"]),
    )


def _convert_mne_source(annotations: mne.Annotations, name: str) -> SourceEvents:
    undated = Times(np.empty(0), "annotations")
    return _convert_annotations(
        convert_mne_annotations(annotations),
        name,
        convert_to_unix_time(annotations.orig_time),
        undated,
    )


def _read_event_file(path: Path) -> SourceEvents:
    if path.suffix.lower() in (*ANNOTATED_SUFFIXES, ".eve") and path.is_file():
        with translate_reader_errors(path.name), mne.use_log_level("error"):
            if path.suffix.lower() in (".edf", ".bdf", ".rec"):
                annotations, date = read_edf_annotations(path)
                return _convert_annotations(annotations, path.name, date)
            if re.search(r"[-_]eve\.fif|\.eve$", path.name):
                return load_source_events(mne.read_events(path, verbose="error"))._replace(
                    name=path.name
                )
            if path.suffix.lower() == ".fif" and not re.search(r"[-_]annot\.fif", path.name):
                raw = mne.io.read_raw_fif(path, verbose="error")
                return _convert_annotations(
                    extract_annotations(raw), path.name, get_start_date(raw)
                )
            return _convert_mne_source(mne.read_annotations(path), path.name)
    lines = add_tse_header(read_lines(path))
    if log_events := parse_presentation_log(lines, path.name):
        return log_events
    table = parse_table_with_header(lines, path.name) or parse_table(lines, path.name)
    if table.data_loss_warnings:
        raise InputError(
            f"the events of {path.name} are not all readable: {table.data_loss_warnings[0]}"
        )
    events = extract_events(table)
    if lines[0].startswith("# MNE-Annotations"):
        origin_match = re.search(r"orig_time\s*:\s*(\d{4}-.*\d)", "\n".join(lines[:3]))
        date = convert_to_unix_time(pd.Timestamp(origin_match[1])) if origin_match else None
        onsets = events.onsets.values
        return events._replace(
            onsets=Times(onsets + date, "dated", origin=date)
            if date
            else Times(onsets, "annotations")
        )
    if (
        re.search(r"(^|_)events\.tsv", path.name)
        and events.onsets.label == "onset"
        and events.onsets.base == "unstated"
    ):
        return events._replace(onsets=events.onsets._replace(base="seconds"))  # as BIDS specifies
    return events
