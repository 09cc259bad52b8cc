from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS

import jaxeeg as je
from tests.support import ar_signal

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def drifting(x64):
    return je.simulate.drifting_ar2(jax.random.key(1), 2048)


@pytest.mark.parametrize(
    ("build", "grid"),
    [
        (lambda x: je.Kalman(2, x), np.geomspace(1e-6, 1, 400)),
        (lambda x: je.Kalman((2, 1), x), np.geomspace(1e-6, 1e-2, 400)),
        (lambda x: je.RLS(2, 1 / (1 + x)), np.geomspace(1e-4, 1, 400)),
        (lambda x: je.LMS(2, x), np.geomspace(1e-5, 1, 400)),
        (lambda x: je.NLMS(2, x, 1.0), np.geomspace(1e-4, 2, 400)),
    ],
)
def test_tune_reaches_a_fine_grids_optimum_from_far_away(build, grid, drifting):
    losses = jax.vmap(lambda x: je.prediction_loss(build(x), drifting.signal))(grid)
    best = np.nanargmin(losses)
    assert 0 < best < len(grid) - 1
    for factor in (100, 0.01):
        tuned = je.tune(build(grid[best] * factor), drifting.signal)
        assert tuned.converged
        assert je.prediction_loss(tuned.filter, drifting.signal) <= 1.001 * losses[best]
        assert len(tuned.losses) == tuned.steps + 1
        assert tuned.losses[-1] == tuned.loss
        assert (np.diff(tuned.losses[1:]) <= 0).all()


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_rls_gradient_holds_over_many_memory_lengths(drifting, derivative):
    def loss(forgetting):
        return jnp.mean(je.run(je.RLS(4, forgetting), drifting.signal).errors ** 2)

    numeric = float(loss(0.900001) - loss(0.899999)) / 2e-6
    assert derivative(loss)(0.9) == pytest.approx(numeric, rel=1e-5)


def test_a_gradient_that_is_not_finite_is_no_convergence():
    with pytest.warns(je.JaxeegWarning, match="gradient is not finite"):
        je.tune(je.LMS(2), np.ones(9), loss=lambda lms, _: jnp.sqrt(0 * lms.step_size))


def test_gradient_alone_finds_the_optimum(drifting):
    scanned = je.tune(je.Kalman(2), drifting.signal)
    descended = je.tune(je.Kalman(2, 0.1), drifting.signal, coarse_scan=False)
    assert descended.filter.process_noise == pytest.approx(
        float(scanned.filter.process_noise), rel=0.02
    )


def test_likelihood_recovers_both_noises_of_the_true_model():
    def simulate(key):
        return je.simulate.random_walk_ar(key, jnp.zeros(2), 1000, 2e-5).signal

    signals = 3 * jax.vmap(simulate)(jax.random.split(jax.random.key(0), 100))
    fields = ("process_noise", "observation_noise")
    tuned = je.tune(je.Kalman(2, 1e-3, 1.0, 1e-6), signals, fields=fields, loss="gaussian").filter
    assert tuned.observation_noise == pytest.approx(9, rel=0.03)
    assert tuned.process_noise == pytest.approx(2e-5, rel=0.25)


def test_richer_process_noise_fits_better_and_stays_a_covariance(drifting):
    starts = 1e-3, np.full(2, 1e-3), 1e-3 * np.eye(2)
    scalar, diagonal, full = (je.tune(je.Kalman(2, start), drifting.signal) for start in starts)
    assert full.loss <= diagonal.loss * (1 + 1e-5) < scalar.loss
    # Only the first coefficient moves much in this simulation.
    assert diagonal.filter.process_noise[0] > 3 * diagonal.filter.process_noise[1]
    assert np.linalg.eigvalsh(full.filter.process_noise).min() >= 0


def test_by_channel_equals_each_alone_even_when_channels_and_order_are_as_many(drifting):
    signals = np.stack([drifting.signal, ar_signal(2048)])
    together = je.tune(je.Kalman(2), signals, per_channel=True)
    alone = [je.tune(je.Kalman(2), signal).loss for signal in signals]
    assert_allclose(together.loss, alone, rtol=1e-6)
    assert je.prediction_loss(together.filter, signals) == pytest.approx(np.mean(alone))
    assert together.filter.process_noise[0] > 100 * together.filter.process_noise[1]


def test_the_callers_loss_under_vmap():
    def optimum(key):
        signal, truth = je.simulate.drifting_ar2(key)

        def error(kalman, signal):
            return jnp.mean((je.smooth(kalman, signal).coefficients - truth) ** 2)

        return je.tune(je.Kalman(2, 1.0), signal, loss=error).filter.process_noise

    optima = jax.vmap(optimum)(jax.random.split(jax.random.key(0), 4))
    assert ((optima > 3e-4) & (optima < 3e-3)).all()  # Tarvainen found 1e-3


def test_a_heavy_tailed_loss_is_not_decided_by_outliers(drifting):
    dirty = np.array(drifting.signal)
    dirty[100::200] += 60
    start = je.Kalman(2, degrees_of_freedom=5.0)

    def shift(loss):
        clean, spoilt = (je.tune(start, x, loss=loss).filter for x in (drifting.signal, dirty))
        return abs(np.log(spoilt.process_noise / clean.process_noise))

    assert shift("student") < min(np.log(10), shift("squared") / 2)


def test_tune_says_when_it_did_not_converge(drifting):
    with pytest.warns(je.JaxeegWarning, match="did not converge"):
        assert not je.tune(je.Kalman(2), drifting.signal, max_steps=1).converged


