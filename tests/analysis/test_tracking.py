"""The readiness detector and `track`."""

from pathlib import Path

import jax
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxeeg as je
from experiments.accuracy import tracking as accuracy
from jaxeeg.analysis.readiness import detect as readiness
from tests.support import raw_of

KEYS = jax.random.split(jax.random.key(5), 4)
TIME, TRUTH, OBSERVED, ONSETS = (np.asarray(part, float) for part in je.simulate.reaches(KEYS[0]))
CHANNELS = ["Cz", "C3", "C4", "Fz", "Pz"]
EEG = np.asarray(je.simulate.movement_eeg(KEYS[1], ONSETS, 120, 125), float)


FRAMES = slice(4000)  # one length, so that the trackers are compiled once


def write(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False)
    return name


def motion(rows=FRAMES, observed=OBSERVED):
    return write("motion.csv", time=TIME[rows], **dict(zip("xyz", observed[rows].T, strict=True)))


def ratio(rows=FRAMES, observed=OBSERVED):
    table = pd.read_csv("results/track.tsv", sep="\t")
    assert list(table) == ["time", "x", "y", "z", "alpha"]
    assert np.isfinite(table).all(axis=None)
    return accuracy.rms(table[["x", "y", "z"]], TRUTH[rows]) / accuracy.best_constant(
        TIME[rows], observed[rows], TRUTH[rows]
    )


@pytest.fixture(scope="module")
def detector():
    onsets = np.arange(5, 240, 7.3)
    raw = raw_of(np.asarray(je.simulate.movement_eeg(KEYS[2], onsets, 240, 250)), 250, CHANNELS)
    return je.train_readiness(raw.set_annotations(mne.Annotations(onsets, 0, "go")), "go")


@pytest.mark.parametrize(("hit_rate", "false_alarms", "most"), [(1, 0, 0.8), (0, 10, 1.05)])
def test_a_true_cue_helps_and_a_useless_one_does_no_harm(cli, hit_rate, false_alarms, most):
    cue = je.simulate.cue(KEYS[3], TIME[::7], ONSETS, hit_rate=hit_rate, false_alarms=false_alarms)
    assert cli("track", motion(), "--cue", write("cue.csv", time=TIME[::7], cue=cue))[0] == 0
    assert ratio() <= most
    assert je.load("results").settings["noise"] == pytest.approx(10, rel=0.1)


def test_uneven_frames_occlusion_and_eeg_at_another_rate(cli, detector):
    rows, observed = (
        np.flatnonzero(np.random.default_rng(0).random(len(TIME)) < 0.7)[FRAMES],
        OBSERVED.copy(),
    )
    observed[(np.arange(len(TIME)) % 500 > 490)] = np.nan
    raw_of(EEG[::-1], 125, CHANNELS[::-1]).save("eeg_raw.fif", verbose="error")
    assert (
        cli(
            "track",
            motion(rows, observed),
            "--eeg",
            "eeg_raw.fif",
            "--settings",
            detector.save("trained"),
        )[0]
        == 0
    )
    assert ratio(rows, observed) < 0.9


def test_the_detector_finds_new_movements(detector):
    found = je.detect_readiness(raw_of(EEG, 125, CHANNELS), detector).detections
    result = readiness.measure_performance(found, ONSETS, 2)
    assert result["hit_rate"] >= 0.85
    assert result["false_alarms"] <= 2


def test_later_samples_never_change_an_earlier_score(detector):
    changed = EEG.copy()
    changed[:, 5001:] = np.where(np.arange(9999) % 900 < 50, np.nan, 1e5 * EEG[:, 5001:])
    whole, spoilt, short = (
        je.detect_readiness(raw_of(x, 125, CHANNELS), detector)
        for x in (EEG, changed, EEG[:, :5001])
    )
    assert short.time[-1] == 40
    assert_array_equal(spoilt.score[:401], whole.score[:401])
    assert_array_equal(short.score, whole.score[:401])


def test_score_is_robust_to_offset_and_spike(detector):
    spoilt = EEG + 60_000
    spoilt[0, 3000] = 700_000
    scores = [je.detect_readiness(raw_of(x, 125, CHANNELS), detector).score for x in (EEG, spoilt)]
    assert np.abs(scores[0] - scores[1])[280:].max() < 0.2


def test_real_foot_movements_held_out(data):
    result = accuracy.detection(data)["ours"]
    assert result["hit_rate"] >= 0.75
    assert result["false_alarms"] <= 2.5


def test_train_takes_onsets_for_a_readiness_detector(cli):
    raw_of(EEG, 125, CHANNELS).save("eeg_raw.fif", verbose="error")
    status, output, _ = cli("train", "eeg_raw.fif", "--events", write("onsets.csv", onset=ONSETS))
    assert status == 0
    assert "false alarms a minute" in output
    assert "Detection" in Path("results/report.html").read_text()


def test_simulated_cue_has_requested_rates():
    time, onsets = np.arange(60_000) / 10, np.arange(3, 6000, 6.0)
    hits = je.simulate.cue(KEYS[0], time, onsets, hit_rate=0.7)[30::60]
    alarms = np.diff(je.simulate.cue(KEYS[0], time, onsets, hit_rate=0, false_alarms=3)) > 0
    assert (hits.mean(), alarms.sum() / 100) == (
        pytest.approx(0.7, abs=0.04),
        pytest.approx(3, abs=0.5),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either cue="),
        ({"method": "imm"}, "informed or switching"),
        ({"method": "switching", "update": "printed"}, "informed method alone"),
        ({"cue": np.c_[TIME + 500, TIME]}, "do not overlap in time"),
        ({"eeg": raw_of(EEG[:3], 125, CHANNELS[:3])}, "lacks a channel of the template.*'Fz'"),
        ({"cue": np.c_[TIME[::-1], TIME]}, "backwards at row 2"),
        ({"cue": np.c_[TIME, TIME], "columns": "a,b"}, "no channel 'a'"),
    ],
)
def test_track_rejects_invalid_input(detector, options, message):
    with pytest.raises(je.InputError, match=message):
        je.track(np.c_[TIME, OBSERVED], settings=detector, **options)


def test_switching_halves_the_error_and_smoothing_halves_it_again(cli):
    cue = write("cue.csv", time=TIME, cue=je.simulate.cue(KEYS[3], TIME, ONSETS))
    assert cli("track", motion(), "--cue", cue, "--method", "switching")[0] == 0
    assert ratio() <= 0.5
    assert cli("track", motion(), "--method", "switching", "--smooth", "--overwrite")[0] == 0
    assert ratio() <= 0.27
    moving = ((TIME[FRAMES, None] - ONSETS - 0.4) ** 2).min(axis=1) < 0.4**2
    assert np.mean((je.load("results").table["alpha"] > 0.5) == moving) > 0.95
