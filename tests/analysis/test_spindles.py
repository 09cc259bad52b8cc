"""The spindle detectors, their statistics and their training."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from experiments.accuracy import rats
from experiments.accuracy import spindles as accuracy
from jaxeeg.io.annotations.loading import read_hypnogram
from jaxeeg.preprocessing.intervals import create_interval_mask, find_runs, get_event_intervals
from tests.support import raw_of, write_csv

KEY = jax.random.key(0)
SIGNAL, ACTIVE = (np.asarray(part) for part in je.simulate.sleep_eeg(KEY))
MARKS = np.c_[find_runs(ACTIVE)[:, 0], np.diff(find_runs(ACTIVE))] / 200


@pytest.fixture(scope="module")
def found():
    return je.detect_spindles(SIGNAL, fs=200)


def test_dreams_leave_one_subject_out(data):
    scores = accuracy.smoother_and_baseline(data, accuracy.held_out_settings(data))
    assert scores["smoother"]["f1"] >= 0.70
    assert scores["smoother"]["f1"] > scores["rms_baseline"]["f1"]


def test_both_spindles_of_n2_and_none_in_n3(data):
    n2 = je.detect_spindles(data / "yasa/data_N2_spindles_15sec_200Hz.txt", fs=200)
    assert je.score_events(n2, [[3.3, 0.8], [13.1, 0.8]]).measures["f1"] == 1
    assert len(je.detect_spindles(data / "yasa/data_N3_no-spindles_30sec_100Hz.txt", fs=100)) == 0


@pytest.mark.parametrize(
    ("fs", "unit", "scale"), [(100, "V", 1e-6), (256, "mV", 1e-3), (1000, "uV", 1)]
)
def test_real_events_are_robust_to_rate_unit_offset_and_line_noise(data, fs, unit, scale):
    signal = np.loadtxt(data / "dreams/excerpt5.txt", skiprows=1)[:120_000]
    other = dsp.resample_poly(signal, fs, 200)
    other += 60_000 + 50 * np.sin(2 * np.pi * 50 * np.arange(len(other)) / fs) * (fs > 100)
    events = je.detect_spindles(other * scale, fs=fs, unit=unit), je.detect_spindles(signal, fs=200)
    assert len(events[1]) > 15
    assert je.score_events(*events, overlap=0.7).measures["f1"] > 0.95


def test_simulated_spindles_and_their_measures(found):
    assert je.score_events(found, MARKS, overlap=0.5).measures["f1"] == 1
    assert list(found.table)[:4] == ["onset", "duration", "trial_type", "channel"]
    assert_allclose(found.table["frequency"], 13, atol=0.4)
    assert_allclose(found.table["amplitude"], 25, rtol=0.3)
    assert found.table["confidence"].between(0.5, 1).all()
    row = found.summary().iloc[0]
    assert (row["count"], row["density"]) == (12, 6)
    assert row["mean_interval"] == pytest.approx(np.diff(MARKS[:, 0]).mean(), abs=0.05)


@pytest.mark.parametrize(("frequency", "speed"), [(11.8, "slow"), (13.4, "fast")])
@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_the_amplitude_is_the_bursts_not_the_slow_waves(frequency, speed, noise):
    time = np.arange(12_000) / 200
    burst = 20 * np.sin(2 * np.pi * frequency * time) * np.pad(dsp.windows.tukey(240), (6000, 5760))
    background = 100 * np.sin(2 * np.pi * 0.8 * time) + noise * np.asarray(
        je.simulate.coloured_noise(KEY, 12_000, 200)
    )
    (event,) = je.detect_spindles(burst + background, fs=200).table.itertuples()
    assert event.amplitude == pytest.approx(20, rel=0.1)
    assert (event.frequency, event.speed) == (pytest.approx(frequency, abs=0.15), speed)


@pytest.mark.parametrize("method", ["smoother", "bandpass"])
def test_artefacts_are_never_events_and_far_events_stay(method):
    signal = SIGNAL.copy()
    signal[[2000, 6000]], signal[7900:8100], signal[9900:10_100], signal[-300:] = (
        700_000,
        5.0,
        np.nan,
        0,
    )
    clean, spoilt = (je.detect_spindles(each, fs=200, method=method) for each in (SIGNAL, signal))
    assert len(clean) == 12
    assert je.score_events(spoilt, clean, overlap=0.7).measures["f1"] == 1


def test_noise_and_dead_channels_give_a_header_and_a_reason(cli, tmp_path):
    noise = 20 * np.asarray(je.simulate.coloured_noise(KEY, 12_000, 200))
    for name, signal, reason in (("noise", noise, "No spindle"), ("dead", 0 * noise, "flat")):
        status, output, _ = cli(
            "spindles", write_csv(tmp_path / f"{name}.csv", signal, 200), "--out", name
        )
        assert status == 0
        assert reason in output
        assert (
            Path(name, "events.tsv").read_text()
            == "onset\tduration\ttrial_type\tchannel\tfrequency\tamplitude\tspeed\tconfidence\n"
        )
        assert len(je.load(name)) == 0


@pytest.mark.parametrize("method", ["pole", "smoother", "bandpass"])
def test_simulated_rat_samples_are_labelled_right(method):
    right = []
    for signal, active in zip(
        *map(np.asarray, jax.vmap(je.simulate.rat_eeg)(jax.random.split(KEY, 3))), strict=True
    ):
        first, second = find_runs(active)[:2] / 200
        spans = (
            {"spindle": tuple(first), "background": (first[1] + 1, second[0] - 0.5)}
            if method == "pole"
            else {}
        )
        table = je.detect_spindles(signal, fs=200, method=method, preset="rat", **spans).table
        labels = create_interval_mask(
            np.round(get_event_intervals(table) * 200).astype(int), len(signal)
        )
        right.append((labels == active)[round(second[0] * 200) :].mean())
    assert np.mean(right) >= 0.9


@pytest.mark.filterwarnings("error::jaxeeg.JaxeegWarning")
@pytest.mark.parametrize(
    ("fs", "kind"), [(75, "usual"), (75, "steep background"), (200, "loud"), (200, "sharp")]
)
def test_pole_method_generalises_from_one_high_amplitude_burst(fs, kind):
    cases = list(rats.rats(fs, range(100, 103), **rats.KINDS[kind]))
    found, false = np.mean([rat.scored(rats.detected(rat)) for rat in cases], axis=0)
    assert found > 0.8
    assert false < 0.08


def test_a_poles_lines_are_reused_at_the_rate_of_their_training(tmp_path):
    slow, fast = (next(rats.rats(fs, range(100, 101))) for fs in (75, 150))
    options = {"method": "pole", "preset": "rat"}
    trained = je.detect_spindles(
        slow.signal, fs=75, spindle=slow.spindle, background=slow.background, **options
    )
    stored = je.load(trained.save(tmp_path / "rat"))
    pd.testing.assert_frame_equal(
        je.detect_spindles(slow.signal, fs=75, settings=stored).table, trained.table
    )
    other = je.detect_spindles(fast.signal, fs=150, settings=stored)
    assert other.settings["model_rate"] == 75
    labels = create_interval_mask(
        np.round(get_event_intervals(other.table) * 150).astype(int), len(fast.signal)
    )
    assert (labels == fast.active).mean() > 0.85
    with pytest.raises(je.InputError, match="trained at 75 Hz"):
        je.detect_spindles(slow.signal, fs=60, settings=stored)

    del stored.settings["ramps"], stored.settings["levels"]  # as version 0.1 wrote them
    assert len(je.detect_spindles(slow.signal, fs=75, settings=stored)) >= 8


def test_annotations_align_with_the_raw(found):
    raw = raw_of(SIGNAL, 200).crop(20)
    raw.set_annotations(je.detect_spindles(raw).to_annotations())
    assert_allclose(raw.annotations.onset, found.table["onset"][2:], atol=0.11)


def test_statistics_by_stage():
    summary = (
        je.detect_spindles(SIGNAL, fs=200, hypnogram=["W", "N2", "N2", "R"])
        .summary()
        .set_index("stage")
    )
    assert list(summary.index) == ["all", "W", "N2", "REM"]
    assert summary["count"].tolist() == [12, 3, 6, 3]
    assert_allclose(summary["minutes"], [2, 0.5, 1, 0.5])


@pytest.mark.parametrize(
    ("text", "stages"),
    [
        ("[Hypnogram]\n5\n2\n0\n4\n", ["W", "N2", "N3", "REM"]),
        ("stage\n0\n2.0\n3\n4\n", ["0", "2", "3", "4"]),
        ("Wake\r\nS2\r\nS4\r\nR\r\n", ["W", "N2", "N3", "REM"]),
        (
            "onset,duration,description\n0,30,Sleep stage W\n30,30,Sleep stage 2\n"
            "60,30,Sleep stage 4\n90,30,Sleep stage R\n",
            ["W", "N2", "N3", "REM"],
        ),
        ("epoch,stage\n1,W\n2,N2\n3,N3\n4,REM\n", ["W", "N2", "N3", "REM"]),
    ],
)
def test_hypnogram_files(tmp_path, text, stages):
    (tmp_path / "stages.txt").write_text(text)
    table = read_hypnogram(tmp_path / "stages.txt", SIGNAL, fs=200)
    assert (table["stage"].tolist(), table["onset"].tolist()) == (stages, [0, 30, 60, 90])


def test_training_learns_a_labs_own_rule(cli, tmp_path):
    """This lab marks 11.5 Hz spindles, and leaves those at 15 Hz."""
    parts = [
        je.simulate.sleep_eeg(key, 60.0, frequency=(11.5, 15)[n % 2])
        for n, key in enumerate(jax.random.split(KEY, 8))
    ]
    signal = np.concatenate([part.signal for part in parts])
    marked = (
        find_runs(np.concatenate([part.active & (n % 2 == 0) for n, part in enumerate(parts)]))
        / 200
    )
    pd.DataFrame({"onset": marked[:, 0], "end": marked[:, 1]}).to_csv("marks.csv", index=False)
    path = write_csv(tmp_path / "night.csv", signal, 200)
    assert cli("train", path, "--events", "marks.csv", "--stop", 360, "--out", "lab")[0] == 0
    assert cli("spindles", path, "--settings", "lab/settings.json", "--out", "own")[0] == 0
    assert cli("score", "own/events.tsv", "marks.csv", "--start", 360, "--out", "score")[0] == 0
    shipped = je.score_events(je.detect_spindles(path), "marks.csv", start=360).measures["f1"]
    assert shipped < 0.7 < 0.9 < json.loads(Path("score/score.json").read_text())["f1"]
    assert (
        je.load("lab").settings["detector"]["process_noise"]
        != je.detect_spindles(path).settings["detector"]["process_noise"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fs": 1}, "1 Hz, is too low"),
        ({"method": "pole"}, "spindle= and background="),
        ({"method": "pole", "spindle": (500, 501), "background": (0, 3)}, "within 0–120 s"),
        ({"spindle": (1, 2)}, "for method='pole'"),
        ({"preset": "cat"}, "human or rat"),
        ({"hypnogram": ["W"] * 200}, "epoch="),
        ({"settings": {"analysis": "tune", "options": {}}}, "must come from spindles"),
        (
            {"settings": {"analysis": "spindles", "options": {}, "detector": {"weights": [1]}}},
            "damaged",
        ),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(je.InputError, match=message):
        je.detect_spindles(SIGNAL, **{"fs": 200} | options)


def test_training_warns_if_annotations_cover_only_a_part():
    signal = np.asarray(je.simulate.sleep_eeg(jax.random.key(0), 400).signal)
    with pytest.warns(je.JaxeegWarning, match="marks lie in 5–45 s"), pytest.raises(je.InputError):
        je.train_spindles(signal, pd.DataFrame({"onset": [5, 25, 45], "duration": 1}), fs=200)


def test_pole_method_finds_larger_and_less_regular_bursts_than_the_annotated_one():
    rng, time = np.random.default_rng(0), np.arange(60 * 75) / 75
    wander = dsp.sosfiltfilt(dsp.butter(2, 4, fs=75, output="sos"), rng.normal(0, 4, len(time)))
    regular, ragged = (
        np.sin(2 * np.pi * 8 * time),
        2 * np.exp(2 * np.cos(2 * np.pi * 7 * time + wander) - 1.3),
    )
    marked, others = (time > 5) & (time < 9), (time > 20) & (time % 10 < 4)
    signal = 20 * (
        3 * regular * marked + 3 * (ragged - ragged.mean()) * others + rng.normal(0, 1, len(time))
    )
    found = je.detect_spindles(
        signal, fs=75, method="pole", preset="rat", spindle=(5, 9), background=(11, 16)
    )
    labels = create_interval_mask(
        np.round(get_event_intervals(found.table) * 75).astype(int), len(time)
    )
    assert (labels[others].mean() > 0.9, labels[~others & ~marked].mean() < 0.1) == (True, True)


def test_real_rat_second_burst_is_detected_and_background_is_not(data):
    shares = rats.real(data)
    assert (shares["burst"] >= 0.7, shares["quiet"] <= 0.2) == (True, True)
