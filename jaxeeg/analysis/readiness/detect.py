"""A causal detector of the readiness potential: a spatial filter followed by a whitened matched filter."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, Unpack

import numpy as np
from scipy import linalg
from scipy import signal as dsp

from jaxeeg.analysis.readiness.options import HIT_WINDOW
from jaxeeg.analysis.readiness.result import ReadinessDetector, ReadinessSettings
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import find_channel_index, format_list
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.options import Settings, keywords
from jaxeeg.preprocessing.causal import OFFLINE_CHUNK, Resampler, apply_causal_stage, create_cleaner
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.results.settings import (
    convert_settings_errors,
    get_preprocessing_options,
    load_settings,
)
from jaxeeg.runtime.context import apply_jax_settings

RATE = 10  # scores per second
BAND = (0.05, 3.0)
TEMPLATE_LENGTH = 15  # frames
_REFRACTORY_PERIOD = 2.0  # seconds
_SPATIAL_SHRINKAGE, _TEMPORAL_SHRINKAGE = 1e-4, 0.3
_CLIP = 6.0  # standard deviations of the spatial filter's output


class Template(NamedTuple):
    """The detector's fitted parameters. The score has a standard deviation of 1 on the training data."""

    spatial: np.ndarray  # (channels,)
    temporal: np.ndarray  # (TEMPLATE_LENGTH,), the oldest frame first
    threshold: float = 0.0

    def score(self, potentials: np.ndarray) -> np.ndarray:
        """Return the score of each full window of `TEMPLATE_LENGTH` frames in `potentials` (channels, frames)."""
        combined = np.clip((self.spatial[:, None] * potentials).sum(axis=0), -_CLIP, _CLIP)
        return (
            np.lib.stride_tricks.sliding_window_view(combined, TEMPLATE_LENGTH) * self.temporal
        ).sum(axis=-1)


class SlowPotentials:
    """Causally filters the signal to 0.05–3 Hz, and decimates it to 10 frames per second."""

    def __init__(self, fs: float, channel_count: int, chunks: Sequence[int]) -> None:
        if fs < 2 * RATE:
            raise InputError(
                f"a rate of {fs:g} Hz is too low for the readiness potential, which needs {2 * RATE} Hz"
            )
        sections = [
            dsp.butter(2, edge, kind, fs=fs, output="sos")
            for edge, kind in zip(BAND, ("high", "low"), strict=True)
        ]
        self.cleaner = create_cleaner(np.concatenate(sections), fs, channel_count, chunks)
        self.picker = Resampler(Fraction(RATE / fs).limit_denominator(10**6), None, channel_count)

    def push(self, block: np.ndarray) -> np.ndarray:
        values, is_bad = self.cleaner.push(block)
        return self.picker.push(values, np.zeros_like(is_bad))


def extract_slow_potentials(recording: Recording) -> np.ndarray:
    """Return the output of `SlowPotentials` for a whole recording, as (channels, frames)."""
    with apply_jax_settings():
        return apply_causal_stage(
            SlowPotentials(recording.fs, len(recording.channels), [OFFLINE_CHUNK]).push, recording
        )


def score_all_frames(template: Template, potentials: np.ndarray) -> np.ndarray:
    """Return the score of the window that ends at each frame, with zero padding before the start."""
    return template.score(np.pad(potentials, [(0, 0), (TEMPLATE_LENGTH - 1, 0)]))


def fit_template(potentials: np.ndarray, ends: np.ndarray, is_usable: np.ndarray) -> Template:
    """Fit a template to the windows that end at the frames `ends`, against the background in the
    `is_usable` frames.

    The spatial filter maximises the power of the mean window over that of the background. The temporal
    filter is the matched filter for the background's covariance.
    """
    mean = potentials[:, ends[:, None] + np.arange(1 - TEMPLATE_LENGTH, 1)].mean(axis=1)
    noise_covariance = potentials[:, is_usable] @ potentials[:, is_usable].T / is_usable.sum()
    noise_covariance += (
        _SPATIAL_SHRINKAGE
        * np.trace(noise_covariance)
        / len(noise_covariance)
        * np.eye(len(noise_covariance))
    )
    spatial = linalg.eigh(mean @ mean.T, noise_covariance)[1][:, -1]
    # The potential is negative by convention.
    spatial *= -np.sign((spatial @ mean)[np.abs(spatial @ mean).argmax()])
    combined = np.pad(np.clip(spatial @ potentials, -_CLIP, _CLIP), (TEMPLATE_LENGTH - 1, 0))
    windows = np.lib.stride_tricks.sliding_window_view(combined, TEMPLATE_LENGTH)[is_usable]
    temporal = np.linalg.solve(
        windows.T @ windows / len(windows) + _TEMPORAL_SHRINKAGE * np.eye(TEMPLATE_LENGTH),
        spatial @ mean,
    )
    return Template(spatial, temporal / (windows @ temporal).std())


