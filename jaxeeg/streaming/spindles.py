"""The default spindle detector in streaming form: a fixed-lag smoother with a short lookahead."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxeeg.analysis.detection import classifier
from jaxeeg.analysis.detection.classifier import (
    BAND_COUNT,
    EMPHASIS,
    FEATURE_HALF_WIDTH,
    STRIDE,
    Detector,
)
from jaxeeg.analysis.detection.measures import is_burst, measure_burst, trim_burst
from jaxeeg.analysis.detection.smoother import LEVEL_WINDOW, compute_band_levels
from jaxeeg.analysis.spindles.presets import Preset
from jaxeeg.filters.fixed_lag import FixedLagSmoother
from jaxeeg.preprocessing.intervals import apply_preemphasis
from jaxeeg.streaming.branch import (
    Branch,
    Record,
    Stateful,
    compute_local_variance,
    create_event_record,
)
from jaxeeg.streaming.episodes import Episode, EpisodeDetector

_SMOOTHER_LAG = 15  # samples
_LOOKAHEAD_FRAMES = 5
_WARM_UP_FRAMES = 50  # before the baseline power is reliable
_MIN_MEDIAN_STEP = 3e-4  # per frame, which gives a time constant of several minutes


class LiveSpindles:
    def __init__(self, fs: float, channels: list[str], detector: Detector, preset: Preset) -> None:
        self.branch = Branch(fs, preset.rhythm.fs, len(channels))
        self.channels, self.weights, self.preset = channels, detector.weights, preset
        smoother = FixedLagSmoother(
            classifier.create_burst_kalman(detector.process_noise), _SMOOTHER_LAG
        )
        self.branch.init_filter(
            smoother, ["coefficients"], round(preset.rhythm.longest * self.branch.fs) + 150
        )
        threshold = detector.threshold
        self.episode_detector = EpisodeDetector(
            len(channels),
            threshold,
            threshold / 2,
            preset.rhythm.shortest * self.branch.fs / STRIDE,
        )
        self.state: Any = {
            "levels": np.full(
                (len(channels), FEATURE_HALF_WIDTH + 1 + _LOOKAHEAD_FRAMES, BAND_COUNT), np.nan
            ),
            "usual": np.zeros((len(channels), 1, BAND_COUNT)),
            "seen": np.zeros((len(channels), 1, 1)),
        }
        compute_band_levels(
            np.zeros((len(channels), classifier.ORDER)), np.ones(len(channels)), preset.rhythm.bands
        )  # compile now

    def push(self, values: np.ndarray, bad: np.ndarray) -> Iterator[Record]:
        signal = self.branch.resampler.push(values, bad)
        inputs = apply_preemphasis(
            np.hstack([self.branch.state["signal"][:, -1:], signal]), EMPHASIS
        )[:, 1:]
        return self._generate_records(
            self.branch.filter_frames(signal, inputs, STRIDE, _SMOOTHER_LAG)
        )

    def _generate_records(self, frames: Any) -> Iterator[Record]:
        for frame, recent, (coefficients,) in frames:
            variance = compute_local_variance(
                apply_preemphasis(recent[:, -_SMOOTHER_LAG - len(LEVEL_WINDOW) :], EMPHASIS),
                _SMOOTHER_LAG,
                LEVEL_WINDOW,
            )
            episodes = self.episode_detector.push(
                frame - _LOOKAHEAD_FRAMES,
                self._update_probability(
                    np.asarray(
                        compute_band_levels(coefficients, variance, self.preset.rhythm.bands)
                    )
                ),
            )
            sample_index = frame * STRIDE + _SMOOTHER_LAG
            yield from (
                record | {"known": self.branch.get_arrival_time(sample_index)}
                for record in self._create_spindle_records(episodes, recent, sample_index + 1)
            )

    def finish(self) -> list[Record]:
        return self._create_spindle_records(
            self.episode_detector.finish(), self.branch.state["signal"], self.branch.state["count"]
        )

    def get_stateful_parts(self) -> dict[str, Stateful]:
        return self.branch.get_stateful_parts() | {"open": self.episode_detector, "levels": self}

    def _update_probability(self, newest_levels: np.ndarray) -> np.ndarray:
        """Add a frame's band levels, and return each channel's spindle probability `_LOOKAHEAD_FRAMES` earlier."""
        state, newest_levels = self.state, newest_levels[:, None]
        state["levels"] = np.concatenate([state["levels"][:, 1:], newest_levels], axis=1)
        state["seen"] = state["seen"] + np.isfinite(newest_levels[..., :1])
        # A running mean converges quickly. After the warm-up, fixed-size steps track the median.
        distance, frame_counts = (
            np.nan_to_num(newest_levels - state["usual"]),
            np.maximum(state["seen"], 1),
        )
        steps = np.sign(distance) * np.maximum(1.5 / frame_counts, _MIN_MEDIAN_STEP)
        state["usual"] = state["usual"] + np.where(
            frame_counts <= _WARM_UP_FRAMES, distance / frame_counts, steps
        )
        probabilities = classifier.compute_probability(
            state["levels"], state["usual"], self.weights, frame_index=FEATURE_HALF_WIDTH
        )
        return np.where(frame_counts[:, 0, 0] > _WARM_UP_FRAMES, probabilities[:, 0], np.nan)

    def _create_spindle_records(
        self, episodes: list[Episode], recent: np.ndarray, sample_count: int
    ) -> list[Record]:
        """Return a record for each episode that is a valid burst. `recent` is the signal up to `sample_count`."""
        records, fs, origin = [], self.branch.fs, sample_count - recent.shape[1]
        for episode in episodes:
            signal = recent[episode.channel]
            start, stop = (
                frame * STRIDE - STRIDE // 2 - origin for frame in (episode.first, episode.stop)
            )
            start, stop = trim_burst(signal, max(start, 0), stop, fs, rhythm := self.preset.rhythm)
            if stop - start <= rhythm.longest * fs and is_burst(signal, start, stop, fs, rhythm):
                measured = measure_burst(signal, start, stop, fs, rhythm)
                measures: Record = {
                    "frequency": measured[0],
                    "amplitude": measured[1],
                    "speed": self.preset.classify_speed(measured[0]),
                }
                timing = float(origin + start) / fs, float(stop - start) / fs
                records.append(
                    create_event_record(
                        "spindle",
                        self.channels[episode.channel],
                        timing[0],
                        timing[1],
                        **measures,
                        confidence=episode.peak,
                    )
                )
        return records
