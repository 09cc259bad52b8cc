"""Refitting of the spindle detector to a lab's own annotations."""

from collections.abc import Sequence
from typing import Unpack

from jaxeeg.analysis.detection.train import (
    DetectorSettings,
    load_annotated_recordings,
    train_and_validate,
)
from jaxeeg.analysis.spindles.options import TrainKeywords
from jaxeeg.analysis.spindles.presets import get_preset, load_default_detector
from jaxeeg.analysis.spindles.result import SpindleDetector
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.io.source_types import EventSource
from jaxeeg.options import keywords, select_options
from jaxeeg.results.provenance import repeatable


@keywords
@repeatable(SpindleDetector)
def train_spindles(
    sources: Sequence[Source] | Source,
    events: Sequence[EventSource] | EventSource | None = None,
    **given: Unpack[TrainKeywords],
) -> SpindleDetector:
    """Fit the default detector's process noise, weights and threshold to marked spindles.

    It is first fitted without the last third of each recording's marks, and scored on that third
    beside the shipped detector and the RMS baseline. Then it is fitted to everything. All that is
    not marked counts as no spindle, so read only the stretch that was scored.

    Args:
        sources: A recording, or a list of them.
        events: For each recording, an event file, annotations, a table, or the name of its own
            annotations. Several for one recording count as their union.

    Returns:
        A detector for `detect_spindles`, whose `summary()` has those scores.

    Example:
        detector = je.train_spindles("night.edf", "marks.tsv")
        je.detect_spindles("night.edf", settings=detector)
    """
    preset, default_detector = given.get("preset") or "human", load_default_detector()
    rhythm, annotated = (
        get_preset(preset).rhythm,
        load_annotated_recordings(sources, events, select_options(Reading, given)),
    )
    settings: DetectorSettings = {"options": {"method": "smoother", "preset": preset}}
    return train_and_validate(
        SpindleDetector.of,
        annotated,
        rhythm,
        default_detector,
        settings,
        {"shipped": default_detector},
    )
