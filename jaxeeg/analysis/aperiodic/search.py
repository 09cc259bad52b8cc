"""The smoother's initial path and peak tracks, from an approximate fit of local mean spectra."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from jaxeeg.analysis.aperiodic.model import compute_max_bandwidth
from jaxeeg.analysis.aperiodic.shape import Shape
from jaxeeg.preprocessing.periodograms import EFFECTIVE_SAMPLE_FRACTION, Frames
from jaxeeg.spectral.aperiodic import LN10, compute_log_peak, compute_log_power_law, fit_power_law

MAX_TRACKS = 6
_AVERAGING_SECONDS = (3.0, 24.0)  # for brief peaks, and for weak sustained ones
_BANDWIDTHS = np.array([1.4, 2.0, 2.8, 4.0, 5.6, 8.0])  # Hz; the second is used to locate a peak
_PEAKS_PER_SPECTRUM, _MIN_PEAK_EVIDENCE = 4, 5.5  # the evidence is in nats
_MIN_PEAK_RESIDUAL = 0.16  # in log₁₀ power
_TRACK_HALF_WIDTH = 2.5  # Hz


class InitialEstimate(NamedTuple):
    background: np.ndarray  # (frames, 2): offset and exponent
    knee: float | None
    peaks: np.ndarray  # (frames, tracks, 3): height, frequency and bandwidth; NaN if absent
    mean_peaks: np.ndarray  # (tracks, 3)


class _LocalFits(NamedTuple):
    """The fits of the local mean spectra for one averaging duration."""

    mean_indices: np.ndarray  # which mean each frame belongs to
    background: np.ndarray  # (means, 2)
    peaks: np.ndarray  # (means, peaks, 3)
    gains: np.ndarray  # (means, peaks), in nats beyond chance


def compute_initial_estimate(
    powers: np.ndarray, counts: np.ndarray, frames: Frames, shape: Shape
) -> InitialEstimate:
    """Return one channel's initial aperiodic parameters and peaks at each frame.

    `powers` is (frames, freqs), with NaN at bad frames and at the frequencies that are not fitted.
    """
    is_fitted = np.isfinite(powers).any(axis=0)
    freqs, (_, exponent, *knees) = frames.freqs[is_fitted], shape.parameters
    power_law_density = 10 ** compute_log_power_law(freqs, *shape.parameters)
    powers = powers[:, is_fitted] / (
        10 ** shape.curvature[is_fitted] + shape.noise_floor / power_law_density
    )
    # With a knee, the background is a plain power law over these warped frequencies.
    knee = knees[0] if knees else None
    warped_freqs = (
        10 ** -(compute_log_power_law(freqs, 0.0, exponent, knee) / exponent) if knee else freqs
    )
    local_fits = [
        _fit_local_means(powers, counts, frames, freqs, warped_freqs, averaging_seconds)
        for averaging_seconds in _AVERAGING_SECONDS
    ]
    peaks = np.concatenate([local_fit.peaks.reshape(-1, 3) for local_fit in local_fits])
    mean_peaks = _cluster_peaks(
        peaks, np.concatenate([local_fit.gains.ravel() for local_fit in local_fits]), frames.freqs
    )
    paths = np.full((len(powers), len(mean_peaks), 3), np.nan)
    for local_fit in local_fits[::-1] if len(mean_peaks) else ():
        distances = np.abs(local_fit.peaks[..., 1, None] - mean_peaks[:, 1])
        is_in_track = (distances == distances.min(axis=-1, keepdims=True)) & (
            distances <= _TRACK_HALF_WIDTH
        )
        gains = is_in_track * local_fit.gains[..., None]
        best_peaks = np.take_along_axis(local_fit.peaks, gains.argmax(axis=1)[..., None], axis=1)
        paths = np.where(
            gains.any(axis=1)[local_fit.mean_indices, :, None],
            best_peaks[local_fit.mean_indices],
            paths,
        )
    return InitialEstimate(
        local_fits[0].background[local_fits[0].mean_indices], knee, paths, mean_peaks
    )


def _fit_robust_power_law(
    logs: np.ndarray, freqs: np.ndarray, noise_std: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a power law to each log₁₀ spectrum, down-weighting its peaks. Return the parameters and the residuals."""
    weights = np.ones_like(logs)
    for _ in range(6):
        parameters = np.column_stack(fit_power_law(freqs, logs, weights))
        residuals = logs - compute_log_power_law(freqs, *parameters.T[..., None])
        scaled_residuals = ndimage.uniform_filter1d(residuals, 3, mode="nearest") / np.maximum(
            noise_std, _MIN_PEAK_RESIDUAL / 2
        )
        # No peak can be at the first frequency.
        weights[:, 1:] = 1 / (1 + np.maximum(scaled_residuals[:, 1:], 0) ** 4)
    return parameters, residuals


