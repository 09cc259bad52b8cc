"""How often the contrast of `erd` finds a difference between conditions that are drawn by lot."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxeeg as je
from jaxeeg.analysis.erd.contrast import build_cluster_table
from jaxeeg.io.channels.positions import get_standard_positions

CHANNELS = ["Fc3", "Fcz", "Fc4", "C3", "Cz", "C4", "Cp3", "Cpz", "Cp4"]
BANDS = ((4, 7), (7, 13), (13, 30))
SHUFFLES = 100  # for each person


def trial_changes(path: Path) -> np.ndarray:
    """(trials, bands, times, channels), in dB from each movement's own baseline."""
    result = je.analyze(path, channels=CHANNELS, time_resolution=0.5)
    onsets = je.read_events("T1,T2", path)["onset"].to_numpy()
    frames = np.searchsorted(result.times, onsets)[:, None] + np.arange(-20, 31)
    levels = 10 * np.log10([result.band_power(*band)[:, frames] for band in BANDS])
    return (levels[..., 20:] - levels[..., :16].mean(axis=-1, keepdims=True)).transpose(2, 0, 3, 1)


def false_positives(changes: np.ndarray, positions: np.ndarray, shuffles: int) -> list[bool]:
    rng, (count, bands, times, channels) = np.random.default_rng(0), changes.shape
    axes = list(map(str, range(bands))), np.arange(times) / 10, list(map(str, range(channels)))
    tables = (
        build_cluster_table(changes, rng.permutation(count) < count / 2, axes, positions)
        for _ in range(shuffles)
    )
    return [bool((table["p"] < 0.05).any()) for table in tables]


def measure(data: Path) -> dict[str, Any]:
    positions = np.array(list(get_standard_positions(CHANNELS).values()))
    found = [
        false_positives(trial_changes(path), positions, SHUFFLES)
        for path in sorted(data.glob("eegmmidb/*R03.edf"))
    ]
    return {"shuffles": np.size(found), "false positive rate": np.mean(found)}
