"""Builds a comparison's tables from a cohort and a plan."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from jaxeeg.analysis.clusters import find_clusters
from jaxeeg.analysis.comparison.cohort import Cohort, ComparisonPlan
from jaxeeg.analysis.comparison.inference import run_t_tests
from jaxeeg.analysis.comparison.result import ComparisonDetails
from jaxeeg.errors import InputError
from jaxeeg.results.result import Profile

_CLUSTER_COLUMNS = {
    "cluster": int,
    "measure": str,
    "stratum": str,
    "channels": str,
    **dict.fromkeys(
        ("fmin", "fmax", "start", "stop", "effect", "mass", "p", "p_uncorrected"), float
    ),
}


def build_comparison_tables(
    cohort: Cohort, plan: ComparisonPlan, by: str, permutations: int
) -> tuple[dict[str, pd.DataFrame], ComparisonDetails]:
    """Return the tables "tests", "people" and, if `permutations` is not 0, "clusters", and the figures' data."""
    means = plan.average_by_subject(cohort.get_scaled_values())
    values, axes = (
        plan.compute_test_values(means),
        {"stratum": plan.strata, "measure": list(cohort.measures)},
    )
    axes["channel"] = cohort.channels
    tests = run_t_tests(plan.design, values.reshape(len(values), -1))
    tests = tests.set_axis(_build_product_index(axes)).reset_index()
    unit_suffix = f" per unit of {by}" * (plan.design.kind == "slope")
    tests["unit"] = [
        (cohort.measures[name].tested_unit + unit_suffix).strip() for name in tests["measure"]
    ]
    tests = tests[[*tests.columns[1:], "stratum"]][tests["n"] > 0].reset_index(drop=True)
    if tests["p"].isna().all():
        raise InputError(
            "nothing can be tested: each measure is missing, or the same, in too many people"
        )

    axes = {"level": plan.levels or [""], "subject": plan.subjects} | axes
    subjects = (
        pd.Series(means.ravel(), _build_product_index(axes), name="value").dropna().reset_index()
    )
    if not plan.levels:
        subjects["level"] = subjects["subject"].map(
            dict(zip(plan.subjects, plan.design.labels, strict=True))
        )
    tables = {"tests": tests, "people": subjects}
    details: ComparisonDetails = {"positions": cohort.positions}
    families = {
        "": Profile(values.reshape(len(values), -1, len(cohort.channels)), np.empty(0), None)
    }
    if profile := cohort.profile:
        profile_means = plan.average_by_subject(profile.values)
        families[profile.name] = profile._replace(values=plan.compute_test_values(profile_means))
        cells = families[profile.name].values.reshape(len(values), -1)
        effects = plan.design.estimate_effect(cells).effect
        details["effects"] = effects.reshape(profile_means.shape[2:]).astype(np.float32)
        details["averages"], details["margins"] = compute_grand_average(
            profile_means.swapaxes(0, 1)
        )
        details["freqs"] = profile.freqs
        if profile.times is not None:
            details["times"] = profile.times
    if permutations:
        tables["clusters"] = _build_cluster_table(cohort, plan, families, permutations, details)
    if plan.strata == [""]:
        tables = {name: table.drop(columns="stratum") for name, table in tables.items()}
    return tables, details


def compute_grand_average(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over the first axis (subjects), and the half-width of its 95% interval."""
    count = np.isfinite(values).sum(axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        error = np.nanstd(values, axis=0, ddof=1) / np.sqrt(count)
        quantiles = special.stdtrit(np.arange(-1, len(values)), 0.975)[count]
        return np.nanmean(values, axis=0), (quantiles * error).astype(values.dtype)


def _build_product_index(axes: dict[str, list[str]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes))


def _build_cluster_table(
    cohort: Cohort,
    plan: ComparisonPlan,
    families: dict[str, Profile],
    permutations: int,
    details: ComparisonDetails,
) -> pd.DataFrame:
    """Test clusters over the measures' channels, and over any spectra or time-frequency maps.

    Each of these two families gets half of the 5% level. The cells' p-values are written to `details`.
    """
    rows, measures = [], list(cohort.measures)
    for name, (values, freqs, times) in families.items():
        if times is not None:  # from the event on
            values, times = (
                values[..., times >= min(0, times[-1]), :],
                times[times >= min(0, times[-1])],
            )
        estimate = plan.design.estimate_effect(values.reshape(len(values), -1))
        effects, t = (array.reshape(values.shape[1:]) for array in (estimate.effect, estimate.t))
        cell_p_values = np.ones(values.shape[1:], np.float32)
        for cells, mass, p in find_clusters(plan.design, values, cohort.positions, permutations):
            cell_p_values[cells] = corrected = min(p * len(families), 1)
            stratum, measure = divmod(cells[0][0], 1 if name else len(measures))
            extents = [np.full(1, np.nan)] * 2
            for axis, coordinates in enumerate(
                array for array in (freqs, times) if name and array is not None
            ):
                extents[axis] = coordinates[cells[1 + axis]]
            masses = pd.Series(np.abs(t[cells])).groupby(cells[-1]).sum()
            order = masses.sort_values(ascending=False, kind="stable").index
            channels = ", ".join(cohort.channels[n] for n in order)
            edges = [edge(extent) for extent in extents for edge in (np.min, np.max)]
            effect = effects[cells].mean()
            location = name or measures[measure], plan.strata[stratum], channels
            rows.append((0, *location, *edges, effect, mass, corrected, p))
        if name:
            details["chances"] = cell_p_values
    table = pd.DataFrame(rows, columns=list(_CLUSTER_COLUMNS)).astype(_CLUSTER_COLUMNS)
    table = table.iloc[np.lexsort((-table["mass"].abs(), table["p_uncorrected"]))]
    return table.assign(cluster=np.arange(len(table)) + 1).reset_index(drop=True)
