"""The reference detector that any other has to beat: band-pass RMS over its median."""

from collections.abc import Sequence

import numpy as np
from scipy import signal as dsp

from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.preprocessing.intervals import (
    compute_local_mean,
    convert_frame_intervals,
    create_hann_window,
    find_episodes,
)
from jaxeeg.preprocessing.sleep import Baseline

THRESHOLDS = np.arange(1.6, 4.01, 0.1)


def apply_band_pass(signal: np.ndarray, fs: float, band: tuple[float, float]) -> np.ndarray:
    """Apply a Butterworth band-pass, forward and backward. NaN stays NaN."""
    filtered = dsp.sosfiltfilt(
        dsp.butter(4, band, "bandpass", fs=fs, output="sos"), np.nan_to_num(signal)
    )
    return np.where(np.isnan(signal), np.nan, filtered).astype(np.float32)


def compute_relative_rms(
    filtered: np.ndarray, fs: float, rhythm: Rhythm, stride: int, baselines: Sequence[Baseline] = ()
) -> np.ndarray:
    """Return the RMS over about half a second, as a multiple of its baseline's median, every `stride` samples."""
    power = compute_local_mean(filtered**2, create_hann_window(0.8 / rhythm.scale, fs))[::stride]
    rms = np.sqrt(np.where(np.isnan(filtered[::stride]), np.nan, np.maximum(power, 0)))
    ratio = np.full_like(rms, np.nan)
    for baseline in baselines or Baseline.create_global(len(rms)):
        target, reference = baseline.restrict_to(np.isfinite(rms))
        if target.any():
            ratio[target] = rms[target] / np.median(rms[reference])
    return ratio


def find_event_intervals(
    ratio: np.ndarray, threshold: float, fs: float, rhythm: Rhythm, stride: int
) -> np.ndarray:
    """Return (start, stop) in samples where `ratio` exceeds `threshold`, extended while it stays above 0.8
    of that.
    """
    limits = rhythm.shortest * fs / stride, rhythm.longest * fs / stride
    return convert_frame_intervals(
        find_episodes(ratio, threshold, 0.8 * threshold, *limits), stride, len(ratio) * stride
    )
