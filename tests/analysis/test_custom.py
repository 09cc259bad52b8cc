"""A detector that learns any rhythm."""

import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from tests.support import eeg, write_csv


def bursts(frequency, seed, fs=200):
    """In every 8 s, one of 14 cycles; and between those, one as loud at two thirds of the frequency."""
    time, length = np.arange(120 * fs) / fs, 14 / frequency
    signal = eeg(120, fs, seed, alpha=0)
    for start, pitch in ((1, frequency), (5, frequency / 1.5)):
        inside = np.clip((time % 8 - start) / length, 0, 1)
        signal += (
            120 / pitch**0.5 * np.sin(np.pi * inside) ** 0.5 * np.sin(2 * np.pi * pitch * time)
        )
    return signal, pd.DataFrame(
        {"onset": np.arange(1, 120, 8), "duration": length, "trial_type": "=mine"}
    )


@pytest.mark.parametrize(("frequency", "band"), [(6, "5:7"), (32, "28:36")])
def test_trained_detector_finds_rhythm_in_new_recording(cli, frequency, band):
    (signal, marks), (other, _) = bursts(frequency, 0), bursts(frequency, 1, 250)
    marks.to_csv("marks.csv", index=False)
    flags = "--detector", "custom", "--band", band, "--events", "marks.csv", "--out", "lab"
    assert cli("train", write_csv("a.csv", signal, 200), *flags)[0] == 0
    assert cli("detect", write_csv("b.csv", other, 250), "--settings", "lab", "--out", "b")[0] == 0
    found = je.load("b")
    assert je.score_events(found, marks, overlap=0.5).measures["f1"] > 0.95
    assert set(found.table["trial_type"]) == {"=mine"}
    assert found.table["frequency"].median() == pytest.approx(frequency, rel=0.03)
    as_spindles = je.detect_spindles("b.csv", settings="lab").table
    np.testing.assert_allclose(as_spindles["onset"], found.table["onset"], atol=1e-3)


@pytest.mark.parametrize(
    ("band", "duration", "message"),
    [
        (None, 1, "needs the marked rhythm's band="),
        ((80, 120), 1, "must end by 86 Hz"),
        ((1, 40), 1, "8.5 times as high"),
        ((5, 7), 0, "must last a cycle"),
    ],
)
def test_train_detector_rejects_invalid_band_and_durations(band, duration, message):
    signal, marks = bursts(6, 0)
    with pytest.raises(je.InputError, match=message):
        je.train_detector(signal, marks.assign(duration=duration), fs=200, band=band)
    with pytest.raises(je.InputError, match="give a custom detector"):
        je.detect_events(signal, fs=200)
