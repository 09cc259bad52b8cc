"""Input validation for the autoregression, and diagnostics of the fitted model."""

from typing import TypedDict

import numpy as np
from scipy import stats

from jaxeeg.analysis.connectivity.fit import NetworkFit
from jaxeeg.analysis.connectivity.noise import compute_outer_product
from jaxeeg.analysis.connectivity.options import MAX_CHANNELS, MAX_COEFFICIENTS
from jaxeeg.analysis.connectivity.significance import MIN_ROWS
from jaxeeg.analysis.connectivity.sums import build_error_weights, find_complete_rows, iterate_rows
from jaxeeg.analysis.connectivity.trials import TrialSet
from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.preprocessing.line_noise import sample_chunks

_ZERO_EIGENVALUE, _SMALL_EIGENVALUE = 1e-7, 2e-3  # of the correlation matrix
_MIN_EIGENVALUE_RATIO = 20
_RANK_TRIALS, _RANK_SAMPLES, _DIFFERENCE_LAG = 40, 20_000, 4
_EXTRA_LAGS = 10  # beyond the order, for the errors' autocorrelation
_MAX_ROOT_TIMES = 100  # times at which the roots are found
_MAX_ERROR_CORRELATION, _MAX_UNSTABLE_FRACTION = 0.1, 0.05  # thresholds for warnings


class Checks(TypedDict):
    whiteness_p: float
    error_correlation: float  # at the worst lag, the RMS of the channels' autocorrelations
    unstable: float  # the fraction of the time
    largest_root: float


def check_size(channels: int, order: int | None) -> None:
    if channels < 2:
        raise InputError(f"connectivity needs at least 2 usable channels, not {channels}")
    if channels > MAX_CHANNELS:
        raise InputError(
            f"connectivity takes at most {MAX_CHANNELS} channels, not {channels}; choose some, as "
            f"with {format_option_name('channels', 'F3,F4,C3,C4,P3,P4,O1,O2')}"
        )
    if order and channels * order > MAX_COEFFICIENTS:
        raise InputError(
            f"{channels} channels × order {order} is past the limit of {MAX_COEFFICIENTS} coefficients "
            f"a channel; {format_option_name('order', MAX_COEFFICIENTS // channels)} would work, and a lower "
            f"{format_option_name('fmax')} makes each lag longer"
        )


def find_max_supported_order(trials: np.ndarray, max_order: int, rows: int = MIN_ROWS) -> int:
    """Return the highest order up to `max_order` with `rows` complete rows per coefficient of a channel, or 0."""
    orders, channels = range(min(max_order, trials.shape[-1]), 0, -1), trials.shape[1]
    return next(
        (n for n in orders if find_complete_rows(trials, n).sum() >= rows * channels * n), 0
    )


def check_samples(trials: np.ndarray, order: int, qualifier: str = "") -> None:
    """Raise `InputError` if `trials` have too few complete rows for `order`."""
    if (supported_order := find_max_supported_order(trials, order)) == order:
        return
    rows, channels = int(find_complete_rows(trials, order).sum()), trials.shape[1]
    hints = [format_option_name("order", supported_order)] * (supported_order > 0)
    max_channels = rows // (MIN_ROWS * order)
    hints += [f"{max_channels} channels"] * (max_channels > 1)
    raise InputError(
        f"too few samples{qualifier} for order {order}: {channels} channels need "
        f"{MIN_ROWS * channels * order} with a whole past, but have {rows}; "
        f"{', or '.join([*hints, 'more or longer trials'])} would work"
    )


def drop_dependent_channels(trial_set: TrialSet) -> TrialSet:
    """Drop one channel per missing dimension, as after an average reference.

    A linearly dependent channel adds no information, and makes the connections unidentifiable.
    """
    names, recording = trial_set.preprocessed.channels, trial_set.preprocessed.recording
    # Preprocessing and its removal of bad intervals can hide an exact dependence, so test the raw data too.
    recorded = sample_chunks(recording)[0][list(map(recording.channels.index, names))]
    excerpts = recorded[None], trial_set.trials[:_RANK_TRIALS, :, :_RANK_SAMPLES]
    null = max(map(_find_null_space, excerpts), key=np.size)
    nullity, dropped = null.shape[1], []
    is_expendable = [name in recording.interpolated or name in recording.faulty for name in names]
    for _ in range(nullity):
        norms = np.linalg.norm(null, axis=1)
        index = max(np.flatnonzero(norms > 0.1 * norms.max()), key=lambda n: (is_expendable[n], n))
        null = null - np.outer(null @ null[index], null[index]) / norms[index] ** 2
        dropped.append(names[index])
    reason = (
        f"a mix of the others: the {len(names)} channels have rank {len(names) - nullity}, as after an "
        "average reference, interpolation or ICA"
    )
    return trial_set.drop_channels(dict.fromkeys(dropped, reason))


