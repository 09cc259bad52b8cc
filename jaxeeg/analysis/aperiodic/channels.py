"""Fits each channel's periodograms, padded to a few array shapes so that compilations are reused."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxeeg.analysis.aperiodic.fit import FitConstants, SpectrumFit, SpectrumProblem, fit_spectrum
from jaxeeg.analysis.aperiodic.model import DriftingSpectrum
from jaxeeg.analysis.aperiodic.observations import Observations
from jaxeeg.analysis.aperiodic.search import MAX_TRACKS, compute_initial_estimate
from jaxeeg.analysis.aperiodic.shape import Shape
from jaxeeg.core.scheduler import BatchPlan, round_up_to_power_of_two
from jaxeeg.preprocessing.periodograms import EFFECTIVE_SAMPLE_FRACTION, Frames
from jaxeeg.runtime.batches import map_row_batches
from jaxeeg.runtime.context import using
from jaxeeg.spectral.aperiodic import compute_log_power_law

CONSTANTS = FitConstants()
_MAX_FRAMES_PER_CALL = 2**13  # each takes about 15 kB


def fit_channels(
    channels: Sequence[Observations], shapes: Sequence[Shape], frames: Frames
) -> SpectrumFit:
    """Fit all channels, and return arrays with a leading channel axis.

    The fit always runs in float64, because the process variances are computed from small differences.
    """
    length = len(channels[0].powers)
    length_multiple = max(round_up_to_power_of_two(length) // 8, 32)

    def fit_batch(batch_plan: BatchPlan, channel_indices: np.ndarray) -> SpectrumFit:
        problems_and_levels = [
            _create_problem(channels[index], shapes[index], frames, -length % length_multiple)
            for index in channel_indices
        ]
        problems = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(problem for problem, _ in problems_and_levels)
        )
        fit: SpectrumFit = batch_plan.call(fit_spectrum, CONSTANTS, problems)
        fit = fit._replace(
            **{name: np.array(getattr(fit, name)[:, :length]) for name in SpectrumFit._fields}
        )
        fit.background[..., 0] += np.array([[level] for _, level in problems_and_levels])
        return fit

    with using(precision="float64"), threadpool_limits(1, "blas"):  # channels run in parallel
        return map_row_batches(
            "Following the spectrum",
            fit_batch,
            len(channels),
            max(_MAX_FRAMES_PER_CALL // length, 1),
        )


def _create_problem(
    channel: Observations, shape: Shape, frames: Frames, padding: int
) -> tuple[SpectrumProblem, float]:
    """Return one channel's normalised problem with `padding` extra frames, and log₁₀ of the periodograms' divisor."""
    powers, counts, with_knee = channel.powers, channel.counts, len(shape.parameters) > 2
    initial = compute_initial_estimate(powers, counts, frames, shape)
    fitted_freqs = frames.freqs[np.isfinite(powers).any(axis=0)]
    pivot = np.exp(np.log(fitted_freqs).mean())
    offsets, exponents = initial.background.T
    exponents = np.maximum(exponents, 0.5) if with_knee else exponents
    levels = compute_log_power_law(pivot, offsets, exponents, initial.knee)
    level, padding_track_count = float(np.median(levels)), MAX_TRACKS - len(initial.mean_peaks)
    background = np.c_[levels - level, exponents]
    if initial.knee:
        background = np.c_[background, np.full(len(levels), np.log(initial.knee))]
    mean_peaks = np.r_[initial.mean_peaks, np.tile([1.0, pivot, 2.0], (padding_track_count, 1))]
    peaks = np.pad(
        initial.peaks, [(0, 0), (0, padding_track_count), (0, 0)], constant_values=np.nan
    )
    peak_states = np.nan_to_num(
        np.where(np.arange(3) < 2, peaks - mean_peaks, np.log(peaks / mean_peaks))
    )

    def pad_frames(values: np.ndarray, **pad_options: Any) -> np.ndarray:
        return np.pad(values, [(0, padding)] + [(0, 0)] * (values.ndim - 1), **pad_options)

    model_fields: Any = (
        frames.freqs,
        pivot,
        fitted_freqs[[0, -1]],
        np.median(background, axis=0),
        mean_peaks,
        frames.spacing,
        frames.step,
        shape.curvature,
        shape.noise_floor / 10**level,
    )
    return SpectrumProblem(
        DriftingSpectrum(*jax.tree.map(np.asarray, model_fields)).replace(with_knee=with_knee),
        pad_frames(powers / 10**level, constant_values=np.nan),
        pad_frames(EFFECTIVE_SAMPLE_FRACTION * counts),
        pad_frames(np.c_[background, peak_states.reshape(len(peak_states), -1)], mode="edge"),
        pad_frames(np.isfinite(peaks[..., 0])),
        np.arange(MAX_TRACKS) < len(initial.mean_peaks),
    ), level
