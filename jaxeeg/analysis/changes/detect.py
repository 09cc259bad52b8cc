"""Finds where a recording departs from a model of its baseline, or of a moving window of its past."""

from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from jaxeeg.analysis.changes import departures, points, scoring
from jaxeeg.analysis.changes.baseline import match_baseline_channels, open_baseline
from jaxeeg.analysis.changes.departures import Calibration, ScoreReference
from jaxeeg.analysis.changes.options import (
    DEFAULT_MEMORY,
    DEFAULT_THRESHOLD,
    MIN_BASELINE_SECONDS,
    ChangeKeywords,
    ChangeOptions,
)
from jaxeeg.analysis.changes.result import (
    CHANNEL_SEPARATOR,
    LABEL,
    ChangeDetails,
    Changes,
    ChangeSettings,
)
from jaxeeg.analysis.changes.scoring import FRAMES_PER_SECOND, ORDER, Models
from jaxeeg.analysis.changes.suppression import find_suppression, restore_deep_suppression
from jaxeeg.analysis.detection.tables import create_event_table
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.options import Span, keywords, select_options
from jaxeeg.preprocessing.intervals import compute_nanmean, estimate_robust_std, find_episodes
from jaxeeg.preprocessing.passband import compute_median_passband
from jaxeeg.preprocessing.pipeline import MIN_GOOD_SECONDS, Preprocessed, preprocess
from jaxeeg.preprocessing.staging import open_with_stages
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options
from jaxeeg.runtime.coefficients import compute_coefficients
from jaxeeg.runtime.threads import iterate_with_progress, map_in_parallel

_MEASURES: dict[str, type] = {"channels": str, "frequency": float, "change": float, "score": float}
_MIN_BANDWIDTH = 5.0  # Hz that earlier filters must have left
# The interval between updates of the score reference, and the length of its first history.
_REFERENCE_UPDATE_FRAMES, _INITIAL_REFERENCE_FRAMES = (
    10 * FRAMES_PER_SECOND,
    120 * FRAMES_PER_SECOND,
)


class _ChannelScores(NamedTuple):
    models: list[Models]
    scores: np.ndarray  # (1 + channels, frames)
    reference: ScoreReference


@keywords
@repeatable(Changes)
def detect_changes(source: Source, **given: Unpack[ChangeKeywords]) -> Changes:
    """Score how far each channel's prediction errors are from white, and find where that departs from the usual.

    The departures are candidates for review. This neither detects nor predicts seizures.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        `Changes`: `score` in dB at `times` in seconds, a `table` of departures, and the change `points`.

    Example:
        eeg = je.simulate.resting_eeg(jax.random.key(0)).signal
        je.detect_changes(eeg, fs=160, baseline=(0, 10)).table
    """
    options = merge_options(ChangeOptions, given)
    recording, sleep = open_with_stages(source, given)
    preprocessed = preprocess(
        recording,
        scoring.MODEL_RATE,
        scoring.REQUIRED_FREQUENCY,
        MIN_BASELINE_SECONDS if given.get("baseline") is None else MIN_GOOD_SECONDS,
    )
    preprocessed = restore_deep_suppression(
        preprocessed, suppression_limit := options["suppression"] or 5.0
    )
    baseline, baseline_description = None, None
    if given.get("baseline") is not None:
        baseline_recording, baseline_description = open_baseline(
            given["baseline"], source, recording, select_options(Reading, given)
        )
        preprocessed, baseline = match_baseline_channels(preprocessed, baseline_recording)
    preprocessed = preprocessed.select_stages(sleep).require_channels()
    band, frame_size = _select_band(preprocessed), scoring.compute_frame_size(preprocessed.fs)
    memory = round(options["memory"] or DEFAULT_MEMORY)
    scored = _score_channels(preprocessed, baseline, band, memory)
    deviations, threshold = (
        scored.reference.standardise(scored.scores),
        options["threshold"] or DEFAULT_THRESHOLD,
    )

    changes, samples, ratios = _find_change_points(preprocessed)
    calibration = Calibration.from_ratios(ratios, None if baseline else memory)
    excess = departures.compute_excess(deviations, threshold)
    levels = departures.compute_levels(excess, scored.scores[0], samples, not baseline, calibration)
    rows = []
    for first, last in find_episodes(levels, 1.5, 0.5, departures.MIN_DEPARTURE_FRAMES - 1):
        channel_indices = departures.find_departing_channels(deviations[1:, first:last], threshold)
        start, stop = _locate_edges(
            preprocessed, channel_indices[: points.MAX_CHANNELS], first, last, samples, levels
        )
        names = [preprocessed.channels[row] for row in channel_indices]
        largest_change = _find_largest_spectral_change(
            preprocessed, scored.models, channel_indices[: points.MAX_CHANNELS], start, stop, band
        )
        timing = preprocessed.seconds(start), (stop - start) / preprocessed.fs
        rows.append(
            [
                *timing,
                LABEL,
                names[0],
                CHANNEL_SEPARATOR.join(names),
                *largest_change,
                compute_nanmean(scored.scores[0, first:last], 0),
            ]
        )

    frame_count = scored.scores.shape[1]
    suppressed, suppression_ratio = find_suppression(preprocessed, suppression_limit, frame_count)
    time_series = {
        "time": preprocessed.seconds(np.arange(frame_count) * frame_size),
        "score": scored.scores[0].astype(float),
    }
    tables = {
        "course": pd.DataFrame(
            time_series
            | {"deviation": (threshold * excess).astype(float), "suppression": suppression_ratio}
        ),
        "changes": changes,
        "suppression": suppressed,
    }
    settings: ChangeSettings = {
        "options": options,
        "baseline": baseline_description,
        "band": band,
        "min_duration": calibration.duration * frame_size / preprocessed.fs,
    }
    details: ChangeDetails = {
        "scores": scored.scores[1:].astype("f2"),
        "deviations": deviations[1:].astype("f2"),
    }
    return Changes._from_events(
        preprocessed, settings, create_event_table(rows, _MEASURES), details, **tables
    )


