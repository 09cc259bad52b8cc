"""Estimation of each channel's passband, after the filters that a recording has already been through.

It comes from the header, or else from the spectrum: the aperiodic component of EEG never rises with
frequency, and never falls as steeply as a filter's roll-off.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy import signal as dsp

from jaxeeg.io.channels.names import format_list
from jaxeeg.io.recording import Recording
from jaxeeg.options import Span
from jaxeeg.preprocessing.quality import Quality

_WINDOWS = (8.0, 4.0, 2.0, 1.0)  # seconds: the longest that fits between bad intervals is used
_MAX_WINDOWS, _MIN_WINDOWS = 32, 4
_BINS_PER_OCTAVE = 12
_MAX_RISING_SLOPE, _MAX_FALLING_SLOPE = 6.0, 18.0  # dB per octave: steeper is a filter's roll-off
_MIN_RISE, _DEEP_RISE, _NARROW_RISE, _MIN_FALL = (
    5.0,
    20.0,
    30.0,
    9.0,
)  # dB that a roll-off must span
_SHOULDER = 1.5  # dB of that fall that lie before the cut-off
_MAX_DRIFT_FREQUENCY = 2.0  # Hz: below this, drift may fall as steeply
_MIN_REPORTED_HIGH_PASS = 0.9  # Hz: a lower high-pass is standard
_MIN_CHECKED_HIGH_PASS, _CONTRADICTION_DB = (
    3.0,
    7.5,
)  # Hz in the header; the excess level below that cut-off that refutes it
_TONE_PROMINENCE = (
    30.0  # dB over both sides: a pure tone's flanks come from the window, not a filter
)
_REFILTERED_RATIO = 1.5  # times narrower than the header states: it was filtered again since


class Passband(NamedTuple):
    """The cut-offs in Hz, as labs state them: there the signal has already lost 3 to 6 dB."""

    low: float = 0.0
    high: float = math.inf

    def compute_overlap_fraction(self, band: Span) -> float:
        """Return the fraction of `band` that lies in the passband."""
        return max(min(self.high, band[1]) - max(self.low, band[0]), 0) / (band[1] - band[0])

    def contains(self, band: Span) -> bool:
        return self.low <= band[0] and band[1] <= self.high

    def get_flat_range(self) -> "Passband":
        """Return the range inside the filters' shoulders, in which the spectrum is unchanged to about 1 dB."""
        return Passband(self.low * 1.5, self.high / 1.35)

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"above {self.low:.3g} Hz"
        return f"{self.low:.3g}–{self.high:.3g} Hz" if self.low else f"below {self.high:.3g} Hz"


class _Spectrum(NamedTuple):
    freqs: np.ndarray
    levels: np.ndarray  # dB
    windows: int  # that each level is the median of


def find_passbands(recording: Recording, quality: Quality) -> dict[str, Passband]:
    """Return each channel's passband: from the `passband` option, or else the header, or else the spectrum."""
    if requested := recording.read_with.get("passband"):
        return dict.fromkeys(recording.channels, Passband(*requested))
    passbands = {}
    for name, spectrum in zip(
        recording.channels, _compute_median_spectra(recording, quality), strict=True
    ):
        estimate = _estimate_passband(*spectrum) if spectrum else Passband()
        low, high = recording.filtered.get(name, Passband())
        if spectrum and _contradicts_high_pass(spectrum, low):
            low = 0.0
        passbands[name] = Passband(
            estimate.low if estimate.low > max(_REFILTERED_RATIO * low, 1.0 if low else 0) else low,
            estimate.high if estimate.high < high / _REFILTERED_RATIO else high,
        )
    return passbands


def _contradicts_high_pass(spectrum: _Spectrum, high_pass: float) -> bool:
    """Return whether the spectrum refutes the header's `high_pass`, in Hz.

    MNE gives a whole file the strictest filter of any channel, which may be the EMG's.
    """
    if not _MIN_CHECKED_HIGH_PASS <= high_pass <= spectrum.freqs[-1] / 2:
        return False
    freqs = high_pass * np.array([[1 / 16, 1 / 8, 1 / 4], [1, 1.4, 2]])
    below, above = np.interp(freqs, spectrum.freqs, spectrum.levels).mean(axis=1)
    return bool(
        below > above + _CONTRADICTION_DB
    )  # by 5 dB, if 1/f² has had a filter of first order


def compute_median_passband(passbands: Mapping[str, Passband]) -> Passband:
    """Return the median cut-offs. Those estimated from the signal differ a little between channels."""
    edges = np.quantile([*passbands.values()] or [Passband()], 0.5, axis=0, method="lower")
    return Passband(*edges.tolist())


def describe_passbands(
    recording: Recording, passbands: Mapping[str, Passband], max_frequency: float
) -> list[str]:
    """Return notes on the inferred filters, if they attenuate the EEG below `max_frequency` Hz."""
    filtered_channels = {
        name: passband
        for name, passband in passbands.items()
        if not passband.contains((_MIN_REPORTED_HIGH_PASS, max_frequency))
    }
    if recording.read_with.get("passband"):
        return []
    contradicted = [
        name
        for name, passband in passbands.items()
        if passband.low < recording.filtered.get(name, passband)[0]
    ]
    notes = [
        f"{format_list(contradicted, 6)}: the spectrum shows none of the high-pass that the file states"
    ]
    notes *= bool(contradicted)
    if not filtered_channels:
        return notes
    subject = (
        "the signal was"
        if len(filtered_channels) == len(passbands)
        else f"{format_list(list(filtered_channels), 6)}:"
    )
    is_from_header = all(
        passband == recording.filtered.get(name) for name, passband in filtered_channels.items()
    )
    source = "the file states" if is_from_header else "its spectrum shows"
    return [
        *notes,
        f"{subject} already filtered to {compute_median_passband(filtered_channels)}, as {source}",
    ]


