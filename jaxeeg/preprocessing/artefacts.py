"""Detection of blinks, muscle bursts and high-amplitude intervals. Only the last are annotated as bad, and
only on request.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, ndimage
from scipy import signal as dsp

from jaxeeg.errors import format_count, format_option_name
from jaxeeg.io.channels.names import format_list, normalise_channel_name
from jaxeeg.io.recording import MICROVOLTS, Recording
from jaxeeg.preprocessing.intervals import (
    compute_running_median,
    create_interval_mask,
    estimate_robust_std,
    find_runs,
    merge_intervals,
)
from jaxeeg.preprocessing.quality import assess_quality, create_bad_annotations
from jaxeeg.preprocessing.resampling import compute_rate_ratio, resample
from jaxeeg.runtime.threads import map_in_parallel

_REJECTION_RATE, _REJECTION_WINDOW, _PADDING = 100.0, 1.0, 0.3  # Hz, and seconds
_FRONTAL = re.compile(r"(fp|af)(\d|z)|f[78]")
_FOREHEAD = re.compile(r"(fp|af|f)(\d|z)")
_BLINK_HEIGHTS = {True: (3.5, 70.0), False: (7.0, 150.0)}  # if frontal: in robust SDs, and in µV
_BLINK_WIDTHS = 0.07, 0.4  # seconds, at half height
_MAX_REBOUND = {
    True: 0.6,
    False: 0.4,
}  # of the height: a K-complex or a slow wave swings further the other way
_MUSCLE_RMS_RATIO, _MUSCLE_MICROVOLTS = 4.0, 5.0  # thresholds: RMS over its median, and RMS
_CHUNK_SECONDS = 2.0  # of fast activity that is classified together
_SPIKE_WAVE_RATES = 1.5, 10.0  # Hz, at which spikes and waves repeat
_MIN_PHASE_LOCKING, _MAX_DENSITY_RATIO = 0.75, 2.5  # for a flat spectrum; the cap on its fall
_CONTAMINATION_THRESHOLD = 0.2  # of a channel's power


class Artefacts(NamedTuple):
    table: pd.DataFrame  # onset, duration, channel, kind
    power_fractions: dict[str, float]  # of each channel's power

    def create_warning(self) -> str | None:
        """Return a warning if artefacts exceed `_CONTAMINATION_THRESHOLD` of any channel's power, or else None."""
        if not (
            contaminated := [
                name
                for name, fraction in self.power_fractions.items()
                if fraction > _CONTAMINATION_THRESHOLD
            ]
        ):
            return None
        contaminated.sort(key=lambda name: -self.power_fractions[name])
        max_counts = self.table.groupby(["kind", "channel"]).size().groupby("kind").max()
        names = {"blink": "blink", "muscle": "muscle burst"}
        description = " and ".join(
            format_count(count, names[str(kind)]) for kind, count in max_counts.items()
        )
        return (
            f"the signal includes {description}, with up to {max(self.power_fractions.values()):.0%} of the power of "
            f"{format_list(contaminated, 4)}; {format_option_name('eog')} cancels eye activity, "
            f"and {format_option_name('reject')} "
            "leaves out loud stretches"
        )


def select_clean_channels(
    channels: Sequence[str], fractions: dict[str, float], artefact_table: pd.DataFrame
) -> list[str]:
    """Return the channels that a headline may feature: those with little artefact power, or else with the least.

    Away from the forehead, a blink that is too small to detect adds only low-frequency power.
    """
    blinks = artefact_table["channel"][artefact_table["kind"] == "blink"].value_counts()
    affected_channels = {
        *blinks.index[blinks >= 0.2 * blinks.max()],
        *artefact_table["channel"][artefact_table["kind"] == "muscle"],
    }
    channel_fractions = [
        fractions.get(name, 0)
        * (name in affected_channels or bool(_FOREHEAD.match(normalise_channel_name(name))))
        for name in channels
    ]
    limit = max(_CONTAMINATION_THRESHOLD / 2, float(np.quantile(channel_fractions or [0], 0.25)))
    return [
        name
        for name, fraction in zip(channels, channel_fractions, strict=True)
        if fraction <= limit
    ]


