"""ERD and epochs."""

import dataclasses
import itertools
from pathlib import Path

import jax
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

import jaxeeg as je
from experiments.accuracy import erd as accuracy
from experiments.accuracy.contrast import false_positives
from jaxeeg.analysis.conditions import compute_min_p
from jaxeeg.analysis.erd.contrast import build_cluster_table
from jaxeeg.analysis.resampling import Design
from tests.support import eeg, raw_of

TIME, ONSETS = np.arange(16_800) / 100, np.arange(4.0, 164, 8)
NAMES = ["C3", "C4", "Cz", "Fz", "Pz", "O1", "O2", "F3"]


@pytest.fixture(scope="module")
def raw():
    """After each "left", C4's alpha halves in amplitude for 3 s, and after each "right" C3's."""
    signals = 3 * np.array(
        [
            je.simulate.coloured_noise(key, len(TIME), 100)
            for key in jax.random.split(jax.random.key(0), 8)
        ]
    )
    gains = np.ones((8, len(TIME)))
    for number, onset in enumerate(ONSETS):
        gains[1 - number % 2, round(onset * 100) : round(onset * 100) + 300] = 0.5
    signals += 30 * gains * np.sin(2 * np.pi * 10 * TIME)
    signals[0, 1250] = 1e6
    return raw_of(signals, 100, NAMES).set_annotations(
        mne.Annotations(ONSETS, 0, ["left", "right"] * 10)
    )


def test_single_trials_and_mnes_map_have_the_known_depth(raw):
    result = je.erd(raw, "left,right", channels="C3,C4", window=(-2, 2.5))
    trials = result.single_trials.query("band == 'alpha'").set_index(["channel", "condition"])
    assert trials.groupby(level=[0, 1]).size().tolist() == result.trials["used"].tolist()
    assert trials.loc["C4", "onset"].tolist() == pytest.approx(ONSETS)
    changes = trials["change"].groupby(level=[0, 1]).mean()
    assert_allclose(changes, [0, -6, -6, 0], atol=0.7)
    left = result.to_mne("left").crop(0.5, 2, 9.5, 10.5)
    assert left.nave == 10
    assert_allclose(left.data.mean(axis=(1, 2)), [0, -0.75], atol=0.07)


def test_erd_has_the_known_depth_and_counts_dropped_trials(cli, raw):
    raw.save("run_raw.fif", verbose="error")
    assert (
        cli(
            "erd",
            "run_raw.fif",
            "--events",
            "left,right",
            "--window",
            "-2:4",
            "--baseline",
            "-2:-1",
        )[0]
        == 0
    )
    result = je.load("results")
    assert list(pd.read_csv("results/erd.tsv", sep="\t")) == [
        "time",
        "channel",
        "band",
        "percent",
        "low",
        "high",
    ]
    during = (
        result.conditions.query("band == 'alpha' and 1 < time < 2")
        .groupby(["channel", "condition"])["percent"]
        .mean()
    )
    assert_allclose(
        [during["C3", "right"], during["C4", "left"], during["C3", "left"]], [-75, -75, 0], atol=6
    )
    assert (
        (result.table["low"] <= result.table["percent"])
        & (result.table["percent"] <= result.table["high"])
    ).all()
    assert result.trials.query("dropped > 0").to_numpy().tolist() == [["C3", "right", 9, 1]]
    assert "over the scalp" in Path("results/report.html").read_text()


def test_an_events_file_and_a_single_trial(raw, tmp_path):
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n20\t0\tleft\n167\t0\tleft\n")
    with pytest.warns(je.JaxeegWarning, match="1 of the 2 trials"):
        result = je.erd(raw, tmp_path / "events.tsv", channels="C4")
    assert result.trials.to_numpy().tolist() == [["C4", "left", 1, 1]]
    assert result.table["low"].isna().all()
    assert result.table.query("band == 'alpha' and time == 1.5")["percent"].item() == pytest.approx(
        -75, abs=8
    )


@pytest.mark.parametrize(
    ("events", "message"),
    [("up", "no event or file 'up'.*has left, right"), (None, "give events=.*left, right")],
)
def test_unknown_event_names_list_the_files_own(raw, events, message):
    with pytest.raises(je.InputError, match=message):
        je.erd(raw, events)


def test_real_erd_agrees_with_the_band_pass_method(data):
    found = pd.DataFrame(accuracy.against_band_pass(data)).T
    assert len(found) == 8
    assert (found["ours"] - found["band_pass"]).abs().mean() < 10


def test_epochs_become_mnes_own_objects(raw, tmp_path):
    epochs = mne.Epochs(raw, tmin=-2, tmax=3, baseline=None, picks=["C3", "C4"], verbose="error")
    result = je.load(je.analyze(epochs).save(tmp_path))
    assert result.power.shape == (20, 2, 141, 51)
    assert np.isnan(result.power[1, 0, :, 25]).all()
    assert result.bad[["channel", "epoch"]].to_numpy().tolist() == [["C3", 1]]
    left = result.to_mne()["left"].average().apply_baseline((-2, -1), "percent", verbose="error")
    assert_allclose(
        left.get_data(tmin=1, tmax=2, fmin=10, fmax=10).mean(axis=(1, 2)), [0, -0.75], atol=0.2
    )
    assert left.plot("C4", show=False, verbose="error")


