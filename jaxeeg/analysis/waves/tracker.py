"""Gharieb and Cichocki's complete scheme, as one filter."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.analysis.waves.options import BANDWIDTH
from jaxeeg.core.base import Filter, static
from jaxeeg.core.driver import step_filter
from jaxeeg.core.protocol import Pytree
from jaxeeg.filters.bandpass import AdaptiveBandpass
from jaxeeg.filters.nlms import NLMS
from jaxeeg.filters.shifter import SidebandShifter
from jaxeeg.filters.whiteness import compute_weight_rms, create_whiteness_predictor

_CARRIER = 0.45


class Wave(NamedTuple):
    frequencies: jax.Array  # cycles per sample, before the shift
    filtered: jax.Array
    whiteness: jax.Array


class WaveTracker(Filter):
    """The paper's sideband shifter, adaptive band-pass and whiteness predictor. All outputs lag by the
    shifter's `delay`.

    A narrow band-pass can lock onto a weak rhythm and miss a strong one far away. So fixed copies
    (`scouts`) may monitor the other frequencies, and it takes the state of one that passes more than
    twice its power.
    """

    shifter: SidebandShifter
    bandpass: AdaptiveBandpass
    predictor: NLMS
    scouts: tuple[float, ...] = static(())  # the coefficient w of each fixed copy
    power_rate: float = static(0.02)  # of the running powers, per sample

    bridges_gaps: ClassVar[bool] = True

    def init(self, sample: jax.Array) -> Any:
        bandpass_state = self.bandpass.init(sample)
        bank = jax.tree.map(lambda leaf: jnp.stack([leaf] * (1 + len(self.scouts))), bandpass_state)
        bank = bank._replace(
            coefficient=bank.coefficient.at[1:].set(jnp.array(self.scouts, sample.dtype))
        )
        return (
            self.shifter.init(sample),
            bank,
            jnp.zeros_like(bank.coefficient),
            self.predictor.init(sample),
        )

    def step(self, state: Pytree, sample: jax.Array) -> tuple[Any, Wave]:
        shifter, (shifted,) = self.shifter.step(state[0], sample)
        bank, bank_outputs = jax.vmap(
            lambda bandpass_state: step_filter(self.bandpass, bandpass_state, shifted)
        )(state[1])
        is_adaptive = np.arange(len(state[2])) == 0
        bank = bank._replace(
            coefficient=jnp.where(is_adaptive, bank.coefficient, state[1].coefficient)
        )
        powers = state[2] + self.power_rate * (bank_outputs["filtered"] ** 2 - state[2])

        def copy_strongest(values: jax.Array) -> jax.Array:
            shape = (-1,) + (1,) * (values.ndim - 1)
            is_strongest = (powers == powers.max()).reshape(shape)
            should_copy = (is_adaptive & (powers.max() > 2 * powers[0])).reshape(shape)
            return jnp.where(
                should_copy, jnp.where(is_strongest, values, -jnp.inf).max(axis=0), values
            )

        bank, powers = jax.tree.map(copy_strongest, (bank, powers))
        predictor, _ = self.predictor.step(state[3], shifter.history[self.shifter.delay])
        wave = (
            self.shifter.carrier - bank_outputs["frequencies"][0],
            bank_outputs["filtered"][0],
            compute_weight_rms(predictor.coefficients),
        )
        outputs = (jnp.where(jnp.isfinite(shifted), value, jnp.nan) for value in wave)
        return (shifter, bank, powers, predictor), Wave(*outputs)


def create_wave_tracker(fs: float, bandwidth: float = BANDWIDTH, delay: float = 1.0) -> WaveTracker:
    """Return a tracker for a signal of about unit amplitude. `bandwidth` is in Hz, and `delay` in seconds."""
    centres = np.arange(bandwidth / 2, _CARRIER * fs - bandwidth / 2, bandwidth)
    coefficients = np.cos(2 * np.pi * (_CARRIER - centres / fs)) / np.cos(np.pi * bandwidth / fs)
    return WaveTracker(
        SidebandShifter(_CARRIER, round(delay * fs)),
        AdaptiveBandpass(bandwidth / fs, 0.3, 0.95, coefficients[0], 1.0),
        create_whiteness_predictor(),
        tuple(np.clip(coefficients, -0.9999, 0.9999).tolist()),
        2 / fs,
    )
