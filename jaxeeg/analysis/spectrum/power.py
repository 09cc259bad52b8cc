"""From a tuned model to power over frequency and time, in bounded memory."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeeg.analysis.spectrum import intervals
from jaxeeg.analysis.spectrum.frames import Grid
from jaxeeg.analysis.spectrum.model import RowFilters
from jaxeeg.analysis.spectrum.packing import iterate_spectrum_blocks
from jaxeeg.analysis.spectrum.stationarity import LongMeans


class Power(NamedTuple):
    values: np.ndarray  # (rows, freqs, frames), NaN where bad
    bounds: dict[str, np.ndarray]  # from `intervals.compute_bounds`, if requested
    diverged: np.ndarray
    means: np.ndarray  # (rows, groups, freqs), over each group's good frames before pooling
    good: np.ndarray  # (rows, groups): the fraction of the group's frames that are good


class _FramePool:
    """Accumulates one row's frames into means of `grid.pooled` frames. A mean is NaN unless most of its
    frames are valid.
    """

    def __init__(self, grid: Grid, length: int, width: int, dtype: type) -> None:
        self.size = grid.pooled
        self.total: np.ndarray = np.zeros((grid.frames, width), dtype)
        self.counts = np.zeros(grid.frames, int)
        self.expected = np.minimum(
            self.size, -(-length // grid.stride) - self.size * np.arange(grid.frames)
        )

    def add(self, first: int, values: np.ndarray) -> None:
        """Accumulate `values` (frames, width), which start at frame `first`."""
        is_valid, offset = np.isfinite(values[:, 0]), first % self.size
        count = -(-(offset + len(values)) // self.size)
        padded = np.zeros((count * self.size, values.shape[1]), values.dtype)
        np.copyto(padded[offset:][: len(values)], values, where=is_valid.all() or is_valid[:, None])
        indices = slice(first // self.size, first // self.size + count)
        self.total[indices] += padded.reshape(count, self.size, -1).sum(axis=1)
        self.counts[indices] += np.bincount(
            (offset + np.flatnonzero(is_valid)) // self.size, None, count
        )

    def compute_means(self) -> np.ndarray:
        counts = np.where(2 * self.counts > self.expected, self.counts, np.nan)
        self.total /= counts[:, None].astype(self.total.dtype)
        return self.total


def compute_power(
    signals: Sequence[np.ndarray],
    fs: float,
    model: RowFilters,
    grid: Grid,
    *,
    with_bounds: bool = False,
    lead_in: int = 0,
    groups: Sequence[np.ndarray] = (),
    long_mean_weights: np.ndarray | None = None,
) -> Power:
    """Return every row's spectra on `grid`. `lead_in` is as for `iterate_spectrum_blocks`.

    `groups` are masks over the frames before pooling. `long_mean_weights` (rows, freqs) are from
    `compute_long_mean_weights`.
    """
    sums = np.zeros((len(signals), len(groups), len(grid.freqs)))
    counts = np.zeros(sums.shape[:2])
    power = np.empty((len(signals), len(grid.freqs), grid.frames), np.float32)
    length, error_count = len(signals[0]), 2 * len(grid.bands) * with_bounds
    errors, diverged = np.empty((len(power), grid.frames, error_count)), np.zeros(len(power), bool)
    all_blocks = iterate_spectrum_blocks(
        "Tracking the spectrum", signals, fs, model, grid, with_errors=with_bounds, lead_in=lead_in
    )
    for row, blocks in itertools.groupby(all_blocks, lambda block: block.row):
        spectrum_pool, error_pool = (
            _FramePool(grid, length, len(grid.freqs), np.float32),
            _FramePool(grid, length, error_count, float),
        )
        row_weights = (
            np.zeros(len(grid.freqs)) if long_mean_weights is None else long_mean_weights[row]
        )
        long_means = (
            LongMeans(-(-length // grid.stride), grid.stride / fs, len(row_weights))
            if row_weights.any()
            else None
        )
        for block in blocks:
            if long_means:
                long_means.add(block.frames, block.spectra)
            spectrum_pool.add(block.frames.start, block.spectra)
            for group_index, group in enumerate(groups):
                is_selected = group[block.frames] & np.isfinite(block.spectra[:, 0])
                sums[row, group_index] += block.spectra[is_selected].sum(axis=0, dtype=float)
                counts[row, group_index] += is_selected.sum()
            if block.errors is not None:
                error_pool.add(block.frames.start, block.errors)
            diverged[row] = block.diverged
        power[row], errors[row] = spectrum_pool.compute_means().T, error_pool.compute_means()
        if long_means:
            unmixed_power = power[row].copy() if with_bounds else None
            power[row] += row_weights[:, None] * (
                long_means.pool_frames(grid.pooled).T - power[row]
            )
            for group_sum, group in zip(sums[row], groups, strict=True):
                group_sum += row_weights * (long_means.sum_frames(group) - group_sum)
            if unmixed_power is not None:
                errors[row] *= (
                    intervals.compute_long_mean_correction(
                        unmixed_power, power[row], row_weights, grid, fs
                    )
                    ** 2
                )
    bounds = {}
    if with_bounds:
        scales, pooled_length = (
            model.get_spectrogram_scales(fs, grid.stride),
            (grid.pooled - 1) * grid.stride,
        )
        bounds = intervals.compute_bounds(
            power, errors, grid.freqs, grid.bands, scales, pooled_length
        )
    means = sums / np.where(counts > 0, counts, np.nan)[..., None]
    return Power(power, bounds, diverged, means, counts / [max(mask.sum(), 1) for mask in groups])