@pytest.mark.parametrize("method", ["smoother", "rls"])
def test_no_start_up_transient_inside_an_epoch(method):
    epochs = mne.make_fixed_length_epochs(
        raw_of(eeg(600, 100), 100), 3, preload=True, verbose="error"
    )
    alpha = je.analyze(epochs, method=method).band_power(7, 13).mean(axis=(0, 1))
    assert_allclose(alpha, alpha[10:20].mean(), rtol=0.2)
    assert alpha.mean() == pytest.approx(437, rel=0.2)


def test_two_conditions_get_their_maps_intervals_and_a_contrast():
    time, onsets = np.arange(24_000) / 100, np.arange(5, 235, 7.0)
    names = np.array(["left", "right"])[np.arange(len(onsets)) % 2]
    moving = (np.abs(time[:, None] - onsets[names == "left"] - 2) < 1).any(axis=1)
    signals = np.random.default_rng(0).normal(0, 5, (2, len(time)))
    signals += 20 * np.sin(2 * np.pi * 10 * time) * [1 - 0.5 * moving, 1 + 0 * time]
    events = pd.DataFrame({"onset": onsets, "trial_type": names})
    result = je.erd(signals, events, fs=100, bands={"mu": (8, 12), "beta": (15, 25)})
    found = result.contrast.query("p < 0.05")
    assert found[["channel", "band"]].to_numpy().tolist() == [[result.channels[0], "mu"]]
    assert found[["start", "stop"]].to_numpy()[0] == pytest.approx([1, 3], abs=0.45)
    assert result.details["maps"][0, :, 40, 40] == pytest.approx([-75, 0], abs=12)
    left = result.summary().iloc[0]
    assert -45 < left["mu_low"] < left["mu"] < left["mu_high"] < -28
    with pytest.raises(je.InputError, match="two of left, right"):
        je.erd(signals, events, fs=100, contrast="left,up")


def test_the_contrasts_t_is_scipys_also_with_missing_trials():
    one, other = np.random.default_rng(0).normal(size=(2, 9, 5))
    one[:3, 0] = np.nan
    expected = stats.ttest_ind(one, other, equal_var=False, nan_policy="omit").statistic
    actual = Design("groups", np.arange(18) < 9).estimate_effect(np.r_[one, other]).t
    assert actual == pytest.approx(expected)


def test_contrast_allows_for_overlapping_trials_in_blocks():
    """Trials of 6 s start 0.5 s apart., and the conditions change every 5 trials."""
    rng, onsets, first = np.random.default_rng(0), 5 * np.arange(60), np.arange(60) // 5 % 2 == 0
    axes, rejections = (["alpha"], np.arange(20), ["C3"]), 0
    for _ in range(60):
        levels = ndimage.gaussian_filter1d(rng.normal(size=360), 3)[onsets[:, None] + np.arange(60)]
        changes = levels[:, 20::2] - levels[:, :15].mean(axis=1, keepdims=True)
        table = build_cluster_table(
            changes[:, None, :, None], first, axes, np.full((1, 3), np.nan), onsets / 60
        )
        rejections += table["p"].min() < 0.05
    assert rejections <= 0.07 * 60


def test_contrast_prints_nothing(raw, capfd):
    with mne.use_log_level("info"):
        assert je.erd(raw, "left,right", channels="C3,C4").contrast["p"].min() < 0.05
    assert capfd.readouterr().out == ""


def test_contrast_has_few_false_positives():
    changes = np.random.default_rng(0).normal(size=(20, 2, 12, 1)).cumsum(axis=2)
    assert sum(false_positives(changes, np.full((1, 3), np.nan), 30)) <= 4


@pytest.mark.parametrize("sign", [1, -1])
def test_a_clusters_p_is_that_of_an_exact_two_sided_test(sign):
    values = sign * np.array([3.1, 1.2, 2.5, 0.1, 1.9, 2.2, 1.4, -0.9, 0.3, 1.7, -0.2, 0.5])
    changes, first = values.reshape(12, 1, 1, 1), np.arange(12) < 6
    exact = stats.permutation_test(
        (values[first], values[~first]), lambda a, b: a.mean() - b.mean(), n_resamples=np.inf
    ).pvalue
    axes = ["alpha"], np.zeros(1), ["C3"]
    table = build_cluster_table(changes, first, axes, np.full((1, 3), np.nan))
    assert table["p"].item() == pytest.approx(exact, rel=0.3)
    assert np.sign(table["difference"].item()) == sign


