"""Seeded signals with known truth. Each takes a JAX key first, and works under `vmap`.

A `length` is in samples, and `fs` and frequencies are in Hz. Amplitudes are in µV.
"""

from jaxeeg.simulate.eeg import SimulatedEEG, band_noise, coloured_noise, resting_eeg
from jaxeeg.simulate.models import SimulatedModel, state_space
from jaxeeg.simulate.movement import Reaches, cue, movement_eeg, reaches
from jaxeeg.simulate.processes import (
    Simulation,
    alpha_transition,
    arma,
    drifting_ar2,
    random_walk_ar,
)
from jaxeeg.simulate.sleep import rat_eeg, sleep_eeg, wave_sequence

__all__ = [
    "Reaches",
    "SimulatedEEG",
    "SimulatedModel",
    "Simulation",
    "alpha_transition",
    "arma",
    "band_noise",
    "coloured_noise",
    "cue",
    "drifting_ar2",
    "movement_eeg",
    "random_walk_ar",
    "rat_eeg",
    "reaches",
    "resting_eeg",
    "sleep_eeg",
    "state_space",
    "wave_sequence",
]
