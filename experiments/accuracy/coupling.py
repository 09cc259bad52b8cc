"""The slow oscillation's phase at spindles, against YASA's, and how often its test finds coupling."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxeeg as je
from jaxeeg.analysis.spindles.coupling import compute_circular_mean


def staged(data: Path) -> tuple[np.ndarray, pd.DataFrame]:
    """84 minutes at 100 Hz, and their stages."""
    signal = pd.read_csv(data / "staged/segment_data.csv", header=None)[0].to_numpy()
    stages = pd.read_csv(data / "staged/segment_stages.csv", header=0, names=["onset", "stage"])
    names = {1: "N3", 2: "N2", 3: "N1", 4: "REM", 5: "W"}
    return signal, stages.assign(stage=stages["stage"].map(names))


def simulated(
    rng: np.random.Generator,
    seconds: int,
    concentration: float,
    lopsided: float = 0.0,
    wander: float = 0.3,
) -> np.ndarray:
    """At 50 Hz: a slow oscillation near 0.6 Hz, and a spindle in every 6 s.

    Their phases follow a von Mises law about 1 radian, or with no `concentration` their times ignore
    the oscillation. A `lopsided` one has a harmonic, and so spends longer at some phases than at others.
    """
    time = np.arange(50 * seconds) / 50
    turns = 1.2 * np.pi * time + wander * rng.standard_normal(len(time)).cumsum() / 50**0.5
    signal = 50 * (np.cos(turns) + lopsided * np.cos(2 * turns)) + rng.normal(0, 4, len(time))
    peaks = np.arange(3.0, seconds, 6) + rng.uniform(-1.25, 1.25, seconds // 6)
    if concentration:
        wanted = rng.vonmises(1, concentration, len(peaks))
        peaks += np.angle(np.exp(1j * (wanted - np.interp(peaks, time, turns)))) / (1.2 * np.pi)
    envelope = np.exp(-(((time[:, None] - peaks) / 0.3) ** 2) / 2).sum(axis=1)
    return signal + 25 * envelope * np.sin(26 * np.pi * time)


def found_coupled(
    runs: int, seconds: int, concentration: float, **shape: float
) -> dict[str, float]:
    """The percentage of runs with p < 0.05, by our test and by Rayleigh's."""
    rng = np.random.default_rng(0)
    signals = np.array([simulated(rng, seconds, concentration, **shape) for _ in range(runs)])
    summary = je.detect_spindles(signals, fs=50, coupling=True).summary()
    rayleigh = np.exp(-summary["count"] * summary["coupling_strength"] ** 2)
    return {
        "spindles": summary["count"].mean(),
        "ours": 100 * (summary["coupling_p"] < 0.05).mean(),
        "Rayleigh": 100 * (rayleigh < 0.05).mean(),
    }


def measure(data: Path) -> dict[str, Any]:
    return {"against YASA": against_yasa(data), "p < 0.05 (%)": rates()}


def rates() -> dict[str, dict[str, float]]:
    return {
        "uncoupled": found_coupled(400, 180, 0),
        "uncoupled, on lopsided waves": found_coupled(400, 600, 0, lopsided=0.7),
        "coupled with strength 0.45": found_coupled(100, 180, 1),
        "coupled with strength 0.7": found_coupled(100, 180, 2),
    }


def against_yasa(data: Path) -> dict[str, Any]:
    """YASA gives the phase at the sigma peak near each slow wave. Those in our spindles are compared."""
    import yasa

    signal, stages = staged(data)
    ours = je.detect_spindles(signal, fs=100, hypnogram=stages, stages="N2,N3", coupling=True).table
    small = {"amp_neg": (10, 300), "amp_pos": (5, 200), "amp_ptp": (20, 500)}
    theirs = yasa.sw_detect(signal, 100, coupling=True, verbose="error", **small).summary()
    theirs = theirs.dropna(subset="SigmaPeak").drop_duplicates("SigmaPeak").sort_values("SigmaPeak")
    pairs = pd.merge_asof(
        ours.sort_values("peak"),
        theirs,
        left_on="peak",
        right_on="SigmaPeak",
        direction="nearest",
        tolerance=0.25,
    ).dropna(subset="SigmaPeak")
    differences = np.angle(np.exp(1j * (pairs["slow_phase"] - pairs["PhaseAtSigmaPeak"])))
    means = {
        name: compute_circular_mean(pairs[name].to_numpy())
        for name in ("slow_phase", "PhaseAtSigmaPeak")
    }
    return {
        "spindles": len(ours),
        "shared": len(pairs),
        "median difference (degrees)": np.degrees(np.median(np.abs(differences))),
        "within 30 degrees": np.mean(np.abs(differences) < np.pi / 6),
        "mean phase and strength": {name: (np.degrees(a), b) for name, (a, b) in means.items()},
    }
