"""Conversion of a delimited text file to a recording."""

import re
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.annotations.triggers import detect_code_events
from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import compute_unit_scales
from jaxeeg.io.formats.biopac import is_biopac, read_biopac
from jaxeeg.io.formats.interpolated import is_interpolation_flag, mask_interpolated
from jaxeeg.io.formats.labchart import is_labchart, read_labchart
from jaxeeg.io.formats.openvibe import extract_openvibe_events
from jaxeeg.io.recording import (
    Annotation,
    Recording,
    Request,
    check_rate,
    check_size,
    create_array_fetch,
)
from jaxeeg.io.text.columns import COUNTER, TEXT, TIME, classify_columns
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.preamble import Preamble, read_preamble
from jaxeeg.io.text.table import Table, parse_table
from jaxeeg.io.time.event_times import parse_time_column
from jaxeeg.io.time.time_base import DAY
from jaxeeg.io.time.timestamps import convert_to_seconds
from jaxeeg.io.time.timing import TimingFit, apply_timing, create_rate_error, fit_timing

_LAYOUTS = ((is_labchart, read_labchart), (is_biopac, read_biopac))
_MARKERS = re.compile(
    r"^(?!.*(time|date|index|dur|type|hardware)).*(mark|mrk|event|trig|stim|annot|elements)", re.I
)
# A table wider than this, and far wider than long, has one channel per row.
_MAX_CHANNEL_COLUMNS = 300


def read_text(path: Path, request: Request) -> Recording:
    """Read a text file by its vendor's layout if that is recognised, and else as a generic table."""
    lines = read_lines(path)
    for is_match, read in _LAYOUTS:
        if is_match(lines):
            return read(lines, path.name, request)
    table = parse_table(lines, path.name, request.separator)
    del lines
    return convert_from_table(table, request)


def convert_from_table(table: Table, request: Request) -> Recording:
    preamble = read_preamble(table.preamble, table.names)
    table = _transpose_if_wide(table._replace(names=preamble.names or table.names))
    check_size(table.name, len(table.columns), 0)
    table = _drop_placeholder_row(table)
    labels, kinds = identify_columns(table, preamble)
    picks, left_out = names.select_channels(
        list(map(names.Column, labels, kinds)), request.channels
    )
    for pick in picks:
        if table.columns[pick].dtype == object:
            raise InputError(f"column {labels[pick]!r} of {table.name} holds text, not numbers")
    table = _extract_event_rows(table, picks)

    timing = _select_timing(table, kinds)
    fs, rate_source, warnings = _resolve_rate(table, preamble, request, timing, kinds)
    table, openvibe_events = extract_openvibe_events(table, fs)
    scales, unit = compute_unit_scales(
        [table.units[pick] or preamble.unit for pick in picks], request.unit
    )
    data = np.stack([table.columns[pick] for pick in picks])
    recording = Recording(
        fs,
        [labels[pick] for pick in picks],
        data.shape[1],
        create_array_fetch(data, scales),
        unit,
        table.name,
        left_out=left_out,
        warnings=[*table.warnings, *warnings],
        annotations=openvibe_events + _extract_marker_events(table, labels, picks, fs),
        date=_find_start_date(table, kinds, timing),
        rate_source=rate_source,
    )
    for label, column in zip(labels, table.columns, strict=True):
        if is_interpolation_flag(label):
            recording = mask_interpolated(recording, label, column)
    counters = (
        column for column, kind in zip(table.columns, kinds, strict=True) if kind == COUNTER
    )
    return apply_timing(
        recording, timing, next((counter for counter in counters if counter.dtype != object), None)
    )


def _resolve_rate(
    table: Table,
    preamble: Preamble,
    request: Request,
    timing: TimingFit | None,
    kinds: list[str | None],
) -> tuple[float, str, list[str]]:
    """Return the sampling rate in Hz, a description of its source, and any warnings."""
    warnings = list[str]()
    if len(preamble.rates) > 1 and not request.fs:
        raise create_rate_error(table.name, f"it states several, {preamble.rates}")
    if len(preamble.rates) == 1:
        fs, rate_source = check_rate(preamble.rates[0], f"the rate in {table.name}"), "the file"
    elif request.fs:
        fs, rate_source = request.fs, format_option_name("fs")
    elif timing and timing.rate:
        fs, rate_source = timing.rate, "the time stamps"
        if preamble.bare_rate and abs(preamble.bare_rate / fs - 1) < 0.03:
            fs, rate_source = preamble.bare_rate, "its title"
    elif preamble.bare_rate:
        fs, rate_source = check_rate(preamble.bare_rate, f"the rate in {table.name}"), "its title"
        warnings = [
            *warnings,
            f"the {fs:g} Hz in the title is taken for the rate; give {format_option_name('fs')} if it is not",
        ]
    elif timing:
        reason = f"its time stamps are too uneven to settle it (roughly {timing.approximate_rate:.0f} Hz)"
        raise create_rate_error(table.name, reason, needs_more_samples=True)
    else:
        time_problem = (
            "its time column has no clear unit" if TIME in kinds else "it has no time column"
        )
        raise create_rate_error(
            table.name, f"it states none, and {time_problem}", needs_more_samples=TIME in kinds
        )
    return fs, rate_source, warnings


