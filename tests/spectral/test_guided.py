"""`guided_spectrum` and its parts, against closed forms and conservation laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from jaxeeg.spectral.diffusion import (
    apply_shock_filter,
    diffuse_across_frequency,
    diffuse_across_time,
)

THETA = np.array([1.2, -0.7])


def process(length, seed=0):
    return dsp.lfilter([1], np.r_[1, -THETA], np.random.default_rng(seed).standard_normal(length))


def estimate(signal, theta=THETA, fs=80, **options):
    coefficients = jnp.broadcast_to(theta, (*signal.shape, len(theta)))
    return je.guided_spectrum(coefficients, signal, fs, stride=8, **options)


@pytest.mark.parametrize("fs", [80, 71.3])
@pytest.mark.parametrize(
    ("theta", "error"),
    [(THETA, 0.08), (np.zeros(2), 0.15)],
    ids=["the true model", "a useless model"],
)
def test_the_mean_is_the_true_density(theta, error, fs):
    freqs, density = estimate(3 * process(40_000), theta, fs)
    truth = 2 / fs * 9 * np.abs(dsp.freqz([1], np.r_[1, -THETA], freqs, fs=fs)[1]) ** 2
    assert_allclose(np.diff(freqs), 0.25)
    for band in ((1, 5), (5, 9), (9, 16), (16, 25), (25, 35)):
        assert je.band_power(density.mean(axis=0), freqs, band) == pytest.approx(
            float(je.band_power(truth, freqs, band)), rel=error
        )


def test_model_resolves_peaks_that_window_blurs():
    time, noise = np.arange(4000) / 80, 0.05 * process(4000)
    signal = np.sin(2 * np.pi * 10 * time) + np.sin(2 * np.pi * 11.5 * time) + noise
    poles = 0.995 * np.exp(2j * np.pi * np.array([10, 11.5, -10, -11.5]) / 80)

    def dip(theta):
        mean = estimate(signal, theta, time_resolution=0.5)[1].mean(axis=0)
        return mean[43] / min(mean[40], mean[46])

    assert dip(je.coefficients_from_poles(poles)) < 0.5 < 0.7 < dip(np.zeros(4))


def test_a_gap_is_nan_and_does_not_bias_its_edges():
    signals = np.stack([process(640, seed) for seed in range(300)])
    signals[:, 300:400] = np.nan
    freqs, density = estimate(signals)
    assert_allclose(np.isnan(density[0, :, 0]), np.isnan(signals[0, ::8]))
    for band in ((8, 12), (25, 35)):
        power = np.asarray(je.band_power(density, freqs, band)).mean(axis=0)
        assert_allclose(power[[0, 37, 50, -1]], power[15:25].mean(), rtol=0.15)


def test_gradients_equal_finite_differences_also_beside_a_gap(x64):
    signal = process(400)
    signal[200:230] = np.nan

    @jax.jit
    def level(numbers):
        track = je.smooth(je.Kalman(2, jnp.exp(numbers[0])), signal)
        changed = jnp.where(np.isnan(signal), np.nan, np.nan_to_num(signal) + numbers[1] * bump)
        density = je.guided_spectrum(track.coefficients, changed, 80, stride=8)[1]
        return jnp.log(density[np.isfinite(signal[::8]), 30:50]).mean()

    bump, at = np.cos(np.arange(400) * 0.8), jnp.array([-7.0, 0.1])
    numeric = [(level(at + step) - level(at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(jax.grad(level)(at), numeric, rtol=1e-4)


def test_spectrum_maps_over_channels_and_scales_quadratically():
    signals = np.stack([process(400), 1000 * process(400), np.zeros(400)])
    together = estimate(signals)[1]
    assert_allclose(jax.vmap(lambda row: estimate(row)[1])(signals), together, rtol=1e-3)
    assert_allclose(together[1], 1e6 * together[0], rtol=1e-3)
    assert together[2].max() < 1e-15


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), part=st.floats(0.05, 0.5))
def test_diffusion_keeps_power_positive_and_conserves_it(seed, part):
    rng = np.random.default_rng(seed)
    power, shape = np.exp(3 * rng.standard_normal((2, 20, 30)))
    good = rng.random(20) < 0.8
    sideways = diffuse_across_frequency(power, shape, 3, part, 1.0, 0.01)
    along = diffuse_across_time(power, good, 2, 2, part, 1.0, 0.01)
    assert_allclose(sideways.sum(axis=1), power.sum(axis=1), rtol=1e-4)
    assert_allclose(along[good].sum(axis=0), power[good].sum(axis=0), rtol=1e-4)
    assert_allclose(along[~good], power[~good], rtol=1e-6)
    steep = apply_shock_filter(power, good, 2, 0.2)
    assert_allclose(steep[good].sum(axis=0), power[good].sum(axis=0), rtol=1e-4)
    assert min(sideways.min(), along.min(), steep.min() + 1e-4) > 0
    assert not np.allclose(sideways, power) and not np.allclose(along, power)


def test_shock_filter_restores_edge_and_keeps_its_base():
    blurred = np.repeat([[1.0], [1], [1], [5], [50], [95], [100], [100]], 20, axis=1)
    found = apply_shock_filter(blurred, np.ones(8, bool), 1, 0.1)[:, 10]
    assert_allclose(found[:4], 1, atol=0.01)
    assert found.sum() == pytest.approx(blurred[:, 0].sum())


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((50, 2), {}, "a row for each sample"),
        ((400, 2), {"stride": 0}, "stride"),
        ((400, 2), {"stride": 2.5}, "stride"),
        ((400, 2), {"time_resolution": -1}, "time_resolution"),
        ((400, 2), {"order": (2, 2)}, "needs 4 coefficients"),
    ],
)
def test_input_errors_name_cause(shape, options, message):
    with pytest.raises(je.InputError, match=message):
        je.guided_spectrum(np.zeros(shape), process(400), 80, **options)
