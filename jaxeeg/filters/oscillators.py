"""A signal as a sum of damped oscillators and noise (Matsuda and Komaki)."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.core.base import Range, Scalar, declare_field, fraction, positive, real, static
from jaxeeg.errors import InputError
from jaxeeg.filters.statespace.base import Model
from jaxeeg.filters.statespace.model import StateSpace

_MIN_VARIANCE_DECAY = 1e-6  # of variance a step, for the start of an oscillator that is not damped


class Oscillators(Model):
    """Each is a state of two coordinates that turns by 2πf / fs and shrinks a step, with white noise.

    The signal is the sum of their first coordinates, plus noise. They start from their stationary
    distribution. `tune` fits all four fields by likelihood, and finds the nearest optimum, so start
    each frequency within its peak.

    Attributes:
        frequencies: In Hz, from 0 to fs / 2.
        dampings: What is left of the state after a step. The peak is −ln(damping) · fs / π Hz wide.
        variances: Of the noise that each coordinate gets at each step.
        observation_noise: The variance of the signal's own noise.
        fs: The sampling rate in Hz.

    Example:
        model = je.Oscillators([10.0], [0.98], [1.0], 1.0, fs=100)
        je.run(model, np.sin(np.arange(100.0) / 9)[:, None]).states
    """

    frequencies: Any = real(axes=1)
    dampings: Any = fraction(0.98, axes=1)
    variances: Any = positive(1.0, axes=1)
    observation_noise: Scalar = declare_field(1.0, Range(0, math.inf, "[)"))
    fs: float = static(1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        Range(0).check("fs", self.fs)
        Range(0, self.fs / 2, "[]").check(f"frequencies, with fs={self.fs:g},", self.frequencies)
        count = np.shape(self.frequencies)[-1:] or (1,)
        for name in ("frequencies", "dampings", "variances"):
            if not np.ndim(value := getattr(self, name)):
                self.__dict__[name] = value * np.ones(count)
            elif np.shape(value)[-1:] != count:
                raise InputError(f"{name} must have a value for each of the {count[0]} frequencies")

    def projected(self) -> Self:
        """A frequency outside its range is an alias of one inside."""
        turns = jnp.round(self.frequencies / self.fs)
        return self.replace_unchecked(frequencies=jnp.abs(self.frequencies - turns * self.fs))

    @property
    def powers(self) -> jax.Array:
        """The variance that each adds to the signal."""
        return self.variances / jnp.maximum(1 - jnp.square(self.dampings), _MIN_VARIANCE_DECAY)

    def matrices(self) -> StateSpace:
        angles = 2 * jnp.pi * jnp.asarray(self.frequencies) / self.fs
        cosines, sines = (jnp.diag(self.dampings * part(angles)) for part in (jnp.cos, jnp.sin))
        return StateSpace(
            jnp.kron(cosines, jnp.eye(2)) + jnp.kron(sines, jnp.array([[0, -1], [1, 0]])),
            np.tile([[1.0, 0]], len(angles)),
            jnp.repeat(self.variances, 2),
            self.observation_noise,
            initial_covariance=jnp.repeat(self.powers, 2),
        )

    def spectra(self, freqs: ArrayLike) -> jax.Array:
        """Each one's one-sided density (..., oscillators, freqs), without the observation noise."""
        centres, dampings, variances = (
            jnp.asarray(values)[..., None]
            for values in (self.frequencies, self.dampings, self.variances)
        )
        detunings = (
            jnp.sin(jnp.pi * (jnp.asarray(freqs) + sign * centres) / self.fs) for sign in (1, -1)
        )
        gains = [1 / ((1 - dampings) ** 2 + 4 * dampings * detuning**2) for detuning in detunings]
        return variances / self.fs * (gains[0] + gains[1])

    @staticmethod
    def analytic(states: ArrayLike) -> jax.Array:
        """States as complex numbers (..., time, oscillators): amplitude and phase, which is 0 at a peak."""
        return jax.lax.complex(jnp.asarray(states)[..., ::2], jnp.asarray(states)[..., 1::2])
