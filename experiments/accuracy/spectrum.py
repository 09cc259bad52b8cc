"""The default spectrum against Welch's and against the band-pass envelope, on real EEG."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import signal as dsp
from scipy import stats

import jaxeeg as je
from experiments.recordings import MOTOR_FS, band_pass_power, motor_channel, motor_path, people

ALPHA = (7.0, 13.0)


def measure(data: Path) -> dict[str, Any]:
    return {
        "sharp_rhythms": sharp_rhythms(),
        "open_closed": {person: open_closed(data, person) for person in people(data, 2)},
        "erd_depth": {person: erd_depth(data, person) for person in people(data, 3)},
    }


def sharp_rhythms() -> dict[str, dict[str, float]]:
    """Mean band power over Welch's, for simulated rhythms that are sharper than real alpha."""
    noise = 10 * np.random.default_rng(0).standard_normal(9600)
    signals = {
        "a 30 µV tone": 30 * np.sin(2 * np.pi * 10.1 * np.arange(9600) / 160) + noise,
        "the demo's alpha": np.asarray(je.simulate.resting_eeg(jax.random.key(0)).signal),
    }
    found = {}
    for name, signal in signals.items():
        result, (freqs, welch) = je.analyze(signal, fs=160), dsp.welch(signal, 160, nperseg=640)
        bands = {"alpha": ALPHA, "beta": (13.0, 30.0)}
        found[name] = {
            key: float(result.band_power(*band).mean() / je.band_power(welch, freqs, band))
            for key, band in bands.items()
        }
    return found


def open_closed(data: Path, person: str) -> dict[str, float]:
    """O2, with the eyes-open and eyes-closed runs joined."""
    opened, closed = (motor_channel(data, person, run, "O2") for run in (1, 2))
    signal = np.r_[opened, closed]
    result = je.analyze(signal, fs=MOTOR_FS)
    alpha = result.band_power(*ALPHA)[0]
    good = np.isfinite(alpha)
    times, alpha = result.times[good], alpha[good]
    shut = times >= len(opened) / MOTOR_FS
    envelope = np.interp(
        times * MOTOR_FS, np.arange(len(signal)), band_pass_power(signal, MOTOR_FS, ALPHA, 1)
    )

    freqs, welch = dsp.welch(closed, MOTOR_FS, nperseg=640)
    model = result.power[0][:, good][:, shut].mean(axis=1)
    inside = np.flatnonzero((freqs >= ALPHA[0]) & (freqs <= ALPHA[1]))  # both grids are 0.25 Hz
    return {
        "power_over_welch": float(alpha[shut].mean() / np.trapezoid(welch[inside], freqs[inside])),
        "peak_error_hz": float(0.25 * (model[inside].argmax() - welch[inside].argmax())),
        "r": float(np.corrcoef(np.log(alpha), np.log(envelope))[0, 1]),
        "auc": _auc(alpha, shut),
        "envelope_auc": _auc(envelope, shut),
    }


def erd_depth(data: Path, person: str) -> dict[str, float]:
    """The fall in alpha power at C3 from the 2 s before a cue to 0.5–3 s after it."""
    raw = je.read(motor_path(data, person, 3), channels="C3")
    result = je.analyze(raw)
    cues = raw.annotations.onset[raw.annotations.description != "T0"]

    def depth(times: np.ndarray, power: np.ndarray) -> float:
        since = times - cues[:, None]
        during, before = (((since >= a) & (since < b)).any(axis=0) for a, b in ((0.5, 3), (-2, 0)))
        return float(1 - np.nanmean(power[during]) / np.nanmean(power[before]))

    classic = band_pass_power(raw.get_data()[0], MOTOR_FS, ALPHA, 0)
    return {
        "ours": depth(result.times, result.band_power(*ALPHA)[0]),
        "band_pass": depth(raw.times, classic),
    }


def _auc(values: np.ndarray, positive: np.ndarray) -> float:
    wins = stats.mannwhitneyu(values[positive], values[~positive]).statistic
    return float(wins / positive.sum() / (~positive).sum())
