"""EM, masks, stability, several starts, precision and the report of a fit."""

import pickle
from functools import partial
from importlib.resources import files

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxeeg as je
from tests.dynamax_results import LINEAR, SAMPLES, stored
from tests.models import constant, gappy, random_fields, statsmodels_result

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
LEVEL = je.StateSpace([[1]], [[1]], initial_covariance="diffuse")
STATE = "transition", "state_offset", "process_noise"
OBSERVATION = "observation", "observation_offset", "observation_noise"
UNFINISHED = pytest.mark.filterwarnings("ignore:tuning did not converge")


def test_the_nile_is_fitted_and_reported_as_statsmodels_does():
    fit = je.tune(LEVEL, NILE)
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    peer = peer.fit(disp=False, method="nm", maxiter=2000, xtol=1e-9, ftol=1e-12, cov_type="approx")
    assert list(fit.parameters) == ["process_noise", "observation_noise"]
    np.testing.assert_allclose(list(fit.parameters.values()), peer.params[::-1], rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, peer.cov_params()[::-1, ::-1], rtol=1e-3)
    np.testing.assert_allclose(
        [fit.log_likelihood, fit.aic, fit.bic], [peer.llf, peer.aic, peer.bic], atol=1e-6
    )
    assert f"log-likelihood {peer.llf:.3f}, AIC {peer.aic:.3f}" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).bic == fit.bic
    assert fit.filter.process_noise.dtype == np.float32
    assert not jax.config.jax_enable_x64


@UNFINISHED
@pytest.mark.usefixtures("x64")
def test_an_em_step_equals_dynamax():
    """Its start is the first sample's state. Ours is that state given the sample, or the one before."""
    f, q = LINEAR.transition, LINEAR.process_noise
    still = LINEAR.replace(transition=np.eye(3), process_noise=0.0)
    first = je.run(still, SAMPLES[:1]).state
    later = LINEAR.replace(initial_state=first.mean, initial_covariance=first.covariance)
    steps = [
        np.concatenate([one[None], np.tile(rest, (299, 1, 1))])
        for one, rest in ((np.eye(3), f), (0 * q, q))
    ]
    whole = LINEAR.replace(transition=je.varying(steps[0]), process_noise=je.varying(steps[1]))
    for model, samples, fields, theirs in (
        (later, SAMPLES[1:], STATE, "dynamics"),
        (whole, SAMPLES, OBSERVATION, "emissions"),
    ):
        ours = je.tune(model, samples, method="em", fields=fields, max_steps=1).filter
        for name, part in zip(fields, ("weights", "bias", "cov"), strict=True):
            np.testing.assert_allclose(
                getattr(ours, name), stored()["em"][f"{theirs}.{part}"], atol=1e-6
            )


@UNFINISHED
@pytest.mark.usefixtures("x64")
def test_em_with_masks_gaps_and_unequal_trials_climbs_to_a_maximum():
    fields = constant(random_fields(4)) | {
        "process_noise": np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.5]])
    }
    keys = jax.random.split(jax.random.key(0), 2)
    trials = [
        je.simulate.state_space(key, je.StateSpace(**fields), 150).signal[:length]
        + 0 * gappy(0, length=length)
        for key, length in zip(keys, (150, 90), strict=True)
    ]
    fixed = {
        "transition": np.tri(3, dtype=bool),
        "process_noise": np.maximum(*np.indices((3, 3))) == 2,
    }
    tuned = [*fixed, "observation_offset", "observation_noise"]
    options = {"fields": tuned, "fixed": fixed}
    em = partial(je.tune, signal=trials, method="em", max_steps=20, tolerance=0, **options)
    fit = em(je.StateSpace(**fields))
    assert (np.diff(fit.losses) < 0).all()
    assert len(fit.parameters) == fit.degrees_of_freedom == 3 + 3 + 2 + 3
    found = {name: np.asarray(getattr(fit.filter, name)) for name in fields}
    peer = sum(statsmodels_result(found, np.array(each)).llf for each in trials)
    np.testing.assert_allclose(fit.log_likelihood, peer)
    finished = je.tune(fit.filter, trials, coarse_scan=False, tolerance=1e-12, **options)
    # A faulty M step would leave the maximum, and so be refused.
    again = em(finished.filter)
    assert again.losses[1] < again.losses[0]
    np.testing.assert_allclose(
        *(list(each.parameters.values()) for each in (again, finished)), atol=1e-4
    )
    for name, held in fixed.items():
        for each in (fit, finished):
            np.testing.assert_array_equal(getattr(each.filter, name)[held], fields[name][held])


class Driven(je.Model):
    memory: float = je.real(0.1)
    gain: float = je.real(0.0)
    noise: float = je.positive(1.0)

    def matrices(self, push):
        return je.StateSpace(
            [[self.memory]], [[1]], self.noise, 0.3, 0.0, "stationary", self.gain * push
        )


def test_em_without_a_closed_form_reaches_the_peers_maximum():
    push = np.random.default_rng(0).standard_normal(200)
    samples = np.float64(
        je.simulate.state_space(jax.random.key(0), Driven(0.8, 2.0, 0.5), 200, inputs=push).signal
    )
    samples[40:50] = np.nan

    def surprise(numbers):
        f, gain, q = numbers
        each = {
            "transition": [[f]],
            "observation": [[1]],
            "process_noise": [[q]],
            "observation_noise": [[0.3]],
            "observation_offset": [0],
        }
        fields = {name: np.array([value] * 200, float) for name, value in each.items()}
        start = {"initial_state": np.zeros(1), "initial_covariance": np.array([[q / (1 - f * f)]])}
        return -statsmodels_result(
            fields | start | {"state_offset": gain * push[:, None]}, samples
        ).llf

    best = optimize.minimize(surprise, [0.8, 2, 0.5], bounds=[(0, 0.99), (0, 5), (0.01, 5)]).x
    fit = je.tune(Driven(), samples, inputs=push, method="em", tolerance=1e-10)
    assert (np.diff(fit.losses) <= 0).all()
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-3)


