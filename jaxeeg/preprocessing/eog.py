"""Cancellation of eye activity by a Kalman smoother with time-varying regression weights.

An EOG channel also records brain activity, which a plain regression would subtract from every channel.
So it is split into high-amplitude events and a residual. The weights are fitted to the events. The
residual is cancelled only as far as it propagates to a channel with the same weights.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy import signal as dsp

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.filters.kalman import Kalman
from jaxeeg.filters.smoother import smooth
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.intervals import (
    apply_preemphasis,
    compute_running_median,
    create_interval_mask,
    estimate_robust_std,
)
from jaxeeg.preprocessing.quality import MISSING_REASONS, Quality, assess_quality
from jaxeeg.preprocessing.resampling import MAX_INTERPOLATED_GAP, compute_rate_ratio, resample
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.runtime.threads import map_in_parallel
from jaxeeg.tuning.losses import sum_channel_losses

_RATE, _FITTING_RATE = 64.0, 16.0  # Hz: for the cancellation, and for fitting the weights
_BASELINE_SECONDS = 8.0
_EYE_BAND = 4.0, 7.0  # Hz: where the eyes' slow activity fades out
_SMOOTHING_SECONDS, _EVENT_MARGIN = (
    0.04,
    0.12,
)  # seconds: of the smoothing that hides alpha, and around an event
_EVENT_THRESHOLD = 3.5  # robust standard deviations
_EMPHASIS = 0.8  # makes the EEG about white at the fitting rate
_PROCESS_NOISES = np.r_[0, np.logspace(-7, -1, 13)]  # of a weight, per sample, for unit RMS
_MIN_LIKELIHOOD_GAIN = 6.0  # nats that a drift must gain over constant weights
_MAX_FLAT_SECONDS = 20.0  # of a constant value
_MAX_POWER_RATIO = 3.0  # times the power within a second
_WEIGHT_TOLERANCE = 0.15  # within which the residual's weights count as equal to the events'


class _Coupling(NamedTuple):
    weights: np.ndarray  # (eyes, seconds)
    residual_gain: float  # the fraction of the EOG residual that is cancelled too


def remove_eye_activity(
    recording: Recording, count: int, is_scalp_channel: Sequence[bool]
) -> Recording:
    """Cancel the last `count` channels from the others. `is_scalp_channel` says which of the `count` are EEG."""
    eeg_count, ratio = len(recording.channels) - count, compute_rate_ratio(recording.fs, _RATE)
    quality = _relax_eog_quality(assess_quality(recording), eeg_count, recording.fs)
    rate = recording.fs * float(ratio)
    signals, _ = resample(recording, quality, ratio)
    step = max(round(rate / _FITTING_RATE), 1)
    samples_per_second = round(rate / step)

    def create_bad_mask(row: int) -> np.ndarray:
        intervals = np.round(quality.get_bad_intervals(row) * float(ratio) / step).astype(int)
        return create_interval_mask(intervals + np.array([-1, 1]), -(-signals.shape[1] // step))

    def downsample(values: np.ndarray) -> np.ndarray:
        return dsp.resample_poly(values, 1, step, axis=-1) if step > 1 else values

    for name, eye in zip(recording.channels[eeg_count:], signals[eeg_count:], strict=True):
        if not np.ptp(eye) > 0:
            raise InputError(
                f"the {format_option_name('eog')} channel {name} of {recording.name} is flat or missing"
            )
    events, residuals = np.stack([_split_eog(eye, rate) for eye in signals[eeg_count:]], axis=1)
    if inactive_channels := [
        name
        for name, row in zip(recording.channels[eeg_count:], events, strict=True)
        if not row.any()
    ]:
        warn(
            f"no blink or eye movement stands out in {format_list(inactive_channels)}, so it is not used to cancel any"
        )
    residuals[np.array(is_scalp_channel)] = 0
    in_long_gap = np.array(
        [
            _find_long_gaps(recording, quality, row, rate, events.shape[1])
            for row in range(eeg_count, len(signals))
        ]
    )
    events[in_long_gap], residuals[in_long_gap] = 0, 0
    # The weights are fitted where each eye channel is either valid or wholly unused.
    unused = in_long_gap[:, ::step]
    is_excluded = unused.all(axis=0) | (
        np.array([create_bad_mask(row) for row in range(eeg_count, len(signals))]) & ~unused
    ).any(axis=0)
    slow_events, slow_residuals = (
        apply_preemphasis(downsample(part), _EMPHASIS) for part in (events, residuals)
    )

    def fit_channel(row: int) -> _Coupling:
        values = downsample(
            signals[row] - compute_running_median(signals[row], rate, _BASELINE_SECONDS)
        )
        values[is_excluded | create_bad_mask(row)] = np.nan
        with apply_jax_settings():
            return _fit_coupling(
                apply_preemphasis(values, _EMPHASIS),
                slow_events,
                slow_residuals,
                samples_per_second,
            )

    couplings = map_in_parallel("Cancelling eye activity", fit_channel, range(eeg_count))

    def fetch(start: int, stop: int) -> np.ndarray:
        block, positions = (
            recording.fetch(start, stop)[:eeg_count],
            np.arange(start, stop) * float(ratio),
        )
        parts, seconds = (
            (_interpolate_rows(events, positions), _interpolate_rows(residuals, positions)),
            positions / step / samples_per_second,
        )
        for values, (weights, residual_gain) in zip(block, couplings, strict=True):
            for weight, eye in zip(weights, parts[0] + residual_gain * parts[1], strict=True):
                values -= np.interp(seconds, np.arange(len(weight)), weight) * eye
        return block

    return recording.replace(channels=recording.channels[:eeg_count], fetch=fetch)


def _relax_eog_quality(quality: Quality, eeg_count: int, fs: float) -> Quality:
    """Drop the EOG's bad intervals that are normal: it may be flat between blinks, clip in one, and jump
    in a saccade.
    """

    def select_bad_intervals(reason: str, pairs: np.ndarray) -> np.ndarray:
        if reason in MISSING_REASONS:
            return pairs
        return pairs[
            (reason in ("flat", "railed")) & (np.diff(pairs)[:, 0] > _MAX_FLAT_SECONDS * fs)
        ]

    eyes = [
        {reason: select_bad_intervals(reason, pairs) for reason, pairs in channel_intervals.items()}
        for channel_intervals in quality.bad[eeg_count:]
    ]
    return quality._replace(bad=quality.bad[:eeg_count] + eyes)


def _find_long_gaps(
    recording: Recording, quality: Quality, row: int, rate: float, length: int
) -> np.ndarray:
    """Return a mask at `rate` of the interior of an EOG channel's gaps that are too long to interpolate.

    Warn if they exceed 5% of the time.
    """
    gaps, scale = quality.get_bad_intervals(row), rate / recording.fs
    long_gaps = gaps[np.diff(gaps)[:, 0] > MAX_INTERPOLATED_GAP * recording.fs]
    common_gap_samples = quality.count_common_gap_samples()
    if (
        missing_fraction := (np.diff(long_gaps).sum() - common_gap_samples)
        / max(recording.length - common_gap_samples, 1)
    ) > 0.05:
        warn(
            f"{recording.channels[row]} is missing or dead {missing_fraction:.0%} of the time, where it cancels nothing"
        )
    return create_interval_mask(
        np.round(long_gaps * scale + np.array([1, -1]) * 0.1 * rate).astype(int), length
    )


def _split_eog(eye: np.ndarray, rate: float) -> np.ndarray:
    """Return (2, samples): the high-amplitude events, and the residual within the low-frequency ocular band."""
    values = eye - compute_running_median(eye, rate, _BASELINE_SECONDS)
    smoothed = ndimage.gaussian_filter1d(values, _SMOOTHING_SECONDS * rate)
    robust_std = max(estimate_robust_std(smoothed), 1e-3 * float(np.abs(smoothed).max()))
    in_event = ndimage.maximum_filter1d(
        np.abs(smoothed) > _EVENT_THRESHOLD * robust_std, round(2 * _EVENT_MARGIN * rate) | 1
    )
    # Weights fitted to a few chance peaks would describe brain activity.
    if np.abs(smoothed).max() < (np.sqrt(2 * np.log(1 + len(eye) / 4)) + 1) * robust_std:
        return np.zeros((2, len(eye)), eye.dtype)
    outside = np.flatnonzero(~in_event) if not in_event.all() else np.array([0])
    # The brain's slow waves go on beneath an event, about as a straight line would.
    background = np.interp(np.arange(len(eye)), outside, smoothed[outside]).astype(eye.dtype)
    size = 4 * round(rate / 8)
    windows = {"nperseg": size, "noverlap": 3 * size // 4}

    def apply_stft_gains(
        signal: np.ndarray, gains: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        frames = dsp.stft(np.pad(signal, (0, size)), **windows)[2]
        return dsp.istft(frames * gains(np.abs(frames) ** 2), **windows)[1][: len(eye)]

    low_pass_gains = np.interp(np.fft.rfftfreq(size, 1 / rate), _EYE_BAND, [1, 0]).astype(
        eye.dtype
    )[:, None]

    def compute_excess_gains(power: np.ndarray) -> np.ndarray:
        """Return gains that pass low frequencies, and elsewhere power above the baseline, which excludes alpha."""
        upper_quartile = np.quantile(power, 0.75, axis=1, keepdims=True)
        return np.maximum(1 - 3 * upper_quartile / (power + 1e-30), low_pass_gains)

    taper = ndimage.uniform_filter1d(in_event.astype(eye.dtype), round(rate / 16) | 1)
    events = (apply_stft_gains(values, compute_excess_gains) - background) * taper
    return np.array(
        [events, apply_stft_gains(values - events, lambda _: low_pass_gains)], eye.dtype
    )


def _fit_coupling(
    values: np.ndarray, events: np.ndarray, residuals: np.ndarray, samples_per_second: int
) -> _Coupling:
    weights = _fit_weights(values, events)
    median_weights = np.median(weights, axis=1, keepdims=True)
    if (
        is_harmful := _find_harmful_samples(
            values, (median_weights * events).sum(axis=0), samples_per_second
        )
    ).any():
        values = np.where(is_harmful, np.nan, values)
        weights = _fit_weights(values, events)
    remainder, propagated = (
        values - (weights * events).sum(axis=0),
        (weights * residuals).sum(axis=0),
    )
    energy = np.nansum((0 * remainder + propagated) ** 2) + 1e-30
    residual_gain, standard_error = (
        np.nansum(remainder * propagated) / energy,
        estimate_robust_std(remainder) / np.sqrt(energy),
    )
    if residuals.any() and abs(residual_gain - 1) < max(
        3 * standard_error, _WEIGHT_TOLERANCE
    ):  # all ocular
        residual_gain, weights = 1.0, _fit_weights(values, events + residuals)
    # Activity that propagates to a channel more strongly than a blink does is cerebral.
    residual_gain = float(residual_gain) if 0 < residual_gain <= 1 else 0.0
    return _Coupling((weights * ~is_harmful)[:, ::samples_per_second].copy(), residual_gain)


def _find_harmful_samples(
    values: np.ndarray, cancelled: np.ndarray, samples_per_second: int
) -> np.ndarray:
    """Return a mask of where not to cancel: around an EOG-only artefact, such as a pop, which would enter the EEG."""
    before, after = (
        ndimage.uniform_filter1d(np.nan_to_num(signal) ** 2, samples_per_second)
        for signal in (values, values - cancelled)
    )
    worse = after > _MAX_POWER_RATIO * np.maximum(before, estimate_robust_std(values) ** 2)
    return ndimage.maximum_filter1d(worse, 4 * samples_per_second + 1)


def _fit_weights(values: np.ndarray, eyes: np.ndarray) -> np.ndarray:
    """Return the weights (eyes, samples), with the process noise of the highest likelihood on a grid."""
    eog_rms, noise = (
        np.sqrt(np.nanmean(eyes**2, axis=1, keepdims=True)),
        estimate_robust_std(values),
    )
    if not noise > 0:
        return np.zeros_like(eyes)
    eog_rms = np.where(eog_rms > 0, eog_rms, np.inf)
    signal, inputs = values.astype(float) / noise, (eyes / eog_rms).T.astype(float)

    def create_kalman(process_noise: float) -> Kalman:
        return Kalman(len(eyes), process_noise, 1.0, 1e4, degrees_of_freedom=5.0)

    losses = np.array(
        [
            sum_channel_losses(create_kalman(process_noise), signal, "student", 0, inputs)[0]
            for process_noise in _PROCESS_NOISES
        ]
    )
    process_noise = _PROCESS_NOISES[
        np.nanargmin(losses + _MIN_LIKELIHOOD_GAIN * (_PROCESS_NOISES > 0))
    ]
    return (
        np.asarray(smooth(create_kalman(process_noise), signal, inputs=inputs).coefficients).T
        * noise
        / eog_rms
    )


def _interpolate_rows(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Evaluate `rows` at fractional sample `positions`, by cubic splines."""
    low, high = max(int(positions[0]) - 16, 0), int(positions[-1]) + 17
    chunks = rows[:, low:high].astype(float)
    return np.array(
        [ndimage.map_coordinates(row, [positions - low], mode="nearest") for row in chunks]
    )
