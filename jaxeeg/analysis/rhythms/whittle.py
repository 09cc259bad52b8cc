"""The Whittle likelihood of oscillators plus an aperiodic component, from a mean periodogram.

An oscillator's expected periodogram is computed from its autocovariance times the taper's, so spectral
leakage does not widen the fitted peaks.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, optimize, special

from jaxeeg.analysis.rhythms.periodogram import MIN_FREQUENCY as MIN_FREQUENCY
from jaxeeg.analysis.rhythms.periodogram import Periodogram as Periodogram
from jaxeeg.analysis.rhythms.periodogram import compute_periodogram as compute_periodogram
from jaxeeg.analysis.rhythms.shape import compute_envelope, compute_log_skew
from jaxeeg.spectral.aperiodic import LN10, compute_log_power_law

# Hz. A pure tone has no width, and the flanks of any imposed width would bias its power downwards.
MIN_BANDWIDTH, MAX_BANDWIDTH = 1e-7, 10.0
_MAX_EXPONENT = 3.5
# Bounds on the order of a known filter's roll-off, and of a hidden filter: one whose order is too low for
# passband detection.
_KNOWN_FILTER_ORDERS, _HIDDEN_HIGH_PASS_ORDERS, _HIDDEN_LOW_PASS_ORDERS = (
    (2.0, 60.0),
    (1.9, 2.1),
    (-8.0, -2.0),
)
_MAX_CORNER_RATIO = 1.4  # by which a known filter's corner may lie inside the passband
HIDDEN_CORNER_LIMIT = 6.0  # Hz: a hidden high-pass has its corner below this, and a low-pass above
# Nats for each dB by which the peaks raise the spectrum on average. Their flanks could fit the
# aperiodic component about as well, and the peaks would then seem far more prominent than the spectrum shows.
_PEAK_PENALTY = 1.0
_BOUNDARY_MARGIN = 0.1
_DIFFERENCE_STEP = 1e-6


class Fit(NamedTuple):
    """The model: an aperiodic component level / (1 + (f / knee)^exponent), a white noise floor, and oscillators.

    Each row of `shoulders` is the roll-off of an earlier filter, and multiplies the sum of these three
    components by a gain of 1 / (1 + (corner / f)^order).
    """

    background: np.ndarray  # the logs of level and knee, the exponent, and the log of floor
    # (oscillators, 6): frequency, the logs of bandwidth and power, steepness, flatness and skew. Where
    # the last three are 0, they are fixed.
    peaks: np.ndarray
    loss: float = np.inf  # the negative log-likelihood
    # (filters, 2): the log of the corner frequency, and the order, which is negative for a low-pass
    shoulders: np.ndarray = np.empty((0, 2))

    def ravel_parameters(self) -> np.ndarray:
        return np.r_[self.background, self.shoulders.ravel(), self.peaks.ravel()]

    def replace_parameters(self, parameters: np.ndarray, loss: float = np.inf) -> "Fit":
        background, shoulders, peaks = np.split(parameters, [4, 4 + self.shoulders.size])
        return Fit(background, peaks.reshape(-1, 6), loss, shoulders.reshape(-1, 2))

    def get_free_mask(self) -> np.ndarray:
        """Return a mask of the raveled parameters that are fitted."""
        peaks = self.peaks[:, 3:].any(axis=1, keepdims=True) | (np.arange(6) < 3)
        return np.r_[np.ones(4 + self.shoulders.size, bool), peaks.ravel()]

    def compute_filter_gains(self, freqs: np.ndarray) -> np.ndarray:
        """Return each filter's power gain, as (shoulders, freqs)."""
        corners, orders = self.shoulders.T[..., None]
        return special.expit(orders * (np.log(np.maximum(np.abs(freqs), 1e-9)) - corners))


