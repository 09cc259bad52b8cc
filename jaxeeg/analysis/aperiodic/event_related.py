"""Event-related means of the aperiodic component, and of the power above it.

The smoother removes a change that is too small to detect in one trial, and averaging cannot recover it.
So each trial's values are the smoother's plus one Fisher scoring step on the periodogram at that time.
They are noisy, but their mean has no shrinkage.
"""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from scipy import stats

from jaxeeg.analysis.aperiodic.fit import MAX_POWER_RATIO, SpectrumFit
from jaxeeg.analysis.aperiodic.observations import Observations
from jaxeeg.analysis.aperiodic.shape import Shape
from jaxeeg.analysis.aperiodic.tables import (
    Spectra,
    compute_band_weights,
    convert_states_to_parameters,
    get_channel_fit,
)
from jaxeeg.analysis.spectrum.bands import Bands
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.recording import MAX_LOADED_VALUES
from jaxeeg.options import Span
from jaxeeg.preprocessing.intervals import compute_nanmean
from jaxeeg.preprocessing.periodograms import Frames
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.runtime.threads import map_in_parallel
from jaxeeg.spectral.aperiodic import LN10, compute_log_peak, compute_log_power_law

_RIDGE = 0.05  # on the tracks' heights, which may overlap


def compute_event_related(
    preprocessed: Preprocessed,
    frames: Frames,
    fits: SpectrumFit,
    channels: Sequence[Observations],
    shapes: Sequence[Shape],
    bands: Bands,
    events: pd.DataFrame,
    window: Span,
    baseline: Span,
) -> pd.DataFrame:
    """Return a table of condition, channel, measure, time, trials, mean, and change from baseline with a
    95% interval.
    """
    step = round(1 / frames.spacing, 2) / 4
    window_lags, baseline_lags = (_compute_lags(interval, step) for interval in (window, baseline))
    if (
        len(events) * (len(window_lags) + len(baseline_lags)) * len(frames.freqs)
        > MAX_LOADED_VALUES / 16
    ):
        raise InputError(
            f"{len(events)} trials are too many for so long a {format_option_name('window')}"
        )
    centres = (
        events["onset"].to_numpy()[:, None]
        + np.r_[window_lags, baseline_lags]
        - preprocessed.seconds(0)
    ) * frames.fs
    frame_centres, labels = frames.centres(preprocessed.length), events["trial_type"].to_numpy(str)
    nearest_frames = (
        np.interp(centres.ravel(), frame_centres, np.arange(len(frame_centres))).round().astype(int)
    )
    starts = np.round(centres.ravel() - frames.size / 2).astype(int)

    def create_channel_tables(row: int) -> list[pd.DataFrame]:
        is_fitted = np.isfinite(channels[row].powers).any(axis=0)
        observed = frames.at(channels[row].mask_signal(), starts)
        values = _compute_unsmoothed_measures(
            get_channel_fit(fits, row),
            shapes[row],
            nearest_frames,
            observed,
            is_fitted,
            frames,
            bands,
        )
        return [
            pd.DataFrame(
                {
                    "condition": label,
                    "channel": preprocessed.channels[row],
                    "measure": name,
                    "time": window_lags,
                }
                | _compare_with_baseline(
                    measure_values.reshape(centres.shape)[labels == label],
                    len(window_lags),
                    name.endswith("_db"),
                )
            )
            for label in np.unique(labels)
            for name, measure_values in values.items()
        ]

    tables = map_in_parallel("Averaging the trials", create_channel_tables, range(len(channels)))
    return pd.concat(
        [table for channel_tables in tables for table in channel_tables], ignore_index=True
    )


def _compute_lags(interval: Span, step: float) -> np.ndarray:
    """Return the multiples of `step` within `interval`, or its midpoint if there are none."""
    first, last = np.ceil(interval[0] / step - 1e-6), np.floor(interval[1] / step + 1e-6)
    return (
        np.round(np.arange(first, last + 1) * step if first <= last else [np.mean(interval)], 6)
        + 0.0
    )


