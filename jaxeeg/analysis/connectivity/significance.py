"""Sign-flip tests of which connections exist, and which differ between conditions.

The tests do not use the tuned model, which has already selected its connections from these data. They
fit constant models by least squares to up to 16 windows, and test those singly, summed in fours, and
all summed. One fit to the whole interval would mistake changes in true connections for further
connections.

Each estimate is a sum of contributions from independent groups of rows: trials, sets of trials, or
chunks of a few long ones. Overlapping trials are not independent, so their groups are consecutive
intervals of the recording instead: a sample then has the same sign in every trial that contains it.

Under the null hypothesis each contribution's sign is equally likely. Comparing with the maximum
statistic of each sign pattern corrects p for all connections, bands and window lengths (Westfall and
Young, 1993).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeeg.analysis.connectivity.overlap import index_samples
from jaxeeg.analysis.connectivity.sums import (
    LaggedSums,
    build_error_weights,
    find_complete_rows,
    invert_gram,
)

FLIP_COUNT, GROUP_COUNT = 1000, 64
MIN_ROWS = 5  # for each coefficient of a channel
_MAX_WINDOWS, _POOLED_WINDOWS = 16, 4
_FEW_TRIALS, _MAX_LEVERAGE = 16, 0.9
_MIN_CHUNK_LENGTH = 4  # times the order


class Design(NamedTuple):
    order: int
    angles: np.ndarray  # (bands, frequencies), in radians a sample
    start: int  # the first sample that is tested


class Dependence(NamedTuple):
    """The sources of dependence between trials: overlap, and the removed evoked response."""

    starts: np.ndarray | None = None  # each trial's first sample in the recording
    leverage: float = 0.0  # the fraction of the noise variance removed with the evoked response

    def compute_repetition(self, length: int) -> float:
        """Return how many trials hold a sample, on average, in an interval of `length` samples."""
        if self.starts is None:
            return 1.0
        return float(len(self.starts) * length / (index_samples(self.starts, length).max() + 1))


INDEPENDENT = Dependence()


class _Regression(NamedTuple):
    """A constant vector autoregression, fitted by least squares."""

    inverse: np.ndarray  # of the regressors' Gram matrix
    weights: np.ndarray  # (columns, channels), which give the errors
    error_stds: np.ndarray
    filters: np.ndarray  # (from, order, bands × order): a link's lags to its responses in the bands

    @classmethod
    def from_products(cls, total: np.ndarray, count: float, design: Design) -> "_Regression":
        order, channels = design.order, len(total) // (design.order + 1)
        inverted = invert_gram(total[channels:, channels:])
        weights = build_error_weights(total[:channels, channels:] @ inverted)
        squares = np.maximum((weights * (total @ weights)).sum(axis=0), 1e-14 * total.trace())
        # Each frequency is weighted by its inverse variance.
        source_blocks = np.einsum("kjlj->jkl", inverted.reshape(order, channels, order, channels))
        cosines = np.cos(
            design.angles[..., None, None] * np.subtract.outer(*[np.arange(order)] * 2)
        )
        forms = np.einsum(
            "bfkl,jbf->jbkl", cosines, 1 / np.einsum("bfkl,jkl->jbf", cosines, source_blocks)
        )
        values, vectors = np.linalg.eigh(forms)
        filters = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.mT).swapaxes(
            1, 2
        )
        return cls(
            inverted, weights, np.sqrt(squares / count), filters.reshape(channels, order, -1)
        )

    @property
    def coefficients(self) -> np.ndarray:
        return -self.weights[len(self.error_stds) :]

    def compute_influences(self, products: np.ndarray) -> np.ndarray:
        """Return the first-order effect of each group's `products` on the coefficients: (groups, past, to)."""
        return self.inverse @ (products[:, len(self.error_stds) :] @ self.weights)

    def compute_responses(self, contributions: np.ndarray) -> np.ndarray:
        """Map (groups, past, to) to (groups, bands, to, from, order), whose squares sum to a band's statistic."""
        channels, order, _ = self.filters.shape
        by_source = (
            (contributions / self.error_stds)
            .reshape(-1, order, channels, channels)
            .transpose(2, 0, 3, 1)
        )
        responses = (by_source @ self.filters[:, None]).reshape(
            channels, len(contributions), channels, -1, order
        )
        return responses.transpose(1, 3, 2, 0, 4).astype(np.float32)