def _select_band(preprocessed: Preprocessed) -> Span:
    """Return the scored band in Hz, narrowed to what the sampling rate and earlier filters allow."""
    passband = compute_median_passband(
        {name: preprocessed.passbands[name] for name in preprocessed.channels}
    )
    low, high = (
        max(scoring.BAND[0], passband.low),
        min(scoring.BAND[1], 0.4 * preprocessed.fs, passband.high),
    )
    if high - low < _MIN_BANDWIDTH:
        raise InputError(
            f"the recording came filtered to {passband}, and a change of spectrum needs {_MIN_BANDWIDTH:g} Hz of "
            f"{scoring.BAND[0]:g}–{scoring.BAND[1]:g}; if that is wrong, give {format_option_name('passband')}"
        )
    return float(low), float(high)


def _score_channels(
    preprocessed: Preprocessed, baseline: dict[str, np.ndarray] | None, band: Span, memory: int
) -> _ChannelScores:
    """Fit each channel's models, and return them with the scores and their reference.

    Without a `baseline`, the models come from the preceding `memory` seconds.
    """
    fs, samples_per_second = (
        preprocessed.fs,
        FRAMES_PER_SECOND * scoring.compute_frame_size(preprocessed.fs),
    )
    training_signals = (
        [baseline[name] for name in preprocessed.channels] if baseline else preprocessed.signals
    )
    scales = np.array([estimate_robust_std(signal) or 1 for signal in training_signals])
    tracked = iterate_with_progress(
        "Fitting the model",
        compute_coefficients(
            scoring.create_tracker(fs), training_signals, scales, samples_per_second, False
        ),
        len(training_signals),
    )
    local_models = (
        scoring.create_local_models(signal, track.coefficients, samples_per_second)
        for signal, track in zip(training_signals, tracked, strict=True)
    )
    models = [
        scoring.create_baseline_model(local)
        if baseline
        else scoring.create_moving_models(local, memory)
        for local in local_models
    ]

    def score_signals(signals: list[np.ndarray]) -> np.ndarray:
        def compute_channel_divergences(row: int) -> np.ndarray:
            errors = scoring.whiten_signal(
                scoring.pad_history(signals[row]), models[row], samples_per_second
            )
            return scoring.compute_frame_divergences(errors[: len(signals[row])], fs, band)

        return scoring.compute_scores(
            np.array(
                map_in_parallel("Scoring", compute_channel_divergences, range(len(signals))),
                np.float32,
            )
        )

    frame_scores = score_signals(preprocessed.signals)
    if baseline:
        reference = ScoreReference.from_scores(score_signals(training_signals))
    else:
        ends = np.maximum(
            np.arange(0, frame_scores.shape[1], _REFERENCE_UPDATE_FRAMES), _INITIAL_REFERENCE_FRAMES
        )
        references = [
            ScoreReference.from_scores(
                frame_scores[:, max(end - departures.MAX_HISTORY_FRAMES, 0) : end]
            )
            for end in ends
        ]
        reference = ScoreReference(
            *(
                np.repeat(np.hstack(arrays), _REFERENCE_UPDATE_FRAMES, 1)[
                    :, : frame_scores.shape[1]
                ]
                for arrays in zip(*references, strict=True)
            )
        )
    if np.isnan(reference.level[0]).all():
        raise InputError(
            f"{format_option_name('baseline') if baseline else 'the recording'} has too little "
            f"unbroken signal for a model"
        )
    return _ChannelScores(models, frame_scores, reference)