def test_three_trials_a_side_cannot_reach_five_percent_also_on_a_line_of_channels():
    line = 0.09 * np.c_[np.zeros(9), np.cos(np.linspace(0, 3, 9)), np.sin(np.linspace(0, 3, 9))]
    axes, first = (["alpha"], np.arange(20.0), list("abcdefghi")), np.arange(6) < 3
    for seed in range(3):
        changes = np.random.default_rng(seed).normal(size=(6, 1, 20, 9)).astype("float32")
        changes[first] += 8
        assert build_cluster_table(changes, first, axes, line)["p"].min() == pytest.approx(
            2 / 20, abs=0.025
        )


@pytest.mark.parametrize("counts", [(3, 3), (3, 4), (4, 4), (3, 7)])
def test_min_p_matches_enumeration_of_splits(counts):
    values = np.r_[100 + np.arange(counts[0]), np.arange(counts[1])]
    sizes = [
        abs(stats.ttest_ind(values[list(own)], np.delete(values, own)).statistic)
        for own in itertools.combinations(range(len(values)), counts[0])
    ]
    assert compute_min_p(*counts) == pytest.approx(np.mean(np.array(sizes) > 0.999 * sizes[0]))


def test_too_few_trials_give_a_warning_and_one_more_does_not(raw):
    events = pd.DataFrame({"onset": ONSETS, "trial_type": ["left", "right"] * 10})[2:]
    with pytest.warns(je.JaxeegWarning, match="3 against 3, p cannot fall below 0.1"):
        result = je.erd(raw, events[:6], channels="C3,C4")
    assert result.contrast["p"].min() >= 0.1
    for text in (result.describe(), je.render_report(result)):
        assert "p cannot fall below 0.1" in text
        assert "no cluster" not in text
    assert "with p < 0.05; the" in je.erd(raw, events[:7], channels="C3,C4").describe()


@pytest.mark.parametrize(
    ("window", "baseline", "words", "change"),
    [
        ((-2, 2.5), (-2, -1), "from 0 to 2.5 s after", -70),
        ((1, 2), (-2, -1), "from 1 to 2 s after", -75),
        ((1, 6), (4, 6), "from 1 to 4 s after", -50),
        ((-3, -1), (-3, -2), "from 2 to 1 s before", 0),
        ((-2, 0), (-3, -2), "from 2 to 0 s before", 0),
    ],
)
def test_the_headline_says_what_time_its_mean_is_over(raw, window, baseline, words, change):
    result = je.erd(raw, ONSETS[::2], channels="C4", window=window, baseline=baseline)
    assert f"alpha change (7–13 Hz), {words} the event" in result.describe()
    assert result.summary()["alpha"].item() == pytest.approx(change, abs=8)
    assert ("after the event" in je.render_report(result)) == ("after" in words)


@pytest.mark.parametrize(
    "spans", [{"window": (-2, -1)}, {"window": (0, 2), "baseline": (0, 2)}, {"window": (0, 3)}]
)
def test_a_window_with_nothing_to_compare_is_refused(raw, spans):
    with pytest.raises(je.InputError, match="baseline="):
        je.erd(raw, "left", **spans)


@pytest.mark.filterwarnings("ignore:the signal includes")
def test_headline_skips_and_lists_only_decreases_due_to_artefacts():
    """C3 and C4 fall by 75% and 36%, and T7 not at all. Muscle is in T7's baselines, and elsewhere on C3."""
    rng, since = np.random.default_rng(0), (TIME - ONSETS[0] + 2) % 8 - 2
    gains = 1 - np.outer([0.5, 0.2, 0, 0], (since > -0.3) & (since < 4.3))
    signals = 10 * gains * np.sin(2 * np.pi * 10 * TIME) + rng.normal(0, 2, gains.shape)
    signals[0] += 60 * rng.normal(size=len(TIME)) * ((since > 4.7) & (since < 5.3))
    signals[2] += 150 * rng.normal(size=len(TIME)) * ((since > -2) & (since < -1.4))
    result = je.erd(raw_of(signals, 100, ["C3", "C4", "T7", "Cz"]), ONSETS)
    assert result.summary().sort_values("alpha")["channel"].tolist()[:3] == ["T7", "C3", "C4"]
    assert result.lowest()["channel"].tolist() == ["C3", "C4", "Cz"]
    assert result.passed_over()[["channel", "reason"]].to_numpy().tolist() == [["T7", "muscle"]]
    assert "% at T7 (muscle)" in result.describe()
    assert "Passed over in the headline" in je.render_report(result)
    faulty = dataclasses.replace(
        result, settings=result.settings | {"bad_channels": {"C3": "noisy"}}
    )
    assert faulty.lowest()["channel"].iloc[0] == "C4"
    assert "% at C3 (a bad channel)" in faulty.describe()


@pytest.mark.parametrize(("fmax", "last"), [(1, "delta (0.5–1 Hz)"), (32, "gamma (30–32 Hz)")])
def test_page_shows_edges_of_a_truncated_band(raw, fmax, last):
    assert last in je.render_report(je.erd(raw, "left,right", channels="C4", fmax=fmax))