def _extract_marker_events(
    table: Table, labels: list[str], picks: list[int], fs: float
) -> list[Annotation]:
    """Return the events in the marker columns, and in the lines that hold only a remark."""
    annotations = [Annotation(max(row - 1, 0) / fs, 0.0, text) for row, text in table.remarks]
    for index, (label, column) in enumerate(zip(labels, table.columns, strict=True)):
        if _MARKERS.search(label) and index not in picks:
            annotations += detect_code_events(column, fs)
    return annotations


def _find_start_date(
    table: Table, kinds: list[str | None], timing: TimingFit | None
) -> float | None:
    """Return the first sample's date in seconds since 1970.

    With only a time of day, or an ambiguous date, the day is 1 January 1970.
    """
    for column, kind in zip(table.columns, kinds, strict=True):
        if (
            kind in (TIME, TEXT)
            and column.dtype == object
            and re.search(r"\d:\d\d:\d\d", column[0])
        ):
            first = parse_time_column(column[:1], "", "")[0]
            return float(first.values[0] % DAY if first.date_offsets else first.values[0])
    return float(timing.timestamps[0]) if timing and timing.timestamps[0] > 6e8 else None


def identify_columns(table: Table, preamble: Preamble) -> tuple[list[str], list[str | None]]:
    """Return each column's unique name, and its kind, which is None for EEG."""
    header_names = [name.strip("[]") if len(table.names) == 1 else name for name in table.names]
    kinds = classify_columns(header_names, table.columns)
    if preamble.eeg_columns and not any(header_names):
        kinds = [
            None if index in preamble.eeg_columns else kind or "other sensor"
            for index, kind in enumerate(kinds)
        ]
    if len(header_names) == 1 and len(header_names[0].split()) > 3:  # a title, not a name
        header_names, kinds = [""], classify_columns([""], table.columns)
    return names.make_names_unique(
        [name or f"col{index}" for index, name in enumerate(header_names)]
    ), kinds


def _transpose_if_wide(table: Table) -> Table:
    """Transpose a table that has one channel per row."""
    count = len(table.columns[0])
    has_electrode_names = sum(map(names.is_electrode, table.names[:100])) > 50
    if (
        len(table.columns)
        <= max(_MAX_CHANNEL_COLUMNS, count * (4 if count > _MAX_CHANNEL_COLUMNS else 1))
        or has_electrode_names
    ):
        return table
    has_labels = table.columns[0].dtype == object
    numbers = table.columns[has_labels:]
    if any(column.dtype == object for column in numbers):
        return table
    labels = list(table.columns[0]) if has_labels else [""] * count
    return table._replace(names=labels, units=[""] * count, columns=list(np.stack(numbers, axis=1)))


def _select_rows(table: Table, selection: np.ndarray | slice) -> Table:
    return table._replace(columns=[column[selection] for column in table.columns])


def _drop_placeholder_row(table: Table) -> Table:
    """Drop a first row of zeros, which some programs write as a header. A timestamp that jumps from 0 reveals it."""
    numeric = [column for column in table.columns if column.dtype != object and len(column) > 2]
    is_placeholder = all(column[0] == 0 for column in numeric) and any(
        column[1] > 1e9 for column in numeric
    )
    return _select_rows(table, slice(1, None)) if is_placeholder else table


def _extract_event_rows(table: Table, picks: list[int]) -> Table:
    """Move rows that have text but no EEG to `remarks`. They are events, not missing samples."""
    has_no_eeg = np.all([np.isnan(table.columns[pick]) for pick in picks], axis=0)
    texts = [
        text_column
        for text_column in table.columns
        if text_column.dtype == object and (text_column[~has_no_eeg] == "").all()
    ]
    is_event = (
        has_no_eeg
        & np.any([text_column != "" for text_column in texts], axis=0)
        & ~has_no_eeg.all()
    )
    row_counts = np.cumsum(~is_event)
    remarks = [
        (int(row_counts[row]), " ".join(column[row] for column in texts).strip())
        for row in np.flatnonzero(is_event)
    ]
    return (
        _select_rows(table, ~is_event)._replace(remarks=(*table.remarks, *remarks))
        if remarks
        else table
    )


def _select_timing(table: Table, kinds: list[str | None]) -> TimingFit | None:
    """Return the fit of the first time column that determines the rate, trying numeric columns before text."""
    indices = [index for index, kind in enumerate(kinds) if kind in (TIME, TEXT)]
    fallback = None
    for index in sorted(indices, key=lambda index: table.columns[index].dtype == object):
        timestamps = convert_to_seconds(
            table.columns[index], table.names[index], table.units[index]
        )
        timing = None if timestamps is None else fit_timing(timestamps)
        timing = timing and timing._replace(label=table.names[index])
        if timing and timing.rate:
            return timing
        fallback = fallback or timing
    return fallback
