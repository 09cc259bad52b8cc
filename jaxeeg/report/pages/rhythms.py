"""The report of `rhythms`."""

import numpy as np

from jaxeeg.analysis.rhythms.result import Rhythms
from jaxeeg.report import channels, parts
from jaxeeg.report.clock import TIME_LABEL
from jaxeeg.report.spec import BLUE, GREY, INK, PALETTE, Line, Page, Panel, Rows, Section


@parts.page_of.register
def build_rhythms_page(result: Rhythms) -> Page:
    table, details, unit = result.table, result.details, result.unit
    columns, freqs = parts.compute_max_columns(result), details["freqs"]

    def create_channel_rows(channel: int) -> Rows:
        rows = np.flatnonzero(table["channel"] == result.channels[channel])
        line_styles = [
            (row, f"{table['frequency'][row]:.1f} Hz", PALETTE[n % 6]) for n, row in enumerate(rows)
        ]
        aperiodic_density = details["background"][channel]
        spectra = [
            Line(freqs, details["observed"][channel], "observed", GREY, "thin"),
            Line(freqs, aperiodic_density, "background", INK, "dashed"),
            Line(
                freqs, aperiodic_density + details["densities"][rows].sum(axis=0), "whole fit", INK
            ),
            *(
                Line(
                    freqs,
                    aperiodic_density + details["densities"][row],
                    f"background + {name}",
                    colour,
                )
                for row, name, colour in line_styles
            ),
        ]
        excerpt = details["excerpts"][channel]
        times = (
            details["excerpt_starts"][channel]
            + np.arange(len(excerpt)) / result.settings["model_rate"]
        )
        waves = [
            Line(times, details["waves"][row], name, colour, "signal")
            for row, name, colour in line_styles
        ]
        trace = [Line(times, excerpt, "signal", GREY, "signal"), *waves]
        amplitude_lines = [
            Line(
                parts.pool_last_axis(result.times, columns),
                parts.pool_last_axis(result.amplitude[row], columns),
                name,
                colour,
                "line",
                parts.pool_last_axis(result.amplitude_interval[0][row], columns),
                parts.pool_last_axis(result.amplitude_interval[1][row], columns),
            )
            for row, name, colour in line_styles
        ]
        return [
            [
                Panel(
                    spectra,
                    "Frequency (Hz)",
                    f"Density ({result.squared_unit}/Hz)",
                    x_limits=_get_fitted_range(freqs, aperiodic_density),
                    log_y=True,
                    height=2.8,
                )
            ],
            [
                Panel(
                    trace,
                    TIME_LABEL,
                    f"Signal ({unit})",
                    "A typical stretch",
                    (times[0], times[-1]),
                    height=1.8,
                )
            ],
            *parts.create_hypnogram_rows(result),
            [parts.create_trace_panel(result, channel)],
            [parts.create_time_panel(result, amplitude_lines, f"Amplitude ({unit})", last=True)],
        ]

    clearest_rhythm = result.find_most_prominent()
    caption = f"Hz, and power in {result.squared_unit}, with standard errors. Prominence is in dB over the background."
    return Page(
        "Rhythms",
        parts.format_recording_metadata(result),
        _create_overview_sections(result),
        [
            Section("Rhythms", caption, table=table),
            *_create_aperiodic_sections(result),
            *parts.create_exclusion_sections(result),
        ],
        create_channel_rows,
        "Each rhythm is drawn on top of the background. Shading is the amplitude's 90% credible interval.",
        0 if clearest_rhythm is None else result.channels.index(clearest_rhythm["channel"]),
    )


def _create_aperiodic_sections(result: Rhythms) -> list[Section]:
    caption = "The power law that is nearest to each channel's background, from 1 Hz up."
    has_exponent = result.background["exponent"].notna().any()
    return [Section("The background", caption, table=result.background)] if has_exponent else []


def _get_fitted_range(freqs: np.ndarray, aperiodic_densities: np.ndarray) -> tuple[float, float]:
    fitted = freqs[np.isfinite(np.atleast_2d(aperiodic_densities)).any(axis=0)]
    return float(fitted[0]), float(fitted[-1])


def _create_overview_sections(result: Rhythms) -> list[Section]:
    table, names = result.table, result.channels[::-1]
    if len(names) < 2 or not len(table):
        return []
    rows, centres = table["channel"].map(names.index).to_numpy(float), table["frequency"].to_numpy()
    bandwidth_ends = centres[:, None] + np.outer(table["bandwidth"], [-0.5, 0.5, np.nan])
    layers = [
        Line(bandwidth_ends.ravel(), rows.repeat(3), "", BLUE, "line"),
        Line(centres, rows, "", INK, "points"),
    ]
    panel = Panel(
        layers,
        "Frequency (Hz)",
        x_limits=_get_fitted_range(result.details["freqs"], result.details["background"]),
        y_limits=(-1, len(names)),
        y_names=channels.format_labels(result)[::-1],
        height=float(np.clip(0.11 * len(names) + 0.8, 1.6, 7.5)),
    )
    return [
        Section(
            "All channels", "A dot is a rhythm's frequency, and its line the bandwidth.", [[panel]]
        )
    ]
