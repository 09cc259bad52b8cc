"""Compare the adaptive predictors on a recording (Banerjee et al.), tuning and scoring on separate parts."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxeeg.analysis.prediction.options import (
    HORIZON,
    ORDER,
    SPLIT,
    PredictKeywords,
    PredictOptions,
)
from jaxeeg.analysis.prediction.result import Prediction, PredictionDetails, PredictionSettings
from jaxeeg.analysis.spectrum.adaptation import compute_stability_limits
from jaxeeg.core.base import Filter, Range, Scalar, declare_field
from jaxeeg.core.driver import select_output_names, step_filter
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.scheduler import BatchPlan
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.filters.forecaster import Forecaster
from jaxeeg.filters.kalman import Kalman
from jaxeeg.filters.lms import LMS
from jaxeeg.filters.nlms import NLMS
from jaxeeg.filters.predictor import Adaptation, Predictor, PredictorState
from jaxeeg.filters.rls import RLS
from jaxeeg.filters.stability import MARGIN
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.read import Source
from jaxeeg.options import keywords
from jaxeeg.preprocessing.intervals import create_interval_mask, find_runs
from jaxeeg.preprocessing.pipeline import MIN_GOOD_SECONDS, Preprocessed, preprocess
from jaxeeg.preprocessing.samples import SAMPLE_SIZES, extract_bounded_sample
from jaxeeg.results.filters import get_method_name, resolve_filter
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options, open_with_options
from jaxeeg.runtime.batches import map_row_batches
from jaxeeg.runtime.blocks import run_in_blocks
from jaxeeg.tuning.tune import tune

LAST_SAMPLE, FIXED_AR = "last sample", "fixed AR"
_EXCERPT_LENGTH = 400  # samples kept for the figure


class FixedAR(Predictor):
    """A predictor that does not adapt."""

    weights: Any = declare_field(None, Range(tuned=False))

    def get_value_rank(self, name: str, channels: tuple[int, ...]) -> int:
        return 1

    def init(self, sample: jax.Array, inputs: jax.Array | None = None) -> PredictorState:
        return super().init(sample, inputs)._replace(coefficients=self.weights)

    def adapt(
        self, memory: Pytree, regressor: jax.Array, error: jax.Array, usable: jax.Array
    ) -> Adaptation:
        return Adaptation(jnp.zeros_like(regressor))


class _Errors(NamedTuple):
    errors: jax.Array


class _UnscaledFilter(Filter):
    """Runs the caller's filter, of scalar or vector samples, on the signal in its original unit. Errors
    are scaled back.
    """

    filter: Any
    scale: Scalar = 1.0

    bridges_gaps: ClassVar[bool] = True

    def set_horizon(self, horizon: int) -> "_UnscaledFilter":
        return self if horizon == 1 else self.replace(filter=Forecaster(self.filter, horizon))

    def init(self, sample: jax.Array) -> Any:
        return self.filter.init(self._reshape_sample(sample))

    def step(self, state: Pytree, sample: jax.Array) -> tuple[Any, _Errors]:
        state, outputs = step_filter(self.filter, state, self._reshape_sample(sample) * self.scale)
        return state, _Errors(
            outputs[select_output_names(["errors"], outputs)[0]].reshape(()) / self.scale
        )

    def _reshape_sample(self, sample: jax.Array) -> jax.Array:
        return sample.reshape((1,) * getattr(self.filter, "sample_axes", 0))


class _Candidate(NamedTuple):
    predictor: Any
    field: str
    values: np.ndarray  # of that field, by channel
    has_unit: bool = False  # whether the field is in 1 / (the signal's unit)²

    def create_forecaster(self, horizon: int) -> Filter:
        filter = self.predictor.replace(**{self.field: self.values})
        return filter.set_horizon(horizon) if self.field == "scale" else Forecaster(filter, horizon)


class _SplitSignals(NamedTuple):
    """The channels scaled to unit standard deviation, and their split into a tuning part and a scored part."""

    channels: list[str]
    signals: list[np.ndarray]
    scales: np.ndarray
    split_index: int
    scored_masks: list[np.ndarray]  # of the samples from `split_index` on


@keywords
@repeatable(Prediction)
def predict(source: Source, **kwargs: Unpack[PredictKeywords]) -> Prediction:
    """Tune LMS, NLMS, RLS and the Kalman filter on the first part, and score them on the rest.

    The baselines repeat the last sample, or use a least-squares AR model of the first part. The
    signal keeps its rate and is only high-passed, causally, as resampling would leak the future.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        A `Prediction`. Its `errors` has the RMS error in µV for each channel and predictor.

    Example:
        je.predict("rest.edf", stop=20, order=4).errors
    """
    options = merge_options(PredictOptions, kwargs)
    options["method"] = custom_filter = (
        None if options["method"] is None else resolve_filter(options["method"])
    )
    order, horizon = int(options["order"] or ORDER), int(options["horizon"] or HORIZON)
    preprocessed = preprocess(open_with_options(source, kwargs), None, 8, 2 * MIN_GOOD_SECONDS)
    preprocessed = preprocessed.warn_if_band_filtered(
        (4, 0.3 * preprocessed.fs),
        "which makes any signal easy to predict, so the errors are too small",
    )
    preprocessed, split = _split_signals(preprocessed, options["split"] or SPLIT, order, horizon)

    samples = np.stack(
        [
            extract_bounded_sample(channel_signal[: split.split_index], SAMPLE_SIZES[0])
            for channel_signal in split.signals
        ]
    )
    first = split.split_index + int(split.scored_masks[0].argmax())
    excerpt = slice(first, first + _EXCERPT_LENGTH)
    excerpts = np.stack([signal[excerpt] for signal in split.signals])
    rows, forecasts, candidates = [], [], _tune_predictors(samples, order, horizon)
    if custom_filter is not None:
        candidates[f"your {get_method_name(custom_filter)}"] = _Candidate(
            _UnscaledFilter(custom_filter), "scale", split.scales
        )
    for name, candidate in candidates.items():
        if candidate.field == "step_size":
            candidate = candidate._replace(values=_limit_step_sizes(name, candidate, split))
        (errors,) = run_in_blocks(
            f"Running {name}",
            candidate.create_forecaster(horizon),
            split.signals,
            ("errors",),
            scaled=False,
        )
        forecasts.append(split.scales[:, None] * (excerpts - errors[:, excerpt]))
        rows += [
            (channel, name, horizon, *scores)
            for channel, scores in _score_channels(candidate, errors, split)
        ]

    columns = ["channel", "predictor", "horizon", "rms", "percent", "field", "value"]
    details: PredictionDetails = {
        "forecasts": np.stack(forecasts, axis=1),
        "actual": np.stack([signal[excerpt] for signal in preprocessed.signals]),
        "excerpt_start": np.array(preprocessed.seconds(first)),
    }
    settings: PredictionSettings = {
        "options": options,
        "split_time": preprocessed.seconds(split.split_index),
    }
    return Prediction.of(
        preprocessed, settings, {"errors": pd.DataFrame(rows, columns=columns)}, details
    )


def _split_signals(
    preprocessed: Preprocessed, training_fraction: float, order: int, horizon: int
) -> tuple[Preprocessed, _SplitSignals]:
    """Drop the channels with too little valid signal in either part, and scale and split the others."""
    split_index, min_length = round(training_fraction * preprocessed.length), 5 * (order + horizon)
    if min(split_index, preprocessed.length - split_index) < min_length:
        raise InputError(
            f"each part needs {min_length} samples for this {format_option_name('order')} and "
            f"{format_option_name('horizon')}; "
            f"there are {preprocessed.length} in all"
        )
    gap_free_masks = {
        name: _create_gap_free_mask(signal, order + horizon)
        for name, signal in zip(preprocessed.channels, preprocessed.signals, strict=True)
    }
    skip_reasons = {
        name: "too little good signal in one part"
        for name, mask in gap_free_masks.items()
        if min(mask[:split_index].sum(), mask[split_index:].sum()) < 3 * order
    }
    preprocessed = preprocessed.drop_channels(skip_reasons).require_channels()
    scales = np.array([np.nanstd(signal[:split_index]) for signal in preprocessed.signals], float)
    signals = [
        signal / np.float32(scale)
        for signal, scale in zip(preprocessed.signals, scales, strict=True)
    ]
    scored = [gap_free_masks[name][split_index:] for name in preprocessed.channels]
    return preprocessed, _SplitSignals(preprocessed.channels, signals, scales, split_index, scored)


def _score_channels(
    candidate: _Candidate, errors: np.ndarray, split: _SplitSignals
) -> Iterator[tuple[str, tuple[float, float, str, float]]]:
    """Yield each channel's name with its RMS error, that as a percentage of its RMS, and the tuned field
    and value.
    """
    for row, (channel, scale, value) in enumerate(
        zip(split.channels, split.scales, candidate.values, strict=True)
    ):
        rms, signal_rms = (
            np.sqrt(np.mean(series[split.split_index :][split.scored_masks[row]] ** 2, dtype=float))
            for series in (errors[row], split.signals[row])
        )
        unit = scale**2 if candidate.has_unit else 1
        is_tuned = candidate.field not in ("weights", "scale")
        field, value = (candidate.field, value / unit) if is_tuned else ("", np.nan)
        yield channel, (scale * rms, 100 * rms / signal_rms, field, value)


def _tune_predictors(samples: np.ndarray, order: int, horizon: int) -> dict[str, _Candidate]:
    """Return the two baselines and the tuned adaptive predictors, by name."""
    adaptive: dict[str, tuple[Predictor, str]] = {
        "LMS": (LMS(order, 0.01 / order), "step_size"),
        "NLMS": (NLMS(order, 0.1 / order, 0.1), "step_size"),
        "RLS": (RLS(order, 0.999), "forgetting"),
        "Kalman": (
            Kalman(order, 1e-6, noise_adaptation=0.005, noise_form="scalar"),
            "process_noise",
        ),
    }
    skips = np.isfinite(samples).sum(axis=1) // 4  # the test part has no start-up either
    fitted = np.stack([_fit_ar_coefficients(sample, order) for sample in samples])
    candidates = {
        LAST_SAMPLE: _Candidate(
            FixedAR(order), "weights", np.tile(np.eye(1, order), (len(samples), 1))
        ),
        FIXED_AR: _Candidate(FixedAR(order), "weights", fitted),
    }
    for name, (predictor, field) in adaptive.items():
        tune_batch = partial(_tune_rows, Forecaster(predictor, horizon), (samples, skips), field)
        values = map_row_batches(f"Tuning {name}", tune_batch, len(samples))
        candidates[name] = _Candidate(predictor, field, np.asarray(values), name == "LMS")
    return candidates


def _limit_step_sizes(name: str, candidate: _Candidate, split: _SplitSignals) -> np.ndarray:
    """Return step sizes with a stability margin on the whole first part, of which tuning used only a sample.

    A step size that would diverge on the scored part is lowered further, with a warning.
    """
    training_limits = compute_stability_limits(
        candidate.predictor, (series[: split.split_index] for series in split.signals)
    )
    steps = np.minimum(candidate.values, training_limits / MARGIN)
    limits = compute_stability_limits(candidate.predictor, split.signals)
    if unstable := [split.channels[row] for row in np.flatnonzero(steps > limits)]:
        warn(
            f"the scored part of {format_list(unstable)} is so much louder that {name}'s tuned step "
            f"would have diverged; it is scored with the step that would do, which errors.tsv gives"
        )
    return np.where(steps > limits, limits / MARGIN, steps)


def _tune_rows(
    start: Forecaster, arguments: Any, field: str, batch_plan: BatchPlan, rows: np.ndarray
) -> np.ndarray:
    return batch_plan.call(_tune_row, start, [array[rows] for array in arguments], field=field)


def _tune_row(start: Forecaster, row: Any, field: str) -> jax.Array:
    sample, skip = row
    tuned = tune(start, sample, skip=skip, tolerance=1e-4, max_steps=15)
    return getattr(tuned.filter.predictor, field)


def _create_gap_free_mask(signal: np.ndarray, history_length: int) -> np.ndarray:
    """Return a mask of the samples that are not NaN and have no NaN in the previous `history_length` samples."""
    return ~create_interval_mask(
        np.r_[find_runs(np.isnan(signal)), [[0, 0]]] + np.array([0, history_length]), len(signal)
    )


def _fit_ar_coefficients(sample: np.ndarray, order: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(sample, order + 1)[:, ::-1]
    windows = windows[np.isfinite(windows).all(axis=1)]
    return np.linalg.lstsq(windows[:, 1:], windows[:, 0])[0]
