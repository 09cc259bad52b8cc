import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal as dsp

import jaxeeg as je
from experiments.peers import lagged

KEYS = jax.random.split(jax.random.key(0), 8)


@pytest.mark.parametrize("simulator", [je.simulate.drifting_ar2, je.simulate.alpha_transition])
def test_the_true_coefficients_whiten_the_signal(simulator):
    signals, coefficients = jax.vmap(simulator)(KEYS)
    assert_array_equal(jax.vmap(simulator)(KEYS).signal, signals)
    order = coefficients.shape[-1]
    errors = np.array(
        [
            z - (lagged(z, order) * theta).sum(1)
            for z, theta in zip(signals, coefficients, strict=True)
        ]
    )
    assert errors.var() == pytest.approx(1, abs=0.05)
    assert abs(np.mean(errors[:, 1:] * errors[:, :-1])) < 0.04
    assert abs(np.corrcoef(errors[0], errors[1])[0, 1]) < 0.1


def test_an_arma_process_has_its_spectrum():
    theta = np.array([1.2, -0.7, 0.5])
    signal = je.simulate.arma(KEYS[0], np.tile(theta, (100_000, 1)), order=(2, 1), noise=2.0).signal
    freqs, density = dsp.welch(np.asarray(signal), 100, nperseg=128, detrend=False)
    assert_allclose(
        density[1:-1], je.spectrum(theta, freqs, 100, order=(2, 1), variance=4)[1:-1], rtol=0.12
    )


def test_resting_eeg_alpha_matches_active_mask():
    signal, closed = jax.vmap(je.simulate.resting_eeg)(KEYS)
    assert np.std(signal[~closed]) == pytest.approx(12, rel=0.08)
    assert np.std(signal[closed]) == pytest.approx(np.hypot(12, 25), rel=0.08)
    freqs, density = dsp.welch(np.asarray(signal[0]), 160, nperseg=640)
    assert freqs[density.argmax()] == 10
