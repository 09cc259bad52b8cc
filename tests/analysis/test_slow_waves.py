"""Slow waves, automatic stages and a night's statistics."""

import sys

import edfio
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from experiments.accuracy import sleep as accuracy
from tests.support import eeg, raw_of, write_csv

FS = 100
TIME = np.arange(120 * FS) / FS


def waves(size=50, frequency=0.8):
    return -size * np.sin(2 * np.pi * frequency * TIME)


@pytest.mark.parametrize("frequency", [0.6, 1.2])
def test_a_sines_measures(frequency):
    found = je.detect_slow_waves(waves(50, frequency) + 5000, fs=FS, start=10)
    table = found.table.query("30 <= onset + 0.1 < 90")
    assert_allclose(table["onset"], 30 + np.arange(60 * frequency) / frequency, atol=0.005)
    assert_allclose(table["trough"] - table["onset"], 0.25 / frequency, atol=0.005)
    wanted = [1 / frequency, 100, 50, 50 * 4 * frequency]
    assert_allclose(table[["duration", "amplitude", "depth", "slope"]] / wanted, 1, rtol=0.02)


def test_each_criterion_applies_and_bad_interval_contains_no_wave():
    signal = waves()
    signal[6000:6100] = np.nan
    table = je.detect_slow_waves(signal, fs=FS).table
    assert 90 <= len(table) <= 94
    assert not table["trough"].between(59.5, 61.5).any()
    limits = {
        "threshold": 120,
        "largest": 80,
        "trough": (60, 200),
        "crest": (0, 35),
        "down": (0.8, 2),
        "up": (0.1, 0.4),
    }
    for name, value in limits.items():
        found = je.detect_slow_waves(signal, fs=FS, **{name: value})
        assert (len(found), "none met" in found.describe()) == (0, True), name


def test_a_percentile_has_no_unit_and_is_of_deep_sleep():
    signal = eeg(120, FS) * np.where(TIME < 60, 3, 1)
    small, large = (
        je.detect_slow_waves(
            signal * scale, fs=FS, unit="uV", percentile=share, hypnogram=["W", "W", "N2", "N3"]
        )
        for scale, share in ((0.1, 75), (10, 0))
    )
    deep = large.table.query("stage != 'W'")
    assert_allclose(
        small.table.query("stage != 'W'")["onset"],
        deep["onset"][deep["amplitude"] >= deep["amplitude"].quantile(0.75)],
        atol=1e-3,
    )


def test_spindles_are_coupled_to_the_waves_that_they_lie_on():
    since = TIME % 5 - 2.5
    spindles = 25 * np.sin(2 * np.pi * 13 * TIME) * np.exp(-((since / 0.35) ** 2))
    slow = (
        90 * np.cos(2 * np.pi * 0.8 * since) * np.exp(-(((since + 0.3) / 0.9) ** 2)) * (TIME < 90)
    )
    found = je.detect_slow_waves(spindles + slow + eeg(120, FS, alpha=0) / 3, fs=FS, coupling=True)
    row = found.summary().iloc[0]
    assert (row["spindles"], row["coupled_percent"], row["coupling_p"]) == (24, 75, 0.001)
    assert row["mean_slow_phase"] == pytest.approx(0, abs=0.2)
    assert_allclose((found.spindles["peak"] - found.spindles["wave"])[:18], 0.6, atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 400}, "below largest=350"),
        ({"band": (2, 1)}, "band= must rise"),
        ({"hypnogram": ["W"] * 4, "stages": "N3"}, "no stage N3"),
        ({"hypnogram": "auto", "fs": 400}, "needs 60 s"),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(je.InputError, match=message):
        je.detect_slow_waves(waves(), **{"fs": FS} | options)


def test_night_without_sleep_is_reported():
    found = je.detect_slow_waves(waves(), fs=FS, hypnogram=["W"] * 4)
    assert "no N2 or N3" in found.describe()
    assert found.tables["sleep"].loc[0, ["total_sleep", "efficiency"]].tolist() == [0, 0]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "yasa", None)
    with pytest.raises(je.InputError, match="pip install yasa"):
        je.detect_slow_waves(waves(), fs=FS, hypnogram="auto")


def test_statistics_equal_yasas():
    import yasa

    for seed in range(3):
        night = yasa.simulate_hypnogram(tib=240, seed=seed)
        ours = (
            je.detect_slow_waves(np.resize(eeg(60, 10), 144_000), fs=10, hypnogram=night)
            .tables["sleep"]
            .iloc[0]
        )
        theirs = pd.Series(night.sleep_statistics())
        theirs["Lat_REM"] -= theirs["SOL"]
        pairs = "time_in_bed TIB sleep_period SPT total_sleep TST efficiency SE sleep_latency SOL waso WASO "
        names = (
            pairs + "rem_latency Lat_REM W_minutes WAKE N3_minutes N3 REM_percent %REM"
        ).split()
        assert_allclose(ours[names[::2]], theirs[names[1::2]], atol=1e-3)


