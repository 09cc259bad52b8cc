"""Readers for tables of a time series: a hand's trajectory, or a cue."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.channels import names
from jaxeeg.io.read import Source
from jaxeeg.io.recording import convert_masked_to_nan
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.table import Table, parse_table
from jaxeeg.io.time.timestamps import get_seconds_per_unit


class Series(NamedTuple):
    name: str
    time: np.ndarray  # seconds, non-decreasing
    values: np.ndarray  # (time, columns), NaN where missing


def read_motion(
    source: Source, columns: Sequence[str] | str | None = None, frame_rate: float | None = None
) -> Series:
    """Read the columns `time,x,y,z`, or `columns` with the time first. Rows flagged as occluded become NaN."""
    table = _load_table(source, "the motion")
    flag_indices = [
        index for index, name in enumerate(table.names) if re.search("occlu", name, re.I)
    ]
    series, rows = _extract_series(table, columns, ("x", "y", "z"), flag_indices, 3, frame_rate)
    if flag_indices and table.columns[flag_indices[0]].dtype != object:
        series.values[table.columns[flag_indices[0]][rows] > 0] = np.nan
    if np.median(np.diff(series.time)) > 1.5:
        raise InputError(
            f"the frames of {table.name} are {np.median(np.diff(series.time)):.3g} s apart; "
            "if its times are in ms, name that column `time (ms)`"
        )
    return series


def read_cue(source: Source) -> Series:
    """Read the columns `time,cue`."""
    return _extract_series(_load_table(source, "the cue"), None, ("cue",), [], 1)[0]


def _load_table(source: Source, name: str) -> Table:
    if isinstance(source, str | os.PathLike):
        lines = read_lines(Path(source))
        table = parse_table(
            _merge_trc_header(lines) if lines[0].startswith("PathFileType") else lines,
            Path(source).name,
        )
        for message in table.warnings:
            warn(message)
        return table
    frame = pd.DataFrame(
        source if isinstance(source, pd.DataFrame | dict) else convert_masked_to_nan(source)
    )
    labels = [label if isinstance(label, str) else "" for label in frame]
    return Table(
        name, labels, [""] * len(labels), [frame[label].to_numpy() for label in frame], "", []
    )


def _merge_trc_header(lines: list[str]) -> list[str]:
    """Merge the two header lines of a .trc file, which name the markers and their three axes, into one."""
    header_index = next(
        (number for number, line in enumerate(lines[:10]) if line.startswith("Frame#")), 3
    )
    markers = [name.strip() for name in lines[header_index].split("\t")[2:] if name.strip()]
    axes = [
        f"{marker} {axis}" if len(markers) > 1 else axis for marker in markers for axis in "xyz"
    ]
    return ["\t".join(["Frame", "Time (s)", *axes]), *lines[header_index + 2 :]]


def _extract_series(
    table: Table,
    requested: Sequence[str] | str | None,
    default_columns: tuple[str, ...],
    flag_indices: list[int],
    max_columns: int,
    frame_rate: float | None = None,
) -> tuple[Series, np.ndarray]:
    """Return the series in the `requested` or default columns, and the indices of the rows that have a time."""
    labels = [name or f"col{index}" for index, name in enumerate(table.names)]
    normalised_labels = [
        re.sub(r"\s*[\[(].*", "", names.normalise_channel_name(label)) for label in labels
    ]
    numeric = [
        i
        for i, column in enumerate(table.columns)
        if column.dtype.kind in "fiub" and i not in flag_indices
    ]
    numeric = [index for index in numeric if np.isfinite(table.columns[index]).any()]
    if requested:
        picks = [
            names.find_channel_index(name, labels) for name in (names.split_names(requested) or ())
        ]
    else:
        time_indices = [
            i for i in numeric if names.infer_kind_from_name(labels[i]) == "time"
        ] or numeric[:1]
        time_index = next(
            (i for i in time_indices if normalised_labels[i] == "time"),
            time_indices[0] if time_indices else 0,
        )
        value_indices = [
            i
            for i in numeric
            if i != time_index and names.infer_kind_from_name(labels[i]) != "index or counter"
        ]
        picks = [
            time_index,
            *(
                [
                    normalised_labels.index(name)
                    for name in default_columns
                    if name in normalised_labels
                ]
                or value_indices
            ),
        ]
    if not 2 <= len(picks) <= max_columns + 1 or set(picks) - set(numeric):
        hint = f"; choose them with {format_option_name('columns')}" if max_columns > 1 else ""
        raise InputError(
            f"{table.name} needs numbers in columns time,{','.join(default_columns)}, "
            f"but has {names.format_list(labels)}{hint}"
        )

    time = table.columns[picks[0]] * (
        get_seconds_per_unit(labels[picks[0]], table.units[picks[0]]) or 1.0
    )
    if names.infer_kind_from_name(labels[picks[0]]) == "index or counter" or (
        len(time) > 9 and (np.diff(time) == 1).all() and max_columns > 1
    ):
        if not frame_rate:
            raise InputError(
                f"{table.name} numbers its frames, and has no time; "
                f"give their rate with {format_option_name('frame_rate')}"
            )
        time = (time - min(time[0], 1)) / frame_rate
    rows = np.flatnonzero(np.isfinite(time))
    if len(rows) < 2 or np.ptp(time[rows]) == 0:
        raise InputError(f"{table.name} has no run of times")
    if (reversals := np.diff(time[rows]) < 0).any():
        raise InputError(
            f"time goes backwards at row {rows[reversals.argmax() + 1] + 1} of {table.name}; "
            "give one trial, or one clock"
        )
    values = np.stack([table.columns[pick][rows] for pick in picks[1:]], axis=1).astype(float)
    return Series(table.name, time[rows], values), rows
