"""The description of a rhythmic event, which is all that the learned detector needs to know of it."""

from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.options import Span

RATE = 50.0  # Hz: the classifier's nominal rate, at which a human spindle is at its true frequency
_CENTRE, _MAX_FREQUENCIES, _MIN_FREQUENCY = (
    13.5,
    (17.0, 21.5),
    2.0,
)  # nominal Hz; the maxima are the preferred one and the absolute one


class Rhythm(NamedTuple):
    """Frequencies are in Hz and times in seconds."""

    name: str
    band: Span
    shortest: float
    longest: float
    scale: float = 1.0  # true frequencies over nominal ones

    @classmethod
    def from_band(cls, name: str, band: Span, fs: float) -> "Rhythm":
        """Create a rhythm whose scale maps `band` onto the spindle band, as far as a rate of `fs` allows.

        Its duration limits are three cycles and infinity, until annotations refine them.
        """
        low, high = band
        max_ratio = _MAX_FREQUENCIES[0] / _MIN_FREQUENCY
        if not (low >= 0.5 and 1.05 * low <= high <= max_ratio * low):
            raise InputError(
                f"{format_option_name('band')} must start at 0.5 Hz or more, "
                f"and end 1.05 to {max_ratio:g} times as high, "
                f"not {low:g}:{high:g}"
            )
        if high > (max_frequency := _MAX_FREQUENCIES[1] * fs / RATE):
            raise InputError(
                f"at {fs:g} Hz, {format_option_name('band')} must end by {max_frequency:g} Hz"
            )
        scale = min(max((low + high) / 2 / _CENTRE, high / _MAX_FREQUENCIES[0]), fs / RATE)
        return cls(name, (low, high), 6 / (low + high), np.inf, scale)

    @property
    def fs(self) -> float:
        return RATE * self.scale

    @property
    def nominal(self) -> Span:
        return round(self.band[0] / self.scale, 6), round(self.band[1] / self.scale, 6)

    @property
    def bands(self) -> tuple[Span, ...]:
        """The classifier's five bands in nominal Hz: three below the rhythm's, the rhythm's, and one above."""
        low, high = self.nominal
        a, b, c, d = (round(0.5 + (low - 1) * fraction, 6) for fraction in (0, 0.35, 0.75, 1))
        return (a, b), (b, c), (c, d), (low, high), (high + 1, max(22.0, high + 3))
