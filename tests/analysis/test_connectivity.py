"""Connectivity on networks whose links are known. Most share one shape, and so compile once."""

import mne
import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from experiments.accuracy import nulls
from experiments.connectivity import scenes, simulated, whisker
from jaxeeg.analysis.connectivity.checks import drop_dependent_channels
from jaxeeg.analysis.connectivity.evoked import has_evoked_response, remove_evoked
from jaxeeg.analysis.connectivity.trials import cut_trials
from jaxeeg.preprocessing.loading import open_any
from tests.support import raw_of

pytestmark = pytest.mark.filterwarnings("ignore:the signal includes")  # white noise is like muscle
NAMES = ["C3", "Cz", "C4"]
TIME = np.arange(200) / 200
COURSE = 0.4 / (1 + np.exp((np.abs(TIME - 0.6) - 0.15) / 0.015))


def chain(seed=0, trials=40, second=0.0):
    """In µV. C3 drives Cz from 0.45 to 0.75 s, and Cz drives C4 by `second` throughout."""
    weights = np.zeros((200, 2, 3, 3))
    weights[:, 0], weights[:, 1] = np.diag([1.2, 0.9, 0.5]), np.diag([-0.7, -0.5, -0.4])
    weights[:, 1, 1, 0], weights[:, 0, 2, 1] = COURSE, second
    return 10 * scenes.simulate(np.random.default_rng(seed), weights, trials), weights


def epochs_of(trials, codes):
    events = np.c_[1000 * np.arange(len(trials)), np.zeros(len(trials), int), codes]
    info = mne.create_info(NAMES, 200, "eeg")
    return mne.EpochsArray(trials * 1e-6, info, events, -0.2, {"a": 1, "b": 2}, verbose="error")


def real(table):
    return set(table[table["p"] < 0.05][["source", "target"]].itertuples(index=False, name=None))


TRIALS, WEIGHTS = chain()


@pytest.fixture(scope="module")
def net():
    return je.connectivity(TRIALS, fs=200, order=2)


@pytest.fixture(scope="module")
def compared():
    trials = np.concatenate([chain(3, 20, second=0.3)[0], chain(4, 20)[0]])
    return je.connectivity(epochs_of(trials, np.repeat([1, 2], 20)), order=2)


def test_link_is_found_at_its_channels_and_time(net):
    truth = np.asarray(je.pdc(WEIGHTS, net.freqs, 200)).transpose(2, 3, 1, 0)
    assert (net.times[0], net.freqs[-1], net.measure("pdc").shape) == (0, 100, truth.shape)
    errors = np.sqrt(np.square(net.measure("pdc") - truth).mean(axis=(2, 3)))
    assert errors[1, 0] < 0.06
    assert errors[np.triu_indices(3, 1)].mean() < 0.02
    assert real(net.links) == {("row0", "row1")}
    assert net.summary()["links_out"].tolist() == [1, 0, 0]
    assert net.outflow("beta")[:, 120].argmax() == 0
    assert (net.checks["whiteness_p"] > 0.01, net.checks["unstable"]) == (True, 0)
    link = net.links.set_index(["source", "target", "band"]).loc["row0", "row1", "beta"]
    assert link["low"] < truth[1, 0, 13:31].mean() < link["high"] < link["low"] + 0.15


@pytest.mark.heavy
def test_it_has_under_half_the_error_of_the_best_window_and_a_third_of_stoks():
    scores = simulated.scores(scenes.network(0))
    assert scores["jaxeeg"] < min(0.5 * min(scores["window"]), 0.35 * scores["STOK"])


def test_a_channels_scale_changes_nothing_but_plain_pdc(net):
    scaled = je.connectivity(TRIALS * np.array([[5], [1], [0.3]]), fs=200, order=2)
    for name in ("gpdc", "dc", "coherence"):
        np.testing.assert_allclose(scaled.measure(name), net.measure(name), atol=1e-3)
    assert scaled.measure("pdc")[1, 0].mean() < 0.4 * net.measure("pdc")[1, 0].mean()


