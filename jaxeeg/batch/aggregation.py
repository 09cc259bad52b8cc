"""Read a batch's results into one cohort, for its index and for `compare`."""

import contextlib
import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from jaxeeg.analysis.comparison.cohort import Cohort, Measure
from jaxeeg.analysis.loading import find_result_class, load
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import find_channel_index, format_list, normalise_channel_name
from jaxeeg.io.channels.positions import get_standard_positions
from jaxeeg.io.design import SUBJECT
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.columns import format_squared_unit, get_column_metadata
from jaxeeg.results.result import ComparisonSpec, Profile, Result


class Member(NamedTuple):
    """One recording's result in a batch."""

    name: str
    directory: Path
    factors: Mapping[str, str]
    settings: dict[str, Any]
    summary: pd.DataFrame


def get_comparison_spec(members: Sequence[Member]) -> ComparisonSpec | None:
    """Return what the members' analysis can compare, or None if it has no per-channel measures."""
    result_class = find_result_class(members[0].settings["analysis"])
    return (
        result_class.get_comparison_spec(members[0].settings)
        if result_class and "channel" in members[0].summary
        else None
    )


def select_common_unit(members: Sequence[Member]) -> tuple[list[Member], list[tuple[str, str]]]:
    """Return the members in the most common unit, and each other member's name with the reason for excluding it."""
    common_unit = Counter(member.settings["unit"] for member in members).most_common(1)[0][0]
    exclusions = [
        (member.name, f"it is in {member.settings['unit']}, and most are in {common_unit}")
        for member in members
        if member.settings["unit"] != common_unit
    ]
    return [member for member in members if member.settings["unit"] == common_unit], exclusions


def build_cohort(
    members: Sequence[Member],
    compared: ComparisonSpec,
    measures: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
) -> Cohort:
    """Return the members' summaries as a cohort, with values of shape (cases, measures, channels).

    Channels are matched by normalised name, and bad channels are NaN. `add_profiles` adds the profiles.
    """
    spellings: dict[str, str] = {}
    stratum = compared.by if compared.by != "channel" else None
    has_stages = stratum != "stage" or any(
        "hypnogram.tsv" in member.settings["files"] for member in members
    )
    stratum = (
        stratum if has_stages and any(stratum in member.summary for member in members) else None
    )
    tables = []
    for member_index, member in enumerate(members):
        table = member.summary[
            ~member.summary["channel"].isin(member.settings.get("bad_channels", ()))
        ]
        if stratum != "stage" and "stage" in table:
            table = table[table["stage"] == ALL]
        keys = _normalise_channel_names(member.settings["channels"])
        names = [spellings.setdefault(keys[name], name) for name in table["channel"]]
        strata = table.get(stratum, ALL) if stratum else ""
        tables.append(table.assign(channel=names, _member=member_index, _stratum=strata))
    rows = pd.concat(tables, ignore_index=True)
    rows = rows[~rows["_stratum"].isin(["", "n/a"])] if stratum else rows
    numeric_columns = [name for name in rows.select_dtypes("number") if name != "_member"]
    if unknown := [name for name in measures or () if name not in numeric_columns]:
        raise InputError(
            f"no measure {format_list(unknown)} for {format_option_name('measures')}; there are "
            f"{format_list(numeric_columns, 30)}"
        )
    selected_measures = list(
        dict.fromkeys(measures or (name for name in compared.measures if name in numeric_columns))
    )
    available_channels = list(spellings.values())
    names = (
        list(
            dict.fromkeys(
                available_channels[find_channel_index(name, available_channels)]
                for name in channels or ()
            )
        )
        or available_channels
    )
    case, index = pd.MultiIndex.from_frame(rows[["_member", "_stratum"]]).factorize()
    means = rows[selected_measures].groupby([case, rows["channel"]]).mean()
    means = means.reindex(pd.MultiIndex.from_product([range(len(index)), names]))
    values = (
        means.to_numpy(float).reshape(len(index), len(names), len(selected_measures)).swapaxes(1, 2)
    )

    if any(stratum in member.factors for member in members):  # the user's column keeps the name
        stratum = f"{stratum}_within"
    cases = pd.DataFrame(
        {SUBJECT: members[n].name, **members[n].factors, "recording": members[n].name}
        | ({stratum: stratum_value} if stratum else {})
        for n, stratum_value in index
    )
    cases = cases.reindex(columns=list(dict.fromkeys(["recording", SUBJECT, *cases]))).fillna("")
    if any(SUBJECT in member.factors for member in members):  # a missing subject is then unknown
        cases[SUBJECT] = [members[n].factors.get(SUBJECT, "") for n, _ in index]
    measure_specs = {
        name: _create_measure(name, compared, members[0].settings) for name in selected_measures
    }
    return Cohort(
        cases, stratum, names, _get_channel_positions(members, names), measure_specs, values, None
    )


