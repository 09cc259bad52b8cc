"""Spindles of humans and rats, and sequences of waves."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.simulate.eeg import SimulatedEEG, band_noise, coloured_noise

_WAVE_TAPS = 64


def sleep_eeg(
    key: jax.Array,
    seconds: float = 120.0,
    fs: float = 200.0,
    *,
    frequency: float = 13.0,
    amplitude: float = 25.0,
) -> SimulatedEEG:
    """Stage 2 sleep: a steep background of 20 µV RMS, and a spindle of 0.8–1.6 s in every 10 s.

    Args:
        key: A JAX random key.
        seconds: Its length.
        fs: In Hz.
        frequency: The spindles', in Hz.
        amplitude: Their peak, in µV.

    Returns:
        The `signal` (time,) in µV, and as `active` the mask of its spindles.

    Example:
        signal, active = je.simulate.sleep_eeg(jax.random.key(0))
    """
    keys = jax.random.split(key, 4)
    bursts = _draw_bursts(keys, seconds, fs, 10.0, (0.8, 1.6))
    phase = 2 * jnp.pi * frequency * bursts.time + _draw_phase_drift(keys[2], len(bursts.time), fs)
    noise = 20 * coloured_noise(keys[3], len(phase), fs, 2.0)
    rhythm = amplitude * jnp.sin(phase)
    return SimulatedEEG(
        noise + _apply_sine_ramp(bursts.edge_distance / 0.25) * rhythm, bursts.edge_distance > 0
    )


def rat_eeg(
    key: jax.Array,
    seconds: float = 120.0,
    fs: float = 200.0,
    *,
    amplitude: float = 200.0,
    sharpness: float = 0.6,
    exponent: float = 1.0,
) -> SimulatedEEG:
    """A drowsy rat: a background of 50 µV RMS, and a spike-and-wave burst of 2–5 s in every 12 s.

    Each burst has a frequency of 7–8 Hz and a size of its own, slows as it goes, and varies from cycle
    to cycle. Half of them dip to a third of their size for half a second.

    Args:
        key: A JAX random key.
        seconds: Its length.
        fs: In Hz.
        amplitude: That of the first harmonic in the largest bursts. The smallest have half of it.
        sharpness: The size of each harmonic over that of the one below.
        exponent: The background's power falls as 1 / f to this power.

    Returns:
        The `signal` (time,) in µV, and as `active` the mask of its bursts.

    Example:
        signal, active = je.simulate.rat_eeg(jax.random.key(0))
    """
    keys = jax.random.split(key, 7)
    time, burst_index, time_from_centre, edge_distance = _draw_bursts(
        keys, seconds, fs, 12.0, (2.0, 5.0)
    )
    frequency_offset, attenuation, dip_draw, dip_position = jax.random.uniform(
        keys[4], (4, int(seconds // 12) + 1)
    )[:, burst_index]
    dip = _apply_sine_ramp(
        (
            0.25
            - jnp.abs(
                time_from_centre
                - (dip_position - 0.5) * (edge_distance + jnp.abs(time_from_centre))
            )
        )
        / 0.1
    )
    amplitude_noise, jitter = (
        band_noise(noise_key, len(time), fs, (0.5, 4.0)) for noise_key in keys[5:]
    )
    amplitudes = (
        amplitude
        * 2**-attenuation
        * (1 - 2 / 3 * (dip_draw < 0.5) * dip)
        * jnp.exp(0.15 * amplitude_noise)
    )
    cycles = (7 + frequency_offset) * time_from_centre - 0.05 * time_from_centre**2
    phase = 2 * jnp.pi * cycles + _draw_phase_drift(keys[2], len(time), fs) + 0.15 * jitter
    # The harmonics align in a negative spike, and the fundamental's phase shift makes the wave asymmetric.
    rhythm = sum(
        -(sharpness**harmonic) * jnp.cos((harmonic + 1) * phase + 0.7 * (harmonic == 0))
        for harmonic in range(min(int(fs / 2 / 8.5), 8))
    )
    noise = 50 * coloured_noise(keys[3], len(time), fs, exponent)
    return SimulatedEEG(
        noise + _apply_sine_ramp(edge_distance / 0.1) * amplitudes * rhythm, edge_distance > 0
    )


def wave_sequence(
    key: jax.Array,
    waves: Sequence[tuple[float, float, float]],
    fs: float,
    snr_db: float = float("inf"),
) -> jax.Array:
    """Gharieb's test signal: for each (low Hz, high Hz, seconds), noise through a 64-tap Hamming
    band-pass, at unit variance. White noise is added at `snr_db`.

    Args:
        key: A JAX random key.
        waves: (low Hz, high Hz, seconds) for each.
        fs: In Hz.
        snr_db: The waves over the noise.

    Returns:
        (time,).

    Example:
        je.simulate.wave_sequence(jax.random.key(0), [(4, 7, 2), (11, 15, 2)], 100)
    """
    lags, keys = np.arange(_WAVE_TAPS) - (_WAVE_TAPS - 1) / 2, jax.random.split(key, len(waves) + 1)
    segments = []
    for wave_key, (low, high, seconds) in zip(keys[1:], waves, strict=True):
        taps = (
            high * np.sinc(2 * high / fs * lags) - low * np.sinc(2 * low / fs * lags)
        ) * np.hamming(len(lags))
        noise = jax.random.normal(wave_key, (round(seconds * fs) + _WAVE_TAPS - 1,))
        segments.append(
            jnp.convolve(noise, taps / np.linalg.norm(taps), "valid", precision="highest")
        )
    signal = jnp.concatenate(segments)
    return signal + 10 ** (-snr_db / 20) * jax.random.normal(keys[0], signal.shape)


class _Bursts(NamedTuple):
    """Each sample's position relative to its burst. Arrays are (time,), and times are in seconds."""

    time: jax.Array
    burst_index: jax.Array  # of the nearest burst
    time_from_centre: jax.Array  # of that burst
    edge_distance: jax.Array  # to that burst's nearer edge; negative outside it


def _draw_bursts(
    keys: jax.Array, seconds: float, fs: float, period: float, durations: tuple[float, float]
) -> _Bursts:
    """Draw one burst in each `period` of seconds, with a random centre and a duration within `durations`."""
    time, burst_count = jnp.arange(round(seconds * fs)) / fs, int(seconds // period) + 1
    widths = jax.random.uniform(keys[0], (burst_count,), minval=durations[0], maxval=durations[1])
    centres = period * (
        jnp.arange(burst_count)
        + jax.random.uniform(keys[1], (burst_count,), minval=0.3, maxval=0.7)
    )
    burst_index = (time // period).astype(int)
    time_from_centre = time - centres[burst_index]
    return _Bursts(
        time, burst_index, time_from_centre, widths[burst_index] / 2 - jnp.abs(time_from_centre)
    )


def _apply_sine_ramp(position: jax.Array) -> jax.Array:
    """Return a half-sine ramp that rises from 0 at `position` −1 to 1 at 1, and is constant outside."""
    return 0.5 + 0.5 * jnp.sin(jnp.pi / 2 * jnp.clip(position, -1, 1))


def _draw_phase_drift(key: jax.Array, length: int, fs: float) -> jax.Array:
    """Return slow phase noise (length,) in radians."""
    return 0.4 * band_noise(key, length, fs, (0.1, 1.0))
