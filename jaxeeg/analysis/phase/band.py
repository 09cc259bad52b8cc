"""A band's phase, defined as that of the analytic signal after a forward-backward FIR band-pass."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy import signal as dsp

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.options import Span, parse_interval


class Band(NamedTuple):
    low: float
    high: float
    fs: float

    @classmethod
    def from_edges(cls, band: Span | str, fs: float, option: str = "band") -> "Band":
        """Parse and validate a band's edges in Hz. Error messages name the parameter `option`."""
        try:
            low, high = parse_interval(band) if isinstance(band, str) else map(float, band)
        except (TypeError, ValueError):
            raise InputError(
                f"{format_option_name(option)} must be two frequencies, not {band!r}"
            ) from None
        if not 0.3 <= low <= high - 0.5 <= 0.45 * fs - 0.5:
            raise InputError(
                f"{format_option_name(option)} must be at least 0.5 Hz wide, and lie within 0.3–{0.45 * fs:g} Hz "
                f"at this rate, not {low:g}:{high:g}"
            )
        return cls(low, high, fs)

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def seconds(self) -> float:
        """The duration of the band-pass: 1 s for a 4 Hz width, and at least two cycles of the low edge."""
        return max(4 / (self.high - self.low), 2 / self.low)

    def design_taps(self) -> np.ndarray:
        tap_count = 2 * round(self.seconds * self.fs / 2) + 1
        return dsp.firwin(tap_count, [self.low, self.high], pass_zero=False, fs=self.fs)

    def compute_response(self, freqs: np.ndarray) -> np.ndarray:
        """Return the analytic filter's response at `freqs` in Hz. It is real, and 0 at negative frequencies."""
        size = fft.next_fast_len(32 * len(taps := self.design_taps()))
        gains = 2 * np.abs(fft.rfft(taps, size)) ** 2
        return np.interp(freqs, fft.rfftfreq(size, 1 / self.fs), gains, 0, 0)

    def compute_analytic_signal(self, signal: np.ndarray) -> np.ndarray:
        """Return the band's analytic signal. NaN, and samples beyond the ends, count as 0."""
        freqs = fft.fftfreq(4 * len(self.design_taps()), 1 / self.fs)
        taps = fft.fftshift(fft.ifft(self.compute_response(freqs)))[1:]
        return dsp.oaconvolve(
            np.nan_to_num(signal), taps.astype(np.result_type(signal, np.complex64)), "same"
        )
