"""Extended and unscented filters and smoothers, against dynamax, linear models and known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxeeg as je
from experiments.lorenz import errors_on, lorenz
from tests.dynamax_results import SAMPLES, pendulum, stored
from tests.models import constant, gappy, random_fields

pytestmark = pytest.mark.usefixtures("x64")
METHODS = pytest.mark.parametrize("method", ["extended", "unscented"])


def same(state):
    return state


@METHODS
def test_it_equals_dynamax(method):
    model, peer = pendulum(method), stored()[method]
    ours = je.smooth(model, SAMPLES, store=["states", "covariances", "log_likelihoods"])
    np.testing.assert_allclose(ours.states[::60], peer["states"], atol=1e-6)
    np.testing.assert_allclose(ours.covariances[::60], peer["covariances"], atol=1e-6)
    np.testing.assert_allclose(ours.log_likelihoods.sum(), peer["log_likelihood"], rtol=1e-7)
    np.testing.assert_allclose(
        je.run(model, SAMPLES[:70]).states[::60], peer["filtered"][:2], atol=1e-6
    )


@METHODS
def test_a_linear_model_with_inputs_and_gaps_equals_the_state_space(method):
    fields, samples = constant(random_fields(3)), gappy(3, length=60)
    pushes = np.random.default_rng(0).standard_normal((70, 3))
    f, h, _, d = (
        fields.pop(name)
        for name in ("transition", "observation", "state_offset", "observation_offset")
    )
    linear = je.StateSpace(f, h, state_offset=je.varying(pushes), observation_offset=d, **fields)
    model = je.Nonlinear(lambda x, u: f @ x + u, lambda x: h @ x + d, method=method, **fields)
    store = ["states", "covariances", "estimates", "errors", "log_likelihoods", "lag_covariances"]
    pairs = [
        (
            je.smooth(model, samples, inputs=pushes[:60], store=store, iterations=2),
            je.smooth(linear, samples, store=store),
        ),
        (je.forecast(model, samples, 10, inputs=pushes), je.forecast(linear, samples, 10)),
    ]
    for ours, theirs in pairs:
        for name, values in theirs.outputs.items():
            np.testing.assert_allclose(ours.outputs[name], values, atol=1e-9, err_msg=name)
    key = jax.random.key(0)
    np.testing.assert_allclose(
        je.simulate.state_space(key, model, 70, inputs=pushes).signal,
        je.simulate.state_space(key, linear, 70).signal,
    )


def test_iterating_finds_the_mode_for_counts_where_a_whole_step_overshoots():
    counts = np.random.default_rng(0).poisson(np.repeat([1, 60, 3], 10)).astype(float)
    model = je.Nonlinear(same, jnp.exp, 0.5, "poisson", 0.0, 1.0)

    def cost(path):
        likelihood = counts @ path[1:] - np.exp(path[1:]).sum()
        return path[0] ** 2 / 2 + (np.diff(path) ** 2).sum() - likelihood

    mode = optimize.minimize(cost, np.zeros(31), tol=1e-10).x[1:]
    assert np.abs(je.smooth(model, counts).states[:, 0] - mode).max() < 1
    track = je.smooth(model, counts, iterations=40)
    np.testing.assert_allclose(track.states[:, 0], mode, atol=1e-4)
    np.testing.assert_allclose(track.estimates, np.exp(track.states))
    np.testing.assert_allclose(track.errors, je.run(model, counts).errors)


@METHODS
@pytest.mark.parametrize("family", ["poisson", ("gamma", 100)], ids=["poisson", "gamma"])
def test_observations_far_above_the_prior_are_tracked_without_iterations(method, family):
    model = je.Nonlinear(
        lambda x: 0.99 * x, lambda x: 5 * jnp.exp(x), 0.02, family, [0.0], method=method
    )
    means = np.array([100.0, 1e3, 1e5])[:, None, None]
    samples = means * np.random.default_rng(0).gamma(400, 1 / 400, (3, 20, 1))
    track = je.smooth(model, samples)
    np.testing.assert_allclose(track.estimates / means, 1, atol=0.2)
    # The first error is that of the prior's prediction, which is the same for each channel.
    assert np.ptp(samples[:, 0] - track.errors[:, 0]) < 1e-6


def test_gradient_is_exact_where_counts_move_the_linearisation_point():
    counts = np.random.default_rng(0).poisson(np.repeat([2, 9, 200, 3], 5)).astype(float)

    def compute_likelihood(noise):
        return je.log_likelihood(je.Nonlinear(same, jnp.exp, noise, "poisson", 0.0, 1.0), counts)

    expected = (compute_likelihood(0.3 + 1e-6) - compute_likelihood(0.3 - 1e-6)) / 2e-6
    assert jax.grad(compute_likelihood)(0.3) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 0.02)])
@pytest.mark.parametrize("alpha", [3**0.5, 1e-3])
def test_unscented_smoother_of_a_linear_model_is_exact_at_any_alpha_and_noise(
    alpha, dtype, tolerance
):
    transition, observation_noises = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.0], [1.0]])
    steps = np.random.default_rng(1).standard_normal((2, 100, 1))
    samples = np.cumsum(np.cumsum(0.3 * steps, axis=1), axis=1)
    samples[:, 40] = 0
    shared = 0.1, observation_noises[..., None], np.zeros(2), 10.0
    expected = je.smooth(je.StateSpace(transition, [[1.0, 0.0]], *shared), samples).states
    model = je.Nonlinear(
        lambda x: jnp.asarray(transition, x.dtype) @ x,
        lambda x: x[:1],
        *shared,
        "unscented",
        (alpha, 2, 0),
    )
    np.testing.assert_allclose(je.smooth(model, dtype(samples)).states, expected, atol=tolerance)


def test_small_alpha_keeps_the_second_order_moments_in_float32():
    """For x ~ N(30, 4), x² has the mean 30² + 4 and the variance 4 · 30² · 4 + 2 · 4²."""
    model = je.Nonlinear(jnp.square, same, 0.0, 1.0, 30.0, 4.0, "unscented", (1e-3, 2, 0))
    track = je.run(model, np.float32([np.nan]), store=["states", "covariances"])
    np.testing.assert_allclose(track.states, 904, atol=0.01)
    np.testing.assert_allclose(track.covariances, 14432, rtol=1e-4)


def test_damping_holds_where_gauss_newton_diverges():
    """Newton's method runs away on the arctangent from beyond 1.39."""
    model = je.Nonlinear(same, jnp.arctan, 1e-6, 1e-4, 3.0, 100.0)
    assert abs(je.smooth(model, np.zeros(1)).states[0, 0]) > 9
    assert abs(je.smooth(model, np.zeros(1), iterations=10).states[0, 0]) < 1e-4


