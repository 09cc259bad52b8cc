"""Sums of lagged products, the sufficient statistics of a vector autoregression.

Trials are (trials, channels, samples), with NaN where bad. A row is one trial's sample of every
channel, followed by its past, lag by lag. A row that lacks any of these is incomplete, and is set to
zero.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

_CHUNK_SIZE = 2**21  # values of rows
_MIN_WEIGHTED_TRIALS = 5
_HUBER_THRESHOLD, _SMOOTHING_LENGTH = 1.5, 11  # times the median, and samples

TrialInterval = tuple[np.ndarray, int, int]  # trials, start sample, stop sample


class LaggedSums(NamedTuple):
    """The summed outer products and the row counts of several sets of rows."""

    products: np.ndarray  # (sets, columns, columns)
    counts: np.ndarray

    @classmethod
    def from_intervals(
        cls, intervals: Sequence[TrialInterval], order: int, weights: np.ndarray | None = None
    ) -> "LaggedSums":
        """Sum one set per interval. `weights` is (trials, samples)."""
        size = intervals[0][0].shape[1] * (order + 1)
        sums = cls(np.zeros((len(intervals), size, size)), np.zeros(len(intervals)))
        for index, interval in enumerate(intervals):
            for _, rows, is_complete in iterate_rows(*interval, order, weights):
                sums.products[index] += (flat := rows.reshape(-1, size)).T @ flat
                sums.counts[index] += is_complete.sum()
        return sums

    @classmethod
    def from_blocks(
        cls, trials: np.ndarray, edges: np.ndarray, order: int, weights: np.ndarray | None = None
    ) -> "LaggedSums":
        return cls.from_intervals(
            [(trials, *pair) for pair in itertools.pairwise(edges)], order, weights
        )

    @classmethod
    def from_groups(
        cls, interval: TrialInterval, order: int, groups: np.ndarray, group_count: int
    ) -> "LaggedSums":
        """Sum one set per group. `groups` is each row's group index, as (trials, samples)."""
        size = interval[0].shape[1] * (order + 1)
        sums = cls(np.zeros((group_count, size, size)), np.zeros(group_count))
        for samples, rows, is_complete in iterate_rows(*interval, order):
            indices = groups[:, samples][is_complete]
            counts = np.bincount(indices, minlength=group_count)
            grouped_rows = np.split(
                rows[is_complete][np.argsort(indices, kind="stable")], np.cumsum(counts)
            )
            for group in np.flatnonzero(counts):
                sums.products[group] += grouped_rows[group].T @ grouped_rows[group]
            sums.counts[:] += counts
        return sums

    def merge_sets(self, size: int) -> "LaggedSums":
        """Return the sums with every `size` consecutive sets merged."""
        starts = np.arange(0, len(self.counts), size)
        return (
            self if size == 1 else LaggedSums(*(np.add.reduceat(field, starts) for field in self))
        )


