"""The signal that automatic staging gets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from jaxeeg.preprocessing.staging_channels import select_staging_channels
from tests.support import eeg, raw_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
SIGNALS = np.array([eeg(60, 100, seed) for seed in range(5)])


@pytest.mark.parametrize(
    ("names", "options", "expected_weights"),
    [
        ("C3-P3 C4-M1", {}, [0, 1]),
        ("C3-P3 C4-M1", {"channels": "C3-P3"}, [0, 1]),
        ("O2M1 C4M1", {}, [0, 1]),
        ("F3A2 C3A2", {}, [0, 1]),
        ("C3-M2 C4-M1", {"channels": "C3-M2"}, [1, 0]),
        ("C3-M2 C4-M1 O1-M2", {"reference": "average"}, [0, 1, 0]),
        ("C3 C4 O1 M1 M2", {"reference": "average"}, [0, 1, 0, -1, 0]),
        ("C3 C4 O1 A1 A2", {"channels": "C3"}, [1, 0, 0, 0, -1]),
        ("C4 M1 C3 M2", {"exclude": "M1"}, [0, 0, 1, -1]),
        ("O1 Cz Fpz", {}, [0, 1, -1]),
        ("Pz-Oz Fpz-Cz", {}, [0, -1]),
        ("EEG", {}, [1]),
    ],
)
def test_derivation_is_central_against_a_mastoid_or_fpz(names, options, expected_weights):
    signals = SIGNALS[: len(expected_weights)]
    channel = select_staging_channels(raw_of(signals, 100, names.split()), options)["eeg"]
    assert_allclose(
        channel.sign * channel.recording.load()[0], expected_weights @ signals, atol=1e-9
    )


def test_flat_central_channel_is_skipped():
    raw = raw_of([np.zeros(6000), SIGNALS[0]], 100, ["C4-M1", "C3-M2"])
    assert select_staging_channels(raw, {})["eeg"].recording.channels == ["C3-M2"]


@pytest.mark.parametrize("names", ["O2", "O2-M1 F4-M1", "C3-P3 C4-P4", "ch1 ch2"])
def test_other_derivations_are_refused(names):
    raw = raw_of(SIGNALS[: len(names.split())], 100, names.split())
    with pytest.raises(je.InputError, match="needs a central electrode"):
        select_staging_channels(raw, {})


def test_filtered_or_slowly_sampled_signal_is_refused():
    signal = eeg(600, 100)
    first_order = dsp.lfilter(*dsp.butter(1, 2, "highpass", fs=100), signal)
    recordings = [raw_of(first_order, 100, ["C4-M1"])] + [
        raw_of(signal, 100, ["C4-M1"]).filter(*band, verbose="error")
        for band in ((2, 30), (None, 15))
    ]
    for raw in recordings:
        with pytest.raises(je.InputError, match=r"needs the band 0\.4–30 Hz"):
            select_staging_channels(raw, {})
    with pytest.raises(je.InputError, match="over 80 Hz"):
        select_staging_channels(raw_of(eeg(60, 50), 50, ["C4-M1"]), {})
    raw = raw_of(signal, 100, ["C4-M1"]).filter(0.5, 35, verbose="error")
    assert select_staging_channels(raw, {})["eeg"].recording.channels == ["C4-M1"]
