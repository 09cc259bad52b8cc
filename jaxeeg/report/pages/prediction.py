"""The report of `predict`."""

import numpy as np

from jaxeeg.analysis.prediction.compare import LAST_SAMPLE
from jaxeeg.analysis.prediction.result import Prediction
from jaxeeg.report import parts
from jaxeeg.report.clock import TIME_LABEL
from jaxeeg.report.spec import BLUE, GREY, INK, ORANGE, RED, Line, Page, Panel, Rows, Section, Spans


@parts.page_of.register
def build_prediction_page(result: Prediction) -> Page:
    details, errors = result.details, result.errors
    names = list(errors["predictor"].unique())
    percent = errors["percent"].to_numpy().reshape(len(names), -1)
    times = (
        details["excerpt_start"]
        + np.arange(details["actual"].shape[1]) / result.settings["model_rate"]
    )
    tuning_span = Spans(
        np.array(parts.get_time_limits(result)[:1]),
        np.array([result.settings["split_time"]]),
        "tuned on",
        ORANGE,
    )

    def create_channel_rows(channel: int) -> Rows:
        best = 1 + int(np.nan_to_num(percent[1:, channel], nan=np.inf).argmin())
        actual, forecasts = details["actual"][channel], details["forecasts"][channel]
        compared_rows = ((names.index(LAST_SAMPLE), GREY), (best, RED))
        curves = [
            Line(times, actual, "signal", INK),
            Line(times, forecasts[best], names[best], RED),
        ]
        error_lines = [
            Line(times, actual - forecasts[row], names[row], colour)
            for row, colour in compared_rows
        ]
        return [
            [parts.create_trace_panel(result, channel, [tuning_span])],
            [
                Panel(
                    curves,
                    TIME_LABEL,
                    f"Signal ({result.unit})",
                    "The best forecast, at the start of the scored part",
                )
            ],
            [Panel(error_lines, TIME_LABEL, f"Error ({result.unit})", height=1.6)],
        ]

    y_positions = np.arange(len(names))[::-1]
    point_lines = [
        Line(percent.ravel(), np.repeat(y_positions, percent.shape[1]), "a channel", BLUE, "points")
    ]
    point_lines.append(Line(np.median(percent, axis=1), y_positions, "median", RED, "points"))
    panel = Panel(
        point_lines,
        "Held-out error (% of the signal's RMS)",
        y_names=names[::-1],
        y_limits=(-0.6, len(names) - 0.4),
    )
    options = result.settings["options"]
    metadata = parts.format_recording_metadata(result) | {"Model": f"AR({options['order']})"}
    after = [Section("Errors", table=errors), *parts.create_exclusion_sections(result)]
    caption = "Every forecast uses only samples from before it."
    return Page(
        "Prediction",
        metadata,
        [Section("Predictors compared", figure=[[panel]])],
        after,
        create_channel_rows,
        caption,
    )
