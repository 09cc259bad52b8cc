"""The report of `waves`."""

from jaxeeg.analysis.waves.detect import Waves
from jaxeeg.report import parts
from jaxeeg.report.events import (
    build_events_page,
    create_curve,
    create_score_panel,
    create_trace_rows,
)
from jaxeeg.report.spec import BAND_COLOURS, GREY, INK, Page, Rows


@parts.page_of.register
def build_waves_page(result: Waves) -> Page:
    colours = BAND_COLOURS | {"noise": GREY}

    def create_channel_rows(channel: int) -> Rows:
        wave_spans = [
            parts.create_spans(
                result.table[result.table["trial_type"] == kind],
                result.channels[channel],
                kind,
                colour,
            )
            for kind, colour in colours.items()
        ]
        return [
            *create_trace_rows(result, channel),
            [
                parts.create_time_panel(
                    result,
                    [*wave_spans, create_curve(result, "frequency", channel, INK)],
                    "Centre (Hz)",
                    height=2.4,
                )
            ],
            [create_score_panel(result, "whiteness", channel, "G", last=True)],
        ]

    caption = "The band-pass follows one rhythm at a time. Where G is low, the signal is like white noise."
    return build_events_page(
        result, "Dominant waves", create_channel_rows, caption, [], "percent", colours
    )
