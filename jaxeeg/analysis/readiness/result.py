"""The result of `train_readiness`."""

from typing import TypedDict

import numpy as np
import pandas as pd

from jaxeeg.analysis.readiness.options import ReadinessOptions
from jaxeeg.results.result import Details, Result, StoredSettings


class TemplateParameters(TypedDict):
    spatial: list[float]
    temporal: list[float]
    threshold: float


class ReadinessSettings(StoredSettings, total=False):
    options: ReadinessOptions
    onsets: int
    template: TemplateParameters
    validation: dict[str, float]  # from `measure_performance`


class ReadinessDetails(Details, total=False):
    trials: np.ndarray  # (onsets, lags), after the spatial filter
    lags: np.ndarray  # seconds
    score: np.ndarray  # cross-validated
    onsets: np.ndarray


class ReadinessDetector(Result):
    """Give it as `settings` to `track`, `detect_readiness` or a `Stream`."""

    analysis = "readiness detector"
    settings: ReadinessSettings
    details: ReadinessDetails

    def summary(self) -> pd.DataFrame:
        """The cross-validated hit rate, false alarms a minute and latency."""
        return pd.DataFrame([self.settings["validation"]], dtype=float)

    def describe(self) -> str:
        return (
            "Readiness detector fitted to {onsets} onsets.\nCross-validated: {hit_rate:.0%} hits, "
            "{false_alarms:.1f} false alarms a minute, detection {latency:+.2f} s from the onset."
        ).format(
            onsets=self.settings["onsets"],
            **{
                name: np.nan if value is None else value
                for name, value in self.settings["validation"].items()
            },
        )
