"""Patomäki's spindle detector: one pole of an RLS ARMA(4,2), and a line between two classes."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jaxeeg.analysis.detection.baseline import apply_band_pass
from jaxeeg.analysis.spindles.presets import Preset
from jaxeeg.core.base import Filter
from jaxeeg.core.protocol import Pytree
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.filters.pole_tracker import PoleOutputs, PoleTracker
from jaxeeg.filters.rls import RLS
from jaxeeg.options import Span
from jaxeeg.preprocessing.intervals import compute_local_mean, create_hann_window, find_episodes
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.runtime.blocks import run_in_blocks

_STORED_POLE_COUNT = 400  # poles of each class that are kept for the report
_SHRINKAGE = 0.15  # of the scatter's trace
_MIN_LEVEL_DIFFERENCE = (
    3.0  # dB by which the marked spindle must exceed the background for its level to count
)
_LEVEL_LIMITS = -0.25, 1.25  # the level's limits, where 0 is the background's and 1 the spindle's
_BAND_WIDENING = 1.2

Line = list[float]  # (a, b, c) of a·Re z + b·Im z + c


class RLSPole(Filter):
    """The predictor and the pole tracker in one pass. Poles are NaN in gaps."""

    predictor: RLS
    tracker: PoleTracker

    bridges_gaps: ClassVar[bool] = True

    def init(self, sample: jax.Array) -> Any:
        state = self.predictor.init(sample)
        return state, self.tracker.init(state.coefficients)

    def step(self, state: Pytree, sample: jax.Array) -> tuple[Any, PoleOutputs]:
        predictor, _ = self.predictor.step(state[0], sample)
        tracker, pole = self.tracker.step(state[1], predictor.coefficients)
        return (predictor, tracker), pole._replace(
            poles=jnp.where(jnp.isfinite(sample), pole.poles, jnp.nan)
        )


class PoleClassifier(NamedTuple):
    """The parameters fitted to the training intervals, by channel."""

    boundaries: dict[str, Line]  # of unit normal, and positive on the spindle's side
    ramps: dict[str, list[Line]]  # for long events: forwards and backwards in time
    levels: dict[str, list[float]]  # the spindle's and the background's, where they differ enough

    @classmethod
    def from_settings(cls, stored: Mapping[str, Any], preset: Preset) -> "PoleClassifier":
        shapes = (3,), (2 * preset.long_events, 3), (2,)
        return cls(
            *(
                {
                    name: np.array(values, float).reshape(shape).tolist()
                    for name, values in stored.get(field, {}).items()
                    if values
                }
                for field, shape in zip(cls._fields, shapes, strict=True)
            )
        )


def create_pole_filter(frequency: float, forgetting: float = 0.97) -> RLSPole:
    """Return the filter with the paper's settings, seeded at `frequency` in cycles per sample."""
    return RLSPole(RLS((4, 2), forgetting), PoleTracker((4, 2), frequency))


def classify_poles(
    preprocessed: Preprocessed,
    preset: Preset,
    intervals: tuple[Span, Span] | None,
    stored_classifier: PoleClassifier,
) -> tuple[list[np.ndarray], PoleClassifier, np.ndarray]:
    """Return each channel's score per sample, the classifier, and the training poles (channels, 2, points).

    A score runs from 0 for background to 1 for spindle. The classifier is fitted to `intervals`, or
    else taken from `stored_classifier`.

    RLS retains a high-amplitude burst for a second or more after it. So long events also get a pass
    backwards in time, and the lower-scoring pass counts double. A spike-and-wave has other poles when
    it is reversed, so each pass fits its own line.

    A pole's position measures a rhythm's regularity, not its amplitude. One marked burst cannot show
    how irregular the others are, so if it clearly has more power than the background, the band's level
    gets equal weight.
    """
    fs, count = preprocessed.fs, len(preprocessed.channels)
    filter = create_pole_filter(float(np.mean(preset.rhythm.band)) / fs, preset.pole_forgetting)
    passes = [
        run_in_blocks(
            "Tracking the pole",
            filter,
            [signal[::direction] for signal in preprocessed.signals],
            ("poles",),
        )[0][:, ::direction]
        for direction in (1, -1)[: 1 + preset.long_events]
    ]
    scores, classifier, training_poles = (
        [],
        PoleClassifier({}, {}, {}),
        np.full((count, 2, _STORED_POLE_COUNT), np.nan, complex),
    )
    for row, name in enumerate(preprocessed.channels):
        poles, level = (
            [values[row] for values in passes],
            _compute_band_level(preprocessed.signals[row], fs, preset),
        )
        if intervals:
            classes = [_extract_classes(values, intervals, preprocessed) for values in poles]
            training_poles[row] = [
                values[np.linspace(0, len(values) - 1, _STORED_POLE_COUNT).astype(int)]
                for values in classes[0]
            ]
            lines = [fit_ramp(*values) for values in classes] if preset.long_events else []
            boundary = (
                _normalise_line(lines[0]) if lines else fit_boundary(*classes[0], preset.odds)
            )
            levels = [
                float(np.median(values))
                for values in _extract_classes(level, intervals, preprocessed)
            ]
            levels *= levels[0] - levels[1] > _MIN_LEVEL_DIFFERENCE
        else:
            stored_channel = (
                name
                if name in stored_classifier.boundaries
                else next(iter(stored_classifier.boundaries))
            )
            boundary, lines, levels = (
                stored_classifier.boundaries[stored_channel],
                stored_classifier.ramps.get(stored_channel, []),
                stored_classifier.levels.get(stored_channel, []),
            )
        classifier.boundaries[name], classifier.ramps[name], classifier.levels[name] = (
            boundary,
            lines,
            levels,
        )
        pass_scores = (
            [
                np.clip(0.5 + _evaluate_line(line, values), 0, 1)
                for line, values in zip(lines, poles, strict=True)
            ]
            if lines
            else [_evaluate_line(boundary, values) > 0 for values in poles]
        )
        smoothed_scores = ndimage.uniform_filter1d(
            np.nan_to_num(np.array(pass_scores, np.float32)), round(preset.pole_median * fs) | 1
        )
        score = (2 * smoothed_scores.min(axis=0) + smoothed_scores.max(axis=0)) / 3
        if levels:
            relative_level = np.clip((level - levels[1]) / (levels[0] - levels[1]), *_LEVEL_LIMITS)
            score = np.clip((score + relative_level) / 2, 0, 1)
        scores.append(np.where(np.isnan(poles[0]), np.nan, score))
    return scores, classifier, training_poles