def _compute_median_spectra(recording: Recording, quality: Quality) -> list[_Spectrum | None]:
    """Return each channel's median spectrum, which is robust to bursts and clicks, or None for too few windows."""
    bad = [quality.get_bad_intervals(row) for row in range(len(recording.channels))]
    for seconds in _WINDOWS:
        size = round(seconds * recording.fs)
        count = min(2 * recording.length // max(size, 1) - 1, _MAX_WINDOWS)
        starts = np.linspace(0, recording.length - size, max(count, 0)).astype(int)
        clean = np.array(
            [
                np.searchsorted(pairs[:, 0], starts + size)
                == np.searchsorted(pairs[:, 1], starts, "right")
                for pairs in bad
            ]
        )
        if size >= 32 and np.median(clean.sum(axis=1)) >= _MIN_WINDOWS:
            break
    else:
        return [None] * len(bad)

    octaves = np.arange(1, np.log2(0.49 * size), 1 / _BINS_PER_OCTAVE)
    edges = np.unique(np.round(2**octaves).astype(int))
    freqs, taper = (edges[:-1] + edges[1:] - 1) / 2 / seconds, dsp.get_window("hann", size)
    powers = np.empty((len(bad), len(starts), len(freqs)))
    for index, start in enumerate(starts):
        chunk = np.nan_to_num(recording.fetch(start, start + size), posinf=0, neginf=0)
        spectra = np.fft.rfft((chunk - chunk.mean(axis=1, keepdims=True)) * taper)
        powers[:, index] = np.add.reduceat(np.abs(spectra) ** 2, edges, axis=1)[:, :-1]
    # The median of a mean of few exponentials lies below that mean.
    powers /= np.diff(edges) - 0.31
    return [
        _Spectrum(
            freqs, 10 * np.log10(np.median(channel_powers[usable], axis=0) + 1e-300), usable.sum()
        )
        if usable.sum() >= _MIN_WINDOWS
        else None
        for channel_powers, usable in zip(powers, clean, strict=True)
    ]


def _estimate_passband(freqs: np.ndarray, levels: np.ndarray, count: int) -> Passband:
    peak = freqs[levels.argmax()]
    if np.interp([peak - 0.5, peak + 0.75], freqs, levels).max() < levels.max() - _TONE_PROMINENCE:
        return Passband()
    levels, noise_margin = ndimage.median_filter(levels, 3, mode="nearest"), 9 / np.sqrt(count)
    first = _find_high_pass_bin(freqs, levels, noise_margin)
    high = _find_low_pass_cutoff(freqs[first:], levels[first:], noise_margin)
    return Passband(float(f"{freqs[first]:.2g}") if first else 0.0, float(f"{high:.2g}"))


def _find_high_pass_bin(freqs: np.ndarray, levels: np.ndarray, noise_margin: float) -> int:
    """Return the bin at which a rise from the lowest frequency levels off, or 0 if it is only a peak's flank."""

    def find_plateau(ends: np.ndarray) -> float:
        """Return the highest level that is sustained from some frequency up to its entry in `ends`."""
        inside = (freqs >= freqs[:, None]) & (freqs <= ends[:, None])
        minima = np.where(inside, levels, np.inf).min(axis=1)
        return minima[ends <= freqs[-1]].max(initial=-np.inf)

    broad, narrow = find_plateau(2 * freqs), find_plateau(np.maximum(1.2 * freqs, freqs + 1.5))
    top = narrow if narrow - levels[0] > _NARROW_RISE and narrow - broad > _DEEP_RISE / 2 else broad
    if (rise := top - levels[0]) < _MIN_RISE + noise_margin:
        return 0
    tilted = levels - _MAX_RISING_SLOPE * np.log2(freqs)
    ahead = (freqs >= freqs[:, None]) & (freqs <= 1.2 * freqs[:, None] + freqs[0] / 2)
    is_levelled = tilted >= np.where(ahead, tilted, -np.inf).max(axis=1)
    first = int(np.argmax((levels >= top) | (is_levelled & (levels >= top - 3))))
    # Below a broad peak the spectrum is flat, while a roll-off continues, unless it is already deep.
    roll_off = np.interp(freqs[first] / 2.5, freqs, levels) - levels[0]
    keeps_falling = freqs[first] < 6 * freqs[0] or roll_off > _MIN_RISE
    return first if keeps_falling or rise > _DEEP_RISE else 0


def _find_low_pass_cutoff(freqs: np.ndarray, levels: np.ndarray, noise_margin: float) -> float:
    """Return the frequency at which a fall too steep for EEG begins, or inf. Peaks' flanks and notches are
    ignored.
    """
    tilt = _MAX_FALLING_SLOPE * np.log2(freqs)
    before = np.minimum.accumulate(levels) + tilt
    after = (
        np.maximum.accumulate(ndimage.grey_opening(levels, 3, mode="nearest")[::-1])[::-1] + tilt
    )
    falls = (before - np.minimum.accumulate(after[::-1])[::-1]) * (freqs >= _MAX_DRIFT_FREQUENCY)
    if falls.max() < _MIN_FALL + noise_margin:
        return math.inf
    return float(freqs[falls >= falls.max() - _SHOULDER][-1])
