"""Panels and sections that several reports share."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.tables import MAX_FULL_TRACE_VALUES
from jaxeeg.analysis.spectrum.bands import Bands
from jaxeeg.io.annotations.stages import STAGES, expand_stage
from jaxeeg.preprocessing.intervals import compute_min_max_envelope, get_event_intervals
from jaxeeg.preprocessing.intervals import pool_last_axis as pool_last_axis
from jaxeeg.preprocessing.pipeline import group_by_reason
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.report import clock
from jaxeeg.report.spec import (
    BAND_COLOURS,
    GREEN,
    GREY,
    INK,
    PALETTE,
    PURPLE,
    SKY,
    Image,
    Layer,
    Line,
    Page,
    Panel,
    Rows,
    Section,
    Spans,
)
from jaxeeg.results.result import Result

_MAX_PAGE_COLUMNS = 60_000  # over all channels, to limit the page's size
_ENVELOPE_COLOUR = "#59636e"
_SLEEP_FORMATS = {
    "time_in_bed": "Time in bed {} min",
    "total_sleep": "total sleep {} min",
    "efficiency": "efficiency {}%",
    "sleep_latency": "sleep latency {} min",
    "rem_latency": "REM latency {} min",
    "waso": "wake within the sleep period {} min",
    "waso_aasm": "wake after sleep onset (AASM, with the final wake) {} min",
    "awakenings": "awakenings {}",
}


@functools.singledispatch
def page_of(result: Result) -> Page:
    """Build the result's page. Each analysis registers an implementation for its result type."""
    raise NotImplementedError(f"{type(result).__name__} has no page")


def get_time_limits(result: Result) -> tuple[float, float]:
    """Return the start and the end of the analysed interval, in seconds."""
    source = result.settings["source"]
    return source["start"], source["start"] + source["duration"]


def create_spans(
    table: pd.DataFrame, channel: str, label: str, colour: str, where: Any = True
) -> Spans:
    """Return shaded spans for one channel's rows of an onset and duration table, masked by `where`."""
    row_mask = (table["channel"].to_numpy() == channel) & where
    starts, durations = (table[name].to_numpy(float)[row_mask] for name in ("onset", "duration"))
    return Spans(starts, starts + durations, label, colour)


