"""The report of `diagnose`."""

from typing import Any

import numpy as np
from scipy import ndimage, stats

from jaxeeg.analysis.diagnosis import Diagnosis, compute_autocorrelation
from jaxeeg.report import parts
from jaxeeg.report.spec import BLUE, GREY, RED, Line, Page, Panel, Section

_MAX_SERIES, _MAX_QUANTILE_POINTS = 4, 2000


@parts.page_of.register
def build_diagnosis_page(result: Diagnosis) -> Page:
    settings: Any = result.settings
    min_p_values = result.table.groupby("series", sort=False)["p_value"].min().fillna(0)
    selected_series = [
        name for name in min_p_values.index if name in min_p_values.nsmallest(_MAX_SERIES)
    ]
    rows = [
        _create_residual_panels(result, name, settings["series"].index(name), settings["lags"])
        for name in selected_series
    ]
    caption = "Grey marks what a right model gives."
    caption += f" These are the {len(selected_series)} series that fit worst." * (
        len(selected_series) < len(min_p_values)
    )
    sections = [Section("Residuals", caption, rows), Section("Tests", table=result.table)]
    return Page(f"Residuals of {settings['model']}", {"Model": settings["model"]}, sections, [])


def _create_residual_panels(result: Diagnosis, name: str, row: int, lags: int) -> list[Panel]:
    """Return three panels for one series: its residuals over time, their autocorrelation, and a normal Q-Q plot."""
    tests = result.table[result.table["series"] == name].set_index("test")

    def format_test_result(test: str) -> str:
        p_value: Any = tests.loc[test, "p_value"]
        p_text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
        return f"{test}: {p_text}{'' if tests.loc[test, 'passed'] else ', FAILS'}"

    observed_mask = np.isfinite(result.residuals[row])
    residuals = result.residuals[row, : np.flatnonzero(observed_mask)[-1] + 1]
    time, values = np.arange(len(residuals)), residuals[observed_mask[: len(residuals)]]
    running_variance = np.full(len(time), np.nan)
    running_variance[observed_mask[: len(time)]] = ndimage.uniform_filter1d(
        values**2, max(len(values) // 10, 20)
    )
    residual_lines = [
        Line(
            time,
            residuals,
            "",
            BLUE,
            "thin" if (observed_mask[1:] & observed_mask[:-1]).any() else "points",
        ),
        *(Line(time[[0, -1]], np.full(2, 2.0 * sign), "", GREY, "dashed") for sign in (1, -1)),
        *(Line(time, 2 * sign * np.sqrt(np.abs(running_variance)), "", RED) for sign in (1, -1)),
    ]
    correlations, variances = compute_autocorrelation(residuals, lags)
    steps, bound = np.arange(1, lags + 1), 1.96 * np.sqrt(np.abs(variances))
    autocorrelation_lines = [
        Line(steps, 0 * bound, "", GREY, "thin", -bound, bound),
        Line(steps, correlations, "", BLUE, "points"),
    ]
    normal_quantiles = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    point_indices = np.unique(
        np.searchsorted(
            normal_quantiles,
            np.linspace(normal_quantiles[0], normal_quantiles[-1], _MAX_QUANTILE_POINTS),
        )
    )
    quantiles = [
        Line(
            normal_quantiles[[0, -1]], normal_quantiles[[0, -1]], format_test_result("scale"), GREY
        ),
        Line(normal_quantiles[point_indices], np.sort(values)[point_indices], "", BLUE, "points"),
    ]
    return [
        Panel(
            residual_lines,
            "Sample (red: ±2 running RMS)",
            parts.capitalise_first(name),
            format_test_result("changing variance"),
        ),
        Panel(
            autocorrelation_lines,
            "Lag (samples)",
            "Autocorrelation",
            format_test_result("whiteness"),
        ),
        Panel(quantiles, "Normal quantile", "Residual", format_test_result("normality")),
    ]
