"""Bursts of any rhythm, found by the learned detector."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection import smoother
from jaxeeg.analysis.detection.classifier import STRIDE, Detector, DetectorParameters
from jaxeeg.analysis.detection.measures import is_burst, measure_burst
from jaxeeg.analysis.detection.result import Detected, Tables
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.analysis.detection.tables import create_event_table, summarise_events
from jaxeeg.errors import format_count
from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.pipeline import Preprocessed, preprocess
from jaxeeg.preprocessing.sleep import ALL, Baseline
from jaxeeg.results.events import EventSettings
from jaxeeg.results.result import ComparisonSpec
from jaxeeg.results.settings import convert_settings_errors, create_damaged_error

MEASURES: dict[str, type] = {
    "frequency": float,
    "amplitude": float,
    "confidence": float,
    "peak": float,
}


class BurstSettings(EventSettings, total=False):
    detector: DetectorParameters
    rhythm: dict[str, Any]  # the fields of a `Rhythm` that was learned from annotations


class Detections(NamedTuple):
    """The detected intervals and the scores, by channel."""

    intervals: list[np.ndarray]  # in samples
    scores: list[np.ndarray]  # by frame
    stride: int


class Bursts(Detected):
    """Events of a trained detector, each with `frequency` (Hz), peak `amplitude` (µV) and `confidence`."""

    analysis = "bursts"
    settings: BurstSettings
    _RANKING = "confidence"

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        means = {"mean_frequency": "Frequency (Hz)", "mean_duration": "Duration (s)"}
        return ComparisonSpec("stage", {"density": "Events a minute"} | means)

    @classmethod
    def _derive_tables(cls, settings: Any, tables: Tables, preprocessed: Preprocessed) -> Tables:
        return {
            "summary": summarise_events(tables["events"], preprocessed, ("frequency", "amplitude"))
        }

    @property
    def _rhythm(self) -> Rhythm:
        return load_rhythm(self.settings)

    @property
    def _label(self) -> str:
        return self._rhythm.name

    def _measure_event(
        self, preprocessed: Preprocessed, row: int, start: int, stop: int
    ) -> Mapping[str, object]:
        frames = np.array([start, stop]) / preprocessed.fs // self.details["curve_step"]
        confidence = np.fmax.reduce(
            self.details["score"][row, int(frames[0]) : int(frames[1]) + 1], initial=0
        )
        return _get_burst_measures(preprocessed, row, start, stop, self._rhythm) | {
            "confidence": confidence
        }

    def _get_resolved_options(self) -> dict[str, object]:
        return super()._get_resolved_options() | {"threshold": self.settings.get("limit")}

    def describe_findings(self) -> str:
        if not len(self):
            return "No event: nothing reached the detector's threshold for long enough."
        rows = self.summary()[self.summary()["stage"] == ALL]
        return (
            f"{format_count(len(self), 'event')} like those marked {self._label}: "
            f"{rows['count'].sum() / rows['minutes'].sum():.2f} a minute on a channel, on average "
            f"{self.table['duration'].mean():.2f} s at {self.table['frequency'].mean():.1f} Hz."
        )


def load_rhythm(settings: Mapping[str, Any]) -> Rhythm:
    with convert_settings_errors():
        fields = settings["rhythm"]
        low, high = map(float, fields["band"])
        values = (float(fields[name]) for name in Rhythm._fields[2:])
        rhythm = Rhythm(str(fields["name"]), (low, high), *values)
    if not (
        0 < rhythm.shortest < rhythm.longest
        and 0 < 1.5 * rhythm.scale <= low < high <= 22 * rhythm.scale
    ):
        raise create_damaged_error("its rhythm's band, scale or durations are impossible")
    return rhythm


def preprocess_for_rhythm(
    recording: Recording, rhythm: Rhythm, purpose: str = "the detector"
) -> Preprocessed:
    """Preprocess for the classifier, and check that the passband is broad enough.

    The classifier recognises a burst by low power in the adjacent bands, so a filter that attenuates
    those causes false detections.
    """

    def widen_band(below: float, above: float) -> tuple[float, float]:
        low, high = rhythm.nominal
        return round(below * low * rhythm.scale, 1), round(min(above * high, 24) * rhythm.scale, 1)

    preprocessed = preprocess(recording, rhythm.fs, 0.48 * rhythm.fs).require_band(
        widen_band(5 / 11, 19 / 16), purpose
    )
    return preprocessed.warn_if_band_filtered(
        widen_band(3 / 11, 1.5),
        "while the detector needs the broad band, and so may find too many events",
    )


def select_frame_baselines(preprocessed: Preprocessed, stride: int) -> list[Baseline]:
    return preprocessed.sleep.select_baselines(
        preprocessed.seconds(np.arange(0, preprocessed.length, stride))
    )


def detect_bursts(
    preprocessed: Preprocessed, rhythm: Rhythm, detector: Detector, threshold: float
) -> Detections:
    if not (signals := preprocessed.signals):
        return Detections([], [], STRIDE)
    scores = list(
        smoother.compute_probabilities(
            signals, rhythm, detector, select_frame_baselines(preprocessed, STRIDE)
        )
    )
    pairs = zip(scores, signals, strict=True)
    return Detections(
        [
            smoother.find_event_intervals(score, threshold, rhythm, signal)
            for score, signal in pairs
        ],
        scores,
        STRIDE,
    )


def create_burst_table(
    preprocessed: Preprocessed, detections: Detections, rhythm: Rhythm
) -> pd.DataFrame:
    """Return the table of events, with the `MEASURES`."""
    rows, fs = [], preprocessed.fs
    for row, (intervals, score) in enumerate(
        zip(detections.intervals, detections.scores, strict=True)
    ):
        for start, stop in intervals:
            if is_burst(preprocessed.signals[row], start, stop, fs, rhythm):
                measures = _get_burst_measures(preprocessed, row, start, stop, rhythm)
                measures["confidence"] = np.nanmax(
                    score[start // detections.stride : stop // detections.stride + 1]
                )
                timing = preprocessed.seconds(start), (stop - start) / fs
                rows.append(
                    [*timing, rhythm.name, preprocessed.channels[row], *map(measures.get, MEASURES)]
                )
    return create_event_table(rows, MEASURES)


def _get_burst_measures(
    preprocessed: Preprocessed, row: int, start: int, stop: int, rhythm: Rhythm
) -> dict[str, float]:
    frequency, amplitude, peak = measure_burst(
        preprocessed.signals[row], start, stop, preprocessed.fs, rhythm
    )
    return {"frequency": frequency, "amplitude": amplitude, "peak": preprocessed.seconds(peak)}
