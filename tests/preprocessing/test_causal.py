"""The causal filters, against SciPy's in float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from jaxeeg.preprocessing.causal import Cleaner, design_live_filter
from jaxeeg.results.migrations import migrate_stream_state
from tests.support import eeg


def cleaner_of(sections, fs):
    return Cleaner(tuple(map(tuple, sections.tolist())), fs)


@pytest.mark.parametrize("fs", [125, 10_000, 25_000])
def test_float32_is_accurate_at_any_rate_and_through_drift(fs):
    time = np.arange(20 * fs) / fs
    signal = (eeg(20, fs) + 50 * np.sin(2 * np.pi * 50 * time) + 1000 * time).astype("float32")
    sections = design_live_filter(fs)
    values = je.run(cleaner_of(sections, fs), signal).values
    assert values.dtype == "float32"
    assert_allclose(values, dsp.sosfilt(sections, signal - float(signal[0])), atol=0.02)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "sections", [design_live_filter(200), dsp.butter(4, 5, fs=200, output="sos")]
)
def test_direct_form_state_can_be_resumed(sections):
    signal, cleaner = eeg(4) + 40 * np.arange(800) / 200, cleaner_of(sections, 200)
    signal -= signal[0]
    state = je.run(cleaner, signal[None, :400]).state
    delays = dsp.sosfilt(sections, signal[:400], zi=np.zeros((len(sections), 2)))[1]
    stored = {"cleaner.delays": delays[None], "cleaner.level": signal[399:400]}
    migrate_stream_state(stored, {}, {"cleaner": sections[0]})
    state["sums"] = stored["cleaner.sums"]
    values = je.run(cleaner, signal[None, 400:], state=state).values[0]
    assert_allclose(values, dsp.sosfilt(sections, signal)[400:], atol=1e-8)
