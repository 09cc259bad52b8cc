"""Change points, by the likelihood ratio of Appel and Brandt.

One autoregressive model of the interval around a frame is compared with separate models of each side.
Real EEG is never stationary, so the ratio is normalised by the ratios within each side, or by the
channel's typical one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from jaxeeg.analysis.changes.scoring import FRAMES_PER_SECOND, compute_median

# The short side resolves close changes, and the long one detects weak changes.
SIDE_FRAMES = 4 * FRAMES_PER_SECOND, 8 * FRAMES_PER_SECOND
MIN_SEPARATION_FRAMES = 14
MAX_CHANNELS = 8  # used to locate a change
_ORDER = 8
_THRESHOLD = 5.5  # times the ratio that chance gives
_SHARPNESS = 2.0  # of the soft maximum of the evidence over channels
_CHUNK_FRAMES = 4096
# How far `locate_change` may move a change, and what its models exclude on each side of it.
_MAX_SHIFT_FRAMES, _MARGIN_FRAMES = 2 * FRAMES_PER_SECOND, 2


def compute_likelihood_ratios(
    signal: np.ndarray, frame_size: int, sides: Sequence[int]
) -> np.ndarray:
    """Return twice the log-likelihood ratio per degree of freedom, as (1 + sides, frames).

    It is about 1 by chance. The first row is for half of the shortest side. Frames have `frame_size`
    samples, and are NaN where a side is mostly bad.
    """
    sides, frame_count = (sides[0] // 2, *sides), -(-len(signal) // frame_size)
    half_width = sides[-1]
    padded = np.pad(
        signal,
        (half_width * frame_size + _ORDER, (half_width + 1) * frame_size),
        constant_values=np.nan,
    )
    ratios = np.empty((len(sides), frame_count), np.float32)
    for first in range(0, frame_count, _CHUNK_FRAMES):
        chunk_length = min(_CHUNK_FRAMES, frame_count - first)
        rows, is_complete = _create_regression_rows(
            padded[
                first * frame_size : (first + chunk_length + 2 * half_width) * frame_size + _ORDER
            ]
        )
        rows = rows.reshape(-1, frame_size, _ORDER + 1)
        sums, counts = (
            np.cumsum(np.concatenate([0 * array[:1], array]), axis=0)
            for array in (rows.mT @ rows, is_complete.reshape(-1, frame_size).sum(axis=1))
        )
        costs = {
            width: _compute_window_costs(sums, counts, width) for width in (*sides, 2 * half_width)
        }
        for row, side in zip(ratios, sides, strict=True):
            (cost, sample_counts), joint_cost = costs[side], costs[2 * side][0]
            before, after = (
                slice(half_width - side, half_width - side + chunk_length),
                slice(half_width, half_width + chunk_length),
            )
            has_enough_samples = np.minimum(sample_counts[before], sample_counts[after]) >= max(
                side * frame_size / 3, 5 * _ORDER
            )
            gain = joint_cost[before] - cost[before] - cost[after]
            row[first : first + chunk_length] = np.where(
                has_enough_samples, gain / (_ORDER + 1), np.nan
            )
    return ratios


def estimate_nonstationarity(shortest_ratios: np.ndarray) -> np.ndarray:
    """Return the squared median, at least 1, of the first row of the likelihood ratios (..., frames).

    It is squared because the ratios of real EEG have long tails.
    """
    return np.fmax(compute_median(shortest_ratios, -1), 1) ** 2


def compute_evidence(
    ratios: np.ndarray, sides: Sequence[int], nonstationarity: float
) -> np.ndarray:
    """Return one channel's normalised likelihood ratios, as (sides, frames)."""
    rows = []
    for half_side_ratios, side_ratios, side in zip(ratios, ratios[1:], sides, strict=False):
        padded = np.pad(np.nan_to_num(half_side_ratios, nan=1), side // 2, constant_values=1)
        within = (padded[:-side] + padded[side:]) / 2
        rows.append(np.nan_to_num(side_ratios) / np.maximum(within / 1.5, nonstationarity))
    return np.array(rows)


def find_evidence_peaks(
    evidence: np.ndarray, sides: Sequence[int]
) -> list[tuple[int, int, float, int]]:
    """Return each change's frame, side, evidence and leading channel. `evidence` is (channels, sides, frames)."""
    max_evidence = evidence.max(axis=0)
    joint = (
        max_evidence
        + np.log(sum(np.exp(_SHARPNESS * (row - max_evidence)) for row in evidence) / len(evidence))
        / _SHARPNESS
    )
    peaks, is_change = [], np.zeros(joint.shape[1], bool)
    for side_index, (row, side) in enumerate(zip(joint, sides, strict=True)):
        radius = max(MIN_SEPARATION_FRAMES, side - 2)
        peak_frames = np.flatnonzero(
            (row == ndimage.maximum_filter1d(row, 2 * radius + 1)) & (row > _THRESHOLD)
        )
        peak_frames = peak_frames[~ndimage.maximum_filter1d(is_change, 2 * side + 1)[peak_frames]]
        peaks += [
            (int(frame), side, float(row[frame]), int(evidence[:, side_index, frame].argmax()))
            for frame in peak_frames
        ]
        is_change[peak_frames] = True
    return sorted(peaks)


def select_leading_channels(evidence: np.ndarray) -> list[int]:
    """Return the indices of up to MAX_CHANNELS channels with at least half of the largest `evidence`,
    largest first.
    """
    return [
        int(row)
        for row in np.argsort(-evidence)[:MAX_CHANNELS]
        if evidence[row] >= evidence.max() / 2
    ]


def locate_change(
    signals: Sequence[np.ndarray], frame: int, frame_size: int, side: int = SIDE_FRAMES[0]
) -> int:
    """Return the sample index of the change near `frame`: the posterior median, given a model of each side."""
    sample_index, half_width = frame * frame_size, _MAX_SHIFT_FRAMES * frame_size
    low, high = (
        max(sample_index - half_width, _ORDER),
        min(sample_index + half_width, len(signals[0])),
    )
    gains = np.zeros(max(high - low, 0))
    sides = (
        (sample_index - side * frame_size, sample_index - _MARGIN_FRAMES * frame_size),
        (sample_index + _MARGIN_FRAMES * frame_size, sample_index + side * frame_size),
    )
    for signal in signals if len(gains) else ():
        models = [_fit_ar_model(signal[max(start, 0) : max(stop, 0)]) for start, stop in sides]
        if models[0] and models[1]:
            rows, is_complete = _create_regression_rows(signal[low - _ORDER : high])
            before, after = (
                np.log(variance) + (rows @ taps) ** 2 / variance
                for taps, variance in filter(None, models)
            )
            gains += np.where(is_complete, after - before, 0) / 2
    if not gains.any():
        return min(sample_index, len(signals[0]))
    cumulative_posterior = np.cumsum(
        np.exp((log_likelihoods := np.cumsum(gains)) - log_likelihoods.max())
    )
    return low + 1 + int(np.searchsorted(cumulative_posterior, cumulative_posterior[-1] / 2))


def _create_regression_rows(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of the past samples followed by the current one, and the mask of complete rows. Others are 0."""
    rows = sliding_window_view(signal.astype(float), _ORDER + 1)
    is_complete = np.asarray(sliding_window_view(np.isfinite(signal), _ORDER + 1).all(axis=1))
    return np.where(is_complete[:, None], rows, 0), is_complete


def _regularise_in_place(sums: np.ndarray) -> np.ndarray:
    """Return `sums` with a little white noise on its diagonal, which a filtered signal or a pure tone lacks."""
    diagonal = np.einsum("...ii->...i", sums)
    diagonal += 1e-6 * diagonal.mean(axis=-1, keepdims=True)
    return sums


def _compute_window_costs(
    sums: np.ndarray, counts: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return n log σ² of the best model, and the sample count n, for each window of `width` frames."""
    window_sums, sample_counts = (
        _regularise_in_place(sums[width:] - sums[:-width]),
        counts[width:] - counts[:-width],
    )
    # The rounding error of a difference of cumulative sums grows with the sums.
    np.einsum("...ii->...i", window_sums)[:] += 1e-13 * sums[-1, -1, -1] + 1e-100
    return sample_counts * np.log(
        np.linalg.cholesky(window_sums)[:, -1, -1] ** 2 / np.maximum(sample_counts, 1)
    ), sample_counts


def _fit_ar_model(signal: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the prediction error filter's taps and the error variance, or None with too little signal."""
    if len(signal) <= _ORDER:
        return None
    rows, is_complete = _create_regression_rows(signal)
    if is_complete.sum() < 5 * _ORDER or not rows.any():
        return None
    taps = np.linalg.solve(_regularise_in_place(rows.T @ rows), np.eye(_ORDER + 1)[-1])
    return taps / taps[-1], 1 / (taps[-1] * is_complete.sum())
