"""The constant part of a channel's aperiodic component: a white noise floor, and curvature.

Both are fitted to the mean log spectrum by stepwise selection, in competition with Gaussian peaks.
A term stays only if its log-likelihood gain exceeds its penalty, so a power law gets neither.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxeeg.analysis.aperiodic.model import compute_max_bandwidth
from jaxeeg.preprocessing.periodograms import EFFECTIVE_SAMPLE_FRACTION
from jaxeeg.spectral.aperiodic import LN10, compute_log_peak, compute_log_power_law, fit_power_law

_FLOOR_PENALTY, _CORNER_PENALTY, _PEAK_PENALTY = 5.0, 2.5, 6.0  # nats
_KNEE_PENALTY = 0.3  # of a corner, if the caller has said that there is a knee
_MAX_TERMS, _FLOOR_ITERATIONS = 8, 4
_MIN_FLOOR_FRACTION = 0.1  # of the initial estimate: a floor that falls below it is absent
_CORNER_COUNT = 20
_BANDWIDTHS = np.array([1.5, 2.3, 3.5, 5.3, 8.0, 12.0])  # Hz, at a spacing of 1 Hz
_LOG_VARIANCE = float(special.polygamma(1, 1)) / (
    1.25 * EFFECTIVE_SAMPLE_FRACTION
)  # logs are less correlated
_MODEL_ERROR = 0.05  # SD in ln power, which no length of recording averages away
_PEAK_ERROR = 0.1  # of a peak's height, as real peaks are not Gaussian


class MeanSpectrum(NamedTuple):
    freqs: np.ndarray
    log_density: np.ndarray  # the mean of ln periodogram, corrected for its bias
    window_count: int
    spacing: float  # Hz


class Shape(NamedTuple):
    """The aperiodic density is 10^(compute_log_power_law(freqs, *parameters) + curvature) + noise_floor."""

    noise_floor: float  # a density; 0 if there is none
    curvature: np.ndarray  # (freqs,) in log₁₀; the residual of the power law's fit
    parameters: np.ndarray  # of the power law: offset, exponent and any knee, over all times


class _StaticFit(NamedTuple):
    cost: float  # penalised negative log-likelihood
    noise_floor: float
    log_law: np.ndarray  # ln of the aperiodic density without the floor


def estimate_noise_floor(spectrum: MeanSpectrum) -> float:
    """Return the white floor's density, or 0 if the evidence for one is under its penalty."""
    initial_floor = float(np.exp(np.quantile(spectrum.log_density, 0.05))) / 2
    # A corner can trade against the floor and stall the iteration, so there is also a fit without any.
    fits = (
        _fit_static_model(spectrum, initial_floor, fit_floor=True, corner_penalty=penalty)
        for penalty in (np.inf, _CORNER_PENALTY)
    )
    with_floor = min(fits, key=lambda fit: fit.cost)
    if not with_floor.noise_floor:
        return 0.0
    without_floor = _fit_static_model(spectrum, 0.0, fit_floor=False)
    return with_floor.noise_floor if with_floor.cost + _FLOOR_PENALTY < without_floor.cost else 0.0


def fit_shape(
    spectrum: MeanSpectrum, noise_floor: float, with_knee: bool, freqs: np.ndarray
) -> Shape:
    """Split the density above a known floor into the nearest power law and the curvature at `freqs`."""
    penalty = _KNEE_PENALTY if with_knee else _CORNER_PENALTY
    log_law = _fit_static_model(
        spectrum, noise_floor, fit_floor=False, corner_penalty=penalty
    ).log_law
    weights, log10_law = 1 / (1 + noise_floor * np.exp(-log_law)), log_law / LN10
    parameters = np.array(fit_power_law(spectrum.freqs, log10_law, weights**2))
    if with_knee:
        low, high = spectrum.freqs[[0, -1]]
        parameters = optimize.least_squares(
            lambda values: weights * (compute_log_power_law(spectrum.freqs, *values) - log10_law),
            [parameters[0], np.clip(parameters[1], 0.6, 9), low],
            bounds=([-np.inf, 0.5, low / 4], [np.inf, 10, max(high / 2, 2 * low)]),
            ftol=1e-4,
        ).x
    curvature = log10_law - compute_log_power_law(spectrum.freqs, *parameters)
    return Shape(noise_floor, np.interp(freqs, spectrum.freqs, curvature), parameters)


