"""`jaxeeg train`: selects the type of detector and trains it."""

from collections.abc import Sequence
from typing import Unpack

from jaxeeg.analysis.custom.detect import train_detector
from jaxeeg.analysis.detection.train import TrainedDetector
from jaxeeg.analysis.readiness.result import ReadinessDetector
from jaxeeg.analysis.readiness.train import train_readiness
from jaxeeg.analysis.spindles.result import SpindleDetector
from jaxeeg.analysis.spindles.train import train_spindles
from jaxeeg.errors import InputError, collect_warnings, format_option_name
from jaxeeg.io.annotations.loading import resolve_events
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.options import Settings, Span
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.results.result import Result
from jaxeeg.results.settings import load_settings

_DETECTOR_CLASSES = {
    "spindles": SpindleDetector,
    "custom": TrainedDetector,
    "readiness": ReadinessDetector,
}


def train(
    sources: Sequence[Source],
    events: Sequence[str] | None,
    detector: str | None,
    preset: str | None = None,
    band: Span | None = None,
    latency: float | None = None,
    settings: Settings = None,
    **reading: Unpack[Reading],
) -> Result:
    """Train a detector. If no argument implies its type, it is readiness for annotations without duration,
    and else spindles.
    """
    if detector not in (None, *_DETECTOR_CLASSES):
        raise InputError(
            f"{format_option_name('detector')} must be spindles, custom or readiness, not {detector!r}"
        )
    first_events = events[0] if events else None
    specific_options = {
        "spindles": ("preset", preset),
        "custom": ("band", band),
        "readiness": ("latency", latency),
    }
    implied = [kind for kind, (_, value) in specific_options.items() if value is not None]
    if not (detector := detector or next(iter(implied), None)):
        if stored := load_settings(settings, *_DETECTOR_CLASSES.values()):
            detector = next(
                name
                for name, kind in _DETECTOR_CLASSES.items()
                if kind.analysis == stored["analysis"]
            )
        else:
            with collect_warnings():  # the training opens it again
                annotations = resolve_events(
                    open_recording(sources[0], **reading), first_events
                ).table
            detector = "spindles" if annotations["duration"].any() else "readiness"
    if conflicts := [kind for kind in implied if kind != detector]:
        raise InputError(
            f"{format_option_name(specific_options[conflicts[0]][0])} is for "
            f"{format_option_name('detector', conflicts[0])}"
        )
    if detector == "spindles":
        return train_spindles(sources, events or None, preset=preset, settings=settings, **reading)
    if detector == "custom":
        return train_detector(sources, events or None, band=band, settings=settings, **reading)
    if len(sources) > 1 or len(events or ()) > 1:
        raise InputError(
            f"a readiness detector is one person's: give one recording and one {format_option_name('events')}, "
            f"not {len(sources)} and {len(events or ())}"
        )
    return train_readiness(sources[0], first_events, latency=latency, settings=settings, **reading)
