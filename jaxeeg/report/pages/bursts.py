"""The reports of `detect`, and of training a detector."""

from collections.abc import Callable

import numpy as np

from jaxeeg.analysis.detection.bursts import Bursts
from jaxeeg.analysis.detection.train import TrainedDetector
from jaxeeg.report import parts
from jaxeeg.report.events import (
    build_events_page,
    create_distribution_sections,
    create_event_spans,
    create_gallery_sections,
    create_score_panel,
    create_trace_rows,
)
from jaxeeg.report.spec import BLUE, ORANGE, Line, Page, Panel, Rows, Section

_INTERVAL_NOTE = (
    "The mean interval is from one onset to the next, "
    "where no bad stretch or other stage lies between them."
)


@parts.page_of.register
def build_bursts_page(result: Bursts) -> Page:
    def create_lower_rows(channel: int) -> Rows:
        return [[create_score_panel(result, "score", channel, "Probability", last=True)]]

    band = "{:g}–{:g} Hz".format(*result._rhythm.band)
    return build_detector_page(
        result, "Detected events", create_lower_rows, [], Detector=f"{result._label}, {band}"
    )


def build_detector_page(
    result: Bursts,
    title: str,
    create_lower_rows: Callable[[int], Rows],
    extra_sections: list[Section],
    **metadata: str,
) -> Page:
    """Build a burst detector's page. `create_lower_rows` returns the rows below a channel's signal."""

    def create_channel_rows(channel: int) -> Rows:
        return [
            *create_trace_rows(result, channel, [create_event_spans(result, channel)]),
            *create_lower_rows(channel),
        ]

    order_caption = "From the highest confidence, which ends each title, to the lowest."
    before = [
        *create_gallery_sections(result, "{frequency:.1f} Hz, {confidence:.2f}", order_caption),
        *create_distribution_sections(
            result, {"frequency": "Hz", "duration": "s", "amplitude": result.unit}, "Events"
        ),
        *extra_sections,
    ]
    return build_events_page(
        result,
        title,
        create_channel_rows,
        "",
        before,
        "count",
        {result._label: ORANGE},
        _INTERVAL_NOTE,
        False,
        **metadata,
    )


@parts.page_of.register
def build_training_page(result: TrainedDetector) -> Page:
    losses, detector = result.details["losses"], result.settings["detector"]
    lines = [
        Line(np.arange(len(losses)), losses, colour=BLUE, style=style)
        for style in ("line", "points")
    ]
    metadata = {
        "Recordings": ", ".join(result.settings["recordings"]),
        "Process noise": f"{detector['process_noise']:.3g}",
        "Threshold": f"{detector['threshold']:.3g}",
    }
    if rhythm := result.settings.get("rhythm"):
        metadata["Events"] = (
            "{name}, {band[0]:g}–{band[1]:g} Hz, {shortest:.2g} to {longest:.3g} s".format(**rhythm)
        )
    caption = "Scored on the last third of the marks, which that fit did not see. The saved detector is fitted to all."
    return Page(
        result.analysis.capitalize(),
        metadata,
        [
            Section("Validation", caption, table=result.tables["validation"]),
            Section("Training", figure=[[Panel(lines, "Gradient step", "Log loss a frame")]]),
        ],
        [],
    )
