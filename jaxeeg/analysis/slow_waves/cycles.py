"""The slow band's cycles, each from one downward crossing of zero to the next."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy import signal as dsp

from jaxeeg.options import Span

TRANSITION = 0.2  # Hz, on each side of the band
MEASURES: dict[str, type] = dict.fromkeys(
    ("trough", "crest", "amplitude", "depth", "slope", "frequency"), float
)
_BAD_MARGIN = 0.5  # seconds from a bad interval, within which the band-pass output is distorted


def filter_slow_band(signal: np.ndarray, fs: float, band: Span) -> np.ndarray:
    """Apply a linear-phase FIR band-pass, which preserves a wave's shape. NaN counts as 0."""
    taps = mne.filter.create_filter(
        None,
        fs,
        *band,
        l_trans_bandwidth=min(TRANSITION, band[0]),
        h_trans_bandwidth=TRANSITION,
        verbose="error",
    )
    return dsp.oaconvolve(np.nan_to_num(signal), taps.astype(np.float32), "same")


def find_cycles(signal: np.ndarray, fs: float, band: Span) -> pd.DataFrame:
    """Return the cycles in good signal: `onset`, `middle`, `end` and the `MEASURES`, in seconds from the
    first sample.
    """
    filtered = filter_slow_band(signal, fs, band)
    is_negative = filtered < 0
    half_wave_starts = np.flatnonzero(is_negative[1:] != is_negative[:-1]) + 1
    half_wave_starts = half_wave_starts[
        int(len(half_wave_starts) and not is_negative[half_wave_starts[0]]) :
    ]
    crossings = (
        half_wave_starts
        - filtered[half_wave_starts] / (filtered[half_wave_starts] - filtered[half_wave_starts - 1])
    ) / fs
    down_crossings = np.arange(0, len(half_wave_starts) - 2, 2)
    troughs, crests = (
        np.array(
            [
                _locate_extremum(
                    filtered, half_wave_starts[index], half_wave_starts[index + 1], sign
                )
                for index in down_crossings + shift
            ]
        ).reshape(-1, 2)
        for shift, sign in ((0, -1), (1, 1))
    )
    onsets, middles, ends = (crossings[down_crossings + shift] for shift in range(3))
    table = pd.DataFrame({"onset": onsets, "middle": middles, "end": ends})
    table = table.assign(**_compute_measures(troughs.T, crests.T, middles, ends - onsets, fs))
    cumulative_bad = np.r_[
        0, np.cumsum(ndimage.maximum_filter1d(np.isnan(signal), 2 * round(_BAD_MARGIN * fs) + 1))
    ]
    return table[
        cumulative_bad[half_wave_starts[down_crossings + 2]]
        == cumulative_bad[half_wave_starts[down_crossings]]
    ]


def measure_wave(
    signal: np.ndarray, start: int, stop: int, fs: float, band: Span
) -> dict[str, float]:
    """Return the `MEASURES` of a wave that the user has placed, from its minimum and the maximum after that."""
    origin = max(start - round(4 / min(TRANSITION, band[0]) * fs), 0)
    filtered = filter_slow_band(signal[origin : stop + (start - origin) + round(10 * fs)], fs, band)
    start, stop = start - origin, stop - origin
    trough = _locate_extremum(filtered, start, stop, -1)
    crest = _locate_extremum(filtered, (lowest := min(round(trough[0]), stop - 1)), stop, 1)
    up_crossing = lowest + np.argmax(filtered[lowest:] >= 0)
    middle = (
        up_crossing - filtered[up_crossing] / (filtered[up_crossing] - filtered[up_crossing - 1])
        if up_crossing > lowest
        else np.nan
    )
    shift = np.array([origin, 0])
    return _compute_measures(
        trough + shift, crest + shift, (origin + middle) / fs, (stop - start) / fs, fs
    )


def _compute_measures(
    trough: np.ndarray, crest: np.ndarray, middle: Any, duration: Any, fs: float
) -> dict[str, Any]:
    """Return the `MEASURES` from the (sample, value) of trough and crest. The slope is from the trough up to zero."""
    (trough_index, low), (crest_index, high) = trough, crest
    values = (
        trough_index / fs,
        crest_index / fs,
        high - low,
        -low,
        -low / (middle - trough_index / fs),
        np.divide(1, duration),
    )
    return dict(zip(MEASURES, values, strict=True))


def _locate_extremum(values: np.ndarray, start: int, stop: int, sign: int) -> np.ndarray:
    """Return the extremum's position in samples, refined by parabolic interpolation, and its value."""
    index = start + int(np.argmax(sign * values[start:stop]))
    before, value, after = (
        float(values[min(max(index + step, 0), len(values) - 1)]) for step in (-1, 0, 1)
    )
    shift = (before - after) / (2 * (before - 2 * value + after) or np.inf)
    return np.array([index + min(max(shift, -0.5), 0.5), value])
