"""`analyze`'s map with each stage taken out in turn: on known scenes, and on real samples that it did not see."""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import jaxeeg as je
from experiments import recordings
from experiments.accuracy import bands, maps, scenes
from jaxeeg.analysis.spectrum import packing, stationarity
from jaxeeg.preprocessing.periodograms import Frames
from jaxeeg.spectral.guided import SpectrumConstants, compute_guided_frames

_KINDS = (scenes.switching, scenes.steady, scenes.towering, scenes.chirps, scenes.bursts)
MOTOR_FS = round(recordings.MOTOR_FS)
_RUNS, _SECONDS, _EVERY = 8, 58, 6  # of a real trace, one second in so many is held out


class Change(NamedTuple):
    options: dict[str, Any] = {}  # noqa: RUF012
    constants: SpectrumConstants = SpectrumConstants()
    long_means: bool = True


WITHOUT = {
    "nothing": Change(),
    "tuning": Change({"process_noise": 1e-5}),
    "tracking": Change({"process_noise": 0.0}),
    "the model": Change({"method": je.LMS(16, step_size=1e-30)}),
    "whitening": Change(constants=SpectrumConstants(damping_time=1e-4)),
    "broadening": Change(constants=SpectrumConstants(broadening=1e-3)),
    "diffusion across frequency": Change(
        constants=SpectrumConstants(frequency_rates=(0.0, 0.0, 0.0))
    ),
    "its widest step": Change(constants=SpectrumConstants(widest_step_cutoff=1e4)),
    "its edge stopping": Change(constants=SpectrumConstants(frequency_edge_stopping=0.0)),
    "diffusion across time": Change(constants=SpectrumConstants(time_rates=(0.0,))),
    "its edge stopping in time": Change(
        constants=SpectrumConstants(time_edge_stopping=0.0, time_contrast_penalty=1e-9)
    ),
    "steepening": Change(constants=SpectrumConstants(shock_contrast=1e3)),
    "long means": Change(long_means=False),
}


@contextlib.contextmanager
def changed(change: Change) -> Iterator[None]:
    own = partial(compute_guided_frames, constants=change.constants)
    # A function of its own, so that it is compiled with these constants.
    spectra = partial(packing._compute_block_spectra)
    with (
        mock.patch.multiple(packing, guided_frames=own, _compute_block_spectra=spectra),
        mock.patch.object(
            stationarity,
            "_MAX_LONG_MEAN_WEIGHT",
            stationarity._MAX_LONG_MEAN_WEIGHT * change.long_means,
        ),
        warnings.catch_warnings(action="ignore", category=je.JaxeegWarning),
    ):
        yield


def held_out_loss(signals: np.ndarray, options: dict[str, Any]) -> float:
    """The Whittle loss of a second's periodogram under the map at its two ends, in nats a frequency."""
    starts, seen = np.arange(3, _SECONDS - 3, _EVERY), signals.copy()
    for start in starts:
        seen[:, start * MOTOR_FS : (start + 1) * MOTOR_FS] = np.nan
    result = je.analyze(seen, fs=MOTOR_FS, unit="uV", **options)
    frames = Frames.from_resolution(MOTOR_FS, 1, 2, 34, 0)
    truth = np.array([frames.at(signal, starts * MOTOR_FS) for signal in signals])
    taper = (
        np.sinc(offsets := scenes.FREQS - frames.freqs[:, None])
        + (np.sinc(offsets - 1) + np.sinc(offsets + 1)) / 2
    )
    ends = result.power[..., np.c_[10 * starts - 2, 10 * starts + 12]].mean(axis=-1)
    ratios = truth / (taper**2 / (taper**2).sum(axis=1, keepdims=True) @ ends).swapaxes(1, 2)
    return float(np.nanmean(ratios - np.log(ratios) - 1))


def measure(data: Path) -> dict[str, Any]:
    made = {
        kind.__name__: [kind(np.random.default_rng(seed)) for seed in range(_RUNS)]
        for kind in _KINDS
    }
    real = np.array(
        [each.signal[: _SECONDS * MOTOR_FS] for each in bands.motor_traces(data, ("O2", "C3"))]
    )
    found: dict[str, Any] = {}
    for name, change in WITHOUT.items():
        with changed(change):
            found[name] = {"held out": held_out_loss(real, change.options)}
            for kind, each in made.items():
                signals = np.array([scene.signal for scene in each])
                powers = je.analyze(signals, fs=each[0].fs, unit="uV", **change.options).power
                errors = map(maps.distances, powers, (scene.truth for scene in each))
                found[name][kind] = pd.DataFrame(errors)["map"].mean()
    return found
