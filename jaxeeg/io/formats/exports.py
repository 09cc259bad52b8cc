"""Helpers for vendors' text exports, which have a header that describes the columns above rows of numbers."""

import re
from collections.abc import Sequence

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.annotations.triggers import merge_trigger_channels
from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import compute_unit_scales
from jaxeeg.io.recording import Recording, Request, check_rate, check_size, create_array_fetch
from jaxeeg.io.text.table import Table
from jaxeeg.io.time.timestamps import get_seconds_per_unit

HEAD_LINES = 50  # searched for a format's signature
NUMBER = r"\d*[.,]?\d+(?:[eE][-+]?\d+)?"


def parse_number(text: str) -> float:
    return float(text.replace(",", "."))


def convert_interval_to_rate(value: str, unit: str, name: str) -> float:
    """Return the rate in Hz, as an integer if the interval is a rounded one, such as 0.00195313 s for 512 Hz."""
    seconds = parse_number(value) * (get_seconds_per_unit(unit, unit) or 0)
    if not seconds:
        raise InputError(
            f"{name} states {value} {unit} between samples, which is no length of time"
        )
    rate = check_rate(1 / seconds, f"the rate in {name}")
    return float(round(rate)) if abs(round(rate) / rate - 1) < 5e-5 else rate


def select_signal_columns(table: Table, count: int, max_leading_columns: int) -> list[np.ndarray]:
    """Return any leading time columns and the `count` channel columns, dropping empty trailing columns."""
    columns = list(table.columns)
    while len(columns) > count and _is_empty(columns[-1]):
        columns.pop()
    if not 0 <= len(columns) - count <= max_leading_columns or any(
        column.dtype == object for column in columns[-count:]
    ):
        raise InputError(
            f"the header of {table.name} names {count} channels, but its rows have {len(columns)} "
            "columns, or text for numbers; export it again"
        )
    return columns


def create_recording(
    name: str,
    fs: float,
    columns: Sequence[names.Column],
    units: Sequence[str],
    values: Sequence[np.ndarray],
    request: Request,
) -> Recording:
    """Return a recording as the header describes it, inferring nothing from `values`."""
    check_size(name, len(columns), len(values[0]) / fs)
    picks, left_out = names.select_channels(columns, request.channels)
    scales, unit = compute_unit_scales([units[pick] for pick in picks], request.unit)
    triggers = {
        column.name: codes
        for column, codes in zip(columns, values, strict=True)
        if left_out.get(column.name) == names.MARKER
    }
    return Recording(
        fs,
        [columns[pick].name for pick in picks],
        len(values[0]),
        create_array_fetch(np.stack([values[pick] for pick in picks]), scales),
        unit,
        name,
        annotations=merge_trigger_channels(triggers.items(), fs, has_several=len(triggers) > 1),
        left_out=left_out,
    )


def strip_cell(line: str) -> str:
    """Strip the quotes and separators that a spreadsheet adds to a line of one cell."""
    return re.sub(r'^[\s"]+|[\s",;]+$', "", line[:1000])


def _is_empty(column: np.ndarray) -> bool:
    return bool((column == "").all() if column.dtype == object else np.isnan(column).all())
