"""The report of `compare`."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxeeg.analysis.comparison.cohort import Measure
from jaxeeg.analysis.comparison.result import EFFECT_SIZE_NAMES, Comparison
from jaxeeg.analysis.conditions import ALPHA
from jaxeeg.io.channels.names import format_list
from jaxeeg.preprocessing.intervals import find_runs
from jaxeeg.report import group, parts
from jaxeeg.report.channels import strip_padding
from jaxeeg.report.spec import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    Layer,
    Line,
    Page,
    Panel,
    Scalp,
    Section,
    Spans,
)

_MAX_PANELS, _MAX_STRATA, _MAX_LISTED_P = 12, 6, 0.5


@parts.page_of.register
def build_comparison_page(result: Comparison) -> Page:
    settings = result.settings
    effects = _build_effects_section(result)
    caption = (
        f"The effect is that of {result.question()}, with a 95% interval of its "
        f"own, and its size is {EFFECT_SIZE_NAMES[settings['kind']]}. "
        f"p is corrected for all {result.tests['p'].count()} tests. tests.tsv has them all."
    )
    ranked = result._rank_tests()
    excluded = result.excluded
    sections = [
        effects,
        _build_subjects_section(result),
        *_build_profile_sections(result),
        Section("Tests", caption, table=ranked),
        *_build_cluster_sections(result),
        Section("Left out", table=excluded)
        if len(excluded)
        else Section("Left out", "No recording."),
    ]
    metadata = {"Results of": settings["of"], "Methods": "methods.md"}
    return Page(
        parts.capitalise_first(result.question()), metadata, sections, [], main=effects.figure
    )


def _iterate_shown_measures(
    result: Comparison,
) -> Iterator[tuple[str, Measure, pd.DataFrame, pd.DataFrame]]:
    """Yield the title, measure, tests and subjects' values of up to `_MAX_PANELS` top-ranked measures and strata."""
    keys = [name for name in ("measure", "stratum") if name in result.tests]
    shown_keys = set(result.summary()[keys].head(_MAX_PANELS).itertuples(index=False, name=None))
    subjects = result.people.groupby(keys)
    for name, metadata in result.settings["measures"].items():
        for key, tests in result._rank_tests().groupby(keys):
            if key[0] == name and key in shown_keys:
                measure = Measure(*metadata)
                yield (
                    ", ".join([parts.capitalise_first(measure.label), *map(str, key[1:])]),
                    measure,
                    tests,
                    subjects.get_group(key),
                )


def _build_effects_section(result: Comparison) -> Section:
    """Plot topographies if the channels have positions, and else intervals. Effects in one unit share a scale."""
    panels, positions = [], result.details["positions"]
    has_topography = parts.select_scalp_channels(positions, np.zeros(len(positions))) is not None
    for title, measure, tests, _ in _iterate_shown_measures(result):
        selected, unit = tests.set_index("channel").reindex(result.channels), tests["unit"].iloc[0]
        same_unit_tests = (
            result.tests[result.tests["unit"] == unit] if measure.tested_unit else tests
        )
        effect, is_significant = selected["effect"].to_numpy(), selected["p"].to_numpy() < ALPHA
        if (
            has_topography
            and (positioned := parts.select_scalp_channels(positions, effect)) is not None
        ):
            limit = group.compute_symmetric_limit(
                same_unit_tests["effect"].to_numpy(), percentile=100
            )
            layer = Scalp(
                effect[positioned],
                positions[positioned],
                (-limit, limit),
                unit or " ",
                "RdBu_r",
                is_significant[positioned],
            )
            panels.append(Panel([layer], title=title, height=2.0))
            continue
        y = np.arange(len(selected))[::-1]
        ends = np.c_[selected["low"], selected["high"], np.full(len(selected), np.nan)].ravel()
        layers = [
            Line(np.zeros(2), np.array([-1, len(selected)]), "", GREY, "dashed"),
            Line(ends, y.repeat(3), "", BLUE),
            Line(effect, y, "", BLUE, "points"),
            Line(effect[is_significant], y[is_significant], "", ORANGE, "points"),
        ]
        limits = parts.compute_padded_limits(
            np.r_[0, same_unit_tests["low"], same_unit_tests["high"]], 1e-6, 0.05
        )
        label, height = "Effect" + f" ({unit})" * bool(unit), min(0.7 + 0.2 * len(selected), 6)
        panels.append(
            Panel(
                layers,
                label,
                "",
                title,
                limits,
                (-0.6, len(selected) - 0.4),
                y_names=result.channels[::-1],
                height=height,
            )
        )
    marker_text = "A white dot" if has_topography else "Bars are 95% intervals. An orange dot"
    caption = f"{parts.capitalise_first(result.question())}. {marker_text} has a corrected p under {ALPHA}."
    return Section(
        "Topography" if has_topography else "Effects", caption, parts.split_into_rows(panels, 4)
    )


