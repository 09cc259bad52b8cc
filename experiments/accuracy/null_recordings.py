"""Simulated recordings with two conditions, for the null scenes of `connectivity` and `erd`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal as dsp

FS = 100
_MARGIN_SECONDS = 5.0


class RecordingScene(NamedTuple):
    """By default: independent 1/f channels of 10 µV, separate trials, and no effect."""

    counts: tuple[int, int] = (15, 15)  # trials of conditions a and b
    block_size: int | None = None  # consecutive trials of one condition; None is a random order
    interval: float | None = None  # mean seconds between events; None separates the trials
    jitter: float = 0.0  # half-width of the intervals' uniform distribution, as a fraction
    as_epochs: bool = False  # passed as MNE Epochs
    evoked: float = 0.0  # µV of a wave that reaches channel 1 30 ms after channel 0
    evoked_sd: float = 0.0  # SD of its gain over trials
    passband: tuple[float, float] | None = None  # of an unstated zero-phase filter
    noise_floor: float = 0.0  # µV of white noise, added to a 1/f² source in all channels
    gain: float = 1.0  # amplitude of condition a's trials over that of b's
    response_sd: float = 0.0  # dB; SD over a's trials of a zero-mean gain after the event
    is_skewed: bool = False  # exponential innovations, and log-normal amplitudes over trials
    link: tuple[float, float] = (0.0, 0.0)  # coefficient from channel 0 to 1, by condition
    erd: float = 0.0  # fractional fall of 8–13 Hz amplitude for 2 s after a's events

    def simulate(
        self, rng: np.random.Generator, channel_count: int, window: tuple[float, float]
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """Return signals (channels, samples) in µV, and the events."""
        interval, count = self.interval or np.ptp(window) + 0.2, sum(self.counts)
        intervals = interval * (1 + self.jitter * rng.permutation(np.linspace(-1, 1, count)))
        onsets = (_MARGIN_SECONDS + np.cumsum(intervals) - intervals).round(2)
        times = np.arange(round((count * interval + 2 * _MARGIN_SECONDS) * FS)) / FS
        if self.block_size:
            labels = np.arange(count) // self.block_size % 2
        else:
            labels = rng.permutation(np.repeat([0, 1], self.counts))

        def find_trials(lag: float) -> np.ndarray:
            """Index, for each sample, of the last event that is at least `lag` seconds before it."""
            return np.maximum(np.searchsorted(onsets + lag, times, "right") - 1, 0)

        shape = channel_count, len(times)
        signals = 10 * simulate_noise(rng, shape, 1, self.is_skewed)
        if self.noise_floor:
            source = 15 * simulate_noise(rng, (1, len(times)), 2)
            signals = rng.uniform(0.5, 1.5, (channel_count, 1)) * source
            signals += self.noise_floor * rng.standard_normal(shape)
        latest = find_trials(0)
        is_response = (times >= onsets[latest]) & (times < onsets[latest] + 2)
        signals[1, 2:] += np.take(self.link, labels[latest[2:]]) * signals[0, :-2]
        if self.erd:
            alpha = 30 * filter_band(simulate_noise(rng, shape, 0), (8, 13))
            signals += alpha * (1 - self.erd * (is_response & (labels[latest] == 0)))
        gains = np.where(labels == 0, self.gain, 1) * rng.lognormal(0, 0.4 * self.is_skewed, count)
        responses = (labels == 0) * rng.normal(0, self.response_sd, count)
        signals *= gains[find_trials(window[0] - 0.1)]
        signals *= 10 ** (is_response * responses[latest] / 20)
        impulses = np.zeros(len(times))
        impulses[np.round(onsets * FS).astype(int)] = rng.normal(1, self.evoked_sd, count)
        for channel, latency in enumerate((0.2, 0.23)):
            lags = np.arange(FS) / FS - latency
            wave = self.evoked * np.exp(-((lags / 0.05) ** 2)) * np.cos(2 * np.pi * 8 * lags)
            signals[channel] += np.convolve(impulses, wave)[: len(times)]
        if self.passband:
            signals = filter_band(signals, self.passband)
        return signals, pd.DataFrame({"onset": onsets, "trial_type": np.take(["a", "b"], labels)})


def simulate_noise(
    rng: np.random.Generator, shape: tuple[int, int], exponent: float, is_skewed: bool = False
) -> np.ndarray:
    """Return noise of unit variance whose power falls as f^−exponent above 0.5 Hz."""
    innovations = rng.exponential(size=shape) - 1 if is_skewed else rng.standard_normal(shape)
    gains = np.maximum(np.fft.rfftfreq(shape[1], 1 / FS), 0.5) ** (-exponent / 2)
    noise = np.fft.irfft(np.fft.rfft(innovations) * gains, shape[1])
    return np.asarray(noise / noise.std(axis=1, keepdims=True))


def filter_band(signals: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    return np.asarray(dsp.sosfiltfilt(dsp.butter(4, band, "band", fs=FS, output="sos"), signals))