def _compute_unsmoothed_measures(
    fit: SpectrumFit,
    shape: Shape,
    nearest_frames: np.ndarray,
    observed: np.ndarray,
    is_fitted: np.ndarray,
    frames: Frames,
    bands: Bands,
) -> dict[str, np.ndarray]:
    """Return each measure by name, as (windows,). A band's measure is the ratio of its power to the
    aperiodic power.
    """
    freqs, nearest_fit = (
        frames.freqs[is_fitted],
        SpectrumFit(*jax.tree.map(lambda array: array[nearest_frames], fit)),
    )
    offset, exponent, *knee = np.median(convert_states_to_parameters(fit.background), axis=0)
    exponent_gradient = (
        np.diff(
            compute_log_power_law(freqs, offset, exponent + np.c_[[-0.01, 0.01]], *knee), axis=0
        )
        / 0.02
    )
    mean_peaks = [
        peaks[present].mean(axis=0)
        for peaks, present in zip(fit.peaks.swapaxes(0, 1), fit.present.T, strict=True)
        if present.any()
    ]
    background, total = (
        density[:, is_fitted] for density in Spectra.from_fit(nearest_fit, shape, frames.freqs)
    )
    fraction = 1 - shape.noise_floor / np.median(background, axis=0)  # due to the power law
    design = np.array(
        [
            fraction,
            fraction * exponent_gradient[0],
            *(compute_log_peak(freqs, 1.0, *peak[1:]) for peak in mean_peaks),
        ]
    )
    ridge = _RIDGE * np.diag(np.arange(len(design)) > 1)
    ratios = np.minimum(observed[:, is_fitted] / total, MAX_POWER_RATIO)
    updates = (ratios - 1) @ np.linalg.solve(design @ design.T + ridge, design)[:2].T
    relative_power = total / background * ratios / np.exp(np.clip(updates @ design[:2], -1, 1))
    offsets, exponents = (nearest_fit.background[:, :2] + updates / LN10).T
    return {"exponent": exponents, "offset": offsets} | {
        f"{name}_db": relative_power @ widths[is_fitted] / widths.sum()
        for name, widths in compute_band_weights(frames, bands, is_fitted).items()
    }


def _compare_with_baseline(
    values: np.ndarray, window_lag_count: int, in_decibels: bool
) -> dict[str, np.ndarray]:
    """Return the statistics at each window lag, with each trial compared with its own baseline.

    `values` is (trials, lags). The lags after the first `window_lag_count` are the baseline's.
    """
    baselines = (
        compute_nanmean(values[:, window_lag_count:], 1)[:, None] + 0 * values[:, :window_lag_count]
    )
    values = values[:, :window_lag_count] + 0 * baselines
    trial_counts, mean, baseline_mean = (
        np.isfinite(values).sum(axis=0),
        compute_nanmean(values, 0),
        compute_nanmean(baselines, 0),
    )
    if in_decibels:  # convert the means, and each trial's contribution by the delta method
        values, baselines = 10 / LN10 * values / mean, 10 / LN10 * baselines / baseline_mean
        mean, baseline_mean = 10 * np.log10([mean, baseline_mean])
    changes, degrees_of_freedom = (
        values - baselines,
        np.where(trial_counts > 1, trial_counts - 1, np.nan),
    )
    standard_error = np.sqrt(
        compute_nanmean((changes - compute_nanmean(changes, 0)) ** 2, 0) / degrees_of_freedom
    )
    change, half_width = (
        mean - baseline_mean,
        stats.t.ppf(0.975, degrees_of_freedom) * standard_error,
    )
    return {
        "trials": trial_counts,
        "mean": mean,
        "change": change,
        "low": change - half_width,
        "high": change + half_width,
    }
