"""Detection of bad channels: those that are flat, noisy, or uncorrelated with their neighbours.

The tests compare each channel's RMS and correlations with the median channel's. Their thresholds pass
blinks at the forehead, and a strong rhythm at a few electrodes.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal as dsp

from jaxeeg.errors import format_option_name
from jaxeeg.io.channels.names import infer_kind_from_name
from jaxeeg.io.channels.positions import get_channel_positions
from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.quality import mask_bad_annotations

FLAT, NOISY, UNCORRELATED = "nearly flat", "noisy", "unlike its neighbours"
_WINDOW_SECONDS, _MAX_WINDOWS, _MIN_WINDOWS = 2.0, 120, 3
_BANDS = np.array([1, 3, 7, 14, 25, 40.0])  # Hz. A rhythm fills one or two, and a fault more.
_MIN_CHANNELS, _MIN_CAP_CHANNELS = 3, 8  # channels
_FLAT_RATIO, _NOISY_RATIO, _UNSHARED_RATIO, _TOP_BAND_RATIO = (
    0.04,
    6.0,
    2.5,
    10.0,
)  # of the median channel's RMS
_INTERMITTENT_QUANTILE = 0.9  # over the windows, at which an intermittent fault is measured
_MIN_MEDIAN_CORRELATION = 0.65  # from which a low correlation is evidence of a fault
_MIN_RELATIVE_CORRELATION = {True: 0.4, False: 0.22}  # of that median, by whether the cap is dense
_NEIGHBOUR_COUNT, _MIN_DENSE_CHANNELS = 8, 30  # in a dense cap, only the nearest channels count
_MAX_NEIGHBOUR_RATIO = {
    True: 1.75,
    False: 3.0,
}  # times the RMS of the four nearest channels, by whether the cap is dense


class _ChannelStatistics(NamedTuple):
    """Amplitudes and correlations of channels. An amplitude is NaN where a channel is bad in a window."""

    rms: np.ndarray  # (windows, channels): the RMS over the median channel's
    band_rms: np.ndarray  # (windows, channels, bands): likewise
    unshared_rms: np.ndarray  # (windows, channels): the part of `rms` that no other channel shares
    correlations: np.ndarray  # (channels, channels): the mean over the windows


def detect_bad_channels(recording: Recording) -> Recording:
    """Return `recording` with `faulty` set. Channels are compared within their type, on windows from all over it."""
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(recording.channels):
        if name not in recording.marked_bad and (
            name in recording.types or not infer_kind_from_name(name)
        ):
            groups.setdefault(recording.types.get(name, "eeg"), []).append(row)
    groups = {kind: rows for kind, rows in groups.items() if len(rows) >= _MIN_CHANNELS}
    if not groups or (spectra := _compute_spectra(recording)) is None:
        return recording
    faulty: dict[str, str] = {}
    for kind, rows in groups.items():
        rows = [row for row in rows if np.isfinite(spectra[0][:, row, 0]).sum() >= _MIN_WINDOWS]
        if len(rows) >= _MIN_CHANNELS:
            names = [recording.channels[row] for row in rows]
            positions = get_channel_positions(recording, names) if kind == "eeg" else None
            faults = _classify_channels(
                _compute_statistics(spectra[0][:, rows], spectra[1]), positions
            )
            faulty |= {
                name: str(reason) for name, reason in zip(names, faults, strict=True) if reason
            }
    return recording.replace(faulty=faulty)


def format_bad_channel_hint() -> str:
    return (
        f"{format_option_name('exclude')} leaves a channel out, "
        f"and {format_option_name('interpolate')} rebuilds the bad ones"
    )


def _compute_spectra(recording: Recording) -> tuple[np.ndarray, np.ndarray] | None:
    """Return Fourier coefficients (windows, channels, freqs) in the EEG range, and each band's first index."""
    trial_length = recording.length // len(recording.trials.events) if recording.trials else 0
    size = min(round(_WINDOW_SECONDS * recording.fs), trial_length or recording.length)
    if size < 16:
        return None
    starts = np.arange(0, recording.length - size + 1, trial_length or size)
    starts = starts[:: -(-len(starts) // _MAX_WINDOWS)]
    freqs = np.fft.rfftfreq(size, 1 / recording.fs)
    edges = np.unique(np.searchsorted(freqs, np.minimum(_BANDS, 0.45 * recording.fs)))
    if len(edges) < 4:
        return None
    fetch, taper = mask_bad_annotations(recording, True).fetch, dsp.get_window(("tukey", 0.5), size)
    ramp = np.arange(size) - (size - 1) / 2
    ramp /= np.linalg.norm(ramp)

    def compute_window_spectrum(start: int) -> np.ndarray:
        block = fetch(start, start + size)
        good = np.isfinite(block).all(axis=1) & (block != block[:, :1]).any(axis=1)
        block = np.where(good[:, None], block, 0)
        trend = block.mean(axis=1, keepdims=True) + (block * ramp).sum(axis=1, keepdims=True) * ramp
        spectrum = np.fft.rfft((block - trend) * taper)
        return np.where(good[:, None], spectrum[:, edges[0] : edges[-1]], np.nan)

    return np.array([compute_window_spectrum(start) for start in starts.tolist()]), edges[
        :-1
    ] - edges[0]


def _compute_statistics(spectra: np.ndarray, band_starts: np.ndarray) -> _ChannelStatistics:
    spectra = spectra[np.isfinite(spectra[..., 0]).any(axis=1)]
    powers = np.add.reduceat(np.abs(spectra) ** 2, band_starts, axis=-1) + 1e-300
    rms = np.sqrt(powers.sum(axis=-1))
    total, max_correlations = np.zeros((spectra.shape[1],) * 2), np.empty_like(rms)
    for window, normalised in enumerate(
        np.nan_to_num(spectra) / np.nan_to_num(rms, nan=1)[..., None]
    ):
        correlations = np.einsum("af,bf->ab", *[normalised.view(float).astype(np.float32)] * 2)
        np.fill_diagonal(correlations, 0)
        total, max_correlations[window] = total + correlations, np.abs(correlations).max(axis=1)
    is_finite = np.isfinite(rms).astype(float)
    rms /= np.nanmedian(rms, axis=1, keepdims=True)
    return _ChannelStatistics(
        rms,
        np.sqrt(powers / np.nanmedian(powers, axis=1, keepdims=True)),
        rms * np.sqrt(np.maximum(1 - max_correlations**2, 0)),
        total / np.maximum(is_finite.T @ is_finite, 1),
    )


def _classify_channels(statistics: _ChannelStatistics, positions: np.ndarray | None) -> np.ndarray:
    """Return each channel's fault, or "". Neighbours are compared only on the scalp, where `positions` is given."""
    median_rms, top_band_rms = (
        np.nanmedian(array, axis=0) for array in (statistics.rms, statistics.band_rms[..., -1])
    )
    ranked = np.sort(statistics.band_rms, axis=-1)
    is_noisy = (median_rms > _NOISY_RATIO) & (
        np.nanmedian(ranked[..., -3], axis=0) > _NOISY_RATIO / 2
    )
    is_uncorrelated = np.zeros_like(is_noisy)
    if positions is not None:
        max_correlations = _compute_max_correlation(statistics.correlations, positions)
        are_correlated = (
            len(median_rms) >= _MIN_CAP_CHANNELS
            and np.median(max_correlations) > _MIN_MEDIAN_CORRELATION
        )
        limit, bands = (
            (_UNSHARED_RATIO, ranked[..., -2])
            if are_correlated
            else (_NOISY_RATIO, ranked[..., -3])
        )
        unshared_rms, broadband_rms = (
            np.nanquantile(array, _INTERMITTENT_QUANTILE, axis=0)
            for array in (statistics.unshared_rms, bands)
        )
        overall_unshared_rms = np.sqrt(np.nanmean(statistics.unshared_rms**2, axis=0))
        is_noisy |= (np.minimum(unshared_rms, overall_unshared_rms) > limit) & (
            broadband_rms > limit / 2
        ) | (top_band_rms > _TOP_BAND_RATIO)
        # Beside the reference a channel has a low amplitude, and so low correlations.
        min_correlation = _MIN_RELATIVE_CORRELATION[
            len(median_rms) >= _MIN_DENSE_CHANNELS
        ] * np.median(max_correlations)
        is_uncorrelated = are_correlated & (max_correlations < min_correlation) & (median_rms > 0.3)
        is_uncorrelated |= are_correlated & _find_amplitude_outliers(
            np.nanmedian(statistics.band_rms, axis=0), positions
        )
    return np.select(
        [median_rms < _FLAT_RATIO, is_noisy, is_uncorrelated], [FLAT, NOISY, UNCORRELATED], ""
    )


def _find_amplitude_outliers(rms: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return a mask of channels that exceed their neighbours in all bands but one, which no brain source
    would cause.
    """
    is_outlier, has_position = np.zeros(len(rms), bool), np.isfinite(positions).all(axis=1)
    if has_position.sum() >= _MIN_CAP_CHANNELS:
        neighbour_rms = np.median(
            rms[has_position][_sort_by_distance(positions[has_position])[:, 1:5]], axis=1
        )
        ratios = np.sort(rms[has_position] / np.maximum(neighbour_rms, 1), axis=1)
        is_outlier[has_position] = (
            ratios[:, 1] > _MAX_NEIGHBOUR_RATIO[bool(has_position.sum() >= _MIN_DENSE_CHANNELS)]
        )
    return is_outlier


def _sort_by_distance(positions: np.ndarray) -> np.ndarray:
    """Return, for each channel, its own index and then the others' by increasing distance."""
    return np.argsort(np.linalg.norm(positions[:, None] - positions, axis=-1), axis=1)


def _compute_max_correlation(correlations: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return each channel's highest correlation with a neighbour, or with any channel if it has no position."""
    max_correlations, has_position = (
        np.abs(correlations).max(axis=1),
        np.isfinite(positions).all(axis=1),
    )
    if has_position.sum() >= _MIN_DENSE_CHANNELS:
        nearest = _sort_by_distance(positions[has_position])[:, : _NEIGHBOUR_COUNT + 1]
        located_correlations = correlations[np.ix_(has_position, has_position)]
        max_correlations[has_position] = np.take_along_axis(
            located_correlations, nearest, axis=1
        ).max(axis=1)
    return max_correlations
