"""The shape of a spectral peak, as the envelope of its autocovariance.

An oscillator's envelope is exp(−π · bandwidth · lag), whose flanks fall as 1 / distance². Real peaks
are steeper, and a strong one would bias the aperiodic component downwards. So two parameters from 0 to
1 modify it: `steepness` interpolates through the normal-inverse Gaussian curves to a Gaussian, and
`flatness` to a flat top. A third, `skew`, raises a steep peak's lower flank over its upper, as for a
peak that multiplies a falling aperiodic component.
"""

import functools

import numpy as np
from scipy import fft, interpolate

_KNOT_COUNT, _MAX_SKEW = 13, 3.0
_UNSKEWED_WIDTH = 0.5  # Hz added to the bandwidth, as the taper widens a narrow peak by this much


def compute_envelope(
    cycles: np.ndarray, steepness: float = 0.0, flatness: float = 0.0
) -> np.ndarray:
    """Return the envelope at `cycles` = lag · bandwidth. For every shape, the bandwidth is the full width
    at half maximum.
    """
    if not steepness and not flatness:
        return np.exp(-np.pi * cycles)
    return _compute_unscaled_envelope(
        cycles / _build_width_spline().ev(steepness, flatness), steepness, flatness
    )


def compute_log_skew(peaks: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    """Return the log of the factor (..., freqs) by which skew multiplies the density. It does not move the
    maximum.
    """
    centre, width, _, steepness, _, skew = peaks.T[..., None]
    distance = (freqs - centre) / (np.exp(width) + _UNSKEWED_WIDTH)
    sine = distance / np.sqrt(1 + distance * distance)
    return -_MAX_SKEW * skew * steepness * sine * sine * sine


def _compute_unscaled_envelope(cycles: np.ndarray, steepness: float, flatness: float) -> np.ndarray:
    squares, squared_steepness = (np.pi * cycles) ** 2 * (1 - flatness) ** 2, steepness**2
    decay = squares / (
        np.sqrt((1 - squared_steepness) ** 2 * squares + squared_steepness**2)
        + squared_steepness
        + 1e-300
    )
    return np.exp(-decay) * np.sinc(flatness * cycles)


@functools.cache
def _build_width_spline() -> interpolate.RectBivariateSpline:
    """Return a spline of the width at half maximum of `_compute_unscaled_envelope`'s peak, by steepness
    and flatness.
    """
    knots, cycles = np.linspace(0, 1, _KNOT_COUNT), np.arange(2049) / 32
    taper = np.exp(-((cycles / 24) ** 2))

    def measure_width(steepness: float, flatness: float) -> float:
        density = fft.dct(_compute_unscaled_envelope(cycles, steepness, flatness) * taper, 1)
        below = int(np.argmax(density < density[0] / 2))
        pair = [below, below - 1]
        return float(np.interp(density[0] / 2, density[pair], pair)) / cycles[-1]

    return interpolate.RectBivariateSpline(
        knots,
        knots,
        [[measure_width(steepness, flatness) for flatness in knots] for steepness in knots],
    )
