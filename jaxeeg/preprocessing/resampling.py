"""Block-wise resampling of a recording to the model's rate, with the same result as in one block."""

import tempfile
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import signal as dsp

from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.continuation import extrapolate_into_gaps, fit_prediction_polynomial
from jaxeeg.preprocessing.intervals import (
    compute_local_mean,
    compute_welch_density,
    create_hann_window,
    create_interval_mask,
    find_runs,
)
from jaxeeg.preprocessing.line_noise import get_line_frequencies, has_spectral_peak, sample_chunks
from jaxeeg.preprocessing.quality import Quality, get_block_starts
from jaxeeg.runtime.context import report_progress

PASSBAND = 0.4375  # of the model's rate: 35 Hz at 80 Hz
_ATTENUATION = 70  # dB
_MARGIN = 3.0  # seconds read on each side of a block
MAX_INTERPOLATED_GAP = 0.4  # seconds; in a longer gap each half holds the value at its edge
_LINE_NOISE_WINDOW = 2.0  # seconds, which takes out ±0.5 Hz
_MAX_IN_MEMORY_VALUES = 2**26  # values; a longer signal goes to a temporary file
_STRONG_LINE_RATIO = 10  # times the power in the passband's upper half
_STRONG_RHYTHM_RATIO = 30  # times the power in delta


class _SpectralPeaks(NamedTuple):
    """The dominant peaks of one channel's spectrum."""

    line_frequencies: list[float]  # that the low-pass would let through, in Hz
    has_strong_rhythm: bool
    predictor: np.ndarray | None  # if a peak is so strong that a gap's edge would cause leakage


def compute_rate_ratio(fs: float, target_rate: float) -> Fraction:
    """Return the model's rate over the file's, as a small fraction. It is 1 for a file at a lower rate."""
    if target_rate >= 0.97 * fs:
        return Fraction(1)
    return Fraction(target_rate / fs).limit_denominator(max(int(2 * fs / target_rate), 128))


def design_antialias_filter(ratio: Fraction) -> np.ndarray:
    """Return FIR taps that pass up to `PASSBAND` of the new rate, and stop all that would alias below that."""
    up, down = ratio.numerator, ratio.denominator
    count, beta = dsp.kaiserord(_ATTENUATION, 2 * (1 - 2 * PASSBAND) / down)
    taps = dsp.firwin(count | 1, 1 / down, window=("kaiser", beta))
    # Each phase passes a constant exactly. Otherwise a 60 mV offset would leave a tone.
    for phase in range(up):
        taps[phase::up] /= up * taps[phase::up].sum()
    return taps


