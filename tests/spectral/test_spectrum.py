import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal as dsp
from statsmodels.tsa.arima_process import arma_acovf

import jaxeeg as je

pytestmark = pytest.mark.usefixtures("x64")
THETA, FREQS = np.array([1.2, -0.7, 0.3]), np.linspace(0, 50, 2001)


def resonance(modulus, frequency, fs=80):
    root = modulus * np.exp(2j * np.pi * frequency / fs)
    return je.coefficients_from_poles(np.array([root, root.conjugate()]))


def test_spectrum_equals_freqz_and_integrates_to_the_variance():
    density = je.spectrum(THETA, FREQS, 100, order=(2, 1), variance=4.0)
    response = dsp.freqz([1, 0.3], [1, -1.2, 0.7], FREQS, fs=100)[1]
    assert_allclose(density, 2 / 100 * 4 * np.abs(response) ** 2, rtol=1e-10)
    variance = arma_acovf([1, -1.2, 0.7], [1, 0.3], 1, 4.0)[0]
    assert je.band_power(density, FREQS, (0, 50)) == pytest.approx(variance, rel=1e-6)


def test_band_power_is_differentiable_and_adds_up():
    def power(theta, band=(7, 13)):
        return je.band_power(je.spectrum(theta, FREQS, 100), FREQS, band)

    assert power(THETA[:2], (7, 9.013)) + power(THETA[:2], (9.013, 13)) == pytest.approx(
        float(power(THETA[:2]))
    )
    step = np.array([1e-6, 0])
    numeric = (power(THETA[:2] + step) - power(THETA[:2] - step)) / 2e-6
    assert jax.jit(jax.grad(power))(THETA[:2])[0] == pytest.approx(float(numeric), rel=1e-6)


@settings(max_examples=20)
@given(modulus=st.floats(0.995, 1.005), frequency=st.floats(9, 11))
def test_pole_on_unit_circle_gives_finite_peak_on_grid(modulus, frequency):
    freqs, density = je.rescaled_spectrum(resonance(modulus, frequency), 100.0, 80)
    assert 95 < je.band_power(density, freqs, (7, 13)) <= 100
    assert je.peak_frequency(density, freqs, (7, 13)) == pytest.approx(
        frequency, abs=0.125
    )  # its own bin


@pytest.mark.parametrize("modulus", [0.9, 0.995, 0.998])
def test_the_mean_over_a_bin_keeps_a_sharp_peaks_power(modulus):
    theta, freqs = resonance(modulus, 10.1), np.arange(161) / 4
    density = je.spectrum(theta, freqs, 80, resolution=0.25, narrowest=0)
    variance = arma_acovf(np.r_[1, -theta], [1], 1)[0]
    # The closed form takes A for straight across a bin, so it is not exact.
    assert je.band_power(density, freqs, (0, 40)) == pytest.approx(variance, rel=0.05)
    if modulus > 0.997:
        assert je.band_power(je.spectrum(theta, freqs, 80), freqs, (0, 40)) < 0.8 * variance


def test_monotonic_spectrum_has_no_peak():
    assert np.isnan(je.peak_frequency(je.spectrum([0.9], FREQS, 100), FREQS, (7, 13)))


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_poles_match_numpy_roots_and_round_trip(seed):
    theta = np.random.default_rng(seed).standard_normal((2, 7))
    roots = je.poles(theta, (5, 2))
    assert_allclose(
        np.sort_complex(roots[1]), np.sort_complex(np.roots(np.r_[1, -theta[1, :5]])), atol=1e-9
    )
    assert_allclose(je.coefficients_from_poles(roots), theta[:, :5], atol=1e-9)


def test_bands_above_nyquist_and_wrong_orders_are_rejected():
    with pytest.raises(je.InputError, match=r"freqs must lie in \[0, 40\]"):
        je.spectrum(THETA, FREQS, 80)
    with pytest.raises(je.InputError, match="band 40–60 Hz"):
        je.band_power(FREQS, FREQS, (40, 60))
    with pytest.raises(je.InputError, match="needs 4 coefficients"):
        je.poles(THETA, (2, 2))
