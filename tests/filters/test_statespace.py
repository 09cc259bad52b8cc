"""Linear-Gaussian models against statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeeg as je
from tests.models import (
    LENGTH,
    Trend,
    constant,
    gappy,
    random_fields,
    statsmodels_result,
    trend_signal,
    varying_model,
)

pytestmark = pytest.mark.usefixtures("x64")
STORE = "states", "covariances", "errors", "variances", "log_likelihoods"
FIELDS, SAMPLES = random_fields(0), gappy(0)


def by_time(array):
    return np.moveaxis(array, -1, 0)


def check_smoothed(track, peer):
    assert_allclose(track.states, peer.smoothed_state.T, atol=1e-8)
    assert_allclose(track.covariances, by_time(peer.smoothed_state_cov), atol=1e-8)
    assert_allclose(track.errors, peer.forecasts_error.T, atol=1e-8)
    assert_allclose(track.log_likelihoods, peer.llf_obs, atol=1e-8)


@settings(max_examples=25)
@given(st.integers(0, 2**31), st.sampled_from([1e-8, 1e-3, 1.0, 1e3]))
def test_random_varying_models_with_gaps_equal_statsmodels(seed, scale):
    fields, samples = random_fields(seed, scale=scale), gappy(seed)
    model, peer = varying_model(fields), statsmodels_result(fields, samples)
    track = je.run(model, samples, store=STORE)
    assert_allclose(track.states, peer.filtered_state.T, atol=1e-8)
    assert_allclose(track.covariances, by_time(peer.filtered_state_cov), atol=1e-8)
    assert float(je.log_likelihood(model, samples)) == pytest.approx(peer.llf, rel=1e-11)
    check_smoothed(je.smooth(model, samples, store=STORE), peer)


def test_the_associative_scan_equals_statsmodels():
    track = je.smooth(varying_model(FIELDS), SAMPLES, store=STORE, parallel=True)
    check_smoothed(track, statsmodels_result(FIELDS, SAMPLES))


def test_chunks_equal_the_whole_and_a_series_may_not_end_early():
    model, half = varying_model(FIELDS), LENGTH // 2
    first = je.run(model, SAMPLES[:half])
    second = je.run(model, SAMPLES[half:], state=first.state)
    peer = statsmodels_result(FIELDS, SAMPLES)
    assert_allclose(np.r_[first.states, second.states], peer.filtered_state.T, atol=1e-10)
    assert_allclose(second.state.covariance, peer.filtered_state_cov[..., -1], atol=1e-10)
    with pytest.raises(je.InputError, match=f"ends {half} samples before"):
        je.run(model, SAMPLES[half:], state=second.state)


def test_singular_noises_and_a_sensor_without_noise():
    fields = constant(FIELDS) | {
        "process_noise": np.outer([1, 0.5, 0], [1, 0.5, 0]),
        "observation_noise": np.diag([0.0, 1.0]),
    }
    track = je.smooth(je.StateSpace(**fields), SAMPLES, store=STORE)
    check_smoothed(track, statsmodels_result(fields, SAMPLES))


@pytest.mark.parametrize(("unit", "spread"), [(1.0, 1e12), (1e-6, 1e6)])
def test_float32_is_sound_in_volts_and_under_a_diffuse_prior(unit, spread):
    """With no process noise the smoother is a straight-line fit, whose covariance is known."""
    signal, times = trend_signal(), np.c_[np.ones(LENGTH), np.arange(LENGTH)]
    model = je.StateSpace([[1, 1], [0, 1]], [[1, 0]], 0.0, unit**2, 0.0, spread)
    track = je.smooth(model, (unit * signal).astype("float32"), store=STORE)
    assert track.states.dtype == "float32"
    line = times @ np.linalg.lstsq(times, signal)[0]
    assert_allclose(track.states[:, 0] / unit, line, atol=1e-4 * np.ptp(line))
    leverage = np.einsum("ti,ij,tj->t", times, np.linalg.inv(times.T @ times), times)
    assert_allclose(track.covariances[:, 0, 0] / unit**2, leverage, rtol=1e-3)


def test_float32_is_sound_for_any_sensors_in_volts_under_the_default_prior():
    fields = constant(FIELDS) | {"initial_covariance": 1e8 * np.eye(3)}
    noises = {name: 1e-12 * fields[name] for name in ("process_noise", "observation_noise")}
    model = je.StateSpace(fields["transition"], fields["observation"], **noises)
    still = dict.fromkeys(("state_offset", "initial_state"), np.zeros(3))
    peer = statsmodels_result(fields | still | {"observation_offset": np.zeros(2)}, SAMPLES[:60])
    states = je.smooth(model, (1e-6 * SAMPLES[:60]).astype("float32")).states
    assert_allclose(1e6 * states, peer.smoothed_state.T, atol=1e-3)


def test_forecasts_and_the_fixed_lag_equal_statsmodels():
    fields, samples = constant(FIELDS), gappy(1)[:40]
    model, hidden = je.StateSpace(**fields), np.r_[samples[:35], np.full((5, 2), np.nan)]
    peer, ahead = statsmodels_result(fields, hidden), je.forecast(model, samples[:35], 5)
    assert_allclose(ahead.estimates, peer.forecasts.T[35:], atol=1e-10)
    assert_allclose(ahead.variances, np.diagonal(peer.forecasts_error_cov)[35:], atol=1e-10)
    rolling = je.run(je.Forecaster(model, 5), samples)
    assert_allclose(rolling.forecasts[-1], ahead.estimates[-1], atol=1e-10)
    assert_allclose(rolling.variances[-1], ahead.variances[-1], atol=1e-10)
    blind = statsmodels_result(fields, np.r_[np.full((5, 2), np.nan), samples[5:]])
    assert_allclose(rolling.forecasts[:5], blind.forecasts.T[:5], atol=1e-10)

    lagging = je.run(je.FixedLagSmoother(model, 6), samples, store=["states", "covariances"])
    peer = statsmodels_result(fields, samples)
    assert_allclose(lagging.states[-1], peer.smoothed_state[:, -7], atol=1e-10)
    assert_allclose(lagging.covariances[-1], peer.smoothed_state_cov[..., -7], atol=1e-10)


def test_draws_have_statsmodels_moments_also_from_one_sample_to_the_next():
    peer = statsmodels_result(FIELDS, SAMPLES)
    draws = je.posterior_draws(jax.random.key(0), varying_model(FIELDS), SAMPLES, 2000)
    spread = np.sqrt(np.diagonal(peer.smoothed_state_cov))
    deviations = (np.asarray(draws) - peer.smoothed_state.T) / spread
    assert np.abs(deviations.mean(axis=0)).max() < 0.1
    assert np.abs(deviations.std(axis=0) - 1).max() < 0.07
    expected = np.diagonal(peer.smoothed_state_autocov)[:-1] / spread[1:] / spread[:-1]
    assert np.abs((deviations[:, 1:] * deviations[:, :-1]).mean(axis=0) - expected).max() < 0.13


def test_a_structured_model_with_a_vector_of_parameters_for_each_channel():
    signals = np.stack([trend_signal(seed, 60) for seed in (0, 1)])[..., None]
    noises = np.array([[0.3, 0.01], [2.0, 0.5]])
    track = je.smooth(Trend(noises, spread=10.0), signals)
    fields = {
        "transition": np.array([[1.0, 1], [0, 1]]),
        "observation": np.eye(1, 2),
        "process_noise": np.diag(noises[1]),
        "observation_noise": np.eye(1),
        "state_offset": np.zeros(2),
        "observation_offset": np.zeros(1),
        "initial_state": np.zeros(2),
        "initial_covariance": 10 * np.eye(2),
    }
    peer = statsmodels_result(fields, signals[1])
    assert_allclose(track.states[1], peer.smoothed_state.T, atol=1e-9)
    assert_allclose(track.estimates[1], peer.smoothed_forecasts.T, atol=1e-9)


def test_a_model_with_inputs_is_a_regression():
    class Regression(je.Model):
        def matrices(self, inputs):
            return je.StateSpace(jnp.eye(2), inputs[None], 0.0, 1.0, 0.0, 1e12)

    inputs = np.random.default_rng(0).standard_normal((50, 2))
    signal = inputs @ [2, -1] + np.random.default_rng(1).standard_normal(50)
    expected = np.linalg.lstsq(inputs[1:], signal[1:])[0]
    inputs[0, 1] = np.nan
    assert_allclose(je.run(Regression(), signal, inputs=inputs).states[-1], expected, rtol=1e-9)
    with pytest.raises(je.InputError, match="needs inputs"):
        je.run(Regression(), signal)


def test_simulated_samples_have_the_models_own_likelihood():
    model = je.StateSpace(**constant(FIELDS))
    simulated = je.simulate.state_space(jax.random.key(0), model, 4000)
    peer = statsmodels_result(constant(FIELDS), np.asarray(simulated.signal))
    assert_allclose(np.cov(peer.standardized_forecasts_error), np.eye(2), atol=0.06)
    misses = (simulated.states - peer.smoothed_state.T) ** 2 / np.diagonal(peer.smoothed_state_cov)
    assert_allclose(misses.mean(axis=0), 1, atol=0.1)


EYE = np.eye(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.StateSpace(EYE, np.ones((1, 3))), "transition must be"),
        (lambda: je.StateSpace(EYE, EYE, [[1, 2], [2, 1]]), "process_noise must be symmetric"),
        (lambda: je.StateSpace(EYE, EYE, np.ones(9)), "use je.varying"),
        (lambda: je.StateSpace(EYE, EYE, 1.0, -1.0), "observation_noise must lie"),
        (lambda: je.StateSpace(EYE * np.nan, EYE), "transition must lie"),
        (lambda: je.varying([1.0, np.nan]), "must be finite"),
        (lambda: je.run(je.StateSpace(EYE, EYE), np.ones((2, 9))), "last axis has 9"),
        (lambda: je.run(je.StateSpace(np.stack([EYE] * 9), EYE), np.ones((9, 2))), "je.varying"),
        (lambda: je.run(je.StateSpace(EYE, EYE), np.ones((9, 2)) * 1j), "is real"),
        (lambda: je.run(varying_model(FIELDS), np.ones((600, 2))), "530 values for 600"),
        (lambda: je.run(je.Model(), np.ones(9)), "needs a method matrices"),
        (lambda: je.run(je.RLS(2), np.ones(9), parallel=True), "needs a linear-Gaussian"),
        (lambda: je.run(Trend(), np.ones(9), store=["coefficients"]), "cannot store"),
        (lambda: je.log_likelihood(je.RLS(2), np.ones(9)), "gives no variances"),
        (lambda: je.forecast(je.RLS(2), np.ones(9), 3), "Forecaster"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_a_covariance_that_has_settled_gives_the_same_until_a_gap_and_after():
    fields, samples = constant(FIELDS), np.random.default_rng(0).standard_normal((2000, 2))
    samples[1100:1104, 0] = np.nan
    model, peer = je.StateSpace(**fields), statsmodels_result(fields, samples)
    track = je.smooth(model, samples, store=STORE)
    check_smoothed(track, peer)
    assert track.state.time_index == len(samples)


def test_a_model_that_is_not_finite_has_no_likelihood():
    """Otherwise an optimiser would take its likelihood of 0 for the best."""
    model = Trend().replace_unchecked(spread=np.inf)
    assert not np.isfinite(je.log_likelihood(model, trend_signal(0, 60)))


def test_a_singular_covariance_has_the_gradient_of_growing_from_it():
    signal, kick = trend_signal(0, 60), np.outer([0.5, 1], [0.5, 1])

    @jax.jit
    @jax.value_and_grad
    def likelihood(extra):
        noise = kick + extra * EYE
        return je.log_likelihood(
            je.StateSpace([[1, 1], [0, 1]], [[1, 0]], noise, 1.0, 0.0, 9.0), signal
        )

    (here, slope), (near, _) = likelihood(0.0), likelihood(1e-7)
    assert slope == pytest.approx(float(near - here) / 1e-7, rel=1e-4)


def test_models_that_vmap_stacked_are_not_read_as_one_diagonal():
    stacked = jax.vmap(lambda noise: je.StateSpace(EYE, EYE, noise))(np.array([0.1, 9]))
    with pytest.raises(je.InputError, match="or a variance for each channel"):
        je.run(stacked, np.ones((2, 9, 2)))
