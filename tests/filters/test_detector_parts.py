"""The pole tracker, the band-pass, the shifter and the whiteness measure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je

pytestmark = pytest.mark.usefixtures("x64")
KEYS = jax.random.split(jax.random.key(0), 20)
TABLE_1 = [(0.5, 3.5, 5), (12.5, 15, 4), (20, 40, 4), (7.5, 12, 3), (12.5, 15, 4)]


def from_pairs(*upper):
    roots = np.stack(np.broadcast_arrays(*upper), axis=-1)
    return np.array(je.coefficients_from_poles(np.concatenate([roots, roots.conj()], axis=-1)))


def test_the_tracked_pole_stays_with_an_exact_root_of_noisy_estimates():
    signals = jax.vmap(je.simulate.alpha_transition)(KEYS[:4]).signal
    coefficients = je.run(je.RLS(5, 0.98), signals).coefficients
    tracked = je.run(je.PoleTracker(5, 0.18), coefficients).poles[:, 100:, None]
    exact = je.poles(coefficients)[:, 100:]
    nearest = jnp.take_along_axis(
        exact, jnp.abs(exact - 0.95 * np.exp(0.36j * np.pi)).argmin(-1, keepdims=True), -1
    )
    assert np.mean(np.abs(tracked - nearest) < 0.02) > 0.95


@pytest.mark.parametrize("loss", ["real roots", "dragged away", "zeros", "missing"])
def test_the_pole_is_found_again_after_a_loss(loss):
    wanted, other = 0.95 * np.exp(0.6j), 0.8 * np.exp(2.2j)
    theta = from_pairs(np.full(400, wanted), other)
    if loss == "dragged away":  # the pole is led to the other root's place, and left there
        theta[100:200] = from_pairs(0.9 * np.exp(1j * np.linspace(0.6, 2.2, 100)), 0.1j)
    else:
        real = je.coefficients_from_poles(np.array([0.9, 0.5, -0.3, -0.8]))
        theta[100:200] = {"real roots": real, "zeros": 0.0, "missing": np.nan}[loss]
    poles = je.run(je.PoleTracker(4, 0.11), theta).poles
    assert (poles.imag > 0).all()
    assert_allclose(poles[250:], wanted, atol=1e-8)


def test_the_tracked_pole_has_the_exact_roots_gradient():
    def angle(theta):
        return jnp.angle(je.run(je.PoleTracker(2), jnp.tile(theta, (30, 1))).poles[-1])

    theta = jnp.array([1.3, -0.8])
    exact = jax.grad(lambda theta: jnp.arccos(theta[0] / (2 * jnp.sqrt(-theta[1]))))(theta)
    assert_allclose(jax.grad(angle)(theta), exact, rtol=1e-8)


def test_a_still_bandpass_is_scipys_butterworth():
    signal = np.random.default_rng(0).standard_normal(300)
    w = np.cos(np.pi * (0.15 + 0.25)) / np.cos(np.pi * 0.1)
    track = je.run(je.AdaptiveBandpass(0.1, 1e-30, initial_coefficient=w), signal)
    assert_allclose(
        track.filtered,
        dsp.lfilter(*dsp.butter(2, [0.15, 0.25], "bandpass", fs=1), signal),
        atol=1e-10,
    )
    assert_allclose(track.frequencies, 0.2)


def test_the_bandpass_settles_at_gharieb_table_1():
    def run(key):
        shifted = je.shift_sideband(je.simulate.wave_sequence(key, TABLE_1, 160), 0.34)
        return je.run(je.AdaptiveBandpass(0.1, 0.9, 0.95), shifted).coefficients

    w = jax.vmap(run)(jax.random.split(KEYS[0], 200))
    settled = [
        np.median(w[:, 160 * start : 160 * stop])
        for start, stop in ((3, 5), (7, 9), (11, 13), (15, 16), (18, 20))
    ]
    assert_allclose(settled, [-0.4920, -0.0268, 0.6046, -0.1909, -0.0268], atol=0.02)


def test_the_bandpass_is_differentiable_and_tunes():
    frequency = 0.2 + 0.04 * np.sin(np.arange(3000) / 150)
    signal = np.sin(2 * np.pi * np.cumsum(frequency)) + 0.3 * np.random.default_rng(
        0
    ).standard_normal(3000)
    start = je.AdaptiveBandpass(0.05, 1e-3, 0.9, 0.3, 1.0)

    def loss(step):
        return je.prediction_loss(start.replace(step_size=step), signal)

    assert jax.grad(loss)(0.02) == pytest.approx(
        float(loss(0.02 + 1e-8) - loss(0.02 - 1e-8)) / 2e-8, rel=1e-4
    )

    def miss(filter, signal):
        return jnp.mean((je.run(filter, signal).frequencies - frequency) ** 2)

    for tuned in (je.tune(start, signal), je.tune(start, signal, loss=miss)):
        assert miss(tuned.filter, signal) < 0.1 * miss(start, signal)
        assert tuned.filter.forgetting != 0.9


def test_the_bandpass_stays_stable_under_a_wild_step_silence_and_gaps():
    signal = np.r_[np.zeros(5000), 1e3 * np.random.default_rng(0).standard_normal(20_000)]
    signal[9000:9100] = np.nan
    track = je.run(je.AdaptiveBandpass(0.05, 50.0), signal.astype(np.float32))
    assert np.isfinite(track.filtered).all()
    assert np.abs(track.coefficients).max() < 1


def test_both_shifters_move_a_tone_to_the_lower_sideband():
    n = np.arange(2000)
    tone = np.cos(2 * np.pi * 0.05 * n)
    assert_allclose(je.shift_sideband(tone, 0.34), np.cos(2 * np.pi * 0.29 * n), atol=1e-9)
    causal = je.run(je.SidebandShifter(0.34, 80), tone).shifted
    assert_allclose(causal[200:], np.cos(2 * np.pi * (0.34 * n - 0.05 * (n - 80)))[200:], atol=5e-3)
    assert_allclose(
        je.run(je.SidebandShifter(0.34, 80), tone[:500]).shifted, causal[:500], atol=1e-12
    )


def test_whiteness_follows_the_papers_recursion_and_tells_noise_from_a_wave():
    noise = np.random.default_rng(0).standard_normal(3000)
    weights = np.zeros(2)
    for n in range(1, 3000):
        past = np.array([noise[n - 1], noise[n - 2] if n > 1 else 0])
        weights -= 0.01 * (noise[n] + weights @ past) * past / (past @ past)
    assert je.whiteness(noise)[-1] == pytest.approx(np.sqrt(np.mean(weights**2)))
    wave = je.simulate.wave_sequence(KEYS[0], [(8, 12, 20)], 160, snr_db=10)
    assert np.median(je.whiteness(noise)) < 0.2 < 0.35 < np.median(je.whiteness(wave))
