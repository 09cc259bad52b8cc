"""The spectrum in every band: known truth, leakage, intervals and the alpha peak."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from experiments.accuracy import bands, intervals, maps, scenes
from tests.support import BANDS, eeg


def assert_no_leak(traces):
    limits = {"tone: delta": 0.5, "tone: beta": 0.3, "blinks: alpha": 0.7, "blinks: beta": 0.3}
    found = bands.leakage(traces)["jaxeeg"]
    assert {name: found[name]["max"] for name in limits if found[name]["max"] > limits[name]} == {}


def test_error_is_below_best_unsmoothed_multitaper():
    found = bands.known_truth(scenes.switching, runs=4)
    ours, rival = found["jaxeeg"], found["plain multitaper, best bands"]
    assert ours["map"] <= 0.68 * found["plain multitaper, best map"]["map"]
    assert ours["bands"] <= rival["bands"]
    assert all(ours[band] <= 1.2 * rival[band] for band in maps.BANDS)


@pytest.mark.parametrize("kind", scenes.HELD_OUT[:4], ids=lambda kind: kind.__name__)
def test_accuracy_on_held_out_signal_types(kind):
    found = bands.known_truth(kind, runs=1)
    assert found["jaxeeg"]["map"] <= 0.88 * found["plain multitaper, best map"]["map"]


def test_stationary_band_power_matches_best_unsmoothed_multitaper():
    found = bands.known_truth(scenes.steady, runs=2)
    assert found["jaxeeg"]["bands"] <= found["plain multitaper, best bands"]["bands"]


def test_long_means_apply_only_to_stationary_frequencies_and_preserve_mean(monkeypatch):
    signal, time = scenes.steady(np.random.default_rng(0)).signal, np.arange(19200) / 160
    signal = signal + 10 * np.sin(2 * np.pi * 22 * time) * (time % 8 < 4)
    signal[5000:6000] = np.nan
    result = je.analyze(signal, fs=160)
    shares = result.details["steady"][0]
    assert shares[result.freqs == 22] == 0 < shares[result.freqs < 13].mean() - 0.3
    assert not je.analyze(signal, fs=160, time_resolution=1).details["steady"].any()
    monkeypatch.setattr("jaxeeg.analysis.spectrum.stationarity._MAX_LONG_MEAN_WEIGHT", 0)
    plain = je.analyze(signal, fs=160).power
    assert np.array_equal(np.isnan(plain), np.isnan(result.power))
    assert_allclose(np.nanmean(result.power, -1), np.nanmean(plain, -1), rtol=1e-3)


def test_tone_and_blinks_do_not_affect_other_bands():
    assert_no_leak([bands.Trace("", eeg(60, 160), 160)])


def test_tone_and_blinks_do_not_affect_other_bands_of_real_eeg(data):
    assert_no_leak(list(bands.motor_traces(data, ("O2",))))


def test_every_band_of_real_eeg_follows_the_classic_methods(data):
    table = bands.real_eeg(data).groupby(["group", "band"]).mean()
    assert len(table) == 20
    assert table["r"].min() >= 0.8
    assert table["over_welch"].between(0.8, 1.2).all()
    found = bands.delta_with_gamma(data)
    assert found["jaxeeg"] == pytest.approx(found["band-pass"], abs=0.1)
    assert found["jaxeeg"] < -0.2


@pytest.mark.parametrize(
    "kind", [scenes.switching, scenes.bursts, scenes.sleep], ids=lambda kind: kind.__name__
)
def test_intervals_have_90_percent_coverage(kind):
    shares = pd.Series(intervals.scene_coverage(kind))
    assert shares[BANDS].between(0.85, 0.95).all(), shares
    assert 0.75 <= shares["alpha_peak"] <= 0.95


def test_intervals_contain_estimate_and_leave_it_unchanged(cli):
    signal = eeg(70, 100)
    signal[3000:3200] = np.nan
    np.save("rest.npy", signal)
    assert cli("analyze", "rest.npy", "--fs", 100, "--intervals")[0] == 0
    result = je.load("results")
    assert_allclose(result.power, je.analyze("rest.npy", fs=100).power, rtol=1e-4)
    for name in [*BANDS, "alpha_peak"]:
        assert result.bands[f"{name}_low"].isna().equals(result.bands[name].isna())
        assert result.bands.dropna().eval(f"{name}_low <= {name} <= {name}_high").all()
    assert "90% intervals" in Path("results/report.html").read_text()


def test_the_summary_has_an_alpha_peak_only_where_there_is_one():
    keys, time = jax.random.split(jax.random.key(0), 16), np.arange(4800) / 160
    signals = 20 * np.array([je.simulate.coloured_noise(key, 4800, 160) for key in keys])
    for row, frequency in enumerate((7.4, 12.6, 6.85, 13.1)):
        signals[row] += 10 * np.sin(2 * np.pi * frequency * time)
    peaks = je.analyze(signals, fs=160).summary()["alpha_peak"]
    assert_allclose(peaks, [7.4, 12.6] + [np.nan] * 14, atol=0.1)


def test_real_open_eyes_have_no_alpha_peak(data):
    opened, closed = (
        je.analyze(data / f"eegmmidb/S001R0{run}.edf", channels="O1").describe() for run in (1, 2)
    )
    assert "peak" not in opened
    assert "peak at 10." in closed
