"""A band-pass that moves to where the power is (Gharieb and Cichocki)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeeg.core.base import Filter, Range, Scalar, declare_field, positive
from jaxeeg.filters.predictor import dot

_DIVERGENCE_RATIO = 1e3  # output over the recent input's RMS


class BandpassState(NamedTuple):
    coefficient: Float[Array, ""]
    inputs: Float[Array, "4"]  # the newest first
    outputs: Float[Array, "4"]
    gradients: Float[Array, "4"]
    gradient_power: Float[Array, ""]
    input_power: Float[Array, ""]


class BandpassOutputs(NamedTuple):
    coefficients: Float[Array, ""]  # w
    frequencies: Float[Array, ""]  # the centre, in cycles a sample
    filtered: Float[Array, ""]
    errors: Float[Array, ""]  # the input less the output, which has no phase shift at the centre


class AdaptiveBandpass(Filter):
    """A fourth-order Butterworth band-pass whose centre climbs the gradient of its output power.

    With y the output and α = ∂y/∂w: r ← λr + α², w ← w + μ y α / r. The centre f satisfies
    w = cos(2πf) / cos(πB). The filter is unstable from |w| = 1, so an update is dropped if it
    would bring the band within B/4 of 0 or of Nyquist. Move slow waves up with `shift_sideband`.

    Attributes:
        bandwidth: B, in cycles a sample.
        step_size: μ.
        forgetting: λ.
        initial_coefficient: w(0).
        initial_power: r(0), in the signal's unit, squared.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.AdaptiveBandpass(bandwidth=0.1), signal).frequencies  # cycles a sample
    """

    bandwidth: Scalar = declare_field(0.1, Range(0, 0.5, tuned=False))
    step_size: Scalar = positive(0.9)
    forgetting: Scalar = declare_field(0.95, Range(0, 1))
    initial_coefficient: Scalar = declare_field(0.0, Range(-1, 1, tuned=False))
    initial_power: Scalar = positive(100.0, tuned=False)

    def compute_max_coefficient(self) -> jax.Array:
        """Return the largest allowed |w|. The paper allows up to 1, but w stops adapting that close to
        instability.
        """
        margin = jnp.minimum(self.bandwidth / 4, (0.5 - self.bandwidth) / 4)
        return jnp.cos(jnp.pi * (self.bandwidth + 2 * margin)) / jnp.cos(jnp.pi * self.bandwidth)

    def init(self, sample: jax.Array) -> BandpassState:
        zeros = jnp.zeros(4, sample.dtype)
        start, power = sample + self.initial_coefficient, sample + self.initial_power
        return BandpassState(start, zeros, zeros, zeros, power, sample)

    def step(
        self, state: BandpassState, sample: jax.Array
    ) -> tuple[BandpassState, BandpassOutputs]:
        w, k, sqrt2 = state.coefficient, 1 / jnp.tan(jnp.pi * self.bandwidth), math.sqrt(2)
        a0 = 1 / (k**2 + sqrt2 * k + 1)
        b1, b2, b3 = -2 * k * (2 * k + sqrt2), 4 * k**2, 2 * k * (sqrt2 - 2 * k)
        feedback = a0 * jnp.stack(
            [b1 * w, b2 * w**2 + 2 * (k**2 - 1), b3 * w, k**2 - sqrt2 * k + 1]
        )
        x, y = state.inputs, state.outputs

        output = a0 * (sample - 2 * x[1] + x[3]) - dot(feedback, y)
        gradient = -a0 * (b1 * y[0] + 2 * b2 * w * y[1] + b3 * y[2]) - dot(
            feedback, state.gradients
        )
        # The filter is stable for any fixed w, but can diverge if w changes quickly: then reset it.
        input_power = 0.99 * state.input_power + 0.01 * sample**2
        is_stable = output**2 <= _DIVERGENCE_RATIO**2 * input_power
        output, gradient = jnp.where(is_stable, output, 0), jnp.where(is_stable, gradient, 0)

        power = self.forgetting * state.gradient_power + gradient**2
        updated_coefficient = w + self.step_size * output * gradient / (
            power + jnp.finfo(power.dtype).tiny ** 0.5
        )
        next_state = BandpassState(
            jnp.where(
                jnp.abs(updated_coefficient)
                < jnp.maximum(self.compute_max_coefficient(), jnp.abs(w)),
                updated_coefficient,
                w,
            ),
            _shift_in(x, sample),
            _shift_in(y, output) * is_stable,
            _shift_in(state.gradients, gradient) * is_stable,
            power,
            input_power,
        )
        centre = jnp.arccos(w * jnp.cos(jnp.pi * self.bandwidth)) / (2 * jnp.pi)
        return next_state, BandpassOutputs(w, centre, output, sample - output)


def _shift_in(history: jax.Array, newest: jax.Array) -> jax.Array:
    return jnp.concatenate([newest[None], history[:-1]])
