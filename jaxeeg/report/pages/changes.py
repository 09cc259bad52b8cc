"""The report of `changes`."""

import numpy as np

from jaxeeg.analysis.changes.result import LABEL, Changes
from jaxeeg.report import channels, parts
from jaxeeg.report.events import (
    build_events_page,
    create_decimated_line,
    create_event_spans,
    create_trace_rows,
)
from jaxeeg.report.spec import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    Image,
    Layer,
    Line,
    Page,
    Panel,
    Rows,
    Section,
)

_MAX_IMAGE_CELLS = 1_500_000  # over all copies of the image, as each channel's figure has one
_CAPTION = (
    "The misfit is how far the model's prediction errors are from white noise: 0 dB is a perfect model's. "
    "The deviation is how unusual that is, on all channels together or on the highest alone. A departure holds it "
    "above the threshold, for longer the more the recording varies from second to second, and lasts while it is above "
    "half of that. In a stationary signal a change point can start one too. "
    "Movement, muscle and a change of stage depart as well as any seizure does."
)


@parts.page_of.register
def build_changes_page(result: Changes) -> Page:
    times, onsets, is_multichannel = (
        result.times,
        result.points["onset"].to_numpy(),
        len(result.channels) > 1,
    )
    step, deviation = times[1] - times[0], result.tables["course"]["deviation"].to_numpy()
    departure_spans, threshold = (
        create_event_spans(result, None),
        result.settings["options"]["threshold"],
    )
    layers: list[Layer] = [
        departure_spans,
        create_decimated_line(result, deviation, step),
        Line(
            np.array(parts.get_time_limits(result)),
            np.full(2, threshold),
            "threshold",
            INK,
            "dashed",
        ),
        Line(
            onsets,
            np.interp(onsets, times, np.nan_to_num(deviation)),
            "change point",
            RED,
            "points",
        ),
    ]
    shared_panels = [*_build_suppression_panels(result, step), *_build_deviation_panels(result)]
    shared_panels.insert(
        0,
        parts.create_time_panel(
            result, layers, "Deviation", not shared_panels, height=1.7, channel=""
        ),
    )

    def build_channel_rows(channel: int) -> Rows:
        channel_line = create_decimated_line(
            result, result.details["scores"][channel].astype(float), step, GREY, "this channel"
        )
        lines = [
            *[channel_line] * is_multichannel,
            create_decimated_line(
                result, result.score, step, BLUE, "all channels" * is_multichannel
            ),
        ]
        score_panel = parts.create_time_panel(result, lines, "Misfit (dB)", height=1.5)
        return [
            *create_trace_rows(result, channel, [departure_spans]),
            [score_panel],
            *([panel] for panel in shared_panels),
        ]

    metadata = {
        "Model": (result.settings["baseline"] or "the moving past").removeprefix("the "),
        "Band": "{:.3g}–{:.3g} Hz".format(*result.settings["band"]),
    }
    if duration := result.settings.get("min_duration"):
        metadata["Above the threshold for"] = f"{duration:.2g} s"
    note = "A channel's count and percent are of the departures that it takes part in. Suppression is a percent."
    page = build_events_page(
        result,
        "Changes",
        build_channel_rows,
        _CAPTION,
        [],
        "percent",
        {LABEL: ORANGE},
        note,
        True,
        **metadata,
    )
    points = Section("Change points", "The evidence is about 1 by chance.", table=result.points)
    if len(result):  # start at the channel of the largest departure
        page = page._replace(first_channel=result.channels.index(result._largest()["channel"]))
    return page._replace(after=[*page.after[:2], *[points] * bool(len(onsets)), *page.after[2:]])


def _build_suppression_panels(result: Changes, step: float) -> list[Panel]:
    if not (result.suppression >= 1).any():
        return []
    line, is_last = (
        create_decimated_line(result, result.suppression, step, GREEN),
        len(result.channels) == 1,
    )
    return [
        parts.create_time_panel(
            result, [line], "Suppression (%)", is_last, y_limits=(-3, 103), height=1.3, channel=""
        )
    ]


def _build_deviation_panels(result: Changes) -> list[Panel]:
    """Return an image of every channel's standardised score, or no panel for a single channel."""
    if (channel_count := len(result.channels)) < 2:
        return []
    values = parts.pool_last_axis(
        result.details["deviations"].astype(np.float32),
        int(np.clip(_MAX_IMAGE_CELLS // channel_count**2, 100, 6000)),
    )
    extent = (*parts.compute_pooled_edges(result.times, values.shape[1]), -0.5, channel_count - 0.5)
    image = Image(
        values[::-1],
        extent,
        (0, max(parts.compute_percentile_limits(values, 0, 99)[1], 6)),
        "Deviations",
        "magma_r",
    )
    height, names = (
        float(np.clip(0.16 * channel_count + 0.8, 1.4, 5)),
        channels.format_labels(result)[::-1],
    )
    return [
        parts.create_time_panel(result, [image], "", True, y_names=names, height=height, channel="")
    ]
