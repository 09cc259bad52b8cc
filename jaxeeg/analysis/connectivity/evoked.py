"""Remove each condition's evoked response from the trials.

The responses are fitted by least squares to the recording's distinct samples. For separate trials that is each
condition's mean. Overlapping ones also hold their neighbours' responses, at lags that a mean would miss.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal as dsp
from scipy import sparse, special

from jaxeeg.analysis.conditions import MIN_TRIALS
from jaxeeg.analysis.connectivity.overlap import index_samples
from jaxeeg.analysis.connectivity.sums import compute_errors, compute_row_weights
from jaxeeg.analysis.connectivity.trials import TrialSet
from jaxeeg.preprocessing.intervals import compute_nanmean

_TOLERANCE, _MAX_ITERATIONS = 1e-4, 200
_WEIGHTS_ORDER = 4
_DETECTION_P, _SCAN_WIDTHS = 0.1, 4 ** np.arange(1, 10)  # for all scanned intervals; samples
_TAPS = np.arange(-8, 9)
# The derivative of a band-limited signal.
_DERIVATIVE = (-1.0) ** _TAPS * _TAPS / np.maximum(_TAPS**2, 1) * np.kaiser(len(_TAPS), 4)


class Induced(NamedTuple):
    trials: np.ndarray
    leverages: np.ndarray  # by trial: the fraction of its noise variance that the fit removes
    evoked_fraction: float  # of the power, beyond chance


def remove_evoked(trial_set: TrialSet) -> Induced:
    """Subtract each condition's evoked response from its trials.

    Conditions with under `MIN_TRIALS` trials share one response, which is not removed if they still
    have fewer together.
    """
    assert trial_set.labels is not None
    assert trial_set.timing is not None
    (count, channels, length), timing = trial_set.trials.shape, trial_set.timing
    _, groups, sizes = np.unique(trial_set.labels, return_inverse=True, return_counts=True)
    groups = np.where(sizes[groups] < MIN_TRIALS, -1, groups)
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    is_fitted = sizes[groups] >= MIN_TRIALS
    rows = index_samples(timing.starts, length)
    columns = groups[:, None] * length + np.arange(length)

    def build_matrix(factors: np.ndarray) -> sparse.csr_array:
        entries = np.repeat(factors * is_fitted, length).astype(float)
        return sparse.csr_array((entries, (rows.ravel(), columns.ravel())))

    onsets, jitters = build_matrix(np.ones(count)), build_matrix(timing.jitter)
    # Otherwise a burst in one trial would enter all the others through the mean.
    weights = compute_row_weights(trial_set.trials, _WEIGHTS_ORDER)
    weights = np.ones((count, length)) if weights is None else weights
    induced = np.empty_like(trial_set.trials)
    for channel in range(channels):
        responses = _fit_responses(onsets, rows, weights, values := trial_set.trials[:, channel])
        residuals = values - (onsets @ responses)[rows]
        # An event between two samples shifts its response, to first order by its derivative.
        derivatives = dsp.convolve(responses.reshape(-1, length), _DERIVATIVE[None], "same").ravel()
        shifts = (jitters @ derivatives)[rows] - timing.offsets[:, None] * (onsets @ derivatives)[
            rows
        ]
        if shifts.any():
            shifts = np.where(np.isnan(values), np.nan, shifts)
            shifts -= (onsets @ _fit_responses(onsets, rows, weights, shifts))[rows]
            residuals -= shifts * np.nansum(shifts * residuals) / (np.nansum(shifts**2) + 1e-30)
        induced[:, channel] = residuals

    usable = np.isfinite(trial_set.trials).all(axis=1).mean(axis=1)
    effective_counts = np.bincount(groups, usable)[groups] * (rows.max() + 1) / rows.size
    leverages = is_fitted / np.maximum(effective_counts, 2)
    remaining = np.mean(
        compute_nanmean(induced**2, (0, 2)) / compute_nanmean(trial_set.trials**2, (0, 2))
    )
    return Induced(induced, leverages, max(1 - float(remaining / (1 - leverages.mean())), 0))


def _fit_responses(
    onsets: sparse.csr_array, rows: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the weighted least-squares responses of all conditions, concatenated.

    `rows` maps each of `values` to its row of `onsets`. `rows`, `weights` and `values` are (trials, samples).
    """
    is_finite, size = np.isfinite(values), onsets.shape[0]
    counts = np.maximum(np.bincount(rows[is_finite], minlength=size), 1)
    means, mean_weights = (
        np.bincount(rows[is_finite], array[is_finite], size) / counts for array in (values, weights)
    )
    # With columns of length 1, separate trials need one iteration.
    roots, scales = np.sqrt(mean_weights), 1 / np.sqrt(np.maximum(mean_weights @ onsets, 1e-9))
    matrix = sparse.diags_array(roots) @ onsets @ sparse.diags_array(scales)
    solution = sparse.linalg.lsmr(
        matrix, roots * means, atol=_TOLERANCE, btol=_TOLERANCE, maxiter=_MAX_ITERATIONS
    )
    return np.asarray(scales * solution[0])


def has_evoked_response(trials: np.ndarray, labels: np.ndarray, order: int) -> bool:
    """Whether the conditions' mean prediction errors exceed chance in any interval, by F-tests."""
    errors = compute_errors(trials, order).astype(float)
    groups = [errors[labels == label] for label in np.unique(labels)]
    counts = np.array([np.count_nonzero(group, axis=0) for group in groups])
    explained = (np.square([group.sum(axis=0) for group in groups]) / np.maximum(counts, 1)).sum(0)
    # Sums of squares and degrees of freedom, of the means and of all errors: (4, samples, components).
    terms = np.array(
        [explained, (counts > 0).sum(axis=0), (errors**2).sum(axis=0), counts.sum(axis=0)]
    )
    terms[::2] /= terms[2].sum(axis=0) + 1e-30
    terms = np.dstack([terms, terms.sum(axis=2)])  # each component, and all together
    length, p_values = terms.shape[1], []
    for width in _SCAN_WIDTHS[4 * length > _SCAN_WIDTHS]:
        sums = np.add.reduceat(terms, np.arange(0, length, width), axis=1)
        mean_squares, mean_degrees, squares, degrees = sums[:, sums[3] > sums[1]]
        shapes = mean_degrees / 2, (degrees - mean_degrees) / 2
        p = special.betaincc(*shapes, np.minimum(mean_squares / squares, 1))
        p_values.append(p.min() * len(p) if len(p) else 0)
    return bool(min(p_values) * len(p_values) < _DETECTION_P)
