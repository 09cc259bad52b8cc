"""`eog=` against MNE's regression, on real EEG with added blinks; and what the detector flags."""

import warnings
from itertools import product
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal as dsp

import jaxeeg as je
from jaxeeg.preprocessing.loading import open_recording

SPREAD = {"Fp1": 0.9, "F3": 0.45, "Fz": 0.4, "C3": 0.18, "Pz": 0.08, "O2": 0.03}  # of a blink
BANDS = {"delta": (0.5, 4.0), "alpha": (7.0, 13.0)}
CASES = {
    "an EOG channel": {},
    "coupling that drifts by half": {"drift": 0.5},
    "an EOG channel that holds 30% of Fpz": {"leak": 0.3},
    "slow eye movements too": {"roving": 40.0},
    "Fpz in place of an EOG channel": {"leak": 1.0, "name": "Fpz"},
}


def blinks(rng: np.random.Generator, length: int, fs: float) -> np.ndarray:
    """In µV: 200 to 600 high, about 15 a minute."""
    time = np.arange(length) / fs
    onsets = np.cumsum(rng.uniform(1, 7, round(time[-1])))
    heights, widths = rng.uniform(200, 600, len(onsets)), rng.uniform(0.06, 0.11, len(onsets))
    return np.exp(-(((time[:, None] - onsets) / widths) ** 2) / 2) @ heights


def contaminated(
    clean: np.ndarray,
    frontal: np.ndarray,
    fs: float,
    seed: int,
    *,
    drift: float = 0.0,
    leak: float = 0.0,
    roving: float = 0.0,
    name: str = "VEOG",
) -> mne.io.RawArray:
    """The channels of `SPREAD` with eye activity, and last an eye channel with 5 µV of noise."""
    rng, length = np.random.default_rng(seed), clean.shape[1]
    slow = dsp.sosfiltfilt(
        dsp.butter(2, [0.3, 2], "band", fs=fs, output="sos"), rng.normal(size=length)
    )
    eyes = blinks(rng, length, fs) + roving * slow / slow.std()
    coupling = np.outer(list(SPREAD.values()), 1 + drift * np.linspace(-1, 1, length))
    signals = np.r_[clean + coupling * eyes, [eyes + leak * frontal + 5 * rng.normal(size=length)]]
    info = mne.create_info([*SPREAD, name], fs, ["eeg"] * len(SPREAD) + ["eog"])
    return mne.io.RawArray(1e-6 * signals, info, verbose="error")


def regressed(raw: mne.io.RawArray, seconds: float | None, slow: bool) -> np.ndarray:
    """MNE's, fitted anew every so many `seconds`. If `slow`, the eye channel first loses its alpha."""
    with mne.use_log_level("error"):
        raw = raw.copy().set_eeg_reference([])
        raw = raw.filter(None, 5, picks="eog") if slow else raw
        size = round(seconds * raw.info["sfreq"]) if seconds else len(raw)
        parts = (
            mne.io.RawArray(raw.get_data(start=start, stop=start + size), raw.info)
            for start in range(0, len(raw), size)
        )
        fitted = [mne.preprocessing.EOGRegression().fit(part).apply(part) for part in parts]
    return 1e6 * np.hstack([part.get_data(list(SPREAD)) for part in fitted])


def cleaned_both_ways(raw: mne.io.RawArray) -> dict[str, np.ndarray]:
    """Ours, and MNE's as it comes and in the ways that a user could tune it."""
    ours = open_recording(raw, channels=list(SPREAD), eog=raw.ch_names[-1:]).load()
    tuned = {
        f"tuned {each}": regressed(raw, *each) for each in product((None, 20, 10), (False, True))
    }
    return {"ours": ours, "EOGRegression": tuned["tuned (None, False)"]} | tuned


def power(signals: np.ndarray, fs: float, band: tuple[float, float]) -> np.ndarray:
    freqs, density = dsp.welch(signals, fs, nperseg=round(4 * fs))
    return density[:, (freqs >= band[0]) & (freqs < band[1])].sum(axis=1)


def scores(cleaned: np.ndarray, clean: np.ndarray, fs: float) -> dict[str, float]:
    """The worst channel's change of power in percent, and the error's RMS over the clean signal's."""
    changes = {
        n: power(cleaned, fs, band) / power(clean, fs, band) - 1 for n, band in BANDS.items()
    }
    errors = power(cleaned - clean, fs, (0.5, 30)) / power(clean, fs, (0.5, 30))
    worst = {name: float(100 * np.abs(change).max()) for name, change in changes.items()}
    return worst | {"error": float(np.sqrt(errors.mean()))}


def on_person(path: Path, seed: int, **case: Any) -> dict[str, dict[str, float]]:
    recording = open_recording(path, channels=[*SPREAD, "Fpz"], stop=60)
    signals, fs = recording.load(), recording.fs
    raw = contaminated(signals[:-1], signals[-1], fs, seed, **case)
    return {name: scores(each, signals[:-1], fs) for name, each in cleaned_both_ways(raw).items()}


def detection(data: Path) -> dict[str, float]:
    """The share of added blinks found at Fp1, and blinks a minute in sleep, where there are none."""
    found = []
    for seed, path in enumerate(sorted(data.glob("eegmmidb/*R02.edf"))):
        recording = open_recording(path, channels="Fp1", stop=60)
        added = blinks(np.random.default_rng(seed), recording.length, recording.fs)
        raw = mne.io.RawArray(
            1e-6 * (recording.load() + added), mne.create_info(["Fp1"], 160, "eeg"), verbose="error"
        )
        table = je.detect_alpha(raw).artefacts.query("kind == 'blink'")
        found += [
            bool((time - table["onset"]).between(0, table["duration"]).any())
            for time in dsp.find_peaks(added, 100)[0] / recording.fs
        ]
    signal = pd.read_csv(data / "staged/segment_data.csv", header=None).to_numpy().T
    asleep = je.detect_spindles(signal, fs=100).artefacts["kind"].eq("blink").sum()
    return {
        "added blinks found": float(np.mean(found)),
        "a minute in sleep": asleep / (signal.size / 6000),
    }


def measure(data: Path) -> dict[str, Any]:
    """Means over the five people with their eyes closed."""
    people, results = sorted(data.glob("eegmmidb/*R02.edf")), {}
    for name, case in CASES.items():
        tables = [pd.DataFrame(on_person(path, seed, **case)) for seed, path in enumerate(people)]  # type: ignore[arg-type]
        means = pd.concat(tables).groupby(level=0).mean().round(3)
        best = means.filter(like="tuned").loc["error"].idxmin()
        results[name] = means[["ours", "EOGRegression", best]].to_dict()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxeegWarning)
        return results | {"detection": detection(data)}
