"""The regression on summed products, against one large Gaussian."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxeeg as je
from jaxeeg.filters.pooled import PooledRegression, pack_pooled_inputs

RNG = np.random.default_rng(0)
COUNTS, NOISES = np.array([4, 1, 0, 6, 2]), np.array([1, 0.5, 1, 2, 0.3])
REGRESSORS = [RNG.standard_normal((count, 3)) for count in COUNTS]
SAMPLES = [RNG.standard_normal(count) for count in COUNTS]
DRIFT, PRIOR = np.array([0.3, 1e-9, 0.05]), np.array([1, 2, 1e-3])


def smoothed(filter):
    signal = np.array([[*(h.T @ y), y @ y] for h, y in zip(REGRESSORS, SAMPLES, strict=True)])
    inputs = pack_pooled_inputs(np.array([h.T @ h for h in REGRESSORS]), COUNTS, NOISES)
    return je.smooth(
        filter,
        signal,
        inputs=inputs,
        store=["coefficients", "log_likelihoods", "scores", "informations"],
    )


def test_it_is_the_posterior_and_the_likelihood_of_the_whole_model(x64):
    steps, h, y = np.arange(1, 6), linalg.block_diag(*REGRESSORS), np.concatenate(SAMPLES)
    prior = np.kron(np.ones((5, 5)), np.diag(PRIOR)) + np.kron(
        np.minimum.outer(steps, steps), np.diag(DRIFT)
    )
    spread = h @ prior @ h.T + np.diag(NOISES.repeat(COUNTS))
    filter = PooledRegression(DRIFT, PRIOR)
    track, gain = smoothed(filter), prior @ h.T @ np.linalg.inv(spread)
    np.testing.assert_allclose(track.coefficients.ravel(), gain @ y, atol=1e-12)
    assert track.log_likelihoods.sum() == pytest.approx(
        stats.multivariate_normal(cov=spread).logpdf(y)
    )
    assert filter.freedom(track.informations) == pytest.approx(np.trace(h @ gain))


def test_its_moments_are_the_gradient_and_reestimating_climbs(x64):
    def likelihood(filter):
        track = smoothed(filter)
        return track.log_likelihoods.sum(), track

    work, filter = (
        jax.jit(jax.value_and_grad(likelihood, has_aux=True)),
        PooledRegression(DRIFT, PRIOR),
    )
    (before, track), gradient = work(filter)
    slopes = (track.scores**2 - track.informations) / 2
    np.testing.assert_allclose(gradient.process_noise, slopes.sum(axis=0), rtol=1e-8)
    np.testing.assert_allclose(gradient.initial_covariance, slopes[0], rtol=1e-8)
    assert work(filter.reestimated(track.scores, track.informations))[0][0] > before
