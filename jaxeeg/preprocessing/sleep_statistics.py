"""The standard sleep statistics of a night, from its hypnogram."""

import numpy as np
import pandas as pd

from jaxeeg.io.annotations.stages import STAGES, expand_stage, is_stage
from jaxeeg.preprocessing.intervals import get_event_intervals


def compute_sleep_statistics(
    hypnogram: pd.DataFrame, start: float, duration: float
) -> pd.DataFrame:
    """Return one row, in minutes and percent, for `duration` seconds from `start`.

    `hypnogram` has passed `validate_hypnogram`. Time in bed runs from the first scored epoch to the
    end of the last. REM latency counts from sleep onset. `waso` ends with the last sleep, as in YASA,
    and `waso_aasm` includes the final wake. A stage that a coarse label such as NREM hides is NaN.
    There is no row if a label is unknown, as its epochs could be sleep or wake.
    """
    intervals = get_event_intervals(hypnogram).clip(start, start + duration) / 60
    labels = hypnogram["stage"].to_numpy(str)
    labels_in_range = set(labels[intervals[:, 1] > intervals[:, 0]])
    expansions = {label: stages for label in labels_in_range if (stages := expand_stage(label))}
    if not expansions or not all(map(is_stage, labels_in_range)):
        return pd.DataFrame()
    is_scored = (intervals[:, 1] > intervals[:, 0]) & np.isin(labels, list(expansions))
    intervals, labels = intervals[is_scored], labels[is_scored]
    minutes, is_asleep = np.diff(intervals)[:, 0], labels != "W"

    def get_first_onset(mask: np.ndarray) -> float:
        return intervals[mask, 0].min() if mask.any() else np.nan

    def sum_stage_minutes(stage: str) -> float:
        matches = [label for label, stages in expansions.items() if stage in stages]
        if any(len(expansions[label]) > 1 for label in matches):
            return np.nan
        return minutes[np.isin(labels, matches)].sum()

    time_in_bed, total_sleep = np.ptp(intervals), minutes[is_asleep].sum()
    sleep_onset = get_first_onset(is_asleep)
    sleep_end = intervals[is_asleep, 1].max() if total_sleep else np.nan
    is_wake_after_onset = ~is_asleep & (intervals[:, 0] > sleep_onset)
    is_wake_in_period = is_wake_after_onset & (intervals[:, 1] < sleep_end)
    row = {
        "time_in_bed": time_in_bed,
        "sleep_period": sleep_end - sleep_onset if total_sleep else 0.0,
        "total_sleep": total_sleep,
        "efficiency": min(100 * total_sleep / time_in_bed, 100.0),  # the sum has rounding error
        "sleep_latency": sleep_onset - intervals[0, 0],
        "rem_latency": get_first_onset(labels == "REM") - sleep_onset,
        "waso": minutes[is_wake_in_period].sum() if total_sleep else np.nan,
        "waso_aasm": minutes[is_wake_after_onset].sum() if total_sleep else np.nan,
        "awakenings": int((is_wake_in_period[1:] & is_asleep[:-1]).sum()),
        "unscored_minutes": abs(round(time_in_bed - minutes.sum(), 9)),
    }
    row |= {f"{stage}_minutes": sum_stage_minutes(stage) for stage in STAGES}
    row |= {
        f"{stage}_percent": 100 * row[f"{stage}_minutes"] / total_sleep if total_sleep else np.nan
        for stage in STAGES[1:]
    }
    return pd.DataFrame([row])
