"""The spectrum as the state of a non-linear model, which periodograms observe with gamma noise.

The state starts with the aperiodic component's level at a middle frequency, its exponent, and
optionally the log of its knee. Then come the height, frequency and log bandwidth of each track of
peaks, as deviations from that track's mean peak. All are random walks. The aperiodic curvature and the
noise floor are constants. While a track's peak is absent, its states are unobserved and decay to 0.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import real, static
from jaxeeg.filters.statespace.base import Model
from jaxeeg.filters.statespace.nonlinear import Nonlinear
from jaxeeg.spectral.aperiodic import (
    LN10,
    compute_local_exponent,
    compute_log_peak,
    compute_log_power_law,
)

PEAK_STDS = np.array([0.6, 1.5, 0.35])  # of a new peak's states
_BACKGROUND_STDS = np.array([10.0, 10.0, 1.0])
_DECAY_SECONDS = 2.0  # time constant of an absent peak's states


class DriftingSpectrum(Model):
    """The state-space model. Its inputs are the process variances, each track's presence code, and the
    gamma shape.
    """

    freqs: jax.Array = real(tuned=False, axes=1)
    pivot: jax.Array = real(tuned=False)  # the middle frequency
    frequency_range: jax.Array = real(tuned=False, axes=1)  # as fitted, in Hz
    initial_background: jax.Array = real(tuned=False, axes=1)
    # (tracks, 3): height, frequency and bandwidth
    mean_peaks: jax.Array = real(tuned=False, axes=2)
    spacing: jax.Array = real(tuned=False)  # of the frequencies
    time_step: jax.Array = real(tuned=False)  # seconds
    curvature: jax.Array = real(tuned=False, axes=1)  # log₁₀, added to the power law
    noise_floor: jax.Array = real(tuned=False)  # a density
    with_knee: bool = static(False)

    stored: ClassVar[tuple[str, ...]] = ("states",)

    @property
    def background_state_count(self) -> int:
        """The number of states of the aperiodic component."""
        return 2 + self.with_knee

    def compute_background_parameters(
        self, state: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """Return the offset, the exponent, and the knee in Hz or None."""
        knee = jnp.exp(state[2]) if self.with_knee else None
        return state[0] - compute_log_power_law(self.pivot, 0.0, state[1], knee), state[1], knee

    def compute_peak_parameters(self, state: jax.Array) -> jax.Array:
        """Return each track's height, frequency and bandwidth, as (tracks, 3)."""
        return _convert_peak_states(
            self.mean_peaks, state[self.background_state_count :].reshape(-1, 3)
        )

    def compute_log_aperiodic(self, state: jax.Array) -> jax.Array:
        """Return log₁₀ of the aperiodic component's expected periodogram, as (freqs,).

        The taper smooths the spectrum of the differenced signal, f^(2 − exponent), which biases it
        upwards where it is convex.
        """
        offset, exponent, knee = self.compute_background_parameters(state)
        slope = compute_local_exponent(self.freqs, exponent, knee)
        taper_bias = (slope - 1) * (slope - 2) * (self.spacing / self.freqs) ** 2 / 6 / LN10
        log_power_law = (
            compute_log_power_law(self.freqs, offset, exponent, knee) + taper_bias + self.curvature
        )
        return jnp.log(jnp.exp(LN10 * log_power_law) + self.noise_floor) / LN10

    def compute_log_peaks(self, state: jax.Array) -> jax.Array:
        """Return what each track's peak adds to log₁₀ of the periodogram if it is present, as (tracks, freqs)."""
        return jnp.asarray(
            compute_log_peak(self.freqs, *self.compute_peak_parameters(state).T[..., None])
        )

    def compute_log_expected(self, state: jax.Array, present: jax.Array) -> jax.Array:
        """Return log₁₀ of the expected periodogram with the `present` tracks' peaks, as (freqs,)."""
        return jnp.asarray(_compute_log_expected(self, present.astype(state.dtype), state))

    def matrices(self, inputs: jax.Array) -> Nonlinear:  # type: ignore[override]
        stds = np.r_[
            _BACKGROUND_STDS[: self.background_state_count],
            np.tile(PEAK_STDS, len(self.mean_peaks)),
        ]
        variances, present, gamma_shape = inputs[: len(stds)], inputs[len(stds) : -1], inputs[-1]
        decay_factors = jnp.where(
            self.get_random_walk_mask(present), 1, jnp.exp(-self.time_step / _DECAY_SECONDS)
        )
        return Nonlinear(
            transition=decay_factors,
            observation=lambda state: jnp.exp(LN10 * self.compute_log_expected(state, present > 0)),
            process_noise=jnp.where(
                decay_factors == 1, variances, stds**2 * (1 - decay_factors**2)
            ),
            observation_noise=("gamma", gamma_shape),
            initial_state=jnp.pad(self.initial_background, (0, self.mean_peaks.size)),
            initial_covariance=stds**2,
        )

    def get_random_walk_mask(self, present: jax.Array) -> jax.Array:
        """Return the mask of states that take a random step. `present` is 1 at a peak's first frame, and 2
        afterwards.
        """
        return jnp.concatenate(
            [jnp.ones(self.background_state_count, bool), jnp.repeat(present > 1, 3)]
        )


def compute_max_bandwidth(frequency: Any, fmin: Any, fmax: Any) -> Any:
    """Return the largest bandwidth in Hz at which a peak falls to a third by `fmin`, and starts to fall by `fmax`.

    A wider peak could replace the aperiodic slope, as it would during each blink.
    """
    lower_end_limit, upper_end_limit = (frequency - fmin) * 1.35, (fmax - frequency) * 2
    return (lower_end_limit + upper_end_limit - abs(lower_end_limit - upper_end_limit)) / 2


def _convert_peak_states(mean_peaks: jax.Array, peak_states: jax.Array) -> jax.Array:
    """Convert states to height, frequency and bandwidth. The first two are differences, and the last is a
    log ratio.
    """
    return jnp.where(np.arange(3) < 2, mean_peaks + peak_states, mean_peaks * jnp.exp(peak_states))


@jax.custom_jvp
def _compute_log_expected(
    model: DriftingSpectrum, present: jax.Array, state: jax.Array
) -> jax.Array:
    return model.compute_log_aperiodic(state) + sum(
        present[:, None] * model.compute_log_peaks(state)
    )


@_compute_log_expected.defjvp
def _compute_log_expected_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Differentiate with respect to the state only.

    Each peak depends on three states, whereas autodiff would differentiate each peak with respect to
    all states.
    """
    model, present, state = primals
    peaks, (height, frequency, bandwidth) = (
        model.compute_log_peaks(state),
        model.compute_peak_parameters(state).T[..., None],
    )
    peaks, distances = present[:, None] * peaks, 2 * (model.freqs - frequency) / bandwidth
    distances, (height_axis, frequency_axis, bandwidth_axis) = (
        distances[:, None],
        np.eye(3, dtype=state.dtype)[..., None],
    )
    jacobian = height_axis / height[:, None] + distances * (
        frequency_axis * 2 / bandwidth[:, None] + distances * bandwidth_axis
    )
    jacobian = (peaks[:, None] * jacobian).reshape(-1, len(model.freqs))
    log_aperiodic, aperiodic_tangent = jax.jvp(
        model.compute_log_aperiodic, (state,), (tangents[2],)
    )
    return log_aperiodic + sum(peaks), aperiodic_tangent + tangents[2][
        model.background_state_count :
    ] @ jacobian
