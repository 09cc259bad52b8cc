"""Confidence intervals for the band power of `guided_spectrum`.

The error has two sources. Noise falls with the band's time–bandwidth product, which is small where one
narrow rhythm dominates the band. Fast changes are blurred, so where a band varies, the true power may
be as low or as high as that of the surrounding frames. No signal model is assumed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeeg.core.base import Scalar
from jaxeeg.spectral.guided import WindowSizes

CONTEXT_HOPS = 7  # on each side of a frame, over which variability is measured


class IntervalWeights(NamedTuple):
    """Each term's weight in the squared log distance to the (lower, upper) bound of a 90% interval.

    They are quantile regressions on simulated scenes: `python -m experiments.refit_spectrum`.
    """

    noise: tuple[Scalar, Scalar] = (1.9, 0.22)
    variability: tuple[Scalar, Scalar] = (11.0, 9.7)
    variability_threshold: tuple[Scalar, Scalar] = (0.53, 0.0009)  # as a fraction of the noise
    extreme_margin: tuple[Scalar, Scalar] = (
        2.2,
        0.87,
    )  # how far a bound may exceed the extremes, in noise units


def compute_log_interval_widths(
    power: Float[Array, "frames freqs"],
    bands: Float[Array, "freqs bands"],
    scales: WindowSizes,
    stride: int,
    weights: IntervalWeights = IntervalWeights(),  # noqa: B008
) -> Float[Array, "frames bands 2"]:
    """Return log(power / lower bound) and log(upper bound / power) for each frame and band.

    Each column of `bands` comes from `compute_band_weights`. Frames are `stride` samples apart, and NaN
    if invalid.
    """
    band_powers = jnp.matmul(power, bands, precision="highest")
    relative_power = power[:, :, None] / band_powers[:, None]
    time_bandwidth = (
        scales.diffusion_half_width / scales.fs / (relative_power**2 * bands).sum(axis=1)
    )

    log_power, hop = jnp.log(band_powers), scales.hop // stride
    padded = jnp.pad(
        log_power, [(CONTEXT_HOPS * hop, CONTEXT_HOPS * hop), (0, 0)], constant_values=jnp.nan
    )
    changes = jnp.stack(
        [padded[k * hop :][: len(log_power)] - log_power for k in range(2 * CONTEXT_HOPS + 1)]
    )
    is_finite = jnp.isfinite(changes)
    changes, is_step_finite = jnp.where(is_finite, changes, 0), is_finite[1:] & is_finite[:-1]
    mean_squared_step = (is_step_finite * jnp.diff(changes, axis=0) ** 2).sum(axis=0) / jnp.maximum(
        is_step_finite.sum(axis=0), 1
    )
    noise, variability = (
        (time_bandwidth * is_finite.mean(axis=0))[..., None] ** -0.5,
        jnp.sqrt(mean_squared_step)[..., None],
    )
    extremes = jnp.stack([-changes.min(axis=0), changes.max(axis=0)], axis=-1)

    noise_weight, variability_weight, variability_threshold, extreme_margin = jnp.asarray(
        weights, power.dtype
    )
    excess = jnp.maximum(variability - variability_threshold * noise, 0)
    log_widths = jnp.sqrt(noise_weight * noise**2 + variability_weight * excess**2)
    return jnp.minimum(log_widths, extremes + extreme_margin * noise)


def compute_averaging_gain(sample_count: int, scales: WindowSizes) -> float:
    """Return the factor by which averaging the frames of `sample_count` samples reduces the error.

    The error's correlation time is about 0.75 of the diffusion's half-width.
    """
    return (1 + (sample_count / (0.75 * scales.diffusion_half_width)) ** 2) ** -0.25
