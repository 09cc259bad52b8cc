"""An overview of a batch's measures by factor: strip plots, spectra, spectrograms and topographies."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
import pandas as pd

from jaxeeg.analysis.comparison.cohort import Cohort, Measure, compute_group_means
from jaxeeg.analysis.comparison.measure import compute_grand_average
from jaxeeg.io.channels.names import format_list, normalise_channel_name
from jaxeeg.io.design import REPEAT_ENTITIES, SUBJECT, parse_numeric_cells
from jaxeeg.preprocessing.intervals import compute_nanmean
from jaxeeg.preprocessing.sleep import ALL, sort_stages
from jaxeeg.report import group, parts
from jaxeeg.report.channels import strip_padding
from jaxeeg.report.spec import PALETTE, Line, Panel, Scalp, Section
from jaxeeg.results.result import format_squared_unit
from jaxeeg.results.storage import REPORT

_MAX_MEASURES, _MAX_GROUPS, _MAX_STRATA, _MAX_CHANNELS, _MAX_MAPS = 6, 6, 7, 4, 8
_MAX_MARGIN_DB = 10.0  # of a confidence interval, when setting axis limits
_PREFERRED_CHANNELS = ("fz", "c3", "c4", "oz", "o1", "o2", "pz", "cz")


class _Cell(NamedTuple):
    """The cases of one group in one stratum."""

    group: str
    stratum: str
    cases: np.ndarray  # indices into the cohort
    subject_codes: np.ndarray  # of each case

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.stratum, self.group)))

    def average_by_subject(self, values: np.ndarray) -> np.ndarray:
        return compute_group_means(
            values[self.cases], self.subject_codes, (self.subject_codes.max() + 1,)
        )


def format_report_link(directory_name: str) -> str:
    return f"./{quote(directory_name)}/{REPORT}"


def create_overview_sections(cohort: Cohort, unit: str) -> list[Section]:
    cohort = cohort._replace(
        measures=dict(list(cohort.measures.items())[:_MAX_MEASURES]),
        values=cohort.values[:, :_MAX_MEASURES],
    )
    if not np.isfinite(cohort.values).any():
        return []
    factors, channel_indices = _select_grouping_factors(cohort), _select_channels(cohort)
    cells = list(_split_into_cells(cohort, factors))
    factor_note = f" Split by {' and '.join(factors)}." * bool(factors)
    channel_note = (
        f" These are {len(channel_indices)} of the {len(cohort.channels)} channels; group.tsv has all."
        * (len(channel_indices) < len(cohort.channels))
    )
    caption = (
        "A dot is a recording: point at it for its name, or click it for its report. "
        "The bar is the mean over people, with a 95% interval that may run off the axis. "
        f"Bad channels are left out.{factor_note}{channel_note}"
    )
    return [
        Section("The people", caption, _create_strip_plots(cohort, cells, channel_indices)),
        *_create_profile_sections(cohort, cells, channel_indices, unit),
        *_create_topography_sections(cohort, cells),
        _create_measures_section(cohort, channel_indices),
    ]


def _select_grouping_factors(cohort: Cohort) -> list[str]:
    """Return the factors with few levels, such that each one subdivides the recordings further."""
    table = cohort.cases.drop_duplicates("recording").drop(columns=[SUBJECT, "recording"])
    table, selected_factors, group_count = table.drop(columns=cohort.stratum or []), list[str](), 1
    for name in sorted(
        table, key=lambda name: (name == "run", name in REPEAT_ENTITIES and name != "task")
    ):
        values, count = (
            set(table[name]) - {""},
            len(table[[*selected_factors, name]].drop_duplicates()),
        )
        is_continuous = (
            len(values) > 2
            and name not in REPEAT_ENTITIES
            and values <= parse_numeric_cells(values).keys()
        )
        if (
            len(values) > 1
            and group_count < count <= min(_MAX_GROUPS, max(len(table) // 2, 2))
            and not is_continuous
        ):
            selected_factors, group_count = [*selected_factors, str(name)], count
    return selected_factors


def _select_channels(cohort: Cohort) -> list[int]:
    """Return the indices of up to `_MAX_CHANNELS` channels, preferring mostly finite and standard ones."""
    finite_fraction = np.isfinite(cohort.values).any(axis=1).mean(axis=0)
    ranks = [
        (*_PREFERRED_CHANNELS, normalise_channel_name(name)).index(normalise_channel_name(name))
        for name in cohort.channels
    ]
    order = sorted(
        np.flatnonzero(finite_fraction), key=lambda n: (finite_fraction[n] < 0.5, ranks[n])
    )
    return sorted(map(int, order[:_MAX_CHANNELS]), key=lambda n: ranks[n])


def _split_into_cells(cohort: Cohort, factors: list[str]) -> Iterator[_Cell]:
    cases = cohort.cases
    groups = np.array(
        [
            ", ".join(f"{name} {row[name] or 'n/a'}" for name in factors)
            for _, row in cases.iterrows()
        ]
    )
    strata = cases[cohort.stratum] if cohort.stratum else pd.Series("", cases.index)
    subjects = cases[SUBJECT].mask(cases[SUBJECT] == "", cases["recording"]).to_numpy()
    for stratum in (sort_stages(strata) if cohort.stratum == "stage" else list(strata.unique()))[
        :_MAX_STRATA
    ]:
        for name in sorted(set(groups)):
            if len(case_indices := np.flatnonzero((groups == name) & (strata == stratum))):
                label = "all stages" if stratum == ALL and cohort.stratum == "stage" else stratum
                yield _Cell(str(name), label, case_indices, pd.factorize(subjects[case_indices])[0])


def _create_strip_plots(
    cohort: Cohort, cells: list[_Cell], channel_indices: list[int]
) -> list[list[Panel]]:
    """Return one row of strip plots per measure, in which the channels share a scale."""
    values, rows, names = cohort.get_scaled_values(), [], strip_padding(cohort.channels)
    groups = list(dict.fromkeys(cell.group for cell in cells))
    for measure_index, measure in enumerate(cohort.measures.values()):
        panels: list[Panel] = []
        for channel in channel_indices:
            layers = []
            for position, cell in enumerate(cells[::-1]):
                directory_names = cohort.cases["recording"].to_numpy()[cell.cases]
                raw_values = cohort.values[cell.cases, measure_index, channel]
                titles = [
                    f"{name}: {value:.3g} {measure.unit}"
                    for name, value in zip(directory_names, raw_values, strict=True)
                ]
                x, colour = (
                    values[cell.cases, measure_index, channel],
                    PALETTE[groups.index(cell.group)],
                )
                layers.append(
                    Line(
                        x,
                        position + group.compute_jitter(len(x)),
                        "",
                        colour,
                        "points",
                        names=titles,
                        links=list(map(format_report_link, directory_names)),
                    )
                )
                layers += group.create_mean_markers(
                    cell.average_by_subject(values[:, measure_index, channel]),
                    position,
                    horizontal=True,
                )
            label = measure.label + f" ({measure.level_unit})" * bool(measure.level_unit)
            labels = [cell.name * (not panels) for cell in cells[::-1]]
            limits = -0.6, len(cells) - 0.4
            panels.append(
                Panel(
                    layers,
                    label,
                    title=names[channel],
                    y_limits=limits,
                    y_names=labels,
                    height=0.6 + 0.28 * len(cells),
                )
            )
        lines = [layer for panel in panels for layer in panel.layers if isinstance(layer, Line)]
        x_limits = _compute_x_limits(lines, values[:, measure_index, channel_indices], measure)
        rows.append([dataclasses.replace(panel, x_limits=x_limits) for panel in panels])
    return (
        rows
        if len(channel_indices) > 1
        else list(map(list, parts.split_into_rows([row[0] for row in rows], 2)))
    )


def _compute_x_limits(
    lines: list[Line], values: np.ndarray, measure: Measure
) -> tuple[float, float]:
    """Return the x limits. They clip a small sample's wide interval to near `values`, and to the measure's
    valid range.
    """
    low, high = parts.compute_padded_limits(values, 1e-6, 0.5)
    if not (measure.scale or (values < 0).any()):
        low = max(low, 0)
        if measure.unit == "%" and not (values > 100).any():
            high = min(high, 100)
    x_values = np.concatenate([line.x for line in lines])
    return parts.compute_padded_limits(x_values.clip(low, high), 1e-6, 0.05)


def _create_profile_sections(
    cohort: Cohort, cells: list[_Cell], channel_indices: list[int], unit: str
) -> Iterator[Section]:
    if not (profile := cohort.profile):
        return
    names, values = (
        strip_padding([cohort.channels[n] for n in channel_indices]),
        profile.values[..., channel_indices],
    )
    averages = [compute_grand_average(cell.average_by_subject(values)) for cell in cells]
    if profile.times is not None:
        limit = group.compute_symmetric_limit(np.array([mean for mean, _ in averages]), 1)
        rows = [
            [
                group.create_change_panel(
                    mean[..., n],
                    profile.axes,
                    limit,
                    f"{name}: {cell.name}",
                    "Change (dB)" * (name == names[-1]),
                )
                for n, name in enumerate(names)
            ]
            for cell, (mean, _) in zip(cells[:_MAX_MAPS], averages, strict=False)
        ]
        yield Section(
            "Grand averages", "The mean over people, on one scale. Blue is a fall in power.", rows
        )
        return
    # Stages share one panel, unless its colours are needed for groups.
    has_groups, rows = any(cell.group for cell in cells), []
    interval_ends = [
        mean + side * np.fmin(np.nan_to_num(margin), _MAX_MARGIN_DB)
        for mean, margin in averages
        for side in (-1, 1)
    ]
    limits = parts.compute_padded_limits(np.array(interval_ends), 10, 0.03)
    for stratum in dict.fromkeys(cell.stratum * has_groups for cell in cells):
        pairs = [
            (cell, average)
            for cell, average in zip(cells, averages, strict=True)
            if not has_groups or cell.stratum == stratum
        ]
        panels = [
            group.create_spectra_panel(
                profile.freqs,
                {
                    cell.group or cell.stratum: (mean[:, n], margin[:, n])
                    for cell, (mean, margin) in pairs
                },
                ", ".join(filter(None, (name, stratum))),
                format_squared_unit(unit),
                n == 0,
            )
            for n, name in enumerate(names)
        ]
        rows.append([dataclasses.replace(panel, y_limits=limits) for panel in panels])
    yield Section("Grand averages", "The mean over people, with its 95% interval.", rows)


def _create_topography_sections(cohort: Cohort, cells: list[_Cell]) -> Iterator[Section]:
    values, cells = cohort.get_scaled_values(), cells[:_MAX_MAPS]
    means, rows = (
        np.array([compute_nanmean(cell.average_by_subject(values), 0) for cell in cells]),
        [],
    )
    for measure_means, measure in zip(means.swapaxes(0, 1), cohort.measures.values(), strict=True):
        limit, is_signed = (
            group.compute_symmetric_limit(measure_means, percentile=100),
            measure.scale == "percent",
        )
        limits = (-limit, limit) if is_signed else parts.compute_padded_limits(measure_means, 1e-6)
        colour_options = limits, measure.level_unit or " ", "RdBu_r" if is_signed else "viridis"
        rows.append(
            [
                Panel(
                    [Scalp(mean[scalp_indices], cohort.positions[scalp_indices], *colour_options)],
                    title=": ".join(filter(None, (measure.label, cell.name))),
                    height=1.6,
                )
                for cell, mean in zip(cells, measure_means, strict=True)
                if (scalp_indices := parts.select_scalp_channels(cohort.positions, mean))
                is not None
            ]
        )
    if any(rows):
        caption = "The mean over people. The maps of one measure share a scale."
        if len(cells) < 3:
            rows = [
                list(itertools.chain(*rows[start : start + 4 // len(cells)]))
                for start in range(0, len(rows), 4 // len(cells))
            ]
        figure = [part for row in rows for part in parts.split_into_rows(row, 4)]
        yield Section("Topographies", caption, figure)


def _create_measures_section(cohort: Cohort, channel_indices: list[int]) -> Section:
    cases, names = cohort.cases, strip_padding(cohort.channels)
    table = cases[
        [
            name
            for name in cases
            if name == "recording"
            or (cases[name].nunique() > 1 and (cases[name] != cases["recording"]).any())
        ]
    ]
    columns = {
        f"{measure.label}{f' ({measure.unit})' * bool(measure.unit)}, {names[channel]}": cohort.values[
            :, measure_index, channel
        ]
        for measure_index, measure in enumerate(cohort.measures.values())
        for channel in channel_indices
    }
    caption = f"At {format_list([names[n] for n in channel_indices])}. Click a column's name to sort by it."
    return Section(
        "The measures", caption, table=pd.concat([table, pd.DataFrame(columns)], axis=1), whole=True
    )