def test_automatic_stages_are_yasas_on_the_central_channel_and_the_eyes(tmp_path):
    import yasa

    names = ["O1", "C4", "EOG left", "EMG chin", "EMG leg"]
    signals = np.array([eeg(330, FS, seed, 20 * (seed % 2)) for seed in range(5)])
    signals[1] += np.resize(waves(80), 33_000) * (np.arange(33_000) > 15_000)
    raw = raw_of(signals, FS, names)
    found = je.detect_slow_waves(raw, channels="O1", start=45, hypnogram="auto")
    assert found.settings["inferred"][0].endswith("on C4, EOG left, EMG chin")
    # YASA's filter leaves the end samples at 0 but for rounding, and it counts their signs. So it gets
    # the same bits as from us: volts that have been µV.
    same = raw_of(raw.get_data() * 1e6, FS, names)
    theirs = yasa.SleepStaging(same, "C4", eog_name="EOG left", emg_name="EMG chin").predict()
    stages = found.tables["hypnogram"]
    assert stages["stage"].tolist() == theirs.hypno.str.replace("WAKE", "W").tolist()
    assert_allclose(stages["confidence"], theirs.proba.max(axis=1), atol=1e-9)
    assert "The stages are automatic" in (found.save(tmp_path) / "report.html").read_text()
    assert je.read_hypnogram(tmp_path / "hypnogram.tsv", raw).equals(
        stages.drop(columns="confidence")
    )
    signals[1, 3000:6000] = 0
    again = je.detect_slow_waves(raw_of(signals[1], FS), settings=found).tables["hypnogram"]
    assert (again["stage"] == "?").tolist() == [False, True, *[False] * 9]


def test_real_waves_agree_with_yasa_and_stages_with_the_scorer(data):
    night, *others = accuracy.nights(data)
    for each in (night, *others[:2]):
        scores = accuracy.slow_waves(each)
        assert (scores["f1"] > 0.9, scores["amplitude_off_percent"] < 1) == (True, True)
    assert accuracy.agreement(accuracy.staged(night))["kappa"] > 0.7


def test_a_batch_stages_each_night_and_joins_their_statistics(cli, monkeypatch):
    monkeypatch.setattr("jaxeeg.render_report", lambda result: result.describe())
    for name, seconds in (("long", 120), ("short", 60)):
        write_csv(f"{name}.csv", (waves() + eeg(120, FS))[: seconds * FS], FS)
    assert (
        cli("batch", "slow-waves", "long.csv", "short.csv", "--hypnogram", "auto", "--workers", 1)[
            0
        ]
        == 0
    )
    assert pd.read_csv("results/sleep.tsv", sep="\t")["time_in_bed"].tolist() == [2, 1]
    assert (
        je.read_hypnogram("results/long/hypnogram.tsv", waves()[:1500], fs=FS)["onset"].max() == 90
    )


def simulate_background(seconds):
    """In µV, with a spectrum that is flat below 1 Hz and falls as 1/f² above, like that of N2."""
    noise = np.random.default_rng(0).normal(0, 200, seconds * FS)
    return dsp.lfilter(*dsp.butter(1, 1, fs=FS), noise)


@pytest.mark.parametrize("order", [1, 4])
def test_unstated_high_pass_is_refused_unless_the_criteria_are_relative(order):
    background = simulate_background(3600)
    mild, strong = (
        dsp.lfilter(*dsp.butter(order, cutoff, "highpass", fs=FS), background)
        for cutoff in (0.16, 1.0)
    )
    expected_count = len(je.detect_slow_waves(background, fs=FS))
    assert len(je.detect_slow_waves(mild, fs=FS)) == pytest.approx(expected_count, rel=0.15)
    with pytest.raises(je.InputError, match="spectrum shows a high-pass"):
        je.detect_slow_waves(strong, fs=FS)
    assert len(je.detect_slow_waves(strong, fs=FS, percentile=75)) > 100


def test_stated_high_pass_skips_its_channel_or_is_refused(tmp_path):
    signals = [
        edfio.EdfSignal(waves(), FS, label=label, physical_dimension="uV", prefiltering=text)
        for label, text in (("C3", "HP:0.5Hz"), ("C4", "HP:0.3Hz"))
    ]
    edfio.Edf(signals).write(tmp_path / "night.edf")
    with pytest.warns(je.JaxeegWarning, match=r"skipped C3 \(a high-pass filter at 0\.5 Hz"):
        assert je.detect_slow_waves(tmp_path / "night.edf").channels == ["C4"]
    with pytest.raises(je.InputError, match=r"high-pass filter at 0\.5 Hz"):
        je.detect_slow_waves(tmp_path / "night.edf", channels="C3")