def test_stable_finds_the_best_transition_on_the_edge():
    """An AR(2) that grows. The stable ones fill a triangle, where the best is found by least squares."""
    noise, samples = np.random.default_rng(0).standard_normal(120), np.zeros(120)
    for at in range(2, 120):
        samples[at] = 1.53 * samples[at - 1] - 0.5 * samples[at - 2] + noise[at]
    model = je.StateSpace([[0.5, 0], [1, 0]], [[1, 0]], [1, 0], 0.0, initial_covariance=0.0)
    fit = je.tune(
        model,
        samples,
        fields="transition",
        fixed={"transition": [[False] * 2, [True] * 2]},
        stable=True,
    )
    past = np.column_stack([samples[1:-1], samples[:-2]])
    triangle = optimize.LinearConstraint([[1, 1], [-1, 1], [0, -1]], ub=1)
    best = optimize.minimize(
        lambda a: np.log(np.sum((samples[2:] - past @ a) ** 2)),
        [0, 0],
        constraints=triangle,
        tol=1e-14,
    )
    assert np.abs(np.roots([1, *-np.linalg.lstsq(past, samples[2:])[0]])).max() > 1.01
    assert np.abs(np.linalg.eigvals(np.float64(fit.filter.transition))).max() < 1
    np.testing.assert_allclose(fit.filter.transition[0], best.x, atol=0.01)


class Clark(je.Model):
    """Output is a trend with a drifting slope, and an AR(2) cycle (Clark, 1987)."""

    noises: np.ndarray = je.positive(np.full(3, 1e-4))
    cycle: np.ndarray = je.real(np.array([1.2, -0.3]))

    def matrices(self):
        (first, second), (level, cycle, slope) = self.cycle, self.noises
        transition = [[1, 0, 0, 1], [0, first, second, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
        start = ["diffuse", "stationary", "stationary", "diffuse"]
        return je.StateSpace(transition, [[1, 1, 0, 0]], [level, cycle, 0, slope], 0.0, 0.0, start)


def test_clarks_model_is_right_from_float64_data_and_several_starts():
    path = files("statsmodels") / "tsa/statespace/tests/results/clark1989.csv"
    output = np.log(pd.read_csv(path, header=None)[0].to_numpy())
    fit = je.tune(Clark(), output, starts=5)
    assert np.ptp(fit.start_losses) * len(output) > 1
    # Kim and Nelson (1999) start their model a little differently.
    np.testing.assert_allclose(fit.filter.cycle, [1.5317, -0.5854], atol=2e-3)
    peer = sm.tsa.UnobservedComponents(output, "lltrend", autoregressive=2, use_exact_diffuse=True)
    theirs = np.float64([0, *fit.filter.noises[np.array([0, 2, 1])], *fit.filter.cycle])
    np.testing.assert_allclose(fit.log_likelihood, peer.loglike(theirs), atol=1e-6)
    assert "of 5 starts ended here" in fit.summary()
    assert "unknown" not in fit.summary()


def test_float32_that_is_too_coarse_is_named():
    with pytest.warns(je.JaxeegWarning, match="float32 is too coarse"):
        je.tune(LEVEL, np.float32(NILE + 1e7), coarse_scan=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "'lbfgs' or 'em'"),
        ({"method": "em", "skip": 2}, "no skip"),
        ({"fixed": {"transition": np.ones(2, bool)}}, "in fixed, transition needs True to be held"),
        ({"fixed": ["process_noise", "observation_noise"]}, "nothing to tune"),
        ({"starts": 0}, "starts must be a count"),
        ({"starts": [LEVEL.replace(process_noise=[1.0])]}, "must have the shapes"),
        ({"stable": True}, "needs a stable start"),
    ],
)
def test_a_fit_that_cannot_be_is_refused(options, message):
    with pytest.raises(je.InputError, match=message):
        je.tune(LEVEL.replace(initial_covariance=1e12), NILE, **options)


def test_em_still_fits_the_noises_once_the_transition_is_at_the_edge():
    """A walk with drift: its steps' mean square is the process noise."""
    walk = np.cumsum(0.3 + np.random.default_rng(0).normal(size=150))
    start = je.StateSpace([[0.3]], [[1.0]], 2.0, 0.01, 0.0, 1.0)
    fit = je.tune(start, walk, method="em", stable=True, fields=["transition", "process_noise"])
    assert 0.99 < fit.filter.transition[0, 0] < 1
    assert fit.filter.process_noise == pytest.approx(np.mean(np.diff(walk) ** 2), rel=0.05)


@pytest.mark.parametrize("start", [(1e-7, 1.0), (1e-5, 1.0), (1.0, 1e-4), (1.0, 1e-2)])
def test_em_from_a_variance_near_zero_reaches_the_optimum(start):
    steps, noise = np.random.default_rng(0).standard_normal((2, 250))
    signal = np.cumsum(0.5 * steps) + noise
    expected = UnobservedComponents(signal, "llevel", use_exact_diffuse=True).fit(disp=0)
    fit = je.tune(je.StateSpace([[1.0]], [[1.0]], *start, 0.0, "diffuse"), signal, method="em")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(expected.llf, abs=1e-3)
    assert (np.diff(fit.losses) <= 0).all()
