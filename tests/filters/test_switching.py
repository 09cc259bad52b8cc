"""The switching filter against a single model, a hidden Markov model and all paths of modes."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxeeg as je
from tests.models import constant, gappy, random_fields, statsmodels_result

pytestmark = pytest.mark.usefixtures("x64")
ODDS = np.array([[0.9, 0.1], [0.3, 0.7]])


def test_modes_that_agree_are_the_kalman_filter_and_smoother_of_each_coordinate():
    fields, samples = constant(random_fields(0)), [gappy(seed)[:40] for seed in (0, 1)]
    model = je.Switching([je.StateSpace(**fields)] * 2, ODDS, coordinates=2)
    both, peers = (
        np.stack(samples, -1).reshape(40, 4),
        [statsmodels_result(fields, y) for y in samples],
    )
    track = je.run(model, both, store=["states", "covariances", "variances", "log_likelihoods"])
    assert_allclose(track.states[:, 1::2], peers[1].filtered_state.T, atol=1e-10)
    assert_allclose(track.covariances[:, 1].T, peers[1].filtered_state_cov, atol=1e-10)
    assert_allclose(track.log_likelihoods, peers[0].llf_obs + peers[1].llf_obs, atol=1e-10)
    smoothed = je.smooth(model, both)
    assert_allclose(smoothed.states[:, ::2], peers[0].smoothed_state.T, atol=1e-9)
    estimates = peers[0].smoothed_state.T @ fields["observation"].T + fields["observation_offset"]
    assert_allclose(smoothed.estimates[:, ::2], estimates, atol=1e-9)


def level(memory, noise):
    return je.StateSpace([[memory]], [[1.0]], noise, 1.0, 0.0, 1.0)


def every_path(samples, memory, noises, transitions):
    """The exact likelihood, and the smoothed states and probabilities of the second mode."""
    count, logs, means = len(samples), [], []
    paths = np.array(list(itertools.product((0, 1), repeat=count)))
    lags = np.arange(count)[:, None] + 1 - np.arange(count + 1)
    mixing = np.where(lags >= 0, memory ** np.abs(lags), 0)
    for path in paths:
        prior = mixing * np.r_[1, noises[path]] @ mixing.T
        steps = transitions[np.arange(1, count), path[:-1], path[1:]]
        odds = np.log(transitions[0, :, path[0]].mean()) + np.log(steps).sum()
        logs.append(odds + stats.multivariate_normal.logpdf(samples, cov=prior + np.eye(count)))
        means.append(prior @ np.linalg.solve(prior + np.eye(count), samples))
    shares = special.softmax(logs)
    return special.logsumexp(logs), shares @ means, shares @ paths


@pytest.mark.parametrize(("memory", "within"), [(0.0, 1e-10), (1.0, 0.1)])
def test_it_is_exact_without_memory_and_close_with_it(memory, within):
    samples, noises = np.array([0.2, -0.5, 0.1, 4, 7.5, 7, 7.6, 7.2]), np.array([0.01, 9])
    score = np.array([0, 0, np.nan, 1, 1, 0, -1, 0])
    odds = np.log(ODDS) + np.nan_to_num(score)[:, None, None] * [[0, 1], [-1, 0]]
    likelihood, states, moving = every_path(samples, memory, noises, special.softmax(odds, -1))
    model = je.Switching([level(memory, noise) for noise in noises], ODDS, score)
    track = je.smooth(model, samples)
    assert je.log_likelihood(model, samples) == pytest.approx(likelihood, abs=within)
    assert_allclose(track.states[:, 0], states, atol=within)
    assert_allclose(track.probabilities[:, 1], moving, atol=within)

    given = model.replace(
        transitions=je.varying(special.softmax(odds, -1)), score=None, sensitivity=None
    )
    first = je.run(given, samples[:4])
    second = je.run(given, samples[4:], state=first.state)
    assert_allclose(second.probabilities[-1], track.probabilities[-1], atol=1e-12)


def test_a_mode_that_cannot_be_reached_changes_nothing():
    samples, alone = gappy(0, 1)[:30], level(1.0, 0.1)
    model = je.Switching([alone, level(1.0, 9.0)], np.eye(2), initial_probabilities=[1, 0])
    value, slope = jax.value_and_grad(je.log_likelihood)(model, samples)
    assert value == pytest.approx(float(je.log_likelihood(alone, samples)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slope))


TWO = [level(1.0, 1.0)] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.Switching([je.Kalman(2)] * 2), "each a je.StateSpace"),
        (lambda: je.Switching(TWO, ODDS.T), "sum to 1"),
        (lambda: je.Switching(TWO, np.eye(3)), "for 2 models"),
        (lambda: je.Switching(TWO, sensitivity=ODDS), "needs a score"),
        (lambda: je.run(je.Switching(TWO, score=np.ones(5)), np.ones(9)), "5 values for 9"),
        (lambda: je.run(je.Switching(TWO, coordinates=2), np.ones((9, 3))), "of 2 coordinates"),
        (lambda: je.run(je.Switching(TWO), np.ones(9), inputs=np.ones(9)), "takes no inputs"),
        (lambda: je.smooth(je.Switching(TWO), np.ones(9), store="covariances"), "cannot store"),
        (
            lambda: je.run(je.Switching([TWO[0], je.StateSpace(ODDS, ODDS[:1])]), np.ones(9)),
            "equally many states",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
