"""The report of `score`."""

import numpy as np
import pandas as pd

from jaxeeg.analysis.scoring.score import Score
from jaxeeg.report import parts
from jaxeeg.report.clock import TIME_LABEL
from jaxeeg.report.spec import BLUE, RED, Line, Page, Panel, Section


@parts.page_of.register
def build_score_page(result: Score) -> Page:
    table_colours = zip(("reference", "detected"), (BLUE, RED), strict=True)
    onsets = [(result.tables[name]["onset"].to_numpy(), colour) for name, colour in table_colours]
    lines = [
        Line(x, np.full(len(x), row), colour=colour, style="points")
        for row, (x, colour) in enumerate(onsets)
    ]
    panel = Panel(
        lines, TIME_LABEL, y_names=["reference", "detected"], y_limits=(-0.7, 1.7), height=1.3
    )
    rule = f"one to one, at an intersection over union of {result.settings['options']['overlap']:g} or more"
    sections = [
        Section("Onsets", figure=[[panel]]),
        Section("Score", table=pd.DataFrame([result.measures])),
    ]
    return Page("Detected against marked events", {"Matching": rule}, sections, [])