def compute_link_p_values(
    trials: np.ndarray, design: Design, dependence: Dependence = INDEPENDENT
) -> tuple[np.ndarray, np.ndarray]:
    """Return two corrected p-values, each as (bands, to, from).

    The first tests Granger's null hypothesis, that the source's past adds nothing in that band. Mixed
    sources reject that too. But their lagged products are symmetric, so time reversal, which transposes
    them, changes nothing (Haufe and others, 2013). The second tests whether the connection is stronger
    forwards in time.
    """
    windows, window_responses = _split_windows(trials, design), []
    groups = _assign_groups(trials.shape, windows, design.order, dependence)
    for start, stop in windows:
        products, counts = LaggedSums.from_groups(
            (trials, start, stop), design.order, groups, GROUP_COUNT
        )
        model = _Regression.from_products(products.sum(axis=0), counts.sum(), design)
        leverage = len(model.inverse) * dependence.compute_repetition(stop - start) / counts.sum()
        contributions = model.compute_influences(products) / np.sqrt(
            1 - min(leverage, _MAX_LEVERAGE)
        )
        contributions += model.coefficients * (counts / counts.sum())[:, None, None]
        window_responses.append(
            (
                model.compute_responses(contributions),
                *_compute_asymmetry(products, counts.sum(), design),
            )
        )
    links, symmetric, perturbations = (
        _pool_windows(responses) for responses in zip(*window_responses, strict=True)
    )
    signs, reversal = _draw_signs(dependence.leverage), []
    for link, perturbation in zip(symmetric, perturbations, strict=True):
        gains = np.einsum("wbijk,wsbijk->sbij", link, perturbation)
        reversal.append(np.tensordot(signs, gains / (np.linalg.norm(gains, axis=0) + 1e-30), 1))
    return _compute_corrected_p(
        [_compute_flipped_power(signs, responses) for responses in links]
    ), _compute_corrected_p(reversal)


def compute_contrast_p_values(
    first_trials: np.ndarray,
    second_trials: np.ndarray,
    design: Design,
    dependence: Dependence = INDEPENDENT,
) -> np.ndarray:
    """Return the corrected p, (bands, to, from), for equal connections in the two sets of trials.

    `dependence` describes `first_trials` followed by `second_trials`.
    """
    trials, window_responses = np.concatenate([first_trials, second_trials]), []
    windows = _split_windows(trials, design)
    groups = _assign_groups(trials.shape, windows, design.order, dependence, split_trials=False)
    for window in windows:
        first, second = (
            LaggedSums.from_groups((condition_trials, *window), design.order, indices, GROUP_COUNT)
            for condition_trials, indices in zip(
                (first_trials, second_trials), np.split(groups, [len(first_trials)]), strict=True
            )
        )
        count = first.counts.sum() + second.counts.sum()
        model = _Regression.from_products(
            (first.products + second.products).sum(axis=0), count, design
        )
        fraction = first.counts.sum() / count
        difference = (1 - fraction) * first.products - fraction * second.products
        window_responses.append(model.compute_responses(model.compute_influences(difference)))
    # The errors are those of a model of both conditions, whose leverage is divided among the groups.
    group_count = max(len(np.unique(groups[:, windows[0][0] : windows[-1][1]])), 2)
    signs = _draw_signs(1 - (1 - dependence.leverage) * (1 - 1 / group_count))
    return _compute_corrected_p(
        [_compute_flipped_power(signs, responses) for responses in _pool_windows(window_responses)]
    )


