"""The report of `erd`."""

import numpy as np
import pandas as pd

from jaxeeg.analysis.conditions import ALPHA
from jaxeeg.analysis.erd.result import ERD
from jaxeeg.analysis.spectrum.bands import select_leading_band
from jaxeeg.io.channels.names import format_list
from jaxeeg.preprocessing.intervals import merge_intervals
from jaxeeg.report import channels, group, parts
from jaxeeg.report.clock import EVENT_TIME_LABEL
from jaxeeg.report.spec import (
    GREY,
    INK,
    ORANGE,
    PALETTE,
    Line,
    Page,
    Panel,
    Rows,
    Scalp,
    Section,
    Spans,
)

_MAX_MAPS, _MAX_LISTED_P = 6, 0.5  # conditions, and the p of a cluster


@parts.page_of.register
def build_erd_page(result: ERD) -> Page:
    names, bands, times = (
        result.settings["conditions"],
        list(result.band_edges),
        result.details["times"],
    )
    shape = len(names), len(result.channels), len(bands), len(times)
    percent, low, high = (
        result.conditions[column].to_numpy().reshape(shape) for column in ("percent", "low", "high")
    )
    start, stop = np.reshape(result.settings["baseline"], (2, 1))
    leading_index = bands.index(select_leading_band(result.band_edges))
    # The channels share a scale, which those with artefacts do not set.
    is_clean = np.isin(result.channels, result.select_headline_rows(result.trials)["channel"])
    is_clean |= not is_clean.any()
    limit = group.compute_symmetric_limit(
        _convert_to_db(result.details.get("maps", result.details["map"])[is_clean]), 3
    )

    def build_band_panel(channel: int, band: int) -> Panel:
        is_leading = band == leading_index
        lines = [
            Line(
                times,
                percent[n, channel, band],
                name * is_leading,
                PALETTE[n % len(PALETTE)],
                low=low[n, channel, band],
                high=high[n, channel, band],
            )
            for n, name in enumerate(names)
        ]
        layers: list[Line | Spans] = [
            Spans(start, stop, "baseline" * is_leading, GREY),
            _build_cluster_spans(result, result.channels[channel], bands[band]),
            Line(times[[0, -1]], np.zeros(2), "", INK, "dashed"),
            *lines,
        ]
        label, height = (
            f"{parts.capitalise_first(bands[band])} change (%)",
            2.5 if is_leading else 2.0,
        )
        title = parts.capitalise_first(result.with_edges(bands[band]))
        ends = np.stack([percent[:, :, band], low[:, :, band], high[:, :, band]])
        # The median channel sets the axis. A channel with a larger change widens only its own.
        median_limits = np.median(
            [
                parts.compute_percentile_limits(ends[:, :, n], 0, 100)
                for n in np.flatnonzero(is_clean)
            ],
            axis=0,
        )
        limits = parts.compute_padded_limits(
            np.r_[0, median_limits, ends[:, :, channel].ravel()], 1, 0.03
        )
        return Panel(
            layers,
            EVENT_TIME_LABEL,
            label,
            title,
            parts.compute_edges(times),
            limits,
            timeline=is_leading,
            height=height,
        )

    def build_channel_rows(channel: int) -> Rows:
        others = [
            build_band_panel(channel, band) for band in range(len(bands)) if band != leading_index
        ]
        return [
            *parts.split_into_rows(_build_map_panels(result, channel, limit), 3),
            [build_band_panel(channel, leading_index)],
            *parts.split_into_rows(others, 2),
        ]

    tables = [
        Section(
            f"Mean change {result.when()} (%)",
            "With 95% intervals.",
            table=_format_summary_table(result),
        ),
        Section("Trials", table=result.trials),
    ]
    metadata = {"Baseline": "{:g} to {:g} s".format(*result.settings["baseline"])}
    return Page(
        "Event-related band power",
        parts.format_recording_metadata(result) | metadata,
        [
            *_build_scalp_sections(result, bands[leading_index : leading_index + 2]),
            *_build_skipped_sections(result),
            *_build_contrast_sections(result),
        ],
        [*tables, *parts.create_exclusion_sections(result)],
        build_channel_rows,
        "In the maps, blue is desynchronisation, and −3 dB is half the baseline's power. All channels' "
        "maps share a scale. Shading is a 95% bootstrap interval over trials.",
        result.channels.index(next(iter(result.lowest()["channel"]), result.channels[0])),
    )


