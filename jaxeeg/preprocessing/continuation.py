"""Extrapolation into gaps by linear prediction, so that strong line noise does not end abruptly there.

A truncated sinusoid leaks into every frequency, and no filter can then remove it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal as dsp

from jaxeeg.preprocessing.intervals import find_runs

_ORDER = 32
_MAX_ROWS = 8000


def fit_prediction_polynomial(sample: np.ndarray) -> np.ndarray | None:
    """Return the prediction polynomial, fitted to differences so that a forecast keeps its level.

    Return None if `sample` has too few windows without NaN.
    """
    if len(sample) <= _ORDER + 1:
        return None
    rows = sliding_window_view(np.diff(sample), _ORDER + 1)
    finite_rows = np.flatnonzero(np.isfinite(rows.sum(axis=1)))
    if len(finite_rows) < 4 * _ORDER:
        return None
    rows = rows[finite_rows[:: len(finite_rows) // _MAX_ROWS + 1]]
    rows = np.concatenate([rows, rows[:, ::-1]])  # it has to serve in both directions
    weights = np.linalg.lstsq(rows[:, 1:], -rows[:, 0], rcond=None)[0]
    return np.convolve([1, -1], np.r_[1, weights])


def extrapolate_into_gaps(values: np.ndarray, polynomial: np.ndarray, horizon: int) -> np.ndarray:
    """Fill NaN up to `horizon` samples from each side of a gap, cross-fading the forward and backward forecasts."""
    forward, forward_weights = _forecast_gaps(values, polynomial, horizon)
    backward, backward_weights = (
        array[::-1] for array in _forecast_gaps(values[::-1], polynomial, horizon)
    )
    with np.errstate(invalid="ignore"):
        blended = (forward_weights * forward + backward_weights * backward) / (
            forward_weights + backward_weights
        )
    return np.where(np.isnan(values), blended, values)


def _forecast_gaps(
    values: np.ndarray, polynomial: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return forecasts into each gap, and their weights, which fall with the distance from the signal."""
    filled, weights, order = values.copy(), np.zeros(len(values)), len(polynomial) - 1
    for start, stop in find_runs(np.isnan(values)):
        past = filled[max(start - order, 0) : start]
        if len(past) < order or np.isnan(past).any():
            continue
        steps = np.arange(1, min(stop - start, horizon) + 1)
        state = -np.convolve(past, polynomial)[order:]
        forecast = dsp.lfilter([1], polynomial, 0.0 * steps, zi=state)[0]
        # A fit to one interval can be unstable on another.
        recent = values[max(start - horizon, 0) : start]
        low, high = np.nanmin(recent), np.nanmax(recent)
        filled[start : start + len(steps)] = np.clip(forecast, 2 * low - high, 2 * high - low)
        weights[start : start + len(steps)] = 1 / steps
    return np.nan_to_num(filled), weights
