"""How large a step LMS and NLMS can take on a signal.

An update scales the error along φ by 1 − g·φ. While g·φ stays above 2, the weights blow up. So
the loudest stretch sets the limit, not the mean power.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.core.protocol import Outputs
from jaxeeg.core.samples import convert_to_samples
from jaxeeg.errors import warn
from jaxeeg.filters.predictor import dot

MARGIN = 2.5  # by default, how many times below the limit a tuned step stays
_MIN_WINDOW_LENGTH = 32  # samples; a few loud ones do no lasting harm
_DIVERGENCE_FACTOR = 10  # a prediction error this many times the signal's peak


def compute_peak_power(signal: ArrayLike, size: int) -> Float[Array, "..."]:
    """Return the maximum mean of z² over a window of at least `size` samples, for `signal` (..., time)."""
    signal = convert_to_samples(signal)
    window_length = max(min(max(size, _MIN_WINDOW_LENGTH), signal.shape[-1]), 1)
    squares = jnp.where(jnp.isfinite(signal), signal, 0) ** 2
    ones = (1,) * signal.ndim
    sums = lax.reduce_window(squares, 0.0, lax.add, (*ones[1:], window_length), ones, "VALID")
    return jnp.maximum(
        sums.max(axis=-1, initial=0) / window_length, jnp.finfo(sums.dtype).tiny ** 0.5
    )


def limit_step_size(step: jax.Array, limits: jax.Array) -> jax.Array:
    """Return `step`, limited by the smallest of the `limits` of the channels that share it."""
    shape = (1,) * (limits.ndim - step.ndim) + step.shape
    shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
    return jnp.minimum(step, limits.min(axis=shared).reshape(step.shape))


def clip_gain(gain: jax.Array, regressor: jax.Array) -> jax.Array:
    """Scale `gain` down where g·φ exceeds 2, so that no update increases the weights' error.

    The scaled g·φ is 1 + 2 / (g·φ): continuous at 2, and tending to the exact projection of NLMS.
    """
    normalised_step = jnp.maximum(dot(gain, regressor), 2)
    return gain * ((1 + 2 / normalised_step) / normalised_step)


def warn_if_diverged(filter: Any, signal: jax.Array, outputs: Outputs) -> None:
    """Warn if the errors of LMS or NLMS far exceed the signal, or its coefficients are not finite."""
    if filter.clip_step or not signal.size:
        return
    has_diverged = np.zeros(signal.shape[:-1], bool)
    if "errors" in outputs:
        error_peak, signal_peak = map(np.asarray, _find_peaks((outputs["errors"], signal)))
        has_diverged |= error_peak > _DIVERGENCE_FACTOR * signal_peak
    if "coefficients" in outputs:
        has_diverged |= ~np.isfinite(np.asarray(outputs["coefficients"])[..., -1, :]).all(axis=-1)
    if has_diverged.any():
        warn(
            f"{type(filter).__name__} diverged on {has_diverged.sum()} of {has_diverged.size} channels with "
            f"step_size={np.max(filter.step_size):.3g}; set clip_step=True, or keep step_size under "
            "stable_step(signal)"
        )


@jax.jit
def _find_peaks(arrays: tuple[jax.Array, ...]) -> list[jax.Array]:
    return [jnp.nanmax(jnp.abs(array), axis=-1) for array in arrays]
