"""The learned detector, run over whole recordings."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxeeg.analysis.detection import classifier
from jaxeeg.analysis.detection.classifier import (
    BASELINE_FRAMES,
    FEATURE_HALF_WIDTH,
    STRIDE,
    Detector,
)
from jaxeeg.analysis.detection.measures import trim_burst
from jaxeeg.analysis.detection.rhythm import RATE, Rhythm
from jaxeeg.analysis.spectrum.methods import estimate_error_scale
from jaxeeg.preprocessing.intervals import (
    apply_preemphasis,
    convert_frame_intervals,
    create_hann_window,
    find_episodes,
    find_runs,
)
from jaxeeg.preprocessing.samples import SAMPLE_SIZES, extract_bounded_sample
from jaxeeg.preprocessing.sleep import Baseline
from jaxeeg.runtime.batches import map_over_devices, plan_batches
from jaxeeg.runtime.blocks import compute_valid_frames
from jaxeeg.runtime.coefficients import compute_coefficients
from jaxeeg.runtime.threads import iterate_with_progress, map_in_parallel
from jaxeeg.runtime.time_chunks import Coefficients

_STAGE = "Finding events"
_CHUNK = 2048  # frames: one shape compiles once
_GAIN_BLOCK = round(15 * RATE)  # samples
LEVEL_WINDOW = create_hann_window(classifier.LEVEL_WINDOW, RATE)
compute_band_levels = jax.jit(classifier.compute_band_levels, static_argnums=2)


def scale_input(signal: np.ndarray) -> np.ndarray:
    """Return the smoother's input: pre-emphasised, and scaled to prediction errors of about 1."""
    values = apply_preemphasis(signal, classifier.EMPHASIS)
    values /= estimate_error_scale(
        extract_bounded_sample(values, SAMPLE_SIZES[1]), classifier.ORDER
    )[0]
    return values


def equalize_errors(values: np.ndarray, baselines: Sequence[Baseline]) -> np.ndarray:
    """Rescale `values`, so that prediction errors are about 1 in each baseline and no larger outside.

    The smoother's noise estimate decays over 10 s, and it tracks slowly while that is too high.
    Without this, the half minute after high-amplitude wake would lose its spindles.
    """
    is_good, result = np.isfinite(values), values.copy()
    for baseline in baselines:
        by_sample = Baseline(*(np.repeat(mask, STRIDE)[: len(values)] for mask in baseline))
        target, reference = by_sample.restrict_to(is_good)
        if not target.any():
            continue
        sample = extract_bounded_sample(np.where(reference, values, np.nan), SAMPLE_SIZES[1])
        result[target] /= estimate_error_scale(sample, classifier.ORDER)[0]
        for start, stop in find_runs(target & ~reference):
            for block in np.array_split(result[start:stop], -(-(stop - start) // _GAIN_BLOCK)):
                if len(block) > 2 * classifier.ORDER:
                    block /= max(estimate_error_scale(block, classifier.ORDER)[0], 1.0)
    return result


def compute_local_variance(signal: np.ndarray) -> np.ndarray:
    """Return the signal's local variance at each frame, or NaN where most of a frame is bad."""
    half, is_finite = len(LEVEL_WINDOW) // 2, np.isfinite(signal)
    total, weight = (
        sliding_window_view(np.pad(array, half), len(LEVEL_WINDOW))[::STRIDE] @ LEVEL_WINDOW
        for array in (np.where(is_finite, signal, 0) ** 2, is_finite)
    )
    level = np.maximum(total / np.maximum(weight, 1e-6), 1e-30)
    return np.where(compute_valid_frames(signal, STRIDE), level, np.nan)


def compute_probabilities(
    signals: Sequence[np.ndarray],
    rhythm: Rhythm,
    detector: Detector,
    baselines: Sequence[Baseline] = (),
) -> np.ndarray:
    """Return event probabilities (channels, frames). With no `baselines`, each whole channel is its own baseline."""
    kalman, inputs = (
        classifier.create_burst_kalman(detector.process_noise),
        map_in_parallel(_STAGE, scale_input, signals),
    )

    def classify_channel(indexed_result: tuple[int, Coefficients]) -> np.ndarray:
        coefficients = indexed_result[1].coefficients
        variance = compute_local_variance(inputs[indexed_result[0]]).astype(np.float32)
        indices = np.arange(0, len(variance), _CHUNK)[:, None] + np.arange(_CHUNK)
        levels = [
            compute_band_levels(
                coefficients.take(chunk_indices, 0, mode="clip"),
                variance.take(chunk_indices, mode="clip"),
                rhythm.bands,
            )
            for chunk_indices in indices
        ]
        channel_baselines = baselines or Baseline.create_global(len(variance))
        return _classify_frames(
            np.concatenate(levels)[: len(variance)], detector, channel_baselines
        )

    equalized = inputs
    if not all(baseline.reference.all() and baseline.target.all() for baseline in baselines):
        equalized = map_in_parallel(
            _STAGE, lambda values: equalize_errors(values, baselines), inputs
        )
    tracked = compute_coefficients(kalman, equalized, np.ones(len(signals)), STRIDE, smooths=True)
    scores = map_over_devices(plan_batches(1), classify_channel, enumerate(tracked))
    return np.stack(list(iterate_with_progress(_STAGE, scores, len(signals))))


def find_event_intervals(
    probability: np.ndarray, threshold: float, rhythm: Rhythm, signal: np.ndarray
) -> np.ndarray:
    """Return (start, stop) in samples where `probability` exceeds `threshold`, extended while above half of that."""
    fs = rhythm.fs
    frame_intervals = find_episodes(
        probability, threshold, threshold / 2, rhythm.shortest * fs / STRIDE
    )
    intervals = [
        trim_burst(signal, start, stop, fs, rhythm)
        for start, stop in convert_frame_intervals(frame_intervals, STRIDE, len(signal))
    ]
    return np.array(
        [interval for interval in intervals if interval[1] - interval[0] <= rhythm.longest * fs],
        int,
    ).reshape(-1, 2)


def _classify_frames(
    levels: np.ndarray, detector: Detector, baselines: Sequence[Baseline]
) -> np.ndarray:
    """Return each frame's probability, relative to the median of the nearest half hour of its baseline."""
    is_good, result = np.isfinite(levels).all(axis=1), np.full(len(levels), np.nan, np.float32)
    for baseline in baselines:
        target, reference = map(np.flatnonzero, baseline.restrict_to(is_good))
        parts = np.array_split(reference, max(round(len(reference) / BASELINE_FRAMES), 1))
        cuts = [(before[-1] + after[0] + 1) // 2 for before, after in itertools.pairwise(parts)]
        for part, frames in zip(
            parts, np.split(target, np.searchsorted(target, cuts)), strict=True
        ):
            if len(frames):
                low, median = (
                    max(frames[0] - FEATURE_HALF_WIDTH, 0),
                    np.median(levels[part], axis=0),
                )
                chunk = levels[low : frames[-1] + FEATURE_HALF_WIDTH + 1].astype(float)
                result[frames] = classifier.compute_probability(chunk, median, detector.weights)[
                    frames - low
                ]
    return result
