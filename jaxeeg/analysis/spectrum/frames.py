"""The frequencies and times of a spectrum."""

from typing import NamedTuple

import numpy as np

from jaxeeg.analysis.spectrum.bands import Bands, resolve_bands
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.spectral.guided import FREQUENCY_STEP
from jaxeeg.spectral.spectrum import create_frequency_grid

FRAME_STEP = 0.1  # seconds between computed spectra, unless `time_step` is shorter
_DEFAULT_VALUE_COUNT, MAX_VALUE_COUNT = 25_000_000, 500_000_000


class Grid(NamedTuple):
    """A spectrum is computed every `stride` samples, and `pooled` of them are averaged."""

    freqs: np.ndarray
    stride: int
    pooled: int
    frames: int
    bands: Bands

    def compute_centres(self, length: int) -> np.ndarray:
        """Return the centre of each pooled frame in samples, for a signal of `length` samples."""
        first_frames = np.arange(self.frames) * self.pooled
        return (
            (first_frames + np.minimum(first_frames + self.pooled - 1, (length - 1) // self.stride))
            / 2
            * self.stride
        )


def plan_grid(
    row_count: int,
    length: int,
    fs: float,
    fmax: float,
    time_step: float | None,
    bands: object = None,
) -> Grid:
    """Return the grid for `row_count` signals of `length` samples. Raise `InputError` if it is too large.

    Without `time_step` (seconds), the step grows as needed to keep the result near 100 MB.
    """
    freqs = create_frequency_grid(min(fmax, fs / 2), FREQUENCY_STEP)
    requested_stride = max(round((time_step or FRAME_STEP) * fs), 1)
    max_stride = max(round(FRAME_STEP * fs), 1)
    stride = next(
        size
        for size in range(min(requested_stride, max_stride), 0, -1)
        if requested_stride % size == 0
    )
    unpooled_count = -(-length // stride)
    pooled = (
        requested_stride // stride
        if time_step
        else -(-row_count * len(freqs) * unpooled_count // _DEFAULT_VALUE_COUNT)
    )
    frame_count = -(-unpooled_count // pooled)
    if row_count * len(freqs) * frame_count > MAX_VALUE_COUNT:
        raise InputError(
            f"the spectrum would hold {row_count * len(freqs) * frame_count:,} values, past the limit of "
            f"{MAX_VALUE_COUNT:,}; give a longer {format_option_name('time_step')}, or fewer "
            f"{format_option_name('channels')}"
        )
    return Grid(freqs, stride, pooled, frame_count, resolve_bands(freqs[-1], bands))
