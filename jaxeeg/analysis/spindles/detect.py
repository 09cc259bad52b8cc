"""Find sleep spindles."""

import dataclasses
from typing import NamedTuple, Unpack

import numpy as np

from jaxeeg.analysis.detection import baseline
from jaxeeg.analysis.detection.bursts import (
    Detections,
    create_burst_table,
    detect_bursts,
    preprocess_for_rhythm,
    select_frame_baselines,
)
from jaxeeg.analysis.detection.classifier import Detector
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.analysis.detection.tables import decimate_curves
from jaxeeg.analysis.detection.train import TrainedDetector
from jaxeeg.analysis.spindles import bandpass, pole
from jaxeeg.analysis.spindles.coupling import compute_slow_phases
from jaxeeg.analysis.spindles.options import SpindleKeywords, SpindleOptions
from jaxeeg.analysis.spindles.presets import Preset, get_preset, load_default_detector
from jaxeeg.analysis.spindles.result import (
    SpindleDetails,
    SpindleDetector,
    Spindles,
    SpindleSettings,
    get_rhythm,
)
from jaxeeg.core.base import Range
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.options import Span, keywords
from jaxeeg.preprocessing.artefacts import find_artefacts
from jaxeeg.preprocessing.pipeline import Preprocessed, preprocess
from jaxeeg.preprocessing.staging import open_with_stages
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import convert_settings_errors, load_settings, merge_options

_SETTINGS_TYPES = Spindles, SpindleDetector, TrainedDetector
_MethodOutput = tuple[Detections, SpindleSettings, SpindleDetails]


class _Task(NamedTuple):
    """The validated inputs of a detection method."""

    method: str
    preset: Preset
    rhythm: Rhythm
    threshold: float | None
    training_intervals: tuple[Span, Span] | None  # to train on: spindle, and background
    stored: SpindleSettings


@keywords
@repeatable(*_SETTINGS_TYPES)
def detect_spindles(source: Source, **given: Unpack[SpindleKeywords]) -> Spindles:
    """Find spindles on each EEG channel. `settings` may be a detector from `train_spindles`.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        `Events`, each with its `frequency` in Hz, peak `amplitude` in µV, `speed` and `confidence`.

    Example:
        eeg = je.simulate.sleep_eeg(jax.random.key(0)).signal
        je.detect_spindles(eeg, fs=200).table
    """
    options = merge_options(SpindleOptions, given)
    task = _create_task(options, load_settings(given.get("settings"), *_SETTINGS_TYPES))
    recording, sleep = open_with_stages(source, given)
    preprocessed = _preprocess_for_task(recording, task).select_stages(sleep)
    if options["coupling"]:
        preprocessed = preprocessed.require_band(
            (1.3, 2.0), "the slow oscillation's phase"
        ).warn_if_band_filtered(
            (0.6, 2.0), "which weakens the slow oscillation, and may shift its phase"
        )
    empty_output: _MethodOutput = Detections([], [], 1), {}, {}
    detections, method_settings, details = (
        _METHODS[task.method](preprocessed, task) if preprocessed.channels else empty_output
    )

    table = create_burst_table(preprocessed, detections, task.rhythm)
    table.insert(6, "speed", table["frequency"].map(task.preset.classify_speed).astype(str))
    if task.method == "bandpass" and len(table):  # whose score is unbounded
        table["confidence"] /= table["confidence"] + method_settings["limit"]
    if options["coupling"]:
        table["slow_phase"] = compute_slow_phases(preprocessed, table["channel"], table["peak"])
    else:
        del table["peak"]
    settings: SpindleSettings = {"options": options, **method_settings}
    if "rhythm" in task.stored:
        settings["rhythm"] = task.stored["rhythm"]
    details = {
        **details,
        **decimate_curves(detections.stride / preprocessed.fs, score=detections.scores),
    }
    return Spindles._from_events(preprocessed, settings, table, details)


