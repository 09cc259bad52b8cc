"""The model of damped oscillators."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxeeg as je
from experiments.accuracy.rhythms import FS, oscillator

pytestmark = pytest.mark.usefixtures("x64")
MODEL = je.Oscillators([3.0, 11.0], [0.95, 0.98], [2.0, 0.5], 0.7, fs=FS)


def test_the_likelihood_and_spectrum_follow_from_the_autocovariance():
    lags, freqs = np.arange(4000)[:, None], np.array([0.5, 3, 10.5, 30])
    dampings, turns = np.array([0.95, 0.98]), 2 * np.pi * np.array([3, 11]) / FS
    parts = np.array([2, 0.5]) / (1 - dampings**2) * dampings**lags * np.cos(turns * lags)
    signal = np.random.default_rng(0).normal(size=150)
    dense = stats.multivariate_normal(cov=linalg.toeplitz(parts[:150].sum(1)) + 0.7 * np.eye(150))
    assert_allclose(je.log_likelihood(MODEL, signal[:, None]), dense.logpdf(signal), rtol=1e-9)
    sums = 2 * parts.T @ np.cos(2 * np.pi * freqs / FS * lags) - parts[0][:, None]
    assert_allclose(MODEL.spectra(freqs), 2 / FS * sums, rtol=1e-6)


def test_tuning_recovers_the_oscillators_and_smoothing_their_phase():
    rng = np.random.default_rng(0)
    states = np.array([oscillator(rng, 3, 1.0, 30), oscillator(rng, 11, 0.5, 20)])[:, :2400]
    signal = (states.real.sum(axis=0) + rng.normal(size=2400))[:, None]
    tuned = je.tune(je.Oscillators([2.0, 10.0], fs=FS), signal, loss="gaussian")
    fitted, errors = tuned.filter, tuned.standard_errors
    assert tuned.converged
    assert np.all(np.abs(fitted.frequencies - np.array([3, 11])) < 3 * errors["frequencies"])
    assert np.all(errors["frequencies"] < 0.1)
    assert_allclose(-np.log(fitted.dampings) * FS / np.pi, [1.0, 0.5], rtol=0.4)
    estimate = np.asarray(fitted.analytic(je.smooth(fitted, signal).states)).T
    assert np.abs(np.angle(estimate / states)).mean() < 0.4


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"frequencies": [10, 70], "fs": 100}, "fs=100"),
        ({"frequencies": [10]}, "fs=1,"),
        ({"frequencies": [1, 10], "dampings": [0.9] * 3, "fs": 100}, "each of the 2"),
        ({"frequencies": [1], "dampings": [1.2], "fs": 100}, "dampings"),
    ],
)
def test_impossible_oscillators_are_refused(given, message):
    with pytest.raises(je.InputError, match=message):
        je.Oscillators(**given)


def test_oscillators_are_saved_whole(tmp_path):
    je.save(MODEL, tmp_path / "model.npz")
    loaded = je.load(tmp_path / "model.npz")
    assert loaded.fs == FS
    jax.tree.map(assert_allclose, loaded, MODEL)
