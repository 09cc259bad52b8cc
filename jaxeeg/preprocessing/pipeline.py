"""The preprocessing pipeline, from a recording to the filters' input signal."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal as dsp

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.recording import Recording
from jaxeeg.options import Span
from jaxeeg.preprocessing.artefacts import Artefacts
from jaxeeg.preprocessing.intervals import (
    create_hann_window,
    create_interval_mask,
    find_runs,
    merge_intervals,
)
from jaxeeg.preprocessing.passband import Passband, compute_median_passband, find_passbands
from jaxeeg.preprocessing.quality import Quality, assess_quality
from jaxeeg.preprocessing.resampling import compute_rate_ratio, resample
from jaxeeg.preprocessing.sleep import ALL, Sleep
from jaxeeg.runtime.threads import map_in_parallel

MARKED_BAD = "marked bad in the recording"  # a reason to skip a channel
MIN_GOOD_SECONDS = 2.0  # for a channel to be used
_DRIFT_WINDOW = 4.0  # seconds: what is slower than about 0.3 Hz is drift
_MIN_SPLIT_SECONDS = 0.4  # the level may differ across a longer bad interval
_MIN_FRAGMENT_SECONDS = 0.5  # less good signal than this between such intervals is not used
_TAPER_SECONDS = 0.75  # at each end, which keeps a high-amplitude rhythm out of the drift fit
_DETREND_BLOCK = 2**18


@dataclasses.dataclass(frozen=True)
class Preprocessed:
    """The usable channels at the model's rate, without offset or drift, NaN where bad."""

    recording: Recording
    fs: float
    channels: list[str]
    signals: list[np.ndarray]  # float32
    bad: pd.DataFrame
    skipped: dict[str, str]  # channel: reason
    sleep: Sleep = Sleep()  # noqa: RUF009
    artefacts: Artefacts | None = None  # if set, `signals` are not searched for them
    passbands: dict[str, Passband] = dataclasses.field(default_factory=dict)  # by channel

    @property
    def length(self) -> int:
        return len(self.signals[0]) if self.signals else round(self.recording.duration * self.fs)

    def seconds(self, samples: Any) -> Any:
        """Convert sample indices to seconds from the start of the file."""
        return self.recording.offset + samples / self.fs

    def compute_stage_masks(self) -> dict[str, np.ndarray]:
        """Return a mask of all samples in use, and one for each stage in use."""
        return self.sleep.compute_masks(self.seconds(np.arange(self.length)))

    def select_stages(self, sleep: Sleep) -> "Preprocessed":
        """Attach `sleep`, and set the samples of unused stages to NaN. The signals are modified in place."""
        result = dataclasses.replace(self, sleep=sleep)
        if not (stages := sleep.stages):
            return result
        outside, reasons = ~result.compute_stage_masks()[ALL], {}
        for name, signal in zip(self.channels, self.signals, strict=True):
            signal[outside] = np.nan
            if np.isfinite(signal).sum() < MIN_GOOD_SECONDS * self.fs:
                reasons[name] = f"no good signal in {format_list(stages)}"
        return result.drop_channels(reasons)

    def drop_channels(self, reasons: dict[str, str]) -> "Preprocessed":
        """Skip the channels in `reasons`, with a warning."""
        remaining_indices = [
            index for index, name in enumerate(self.channels) if name not in reasons
        ]
        if reasons:
            warn(f"skipped {format_reasons(reasons)}")
        return dataclasses.replace(
            self,
            channels=[self.channels[index] for index in remaining_indices],
            signals=[self.signals[index] for index in remaining_indices],
            skipped=self.skipped | reasons,
        )

    def require_band(self, band: Span, purpose: str) -> "Preprocessed":
        """Skip the channels whose earlier filters have attenuated part of `band`, in Hz."""
        filtered = self.find_filtered_channels(band)
        reason = (
            f"filtered to {compute_median_passband(filtered)}, while {purpose} needs {band[0]:g}–{band[1]:g} Hz; "
            f"if that is wrong, give {format_option_name('passband')}"
        )
        return self.drop_channels(dict.fromkeys(filtered, reason))

    def warn_if_band_filtered(self, band: Span, consequence: str) -> "Preprocessed":
        """Warn of channels whose earlier filters have attenuated part of `band`, but keep them."""
        if not (filtered := self.find_filtered_channels(band)):
            return self
        subject = (
            "the recording"
            if len(filtered) == len(self.channels)
            else format_list(list(filtered), 6)
        )
        return self.add_warnings(
            f"{subject} came filtered to {compute_median_passband(filtered)}, {consequence}"
        )

    def find_filtered_channels(self, band: Span) -> dict[str, Passband]:
        """Return the passband of each channel that lacks part of `band`."""
        return {
            name: passband
            for name in self.channels
            if not (passband := self.passbands[name]).contains(band)
        }

    def add_warnings(self, warning: str) -> "Preprocessed":
        """Issue a warning, and record it for the result."""
        warn(warning)
        return dataclasses.replace(self, recording=self.recording.add_warnings(warning))

    def require_channels(self) -> "Preprocessed":
        if not self.channels:
            raise InputError(
                f"{self.recording.name} has no usable channel: {format_reasons(self.skipped)}"
            )
        return self


