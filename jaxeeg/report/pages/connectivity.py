"""The report of `connectivity`."""

import numpy as np
import pandas as pd

from jaxeeg.analysis.conditions import ALPHA
from jaxeeg.analysis.connectivity.measures import iterate_measure
from jaxeeg.analysis.connectivity.options import MEASURES
from jaxeeg.analysis.connectivity.result import (
    Connectivity,
    average_over_targets,
    select_strongest_links,
)
from jaxeeg.report import channels, parts
from jaxeeg.report.clock import EVENT_TIME_LABEL
from jaxeeg.report.draw import MISSING_COLOUR
from jaxeeg.report.spec import GREY, INK, RED, Arrows, Image, Line, Page, Panel, Rows, Section

_MAP_COLUMNS, _MAP_FREQUENCIES = 400, 60
_MATRIX_PIXELS = 1200, 900
_MAX_ARROWS, _MAX_BANDS = 15, 6
_INTERPRETATION_TEXT = (
    "A link says that the source's past helps to predict the target, given the other channels here. It is "
    "no proof of a pathway: a driver that was not recorded can make one. And each scalp electrode mixes "
    "many sources, and shares its reference, so a link between two electrodes does not say that the tissue "
    "under one drives the tissue under the other. Mixing alone makes a clean channel seem to drive a noisy "
    "one, but it looks the same when time runs backwards. So a link counts as real only if it is also "
    "stronger forwards. A link that runs both ways alike fails that test too. The maps show every "
    "estimate, real or not."
)


