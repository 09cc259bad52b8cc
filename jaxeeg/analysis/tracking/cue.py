"""A cue or the EEG's readiness score, at the frames of a motion."""

from typing import NamedTuple

import numpy as np

from jaxeeg.analysis.readiness.detect import detect_readiness
from jaxeeg.analysis.readiness.result import ReadinessDetector
from jaxeeg.analysis.tracking.options import TrackKeywords
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.motion import Series, read_cue
from jaxeeg.io.options import Reading
from jaxeeg.io.time.time_base import Times, align_times
from jaxeeg.options import select_options
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.results.settings import get_preprocessing_options, load_settings


class Cue(NamedTuple):
    name: str
    score: np.ndarray
    scaled: np.ndarray  # about 0 at rest, and 1 around a movement
    inferred: list[str]


def load_cue(motion: Series, kwargs: TrackKeywords) -> Cue:
    """Return the cue at each frame of `motion`, or NaN throughout if neither `cue` nor `eeg` is given."""
    if kwargs.get("cue") is None and kwargs.get("eeg") is None:
        missing = np.full(len(motion.time), np.nan)
        return Cue("nothing", missing, missing, [])
    signal, threshold, inferred = _read_cue_series(kwargs, motion)
    score = _align_to_frames(signal, motion)
    scaled = _normalise_score(score) if threshold is None else 0.5 + (score - threshold) / 4
    return Cue(signal.name, score, scaled, inferred)


def _read_cue_series(
    kwargs: TrackKeywords, motion: Series
) -> tuple[Series, float | None, list[str]]:
    """Return the cue or the EEG's readiness score in the motion's time base, the detector's threshold, and
    notes on inferred alignment.
    """
    offset, inferred = kwargs.get("offset"), []
    if (eeg := kwargs.get("eeg")) is None:
        cue = read_cue(kwargs["cue"])
        return cue._replace(time=cue.time + (offset or 0)), None, []
    detector_settings = load_settings(kwargs.get("settings"), ReadinessDetector)
    recording = open_recording(
        eeg, **get_preprocessing_options(detector_settings) | select_options(Reading, kwargs)
    )
    readiness = detect_readiness(recording, kwargs.get("settings"))
    time = readiness.time + (offset or 0)
    if offset is None and (recording.timestamps or motion.time[0] > 1e8):
        aligned = align_times(
            Times(motion.time, "unstated", "time"), recording.get_timeline(), motion.name
        )
        if aligned.inferred and aligned.unit == 1:
            time, inferred = (
                readiness.time
                + np.interp(readiness.time, aligned.seconds, motion.time - aligned.seconds),
                [aligned.inferred],
            )
    return Series("the EEG", time, readiness.score[:, None]), readiness.threshold, inferred


def _align_to_frames(signal: Series, motion: Series) -> np.ndarray:
    """Return, for each frame, the maximum cue since the previous frame, or else the latest one. It is causal."""
    values, spacing = signal.values[:, 0], np.median(np.diff(signal.time))
    latest = np.searchsorted(signal.time, motion.time + 1e-9, "right") - 1
    is_covered = (latest >= 0) & (motion.time <= signal.time[-1] + 2 * spacing)
    coverage = ", and ".join(
        f"{series.name} covers {series.time[0]:g} to {series.time[-1]:g} s"
        for series in (signal, motion)
    )
    if not is_covered.any():
        raise InputError(
            f"the streams do not overlap in time: {coverage}; align them with {format_option_name('offset')}"
        )
    if is_covered.mean() < 0.95:
        warn(f"{coverage}; there is no cue outside the overlap")
    score = values[np.maximum(latest, 0)]
    frames = np.searchsorted(motion.time + 1e-9, signal.time)
    is_in_range = (frames > 0) & (frames < len(score))
    np.fmax.at(score, frames[is_in_range], values[is_in_range])
    return np.where(is_covered, score, np.nan)


def _normalise_score(score: np.ndarray) -> np.ndarray:
    """Scale a cue in any unit to about 0 to 1."""
    finite_scores = score[np.isfinite(score)]
    low, high = np.percentile(finite_scores, [5, 99]) if len(finite_scores) else (0, 1)
    return (score - low) / (high - low or finite_scores.max(initial=low) - low or 1)
