"""90% intervals for the phase and amplitude of a complex number with circular Gaussian errors."""

import functools

import numpy as np
from scipy import special, stats

LEVEL = 0.9
_RATIOS = np.r_[np.arange(0, 4, 0.05), np.geomspace(4, 30, 40)]  # magnitude over standard deviation
_NORMAL_QUANTILE = stats.norm.isf((1 - LEVEL) / 2)


def compute_phase_margin(magnitude: np.ndarray, std: np.ndarray | float) -> np.ndarray:
    """Return the phase interval's half-width in radians. `std` is that of the real and of the imaginary part."""
    ratio = magnitude / (std + 1e-30)
    asymptotic_margin = _NORMAL_QUANTILE / np.maximum(ratio, _RATIOS[-1])
    return np.where(
        ratio > _RATIOS[-1], asymptotic_margin, np.interp(ratio, _RATIOS, _tabulate_phase_margins())
    )


def compute_amplitude_bounds(magnitude: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the amplitude's lower bound, median and upper bound, stacked on a new first axis."""
    ratio = magnitude / (std + 1e-30)
    return np.array(
        [
            magnitude + std * np.interp(ratio, _RATIOS, offsets)
            for offsets in _tabulate_rice_offsets()
        ]
    )


@functools.cache
def _tabulate_phase_margins() -> np.ndarray:
    """Return the half-width at each of `_RATIOS`, from the projected normal density."""
    angles = np.linspace(0, np.pi, 4001)
    along, across = (
        np.outer(_RATIOS, projection((angles[1:] + angles[:-1]) / 2))
        for projection in (np.cos, np.sin)
    )
    cumulative = np.cumsum(
        stats.norm.pdf(across) * (stats.norm.pdf(along) + along * special.ndtr(along)), 1
    )
    return np.array([np.interp(LEVEL, row / row[-1], angles[1:]) for row in cumulative])


@functools.cache
def _tabulate_rice_offsets() -> np.ndarray:
    """Return the Rice distribution's three quantiles minus the magnitude, in standard deviations, at each
    of `_RATIOS`.
    """
    levels = np.array([[(1 - LEVEL) / 2], [0.5], [(1 + LEVEL) / 2]])
    return stats.rice.ppf(levels, _RATIOS) - _RATIOS
