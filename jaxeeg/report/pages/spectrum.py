"""The reports of `analyze` and `tune`."""

import functools
from typing import Any, cast

import numpy as np

from jaxeeg.analysis.spectrum.bands import select_leading_band
from jaxeeg.analysis.spectrum.methods import format_method_name
from jaxeeg.analysis.spectrum.result import Spectrum
from jaxeeg.analysis.spectrum.tuning import SpectrumTuning
from jaxeeg.errors import format_count
from jaxeeg.io.annotations.stages import STAGES
from jaxeeg.preprocessing.intervals import compute_nanmean
from jaxeeg.preprocessing.passband import Passband
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.report import channels, parts
from jaxeeg.report.spec import (
    BLUE,
    GREY,
    PALETTE,
    RED,
    SKY,
    Image,
    Line,
    Page,
    Panel,
    Rows,
    Scalp,
    Section,
    Spans,
)

_METHOD_TITLES = {"smoother": "Kalman smoother", "kalman": "Kalman filter"}
_TUNING_CAPTION = (
    "The tuning curve is the loss of the one-step predictions. The filter in use is at its optimum, or "
    "is the fastest within a tolerance of it."
)


@parts.page_of.register
def build_spectrum_page(result: Spectrum) -> Page:
    summary, mean, unit = result.summary(), result.mean_spectrum(), result.squared_unit
    bands, columns = result.band_edges, parts.compute_max_columns(result)
    colours, stages = (
        parts.assign_band_colours(bands),
        [name for name in result.sleep.compute_intervals() if name in STAGES],
    )
    by_stage = {
        name: result.mean_spectrum(name) for name in stages if name in set(summary["stage"])
    }
    power = result.power if result.power.ndim == 3 else compute_nanmean(result.power, 0)
    times, note = (
        parts.pool_last_axis(result.times, columns),
        parts.format_pooling_note(result.times, columns),
    )
    labels, passbands = parts.format_band_labels(bands), result.passbands
    band_columns = [name + column for name in bands for column in ("", "_low", "_high")]
    band_series = {
        name: parts.pool_last_axis(_get_band_series(result, name), columns)
        for name in band_columns
        if name in result.bands
    }
    # The good channels' spectrograms share a colour scale.
    is_good = channels.get_good_mask(result)
    spectrograms_db = (
        parts.convert_to_decibels(parts.pool_last_axis(power[n], columns)[:, ::3])
        for n in np.flatnonzero(is_good)
    )
    lows, highs = np.reshape(list(map(parts.compute_percentile_limits, spectrograms_db)), (-1, 2)).T
    colour_limits = float(np.median(lows)), float(highs.max())

    def create_channel_rows(channel: int) -> Rows:
        density = parts.pool_last_axis(power[channel], columns)
        curves = [
            Line(
                times,
                band_series[name][channel],
                labels[name],
                colours[name],
                "line",
                *(
                    band_series[column][channel]
                    for column in (f"{name}_low", f"{name}_high")
                    if column in band_series
                ),
            )
            for name in bands
            if np.isfinite(band_series[name][channel]).any()
        ]
        image = parts.create_spectrogram_image(density, result.freqs, result.times, unit)
        image = image._replace(limits=colour_limits) if is_good[channel] else image
        welch = result.details["welch"][channel]
        spectra = [
            Line(result.freqs[2:], welch[2:], "Welch", GREY),
            Line(result.freqs[2:], mean[channel, 2:], "the map, mean over time", RED),
        ]
        stage_lines = [
            Line(result.freqs[2:], stage_spectrum[channel, 2:], name, PALETTE[STAGES.index(name)])
            for name, stage_spectrum in by_stage.items()
        ]
        stopband_spans = _create_stopband_spans(passbands[result.channels[channel]], result.freqs)
        means = [
            Panel(
                [*stopband_spans, *lines],
                "Frequency (Hz)",
                f"Density ({unit}/Hz)",
                title,
                log_y=True,
            )
            for title, lines in (
                ("Mean spectrum over all times", spectra),
                ("By stage", stage_lines),
            )
            if lines
        ]
        create_panel = functools.partial(parts.create_time_panel, result, note=note)
        limits = (0, result.freqs[-1])
        rows = [
            [parts.create_trace_panel(result, channel)],
            *parts.create_hypnogram_rows(result),
            [create_panel([image], "Frequency (Hz)", last=not curves, height=2.6, y_limits=limits)],
            [create_panel(curves, f"Band power ({unit})", log_y=True, last=True)] if curves else [],
            means,
            _create_tuning_panels(result, channel),
        ]
        return [row for row in rows if row]

    strongest = result.channels.index(result.find_strongest_channel()["channel"])
    units = {name: f"{label} ({unit})" for name, label in labels.items()} | {
        "alpha_peak": "alpha peak (Hz)",
        "time_resolution": "filter's resolution (s)",
        "bad_percent": "bad (%)",
    }
    table = Section(
        "Mean power by channel",
        "A dash stands for a band that the channel does not hold."
        * bool(summary[list(bands)].isna().to_numpy().any()),
        table=summary.rename(columns=units),
    )
    return Page(
        "Time-varying spectrum"
        + (
            f", mean of {format_count(len(result.power), 'trial')}"
            if result.power.ndim == 4
            else ""
        ),
        parts.format_recording_metadata(result) | _format_model_metadata(result),
        [*_create_topography_sections(result), *_create_overview_sections(result, mean)],
        [table, *parts.create_exclusion_sections(result)],
        create_channel_rows,
        "Grey marks bad stretches. The map's mean spectrum should follow Welch's. "
        + (" The signal and the power are means over the trials." if result.power.ndim == 4 else "")
        + (" Shading shows 90% intervals." if result.settings["options"]["intervals"] else ""),
        strongest,
        folded_caption=_TUNING_CAPTION,
    )


