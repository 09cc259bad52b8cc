"""The results of `detect_spindles` and `train_spindles`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.bursts import Bursts, BurstSettings, load_rhythm
from jaxeeg.analysis.detection.result import Tables
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.analysis.detection.train import TrainedDetector
from jaxeeg.analysis.spindles.coupling import (
    compute_coupling_tables,
    compute_slow_phases,
    describe_coupling,
    select_coupling_row,
)
from jaxeeg.analysis.spindles.options import SpindleOptions
from jaxeeg.analysis.spindles.presets import get_preset
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.results.events import EventDetails
from jaxeeg.results.result import ComparisonSpec


class SpindleSettings(BurstSettings, total=False):
    options: SpindleOptions
    boundaries: dict[str, list[float]]  # of the pole method, by channel
    ramps: dict[str, list[list[float]]]  # likewise
    levels: dict[str, list[float]]  # likewise


class SpindleDetails(EventDetails, total=False):
    poles: np.ndarray  # (channels, 2, points): on the two training intervals


class Spindles(Bursts):
    """Spindles, each with `frequency` (Hz), peak `amplitude` (µV), `speed` and `confidence`.

    In the summary, `mean_interval` is the mean seconds from one onset to the next, with no bad stretch
    or other stage between. `coupling_p` tests `coupling_strength` against spindles shifted at random.
    Both need 10 spindles, and `mean_slow_phase` also needs p < 0.05.
    """

    analysis = "spindles"
    settings: SpindleSettings
    details: SpindleDetails

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        base_spec = super().get_comparison_spec(settings)
        return base_spec._replace(measures=base_spec.measures | {"density": "Spindles a minute"})

    @classmethod
    def _derive_tables(cls, settings: Any, tables: Tables, preprocessed: Preprocessed) -> Tables:
        base_tables, events = (
            super()._derive_tables(settings, tables, preprocessed),
            tables["events"],
        )
        return (
            compute_coupling_tables(base_tables["summary"], events, preprocessed)
            if "slow_phase" in events
            else base_tables
        )

    @property
    def _rhythm(self) -> Rhythm:
        return get_rhythm(self.settings, self.settings["options"].get("preset"))

    def _measure_event(
        self, preprocessed: Preprocessed, row: int, start: int, stop: int
    ) -> Mapping[str, object]:
        measures: Any = super()._measure_event(preprocessed, row, start, stop)
        speed = get_preset(self.settings["options"].get("preset")).classify_speed(
            measures["frequency"]
        )
        (phase,) = compute_slow_phases(preprocessed, [self.channels[row]], [measures["peak"]])
        if self.settings["options"].get("method") == "bandpass":
            measures["confidence"] /= measures["confidence"] + self.settings["limit"]
        return measures | {"speed": speed, "slow_phase": phase}

    def describe_findings(self) -> str:
        if not len(self):
            return "No spindle: nothing reached the detector's threshold for long enough."
        text = self._format_headline("spindle", "{duration:.2f} s at {frequency:.1f} Hz")
        if "slow_phase" not in self.table:
            return text
        if "coupling" not in self.tables:
            return f"{text}\nThis result is from before coupling was tested; run it again for that."
        return f"{text}\n{describe_coupling(self.busiest(), 'the slow oscillation')}"

    def busiest(self) -> pd.Series:
        """The coupling of the channel with the most spindles, artefacts aside.

        Channels share their spindles, so they are not pooled, and the phases have no say in the choice.
        """
        return select_coupling_row(self)


class SpindleDetector(TrainedDetector):
    """A refitted detector. Give it to `detect_spindles` as `settings`."""

    analysis = "spindle detector"


def get_rhythm(settings: Mapping[str, Any], preset: str | None) -> Rhythm:
    """Return the rhythm of a custom detector in `settings`, or else the preset's."""
    return load_rhythm(settings) if "rhythm" in settings else get_preset(preset).rhythm