def _fit_local_means(
    powers: np.ndarray,
    counts: np.ndarray,
    frames: Frames,
    freqs: np.ndarray,
    warped_freqs: np.ndarray,
    averaging_seconds: float,
) -> _LocalFits:
    """Fit a power law and peaks to overlapping means of `averaging_seconds` of the periodograms."""
    size = max(round(averaging_seconds / frames.step), 1)
    hop = max(size // 3, 1)
    centres = np.minimum(np.arange(hop // 2, len(powers) + hop // 2, hop), len(powers) - 1)
    sums = np.cumsum(np.c_[np.nan_to_num(powers) * counts[:, None], counts], axis=0)
    sums = np.r_[0 * sums[:1], sums]
    start_frames = np.clip(centres - size // 2, 0, max(len(powers) - size, 0))
    sums = sums[np.minimum(start_frames + size, len(powers))] - sums[start_frames]
    (valid_indices,) = np.nonzero(sums[:, -1] > 0.5)
    window_counts = sums[valid_indices, -1:]
    bias_correction = np.log(window_counts) - special.digamma(window_counts)
    logs = (
        np.log(np.maximum(sums[valid_indices, :-1], 1e-30) / window_counts) + bias_correction
    ) / LN10
    noise_std = np.sqrt(special.polygamma(1, window_counts)) / LN10
    parameters, residuals = _fit_robust_power_law(logs, warped_freqs, noise_std)
    peaks, gains = _run_matching_pursuit(residuals, freqs, frames.spacing)
    gains = (
        np.maximum(gains * EFFECTIVE_SAMPLE_FRACTION / noise_std**2 / 2 - _MIN_PEAK_EVIDENCE, 0)
        * hop
        / size
    )
    mean_indices = np.interp(
        np.arange(len(powers)) // hop, valid_indices, np.arange(len(valid_indices))
    ).round()
    return _LocalFits(mean_indices.astype(int), parameters, peaks, gains)


def _run_matching_pursuit(
    residuals: np.ndarray, freqs: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each spectrum's peaks (spectra, peaks, 3), and the sum of squares that each removes from `residuals`."""
    centres = np.unique(np.r_[freqs[1:-1], (freqs[1:-2] + freqs[2:-1]) / 2])
    atoms = compute_log_peak(
        freqs, 1.0, centres[:, None, None], _BANDWIDTHS[:, None] * spacing**0.5
    )
    norms, rows = np.square(atoms).sum(axis=-1), np.arange(len(residuals))
    atoms[:, 1:] *= (
        compute_max_bandwidth(centres, freqs[0], freqs[-1])[:, None]
        >= _BANDWIDTHS[1:] * spacing**0.5
    )[..., None]
    peaks, gains = (
        np.zeros((len(residuals), _PEAKS_PER_SPECTRUM, 3)),
        np.zeros((len(residuals), _PEAKS_PER_SPECTRUM)),
    )
    components = np.zeros((_PEAKS_PER_SPECTRUM, *residuals.shape))
    # The second pass refits each peak with all the others removed.
    for peak_index in [*range(_PEAKS_PER_SPECTRUM)] * 2:
        remainder = residuals - components.sum(axis=0) + components[peak_index]
        best_centres = (remainder @ atoms[:, 1].T / np.sqrt(norms[:, 1])).argmax(axis=1)
        neighbours = np.clip(best_centres[:, None] + np.arange(-2, 3), 0, len(centres) - 1)
        overlaps = np.maximum(remainder @ atoms.reshape(-1, len(freqs)).T, 0).reshape(
            -1, *norms.shape
        )
        overlaps = overlaps[rows[:, None], neighbours]
        centre_index, width_index = np.divmod(
            (overlaps**2 / norms[neighbours]).reshape(len(rows), -1).argmax(axis=1),
            len(_BANDWIDTHS),
        )
        overlap, centre_index = (
            overlaps[rows, centre_index, width_index],
            neighbours[rows, centre_index],
        )
        height = overlap / norms[centre_index, width_index]
        components[peak_index], gains[:, peak_index] = (
            height[:, None] * atoms[centre_index, width_index],
            height * overlap,
        )
        peaks[:, peak_index] = np.c_[
            height, centres[centre_index], _BANDWIDTHS[width_index] * spacing**0.5
        ]
    return peaks, gains


def _cluster_peaks(peaks: np.ndarray, gains: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    """Return the mean peak at each frequency where evidence is concentrated, as (tracks, 3), strongest first."""
    peaks, gains, tracks = peaks[gains > 0], gains[gains > 0], list[np.ndarray]()
    while gains.any() and len(tracks) < MAX_TRACKS:
        centre = freqs[
            (compute_log_peak(freqs[:, None], 1.0, peaks[:, 1], _TRACK_HALF_WIDTH) @ gains).argmax()
        ]
        is_in_track = np.abs(peaks[:, 1] - centre) <= _TRACK_HALF_WIDTH
        tracks.append(np.average(peaks[is_in_track], 0, gains[is_in_track]))
        gains = np.where(is_in_track, 0, gains)
    return np.reshape(tracks, (-1, 3))
