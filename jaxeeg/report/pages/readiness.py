"""The report of a readiness detector."""

import numpy as np
import pandas as pd

from jaxeeg.analysis.readiness.detect import RATE
from jaxeeg.analysis.readiness.options import HIT_WINDOW
from jaxeeg.analysis.readiness.result import ReadinessDetector
from jaxeeg.report import parts
from jaxeeg.report.spec import BLUE, GREEN, GREY, INK, RED, Layer, Line, Page, Panel, Section, Spans


@parts.page_of.register
def build_readiness_page(result: ReadinessDetector) -> Page:
    details, roc, validation = (
        result.details,
        result.tables["roc"],
        result.settings["validation"],
    )
    template, mean = result.settings["template"], details["trials"].mean(axis=0)
    trials = [Line(details["lags"], trial, "", GREY, "thin") for trial in details["trials"][:60]]
    template_panel = Panel(
        [*trials, Line(details["lags"], mean, "mean", RED)],
        "Seconds from the onset",
        "Spatial filter's output (SD)",
        "Template",
        height=2.6,
    )
    visible_roc = roc[roc["false_alarms"] <= 12]
    operating_point = Line(
        np.array([validation["false_alarms"]]),
        np.array([100 * validation["hit_rate"]]),
        "threshold in use",
        RED,
        "points",
    )
    curve = Line(
        visible_roc["false_alarms"].to_numpy(),
        100 * visible_roc["hit_rate"].to_numpy(),
        colour=BLUE,
    )
    roc_panel = Panel(
        [curve, operating_point],
        "False alarms a minute",
        "Hits (%)",
        "ROC, cross-validated",
        y_limits=(0, 103),
        height=2.6,
    )
    start, stop = parts.get_time_limits(result)
    score_layers: list[Layer] = [
        Spans(details["onsets"] + HIT_WINDOW[0], details["onsets"] + HIT_WINDOW[1], "a hit", GREEN),
        Line(start + np.arange(len(details["score"])) / RATE, details["score"], "", INK, "thin"),
        Line(
            np.array([start, stop]), np.full(2, template["threshold"]), "threshold", RED, "dashed"
        ),
    ]
    caption = (
        "Each fifth of the recording is scored by a template fitted to the rest. The threshold is chosen "
        "on these same scores, so new data may do a little worse."
    )
    weights = pd.DataFrame({"channel": result.channels, "weight": template["spatial"]})
    figure = [
        [template_panel, roc_panel],
        [parts.create_time_panel(result, score_layers, "Score", last=True)],
    ]
    after = [Section("Spatial filter", table=weights), *parts.create_exclusion_sections(result)]
    return Page(
        "Readiness detector",
        parts.format_recording_metadata(result),
        [Section("Detection", caption, figure)],
        after,
    )
