"""Mask blinks and similar transients, whose low-frequency power would steepen the exponent."""

import numpy as np
from scipy import ndimage
from scipy import signal as dsp

from jaxeeg.preprocessing.intervals import MAD_TO_SD, compute_running_median, create_interval_mask

_SMOOTHING_SECONDS, _BASELINE_SECONDS = 0.03, 2.0
_CONTEXT_SECONDS = 30.0  # the interval around a deflection that gives its scale and its series
# Heights, in robust standard deviations: of a blink on its own; of _SERIES_COUNT with one sign in a
# context, which make a series; and of any other blink in that series.
_ISOLATED_HEIGHT, _SERIES_HEIGHT, _MIN_HEIGHT = 6.0, 4.0, 2.5
_SERIES_COUNT = 3
_WIDTH_SECONDS = 0.06, 0.5  # at half height
_MAX_REBOUND, _REBOUND_SECONDS = 0.7, 0.5  # a fraction of the height; an oscillation's is about 1
_MASK_HALF_WIDTH = 1.4  # in widths at half height


def create_blink_mask(signal: np.ndarray, fs: float) -> np.ndarray:
    """Return a boolean mask of the samples of `signal` in tall, brief, monophasic deflections.

    The threshold is relative to the surrounding signal, so it depends on neither the unit nor the
    channel's name, and the large waves of deep sleep are compared with their neighbours.
    """
    values = ndimage.gaussian_filter1d(np.nan_to_num(signal), _SMOOTHING_SECONDS * fs)
    values = np.where(
        np.isfinite(signal), values - compute_running_median(values, fs, _BASELINE_SECONDS), 0
    )
    intervals = np.concatenate([_find_deflections(sign * values, fs) for sign in (1, -1)])
    return create_interval_mask(intervals, len(signal))


def _find_deflections(values: np.ndarray, fs: float) -> np.ndarray:
    """Return the positive deflections as (start, stop) rows of sample indices.

    The scale is estimated from the negative values, which those deflections do not inflate.
    """
    grid = np.flatnonzero(values < 0)[:: max(round(fs / 20), 1)]
    if not len(grid):
        return np.empty((0, 2), int)
    medians = ndimage.median_filter(-values[grid], round(10 * _CONTEXT_SECONDS) | 1, mode="mirror")
    scores = values / (MAD_TO_SD * np.interp(np.arange(len(values)), grid, medians))
    size = 2 * round(_REBOUND_SECONDS * fs) + 1
    indices, properties = dsp.find_peaks(
        scores, _MIN_HEIGHT, width=np.multiply(_WIDTH_SECONDS, fs), wlen=size
    )
    heights, rebounds = scores[indices], -ndimage.minimum_filter1d(scores, size)[indices]
    is_tall = (heights > _SERIES_HEIGHT) & (rebounds < _MAX_REBOUND * heights)
    context = indices[:, None] + np.array([-0.5, 0.5]) * _CONTEXT_SECONDS * fs
    in_series = np.diff(np.searchsorted(indices[is_tall], context))[:, 0] >= _SERIES_COUNT
    intervals = indices[:, None] + np.outer(properties["widths"], [-1, 1]) * _MASK_HALF_WIDTH
    is_blink = in_series | (is_tall & (heights > _ISOLATED_HEIGHT))
    return np.asarray(intervals[is_blink].round(), int)