def _build_map_panels(result: ERD, channel: int, limit: float) -> list[Panel]:
    details, names = result.details, result.settings["conditions"]
    maps = {"All trials": details["map"][channel]}
    if "maps" in details and len(names) <= _MAX_MAPS:
        maps = dict(zip(names, details["maps"][channel], strict=True))
    axes = details["freqs"], details["times"]
    return [
        group.create_change_panel(_convert_to_db(values), axes, limit, name)
        for name, values in maps.items()
    ]


def _convert_to_db(percent: np.ndarray) -> np.ndarray:
    """Convert percent change to dB, so that a halving and a doubling have equally strong colours."""
    return parts.convert_to_decibels(1 + percent / 100)


def _build_cluster_spans(result: ERD, channel: str, band: str) -> Spans:
    intervals = np.empty((0, 2))
    if "contrast" in result.tables:
        table = result.contrast
        rows = table[(table["p"] < ALPHA) & (table["channel"] == channel) & (table["band"] == band)]
        intervals = merge_intervals(rows[["start", "stop"]].to_numpy() + np.array([-0.05, 0.05]))
    return Spans(intervals[:, 0], intervals[:, 1], f"in a cluster with p < {ALPHA}", ORANGE)


def _format_summary_table(result: ERD) -> pd.DataFrame:
    summary = result.summary()
    table = summary[["channel", "condition", *result.band_edges]].copy()
    for band in result.band_edges:
        if f"{band}_low" in summary:
            rows = summary[[band, f"{band}_low", f"{band}_high"]].to_numpy()
            texts = ["{:+.0f} ({:+.0f} to {:+.0f})".format(*row) for row in rows]
            table[band] = [
                text.replace(" (+nan to +nan)", "").replace("+nan", "–") for text in texts
            ]
    return table.rename(columns={band: result.with_edges(band) for band in result.band_edges})


def _build_skipped_sections(result: ERD) -> list[Section]:
    if not len(rows := result.passed_over().sort_values("condition", kind="stable")):
        return []
    band = select_leading_band(result.band_edges)
    table = rows[["condition", "channel", "reason", band, "without_artefacts"]].rename(
        columns={band: "change (%)", "without_artefacts": "without artefacts (%)"}
    )
    caption = (
        f"These are lower in {result.with_edges(band)} than the channel that the headline names. It passes "
        "over a bad channel, and one with much power from artefacts unless its fall is about as deep "
        "without them. A dash means that too little is left without them to tell."
    )
    return [Section("Passed over in the headline", caption, table=table)]


def _build_contrast_sections(result: ERD) -> list[Section]:
    if "contrast" not in result.tables:
        return []
    table, (first, second) = result.contrast, result.settings["contrast"]
    if warning := result.untestable():
        caption = f"There are {warning}. So this says nothing on whether the conditions differ."
        return [Section(f"{first} against {second}", caption)]
    rows = (
        table[(table["p"] < _MAX_LISTED_P) | (table["cluster"] == 1)]
        .groupby("cluster")
        .agg(
            band=("band", lambda names: result.with_edges(names.iloc[0])),
            start=("start", "min"),
            stop=("stop", "max"),
            difference=("difference", "mean"),
            p=("p", "first"),
            channels=("channel", lambda names: format_list(list(names), 16)),
        )
    )
    caption = (
        f"A cluster permutation test over all bands, channels and times {result.when()}. The difference is "
        f"{first} less {second}, in dB. A small p says that the conditions differ; the cluster's edges are "
        "only a guide to where. contrast.tsv has every cluster."
    )
    return [Section(f"{first} against {second}", caption, table=rows if len(rows) else None)]


def _build_scalp_sections(result: ERD, bands: list[str]) -> list[Section]:
    names, positions = result.settings["conditions"], result.details["positions"]
    means = result.summary()[bands].to_numpy().reshape(-1, len(names), len(bands)).swapaxes(0, 1)
    if (
        positioned := parts.select_scalp_channels(
            positions, means.sum(axis=(0, 2)), channels.get_good_mask(result)
        )
    ) is None:
        return []
    means = _convert_to_db(means)
    limit = group.compute_symmetric_limit(means[:, positioned], 0.5, 99)
    maps = [
        Panel(
            [
                Scalp(
                    means[n, positioned, band_index],
                    positions[positioned],
                    (-limit, limit),
                    "dB",
                    "RdBu_r",
                )
            ],
            title=f"{name}: {result.with_edges(band)}",
            height=1.9,
        )
        for band_index, band in enumerate(bands)
        for n, name in enumerate(names[:_MAX_MAPS])
    ]
    return [
        Section(
            f"Mean change {result.when()}, over the scalp", figure=parts.split_into_rows(maps, 4)
        )
    ]
