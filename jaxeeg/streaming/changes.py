"""Streaming change detection, which applies the offline steps to the last few seconds, once a second."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxeeg.analysis.changes import departures, points, scoring
from jaxeeg.analysis.changes.departures import (
    CONTEXT_FRAMES,
    MAX_HISTORY_FRAMES,
    Calibration,
    ScoreReference,
)
from jaxeeg.analysis.changes.options import DEFAULT_MEMORY, DEFAULT_THRESHOLD
from jaxeeg.analysis.changes.result import CHANNEL_SEPARATOR, LABEL
from jaxeeg.analysis.changes.scoring import (
    AVERAGED_FRAMES,
    FRAMES_PER_SECOND,
    LAG_SECONDS,
    ORDER,
    SETTLING_SECONDS,
    Models,
)
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.streaming.branch import Branch, Record, Stateful, create_event_record
from jaxeeg.streaming.episodes import Episode, EpisodeDetector

_SIDE_FRAMES = points.SIDE_FRAMES[:1]  # the longer side would double the delay
# In frames before a second's end: the delays of the newest score, change point and final level.
_SCORE_DELAY, _CHANGE_POINT_DELAY = (
    FRAMES_PER_SECOND // 2 + AVERAGED_FRAMES // 2,
    _SIDE_FRAMES[0] + points.MIN_SEPARATION_FRAMES,
)
_LEVEL_DELAY = _CHANGE_POINT_DELAY + FRAMES_PER_SECOND + CONTEXT_FRAMES
_BUFFER_FRAMES = 2 * _CHANGE_POINT_DELAY + 5 * FRAMES_PER_SECOND


class LiveChanges:
    """Detects departures and change points in a stream.

    With a `baseline` in seconds, the model and the score reference are learnt from that much of the
    start, and then fixed.
    """

    def __init__(self, fs: float, channels: list[str], baseline: float | None) -> None:
        if fs < 2 * scoring.REQUIRED_FREQUENCY:
            raise InputError(
                f"a rate of {fs:g} Hz is too low for changes, which need {2 * scoring.REQUIRED_FREQUENCY:g}"
            )
        self.branch, self.channels = (
            Branch(fs, scoring.MODEL_RATE, channel_count := len(channels)),
            channels,
        )
        self.frame_size, self.baseline = scoring.compute_frame_size(self.branch.fs), baseline
        self.band = scoring.BAND[0], min(scoring.BAND[1], 0.4 * self.branch.fs)
        self.branch.init_filter(
            scoring.create_tracker(self.branch.fs),
            ["coefficients"],
            _BUFFER_FRAMES * self.frame_size,
        )
        self.episode_detector = EpisodeDetector(
            1, 1.5, 0.5, departures.MIN_DEPARTURE_FRAMES - 1, 1 + channel_count
        )
        memory, band_mask = (
            round(baseline or DEFAULT_MEMORY) + LAG_SECONDS,
            scoring.create_band_mask(
                FRAMES_PER_SECOND * self.frame_size, self.branch.fs, self.band
            ),
        )
        shapes = {
            "tracked": (channel_count, ORDER),
            "models": (channel_count, memory, ORDER + 1),  # the variance last
            "errors": (channel_count, (2 * FRAMES_PER_SECOND - 1) * self.frame_size),
            "spectra": (channel_count, AVERAGED_FRAMES - 1 + FRAMES_PER_SECOND, band_mask.sum()),
            "history": (
                1 + channel_count,
                FRAMES_PER_SECOND * round(baseline) if baseline else MAX_HISTORY_FRAMES,
            ),
            # The score, and then the deviations.
            "recent": (2 + channel_count, _BUFFER_FRAMES - _SCORE_DELAY + 1),
            "unsteady": (channel_count, MAX_HISTORY_FRAMES // FRAMES_PER_SECOND),
        }
        self.state: Any = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        self.state |= {
            "points": np.zeros((1, _BUFFER_FRAMES), bool),
            "good": np.zeros(channel_count, int),
            "end": 0,
        }

    def push(self, values: np.ndarray, bad: np.ndarray) -> Iterator[Record]:
        signal, samples_per_second = (
            self.branch.resampler.push(values, bad),
            FRAMES_PER_SECOND * self.frame_size,
        )
        return self._generate_records(
            self.branch.filter_frames(signal, signal, samples_per_second, samples_per_second - 1)
        )

    def finish(self) -> list[Record]:
        if self.baseline and self.state["end"] <= FRAMES_PER_SECOND * self.baseline:
            warn(
                f"the stream ended within its {format_option_name('baseline', self.baseline)}, so "
                f"nothing was judged against that"
            )
        return self._create_departure_records(
            self._update_episodes(slice(-_LEVEL_DELAY, None)) + self.episode_detector.finish()
        )

    def get_stateful_parts(self) -> dict[str, Stateful]:
        return self.branch.get_stateful_parts() | {"open": self.episode_detector, "past": self}

    def _generate_records(self, seconds: Any) -> Iterator[Record]:
        for second_index, recent, (coefficients,) in seconds:
            self.state["end"] = end = FRAMES_PER_SECOND * (second_index + 1)
            score = self._score_second(
                recent, coefficients, not self.baseline or second_index < self.baseline
            )
            records = [
                score,
                *self._find_change_points(recent),
                *self._create_departure_records(
                    self._update_episodes(slice(-_LEVEL_DELAY - FRAMES_PER_SECOND, -_LEVEL_DELAY))
                ),
            ]
            yield from (
                record | {"known": self.branch.get_arrival_time(end * self.frame_size - 1)}
                for record in records
            )

    def _append_history(self, name: str, newest: np.ndarray) -> np.ndarray:
        """Append `newest` to the fixed-length buffer `state[name]`, whose second axis is time, and return
        the buffer.
        """
        self.state[name] = np.concatenate([self.state[name], newest], axis=1)[:, newest.shape[1] :]
        return self.state[name]

    def _convert_to_seconds(self, frame: float) -> float:
        return frame * self.frame_size / self.branch.fs

    def _calibrate(self) -> Calibration:
        """Calibrate on the last five minutes, whereas the offline analysis uses the whole recording."""
        return Calibration.from_ratios(
            self.state["unsteady"], None if self.baseline else DEFAULT_MEMORY
        )

    def _score_second(
        self, recent: np.ndarray, coefficients: np.ndarray, is_learning: bool
    ) -> Record:
        """Score the newest second and return its "misfit" record. If `is_learning`, also update the model
        and reference.
        """
        state, samples_per_second = self.state, FRAMES_PER_SECOND * self.frame_size
        chunk, median_model = (
            recent[:, -samples_per_second - ORDER :],
            scoring.compute_median(state["models"][:, :-LAG_SECONDS], 1, 2)[:, None],
        )
        errors = self._append_history(
            "errors",
            scoring.whiten_signal(
                chunk, Models(median_model[..., :-1], median_model[..., -1]), samples_per_second
            ),
        )
        if is_learning:
            variances = np.mean(
                scoring.compute_prediction_errors(
                    chunk, state["tracked"][:, None], samples_per_second
                )
                ** 2,
                axis=-1,
            )
            state["good"] = state["good"] + np.isfinite(variances[:, 0])
            has_converged = np.isfinite(variances) & (state["good"][:, None] > SETTLING_SECONDS)
            self._append_history(
                "models",
                np.where(has_converged, np.c_[state["tracked"], variances], np.nan)[:, None],
            )
        state["tracked"] = coefficients
        windows = sliding_window_view(errors, samples_per_second, axis=1)[:, :: self.frame_size]
        spectra = self._append_history(
            "spectra", scoring.compute_periodograms(windows, self.branch.fs, self.band)
        )
        scores = scoring.compute_scores(
            scoring.compute_divergences(spectra)[:, AVERAGED_FRAMES // 2 :][:, :FRAMES_PER_SECOND]
        )
        deviations = ScoreReference.from_scores(state["history"]).standardise(scores)
        if is_learning:
            self._append_history("history", scores)
            deviations *= np.nan if self.baseline else 1
        excess = departures.compute_excess(
            self._append_history("recent", np.r_[scores[:1], deviations])[1:], DEFAULT_THRESHOLD
        )
        return {
            "type": "misfit",
            "time": round(self._convert_to_seconds(state["end"] - _SCORE_DELAY), 4),
            "score": float(scores[0, -1]) if np.isfinite(scores[0, -1]) else None,
            "departed": bool(self._calibrate().find_sustained(excess)[-1]),
        }

    def _find_change_points(self, recent: np.ndarray) -> list[Record]:
        """Return a record for each change point in the second that has just become testable."""
        ratios = np.array(
            [
                points.compute_likelihood_ratios(signal, self.frame_size, _SIDE_FRAMES)
                for signal in recent
            ]
        )
        nonstationarity = points.estimate_nonstationarity(
            self._append_history("unsteady", ratios[:, 0, -_SIDE_FRAMES[0], None])
        )
        channel_evidence = np.array(
            [
                points.compute_evidence(channel_ratios, _SIDE_FRAMES, level)
                for channel_ratios, level in zip(ratios, nonstationarity, strict=True)
            ]
        )
        is_change, records = (
            self._append_history("points", np.zeros((1, FRAMES_PER_SECOND), bool))[0],
            [],
        )
        for frame, side, evidence, row in points.find_evidence_peaks(
            channel_evidence, _SIDE_FRAMES
        ):
            if 0 <= _BUFFER_FRAMES - _CHANGE_POINT_DELAY - 1 - frame < FRAMES_PER_SECOND:
                sample_index = points.locate_change(
                    [
                        recent[index]
                        for index in points.select_leading_channels(channel_evidence[:, 0, frame])
                    ],
                    frame,
                    self.frame_size,
                    side,
                )
                is_change[round(sample_index / self.frame_size)] = True
                time = round(
                    self._convert_to_seconds(
                        self.state["end"] - _BUFFER_FRAMES + sample_index / self.frame_size
                    ),
                    4,
                )
                records.append(
                    {
                        "type": "change",
                        "time": time,
                        "channel": self.channels[row],
                        "evidence": evidence,
                    }
                )
        return records

    def _update_episodes(self, frames: slice) -> list[Episode]:
        """Pass these buffered `frames` to the episode detector, and return the episodes that end."""
        recent, origin = self.state["recent"], self.state["end"] - _BUFFER_FRAMES
        excess, changes = (
            departures.compute_excess(recent[1:], DEFAULT_THRESHOLD),
            np.flatnonzero(self.state["points"]),
        )
        levels = departures.compute_levels(
            excess, recent[0], changes, not self.baseline, self._calibrate()
        )
        measures = np.r_[recent[:1], recent[2:]]
        return [
            episode
            for frame in range(_BUFFER_FRAMES)[frames]
            if frame < len(levels) and origin + frame >= 0
            for episode in self.episode_detector.push(
                origin + frame, levels[frame : frame + 1], measures[:, frame]
            )
        ]

    def _create_departure_records(self, ended: list[Episode]) -> list[Record]:
        records = []
        for episode in ended:
            names = [
                self.channels[row]
                for row in departures.find_departing_channels(
                    episode.means[1:, None], DEFAULT_THRESHOLD
                )
            ]
            timing = (
                self._convert_to_seconds(episode.first),
                self._convert_to_seconds(episode.stop - episode.first),
            )
            records.append(
                create_event_record(
                    LABEL,
                    names[0],
                    *timing,
                    channels=CHANNEL_SEPARATOR.join(names),
                    score=float(episode.means[0]),
                )
            )
        return records
