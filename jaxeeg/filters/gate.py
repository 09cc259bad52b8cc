"""From a detector's score to the informed Kalman filter's α."""

import math

import jax
import jax.numpy as jnp

from jaxeeg.core.base import Parameters, Range, Scalar, declare_field, positive

_ERROR_AVERAGING_RATE = 0.3  # the errors are averaged over about three samples


class Gate(Parameters):
    """α rises with the score, falls back over `hold` samples, and also rises on large errors.

    It is causal, and differentiable in every field:

        held ← max(sigmoid(slope · (score − threshold)), held · exp(−1 / hold))
        α = 1 − (1 − floor) (1 − held) (1 − sigmoid(surprise² − surprise_level²))

    Attributes:
        score: (time,). NaN is no cue.
        threshold: In the score's unit.
        slope: For each of the score's units.
        hold: In samples.
        floor: The least α.
        surprise_level: The size of the recent mean error, in its own standard deviations, that
            counts as a cue that was missed. None turns that off.

    Example:
        gate = je.Gate(np.linspace(0, 1, 100), threshold=0.5)
        je.InformedKalman.constant_velocity(1, slow_noise=1e-4, alpha=gate)
    """

    score: Scalar = declare_field(0.0, Range(tuned=False, series=True))
    threshold: Scalar = declare_field(0.5, Range())
    slope: Scalar = positive(20.0)
    hold: Scalar = positive(50.0)
    floor: Scalar = declare_field(1e-3, Range(0, 1, "[]"))
    surprise_level: Scalar | None = declare_field(3.0, Range(0, math.inf))

    def get_value_rank(self, name: str, channels: tuple[int, ...]) -> int:
        return min(jnp.ndim(self.score), 1) if name == "score" else 0

    def step(
        self,
        held: jax.Array,
        recent: jax.Array,
        score: jax.Array,
        error: jax.Array,
        interval: Scalar,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The next `held` and `recent`, and α. `error` is standardised, and 0 where missing."""
        is_finite = jnp.isfinite(score)
        cue_activation = is_finite * jax.nn.sigmoid(
            self.slope * (jnp.where(is_finite, score, 0) - self.threshold)
        )
        held = jnp.maximum(cue_activation, held * jnp.exp(-interval / self.hold))
        recent = recent + _ERROR_AVERAGING_RATE * (error - recent)
        complement = (1 - self.floor) * (1 - held)
        if self.surprise_level is not None:
            squared_error_level = (
                (recent * recent.conj()).real.mean()
                * (2 - _ERROR_AVERAGING_RATE)
                / _ERROR_AVERAGING_RATE
            )
            complement = complement * jax.nn.sigmoid(self.surprise_level**2 - squared_error_level)
        return held, recent, 1 - complement
