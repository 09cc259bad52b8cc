"""Results by stage, the user's own bands, and coupling."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxeeg as je
from experiments.accuracy import coupling
from jaxeeg.analysis.detection.tables import assign_stages, summarise_events
from jaxeeg.analysis.spindles.coupling import compute_slow_phase
from jaxeeg.preprocessing.pipeline import preprocess
from jaxeeg.preprocessing.staging import open_with_stages
from tests.support import eeg, write_csv

TIME, STAGES = np.arange(18_000) / 200, ["W", "N2", "N3"]
TONES = 20 * np.sin(2 * np.pi * TIME * np.repeat([10, 14, 2], 6000))
SIGNAL = TONES + eeg(90, alpha=0) / 10


def test_band_power_by_stage_in_the_users_own_bands(cli):
    write_csv("night.csv", SIGNAL, 200)
    pd.Series(STAGES).to_csv("stages.txt", index=False, header=False)
    flags = "--hypnogram", "stages.txt", "--bands", "slow=0.5:4,sigma=12:16", "--intervals"
    assert cli("analyze", "night.csv", *flags, "--process-noise", 1e-4)[0] == 0
    summary = pd.read_csv("results/summary.tsv", sep="\t").set_index("stage")
    assert list(summary)[:3] == ["channel", "slow", "sigma"]
    assert_allclose(
        summary[["slow", "sigma"]], [[67, 67], [0, 0], [0, 200], [200, 0]], atol=12
    )  # 2 s of 30 blur
    assert_allclose(summary["minutes"], [1.5, 0.5, 0.5, 0.5], atol=0.01)
    assert "sigma_low" in je.load("results").bands


def test_stages_leave_the_others_out():
    result = je.analyze(SIGNAL, fs=200, hypnogram=STAGES, stages="N2,REM", process_noise=1e-4)
    assert result.summary()["stage"].tolist() == ["all", "N2"]
    assert_allclose(result.summary()[["beta", "bad_percent"]], [[200, 0]] * 2, atol=9)
    assert np.isnan(result.power[..., result.times < 29]).all()
    alpha = je.detect_alpha(SIGNAL, fs=200, hypnogram=STAGES).summary().set_index("stage")
    assert_allclose(alpha["percent"], [33, 100, 0, 0], atol=4)


def test_detector_baseline_is_selected_stages_and_headline_covers_n2_and_n3():
    asleep = np.asarray(je.simulate.sleep_eeg(jax.random.key(0), 60).signal)
    signal = np.r_[np.random.default_rng(0).normal(0, 80, 24_000), asleep]
    stages = ["W"] * 4 + ["N2"] * 2
    whole, within = (
        je.detect_spindles(signal, fs=200, hypnogram=stages, stages=each) for each in (None, ["N2"])
    )
    alone = je.detect_spindles(asleep, fs=200).table["confidence"]
    assert_allclose(within.table["confidence"], alone, atol=0.005)
    assert_allclose(whole.table.query("stage == 'N2'")["confidence"], alone, atol=0.015)
    unstaged = je.detect_spindles(signal, fs=200).table.query("onset > 120")["confidence"]
    assert np.abs(unstaged.to_numpy() - alone).max() > 0.02
    assert "in N2: 6.00 a minute" in within.describe()
    assert f"in N2: {whole.summary()['density'].iloc[-1]:.2f} a minute" in whole.describe()


@pytest.mark.parametrize("phase", [-2.5, -1, 0, 2])
def test_the_slow_phase_is_that_of_a_cosine(phase):
    time = np.arange(2000) / 50 - 7
    signal = np.cos(2 * np.pi * 0.8 * time + phase) + np.sin(2 * np.pi * 13 * time)
    assert compute_slow_phase(signal, 350, 50) == pytest.approx(phase, abs=0.02)


def test_coupling_on_real_sleep_agrees_with_mnes_filter_and_hilbert(data):
    import mne
    from scipy.signal import hilbert

    signal, stages = coupling.staged(data)
    table = je.detect_spindles(signal, fs=100, hypnogram=stages, coupling=True).table
    slow = mne.filter.filter_data(
        signal, 100, 0.3, 1.5, l_trans_bandwidth=0.2, h_trans_bandwidth=0.2, verbose="error"
    )
    theirs = hilbert(slow)[np.round(100 * table["peak"]).astype(int)]
    assert np.median(np.abs(np.angle(theirs * np.exp(-1j * table["slow_phase"])))) < 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": "N2"}, "needs a hypnogram"),
        ({"hypnogram": STAGES, "stages": "N2,deep"}, "no stage deep, but W, N2, N3"),
        ({"hypnogram": [0, 2, 3], "stages": "N2"}, "stage_codes= names numbers"),
        ({"bands": "sigma=11-16"}, "must be like"),
        ({"bands": {"sigma": (16, 11)}}, "must rise"),
        ({"bands": {"time": (1, 4)}}, "cannot be named"),
        ({"bands": "a=1:2,a=3:4"}, "each once"),
        ({"bands": {"=1+1": (1, 4)}}, "start with a letter"),
        ({"bands": "gamma=30:45", "fmax": 40}, "spectrum ends at 40"),
        ({"bands": "ripple=80:250"}, "too low for 250"),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(je.InputError, match=message):
        je.analyze(SIGNAL, fs=200, **options)


def test_a_stages_power_does_not_depend_on_frames_that_span_several_stages(tmp_path):
    time, stages = np.arange(12_000) / 100, ["W", "N2", "N2", "N3"]
    signal = 20 * np.cos(20 * np.pi * time) * (time < 30) + np.random.default_rng(0).normal(
        0, 3, 12_000
    )
    fine, coarse = (
        je.analyze(signal, fs=100, hypnogram=stages, start=15, process_noise=1e-4, time_step=step)
        for step in (None, 60)
    )
    for result in (coarse, je.load(coarse.save(tmp_path / "out"))):
        pd.testing.assert_frame_equal(
            result.summary(), fine.summary(), rtol=1e-3, check_dtype=False
        )
        assert result.mean_spectrum("N3") == pytest.approx(fine.mean_spectrum("N3"), rel=1e-3)


def test_asymmetric_slow_waves_bias_rayleigh_test_but_not_surrogates():
    found = coupling.found_coupled(30, 600, 0, lopsided=0.7)
    assert found["ours"] < 15 < found["Rayleigh"]


@pytest.mark.parametrize("wander", [0, 0.3])
def test_coupling_is_found_with_its_phase_and_strength_also_on_a_regular_oscillation(wander):
    signal = coupling.simulated(np.random.default_rng(0), 600, 2, wander=wander)
    result = je.detect_spindles(signal, fs=50, coupling=True)
    row = result.summary().iloc[0]
    assert row["coupling_p"] < 0.01
    assert row["mean_slow_phase"] == pytest.approx(1, abs=0.25)
    assert row["coupling_strength"] == pytest.approx(special.i1(2) / special.i0(2), abs=0.1)
    assert f"peak at {np.degrees(row['mean_slow_phase']):+.0f}°" in result.describe()


def test_no_phase_is_stated_without_support_however_many_channels_share_the_spindles():
    rng = np.random.default_rng(0)
    signal = coupling.simulated(rng, 180, 0)
    result = je.detect_spindles(signal + rng.normal(0, 1, (12, 9000)), fs=50, coupling=True)
    assert result.summary()["mean_slow_phase"].isna().all()
    assert (result.summary()["coupling_p"] > 0.05).all()
    assert "No preferred phase of the slow oscillation shows in the 30 on" in result.describe()
    assert "°" not in result.describe()


def test_coupling_covers_headline_stages_and_is_nan_with_few_spindles(tmp_path):
    """Neither N2 nor N3 has enough spindles alone. In N1 they come at the opposite phase."""
    signal = coupling.simulated(np.random.default_rng(0), 240, 20)
    signal[3000:] *= -1
    stages = ["N2", "N3", *["N1"] * 6]
    found = je.detect_spindles(signal, fs=50, hypnogram=stages, coupling=True)
    result = je.load(found.save(tmp_path))
    summary = result.summary().set_index("stage").iloc[:, -3:]
    assert summary.loc[["N2", "N3"]].isna().all(axis=None)
    assert summary["mean_slow_phase"]["N1"] == pytest.approx(1 - np.pi, abs=0.25)
    assert result.busiest()["count"] == 10
    assert result.busiest()["mean_slow_phase"] == pytest.approx(1, abs=0.3)

    few = je.detect_spindles(signal[:1500], fs=50, coupling=True)
    assert "Coupling is not tested" in je.render_report(few)
    earlier = {name: table for name, table in result.tables.items() if name != "coupling"}
    earlier["summary"] = earlier["summary"].drop(columns="coupling_p")
    assert "before coupling was tested" in je.render_report(
        dataclasses.replace(result, tables=earlier)
    )


def test_the_mean_interval_is_between_onsets_with_no_gap_or_other_stage_between():
    signal = eeg(120)
    signal[3400:3600] = np.nan
    recording, sleep = open_with_stages(signal, {"fs": 200, "hypnogram": ["N2", "W", "N2", "N2"]})
    conditioned = preprocess(recording, 50, 20).select_stages(sleep)
    table = pd.DataFrame({"onset": [2.0, 6, 22, 28, 61, 81], "channel": conditioned.channels[0]})
    table = assign_stages(table.assign(duration=1.0, frequency=13.0, amplitude=20.0), conditioned)
    intervals = summarise_events(table, conditioned, ()).set_index("stage")["mean_interval"]
    assert_allclose(
        intervals[["all", "N2", "W"]], [(4 + 6 + 33 + 20) / 4, (4 + 6 + 20) / 3, np.nan]
    )


@pytest.mark.parametrize("method", ["smoother", "bandpass"])
@pytest.mark.parametrize("labels", [("W", "N2"), (5, 2)])
def test_no_wake_changes_the_count_in_real_n2(data, method, labels):
    night = je.read(data / "staged/segment_data.csv", fs=100)
    stages = je.read_hypnogram(data / "staged/segment_stages.csv", night).query("stage == '2'")
    onset = round(100 * stages["onset"][stages["duration"].idxmax()])
    asleep = night.get_data(units="uV")[0, onset : onset + 60_000]
    rest = je.read(data / "eegmmidb/S001R02.edf", channels="O1", stop=60).resample(100)
    counts = []
    for minutes in (0, 20):
        signal = np.r_[np.tile(rest.get_data(units="uV")[0], minutes), asleep]
        hypnogram = np.repeat(labels, [2 * minutes, 20]).tolist()
        found = je.detect_spindles(signal, fs=100, hypnogram=hypnogram, method=method)
        counts.append((found.table["stage"] == str(labels[1])).sum())
    assert counts[0] > 15
    assert counts[1] == pytest.approx(counts[0], rel=0.1)


@pytest.mark.parametrize("labels", [("W", "N2"), ("Wake", "NREM"), (5, 2)])
def test_spindles_right_after_high_amplitude_wake_keep_their_confidence(labels):
    asleep = np.asarray(je.simulate.sleep_eeg(jax.random.key(0), 60).signal)
    signal = np.r_[eeg(60, alpha=40) * 5, asleep]
    expected = je.detect_spindles(asleep, fs=200).table
    table = je.detect_spindles(signal, fs=200, hypnogram=np.repeat(labels, 2)).table
    actual = table[table["stage"] == str(labels[1])]
    assert_allclose(actual["onset"] - 60, expected["onset"], atol=0.05)
    assert_allclose(actual["confidence"], expected["confidence"], atol=0.01)
