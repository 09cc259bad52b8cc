"""The report of `track`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.tracking.result import Tracking
from jaxeeg.report import parts
from jaxeeg.report.clock import TIME_LABEL
from jaxeeg.report.spec import BLUE, GREEN, GREY, RED, Line, Page, Panel, Section


@parts.page_of.register
def build_tracking_page(result: Tracking) -> Page:
    table, details, method = result.table, result.details, result.method
    time, axes = table["time"].to_numpy(), [name for name in "xyz" if name in table]
    paths = {
        "observed": details["observed"],
        "constant": result.constant[axes].to_numpy(),
        method: table[axes].to_numpy(),
    }
    line_styles = {"observed": (GREY, "points"), "constant": (BLUE, "thin"), method: (RED, "line")}

    def create_time_panel(
        rows: slice, lines: list[Line], label: str, height: float = 1.5, **options: Any
    ) -> Panel:
        sliced_lines = [line._replace(x=line.x[rows], y=line.y[rows]) for line in lines]
        return Panel(
            sliced_lines,
            y_label=label,
            x_limits=(time[rows][0], time[rows][-1]),
            timeline=True,
            height=height,
            **options,
        )

    def create_figure(rows: slice) -> list[list[Panel]]:
        panels = [
            create_time_panel(
                rows,
                [
                    Line(time, path[:, n], name * (n == 0), *line_styles[name])
                    for name, path in paths.items()
                ],
                axis,
            )
            for n, axis in enumerate(axes)
        ]
        if np.isfinite(details["score"]).any():
            cue = [Line(time, details["score"], colour=GREEN)]
            low, high = np.nanmin(details["score"]), np.nanmax(details["score"])
            padding = 0.05 * (high - low or 1)
            panels.append(
                create_time_panel(rows, cue, "Cue", 0.9, y_limits=(low - padding, high + padding))
            )
        panels.append(
            create_time_panel(
                rows,
                [Line(time, table["alpha"].to_numpy())],
                "α" if method == "informed" else "P(moving)",
                x_label=TIME_LABEL,
                y_limits=(-0.05, 1.05),
                height=1.1,
            )
        )
        return [[panel] for panel in panels]

    displacement_lag = max(round(0.25 / result.settings["scale"]["seconds"]), 1)
    fastest_time = time[
        np.linalg.norm(
            paths[method][displacement_lag:] - paths[method][:-displacement_lag], axis=1
        ).argmax()
    ]
    closeup_rows = slice(*np.searchsorted(time, [fastest_time - 2.5, fastest_time + 2.5]))
    projections = [
        Panel(
            [
                Line(paths[name][:, a], paths[name][:, b], "", line_styles[name][0], "thin")
                for name in ("constant", method)
            ],
            axes[a],
            axes[b],
            height=3,
        )
        for a, b in ((0, 1), (0, 2), (1, 2))
        if b < len(axes)
    ]
    tuned_table = pd.DataFrame(
        [(name, f"{value:.3g}") for name, value in result.settings["tuned"].items()],
        columns=["field", "value"],
    )
    scale = result.settings["scale"]
    sections = [
        Section("Around the fastest movement", figure=create_figure(closeup_rows)),
        Section(
            "The whole recording", figure=create_figure(slice(None, None, len(time) // 30_000 + 1))
        ),
        *(
            [Section("The path", f"Orange is {method}, and blue constant.", figure=[projections])]
            if projections
            else []
        ),
    ]
    units = f"Lengths are in units of {scale['length']:.3g}, and times in frames of {1e3 * scale['seconds']:.3g} ms."
    metadata = {"Motion": result.settings["motion"], "Cued by": result.settings["cued_by"]}
    if result.settings["options"].get("smooth"):
        metadata["Smoothed"] = "both paths use later frames too"
    return Page(
        f"{method.capitalize()} tracking",
        metadata,
        sections,
        [Section("Tuned values", units, table=tuned_table)],
    )
