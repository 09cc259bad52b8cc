"""The report of `alpha`."""

from jaxeeg.analysis.alpha.detect import Alpha
from jaxeeg.report import parts
from jaxeeg.report.events import (
    build_events_page,
    create_event_spans,
    create_score_panel,
    create_trace_rows,
)
from jaxeeg.report.spec import BLUE, RED, Line, Page, Panel, Rows


@parts.page_of.register
def build_alpha_page(result: Alpha) -> Page:
    details, unit = result.details, result.squared_unit
    label = f"7–13 Hz ({unit})" if result.settings["options"]["threshold"] else "Share of 4–25 Hz"

    def create_channel_rows(channel: int) -> Rows:
        event_spans = create_event_spans(result, channel, RED)
        spectra = zip(
            details["check"][channel], ("detected", "not detected"), (RED, BLUE), strict=True
        )
        periodogram_lines = [
            Line(details["freqs"][2:], density[2:], name, colour)
            for density, name, colour in spectra
        ]
        return [
            *create_trace_rows(result, channel, [event_spans]),
            [create_score_panel(result, "score", channel, label, last=True)],
            [
                Panel(
                    periodogram_lines,
                    "Frequency (Hz)",
                    f"Density ({unit}/Hz)",
                    "Check by periodograms",
                    log_y=True,
                )
            ],
        ]

    caption = "The check joins the detected stretches, and the others. Only the first should have an alpha peak."
    return build_events_page(
        result, "Alpha episodes", create_channel_rows, caption, [], "percent", {"alpha": RED}
    )
