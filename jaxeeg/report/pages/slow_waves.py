"""The report of `slow-waves`."""

from jaxeeg.analysis.slow_waves.result import LABEL, SlowWaves
from jaxeeg.report import parts
from jaxeeg.report.events import (
    build_events_page,
    create_distribution_sections,
    create_event_spans,
    create_gallery_sections,
    create_trace_rows,
)
from jaxeeg.report.pages.spindles import build_coupling_sections
from jaxeeg.report.spec import GREEN, ORANGE, Page, Rows

_NOTE = (
    "The amplitude is from trough to crest, the depth is the trough's, and the slope is from there up to zero, "
    "all after the band-pass. The percent is of the good time."
)


@parts.page_of.register
def build_slow_waves_page(result: SlowWaves) -> Page:
    options, unit, has_coupling = (
        result.settings["options"],
        result.unit,
        "spindles" in result.tables,
    )

    def build_channel_rows(channel: int) -> Rows:
        overlays = [create_event_spans(result, channel)]
        if has_coupling:
            overlays.append(
                parts.create_spans(result.spindles, result.channels[channel], "spindle", GREEN)
            )
        return create_trace_rows(result, channel, overlays, last=True, height=2.6)

    sections = [
        *create_gallery_sections(
            result, f"{{amplitude:.3g}} {unit}", "From the largest to the smallest."
        ),
        *create_distribution_sections(
            result, {"amplitude": unit, "duration": "s", "slope": f"{unit}/s"}, "Slow waves"
        ),
    ]
    if has_coupling:
        sections += build_coupling_sections(
            result, result.spindles.dropna(subset="wave"), "slow waves", "its stage's waves"
        )
    amplitude_criterion = (
        f"above percentile {options['percentile']:g}"
        if options["percentile"] is not None
        else (
            f"{options['threshold'] or result._get_resolved_options()['threshold']:g} {unit} or more"
        )
    )
    metadata = {"Criteria": "{:g}–{:g} Hz, ".format(*options["band"] or ()) + amplitude_criterion}
    caption = "Negative is down. A wave is a trough and then a crest, so check that this channel is not inverted."
    return build_events_page(
        result,
        "Slow waves",
        build_channel_rows,
        caption,
        sections,
        "count",
        {LABEL: ORANGE},
        _NOTE,
        False,
        **metadata,
    )
