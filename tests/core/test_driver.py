"""State, batches, gaps, guards and JAX's transformations, for every filter."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxeeg as je
from tests.support import ar_signal

pytestmark = pytest.mark.usefixtures("x64")
FILTERS = [
    je.Kalman((3, 1), 1e-4),
    je.Kalman(3, 1e-4, noise_adaptation=0.01, degrees_of_freedom=5.0),
    je.RLS((3, 1), 0.99),
    je.LMS(3, 2e-3),
    je.NLMS(3, 0.02, offset=0.0),
]
each_filter = pytest.mark.parametrize("filter", FILTERS, ids=lambda f: type(f).__name__)


@each_filter
def test_chunks_equal_the_whole(filter):
    signal = ar_signal(300, channels=(2,))
    signal[0, 148:151] = np.nan
    whole, state, parts = je.run(filter, signal), None, []
    for chunk in np.split(signal, [0, 150], axis=1):
        track = je.run(filter, chunk, state=state)
        state = track.state
        parts.append(track.coefficients)
    assert_allclose(np.concatenate(parts, axis=1), whole.coefficients, rtol=0, atol=1e-13)


@each_filter
@settings(max_examples=12)
@given(gaps=st.lists(st.tuples(st.integers(-20, 199), st.integers(1, 250)), min_size=1, max_size=3))
def test_gaps_hold_the_coefficients_and_keep_gradients_finite(filter, gaps):
    signal = ar_signal(200)
    for start, length in gaps:
        signal[max(start, 0) : max(start + length, 1)] = np.nan
    track = je.run(filter, signal, store=("coefficients", "errors", "usable"))
    held = np.convolve(np.isnan(signal), np.ones(4))[:200] > 0
    assert_array_equal(track.usable, ~held)
    assert_array_equal(filter.scored(np.isfinite(signal), None), ~held)
    assert_array_equal(np.isnan(track.errors), np.isnan(signal))
    assert not np.diff(track.coefficients, axis=0, prepend=0)[held].any()
    assert np.isfinite(jax.tree.leaves(jax.grad(je.prediction_loss)(filter, signal))).all()


def test_reverse_mode_through_the_smoother_is_finite_across_gaps():
    signal = ar_signal(200)
    signal[[0, 50, 51, 199]] = np.nan
    gradient = jax.grad(lambda kalman: je.smooth(kalman, signal).coefficients.std())(FILTERS[1])
    assert np.isfinite(jax.tree.leaves(gradient)).all()
    assert gradient.process_noise != 0


@each_filter
@pytest.mark.parametrize("loss", ["squared", "student"])
def test_gradients_agree_with_finite_differences(filter, loss):
    signal = ar_signal(200)
    leaves, structure = jax.tree.flatten(filter)

    def function(values):
        return je.prediction_loss(jax.tree.unflatten(structure, list(values)), signal, loss=loss)

    point = np.array(leaves) + 1e-3 * (np.array(leaves) == 0)
    steps = 1e-6 * np.diag(point)
    numeric = [
        (function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps
    ]
    assert_allclose(jax.grad(function)(point) * point, numeric * point, rtol=1e-4, atol=1e-8)


def test_smoother_gradients_agree_with_finite_differences_in_both_modes():
    signal = ar_signal(150)

    def function(noise):
        return jnp.sum(je.smooth(je.Kalman((2, 1), noise), signal).coefficients ** 3)

    numeric = float(function(1e-3 + 1e-9) - function(1e-3 - 1e-9)) / 2e-9
    assert jax.grad(function)(1e-3) == pytest.approx(numeric, rel=1e-5)
    assert jax.jacfwd(function)(1e-3) == pytest.approx(numeric, rel=1e-5)


def test_the_loss_is_differentiable_in_the_signal():
    signal, kalman = ar_signal(60), je.Kalman(2)
    move = np.random.default_rng(1).standard_normal(60) * 1e-6
    change = je.prediction_loss(kalman, signal + move) - je.prediction_loss(kalman, signal - move)
    assert jax.grad(je.prediction_loss, 1)(kalman, signal) @ move == pytest.approx(
        float(change) / 2, rel=1e-5
    )


@pytest.mark.parametrize("channels", [(3,), (2, 5), (11,)])
def test_hyperparameters_differ_by_channel(channels):
    signal = ar_signal(100, channels=channels)
    noise = np.geomspace(1e-5, 1e-2, np.prod(channels)).reshape(channels)
    signal[(0,) * len(channels)] = np.nan  # a dead channel leaves the others alone
    together = je.smooth(je.Kalman(4, noise), signal).coefficients
    for index in np.ndindex(channels):
        alone = je.smooth(je.Kalman(4, noise[index]), signal[index]).coefficients
        assert_allclose(together[index], alone, rtol=0, atol=1e-12)


def test_an_ambiguous_process_noise_is_refused_until_its_form_is_given():
    signal, noise = ar_signal(50, channels=(2,)), np.array([1e-4, 1e-2])
    with pytest.raises(je.InputError, match="noise_form"):
        je.run(je.Kalman(2, noise), signal)
    by_channel = je.run(je.Kalman(2, noise, noise_form="scalar"), signal).coefficients
    diagonal = je.run(je.Kalman(2, noise, noise_form="diagonal"), signal).coefficients
    assert_allclose(by_channel[1], je.run(je.Kalman(2, 1e-2), signal[1]).coefficients)
    assert_allclose(diagonal[1], je.run(je.Kalman(2, noise), signal[1]).coefficients)


def test_a_wide_vmap_from_outside_still_compiles():
    signals = ar_signal(20, channels=(600,))
    wide = jax.vmap(lambda signal: je.smooth(je.Kalman(8), signal).coefficients)(signals)
    assert_allclose(wide[-1], je.smooth(je.Kalman(8), signals[-1]).coefficients, atol=1e-12)


def test_a_new_value_does_not_recompile(compilations):
    signal = ar_signal(77)

    def everything(noise):
        kalman = je.Kalman(3, noise)
        return je.run(kalman, signal), je.smooth(kalman, signal), je.prediction_loss(kalman, signal)

    everything(1e-3)
    count = len(compilations)
    assert count >= 3
    for noise in (2e-5, np.float32(0.1), 1, np.array(1e-2)):
        everything(noise)
    assert len(compilations) == count


@each_filter
def test_float32_stays_near_float64(filter):
    signal = ar_signal(3000)
    single = je.run(filter, signal.astype(np.float32)).coefficients
    assert single.dtype == np.float32
    assert_allclose(single, je.run(filter, signal).coefficients, atol=2e-3)


@pytest.mark.parametrize(
    ("process", "observation"), [(1e-12, 1e-10), (1e-10, 1.0), (1e-4, 1.0), (0, 1e-6)]
)
def test_a_million_float32_samples_with_tiny_variances(process, observation):
    signal, kalman = ar_signal(1_000_000), je.Kalman(4, process, observation)
    single = je.smooth(kalman, signal.astype(np.float32))
    covariance = np.asarray(single.state.memory.covariance, float)
    assert_array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance).min() >= 0
    assert_allclose(
        single.coefficients[1000:], je.smooth(kalman, signal).coefficients[1000:], atol=0.01
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("level", [0.0, 3.0])
@pytest.mark.parametrize(
    "filter", [je.RLS(6, 0.97), je.NLMS(6, 0.05, offset=0.0)], ids=["RLS", "NLMS"]
)
def test_prediction_recovers_after_a_long_silence(filter, level, dtype):
    signal = 20 * ar_signal(2000)
    errors = je.run(filter, np.r_[np.full(100_000, level), signal].astype(dtype)).errors
    assert np.isfinite(errors).all()
    fresh = np.asarray(je.run(filter, signal).errors)
    assert np.mean(errors[-1500:] ** 2) == pytest.approx(np.mean(fresh[-1500:] ** 2), rel=0.02)


@pytest.mark.parametrize("length", [0, 1, 2])
def test_tiny_and_integer_signals_give_the_right_shapes(length):
    signal = np.ones((3, length), int)
    for track in (je.run(je.RLS((2, 2)), signal), je.smooth(je.Kalman((2, 2)), signal)):
        assert track.coefficients.shape == (3, length, 4)
        assert track.errors.shape == (3, length)
        assert track.errors.dtype == float


def test_only_what_is_asked_for_is_stored():
    track = je.run(je.LMS(2), ar_signal(10), store=["errors"])
    assert list(track.outputs) == ["errors"]
    with pytest.raises(AttributeError, match="not stored"):
        _ = track.coefficients
    with pytest.raises(je.InputError, match="cannot store"):
        je.run(je.LMS(2), ar_signal(10), store=["variances"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.RLS(2, forgetting=1.2), r"forgetting must lie in \(0, 1\]"),
        (lambda: je.RLS(2, forgetting=0.0), r"forgetting must lie in \(0, 1\]"),
        (lambda: je.Kalman(2, -1e-3), r"process_noise must lie in \[0, inf\)"),
        (lambda: je.Kalman(2, observation_noise=np.nan), "observation_noise must lie"),
        (lambda: je.LMS(0), "order must have"),
        (lambda: je.LMS(10**6), "order must have"),
        (lambda: je.LMS(2.5), "whole number"),
        (lambda: je.run(je.Kalman(2, [[1, 2], [2, 1]]), np.ones(5)), "eigenvalues"),
        (lambda: je.run(je.Kalman(2, np.ones(3)), np.ones(5)), "process_noise has shape"),
        (lambda: je.run(je.LMS(2, np.ones(3)), np.ones((2, 5))), "step_size has shape"),
        (lambda: je.run(je.LMS(2), 1.0), "must have shape"),
        (lambda: je.smooth(je.RLS(2), np.ones(5)), "only a Kalman"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


class SignLMS(je.Predictor):
    step_size: float = je.positive(1e-5)

    def adapt(self, memory, regressor, error, usable):
        return je.Adaptation(self.step_size * jnp.sign(regressor))


class Forgetful(SignLMS):
    def init_memory(self, dtype):
        return jnp.zeros((), dtype)


def test_a_predictor_that_drops_its_memory_is_told_so():
    with pytest.raises(
        je.InputError, match=r"Forgetful.adapt must return je.Adaptation\(gain, memory\)"
    ):
        je.run(Forgetful(2), np.ones(5))


class Level(NamedTuple):
    errors: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smoothing:
    """Not even a subclass of ours."""

    rate: float = je.fraction(0.9)

    def init(self, sample):
        return sample

    def step(self, level, sample):
        return level + self.rate * (sample - level), Level(sample - level)


def test_a_users_predictor_gets_run_vmap_gaps_and_tune():
    signals = ar_signal(2000, channels=(2,))
    signals[0, 100:120] = np.nan
    tuned = je.tune(SignLMS(2), signals, per_channel=True)
    track = jax.vmap(je.run)(tuned.filter, signals)
    assert tuned.converged.all()
    assert_allclose(track.coefficients[:, -1000:].mean(axis=1), [[1.29, -0.77]] * 2, atol=0.06)


def test_a_plain_dataclass_filter_is_tuned_to_the_closed_form():
    """For a random walk in noise of the same variance, the best rate is the golden ratio's 0.618."""
    noise = np.random.default_rng(0).standard_normal((2, 20_000))
    signal = np.cumsum(noise[0]) + noise[1]
    signal[500] = np.nan
    assert je.tune(Smoothing(), signal).filter.rate == pytest.approx(0.618, abs=0.015)
    assert np.flatnonzero(np.isnan(je.run(Smoothing(), signal).errors)).tolist() == [500]


def test_a_gradient_in_many_numbers_takes_little_memory_a_sample():
    def loss(noise, signal):
        return je.prediction_loss(je.Kalman(16, noise), signal)

    compiled = jax.jit(jax.grad(loss)).lower(np.ones(16), np.ones(100_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300 * 100_000


def test_a_track_prints_its_names_and_shapes():
    track = je.Track({"errors": jnp.zeros((3, 500))}, None)
    assert repr(track) == "Track(errors: (3, 500))"