def _create_stopband_spans(passband: Passband, freqs: np.ndarray) -> list[Spans]:
    """Return spans for the frequencies outside `passband`, where the spectrum shows the recording's filters."""
    stopbands = np.array([[freqs[2], min(passband.low, freqs[-1])], [passband.high, freqs[-1]]])
    starts, stops = stopbands[stopbands[:, 0] < stopbands[:, 1]].T
    return [Spans(starts, stops, "outside the passband", SKY)] if len(starts) else []


def _get_band_series(result: Spectrum, column: str) -> np.ndarray:
    """Return a column of the band table with shape (channels, times), averaged over any trials."""
    values = result.bands[column].to_numpy(float)
    trials = values.reshape(-1, len(result.channels), len(result.times))
    return trials[0] if len(trials) == 1 else compute_nanmean(trials, 0)


@parts.page_of.register
def build_tuning_page(result: SpectrumTuning) -> Page:
    table = result.summary().rename(columns={"time_resolution": "filter's resolution (s)"})
    return Page(
        "Tuning",
        {"Recordings": ", ".join(result.settings["recordings"])} | _format_model_metadata(result),
        [],
        [Section("Values by channel", table=table)],
        lambda channel: [_create_tuning_panels(result, channel)],
        _TUNING_CAPTION,
    )


def _format_model_metadata(result: Spectrum | SpectrumTuning) -> dict[str, str]:
    model, method = result.settings["model"], result.settings["options"]["method"]
    p, q = model["order"]
    order = f"ARMA({p},{q})" if q else f"AR({p})"
    metadata = {
        "Model": f"{_METHOD_TITLES.get(str(method), format_method_name(method))}, {order} at {model['rate']:.4g} Hz"
    }
    if "map_resolution" in model:
        steady_note = ", or more where nothing changes" * bool(
            np.any(cast(Spectrum, result).details.get("steady", np.zeros(1)))
        )
        metadata["Time resolution of the map"] = f"about {model['map_resolution']:g} s{steady_note}"
    if unconverged := model.get("unconverged"):
        metadata["Tuning did not converge for"] = ", ".join(unconverged)
    return metadata


