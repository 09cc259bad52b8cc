"""A bank of damped oscillators that a signal drives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.core.base import Filter, positive, real


class ResonatorOutputs(NamedTuple):
    features: jax.Array  # each state's real part, each one's imaginary part, and the sample


class Resonators(Filter):
    """x ← p x + (1 − |p|) z, with p = exp(2πi · frequency − π · width), both in cycles a sample.

    The Kalman filter of oscillators settles to such a bank. So a weighted sum of its features can
    stand for that filter's estimate, with weights that are fitted for a task.
    """

    frequencies: Any = real(axes=1)
    widths: Any = positive(axes=1)

    def poles(self) -> jax.Array:
        return jnp.exp(jnp.pi * jax.lax.complex(-self.widths, 2 * self.frequencies))

    def init(self, sample: jax.Array) -> jax.Array:
        return jnp.zeros((2, len(self.frequencies)), sample.dtype)

    def step(self, state: jax.Array, sample: jax.Array) -> tuple[jax.Array, ResonatorOutputs]:
        poles = self.poles()
        next_state = poles * jax.lax.complex(state[0], state[1]) + (1 - jnp.abs(poles)) * sample
        state = jnp.stack([next_state.real, next_state.imag])
        return state, ResonatorOutputs(jnp.append(state, sample))
