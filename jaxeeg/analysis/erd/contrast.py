"""The cluster permutation test (Maris and Oostenveld) between two conditions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxeeg.analysis.clusters import find_clusters
from jaxeeg.analysis.resampling import Design

_COLUMNS = {
    "cluster": int,
    "channel": str,
    "band": str,
    "start": float,
    "stop": float,
    "difference": float,
    "p": float,
}


def build_cluster_table(
    changes: np.ndarray,
    is_first: np.ndarray,
    axes: tuple[Sequence[str], np.ndarray, Sequence[str]],
    positions: np.ndarray,
    onsets: np.ndarray | None = None,
) -> pd.DataFrame:
    """Return one row per channel of each cluster, in ascending order of p.

    A cluster is neighbouring times and channels of one band.

    Args:
        changes: (trials, bands, times, channels), in dB from each trial's baseline. NaN is unusable.
        is_first: Whether each trial is of the first condition.
        axes: The bands, times and channels.
        onsets: The trials' onsets, in units of a trial's length. None means that they do not overlap.
    """
    bands, times, channels = axes
    clusters = find_clusters(Design("groups", is_first, onsets), changes, positions)
    rows = []
    for cluster_number, ((band, time, channel), _, p) in enumerate(clusters, 1):
        for channel_index in np.unique(channel):
            values = changes[:, band[0], time[channel == channel_index], channel_index].mean(axis=1)
            difference = np.nanmean(values[is_first]) - np.nanmean(values[~is_first])
            cluster_times = times[time[channel == channel_index]]
            rows.append(
                (
                    cluster_number,
                    channels[channel_index],
                    bands[band[0]],
                    cluster_times.min(),
                    cluster_times.max(),
                    difference,
                    p,
                )
            )
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
