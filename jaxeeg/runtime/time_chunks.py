"""Splits a long signal into overlapping chunks, which an accelerator filters as one batch.

The influence of a filter's initial state decays. So a chunk that starts early enough, and for a
smoother ends late enough, gives the same coefficients as the whole signal. This is checked at each
boundary. Lengths count only valid samples, as the influence does not decay in a gap.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxeeg.core.protocol import get_optional_method
from jaxeeg.filters.predictor import Order, Predictor, split_order

CHUNK_LENGTH = 8192  # valid samples
# With a shorter overlap, the low-amplitude intervals of real sleep need a second pass.
OVERLAP_TIME_CONSTANTS = 14.0
MAX_BOUNDARY_DECIBELS = 0.05  # between adjacent chunks' spectra at their boundary
_MIN_OVERLAP = 2048  # samples, for the running noise estimate to converge
_OVERLAP_GROWTH = 2
_AUTOCOVARIANCE_SAMPLES = 2**17


class Chunk(NamedTuple):
    """Sample indices in one row. The chunk is filtered from `first` to `last`; its output is kept from
    `start` to `stop`.
    """

    row: int
    first: int
    start: int
    stop: int
    last: int


class Coefficients(NamedTuple):
    coefficients: np.ndarray  # (frames, order), in single precision
    diverged: bool


def estimate_time_constant(filter: Predictor, signal: np.ndarray) -> float:
    """Return the time constant in samples of one channel's filter, along the least excited direction of
    its regressor.

    It is infinite if `signal` is shorter than a chunk, or the filter has no forgetting rate.
    """
    values = signal[np.isfinite(signal)].astype(float)
    if len(values) < CHUNK_LENGTH or not (
        get_forgetting_rate := get_optional_method(filter, "forgetting_rate")
    ):
        return math.inf
    starts = np.linspace(0, max(len(values) - _AUTOCOVARIANCE_SAMPLES // 32, 0), 32).astype(int)
    segments = np.array([values[start : start + _AUTOCOVARIANCE_SAMPLES // 32] for start in starts])
    segments *= np.hanning(segments.shape[1] + 2)[1:-1] * (8 / 3) ** 0.5
    autocovariance = (
        np.fft.irfft(np.mean(np.abs(np.fft.rfft(segments)) ** 2, axis=0)) / segments.shape[1]
    )
    min_eigenvalue = max(linalg.eigvalsh(linalg.toeplitz(autocovariance[: filter.size]))[0], 1e-30)
    rate = get_forgetting_rate(min_eigenvalue, autocovariance[0])
    return 1 / rate if rate else math.inf


class Partition:
    """The chunks of one row. Each but the last returns one extra frame, to compare with the next chunk's first."""

    def __init__(
        self, row: int, signal: np.ndarray, time_constant: float, stride: int, smooths: bool
    ) -> None:
        self.row, self.length, self.stride, self.smooths = row, len(signal), stride, smooths
        valid_per_frame = np.add.reduceat(
            np.isfinite(signal), np.arange(0, len(signal), stride), dtype=int
        )
        self.valid_counts = np.r_[0, np.cumsum(valid_per_frame)]  # valid samples before each frame
        overlap = min(max(OVERLAP_TIME_CONSTANTS * time_constant, _MIN_OVERLAP), len(signal))
        chunk_count = max(int(self.valid_counts[-1] // max(CHUNK_LENGTH, overlap / 2)), 1)
        if self.valid_counts[-1] < 3 * overlap:
            chunk_count = 1
        inner_boundaries = np.searchsorted(
            self.valid_counts, np.arange(1, chunk_count) * self.valid_counts[-1] / chunk_count
        )
        self.boundaries = np.r_[0, inner_boundaries, len(valid_per_frame)]  # in frames
        self.overlaps = np.full(chunk_count + 1, overlap)  # on each side of each boundary
        self.results: dict[int, Coefficients] = {}

    def get_pending_chunks(self) -> dict[int, Chunk]:
        """Return the chunks that have no result yet, by index."""
        before = (
            np.searchsorted(
                self.valid_counts, self.valid_counts[self.boundaries] - self.overlaps, "right"
            )
            - 1
        )
        after = np.searchsorted(
            self.valid_counts, self.valid_counts[self.boundaries] + self.overlaps * self.smooths
        )
        after = np.maximum(after, self.boundaries + 1)
        edges = (
            np.c_[before[:-1], self.boundaries[:-1], self.boundaries[1:] + 1, after[1:]]
            * self.stride
        )
        return {
            index: Chunk(self.row, *bounds)
            for index, bounds in enumerate(np.clip(edges, 0, self.length).tolist())
            if index not in self.results
        }

    def check_boundaries(self, order: Order) -> None:
        """Where two chunks' spectra disagree at their boundary, discard both results and increase the overlap."""
        chunk_results = [self.results[index] for index in range(len(self.boundaries) - 1)]
        if len(chunk_results) == 1 or any(result.diverged for result in chunk_results):
            return
        ends = np.array([result.coefficients[-1] for result in chunk_results[:-1]])
        starts = np.array([result.coefficients[0] for result in chunk_results[1:]])
        differences = np.abs(
            _compute_log_spectra(ends, order) - _compute_log_spectra(starts, order)
        ).max(axis=1)
        for boundary in (1 + np.flatnonzero(differences > MAX_BOUNDARY_DECIBELS)).tolist():
            # With a larger overlap, both chunks already cover the whole signal.
            if self.overlaps[boundary] < self.valid_counts[-1]:
                self.overlaps[boundary] *= _OVERLAP_GROWTH
                self.results.pop(boundary - 1, None)
                self.results.pop(boundary, None)

    def join_results(self) -> Coefficients:
        """Return the row's coefficients: the chunks' results concatenated, without their extra frames."""
        chunk_results = [self.results[index] for index in range(len(self.boundaries) - 1)]
        trimmed = (
            result.coefficients[:size]
            for result, size in zip(chunk_results, np.diff(self.boundaries), strict=True)
        )
        return Coefficients(
            np.concatenate(list(trimmed)), any(result.diverged for result in chunk_results)
        )


def filter_in_chunks(
    partitions: Sequence[Partition],
    order: Order,
    filter_chunks: Callable[[list[Chunk]], list[Coefficients]],
) -> list[Coefficients]:
    """Return each row's coefficients, calling `filter_chunks` on the pending chunks until all boundaries agree."""
    while pending := [
        (partition, *entry)
        for partition in partitions
        for entry in partition.get_pending_chunks().items()
    ]:
        pending.sort(key=lambda entry: entry[2].last - entry[2].first)  # batch similar lengths
        for (partition, index, _), result in zip(
            pending, filter_chunks([entry[2] for entry in pending]), strict=True
        ):
            partition.results[index] = result
        for partition in partitions:
            partition.check_boundaries(order)
    return [partition.join_results() for partition in partitions]


def _compute_log_spectra(coefficients: np.ndarray, order: Order) -> np.ndarray:
    """Return each model's spectrum in dB, damped so that no peak is sharper than in a spectrogram."""
    p, damping = split_order(order)[0], 0.98 ** np.arange(1, coefficients.shape[1] + 1)

    def compute_decibels(weights: np.ndarray) -> np.ndarray:
        polynomial = np.c_[np.ones(len(weights)), weights * damping[: weights.shape[1]]]
        return 20 * np.log10(np.abs(np.fft.rfft(polynomial, 512)) + 1e-30)

    return compute_decibels(coefficients[:, p:]) - compute_decibels(-coefficients[:, :p])