def _find_null_space(trials: np.ndarray) -> np.ndarray:
    """Return a basis, (channels, nullity), of the null space of the signals' lagged differences.

    Each sample's difference is normalised to length 1, so that no offset or artefact dominates.
    """
    differences = np.hstack(
        list(trials[..., _DIFFERENCE_LAG:] - trials[..., :-_DIFFERENCE_LAG]), dtype=float
    )
    differences = differences[:, np.isfinite(differences).all(axis=0) & differences.any(axis=0)]
    if differences.shape[1] < MIN_ROWS * len(differences):
        return np.zeros((len(differences), 0))
    differences /= np.quantile(np.abs(differences), 0.9, axis=1, keepdims=True) + 1e-30
    differences /= np.linalg.norm(differences, axis=0)
    gram = differences @ differences.T
    values, vectors = np.linalg.eigh(gram / compute_outer_product(np.sqrt(np.diag(gram)) + 1e-30))
    gaps = np.flatnonzero(
        (values[:-1] < _SMALL_EIGENVALUE) & (values[1:] > _MIN_EIGENVALUE_RATIO * values[:-1])
    )
    return vectors[
        :, : max([(values < _ZERO_EIGENVALUE).sum(), *(gaps[gaps < len(values) / 2] + 1)])
    ]


def diagnose_fit(
    trials: np.ndarray, edges: np.ndarray, fit: NetworkFit
) -> tuple[Checks, np.ndarray]:
    """Return the diagnostics, and the autocorrelation of each channel's errors as (channels, lags)."""
    order, channels = fit.coefficients.shape[1:3]
    products, counts = _sum_lagged_errors(trials, edges, fit, order + _EXTRA_LAGS)
    means = products[counts > 0] / counts[counts > 0, None, None]
    # Hosking's (1980) portmanteau. Only lags past the order are unaffected by the fit.
    whitener = np.linalg.pinv(np.linalg.cholesky(means[0] + 1e-12 * np.eye(channels)))
    terms = counts[counts > 0] * np.square(whitener @ means @ whitener.T).sum(axis=(1, 2))
    degrees_of_freedom = channels**2 * len(terms[order + 1 :])
    autocorrelations = np.diagonal(means[1:], axis1=1, axis2=2) / np.diag(means[0])

    nonempty = np.flatnonzero(fit.counts)
    roots = np.array(
        list(
            map(
                _compute_spectral_radius,
                fit.coefficients[nonempty[:: -(-len(nonempty) // _MAX_ROOT_TIMES)]],
            )
        )
    )
    checks: Checks = {
        "whiteness_p": float(stats.chi2.sf(terms[order + 1 :].sum(), degrees_of_freedom))
        if degrees_of_freedom
        else 1.0,
        "error_correlation": float(
            np.sqrt(np.square(autocorrelations).mean(axis=1)).max(initial=0)
        ),
        "unstable": float(np.mean(roots >= 1)),
        "largest_root": float(roots.max()),
    }
    return checks, autocorrelations.T


def create_warnings(checks: Checks, order: int) -> list[str]:
    """Return warnings for an unstable model and for coloured errors.

    With enough EEG any model fails the whiteness test, so the errors' correlation must also be large.
    """
    warnings = []
    if checks["whiteness_p"] < 0.01 and checks["error_correlation"] > _MAX_ERROR_CORRELATION:
        warnings.append(
            f"the model's errors are not white (correlation {checks['error_correlation']:.2f}), so "
            f"{format_count(order, 'lag')} may be too few; "
            f"raise {format_option_name('order')}, or lower {format_option_name('fmax')}"
        )
    if checks["unstable"] > _MAX_UNSTABLE_FRACTION:
        warnings.append(
            f"the model is unstable {checks['unstable']:.0%} of the time, as at a steep response, an "
            "artefact or slow drift; there its measures describe growth, and no steady spectrum"
        )
    return warnings


def _sum_lagged_errors(
    trials: np.ndarray, edges: np.ndarray, fit: NetworkFit, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised errors' summed products at each lag from 0, and the number of terms in each."""
    blocks, order, channels, _ = fit.coefficients.shape
    weights = build_error_weights(fit.coefficients.swapaxes(1, 2).reshape(blocks, channels, -1))
    weights = weights / np.sqrt(np.diagonal(fit.noise, axis1=1, axis2=2))[:, None]
    errors = np.zeros((len(trials), trials.shape[-1] + lags, channels), np.float32)
    for block in range(blocks):
        for samples, rows, _ in iterate_rows(
            trials, edges[block], edges[block + 1], order, fit.weights
        ):
            errors[:, samples] = rows @ weights[block]
    flat = errors.reshape(-1, channels)
    is_complete, pairs = (
        np.asarray(flat.any(axis=1)),
        [(slice(lag, None), slice(len(flat) - lag)) for lag in range(lags + 1)],
    )
    products = np.array([flat[later].T @ flat[earlier] for later, earlier in pairs], float)
    return products, np.array(
        [(is_complete[later] & is_complete[earlier]).sum() for later, earlier in pairs]
    )


def _compute_spectral_radius(coefficients: np.ndarray) -> float:
    """Return the largest eigenvalue modulus of the companion matrix of `coefficients`, (order, to, from)."""
    order, channels, _ = coefficients.shape
    companion = np.eye(order * channels, k=-channels)
    companion[:channels] = np.hstack(list(coefficients))
    return float(np.abs(np.linalg.eigvals(companion)).max())
