"""Simulated reaching movements, the EEG that precedes them, and movement cues of a given reliability."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.simulate.eeg import coloured_noise


class Reaches(NamedTuple):
    """Simulated reaching movements. Times are in seconds and positions in mm.

    Attributes:
        time: Of each frame.
        path: (time, 3): the truth.
        observed: The same with noise.
        onsets: Of the reaches.
    """

    time: Float[Array, "time"]
    path: Float[Array, "time 3"]
    observed: Float[Array, "time 3"]
    onsets: Float[Array, "reaches"]


def reaches(
    key: jax.Array,
    seconds: float = 120.0,
    fs: float = 100.0,
    *,
    noise: float = 10.0,
    period: float = 6.0,
    duration: float = 0.8,
    onsets: ArrayLike | None = None,
) -> Reaches:
    """Minimum-jerk moves between random points of a 400 mm cube, with rests between.

    There is one at a random time in each `period`, or one at each of `onsets`. `noise` is the
    standard deviation of the observations.

    Args:
        key: A JAX random key.
        seconds: Its length.
        fs: In Hz.
        noise: In mm.
        period: In seconds.
        duration: Of a reach, in seconds.
        onsets: In seconds.

    Returns:
        `Reaches`, whose `path` and `observed` are (time, 3) in mm.

    Example:
        je.simulate.reaches(jax.random.key(0)).observed
    """
    onset_key, target_key, noise_key = jax.random.split(key, 3)
    time = jnp.arange(round(seconds * fs)) / fs
    if onsets is None:
        count = int(seconds // period)
        onsets = period * (
            jnp.arange(count) + jax.random.uniform(onset_key, (count,), minval=0.35, maxval=0.75)
        )
    onsets = jnp.asarray(onsets)
    targets = jax.random.uniform(target_key, (len(onsets) + 1, 3), minval=-200, maxval=200)
    fraction = jnp.clip((time[:, None] - onsets) / duration, 0, 1)
    progress = fraction**3 * (10 - 15 * fraction + 6 * fraction**2)
    path = targets[0] + jnp.matmul(progress, jnp.diff(targets, axis=0), precision="highest")
    return Reaches(time, path, path + noise * jax.random.normal(noise_key, path.shape), onsets)


def cue(
    key: jax.Array,
    time: ArrayLike,
    onsets: ArrayLike,
    *,
    hit_rate: ArrayLike = 1.0,
    false_alarms: ArrayLike = 0.0,
    lead: float = 0.1,
    duration: float = 0.9,
) -> Float[Array, "time"]:
    """Return a binary cue that is 1 for `duration` seconds from each trigger, and otherwise 0.

    The triggers are `lead` seconds before a fraction `hit_rate` of the onsets, and at random times at a
    rate of `false_alarms` per minute.

    Args:
        key: A JAX random key.
        time: (time,), in seconds.
        onsets: In seconds.
        hit_rate: From 0 to 1.
        false_alarms: A minute.
        lead: In seconds.
        duration: In seconds.

    Returns:
        (time,), of 0 and 1.

    Example:
        reach = je.simulate.reaches(jax.random.key(0))
        je.simulate.cue(jax.random.key(1), reach.time, reach.onsets, hit_rate=0.8)
    """
    hit_key, alarm_key = jax.random.split(key)
    time, starts = jnp.asarray(time), jnp.asarray(onsets) - lead
    hits = jax.random.uniform(hit_key, starts.shape) < hit_rate
    is_true_cue = (hits & (time[:, None] >= starts) & (time[:, None] < starts + duration)).any(
        axis=1
    )
    alarms = jax.random.uniform(alarm_key, time.shape) < false_alarms / 60 * jnp.diff(
        time, prepend=time[:1]
    )
    last_alarm_time = jax.lax.cummax(jnp.where(alarms, time, -jnp.inf))
    return (is_true_cue | (time - last_alarm_time < duration)).astype(time.dtype)


def movement_eeg(
    key: jax.Array, onsets: ArrayLike, seconds: float, fs: float = 100.0, *, amplitude: float = 15.0
) -> Float[Array, "5 time"]:
    """Cz, C3, C4, Fz and Pz in µV, with a readiness potential before each onset.

    It falls from 1.5 s before, steeply from 0.4 s, to −`amplitude` at Cz at the onset. The 1/f
    background is 15 µV RMS common to all channels, plus 4 µV independent in each.

    Args:
        key: A JAX random key.
        onsets: In seconds.
        seconds: Its length.
        fs: In Hz.
        amplitude: In µV.

    Returns:
        (5, time), in µV.

    Example:
        je.simulate.movement_eeg(jax.random.key(0), je.simulate.reaches(jax.random.key(0)).onsets, 120)
    """
    length = round(seconds * fs)
    time_since_onset = jnp.arange(length)[:, None] / fs - jnp.asarray(onsets)
    wave = jnp.interp(
        time_since_onset, jnp.array([-1.5, -0.4, 0, 0.5, 1.2]), jnp.array([0, -0.35, -1, 0.2, 0])
    ).sum(1)
    noise = jax.vmap(lambda key: coloured_noise(key, length, fs))(jax.random.split(key, 6))
    return (
        amplitude * jnp.array([1, 0.6, 0.4, 0.4, 0.2])[:, None] * wave
        + 15 * noise[0]
        + 4 * noise[1:]
    )
