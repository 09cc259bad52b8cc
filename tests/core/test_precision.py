"""NumPy's float64 is computed in float64 while JAX's x64 mode is off."""

from collections import namedtuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je

TIMES = np.arange(200)
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))
SIGNAL = 5e6 + 0.02 * TIMES + NOISE  # float32 has a resolution of 0.5 here
TREND = je.StateSpace([[1, 1], [0, 1]], [[1, 0]], 0.0, 1.0, 0.0, "diffuse")


def test_diffuse_trend_on_a_large_offset_equals_least_squares():
    (slope, intercept), covariance = np.polyfit(TIMES, SIGNAL - 5e6, 1, cov="unscaled")
    states = je.smooth(TREND, SIGNAL).states
    assert_allclose(states[:, 0] - 5e6, intercept + slope * TIMES, atol=1e-6)
    assert_allclose(states[:, 1], slope, rtol=1e-6)
    assert_allclose(je.posterior_variances(TREND, SIGNAL)[:, 1], covariance[0, 0], rtol=1e-9)
    forecast = je.forecast(TREND, SIGNAL, 3).estimates[:, 0]
    assert_allclose(forecast - 5e6, intercept + slope * np.arange(200, 203), atol=1e-6)
    assert not jax.config.jax_enable_x64


def test_losses_and_sweeps_do_not_depend_on_the_offset():
    expected = float(je.prediction_loss(TREND, SIGNAL - 5e6, skip=2))
    assert je.prediction_loss(TREND, SIGNAL, skip=2) == pytest.approx(expected, rel=1e-6)
    swept = je.sweep(TREND, SIGNAL, observation_noise=[1.0], loss="squared", skip=2)
    assert swept[0] == pytest.approx(expected, rel=1e-6)


def test_state_of_a_float64_chunk_continues_exactly():
    state = je.run(TREND, SIGNAL[:100]).state
    expected = je.run(TREND, SIGNAL).states[100:]
    assert_allclose(je.run(TREND, SIGNAL[100:], state=state).states, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (np.float64, np.float64),
        (list, np.float64),
        (np.float32, np.float32),
        (np.int16, np.float32),
    ],
)
def test_output_dtype_follows_the_signal(convert, dtype):
    assert je.run(je.RLS(2), convert(NOISE[:20])).errors.dtype == dtype


def test_transformations_keep_jax_default_dtype():
    def compute_errors(forgetting):
        return je.run(je.RLS(2, forgetting), NOISE[:20]).errors

    assert jax.jit(compute_errors)(0.99).dtype == np.float32
    assert jax.jit(lambda: compute_errors(0.99))().dtype == np.float32


def test_state_of_a_float64_run_may_hold_a_random_key():
    class Dither(je.Filter):
        def init(self, sample):
            return jax.random.key(0)

        def step(self, key, sample):
            return jax.random.fold_in(key, 1), namedtuple("Outputs", "errors")(sample)

    track = je.run(Dither(), NOISE[:1])
    assert track.state == jax.random.fold_in(jax.random.key(0), 1)
