"""t-tests of many columns, with p corrected by resampling. Values are (subjects, columns), NaN where missing."""

import numpy as np
import pandas as pd
from scipy import special

from jaxeeg.analysis.resampling import Design, Estimate, compute_corrected_p, fit_line

PERMUTATION_COUNT = 10_000


def run_t_tests(design: Design, values: np.ndarray) -> pd.DataFrame:
    """Return one row per column of `values`, with an uncorrected 95% interval.

    `p` is the fraction of resamples in which any column's t-test has as small a p (Westfall and Young).
    With equal degrees of freedom, that is the largest t.
    """
    estimate = design.estimate_effect(values)
    maxima = [
        np.concatenate([np.nan_to_num(_compute_z(chunk)).max(axis=1) for chunk in distribution])
        for distribution in design.draw_null_distributions(values, PERMUTATION_COUNT)
    ]
    p = np.maximum(
        compute_corrected_p(np.nan_to_num(_compute_z(estimate)), maxima), design.compute_min_p()
    )
    size = _compute_effect_size(design, values, estimate)
    if design.kind == "slope":
        estimate = _estimate_robust_error(design, values, estimate)
    half_width = special.stdtrit(estimate.degrees, 0.975) * estimate.error
    columns = {
        "effect": estimate.effect,
        "low": estimate.effect - half_width,
        "high": estimate.effect + half_width,
        "p": np.where(np.isnan(estimate.t), np.nan, p),
        "size": size,
        "t": estimate.t,
        "df": estimate.degrees,
        "p_uncorrected": 2 * special.stdtr(estimate.degrees, -np.abs(estimate.t)),
        "n": np.isfinite(values).sum(axis=0),
    }
    return pd.DataFrame(columns)


def _compute_z(estimate: Estimate) -> np.ndarray:
    """Return the normal deviate with about the same p, by Wallace's formula: the t distribution is slow."""
    degrees = estimate.degrees
    z = np.sqrt(degrees * np.log1p(estimate.t**2 / degrees))
    return np.asarray(z * (8 * degrees + 1) / (8 * degrees + 3))


def _compute_effect_size(design: Design, values: np.ndarray, estimate: Estimate) -> np.ndarray:
    """Return Cohen's dz, Hedges' g or Pearson's r."""
    count = np.isfinite(values).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        if design.kind == "paired":
            return np.asarray(estimate.t / np.sqrt(count))
        if design.kind == "slope":
            return np.asarray(np.sign(estimate.t) / np.sqrt(1 + estimate.degrees / estimate.t**2))
        variance = np.nansum(fit_line(values, design.labels).residuals ** 2, axis=0) / (count - 2)
        return np.asarray(estimate.effect / np.sqrt(variance) * (1 - 3 / (4 * count - 9)))


def _estimate_robust_error(design: Design, values: np.ndarray, estimate: Estimate) -> Estimate:
    """Return a slope with its HC3 standard error, which needs no constant variance.

    Its degrees of freedom are Satterthwaite's: few, if a few extreme values of the variable decide the slope.
    """
    fit = fit_line(values, design.labels)
    variance = np.nansum((fit.weights * fit.residuals / (1 - fit.leverages)) ** 2, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        degrees = np.nansum(fit.weights**2, axis=0) ** 2 / np.nansum(fit.weights**4, axis=0)
    return Estimate(estimate.effect, np.sqrt(variance), np.minimum(degrees, estimate.degrees))
