"""Samples that the recorder interpolated in place of lost ones and flagged, as Emotiv's programs do."""

import re

import numpy as np

from jaxeeg.io.recording import Recording


def is_interpolation_flag(label: str) -> bool:
    """Return whether `label` names the EEG's flag. The motion sensors have a separate one, `MOT.InterpolatedMems`."""
    return bool(re.fullmatch(r"(eeg[ ._])?interpolated?", label.strip(), re.I))


def mask_interpolated(recording: Recording, label: str, flags: np.ndarray) -> Recording:
    """Replace the flagged samples by NaN, because a linear interpolation has none of the EEG's power."""
    if label in recording.channels or flags.dtype == object or not (flagged := flags > 0.5).any():
        return recording

    def fetch(start: int, stop: int) -> np.ndarray:
        return np.where(flagged[start:stop], np.nan, recording.fetch(start, stop))

    return recording.replace(fetch=fetch).add_warnings(
        f"{flagged.sum()} samples of {recording.name} ({100 * flagged.mean():.2g}%) were lost and "
        f"filled in, as {label} says; they are taken as missing"
    )
