"""Finds the intervals in which the signal departs from its model, from the scores and the change points."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxeeg.analysis.changes.scoring import FRAMES_PER_SECOND, compute_median, compute_quantile

# Of the past scores that form the reference if there is no baseline.
MAX_HISTORY_FRAMES, MIN_HISTORY_FRAMES = 300 * FRAMES_PER_SECOND, 5 * FRAMES_PER_SECOND
MIN_DEPARTURE_FRAMES = 2 * FRAMES_PER_SECOND
# dB. The minimum is about white noise's on one channel. Above the maximum, departures contaminate the reference.
_STD_RANGE = 1.4, 3.0
_SINGLE_CHANNEL_FACTOR = 1.6  # the threshold for one channel, relative to that for the mean of all
# Frames above the threshold. A blink lifts the score for about 12, and most arousals for under 40.
_MIN_DURATION, _MAX_DURATION = 15, 40
_VARIABILITIES = 1.1, 1.3  # at which those two durations apply; stationary noise has 1
_MAX_STATIONARY_VARIABILITY = 1.2  # up to it, a change point alone starts a departure
_EXTREME_EXCESS = 2.5  # times the threshold: _MIN_DURATION then suffices at any variability
_GOOD_FIT_SCORE = 1.5  # dB: a change point that leaves the score lower starts no departure
# On each side of a change: the frames whose score mixes both sides, and the next ones, which are compared.
_TRANSITION_FRAMES, _COMPARISON_FRAMES = 6, 8
_MIN_IMPROVEMENT = 2.0  # dB
# A frame's level depends on this many frames on each side.
CONTEXT_FRAMES = _TRANSITION_FRAMES + _COMPARISON_FRAMES


class ScoreReference(NamedTuple):
    """The robust level and standard deviation of each row of scores, in dB."""

    level: np.ndarray
    std: np.ndarray

    @classmethod
    def from_scores(cls, scores: np.ndarray) -> "ScoreReference":
        """Estimate both from the quartiles along the last axis, which is kept with length 1."""
        ordered = np.sort(scores, -1)
        low, middle, high = (
            compute_quantile(ordered, probability, -1, MIN_HISTORY_FRAMES)[..., None]
            for probability in (0.25, 0.5, 0.75)
        )
        return cls(
            np.minimum(middle, low + 0.674 * _STD_RANGE[1]),
            np.clip((high - low) / 1.349, *_STD_RANGE),
        )

    def standardise(self, scores: np.ndarray) -> np.ndarray:
        """Return `scores` in standard deviations from the reference level."""
        return (scores - self.level) / self.std


class Calibration(NamedTuple):
    """The criteria for a departure in one recording.

    Ordinary EEG has transients that exceed any useful threshold for a few seconds. So the more its
    spectrum varies from one 2 s to the next, the longer a departure must last.
    """

    duration: int  # frames above the threshold
    is_stationary: bool

    @classmethod
    def from_ratios(cls, ratios: np.ndarray, memory: float | None) -> "Calibration":
        """Calibrate on the first row of each channel's `points.compute_likelihood_ratios`, as (channels, times).

        Their median is the variability, which is robust to a few true changes. A moving model of
        `memory` seconds absorbs a change in half of that time, which limits the duration.
        """
        variability = np.nan_to_num(
            compute_median(compute_median(ratios, 1), 0), nan=_VARIABILITIES[1]
        )
        max_duration = np.clip(
            FRAMES_PER_SECOND * (memory or np.inf) / 3, _MIN_DURATION, _MAX_DURATION
        )
        duration = np.interp(variability, _VARIABILITIES, (_MIN_DURATION, max_duration))
        return cls(round(float(duration)), bool(variability < _MAX_STATIONARY_VARIABILITY))

    def find_sustained(self, excesses: np.ndarray) -> np.ndarray:
        """Return the mask of frames in a run of `excesses` that is long enough for its height."""
        brief_minimum, sustained_minimum = (
            ndimage.grey_opening(np.nan_to_num(excesses), frame_size, mode="constant")
            for frame_size in (_MIN_DURATION, self.duration)
        )
        return np.asarray((brief_minimum > _EXTREME_EXCESS) | (sustained_minimum > 1))


def compute_excess(deviations: np.ndarray, threshold: float) -> np.ndarray:
    """Return each frame's deviation relative to `threshold`: the larger of the joint and the highest channel's.

    `deviations` is (1 + channels, frames), with the joint row first. The result is 1 at the threshold.
    """
    return (
        np.fmax(deviations[0], np.fmax.reduce(deviations[1:]) / _SINGLE_CHANNEL_FACTOR) / threshold
    )


def compute_levels(
    excesses: np.ndarray,
    score: np.ndarray,
    change_frames: Iterable[int],
    is_moving_model: bool,
    calibration: Calibration,
) -> np.ndarray:
    """Return each frame's level: 2 where a departure is certain, 1 where one may continue, and else 0.

    They are for `find_episodes` with the thresholds 1.5 and 0.5. A change point ends a departure with a
    NaN. In a stationary recording it starts the next if the score is then high or, if
    `is_moving_model`, unless the fit then improves. In any other recording it only sets the edges of a
    sustained departure.
    """
    is_sustained = calibration.find_sustained(excesses)
    levels = np.where(np.isnan(excesses), np.nan, (excesses > 0.5) + is_sustained * 1.0)
    for frame in change_frames:
        before, after = (
            slice(max(frame - CONTEXT_FRAMES, 0), max(frame - _TRANSITION_FRAMES, 1)),
            slice(frame + _TRANSITION_FRAMES, frame + CONTEXT_FRAMES),
        )
        if after.start < len(levels):
            excess_after, score_after = (
                compute_median(excesses[after], 0),
                compute_median(score[after], 0),
            )
            has_not_improved = score_after > compute_median(score[before], 0) - _MIN_IMPROVEMENT
            if calibration.is_stationary:
                starts_departure = excess_after > 0.7 or (
                    is_moving_model and has_not_improved and score_after > _GOOD_FIT_SCORE
                )
            elif (
                not (starts_departure := is_sustained[after].any())
                and excess_after > 0.5
                and (has_not_improved or not is_moving_model)
            ):
                continue  # the departure continues through this change point
            previous_level = (
                levels[before.stop - 1] if compute_median(excesses[before], 0) > 0.5 else 0
            )
            levels[before.stop : frame] = np.where(
                np.isnan(levels[before.stop : frame]), np.nan, np.nan_to_num(previous_level)
            )
            levels[frame : frame + MIN_DEPARTURE_FRAMES] = 2 * starts_departure
        levels[max(frame - 1, 0)] = np.nan
    return levels


def find_departing_channels(deviations: np.ndarray, threshold: float) -> np.ndarray:
    """Return the indices of the departing channels, largest deviation first. `deviations` is (channels, frames)."""
    means = np.nan_to_num(compute_median(deviations, 1), nan=-np.inf)
    rows = np.argsort(-means, kind="stable")
    return rows[: max(int((means > max(0.7 * threshold, means.max() / 2)).sum()), 1)]
