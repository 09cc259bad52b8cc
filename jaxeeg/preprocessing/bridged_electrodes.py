"""Find electrodes that gel or sweat has connected, so that they record one signal."""

import contextlib

import mne
import numpy as np
from scipy import signal as dsp

from jaxeeg.io.recording import MICROVOLTS, Recording
from jaxeeg.preprocessing.quality import BLOCK_VALUES

# The defaults of `mne.preprocessing.compute_bridged_electrodes`, in seconds, Hz and µV².
_WINDOW_SECONDS, _BAND, _MAX_DISTANCE = 2.0, (0.5, 30.0), 16.0
_MIN_WINDOW_COUNT, _MAX_WINDOW_COUNT = 3, 30
# Of either channel's variance. MNE's limit is absolute, so it pairs any two low-amplitude channels.
_MAX_RELATIVE_DISTANCE = 0.1


def find_bridged_pairs(recording: Recording) -> list[tuple[str, str]]:
    """Return the pairs of good scalp electrodes that MNE's electrical distance test finds bridged."""
    excluded = {*recording.types, *recording.faulty, *recording.marked_bad}
    rows = [row for row, name in enumerate(recording.channels) if name not in excluded]
    if recording.unit != MICROVOLTS or recording.fs <= 2 * _BAND[1] or len(rows) < 3:
        return []
    windows = _sample_windows(recording, rows)
    if len(windows) < _MIN_WINDOW_COUNT:
        return []
    pairs = _find_close_pairs(windows, recording.fs)
    if not 0 < len(pairs) < len(rows) * (len(rows) - 1) // 2:  # all alike are copies of one signal
        return []
    # MNE's test is slow, and uses only the small distances, so it gets only these channels.
    indices = np.unique(list(pairs))
    info = mne.create_info(len(indices), recording.fs, "eeg")
    raw = mne.io.RawArray(1e-6 * np.concatenate(windows[:, indices], axis=1), info, verbose="error")
    # Its density estimate fails if all distances are 0, as between exact copies.
    with contextlib.suppress(np.linalg.LinAlgError):
        bridged, _ = mne.preprocessing.compute_bridged_electrodes(raw, verbose="error")
        pairs &= {(indices[first], indices[second]) for first, second in bridged}
    names = [recording.channels[row] for row in rows]
    return [(names[first], names[second]) for first, second in sorted(pairs)]


def _sample_windows(recording: Recording, rows: list[int]) -> np.ndarray:
    """Return detrended (windows, channels, samples) from all over the recording, 0 where missing."""
    size = round(_WINDOW_SECONDS * recording.fs)
    count = min(_MAX_WINDOW_COUNT, max(BLOCK_VALUES // (size * len(rows)), _MIN_WINDOW_COUNT))
    starts = range(0, recording.length - size + 1, size)
    windows = [
        recording.fetch(start, start + size)[rows]
        for start in starts[:: len(starts) // (count + 1) + 1]
    ]
    windows = [window for window in windows if np.isfinite(window).any()]
    finite = np.nan_to_num(windows, posinf=0, neginf=0)
    return dsp.detrend(finite) if windows else finite


def _find_close_pairs(windows: np.ndarray, fs: float) -> set[tuple[int, int]]:
    """Return the pairs whose difference has a small variance in most windows."""
    size = windows.shape[-1]
    freqs = np.fft.rfftfreq(size, 1 / fs)
    spectra = np.fft.rfft(windows)[..., (freqs >= _BAND[0]) & (freqs <= _BAND[1])]
    counts = np.zeros((windows.shape[1],) * 2)
    for window in spectra:
        covariance = 2 * (window @ window.conj().T).real / size**2
        variances = np.diag(covariance)
        limits = _MAX_RELATIVE_DISTANCE * np.minimum.outer(variances, variances)
        distances = np.add.outer(variances, variances) - 2 * covariance
        counts += (distances < np.minimum(limits, _MAX_DISTANCE)) & (limits > 1e-9)
    pairs = np.argwhere(np.triu(counts > len(windows) / 2, 1)).tolist()
    return {(first, second) for first, second in pairs}