def _normalise_channel_names(channels: Sequence[str]) -> dict[str, str]:
    """Map each channel name to its key across recordings. Two channels of one recording never share a key."""
    keys = list(map(normalise_channel_name, channels))
    return {
        name: key if keys.count(key) == 1 else f" {name}"
        for name, key in zip(channels, keys, strict=True)
    }


def _create_measure(name: str, compared: ComparisonSpec, settings: dict[str, Any]) -> Measure:
    unit = get_column_metadata(settings, "summary", name).get("Units", "")
    label = compared.measures.get(name, name).removesuffix(f" ({unit})")
    is_band, analysis = name in settings.get("bands", {}), settings["analysis"]
    # Power above the aperiodic component can be zero, and has separate columns in dB.
    is_power = unit == format_squared_unit(settings["unit"]) and analysis != "aperiodic"
    return Measure(label, unit, "percent" if is_band and analysis == "erd" else "power" * is_power)


def _get_channel_positions(members: Sequence[Member], names: list[str]) -> np.ndarray:
    """Return positions (channels, 3): the standard ones, unless the first recording's cover more channels."""
    standard_layout, recorded_layout = get_standard_positions(names), dict[str, np.ndarray]()
    with (
        contextlib.suppress(OSError, KeyError, ValueError, EOFError, BadZipFile),
        np.load(members[0].directory / "details.npz") as details,
    ):
        pairs = zip(members[0].settings["channels"], details["positions"], strict=True)
        recorded_layout = {
            name: position
            for name, position in pairs
            if name in names and np.isfinite(position).all()
        }
    layout = max(standard_layout, recorded_layout, key=len)
    return np.array([layout.get(name, np.full(3, np.nan)) for name in names]).reshape(-1, 3)


def add_profiles(
    cohort: Cohort, members: Sequence[Member], case_mask: np.ndarray | None = None
) -> Cohort:
    """Add the spectra or spectrograms of the cases in `case_mask`, on their common grid. Loads one result
    at a time.
    """
    if (
        find_result_class(members[0].settings["analysis"]) or Result
    )._compute_profiles is Result._compute_profiles:
        return cohort
    cases, case_profiles = (
        cohort.cases if case_mask is None else cohort.cases[case_mask],
        dict[int, Profile](),
    )
    keys = list(_normalise_channel_names(cohort.channels).values())
    for member in members:
        if not len(member_cases := cases[cases["recording"] == member.name]):
            continue
        result = load(member.directory)
        profiles, channel_keys = (
            result._compute_profiles(),
            _normalise_channel_names(result.channels),
        )
        columns = {
            channel_keys[name]: n
            for n, name in enumerate(result.channels)
            if name not in result.bad_channels
        }
        for case, stratum in (
            member_cases[cohort.stratum] if cohort.stratum else pd.Series(ALL, member_cases.index)
        ).items():
            if profile := profiles.get(stratum):
                padded = np.concatenate(
                    [profile.values, np.full_like(profile.values[..., :1], np.nan)], -1
                )
                case_profiles[int(case)] = profile._replace(
                    values=padded[..., [columns.get(key, -1) for key in keys]]
                )  # type: ignore[call-overload]
    if not case_profiles:
        return cohort
    grids = zip(*(item.axes for item in case_profiles.values()), strict=True)
    axes = [functools.reduce(np.intersect1d, item) for item in grids]
    if min(map(len, axes)) < 2:
        return cohort
    values = np.full((len(cohort.cases), *map(len, axes), len(keys)), np.nan, np.float32)
    for case, profile in case_profiles.items():
        values[case] = profile.values[np.ix_(*map(np.isin, profile.axes, axes))]
    return cohort._replace(profile=Profile(values, axes[0], axes[1] if len(axes) > 1 else None))