@pytest.mark.parametrize(("noise", "variance"), [("poisson", 6), (("gamma", 4), 9)])
def test_a_named_noise_has_its_familys_moments(noise, variance):
    model = je.Nonlinear(same, jnp.exp, 0.0, noise, np.log(6), 0.0)
    samples = je.simulate.state_space(jax.random.key(0), model, 4000).signal
    assert samples.min() >= 0
    np.testing.assert_allclose([samples.mean(), samples.var()], [6, variance], rtol=0.08)
    np.testing.assert_allclose(je.run(model, samples[:5]).variances, variance)


def test_lorenz_63_is_tracked_in_float32_with_positive_covariances():
    filtered, smoothed = errors_on(lorenz(1e-4, "unscented"), seed=0, length=4000, dtype=np.float32)
    assert filtered < 0.8
    assert smoothed < 0.31
    samples = np.float32(np.random.default_rng(0).standard_normal((100, 3)))
    track = je.run(
        lorenz(0, "unscented").replace(observation_noise=1e-8), samples, store="covariances"
    )
    assert (np.diagonal(track.covariances, axis1=1, axis2=2) >= 0).all()


class Damped(je.Model):
    pull: float = je.real(0.3)
    noise: float = je.positive(1.0)

    def matrices(self):
        return je.Nonlinear(lambda x: self.pull * jnp.sin(x), same, 0.5, self.noise)