def create_trace_panel(
    result: Result,
    channel: int,
    overlays: Sequence[Layer] = (),
    last: bool = False,
    height: float = 1.5,
) -> Panel:
    """Return a panel of the preprocessed signal, or a long one's envelope, with bad intervals and
    artefacts shaded.
    """
    details, name = result.details, result.channels[channel]
    values, step, start = (
        details["trace"][channel],
        float(details["trace_step"]),
        get_time_limits(result)[0],
    )
    if (decimation := -(-details["trace"].size // MAX_FULL_TRACE_VALUES)) > 1:
        values, step = compute_min_max_envelope(values, decimation), step * decimation
    times = start + np.arange(len(values)) * step
    line = Line(times, values, colour=INK, style="signal")
    if step * result.settings["model_rate"] > 1.5:
        line = Line(times[1::2], values[::2], "", _ENVELOPE_COLOUR, "band", high=values[1::2])
    # For epochs the trace is their mean, so single epochs' artefacts are not shaded.
    artefacts = result.artefacts
    kinds = "" if "epoch" in artefacts else artefacts["kind"].to_numpy()
    shaded = [
        create_spans(artefacts, name, kind, colour, kinds == kind)
        for kind, colour in (("blink", SKY), ("muscle", PURPLE))
    ]
    layers = [create_spans(result.bad, name, "bad stretch", GREY), *shaded, *overlays, line]
    return create_time_panel(result, layers, f"Signal ({result.unit})", last, height=height)


def create_time_panel(
    result: Result, layers: Sequence[Layer], y_label: str, last: bool = False, **options: Any
) -> Panel:
    """Return a panel on the recording's time axis. The axis is labelled only if `last` is set."""
    axis = get_time_axis_options(*get_time_limits(result))
    axis["x_label"] *= last
    return Panel(layers, y_label=y_label, timeline=True, **axis, **options)


def get_time_axis_options(start: float, stop: float) -> dict[str, Any]:
    """Return the `Panel` options for a time axis from `start` to `stop` seconds."""
    is_long = stop - start >= clock.MIN_CLOCK_SECONDS
    return {
        "x_limits": (start, stop),
        "clock": is_long,
        "x_label": clock.CLOCK_LABEL if is_long else clock.TIME_LABEL,
    }


def create_hypnogram_rows(result: Result) -> list[list[Panel]]:
    """Return the hypnogram's rows, if any, with the confidence of automatic stages. Unscored time is a gap."""
    if (stages := result.sleep.hypnogram) is None:
        return []
    stage_order, stages = ("N3", "N2", "N1", "REM", "W"), stages.sort_values("onset")
    names = sorted(
        set(stages["stage"]),
        key=lambda name: (
            min(map(stage_order.index, expand_stage(name)), default=len(stage_order)),
            name,
        ),
    )
    edges, levels = get_event_intervals(stages), stages["stage"].map(names.index).to_numpy(float)
    gaps = np.r_[edges[1:, 0] - edges[:-1, 1] > 1e-3, False]
    y = np.c_[levels, levels, np.where(gaps, np.nan, levels)].ravel()
    layers: list[Layer] = [Line(edges[:, [0, 1, 1]].ravel(), y)]
    if result.sleep.stages:
        starts, stops = result.sleep.compute_intervals()[ALL].T
        layers.insert(0, Spans(starts, stops, "used", GREEN))
    limits = (-0.5, len(names) - 0.5)
    is_automatic = "confidence" in stages
    rows = [
        [
            create_time_panel(
                result,
                layers,
                "Automatic" * is_automatic,
                y_names=names,
                y_limits=limits,
                height=1.3,
                channel="",
            )
        ]
    ]
    if is_automatic:
        confidence_line = Line(
            edges.ravel(), np.repeat(stages["confidence"].to_numpy(), 2), colour=GREY
        )
        rows.append(
            [
                create_time_panel(
                    result,
                    [confidence_line],
                    "Confidence",
                    y_limits=(0, 1.05),
                    height=0.9,
                    channel="",
                )
            ]
        )
    return rows


def create_sleep_sections(result: Result) -> list[Section]:
    """Return a section of sleep statistics, or no section if the result has no hypnogram."""
    if "sleep" not in result.tables or (stages := result.sleep.hypnogram) is None:
        return []
    row = result.tables["sleep"].iloc[0]
    statistics = ", ".join(
        text.format("–" if np.isnan(row[name]) else f"{row[name]:.{int(name != 'awakenings')}f}")
        for name, text in _SLEEP_FORMATS.items()
        if name in row
    )
    caption = f"{statistics}. The scored time counts as time in bed."
    table = pd.DataFrame(
        {
            "stage": STAGES,
            "minutes": [row[f"{name}_minutes"] for name in STAGES],
            "percent of sleep": [row.get(f"{name}_percent", np.nan) for name in STAGES],
        }
    )
    if "confidence" in stages:
        (start, stop), edges = get_time_limits(result), get_event_intervals(stages)
        stages = stages[(edges[:, 0] < stop) & (edges[:, 1] > start)]
        table["mean confidence"] = table["stage"].map(stages.groupby("stage")["confidence"].mean())
        caption += (
            f" The stages are automatic, and nobody has checked them: in {(stages['confidence'] < 0.5).mean():.0%} "
            "of the epochs the classifier's confidence is under 0.5."
        )
    return [
        Section("Sleep" + " (automatic stages)" * ("confidence" in stages), caption, table=table)
    ]


def compute_max_columns(result: Result) -> int:
    """Return the maximum number of time steps in one channel's images and curves."""
    return int(np.clip(_MAX_PAGE_COLUMNS // max(len(result.channels), 1), 200, 6000))


def convert_to_decibels(power: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(power)


def compute_percentile_limits(
    values: np.ndarray, low: float = 2, high: float = 99.8
) -> tuple[float, float]:
    """Return the percentiles `low` and `high` of the finite values, or (0, 1) if there are none."""
    finite = values[np.isfinite(values)]
    limits = (
        np.percentile(finite[:: len(finite) // 100_000 + 1], [low, high]) if len(finite) else (0, 1)
    )
    return float(limits[0]), float(max(limits[1], limits[0] + 1e-9))


def compute_padded_limits(
    values: np.ndarray, min_range: float, margin: float = 0.0
) -> tuple[float, float]:
    """Return limits that contain all `values` and span at least `min_range`, so that tiny differences look small.

    `margin` is the minimum padding on each side, as a fraction of the values' range.
    """
    low, high = compute_percentile_limits(values, 0, 100)
    padding = max((min_range - (high - low)) / 2, margin * (high - low))
    return low - padding, high + padding


def compute_edges(centres: np.ndarray) -> tuple[float, float]:
    """Return the outer edges of evenly spaced cells with these `centres`."""
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
    return float(centres[0] - half), float(centres[-1] + half)


def create_spectrogram_image(
    power: np.ndarray, freqs: np.ndarray, times: np.ndarray, unit: str
) -> Image:
    """Return an image of `power` (freqs, columns) in dB. It may be pooled in time; `times` are before pooling."""
    power_db = convert_to_decibels(power)
    extent = (*compute_pooled_edges(times, power.shape[-1]), *compute_edges(freqs))
    return Image(power_db, extent, compute_percentile_limits(power_db), f"dB re 1 {unit}/Hz")


def compute_pooled_edges(times: np.ndarray, columns: int) -> tuple[float, float]:
    """Return the outer edges of `times` after pooling to `columns`, with the last column as wide as the others."""
    left, right = compute_edges(times)
    return left, left + (right - left) * columns * -(-len(times) // columns) / len(times)


def format_pooling_note(times: np.ndarray, max_columns: int) -> str:
    """Return the readout's note on the averaging interval, or "" if `times` need no pooling."""
    size = -(-len(times) // max_columns)
    return f"means over {size * (times[1] - times[0]):.3g} s" if size > 1 else ""


def format_recording_metadata(result: Result) -> dict[str, str]:
    """Return the page header's labels and texts: the recording, its interval, preprocessing and channel counts."""
    source = result.settings["source"]
    start, stop = get_time_limits(result)
    interval, read_options = f"{start:.1f} to {stop:.1f} s", source.get("read_with", {})
    if stop - start >= clock.MIN_CLOCK_SECONDS:
        interval = " to ".join(map(clock.ClockFormatter(), (start, stop)))
    labels = {
        "reference": "Reference",
        "eog": "Eye activity cancelled by",
        "reject": f"Rejected above ({result.unit})",
    }
    steps = {label: read_options.get(name) for name, label in labels.items()} | {
        "Stages": result.sleep.stages
    }
    return {
        "Recording": source["name"],
        "Stretch": f"{interval} at {source['fs']:.6g} Hz",
        **{label: ", ".join(map(str, np.ravel(value))) for label, value in steps.items() if value},  # type: ignore[call-overload]
        "Channels": f"{len(result.channels)} analysed, {len(result.skipped)} skipped",
    }


def create_exclusion_sections(result: Result) -> list[Section]:
    """Return the sections on artefacts, excluded channels and bad intervals, with their reasons."""
    reasons = result.skipped | result.settings["source"]["left_out"]
    groups = group_by_reason(reasons)
    channels = pd.DataFrame(
        {"reason": list(groups), "channels": [", ".join(g) for g in groups.values()]}
    )
    bad = result.bad.round(2).groupby(["onset", "duration", "reason"], as_index=False)["channel"]
    channel_count = len(result.channels) + len(result.skipped)
    intervals = bad.agg(
        lambda names: "all" if len(names) == channel_count > 1 else ", ".join(names)
    )
    return [
        *_create_artefact_sections(result),
        Section("Channels left out", table=channels)
        if reasons
        else Section("Channels left out", "None."),
        Section(
            "Bad stretches",
            "They are bridged as missing samples, left out of tuning and masked in the results. "
            "bad.tsv lists them all."
            if len(intervals)
            else "None was found.",
            table=intervals if len(intervals) else None,
        ),
    ]


def _create_artefact_sections(result: Result) -> list[Section]:
    if not len(artefacts := result.artefacts):
        return []
    counts = pd.crosstab(artefacts["channel"], artefacts["kind"]).reindex(
        columns=["blink", "muscle"], fill_value=0
    )
    table = counts.set_axis(["blinks", "muscle bursts"], axis=1).reset_index()
    power_percent = (
        table["channel"].map(result.settings["quality"]["artefact_percent"]).astype(float)
    )
    table = table.assign(**{"share of power (%)": power_percent}).sort_values(
        "share of power (%)", ascending=False
    )
    return [
        Section(
            "Artefacts",
            "These are still in the signal. artefacts.tsv lists them all.",
            table=table,
        )
    ]


def select_scalp_channels(
    positions: np.ndarray, values: np.ndarray, is_good: np.ndarray | bool = True
) -> np.ndarray | None:
    """Return the indices of good channels with a finite value and a distinct position, or None if there
    are under 8.
    """
    indices = np.flatnonzero(np.isfinite(positions).all(axis=1) & np.isfinite(values) & is_good)
    indices = indices[np.unique(positions[indices].round(4), axis=0, return_index=True)[1]]
    return indices if len(indices) >= 8 else None


def format_band_edges(bands: Bands) -> str:
    return (
        "Bands in Hz: "
        + ", ".join(f"{name} {low:g}–{high:g}" for name, (low, high) in bands.items())
        + "."
    )


def format_band_labels(bands: Bands) -> dict[str, str]:
    """Return a label for each band, such as "gamma 30–35 Hz". It includes the edges, which vary between runs."""
    return {name: f"{name} {low:g}–{high:g} Hz" for name, (low, high) in bands.items()}


def assign_band_colours(bands: Bands) -> dict[str, str]:
    """Return a colour for each band. The default bands always get the same colours."""
    spare_colours = itertools.cycle(
        [colour for colour in PALETTE if colour not in map(BAND_COLOURS.get, bands)]
    )
    return {name: BAND_COLOURS.get(name) or next(spare_colours) for name in bands}


def split_into_rows(panels: list[Panel], max_columns: int) -> Rows:
    """Split `panels` evenly into the fewest rows of at most `max_columns`."""
    size = -(-len(panels) // -(-len(panels) // max_columns)) if panels else 1
    return [panels[start : start + size] for start in range(0, len(panels), size)]


def capitalise_first(name: str) -> str:
    return name[:1].upper() + name[1:]
