"""The causal phase against ecHT and an AR forecast, on real alpha."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from scipy import signal as dsp

import jaxeeg as je
from experiments.recordings import MOTOR_FS, motor_channel, motor_path, people

FS = round(MOTOR_FS)
SCORED = slice(30 * FS, -FS)
DELAY = 8  # samples: 50 ms


def peak_and_truth(signal: np.ndarray) -> tuple[float, np.ndarray]:
    """The Hilbert phase after a one-second FIR filter, forwards and back, 2 Hz either side of the peak."""
    freqs, density = dsp.welch(signal, FS, nperseg=4 * FS)
    peak = freqs[np.where((freqs >= 8) & (freqs <= 13), density, 0).argmax()]
    taps = dsp.firwin(FS + 1, [peak - 2, peak + 2], pass_zero=False, fs=FS)
    return peak, np.angle(dsp.hilbert(dsp.filtfilt(taps, 1, signal)))


def misses(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.abs(np.angle(np.exp(1j * (estimate - truth))))[SCORED]


def echt(signal: np.ndarray, peak: float, seconds: float, order: int, half: float) -> np.ndarray:
    """The last sample of each window's analytic signal after a causal band-pass, which is one FIR filter."""
    freqs = np.fft.fftfreq(round(seconds * FS), 1 / FS)
    gains = dsp.freqz(*dsp.butter(order, [peak - half, peak + half], "band", fs=FS), freqs, fs=FS)[
        1
    ]
    return np.angle(dsp.lfilter(np.fft.ifft(gains * (1 + np.sign(freqs))), 1, signal))


def ar_forecast(signal: np.ndarray, peak: float, order: int, edge: int) -> np.ndarray:
    """After PHASTIMATE: filter a window both ways, trim its edge, and forecast across that with an AR model."""
    taps = dsp.firwin(FS // 4 + 1, [peak - 2, peak + 2], pass_zero=False, fs=FS)
    passed = dsp.filtfilt(taps, 1, signal[: SCORED.start])
    lags = dsp.correlate(passed, passed)[len(passed) - 1 :][: order + 1]
    weights = linalg.solve_toeplitz(lags[:-1], lags[1:])[::-1]
    # Every step is linear, so its response to each sample of the window gives one FIR filter.
    rows = list(dsp.filtfilt(taps, 1, np.eye(FS), axis=0)[:-edge])
    for _ in range(edge + FS // 4):
        rows.append(weights @ rows[-order:])
    return np.angle(dsp.lfilter(dsp.hilbert(rows, axis=0)[FS - 1][::-1], 1, signal))


def peers(signal: np.ndarray, peak: float) -> Iterator[tuple[str, np.ndarray]]:
    for setting in product((0.5, 1.0), (1, 2), (1, 1.25, 1.5, 2, 2.5, 3)):
        yield f"ecHT {setting}", echt(signal, peak, *setting)
    for order, edge in product((4, 8, 15, 30), (2, 4, 8, 12)):
        yield f"AR {order, edge}", ar_forecast(signal, peak, order, edge)


def on_run(data: Path, person: str, run: int, channel: str) -> dict[str, float]:
    """Mean absolute errors in degrees, and the 90% interval's coverage in percent."""
    signal = motor_channel(data, person, run, channel)
    (peak, truth), path = peak_and_truth(signal), motor_path(data, person, run)
    options: Any = {"band": (peak - 2, peak + 2), "channels": channel, "stop": len(signal) / FS}
    ours, later = (je.phase(path, causal=True, ahead=ahead / FS, **options) for ahead in (0, DELAY))
    errors, margins = misses(ours.phase[0], truth), ours.uncertainty[0][SCORED]
    found = {
        "ours": np.nanmean(errors),
        "ours, surest quarter": errors[margins <= np.nanquantile(margins, 0.25)].mean(),
        "ours, 50 ms ahead": np.nanmean(misses(later.phase[0], np.roll(truth, -DELAY))),
        "ours, smoothed": np.nanmean(misses(je.phase(path, **options).phase[0], truth)),
        **{name: misses(each, truth).mean() for name, each in peers(signal - signal.mean(), peak)},
    }
    return {name: np.degrees(error) for name, error in found.items()} | {
        "coverage": 100 * np.mean(errors <= margins)
    }


def scores(data: Path, channel: str) -> dict[str, float]:
    """Each peer has its one best setting over all the runs, chosen with the truth in hand."""
    runs = [on_run(data, person, run, channel) for run in (1, 2) for person in people(data, run)]
    means = pd.DataFrame(runs).mean()
    best = [means.filter(like=peer).idxmin() for peer in ("ecHT", "AR")]
    held = [run["coverage"] for run in runs]
    found = dict(means[[*means.filter(like="ours").index, "coverage", *best]].round(2))
    return found | {"least coverage": min(held), "most coverage": max(held)}


def measure(data: Path) -> dict[str, Any]:
    return {channel: scores(data, channel) for channel in ("O2", "C3", "Pz")}
