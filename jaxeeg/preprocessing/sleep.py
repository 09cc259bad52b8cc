"""Sleep stages at given times."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.annotations.stages import STAGES, expand_stage, normalise_stage
from jaxeeg.io.channels.names import format_list, split_names
from jaxeeg.preprocessing.intervals import (
    create_interval_mask,
    get_event_intervals,
    merge_intervals,
)

ALL, UNSCORED = "all", "unscored"
_BASELINE_SECONDS = 29.0  # of a stage, for it to be a baseline: one epoch suffices
_ALL_TIME = np.array([[-np.inf, np.inf]])


def sort_stages(stages: Iterable[str]) -> list[str]:
    return sorted(set(stages), key=lambda stage: ((ALL, *STAGES, stage).index(stage), stage))


def select_nrem_labels(labels: Iterable[str]) -> list[str]:
    """Return the labels that include N2 or N3, such as N2, LIGHT or NREM, in order."""
    return [label for label in sort_stages(labels) if {"N2", "N3"} & set(expand_stage(label))]


def get_stages_at(hypnogram: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    ordered = hypnogram.sort_values("onset")
    rows = ordered.iloc[np.maximum(np.searchsorted(ordered["onset"], times, "right") - 1, 0)]
    starts, stops = get_event_intervals(rows).T
    return np.where((times >= starts) & (times < stops), rows["stage"].to_numpy(), UNSCORED).astype(
        str
    )


class Baseline(NamedTuple):
    """Masks over frames: the `target` frames, and the `reference` frames whose statistics normalise them."""

    target: np.ndarray
    reference: np.ndarray

    def restrict_to(self, is_good: np.ndarray) -> "Baseline":
        """Drop a channel's bad frames. If under 10% of the reference remains, the target frames replace it."""
        has_enough = (self.reference & is_good).sum() >= 0.1 * self.reference.sum()
        return Baseline(
            self.target & is_good, (self.reference if has_enough else self.target) & is_good
        )

    @classmethod
    def create_global(cls, frame_count: int) -> list["Baseline"]:
        return [cls(all_frames := np.ones(frame_count, bool), all_frames)]


class Sleep(NamedTuple):
    hypnogram: pd.DataFrame | None = None
    stages: list[str] | None = None  # if only these are used

    def compute_intervals(self) -> dict[str, np.ndarray]:
        """Return the (start, stop) in seconds of all time in use, and of each stage in use."""
        if (table := self.hypnogram) is None:
            return {ALL: _ALL_TIME}
        names = [name for name in sort_stages(table["stage"]) if name in (self.stages or [name])]
        intervals = {
            name: merge_intervals(get_event_intervals(table[table["stage"] == name]), 1e-6)
            for name in names
        }
        used = (
            merge_intervals(np.concatenate(list(intervals.values())), 1e-6)
            if self.stages
            else _ALL_TIME
        )
        return {ALL: used} | intervals

    def compute_masks(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return `compute_intervals` as masks over increasing `times`, in seconds."""
        return {
            name: create_interval_mask(np.searchsorted(times, intervals - 1e-9), len(times))
            for name, intervals in self.compute_intervals().items()
        }

    def select_baselines(self, times: np.ndarray) -> list[Baseline]:
        """Return the baselines for a detector of sleep events, at evenly spaced `times`.

        The reference is N2 or light sleep if there is enough of it, or else all of NREM, so that no
        count depends on how much wake was recorded. If no label is known as either, each stage is its
        own baseline.
        """
        masks, (global_baseline,) = self.compute_masks(times), Baseline.create_global(len(times))
        del masks[ALL]
        min_frames = _BASELINE_SECONDS * len(times) / max(np.ptp(times), 1e-9)
        for names in (
            [name for name in masks if expand_stage(name) in (("N2",), ("N1", "N2"))],
            [name for name in masks if {"N1", "N2", "N3"} & set(expand_stage(name))],
        ):
            reference = np.any(
                [~global_baseline.reference, *(masks[name] for name in names)], axis=0
            )
            if reference.sum() >= min_frames:
                return [Baseline(global_baseline.target, reference)]
        stage_baselines = [
            Baseline(mask, mask) for mask in masks.values() if mask.sum() >= min_frames
        ]
        remaining = ~np.any(
            [~global_baseline.target, *(baseline.target for baseline in stage_baselines)], axis=0
        )
        return [*stage_baselines, Baseline(remaining, global_baseline.reference)]


def resolve_stages(
    hypnogram: pd.DataFrame | None, stages: Sequence[str] | str | None
) -> list[str] | None:
    """Return `stages` as the hypnogram spells them, or None for all. One may be absent, as a night may have no N3."""
    if stages is None or (isinstance(stages, str) and stages == ALL):
        return None
    if hypnogram is None:
        raise InputError(
            f"{format_option_name('stages')} needs a {format_option_name('hypnogram')}"
        )
    requested = split_names(stages) or [] if isinstance(stages, str) else stages
    names, available = (
        [normalise_stage(stage, {}) for stage in requested],
        sort_stages(hypnogram["stage"]),
    )
    unknown = [name for name in names if name not in (*STAGES, *available)]
    if unknown or not set(names) & set(available):
        hint = f"; {format_option_name('stage_codes')} names numbers" * any(
            name.isdigit() for name in available
        )
        raise InputError(
            f"the hypnogram has no stage {format_list(unknown or names)}, but {format_list(available)}{hint}"
        )
    return sort_stages(names)
