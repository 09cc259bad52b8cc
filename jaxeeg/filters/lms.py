"""The least-mean-squares predictor."""

from typing import Any

import jax
from jax.typing import ArrayLike

from jaxeeg.core.base import Scalar, positive, static
from jaxeeg.core.protocol import Outputs, Pytree
from jaxeeg.filters.predictor import Adaptation, Predictor
from jaxeeg.filters.stability import clip_gain, compute_peak_power, warn_if_diverged


class LMS(Predictor):
    """Least mean squares: θ ← θ + μ e φ, with μ the `step_size`.

    Stable while μ is below 2 / (order · the signal's power where it is loudest), so μ depends on
    the unit.

    Attributes:
        order: p for an AR model, or (p, q) for an ARMA model.
        step_size: μ, in one over the signal's unit squared.
        clip_step: Shorten any update that would increase the weights' error, which makes the filter stable
            on a signal of any amplitude. `tune` sets it.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.LMS(2, step_size=1e-3), signal).errors
    """

    step_size: Scalar = positive(2e-4)
    clip_step: bool = static(False)

    def stable_step(self, signal: ArrayLike) -> jax.Array:
        """The μ from which the weights blow up, for each channel of `signal`."""
        return 2 / (self.size * compute_peak_power(signal, self.size))

    def forgetting_rate(self, weakest: float, power: float) -> float:
        """The share of an old error that goes with each sample, at the least."""
        return float(self.step_size) * weakest

    def check_outputs(self, signal: jax.Array, outputs: Outputs) -> None:
        warn_if_diverged(self, signal, outputs)

    def rescale_fields(self, signal: jax.Array, regressor: jax.Array) -> dict[str, Any]:
        return {"step_size": self.step_size / regressor}

    def adapt(
        self, memory: Pytree, regressor: jax.Array, error: jax.Array, usable: jax.Array
    ) -> Adaptation:
        gain = self.step_size * regressor
        return Adaptation(clip_gain(gain, regressor) if self.clip_step else gain)