class _DisplayMeasures:
    """Measures subsampled for display, as (to, from, freqs, times). They are NaN where there was no sample."""

    def __init__(self, result: Connectivity) -> None:
        self.result, self.name = result, str(result.settings["options"]["measure"])
        self.time_indices = np.arange(0, len(result.times), -(-len(result.times) // _MAP_COLUMNS))
        self.times, self.fmax = result.times[self.time_indices], float(result.freqs[-1])
        self.freqs = (np.arange(_MAP_FREQUENCIES) + 0.5) * self.fmax / _MAP_FREQUENCIES
        self.has_samples = np.add.reduceat(result.samples, self.time_indices) > 0
        self.has_samples |= (
            self.times <= self.times[0] + result.order / result.fs
        )  # used only as lags
        self.links = self.compute_measure(self.name, result.coefficients, result.noise)
        self.outflow = average_over_targets(
            self.compute_measure("dc", result.coefficients, result.noise)
        )
        self.bands = {
            band: np.where(self.has_samples, result.outflow(band)[:, self.time_indices], np.nan)
            for band in list(result.band_edges)[:_MAX_BANDS]
        }
        self.label = parts.capitalise_first(MEASURES[self.name])
        self.axis = parts.get_time_axis_options(*parts.compute_edges(self.times))
        if result.settings["trials"]:
            self.axis["x_label"] = (
                "Time in the trial (s)" if self.times[0] == 0 else EVENT_TIME_LABEL
            )

    def compute_measure(self, name: str, coefficients: np.ndarray, noise: np.ndarray) -> np.ndarray:
        chunks = iterate_measure(
            name,
            coefficients[self.time_indices],
            noise[self.time_indices],
            self.freqs / self.result.fs,
        )
        values = np.concatenate([chunk for _, chunk in chunks]).transpose(2, 3, 1, 0)
        values[..., ~self.has_samples] = np.nan
        return values


@parts.page_of.register
def build_connectivity_page(result: Connectivity) -> Page:
    maps, labels, significant = (
        _DisplayMeasures(result),
        channels.format_labels(result),
        select_strongest_links(result.links, "strength"),
    )
    limits, outflow_limits = (
        _compute_colour_limits(maps.links[~np.eye(len(labels), dtype=bool)]),
        _compute_colour_limits(maps.outflow),
    )
    extent, colours = (
        (*parts.compute_edges(maps.times), 0, maps.fmax),
        parts.assign_band_colours(result.band_edges),
    )
    names = parts.format_band_labels(result.band_edges)

    def build_channel_rows(source: int) -> Rows:
        selected_links = result.links[result.links["source"] == result.channels[source]]
        ranked = selected_links.assign(real=selected_links["p"] < ALPHA).sort_values(
            ["real", "strength"], ascending=False
        )
        links = [
            Panel(
                [Image(maps.links[target, source], extent, limits, maps.label)],
                y_label="Frequency (Hz)",
                title=f"to {labels[target]}" + ", real" * row["real"],
                **maps.axis,
            )
            for _, row in ranked.drop_duplicates("target").head(2).iterrows()
            for target in [result.channels.index(row["target"])]
        ]
        image = Image(maps.outflow[source], extent, outflow_limits, "Directed coherence")
        curves = [
            Line(maps.times, values[source], names[band], colours[band])
            for band, values in maps.bands.items()
        ]
        return [
            [Panel([image], y_label="Frequency (Hz)", title="Outflow", timeline=True, **maps.axis)],
            [Panel(curves, y_label="Outflow", timeline=True, **maps.axis)],
            links,
        ]

    matrix = _build_matrix_figure(maps, Image(maps.links, extent, limits, maps.label), significant)
    first, last = result.settings["averaged"]
    metadata = {
        "Model": f"order {result.order} at {result.fs:.4g} Hz",
        "Trials": ", ".join(f"{count} {name}" for name, count in result.settings["trials"].items()),
        "Tables": f"means from {_format_interval(first, last)}",
    }
    before = [
        Section("What a link means", _INTERPRETATION_TEXT),
        Section("Every link", f"A frame marks a real link, at a corrected p < {ALPHA}.", matrix),
        *_build_scalp_sections(result),
        _build_outflow_section(maps),
        _build_link_section(
            "Real links",
            significant,
            "Each in its strongest band, with a 95% interval. links.tsv has them all.",
        ),
        *_build_contrast_sections(maps),
    ]
    return Page(
        "Connectivity",
        parts.format_recording_metadata(result)
        | {name: text for name, text in metadata.items() if text},
        before,
        [_build_diagnostics_section(result), *parts.create_exclusion_sections(result)],
        build_channel_rows,
        "The channel as a source: its mean over all targets, and its strongest two.",
        int(result.summary()[list(result.band_edges)].to_numpy().mean(axis=1).argmax()),
        main=matrix,
    )


def _format_interval(first: float, last: float) -> str:
    digits = max(2 - int(np.log10(max(last - first, 1e-3)) + 0.5), 0)
    return f"{round(first, digits) + 0.0:g} to {round(last, digits) + 0.0:g} s"


def _compute_colour_limits(values: np.ndarray) -> tuple[float, float]:
    """Return colour limits from 0 to at least 0.2, so that noise is not magnified if there is no connection."""
    return 0, max(parts.compute_percentile_limits(np.abs(values), high=99.9)[1], 0.2)


def _build_matrix_figure(maps: _DisplayMeasures, image: Image, framed_links: pd.DataFrame) -> Rows:
    """Tile all channel pairs into one image, since a thousand axes would take minutes to draw."""
    count, names = len(image.values), maps.result.channels
    width, height = (pixels // count for pixels in _MATRIX_PIXELS)
    rows, columns = (
        ((np.arange(size - 4) + 0.5) * source_size / (size - 4)).astype(int)
        for size, source_size in zip((height, width), image.values.shape[2:], strict=True)
    )
    cells = image.values[:, :, rows[:, None], columns]
    cells[np.eye(count, dtype=bool)] = np.nan
    cells = np.pad(cells[::-1], [(0, 0), (0, 0), (2, 2), (2, 2)], constant_values=np.nan)
    mosaic = cells.swapaxes(1, 2).reshape(count * height, count * width)
    half_width, half_height = 0.5 - 1 / width, 0.5 - 1 / height
    x = np.array([names.index(name) for name in framed_links["source"]])[
        :, None
    ] + half_width * np.array([-1, 1, 1, -1, -1, np.nan])
    y = (
        count
        - 1
        - np.array([names.index(name) for name in framed_links["target"]])[:, None]
        + half_height * np.array([-1, -1, 1, 1, -1, np.nan])
    )
    layers: list[Image | Line] = [
        image._replace(values=mosaic, extent=(-0.5, count - 0.5) * 2),
        Line(x.ravel(), y.ravel(), "", RED),
    ]
    start, stop = image.extent[:2]
    if maps.result.settings["trials"] and maps.times[0] < 0 < stop:
        event = np.arange(count) + (1 - 4 / width) * (-start / (stop - start) - 0.5)
        layers.insert(
            1,
            Line(
                event.repeat(3),
                np.tile([-0.5, count - 0.5, np.nan], count),
                "",
                MISSING_COLOUR,
                "thin",
            ),
        )
    labels, limits = channels.format_labels(maps.result), (-0.5, count - 0.5)
    panel = Panel(
        layers,
        f"From. In each map, {_format_interval(*maps.result.times[[0, -1]])}"
        + ", with a line at the event" * (len(layers) > 2),
        f"To. In each map, 0 to {maps.fmax:g} Hz",
        x_limits=limits,
        y_limits=limits,
        x_names=labels,
        y_names=labels[::-1],
        height=min(2.5 + 0.7 * count, 8),
    )
    return [[panel]]


def _build_scalp_sections(result: Connectivity) -> list[Section]:
    positions, labels = result.details["positions"], channels.strip_padding(result.channels)
    positioned = np.flatnonzero(np.isfinite(positions).all(axis=1))
    position_indices = {result.channels[channel]: index for index, channel in enumerate(positioned)}
    significant = result.links[
        result.links[["source", "target"]].isin(list(position_indices)).all(axis=1)
    ]
    if not len(significant := significant[significant["p"] < ALPHA]):
        return []
    panels = []
    for band, title in list(parts.format_band_labels(result.band_edges).items())[:_MAX_BANDS]:
        selected_links = significant[significant["band"] == band].nlargest(_MAX_ARROWS, "strength")
        pairs, weights = (
            selected_links[["source", "target"]].map(position_indices.get),
            selected_links["strength"] / significant["strength"].max(),
        )
        arrows = Arrows(
            [labels[n] for n in positioned],
            positions[positioned],
            pairs.to_numpy(),
            weights.fillna(0).to_numpy(),
        )
        panels.append(Panel([arrows], title=parts.capitalise_first(title), height=3))
    caption = f"In each band the strongest real links, up to {_MAX_ARROWS}. A wider arrow is a stronger link."
    return [Section("On the head", caption, parts.split_into_rows(panels, 3))]


def _build_outflow_section(maps: _DisplayMeasures) -> Section:
    labels, limits = (
        channels.format_labels(maps.result),
        _compute_colour_limits(np.array(list(maps.bands.values()))),
    )
    extent, titles = (
        (*parts.compute_edges(maps.times), -0.5, len(labels) - 0.5),
        parts.format_band_labels(maps.result.band_edges),
    )
    panels = [
        Panel(
            [Image(values[::-1], extent, limits, "Outflow")],
            title=parts.capitalise_first(titles[band]),
            y_names=labels[::-1],
            height=1 + 0.13 * len(labels),
            **maps.axis,
        )
        for band, values in maps.bands.items()
    ]
    caption = "Each channel's mean directed coherence to the others, which counts every path."
    return Section("Outflow", caption, parts.split_into_rows(panels, 3))


def _build_link_section(title: str, rows: pd.DataFrame, caption: str, figure: Rows = ()) -> Section:
    table = rows.drop(columns=["p_granger", "p_reversal"], errors="ignore")
    return Section(title, caption, figure, table) if len(rows) else Section(title, "None.", figure)


def _build_contrast_sections(maps: _DisplayMeasures) -> list[Section]:
    if "contrast" not in (result := maps.result).tables:
        return []
    title, arrays = (
        "{} against {}".format(*result.settings["contrast"]),
        result.arrays["connectivity"],
    )
    first_values, second_values = (
        maps.compute_measure(maps.name, *model)
        for model in zip(arrays["contrast_coefficients"], arrays["contrast_noise"], strict=True)
    )
    limit, differing = (
        _compute_colour_limits(first_values - second_values)[1],
        select_strongest_links(result.contrast, "difference"),
    )
    label = "{}, {} less {}".format(maps.label, *result.settings["contrast"])
    image = Image(
        first_values - second_values,
        (*parts.compute_edges(maps.times), 0, maps.fmax),
        (-limit, limit),
        label,
        "RdBu_r",
    )
    caption = (
        f"A frame marks a link whose coefficients differ at some time, at a corrected p < {ALPHA}. "
        "The rest may be chance. contrast.tsv has them all."
    )
    if warning := result.untestable():
        caption = f"There are {warning}. So this says nothing on whether the conditions differ."
    table = differing if len(differing) else None
    return [Section(title, caption, _build_matrix_figure(maps, image, differing), table)]


def _build_diagnostics_section(result: Connectivity) -> Section:
    checks, correlations = result.checks, result.details["error_correlations"]
    lags = np.arange(1, correlations.shape[1] + 1)
    lines = [
        Line(lags, values, "each channel" * (not n), GREY, "thin")
        for n, values in enumerate(correlations)
    ]
    lines.append(Line(lags, correlations.mean(axis=0), "mean", INK))
    y_limit = max(1.1 * np.abs(correlations).max(initial=0), 0.2)
    caption = (
        f"The errors of a model that fits are white. Here their correlation with their past is up to "
        f"{checks['error_correlation']:.2f}, and a portmanteau test gives p = {checks['whiteness_p']:.2g}; with "
        f"enough EEG that is always small. The model is stable {1 - checks['unstable']:.0%} of the time, and "
        f"its largest root has a modulus of {checks['largest_root']:.3f}."
    )
    panel = Panel(lines, "Lag (samples)", "Correlation", y_limits=(-y_limit, y_limit))
    return Section("Does the model fit?", caption, [[panel]])
