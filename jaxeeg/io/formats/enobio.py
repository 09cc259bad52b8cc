"""Neuroelectrics' .easy files, of an Enobio or a Starstim, with the .info that describes them.

A row is the channels in nV, perhaps three of an accelerometer and an added one, a marker, and
the time in milliseconds since 1970.
"""

import re
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels import names
from jaxeeg.io.formats import exports
from jaxeeg.io.formats.sidecar_files import find_sibling
from jaxeeg.io.recording import Recording, Request, check_rate
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.table import read_table
from jaxeeg.io.time.timing import apply_timing, create_rate_error, fit_timing

_CAP_SIZES = (8, 20, 32)  # channels
_MOTION_COLUMNS = [names.Column(f"a{axis}", "motion sensor") for axis in "xyz"]
_ADDED_COLUMNS = [names.Column("added", "other sensor")]
# The columns between the EEG and the marker, by their number.
_AUXILIARY_COLUMNS = {
    0: [],
    1: _ADDED_COLUMNS,
    3: _MOTION_COLUMNS,
    4: _MOTION_COLUMNS + _ADDED_COLUMNS,
}


def read_enobio(path: Path, request: Request) -> Recording:
    suffix = path.name[path.name.lower().rindex(".easy") :]
    info_path = find_sibling(path, ".info", suffix)
    info = "\n".join(read_lines(info_path)) if info_path else ""
    table = read_table(path, request.separator)
    *values, timestamps = exports.select_signal_columns(table, max(len(table.columns) - 1, 1), 1)
    labels = _infer_labels(info, len(values) - 1)
    if (
        len(values) - 1 - len(labels) not in _AUXILIARY_COLUMNS
        or not labels
        or not np.nanmax(timestamps) > 1e11
    ):
        hint = "that it is this file's" if info_path else "that it lies beside it"
        raise InputError(
            f"the {len(values) + 1} columns of {path.name} are not its channels, a marker and a time "
            f"stamp as {path.name.removesuffix(suffix)}.info would list them; check {hint}"
        )
    columns = [
        # A Starstim writes -1 for an electrode that stimulates.
        names.Column(
            label, "stimulation" if (row == -1).all() else names.infer_kind_from_name(label)
        )
        for label, row in zip(labels, values, strict=False)
    ]
    columns += [
        *_AUXILIARY_COLUMNS[len(values) - 1 - len(labels)],
        names.Column("marker", names.MARKER),
    ]

    timing = fit_timing(timestamps / 1e3)
    if header_value := re.match(exports.NUMBER, _get_field(info, "EEG sampling rate")):
        fs, rate_source = (
            check_rate(exports.parse_number(header_value[0]), f"the rate of {path.name}"),
            "its .info",
        )
    elif request.fs:
        fs, rate_source = request.fs, format_option_name("fs")
    elif timing and timing.rate:
        fs, rate_source = timing.rate, "the time stamps"
    else:
        raise create_rate_error(
            path.name, "no .info states it, and its time stamps do not settle it"
        )
    units = [_get_field(info, "EEG units") or "nV"] * len(columns)
    recording = exports.create_recording(
        path.name, fs, columns, units, values, request
    ).add_warnings(*table.warnings, *_check_info(info, path.name, len(timestamps)))
    date = float(timing.timestamps[0]) if timing else None
    return apply_timing(recording.replace(rate_source=rate_source, date=date), timing)


def _get_field(info: str, key: str) -> str:
    match = re.search(rf"^\s*{key} *: *(.*)", info, re.I | re.M)
    return match[1].strip() if match else ""


def _infer_labels(info: str, width: int) -> list[str]:
    """Return the channel names from the montage in `info`, or else default names for a known cap size."""
    montage = dict(re.findall(r"^\s*Channel (\d+) *:[ \t]*(.*?)\s*$", info, re.M))
    if positions := re.findall(r"^\s*Position *:[ \t]*(.*?)\s*$", info, re.M):  # older versions
        montage = {str(number): name for number, name in enumerate(positions, 1)}
    header_counts = (
        _get_field(info, key) for key in ("Total number of channels", "Number of EEG channels")
    )
    counts = [int(text) for text in header_counts if text.isdecimal()] + [len(montage)] * bool(
        montage
    )
    count = next(
        (count for count in counts or _CAP_SIZES if width - count in _AUXILIARY_COLUMNS), 0
    )
    if len(montage) == count:
        montage = {str(number): name for number, name in enumerate(montage.values(), 1)}
    return names.make_names_unique([montage.get(str(n)) or f"Ch{n}" for n in range(1, count + 1)])


def _check_info(info: str, name: str, row_count: int) -> list[str]:
    if not info:
        return [f"{name} has no .info beside it, so its channels have no names"]
    warnings, header_value = [], _get_field(info, "Number of records of EEG")
    if header_value.isdecimal() and int(header_value) > row_count:
        warnings.append(
            f"{name} is cut off: {row_count} of the {header_value} samples in its .info are there"
        )
    if lost := re.match(r"[1-9]\d*", _get_field(info, "Number of packets lost")):
        warnings.append(f"the .info of {name} counts lost packets, {lost[0]} in all")
    return warnings
