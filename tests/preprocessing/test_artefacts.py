"""Blinks, muscle and loud stretches."""

import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from experiments.accuracy import artefacts as accuracy
from jaxeeg.preprocessing.artefacts import find_artefacts
from jaxeeg.preprocessing.loading import open_any
from tests.support import eeg, raw_of

CLEAN = np.array([eeg(60, 160, seed) for seed in range(7)])
COMPARED = ("ours", "EOGRegression")
QUICK = {"process_noise": 1e-4}


@pytest.mark.parametrize(("case", "ratio"), [({}, 1), ({"roving": 40.0}, 1), ({"drift": 0.5}, 0.6)])
def test_the_canceller_beats_a_regression_and_leaves_alpha(case, ratio):
    cleaned = accuracy.cleaned_both_ways(accuracy.contaminated(CLEAN[:6], CLEAN[6], 160, 0, **case))
    ours, theirs = (accuracy.scores(cleaned[name], CLEAN[:6], 160) for name in COMPARED)
    assert ours["delta"] < 15
    assert ours["alpha"] < 1
    assert ours["error"] < ratio * theirs["error"]


def test_eog_canceller_beats_regression_on_real_eeg(data):
    scores = accuracy.on_person(data / "eegmmidb/S001R02.edf", 0, drift=0.5)
    ours, theirs = (scores[name] for name in COMPARED)
    assert ours["delta"] < 15
    assert ours["error"] < 0.6 * theirs["error"]


def test_frontal_channel_as_eog_cancels_blinks_but_not_alpha():
    shared = CLEAN[:6] / 2 + CLEAN[6]
    raw = accuracy.contaminated(shared, CLEAN[6], 160, 0, leak=1.0, name="Fpz")
    recording = open_any(raw, channels=list(accuracy.SPREAD), eog="Fpz")
    found = accuracy.scores(recording.load(), shared, 160)
    assert max(found["delta"], 3 * found["alpha"]) < 15
    assert_allclose(recording.fetch(3001, 3500), recording.load()[:, 3001:3500], atol=1e-6)


def test_artefacts_are_shown_and_not_featured_but_stay_unless_rejected():
    rng, signals = np.random.default_rng(0), CLEAN[:3] * np.array([[0.8], [0.8], [0.84]])
    blinks = np.exp(-(((np.arange(9600)[:, None] / 160 - np.arange(2, 59, 4)) / 0.05) ** 2) / 2)
    signals[0] += 900 * blinks.sum(axis=1)
    signals[1, 3200:3680] += 120 * rng.standard_normal(480)
    raw = raw_of(signals, 160, ["Fp1", "T7", "O1"])
    with pytest.warns(je.JaxeegWarning, match="15 blinks and 1 muscle burst.*eog=.*reject="):
        result = je.analyze(raw, **QUICK)
    assert result.artefacts.groupby(["channel", "kind"]).size().to_dict() == {
        ("Fp1", "blink"): 15,
        ("T7", "muscle"): 1,
    }
    assert not len(result.bad)
    assert result.summary()["alpha"].argmax() != 2
    assert "power: O1" in result.describe()

    with warnings.catch_warnings():
        warnings.simplefilter("error", je.JaxeegWarning)
        rejected = je.analyze(raw, reject=300, **QUICK)
    assert rejected.bad.groupby(["channel", "reason"]).size().to_dict() == {
        ("Fp1", "loud"): 15,
        ("T7", "loud"): 1,
    }
    assert_allclose(rejected.summary()["delta"][0], rejected.summary()["delta"][1], rtol=0.3)


def test_line_noise_and_drift_are_not_rejected():
    time = np.arange(9600) / 160
    signal = CLEAN[0] + 400 * np.sin(2 * np.pi * 50 * time) + 500 * time
    marks = open_any(signal, fs=160, reject=300).annotations
    assert [mark for mark in marks if 3 < mark.onset < 57] == []


@pytest.mark.parametrize("fault", [1500 * np.exp(-np.arange(400) / 80), [50_000.0]])
def test_a_fault_of_the_eye_channel_alone_stays_out_of_the_eeg(fault):
    raw = accuracy.contaminated(CLEAN[:6], CLEAN[6], 160, 0)
    before, sound = 1e6 * raw.get_data()[0], open_any(raw, eog="VEOG").load()[0]
    raw[6, 4850 : 4850 + len(fault)] = raw[6, 4850 : 4850 + len(fault)][0] + 1e-6 * np.array(fault)
    errors = np.abs(open_any(raw, eog="VEOG").load()[0] - sound)
    assert (errors < np.abs(before - sound) + 25).all()  # at worst, a blink near it is left
    assert errors[:4000].max() < 25


