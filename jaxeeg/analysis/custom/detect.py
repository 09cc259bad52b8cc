"""Train a detector on annotated bursts of any rhythm, and apply it."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from jaxeeg.analysis.custom.options import CustomKeywords, DetectKeywords, DetectOptions
from jaxeeg.analysis.detection.bursts import (
    Bursts,
    create_burst_table,
    detect_bursts,
    load_rhythm,
    preprocess_for_rhythm,
)
from jaxeeg.analysis.detection.classifier import Detector
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.analysis.detection.tables import decimate_curves
from jaxeeg.analysis.detection.train import (
    DetectorSettings,
    TrainedDetector,
    load_annotated_recordings,
    train_and_validate,
)
from jaxeeg.analysis.spindles.presets import load_default_detector
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.io.source_types import EventSource
from jaxeeg.options import keywords, select_options, validate_interval
from jaxeeg.preprocessing.staging import open_with_stages
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import convert_settings_errors, load_settings, merge_options


@keywords
@repeatable(TrainedDetector)
def train_detector(
    sources: Sequence[Source] | Source,
    events: Sequence[EventSource] | EventSource | None = None,
    **kwargs: Unpack[CustomKeywords],
) -> TrainedDetector:
    """Learn to find bursts of the rhythm in `band` from marked ones. All that is not marked counts as background.

    The events take their name and their shortest and longest duration from the marks.

    Args:
        sources: A recording, or a list of them.
        events: For each recording, an event file, annotations, a table, or the name of its own annotations.

    Returns:
        A detector for `detect_events`. Its `summary()` scores it on the last third of the marks, beside
        the band's RMS.

    Example:
        je.train_detector("night.edf", "marks.tsv", band=(11, 15)).summary()
    """
    if kwargs.get("band") is None:
        raise InputError(
            f"a custom detector needs the marked rhythm's {format_option_name('band')} in Hz"
        )
    band, annotated = (
        validate_interval("band", kwargs["band"]),
        load_annotated_recordings(sources, events, select_options(Reading, kwargs)),
    )
    annotations = pd.concat([entry.marks for entry in annotated])
    names = set(annotations["trial_type"]) - {""}
    rhythm = Rhythm.from_band(
        names.pop() if len(names) == 1 else "burst",
        band,
        min(entry.recording.fs for entry in annotated),
    )
    if not (median_duration := annotations["duration"].median()) >= 1 / band[1]:
        raise InputError(
            f"the marks must last a cycle of {format_option_name('band')} or more, but most last {median_duration:g} s"
        )
    rhythm = rhythm._replace(
        shortest=max(0.7 * annotations["duration"].quantile(0.1), 1 / band[1]),
        longest=3 * annotations["duration"].max(),
    )
    settings: DetectorSettings = {"options": {"band": band}, "rhythm": rhythm._asdict()}
    return train_and_validate(
        TrainedDetector.of,
        annotated,
        rhythm,
        load_default_detector().drop_shape_weights(),
        settings,
        {},
    )


@keywords
@repeatable(Bursts, TrainedDetector)
def detect_events(source: Source, **kwargs: Unpack[DetectKeywords]) -> Bursts:
    """Find, on each EEG channel, the events of the detector from `train_detector` that is given as `settings`.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        `Events`, each with its `frequency` in Hz, peak `amplitude` in µV, and `confidence`.

    Example:
        detector = je.train_detector("night.edf", "marks.tsv", band=(11, 15))
        je.detect_events("night.edf", settings=detector).table
    """
    if not (stored := load_settings(kwargs.get("settings"), Bursts, TrainedDetector)):
        raise InputError(
            f"give a custom detector from `jaxeeg train` as {format_option_name('settings')}"
        )
    with convert_settings_errors():
        rhythm, detector = load_rhythm(stored), Detector.from_settings(stored["detector"])
    options = merge_options(DetectOptions, kwargs)
    recording, sleep = open_with_stages(source, kwargs)
    preprocessed = preprocess_for_rhythm(recording, rhythm).select_stages(sleep)
    classification = detect_bursts(
        preprocessed, rhythm, detector, threshold := options["threshold"] or detector.threshold
    )
    settings: DetectorSettings = {
        "options": options,
        "limit": threshold,
        "detector": detector.serialise(),
        "rhythm": rhythm._asdict(),
    }
    table = create_burst_table(preprocessed, classification, rhythm).drop(columns="peak")
    return Bursts._from_events(
        preprocessed,
        settings,
        table,
        decimate_curves(classification.stride / preprocessed.fs, score=classification.scores),
    )
