"""Refuse results whose measures have one name but different definitions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import format_list, normalise_channel_name
from jaxeeg.options import Span

_RANGE_TOLERANCE = 1.05  # ratio of two edges, which allows for one frequency bin at the top


def check_definitions(settings: Mapping[str, Mapping[str, Any]], measures: Sequence[str]) -> None:
    """Raise if a tested band, an ERD's intervals or the aperiodic model differ. `settings` is by recording."""
    recordings: dict[str, dict[str, list[str]]] = {}
    for name, recording_settings in settings.items():
        for term, value in _describe_definitions(recording_settings, measures).items():
            recordings.setdefault(term, {}).setdefault(value, []).append(name)
    for term, by_value in recordings.items():
        if len(by_value) > 1:
            variants = [f"{value} in {format_list(names, 3)}" for value, names in by_value.items()]
            raise InputError(
                f"the results cannot be compared, as {term} is {', but '.join(variants[:3])}; "
                "analyse all recordings with one value"
            )


def _describe_definitions(settings: Mapping[str, Any], measures: Sequence[str]) -> dict[str, str]:
    definitions = {
        f"the band {name}": "{:g}–{:g} Hz".format(*edges)
        for name, edges in settings.get("bands", {}).items()
        if {name, f"{name}_db"} & {*measures}
    }
    if settings["analysis"] == "erd":
        intervals = {"baseline": "the baseline", "averaged": "the averaged interval"}
        for key in intervals.keys() & settings.keys():
            definitions[intervals[key]] = "{:.1f} to {:.1f} s".format(*settings[key])
    if settings["analysis"] == "aperiodic":
        definitions[format_option_name("knee")] = "on" if settings["options"].get("knee") else "off"
    return definitions


def check_fit_ranges(summaries: Mapping[str, pd.DataFrame], channels: Sequence[str]) -> Span:
    """Return the lowest and highest frequency of aperiodic fits, or raise if a channel's differ.

    The summaries have each channel's actual range, which a low rate or an earlier filter narrows.
    """
    rows = pd.concat(summaries, names=["recording"]).reset_index("recording")
    rows = rows[
        rows["channel"]
        .map(normalise_channel_name)
        .isin(list(map(normalise_channel_name, channels)))
    ]
    for _, fits in rows.groupby(rows["channel"].map(normalise_channel_name).to_numpy()):
        edges = fits[["fmin", "fmax"]]
        if (edges.max() <= _RANGE_TOLERANCE * edges.min()).all():
            continue
        variants = [
            f"{variant['fmin'].iloc[0]:.3g}–{variant['fmax'].iloc[0]:.3g} Hz in "
            f"{format_list(list(variant['recording'].unique()), 3)}"
            for _, variant in fits.groupby(["fmin", "fmax"])
        ]
        low, high = math.ceil(rows["fmin"].max()), math.floor(rows["fmax"].min())
        raise InputError(
            f"the aperiodic fits at {fits['channel'].iloc[0]} cover different frequency ranges: "
            f"{'; '.join(variants[:4])}. Their parameters depend on the range, so fit all "
            f"recordings with {format_option_name('fmin', low)} and {format_option_name('fmax', high)}"
        )
    return float(rows["fmin"].min()), float(rows["fmax"].max())