def test_inactive_eog_cancels_nothing_and_dead_eog_warns():
    raw = raw_of([CLEAN[0], 0.3 * CLEAN[0] + 0.3 * CLEAN[1]], 160, ["Fz", "VEOG"])
    with pytest.warns(je.JaxeegWarning, match="no blink or eye movement stands out in VEOG"):
        assert_allclose(open_any(raw, eog="VEOG").load()[0], CLEAN[0])
    raw = accuracy.contaminated(CLEAN[:6], CLEAN[6], 160, 0)
    raw[6, 4800:] = 0
    with pytest.warns(je.JaxeegWarning, match=r"VEOG is missing or dead 5\d% of the time"):
        open_any(raw, eog="VEOG")


def test_a_lost_sample_a_dead_second_eye_channel_and_epochs_leave_blinks_cancelled():
    blinks = 200 * np.exp(-0.5 * ((np.arange(9600) / 160 % 2 - 1) / 0.07) ** 2)
    eyes = np.array([blinks, np.roll(blinks, 100)]) + 0.1 * CLEAN[1:3]
    eyes[0, 162], eyes[1, 4800:] = np.nan, 0
    raw = raw_of([CLEAN[0] + blinks / 2, *eyes], 160, ["Fz", "VEOG", "HEOG"])
    with pytest.warns(je.JaxeegWarning, match="HEOG is missing or dead"):
        assert np.abs(open_any(raw, eog="VEOG,HEOG").load()[0] - CLEAN[0]).max() < 25
    with warnings.catch_warnings(action="error", category=je.JaxeegWarning):
        epochs = mne.make_fixed_length_epochs(raw, 2, preload=True, verbose="error")
        assert np.abs(open_any(epochs, eog="VEOG").load()[0] - CLEAN[0]).max() < 25


TIME = np.arange(24_000) / 400
DURING = (TIME % 20 > 8) & (TIME % 20 < 14)


def spike_and_wave(rate, width):
    """Three runs of 6 s, which vary from cycle to cycle."""
    rng = np.random.default_rng(0)
    onsets = np.cumsum(rng.normal(1, 0.06, round(60 * rate)) / rate)
    lags = TIME[:, None] - onsets[(onsets % 20 > 8) & (onsets % 20 < 14)]
    spikes = np.exp(-((lags / width) ** 2) / 2) @ rng.uniform(300, 500, lags.shape[1])
    return -spikes - 200 * np.exp(-(((lags * rate - 0.45) / 0.17) ** 2) / 2).sum(axis=1)


def emg():
    sections = dsp.butter(2, [20, 150], "band", fs=400, output="sos")
    return 250 * DURING * dsp.sosfilt(sections, np.random.default_rng(1).normal(size=len(TIME)))


def labelled(added, fs):
    """The seconds of each kind of artefact on a frontal channel, at the rate of an analysis."""
    drift = dsp.butter(2, 0.3, "highpass", fs=400, output="sos")
    signal = dsp.resample_poly(dsp.sosfiltfilt(drift, added + eeg(60, 400) / 2), fs, 400)
    found = find_artefacts(open_any(raw_of([signal], fs, ["Fp1"])), ["Fp1"], [signal], fs)
    return found.table.groupby("kind")["duration"].sum().to_dict()


@pytest.mark.parametrize("fs", [50, 80, 200])
@pytest.mark.parametrize(("rate", "width"), [(3, 0.004), (3, 0.008), (2.5, 0.006), (4, 0.005)])
def test_spike_and_wave_is_not_muscle_but_muscle_on_top_of_it_is(fs, rate, width):
    assert "muscle" not in labelled(spike_and_wave(rate, width), fs)
    assert labelled(spike_and_wave(rate, width) + 2 * emg(), fs)["muscle"] > 15


def test_the_waves_of_a_run_of_spikes_are_no_blinks():
    assert labelled(spike_and_wave(3, 0.008), 80) == {}


@pytest.mark.parametrize("fs", [50, 80, 200])
@pytest.mark.parametrize(("rate", "size", "least"), [(3, 200, -1), (1.6, 100, 0), (5, 20, 0)])
def test_muscle_is_found_on_slow_waves_in_chewing_and_in_tremor(fs, rate, size, least):
    wave = np.sin(2 * np.pi * rate * TIME)
    assert labelled(emg() * (wave >= least) + size * wave * DURING, fs)["muscle"] > 15


def test_real_muscle_in_a_seizure_is_found(data):
    """The burst is model-labelled, from a plot."""
    table = je.detect_alpha(data / "seizures/PN00-1_seizure.edf", channels="T3").artefacts
    assert ((table["onset"] < 8) & (table["onset"] + table["duration"] > 9))[
        table["kind"] == "muscle"
    ].any()