def group_by_reason(reasons: dict[str, str]) -> dict[str, list[str]]:
    """Return the channels that each reason applies to."""
    groups: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        groups.setdefault(reason, []).append(name)
    return groups


def format_reasons(reasons: dict[str, str], max_groups: int = 6) -> str:
    """Format channels grouped by reason, on one line."""
    groups = group_by_reason(reasons)
    return "; ".join(
        f"{format_list(names, 8)} ({reason})" for reason, names in list(groups.items())[:max_groups]
    )


def preprocess(
    recording: Recording,
    rate: float | None,
    max_frequency: float,
    min_seconds: float = MIN_GOOD_SECONDS,
    trials: tuple[np.ndarray, int] | None = None,
    drift_seconds: float = _DRIFT_WINDOW,
) -> Preprocessed:
    """Find bad intervals, resample to about `rate` Hz, and remove line noise, offset and drift.

    `max_frequency` is the highest frequency that the analysis needs, in Hz. With no `rate`, processing
    is causal: the rate is unchanged, and a causal high-pass removes the drift. `trials` are as for
    `assess_quality`. Drift is the trend over a window of `drift_seconds`.
    """
    if max_frequency > recording.fs / 2:
        raise InputError(
            f"the rate of {recording.name}, {recording.fs:g} Hz, is too low for {max_frequency:g} Hz, "
            f"which needs at least {2 * max_frequency:g} Hz"
        )
    if recording.duration < min_seconds:
        raise InputError(
            f"{recording.name} has a length of {recording.length} samples "
            f"({recording.duration:.3g} s); the analysis needs at least {min_seconds:g} s"
        )
    quality = assess_quality(recording, trials)
    ratio = compute_rate_ratio(recording.fs, rate or recording.fs)
    fs = recording.fs * ratio.numerator / ratio.denominator
    if rate:
        signals, has_strong_rhythm = resample(recording, quality, ratio)
    else:
        # Imported here because it loads JAX, which `info` avoids.
        from jaxeeg.preprocessing.causal import apply_causal_high_pass

        signals = apply_causal_high_pass(recording)

    def finish_channel(channel: int) -> int:
        intervals = quality.get_bad_intervals(channel)
        bad = np.round(intervals * float(ratio)).astype(int)
        bad[:, 1] = np.maximum(bad[:, 1], bad[:, 0] + 1)
        # A lone missing sample at a high rate is interpolated well enough at the model's rate.
        bad = bad[np.diff(intervals)[:, 0] * float(ratio) >= 0.5]
        if rate:
            taper, min_fragment = (
                _TAPER_SECONDS if has_strong_rhythm[channel] else 0,
                min(_MIN_FRAGMENT_SECONDS, min_seconds),
            )
            return _detrend(signals[channel], bad, fs, taper, min_fragment, drift_seconds)
        signals[channel][create_interval_mask(bad, signals.shape[1])] = np.nan
        return int(np.isfinite(signals[channel]).sum())

    good_counts = map_in_parallel("Removing drift", finish_channel, range(len(signals)))
    reasons = {
        name: reason
        for channel, name in enumerate(recording.channels)
        if (
            reason := _get_skip_reason(
                recording, quality, channel, good_counts[channel] / fs, max_frequency, min_seconds
            )
        )
    }
    all_channels = Preprocessed(
        recording,
        fs,
        recording.channels,
        list(signals),
        quality.table(recording),
        {},
        passbands=find_passbands(recording, quality),
    )
    return all_channels.drop_channels(reasons)


