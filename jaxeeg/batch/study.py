"""Join a batch's results into group.tsv and index.html."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.batch.aggregation import (
    Member,
    add_profiles,
    build_cohort,
    get_comparison_spec,
    select_common_unit,
)
from jaxeeg.batch.manifest import GROUP, INDEX, SUMMARY
from jaxeeg.errors import InputError, format_count, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.design import Factors
from jaxeeg.io.tsv import escape_formula, read_tsv, write_tsv
from jaxeeg.preprocessing.pipeline import format_reasons
from jaxeeg.report.study import Study, render_study
from jaxeeg.results.storage import read_settings

_QUALITY_COLUMNS = ["minutes", "channels", "bad_percent", "artefact_percent"]
_OUTLIER_THRESHOLD = 3.5  # robust standard deviations
_MIN_OUTLIER_SAMPLE_SIZE = 4  # recordings


def assemble_study(
    output_directory: Path, outcomes: pd.DataFrame, command: str, factors: Mapping[str, Factors]
) -> tuple[Study, list[Member]]:
    """Return the study's tables, and the results that they were read from.

    `outcomes` is the batch's summary.tsv, and `factors` is keyed by directory name.
    """
    tables, quality_rows, members = [], {}, []
    edges: dict[str, dict[int, str]] = {}
    for row, file, directory in outcomes.query("status in ('done', 'unchanged')")[
        ["recording", "folder"]
    ].itertuples():
        try:
            settings = read_settings(output_directory / directory)
            table = read_tsv(
                output_directory / directory / SUMMARY, settings["files"][SUMMARY]["columns"]
            )
        except (InputError, OSError, KeyError, ValueError) as error:
            warn(
                f"{directory} is left out of {GROUP}, as its summary cannot be read from here: {error}"
            )
            continue
        recording_factors = factors[directory]
        members.append(
            Member(directory, output_directory / directory, recording_factors, settings, table)
        )
        reserved_names = *table, "recording", "folder", "channel_status"
        key_columns = {
            name + "_of_recording" * (name in reserved_names): value
            for name, value in recording_factors.items()
        }
        tables.append(
            (
                {"recording": file, **key_columns},
                _add_channel_status(table, settings).assign(folder=directory),
            )
        )
        quality_rows[row] = _extract_quality_row(settings)
        for band, (low, high) in settings.get("bands", {}).items():
            edges.setdefault(band, {})[row] = f"{low:g}–{high:g} Hz"

    default_keys = dict.fromkeys(
        ["recording", *(name for key_columns, _ in tables for name in key_columns)], "n/a"
    )
    keyed_tables = [table.assign(**default_keys | key_columns) for key_columns, table in tables]
    group = pd.concat(
        keyed_tables or [pd.DataFrame(columns=[*default_keys, "folder"])], ignore_index=True
    )
    group = group[[*default_keys, *(name for name in group if name not in default_keys)]]

    quality = pd.DataFrame.from_dict(
        quality_rows,
        "index",
        columns=[*_QUALITY_COLUMNS, "bad_channels", "skipped", "unit", "level"],
    )
    bands = pd.DataFrame(edges, quality.index)
    if inconsistent_bands := [band for band in bands if bands[band].nunique() > 1]:
        warn(
            f"the edges of {format_list(inconsistent_bands)} differ between recordings; {INDEX} says which"
        )
    recordings = outcomes.join(quality.assign(doubts=_format_quality_warnings(quality, bands)))
    text_columns = ["doubts", "bad_channels"]
    recordings[text_columns] = (
        recordings[text_columns].astype(object).where(recordings[text_columns].notna(), "")
    )
    recordings = recordings.astype(dict.fromkeys(_QUALITY_COLUMNS, float) | {"channels": "Int64"})
    modal_edges = {band: bands[band].mode()[0] for band in bands}
    return Study(command, recordings, group, modal_edges), members


def write_group(study: Study, path: Path) -> None:
    write_tsv(study.group.drop(columns="folder").rename(columns=escape_formula), path)


def write_index(study: Study, members: Sequence[Member], path: Path) -> None:
    if members and (compared := get_comparison_spec(members := select_common_unit(members)[0])):
        cohort = build_cohort(members, compared)
        with contextlib.suppress(InputError):  # a result that was edited has no grand average
            cohort = add_profiles(cohort, members)
        study = study._replace(cohort=cohort, unit=members[0].settings["unit"])
    path.write_text(render_study(study), encoding="utf-8")


def _add_channel_status(summary: pd.DataFrame, settings: dict[str, Any]) -> pd.DataFrame:
    """Return `summary` with a column "channel_status": good, bad or interpolated."""
    if "channel" not in summary:
        return summary
    status = dict.fromkeys(settings.get("interpolated", ()), "interpolated")
    status |= dict.fromkeys(settings.get("bad_channels", ()), "bad")
    return summary.assign(channel_status=[status.get(name, "good") for name in summary["channel"]])


def _extract_quality_row(settings: dict[str, Any]) -> list[Any]:
    """Return one recording's row of the quality table, from its result's settings."""
    quality, interpolated = settings.get("quality", {}), settings.get("interpolated", {})
    rebuilt = {name: f"{reason}, and rebuilt" for name, reason in interpolated.items()}
    return [
        settings["source"]["duration"] / 60,
        len(settings["channels"]),
        quality.get("bad_percent", np.nan),
        np.mean(list(quality.get("artefact_percent", {}).values()) or 0),
        format_reasons(settings.get("bad_channels", {}) | rebuilt),
        len(settings["skipped"]),
        settings["unit"],
        quality.get("size") or np.nan,
    ]


def _format_quality_warnings(quality: pd.DataFrame, bands: pd.DataFrame) -> list[str]:
    """Return one text per recording, which lists its quality values that exceed a fixed limit or are outliers."""

    def compute_outlier_distance(values: pd.Series, min_distance: float) -> pd.Series:
        """Return each value's distance from the median, or 0 unless it is an outlier and exceeds `min_distance`."""
        distance = values - values.median()
        is_outlier = distance.abs() > max(
            _OUTLIER_THRESHOLD * 1.4826 * distance.abs().median(), min_distance
        )
        return distance.where(is_outlier & (len(values) >= _MIN_OUTLIER_SAMPLE_SIZE), 0)

    if not len(quality):
        return []
    is_bad_outlier, is_contaminated = (
        compute_outlier_distance(quality[name], 5) > 0
        for name in ("bad_percent", "artefact_percent")
    )
    length_ratio, amplitude_ratio = (
        np.exp(compute_outlier_distance(np.log(quality[name]), np.log(min_distance)))
        for name, min_distance in (("minutes", 1.5), ("level", 3))
    )
    warnings = []
    for row, values in quality.iterrows():
        checks = {
            f"{values['bad_percent']:.0f}% of the time is bad": is_bad_outlier[row]
            or values["bad_percent"] > 20,
            f"{values['artefact_percent']:.0f}% of the power is blinks or muscle": is_contaminated[
                row
            ]
            or values["artefact_percent"] > 50,
            f"bad: {values['bad_channels']}": bool(values["bad_channels"]),
            f"{format_count(values['skipped'], 'channel')} skipped": values["skipped"] > 0,
            f"{length_ratio[row]:.2g} times the usual length": length_ratio[row] != 1,
            f"{amplitude_ratio[row]:.2g} times the usual amplitude": amplitude_ratio[row] != 1,
            f"in {values['unit']}, unlike most": values["unit"] != quality["unit"].mode()[0],
        }
        for band, edges in bands.loc[row].dropna().items():
            checks[f"{band} is {edges}, unlike most"] = edges != bands[band].mode()[0]
        warnings.append("; ".join(text for text, applies in checks.items() if applies))
    return warnings
