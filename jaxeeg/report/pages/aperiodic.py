"""The report of `aperiodic`."""

import numpy as np

from jaxeeg.analysis.aperiodic.result import Aperiodic
from jaxeeg.analysis.spectrum.bands import select_leading_band
from jaxeeg.preprocessing.intervals import get_event_intervals
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.report import channels, parts
from jaxeeg.report.clock import EVENT_TIME_LABEL
from jaxeeg.report.spec import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PALETTE,
    PURPLE,
    RED,
    Image,
    Line,
    Page,
    Panel,
    Rows,
    Scalp,
    Section,
    Spans,
)

_LABELS_AND_COLOURS = {
    "exponent": ("Exponent", BLUE),
    "offset": ("Offset", GREEN),
    "knee": ("Knee (Hz)", PURPLE),
}
_MIN_AXIS_RANGE = 0.4  # of an axis or a colour scale
_BAND_COLUMNS = 400  # fewer than for other curves, because the bands' curves cross
_MAX_DRAWN_PEAKS = 300  # on one spectrogram


@parts.page_of.register
def build_aperiodic_page(result: Aperiodic) -> Page:
    columns, bands = parts.compute_max_columns(result), result.band_edges
    times, note = (
        parts.pool_last_axis(result.times, columns),
        parts.format_pooling_note(result.times, columns),
    )
    time_series = {
        name: [
            parts.pool_last_axis(array, columns)
            for array in (getattr(result, name), *result.interval(name))
        ]
        for name in _LABELS_AND_COLOURS
        if name in result.course
    }
    band_columns = min(columns, _BAND_COLUMNS)
    ratios = {
        name: parts.pool_last_axis(
            10 ** (result.band_power(name, decibels=True) / 10), band_columns
        )
        for name in bands
    }
    labels, colours = parts.format_band_labels(bands), parts.assign_band_colours(bands)

    def build_channel_rows(channel: int) -> Rows:
        def build_parameter_panel(name: str) -> Panel:
            (label, colour), (estimate, low, high) = (
                _LABELS_AND_COLOURS[name],
                (array[channel] for array in time_series[name]),
            )
            line, is_log_scale = (
                Line(times, estimate, "", colour, "line", low, high),
                name == "knee",
            )
            limits = (
                None
                if is_log_scale
                else parts.compute_padded_limits(np.r_[low, high], _MIN_AXIS_RANGE, 0.05)
            )
            return parts.create_time_panel(
                result, [line], label, note=note, height=1.5, y_limits=limits, log_y=is_log_scale
            )

        band_lines = [
            Line(
                parts.pool_last_axis(result.times, band_columns),
                parts.convert_to_decibels(array[channel]),
                labels[name],
                colours[name],
            )
            for name, array in ratios.items()
            if np.isfinite(array[channel]).any()
        ]
        y_max = 1.05 * max([2.0, *(np.nanmax(line.y) for line in band_lines)])
        return [
            [parts.create_trace_panel(result, channel)],
            *parts.create_hypnogram_rows(result),
            [_build_spectrogram_panel(result, channel)],
            *([build_parameter_panel(name)] for name in time_series),
            [
                parts.create_time_panel(
                    result,
                    band_lines,
                    "Above it (dB)",
                    True,
                    note=parts.format_pooling_note(result.times, band_columns),
                    height=1.6,
                    y_limits=(-0.03 * y_max, y_max),
                )
            ],
            [_build_fit_panel(result, channel)],
            *_build_event_rows(result, channel),
        ]

    summary, top_peak = result.summary(), result.find_most_prominent()
    summary_table = summary.drop(columns=[*bands, "fmin", "fmax"]).rename(
        columns={f"{name}_db": f"{name} (dB)" for name in bands}
        | {"exponent_sd": "exponent's SD over time"}
    )
    offset_meaning = (
        "the power law's numerator"
        if "knee" in summary
        else f"the power law's density at 1 Hz in {result.squared_unit}/Hz"
    )
    peaks = result.peaks.nlargest(len(result.peaks), "evidence")
    tables = [
        Section(
            "Means by channel",
            f"The offset is log₁₀ of {offset_meaning}, and the noise floor is in {result.squared_unit}/Hz. "
            "Each band is in dB above the background. "
            "The fit error is the mean distance of the periodograms from the model, in log₁₀ power. "
            + parts.format_band_edges(bands),
            table=summary_table
            if result.sleep.hypnogram is not None
            else summary_table.drop(columns="stage"),
        ),
        Section(
            "Peaks",
            "The clearest first. Times are in s, frequency and bandwidth in Hz, height in log₁₀ power and "
            "evidence in nats. peaks.tsv has them all."
            if len(peaks)
            else "None stands out of the background.",
            table=peaks.head(30) if len(peaks) else None,
        ),
    ]
    return Page(
        "The aperiodic background and its peaks",
        parts.format_recording_metadata(result)
        | {"Periodograms": f"{result.settings['window_length']:.3g} s, half overlapping"},
        [*_build_scalp_sections(result), *_build_overview_sections(result)],
        [*tables, *parts.create_exclusion_sections(result)],
        build_channel_rows,
        "The map is the periodograms over the fitted background, and its lines are the peaks. Shading is a 90% "
        "credible interval. Shaded columns are blinks or bad stretches, which the fit leaves out. Muscle "
        "flattens the background."
        + " Around events it is a 95% interval over trials."
        * ("conditions" in result.tables),
        0 if top_peak is None else result.channels.index(top_peak["channel"]),
    )