def resample(
    recording: Recording, quality: Quality, ratio: Fraction
) -> tuple[np.ndarray, list[bool]]:
    """Return float32 (channels, samples), minus each channel's level, with bad intervals filled.

    Also return whether each channel has a rhythm so strong that detrending must taper its ends.
    """
    up, down, fs = ratio.numerator, ratio.denominator, recording.fs
    shape = len(recording.channels), -(-recording.length * up // down)
    if shape[0] * shape[1] > _MAX_IN_MEMORY_VALUES:
        with tempfile.TemporaryFile() as file:
            result: np.ndarray = np.memmap(file, np.float32, shape=shape)
    else:
        result = np.empty(shape, np.float32)
    taps = design_antialias_filter(ratio) if ratio != 1 else None
    bad = [quality.get_bad_intervals(channel) for channel in range(shape[0])]
    peaks = _find_spectral_peaks(recording, bad, fs * up / down)

    margin, horizon = (
        -(-round(time * fs) // down) * down for time in (_MARGIN, _LINE_NOISE_WINDOW / 2)
    )
    starts = get_block_starts(recording, down)
    for index, start in enumerate(starts):
        report_progress("Resampling", index / len(starts))
        low, stop = max(start - margin, 0), min(start + starts.step, recording.length)
        block = recording.fetch(low, min(stop + margin, recording.length))
        first, last = start * up // down, -(-stop * up // down)
        for channel, (values, (line_frequencies, _, polynomial)) in enumerate(
            zip(block, peaks, strict=True)
        ):
            values -= quality.typical[channel].level
            values[create_interval_mask(bad[channel] - low, len(values))] = np.nan
            origin = low
            if polynomial is not None:
                values = extrapolate_into_gaps(
                    np.pad(values, horizon, constant_values=np.nan), polynomial, horizon
                )
                origin -= horizon
            for frequency in line_frequencies:
                values -= _fit_sinusoid(values, frequency / fs, origin, fs)
            values = _fill_gaps(values, round(MAX_INTERPOLATED_GAP * fs))
            if taps is not None:
                values = dsp.resample_poly(values, up, down, window=taps, padtype="edge")
            result[channel, first:last] = values[first - origin * up // down :][: last - first]
    report_progress("Resampling", 1.0)
    return result, [channel_peaks.has_strong_rhythm for channel_peaks in peaks]


def _fill_gaps(values: np.ndarray, max_length: int) -> np.ndarray:
    """Fill NaN in place: linearly in gaps of up to `max_length` samples, and else with the nearer edge's value."""
    for start, stop in find_runs(np.isnan(values)):
        ends = [values[index] for index in (start - 1, stop) if 0 <= index < len(values)] or [0.0]
        if stop - start <= max_length:
            values[start:stop] = np.linspace(ends[0], ends[-1], stop - start + 2)[1:-1]
        else:
            middle = (start + stop) // 2
            values[start:middle], values[middle:stop] = ends[0], ends[-1]
    return values


def _find_spectral_peaks(
    recording: Recording, bad: list[np.ndarray], model_rate: float
) -> list[_SpectralPeaks]:
    """Return each channel's peaks, estimated on a few chunks from all over the recording."""
    fs, stopband_edge = recording.fs, (1 - PASSBAND) * model_rate
    candidates = [line for line in get_line_frequencies(fs) if line < stopband_edge]
    samples, indices = sample_chunks(recording)
    freqs = np.arange(0, fs / 2 + 1e-9, 0.25)

    def analyse_channel(sample: np.ndarray, intervals: np.ndarray) -> _SpectralPeaks:
        density = compute_welch_density(sample, fs, freqs)
        line_frequencies = [line for line in candidates if has_spectral_peak(density, freqs, line)]
        removed = np.any(
            [freqs >= stopband_edge, *(np.abs(freqs - line) < 1 for line in line_frequencies)],
            axis=0,
        )
        upper = ~removed & (freqs > min(model_rate, fs) / 4)
        delta, rhythms = (freqs >= 1) & (freqs < 4), ~removed & (freqs >= 4)
        has_strong_rhythm = density[rhythms].sum() > _STRONG_RHYTHM_RATIO * density[delta].sum()
        if not (
            has_strong_rhythm or density[removed].sum() > _STRONG_LINE_RATIO * density[upper].sum()
        ):
            return _SpectralPeaks(line_frequencies, False, None)
        sample[np.searchsorted(intervals.ravel(), indices, "right") % 2 == 1] = np.nan
        return _SpectralPeaks(
            line_frequencies, has_strong_rhythm, fit_prediction_polynomial(sample)
        )

    return list(map(analyse_channel, samples, bad))


def _fit_sinusoid(
    values: np.ndarray, cycles_per_sample: float, first: int, fs: float
) -> np.ndarray:
    """Return the sinusoid fitted around each sample. Subtracting it leaves no notch in the spectrum."""
    carrier = np.exp(2j * np.pi * cycles_per_sample * np.arange(first, first + len(values)))
    high_passed = values - compute_local_mean(values, create_hann_window(0.2, fs))
    amplitude = compute_local_mean(
        high_passed * carrier.conj(), create_hann_window(_LINE_NOISE_WINDOW, fs)
    )
    at_nyquist = (0.5 - cycles_per_sample) * fs < 0.25
    return (1 if at_nyquist else 2) * (amplitude * carrier).real
