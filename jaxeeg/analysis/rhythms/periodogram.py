"""The mean periodogram, over the frequencies that earlier filters have not removed."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy import signal as dsp

from jaxeeg.preprocessing.intervals import create_interval_mask, find_runs
from jaxeeg.preprocessing.passband import Passband

MIN_FREQUENCY = 0.5  # Hz; below this the drift has been taken out
_SEGMENT_DURATION, _MIN_SEGMENTS = 8.0, 4  # seconds, shortened as needed to reach the count
_MAX_GROUPS = 64
_OVERLAP_LOSS = 19 / 18  # of Hann windows that overlap by half
# A notch's depth below its surroundings: a ratio, plus standard errors.
_MIN_NOTCH_RATIO, _MIN_NOTCH_Z = 2.0, 4.0
_NOTCH_CONTEXT = 2.0  # Hz on each side of a notch, used to find its edges


class Periodogram(NamedTuple):
    fs: float
    freqs: np.ndarray
    groups: np.ndarray  # (groups, freqs): means of neighbouring segments
    lag_window: np.ndarray  # the taper's autocorrelation
    bins: np.ndarray  # the FFT indices of `freqs`
    weight: float  # the effective number of independent values per frequency
    passband: Passband = Passband()

    @property
    def step(self) -> float:
        return self.fs / len(self.lag_window)

    @property
    def mean(self) -> np.ndarray:
        return self.groups.mean(axis=0)

    def find_notches(self) -> np.ndarray:
        """Return the edges in Hz of each gap in `freqs`, as (notches, 2)."""
        before = np.flatnonzero(np.diff(self.bins) > 1)
        return np.c_[self.freqs[before], self.freqs[before + 1]]

    def interpolate(self, freqs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Interpolate `values` from `self.freqs` to `freqs`, with NaN outside the range and in notches."""
        is_in_notch = np.searchsorted(self.find_notches().ravel(), freqs) % 2 == 1
        return np.where(is_in_notch, np.nan, np.interp(freqs, self.freqs, values, np.nan, np.nan))

    def has_filter_edges(self) -> tuple[bool, bool]:
        """Return whether the roll-off of a known high-pass, and that of a known low-pass, may extend into
        the range.
        """
        return self.passband.low > self.freqs[0] / 2, self.passband.high < 2 * self.freqs[-1]

    def compute_variability(self) -> np.ndarray:
        """Return, per frequency, the variance of power over time relative to a stationary signal's. It is
        at least 1.
        """
        relative_variance = self.groups.var(axis=0, ddof=len(self.groups) > 1) / self.mean**2
        ratio = relative_variance * 2 * self.weight / len(self.groups)
        return np.maximum(ndimage.uniform_filter1d(ratio, round(1 / self.step) | 1), 1)


def compute_periodogram(
    signal: np.ndarray, fs: float, fmax: float, passband: Passband | None = None
) -> Periodogram | None:
    """Return the Welch periodogram of the segments without NaN, or None if there are too few even of 1 s."""
    valid_runs = find_runs(np.isfinite(signal))
    for seconds in _SEGMENT_DURATION / 2.0 ** np.arange(4):
        size = 2 * round(seconds * fs / 2)
        starts = np.concatenate(
            [
                [],
                *(
                    np.arange(run_start, run_stop - size + 1, size // 2)
                    for run_start, run_stop in valid_runs
                ),
            ]
        ).astype(int)
        # With frequent gaps, long segments would cover too little of the signal.
        if len(starts) >= _MIN_SEGMENTS and (
            len(starts) * size > np.diff(valid_runs).sum() or seconds == 1
        ):
            break
    else:
        return None
    taper, freqs = dsp.get_window("hann", size), fft.rfftfreq(size, 1 / fs)
    low, high = passband = passband or Passband()
    edges = max(MIN_FREQUENCY, 2 / seconds, low) - 1e-9, min(fmax, 0.495 * fs, high)
    bins = np.arange(*np.searchsorted(freqs, edges))
    groups = [
        dsp.periodogram(signal[group_starts[:, None] + np.arange(size)].astype(float), fs, taper)[
            1
        ].mean(axis=0)
        for group_starts in np.array_split(starts, min(len(starts), _MAX_GROUPS))
    ]
    lag_window = np.correlate(taper, taper, "full")[size - 1 :] / (taper @ taper)
    weight = len(starts) / 2 / _OVERLAP_LOSS
    return Periodogram(
        fs, freqs[bins], np.array(groups)[:, bins], lag_window, bins, weight, passband
    )


def remove_notches(data: Periodogram) -> Periodogram:
    """Return `data` without the frequencies in notches.

    A notch is lower than nearly all the rest of the spectrum, which is flat just below it in frequency.
    A trough between two peaks meets neither condition.
    """
    size, half_width = max(round(0.4 / data.step), 1), max(round(_NOTCH_CONTEXT / data.step), 2)
    levels = np.log(ndimage.uniform_filter1d(data.mean, size) + 1e-300)
    depth, notches = np.log(_MIN_NOTCH_RATIO) + _MIN_NOTCH_Z / np.sqrt(data.weight * size), []
    for index in np.arange(half_width, len(levels) - half_width // 2):
        is_low = levels < levels[index] + depth
        if is_low[:index].mean() < 0.1 and is_low[index:].mean() < 0.35:
            first = last = index
            while first > 1 and levels[first] < np.median(
                levels[max(first - half_width, 0) : first]
            ):
                first -= 1
            while last < len(levels) - 2 and levels[last] < np.median(
                levels[last + 1 :][:half_width]
            ):
                last += 1
            before = levels[max(first - 2 * half_width, 0) : first]
            is_flat_before = first >= half_width and np.median(before) > levels[first] - depth / 2
            if is_flat_before and is_low[last:].mean() < 0.1:
                notches.append((first, last + 1))
    is_kept = ~create_interval_mask(np.array(notches, int).reshape(-1, 2), len(levels))
    return data._replace(
        freqs=data.freqs[is_kept], groups=data.groups[:, is_kept], bins=data.bins[is_kept]
    )
