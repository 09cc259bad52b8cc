"""Power spectra and band power of an ARMA model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.core.samples import convert_to_samples, fill_masked_with_nan
from jaxeeg.errors import InputError
from jaxeeg.filters.predictor import Order, split_order


def split_coefficients(coefficients: ArrayLike, order: Order | None) -> tuple[Array, Array]:
    """Return the AR weights (..., p) and the MA weights (..., q). If `order` is None, all are AR weights."""
    coefficients = convert_to_samples(coefficients, "coefficients")
    coefficients = coefficients.astype(jnp.result_type(coefficients, 1.0))
    p, q = split_order(coefficients.shape[-1] if order is None else order)
    if p + q != coefficients.shape[-1]:
        raise InputError(f"order {order} needs {p + q} coefficients, not {coefficients.shape[-1]}")
    return coefficients[..., :p], coefficients[..., p:]


def spectrum(
    coefficients: ArrayLike,
    freqs: ArrayLike,
    fs: float,
    *,
    order: Order | None = None,
    variance: ArrayLike = 1.0,
    resolution: float = 0.0,
    narrowest: float = 0.1,
) -> Float[Array, "... freqs"]:
    """The one-sided density S(f) = (2 / fs) σe² |B|² / |A|², which integrates to the variance.

    For an interval's spectrum in Tarvainen's sense, pass the interval's mean coefficients.

    Args:
        coefficients: (..., p + q), as `run` and `smooth` give them.
        freqs: In Hz, up to `fs` / 2.
        fs: The sampling rate in Hz.
        order: Needed when there is an MA part.
        variance: σe², a scalar or one for each set of coefficients.
        resolution: Give the mean over this many Hz around each frequency, so that a sharp peak keeps
            its power on a grid of that step.
        narrowest: With `resolution`, no peak counts as narrower than this share of it.

    Returns:
        (..., freqs), in the unit of `variance` a hertz.

    Example:
        je.spectrum(np.array([1.2, -0.7]), np.arange(50.0), fs=100)
    """
    ar, ma = split_coefficients(coefficients, order)
    check_below_nyquist(freqs, fs)
    angles = (2 * jnp.pi * jnp.asarray(freqs) / fs).astype(ar.dtype)
    real, imaginary = _compute_frequency_response(1, -ar, angles)
    squared_modulus = real**2 + imaginary**2
    if resolution:
        # Across one bin A is nearly linear, so the mean of 1 / |A|² is an arctangent.
        lags = jnp.arange(1, ar.shape[-1] + 1, dtype=ar.dtype) * (jnp.pi * resolution / fs)
        derivative_imaginary, derivative_real = _compute_frequency_response(0, ar * lags, angles)
        squared_derivative, tiny = (
            derivative_imaginary**2 + derivative_real**2,
            jnp.finfo(ar.dtype).tiny ** 0.5,
        )
        width = 2 * jnp.sqrt(
            (real * derivative_imaginary + imaginary * derivative_real) ** 2
            + (narrowest * squared_derivative) ** 2
            + tiny
        )
        shape = (
            jnp.arctan2(width, squared_modulus + (narrowest**2 - 1) * squared_derivative) / width
        )
    else:
        shape = 1 / squared_modulus
    if ma.shape[-1]:
        shape = shape * compute_power_gain(1, ma, angles)
    return 2 / fs * jnp.asarray(fill_masked_with_nan(variance), ar.dtype)[..., None] * shape


def rescaled_spectrum(
    coefficients: ArrayLike,
    signal_variance: ArrayLike,
    fs: float,
    *,
    order: Order | None = None,
    step: float = 0.25,
    narrowest: float = 0.1,
    emphasis: float = 0.0,
) -> tuple[np.ndarray, Float[Array, "... freqs"]]:
    """Frequencies `step` Hz apart up to `fs` / 2, and spectra that integrate to `signal_variance`.

    A pole that briefly nears the unit circle makes the unscaled spectrum diverge. Here
    the model gives only the shape, and the signal's local variance gives the level. So a
    large rhythm or a blink affects every band: for band power, use `guided_spectrum`.

    With `emphasis`, `signal_variance` is that of zₜ − emphasis · zₜ₋₁, so that slow waves such as
    blinks hardly affect the level.

    Args:
        coefficients: (..., p + q).
        signal_variance: (...), in the signal's unit squared.
        fs: In Hz.
        order: (p, q); by default all are AR weights.
        step: In Hz.
        narrowest: As for `spectrum`.
        emphasis: From 0 to 1.

    Returns:
        The frequencies in Hz, and (..., freqs) in the signal's unit squared a hertz.

    Example:
        freqs, density = je.rescaled_spectrum(np.array([1.2, -0.7]), 25.0, fs=100)
    """
    freqs = create_frequency_grid(fs / 2, step)
    shape = spectrum(coefficients, freqs, fs, order=order, resolution=step, narrowest=narrowest)
    emphasis_gain = (1 + emphasis**2 - 2 * emphasis * np.cos(2 * np.pi * freqs / fs)).astype(
        shape.dtype
    )
    total_power = band_power(shape * emphasis_gain, freqs, (0, freqs[-1]))
    return freqs, shape * (
        jnp.asarray(fill_masked_with_nan(signal_variance), shape.dtype) / total_power
    )[..., None]


def create_frequency_grid(max_frequency: float, step: float) -> np.ndarray:
    """Return frequencies `step` apart, from 0 up to `max_frequency`."""
    return np.arange(int(max_frequency / step + 1e-9) + 1) * step


def compute_band_weights(freqs: ArrayLike, band: tuple[float, float]) -> np.ndarray:
    """Return weights (freqs,) in Hz that integrate a density over `band`, by nearest-neighbour quadrature."""
    freqs = np.asarray(freqs, float)
    if not freqs[0] - 1e-9 <= band[0] < band[1] <= freqs[-1] + 1e-9:
        raise InputError(
            f"band {band[0]:g}–{band[1]:g} Hz must rise, and lie within {freqs[0]:g}–{freqs[-1]:g} Hz"
        )
    edges = np.concatenate([freqs[:1], (freqs[1:] + freqs[:-1]) / 2, freqs[-1:]])
    return np.diff(np.clip(edges, *band))


def band_power(
    density: ArrayLike, freqs: ArrayLike, band: tuple[float, float]
) -> Float[Array, "..."]:
    """The integral of `density` (..., freqs) over `band`, in Hz. `freqs` cannot be traced.

    Args:
        density: (..., freqs), a power a hertz.
        freqs: In Hz.
        band: Its edges in Hz.

    Returns:
        (...), in the unit of `density` times Hz.

    Example:
        je.band_power(np.ones(41), np.arange(41.0), (7, 13))  # 6
    """
    density = convert_to_samples(density, "density")
    weights = jnp.asarray(compute_band_weights(freqs, band), density.dtype)
    return jnp.matmul(density, weights, precision="highest")


def peak_frequency(
    density: ArrayLike, freqs: ArrayLike, band: tuple[float, float], *, prominence: float = 0.0
) -> Float[Array, "..."]:
    """The highest local maximum within `band`, refined by a parabola. NaN where there is none.

    With `prominence`, a maximum counts only if on both sides the density falls that many dB below
    it before it rises above it, within half the band's width.

    Args:
        density: (..., freqs).
        freqs: In Hz, evenly spaced.
        band: The low and high edge in Hz.
        prominence: In dB.

    Returns:
        (...), in Hz.

    Example:
        je.peak_frequency(np.array([1, 2, 5, 2, 1.0]), np.arange(8.0, 13), (8, 12))  # 10
    """
    freqs = np.asarray(freqs, float)
    band_indices, step = (
        np.flatnonzero(compute_band_weights(freqs, band)[1:-1] > 0) + 1,
        freqs[1] - freqs[0],
    )
    log_density = jnp.log(convert_to_samples(density, "density"))
    below, centre, above = (log_density[..., band_indices + offset] for offset in (-1, 0, 1))
    is_peak = (centre > below) & (centre >= above)
    shift = (above - below) / jnp.where(is_peak, 2 * (2 * centre - below - above), 1)
    peak_freqs = jnp.asarray(freqs[band_indices], log_density.dtype) + shift * float(step)
    is_peak &= (peak_freqs >= band[0]) & (peak_freqs <= band[1])
    if isinstance(prominence, jax.Array) or prominence:
        offsets = np.arange(1, max(round((band[1] - band[0]) / 2 / step), 1) + 1)
        for direction in (-1, 1):
            side = log_density[
                ..., np.clip(band_indices[:, None] + direction * offsets, 0, len(freqs) - 1)
            ]
            drops = centre[..., None] - side
            drops = jnp.where(jax.lax.cummin(drops, drops.ndim - 1) >= 0, drops, 0)
            is_peak &= drops.max(axis=-1) >= prominence * np.log(10) / 10
    peak_index = jnp.argmax(jnp.where(is_peak, centre, -jnp.inf), axis=-1, keepdims=True)
    return jnp.take_along_axis(jnp.where(is_peak, peak_freqs, jnp.nan), peak_index, axis=-1)[..., 0]


def compute_power_gain(
    constant: float, weights: jax.Array, angles: jax.Array | np.ndarray
) -> jax.Array:
    """Return |constant + Σ weightₖ exp(iωk)|², k from 1, at each ω in `angles`, in radians per sample."""
    real, imaginary = _compute_frequency_response(constant, weights, angles)
    return real**2 + imaginary**2


def _compute_frequency_response(
    constant: float, weights: jax.Array, angles: jax.Array | np.ndarray
) -> tuple[Array, Array]:
    """Return the real and imaginary parts of constant + Σ weightₖ exp(iωk), k from 1, at each ω in `angles`."""
    phases = jnp.arange(1, weights.shape[-1] + 1, dtype=angles.dtype)[:, None] * angles
    real = constant + jnp.matmul(weights, jnp.cos(phases), precision="highest")
    return real, jnp.matmul(weights, jnp.sin(phases), precision="highest")


def check_below_nyquist(freqs: ArrayLike, fs: float) -> None:
    """Raise `InputError` if a frequency exceeds `fs` / 2. Traced arguments are not checked."""
    if isinstance(freqs, jax.core.Tracer) or isinstance(fs, jax.core.Tracer):
        return
    if np.max(np.asarray(freqs)) > fs / 2 * (1 + 1e-6):
        raise InputError(
            f"freqs must lie in [0, {fs / 2:g}] Hz, half of fs, but reach {np.max(np.asarray(freqs)):g} Hz"
        )
