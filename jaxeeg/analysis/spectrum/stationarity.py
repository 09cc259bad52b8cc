"""Mixes long-term means into the spectrogram at frequencies whose power varies no more than by chance.

Each frequency is tested on its neighbours only, so a blink does not change how beta is averaged.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse

from jaxeeg.preprocessing.periodograms import BIN_CORRELATIONS, Frames

_MAX_LONG_MEAN_WEIGHT = 0.45  # at a stationary frequency
_KNOT_SPACING = 30.0  # seconds; each long mean spans about twice that
_MIN_WINDOWS = 80  # with fewer, real changes would go undetected
_NEIGHBOURHOOD = 1.0, 0.2  # Hz, or this fraction of the frequency, on each side
_SLOW_CHANGE_WINDOWS = 8  # averaged to detect a lasting change
_STATIONARY_Z, _NONSTATIONARY_Z = 1.0, 3.0  # the weight falls to 0 between these z-scores


def compute_long_mean_weights(signal: np.ndarray, fs: float, freqs: np.ndarray) -> np.ndarray:
    """Return the weight of the long mean at each of `freqs`.

    It falls to 0 as the variance of short periodograms exceeds that of stationary noise.
    """
    frames = Frames.from_resolution(fs, 1.0, 1.0, freqs[-1], 0)
    if len(frames.freqs) < 3 or frames.windows(len(signal)) < _MIN_WINDOWS:
        return np.zeros(len(freqs))
    powers = frames.over(signal)[0]
    if len(powers := powers[np.isfinite(powers[:, 0])]) < _MIN_WINDOWS:
        return np.zeros(len(freqs))
    relative, distances = powers / powers.mean(axis=0), np.abs(frames.freqs[:, None] - frames.freqs)
    narrow = distances <= _NEIGHBOURHOOD[0] * frames.spacing + 1e-6
    wide = narrow | (distances <= _NEIGHBOURHOOD[1] * frames.freqs)
    excess = np.max(
        [
            _compute_excess_variance(relative, wide, 1),
            _compute_excess_variance(relative, wide, _SLOW_CHANGE_WINDOWS),
            # A wide neighbourhood dilutes a pure tone. Narrow ones make more tests, so the threshold is higher.
            _compute_excess_variance(relative, narrow, _SLOW_CHANGE_WINDOWS) - 0.5,
        ],
        axis=0,
    )
    return np.interp(
        freqs,
        frames.freqs,
        np.interp(excess, [_STATIONARY_Z, _NONSTATIONARY_Z], [_MAX_LONG_MEAN_WEIGHT, 0]),
    )


def _compute_excess_variance(
    relative: np.ndarray, neighbours: np.ndarray, window_count: int
) -> np.ndarray:
    """Return the z-score of the log variance of means over `neighbours` and `window_count` windows.

    The standard error allows for the heavy tails of means of few values.
    """
    weights = neighbours / neighbours.sum(axis=0)
    correlations = linalg.toeplitz(
        np.r_[1, BIN_CORRELATIONS, np.zeros(len(neighbours))][: len(neighbours)]
    )
    expected = (
        (weights * (correlations @ weights)).sum(axis=0)
        / window_count
        * (1 + 2 * BIN_CORRELATIONS[1] * (1 - 1 / window_count))
    )
    means = sliding_window_view(relative @ weights, window_count, axis=0).mean(axis=-1)
    standard_error = np.sqrt((2 + 6 * expected) * window_count / len(relative))
    return np.asarray(np.log(means.var(axis=0, ddof=1) / expected + 1e-9) / standard_error)


class LongMeans:
    """Accumulates one row's frames in a piecewise linear basis over time. The projection preserves sums over time."""

    def __init__(self, frame_count: int, step: float, width: int) -> None:
        previous_knots, fractions = np.divmod(np.arange(frame_count) * step / _KNOT_SPACING, 1)
        indices = (
            np.arange(frame_count).repeat(2),
            np.add.outer(previous_knots.astype(int), [0, 1]).ravel(),
        )
        self.basis = sparse.csr_array((np.c_[1 - fractions, fractions].ravel(), indices))
        self.sums, self.is_valid = np.zeros((self.basis.shape[1], width)), np.zeros(frame_count)

    def add(self, frames: slice, spectra: np.ndarray) -> None:
        self.is_valid[frames] = np.isfinite(spectra[:, 0])
        basis_rows = self.basis[frames]
        knots = slice(basis_rows.indices.min(), basis_rows.indices.max() + 1)
        self.sums[knots] += basis_rows[:, knots].T @ np.nan_to_num(spectra)

    def pool_frames(self, pool_size: int) -> np.ndarray:
        """Return the long means averaged over the valid frames of each pool, as (frames / pool_size, width)."""
        frames = np.arange(len(self.is_valid))
        pools = sparse.csr_array((self.is_valid, (frames // pool_size, frames)))
        return np.asarray(
            pools
            @ self.basis
            @ self._compute_knot_values()
            / np.maximum(pools.sum(axis=1), 1)[:, None]
        )

    def sum_frames(self, mask: np.ndarray) -> np.ndarray:
        """Return the long means summed over the valid frames in `mask`, as (width,)."""
        return np.asarray((mask * self.is_valid) @ self.basis @ self._compute_knot_values())

    def _compute_knot_values(self) -> np.ndarray:
        return np.asarray(self.sums / np.maximum(self.is_valid @ self.basis, 1e-9)[:, None])