def find_detections(score: np.ndarray, threshold: float) -> np.ndarray:
    """Return the times in seconds at which `score` rises through `threshold`, at least 2 s apart."""
    detection_times: list[float] = []
    for frame in np.flatnonzero((score[1:] > threshold) & ~(score[:-1] > threshold)) + 1:
        if not detection_times or frame / RATE - detection_times[-1] >= _REFRACTORY_PERIOD - 1e-9:
            detection_times.append(frame / RATE)
    return np.array(detection_times)


def measure_performance(
    detection_times: np.ndarray, onsets: np.ndarray, minutes: float
) -> dict[str, float]:
    """Return the hit rate, the false alarms per minute, and the median latency in seconds from onset to detection."""
    lags = detection_times[:, None] - onsets
    is_in_window = (lags >= HIT_WINDOW[0]) & (lags <= HIT_WINDOW[1])
    is_hit = is_in_window.any(axis=0)
    return {
        "hit_rate": float(is_hit.mean()),
        "false_alarms": float((~is_in_window.any(axis=1)).sum() / minutes),
        "latency": float(np.median(np.where(is_in_window, lags, np.inf)[:, is_hit].min(axis=0)))
        if is_hit.any()
        else np.nan,
    }


def load_template(settings: Settings) -> tuple[Template, list[str]]:
    """Return the template and its channel names from a detector's `settings`."""
    stored: ReadinessSettings = load_settings(settings, ReadinessDetector)
    if not stored:
        raise InputError(
            f"EEG needs a trained readiness detector: give it as {format_option_name('settings')}"
        )
    with convert_settings_errors():
        parameters, channels = stored["template"], list(stored["channels"])
        spatial, temporal = (
            np.array(parameters["spatial"], float),
            np.array(parameters["temporal"], float),
        )
        return Template(
            spatial.reshape(len(channels)),
            temporal.reshape(TEMPLATE_LENGTH),
            float(parameters["threshold"]),
        ), channels


def find_template_rows(
    template_channels: list[str], available_channels: list[str], name: str
) -> list[int]:
    """Return the index in `available_channels` of each template channel. `name` is the recording's, for errors."""
    try:
        return [find_channel_index(channel, available_channels) for channel in template_channels]
    except InputError as error:
        raise InputError(
            f"{name} lacks a channel of the template ({format_list(template_channels)}): {error}"
        ) from None


class Readiness(NamedTuple):
    """Times are in seconds from the start of the file.

    Attributes:
        time: Of each score.
        score: How much the EEG just before looks like a readiness potential.
        threshold: The detector's own.
        detections: The times at which the score rose past it.
    """

    time: np.ndarray
    score: np.ndarray
    threshold: float
    detections: np.ndarray


@keywords
def detect_readiness(source: Source, settings: Settings, **reading: Unpack[Reading]) -> Readiness:
    """Score a recording for the readiness potential. No score depends on later samples.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.
        settings: A detector from `train_readiness`, or its settings.json.

    Returns:
        A `Readiness`, with ten scores a second.

    Example:
        detector = je.train_readiness("task.edf", "left,right")
        je.detect_readiness("task.edf", detector).detections
    """
    template, channels = load_template(settings)
    recording = open_recording(
        source, **get_preprocessing_options(load_settings(settings, ReadinessDetector)) | reading
    )
    rows = find_template_rows(channels, recording.channels, recording.name)
    score = score_all_frames(template, extract_slow_potentials(recording)[rows])
    detection_times = recording.offset + find_detections(score, template.threshold)
    return Readiness(
        recording.offset + np.arange(len(score)) / RATE, score, template.threshold, detection_times
    )
