"""The informed Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxeeg as je
from tests.models import constant, gappy, random_fields, statsmodels_result

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
F, H = 0.4 * RNG.standard_normal((3, 3)), RNG.standard_normal((2, 3))
R, SLOW = np.array([[1.0, 0.3], [0.3, 2.0]]), np.diag([0.01, 0.02, 0.03])
FAST = SLOW + np.array([[1.0, 0.5, 0], [0.5, 1, 0], [0, 0, 2]])
ALPHA = RNG.random(60)


def observations(*shape):
    values = np.random.default_rng(1).standard_normal((60, *shape))
    values[[0, 20, 21]] = np.nan
    return values


@pytest.mark.parametrize("update", ["joseph", "printed"])
@pytest.mark.parametrize(("alpha", "noise"), [(1.0, FAST), (0.0, SLOW)])
def test_the_extremes_of_alpha_equal_statsmodels(alpha, noise, update):
    peer = KalmanFilter(
        2, 3, design=H, obs_cov=R, transition=F, selection=np.eye(3), state_cov=noise, tolerance=0
    )
    peer.bind(observations(2))
    peer.initialize_known(F @ np.ones(3), F @ F.T + noise)
    filter = je.InformedKalman(F, H, R, FAST, SLOW, alpha, initial_state=np.ones(3), update=update)
    track, expected = je.run(filter, observations(2)), peer.filter()
    assert_allclose(track.states, expected.filtered_state.T, atol=1e-10)
    assert_allclose(track.errors, expected.forecasts_error.T, atol=1e-10)
    ordinary = je.InformedKalman(F, H, R, noise, initial_state=np.ones(3))
    assert_allclose(je.run(ordinary, observations(2)).states, track.states, atol=1e-10)


@pytest.mark.parametrize("update", ["joseph", "printed"])
def test_a_blended_gain_follows_algorithm_1_also_in_chunks(update):
    data, state, covariances, expected = observations(2)[22:], np.zeros(3), [np.eye(3)] * 2, []
    for sample, alpha in zip(data, ALPHA, strict=False):
        covariances = [F @ P @ F.T + Q for P, Q in zip(covariances, (FAST, SLOW), strict=True)]
        fast, slow = (P @ H.T @ np.linalg.inv(H @ P @ H.T + R) for P in covariances)
        gain = alpha * fast + (1 - alpha) * slow
        state, kept = F @ state + gain @ (sample - H @ F @ state), np.eye(3) - gain @ H
        covariances = [
            kept @ P @ kept.T + gain @ R @ gain.T if update == "joseph" else kept @ P
            for P in covariances
        ]
        expected.append(state)
    filter = je.InformedKalman(F, H, R, FAST, SLOW, ALPHA, update=update)
    first = je.run(filter, data[:19])
    assert_allclose(
        np.r_[first.states, je.run(filter, data[19:], state=first.state).states],
        expected,
        atol=1e-10,
    )


def embedded(matrix):
    """The real matrix of multiplying by each quaternion from the left."""
    return np.block(
        [
            [
                np.array([[a, -b, -c, -d], [b, a, -d, c], [c, d, a, -b], [d, -c, b, a]])
                for a, b, c, d in row
            ]
            for row in matrix
        ]
    )


@pytest.mark.parametrize("real", [True, False])
def test_the_quaternion_filter_equals_its_real_embedding(real):
    rng = np.random.default_rng(2)
    f, h = (
        (F, H) if real else (0.25 * rng.standard_normal((3, 3, 4)), rng.standard_normal((2, 3, 4)))
    )
    data = observations(2, 4)
    track = je.run(je.InformedKalman(f, h, R, FAST, SLOW, ALPHA, quaternion=True), data)
    matrices = [
        np.kron(m, np.eye(4)) if m.ndim == 2 else embedded(m) for m in (f, h, R, FAST, SLOW)
    ]
    expected = je.run(je.InformedKalman(*matrices, ALPHA), data.reshape(60, 8))
    assert_allclose(track.states.reshape(60, 12), expected.states, atol=1e-10)


def test_the_complex_filter_equals_its_real_embedding():
    f, data = F + 0.3j * F.T, observations(2, 2)
    track = je.run(je.InformedKalman(f, H, R, FAST, SLOW, ALPHA), data[..., 0] + 1j * data[..., 1])
    matrices = [
        np.kron(m.real, np.eye(2)) + np.kron(m.imag, [[0, -1], [1, 0]])
        for m in (f, H, R, FAST, SLOW)
    ]
    expected = je.run(je.InformedKalman(*matrices, ALPHA), data.reshape(60, 4)).states
    assert_allclose(track.states, expected[:, ::2] + 1j * expected[:, 1::2], atol=1e-10)


def test_the_ready_models_follow_their_motion_through_uneven_times_and_gaps():
    intervals = RNG.uniform(0.2, 3, 60)
    line = np.cumsum(intervals)[:, None] * [1.0, -2.0, 0.5]
    seen = np.where(np.isnan(observations(3)), np.nan, line)
    track = je.run(je.InformedKalman.constant_velocity(fast_noise=1e-3, intervals=intervals), seen)
    assert_allclose(track.estimates[5:], line[5:], atol=1e-4)
    assert_allclose(track.states[-1, 3:], [1, -2, 0.5], atol=1e-6)
    still = je.run(je.InformedKalman.constant_position(2, fast_noise=0.0), observations(2))
    assert_allclose(still.estimates[-1], np.nanmean(observations(2), axis=0), atol=1e-6)


def test_the_gate_is_causal_holds_and_is_differentiable():
    score = np.where(np.arange(60) == 30, 1.0, 0.0)
    score[5] = np.nan

    def build(hold):
        gate = je.Gate(score, slope=50.0, hold=hold, floor=0.0, surprise_level=None)
        return je.InformedKalman.constant_velocity(2, fast_noise=1.0, slow_noise=1e-3, alpha=gate)

    alpha = je.run(build(10.0), observations(2)).alpha
    assert_allclose(alpha, np.r_[np.zeros(30), np.exp(-np.arange(30) / 10)], atol=1e-9)

    def loss(hold):
        return je.prediction_loss(build(hold), observations(2), loss="gaussian")

    assert jax.grad(loss)(10.0) == pytest.approx(
        float(loss(10.0001) - loss(9.9999)) / 2e-4, rel=1e-4
    )


def test_tune_recovers_both_process_noises_and_the_observation_noise():
    rng, moving = np.random.default_rng(0), np.arange(6000) // 200 % 2
    path = np.cumsum(rng.standard_normal((6000, 3)) * np.where(moving, 3.0, 0.3)[:, None], axis=0)
    start = je.InformedKalman.constant_position(fast_noise=1.0, slow_noise=0.5, alpha=moving)
    fields = "fast_noise", "slow_noise", "observation_noise"
    tuned = je.tune(
        start, path + 2 * rng.standard_normal(path.shape), fields=fields, loss="gaussian", skip=5
    ).filter
    assert_allclose([getattr(tuned, name) for name in fields], [9, 0.09, 4], rtol=0.25)


def test_tuning_never_swaps_the_two_noises():
    rng, moving = np.random.default_rng(0), np.arange(1000) // 100 % 2
    path = np.cumsum(rng.standard_normal((1000, 1)) * (0.1 + 3 * moving[:, None]), axis=0)
    wrong = je.InformedKalman.constant_position(1, fast_noise=1.0, slow_noise=0.5, alpha=1 - moving)
    tuned = je.tune(wrong, path + rng.standard_normal(path.shape)).filter
    assert tuned.fast_noise >= tuned.slow_noise
    assert jnp.array_equal(tuned.alpha, 1 - moving)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.InformedKalman(F, H, R, SLOW, FAST), "Q₁ must be at least Q₂"),
        (lambda: je.InformedKalman.constant_velocity(fast_noise=1e-9, slow_noise=1e-8), "Q₁"),
        (lambda: je.InformedKalman(F, H, alpha=1.5), r"alpha must lie in \[0, 1\]"),
        (lambda: je.InformedKalman(F, H, -1.0), "observation_noise must lie"),
        (lambda: je.InformedKalman(F, H.T), "transition must be"),
        (lambda: je.run(je.InformedKalman(F, H), np.ones((9, 3))), r"\(\.\.\., time, 2\)"),
        (
            lambda: je.run(je.InformedKalman(F, H, alpha=ALPHA), np.ones((99, 2))),
            "60 values for 99",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_the_likelihood_is_joint_and_a_dead_sensor_costs_only_itself():
    fields, samples = constant(random_fields(0)), gappy(0)
    fields |= {"state_offset": np.zeros(3), "observation_offset": np.zeros(2)}
    peer = statsmodels_result(fields, samples)
    matrices = (fields[name] for name in ("transition", "observation", "observation_noise"))
    start = {name: fields[name] for name in ("initial_state", "initial_covariance")}
    filter = je.InformedKalman(*matrices, fields["process_noise"], **start)
    assert_allclose(je.run(filter, samples).states, peer.filtered_state.T, atol=1e-10)
    assert float(je.log_likelihood(filter, samples)) == pytest.approx(peer.llf, rel=1e-12)
    whitened = peer.standardized_forecasts_error.T[np.isfinite(samples).all(axis=1)]
    residuals = je.run(filter, samples, store="residuals").residuals
    assert_allclose(residuals[np.isfinite(samples).all(axis=1)], whitened, atol=1e-10)


def test_a_missing_coordinate_leaves_the_others_alone():
    samples = gappy(0)
    both, one = (je.InformedKalman.constant_velocity(count) for count in (2, 1))
    assert_allclose(je.run(both, samples).estimates[:, 1:], je.run(one, samples[:, 1]).estimates)


def test_the_complex_likelihood_is_that_of_circular_noise():
    data = observations(2, 2)
    halves = [np.kron(m, np.eye(2)) for m in (F, H, R / 2, FAST / 2)]
    real = je.StateSpace(*halves[:2], halves[3], halves[2], 0.0, 0.5)
    ours, samples = je.InformedKalman(F, H, R, FAST), data[..., 0] + 1j * data[..., 1]
    for loss in ("gaussian", "student"):
        expected = je.prediction_loss(real, data.reshape(60, 4), loss=loss)
        assert je.prediction_loss(ours, samples, loss=loss) == pytest.approx(float(expected))


def test_a_resumed_filter_never_reads_past_its_series():
    filter, data = je.InformedKalman(F, H, R, FAST, SLOW, ALPHA[:19]), observations(2)[:19]
    state = je.run(filter, data).state
    with pytest.raises(je.InputError, match="alpha ends 19 samples before"):
        je.run(filter, data, state=state)
    assert np.isnan(jax.jit(lambda state: je.run(filter, data, state=state).states)(state)).all()
