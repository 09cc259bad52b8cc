"""The report of `spindles`."""

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.result import Detected
from jaxeeg.analysis.detection.tables import select_headline_stages
from jaxeeg.analysis.spindles.coupling import (
    MIN_SPINDLE_COUNT,
    SIGNIFICANCE_LEVEL,
    select_coupling_row,
)
from jaxeeg.analysis.spindles.result import Spindles
from jaxeeg.report import parts
from jaxeeg.report.events import create_curve, create_score_panel
from jaxeeg.report.pages.bursts import build_detector_page
from jaxeeg.report.spec import BLUE, GREY, INK, RED, Line, Page, Panel, Rose, Rows, Section

_SCORE_LABELS = {"smoother": "Probability", "pole": "Pole's score", "bandpass": "RMS over median"}


@parts.page_of.register
def build_spindles_page(result: Spindles) -> Page:
    options = result.settings["options"]
    method = options["method"] or "smoother"

    def build_lower_rows(channel: int) -> Rows:
        rows = [[create_score_panel(result, "score", channel, _SCORE_LABELS[method], last=True)]]
        if method == "bandpass":
            centre = create_curve(result, "frequency", channel)
            rows.insert(0, [parts.create_time_panel(result, [centre], "Centre (Hz)", height=1.3)])
        return rows + ([[_plot_pole_plane(result, channel)]] if method == "pole" else [])

    extra_sections = build_coupling_sections(
        result, result.table, "the slow oscillation", "its stage"
    )
    kind = (
        "{:g}–{:g} Hz".format(*result._rhythm.band)
        if "rhythm" in result.settings
        else options["preset"] or "human"
    )
    return build_detector_page(
        result, "Sleep spindles", build_lower_rows, extra_sections, Detector=f"{method}, {kind}"
    )


def _plot_pole_plane(result: Spindles, channel: int) -> Panel:
    a, b, c = result.settings["boundaries"][result.channels[channel]]
    line_extent, circle = np.array([-3.0, 3.0]), np.exp(1j * np.linspace(0, np.pi, 100))
    classes = zip(
        result.details["poles"][channel],
        ("spindle", "background"),
        (RED, BLUE),
        strict=True,
    )
    layers = [
        Line(circle.real, circle.imag, "unit circle", GREY),
        *(
            Line(poles.real, poles.imag, name, colour, "points")
            for poles, name, colour in classes
            if np.isfinite(poles).all()
        ),
        Line(-c * a - b * line_extent, -c * b + a * line_extent, "boundary", INK, "dashed"),
    ]
    title = "The tracked pole on the training spans"
    return Panel(layers, "Real part", "Imaginary part", title, (-1.6, 1.6), (0, 1.1), height=3.8)


def build_coupling_sections(
    result: Detected, spindles: pd.DataFrame, target: str, shift_range: str
) -> list[Section]:
    if "coupling" not in result.tables or not len(spindles):
        return []
    name, stages = select_coupling_row(result)["channel"], select_headline_stages(result.summary())
    channel_spindles = spindles[spindles["channel"] == name]
    phases = (
        (channel_spindles[channel_spindles["stage"].isin(stages)] if stages else channel_spindles)[
            "slow_phase"
        ]
        .dropna()
        .to_numpy()
    )
    rose = Rose(phases, ("0°: crest", "90°", "±180°: trough", "−90°"))
    panel = Panel([rose], "Spindles by the slow phase at their peak", title=name, height=2.8)
    table = result.tables["coupling"]
    table = table.assign(mean_slow_phase=np.degrees(table["mean_slow_phase"]))
    caption = (
        "The arrow is the mean phase, and its length the strength: 0 for no preferred phase, "
        "and 1, at the rim, for a single one. p is how often it is as large "
        f"with each spindle shifted at random within {shift_range}, and is for one channel alone. The test needs "
        f"{MIN_SPINDLE_COUNT} spindles, and a phase is given only where p < {SIGNIFICANCE_LEVEL}. "
        "The headline is of the channel with the most spindles, among those with few artefacts."
    )
    return [
        Section(
            f"Coupling to {target}" + f" in {' and '.join(stages)}" * bool(stages),
            caption,
            [[panel]] if len(phases) >= MIN_SPINDLE_COUNT else (),
            table.set_axis(["channel", "spindles", "phase (°)", "strength", "p"], axis=1),
        )
    ]
