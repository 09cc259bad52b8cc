"""Signals that look like EEG, in µV, with the times of their events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class SimulatedEEG(NamedTuple):
    """A signal in µV, and where its rhythm or event is present."""

    signal: Float[Array, "time"]
    active: Bool[Array, "time"]


def coloured_noise(key: jax.Array, length: int, fs: float, exponent: float = 1.0) -> jax.Array:
    """Noise of unit variance whose power falls as 1 / f^`exponent` above 0.5 Hz.

    Args:
        key: A JAX random key.
        length: In samples.
        fs: In Hz.
        exponent: 0 is white.

    Returns:
        (length,).

    Example:
        je.simulate.coloured_noise(jax.random.key(0), 9600, 160)
    """
    freqs = jnp.fft.rfftfreq(length, 1 / fs)
    return _draw_shaped_noise(key, length, (freqs > 0) * jnp.maximum(freqs, 0.5) ** (-exponent / 2))


def band_noise(key: jax.Array, length: int, fs: float, band: tuple[float, float]) -> jax.Array:
    """Noise of unit variance, flat within `band` (Hz) and zero outside.

    Args:
        key: A JAX random key.
        length: In samples.
        fs: In Hz.
        band: Its edges in Hz.

    Returns:
        (length,).

    Example:
        je.simulate.band_noise(jax.random.key(0), 9600, 160, (8, 12))
    """
    freqs = jnp.fft.rfftfreq(length, 1 / fs)
    return _draw_shaped_noise(key, length, (freqs >= band[0]) & (freqs <= band[1]))


def resting_eeg(
    key: jax.Array,
    seconds: float = 60.0,
    fs: float = 160.0,
    *,
    alpha_frequency: float = 10.0,
    alpha_amplitude: float = 25.0,
    period: float = 20.0,
) -> SimulatedEEG:
    """A 1/f background of 12 µV RMS, with alpha in the second half of each `period` of seconds.

    `alpha_amplitude` is the rhythm's RMS in µV while it is on.

    Args:
        key: A JAX random key.
        seconds: Its length.
        fs: In Hz.
        alpha_frequency: In Hz.
        alpha_amplitude: In µV.
        period: In seconds.

    Returns:
        The `signal` (time,) in µV, and as `active` the mask of its alpha.

    Example:
        signal, active = je.simulate.resting_eeg(jax.random.key(0))
    """
    background_key, amplitude_key, phase_key = jax.random.split(key, 3)
    length = round(seconds * fs)
    time = jnp.arange(length) / fs
    gate_wave = -jnp.sin(2 * jnp.pi * time / period)
    gate = jax.nn.sigmoid(gate_wave * period / (2 * jnp.pi) / 0.05)
    envelope = 1 + 0.25 * band_noise(amplitude_key, length, fs, (0.1, 0.8))
    phase = 2 * jnp.pi * alpha_frequency * time + 0.6 * band_noise(
        phase_key, length, fs, (0.1, 0.6)
    )
    alpha = alpha_amplitude * jnp.sqrt(2 / (1 + 0.25**2)) * gate * envelope * jnp.sin(phase)
    return SimulatedEEG(12 * coloured_noise(background_key, length, fs) + alpha, gate_wave > 0)


def _draw_shaped_noise(key: jax.Array, length: int, gain: jax.Array) -> jax.Array:
    """Return Gaussian noise (length,) of unit variance, with its amplitude spectrum shaped by `gain`."""
    noise = jnp.fft.irfft(jnp.fft.rfft(jax.random.normal(key, (length,))) * gain, length)
    return noise / noise.std()
