"""High-pass filters at about 0.5–2 Hz, which attenuate the slow waves of sleep.

`find_passbands` finds steep filters. A first-order one shows only in a long average.
"""

import numpy as np
from scipy import signal as dsp

from jaxeeg.preprocessing.intervals import find_runs
from jaxeeg.preprocessing.pipeline import Preprocessed

_WINDOW_SECONDS, _MIN_WINDOW_COUNT = 16, 4
_INFRASLOW, _SLOW, _PEAK, _DELTA = (0.12, 0.26), (0.4, 0.57), (0.8, 1.3), (1.5, 3.0)  # Hz
# In real sleep behind a high-pass of at most 0.3 Hz, `_SLOW` was 2 to 12 dB above `_DELTA`.
_MIN_SLOW_EXCESS_DB = 2.0
_MIN_ROLL_OFF_DB = 3.0  # from `_SLOW` down to `_INFRASLOW`
_MARGIN_DB = 12.0  # over the root of the window count: three standard errors of a band's level


def get_stated_high_pass(preprocessed: Preprocessed, channel: str) -> float:
    """Return the cut-off in Hz from `passband=` or from the file's header, or 0."""
    recording = preprocessed.recording
    declared_band = recording.read_with.get("passband") or recording.filtered.get(
        channel, (0.0, 0.0)
    )
    return min(
        declared_band[0], preprocessed.passbands[channel].low
    )  # the spectrum may refute a header


def is_slow_band_attenuated(signal: np.ndarray, fs: float) -> bool:
    """Whether the median spectrum falls from 1 Hz downward, as that of unfiltered EEG does not.

    `signal` has NaN where it is bad.
    """
    size = round(_WINDOW_SECONDS * fs)
    starts = [
        start
        for first, stop in find_runs(np.isfinite(signal))
        for start in range(first, stop - size + 1, size // 2)
    ]
    if len(starts) < _MIN_WINDOW_COUNT:
        return False
    windows = signal[np.add.outer(starts, np.arange(size))].astype(float)
    freqs, densities = dsp.periodogram(windows, fs, "hann", detrend="linear")
    levels = 10 * np.log10(np.median(densities, axis=0) + 1e-300)
    infraslow, slow, peak, delta = (
        np.median(levels[(freqs >= low) & (freqs <= high)])
        for low, high in (_INFRASLOW, _SLOW, _PEAK, _DELTA)
    )
    upper_bound = slow + _MARGIN_DB / np.sqrt(len(starts))
    return bool(
        upper_bound < min(peak, delta + _MIN_SLOW_EXCESS_DB) and infraslow < slow - _MIN_ROLL_OFF_DB
    )
