"""Tell the recording's reference electrode, which is stored as zeros, from a dead channel."""

import itertools
import re

import numpy as np
from scipy import signal as dsp

from jaxeeg.io.channels.names import infer_kind_from_name, normalise_channel_name
from jaxeeg.io.channels.positions import get_channel_positions
from jaxeeg.io.recording import Recording

_MAX_OFFSET = 0.5  # µV; a zero that is stored as an integer is off by up to half a step
_WINDOW_SECONDS, _WINDOW_COUNT = 2.0, 15
_MIN_CHANNEL_COUNT, _NEIGHBOUR_COUNT = 2, 4
_MIN_MEAN_CORRELATION = 0.08  # every channel contains the reference's signal, inverted
_MAX_NEIGHBOUR_RATIO = 1.5  # the neighbours' RMS, over that of their differences from each other
_MAX_NEIGHBOUR_DISTANCE = 0.09  # metres
_MAX_VARIANCE_RATIO = 1.3  # of the neighbours, over the smallest channels
_COMMON_REFERENCE_SITE = re.compile(
    r"[a-z]+z|[am][12]|tp(9|10)"
)  # the midline, an ear or a mastoid


def find_recording_reference(sources: Recording, all_eeg: Recording) -> str | None:
    """Return the channel of `sources` that the channels of `all_eeg` were recorded against, if any.

    It is the only channel that is zero, and the others must fit it.
    """
    source_windows = _sample_windows(sources)
    zeros = _find_zero_channels(sources, source_windows)
    if len(zeros) != 1:
        return None
    windows = _sample_windows(all_eeg)
    if set(_find_zero_channels(all_eeg, windows)) - set(zeros):
        return None
    excluded = {*zeros, *all_eeg.marked_bad, *all_eeg.faulty}
    rows = [row for row, name in enumerate(all_eeg.channels) if name not in excluded]
    positions = get_channel_positions(all_eeg, [*zeros, *(all_eeg.channels[row] for row in rows)])
    distances = np.linalg.norm(positions[1:] - positions[0], axis=1)
    is_common_site = bool(_COMMON_REFERENCE_SITE.fullmatch(normalise_channel_name(zeros[0])))
    return (
        zeros[0] if rows and _fits_reference(windows[:, rows], distances, is_common_site) else None
    )


def _sample_windows(recording: Recording) -> np.ndarray:
    """Return (windows, channels, samples) from all over the recording."""
    size = min(round(_WINDOW_SECONDS * recording.fs), recording.length)
    starts = np.unique(np.linspace(0, recording.length - size, _WINDOW_COUNT).astype(int))
    return np.array([recording.fetch(start, start + size) for start in starts.tolist()])


def _find_zero_channels(recording: Recording, windows: np.ndarray) -> list[str]:
    lows, highs = (extreme.reduce(windows, axis=(0, 2)) for extreme in (np.fmin, np.fmax))
    is_zero = (lows == highs) & (np.abs(lows) <= _MAX_OFFSET)
    return [
        name
        for name in itertools.compress(recording.channels, is_zero)
        if name not in recording.marked_bad and not infer_kind_from_name(name)
    ]


def _fits_reference(windows: np.ndarray, distances: np.ndarray, is_common_site: bool) -> bool:
    """Whether the channels share a signal, and those near the zero channel are near zero.

    `distances` are in metres from the zero channel, and NaN where unknown. Unless the zero channel
    is at a common site for a reference, its neighbours must also be about the smallest channels.
    """
    windows = dsp.detrend(np.nan_to_num(windows, posinf=0, neginf=0))
    covariance = np.median(windows @ windows.swapaxes(1, 2), axis=0)
    is_live = np.diag(covariance) > 1e-9
    covariance = covariance[np.ix_(is_live, is_live)]
    if len(covariance) < _MIN_CHANNEL_COUNT:
        return False
    variances = np.diag(covariance)
    correlations = covariance / np.sqrt(np.outer(variances, variances))
    if correlations[np.triu_indices(len(variances), 1)].mean() < _MIN_MEAN_CORRELATION:
        return False
    distances = distances[is_live]
    nearest = np.argsort(distances)[:_NEIGHBOUR_COUNT]
    nearest = nearest[distances[nearest] <= _MAX_NEIGHBOUR_DISTANCE]
    if len(nearest) < 2:
        return True
    smallest = np.sort(variances)[: len(nearest)]
    if (
        not is_common_site
        and np.median(variances[nearest] / np.median(smallest)) > _MAX_VARIANCE_RATIO
    ):
        return False
    differences = (np.add.outer(variances, variances) - 2 * covariance)[np.ix_(nearest, nearest)]
    typical_difference = np.median(differences[np.triu_indices(len(nearest), 1)])
    return bool(np.median(variances[nearest]) <= _MAX_NEIGHBOUR_RATIO**2 * typical_difference)
