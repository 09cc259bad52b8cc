"""The recursive-least-squares predictor."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxeeg.core.base import Scalar, fraction, positive
from jaxeeg.filters.covariance import downdate_covariance
from jaxeeg.filters.predictor import Adaptation, Predictor, dot

_MAX_IDLE_GROWTH = 1e3  # how far past its start P may grow while the signal is zero


class RLS(Predictor):
    """Recursive least squares: s = λ + φ·Pφ, θ ← θ + e Pφ / s, P ← (P − Pφ φᵀP / s) / λ.

    λ is `forgetting`; the memory is about 1 / (1 − λ) samples. P starts as
    `initial_covariance` · I. Forgetting pauses in gaps, and where a silent or constant signal
    has wound P up to the limit of the floating-point type.

    Attributes:
        order: p for an AR model, or (p, q) for an ARMA model.
        forgetting: λ, in (0, 1].
        initial_covariance: In one over the signal's unit squared.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.RLS(2, forgetting=0.95), signal).coefficients
    """

    forgetting: Scalar = fraction(0.97)
    initial_covariance: Scalar = positive(1.0, tuned=False)

    def forgetting_rate(self, weakest: float, power: float) -> float:
        """The share of an old error that goes with each sample, at the least."""
        return 1 - float(self.forgetting)

    def rescale_fields(self, signal: jax.Array, regressor: jax.Array) -> dict[str, Any]:
        return {"initial_covariance": self.initial_covariance / regressor}

    def init_memory(self, dtype: DTypeLike) -> jax.Array:
        return self.initial_covariance * jnp.eye(self.size, dtype=dtype)

    def adapt(
        self, memory: jax.Array, regressor: jax.Array, error: jax.Array, usable: jax.Array
    ) -> Adaptation:
        cross_covariance = dot(regressor, memory)
        precision = 1 / (self.forgetting + jnp.maximum(dot(regressor, cross_covariance), 0))
        covariance = downdate_covariance(memory, cross_covariance, precision)
        # P is symmetric already. But rounding makes its derivative not quite so, and forgetting
        # would blow that part up by 1 / λ a sample.
        covariance = (covariance + covariance.T) / 2

        limits = jnp.finfo(memory.dtype)
        max_entry, energy = jnp.abs(covariance).max(), dot(regressor, regressor)
        has_windup = jnp.where(
            energy > 0,
            (max_entry * energy > 0.1 / limits.eps) | (max_entry > limits.max**0.35),
            max_entry > _MAX_IDLE_GROWTH * self.initial_covariance,
        )
        growth = jnp.where(usable & ~has_windup, 1 / self.forgetting, 1)
        return Adaptation(cross_covariance * precision, covariance * growth)