def _build_subjects_section(result: Comparison) -> Section:
    panels, levels, by = [], result.settings["levels"], result.settings["by"]
    for title, measure, tests, subjects in _iterate_shown_measures(result):
        channel = tests["channel"].iloc[0]
        selected, layers = subjects[subjects["channel"] == channel], []
        y, names = selected["value"].to_numpy(), selected["subject"].to_numpy()
        if levels:
            subject_indices, unique_subjects = pd.factorize(names)
            x = (
                selected["level"].map(levels.index).to_numpy(float)
                + group.compute_jitter(len(unique_subjects), 0.3)[subject_indices]
            )
            if result.settings["kind"] == "paired":
                layers += [
                    Line(x[subject_indices == n], y[subject_indices == n], "", GREY, "thin")
                    for n in range(len(unique_subjects))
                ]
            for level_index, level in enumerate(levels):
                is_level = (selected["level"] == level).to_numpy()
                layers += [
                    Line(
                        x[is_level],
                        y[is_level],
                        "",
                        PALETTE[level_index],
                        "points",
                        names=list(names[is_level]),
                    ),
                    *group.create_mean_markers(y[is_level], level_index),
                ]
        else:
            x = selected["level"].to_numpy(float)
            ends = np.array([x.min(), x.max()])
            layers += [
                Line(x, y, "", BLUE, "points", names=list(names)),
                Line(ends, np.polyval(np.polyfit(x, y, 1), ends), "", INK),
            ]
        title = f"{title} at {strip_padding([channel])[0]}"
        panels.append(
            Panel(
                layers,
                by,
                measure.level_unit,
                title,
                (-0.5, 1.5) if levels else None,
                x_names=levels,
            )
        )
    caption = (
        "Each person, at the clearest channel. That choice makes an effect look larger than it is."
    )
    caption += " Bars are means, with 95% intervals." * bool(levels)
    return Section("People", caption, parts.split_into_rows(panels, 4))


def _build_profile_sections(result: Comparison) -> Iterator[Section]:
    details, settings, rows = result.details, result.settings, []
    if "effects" not in details:
        return
    freqs, summary = details["freqs"], result.summary()
    levels = [f"{settings['by']} {name}" for name in settings["levels"]] or ["all"]
    unit = "dB" + f" per unit of {settings['by']}" * (not settings["levels"])
    for stratum_index, stratum in enumerate(settings["strata"][:_MAX_STRATA]):
        if not len(
            ranked := summary[summary["stratum"] == stratum] if "stratum" in summary else summary
        ):
            continue
        channel = result.channels.index(ranked["channel"].iloc[0])
        title = ", ".join(filter(None, (strip_padding(result.channels)[channel], stratum)))
        means, margins = (
            details[name][:, stratum_index, ..., channel] for name in ("averages", "margins")
        )  # type: ignore[literal-required]
        effect = details["effects"][stratum_index, ..., channel]
        cell_p_values = (
            details["chances"][stratum_index, ..., channel]
            if "chances" in details
            else np.ones(effect.shape)
        )
        if "times" in details:
            axes, limit = (freqs, details["times"]), group.compute_symmetric_limit(means, 1)
            row = [
                group.create_change_panel(mean, axes, limit, f"{title}: {name}")
                for name, mean in zip(levels, means, strict=True)
            ]
            effect_panel = group.create_change_panel(
                effect, axes, group.compute_symmetric_limit(effect), f"{title}: effect", unit
            )
            significant_cells = np.nonzero(cell_p_values < ALPHA)
            dots = Line(
                details["times"][-cell_p_values.shape[1] :][significant_cells[1]],
                freqs[significant_cells[0]],
                "",
                INK,
                "stipple",
            )
            row.append(dataclasses.replace(effect_panel, layers=[*effect_panel.layers, dots]))
        else:
            averages = dict(zip(levels, zip(means, margins, strict=True), strict=True))
            significant_runs, step = find_runs(cell_p_values < ALPHA), freqs[1] - freqs[0]
            spans = Spans(
                freqs[significant_runs[:, 0]] - step / 2,
                freqs[significant_runs[:, 1] - 1] + step / 2,
                "",
                ORANGE,
            )
            layers: list[Layer] = [
                spans,
                Line(freqs[[0, -1]], np.zeros(2), "", GREY, "dashed"),
                Line(freqs, effect),
            ]
            row = [
                group.create_spectra_panel(
                    freqs, averages, title, result.squared_unit, len(levels) > 1
                ),
                Panel(
                    layers,
                    "Frequency (Hz)",
                    f"Effect ({unit})",
                    f"{title}: effect",
                    (freqs[0], freqs[-1]),
                ),
            ]
        rows.append(row)
    marker_text = (
        "Dots mark"
        if "times" in details
        else "The spectra's shading is a 95% interval, and orange marks"
    )
    caption = f"Means over people, at the clearest channel. {marker_text} any cluster with p under {ALPHA}."
    yield Section("Grand averages", caption, rows)


def _build_cluster_sections(result: Comparison) -> Iterator[Section]:
    if "clusters" not in result.tables:
        return
    table = result.clusters
    table = table[(table["p"] < _MAX_LISTED_P) | (table["cluster"] == 1)].dropna(axis=1, how="all")
    if not len(table):
        yield Section("Clusters", f"No cell has an uncorrected p under {ALPHA}.")
        return
    table = table.assign(
        channels=[format_list(names.split(", "), 8) for names in table["channels"]]
    )
    caption = (
        "Neighbouring channels, frequencies and times with the same effect. A small p says that there is an effect; "
        "the cluster's edges are only a guide to where. clusters.tsv has them all."
    )
    yield Section("Clusters", caption, table=table.drop(columns="p_uncorrected"))
