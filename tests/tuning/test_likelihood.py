"""Maximum likelihood and its standard errors against statsmodels, and the free numbers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxeeg as je
from tests.models import Trend, trend_signal

pytestmark = pytest.mark.usefixtures("x64")
SIGNAL = trend_signal(0, 250)
EXACT = {"disp": 0, "cov_type": "approx", "pgtol": 1e-10, "factr": 10, "maxiter": 2000}
PEER = UnobservedComponents(SIGNAL, "lltrend").fit(**EXACT)


@settings(max_examples=20)
@given(st.tuples(*[st.integers(-12, 8)] * 3), st.sampled_from([1, 1e-6, 1e4]))
def test_the_maximum_and_its_errors_are_statsmodels_from_any_start_in_any_unit(decades, unit):
    start = 10.0 ** np.array(decades)
    tuned = je.tune(Trend(start[1:], start[0], 1e6 * unit**2), unit * SIGNAL, skip=2)
    assert tuned.converged
    assert 248 * (np.log(unit) - tuned.loss) == pytest.approx(PEER.llf, abs=1e-3)
    for ours, theirs in ((tuned.filter, PEER.params), (tuned.standard_errors, PEER.bse)):
        assert_allclose(np.r_[ours.observation_noise, ours.noises] / unit**2, theirs, rtol=0.01)


def test_a_variance_of_zero_has_no_standard_error_and_the_others_keep_theirs():
    signal = 0.1 * np.arange(250) + np.random.default_rng(2).standard_normal(250)
    tuned = je.tune(Trend(np.ones(2), 1.0, 1e6), signal, skip=2)
    assert np.isnan(tuned.standard_errors["noises"]).all()
    expected = tuned.filter.observation_noise * np.sqrt(2 / 248)
    assert tuned.standard_errors["observation_noise"] == pytest.approx(float(expected), rel=0.01)
    assert pickle.loads(pickle.dumps(tuned)).standard_errors.keys() == {
        "noises",
        "observation_noise",
    }


class Factor(je.Model):
    memory: float = je.real(0.0, low=-1, high=1)
    loadings: np.ndarray = je.real(np.ones(2))
    means: np.ndarray = je.real(np.zeros(2))
    noises: np.ndarray = je.positive(np.ones(2))

    def matrices(self):
        start = 1 / (1 - self.memory**2)
        return je.StateSpace(
            [[self.memory]], self.loadings[:, None], 1.0, self.noises, 0.0, start, 0.0, self.means
        )


def test_numbers_with_a_unit_and_no_bounds_are_found_in_volts():
    truth = Factor(0.8, np.array([1.0, -2]), np.array([5.0, -3]), np.array([1, 0.5]))
    signal = np.array(je.simulate.state_space(jax.random.key(0), truth, 250).signal)
    signal[::9, 0] = np.nan
    peer = DynamicFactor(signal, 1, 1, exog=np.ones(250)).fit(**EXACT)
    tuned = je.tune(Factor(loadings=np.full(2, 1e-5)), 1e-6 * signal)
    observed = np.isfinite(signal).sum()
    assert observed * np.log(1e-6) - 250 * tuned.loss == pytest.approx(peer.llf, abs=1e-3)
    errors = tuned.standard_errors
    ours = np.r_[1e6 * errors.loadings, 1e6 * errors.means, 1e12 * errors.noises, errors.memory]
    assert_allclose(ours, peer.bse, rtol=0.02)


class Everything(je.Filter):
    below: float = je.real(-2.0, high=1)
    between: float = je.real(0.5, low=-1, high=2)
    above: np.ndarray = je.positive(np.array([1e-12, 3]))
    free: float = je.real(-3.0)


MATRIX = np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 4]])
STILL = je.StateSpace(np.eye(3), np.eye(3), MATRIX)


@pytest.mark.parametrize(
    ("filter", "fields", "numbers"),
    [
        (Everything(), None, lambda f: jnp.r_[f.above, f.below, f.between, f.free]),
        (STILL, ["process_noise"], lambda f: f.process_noise[np.tril_indices(3)]),
        (
            je.Switching([STILL] * 3, abs(MATRIX) / abs(MATRIX).sum(axis=1, keepdims=True)),
            ["transitions"],
            lambda f: f.transitions[:, 1:].ravel(),
        ),
    ],
)
def test_free_numbers_give_the_filter_back_and_their_log_jacobian(filter, fields, numbers):
    free = je.unconstrained(filter, fields)
    assert_allclose(numbers(je.constrained(free)), numbers(filter), rtol=1e-12)
    point, unravel = ravel_pytree(free)
    jacobian = jax.jacfwd(lambda at: numbers(je.constrained(unravel(at))))(point)
    assert free.log_jacobian() == pytest.approx(np.linalg.slogdet(jacobian)[1])
    for far in (-1e4, 1e4):
        je.constrained(unravel(point + far)).replace()  # which checks each range


def test_a_hermitian_noise_has_real_free_numbers():
    noise = np.array([[2, 1j], [-1j, 3]])
    free = je.unconstrained(je.InformedKalman(np.eye(2), np.eye(2), fast_noise=noise), "fast_noise")
    assert free.values["fast_noise"].dtype == float
    assert_allclose(je.constrained(free).fast_noise, noise, atol=1e-12)


def test_the_callers_own_optax_loop_moves_only_the_tuned_fields():
    signal, optimizer = np.random.default_rng(0).normal(0, 3, 100), optax.adam(0.1)
    free = je.unconstrained(je.StateSpace([[0.0]], [[1.0]], 0.0), "observation_noise")

    def step(_, carry):
        slope = jax.grad(lambda free: -je.log_likelihood(je.constrained(free), signal))(carry[0])
        moves, state = optimizer.update(slope, carry[1])
        return optax.apply_updates(carry[0], moves), state

    model = je.constrained(jax.lax.fori_loop(0, 300, step, (free, optimizer.init(free)))[0])
    assert model.observation_noise == pytest.approx(np.mean(signal**2), rel=1e-3)
    assert model.process_noise == 0


def test_standard_errors_keep_the_precision_of_their_tuning():
    tuned = je.tune(Trend(np.ones(2), 1.0, 1e6), SIGNAL, skip=2)
    with jax.enable_x64(False):
        assert tuned.standard_errors.noises.dtype == "float64"


def test_the_free_numbers_of_several_starts_can_be_stacked():
    starts = [je.unconstrained(je.Kalman(2, noise)) for noise in (1e-3, 1e-5)]
    both = jax.vmap(je.constrained)(jax.tree.map(lambda *each: jnp.stack(each), *starts))
    assert_allclose(both.process_noise, [1e-3, 1e-5])
    assert je.unconstrained(je.Kalman(2, observation_noise=2.0)).frame != starts[0].frame
