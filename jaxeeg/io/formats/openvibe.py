"""The events in OpenViBE's CSV files, where colons join the codes, times and durations of one row."""

import numpy as np

from jaxeeg.io.formats.exports import parse_number
from jaxeeg.io.recording import Annotation
from jaxeeg.io.text.dialect import OPENVIBE_EVENT_COLUMNS, is_number
from jaxeeg.io.text.table import Table


def extract_openvibe_events(table: Table, fs: float) -> tuple[Table, list[Annotation]]:
    """Return the table with its three event columns emptied, and the events that they held."""
    labels = [name.casefold() for name in table.names]
    if not set(OPENVIBE_EVENT_COLUMNS) <= set(labels):
        return table, []
    indices = [labels.index(name) for name in OPENVIBE_EVENT_COLUMNS]
    codes, dates, durations = (table.columns[index].astype(str) for index in indices)
    # The dates are in the first column's time base. Other programs use the layout without that column.
    times = table.columns[0] if labels[0].startswith("time:") else None
    annotations = []
    for row in np.flatnonzero((codes != "") & (codes != "nan")).tolist():
        for index, code in enumerate(codes[row].split(":")):
            date, onset = _parse_nth_number(dates[row], index), row / fs
            if date is not None and times is not None and np.isfinite(times[row]):
                onset += date - float(times[row])
            duration = max(_parse_nth_number(durations[row], index) or 0.0, 0.0)
            annotations.append(
                Annotation(round(onset, 9), duration, code.strip().removesuffix(".0"))
            )
    empty = np.full(len(codes), np.nan)
    columns = [
        empty if column_index in indices else column
        for column_index, column in enumerate(table.columns)
    ]
    return table._replace(columns=columns), annotations


def _parse_nth_number(cell: str, index: int) -> float | None:
    parts = cell.split(":")
    return parse_number(parts[index]) if index < len(parts) and is_number(parts[index]) else None