def _split_windows(trials: np.ndarray, design: Design) -> list[tuple[int, int]]:
    """Return (start, stop) of as many windows as the data support, with equal numbers of complete rows."""
    rows = np.cumsum(find_complete_rows(trials, design.order).sum(axis=0)[design.start :])
    min_window_rows = 2 * MIN_ROWS * trials.shape[1] * design.order + len(trials)
    count = int(np.clip(rows[-1] // min_window_rows, 1, _MAX_WINDOWS))
    edges = design.start + np.searchsorted(rows, np.linspace(0, rows[-1], count + 1), "right")
    return list(itertools.pairwise(np.unique(edges).tolist()))


def _assign_groups(
    shape: tuple[int, ...],
    windows: list[tuple[int, int]],
    order: int,
    dependence: Dependence,
    split_trials: bool = True,
) -> np.ndarray:
    """Return each row's group, as (trials, samples). `split_trials` splits few trials into several groups each."""
    (count, _, length), first, end = shape, windows[0][0], windows[-1][1]
    groups, min_length = np.zeros((count, length), np.int8), _MIN_CHUNK_LENGTH * order
    if dependence.starts is not None and dependence.compute_repetition(end - first) > 1:
        indices = index_samples(dependence.starts, end - first)
        groups[:, first:end] = indices // max(
            (indices.max() + GROUP_COUNT) // GROUP_COUNT, min_length
        )
        return groups
    for window_index, (start, stop) in enumerate(windows):
        chunk_count = max(min(GROUP_COUNT // count, (stop - start) // min_length) * split_trials, 1)
        chunk_index = np.arange(stop - start) * chunk_count // (stop - start)
        # With few trials, the next window takes the next groups, or there would be too few sign patterns.
        chunk_index += window_index * chunk_count * (split_trials and count < _FEW_TRIALS)
        groups[:, start:stop] = (chunk_index * count + np.arange(count)[:, None]) % GROUP_COUNT
    return groups


def _pool_windows(windows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the windows at each time scale: singly, summed in fours, and all summed."""
    sizes = sorted({1, min(_POOLED_WINDOWS, len(windows)), len(windows)})
    return [np.add.reduceat(windows, np.arange(0, len(windows), size)) for size in sizes]


def _compute_asymmetry(
    products: np.ndarray, count: float, design: Design
) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses of the time-symmetric model, and each group's perturbation of them."""
    lags, size = design.order + 1, products.shape[-1]
    blocks = products.reshape(len(products), lags, size // lags, lags, size // lags)
    total = blocks.sum(axis=0)
    model = _Regression.from_products(
        (total + total[::-1, :, ::-1]).reshape(size, size) / 2, count, design
    )
    perturbations = model.compute_influences(
        (blocks - blocks.swapaxes(2, 4)).reshape(products.shape)
    )
    return model.compute_responses(model.coefficients[None])[0], model.compute_responses(
        perturbations
    )


def _draw_signs(leverage: float) -> np.ndarray:
    """Return random sign patterns as (flips, groups). The first is all ones.

    A fit to all groups, such as the evoked response's, correlates the contributions. The variance of
    their sum is then 1 / (1 − leverage) times that of a sum with random signs, so the other patterns
    are scaled to match.
    """
    signs = np.random.default_rng(0).choice(
        np.array([-1, 1], np.float32), (FLIP_COUNT, GROUP_COUNT)
    )
    signs /= np.sqrt(1 - leverage)
    signs[0] = 1
    return signs


def _compute_flipped_power(signs: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return the standardised cube root of the power for each sign pattern, as (flips, bands, to, from).

    A χ²'s cube root is nearly normal, whatever its degrees of freedom (Wilson and Hilferty).
    """
    power = np.zeros((len(signs), *windows.shape[2:-1]), np.float32)
    for responses in windows:
        for component in np.moveaxis(responses, -1, 0):
            power += np.square(flipped := np.tensordot(signs, component, 1), out=flipped)
    roots = np.cbrt(power)
    return (roots - roots.mean(axis=0)) / (roots.std(axis=0) + 1e-30)


def _compute_corrected_p(by_scale: Sequence[np.ndarray]) -> np.ndarray:
    """Return maximum-statistic p-values from each scale's (flips, bands, to, from). The diagonal is not tested."""
    is_diagonal = np.eye(by_scale[0].shape[-1], dtype=bool)
    statistics = np.where(is_diagonal, -np.inf, np.maximum.reduce(by_scale))
    largest = np.sort(statistics.max(axis=(1, 2, 3)))
    # Signs that repeat the data's must count as equal to them, in spite of rounding.
    return 1 - np.searchsorted(largest, statistics[0] - 1e-4) / FLIP_COUNT