def test_numbers_inside_a_function_are_tuned_swept_and_differentiated():
    samples = je.simulate.state_space(jax.random.key(1), Damped(0.9, 0.1), 250).signal
    fit = je.tune(Damped(), samples)
    assert abs(fit.filter.pull - 0.9) < 2 * fit.standard_errors.pull < 0.3

    def closure(pull):
        return je.log_likelihood(je.Nonlinear(lambda x: pull * jnp.sin(x), same, 0.5, 1.0), samples)

    swept = je.sweep(Damped(), samples, {"pull": [0.4999, 0.5001]}, loss="gaussian")
    slope = -250 * np.diff(swept)[0] / 0.0002
    np.testing.assert_allclose(jax.grad(closure)(0.5), slope, rtol=1e-5)


def test_draws_follow_the_smoother():
    model, samples = pendulum("extended"), SAMPLES[:40]
    track = je.smooth(model, samples, store=["states", "state_variances"])
    draws = je.posterior_draws(jax.random.key(0), model, samples, 2000)
    assert np.abs((draws.mean(axis=0) - track.states) / np.sqrt(track.state_variances)).max() < 0.1
    np.testing.assert_allclose(draws.var(axis=0), track.state_variances, rtol=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"transition": lambda x: x[:1]},
            r"transition must give a state of shape \(2,\).*not \(1,\)",
        ),
        ({"observation": lambda x: x[0]}, r"observation gives 1 values.*last axis has 2"),
        ({"observation": lambda x: jnp.outer(x, x)}, "observation must give a vector"),
        ({"observation": lambda x: np.eye(3) @ x}, r"observation fails on a state of shape \(2,\)"),
        ({"transition": np.sin}, "transition cannot be traced: write it with jax.numpy"),
        ({"transition": np.eye(2)}, "must be a function of the state"),
        ({"transition": lambda x, u: x + u}, "needs inputs"),
        ({"process_noise": lambda x: jnp.ones(3)}, r"process_noise must give .* not \(3,\)"),
        ({"observation_noise": np.ones(3)}, r"observation_noise has shape \(3,\)"),
        ({"observation_noise": "binomial"}, "'poisson', 'gamma'"),
        ({"initial_covariance": "diffuse"}, "must be numbers"),
        ({"method": "particle"}, "'extended' or 'unscented'"),
        ({"sigma_points": (1, 0, -1)}, "negative variances"),
        ({"transition": jnp.sqrt}, "transition gave NaN or infinity.* at sample 4, near the state"),
        ({"observation_noise": "poisson"}, "never negative, but the signal goes down to -50"),
        ({"transition": [1, 1, 1]}, r"transition has shape \(3,\)"),
        ({"observation": jnp.log}, "observation gave NaN or infinity.* at sample 4"),
        (
            {"observation_noise": same},
            "observation_noise gave a negative variance.* at sample 4",
        ),
    ],
)
def test_a_fault_in_a_model_is_named(changes, message):
    samples = np.where(np.arange(9)[:, None] == 3, -50.0, np.ones(2))
    fields = {"transition": same, "observation": same, "initial_state": np.ones(2)}
    with pytest.raises(je.InputError, match=message):
        je.run(je.Nonlinear(**fields | changes), samples)


def test_iterating_recovers_from_a_first_pass_that_overshoots_in_float32():
    counts = je.Nonlinear(lambda x: 0.8 * x, lambda x: 5 * jnp.exp(x), 0.1, "poisson", [0.0])
    states = je.smooth(counts, np.full(40, 300.0), iterations=10).states
    np.testing.assert_allclose(states, np.log(60), atol=0.1)
    with pytest.raises(je.InputError, match="never negative"):
        je.smooth(counts, np.full(40, -4.0), iterations=10)


def test_a_new_model_sees_the_new_value_that_a_reused_function_reads():
    def transition(state):
        return rate * state

    for rate in (0.8, 0.1):
        ahead = je.forecast(je.Nonlinear(transition, jnp.log, 0.5, 1.0, [2.0]), [np.nan], 1)
        assert ahead.states[0, 0] == pytest.approx(2 * rate**2)


def test_a_nan_in_a_forecast_or_in_draws_is_named():
    falling = je.Nonlinear(lambda x: x - 1, jnp.log, 0.01, 1.0, [4.5], 0.01)
    with pytest.raises(je.InputError, match="observation gave NaN"):
        je.forecast(falling, np.log([3.5, 2.5]), 5)
    with pytest.raises(je.InputError, match="observation gave NaN"):
        je.posterior_draws(jax.random.key(0), falling, np.zeros(9), 2)
