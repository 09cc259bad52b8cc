"""`sweep`, and the descent from a curve."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from experiments.peers import statsmodels_smoother
from jaxeeg.tuning.losses import compute_padded_loss
from jaxeeg.tuning.scalar_minimizer import minimise_rows
from tests.support import ar_signal

SIGNALS = ar_signal(200, channels=(3, 2))
NOISES = np.array([1e-5, 1e-3, 1e-1])


def test_a_grid_of_likelihoods_equals_statsmodels(x64, monkeypatch):
    monkeypatch.setattr("jaxeeg.tuning.sweep._CPU_SAMPLES", 2000)  # so the last call is not full
    shares, sizes = [], [0.5, 2.0]
    found = je.sweep(
        je.Kalman(2),
        SIGNALS,
        measure=je.log_likelihood,
        progress=lambda stage, share: shares.append(share),
        observation_noise=sizes,
        process_noise=NOISES,
    )
    assert found.shape == (2, 3, 3, 2)
    for size, noise, *channel in np.ndindex(found.shape):
        peer = statsmodels_smoother(SIGNALS[*channel], 2, NOISES[noise], sizes[size])
        assert found[size, noise, *channel] == pytest.approx(peer.loglike(), rel=1e-8)
    assert (len(shares) > 1, sorted(shares), shares[-1]) == (True, shares, 1)


def test_the_default_is_each_channels_loss_also_under_jit_and_grad(x64):
    by_channel = je.Kalman(2, observation_noise=np.array([1.0, 3.0]))

    def losses(noises):
        return je.sweep(by_channel, SIGNALS, process_noise=noises, loss="student", skip=10)

    def alone(noise):
        return je.prediction_loss(je.Kalman(2, noise, 3.0), SIGNALS[2, 1], loss="student", skip=10)

    value, slope = jax.jit(jax.value_and_grad(lambda noises: losses(noises)[1, 2, 1]))(NOISES)
    assert_allclose([losses(NOISES)[1, 2, 1], value], alone(NOISES[1]))
    assert_allclose(slope, [0, jax.grad(alone)(NOISES[1]), 0])


def test_orders_inner_fields_data_inputs_and_pytrees():
    def measure(filter, signal, truth, inputs):
        errors = je.run(filter, signal, inputs=inputs).errors
        return {"error": jnp.mean((errors - truth) ** 2), "last": errors[-2:]}

    inputs, truth = np.random.default_rng(0).standard_normal((200, 1)), SIGNALS[::-1]
    more = {"measure": measure, "data": truth, "inputs": inputs}
    found = je.sweep(je.RLS(1), SIGNALS, forgetting=[0.9, 0.99], order=range(1, 3), **more)
    expected = measure(je.RLS(2, 0.9), SIGNALS[0, 1], truth[0, 1], inputs)
    assert found["last"].shape == (2, 2, 3, 2, 2)
    for name in expected:
        assert_allclose(found[name][0, 1, 0, 1], expected[name], rtol=1e-3)
    ahead = je.sweep(je.Forecaster(je.RLS(2), 3), SIGNALS[0, 0], {"predictor.forgetting": [0.9]})
    assert_allclose(
        ahead, je.prediction_loss(je.Forecaster(je.RLS(2, 0.9), 3), SIGNALS[0, 0]), 1e-4
    )


def test_a_measure_may_read_changing_and_traced_values_and_take_keys():
    def weighted(weight):
        state["weight"] = weight
        return je.sweep(je.RLS(2), SIGNALS[0], forgetting=[0.5, 0.25], measure=measure, data=keys)

    def measure(filter, signal, key):
        return state["weight"] * filter.forgetting + jax.random.uniform(key)

    state, keys = {}, jax.random.split(jax.random.key(0), 2)
    assert_allclose(weighted(0.0)[1], jax.vmap(jax.random.uniform)(keys))
    assert_allclose(weighted(4.0) - weighted(0.0), [[2, 2], [1, 1]], rtol=1e-6)
    assert jax.grad(lambda weight: weighted(weight).sum())(2.0) == 1.5


def test_fields_inside_other_filters_get_their_checks():
    walk, signal = je.StateSpace([[1]], [[1]]), SIGNALS[0, 0]
    inner = {"predictor.order": [1, 2]}
    found = je.sweep(
        je.Forecaster(je.RLS(1), 2), signal, inner, measure=lambda f, _: f.predictor.size
    )
    assert found.tolist() == [1, 2]
    noises = {"models.1.process_noise": [2.0, 3.0]}
    found = je.sweep(
        je.Switching([walk, walk]), signal, noises, measure=lambda f, _: f.models[1].process_noise
    )
    assert found.tolist() == [2, 3]
    with pytest.raises(je.InputError, match="sum"):
        je.sweep(je.Switching([walk, walk]), signal, transitions=[np.eye(2), np.ones((2, 2))])


def test_vectors_unset_fields_and_no_grid():
    diagonals, signal = NOISES[:, None] * [1, 10], SIGNALS[0, 0]
    found = je.sweep(je.Kalman(2), signal, process_noise=diagonals, noise_adaptation=[0.1])
    filter = je.Kalman(2, diagonals[2], noise_adaptation=0.1)
    assert_allclose(
        [found[2, 0], je.sweep(filter, signal)], je.prediction_loss(filter, signal), 1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"noise": [1]}, "has no field noise"),
        ({"process_noise": 1e-3}, "sequence of values"),
        ({"process_noise": []}, "sequence of values"),
        ({"process_noise": [1, -1]}, "must lie in"),
        ({"process_noise": np.ones((2, 5))}, "has shape"),
        ({"process_noise": [np.eye(2), [[1, 5], [5, 1]]], "noise_form": ["full"]}, "eigenvalues"),
        ({"grid": {"process_noise": [1]}, "process_noise": [2]}, "given twice"),
        ({"skip": 200}, "leaves none"),
        ({"data": SIGNALS}, "measure of your own"),
        ({"measure": je.log_likelihood, "skip": 3}, "apply only when measure=None"),
        ({"measure": je.log_likelihood, "data": np.ones(4)}, "channel axes"),
        ({"measure": "squared"}, "must be a function"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(je.InputError, match=cause):
        je.sweep(je.Kalman(2), SIGNALS, **arguments)


@pytest.mark.parametrize("filter", [je.Kalman(2), je.RLS(2)])
def test_skipping_the_padding_changes_no_loss(x64, filter):
    signal = np.r_[ar_signal(700), np.full(600, np.nan)]
    signal[200:520] = np.nan
    expected = je.prediction_loss(filter, signal, loss="student", skip=9)
    assert_allclose(jax.jit(compute_padded_loss)(filter, signal, 9), expected)


def test_descent_finds_the_least_inside_beyond_and_beside_a_cliff():
    optima, grid = np.r_[np.random.default_rng(0).uniform(-2, 10, 60), 3.1], np.arange(9.0)

    def loss_and_slope(rows, places):
        away = places - optima[rows]
        values = np.c_[np.exp(-away) + away - 1, 1 - np.exp(-away)] / 20
        return np.where(((rows == 60) & (places < 3.05))[:, None], np.nan, values)

    rows = np.arange(len(optima))
    curves = np.transpose([loss_and_slope(rows, 0 * optima + at)[:, 0] for at in grid])
    found = minimise_rows(loss_and_slope, grid, np.nan_to_num(curves, nan=np.inf))
    assert found.converged.all()
    assert found.least.max() < 5e-5
    assert_allclose(found.places, optima, atol=0.05)
    assert np.median(np.isfinite(found.losses).sum(axis=1) - 1) <= 3


def test_a_measure_runs_with_the_callers_settings_and_is_freed_after():
    def measure(kalman, signal):
        return jax.random.normal(jax.random.key(0), (2,))

    with jax.threefry_partitionable(False):
        swept = je.sweep(je.Kalman(2), np.ones(9), process_noise=[1e-3], measure=measure)
        assert_allclose(swept[0], measure(None, None), rtol=1e-6)
    alive = weakref.ref(measure)
    del measure
    gc.collect()
    assert alive() is None


def test_a_compiled_measure_may_read_a_traced_value():
    def total(gain):
        measure = jax.jit(lambda kalman, signal: gain * kalman.process_noise)
        return je.sweep(je.Kalman(2), np.ones(9), process_noise=[1.0, 2.0], measure=measure).sum()

    assert jax.grad(total)(1.0) == 3
