"""Fitting of the learned detector to a lab's own annotations, and its validation on held-out ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.bursts import BurstSettings, preprocess_for_rhythm
from jaxeeg.analysis.detection.classifier import Detector
from jaxeeg.analysis.detection.fit import (
    Example,
    count_baseline_matches,
    count_held_out_matches,
    fit_detector,
)
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.analysis.scoring.score import compute_measures
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.annotations.loading import load_recording_events
from jaxeeg.io.channels.names import find_channel_index, format_list
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.io.source_types import EventSource
from jaxeeg.preprocessing.intervals import get_event_intervals, merge_intervals
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.results.result import Details, Result
from jaxeeg.runtime.context import report_progress

_MIN_ANNOTATIONS = 6
_SCORED_MARGIN = 60.0  # seconds before the first mark and after the last that count as scored


class DetectorSettings(BurstSettings, total=False):
    options: Any
    recordings: list[str]
    marks: int


class DetectorDetails(Details, total=False):
    losses: np.ndarray  # by gradient step


class TrainedDetector(Result):
    """A detector that was fitted to marks. Give it to `detect_events` as `settings`."""

    analysis = "custom detector"
    settings: DetectorSettings
    details: DetectorDetails

    def summary(self) -> pd.DataFrame:
        """Each detector's score on the held-out marks."""
        return self.tables["validation"]

    def describe(self) -> str:
        f1 = self.tables["validation"].set_index("detector")["f1"]
        return (
            f"{self.analysis.capitalize()} fitted to {self.settings['marks']} marks.\n"
            f"F1 on the held-out last third: {', '.join(f'{name} {value:.2f}' for name, value in f1.items())}."
        )


class AnnotatedRecording(NamedTuple):
    recording: Recording
    marks: pd.DataFrame


def load_annotated_recordings(
    sources: Sequence[Source] | Source,
    events: Sequence[EventSource] | EventSource | None,
    reading: Reading,
) -> list[AnnotatedRecording]:
    """Open each recording with its annotations. Several `events` for one recording count as their union."""
    if events is None:
        raise InputError(f"give the marked events as {format_option_name('events')}")
    recordings, scorings = _ensure_list(sources), _ensure_list(events)
    if len(scorings) == 1:
        scorings *= len(recordings)
    if len(recordings) != 1 and len(scorings) != len(recordings):
        raise InputError(
            f"give one {format_option_name('events')} for each of the {len(recordings)} recordings, not {len(scorings)}"
        )
    annotated = []
    for index, source in enumerate(recordings):
        recording, event_sources = (
            open_recording(source, **reading),
            scorings if len(recordings) == 1 else [scorings[index]],
        )
        tables = [
            load_recording_events(recording, event_source)[1] for event_source in event_sources
        ]
        annotated.append(AnnotatedRecording(recording, pd.concat(tables, ignore_index=True)))
    return annotated


def train_and_validate[T](
    create_result: Callable[..., T],
    annotated: Sequence[AnnotatedRecording],
    rhythm: Rhythm,
    prior: Detector,
    settings: DetectorSettings,
    other_detectors: Mapping[str, Detector],
) -> T:
    """Fit without the last third of each channel's annotations and score on that third, then fit to all of them."""
    examples = [example for item in annotated for example in create_examples(item, rhythm)]
    if (count := sum(len(example.marks) for example in examples)) < _MIN_ANNOTATIONS:
        raise InputError(
            f"only {count} marks lie in the recording; training needs at least {_MIN_ANNOTATIONS}"
        )
    cuts = [(item, int(item.marks[2 * len(item.marks) // 3, 0]) - 1) for item in examples]
    training = [item._replace(scored=(0, cut)) for item, cut in cuts]
    validation = [item._replace(scored=(cut, len(item.signal))) for item, cut in cuts]
    report_progress("Fitting", 0.0)
    detectors = {"refitted": fit_detector(training, rhythm, prior)[0], **other_detectors}
    counts = {
        name: count_held_out_matches(item, validation, rhythm) for name, item in detectors.items()
    }
    counts["RMS baseline"] = count_baseline_matches(training, validation, rhythm)
    table = pd.DataFrame(
        [
            {"detector": name, **compute_measures(match_counts)}
            for name, match_counts in counts.items()
        ]
    )
    report_progress("Fitting", 0.5)
    detector, losses = fit_detector(examples, rhythm, prior)
    names = [item.recording.name for item in annotated]
    settings = {"recordings": names, "marks": count, **settings, "detector": detector.serialise()}
    return create_result(None, settings, {"validation": table}, DetectorDetails(losses=losses))


def create_examples(annotated: AnnotatedRecording, rhythm: Rhythm) -> list[Example]:
    """Return one example for each channel that has annotations."""
    recording, annotations = annotated
    min_duration = min(0.1, rhythm.shortest / 2)
    if not annotations["duration"].between(min_duration, rhythm.longest * 2).all():
        raise InputError(
            f"{rhythm.name} marks must last {min_duration:g} to {2 * rhythm.longest:g} s, but these last "
            f"{annotations['duration'].min():g} to {annotations['duration'].max():g} s"
        )
    if len(recording.channels) > 1 and (annotations["channel"] == "").any():
        raise InputError(
            f"the marks name no channel: choose one of {format_list(recording.channels)} "
            f"with {format_option_name('channels')}"
        )
    preprocessed = preprocess_for_rhythm(recording, rhythm).require_channels()
    all_channels = [*recording.channels, *recording.left_out]
    annotation_channels = annotations["channel"].map(
        lambda name: (
            all_channels[find_channel_index(name, all_channels)]
            if name and len(all_channels) > 1
            else all_channels[0]
        )
    )
    _warn_if_partly_annotated(annotations, recording)
    examples = []
    for name, signal in zip(preprocessed.channels, preprocessed.signals, strict=True):
        intervals = (
            get_event_intervals(annotations[annotation_channels == name]) - recording.offset
        ) * preprocessed.fs
        intervals = merge_intervals(
            intervals[(intervals[:, 0] >= 0) & (intervals[:, 0] < len(signal))]
        )
        if len(intervals):
            examples.append(Example(signal, np.asarray(intervals, float), (0, len(signal))))
    return examples


def _ensure_list[T](items: Sequence[T] | T) -> list[T]:
    return list(items) if isinstance(items, list | tuple) else [cast(T, items)]


def _warn_if_partly_annotated(annotations: pd.DataFrame, recording: Recording) -> None:
    """Warn if over a quarter of the recording is unscored, as its events would be learnt as background."""
    start, stop = recording.offset, recording.offset + recording.duration
    onsets = annotations["onset"][annotations["onset"].between(start, stop)]
    first, last = onsets.min(), onsets.max()
    unannotated_seconds = max(first - _SCORED_MARGIN - start, 0) + max(
        stop - last - _SCORED_MARGIN, 0
    )
    if unannotated_seconds > 0.25 * recording.duration:
        warn(
            f"the marks lie in {first:.0f}–{last:.0f} s of the {start:.0f}–{stop:.0f} s of "
            f"{recording.name}, and all the rest counts as background; if only a stretch was "
            f"covered, give {format_option_name('start')} and {format_option_name('stop')}"
        )
