"""Minimises many independent scalar functions, starting from their losses on a grid.

The grid gives the initial point and the curvature, so one or two gradient steps suffice. Unlike in
`minimize`, a row that has converged costs nothing more.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MAX_STEPS = 30
_TOLERANCE = 2e-5  # of the loss
_EXTRAPOLATION_STEP = 2.0  # beyond the curve's end, where the loss levels off


class ScalarMinima(NamedTuple):
    places: np.ndarray
    least: np.ndarray
    losses: np.ndarray  # (rows, steps): at the curve's best point and after each step; then NaN
    converged: np.ndarray


def minimise_rows(
    compute_loss_and_gradient: Callable[[np.ndarray, np.ndarray], np.ndarray],
    grid: np.ndarray,
    curves: np.ndarray,
) -> ScalarMinima:
    """Take Newton steps with a secant estimate of the curvature, within a bracket of the minimum.

    Args:
        compute_loss_and_gradient: Takes row indices and a position for each, and gives (rows, 2).
        grid: Evenly spaced and rising.
        curves: (rows, grid): the losses there, infinite where a filter diverged.
    """
    count, step, nearest = len(curves), grid[1] - grid[0], curves.argmin(axis=1)
    middle, min_losses = np.clip(nearest, 1, len(grid) - 2), curves.min(axis=1)
    before, centre, after = (curves[np.arange(count), middle + offset] for offset in (-1, 0, 1))
    best, losses = grid[nearest], np.full((count, _MAX_STEPS + 1), np.nan)
    low = np.where(nearest > 0, best - step, -np.inf)
    high = np.where(nearest < len(grid) - 1, best + step, np.inf)
    last, last_gradient = np.full((2, count), np.nan)
    converged, active, losses[:, 0] = np.zeros(count, bool), np.arange(count), min_losses
    with np.errstate(all="ignore"):
        curvature = np.nan_to_num(
            (before + after - 2 * centre) / step**2, nan=0, posinf=0, neginf=0
        )
        is_interior = middle == nearest
        position = best + np.where(
            is_interior & (curvature > 0), (before - after) / (2 * step * curvature), 0
        )
        curvature = np.where(
            is_interior, curvature, np.maximum(curvature, 0) / 4
        )  # a curve flattens towards its end
        for step_index in range(1, _MAX_STEPS + 1):
            loss, gradient = np.full((2, count), np.nan)
            loss[active], gradient[active] = compute_loss_and_gradient(active, position[active]).T
            is_finite = np.isfinite(loss) & np.isfinite(gradient)
            has_improved = is_finite & (loss < min_losses)
            is_minimum_above = np.where(
                is_finite & (loss < min_losses + _TOLERANCE), gradient < 0, position < best
            )
            low, high = (
                np.where(is_minimum_above, position, low),
                np.where(is_minimum_above, high, position),
            )
            best, min_losses = (
                np.where(has_improved, position, best),
                np.fmin(np.where(is_finite, loss, np.nan), min_losses),
            )
            losses[active, step_index] = min_losses[active]

            secant = (gradient - last_gradient) / (position - last)
            curvature, last, last_gradient = (
                np.where(secant > 0, secant, curvature),
                position,
                gradient,
            )
            is_unbracketed = np.isinf(high - low) & ~(curvature > 4 * abs(gradient))
            newton = position - gradient / curvature
            is_bracketed = (newton > low) & (newton < high)
            gain = np.abs(gradient * np.where(is_bracketed, (newton - position) / 2, high - low))
            gain = np.where(is_unbracketed, abs(gradient) / 2, gain)
            done = (is_finite & (loss + gain <= min_losses + _TOLERANCE)) | (high - low < 1e-3)
            converged[active] = (done & np.isfinite(min_losses))[active]
            position = np.where(is_bracketed, newton, (low + high) / 2)
            position = np.where(
                is_unbracketed,
                np.where(np.isinf(high), low + _EXTRAPOLATION_STEP, high - _EXTRAPOLATION_STEP),
                position,
            )
            if not len(active := active[~done[active]]):
                break
    return ScalarMinima(best, min_losses, losses, converged)
