"""Figures of groups of subjects, for a batch's index and a comparison's report."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxeeg.analysis.comparison.measure import compute_grand_average
from jaxeeg.report import parts
from jaxeeg.report.clock import EVENT_TIME_LABEL
from jaxeeg.report.spec import INK, PALETTE, Image, Line, Panel


def compute_jitter(count: int, width: float = 0.5) -> np.ndarray:
    """Return `count` deterministic offsets within ±`width`/2, from the golden-ratio sequence."""
    return width * ((np.arange(count) * 0.618 + 0.5) % 1 - 0.5)


def create_mean_markers(
    values: np.ndarray, position: float, horizontal: bool = False
) -> list[Line]:
    """Return a bar at the mean of `values` (subjects,), with a whisker for its 95% interval."""
    mean, margin = (float(statistic[0]) for statistic in compute_grand_average(values[:, None]))
    group_coordinates, value_coordinates = (
        position + np.array([-0.3, 0.3, np.nan, 0, 0]),
        mean + np.array([0, 0, 0, -margin, margin]),
    )
    return [
        Line(value_coordinates, group_coordinates, "", INK)
        if horizontal
        else Line(group_coordinates, value_coordinates, "", INK)
    ]


def create_spectra_panel(
    freqs: np.ndarray,
    averages: Mapping[str, tuple[np.ndarray, np.ndarray]],
    title: str,
    unit: str,
    legend: bool,
) -> Panel:
    """Return a panel of group spectra. `averages` has each group's mean and margin in dB; `unit` is that of power."""
    lines = [
        Line(
            freqs,
            mean,
            name * legend,
            PALETTE[n % len(PALETTE)],
            low=mean - margin,
            high=mean + margin,
        )
        for n, (name, (mean, margin)) in enumerate(averages.items())
    ]
    return Panel(
        lines, "Frequency (Hz)", f"Power (dB re 1 {unit}/Hz)", title, (freqs[0], freqs[-1])
    )


def create_change_panel(
    values: np.ndarray,
    axes: Sequence[np.ndarray],
    limit: float,
    title: str,
    label: str = "Change (dB)",
) -> Panel:
    """Return a panel of `values` (freqs, times), coloured from −`limit` to `limit`. `axes` is (freqs, times)."""
    image = Image(
        values,
        (*parts.compute_edges(axes[1]), *parts.compute_edges(axes[0])),
        (-limit, limit),
        label,
        "RdBu_r",
        True,
    )
    return Panel([image], EVENT_TIME_LABEL, "Frequency (Hz)", title, height=2.1)


def compute_symmetric_limit(
    values: np.ndarray, min_limit: float = 1e-9, percentile: float = 99.7
) -> float:
    """Return a `percentile` of the absolute `values`, or `min_limit` if that is larger."""
    return max(parts.compute_percentile_limits(np.abs(values), 0, percentile)[1], min_limit)
