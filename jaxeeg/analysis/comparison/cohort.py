"""A study's measures in memory, and the plan of subjects, levels and strata for a comparison."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.analysis.comparison.labels import get_level_key, unify_labels
from jaxeeg.analysis.comparison.options import CompareOptions
from jaxeeg.analysis.resampling import Design, DesignKind
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import format_list, split_names
from jaxeeg.io.design import REPEAT_ENTITIES, SUBJECT, normalise_identifier, parse_numeric_cells
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.result import Profile

_MIN_SUBJECTS = {"paired": 2, "groups": 2, "slope": 3}


class Measure(NamedTuple):
    label: str
    unit: str  # as it is stored
    scale: str = ""  # "power" or "percent" if it is tested in dB

    @property
    def tested_unit(self) -> str:
        return "dB" if self.scale else self.unit

    @property
    def level_unit(self) -> str:
        """The unit of a tested value, as opposed to that of a difference."""
        return f"dB re 1 {self.unit}" if self.scale == "power" else self.tested_unit

    def convert_to_test_scale(self, values: np.ndarray) -> np.ndarray:
        ratios = 1 + values / 100 if self.scale == "percent" else values
        return 10 * np.log10(np.where(ratios > 0, ratios, np.nan)) if self.scale else values


class Cohort(NamedTuple):
    """The measures of all cases. A case is one recording in one stratum, such as a sleep stage or an event type."""

    cases: (
        pd.DataFrame
    )  # text: recording, subject, any stratum, and the factors, with "" for missing
    stratum: str | None  # its column
    channels: list[str]
    positions: np.ndarray
    measures: dict[str, Measure]
    values: np.ndarray  # (cases, measures, channels), as they are stored
    profile: Profile | None  # with a first axis of cases

    def get_scaled_values(self) -> np.ndarray:
        """Return `values` on the scale of the tests, with powers and percentages in dB."""
        pairs = zip(self.measures.values(), self.values.swapaxes(0, 1), strict=True)
        return np.stack(
            [measure.convert_to_test_scale(values) for measure, values in pairs], axis=1
        )


class ComparisonPlan(NamedTuple):
    design: Design
    levels: list[str]  # the two that are compared, or none
    subjects: list[str]
    strata: list[str]
    case_indices: np.ndarray  # (cases, 3): level, subject and stratum, or −1 if unused
    excluded: list[tuple[str, str]]  # recording, reason

    def average_by_subject(self, values: np.ndarray) -> np.ndarray:
        """Average (cases, ...) within each subject, giving (levels, subjects, strata, ...)."""
        shape = max(len(self.levels), 1), len(self.subjects), len(self.strata)
        is_used = self.case_indices[:, 0] >= 0
        return compute_group_means(
            values[is_used], np.ravel_multi_index(tuple(self.case_indices[is_used].T), shape), shape
        )

    def compute_test_values(self, means: np.ndarray) -> np.ndarray:
        """Return the paired difference or the only level of the subjects' `means`, as (subjects, strata, ...)."""
        return np.asarray(
            means[0] - means[1] if self.design.kind == "paired" else np.fmax.reduce(means)
        )


