"""Lower-sideband modulation, which maps each frequency f to `carrier` − f (cycles a sample)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.core.base import Filter, Range, Scalar, declare_field, static
from jaxeeg.core.samples import convert_to_samples
from jaxeeg.errors import InputError
from jaxeeg.filters.predictor import dot

_CARRIER = Range(0, 0.5, tuned=False)


def shift_sideband(signal: ArrayLike, carrier: Scalar) -> jax.Array:
    """Shift a whole signal (..., time) by the FFT: exact, but not causal. NaN stays NaN.

    Args:
        signal: (..., time).
        carrier: In cycles a sample. A frequency f comes out at `carrier` − f.

    Returns:
        In the shape and unit of `signal`.

    Example:
        je.shift_sideband(np.sin(np.arange(256.0)), carrier=0.3)
    """
    _CARRIER.check("carrier", carrier)
    signal = convert_to_samples(signal)
    is_finite, length = jnp.isfinite(signal), signal.shape[-1]
    filled = jnp.where(is_finite, signal, 0.0)
    quadrature = jnp.fft.irfft(-1j * jnp.fft.rfft(filled), length)
    # Counting in rows of 1024 keeps float32 phases accurate over long signals.
    rows, columns = (part.astype(filled.dtype) for part in divmod(np.arange(length), 1024))
    cycles = (rows * (1024 * carrier % 1)) % 1 + columns * carrier
    return jnp.where(is_finite, _modulate_carrier(filled, quadrature, cycles), jnp.nan)


class ShifterState(NamedTuple):
    history: Float[Array, "taps"]
    cycles: Float[Array, ""]


class ShifterOutputs(NamedTuple):
    shifted: Float[Array, ""]


class SidebandShifter(Filter):
    """The causal shifter. Its output `shifted` comes `delay` samples late.

    Its FIR Hilbert transformer works down to about 1 / `delay` cycles a sample.

    Attributes:
        carrier: In cycles a sample. A frequency f comes out at `carrier` − f.
        delay: In samples.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.SidebandShifter(carrier=0.3), signal).shifted
    """

    carrier: Scalar = declare_field(0.34, _CARRIER)
    delay: int = static(80)

    bridges_gaps: ClassVar[bool] = True

    def init(self, sample: jax.Array) -> ShifterState:
        if self.delay < 1:
            raise InputError(f"delay must be 1 or more samples, not {self.delay}")
        return ShifterState(jnp.zeros(2 * self.delay + 1, sample.dtype), sample)

    def step(self, state: ShifterState, sample: jax.Array) -> tuple[ShifterState, ShifterOutputs]:
        lags = np.arange(-self.delay, self.delay + 1)
        taps = (lags % 2) * 2 / (np.pi * np.where(lags, lags, 1)) * np.hamming(len(lags))
        history = jnp.concatenate([sample[None], state.history[:-1]])
        filled = jnp.where(jnp.isfinite(history), history, 0)
        quadrature = dot(jnp.asarray(taps, sample.dtype), filled)
        shifted = _modulate_carrier(filled[self.delay], quadrature, state.cycles)
        cycles = state.cycles + self.carrier
        next_state = ShifterState(history, cycles - jnp.floor(cycles))
        return next_state, ShifterOutputs(
            jnp.where(jnp.isfinite(history[self.delay]), shifted, jnp.nan)
        )


def _modulate_carrier(signal: jax.Array, quadrature: jax.Array, cycles: jax.Array) -> jax.Array:
    return signal * jnp.cos(2 * jnp.pi * cycles) + quadrature * jnp.sin(2 * jnp.pi * cycles)
