"""Finds the samples of the recording that overlapping trials share."""

import itertools

import numpy as np
from scipy import signal as dsp

from jaxeeg.analysis.connectivity.sums import compute_errors
from jaxeeg.preprocessing.intervals import compute_nanmean

_WHITENING_ORDER = 4
# The signs of white noise and of its copy correlate by 0.44 even at an offset of half a sample.
_MIN_CORRELATION, _MIN_Z = 0.3, 6.0


def index_samples(starts: np.ndarray, length: int) -> np.ndarray:
    """Return (trials, length): each sample's rank among the distinct samples that the trials hold."""
    order = np.argsort(starts, kind="stable")
    steps = np.minimum(np.diff(starts[order], prepend=starts.min()), length)
    return np.asarray(np.cumsum(steps)[np.argsort(order), None] + np.arange(length))


def locate_epochs(trials: np.ndarray, labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return each epoch's start, in fractional samples, on a time base that keeps their overlaps.

    An array has no event times, and those of Epochs may be placeholders or count another rate. So an
    overlap is found where the prediction errors of an epoch repeat in the next one.

    Args:
        trials: (epochs, channels, samples), NaN where bad.
        labels: Each epoch's condition, whose evoked mean would repeat too.
        order: The indices that sort the epochs by time.
    """
    induced, length = trials.copy(), trials.shape[-1]
    for label in np.unique(labels):
        if (is_member := labels == label).sum() > 1:
            induced[is_member] -= compute_nanmean(trials[is_member], 0)
    signs = np.sign(compute_errors(induced, _WHITENING_ORDER))
    shifts = np.full(len(trials) - 1, float(length))

    def correlate(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        products = dsp.fftconvolve(earlier, later[::-1], axes=0)
        return np.asarray(products.sum(axis=1)[length - 2 :])  # from a shift of −1

    for index, (earlier, later) in enumerate(itertools.pairwise(signs[order])):
        counts = np.maximum(correlate(np.abs(earlier), np.abs(later)), 1)
        correlations = correlate(earlier, later) / counts
        z = np.where(correlations > _MIN_CORRELATION, correlations * np.sqrt(counts), 0)
        if z[peak := 1 + z[1:-1].argmax()] > _MIN_Z:
            # The values themselves correlate by sin(π r / 2), which is a sinc function of the shift.
            before, top, after = np.sin(np.pi / 2 * correlations[peak - 1 : peak + 2]).clip(0)
            side = max(before, after)
            shifts[index] = peak - 1 + np.sign(after - before) * side / (top + side)
    return np.asarray(np.r_[0, np.cumsum(shifts)][np.argsort(order)])
