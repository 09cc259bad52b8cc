"""Jumps of loud hum, and how gaps are listed."""

import numpy as np
import pytest

import jaxeeg as je
from jaxeeg.io.recording import Recording, create_array_fetch
from jaxeeg.preprocessing import quality
from jaxeeg.preprocessing.loading import open_any
from tests.support import eeg


def with_hum(fs, mains, slip_at, slip):
    time = np.arange(20 * fs) / fs
    angle = 2 * np.pi * mains * (time + slip / fs * (time >= slip_at))
    return eeg(20, fs) + 3000 * np.sin(angle) + 100 * np.sin(3 * angle) * (fs > 400)


@pytest.mark.parametrize(
    ("fs", "mains", "at"), [(250, 60, 0.05), (200, 50.05, 11.3), (1000, 50, 19.9)]
)
def test_line_noise_jump_is_marked_bad_and_leaks_into_no_band(fs, mains, at):
    signals = [with_hum(fs, mains, at, slip) for slip in (0, 1)]
    result = je.analyze(np.array(signals), fs=fs, process_noise=1e-4)
    (bad,) = result.bad.itertuples()
    assert (bad.channel, bad.reason) == ("row1", "hum")
    assert bad.onset <= at <= bad.onset + bad.duration < at + 0.6
    steady, slipped = result.summary()[["beta", "gamma"]].to_numpy()
    assert slipped == pytest.approx(steady, rel=0.05)


def test_muscle_under_strong_line_noise_is_not_a_jump():
    signal = with_hum(250, 50, 0, 0)
    signal[2000:2250] += np.random.default_rng(0).normal(0, 150, 250)
    assert quality.assess_quality(open_any(signal, fs=250)).bad == [{}]


def test_a_gap_is_listed_once_across_blocks_and_beside_missing_samples(monkeypatch):
    monkeypatch.setattr(quality, "BLOCK_VALUES", 1)
    signal = eeg(20, 100)[None]
    signal[0, 490:500] = np.nan
    recording = Recording(100.0, ["C3"], 2000, create_array_fetch(signal))
    (bad,) = quality.assess_quality(recording.insert_gaps(np.array([500]), np.array([1500]))).bad
    assert {why: each.tolist() for why, each in bad.items()} == {
        "gap": [[500, 2000]],
        "missing": [[490, 500]],
    }