def _get_skip_reason(
    recording: Recording,
    quality: Quality,
    channel: int,
    good_seconds: float,
    max_frequency: float,
    min_seconds: float,
) -> str | None:
    name = recording.channels[channel]
    if name in recording.marked_bad:
        return MARKED_BAD
    if recording.slower.get(name, np.inf) < 2 * max_frequency:
        return f"its own rate, {recording.slower[name]:g} Hz, is too low"
    if good_seconds >= 0.95 * min_seconds:
        return None
    return f"{quality.get_main_reason(channel)}, with under {min_seconds:g} s of good signal"


def _detrend(
    values: np.ndarray,
    bad: np.ndarray,
    fs: float,
    taper: float,
    min_fragment: float,
    drift_seconds: float,
) -> int:
    """Remove drift and set the `bad` intervals to NaN, in place. Return the number of good samples."""
    bad = merge_intervals(bad)
    usable = ~create_interval_mask(bad, len(values))
    window = create_hann_window(drift_seconds, fs)
    long_intervals = bad[bad[:, 1] - bad[:, 0] >= _MIN_SPLIT_SECONDS * fs]
    for start, stop in find_runs(~create_interval_mask(long_intervals, len(values))):
        if usable[start:stop].sum() < min(min_fragment * fs, len(values)):
            usable[start:stop] = False
            continue
        # Twice, so that even a steep curve in the drift leaves nothing.
        for _ in range(2):
            values[start:stop] -= _fit_local_line(values[start:stop], window, taper * fs)
    values[~usable] = np.nan
    return int(usable.sum())


def _fit_local_line(values: np.ndarray, window: np.ndarray, taper: float) -> np.ndarray:
    """Return the weighted straight-line fit around each sample. Away from the ends, that is the local mean.

    The `taper` samples at each end have less weight, so that half a wave is not fitted as a slope.
    """
    if (excess := len(window) // 2 - len(values)) > 0:  # longer lags exceed a short trial
        window = window[excess:-excess] / window[excess:-excess].sum()
    half = len(window) // 2
    line = np.empty_like(values)
    for start in range(0, len(values), _DETREND_BLOCK):
        low = max(start - half, 0)
        chunk = values[low : start + _DETREND_BLOCK + half].astype(float)
        mean = dsp.oaconvolve(chunk, window, "same")
        line[start : start + _DETREND_BLOCK] = mean[start - low :][:_DETREND_BLOCK]

    lags, width = np.arange(-half, half + 1), half + round(taper)
    indices = np.arange(min(width + half, len(values)))
    edge_distances = np.minimum(indices, len(values) - 1 - indices) + 1
    taper_weights = np.sin(np.pi / 2 * np.minimum(edge_distances / (taper + 1), 1)) ** 2

    def compute_moment(series: np.ndarray, power: int) -> np.ndarray:
        return np.convolve(series, window * lags**power)[half : half + len(series)]

    s0, s1, s2 = (compute_moment(taper_weights, k) for k in range(3))
    for direction in (1, -1):
        chunk = values[::direction][: len(taper_weights)] * taper_weights
        t0, t1 = (compute_moment(chunk, k) for k in range(2))
        line[::direction][:width] = ((s2 * t0 - s1 * t1) / (s0 * s2 - s1**2))[:width]
    return line
