"""The result of `predict`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.prediction.options import PredictOptions
from jaxeeg.errors import format_count
from jaxeeg.results.result import ComparisonSpec, Details, Result, StoredSettings


class PredictionSettings(StoredSettings, total=False):
    options: PredictOptions
    split_time: float


class PredictionDetails(Details, total=False):
    """An excerpt from the start of the scored part."""

    forecasts: np.ndarray  # (channels, predictors, samples)
    actual: np.ndarray  # (channels, samples)
    excerpt_start: np.ndarray  # seconds


class Prediction(Result):
    """Each predictor's error on the part of the recording that it was not tuned on."""

    analysis = "predict"
    settings: PredictionSettings
    details: PredictionDetails

    @property
    def errors(self) -> pd.DataFrame:
        """By channel and predictor: `rms`, that as a `percent` of the signal's, and the tuned value."""
        return self.tables["errors"]

    def summary(self) -> pd.DataFrame:
        """The errors, without the tuned values."""
        return self.errors[["channel", "predictor", "horizon", "rms", "percent"]]

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        return ComparisonSpec("predictor", {"percent": "Error (% of the signal's RMS)"})

    def describe(self) -> str:
        horizon, source = self.settings["options"]["horizon"] or 1, self.settings["source"]
        medians = self.errors.groupby("predictor")["percent"].median().sort_values()
        return (
            f"{source['name']}: {format_count(len(self.channels), 'channel')}, {format_count(horizon, 'sample')} "
            f"({1e3 * horizon / source['fs']:.3g} ms) ahead.\nHeld-out error, of the signal's RMS: "
            + ", ".join(f"{name} {value:.1f}%" for name, value in medians.items())
            + "."
        )