def annotate_high_amplitude(recording: Recording, limit: float) -> Recording:
    """Annotate where a channel's peak-to-peak amplitude within 1 s exceeds `limit`, ignoring line noise and drift."""
    ratio = compute_rate_ratio(recording.fs, _REJECTION_RATE)
    signals, rate = (
        resample(recording, assess_quality(recording), ratio)[0],
        recording.fs * float(ratio),
    )

    def find_high_amplitude(signal: np.ndarray) -> np.ndarray:
        values, size = (
            signal - compute_running_median(signal, rate, 4 * _REJECTION_WINDOW),
            round(_REJECTION_WINDOW * rate),
        )
        peak_to_peak = ndimage.maximum_filter1d(values, size) - ndimage.minimum_filter1d(
            values, size
        )
        intervals = find_runs(
            ndimage.maximum_filter1d(peak_to_peak > limit, size + 1) & (np.abs(values) > limit / 2)
        )
        padded = merge_intervals(intervals + np.array([-1, 1]) * round(_PADDING * rate))
        return np.clip(np.round(padded / float(ratio)), 0, recording.length)

    channel_intervals = zip(
        recording.channels,
        map_in_parallel("Rejecting", find_high_amplitude, list(signals)),
        strict=True,
    )
    annotations = [
        annotation
        for name, pairs in channel_intervals
        for annotation in create_bad_annotations(recording, name, {"loud": pairs})
    ]
    return recording.replace(annotations=recording.annotations + annotations)


