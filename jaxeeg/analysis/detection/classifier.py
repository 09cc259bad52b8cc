"""The learned detector's features and classifier. They work on NumPy and on JAX arrays.

A low-order smoother follows a burst as one sharp resonance. Its power in five bands, relative to the
channel's baseline, at three time scales, goes into a logistic regression. Times and frequencies here are
nominal: those of a human spindle.
"""

from typing import Any, NamedTuple, TypedDict

import jax
import numpy as np

from jaxeeg.analysis.detection.rhythm import RATE
from jaxeeg.core.base import Range, Scalar
from jaxeeg.filters.kalman import Kalman
from jaxeeg.options import Span
from jaxeeg.results.settings import convert_settings_errors, create_damaged_error
from jaxeeg.results.storage import convert_to_jsonable
from jaxeeg.spectral.spectrum import compute_band_weights, rescaled_spectrum

STRIDE = 5  # ten frames a second
ORDER = 4
LEVEL_WINDOW = 0.3  # seconds
BASELINE_FRAMES = 18_000  # the baseline power is the median over half an hour
BAND_COUNT = 5
_SCALES = (1.0, 3.0, 15.0)  # standard deviations in frames
FEATURE_HALF_WIDTH = 45  # frames: three times the last
EMPHASIS = 0.9  # keeps slow waves from taking the poles
_MAX_RELATIVE_LEVEL = 4.0  # log power over the baseline; above it, only the spectral shape counts
FEATURE_COUNT = (2 * len(_SCALES) + 1) * BAND_COUNT + 1


class DetectorParameters(TypedDict):
    process_noise: float
    weights: list[float]
    threshold: float


class Detector(NamedTuple):
    """The fitted parameters."""

    process_noise: float
    weights: np.ndarray
    threshold: float  # the probability that an event must reach

    def serialise(self) -> DetectorParameters:
        """Return the parameters as they are stored in the settings."""
        return convert_to_jsonable(self._asdict())

    @classmethod
    def from_settings(cls, parameters: DetectorParameters) -> "Detector":
        with convert_settings_errors():
            detector = cls(
                float(parameters["process_noise"]),
                np.array(parameters["weights"], float),
                float(parameters["threshold"]),
            )
        if detector.weights.shape != (FEATURE_COUNT,) or not np.isfinite(detector.weights).all():
            raise create_damaged_error(f"the detector needs {FEATURE_COUNT} weights")
        Range(0).check("the detector's process_noise", detector.process_noise)
        return detector

    def drop_shape_weights(self) -> "Detector":
        """Zero the weights of the absolute spectral shape, which are valid only for the rhythm they were
        fitted to.
        """
        weights = self.weights.copy()
        weights[-1 - BAND_COUNT : -1] = 0
        return self._replace(weights=weights)


def create_burst_kalman(process_noise: Scalar) -> Kalman:
    return Kalman(ORDER, process_noise, 1.0, 0.1, 1 / (10 * RATE), 5.0, "scalar")


def compute_band_levels(coefficients: Any, variance: Any, bands: tuple[Span, ...]) -> Any:
    """Return log power (..., frames, bands) from each frame's coefficients and local variance."""
    freqs, density = rescaled_spectrum(coefficients, variance, RATE, step=0.5, narrowest=1)
    weights = np.stack([compute_band_weights(freqs, band) for band in bands], axis=1)
    with jax.default_matmul_precision("highest"):
        return density.__array_namespace__().log(density @ weights.astype(density.dtype))


def compute_features(
    levels: Any, baseline: Any, is_good: Any, frame_index: int | None = None
) -> Any:
    """Return (frames, features) from one channel's levels, ignoring frames where `is_good` is False.

    With `frame_index`, only that frame is computed, and any leading axes are channels.
    """
    xp = levels.__array_namespace__()
    relative = xp.where(is_good[..., None], levels - baseline, 0)
    relative = relative - xp.maximum(relative.max(axis=-1, keepdims=True) - _MAX_RELATIVE_LEVEL, 0)
    series = xp.concatenate([relative, is_good[..., None].astype(levels.dtype)], axis=-1)

    def smooth_series(scale: float) -> Any:
        half = round(3 * scale)
        lags = (
            np.arange(-half, half + 1)
            if frame_index is None
            else np.arange(series.shape[-2]) - frame_index
        )
        window = (np.exp(-0.5 * (lags / scale) ** 2) * (np.abs(lags) <= half)).astype(levels.dtype)
        if frame_index is None:
            sums = xp.stack(
                [xp.convolve(xp.pad(column, half), window, "valid") for column in series.T], axis=1
            )
        else:
            sums = window[None] @ series
        return sums[..., :-1] / xp.maximum(sums[..., -1:], 1e-6)

    parts = [smooth_series(scale) for scale in _SCALES]
    linear, shape = xp.concatenate(parts, axis=-1), parts[1] + baseline
    # The softplus lets a large rise count differently from a small one.
    softplus = xp.logaddexp(0, 3 * (linear - 1)) / 3
    return xp.concatenate(
        [
            linear,
            softplus,
            shape - shape.mean(axis=-1, keepdims=True),
            xp.ones_like(linear[..., :1]),
        ],
        axis=-1,
    )


def compute_probability(
    levels: np.ndarray, baseline: np.ndarray, weights: np.ndarray, frame_index: int | None = None
) -> np.ndarray:
    """Return the probability that each frame, or the one at `frame_index`, lies in an event. NaN where
    `levels` is.
    """
    is_good = np.isfinite(levels).all(axis=-1)
    probabilities = 0.5 + 0.5 * np.tanh(
        compute_features(levels, baseline, is_good, frame_index) @ weights / 2
    )
    return np.where(
        is_good if frame_index is None else is_good[..., [frame_index]], probabilities, np.nan
    )