def _create_task(options: SpindleOptions, stored: SpindleSettings) -> _Task:
    """Return the task. Raise `InputError` for options that conflict with each other or with the stored settings."""
    method, spindle, background = (
        options["method"] or "smoother",
        options["spindle"],
        options["background"],
    )
    if stored and method != (stored["options"].get("method") or "smoother"):
        raise InputError(f"{format_option_name('settings')} are for another method than {method}")
    if method not in _METHODS:
        raise InputError(
            f"{format_option_name('method')} must be one of {', '.join(_METHODS)}, not {method!r}"
        )
    if method != "bandpass":
        Range(0, 1).check(format_option_name("threshold"), options["threshold"])
    intervals, option_names = (
        (spindle, background) if spindle and background else None,
        f"{format_option_name('spindle')} and {format_option_name('background')}",
    )
    if method != "pole" and (spindle or background):
        raise InputError(f"{option_names} are for {format_option_name('method', 'pole')}")
    if (
        method == "pole"
        and not intervals
        and (spindle or background or not stored.get("boundaries"))
    ):
        raise InputError(
            f"{format_option_name('method', 'pole')} needs two training spans in seconds: {option_names}"
        )
    preset, rhythm = get_preset(options["preset"]), get_rhythm(stored, options["preset"])
    return _Task(method, preset, rhythm, options["threshold"], intervals, stored)


def _preprocess_for_task(recording: Recording, task: _Task) -> Preprocessed:
    scale = task.rhythm.scale
    if task.method == "smoother":
        purpose = f"the default detector, unlike {format_option_name('method', 'bandpass')},"
        preprocessed = preprocess_for_rhythm(recording, task.rhythm, purpose)
    else:
        rate, max_frequency = bandpass.RATE * scale, 1.1 * bandpass.MAX_FREQUENCY * scale
        if task.method == "pole":
            rate, max_frequency = _select_pole_rate(recording, task), 1.25 * task.rhythm.band[1]
        required_band = round(12 * scale, 1), round(14.5 * scale, 1)
        preprocessed = preprocess(recording, rate, max_frequency).require_band(
            required_band, "a spindle"
        )
    if task.preset.is_scalp:
        return preprocessed
    # A rat's spikes would be taken for muscle.
    return dataclasses.replace(
        preprocessed, artefacts=find_artefacts(recording, [], [], preprocessed.fs)
    )


def _select_pole_rate(recording: Recording, task: _Task) -> float:
    """Return the pole method's rate in Hz. A pole's position depends on it, so stored lines need their
    training rate.
    """
    if task.training_intervals or not (trained_at := task.stored.get("model_rate")):
        return task.preset.pole_rate
    if recording.fs < 0.95 * trained_at:
        raise InputError(
            f"{format_option_name('settings')} were trained at {trained_at:g} Hz, and {recording.name} has only "
            f"{recording.fs:g} Hz; train on it with "
            f"{format_option_name('spindle')} and {format_option_name('background')}"
        )
    return trained_at


def _detect_by_smoother(preprocessed: Preprocessed, task: _Task) -> _MethodOutput:
    stored_model = task.stored.get("detector")
    detector = Detector.from_settings(stored_model) if stored_model else load_default_detector()
    threshold = task.threshold or detector.threshold
    detections = detect_bursts(preprocessed, task.rhythm, detector, threshold)
    return detections, {"limit": threshold, "detector": detector.serialise()}, {}


def _detect_by_pole(preprocessed: Preprocessed, task: _Task) -> _MethodOutput:
    with convert_settings_errors():
        stored_model = pole.PoleClassifier.from_settings(task.stored, task.preset)
    scores, lines, training_poles = pole.classify_poles(
        preprocessed, task.preset, task.training_intervals, stored_model
    )
    threshold = task.threshold or 0.5
    intervals = [
        pole.find_event_intervals(score, threshold, preprocessed.fs, task.preset)
        for score in scores
    ]
    settings: SpindleSettings = {
        "limit": threshold,
        "boundaries": lines.boundaries,
        "ramps": lines.ramps,
        "levels": lines.levels,
    }
    return Detections(intervals, scores, 1), settings, {"poles": training_poles}


def _detect_by_bandpass(preprocessed: Preprocessed, task: _Task) -> _MethodOutput:
    fs, stride, threshold = preprocessed.fs, bandpass.STRIDE, task.threshold or bandpass.THRESHOLD
    scores, centres = bandpass.compute_band_scores(
        preprocessed.signals, fs, task.rhythm, select_frame_baselines(preprocessed, stride)
    )
    intervals = [
        np.minimum(
            baseline.find_event_intervals(score, threshold, fs, task.rhythm, stride),
            preprocessed.length,
        )
        for score in scores
    ]
    return (
        Detections(intervals, scores, stride),
        {"limit": threshold},
        {**decimate_curves(stride / fs, frequency=centres)},
    )


_METHODS = {
    "smoother": _detect_by_smoother,
    "pole": _detect_by_pole,
    "bandpass": _detect_by_bandpass,
}
