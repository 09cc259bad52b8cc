"""Fit a subject's readiness detector, and evaluate it by cross-validation."""

from typing import Unpack

import numpy as np
import pandas as pd

from jaxeeg.analysis.readiness import detect as readiness
from jaxeeg.analysis.readiness.detect import RATE, TEMPLATE_LENGTH, fit_template
from jaxeeg.analysis.readiness.options import LATENCY, ReadinessKeywords, ReadinessOptions
from jaxeeg.analysis.readiness.result import ReadinessDetails, ReadinessDetector, ReadinessSettings
from jaxeeg.errors import InputError, warn
from jaxeeg.io.annotations.loading import load_recording_events
from jaxeeg.io.read import Source
from jaxeeg.io.source_types import EventSource
from jaxeeg.options import keywords
from jaxeeg.preprocessing.intervals import create_interval_mask, get_event_intervals
from jaxeeg.preprocessing.pipeline import preprocess
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options, open_with_options
from jaxeeg.results.storage import convert_to_jsonable

_FOLD_COUNT, _MIN_ONSETS = 5, 10
_THRESHOLDS = np.arange(0.5, 5, 0.05)
_ALARM_COST = 0.1  # the hit rate that one false alarm per minute is worth
_PLOTTED_LAGS = np.arange(-30, 21)  # frames around the onset, for the report


@keywords
@repeatable(ReadinessDetector)
def train_readiness(
    source: Source, events: EventSource | None = None, **kwargs: Unpack[ReadinessKeywords]
) -> ReadinessDetector:
    """Fit the spatial filter, the template and the threshold to movement onsets.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.
        events: The onsets in seconds: a file, an array, annotations, or names of the recording's.

    Returns:
        A detector for `detect_readiness`, `track` and `Stream`.

    Example:
        je.train_readiness("task.edf", "left,right").summary()
    """
    options = merge_options(ReadinessOptions, kwargs)
    latency = LATENCY if options["latency"] is None else options["latency"]
    recording, annotations = load_recording_events(open_with_options(source, kwargs), events)
    onsets = np.unique(annotations["onset"]) - recording.offset
    preprocessed = preprocess(recording, 2 * RATE + 12, 2 * readiness.BAND[1])
    preprocessed = preprocessed.require_band(
        (1.5, 2.5), "the readiness potential"
    ).require_channels()
    preprocessed = preprocessed.warn_if_band_filtered(
        (0.4, 2.5), "which removes most of a readiness potential"
    )
    potentials = readiness.extract_slow_potentials(recording)[
        [recording.channels.index(name) for name in preprocessed.channels]
    ]
    bad_intervals = (
        get_event_intervals(
            preprocessed.bad[preprocessed.bad["channel"].isin(preprocessed.channels)]
        )
        - recording.offset
    )
    is_usable = ~create_interval_mask(
        np.round(bad_intervals * RATE).astype(int), potentials.shape[1]
    )

    onset_count, onsets = len(onsets), onsets[(onsets >= 0) & (onsets < recording.duration)]
    ends = np.round((onsets + latency) * RATE).astype(int)
    is_clean = np.array(
        [
            TEMPLATE_LENGTH <= end < len(is_usable)
            and is_usable[end - TEMPLATE_LENGTH : end + 1].all()
            for end in ends
        ],
        bool,
    )
    if is_clean.sum() < _MIN_ONSETS:
        raise InputError(
            f"only {is_clean.sum()} of the {onset_count} onsets lie in good signal of the {recording.duration:g} s; "
            f"training needs {_MIN_ONSETS}, given in seconds"
        )
    if is_clean.sum() < onset_count:
        warn(
            f"{onset_count - is_clean.sum()} of the {onset_count} onsets touch a bad stretch or an end, "
            "and are left out"
        )
    ends = ends[is_clean]

    score = _cross_validate_score(potentials, ends, is_usable)
    minutes = recording.duration / 60
    rows = [
        readiness.measure_performance(readiness.find_detections(score, threshold), onsets, minutes)
        for threshold in _THRESHOLDS
    ]
    roc = pd.DataFrame(rows).assign(threshold=_THRESHOLDS)
    utility = (
        (roc["hit_rate"] - _ALARM_COST * roc["false_alarms"])
        .rolling(7, center=True, min_periods=1)
        .mean()
    )
    best = int(utility.argmax())

    template = fit_template(potentials, ends, is_usable)._replace(
        threshold=round(float(_THRESHOLDS[best]), 2)
    )
    trial_frames = np.clip(
        np.round(onsets[is_clean] * RATE).astype(int)[:, None] + _PLOTTED_LAGS,
        0,
        len(is_usable) - 1,
    )
    settings: ReadinessSettings = {
        "options": options,
        "onsets": len(ends),
        "template": convert_to_jsonable(template._asdict()),
        "validation": rows[best],
    }
    details: ReadinessDetails = {
        "trials": (template.spatial @ potentials)[trial_frames],
        "lags": _PLOTTED_LAGS / RATE,
        "score": score,
        "onsets": onsets + recording.offset,
    }
    return ReadinessDetector.of(preprocessed, settings, {"roc": roc}, details)


def _cross_validate_score(
    potentials: np.ndarray, ends: np.ndarray, is_usable: np.ndarray
) -> np.ndarray:
    """Return each fold's score under a template fitted to the other folds. The threshold is selected on
    this score.
    """
    score, frames = np.zeros(len(is_usable)), np.arange(len(is_usable))
    boundaries = [
        (ends[fold_onsets[0]] + ends[fold_onsets[0] - 1]) // 2
        for fold_onsets in np.array_split(np.arange(len(ends)), _FOLD_COUNT)[1:]
    ]
    folds = np.searchsorted(boundaries, frames, "right")
    for fold in range(_FOLD_COUNT):
        template = fit_template(potentials, ends[folds[ends] != fold], is_usable & (folds != fold))
        score[folds == fold] = readiness.score_all_frames(template, potentials)[folds == fold]
    return score