def compute_background_density(background: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    return _compute_knee_density(background, np.maximum(np.abs(freqs), 1e-9)) + np.exp(
        background[3]
    )


def _compute_knee_density(background: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    level, knee, exponent, _ = background
    return np.exp(
        LN10
        * compute_log_power_law(freqs, (level + exponent * knee) / LN10, exponent, np.exp(knee))
    )


def compute_expected_periodogram(fit: Fit, data: Periodogram) -> tuple[np.ndarray, np.ndarray]:
    """Return the components (1 + oscillators, freqs), aperiodic first, and their sum's Jacobian (free
    parameters, freqs).
    """
    level, knee, exponent, floor = fit.background
    log_frequency_ratio = np.log(data.freqs) - knee
    knee_density = _compute_knee_density(fit.background, data.freqs)
    knee_derivative, floor_density = (
        knee_density * (1 - knee_density / np.exp(level)),
        np.full_like(knee_density, np.exp(floor)),
    )
    jacobian = np.array(
        [
            knee_density,
            exponent * knee_derivative,
            -log_frequency_ratio * knee_derivative,
            floor_density,
        ]
    )
    peaks = [_compute_peak_jacobian(peak, data) for peak in fit.peaks]
    components = np.array(
        [jacobian[0] + floor_density, *(np.maximum(peak_jacobian[2], 0) for peak_jacobian in peaks)]
    )

    gains, total = fit.compute_filter_gains(data.freqs), components.sum(axis=0)
    shoulders = [
        np.array([np.full_like(total, -order), np.log(data.freqs) - corner]) * (1 - gain) * total
        for (corner, order), gain in zip(fit.shoulders, gains, strict=True)
    ]
    gain = gains.prod(axis=0)
    return gain * components, gain * np.concatenate([jacobian, *shoulders, *peaks])


def _compute_peak_jacobian(peak: np.ndarray, data: Periodogram) -> np.ndarray:
    """Return the derivatives (free parameters, freqs) of one peak's density. Row 2, for log power, equals
    the density.
    """
    (centre, width, power), shape = peak[:3], peak[3:5]
    lags = np.arange(len(data.lag_window)) / data.fs
    cycles, angles = np.exp(width) * lags, 2 * np.pi * centre * lags
    peak_envelope = compute_envelope(cycles, *shape)
    perturbed = [compute_envelope(cycles * (1 - _DIFFERENCE_STEP), *shape)]
    perturbed += [
        compute_envelope(cycles, *(shape - step))
        for step in _DIFFERENCE_STEP * np.eye(2)
        if shape.any()
    ]
    width_derivative, *shape_derivatives = (
        (peak_envelope - np.array(perturbed)) / _DIFFERENCE_STEP * np.cos(angles)
    )
    series = np.array(
        [
            -2 * np.pi * lags * peak_envelope * np.sin(angles),
            width_derivative,
            peak_envelope * np.cos(angles),
            *shape_derivatives,
        ]
    )
    series *= np.exp(power) * data.lag_window
    jacobian = (2 * fft.rfft(series).real[:, data.bins] - series[:, :1]) * 2 / data.fs
    if not shape.any():
        return jacobian
    log_skews = compute_log_skew(peak - _DIFFERENCE_STEP * np.eye(7, 6, -1), data.freqs)
    skewed_jacobian = (log_skews[0] - log_skews[1:]) / _DIFFERENCE_STEP * jacobian[2]
    skewed_jacobian[:5] += jacobian
    return np.exp(log_skews[0]) * skewed_jacobian


def refine_fit(start: Fit, data: Periodogram) -> Fit:
    """Fit from `start` by least squares on the deviance residuals, whose squares sum to twice the loss.

    One extra residual penalises the peaks' size, so that the aperiodic component explains all that it can.
    """
    mean, is_free, parameters = data.mean, start.get_free_mask(), start.ravel_parameters()
    (low, high), penalty_weight = (
        _compute_bounds(start, data)[is_free].T,
        _PEAK_PENALTY * 10 / np.log(10) / data.weight,
    )
    cache: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def compute_residuals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := values.tobytes()) not in cache:
            parameters[is_free] = values
            components, jacobian = compute_expected_periodogram(
                start.replace_parameters(parameters), data
            )
            excess = np.maximum(mean / (total := components.sum(axis=0)), 1e-15) - 1
            residuals = np.sign(excess) * np.sqrt(2 * np.maximum(excess - np.log1p(excess), 0))
            gains = np.divide(
                excess, residuals, out=np.ones_like(excess), where=np.abs(excess) > 1e-5
            )
            penalty_residual = np.sqrt(
                2 * penalty_weight * np.log(total / components[0]).mean() + 1e-12
            )
            penalty_gradient = (jacobian / total).mean(axis=1)
            penalty_gradient[:4] -= (jacobian[:4] / components[0]).mean(axis=1)
            penalty_gradient[4 : 4 + start.shoulders.size] = 0
            cache.clear()
            cache[key] = (
                np.r_[residuals, penalty_residual],
                np.c_[
                    -jacobian * gains / total, penalty_weight * penalty_gradient / penalty_residual
                ].T,
            )
        return cache[key]

    solution = optimize.least_squares(
        lambda values: compute_residuals(values)[0],
        np.clip(parameters[is_free], low + 1e-6, high - 1e-6),
        lambda values: compute_residuals(values)[1],
        (low, high),
        ftol=1e-5,
        max_nfev=60,
    )
    parameters[is_free] = solution.x
    return start.replace_parameters(parameters, data.weight * np.sum(solution.fun[:-1] ** 2) / 2)


def _compute_bounds(fit: Fit, data: Periodogram) -> np.ndarray:
    """Return the lower and upper bound of each raveled parameter, as (parameters, 2)."""
    log_level_bounds = np.log(data.mean.min()) - 12, np.log(data.mean.max()) + 25
    bottom, top = data.freqs[[0, -1]]
    rows: list[Any] = [
        log_level_bounds,
        np.log([0.02, 2 * top]),
        (0, _MAX_EXPONENT),
        log_level_bounds,
    ]
    for order in fit.shoulders[:, 1]:
        if order > 0:
            is_known_filter = data.has_filter_edges()[0]
            corners = (
                bottom / 4,
                bottom * _MAX_CORNER_RATIO if is_known_filter else HIDDEN_CORNER_LIMIT,
            )
            rows += [
                np.log(corners),
                _KNOWN_FILTER_ORDERS if is_known_filter else _HIDDEN_HIGH_PASS_ORDERS,
            ]
        else:
            is_known_filter = data.has_filter_edges()[1]
            corners = (
                top / _MAX_CORNER_RATIO if is_known_filter else min(HIDDEN_CORNER_LIMIT, top),
                top * 4,
            )
            rows += [
                np.log(corners),
                -np.flip(_KNOWN_FILTER_ORDERS) if is_known_filter else _HIDDEN_LOW_PASS_ORDERS,
            ]
    peak = [
        (bottom, top),
        np.log([MIN_BANDWIDTH, MAX_BANDWIDTH]),
        log_level_bounds,
        *[(1e-3, 1)] * 3,
    ]
    return np.array(rows + peak * len(fit.peaks))


def estimate_peak_errors(fit: Fit, data: Periodogram) -> np.ndarray:
    """Return the standard errors of frequency, log bandwidth and log power, as (oscillators, 3).

    Each is the larger of two estimates: from the Fisher information, and from the fit's variation
    between parts of the recording, which matters for an intermittent rhythm.
    """
    components, jacobian = compute_expected_periodogram(fit, data)
    total, count = components.sum(axis=0), len(data.groups)
    # A shape parameter at a bound is treated as fixed.
    margins = np.abs(_compute_bounds(fit, data) - fit.ravel_parameters()[:, None]).min(axis=1)
    is_shape = np.r_[
        np.zeros(len(margins) - fit.peaks.size), np.tile(np.arange(6) > 2, len(fit.peaks))
    ]
    is_free = fit.get_free_mask() & ~((is_shape > 0) & (margins < _BOUNDARY_MARGIN))
    jacobian = jacobian[is_free[fit.get_free_mask()]]
    norms = np.linalg.norm(jacobian / total, axis=1, keepdims=True) + 1e-300
    scores = jacobian / total / norms
    inverse = np.linalg.pinv(scores @ scores.T, 1e-10, hermitian=True)
    group_deviations = (data.groups / total - 1) @ scores.T @ inverse
    variances = np.maximum(
        np.diag(inverse) / data.weight, group_deviations.var(axis=0, ddof=1) / count
    )
    errors = np.zeros(len(fit.ravel_parameters()))
    errors[is_free] = np.sqrt(variances) / norms[:, 0]
    return fit.replace_parameters(errors).peaks[:, :3]
