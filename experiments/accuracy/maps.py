"""Time–frequency maps by jaxeeg and by its peers, on one grid, and their errors."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import mne
import numpy as np
from scipy import signal as dsp

import jaxeeg as je
from experiments.accuracy.scenes import FREQS
from experiments.smoothing import smoothings
from jaxeeg.spectral.spectrum import compute_band_weights

BANDS = {"delta": (1.0, 4.0), "theta": (4.0, 7.0), "alpha": (7.0, 13.0), "beta": (15.0, 30.0)}
INSIDE = slice(20, -20)  # frames: the peers have no rule for the ends
_SHOWN = slice(*np.searchsorted(FREQS, [1, 33.1]))

# From a signal in µV and its rate to µV²/Hz at `FREQS`, every 0.1 s.
Estimator = Callable[[np.ndarray, float], np.ndarray]


def ours(signal: np.ndarray, fs: float) -> np.ndarray:
    return je.analyze(signal, fs=fs, unit="uV").power[0]


def multitaper(
    signal: np.ndarray, fs: float, seconds: float, bandwidth: float, count: int | None = None
) -> np.ndarray:
    """With `count` Slepian tapers, or else 2 NW − 1, where `bandwidth` is NW."""
    size = round(seconds * fs)
    tapers = dsp.windows.dpss(size, bandwidth, count or max(int(2 * bandwidth - 1), 1))
    padded = np.pad(signal, (size // 2, size), "reflect")
    windows = padded[_frames(signal, fs)[:, None] + np.arange(size)]
    windows = windows - windows.mean(axis=1, keepdims=True)
    lines = (np.fft.rfft(windows * taper, round(4 * fs))[:, : len(FREQS)] for taper in tapers)
    return 2 / fs * np.mean([np.abs(each.T) ** 2 for each in lines], axis=0)


def morlet(signal: np.ndarray, fs: float, cycles: float, seconds: float = 0) -> np.ndarray:
    """MNE's, whose wavelets have the energy 2. They have `cycles`, or as many as fill `seconds`."""
    freqs = np.maximum(FREQS, 0.75)
    power = mne.time_frequency.tfr_array_morlet(
        signal[None, None],
        fs,
        freqs,
        np.maximum(freqs * seconds, cycles),
        decim=round(fs / 10),
        output="power",
    )
    return power[0, 0] / fs


MULTITAPERS: dict[str, Estimator] = {
    f"{seconds:g} s, NW {bandwidth:g}": partial(multitaper, seconds=seconds, bandwidth=bandwidth)
    for seconds, bandwidths in {
        1: (1.5, 2),
        1.5: (1.5, 2),
        2: (1.5, 2, 3),
        3: (2, 3),
        4: (2, 3, 4),
    }.items()
    for bandwidth in bandwidths
}
# Fewer tapers leak less, and smoothing makes up for their noise.
_FEW_TAPERS: dict[str, Estimator] = {
    f"{seconds:g} s, {count} of NW {bandwidth:g}": partial(
        multitaper, seconds=seconds, bandwidth=bandwidth, count=count
    )
    for seconds in (0.75, 1, 1.5, 2, 3, 4, 6)
    for bandwidth, count in ((1.5, 1), (2, 2))
}
MORLETS: dict[str, Estimator] = {
    f"{cycles} cycles": partial(morlet, cycles=cycles) for cycles in (5, 7, 12, 20, 30, 45)
} | {
    f"{seconds:g} f cycles": partial(morlet, cycles=2, seconds=seconds)
    for seconds in (0.5, 1, 1.5, 2, 3, 4, 6, 9)
}
PEERS = {"multitaper": MULTITAPERS | _FEW_TAPERS, "Morlet": MORLETS}


def every_setting(
    estimators: Mapping[str, Estimator],
    signal: np.ndarray,
    fs: float,
    bands: Mapping[str, tuple[float, float]] | None = None,
) -> Iterator[tuple[str, np.ndarray]]:
    """Each estimator's map under each smoothing, or the power of these `bands`, with its name."""
    weights = band_matrix(bands).T if bands else None
    for window, estimate in estimators.items():
        for smoothing, power in smoothings(estimate(signal, fs), (0.25, 0.1), weights=weights):
            yield f"{window}, {smoothing}", power


def band_matrix(bands: Mapping[str, tuple[float, float]]) -> np.ndarray:
    """(FREQS, bands)."""
    return np.stack([compute_band_weights(FREQS, band) for band in bands.values()], axis=1)


_BAND_WEIGHTS = band_matrix(BANDS).T


def distances(power: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """The RMS difference in dB of the 1–33 Hz map, and of each band's power."""
    whole = _decibels_apart(power[_SHOWN, INSIDE], other[_SHOWN, INSIDE])
    return {"map": whole} | band_distances(_BAND_WEIGHTS @ power, _BAND_WEIGHTS @ other)


def band_distances(power: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """The same, from the power of `BANDS` over time."""
    return dict(zip(BANDS, map(_decibels_apart, power[:, INSIDE], other[:, INSIDE]), strict=True))


def _decibels_apart(power: np.ndarray, other: np.ndarray) -> float:
    return float(10 * np.sqrt(np.nanmean(np.log10(power / other, dtype=np.float32) ** 2)))


def _frames(signal: np.ndarray, fs: float) -> np.ndarray:
    return np.arange(0, len(signal) - 0.5, fs / 10).round().astype(int)
