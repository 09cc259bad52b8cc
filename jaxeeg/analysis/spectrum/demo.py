"""The spectrum of a simulated recording, for `jaxeeg demo`."""

import jax
import numpy as np

from jaxeeg.analysis.spectrum.analyze import analyze
from jaxeeg.analysis.spectrum.result import Spectrum
from jaxeeg.io.recording import Recording, create_array_fetch
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.simulate import resting_eeg

NAME = "Simulated EEG (eyes closing every 20 s)"
_FS, _SECONDS = 160.0, 60.0
_ALPHA_AMPLITUDES = {"Fz": 5.0, "Cz": 9.0, "Pz": 17.0, "Oz": 25.0}  # µV RMS


def compute_demo_spectrum() -> Spectrum:
    """Analyse four simulated channels, with 10 Hz alpha that is largest at the back, and a 1 s dropout."""

    def simulate_channel(key: jax.Array, amplitude: float) -> jax.Array:
        return resting_eeg(key, _SECONDS, _FS, alpha_amplitude=amplitude).signal

    with apply_jax_settings():
        keys = jax.random.split(jax.random.key(0), len(_ALPHA_AMPLITUDES))
        data = np.array(
            jax.jit(jax.vmap(simulate_channel))(keys, np.array(list(_ALPHA_AMPLITUDES.values())))
        )
    data[:, round(44 * _FS) : round(45 * _FS)] = np.nan
    return analyze(
        Recording(_FS, list(_ALPHA_AMPLITUDES), data.shape[1], create_array_fetch(data), name=NAME)
    )