def _fit_static_model(
    spectrum: MeanSpectrum,
    noise_floor: float,
    fit_floor: bool,
    corner_penalty: float = _CORNER_PENALTY,
) -> _StaticFit:
    """Gauss–Newton steps on ln(law + floor) + peaks, with the terms selected again at each step.

    The law is a power law times low-pass responses of first or second order, each raised to a positive power.
    It is therefore concave on log-log axes, like a knee or an amplifier's roll-off.
    """
    freqs, observed, window_count, spacing = spectrum
    relative = freqs / np.geomspace(freqs[0], freqs[-1], _CORNER_COUNT)[:, None]
    corners = -np.log1p(np.vstack([relative**2, relative**4]))
    centres, bandwidths = np.meshgrid(freqs[1:-1], _BANDWIDTHS * spacing**0.5)
    # A peak that has not fallen by the top of the range could replace the floor.
    limits = np.minimum(compute_max_bandwidth(centres, freqs[0], freqs[-1]), freqs[-1] - centres)
    allowed = bandwidths <= np.maximum(limits, bandwidths.min())
    peaks = compute_log_peak(freqs, 1.0, centres[allowed, None], bandwidths[allowed, None])
    penalties = np.repeat([corner_penalty, _PEAK_PENALTY], [len(corners), len(peaks)])
    line = np.array([np.ones_like(freqs), np.log(freqs)])

    excess = np.log(np.maximum(np.exp(observed) - noise_floor, np.exp(observed) / 5))
    log_law = np.linalg.lstsq(line.T, excess)[0] @ line
    background = np.exp(log_law) + noise_floor
    variance = np.full(len(freqs), _LOG_VARIANCE / window_count + _MODEL_ERROR**2)
    weights, fits, min_floor = variance**-0.5, [], _MIN_FLOOR_FRACTION * noise_floor
    selected: list[int] = []
    for _ in range(_FLOOR_ITERATIONS if noise_floor else 2):
        fraction = 1 - noise_floor / background
        target = observed - np.log(background) + fraction * log_law
        fixed = np.vstack([line * fraction, 1 - fraction])[: 2 + fit_floor]
        candidates = np.vstack([corners * fraction, peaks])
        selected = _select_terms(
            target * weights, fixed * weights, candidates * weights, penalties, selected
        )
        design = np.vstack([fixed, candidates[selected]]) * weights
        solution, sizes = np.linalg.lstsq(design.T, target * weights)[0], np.zeros(len(candidates))
        sizes[selected] = solution[len(fixed) :]
        log_law = np.clip(
            solution[:2] @ line + sizes[: len(corners)] @ corners,
            observed.min() - 30,
            observed.max() + 30,
        )
        if fit_floor:
            noise_floor *= float(np.clip(1 + solution[2], 0.2, 3))
        background, log_peaks = np.exp(log_law) + noise_floor, sizes[len(corners) :] @ peaks
        weights = (variance + (_PEAK_ERROR * log_peaks) ** 2) ** -0.5
        residuals = (observed - np.log(background) - log_peaks) * weights
        cost = residuals @ residuals / 2 + penalties[selected].sum()
        if noise_floor < min_floor:
            return _StaticFit(np.inf, 0.0, log_law)
        fits.append(_StaticFit(cost, noise_floor, log_law))
    return min(fits, key=lambda fit: fit.cost)


def _select_terms(
    target: np.ndarray,
    fixed: np.ndarray,
    candidates: np.ndarray,
    penalties: np.ndarray,
    selected: list[int],
) -> list[int]:
    """Return the rows of `candidates` that, with positive coefficients, reduce the penalised squared error.

    The rows of `fixed` are always in the model. The search starts from `selected`, and before each
    addition every term may be replaced or dropped.
    """
    basis = np.linalg.qr(fixed.T)[0]
    candidates = candidates - candidates @ basis @ basis.T
    products, norms = candidates @ target, np.square(candidates).sum(axis=1)

    def add_best_term(selected: list[int]) -> list[int]:
        overlaps = candidates[selected] @ candidates.T
        inverse = np.linalg.inv(overlaps[:, selected])
        projections, sizes = inverse @ overlaps, inverse @ products[selected]
        remaining = norms - (overlaps * projections).sum(axis=0)
        added = (products - sizes @ overlaps) / np.maximum(remaining, 1e-12)
        feasible = (remaining > 1e-4 * norms + 1e-9) & (added > 0)
        feasible &= (sizes[:, None] > projections * added).all(axis=0)
        gains = np.where(feasible, added**2 * remaining / 2 - penalties, 0)
        return [*selected, int(gains.argmax())] if gains.max() > 0 else selected

    for _ in range(_MAX_TERMS + 1):
        for _ in range(len(selected)):
            selected = add_best_term(selected[1:])
        if len(selected) == _MAX_TERMS or (extended := add_best_term(selected)) == selected:
            break
        selected = extended
    return selected
