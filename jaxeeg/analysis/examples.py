"""Simulated recordings with known truth, for the manual's walk-throughs."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import mne
import numpy as np
from scipy import ndimage

from jaxeeg.errors import InputError, format_option_name

_FS = 100
# In µV.
_ALPHA_AMPLITUDES = {"Fp1": 2, "Fp2": 2, "Fz": 4, "C3": 7, "C4": 7, "Pz": 16, "O1": 25, "O2": 24}
_BLINK_GAINS = (0.9, 0.9, 0.4, 0.18, 0.18, 0.08, 0.03, 0.03)  # on the same channels
_STAGE_EPOCHS = {"W": 6, "N1": 4, "N2": 24, "N3": 14, "REM": 12}  # epochs of 30 s
_SPINDLE_DENSITIES = (2, 4, 6)  # per minute of N2


def write_examples(output_directory: Path, overwrite: bool = False) -> list[Path]:
    files = {
        output_directory / name: content
        for name, content in _generate_examples(np.random.default_rng(0))
    }
    if not overwrite and (existing := [path for path in files if path.exists()]):
        raise InputError(
            f"{existing[0]} exists; choose another {format_option_name('out')}, or give "
            f"{format_option_name('overwrite')}"
        )
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            path.write_text(content)
        else:
            content.save(path, overwrite=True, verbose="error")
    return list(files)


def _generate_examples(rng: np.random.Generator) -> Iterator[tuple[str, mne.io.BaseRaw | str]]:
    yield "rest.fif", _simulate_rest(rng)
    yield "task.fif", _simulate_task(rng)
    stages = np.repeat(list(_STAGE_EPOCHS), list(_STAGE_EPOCHS.values()))
    for number, density in enumerate(_SPINDLE_DENSITIES, 1):
        yield f"study/night{number}.fif", _simulate_night(rng, stages, density)
        yield f"study/night{number}.stages", "\n".join(stages) + "\n"


def _simulate_rest(rng: np.random.Generator) -> mne.io.BaseRaw:
    """Simulate 1 min of rest: eyes closed from 20 to 40 s with 10 Hz alpha, and blinks while they are open."""
    time = np.arange(60 * _FS) / _FS
    alpha = _draw_rhythm(rng, len(time), 10, 0.4) * _smooth_gate((time > 20) & (time < 40), 0.05)
    blinks = 300 * _sum_gaussians(time, np.array([3, 7.5, 12, 16, 44, 49.5, 55]), 0.12)
    signals = {
        name: _draw_background(rng, len(time), 12) + amplitude * alpha + blink_gain * blinks
        for (name, amplitude), blink_gain in zip(
            _ALPHA_AMPLITUDES.items(), _BLINK_GAINS, strict=True
        )
    }
    return _create_raw(signals | {"VEOG": blinks + _draw_background(rng, len(time), 4)})


def _simulate_task(rng: np.random.Generator) -> mne.io.BaseRaw:
    """Simulate 60 cues. From 0.5 to 3 s after each, the 11 Hz mu rhythm contralateral to the hand has half
    its amplitude.
    """
    onsets, hands = 5.0 + 8 * np.arange(60), rng.permutation(["left", "right"] * 30)
    time, signals = np.arange(490 * _FS) / _FS, {}
    for name, hand in (("C3", "right"), ("Cz", ""), ("C4", "left")):
        elapsed = time[:, None] - onsets[hands == hand]
        is_moving = ((elapsed > 0.5) & (elapsed < 3)).any(axis=1)
        mu = (
            (15 if hand else 6)
            * _draw_rhythm(rng, len(time), 11, 0.8)
            * _smooth_gate(~is_moving, 0.5)
        )
        signals[name] = _draw_background(rng, len(time), 8) + mu
    return _create_raw(signals).set_annotations(mne.Annotations(onsets, 0, hands))


def _simulate_night(rng: np.random.Generator, stages: np.ndarray, density: int) -> mne.io.BaseRaw:
    """Simulate 30 min of sleep, with `density` 13 Hz spindles per minute of N2, each at the peak of a slow wave."""
    sample_stages = np.repeat(stages, 30 * _FS)
    time, slots = np.arange(len(sample_stages)) / _FS, np.flatnonzero(np.repeat(stages, 6) == "N2")
    signal = _draw_background(rng, len(time), 15, 2.0)
    for stage, amplitude, centre in (("W", 12, 9.5), ("N1", 7, 6), ("N3", 40, 1.2), ("REM", 6, 5)):
        signal += (
            amplitude
            * _draw_rhythm(rng, len(time), centre, 0.5)
            * _smooth_gate(sample_stages == stage, 0)
        )
    for slot in rng.choice(slots, density * len(slots) // 12, replace=False):
        lag = np.arange(5 * _FS) / _FS - rng.uniform(2, 3)
        spindle = (
            rng.uniform(18, 30)
            * _sum_gaussians(lag, np.zeros(1), 0.4)
            * np.sin(2 * np.pi * 13 * lag)
        )
        slow_wave = 45 * _sum_gaussians(lag, np.zeros(1), 0.9) * np.cos(2 * np.pi * 0.8 * lag)
        signal[slot * len(lag) :][: len(lag)] += spindle + slow_wave
    reference = _draw_background(rng, len(time), 10)  # the recording's own reference
    return _create_raw(
        {"C3": signal - reference, "M2": _draw_background(rng, len(time), 3) - reference}
    )


def _create_raw(signals: Mapping[str, np.ndarray]) -> mne.io.BaseRaw:
    types = ["eog" if "EOG" in name else "eeg" for name in signals]
    info = mne.create_info(list(signals), _FS, types)
    return mne.io.RawArray(1e-6 * np.array(list(signals.values())), info, verbose="error")


def _draw_coloured_noise(rng: np.random.Generator, length: int, density: np.ndarray) -> np.ndarray:
    """Return Gaussian noise of unit variance, with the spectral shape `density` at the real FFT's frequencies."""
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * np.sqrt(density), length)
    return noise / noise.std()


def _draw_background(
    rng: np.random.Generator, length: int, amplitude: float, exponent: float = 1.5
) -> np.ndarray:
    return amplitude * _draw_coloured_noise(
        rng, length, (1 + np.fft.rfftfreq(length, 1 / _FS)) ** -exponent
    )


def _draw_rhythm(rng: np.random.Generator, length: int, centre: float, width: float) -> np.ndarray:
    return _draw_coloured_noise(
        rng, length, np.exp(-0.5 * ((np.fft.rfftfreq(length, 1 / _FS) - centre) / width) ** 2)
    )


def _smooth_gate(is_on: np.ndarray, off_level: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.where(is_on, 1.0, off_level), 0.1 * _FS)


def _sum_gaussians(time: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-(((time[:, None] - centres) / width) ** 2)).sum(axis=1)
