"""Hum, drift, bad stretches and ends, as they show in the spectrum."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from experiments.accuracy import scenes
from tests.support import BANDS, SIGNAL, eeg, raw_of


@pytest.mark.parametrize(
    ("fs", "mains"),
    [(100, 0), (100, 50), (100, 60), (128, 50), (250.2, 60), (1000, 50), (5000, 60)],
)
def test_any_rate_with_or_without_line_noise(clean, fs, mains):
    signal = eeg(40, fs)
    signal += 100 * np.cos(2 * np.pi * mains * np.arange(len(signal)) / fs + 0.4)
    assert_allclose(je.analyze(signal, fs=fs).summary()[BANDS], clean.summary()[BANDS], rtol=0.1)


def test_line_noise_inside_the_band_is_removed():
    signal = eeg(40, 200) + np.random.default_rng(0).standard_normal(8000) * 5
    hum = 100 * np.sin(2 * np.pi * 50.03 * np.arange(8000) / 200)
    without, with_hum = (
        je.analyze(x, fs=200, fmax=70).band_power(45, 55).mean() for x in (signal, signal + hum)
    )
    assert with_hum == pytest.approx(without, rel=0.2)


def test_offset_and_drift_change_nothing(clean):
    time = np.arange(8000) / 200
    drift = 60_000 + 80 * time + 500 * np.sin(2 * np.pi * 0.03 * time) + 1000 * np.exp(-time / 10)
    assert_allclose(
        je.analyze(SIGNAL + drift, fs=200).summary()[BANDS], clean.summary()[BANDS], rtol=0.03
    )


@pytest.mark.parametrize("reason", ["spike", "step", "flat", "railed", "missing", "BAD_move"])
def test_bad_intervals_are_masked_and_do_not_spread(clean, reason):
    signal, stretch = SIGNAL.copy(), slice(4000, 4200)
    if reason == "spike":
        signal[4100] = 700_000
    elif reason == "step":
        signal[4100:] += 50_000
    elif reason == "railed":
        signal[stretch] = np.clip(100 * signal[stretch], -400, 400)
    else:
        signal[stretch] = {"flat": 0.0, "missing": np.nan}.get(reason, 10 * signal[stretch])
    raw = raw_of(signal, 200)
    if reason == "BAD_move":
        raw.set_annotations(mne.Annotations([20], [1], [reason]))
    result = je.analyze(raw)

    assert_allclose(raw.get_data()[0] * 1e6, signal)
    assert raw.info["bads"] == [] and len(raw.annotations) == (reason == "BAD_move")
    assert reason.replace("step", "spike") in set(result.bad["reason"])
    assert result.bad["onset"].between(19.6, 21).all()
    assert np.isnan(result.power[0, :, 205]).all()
    assert np.nanmax(result.band_power(0, 35)) < 1.3 * clean.band_power(0, 35).max()
    far = np.abs(clean.times - 20.5) > 3.5
    assert_allclose(result.band_power(7, 13)[0, far], clean.band_power(7, 13)[0, far], rtol=0.05)


def test_a_burst_in_silence_is_no_spike():
    time = np.arange(2000) / 100
    signal = np.random.default_rng(0).standard_normal(2000) + 80 * np.sin(2 * np.pi * 13 * time) * (
        np.abs(time - 10) < 0.5
    )
    assert je.analyze(signal, fs=100).bad.empty


def test_real_spikes_and_trailing_zeros_are_found(data):
    from jaxeeg.analysis.overview import create_overview

    bad = pd.DataFrame(
        create_overview(data / "eye_state/EEG_Eye_State.arff", fs=128)["bad_stretches"]
    )
    centres = (bad["onset"] + bad["duration"] / 2) * 128
    assert set((centres / 10).round()) == {90, 1039, 1151, 1318}
    zeros = pd.DataFrame(create_overview(data / "eegmmidb/S001R02.edf")["bad_stretches"])
    assert len(zeros) == 64
    assert (zeros["onset"] > 59).all()


def test_dead_channels_are_reported_and_change_no_other(clean):
    raw = raw_of([np.full(8000, np.nan), SIGNAL, np.full(8000, 7.0), SIGNAL], 200)
    raw.info["bads"] = ["C4"]
    with pytest.warns(je.JaxeegWarning, match="skipped C1 .missing"):
        result = je.analyze(raw)
    assert [reason.split()[0] for reason in result.skipped.values()] == [
        "missing,",
        "flat,",
        "marked",
    ]
    assert_allclose(result.power, clean.power, rtol=1e-4)


def background(fs, seconds=30):
    scene = scenes.render(np.random.default_rng(0), [scenes.Part(scenes.background())], fs)
    return scene.signal[: seconds * fs]


def test_high_amplitude_rhythm_leaks_into_no_band_even_at_the_ends():
    time = np.arange(7500) / 250
    quiet = background(250)
    loud = quiet + 1500 * np.sin(2 * np.pi * 7.6 * time + np.sin(time) + 1)
    result = je.analyze([quiet, loud], fs=250, unit="uV")
    assert result.band_power(5, 10)[1].mean() == pytest.approx(1500**2 / 2, rel=0.1)
    for band, at_an_end in (((0.5, 4), 12), ((13, 30), 2), ((30, 35), 2)):
        without, beside = result.band_power(*band)
        assert beside.mean() == pytest.approx(without.mean(), rel=0.2)
        assert (beside / without).max() < at_an_end


@pytest.mark.parametrize(
    ("fs", "mains", "fmax"), [(250, 59.93, None), (128, 50, None), (2048, 50, None), (500, 60, 70)]
)
def test_strong_line_noise_does_not_leak_at_ends_or_gaps(fs, mains, fmax):
    signal, time = background(fs), np.arange(30 * fs) / fs
    signal[10 * fs : 12 * fs] = signal[15 * fs] = signal[20 * fs : round(20.1 * fs)] = np.nan
    hums = [2000 * np.sin(2 * np.pi * mains * time + phase) for phase in (0, 1.5)]
    result = je.analyze(signal + np.array([0 * time, *hums]), fs=fs, fmax=fmax, unit="uV")
    for band in ((0.5, 13), (13, 30)):
        clean, *others = result.band_power(*band)
        assert_allclose(others, [clean, clean], rtol=0.1)


@pytest.mark.parametrize("place", [0, 1, 2499, 3000, 7498, 7499])
def test_an_outlier_at_an_end_or_beside_a_gap_is_masked(place):
    signals = np.stack([background(250)] * 2)
    signals[:, 2500:3000], signals[1, place] = np.nan, 3000
    result = je.analyze(signals, fs=250)
    assert result.bad.query("reason == 'spike'")["channel"].tolist() == ["row1"]
    assert_allclose(*result.summary()[BANDS].to_numpy(), rtol=0.05)
