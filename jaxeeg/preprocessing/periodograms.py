"""Short periodograms that overlap by half."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy import signal as dsp

from jaxeeg.preprocessing.intervals import compute_nanmean

BIN_CORRELATIONS = np.array(
    [4 / 9, 1 / 36]
)  # between neighbouring frequency bins, caused by the Hann taper
# The effective sample size of one bin of one periodogram, which the overlap also correlates with the next window's.
EFFECTIVE_SAMPLE_FRACTION = 1 / ((1 + 2 * BIN_CORRELATIONS.sum()) * (1 + 2 / 36))
_MIN_ENERGY_FRACTION = 0.95  # of a taper's energy, that must fall on good samples
_WINDOW_BATCH_SIZE = 4096  # windows


class Frames(NamedTuple):
    """Windows overlap by half, and each frame is the mean of `pooled` of them."""

    fs: float
    size: int  # of a window, in samples
    pooled: int
    freqs: np.ndarray  # spaced by one cycle per window

    @classmethod
    def from_resolution(
        cls, fs: float, seconds: float, low: float, high: float, step: float
    ) -> "Frames":
        """Create frames of about `step` seconds from windows of `seconds`, with bins that tile `low` to `high` Hz."""
        size = 2 * round(seconds * fs / 2)
        spacing = fs / size
        freqs = low + spacing * (0.5 + np.arange(int((high - low) / spacing + 0.25)))
        return cls(fs, size, max(round(2 * step * spacing), 1), freqs)

    @property
    def spacing(self) -> float:
        """The frequency spacing in Hz."""
        return self.fs / self.size

    @property
    def step(self) -> float:
        """The time between frames in seconds."""
        return self.pooled / self.spacing / 2

    def windows(self, length: int) -> int:
        """Return the number of windows in `length` samples."""
        return max(2 * length // self.size - 1, 0)

    def centres(self, length: int) -> np.ndarray:
        """Return each frame's centre in samples."""
        first_windows = np.arange(0, count := self.windows(length), self.pooled)
        return (first_windows + np.minimum(first_windows + self.pooled, count) + 1) * self.size / 4

    def over(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each frame's mean periodogram (frames, freqs), NaN where bad, and its number of good windows."""
        count = self.windows(len(signal))
        powers = self.at(signal, np.arange(count + -count % self.pooled) * (self.size // 2))
        powers = powers.reshape(-1, self.pooled, len(self.freqs))
        return compute_nanmean(powers, 1), np.isfinite(powers[..., 0]).sum(axis=1)

    def at(self, signal: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the one-sided densities (windows, freqs) of the windows at `starts`, NaN where bad.

        The signal is prewhitened by differencing, and the densities are corrected for that. A 1/f
        spectrum is then nearly flat, so its strong low frequencies do not leak.
        """
        differences, offsets = np.r_[np.nan, np.diff(signal), np.nan], np.arange(self.size)
        taper = dsp.get_window("hann", self.size)
        modulated_taper = taper * np.exp(-2j * np.pi * self.freqs[0] / self.fs * offsets)
        gains = 2 * self.fs * np.sin(np.pi * self.freqs / self.fs) ** 2
        powers = np.empty((len(starts), len(self.freqs)))
        for first in range(0, len(starts), _WINDOW_BATCH_SIZE):
            chunks = differences.take(
                starts[first : first + _WINDOW_BATCH_SIZE, None] + offsets, mode="clip"
            )
            energy = (np.isfinite(chunks) * taper**2).sum(axis=1, keepdims=True)
            squared_magnitudes = (
                np.abs(fft.fft(np.nan_to_num(chunks) * modulated_taper)[:, : len(gains)]) ** 2
            )
            good = (energy >= _MIN_ENERGY_FRACTION * taper @ taper) & squared_magnitudes.all(
                axis=1, keepdims=True
            )
            powers[first : first + _WINDOW_BATCH_SIZE] = (
                squared_magnitudes / gains / np.where(good, energy, np.nan)
            )
        return powers