def _build_spectrogram_panel(result: Aperiodic, channel: int) -> Panel:
    freqs, relative_db = (
        result.details["freqs"],
        parts.convert_to_decibels(result.details["above"][channel]),
    )
    peaks = result.peaks[result.peaks["channel"] == result.channels[channel]]
    peaks = peaks.nlargest(_MAX_DRAWN_PEAKS, "evidence").sort_values("onset")
    ends = get_event_intervals(peaks)[:, [0, 1, 1]].ravel()
    extent = (
        *parts.compute_pooled_edges(result.times, relative_db.shape[1]),
        *parts.compute_edges(freqs),
    )
    limits = 0.0, max(parts.compute_percentile_limits(relative_db)[1], 10.0)
    layers: list[Image | Line] = [
        Image(relative_db, extent, limits, "dB above the background", "Greys")
    ]
    if len(peaks):
        label = (
            "peak" if len(peaks) < _MAX_DRAWN_PEAKS else f"the {_MAX_DRAWN_PEAKS} clearest peaks"
        )
        layers.append(Line(ends, np.outer(peaks["frequency"], [1, 1, np.nan]).ravel(), label, RED))
    first, last = np.flatnonzero(np.isfinite(result.details["observed"][channel]))[[0, -1]]
    fitted_range = parts.compute_edges(freqs[first : last + 1])
    return parts.create_time_panel(
        result, layers, "Frequency (Hz)", height=2.2, y_limits=fitted_range
    )


def _build_fit_panel(result: Aperiodic, channel: int) -> Panel:
    details, freqs = result.details, result.details["freqs"]
    lines = [
        Line(freqs, details["observed"][channel], "periodograms", GREY, "points"),
        Line(freqs, details["background"][channel], "background", BLUE, "dashed"),
        Line(freqs, details["whole"][channel], "with the peaks", RED),
    ]
    label = f"Density ({result.squared_unit}/Hz)"
    return Panel(
        lines, "Frequency (Hz)", label, "Means over all times", log_x=True, log_y=True, height=2.2
    )


def _build_event_rows(result: Aperiodic, channel: int) -> Rows:
    if "conditions" not in result.tables:
        return []
    table, band = result.conditions, select_leading_band(result.band_edges)
    table = table[table["channel"] == result.channels[channel]]
    window, (start, stop) = (
        result.settings["options"]["window"],
        np.reshape(result.settings["options"]["baseline"] or (0, 0), (2, 1)),
    )
    titles = {
        "exponent": "Exponent",
        "offset": "Offset",
        f"{band}_db": f"{parts.capitalise_first(band)} above it (dB)",
    }
    panels: list[Panel] = []
    for measure, title in titles.items():
        groups, is_first = table[table["measure"] == measure].groupby("condition"), not panels
        lines = [
            Line(
                rows["time"].to_numpy(),
                rows["change"].to_numpy(),
                str(name) * is_first,
                PALETTE[index % len(PALETTE)],
                "line",
                rows["low"].to_numpy(),
                rows["high"].to_numpy(),
            )
            for index, (name, rows) in enumerate(groups)
        ]
        layers: list[Spans | Line] = [
            Spans(start, stop, "baseline" * is_first),
            Line(np.array(window), np.zeros(2), "", INK, "dashed"),
            *lines,
        ]
        panels.append(Panel(layers, EVENT_TIME_LABEL, "Change", title, height=2.2))
    return [panels]


def _build_scalp_sections(result: Aperiodic) -> list[Section]:
    table, is_good, band = (
        result.summary(),
        channels.get_good_mask(result),
        select_leading_band(result.band_edges),
    )
    table, positions, panels = table[table["stage"] == ALL], result.details["positions"], []
    for name, title, label in (
        ("exponent", "Exponent", " "),
        ("offset", "Offset", " " if "knee" in table else f"log₁₀ {result.squared_unit}/Hz"),
        (
            f"{band}_db",
            f"{parts.format_band_labels(result.band_edges)[band]}, above the background",
            "dB",
        ),
    ):
        values = table[name].to_numpy(float)
        if (has_position := parts.select_scalp_channels(positions, values, is_good)) is not None:
            scalp = Scalp(
                values[has_position],
                positions[has_position],
                parts.compute_padded_limits(values[has_position], _MIN_AXIS_RANGE),
                label,
            )
            panels.append(Panel([scalp], title=title, height=2.0))
    caption = "Bad channels are left out." * (not is_good.all())
    return [Section("Means over the scalp", caption, [panels])] if panels else []


def _build_overview_sections(result: Aperiodic) -> list[Section]:
    if (channel_count := len(result.channels)) < 2:
        return []
    exponents, names = (
        parts.pool_last_axis(result.exponent, 600),
        channels.format_labels(result)[::-1],
    )
    limits = parts.compute_padded_limits(
        np.array(parts.compute_percentile_limits(exponents[channels.get_good_mask(result)], 2, 98)),
        _MIN_AXIS_RANGE,
    )
    extent = (
        *parts.compute_pooled_edges(result.times, exponents.shape[1]),
        -0.5,
        channel_count - 0.5,
    )
    image, height = (
        Image(exponents[::-1], extent, limits, "Exponent"),
        float(np.clip(0.1 * channel_count + 0.6, 1.4, 7)),
    )
    panel = Panel(
        [image],
        y_names=names,
        height=height,
        **parts.get_time_axis_options(*parts.compute_edges(result.times)),
    )
    return [Section("All channels", figure=[[panel]])]
