"""The weights that turn a bank of resonators into a causal estimate of a band's analytic signal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, ndimage
from scipy import signal as dsp

from jaxeeg.analysis.phase.band import Band
from jaxeeg.filters.resonators import Resonators
from jaxeeg.tuning.grid_search import SearchPlan
from jaxeeg.tuning.minimize import minimize

_CALIBRATION_ROWS = 4096  # samples that are fitted; one size compiles once
_PRIOR_LENGTHS = 1.0  # the weight of the default spectrum, in band-pass lengths
_UPDATE_PENALTY = 0.7  # keeps the weights near the least-squares solution
_OUT_OF_SAMPLE_FACTOR = 1.1  # the error variance on new samples, over that on the fitted ones


class Readout(NamedTuple):
    weights: np.ndarray  # complex (horizons, features)
    errors: np.ndarray  # (horizons,): the error variance of the real or imaginary part


class ReadoutDesigner:
    """Designs the weights for one band at `horizons` seconds ahead.

    `sections` are the second-order sections of the cleaner that precedes it.
    """

    def __init__(self, band: Band, sections: np.ndarray, horizons: np.ndarray) -> None:
        self.band, self.sections, self.horizons = band, sections, horizons
        centre, width, fs = band.centre, band.high - band.low, band.fs
        near = [(centre + step * width, width) for step in (-1, -0.5, 0, 0.5, 1)]
        far = centre * np.array([(0.25, 0.5), (0.5, 0.5), (1.6, 0.5), (2.3, 1), (3.5, 2), (6, 3)])
        frequencies, widths = np.r_[near, far].T / fs
        self.bank = Resonators(np.clip(frequencies, 0.02 * centre / fs, 0.48), widths)

        # The normal equations for the default spectrum: 1/f with a peak in the band, scaled to a power of 1.
        freqs = fft.fftfreq(fft.next_fast_len(round(16 * band.seconds * fs)), 1 / fs)
        bump = 1 + 5 / (1 + ((np.abs(freqs) - centre) / (0.4 * width)) ** 2)
        density = bump * (1 + 10 * np.abs(freqs) / centre) ** -1.5 + 1e-3
        poles, delay = (
            np.asarray(self.bank.poles(), complex)[:, None],
            np.exp(-2j * np.pi * freqs / fs),
        )
        direct, mirrored = (
            (1 - np.abs(poles)) / (1 - pole_set * delay) for pole_set in (poles, poles.conj())
        )
        responses = np.r_[(direct + mirrored) / 2, (direct - mirrored) / 2j, [np.ones(len(freqs))]]
        targets = self._compute_target_responses(freqs)
        density /= np.abs(targets[0]) ** 2 @ density
        self._gram = ((responses * density) @ responses.conj().T).real
        self._cross = (responses.conj() * density) @ targets.T

    def design_default(self) -> Readout:
        """Return the readout for the default spectrum. Its error variances are relative to the power of
        the first horizon's estimate.
        """
        whitening = _compute_whitening(self._gram)
        whitened = whitening.T @ self._cross
        explained_variance = (np.abs(whitened) ** 2).sum(axis=0)
        return Readout(
            (whitening @ whitened).T, (1 - explained_variance) / 2 / explained_variance[0]
        )

    def calibrate(
        self, signal: np.ndarray, is_bad: np.ndarray, features: np.ndarray
    ) -> Readout | None:
        """Fit a readout by least squares, and then minimise its phase error. Return None if too few
        samples are valid.

        Its error variances are in the signal's unit, squared.
        """
        fs, size = self.band.fs, fft.next_fast_len(2 * len(signal))
        half_width = round((0.5 * self.band.seconds + self.horizons.max()) * fs)
        is_clear = ~ndimage.maximum_filter1d(is_bad, 2 * half_width + 1, mode="constant", cval=True)
        if is_clear.sum() < max(len(signal) / 4, self.band.seconds * fs):
            return None
        rows = np.flatnonzero(is_clear)[
            np.linspace(0, is_clear.sum() - 1, _CALIBRATION_ROWS).astype(int)
        ]
        targets = fft.ifft(
            fft.fft(signal, size) * self._compute_target_responses(fft.fftfreq(size, 1 / fs))
        )[:, rows].T
        inputs, power = features[rows].astype(float), np.mean(np.abs(targets[:, 0]) ** 2)
        prior = power * _PRIOR_LENGTHS * self.band.seconds * fs / is_clear.sum()
        whitening = _compute_whitening(inputs.T @ inputs / _CALIBRATION_ROWS + prior * self._gram)
        start = whitening.T @ (inputs.T @ targets / _CALIBRATION_ROWS + prior * self._cross)
        whitened = inputs @ whitening
        weights = np.array(
            [_refine_weights(*pair, whitened) for pair in zip(start.T, targets.T, strict=True)]
        )
        errors = np.mean(np.abs(whitened @ weights.T - targets) ** 2, axis=0) / 2
        return Readout(weights @ whitening.T, _OUT_OF_SAMPLE_FACTOR * errors)

    def _compute_target_responses(self, freqs: np.ndarray) -> np.ndarray:
        """Return the target frequency responses (horizons, freqs), which undo the cleaner's phase shift."""
        shift = np.angle(dsp.sosfreqz(self.sections, freqs, fs=self.band.fs)[1])
        angles = 2 * np.pi * freqs * self.horizons[:, None] - shift
        return self.band.compute_response(freqs) * np.exp(1j * angles)


def _compute_whitening(gram: np.ndarray) -> np.ndarray:
    """Return W with Wᵀ gram W = I, except along eigenvectors whose eigenvalues are near rounding error."""
    scales = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    floor = 1e4 * float(jnp.finfo(jnp.result_type(float)).eps) ** 2 + 1e-12
    return vectors / scales[:, None] / np.sqrt(np.maximum(values, 0) + floor)


def _refine_weights(start: np.ndarray, target: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return complex weights that lower the phase error from `start`, rescaled to fit `target` in least squares."""
    norm = np.linalg.norm(start)
    update = np.asarray(_minimise_phase_error(start / norm, np.exp(1j * np.angle(target)), inputs))
    weights = start + norm * update
    estimate = inputs @ weights
    return weights * np.vdot(estimate, target).real / np.vdot(estimate, estimate).real


@jax.jit
def _minimise_phase_error(start: jax.Array, direction: jax.Array, inputs: jax.Array) -> jax.Array:
    """Return the update of the weights that minimises the mean of 1 − cos(phase error), plus a penalty on
    its norm.
    """

    def compute_loss(update: jax.Array) -> jax.Array:
        weights = jnp.stack([start.real, start.imag], axis=1) + update.reshape(-1, 2)
        real, imaginary = jnp.matmul(inputs, weights, precision="highest").T
        cosines = (real * direction.real + imaginary * direction.imag) / jnp.sqrt(
            real**2 + imaginary**2 + 0.01
        )
        return 1 - cosines.mean() + _UPDATE_PENALTY * update @ update

    update = minimize(
        compute_loss, jnp.zeros(2 * len(start), inputs.dtype), SearchPlan(), 20, 1e-5
    ).point
    return jax.lax.complex(update[::2], update[1::2])
