"""The panels and sections that all reports of events share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.result import Detected
from jaxeeg.analysis.detection.tables import CLOSEUP_MARGIN, CLOSEUP_MAX_DURATION
from jaxeeg.preprocessing.intervals import get_event_intervals
from jaxeeg.report import channels, parts
from jaxeeg.report.spec import (
    BLUE,
    INK,
    ORANGE,
    Closeups,
    EventList,
    Layer,
    Line,
    Page,
    Panel,
    Rows,
    Section,
    Spans,
)
from jaxeeg.results.events import Events

CurveName = Literal["score", "frequency", "whiteness"]
_EVENT_MARGIN_SECONDS = 3.0  # shown on each side of an event
_MAX_CURVE_POINTS = 600_000  # over all channels


def create_curve(result: Events, name: CurveName, channel: int, colour: str = BLUE) -> Line:
    details = result.details
    return create_decimated_line(
        result, details[name][channel], float(details["curve_step"]), colour
    )


def create_decimated_line(
    result: Events, values: np.ndarray, step: float, colour: str = BLUE, label: str = ""
) -> Line:
    """Return a line of one channel's `values`, `step` seconds apart. A long one is decimated by block maxima."""
    decimation = -(-len(values) * len(result.channels) // _MAX_CURVE_POINTS)
    values = np.fmax.reduceat(values, np.arange(0, len(values), decimation))
    times = (
        parts.get_time_limits(result)[0]
        + (np.arange(len(values)) * decimation + (decimation - 1) / 2) * step
    )
    return Line(times, values, label, colour)


def create_score_panel(
    result: Events,
    name: CurveName,
    channel: int,
    label: str,
    overlays: Sequence[Layer] = (),
    **options: Any,
) -> Panel:
    """Return a panel of the curve `name` over time, with the detector's threshold."""
    threshold_line = Line(
        np.array(parts.get_time_limits(result)),
        np.full(2, result.settings["limit"]),
        "threshold",
        INK,
        "dashed",
    )
    return parts.create_time_panel(
        result,
        [*overlays, create_curve(result, name, channel), threshold_line],
        label,
        height=1.5,
        **options,
    )


def create_event_spans(result: Detected, channel: int | None, colour: str = ORANGE) -> Spans:
    """Return the spans of the events on `channel`, or on all channels if it is None. The page updates them
    on review.
    """
    table = result.table
    spans = get_event_intervals(
        table if channel is None else table[table["channel"] == result.channels[channel]]
    )
    return Spans(spans[:, 0], spans[:, 1], result._label or "", colour, True)


def create_trace_rows(
    result: Events,
    channel: int,
    overlays: Sequence[Layer] = (),
    last: bool = False,
    height: float = 1.5,
) -> list[list[Panel]]:
    """Return the rows of the hypnogram, if there is one, and of the signal."""
    trace = parts.create_trace_panel(
        result, channel, [*overlays, *_create_closeups(result, channel)], last, height
    )
    return [*parts.create_hypnogram_rows(result), [trace]]


def _create_closeups(result: Events, channel: int) -> list[Closeups]:
    if "closeups" not in result.details:
        return []
    rows, starts, stops = result.details["closeup_places"].T
    segments = np.split(result.details["closeups"], np.cumsum(stops - starts)[:-1])
    segment_indices, step = np.flatnonzero(rows == channel), 1 / result.settings["model_rate"]
    return [
        Closeups(
            parts.get_time_limits(result)[0] + starts[segment_indices] * step,
            step,
            [segments[n] for n in segment_indices],
        )
    ]


def build_events_page(
    result: Detected,
    title: str,
    explore: Callable[[int], Rows],
    caption: str,
    before: list[Section],
    ranking: str,
    colours: Mapping[str, str],
    note: str = "",
    shared: bool = False,
    **facts: str,
) -> Page:
    """Build a detector's page, which opens on the channel with the largest value in the summary column `ranking`.

    If `shared` is set, every event applies to all channels.
    """
    summary, table = result.summary(), result.table
    candidates = result.select_headline_rows(summary).dropna(subset=ranking)
    first = (
        result.channels.index(candidates.loc[candidates[ranking].idxmax(), "channel"])
        if len(candidates)
        else 0
    )
    units = f"Units: s, Hz, density a minute, amplitude in {result.unit}, power in {result.squared_unit}."
    units *= not shared
    units += " Phases are in radians." * ("slow_phase" in table or "mean_slow_phase" in summary)
    tables = [
        Section("Summary", f"{units} {note}".strip(), table=summary),
        Section(
            "Events", "Click a row to see its event." * bool(len(table)), table=table, events=True
        ),
    ]
    if "review" in result.tables:
        review_caption = "The decisions so far. original.tsv has the detector's own events."
        tables.append(Section("Review", review_caption, table=result.tables["review"]))
    if has_closeups := "closeups" in result.details:
        caption += (
            " The grey band is the signal's outline; zoomed in on an event, you see its samples."
        )
    kinds = [list(colours).index(kind) if kind in colours else 0 for kind in table["trial_type"]]
    event_list = EventList(
        result._compute_fingerprint() if result._label else None,
        result.settings["source"]["name"],
        result.channels,
        result.details["summed"][:, :3],
        kinds,
        list(colours.items()),
        list(table.get("review", ())),
        shared,
        CLOSEUP_MARGIN if has_closeups else _EVENT_MARGIN_SECONDS,
        CLOSEUP_MAX_DURATION if has_closeups else None,
    )
    sections = [
        *before,
        *(
            section._replace(explored=True)
            for section in create_raster_sections(result, colours)
            if not shared
        ),
    ]
    after = [*tables, *parts.create_exclusion_sections(result)]
    return Page(
        title,
        parts.format_recording_metadata(result) | facts,
        sections,
        after,
        explore,
        caption,
        first,
        event_list,
    )


def create_gallery_sections(result: Detected, title_format: str, caption: str) -> list[Section]:
    """Return a section of example events. `title_format` is formatted with each event's columns."""
    if "snippet_rows" not in (details := result.details):
        return []
    short_names = dict(zip(result.channels, channels.strip_padding(result.channels), strict=True))
    panels: list[Panel] = []
    for values, row, start in zip(
        details["snippets"], details["snippet_rows"], details["snippet_starts"], strict=True
    ):
        event = result.table.iloc[row]
        span = Spans(np.zeros(1), np.array([event["duration"]]), "", ORANGE)
        times = start - event["onset"] + np.arange(len(values)) / result.settings["model_rate"]
        title = f"{short_names[event['channel']]:.12} at {event['onset']:.0f} s: {title_format.format(**event)}"
        unit = result.unit if len(panels) % 3 == 0 else ""
        line = Line(times, values, style="signal")
        panels.append(Panel([span, line], "", unit, title.replace("nan", "–"), height=1.2))
    rows = [panels[first : first + 3] for first in range(0, len(panels), 3)]
    return (
        [Section("Examples", f"{caption} Time is in seconds from the onset.", rows)]
        if panels
        else []
    )


def create_distribution_sections(
    result: Detected, units: Mapping[str, str], count_label: str
) -> list[Section]:
    """Return a section with a histogram of each column in `units`, or no section for fewer than 10 events."""
    if len(table := result.table.dropna(subset=list(units))) < 10:
        return []
    panels: list[Panel] = []
    for name, unit in units.items():
        values = table[name]
        bins = np.linspace(values.min(), values.max() + 1e-6, 17)
        if name == "duration" and "curve_step" in result.details:  # multiples of a frame
            frame = 5 / result.settings["model_rate"]
            width = frame * max(np.ceil(np.ptp(values) / 20 / frame), 1)
            bins = np.arange(values.min() - frame / 2, values.max() + 1.5 * width, width)
        label = f"{name.capitalize()} ({unit})"
        panels.append(
            Panel([_create_histogram(values, bins)], label, count_label * (not panels), height=1.7)
        )
    return [Section("Distributions", figure=[panels])]


def _create_histogram(values: pd.Series, bins: np.ndarray) -> Line:
    x, y = np.repeat(bins, 2), np.r_[0, np.repeat(np.histogram(values, bins)[0], 2), 0]
    return Line(x, y, "", BLUE, low=0 * y, high=y)


def create_raster_sections(result: Events, colours: Mapping[str, str]) -> list[Section]:
    """Return a section with every channel's events over time, or no section without events or with one channel."""
    count = len(result.channels)
    if count < 2 or not len(result):
        return []
    rows = result.table["channel"].map(
        {name: count - 1 - index for index, name in enumerate(result.channels)}
    )
    lines = []
    for kind, colour in colours.items():
        is_kind = result.table["trial_type"] == kind
        starts, stops = get_event_intervals(result.table[is_kind]).T
        if len(colours) == 1 or not (stops > starts).all():  # at least a pixel wide
            stops = np.maximum(stops, starts + np.ptp(parts.get_time_limits(result)) / 1200)
        x = np.c_[starts, stops, np.full(len(starts), np.nan)].ravel()
        lines.append(
            Line(
                x,
                np.repeat(rows[is_kind].to_numpy(float), 3),
                kind if len(colours) > 1 else "",
                colour,
                "bar",
            )
        )
    height, limits = (
        float(np.clip(0.1 * count + 0.8, 1.6, 7)),
        (-1, count * 1.04 + 0.5 * (len(colours) > 1)),
    )
    panel = parts.create_time_panel(
        result,
        lines,
        "",
        last=True,
        y_names=channels.format_labels(result)[::-1],
        y_limits=limits,
        height=height,
    )
    return [Section("All channels", figure=[[panel]])]
