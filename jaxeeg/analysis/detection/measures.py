"""A burst's frequency, amplitude and ends."""

import functools

import numpy as np
from scipy import fft

from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.options import Span


def measure_burst(
    signal: np.ndarray, start: int, stop: int, fs: float, rhythm: Rhythm
) -> tuple[float, float, int]:
    """Return the frequency in Hz, the peak amplitude and the peak's sample index.

    They come from the band's analytic signal, which excludes any underlying slow wave.
    """
    analytic = _compute_analytic_signal(signal, start, stop, fs, rhythm)
    frequency = np.angle(np.vdot(analytic[:-1], analytic[1:])) * fs / (2 * np.pi)
    envelope = np.abs(analytic)
    return (float(frequency), float(envelope.max()), start + int(envelope.argmax()))


def is_burst(signal: np.ndarray, start: int, stop: int, fs: float, rhythm: Rhythm) -> bool:
    """Return False if the interval touches bad samples, or oscillates outside the band."""
    if np.isnan(signal[max(start - 2, 0) : stop + 2]).any():
        return False
    low, high = rhythm.nominal
    return low - 1 <= measure_burst(signal, start, stop, fs, rhythm)[0] / rhythm.scale <= high + 1


def trim_burst(
    signal: np.ndarray, start: int, stop: int, fs: float, rhythm: Rhythm
) -> tuple[int, int]:
    """Return (start, stop) without the ends where the band's amplitude is under a fifth of its peak.

    A smoother's resonance persists there, especially on a low-amplitude background.
    """
    envelope = np.abs(_compute_analytic_signal(signal, start, stop, fs, rhythm))
    first, last = start + np.flatnonzero(envelope >= 0.2 * envelope.max())[[0, -1]]
    shortfall = max(int(np.ceil(rhythm.shortest * fs)) - (last + 1 - first), 0)
    first = max(first - shortfall // 2, 0)
    return first, min(max(last + 1, first + int(np.ceil(rhythm.shortest * fs))), len(signal))


def _compute_analytic_signal(
    signal: np.ndarray, start: int, stop: int, fs: float, rhythm: Rhythm
) -> np.ndarray:
    margin = round(fs / rhythm.scale)
    low = max(start - margin, 0)
    chunk = signal[low : stop + margin].astype(float)
    chunk[np.isnan(chunk)] = 0
    taper = _create_taper(margin)
    chunk[: start - low] *= taper[margin - (start - low) :]
    chunk[stop - low + 1 :] *= taper[::-1][: max(len(chunk) - (stop - low + 1), 0)]
    spectrum = fft.fft(chunk, 2 * len(chunk)) * _compute_band_gains(
        2 * len(chunk), fs / rhythm.scale, rhythm.nominal
    )
    return fft.ifft(spectrum)[start - low : min(stop - low, len(chunk))]


@functools.cache
def _create_taper(size: int) -> np.ndarray:
    return np.sin(np.pi / 2 * np.arange(size) / size) ** 2


@functools.lru_cache(512)
def _compute_band_gains(size: int, fs: float, band: Span) -> np.ndarray:
    low, high = band
    edges = [max(low - 2.5, low / 4), low - 0.5, high, high + 2]
    return np.interp(fft.fftfreq(size, 1 / fs), edges, [0, 2, 2, 0])
