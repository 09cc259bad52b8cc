"""A bounded sample of a signal, to tune on."""

import numpy as np

from jaxeeg.preprocessing.intervals import find_runs

SAMPLE_SIZES = (8192, 32768)  # fixed, so that recordings of any length share compiled code


_CHUNK_COUNT = 8


def select_sample_size(length: int) -> int:
    return SAMPLE_SIZES[length > 6 * SAMPLE_SIZES[0]]


def extract_bounded_sample(signal: np.ndarray, size: int) -> np.ndarray:
    """Return `size` samples: all of a short signal, or chunks from all over a long one. NaN separates and
    pads them.
    """
    finite_runs = find_runs(np.isfinite(signal))
    signal = signal[finite_runs[0, 0] : finite_runs[-1, 1]]
    sample = np.full(size, np.nan)
    if len(signal) < size:
        sample[1 : len(signal) + 1] = signal
        return sample
    chunk_size = size // _CHUNK_COUNT
    counts = np.add.reduceat(np.isfinite(signal), np.arange(0, len(signal), chunk_size), dtype=int)
    usable_chunks = np.flatnonzero(counts >= 0.5 * counts.max())
    picks = usable_chunks[
        np.unique(np.linspace(0, len(usable_chunks) - 1, _CHUNK_COUNT).round().astype(int))
    ]
    for index, pick in enumerate(picks):
        values = signal[pick * chunk_size : (pick + 1) * chunk_size]
        sample[index * chunk_size :][: len(values)] = values
        if not index or pick != picks[index - 1] + 1:
            sample[index * chunk_size] = np.nan
    return sample
