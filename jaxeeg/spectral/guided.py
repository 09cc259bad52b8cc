"""The time-varying spectrum, with the shape of the ARMA model and the signal's power at each frequency."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.core.base import Range, Scalar
from jaxeeg.core.channels import map_batch
from jaxeeg.core.samples import convert_to_samples
from jaxeeg.errors import InputError
from jaxeeg.filters.predictor import Order
from jaxeeg.spectral.diffusion import (
    apply_shock_filter,
    diffuse_across_frequency,
    diffuse_across_time,
)
from jaxeeg.spectral.sharpening import deconvolve_periodogram
from jaxeeg.spectral.spectrum import create_frequency_grid, split_coefficients

FREQUENCY_STEP = 0.25  # Hz
DEFAULT_TIME_RESOLUTION = 1.0  # seconds
_MAX_TIME_RESOLUTION = 30.0
_FREQUENCY_DISTANCES = (1.5, 3.0, 6.0)  # cycles per window
_MIN_CONTRAST_PENALTY = 0.013
_DRIFT_CUTOFF = 0.27  # Hz: drift removal is assumed to halve the power here
_POWER_FLOOR = 1e-18  # keeps the contrasts of a zero signal, and their float32 gradients, finite


class SpectrumConstants(NamedTuple):
    """The estimator's constants: fitted to simulations by `python -m experiments.refit_spectrum`, then adjusted.

    That gradient fit includes no real EEG, leakage or misspecified model. Its larger time rates average
    out real bursts, and its stronger diffusion across frequency lets high-amplitude alpha bias beta.

    A rate is at most 1/2, so that no cell's power becomes negative.
    """

    broadening: Scalar = 0.27  # Hz
    # The time constant of the whitening filter's damping, in seconds. It is reduced for a short window.
    damping_time: Scalar = 0.27
    frequency_rates: tuple[Scalar, ...] = (0.25, 0.15, 0.4)
    # In cycles per window. Below it the widest step fades out, as it would blur narrow bands.
    widest_step_cutoff: Scalar = 32.0
    frequency_edge_stopping: Scalar = 7.0
    frequency_contrast_penalty: Scalar = 1.0  # in the widest step, for peaks that the model lacks
    time_rates: tuple[Scalar, ...] = (0.27, 0.07, 0.15)
    time_edge_stopping: Scalar = 2.8
    time_contrast_penalty: Scalar = 0.13
    shock_contrast: Scalar = 0.3


class WindowSizes(NamedTuple):
    """The window length, hop and number of diffusion steps for a time resolution."""

    fs: float
    half_window: int  # samples on each side of a frame
    hop: int  # samples between adjacent frames of the diffusion
    steps: int  # diffusion steps across time, over 1, 2, 4, … hops

    @classmethod
    def from_resolution(
        cls, fs: float, resolution: float, stride: int, trials: bool = False
    ) -> "WindowSizes":
        """Return the sizes for `resolution` in seconds, with frames `stride` samples apart.

        The window is twice the resolution, limited to 0.5–4 s; extra diffusion steps give coarser
        resolutions. If `trials`, averaging will reduce the noise, so the window is shorter and there is
        one step fewer.
        """
        requested_window = (1.5 if trials else 2) * min(resolution, _MAX_TIME_RESOLUTION)
        window = min(max(requested_window, 0.5), 1 / FREQUENCY_STEP)
        steps = (2 if trials else 3) + round(math.log2(max(requested_window / window, 1)))
        hop = stride * max(round(window / 5 * fs / stride - 0.01), 1)
        return cls(fs, max(round(window * fs / 2) - 1, 2), hop, steps)

    @property
    def window(self) -> float:
        """The window's length in seconds."""
        return 2 * (self.half_window + 1) / self.fs

    @property
    def diffusion_half_width(self) -> int:
        """The largest distance in samples over which diffusion moves power."""
        return self.hop * (2**self.steps - 1)

    @property
    def halo(self) -> int:
        """The diffusion's half-width plus the two hops that the shock filter reads, in samples."""
        return self.diffusion_half_width + 2 * self.hop