def compute_group_means(
    values: np.ndarray, groups: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Return the mean of each group of rows, ignoring NaN, with the groups reshaped to `shape`."""
    table = pd.DataFrame(values.reshape(len(values), -1)).groupby(groups).mean()
    return table.reindex(range(np.prod(shape))).to_numpy().reshape(*shape, *values.shape[1:])


def plan_comparison(cohort: Cohort, options: CompareOptions) -> ComparisonPlan:
    """Assign each case to a level, subject and stratum, or exclude it with a reason."""
    cases = cohort.cases
    by, paired = resolve_column(cases, options["by"], "by"), options["paired"]
    unit = resolve_column(cases, paired, "paired") if paired else SUBJECT
    if by == unit:
        raise InputError(f"{format_option_name('by')} must be another column than {unit}")
    cases = _filter_cases(unify_labels(cases, {SUBJECT, unit}), options["where"])
    if by == "stage":
        cases = cases[cases[by] != ALL]
    reasons = {
        name: f"it has no {column}"
        for column in (by, unit)
        for name in cases["recording"][cases[column] == ""]
    }
    cases = cases[(cases[by] != "") & (cases[unit] != "")]
    levels = _select_levels(cases[by], split_names(options["contrast"]), bool(paired))
    kind: DesignKind = "slope" if not levels else "paired" if paired else "groups"
    if levels:
        other_cases = cases[~cases[by].isin(levels) & (by != cohort.stratum)]
        reasons |= {
            name: f"its {by} is {value}"
            for name, value in other_cases[["recording", by]].to_numpy()
        }
        cases = cases[cases[by].isin(levels)]
        has_both_levels = cases.groupby(unit)[by].transform("nunique") == 2
        if paired:
            unpaired = cases.loc[~has_both_levels, ["recording", unit, by]].to_numpy()
            reasons |= {
                name: f"{unit} {subject} has no {by} {levels[1 - levels.index(level)]} to pair it with"
                for name, subject, level in unpaired
            }
            cases = cases[has_both_levels]
        elif has_both_levels.any():
            raise InputError(
                f"{format_list(list(cases[unit][has_both_levels].unique()), 4)}: in both groups, which must be "
                f"different people; give {format_option_name('paired', SUBJECT)}"
            )
    if unit != SUBJECT and (cases.groupby(SUBJECT)[unit].nunique() > 1).any():
        raise InputError(
            f"a subject has several values of {unit}, and would count as several people; "
            f"give {format_option_name('paired', SUBJECT)}"
        )
    subject, subjects = pd.factorize(cases[unit], sort=True)
    stratum_column = cohort.stratum if cohort.stratum != by else None
    stratum, strata = pd.factorize(
        cases[stratum_column] if stratum_column else pd.Series("", cases.index)
    )
    level = cases[by].map(levels.index) if levels else pd.Series(0, cases.index)
    labels = (
        cases[by].map(parse_numeric_cells(cases[by]))
        if kind == "slope"
        else 1 - level * (kind == "groups")
    )
    design = Design(kind, labels.astype(float).groupby(subject).mean().to_numpy())
    _check_size(design, by, levels, unit)
    case_indices = np.full((len(cohort.cases), 3), -1)
    case_indices[cases.index] = np.c_[level, subject, stratum]
    return ComparisonPlan(
        design, levels, list(subjects), list(strata), case_indices, list(reasons.items())
    )


def resolve_column(cases: pd.DataFrame, requested: str | None, option: str) -> str:
    """Return the column that matches `requested`, ignoring case. The error message names `option`."""
    names = [str(name) for name in cases]
    matches = [name for name in names if name.casefold() == str(requested).casefold()]
    if requested in names or len(matches) == 1:
        return requested if requested in names else matches[0]
    cause = (
        f"no column {requested!r} for {format_option_name(option)}"
        if requested
        else f"give {format_option_name(option)}"
    )
    raise InputError(
        f"{cause}; there are {format_list(names[1:], 30)}, and {format_option_name('design')} adds more"
    )


def parse_where(where: Mapping[str, str] | str | None) -> list[tuple[str, str]]:
    """Return the (column, value) pairs."""
    if not isinstance(where, str):
        return [(name, str(value)) for name, value in (where or {}).items()]
    terms = [term.partition("=") for term in where.split(",")]
    if not all(separator for _, separator, _ in terms):
        raise InputError(
            f"{format_option_name('where')} must be written as COLUMN=VALUE, not {where!r}"
        )
    return [(name.strip(), value.strip()) for name, _, value in terms]


def _filter_cases(cases: pd.DataFrame, where: Mapping[str, str] | str | None) -> pd.DataFrame:
    allowed: dict[str, list[str]] = {}
    for name, value in parse_where(where):
        column = resolve_column(cases, name, "where")
        allowed.setdefault(column, []).append(_resolve_value(cases[column], value))
    for column, values in allowed.items():
        cases = cases[cases[column].isin(values)]
    return cases


def _resolve_value(column: pd.Series, requested: str) -> str:
    values = sorted(set(column) - {""})
    key = normalise_identifier(get_level_key(column.name, requested))
    matches = [
        value for value in values if normalise_identifier(get_level_key(column.name, value)) == key
    ]
    if requested not in values and len(matches) != 1:
        raise InputError(f"no {column.name} is {requested!r}; there are {format_list(values)}")
    return requested if requested in values else matches[0]


def _select_levels(column: pd.Series, contrast: Sequence[str] | None, paired: bool) -> list[str]:
    """Return the two levels to compare, or an empty list for a continuous variable."""
    values = sorted(set(column), key=lambda value: get_level_key(column.name, value))
    if contrast is not None:
        if (
            len(levels := [_resolve_value(column, str(name)) for name in contrast]) != 2
            or len(set(levels)) != 2
        ):
            raise InputError(
                f"{format_option_name('contrast')} must name two of {format_list(values)}"
            )
        return levels
    if len(values) < 2:
        raise InputError(
            f"{column.name} is {format_list(values) or 'missing'} in all that is left to compare"
        )
    if len(values) == 2:
        return values
    non_numeric = sorted(values - parse_numeric_cells(values).keys())
    if non_numeric or paired or column.name in REPEAT_ENTITIES:
        text_note = f", and {format_list(non_numeric, 3)} is no number" * (
            0 < len(non_numeric) < len(values) / 2
        )
        raise InputError(
            f"{column.name} has {len(values)} values, {format_list(values, 8)}{text_note}; "
            f"choose two with {format_option_name('contrast')}"
        )
    return []


def _check_size(design: Design, by: str, levels: list[str], unit: str) -> None:
    first, count = int(design.labels.sum()), len(design.labels)
    if (min(first, count - first) if design.kind == "groups" else count) < _MIN_SUBJECTS[
        design.kind
    ]:
        description = {
            "paired": f"{count} of {unit} with both {' and '.join(levels)}",
            "groups": f"{first} against {count - first} in {' and '.join(levels)}",
            "slope": f"{count} with a value of {by}",
        }[design.kind]
        hint = (
            f"; a column {SUBJECT} in {format_option_name('design')} says whose each recording is"
            * (not count)
        )
        raise InputError(f"too few people for a test: {description}{hint}")