def _find_change_points(
    preprocessed: Preprocessed,
) -> tuple[pd.DataFrame, dict[int, int], np.ndarray]:
    """Return the change points' table, their sample indices by frame, and the shortest side's ratios per channel."""
    frame_size, signals = scoring.compute_frame_size(preprocessed.fs), preprocessed.signals

    def compute_channel_evidence(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratios = points.compute_likelihood_ratios(signal, frame_size, points.SIDE_FRAMES)
        evidence = points.compute_evidence(
            ratios, points.SIDE_FRAMES, float(points.estimate_nonstationarity(ratios[0]))
        )
        return evidence.astype(np.float32), ratios[0, ::FRAMES_PER_SECOND].copy()

    channel_evidence, ratios = map(
        np.array,
        zip(
            *map_in_parallel("Finding change points", compute_channel_evidence, signals),
            strict=True,
        ),
    )
    rows, samples = [], {}
    for frame, side, evidence, row in points.find_evidence_peaks(
        channel_evidence, points.SIDE_FRAMES
    ):
        frame_evidence = channel_evidence[:, points.SIDE_FRAMES.index(side), frame]
        sample_index = points.locate_change(
            [signals[index] for index in points.select_leading_channels(frame_evidence)],
            frame,
            frame_size,
            side,
        )
        samples[round(sample_index / frame_size)] = sample_index
        rows.append((preprocessed.seconds(sample_index), preprocessed.channels[row], evidence))
    types = {"onset": float, "channel": str, "evidence": float}
    return pd.DataFrame(rows, columns=list(types)).astype(types), samples, ratios


def _locate_edges(
    preprocessed: Preprocessed,
    rows: np.ndarray,
    first: int,
    last: int,
    changes: dict[int, int],
    levels: np.ndarray,
) -> tuple[int, int]:
    """Return a departure's start and stop sample.

    The score blurs an edge by a second, so an edge that is not a change point is located by the same
    method as one.
    """
    frame_size, signals = (
        scoring.compute_frame_size(preprocessed.fs),
        [preprocessed.signals[row] for row in rows],
    )

    def locate_edge(frame: int, change: int, outside: int) -> int:
        if change in changes:
            return changes[change]
        if not 0 <= outside < len(levels) or np.isnan(levels[outside]):
            return min(frame * frame_size, preprocessed.length)
        return points.locate_change(
            signals,
            frame + (frame - outside if outside < frame else -1) * FRAMES_PER_SECOND // 2,
            frame_size,
        )

    start, stop = locate_edge(first, first, first - 1), locate_edge(last, last + 1, last)
    return (
        (start, stop)
        if stop - start >= FRAMES_PER_SECOND * frame_size
        else (first * frame_size, min(last * frame_size, preprocessed.length))
    )


def _find_largest_spectral_change(
    preprocessed: Preprocessed,
    models: list[Models],
    rows: np.ndarray,
    start: int,
    stop: int,
    band: Span,
) -> tuple[float, float]:
    """Return the frequency in Hz at which these channels' errors are furthest from white, and their power
    there in dB.
    """
    fs, samples_per_second = (
        preprocessed.fs,
        FRAMES_PER_SECOND * scoring.compute_frame_size(preprocessed.fs),
    )
    model_slice, spectra = slice(start // samples_per_second, -(-stop // samples_per_second)), []
    origin, length = (
        model_slice.start * samples_per_second,
        min(2 * samples_per_second, stop - start),
    )
    for row in rows:
        channel_models = Models(
            *(array[model_slice] if len(array) > 1 else array for array in models[row])
        )
        chunk = preprocessed.signals[row][
            max(origin - ORDER, 0) : model_slice.stop * samples_per_second
        ]
        errors = scoring.whiten_signal(
            chunk if origin else scoring.pad_history(chunk), channel_models, samples_per_second
        )
        windows = sliding_window_view(errors[start - origin : stop - origin], length)[
            :: max(length // 4, 1)
        ]
        powers = scoring.compute_periodograms(windows, fs, band, 4 * samples_per_second)
        # The clipping removes blinks.
        spectra.append(
            compute_nanmean(np.minimum(powers, 5 * scoring.compute_median(powers, 0)), 0)
        )
    ratios = compute_nanmean(np.array(spectra), 0)
    if np.isnan(ratios).all():
        return np.nan, np.nan
    index = scoring.compute_itakura_saito(ratios).argmax()
    freqs = fft.rfftfreq(4 * samples_per_second, 1 / fs)[
        scoring.create_band_mask(4 * samples_per_second, fs, band)
    ]
    return np.clip(freqs[index], *band), 10 * np.log10(ratios[index])
