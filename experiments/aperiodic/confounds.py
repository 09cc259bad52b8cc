"""Spectra that have no peak but are no power law, and rhythms with gaps.

The method's constants were chosen on seeds from 100 up, and these are from 0.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import signal as dsp

import jaxeeg as je
from experiments.aperiodic.scenes import FS, SECONDS
from experiments.harness import Run

TIME = np.arange(SECONDS * FS) / FS
FREQS = np.fft.rfftfreq(len(TIME), 1 / FS)


def make_noise(
    rng: np.random.Generator, exponent: float, rms: float = 15.0, knee: float = 0.0
) -> np.ndarray:
    """In µV. The power law levels off at 0.5 Hz."""
    density = 1 / (knee**exponent + np.maximum(FREQS, 0.5) ** exponent)
    gains = np.sqrt(density / density.mean())
    return rms * np.fft.irfft(np.fft.rfft(rng.standard_normal(len(TIME))) * gains)


def make_blinks(rng: np.random.Generator, amplitude: float, count: int = 30) -> np.ndarray:
    """Raised cosines of 0.3 to 0.6 s, at irregular times."""
    centres = (np.arange(count) + rng.uniform(0.2, 0.8, count)) * SECONDS / count
    phases = (TIME[:, None] - centres) / rng.uniform(0.3, 0.6, count)
    return amplitude * (np.cos(np.pi * phases) ** 2 * (np.abs(phases) < 0.5)).sum(axis=1)


def make_alpha_with_gap(rng: np.random.Generator, gap: float) -> np.ndarray:
    """20 µV at 10 Hz on 1/f noise: from 15 to 35 s, and again for 10 s after `gap` seconds."""
    time = TIME + rng.uniform(-0.25, 0.25)  # so that the edges fall anywhere in a periodogram
    is_present = ((time >= 15) & (time < 35)) | ((time >= 35 + gap) & (time < 45 + gap))
    return make_noise(rng, 1, 12) + 20 * np.sin(2 * np.pi * 10 * TIME) * is_present


def apply_low_pass(signal: np.ndarray, corner: float, order: int = 1) -> np.ndarray:
    return np.asarray(dsp.sosfilt(dsp.butter(order, corner, fs=FS, output="sos"), signal))


# The true exponent, or NaN where the spectrum has no single one, and a generator of channels.
PEAK_FREE: dict[str, tuple[float, Callable[[np.random.Generator], np.ndarray]]] = {
    "1/f": (1, lambda rng: make_noise(rng, 1)),
    "1/f²": (2, lambda rng: make_noise(rng, 2)),
    "1/f² on 1.5 µV of white noise": (2, lambda rng: make_noise(rng, 2) + make_noise(rng, 0, 1.5)),
    "1/f² on 2.5 µV": (2, lambda rng: make_noise(rng, 2) + make_noise(rng, 0, 2.5)),
    "1/f² on 6 µV": (2, lambda rng: make_noise(rng, 2) + make_noise(rng, 0, 6)),
    "first-order low-pass at 35 Hz": (np.nan, lambda rng: apply_low_pass(make_noise(rng, 1.5), 35)),
    "second-order low-pass at 30 Hz": (
        np.nan,
        lambda rng: apply_low_pass(make_noise(rng, 1), 30, 2),
    ),
    "knee at 5 Hz": (np.nan, lambda rng: make_noise(rng, 2, knee=5)),
    "knee at 15 Hz": (np.nan, lambda rng: make_noise(rng, 3, knee=15)),
    "knee and floor": (np.nan, lambda rng: make_noise(rng, 3, knee=5) + make_noise(rng, 0, 3)),
    "150 µV blinks": (1.5, lambda rng: make_noise(rng, 1.5) + make_blinks(rng, 150)),
    "75 µV blinks": (1.5, lambda rng: make_noise(rng, 1.5) + make_blinks(rng, 75)),
}
GAPS = (3.0, 5.0, 7.0, 10.0, 15.0)


def fit_signals(signals: list[np.ndarray]) -> je.Aperiodic:
    with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
        return je.aperiodic(np.array(signals), fs=FS, unit="uV")


def experiment(run: Run) -> dict[str, Any]:
    results: dict[str, Any] = {}
    generators = [np.random.default_rng(seed) for seed in run.seeds(2 if run.quick else 64)]
    for name, (exponent, make_signal) in PEAK_FREE.items():
        summary = fit_signals([make_signal(rng) for rng in generators]).summary()
        results[name] = {"channels with a peak": (summary["peaks"] > 0).mean()}
        if np.isfinite(exponent):
            errors = summary["exponent"] - exponent
            results[name] |= {"exponent bias": errors.mean(), "exponent SD": errors.std()}
    for gap in GAPS:
        result = fit_signals([make_alpha_with_gap(rng, gap) for rng in generators])
        middle = np.abs(result.times - 35 - gap / 2).argmin()
        is_resolved = result.band_power("alpha", decibels=True)[:, middle] < 0.5
        is_resolved &= result.summary()["peaks"].to_numpy() == 2
        results[f"gap of {gap:g} s"] = {"two peaks, and 0 dB between": is_resolved.mean()}
    return results
