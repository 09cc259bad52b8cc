"""Substitute values for the bad intervals of the channels that form a reference."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.intervals import create_interval_mask, find_runs
from jaxeeg.preprocessing.quality import Quality

GapFiller = Callable[[np.ndarray, int], Iterator[tuple[int, np.ndarray]]]


def create_gap_filler(source: Recording, quality: Quality, members: np.ndarray) -> GapFiller:
    """Return a function of a block and its start sample that yields each faulty member's row and repaired samples.

    A bad interval becomes the mean of the good members, plus a straight line that meets the channel at
    both ends. Omitting the channel from the mean would cause a step, because channels drift apart.
    """
    bad = [quality.get_bad_intervals(row) for row in members]
    levels = np.array([quality.typical[row].level for row in members]).reshape(-1, 1)

    def sum_good_members(
        block: np.ndarray, start: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        is_good = ~np.array([create_interval_mask(pairs - start, block.shape[1]) for pairs in bad])
        values = np.where(is_good, block[members] - levels, 0)
        return values, is_good, values.sum(axis=0), is_good.sum(axis=0)

    def compute_deviation(
        block_sums: tuple[np.ndarray, ...], member: int, indices: np.ndarray | int
    ) -> np.ndarray:
        """Return a member's deviation from the mean of the other good members, at `indices` where it is good."""
        values, _, total, count = block_sums
        member_values = values[member, indices]
        return member_values - (total[indices] - member_values) / np.maximum(count[indices] - 1, 1)

    def fill_gaps(block: np.ndarray, start: int) -> Iterator[tuple[int, np.ndarray]]:
        stop = start + block.shape[1]
        block_intervals = [pairs[(pairs[:, 1] > start) & (pairs[:, 0] < stop)] for pairs in bad]
        if not any(map(len, block_intervals)):
            return
        _, is_good, total, count = block_sums = sum_good_members(block, start)
        for member, pairs in enumerate(block_intervals):
            if not len(pairs):
                continue
            ends = np.unique(pairs - np.array([1, 0]))
            ends = ends[(ends >= 0) & (ends < source.length)]
            deviations = [
                compute_deviation(block_sums, member, end - start)
                if start <= end < stop
                else compute_deviation(sum_good_members(source.fetch(end, end + 1), end), member, 0)
                for end in ends.tolist()
            ]
            values, indices = block[members[member]].copy(), np.flatnonzero(~is_good[member])
            line = np.interp(start + indices, ends, deviations) if len(ends) else 0
            values[indices] = levels[member] + total[indices] / np.maximum(count[indices], 1) + line
            yield int(members[member]), values

    return fill_gaps


def find_majority_bad_intervals(quality: Quality, members: np.ndarray) -> np.ndarray:
    """Return the intervals in which most members are bad, but not all, so that too few remain as a substitute."""
    pairs = np.concatenate([np.empty((0, 2), int), *map(quality.get_bad_intervals, members)])
    edges = np.unique(pairs)
    started_count, ended_count = (
        np.searchsorted(np.sort(side), edges[:-1], "right") for side in pairs.T
    )
    counts = started_count - ended_count
    return edges[find_runs((2 * counts > len(members)) & (counts < len(members)))]
