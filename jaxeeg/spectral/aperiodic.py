"""The aperiodic component of a spectrum and its peaks, parameterised as in specparam (Donoghue et al., 2020).

NumPy arrays give NumPy arrays, so that a fit on the host can use the same equations.
"""

import math
from typing import Any

import numpy as np

from jaxeeg.core.loops import get_array_module

LN10 = math.log(10)


def compute_log_power_law(freqs: Any, offset: Any, exponent: Any, knee: Any = None) -> Any:
    """Return log₁₀ of the density 10^offset / (knee^exponent + f^exponent). All arguments broadcast.

    Args:
        freqs: In Hz, above 0.
        offset: Without a knee, log₁₀ of the density at 1 Hz.
        exponent: Positive for a spectrum that falls.
        knee: In Hz. Below it the spectrum levels off. None gives a plain power law.
    """
    xp = get_array_module(freqs, offset, exponent, knee)
    log_power_term = exponent * xp.log(freqs)
    return (
        offset
        - (
            log_power_term
            if knee is None
            else xp.logaddexp(log_power_term, exponent * xp.log(knee))
        )
        / LN10
    )


def compute_local_exponent(freqs: Any, exponent: Any, knee: Any = None) -> Any:
    """Return −d log density / d log f of the aperiodic component, at each frequency."""
    if knee is None:
        return exponent
    xp = get_array_module(freqs, exponent, knee)
    return exponent * (1 + xp.tanh(exponent * xp.log(freqs / knee) / 2)) / 2


def compute_log_peak(freqs: Any, height: Any, frequency: Any, bandwidth: Any) -> Any:
    """Return what a peak adds to log₁₀ of the density: a Gaussian, whose `bandwidth` is twice its SD."""
    xp = get_array_module(freqs, height, frequency, bandwidth)
    return height * xp.exp(-2 * ((freqs - frequency) / bandwidth) ** 2)


def compute_peak_similarity(first: Any, second: Any) -> Any:
    """Return the cosine similarity of two Gaussian peaks, each given as (..., 2): frequency and bandwidth."""
    xp = get_array_module(first, second)
    squares = first[..., 1] ** 2 + second[..., 1] ** 2
    overlap = xp.exp(-2 * (first[..., 0] - second[..., 0]) ** 2 / squares)
    return xp.sqrt(2 * first[..., 1] * second[..., 1] / squares) * overlap


def fit_power_law(freqs: np.ndarray, logs: np.ndarray, weights: Any = 1.0) -> tuple[Any, Any]:
    """Return the offset and exponent that fit log₁₀ densities (..., freqs), by weighted least squares."""
    weights = weights * np.ones_like(logs)
    weights, decades = weights / weights.sum(axis=-1, keepdims=True), np.log10(freqs)
    centred = decades - (mean_decade := weights @ decades)[..., None]
    exponent = -(weights * centred * logs).sum(axis=-1) / (weights * centred**2).sum(axis=-1)
    return (weights * logs).sum(axis=-1) + exponent * mean_decade, exponent
