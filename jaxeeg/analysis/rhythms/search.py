"""Greedy selection of the number of oscillators: add the most likely one while the likelihood gains enough."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage
from scipy import signal as dsp

from jaxeeg.analysis.rhythms.periodogram import Periodogram
from jaxeeg.analysis.rhythms.whittle import (
    HIDDEN_CORNER_LIMIT,
    MAX_BANDWIDTH,
    Fit,
    compute_expected_periodogram,
    refine_fit,
)

_MAX_OSCILLATORS, _MAX_CANDIDATES = 7, 3  # the candidates are per oscillator
_SEARCH_WIDTHS = (0.25, 0.5, 1, 2, 4, 8)  # Hz, at which the residuals are searched
# Nats that an oscillator at 1 Hz must gain. More is required higher up, as each octave has twice the candidates.
_MIN_OSCILLATOR_GAIN = 6.0
_MIN_SHAPE_GAIN = 3.0  # nats, for a free peak shape, and for a broad peak over a filter's roll-off
_INITIAL_SHAPE = 0.5, 0.3, 0.1  # steepness, flatness and skew
_BROAD_RELATIVE_WIDTH = 0.25  # bandwidth over frequency; a filter may cause a wider peak
_CLOSE_RELATIVE_DISTANCE, _MIN_DIP_RATIO = 0.15, 2.0  # closer peaks need this dip between them
_MIN_DIP_Z = 2.5  # standard errors of that dip
_MIN_DENSITY_RATIO = 0.4  # a rhythm's density at its peak, over that of all other components
_LOW_EDGE_MARGIN = 0.3  # Hz of the range that must lie below a rhythm, to show its lower flank
_MIN_PROMINENCE_DB = 1.0  # a rhythm's height over the saddle to any higher one
_MIN_RISE_RATIO = 1.05  # the model's density at a rhythm, over the minimum on its lower flank


def fit_oscillators(data: Periodogram) -> Fit:
    """Return the selected fit, with oscillators sorted by frequency.

    Some may only model curvature of the aperiodic component. `classify_rhythms` identifies the others.
    """
    background_fit = fit = _fit_background(data)
    variability = data.compute_variability()

    def is_justified(
        larger_fit: Fit, smaller_fit: Fit, frequency: float, min_gain: float | None = None
    ) -> bool:
        min_gain = _MIN_OSCILLATOR_GAIN + np.log(frequency) if min_gain is None else min_gain
        return (
            smaller_fit.loss - larger_fit.loss
            > min_gain * np.interp(frequency, data.freqs, variability) ** 0.5
        )

    while len(fit.peaks) < _MAX_OSCILLATORS:
        candidates = (
            refine_fit(fit._replace(peaks=np.r_[fit.peaks, [peak]]), data)
            for peak in _propose_peaks(fit, data)
        )
        if (
            larger_fit := next(
                (
                    candidate
                    for candidate in candidates
                    if is_justified(candidate, fit, candidate.peaks[-1, 0])
                ),
                None,
            )
        ) is None:
            break
        frequency = larger_fit.peaks[-1, 0]
        is_broad = np.exp(larger_fit.peaks[-1, 1]) > _BROAD_RELATIVE_WIDTH * frequency
        if is_broad and not is_justified(
            larger_fit,
            filter_fit := _fit_with_filter(fit, data, frequency),
            frequency,
            _MIN_SHAPE_GAIN,
        ):
            fit = filter_fit
        else:
            shaped_fit = _fit_peak_shapes(larger_fit, background_fit, data)
            fit = (
                shaped_fit
                if is_justified(shaped_fit, larger_fit, frequency, _MIN_SHAPE_GAIN)
                else larger_fit
            )
    # Prune: an early oscillator may have modelled two later ones, or part of the aperiodic component.
    for row in reversed(range(len(fit.peaks))):
        smaller_fit = refine_fit(fit._replace(peaks=np.delete(fit.peaks, row, axis=0)), data)
        fit = fit if is_justified(fit, smaller_fit, fit.peaks[row, 0]) else smaller_fit
    fit = _merge_close_peaks(fit, data)
    for row in np.flatnonzero(fit.peaks[:, 3:].any(axis=1)).tolist():
        peaks = fit.peaks.copy()
        peaks[row, 3:] = 0
        unshaped_fit = refine_fit(fit._replace(peaks=peaks), data)
        fit = (
            fit if is_justified(fit, unshaped_fit, peaks[row, 0], _MIN_SHAPE_GAIN) else unshaped_fit
        )
    return fit._replace(peaks=fit.peaks[np.argsort(fit.peaks[:, 0])])


def _fit_background(data: Periodogram) -> Fit:
    """Fit the aperiodic component alone, with a roll-off for each known filter."""
    log_density, log_median = np.log(data.mean), np.log(np.median(data.mean))
    shoulders = np.c_[np.log(data.freqs[[0, -1]]), [6, -8]][list(data.has_filter_edges())]
    starts = (
        np.array(
            [
                log_density[:3].mean() + boost,
                np.log(knee),
                2,
                min(log_median, log_density[-5:].mean()) - 1,
            ]
        )
        for knee, boost in ((0.3, 2), (5, 0))
    )
    return _fit_from_starts(
        (Fit(start, np.empty((0, 6)), shoulders=shoulders) for start in starts), data
    )


def _fit_with_filter(fit: Fit, data: Periodogram, frequency: float) -> Fit:
    """Refit with a low-order high-pass or low-pass, which can also explain a broad peak at `frequency` Hz.

    Return `fit` unchanged if it already has such a filter.
    """
    corner, order = (2.0, 2.0) if frequency < HIDDEN_CORNER_LIMIT else (data.freqs[-1] / 1.4, -4.0)
    if (fit.shoulders[:, 1] * order > 0).any():
        return fit
    start = fit._replace(shoulders=np.r_[fit.shoulders, [[np.log(corner), order]]])
    level, knee, exponent, floor = fit.background
    kneeless_background = np.array(
        [level + exponent * (knee - np.log(0.3)), np.log(0.3), exponent, floor]
    )
    return _fit_from_starts([start, start._replace(background=kneeless_background)], data)


def _fit_peak_shapes(fit: Fit, background_fit: Fit, data: Periodogram) -> Fit:
    """Refit with every peak's shape parameters free.

    The flanks of a strong oscillator may have replaced the aperiodic component, whose gradient then
    vanishes. In that case a second start uses `background_fit`, lowered to lie under the spectrum.
    """
    peaks = fit.peaks.copy()
    peaks[~peaks[:, 3:].any(axis=1), 3:] = _INITIAL_SHAPE
    log_offset = np.log(
        np.quantile(data.mean / compute_expected_periodogram(background_fit, data)[0][0], 0.3)
    )
    lowered_fit = background_fit._replace(
        background=background_fit.background + log_offset * np.array([1, 0, 0, 1])
    )
    has_collapsed = (
        compute_expected_periodogram(fit, data)[0][0]
        < compute_expected_periodogram(lowered_fit, data)[0][0] / 2
    ).any()
    return _fit_from_starts(
        [fit._replace(peaks=peaks), *[lowered_fit._replace(peaks=peaks)] * int(has_collapsed)], data
    )


def _fit_from_starts(starts: Iterable[Fit], data: Periodogram) -> Fit:
    """Refine each of `starts`, and return the fit with the lowest loss."""
    return min((refine_fit(start, data) for start in starts), key=lambda fit: fit.loss)


def _merge_close_peaks(fit: Fit, data: Periodogram) -> Fit:
    """Sort the oscillators by frequency, and refit as one any neighbours that form a single peak.

    A real peak has steeper flanks than an oscillator's, so two fit it better, but their phases are then
    meaningless.
    """
    fit = fit._replace(peaks=fit.peaks[np.argsort(fit.peaks[:, 0])])
    total, centres = compute_expected_periodogram(fit, data)[0].sum(axis=0), fit.peaks[:, 0]
    for row in np.flatnonzero(np.diff(centres) < _CLOSE_RELATIVE_DISTANCE * centres[1:]):
        between = np.interp(np.linspace(centres[row], centres[row + 1], 32), data.freqs, total)
        if min(between[0], between[-1]) < _MIN_DIP_RATIO * between.min() or not _has_dip(
            data, *centres[row : row + 2]
        ):
            pair = fit.peaks[row : row + 2]
            merged_peak = (
                *np.average(pair[:, :2], 0, np.exp(pair[:, 2])),
                np.logaddexp(*pair[:, 2]),
                *_INITIAL_SHAPE,
            )
            peaks = np.r_[fit.peaks[:row], [merged_peak], fit.peaks[row + 2 :]]
            return _merge_close_peaks(refine_fit(fit._replace(peaks=peaks), data), data)
    return fit


def _has_dip(data: Periodogram, low: float, high: float) -> bool:
    """Return whether the periodogram has a significant dip between `low` and `high` Hz.

    The model's dip is not enough, as narrow oscillators on a flat peak create spurious ones.
    """
    width = max((high - low) / 3, step := data.step)
    probe_freqs = np.add.outer([low, (low + high) / 2, high], width * np.linspace(-0.5, 0.5, 9))
    first, middle, last = np.interp(probe_freqs, data.freqs, data.mean).mean(axis=1)
    standard_error = np.sqrt(2 / (data.weight * (width / step + 1)))  # of the log ratio
    return bool(
        np.log(min(first, last) / middle) > max(np.log(_MIN_DIP_RATIO), _MIN_DIP_Z * standard_error)
    )


def classify_rhythms(fit: Fit, data: Periodogram) -> np.ndarray:
    """Return a mask of the oscillators that are distinct, prominent peaks inside the range, and last a
    cycle or more.
    """
    components = compute_expected_periodogram(fit, data)[0]
    total, (centres, widths) = components.sum(axis=0), (fit.peaks[:, 0], np.exp(fit.peaks[:, 1]))
    indices = np.abs(data.freqs - centres[:, None]).argmin(axis=1)
    heights = components[1 + np.arange(len(indices)), indices]
    is_in_range = (
        (indices > 0)
        & (indices < len(total) - 1)
        & (centres > data.freqs[0] + _LOW_EDGE_MARGIN)
        & (widths < np.minimum(1.2 * centres, 0.99 * MAX_BANDWIDTH))
    )
    is_rhythm = is_in_range & (heights > _MIN_DENSITY_RATIO * (total[indices] - heights))
    maxima = dsp.find_peaks(10 * np.log10(total / components[0]), prominence=_MIN_PROMINENCE_DB)[0]
    for row in np.flatnonzero(is_rhythm):
        is_lower_flank = (data.freqs <= centres[row]) & (
            data.freqs >= centres[row] - 2 * max(widths[row], 0.5, data.step)
        )
        is_near_centre = np.abs(data.freqs - centres[row]) <= max(widths[row] / 2, 0.2, data.step)
        is_rhythm[row] = (
            total[is_near_centre].max()
            > _MIN_RISE_RATIO
            * total[is_lower_flank][: np.argmax(is_near_centre[is_lower_flank]) + 1].min()
        )
        is_rhythm[row] &= is_near_centre[maxima].any()
    return is_rhythm


def _propose_peaks(fit: Fit, data: Periodogram) -> list[list[float]]:
    """Return initial rows of `peaks` where the periodogram most exceeds the model, each at its best width."""
    total, step = compute_expected_periodogram(fit, data)[0].sum(axis=0), data.step
    widths_in_bins = np.maximum(np.array(_SEARCH_WIDTHS) / step, 1)
    ratios = np.array(
        [
            ndimage.gaussian_filter1d(data.mean / total, width_in_bins / 2.5)
            for width_in_bins in widths_in_bins
        ]
    )
    gains = widths_in_bins[:, None] * np.where(ratios > 1, ratios - 1 - np.log(ratios), 0)
    guesses = []
    for _ in range(_MAX_CANDIDATES):
        row, index = np.unravel_index(gains.argmax(), gains.shape)
        if data.weight * gains[row, index] < _MIN_OSCILLATOR_GAIN / 6:
            break
        width = widths_in_bins[row] * step
        power = (ratios[row, index] - 1) * total[index] * width * np.pi / 2
        guesses.append([data.freqs[index], np.log(width), np.log(power), 0, 0, 0])
        gains[:, np.abs(data.freqs - data.freqs[index]) <= max(width, 0.5)] = 0
    return guesses