def find_event_intervals(
    score: np.ndarray, threshold: float, fs: float, preset: Preset
) -> np.ndarray:
    """Return (start, stop) in samples. A long event ends before a bad interval, so that it is not rejected for it."""
    if preset.long_events:
        score = np.where(ndimage.maximum_filter1d(np.isnan(score), 7), np.nan, score)
    return find_episodes(
        score, threshold, threshold, preset.rhythm.shortest * fs, preset.rhythm.longest * fs
    )


def _compute_band_level(signal: np.ndarray, fs: float, preset: Preset) -> np.ndarray:
    """Return the power in and around the band, in dB over the channel's 10th percentile, so that it has no unit."""
    low, high = preset.rhythm.band
    filtered = apply_band_pass(signal, fs, (low / _BAND_WIDENING, high * _BAND_WIDENING))
    level = 10 * np.log10(
        np.maximum(
            compute_local_mean(filtered**2, create_hann_window(2 * preset.pole_median, fs)), 1e-30
        )
    )
    return np.where(np.isnan(signal), np.nan, level - np.nanquantile(level, 0.1))


def fit_ramp(spindle: np.ndarray, background: np.ndarray) -> Line:
    """Return Fisher's discriminant, scaled to −0.5 at the background's median and 0.5 at the spindle's.

    One burst's poles vary less than those of all bursts. So the scatter matrix is shrunk towards the
    identity, and the threshold does not depend on the classes' extremes.
    """
    points = _stack_coordinates(spindle), _stack_coordinates(background)
    scatter = np.cov(points[0].T) + np.cov(points[1].T)
    high, low = (np.median(values, axis=0) for values in points)
    normal = np.linalg.solve(
        scatter + (_SHRINKAGE * np.trace(scatter) + 1e-6) * np.eye(2), high - low
    )
    normal /= normal @ (high - low) or 1
    return [*normal, -float(normal @ (high + low) / 2)]


def fit_boundary(spindle: np.ndarray, background: np.ndarray, odds: float) -> Line:
    """Return Fisher's discriminant, with the threshold that minimises errors when the classes occur at
    these `odds`.
    """
    points = _stack_coordinates(spindle), _stack_coordinates(background)
    scatter = np.cov(points[0].T) + np.cov(points[1].T) + 1e-6 * np.eye(2)
    normal = np.linalg.solve(scatter, points[0].mean(axis=0) - points[1].mean(axis=0))
    normal /= np.linalg.norm(normal) or 1
    projections = [np.sort(values @ normal) for values in points]
    cuts = np.linspace(np.median(projections[1]), np.median(projections[0]), 101)
    errors = odds * np.searchsorted(projections[0], cuts) / len(projections[0]) - np.searchsorted(
        projections[1], cuts
    ) / len(projections[1])
    return [*normal, -float(np.median(cuts[errors == errors.min()]))]


def _stack_coordinates(poles: np.ndarray) -> np.ndarray:
    return np.c_[poles.real, poles.imag].astype(float)


def _evaluate_line(line: Line, poles: np.ndarray) -> np.ndarray:
    return line[0] * poles.real + line[1] * poles.imag + line[2]


def _normalise_line(line: Line) -> Line:
    return (np.array(line) / (np.hypot(line[0], line[1]) or 1)).tolist()


def _extract_classes(
    poles: np.ndarray, intervals: tuple[Span, Span], preprocessed: Preprocessed
) -> tuple[np.ndarray, np.ndarray]:
    if max(intervals[0][0], intervals[1][0]) < min(intervals[0][1], intervals[1][1]):
        raise InputError(
            f"{format_option_name('spindle')} and {format_option_name('background')} must not overlap"
        )
    return (
        _extract_interval(poles, intervals[0], preprocessed, format_option_name("spindle")),
        _extract_interval(poles, intervals[1], preprocessed, format_option_name("background")),
    )


def _extract_interval(
    poles: np.ndarray, interval: Span, preprocessed: Preprocessed, option: str
) -> np.ndarray:
    start, end = preprocessed.seconds(0), preprocessed.seconds(preprocessed.length)
    if not start <= interval[0] < interval[1] <= end + 1e-6:
        raise InputError(
            f"{option} {interval[0]:g}:{interval[1]:g} must rise, and lie within {start:g}–{end:g} s"
        )
    first, last = (round((time - start) * preprocessed.fs) for time in interval)
    values = poles[first:last][np.isfinite(poles[first:last])]
    if len(values) < 0.3 * preprocessed.fs:
        raise InputError(
            f"{option} {interval[0]:g}:{interval[1]:g} holds under 0.3 s of good signal"
        )
    return values
