"""Fit the constants of the spectrum and its intervals by gradient, and print them.

Only simulations are used, of the kinds that docs/accuracy.md lists as chosen on, with seeds of their own.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxeeg as je
from experiments.accuracy import scenes
from experiments.accuracy.maps import BANDS, band_matrix
from experiments.recordings import band_pass_power
from jaxeeg.analysis.spectrum.bands import resolve_bands
from jaxeeg.analysis.spectrum.methods import create_robust_kalman, estimate_error_scale
from jaxeeg.spectral.guided import (
    DEFAULT_TIME_RESOLUTION,
    FREQUENCY_STEP,
    SpectrumConstants,
    WindowSizes,
    compute_guided_frames,
)
from jaxeeg.spectral.uncertainty import IntervalWeights, compute_log_interval_widths

RATE, STRIDE, ORDER, ENDS = 80.0, 8, 16, 20
SCALES = WindowSizes.from_resolution(RATE, DEFAULT_TIME_RESOLUTION, STRIDE)
COUNTS = {scenes.switching: 12, scenes.mixed: 40, scenes.steady: 6, scenes.towering: 10}
LEAST_CORRELATION = 0.905  # with each band's envelope, so that no real burst is averaged away


class Examples(NamedTuple):
    signals: np.ndarray  # (scenes, samples), as the filter sees them
    coefficients: np.ndarray  # (scenes, frames, order)
    truths: np.ndarray  # (scenes, frames, freqs)
    envelopes: np.ndarray  # (scenes, frames, bands)


def examples() -> Examples:
    rng = np.random.default_rng(1000)
    made = [kind(rng) for kind, count in COUNTS.items() for _ in range(count)]
    result = je.analyze(np.array([scene.signal for scene in made]), fs=made[0].fs)
    signals = result.details["trace"].astype(float)
    scales = np.array([[estimate_error_scale(signal, ORDER)[0]] for signal in signals])
    noises = np.array(list(result.settings["model"]["values"].values()))
    with jax.enable_x64(True):
        kalman = create_robust_kalman(ORDER, RATE).replace(process_noise=noises)
        coefficients = np.asarray(je.smooth(kalman, signals / scales).coefficients)[:, ::STRIDE]
    envelopes = [
        [band_pass_power(row, RATE, band, 1) for band in BANDS.values()] for row in signals
    ]
    parts = (
        signals,
        coefficients,
        np.array([scene.truth.T for scene in made]),
        np.array(envelopes).swapaxes(1, 2)[:, ::STRIDE],
    )
    return Examples(*(part.astype(np.float32) for part in parts))


def estimate(constants: SpectrumConstants, some: Examples) -> jax.Array:
    good = jnp.ones(some.coefficients.shape[:2], bool)
    power = compute_guided_frames(
        jnp.asarray(some.coefficients),
        jnp.asarray(some.signals),
        good,
        0,
        SCALES,
        STRIDE,
        None,
        constants,
    )
    return power[..., : len(scenes.FREQS)]


def map_loss(constants: SpectrumConstants, some: Examples) -> jax.Array:
    """The errors in dB of the map, the bands and the total, and what the correlations lack."""
    power, truth, envelope = (
        each[:, ENDS:-ENDS] for each in (estimate(constants, some), some.truths, some.envelopes)
    )
    bands = band_matrix(BANDS).astype(np.float32)

    def error(ratio: Any, axis: Any) -> jax.Array:
        return jnp.sqrt(jnp.mean((10 * jnp.log10(ratio)) ** 2, axis)).mean()

    ours, theirs = (jax.nn.standardize(jnp.log(each), axis=1) for each in (power @ bands, envelope))
    variance = some.signals[:, ENDS * STRIDE : -ENDS * STRIDE].var(axis=1)
    short = jax.nn.relu(LEAST_CORRELATION - (ours * theirs).mean(axis=1))
    return (
        error((power / truth)[..., 4:133], (1, 2))
        + error(power @ bands / (truth @ bands), 1)
        + 4
        * jnp.abs(10 * jnp.log10(power.sum(axis=2).mean(axis=1) * FREQUENCY_STEP / variance)).mean()
        + 16 * short.mean()
    )


def interval_loss(weights: IntervalWeights, maps: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The pinball loss of the 5% and 95% quantiles, and how far each band and scene is from 90%."""
    bands = jnp.asarray(band_matrix(resolve_bands(scenes.FREQS[-1])))
    spreads = jax.vmap(
        lambda power: compute_log_interval_widths(power, bands, SCALES, STRIDE, weights)
    )(maps[0])
    misses = jnp.log(maps[1] @ bands / (maps[0] @ bands))
    beyond = misses[..., None] * jnp.array([-1, 1]) - spreads
    beyond /= misses.std(axis=1)[:, None, :, None]
    outside = jax.nn.sigmoid(25 * beyond).sum(axis=-1).mean(axis=1)
    return jnp.maximum(0.95 * beyond, -0.05 * beyond).mean() + 10 * ((outside - 0.1) ** 2).mean()


def descend(
    loss: Callable[[Any, Any], jax.Array], start: Any, data: Any, steps: int, batch: int
) -> Any:
    """Adam on the logs of the constants."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps, 0.02))

    def allowed(logs: Any) -> Any:
        values = jax.tree.map(jnp.exp, logs)
        halves = {
            name: tuple(jnp.minimum(part, 0.5) for part in getattr(values, name))
            for name in values._fields
            if name.endswith("_rates")
        }
        return values._replace(**halves)

    @jax.jit
    def step(logs: Any, state: Any, some: Any) -> Any:
        update, state = optimizer.update(jax.grad(lambda at: loss(allowed(at), some))(logs), state)
        return optax.apply_updates(logs, update), state

    logs, rng = jax.tree.map(jnp.log, start), np.random.default_rng(0)
    state = optimizer.init(logs)
    for _ in range(steps):
        rows = rng.choice(len(data[0]), batch, replace=False)
        some = jax.tree.map(itemgetter(rows), data)
        # Every step that waits in the queue would hold its own half gigabyte.
        logs, state = jax.block_until_ready(step(logs, state, some))
    return jax.tree.map(lambda value: float(f"{float(value):.2g}"), allowed(logs))


if __name__ == "__main__":
    data = examples()
    constants = descend(map_loss, SpectrumConstants(), data, 200, 4)
    print(constants, flush=True)
    maps = np.asarray(jax.jit(estimate)(constants, data)), data.truths
    print(descend(interval_loss, IntervalWeights(), maps, 600, 16))
