"""The time-varying noise covariance, estimated by kernel means of the errors' products.

Each kernel's width is selected by leave-one-block-out cross-validation.
"""

from collections.abc import Callable

import numpy as np
from scipy import interpolate
from scipy import signal as dsp

_MIN_ERRORS_PER_WIDTH = 20
_MIN_VARIANCE = 1e-12  # relative to a channel's variance


def estimate_variances(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the noise variances from each block's sums of squared errors. Both are (blocks, channels)."""

    def compute_deviance(means: np.ndarray) -> np.ndarray:
        means = np.maximum(means, _MIN_VARIANCE)
        return (squares / means + counts[:, None] * np.log(means)).sum(axis=0)

    return np.maximum(_compute_local_means(squares, counts, compute_deviance), _MIN_VARIANCE)


def estimate_correlations(
    products: np.ndarray, counts: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the noise correlations from the errors' `products`. Both are (blocks, channels, channels).

    All pairs share one kernel width, which keeps the matrices positive semidefinite.
    """
    scaled = (products / compute_outer_product(np.sqrt(variances))).reshape(len(counts), -1)

    def compute_distance(means: np.ndarray) -> np.ndarray:
        return np.full(means.shape[1], (means * (counts[:, None] * means - 2 * scaled)).sum())

    means = _compute_local_means(scaled, counts, compute_distance).reshape(products.shape)
    return means / compute_outer_product(
        np.sqrt(np.maximum(np.diagonal(means, axis1=1, axis2=2), _MIN_VARIANCE))
    )


def compute_outer_product(values: np.ndarray) -> np.ndarray:
    return values[..., :, None] * values[..., None, :]


def _compute_local_means(
    sums: np.ndarray, counts: np.ndarray, loss: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return Gaussian-kernel means, (blocks, columns), at the width with each column's lowest held-out `loss`.

    Empty blocks are interpolated.
    """
    global_mean, lags = sums.sum(axis=0) / counts.sum(), np.arange(1 - len(counts), len(counts))
    best = np.tile(global_mean, (len(counts), 1))
    min_loss = loss((sums.sum(axis=0) - sums + global_mean) / (counts.sum() - counts + 1)[:, None])
    width = max(_MIN_ERRORS_PER_WIDTH / np.median(counts[counts > 0]), 1) / 2
    while width < len(counts) / 2:
        kernel = np.exp(-0.5 * (lags / width) ** 2)[:, None]
        local_sums = dsp.fftconvolve(np.c_[sums, counts], kernel, "same", axes=0)
        # A small weight on the global mean keeps an isolated block's prediction finite.
        total, weight = local_sums[:, :-1] + 1e-4 * global_mean, local_sums[:, -1:] + 1e-4
        width_loss = loss((total - sums) / (weight - counts[:, None]))
        best, min_loss = (
            np.where(width_loss < min_loss, total / weight, best),
            np.minimum(width_loss, min_loss),
        )
        width *= 2
    blocks, is_nonempty = np.arange(len(counts)), counts > 0
    return interpolate.make_interp_spline(
        blocks[is_nonempty], best[is_nonempty], min(is_nonempty.sum() - 1, 1)
    )(np.clip(blocks, *blocks[is_nonempty][[0, -1]]))
