"""The recursions against other libraries and the textbook."""

import numpy as np
import padasip
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeeg as je
from experiments.peers import lagged, statsmodels_smoother
from tests.support import ar_signal, textbook_kalman

pytestmark = pytest.mark.usefixtures("x64")
EXACT = {"rtol": 0, "atol": 1e-8}


@pytest.mark.parametrize("order", [1, 8, 70])
def test_kalman_and_smoother_equal_statsmodels(order):
    signal, kalman = ar_signal(), je.Kalman(order, 1e-3, 0.7)
    peer = statsmodels_smoother(signal, order, 1e-3, 0.7).smooth()
    track = je.run(kalman, signal)
    assert_allclose(track.coefficients, peer.filtered_state.T, **EXACT)
    assert_allclose(track.errors, peer.forecasts_error[0], **EXACT)
    assert_allclose(je.smooth(kalman, signal).coefficients, peer.smoothed_state.T, **EXACT)
    likelihood = -len(signal) * je.prediction_loss(kalman, signal, loss="gaussian")
    assert likelihood == pytest.approx(peer.llf, abs=1e-7)


@pytest.mark.parametrize("form", ["scalar", "diagonal", "full"])
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), size=st.floats(1e-6, 1e-3))
def test_arma_smoother_equals_textbook_rts(form, seed, size):
    factor = np.random.default_rng(seed).standard_normal((5, 5))
    noise, matrix = {
        "scalar": (size, size * np.eye(5)),
        "diagonal": (size * factor[0] ** 2, size * np.diag(factor[0] ** 2)),
        "full": (size * factor @ factor.T / 5,) * 2,
    }[form]
    signal, kalman = ar_signal(300, seed), je.Kalman((3, 2), noise, 2.0, 0.5)
    filtered, smoothed, errors = textbook_kalman(signal, (3, 2), matrix, 2.0, 0.5)
    track = je.smooth(kalman, signal)
    assert_allclose(je.run(kalman, signal).coefficients, filtered, **EXACT)
    assert_allclose(track.coefficients, smoothed, **EXACT)
    assert_allclose(track.errors, errors, **EXACT)


@pytest.mark.parametrize(
    ("ours", "peer", "options", "tolerance"),
    [
        (je.LMS(6, 2e-3), padasip.filters.FilterLMS, {"mu": 2e-3}, 1e-8),
        # padasip divides by the sum of squares, and we by the mean.
        (je.NLMS(6, 0.02, 0.5), padasip.filters.FilterNLMS, {"mu": 0.12, "eps": 3.0}, 1e-8),
        (je.RLS(6, 0.97, 10.0), padasip.filters.FilterRLS, {"mu": 0.97, "eps": 0.1}, 1e-6),
    ],
)
def test_adaptive_filters_equal_padasip(ours, peer, options, tolerance):
    signal = ar_signal()
    _, errors, weights = peer(6, w="zeros", **options).run(signal, lagged(signal, 6))
    track = je.run(ours, signal)
    assert_allclose(track.errors, errors, rtol=0, atol=tolerance)
    assert_allclose(track.coefficients[:-1], weights[1:], rtol=0, atol=tolerance)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 100.0])
def test_rls_solves_weighted_least_squares_in_any_unit(scale):
    """So the wind-up guard leaves ordinary input alone."""
    signal = scale * ar_signal(1500)
    regressors, weights = lagged(signal, 4), 0.97 ** np.arange(1500)[::-1]
    normal = regressors.T * weights @ regressors + 0.97**1500 * np.eye(4)
    expected = np.linalg.solve(normal, regressors.T * weights @ signal)
    assert_allclose(je.run(je.RLS(4), signal).coefficients[-1], expected, **EXACT)


def test_adaptive_noise_makes_the_kalman_filter_forget_the_unit():
    kalman = je.Kalman(2, 1e-4, noise_adaptation=0.02)
    signal = ar_signal(3000)
    quiet, loud = (je.run(kalman, scale * signal).coefficients[-500:] for scale in (1, 30))
    assert_allclose(quiet, loud, atol=1e-3)


def test_heavy_tailed_update_shrugs_off_an_outlier():
    signal = ar_signal(600)
    signal[500] += 200

    def jump(kalman):
        coefficients = je.run(kalman, signal).coefficients
        return np.abs(coefficients[500] - coefficients[499]).max()

    assert jump(je.Kalman(2, degrees_of_freedom=5.0)) < 0.01 * jump(je.Kalman(2))
