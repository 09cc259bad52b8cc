"""The pole method on simulated rats, beside the paper's plain procedure and the other detectors."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import ndimage

import jaxeeg as je
from jaxeeg.preprocessing.intervals import create_interval_mask, find_runs, get_event_intervals

RATES = (60, 75, 100, 200, 500)
KINDS: dict[str, dict[str, float]] = {
    "usual": {},
    "sharp": {"sharpness": 0.8, "amplitude": 150},
    "weak": {"amplitude": 120},
    "loud": {"sharpness": 0.7, "amplitude": 500, "exponent": 1.5},
    "steep background": {"exponent": 2},
}


class Rat(NamedTuple):
    signal: np.ndarray
    active: np.ndarray
    fs: float
    spindle: tuple[float, float]
    background: tuple[float, float]

    def scored(self, labels: np.ndarray) -> tuple[float, float]:
        """The share found of the other bursts' time, and the share of the background taken for them."""
        own = create_interval_mask(
            (np.add([self.spindle], (-2, 2)) * self.fs).astype(int), len(labels)
        )
        return labels[self.active & ~own].mean(), labels[~self.active].mean()


def rats(fs: float, seeds: range, **kind: float) -> Iterator[Rat]:
    """Each is trained on up to 3.5 s of its loudest long burst, which is the hardest to go by."""
    for seed in seeds:
        signal, active = map(np.asarray, je.simulate.rat_eeg(jax.random.key(seed), 120, fs, **kind))
        bursts = find_runs(active)
        sizes = [
            signal[start:stop].std() * (stop - start > 2.5 * fs) for start, stop in bursts[:-1]
        ]
        (start, stop), (later, _) = bursts[np.argmax(sizes) :][:2] / fs
        spans = (start + 0.1, min(stop - 0.1, start + 3.6)), (stop + 1.5, later - 0.5)
        yield Rat(signal, active, fs, *spans)


def plain(rat: Rat) -> np.ndarray:
    """One pass at the file's rate, Fisher's line midway, and a median of 81 samples."""
    coefficients = je.run(je.RLS((4, 2), 0.97), rat.signal / rat.signal.std()).coefficients
    poles = np.asarray(je.run(je.PoleTracker((4, 2), 7.5 / rat.fs), coefficients).poles)
    points = np.c_[poles.real, poles.imag]
    a, b = (points[slice(*np.multiply(span, rat.fs).astype(int))] for span in rat[3:])
    normal = np.linalg.solve(np.cov(a.T) + np.cov(b.T), a.mean(0) - b.mean(0))
    return (
        ndimage.median_filter(1 * (points @ normal > (a.mean(0) + b.mean(0)) @ normal / 2), 81) > 0
    )


def detected(rat: Rat, method: str = "pole") -> np.ndarray:
    spans: Any = {"spindle": rat.spindle, "background": rat.background} if method == "pole" else {}
    table = je.detect_spindles(rat.signal, fs=rat.fs, method=method, preset="rat", **spans).table
    return create_interval_mask(
        np.round(get_event_intervals(table) * rat.fs).astype(int), len(rat.signal)
    )


def real(data: Path) -> dict[str, float]:
    """The share found of the one other burst and of the one other quiet stretch, both model-labelled from a plot."""
    signal = np.loadtxt(data / "rat/rat_75hz.txt")
    labels = detected(Rat(signal, signal, 75, (25.5, 29), (9.7, 14)))
    spans = {"burst": (15.3, 17.7), "quiet": (21.6, 23.7)}
    return {
        name: labels[round(75 * start) : round(75 * stop)].mean()
        for name, (start, stop) in spans.items()
    }


def measure(data: Path) -> dict[str, Any]:
    """The method's constants were chosen on seeds below 100, at 75 and 200 Hz."""
    found: dict[str, Any] = {"real": real(data)}
    for fs in RATES:
        cases = [rat for kind in KINDS.values() for rat in rats(fs, range(100, 106), **kind)]
        found[f"{fs} Hz"] = {
            method: np.mean(
                [
                    rat.scored(plain(rat) if method == "plain" else detected(rat, method))
                    for rat in cases
                ],
                axis=0,
            ).round(3)
            for method in ("plain", "pole", "smoother", "bandpass")
        }
    return found