@pytest.mark.parametrize("filter", [je.Kalman(2), je.RLS(2), je.NLMS(2, offset=0.0)])
def test_half_noise_and_half_a_constant_gives_sensible_values(filter):
    signal = np.r_[ar_signal(1024), np.full(1024, 2.0)]
    tuned = je.tune(filter, signal)
    assert all(0 <= value <= 1 for value in jax.tree.leaves(tuned.filter))
    assert tuned.loss < 0.7  # half the innovations' variance, and a little


def test_unknown_fields_are_named():
    with pytest.raises(je.InputError, match="forgetting"):
        je.tune(je.RLS(2), np.ones(9), fields=["step_size"])


@pytest.mark.parametrize("criterion", ["aic", "held-out"])
def test_order_selection_finds_the_true_order(criterion):
    truth = jnp.tile(jnp.array([0.9, -0.7, 0.6, -0.5]), (3000, 1))
    signal = je.simulate.arma(jax.random.key(0), truth).signal
    selection = je.select_order(je.Kalman(1), signal, [2, 4, 60], criterion=criterion)
    assert selection.order == selection.filter.order == 4


@pytest.mark.parametrize("start", [je.LMS(30), je.NLMS(30), je.Forecaster(je.LMS(30), 2)])
def test_a_tuned_step_survives_a_louder_signal_where_the_optimum_does_not(start):
    signal = np.asarray(je.simulate.sleep_eeg(jax.random.key(0), 8, 160).signal) / 5
    safe, best = (je.tune(start, signal, **options) for options in ({}, {"margin": 0}))
    assert best.loss < safe.loss == pytest.approx(float(je.prediction_loss(safe.filter, signal)))
    louder = 1.5 * signal
    assert je.prediction_loss(safe.filter, louder) < 0.3 * louder.var()
    assert not je.prediction_loss(best.filter, louder) < 0.3 * louder.var()
    assert je.prediction_loss(safe.filter, 30 * signal) < (30 * signal).var()


@pytest.mark.parametrize("filter", [je.LMS(4, 0.1), je.NLMS(4, 1.5, offset=1.0)])
def test_divergence_is_reported_and_clip_step_prevents_it(filter):
    signals = np.random.default_rng(0).standard_normal((2, 300)) * [[0.01], [4]]
    with pytest.warns(je.JaxeegWarning, match="diverged on 1 of 2 channels"):
        unclipped = je.run(filter, signals).errors
    clipped = je.run(filter.replace(clip_step=True), signals).errors
    np.testing.assert_allclose(clipped[0], unclipped[0])
    assert np.abs(clipped[1]).max() < 10 * np.abs(signals[1]).max()


def test_lms_tuned_on_half_a_recording_is_stable_on_all_of_it(data):
    signal = je.read(data / "eegmmidb/S001R01.edf").get_data("O1..", units="uV")[0]
    errors = je.run(je.tune(je.LMS(8), signal[:4800], skip=200).filter, signal).errors
    assert np.abs(errors).max() < np.abs(signal).max()
    assert errors[4800:].var() < 0.15 * signal[4800:].var()


def test_a_shared_step_suits_the_loudest_channel_and_own_steps_their_own():
    signal = np.asarray(je.simulate.sleep_eeg(jax.random.key(0), 8, 160).signal)
    signals = np.stack([signal, 3 * signal])
    limit = 2 / np.convolve(signal**2, np.ones(40)).max() / 2.5
    assert je.tune(je.LMS(40), signals).filter.step_size == pytest.approx(limit / 9)
    assert_allclose(
        je.tune(je.LMS(40), signals, per_channel=True).filter.step_size, [limit, limit / 9]
    )


def test_a_variance_that_starts_on_a_plateau_is_brought_back(drifting):
    good, poor = (je.tune(je.Kalman(2, [q, 1e-3]), drifting.signal) for q in (1e-3, 1e-12))
    assert poor.converged
    assert poor.loss == pytest.approx(float(good.loss), rel=1e-6)


@pytest.mark.parametrize("start", [je.Kalman(2), je.RLS(2), je.NLMS(2), je.LMS(2)])
def test_volts_tune_as_microvolts_do(start, drifting):
    micro, volts = (je.tune(start, unit * drifting.signal) for unit in (1, 1e-6))
    assert 1e12 * volts.loss == pytest.approx(float(micro.loss), rel=1e-6)


def test_informed_filters_tuned_by_channel_run_as_each_does_alone():
    rng = np.random.default_rng(0)
    steps, noise = rng.standard_normal((2, 2, 300, 2))
    paths = np.array([0.1, 1])[:, None, None] * steps.cumsum(axis=1) + noise
    tuned = je.tune(je.InformedKalman(np.eye(2), np.eye(2)), paths, per_channel=True)
    assert_allclose(tuned.filter.fast_noise, [0.01, 1], rtol=0.6)
    alone = je.InformedKalman(np.eye(2), np.eye(2), fast_noise=tuned.filter.fast_noise[1])
    assert_allclose(je.run(tuned.filter, paths).states[1], je.run(alone, paths[1]).states)


def test_least_squares_standard_errors_are_those_of_a_regression():
    class Gain(je.Filter):
        gain: float = je.real(0.0)

        def init(self, sample, inputs):
            return ()

        def step(self, state, sample, inputs):
            return state, namedtuple("Output", "errors")(sample - self.gain * inputs[0])

    inputs, noise = np.random.default_rng(0).standard_normal((2, 400))
    signal = 2 * inputs + noise
    tuned, peer = je.tune(Gain(), signal, inputs=inputs), OLS(signal, inputs).fit()
    assert tuned.filter.gain == pytest.approx(peer.params[0], rel=1e-4)
    assert tuned.standard_errors.gain == pytest.approx(peer.bse[0], rel=0.01)
