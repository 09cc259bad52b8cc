"""Alpha episodes, dominant waves, and the scoring of events."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxeeg as je
from experiments.accuracy import alpha as accuracy
from jaxeeg.analysis.scoring.score import count_matches
from jaxeeg.io.annotations.loading import read_events
from tests.support import write_csv

KEY = jax.random.key(0)
REST = np.asarray(je.simulate.resting_eeg(KEY, alpha_frequency=9.5).signal)


def test_alpha_percentage_is_higher_with_eyes_closed(data):
    shares = pd.DataFrame(accuracy.on_people(data)).T
    assert (shares["closed"] - shares["open"]).mean() >= 0.45


def test_alpha_is_rare_in_noise():
    assert max(accuracy.on_noise(1).values()) < 0.05


@pytest.mark.parametrize("rule", [{}, {"threshold": 100.0}])
def test_alpha_episodes_have_their_times_frequency_and_power(rule):
    result = je.detect_alpha(REST, fs=160, **rule)
    assert_allclose(result.table["onset"], [10, 30, 50], atol=1)  # the time resolution
    assert_allclose(result.table["frequency"], 9.5, atol=0.25)
    assert_allclose(result.table["power"], 625, rtol=0.3)
    detected, rest = result.arrays["details"]["check"][0, :, 38]
    assert detected > 30 * rest


def test_alpha_ignores_spikes_and_is_scale_invariant():
    spoilt = REST * 1e-6
    spoilt[800] = 0.7
    assert_allclose(
        je.detect_alpha(spoilt, fs=160, unit="V").table["onset"],
        je.detect_alpha(REST, fs=160).table["onset"],
        atol=0.11,
    )


def test_waves_are_named_after_their_bands():
    waves = [(0.5, 3.5, 8), (14, 20, 8), (32, 40, 8), (8, 12, 8), (4.5, 6.5, 8)]
    signal = (
        20 * np.r_[je.simulate.wave_sequence(KEY, waves, 160, 10), jax.random.normal(KEY, (3200,))]
    )
    result = je.detect_waves(signal, fs=160)
    table, times = result.table, np.arange(0.05, 60, 0.1)
    labels = table["trial_type"].to_numpy()[np.searchsorted(table["onset"], times) - 1]
    for kind, start, stop in zip(
        ("delta", "beta", "gamma", "alpha", "theta", "noise"),
        (2, 10, 18, 26, 35, 45),
        (8, 16, 24, 32, 40, 60),
        strict=True,
    ):
        assert np.mean(labels[(times > start) & (times < stop)] == kind) > 0.8, kind
    assert table["duration"].sum() == pytest.approx(60, abs=0.1)
    assert result.centre.query("26 < time < 32")["frequency"].median() == pytest.approx(10, abs=1)


@pytest.mark.parametrize(
    "command",
    [
        "alpha",
        "waves",
        "spindles --method bandpass",
        "spindles --method pole --spindle 12:15 --background 2:8",
    ],
)
@pytest.mark.parametrize("scale", [1, 0])
def test_commands_write_results_that_load_plot_and_repeat(cli, tmp_path, command, scale):
    path = write_csv(tmp_path / "rest.csv", scale * np.stack([REST, REST[::-1]]), 160)
    name, *flags = command.split()
    assert cli(name, path, *flags, "--out", "a")[0] == 0
    result = je.load("a")
    assert len(result.channels) == 2 * scale
    assert result.plot().axes
    if scale:
        assert cli(name, path, "--settings", "a", "--out", "b")[0] == 0
        pd.testing.assert_frame_equal(je.load("b").table, result.table)


spans = st.lists(st.tuples(st.integers(0, 60), st.integers(1, 15)), max_size=12).map(
    lambda rows: np.cumsum(np.reshape(rows, (-1, 2)), axis=1)
)


@given(found=spans, truth=spans)
def test_matching_equals_an_optimal_assignment(found, truth):
    shared = np.minimum(found[:, 1:], truth[:, 1]) - np.maximum(found[:, :1], truth[:, 0])
    close = 5 * shared >= np.diff(found) + np.diff(truth).T - shared
    best = close[optimize.linear_sum_assignment(close, maximize=True)].sum()
    assert count_matches(found, truth).tolist() == [best, len(found), len(truth)]


@pytest.mark.parametrize(
    "text",
    [
        "onset\tduration\ttrial_type\tresponse_time\n1.5\t1\tspindle\tn/a\n10\t0.5\tspindle\tn/a\n",
        "[vis1_Spindles/C3-A1]\n   1.5000\t    1.0000\n  10.0000\t    0.5000\n",
        "Start;End;Channel\n1,5;2,5;Cz\n10;10,5;Cz\n",
        "onset (ms),duration (ms)\n1500,1000\n10000,500\n",
        "# MNE-Annotations\n# onset, duration, description\n1.5,1.0,a\n10.0,0.5,b\n",
        "1.5 1\n10 0.5",
    ],
)
def test_score_reads_common_event_formats(tmp_path, text):
    (tmp_path / "events.txt").write_text(text)
    assert read_events(tmp_path / "events.txt")[["onset", "duration"]].to_numpy().tolist() == [
        [1.5, 1],
        [10, 0.5],
    ]


def test_score_handles_channels_unions_and_empty_tables(cli, tmp_path):
    ours = pd.DataFrame({"onset": [1, 1, 20], "duration": 1.0, "channel": ["C3", "C4", "C3"]})
    assert je.score_events(ours, ours[:1]).measures["precision"] == 1 / 3
    assert je.score_events(ours, [[1.2, 1]], [[0.8, 1], [40, 1]]).measures["f1"] == 0.5
    (tmp_path / "none.tsv").write_text("onset\tduration\ttrial_type\tchannel\n")
    ours.to_csv("ours.csv", index=False)
    assert (
        "recall 0.000, F1 0.000: 0 matched, 0 only detected, 3 missed"
        in cli("score", "none.tsv", "ours.csv")[1]
    )
    with pytest.raises(je.InputError, match="no duration"):
        je.score_events(ours, [1.0, 2.0])


def test_score_warns_of_partial_coverage():
    night = np.c_[np.arange(0, 1800, 10), np.ones(180)]
    with pytest.warns(je.JaxeegWarning, match="lie in 600–890 s.*start= and stop="):
        je.score_events(night[60:90], night)