def iterate_rows(
    trials: np.ndarray, start: int, stop: int, order: int, weights: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield each chunk's sample slice, rows as (trials, samples, columns), and mask of complete rows."""
    count, channels, _ = trials.shape
    step = max(_CHUNK_SIZE // max(count * channels * (order + 1), 1), 1)
    for first in range(max(start, order), stop, step):
        last = min(first + step, stop)
        values = trials[..., first - order : last].swapaxes(1, 2)
        lags = [values[:, order - lag : last - first + order - lag] for lag in range(order + 1)]
        rows = np.concatenate(lags, axis=-1, dtype=float)
        rows[~(is_complete := np.asarray(np.isfinite(rows).all(axis=-1)))] = 0
        if weights is not None:
            rows *= np.sqrt(weights[:, first:last, None])
        yield slice(first, last), rows, is_complete


def find_complete_rows(trials: np.ndarray, order: int) -> np.ndarray:
    """Return the mask of complete rows, as (trials, samples)."""
    gaps = np.pad(~np.isfinite(trials).all(axis=1), [(0, 0), (order + 1, 0)], constant_values=True)
    gap_counts = np.cumsum(gaps, axis=1, dtype=np.int32)
    return gap_counts[:, order + 1 :] == gap_counts[:, : -order - 1]


def build_error_weights(coefficients: np.ndarray) -> np.ndarray:
    """Map (..., channels, past) to the matrix (..., columns, channels) that turns a row into prediction errors."""
    count = coefficients.shape[-2]
    identity = np.broadcast_to(np.eye(count), (*coefficients.shape[:-2], count, count))
    return np.concatenate([identity, -coefficients.swapaxes(-1, -2)], axis=-2)


def invert_gram(gram: np.ndarray) -> np.ndarray:
    """Invert `gram` with a ridge at the level of float32 rounding, as a pure tone or a stopband makes it singular."""
    return np.linalg.inv(gram + np.diag(1e-12 * np.diag(gram) + 1e-30))


def compute_row_weights(trials: np.ndarray, order: int) -> np.ndarray | None:
    """Return Huber's weights, (trials, samples), from each trial's errors relative to the median at that time.

    Without them a burst in one trial would look like a change in all. The errors are a constant
    model's. Return None if there are too few trials.
    """
    count, channels, length = trials.shape
    if count < _MIN_WEIGHTED_TRIALS:
        return None
    is_complete, weights = find_complete_rows(trials, order), None
    local_coverage = ndimage.uniform_filter1d(is_complete.astype(float), _SMOOTHING_LENGTH)
    for _ in range(2):
        (total,), _ = LaggedSums.from_intervals([(trials, 0, length)], order, weights)
        errors = build_error_weights(
            total[:channels, channels:] @ invert_gram(total[channels:, channels:])
        )
        errors /= np.sqrt(np.abs((errors * (total @ errors)).sum(axis=0)) + 1e-30)
        squares = np.zeros(is_complete.shape)
        for samples, rows, _ in iterate_rows(trials, 0, length, order):
            squares[:, samples] = np.square(rows @ errors).sum(axis=-1)
        local_power = (
            np.ma.array(ndimage.uniform_filter1d(squares, _SMOOTHING_LENGTH), mask=~is_complete)
            / local_coverage
        )
        weights = np.clip(
            (_HUBER_THRESHOLD * np.ma.median(local_power, axis=0) / local_power).filled(1), 0, 1
        )
    return weights


def compute_errors(trials: np.ndarray, order: int) -> np.ndarray:
    """Return a constant model's errors as (trials, samples, principal components), and 0 where missing."""
    count, channels, length = trials.shape
    (total,), _ = LaggedSums.from_intervals([(trials, 0, length)], order)
    weights = build_error_weights(
        total[:channels, channels:] @ invert_gram(total[channels:, channels:])
    )
    weights = weights @ np.linalg.eigh(weights.T @ total @ weights)[1]
    errors = np.zeros((count, length, channels), np.float32)
    for samples, rows, _ in iterate_rows(trials, 0, length, order):
        errors[:, samples] = rows @ weights
    return errors


def select_order_by_aic(trials: np.ndarray, max_order: int) -> int:
    """Return the order of the constant model with the lowest AIC.

    Too high an order costs little, since tuning prunes the unneeded coefficients.
    """
    (total,), (count,) = LaggedSums.from_intervals([(trials, 0, trials.shape[-1])], max_order)
    channels, criteria = trials.shape[1], []
    for order in range(1, max_order + 1):
        past = slice(channels, channels * (order + 1))
        cross_products = total[:channels, past]
        residual_products = (
            total[:channels, :channels]
            - cross_products @ invert_gram(total[past, past]) @ cross_products.T
        )
        criteria.append(count * np.linalg.slogdet(residual_products)[1] + 2 * order * channels**2)
    return 1 + int(np.argmin(criteria))
