"""The result of `track`."""

import numpy as np
import pandas as pd

from jaxeeg.analysis.tracking.options import TrackOptions
from jaxeeg.results.result import Details, Result, StoredSettings


class TrackingSettings(StoredSettings, total=False):
    motion: str
    cued_by: str
    detector: dict[str, object]  # if EEG gave the cue
    options: TrackOptions
    occluded: int  # frames
    noise: float
    scale: dict[str, float]  # the units of length and time in which the tuned values are expressed
    tuned: dict[str, float]
    prediction_rms: dict[str, float]  # by filter


class TrackingDetails(Details, total=False):
    observed: np.ndarray  # (frames, axes)
    score: np.ndarray
    losses: np.ndarray  # by gradient step


class Tracking(Result):
    """The filtered path, with the best constant filter's beside it."""

    analysis = "track"
    settings: TrackingSettings
    details: TrackingDetails

    def _get_resolved_options(self) -> dict[str, object]:
        return {"update": "joseph" if self.method == "informed" else None}

    @property
    def method(self) -> str:
        """informed or switching."""
        return self.settings["options"].get("method") or "informed"

    @property
    def table(self) -> pd.DataFrame:
        """time, x, y, z and alpha, with a row for each frame.

        For the switching method, alpha is the probability of movement.
        """
        return self.tables["track"]

    @property
    def constant(self) -> pd.DataFrame:
        """The same path from the ordinary Kalman filter with its best process noise."""
        return self.tables["constant"]

    def summary(self) -> pd.DataFrame:
        """Each filter's one-step prediction error."""
        errors = self.settings["prediction_rms"]
        return pd.DataFrame({"method": list(errors), "prediction_rms": list(errors.values())})

    def describe(self) -> str:
        errors = self.settings["prediction_rms"]
        return (
            f"{self.settings['motion']}: {len(self.table)} frames, {self.settings['occluded']} occluded.\n"
            f"One-step prediction error: {errors[self.method]:.4g} {self.method}, {errors['constant']:.4g} "
            f"with the best constant filter; sensor noise about {self.settings['noise']:.3g}."
        )
