"""The normalised least-mean-squares predictor."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxeeg.core.base import Range, Scalar, declare_field, positive, static
from jaxeeg.core.protocol import Outputs, Pytree
from jaxeeg.filters.predictor import Adaptation, Predictor
from jaxeeg.filters.stability import clip_gain, compute_peak_power, warn_if_diverged


class NLMS(Predictor):
    """Normalised LMS: θ ← θ + μ e φ / (mean(φ²) + offset), with μ the `step_size`.

    Stable while μ is below 2 / order. `offset` is in the signal's unit, squared, and may be 0.

    Attributes:
        order: p for an AR model, or (p, q) for an ARMA model.
        step_size: μ, with no unit.
        offset: Keeps the step small where the signal is.
        clip_step: Shorten any update that would increase the weights' error, which makes the filter stable
            on a signal of any amplitude. `tune` sets it.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.NLMS(2, step_size=0.05), signal).errors
    """

    step_size: Scalar = positive(5e-3)
    offset: Scalar = declare_field(50.0, Range(0, math.inf, "[)", tuned=False))
    clip_step: bool = static(False)

    def stable_step(self, signal: ArrayLike) -> jax.Array:
        """The μ from which the weights blow up, for each channel of `signal`."""
        return 2 / self.size * (1 + self.offset / compute_peak_power(signal, self.size))

    def forgetting_rate(self, weakest: float, power: float) -> float:
        """The share of an old error that goes with each sample, at the least."""
        return float(self.step_size) * weakest / (power + float(self.offset))

    def check_outputs(self, signal: jax.Array, outputs: Outputs) -> None:
        warn_if_diverged(self, signal, outputs)

    def rescale_fields(self, signal: jax.Array, regressor: jax.Array) -> dict[str, Any]:
        return {"offset": self.offset * regressor}

    def adapt(
        self, memory: Pytree, regressor: jax.Array, error: jax.Array, usable: jax.Array
    ) -> Adaptation:
        power = jnp.mean(regressor**2) + self.offset
        # Where a signal resumes after silence, φ is tiny beside e, and the step would be huge.
        silent = power <= jnp.finfo(power.dtype).eps * error**2 + jnp.finfo(power.dtype).tiny ** 0.5
        step = jnp.where(silent, 0, self.step_size / jnp.where(silent, 1, power))
        gain = step * regressor
        return Adaptation(clip_gain(gain, regressor) if self.clip_step else gain)
