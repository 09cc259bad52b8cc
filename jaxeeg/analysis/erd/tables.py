"""Builds the tables of percent change, their intervals and the contrast from each trial's band power."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.analysis.erd.contrast import build_cluster_table
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.options import Span
from jaxeeg.preprocessing.intervals import (
    compute_nanmean,
    create_interval_mask,
    get_event_intervals,
)
from jaxeeg.preprocessing.pipeline import Preprocessed

_RESAMPLES = 1000
_ARTEFACT_MARGIN = 0.3  # seconds by which the estimate of power spreads an artefact, each way
_COLUMNS = ["time", "channel", "band", "percent", "low", "high"]


class TrialFrames(NamedTuple):
    """The frame indices, usability and condition of each trial of a recording."""

    frames: np.ndarray  # (trials, lags)
    usable: np.ndarray  # (channels, trials)
    conditions: np.ndarray  # (trials,): indices into `names`
    names: list[str]

    def count_usable_trials(self) -> dict[str, int]:
        """Return, per condition, the number of trials that are usable on at least one channel."""
        used = self.conditions[self.usable.any(axis=0)]
        return {
            name: int((used == condition_index).sum())
            for condition_index, name in enumerate(self.names)
        }


class Lags(NamedTuple):
    """Frame offsets from the event, covering both the window and the baseline."""

    frames: np.ndarray
    in_window: np.ndarray  # a mask over `frames`, like the next two
    in_baseline: np.ndarray
    in_average: np.ndarray  # the part of the window that the summary and the contrast cover
    times: np.ndarray

    @classmethod
    def from_intervals(cls, window: Span, baseline: Span, step: float) -> "Lags":
        first, last = min(window[0], baseline[0]), max(window[1], baseline[1])
        frames = np.arange(round(first / step), round(last / step) + 1)
        times = (frames * step).round(6)
        in_window, in_baseline = (
            np.abs(frames * step - np.mean(interval)) <= np.ptp(interval) / 2 + step / 2
            for interval in (window, baseline)
        )
        # After the event, unless the window ends by then. A baseline may also come last, or span all.
        is_candidate = in_window & (times >= 0) if times[in_window].max() > 0 else in_window
        later, earlier = (
            is_candidate & (times >= baseline[1]),
            is_candidate & (times <= baseline[0]),
        )
        choices = [mask for mask in (later, earlier) if (mask & ~in_baseline).any()]
        if not choices and (
            times[is_candidate].min() < 0 or not (in_baseline & ~is_candidate).any()
        ):
            raise InputError(
                f"{format_option_name('window')} {window[0]:g}:{window[1]:g} holds nothing to compare with the "
                f"baseline, {baseline[0]:g}:{baseline[1]:g}; end the window later, or give another "
                f"{format_option_name('baseline')}"
            )
        return cls(frames, in_window, in_baseline, next(iter(choices), is_candidate), times)


def build_percent_tables(
    powers: np.ndarray, channels: list[str], bands: list[str], trials: TrialFrames, lags: Lags
) -> dict[str, pd.DataFrame]:
    """Return the percent-change tables, trial counts and summary. `powers` is (channels, trials, lags, bands)."""
    index = pd.MultiIndex.from_product(
        [channels, bands, lags.times[lags.in_window]], names=["channel", "band", "time"]
    )

    def compute_percents(mask: np.ndarray) -> np.ndarray:
        pairs = zip(powers, trials.usable, strict=True)
        return np.array(
            [_bootstrap_percent_change(power[mask & is_usable], lags) for power, is_usable in pairs]
        )

    def build_time_table(values: np.ndarray) -> pd.DataFrame:
        rows = np.transpose(values[:, :, :-1], (0, 3, 2, 1)).reshape(-1, 3)
        return pd.DataFrame(rows, index, _COLUMNS[3:]).reset_index()[_COLUMNS]

    members = {
        name: trials.conditions == condition_index
        for condition_index, name in enumerate(trials.names)
    }
    condition_percents = {name: compute_percents(is_member) for name, is_member in members.items()}
    pairs = [(row, name) for row in range(len(channels)) for name in members]
    counts = [
        (
            channels[row],
            name,
            *(
                (members[name] & is_usable).sum()
                for is_usable in (trials.usable[row], ~trials.usable[row])
            ),
        )
        for row, name in pairs
    ]
    means = [
        (
            channels[row],
            name,
            *condition_percents[name][row, 0, -1],
            *condition_percents[name][row, 1:, -1].T.ravel(),
        )
        for row, name in pairs
    ]
    bounds = [f"{band}_{side}" for band in bands for side in ("low", "high")]
    tables = [
        build_time_table(values).assign(condition=name)
        for name, values in condition_percents.items()
    ]
    return {
        "erd": build_time_table(compute_percents(trials.conditions >= 0)),
        "conditions": pd.concat(tables, ignore_index=True),
        "trials": pd.DataFrame(counts, columns=["channel", "condition", "used", "dropped"]),
        "summary": pd.DataFrame(means, columns=["channel", "condition", *bands, *bounds]),
    }


def build_single_trial_table(
    powers: np.ndarray,
    channels: list[str],
    bands: list[str],
    trials: TrialFrames,
    lags: Lags,
    onsets: np.ndarray,
) -> pd.DataFrame:
    """Return one row per usable trial, channel and band. `powers` is (channels, trials, lags, bands)."""
    baseline_power, event_power = (
        powers[:, :, mask].mean(axis=2, dtype=float) for mask in (lags.in_baseline, lags.in_average)
    )
    trial, channel, band = np.nonzero(
        (trials.usable[..., None] & (baseline_power > 0)).swapaxes(0, 1)
    )
    baseline_power, event_power = (
        baseline_power[channel, trial, band],
        event_power[channel, trial, band],
    )
    columns = {
        "trial": trial + 1,
        "onset": onsets[trial],
        "condition": np.array(trials.names)[trials.conditions[trial]],
        "channel": np.array(channels)[channel],
        "band": np.array(bands)[band],
    }
    return pd.DataFrame(
        columns
        | {
            "baseline": baseline_power,
            "power": event_power,
            "change": 10 * np.log10(event_power / baseline_power),
        }
    )


def compute_artefact_free_change(
    power: np.ndarray,
    preprocessed: Preprocessed,
    artefacts: pd.DataFrame,
    trials: TrialFrames,
    lags: Lags,
) -> np.ndarray:
    """Return one band's mean percent change, (channels, conditions), in the frames without artefacts.

    These exclude every blink, and the channel's own muscle artefacts. The result is NaN if under half
    of the baseline or of the averaged interval remains. `power` is (channels, trials, lags).
    """
    step = lags.times[1] - lags.times[0]
    intervals = (
        get_event_intervals(artefacts)
        - preprocessed.seconds(0)
        + np.array([-_ARTEFACT_MARGIN, _ARTEFACT_MARGIN + step])
    )
    frames, frame_indices = np.round(intervals / step).astype(int), np.maximum(trials.frames, 0)
    changes = np.full((len(power), len(trials.names)), np.nan)
    for row, name in enumerate(preprocessed.channels):
        is_relevant = ((artefacts["kind"] == "blink") | (artefacts["channel"] == name)).to_numpy()
        clean_power = np.where(
            create_interval_mask(frames[is_relevant], frame_indices.max() + 1)[frame_indices],
            np.nan,
            power[row],
        )
        for condition_index in np.unique(trials.conditions[trials.usable[row]]):
            condition_power = clean_power[
                trials.usable[row] & (trials.conditions == condition_index)
            ]
            event_power, baseline_power = (
                condition_power[:, lags.in_average],
                condition_power[:, lags.in_baseline],
            )
            if max(np.isnan(event_power).mean(), np.isnan(baseline_power).mean()) <= 0.5:
                changes[row, condition_index] = compute_nanmean(
                    event_power, (0, 1)
                ) / compute_nanmean(baseline_power, (0, 1))
    return 100 * (changes - 1)


def build_contrast_table(
    powers: np.ndarray,
    pair: list[str],
    axes: tuple[list[str], list[str], np.ndarray],
    trials: TrialFrames,
    lags: Lags,
    onsets: np.ndarray,
) -> pd.DataFrame:
    """Run the cluster test between the conditions in `pair`.

    `axes` is the channels, the bands and the channels' positions. `onsets` are in seconds.
    """
    labels, (channels, bands, positions) = np.array(trials.names)[trials.conditions], axes
    mask = np.isin(labels, pair) & trials.usable.any(axis=0)
    levels = 10 * np.log10(np.where(trials.usable[..., None, None], powers, np.nan)[:, mask])
    changes = levels[:, :, lags.in_average] - levels[:, :, lags.in_baseline].mean(
        axis=2, keepdims=True
    )
    by_trial = np.ascontiguousarray(changes.transpose(1, 3, 2, 0))
    cells, duration = (bands, lags.times[lags.in_average], channels), np.ptp(lags.times)
    return build_cluster_table(
        by_trial, labels[mask] == pair[0], cells, positions, onsets[mask] / duration
    )


def _bootstrap_percent_change(power: np.ndarray, lags: Lags) -> np.ndarray:
    """Return (percent, low, high) as (3, lags + 1, bands): each lag of the window, then the mean after the event.

    `power` is (trials, lags, bands). One trial has no interval.
    """
    count, result = len(power), np.full((3, lags.in_window.sum() + 1, power.shape[2]), np.nan)
    if count:
        resampled = np.random.default_rng(0).multinomial(
            count, np.full(count, 1 / count), _RESAMPLES
        )
        sums = np.tensordot(np.r_[np.ones((1, count)), resampled], power, 1)
        changes = 100 * (sums / sums[:, lags.in_baseline].mean(axis=1, keepdims=True) - 1)
        changes = np.concatenate(
            [changes[:, lags.in_window], changes[:, lags.in_average].mean(1, keepdims=True)], 1
        )
        result[0] = changes[0]
        result[1:] = np.percentile(changes[1:], [2.5, 97.5], axis=0) if count > 1 else np.nan
    return result
