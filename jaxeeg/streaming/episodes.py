"""Streaming detection of episodes, from a score that arrives one frame at a time."""

from typing import Any, NamedTuple

import numpy as np


class Episode(NamedTuple):
    channel: int
    first: int  # frame index
    stop: int
    peak: float
    means: np.ndarray  # of each measure, over its finite values


class EpisodeDetector:
    """The streaming form of the offline hysteresis rule. An episode is reported two frames after its end.

    An episode is a run of at least `min_frames` scores above `low`, whose peak exceeds `high`.
    """

    def __init__(
        self, channel_count: int, high: float, low: float, min_frames: float, measure_count: int = 0
    ) -> None:
        self.high, self.low, self.min_frames = high, low, min_frames
        self.state: Any = {
            "first": np.full(channel_count, -1),
            "stop": np.zeros(channel_count, int),
            "peak": np.zeros(channel_count),
            "sums": np.zeros((channel_count, measure_count)),
            "counts": np.zeros((channel_count, measure_count)),
        }

    def push(
        self, frame: int, score: np.ndarray, measures: np.ndarray | float = 0.0
    ) -> list[Episode]:
        """Add one frame's `score` (channels,) and `measures` (channels, measures). Return the episodes
        that have ended.
        """
        state, is_above = self.state, score > self.low
        ended = self._close_episodes(~is_above & (np.isnan(score) | (frame > state["stop"])))
        state["first"][is_above & (state["first"] < 0)] = frame
        state["stop"][is_above] = frame + 1
        state["peak"][is_above] = np.maximum(state["peak"], score)[is_above]
        is_counted = is_above[:, None] & np.isfinite(measures)
        state["sums"] += np.where(is_counted, measures, 0)
        state["counts"] += is_counted
        return ended

    def finish(self) -> list[Episode]:
        """Close and return the episodes that are still open."""
        return self._close_episodes(np.ones(len(self.state["first"]), bool))

    def _close_episodes(self, channel_mask: np.ndarray) -> list[Episode]:
        state, episodes = self.state, []
        for row in np.flatnonzero(channel_mask & (state["first"] >= 0)):
            first, stop, peak = (state[name][row].item() for name in ("first", "stop", "peak"))
            if stop - first >= self.min_frames and peak > self.high:
                means = state["sums"][row] / np.where(
                    state["counts"][row], state["counts"][row], np.nan
                )
                episodes.append(Episode(int(row), first, stop, peak, means))
            state["first"][row], state["peak"][row], state["sums"][row], state["counts"][row] = (
                -1,
                0,
                0,
                0,
            )
        return episodes