def test_bad_intervals_are_missing_data(net):
    spoilt = TRIALS.copy()
    spoilt[3, 0, 50:90], spoilt[7, 2, 120], spoilt[9] = np.nan, 1e5, np.nan
    with pytest.warns(je.JaxeegWarning, match="1 of the 40 trials"):
        result = je.connectivity(spoilt, fs=200, order=2)
    assert np.abs(result.measure() - net.measure()).mean() < 0.005
    spike = result.bad.query("reason == 'spike'").iloc[0]
    assert (spike["epoch"], spike["channel"]) == (7, "row2")
    assert spike["onset"] < 0.6 < spike["onset"] + spike["duration"] < 0.8


def test_a_burst_in_a_few_trials_is_no_change_in_them_all(net):
    loud = TRIALS.copy()
    loud[:2, 0, 30:60] += 80 * np.random.default_rng(0).standard_normal((2, 30))
    result = je.connectivity(loud, fs=200, order=2)
    assert result.noise[45, 0, 0] < 1.3 * net.noise[45, 0, 0]
    assert np.abs(result.measure() - net.measure())[..., 30:60].mean() < 0.01


def test_the_noise_follows_time_and_keeps_its_correlation():
    mixing = np.linalg.cholesky([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    trials = 10 * mixing @ np.random.default_rng(0).standard_normal((40, 3, 200))
    trials[:, 2, 100:] *= 3
    result = je.connectivity(trials, fs=200, order=2)
    assert result.noise[[50, 150], 2, 2] == pytest.approx([100, 900], rel=0.25)
    assert result.measure("coherence")[0, 1].mean() == pytest.approx(0.6, abs=0.03)


def test_conditions_differ_in_the_one_link(compared):
    assert real(compared.contrast) == {("Cz", "C4")}
    assert (compared.times[0], compared.settings["trials"]) == (-0.2, {"a": 20, "b": 20})
    one, other = (compared.band("beta", condition=name)[2, 1].mean() for name in "ab")
    assert one > 0.2 > 0.05 > other
    assert "Cz → C4" in compared.describe().splitlines()[-1]


def test_result_is_saved_plotted_and_converted_to_mne(compared, tmp_path):
    again = je.load(compared.save(tmp_path / "out"), je.Connectivity)
    np.testing.assert_array_equal(again.measure("dc"), compared.measure("dc"))
    assert "On the head" in (tmp_path / "out/report.html").read_text()
    handed = again.to_mne()
    assert handed.names == NAMES
    np.testing.assert_array_equal(handed.get_data("dense")[0, 1], compared.measure()[1, 0])


def test_mixing_passes_granger_test_but_is_rarely_significant():
    seeds = range(20)
    apart = simulated.false_share(lambda seed: scenes.network(seed, 10, 1, links=0).trials, seeds)
    assert apart["Granger alone"] <= 0.1
    mixed = simulated.false_share(lambda seed: scenes.mixed(seed, 10, 1, evoked=seed > 9), seeds)
    assert mixed["Granger alone"] >= 0.8
    assert mixed["real"] <= 0.1


def test_average_reference_drops_one_channel_with_a_reason():
    four = np.concatenate([TRIALS, chain(3)[0][:, :1]], axis=1)
    with pytest.warns(
        je.JaxeegWarning, match="row3 .a mix of the others: the 4 channels have rank 3"
    ):
        result = je.connectivity(four - four.mean(axis=1, keepdims=True), fs=200, order=2)
    assert (len(result.channels), result.checks["unstable"]) == (3, 0)


def test_the_rank_is_found_in_spite_of_spikes_and_of_rounding():
    signals = 20 * np.random.default_rng(0).standard_normal((5, 6000))
    rounded = (signals - signals.mean(axis=0)).round(1)
    signals[1, ::700] = 7e5
    for recording in (open_any(rounded, fs=200), open_any(signals, fs=200, reference="average")):
        with pytest.warns(je.JaxeegWarning, match="rank 4"):
            assert (
                drop_dependent_channels(cut_trials(recording, None, None, 103, 45)).trials.shape[1]
                == 4
            )


def test_low_order_and_evoked_response_give_warnings():
    times = np.arange(200) - 60
    wave = 150 * np.exp(-((times / 8) ** 2)) * np.sin(times / 2)
    evoked = TRIALS + np.array([wave, 0 * wave, np.roll(wave, 2)])
    assert real(je.connectivity(evoked, fs=200, order=2).links) == {("row0", "row1")}
    with pytest.warns(je.JaxeegWarning, match="evoked mean holds"):
        je.connectivity(evoked, fs=200, order=2, remove_evoked=False)
    echoed = TRIALS + 0.8 * np.roll(TRIALS, 6, axis=-1)
    with pytest.warns(je.JaxeegWarning, match="errors are not white"):
        je.connectivity(echoed, fs=200, order=2)


def test_evoked_mean_is_removed_for_events_between_samples():
    rng, times = np.random.default_rng(0), np.arange(500) / 1000
    onsets, signal = (
        1000 * np.arange(1, 31) + rng.integers(100, size=30),
        rng.standard_normal((2, 32_000)),
    )
    for onset in onsets:
        signal[:, onset : onset + 500] += 20 * np.sin(2 * np.pi * 10 * times) * np.hanning(500)
    cut = cut_trials(open_any(raw_of(10 * signal, 1000)), onsets / 1000, (0, 0.5), 100, 40)
    induced, _, share = remove_evoked(cut)
    assert share > 0.99
    assert np.nanstd(induced) < 1.3 * 10 * np.sqrt(0.1)


@pytest.mark.parametrize(
    "scene",
    [
        "overlap: 0.5 s apart, blocked",
        "overlap: Epochs 1 s apart, blocks of 5",
        "evoked wave",
        "evoked wave, overlapping",
    ],
)
def test_overlap_and_evoked_waves_make_no_link(scene):
    p_values = nulls.run_connectivity(nulls.SCENES["connectivity"][scene], np.random.default_rng(0))
    assert min(p_values.values()) > 0.02


def test_a_link_is_found_in_overlapping_trials():
    scene = nulls.RecordingScene((30, 30), interval=1, evoked=20, link=(0.2, 0.2))
    assert nulls.run_connectivity(scene, np.random.default_rng(0))["links"] < 0.01


@pytest.mark.parametrize("as_epochs", [False, True])
def test_overlapping_responses_are_removed_at_a_resampled_rate(as_epochs):
    rng, lags = np.random.default_rng(0), np.arange(125)
    onsets = 500 + np.cumsum(rng.integers(100, 300, 60))
    noise = 5 * rng.standard_normal((3, onsets[-1] + 1000))
    signals = noise.copy()
    for onset in onsets:
        signals[:2, onset + lags] += 15 * np.sin(2 * np.pi * 8 * lags / 250) * np.hanning(125)

    def compute_induced(values):
        if as_epochs:
            source = values[:, onsets[:, None] + np.arange(500)].swapaxes(0, 1)
        recording = open_any(source if as_epochs else values, fs=250)
        cut = cut_trials(recording, None if as_epochs else onsets / 250, (0, 2), 103, 45)
        positions = cut.timing.starts + cut.timing.jitter
        expected = np.diff(onsets) * cut.preprocessed.fs / 250
        np.testing.assert_allclose(np.diff(positions), expected, atol=0.3)
        return remove_evoked(cut).trials

    difference = compute_induced(signals) - compute_induced(noise)
    assert np.nanvar(difference[:, :2]) < 0.02 * np.var((signals - noise)[:2])


def test_an_evoked_response_is_detected_and_its_absence_too():
    rng, labels = np.random.default_rng(0), np.repeat(["a", "b"], 10)
    noises, wave = rng.standard_normal((40, 20, 3, 100)), np.zeros((20, 3, 100))
    wave[:10, 1, 40:50] = 2 * np.sin(np.arange(10))
    assert sum(has_evoked_response(noise, labels, 2) for noise in noises) <= 8
    assert all(has_evoked_response(noise + wave, labels, 2) for noise in noises)


def test_separate_epochs_are_not_taken_to_overlap():
    cut = cut_trials(open_any(TRIALS, fs=200), None, None, 200, 100)
    assert (np.diff(cut.timing.starts) == 200).all()


def test_a_continuous_recording_is_resampled_and_gets_an_order():
    weights = np.zeros((6000, 4, 2, 2))
    weights[:, 0], weights[3000:, 3, 1, 0] = np.diag([0.8, 0.6]), 0.3
    raw = raw_of(10 * scenes.simulate(np.random.default_rng(0), weights, 1)[0], 200)
    raw.set_annotations(mne.Annotations([5], [2], ["BAD"]))
    result = je.connectivity(raw, time_step=0.25)
    assert (round(result.fs), result.freqs[-1], result.order > 1) == (103, 45, True)
    link = result.band("alpha")[1, 0]
    assert link[result.times > 17].min() > 2 * link[result.times < 13].max()
    assert not result.samples[(result.times > 5.3) & (result.times < 6.7)].any()
    assert real(result.links) == {("C1", "C2")}


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 33, 400), {}, "at most 32 channels, not 33; choose some"),
        ((4, 1, 400), {}, "at least 2 usable channels"),
        ((4, 30, 400), {"order": 9}, "order=8 would work"),
        ((2, 6, 60), {"order": 8}, "need 240 .* have 104; order=3, or 2 channels"),
        ((9, 3, 200), {"order": 2.5}, "whole number"),
        ((9, 3, 200), {"measure": "granger"}, "must be one of gpdc"),
        ((9, 3, 200), {"window": (0, 3)}, "within the epochs: 0 to 0.995 s"),
        ((9, 3, 200), {"fmax": 150}, "too low for 150 Hz"),
        ((3, 2000), {"remove_evoked": True}, "needs trials"),
        ((3, 2000), {"window": (0, 1)}, "from events="),
        ((3, 2000), {"contrast": "a,b"}, "needs trials"),
        ((16, 20_000), {"order": 16, "time_step": 0.005}, "too fine .* would work"),
    ],
)
def test_invalid_input_raises_with_a_hint(shape, options, message):
    with pytest.raises(je.InputError, match=message):
        je.connectivity(20 * np.random.default_rng(0).standard_normal(shape), fs=200, **options)


def test_a_batch_joins_each_recordings_outflow(cli, tmp_path):
    (tmp_path / "study").mkdir()
    for seed in (1, 2):
        trials = epochs_of(chain(seed)[0], np.tile([1, 2], 20))
        trials.save(tmp_path / f"study/s{seed}-epo.fif", verbose="error")
    assert (
        cli(
            "batch",
            "connectivity",
            "study",
            "--order",
            2,
            "--events",
            "a",
            "--workers",
            1,
            "--out",
            "out",
        )[0]
        == 0
    )
    group = pd.read_csv("out/group.tsv", sep="\t")
    assert group.loc[group.groupby("recording")["beta"].idxmax(), "channel"].tolist() == ["C3"] * 2


def test_a_rats_s1_drives_the_rest_and_its_steep_response_is_no_spike(data):
    with pytest.warns(je.JaxeegWarning):
        rat = je.connectivity(
            whisker.trials_of(data / "whisker/RN060728A.mat")[..., 100:350], fs=2000, order=4
        )
    found = whisker.verdict(rat.band(whisker.BAND, "dc"), rat.times + 0.05)
    assert found["S1's outflow over the next largest"] > 1
    assert found["known targets among its first three"] == 2
    assert rat.samples[100:150].min() >= 70
