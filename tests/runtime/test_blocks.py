"""Blocks, compilations and precision change no result."""

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.analysis.spectrum import packing as tape
from jaxeeg.preprocessing import quality, resampling
from jaxeeg.runtime import blocks
from tests.support import SIGNAL, eeg


def test_result_does_not_depend_on_block_size(monkeypatch):
    signal = eeg(120, 250) + 30 * np.sin(2 * np.pi * 50 * np.arange(30_000) / 250)
    signal[1990:3000], signal[3999], signal[7950:8100] = np.nan, 1e5, 3.0
    monkeypatch.setattr(blocks, "BLOCK_SAMPLES", 16_384)
    monkeypatch.setattr(tape, "BLOCK_FRAMES", 2048)
    whole = je.analyze(signal, fs=250, fmax=48)
    monkeypatch.setattr(blocks, "BLOCK_SAMPLES", 512)
    monkeypatch.setattr(tape, "BLOCK_FRAMES", 1)
    monkeypatch.setattr(quality, "BLOCK_VALUES", 1)
    monkeypatch.setattr(resampling, "_MAX_IN_MEMORY_VALUES", 1)
    monkeypatch.setattr("jaxeeg.preprocessing.pipeline._DETREND_BLOCK", 700)
    pieces = je.analyze(signal, fs=250, fmax=48)
    pd.testing.assert_frame_equal(pieces.bad, whole.bad)
    assert_allclose(pieces.power, whole.power, rtol=1e-4)


def test_other_lengths_do_not_recompile(clean, compilations):
    je.analyze(eeg(60, 200), fs=200)  # a second block needs the forward pass alone too
    compilations.clear()
    for seconds in (13, 71, 200):
        je.analyze(eeg(seconds, 200), fs=200)
    assert compilations == []


def test_float32_is_close_to_float64_and_jax_config_is_unchanged(clean):
    with je.using(precision="float32"):
        single = je.analyze(SIGNAL, fs=200)
    assert single.settings["precision"] == "float32"
    assert_allclose(single.band_power(7, 13), clean.band_power(7, 13), rtol=0.01)
    assert not jax.config.jax_enable_x64
