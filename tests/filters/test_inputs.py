"""Predictors with reference inputs: noise cancellers and system identifiers."""

import numpy as np
import padasip
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from tests.models import statsmodels_result

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
INPUTS, CLEAN = RNG.standard_normal((400, 2)), 0.1 * RNG.standard_normal(400)
SIGNAL = CLEAN + dsp.lfilter([1, -0.5], 1, INPUTS[:, 0]) + dsp.lfilter([0.3, 0.2], 1, INPUTS[:, 1])
TAPS = np.c_[INPUTS, np.r_[np.zeros((1, 2)), INPUTS[:-1]]]


@pytest.mark.parametrize(
    ("ours", "peer", "options"),
    [
        (je.LMS(4, 0.02), padasip.filters.FilterLMS, {"mu": 0.02}),
        (je.NLMS(4, 0.05, 0.5), padasip.filters.FilterNLMS, {"mu": 0.2, "eps": 2.0}),
        (je.RLS(4, 0.99, 10.0), padasip.filters.FilterRLS, {"mu": 0.99, "eps": 0.1}),
    ],
)
def test_the_canceller_equals_padasip(ours, peer, options):
    _, errors, weights = peer(4, w="zeros", **options).run(SIGNAL, TAPS)
    track = je.run(ours, SIGNAL, inputs=INPUTS)
    assert_allclose(track.errors, errors, atol=1e-9)
    assert_allclose(track.coefficients[:-1], weights[1:], atol=1e-9)
    assert_allclose(track.coefficients[-1], [1, 0.3, -0.5, 0.2], atol=0.07)


def test_the_smoothed_kalman_canceller_equals_statsmodels_across_gaps_in_either():
    signal, inputs, expected = SIGNAL.copy(), INPUTS.copy(), SIGNAL.copy()
    signal[50] = inputs[90, 1] = expected[[50, 90, 91]] = np.nan
    each = {
        "transition": np.eye(4),
        "process_noise": 1e-4 * np.eye(4),
        "observation_noise": 0.01 * np.eye(1),
        "state_offset": np.zeros(4),
        "observation_offset": np.zeros(1),
    }
    start = {"initial_state": np.zeros(4), "initial_covariance": np.eye(4)}
    fields = {name: np.stack([value] * 400) for name, value in each.items()}
    peer = statsmodels_result(fields | start | {"observation": TAPS[:, None]}, expected[:, None])
    kalman = je.Kalman(4, 1e-4, 0.01)
    track = je.smooth(kalman, signal, inputs=inputs)
    assert_allclose(track.coefficients, peer.smoothed_state.T, atol=1e-9)
    assert_allclose(track.errors, peer.forecasts_error[0], atol=1e-9)
    assert float(je.log_likelihood(kalman, signal, inputs=inputs)) == pytest.approx(peer.llf)
    lagging = je.run(je.FixedLagSmoother(kalman, 9), signal, inputs=inputs)
    assert_allclose(lagging.coefficients[-1], peer.smoothed_state[:, -10], atol=1e-9)


def test_channels_share_the_inputs_and_chunks_equal_the_whole():
    signals, rls = np.stack([SIGNAL, 2 * SIGNAL]), je.RLS(4, 0.99, 10.0)
    first = je.run(rls, signals[:, :200], inputs=INPUTS[:200])
    second = je.run(rls, signals[:, 200:], inputs=INPUTS[200:], state=first.state)
    whole = je.run(rls, SIGNAL, inputs=INPUTS).errors
    assert_allclose(np.c_[first.errors, second.errors], [whole, 2 * whole], atol=1e-12)


@pytest.mark.parametrize(
    ("filter", "inputs", "message"),
    [
        (je.RLS(4), INPUTS.T, r"shape \(400, k\), with time first"),
        (je.RLS(3), INPUTS, "2 times the taps"),
        (je.RLS(4), INPUTS * 1j, "real numbers"),
        (je.Forecaster(je.RLS(4)), INPUTS, "takes no inputs"),
    ],
)
def test_bad_inputs_are_named(filter, inputs, message):
    with pytest.raises(je.InputError, match=message):
        je.run(filter, SIGNAL, inputs=inputs)


def test_a_state_of_another_order_is_refused():
    with pytest.raises(je.InputError, match="state has 2 coefficients"):
        je.run(je.LMS((2, 1)), np.ones(9), state=je.LMS(2).init(np.float32(0)))


@pytest.mark.parametrize(
    ("apply", "filter"),
    [
        (je.run, je.RLS(4)),
        (je.smooth, je.Kalman(4)),
        (je.run, je.FixedLagSmoother(je.Kalman(4), 3)),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_resumed_canceller_that_lacks_its_inputs_is_refused(apply, filter, dtype):
    state = filter.init(dtype(0), np.zeros(2, dtype))
    state = filter.step(state, dtype(1), np.ones(2, dtype))[0]
    with pytest.raises(je.InputError, match="needs its inputs too"):
        apply(filter, SIGNAL, state=state)
