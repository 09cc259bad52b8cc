"""The statistics of `compare`, against SciPy, statsmodels and MNE."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import OLS

from jaxeeg.analysis.clusters import find_clusters
from jaxeeg.analysis.comparison.inference import run_t_tests
from jaxeeg.analysis.resampling import Design

NOWHERE = np.full((1, 3), np.nan)
DESIGNS = {
    "paired": Design("paired", np.ones(9)),
    "groups": Design("groups", np.r_[np.ones(4), np.zeros(7)]),
    "slope": Design("slope", np.array([21, 25, 25, 33, 40, 47, 58, 60, 71.0])),
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_each_column_matches_scipy_on_its_finite_values(design):
    rng, x = np.random.default_rng(0), design.labels
    values = 1e3 * (design.kind != "paired") + rng.normal(size=(len(x), 5)) + (x / x.max())[:, None]
    values[[0, 5], 1], values[1:, 3], values[:, 4] = np.nan, np.nan, 0.1 * (design.kind != "paired")
    table = run_t_tests(design, values)
    for column, row in zip(values.T[:3], table.to_dict("records"), strict=False):
        y, own = column[np.isfinite(column)], x[np.isfinite(column)]
        if design.kind == "slope":
            fit, squares = OLS(y, np.vander(own, 2)).fit(), (own - own.mean()) ** 2
            degrees = min(squares.sum() ** 2 / (squares**2).sum(), len(y) - 2)
            interval = stats.t.interval(0.95, degrees, fit.params[0], fit.HC3_se[0])
            p = 2 * stats.t.sf(abs(fit.params[0]) / fit.HC3_se[0], degrees)
            size = stats.pearsonr(own, y).statistic
        elif design.kind == "paired":
            peer, size = stats.ttest_1samp(y, 0), y.mean() / y.std(ddof=1)
        else:
            groups = y[own == 1], y[own == 0]
            peer = stats.ttest_ind(*groups, equal_var=False)
            size = stats.ttest_ind(*groups).statistic * np.hypot(*(len(g) ** -0.5 for g in groups))
            size *= 1 - 3 / (4 * len(y) - 9)
        if design.kind != "slope":
            interval, p = peer.confidence_interval(), peer.pvalue
        found = [row[name] for name in ("low", "high", "p_uncorrected", "size", "n")]
        assert_allclose(found, [*interval, p, size, len(y)], rtol=1e-8)
    assert table["p"][3:].isna().all()


def test_the_corrected_p_is_mnes_and_scipys_by_all_permutations(monkeypatch):
    values = np.random.default_rng(1).normal(0.6, size=(9, 12))
    peer = mne.stats.permutation_t_test(values, "all", verbose="error")[1]
    assert_allclose(run_t_tests(DESIGNS["paired"], values)["p"], peer, atol=1 / 256 + 1e-9)

    def smallest(one, other):
        return stats.ttest_ind(values[one], values[other], equal_var=False).pvalue.min()

    peer = stats.permutation_test((np.arange(4), np.arange(4, 9)), smallest, alternative="less")
    design = Design("groups", np.r_[np.ones(4), np.zeros(5)])
    assert run_t_tests(design, values)["p"].min() >= peer.pvalue
    permutations = design.draw_null_distributions(values, 1000)[:1]
    monkeypatch.setattr(Design, "draw_null_distributions", lambda *_: permutations)
    assert run_t_tests(design, values)["p"].min() == pytest.approx(peer.pvalue)


@pytest.mark.parametrize("kind", ["paired", "groups"])
def test_clusters_are_mnes(kind):
    design, rng = DESIGNS[kind], np.random.default_rng(2)
    values = rng.normal(size=(len(design.labels), 30))
    values[:, 5:11] -= 2 * design.labels[:, None]
    threshold = stats.t.isf(0.025, len(values) - 1 - (kind == "groups"))
    options = {"threshold": threshold, "within_id": "subject", "verbose": "error"}
    if kind == "groups":
        options["within_id"] = None
        options["stat_fun"] = lambda *groups: stats.ttest_ind(*groups, equal_var=False).statistic
    rows = {"y": list(values[:, None]), "group": -design.labels, "subject": range(len(values))}
    count = 10 if kind == "groups" else 1000
    peer = mne.stats.cluster_test(pd.DataFrame(rows), "y ~ group", n_permutations=count, **options)
    t, cells, p = peer.stat_obs, peer.clusters, peer.cluster_p_values
    found = find_clusters(design, values[:, None, :, None], NOWHERE, 1000)
    assert_allclose(sorted(each.mass for each in found), sorted(t[each].sum() for each in cells))
    assert found[0].mass < 0 < found[0].p < 0.02
    assert kind == "groups" or found[0].p == pytest.approx(p.min(), abs=1 / 256)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_false_positive_rate_is_at_most_seven_percent(design, monkeypatch):
    monkeypatch.setattr("jaxeeg.analysis.comparison.inference.PERMUTATION_COUNT", 400)
    rng, count = np.random.default_rng(3), len(design.labels)
    studies = np.empty((400, count, 8))
    for values in studies:
        values[:] = rng.standard_t(3, (count, 8)) + rng.normal(size=(count, 1))
        values[rng.random(values.shape) < 0.1] = np.nan

    def measure_rate():
        return np.mean([run_t_tests(design, values)["p"].min() < 0.05 for values in studies])

    assert 0 < measure_rate() <= 0.07
    # Permutations alone are exact here. The other null distributions can only raise p.
    draw = Design.draw_null_distributions
    monkeypatch.setattr(Design, "draw_null_distributions", lambda *arguments: draw(*arguments)[:1])
    assert 0.02 <= measure_rate() <= 0.07


@pytest.mark.parametrize(
    "design",
    [
        Design("paired", np.ones(5)),
        Design("groups", np.array([1, 1, 1, 0, 0, 0.0])),
        Design("slope", np.array([1, 2, 3, 4.0])),
        Design("slope", np.array([1, 1, 3, 9.0])),
    ],
)
def test_min_p_equals_p_of_a_huge_effect(design):
    values = 100 * design.labels[:, None] + np.random.default_rng(0).normal(
        size=(len(design.labels), 1)
    )
    assert run_t_tests(design, values)["p"][0] == pytest.approx(design.compute_min_p())
    assert design.compute_min_p() > 0.05


@pytest.mark.parametrize(
    ("kind", "draw_labels", "get_sd"),
    [
        ("groups", lambda rng: np.repeat([1.0, 0], [6, 20]), lambda x: 1 + 2 * x),
        ("slope", lambda rng: rng.lognormal(size=26), lambda x: 0.5 + x),
    ],
    ids=["groups", "slope"],
)
def test_unequal_variances_keep_the_false_alarm_rate(kind, draw_labels, get_sd, monkeypatch):
    monkeypatch.setattr("jaxeeg.analysis.comparison.inference.PERMUTATION_COUNT", 200)
    rng, rejections = np.random.default_rng(0), []
    for _ in range(200):
        design = Design(kind, draw_labels(rng))
        values = rng.normal(size=(26, 20)) * get_sd(design.labels)[:, None]
        table = run_t_tests(design, values)
        clusters = find_clusters(design, values[:, None, :, None], NOWHERE, 200)
        excludes_zero = (table["low"] * table["high"] > 0).mean()
        has_cluster = any(cluster.p < 0.05 for cluster in clusters)
        rejections.append([table["p"].min() < 0.05, has_cluster, excludes_zero])
    assert (np.mean(rejections, axis=0) <= 0.07).all()


def test_power_between_groups_is_within_a_tenth_of_students_test(monkeypatch):
    monkeypatch.setattr("jaxeeg.analysis.comparison.inference.PERMUTATION_COUNT", 400)
    design = Design("groups", np.repeat([1.0, 0], 12))
    studies = np.random.default_rng(0).normal(1.2 * design.labels, size=(100, 24))
    expected = (stats.ttest_ind(studies[:, :12], studies[:, 12:], axis=1).pvalue < 0.05).sum()
    assert (
        sum(run_t_tests(design, study[:, None])["p"][0] < 0.05 for study in studies)
        > 0.9 * expected
    )
