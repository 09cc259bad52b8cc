"""The report of a user-defined result type: its figure, its signal and its tables."""

import numpy as np
import pandas as pd

from jaxeeg.report import parts
from jaxeeg.report.spec import ORANGE, PALETTE, Line, Page, Panel, Rows, Section
from jaxeeg.results.result import Result

_STANDARD_TABLES = ("bad", "artefacts", "hypnogram", "sleep")  # these have dedicated sections


@parts.page_of.register
def build_default_page(result: Result) -> Page:
    tables = {name: table for name, table in result.tables.items() if name not in _STANDARD_TABLES}
    sections = [
        Section(parts.capitalise_first(name), table=table) for name, table in tables.items()
    ]
    if type(result).plot is not Result.plot:
        sections.insert(0, Section("Figure", drawn=result.plot))
    elif rows := next(filter(None, map(_create_column_panels, tables.values())), None):
        sections.insert(0, Section("Figure", figure=rows))
    title = parts.capitalise_first(result.analysis)
    if "trace" not in result.details:
        return Page(title, {"Analysis": result.analysis}, sections, [])

    def create_channel_rows(channel: int) -> Rows:
        events, overlays = tables.get("events", pd.DataFrame()), []
        if {"onset", "duration", "channel"} <= set(events):
            overlays.append(parts.create_spans(events, result.channels[channel], "event", ORANGE))
        return [[parts.create_trace_panel(result, channel, overlays)]]

    metadata = parts.format_recording_metadata(result)
    return Page(
        title, metadata, sections, parts.create_exclusion_sections(result), create_channel_rows
    )


def _create_column_panels(table: pd.DataFrame) -> Rows:
    """Return one panel for each numeric column, plotted against the first column."""
    first, *others = [*table] or [None]
    names = [name for name in others if table[name].dtype.kind in "fi"][: len(PALETTE)]
    if not (names and len(table)):
        return []
    is_numeric = table[first].dtype.kind in "fi"
    x = table[first].to_numpy(float) if is_numeric else np.arange(len(table))
    style = "line" if is_numeric and (np.diff(x) > 0).all() else "points"
    label = str(first) if is_numeric else "Row of the table"
    return [
        [Panel([Line(x, table[name].to_numpy(float), "", colour, style)], label, str(name))]
        for name, colour in zip(names, PALETTE, strict=False)
    ]
