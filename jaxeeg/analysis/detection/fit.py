"""Fit the learned detector to marked events, by gradient through the smoother."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.analysis.detection import baseline, classifier, smoother
from jaxeeg.analysis.detection.classifier import BASELINE_FRAMES, STRIDE, Detector
from jaxeeg.analysis.detection.measures import is_burst
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.analysis.scoring.score import compute_measures, count_matches
from jaxeeg.core.derivatives import prefer_forward_mode
from jaxeeg.core.protocol import Pytree
from jaxeeg.filters.smoother import smooth
from jaxeeg.options import Span
from jaxeeg.preprocessing.intervals import create_interval_mask
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.tuning.grid_search import SearchPlan

_MAX_CHUNKS = 8  # half hours
_RIDGE = 60.0  # on the squared distance of the weights from their prior, against summed log loss
_INITIAL_PROCESS_NOISE = 4e-3
_THRESHOLDS = np.arange(0.2, 0.81, 0.025)


class Example(NamedTuple):
    """One preprocessed channel with its annotated intervals. Only `scored` (start, stop) counts. All in samples."""

    signal: np.ndarray
    marks: np.ndarray
    scored: tuple[int, int]


def fit_detector(
    examples: Sequence[Example], rhythm: Rhythm, prior: Detector | None = None
) -> tuple[Detector, np.ndarray]:
    """Return the detector and its loss curve. With a `prior`, few annotations change the weights only a little."""
    chunks = [chunk for example in examples for chunk in _split_into_chunks(example)]
    chunks = sorted(chunks, key=lambda chunk: -chunk[2].sum())[:_MAX_CHUNKS]
    frames = max(len(chunk[1]) for chunk in chunks)
    data = [
        np.stack([np.pad(part, (0, size - len(part)), constant_values=fill) for part in parts])
        for parts, size, fill in zip(
            zip(*chunks, strict=True),
            (frames * STRIDE, frames, frames, frames),
            (np.nan, np.nan, 0, 0),
            strict=True,
        )
    ]
    prior_weights = prior.weights if prior else np.zeros(classifier.FEATURE_COUNT)
    with apply_jax_settings():
        noise, weights, losses = jax.tree.map(
            np.asarray,
            _fit_parameters(
                data,
                prior_weights,
                np.log(prior.process_noise if prior else _INITIAL_PROCESS_NOISE),
                rhythm.bands,
            ),
        )
    detector = Detector(float(noise), weights, 0.5)
    scores = [
        smoother.compute_probabilities([example.signal], rhythm, detector)[0]
        for example in examples
    ]

    def compute_f1(threshold: float) -> float:
        counts = (
            count_matches_at_threshold(example, score, threshold, rhythm)
            for example, score in zip(examples, scores, strict=True)
        )
        return compute_measures(sum(counts, np.zeros(3, int)))["f1"]

    # F1 is jagged in the threshold: take the middle of its running mean's top.
    smoothed_f1 = np.convolve(
        np.pad([compute_f1(value) for value in _THRESHOLDS], 2, "edge"),
        np.hanning(7)[1:-1],
        "valid",
    )
    best_thresholds = _THRESHOLDS[smoothed_f1 > smoothed_f1.max() - 1e-9]
    return detector._replace(threshold=round(float(np.median(best_thresholds)), 3)), losses[
        np.isfinite(losses)
    ]


def count_held_out_matches(
    detector: Detector, examples: Sequence[Example], rhythm: Rhythm
) -> np.ndarray:
    """Return the numbers of matched, detected and annotated events."""
    scores = (
        smoother.compute_probabilities([example.signal], rhythm, detector)[0]
        for example in examples
    )
    return np.sum(
        [
            count_matches_at_threshold(e, score, detector.threshold, rhythm)
            for e, score in zip(examples, scores, strict=True)
        ],
        axis=0,
    )


def count_baseline_matches(
    training: Sequence[Example], examples: Sequence[Example], rhythm: Rhythm
) -> np.ndarray:
    """Return the same counts for the RMS baseline, with the threshold that is best on `training`."""
    fs = rhythm.fs

    def count_by_threshold(example: Example) -> list[np.ndarray]:
        ratio = baseline.compute_relative_rms(
            baseline.apply_band_pass(example.signal, fs, rhythm.band), fs, rhythm, STRIDE
        )
        return [
            _count_scored_matches(
                example, baseline.find_event_intervals(ratio, value, fs, rhythm, STRIDE)
            )
            for value in baseline.THRESHOLDS
        ]

    trained, tested = (
        np.sum([count_by_threshold(example) for example in side], axis=0)
        for side in (training, examples)
    )
    return tested[np.argmax([compute_measures(counts)["f1"] for counts in trained])]


def count_matches_at_threshold(
    example: Example, score: np.ndarray, threshold: float, rhythm: Rhythm
) -> np.ndarray:
    intervals = smoother.find_event_intervals(score, threshold, rhythm, example.signal)
    is_valid = [
        is_burst(example.signal, start, stop, rhythm.fs, rhythm) for start, stop in intervals
    ]
    return _count_scored_matches(example, intervals[np.array(is_valid, bool)])


def _count_scored_matches(example: Example, intervals: np.ndarray) -> np.ndarray:
    low, high = example.scored
    detected, annotated = (
        array[(array[:, 0] >= low) & (array[:, 0] < high)] for array in (intervals, example.marks)
    )
    return count_matches(detected, annotated)


def _split_into_chunks(example: Example) -> list[tuple[np.ndarray, ...]]:
    """Return half-hour chunks of (input, local variance, labels, whether each frame is scored)."""
    values = smoother.scale_input(example.signal).astype(float)
    count = -(-len(values) // STRIDE)
    variance = smoother.compute_local_variance(values)
    labels = create_interval_mask(np.round(example.marks / STRIDE + 0.5).astype(int), count)
    is_scored = create_interval_mask(np.array([example.scored]) // STRIDE, count) & np.isfinite(
        variance
    )
    parts = np.array_split(np.arange(count), max(round(count / BASELINE_FRAMES), 1))
    return [
        (
            values[part[0] * STRIDE : (part[-1] + 1) * STRIDE],
            variance[part],
            (labels & is_scored)[part],
            is_scored[part],
        )
        for part in parts
        if is_scored[part].any()
    ]


@partial(jax.jit, static_argnums=3)
def _fit_parameters(
    data: Pytree, prior_weights: jax.Array, start: jax.Array, bands: tuple[Span, ...]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimise the loss over log σw², and return the process noise, the weights and the loss curve.

    The weights are solved for at each step, so the loss has zero gradient in them, and its gradient
    through the smoother alone is the total gradient.
    """
    signals, variances, labels, is_scored = data
    labels, is_scored = labels.ravel().astype(signals.dtype), is_scored.ravel()
    ridge = jnp.full(len(prior_weights), _RIDGE).at[-1].set(1e-3)

    def compute_design_matrix(log_noise: jax.Array) -> jax.Array:
        def compute_chunk_features(chunk: Any) -> jax.Array:
            is_good = jnp.isfinite(chunk[1])
            coefficients = smooth(
                classifier.create_burst_kalman(jnp.exp(log_noise[0])), chunk[0]
            ).coefficients
            levels = classifier.compute_band_levels(
                coefficients[::STRIDE], jnp.where(is_good, chunk[1], 1), bands
            )
            median_levels = jnp.nanmedian(jnp.where(is_good[:, None], levels, jnp.nan), axis=0)
            return classifier.compute_features(levels, median_levels, is_good)

        return jax.lax.map(compute_chunk_features, (signals, variances)).reshape(len(labels), -1)

    def solve_weights(features: jax.Array) -> jax.Array:
        def run_newton_step(_: int, weights: jax.Array) -> jax.Array:
            probabilities = jax.nn.sigmoid(features @ weights)
            gradient = features.T @ (is_scored * (probabilities - labels)) + ridge * (
                weights - prior_weights
            )
            curvature = (
                features.T * is_scored * probabilities * (1 - probabilities)
            ) @ features + jnp.diag(ridge)
            return weights - jnp.linalg.solve(curvature, gradient)

        return jax.lax.fori_loop(0, 12, run_newton_step, jnp.zeros_like(prior_weights))

    def compute_loss(log_noise: jax.Array) -> jax.Array:
        features = compute_design_matrix(log_noise)
        weights = solve_weights(jax.lax.stop_gradient(features))
        logits = features @ weights
        total = (
            jnp.sum(is_scored * (jnp.logaddexp(0, logits) - labels * logits))
            + ridge @ (weights - prior_weights) ** 2 / 2
        )
        return total / is_scored.sum()

    from jaxeeg.tuning.minimize import minimize  # it loads optax, which detecting does not need

    best = minimize(prefer_forward_mode(compute_loss), start[None], SearchPlan(), 10, 1e-3)
    return jnp.exp(best.point[0]), solve_weights(compute_design_matrix(best.point)), best.losses