def guided_spectrum(
    coefficients: ArrayLike,
    signal: ArrayLike,
    fs: float,
    *,
    order: Order | None = None,
    stride: int = 1,
    time_resolution: float = DEFAULT_TIME_RESOLUTION,
) -> tuple[np.ndarray, Float[Array, "... frames freqs"]]:
    """Return frequencies 0.25 Hz apart up to `fs` / 2, and the one-sided density over time.

    This is `analyze`'s estimate, without its long averages over stationary intervals. The model gives the
    detail that a short window blurs, and the signal gives the power, so a large rhythm or a blink affects
    no other band. Then similar cells are averaged, and steep edges are restored. It is
    differentiable in the coefficients and the signal.

    Args:
        coefficients: (..., time, p + q), as `run` and `smooth` give them.
        signal: (..., time), with offset and drift removed, up to about 0.3 Hz. Frames at a NaN
            are NaN.
        fs: The sampling rate in Hz.
        order: Needed when there is an MA part.
        stride: Samples between frames. About a tenth of a second loses nothing.
        time_resolution: In seconds. The window is twice as long.

    Returns:
        The frequencies in Hz, and (..., frames, freqs) in the signal's unit squared a hertz.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        coefficients = je.smooth(je.Kalman(order=2, process_noise=1e-3), signal).coefficients
        freqs, power = je.guided_spectrum(coefficients, signal, fs=100, stride=10)
    """
    Range(0).check("time_resolution", time_resolution)
    Range(2, brackets="[)").check("fs", fs)
    if not isinstance(stride, int | np.integer) or stride < 1:
        raise InputError(f"stride must be a whole number of samples, at least 1, not {stride!r}")
    coefficients, signal = (
        convert_to_samples(coefficients, "coefficients"),
        convert_to_samples(signal),
    )
    if signal.ndim < 1 or coefficients.shape[:-1] != signal.shape:
        raise InputError(
            f"coefficients of shape {coefficients.shape} must have a row for each sample of the "
            f"signal, whose shape is {signal.shape}"
        )
    scales = WindowSizes.from_resolution(fs, time_resolution, stride)
    freqs, frame_coefficients = (
        create_frequency_grid(fs / 2, FREQUENCY_STEP),
        coefficients[..., ::stride, :],
    )
    frame_coefficients = frame_coefficients.astype(jnp.result_type(frame_coefficients, signal, 1.0))
    if not signal.size:
        return freqs, jnp.zeros(
            (*frame_coefficients.shape[:-1], len(freqs)), frame_coefficients.dtype
        )
    rows = (
        frame_coefficients.reshape(-1, *frame_coefficients.shape[-2:]),
        signal.reshape(-1, signal.shape[-1]),
    )
    power = _compute_full_spectrograms(
        *rows, scales, stride, order if order is None else _make_order_hashable(order)
    )
    return freqs, power.reshape(*frame_coefficients.shape[:-1], len(freqs))


def _make_order_hashable(order: Order) -> Order:
    return tuple(order) if isinstance(order, list) else order


@partial(jax.jit, static_argnames=("scales", "stride", "order"))
def _compute_full_spectrograms(
    coefficients: jax.Array,
    signals: jax.Array,
    scales: WindowSizes,
    stride: int,
    order: Order | None,
) -> jax.Array:
    is_valid = jnp.isfinite(signals[:, ::stride])
    return compute_guided_frames(coefficients, signals, is_valid, 0, scales, stride, order)