def find_artefacts(
    recording: Recording, channels: Sequence[str], signals: Sequence[np.ndarray], fs: float
) -> Artefacts:
    """Find blinks and muscle bursts in detrended `signals`. Thresholds in µV apply only if that is the unit."""
    microvolt = float(recording.unit == MICROVOLTS)

    def find_in_channel(row: int) -> dict[str, np.ndarray]:
        frontal = bool(_FRONTAL.match(normalise_channel_name(channels[row])))
        blinks = _find_blinks(signals[row], fs, frontal, microvolt)
        muscle, spikes = _find_muscle_and_spikes(signals[row], fs, microvolt)
        # The waves of a run of spikes are as tall and as brief as blinks.
        spike_runs = spikes[spikes[:, 1] - spikes[:, 0] > _CHUNK_SECONDS * fs]
        in_spike_run = create_interval_mask(
            spike_runs + np.array([-1, 1]) * round(fs / 2), len(signals[row])
        )
        return {"blink": blinks[~in_spike_run[blinks.sum(axis=1) // 2]], "muscle": muscle}

    channel_artefacts = map_in_parallel(
        "Looking for artefacts", find_in_channel, range(len(channels))
    )
    rows = [
        (recording.offset + start / fs, (stop - start) / fs, name, kind)
        for name, kinds in zip(channels, channel_artefacts, strict=True)
        for kind, pairs in kinds.items()
        for start, stop in pairs
    ]
    types = {"onset": float, "duration": float, "channel": str, "kind": str}
    table = pd.DataFrame(rows, columns=list(types)).astype(types)
    # A blink also affects channels on which it is not detected.
    blinks = merge_intervals(
        np.concatenate([np.empty((0, 2), int), *(kinds["blink"] for kinds in channel_artefacts)])
    )
    fractions = {
        name: _compute_excess_power(signal, np.r_[blinks, kinds["muscle"]])
        for name, signal, kinds in zip(channels, signals, channel_artefacts, strict=True)
    }
    return Artefacts(table.sort_values("onset", kind="stable", ignore_index=True), fractions)


def _find_blinks(signal: np.ndarray, fs: float, frontal: bool, microvolt: float) -> np.ndarray:
    """Return the (start, stop) in samples of large, brief, monophasic deflections."""
    values = ndimage.gaussian_filter1d(np.nan_to_num(signal), 0.03 * fs)
    std_multiple, min_microvolts = _BLINK_HEIGHTS[frontal]
    height = max(
        std_multiple * estimate_robust_std(values[np.isfinite(signal)]), min_microvolts * microvolt
    )
    intervals, half_width = [], round(0.6 * fs)
    for signed_values in (values, -values):
        peaks, properties = dsp.find_peaks(
            signed_values,
            height,
            prominence=height,
            width=np.multiply(_BLINK_WIDTHS, fs),
            wlen=2 * half_width + 1,
        )
        for peak, width in zip(peaks, properties["widths"], strict=True):
            if (
                -signed_values[max(peak - half_width, 0) : peak + half_width].min()
                < _MAX_REBOUND[frontal] * signed_values[peak]
            ):
                intervals.append((max(round(peak - 1.5 * width), 0), round(peak + 1.5 * width)))
    return merge_intervals(np.minimum(np.array(intervals, int).reshape(-1, 2), len(signal)))


def _find_muscle_and_spikes(
    signal: np.ndarray, fs: float, microvolt: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the intervals, in samples, of high-frequency bursts that are muscle, and of those that are
    spike-and-wave.
    """
    half_width, chunks = round(_CHUNK_SECONDS * fs / 2), list[tuple[int, int]]()
    for start, stop in _find_fast_bursts(signal, fs, microvolt):
        edges = np.linspace(start, stop, max(round((stop - start) / fs / _CHUNK_SECONDS), 1) + 1)
        chunks += itertools.pairwise(edges.astype(int))
    pairs = np.array(chunks, np.int64).reshape(-1, 2)
    windows = (
        signal[max(middle - half_width, 0) : middle + half_width]
        for middle in pairs.sum(axis=1) // 2
    )
    is_spike_wave = np.array([_is_spike_and_wave(chunk, fs) for chunk in windows], bool)
    return merge_intervals(pairs[~is_spike_wave]), merge_intervals(pairs[is_spike_wave], fs)


def _is_spike_and_wave(chunk: np.ndarray, fs: float) -> bool:
    """Return whether the high-frequency power is phase-locked to large rhythmic waves.

    Chewing is phase-locked too, but muscle's spectrum rises up to the fast band, where a spike's falls.
    So the more steeply the spectrum falls, the less locking is required.
    """
    count, corner = len(chunk), _get_fast_band_edge(fs)
    spectrum = fft.fft(np.nan_to_num(chunk) * dsp.get_window(("tukey", 0.4), count), 4 * count)
    freqs, density = fft.fftfreq(4 * count, 1 / fs), np.abs(spectrum) ** 2

    def get_mean_density(low: float, high: float) -> float:
        return float(density[(freqs >= low) & (freqs <= high)].mean())

    def filter_analytic(edges: np.ndarray, gains: list[float]) -> np.ndarray:
        return fft.ifft(spectrum * np.interp(freqs, edges, gains))[:count]

    fast_density = get_mean_density(corner, 1.25 * corner)
    power = np.abs(filter_analytic(corner * np.array([0.3, 0.8]), [0, 1])) ** 2
    # The strongest spectral peak may be a harmonic.
    rates = freqs[np.argmax(density * freqs * (freqs <= _SPIKE_WAVE_RATES[1]))] / np.arange(1, 4)
    locking = [
        abs(
            power
            @ np.exp(
                1j * np.angle(filter_analytic(rate * np.array([0.4, 0.7, 1.3, 1.6]), [0, 1, 1, 0]))
            )
        )
        for rate in rates[rates >= _SPIKE_WAVE_RATES[0]]
        if get_mean_density(0.7 * rate, 1.3 * rate) > fast_density
    ]
    density_ratio = min(
        get_mean_density(0.45 * corner, 0.75 * corner) / (fast_density + 1e-30), _MAX_DENSITY_RATIO
    )
    return bool(max(locking, default=0) * density_ratio**0.5 > _MIN_PHASE_LOCKING * power.sum())


def _get_fast_band_edge(fs: float) -> float:
    """Return the fast band's lower edge: 25 Hz, or at a low sampling rate just above the spindle band."""
    return min(25, 0.39 * fs)


def _find_fast_bursts(signal: np.ndarray, fs: float, microvolt: float) -> np.ndarray:
    """Return the (start, stop) in samples where the fast band's RMS far exceeds its median."""
    if fs < 48 or len(signal) < fs:
        return np.empty((0, 2), int)
    sections = dsp.butter(6, _get_fast_band_edge(fs), "highpass", fs=fs, output="sos")
    power = dsp.sosfilt(sections.astype(np.float32), np.nan_to_num(signal)) ** 2
    size = round(fs / 8)
    frames = power[: len(power) // size * size].reshape(-1, size).mean(axis=1)
    level = ndimage.median_filter(frames, 5)  # a click is too short
    median_level = np.median(level[level > 0]) if level.any() else np.inf
    is_burst = level > max(
        _MUSCLE_RMS_RATIO**2 * median_level, (_MUSCLE_MICROVOLTS * microvolt) ** 2
    )
    return merge_intervals(find_runs(is_burst) * size, fs / 2)


def _compute_excess_power(signal: np.ndarray, intervals: np.ndarray) -> float:
    """Return the fraction of the power that would vanish if `intervals` had the mean power of the other samples."""
    if not len(intervals):
        return 0.0
    clean_samples = signal[~create_interval_mask(intervals, len(signal)) & np.isfinite(signal)]
    return (
        max(1 - float(np.mean(clean_samples**2) / np.nanmean(signal**2)), 0)
        if len(clean_samples)
        else 1.0
    )
