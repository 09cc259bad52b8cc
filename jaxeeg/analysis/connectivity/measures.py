"""Connectivity measures by name, computed in chunks of time to bound the memory."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from scipy import stats

from jaxeeg.analysis.connectivity.fit import DRAWS, NetworkFit
from jaxeeg.analysis.connectivity.options import MEASURES
from jaxeeg.analysis.spectrum.bands import Bands
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.spectral import directed

_COEFFICIENT_MEASURES: dict[str, Callable[..., jax.Array]] = {
    "pdc": directed.pdc,
    "dtf": directed.dtf,
}
_NOISE_MEASURES: dict[str, Callable[..., jax.Array]] = {
    "gpdc": directed.gpdc,
    "dc": directed.directed_coherence,
    "coherence": directed.coherence,
}
_CHUNK_SIZE = 2**17  # values
FREQS_PER_BAND = 8
_TIMES_PER_DRAW = 32


def validate_measure(name: object) -> str:
    if not isinstance(name, str) or name.lower() not in MEASURES:
        raise InputError(
            f"{format_option_name('measure')} must be one of {', '.join(MEASURES)}, not {name!r}"
        )
    return name.lower()


def sample_band_freqs(bands: Bands) -> np.ndarray:
    """Return the midpoints of equal subdivisions of each band in Hz, as (bands, frequencies)."""
    fractions = (np.arange(FREQS_PER_BAND) + 0.5) / FREQS_PER_BAND
    return np.array([low + fractions * (high - low) for low, high in bands.values()])


def iterate_measure(
    name: str, coefficients: np.ndarray, noise: np.ndarray, cycles: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield slices of time, each with the measure as (times, freqs, to, from). `cycles` is in cycles per sample."""
    size = max(_CHUNK_SIZE // (len(cycles) * noise[0].size), 1)
    for start in range(0, len(noise), size):
        indices = np.minimum(np.arange(start, start + size), len(noise) - 1)
        with apply_jax_settings():
            values = _compute_measure(
                coefficients[indices].astype(float), noise[indices], cycles, name=name
            )
        yield slice(start, start + size), np.asarray(values, np.float32)[: len(noise) - start]


@partial(jax.jit, static_argnames="name")
def _compute_measure(
    coefficients: jax.Array, noise: jax.Array, cycles: jax.Array, name: str
) -> jax.Array:
    if name in _COEFFICIENT_MEASURES:
        return _COEFFICIENT_MEASURES[name](coefficients, cycles, 1.0)
    return _NOISE_MEASURES[name](coefficients, cycles, 1.0, noise)


def compute_band_means(
    name: str, coefficients: np.ndarray, noise: np.ndarray, cycles: np.ndarray
) -> np.ndarray:
    """Return the measure's band means as (times, bands, to, from). `cycles` is (bands, frequencies)."""
    chunks = (values for _, values in iterate_measure(name, coefficients, noise, cycles.ravel()))
    return np.concatenate(
        [chunk.reshape(-1, *cycles.shape, *chunk.shape[2:]).mean(axis=2) for chunk in chunks]
    )


def compute_strengths(
    name: str, fit: NetworkFit, weights: np.ndarray, cycles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over each band and the weighted blocks, (bands, to, from), and its 95% half-width.

    The half-width comes from the change in the mean when draws of the smoother's errors are added to
    the coefficients.
    """
    blocks = np.flatnonzero(weights)
    values = compute_band_means(name, fit.coefficients[blocks], fit.noise[blocks], cycles)
    fractions = (np.arange(_TIMES_PER_DRAW) + 0.5) / _TIMES_PER_DRAW
    sampled_blocks = np.searchsorted(np.cumsum(weights), fractions * weights.sum())
    errors = np.insert(fit.errors[:, sampled_blocks // fit.coarse_factor], 0, 0, axis=0)
    perturbed = (fit.coefficients[sampled_blocks] + errors).reshape(-1, *errors.shape[2:])
    means = compute_band_means(
        name, perturbed, np.tile(fit.noise[sampled_blocks], (len(errors), 1, 1)), cycles
    )
    means = means.reshape(len(errors), len(sampled_blocks), *means.shape[1:]).mean(axis=1)
    standard_error = np.sqrt(np.square(means[1:] - means[0]).mean(axis=0))
    return np.average(values, 0, weights[blocks]), stats.t.isf(0.025, DRAWS) * standard_error