def compute_guided_frames(
    coefficients: Float[Array, "rows frames order"],
    signals: Float[Array, "rows samples"],
    is_valid: jax.Array,
    first_sample: int,
    scales: WindowSizes,
    stride: int,
    order: Order | None,
    constants: SpectrumConstants = SpectrumConstants(),  # noqa: B008
) -> Float[Array, "rows frames freqs"]:
    """Return the densities of frames `stride` samples apart, from `first_sample`. Frames not `is_valid` are NaN.

    Only frames a whole number of hops apart exchange power. So each such polyphase component is
    computed separately, which keeps it in the CPU cache.
    """
    (row_count, frame_count), phase_count = is_valid.shape, scales.hop // stride
    hop_count = -(-frame_count // phase_count)
    half_segment = scales.half_window + split_coefficients(coefficients, order)[0].shape[-1]
    padding = [
        (0, 0),
        (
            half_segment,
            half_segment + (hop_count + 1) * scales.hop + first_sample - signals.shape[1],
        ),
    ]
    padded = jnp.pad(
        signals.astype(coefficients.dtype), np.maximum(padding, 0), constant_values=np.nan
    )

    def split_by_phase(values: jax.Array) -> jax.Array:
        frame_padding = [(0, 0), (0, hop_count * phase_count - frame_count)] + [(0, 0)] * (
            values.ndim - 2
        )
        split = jnp.pad(values, frame_padding).reshape(
            row_count, hop_count, phase_count, *values.shape[2:]
        )
        return split.swapaxes(1, 2).reshape(row_count * phase_count, hop_count, *values.shape[2:])

    def compute_component(component_inputs: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        component_index, coefficients, is_valid = component_inputs
        starts = (
            first_sample
            + component_index % phase_count * stride
            + scales.hop * jnp.arange(hop_count)
        )
        segments = jax.vmap(
            lambda start: jax.lax.dynamic_slice(
                padded, (component_index // phase_count, start), (1, 2 * half_segment + 1)
            )[0]
        )(starts)
        return _compute_component_power(coefficients, segments, is_valid, scales, order, constants)

    power = map_batch(
        compute_component,
        (
            jnp.arange(row_count * phase_count),
            split_by_phase(coefficients),
            split_by_phase(is_valid),
        ),
    )
    power = (
        power.reshape(row_count, phase_count, hop_count, -1)
        .swapaxes(1, 2)
        .reshape(row_count, hop_count * phase_count, -1)
    )
    return power[:, :frame_count]


def _compute_component_power(
    coefficients: jax.Array,
    segments: jax.Array,
    is_valid: jax.Array,
    scales: WindowSizes,
    order: Order | None,
    constants: SpectrumConstants,
) -> jax.Array:
    """Return one polyphase component's densities (frames, freqs): deconvolved, diffused and shock-filtered."""
    fs, fft_size = scales.fs, round(scales.fs / FREQUENCY_STEP)
    broadening = 2 * np.pi * constants.broadening / fs
    damping_time = (
        constants.damping_time * min(scales.window / (2 * DEFAULT_TIME_RESOLUTION), 1) ** 0.5
    )
    damping = jnp.exp(jnp.asarray(-1 / (damping_time * fs), coefficients.dtype))
    highpass_gain = 1 - 0.95 / (1 + (np.fft.rfftfreq(fft_size, 1 / fs) / _DRIFT_CUTOFF) ** 8)
    power, model_spectrum = deconvolve_periodogram(
        coefficients, segments, fft_size, order, broadening, damping, highpass_gain
    )
    power = power / fs + _POWER_FLOOR

    def count_bins(cycles: float) -> int:
        return min(max(round(cycles / scales.window / FREQUENCY_STEP), 1), fft_size // 2)

    for cycles, rate in zip(_FREQUENCY_DISTANCES, constants.frequency_rates, strict=True):
        contrast_penalty: Scalar = _MIN_CONTRAST_PENALTY
        if cycles == _FREQUENCY_DISTANCES[-1]:
            contrast_penalty = constants.frequency_contrast_penalty
            midpoints = (
                np.arange(power.shape[1] - count_bins(cycles)) * FREQUENCY_STEP * scales.window
                + cycles / 2
            )
            rate = rate / (1 + (constants.widest_step_cutoff / midpoints.astype(power.dtype)) ** 4)
        power = diffuse_across_frequency(
            power,
            model_spectrum,
            count_bins(cycles),
            rate,
            constants.frequency_edge_stopping,
            contrast_penalty,
        )
    for step in range(scales.steps):
        rate = constants.time_rates[min(step, len(constants.time_rates) - 1)]
        power = diffuse_across_time(
            power,
            is_valid,
            2**step,
            count_bins(1),
            rate,
            constants.time_edge_stopping,
            constants.time_contrast_penalty,
        )
    power = apply_shock_filter(power, is_valid, count_bins(1), constants.shock_contrast)
    return jnp.where(is_valid[:, None], _interpolate_to_grid(power, fs, fft_size), jnp.nan)


def _interpolate_to_grid(power: jax.Array, fs: float, fft_size: int) -> jax.Array:
    """Interpolate `power` linearly to the `FREQUENCY_STEP` grid. The FFT's bins lie on it only if `fs` is
    a multiple of the step.
    """
    positions = np.minimum(
        create_frequency_grid(fs / 2, FREQUENCY_STEP) * fft_size / fs, fft_size // 2
    )
    if np.allclose(positions, np.arange(len(positions))):
        return power[:, : len(positions)]
    lower_indices, fraction = positions.astype(int), (positions % 1).astype(power.dtype)
    return (
        power[:, lower_indices] * (1 - fraction)
        + power[:, np.ceil(positions).astype(int)] * fraction
    )
