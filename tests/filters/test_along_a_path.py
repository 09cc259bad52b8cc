"""Smoothing along a given path, in information form, and the parts that fit its noises and episodes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxeeg as je
from jaxeeg.filters.presence import Presence
from jaxeeg.filters.statespace import information_form
from jaxeeg.tuning.volatility import Volatility

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
LOADINGS, RATES, NOISES = (
    RNG.normal(0, 0.5, (6, 3)),
    np.array([1, 0.9, 0.5]),
    np.array([0.1, 0, 0.3]),
)
POWERS = RNG.gamma(2, 0.5, (2, 12, 6))
POWERS[:, 3], POWERS[:, 7, 2] = np.nan, np.nan
START = {"initial_state": [0.2, -0.1, 0], "initial_covariance": 0.5 + np.eye(3) / 2}


def spectrum(state):
    return jnp.exp(LOADINGS @ state)


def model(transition, noises=NOISES):
    return je.Nonlinear(transition, spectrum, noises, ("gamma", 2.0), **START)


def test_the_information_form_is_chosen_and_equals_the_general_one(monkeypatch):
    calls, own = [], information_form.smooth_path
    monkeypatch.setattr(
        information_form, "smooth_path", lambda *given: calls.append(1) or own(*given)
    )
    store = [
        *("states", "covariances", "state_variances", "estimates", "initial_state"),
        *("initial_covariance", "process_disturbances", "process_disturbance_covariances"),
    ]
    path = RNG.normal(0, 0.3, (2, 12, 3))
    general = je.smooth(model(lambda x: RATES * x), POWERS, path=path, store=store)
    assert not calls
    quick = je.smooth(model(RATES), POWERS, path=path, store=store)
    assert calls
    for name in store:
        np.testing.assert_allclose(
            quick.outputs[name], general.outputs[name], atol=1e-10, err_msg=name
        )
    np.testing.assert_allclose(quick.state.mean, general.state.mean, atol=1e-10)
    np.testing.assert_allclose(quick.state.covariance, general.state.covariance, atol=1e-10)


def test_iterating_from_a_path_reaches_the_gamma_posteriors_mode():
    def cost(flat):
        states = flat.reshape(13, 3)
        first, logs = states[0] - np.array(START["initial_state"]), states[1:] @ LOADINGS.T
        prior = first @ np.linalg.inv(START["initial_covariance"]) @ first
        prior += ((states[1:] - RATES * states[:-1]) ** 2).sum() / 0.1
        return prior / 2 + 2 * np.nansum(logs + POWERS[0] * np.exp(-logs))

    mode = optimize.minimize(cost, np.zeros(39), tol=1e-9).x.reshape(13, 3)[1:]
    track = je.smooth(
        model(RATES, 0.1), POWERS[0], path=np.zeros((12, 3)), iterations=30, store="states"
    )
    np.testing.assert_allclose(track.states, mode, atol=1e-4)


@pytest.mark.parametrize(
    ("filter", "path", "message"),
    [
        (model(RATES), np.zeros((11, 3)), r"path must have shape \(12, states\)"),
        (model(RATES), np.zeros((12, 2)), "path has 2 states, but the model has 3"),
        (model(RATES), np.full((12, 3), np.nan), "path must be finite"),
        (je.Kalman(2), np.zeros((12, 2)), "no method iterated"),
    ],
)
def test_a_path_that_does_not_fit_is_refused(filter, path, message):
    with pytest.raises(je.InputError, match=message):
        je.smooth(filter, POWERS[0], path=path)


def test_presence_equals_the_sum_over_all_sequences():
    evidence, chance = np.array([-1, 4, np.nan, 3, -5, 0.5]), 0.1
    sequences = np.array(list(itertools.product([0, 1], repeat=6)))
    switches = np.abs(np.diff(np.pad(sequences, [(0, 0), (1, 1)]))).sum(axis=1)
    weights = np.exp(sequences @ np.nan_to_num(evidence)) * (chance / (1 - chance)) ** switches
    odds = np.log(weights @ sequences / (weights @ (1 - sequences)))
    np.testing.assert_allclose(je.smooth(Presence(chance), evidence).log_odds, odds, atol=1e-10)


def test_volatility_finds_a_lone_jump():
    level = np.where(np.arange(200) < 120, 0.0, 4.0)
    samples, store = (
        level + RNG.standard_normal(200),
        ["states", "process_disturbances", "process_disturbance_covariances"],
    )

    @jax.jit
    def better(volatility):
        walk = je.StateSpace(
            [[1]], [[1]], je.varying(volatility.compute_variances()), 1.0, 0.0, 100.0
        )
        track = je.smooth(walk, samples, store=store)
        spreads = track.process_disturbance_covariances[:, 0]
        return volatility.reestimate(track.process_disturbances, spreads, 1, 4), track.states[:, 0]

    volatility = Volatility(jnp.full(1, 1e-3), jnp.ones(1), jnp.full(200, 0.1))
    for _ in range(20):
        volatility, states = better(volatility)
    assert abs(volatility.jumps.argmax() - 120) <= 1
    assert np.sqrt(np.mean((states - level) ** 2)) < 0.25  # one process noise at its best gives 0.4