def _create_tuning_panels(result: Spectrum | SpectrumTuning, channel: int) -> list[Panel]:
    """Return panels of one channel's loss over the grid and during the descent, or none if it was not tuned."""
    details = result.details
    if "grid" not in details:
        return []
    losses = details["losses"][channel]
    losses = losses[np.isfinite(losses)]
    min_loss = losses.min(initial=np.inf)
    grid, excess = (
        details["grid"][channel][::-1],
        (details["grid_losses"][channel] - min_loss)[::-1],
    )
    resolution = result.settings["model"]["time_resolution"][result.channels[channel]]
    max_excess, max_step_excess = 0.2, max(1.0, 1.1e3 * (losses.max(initial=0) - min_loss))
    curve = [
        Line(grid, np.where(excess < 1e3, excess, np.nan), colour=BLUE),
        Line(
            np.array([resolution, resolution]), np.array([0, max_excess]), "in use", RED, "dashed"
        ),
    ]
    steps = [
        Line(np.arange(len(losses)), 1e3 * (losses - min_loss), colour=BLUE, style=style)
        for style in ("line", "points")
    ]
    return [
        Panel(
            curve,
            "The filter's time resolution (s)",
            "Excess loss (nats)",
            "Tuning curve",
            y_limits=(-0.01, max_excess),
            log_x=True,
            folded=True,
        ),
        Panel(
            steps,
            "Step, from the curve's best point",
            "Excess loss (millinats)",
            "Descent",
            y_limits=(-0.05 * max_step_excess, max_step_excess),
        ),
    ]


def _create_overview_sections(result: Spectrum, mean: np.ndarray) -> list[Section]:
    count, is_good = len(mean), channels.get_good_mask(result)
    if count < 2:
        return []
    spectra_db, unit = parts.convert_to_decibels(mean), result.squared_unit
    panel_options: dict[str, Any] = {
        "y_names": channels.format_labels(result)[::-1],
        "height": float(np.clip(0.1 * count + 0.6, 1.4, 7)),
    }
    spectra = Image(
        spectra_db[::-1],
        (*parts.compute_edges(result.freqs), -0.5, count - 0.5),
        parts.compute_percentile_limits(spectra_db[is_good]),
        f"dB re 1 {unit}/Hz",
    )
    row = [Panel([spectra], "Frequency (Hz)", title="Mean spectrum", **panel_options)]
    name = select_leading_band(result.band_edges)
    band_power_db = parts.convert_to_decibels(
        parts.pool_last_axis(_get_band_series(result, name), 600)
    )
    if np.isfinite(band_power_db).any():
        band_image = Image(
            band_power_db[::-1],
            (*parts.compute_pooled_edges(result.times, band_power_db.shape[1]), -0.5, count - 0.5),
            parts.compute_percentile_limits(band_power_db[is_good]),
            f"dB re 1 {unit}",
            "magma",
        )
        title = f"Power over time: {parts.format_band_labels(result.band_edges)[name]}"
        axis = parts.get_time_axis_options(*parts.compute_edges(result.times))
        row.append(Panel([band_image], title=title, **axis, **panel_options))
    return [Section("All channels", figure=[row])]


def _create_topography_sections(result: Spectrum) -> list[Section]:
    table, is_good = result.create_tidy_summary(), channels.get_good_mask(result)
    if "stage" in table:
        table = table[table["stage"] == ALL]
    positions, panels = result.details["positions"], []
    for name, label in parts.format_band_labels(result.band_edges).items():
        levels = parts.convert_to_decibels(table[name].to_numpy(float))
        if (scalp_indices := parts.select_scalp_channels(positions, levels, is_good)) is not None:
            limits = parts.compute_padded_limits(levels[scalp_indices], 1.0)
            scalp = Scalp(levels[scalp_indices], positions[scalp_indices], limits, "dB")
            panels.append(Panel([scalp], title=label, height=1.6))
    rows = [panels[start : start + 5] for start in range(0, len(panels), 5)]
    caption = "Bad channels are left out." * (not is_good.all())
    return [Section("Mean band power over the scalp", caption, rows)] if panels else []
