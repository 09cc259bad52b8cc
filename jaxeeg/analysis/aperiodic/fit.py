"""Fits one channel's `DriftingSpectrum` by iterated smoothing, linearised along the previous round's path.

Each round also re-estimates when each track has a peak, and the states' process variances.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.analysis.aperiodic.model import DriftingSpectrum, compute_max_bandwidth
from jaxeeg.filters.presence import Presence
from jaxeeg.filters.smoother import smooth
from jaxeeg.spectral.aperiodic import LN10, compute_peak_similarity
from jaxeeg.tuning.volatility import Volatility


class FitConstants(NamedTuple):
    """Constants of the fit, chosen on simulated signals.

    Variances are per second. The `*_background` tuples hold those of the level, exponent and log knee,
    and the `*_peak` tuples those of a peak's height, frequency and log bandwidth.
    """

    rounds: int = 8
    # The probability per second that a peak of height 1 begins or ends.
    switching_rate: float = 2e-2
    jump_penalty: float = 2.5
    initial_jump: float = 5e-3
    min_jump: float = 1e-5
    initial_background: tuple[float, ...] = (7e-4, 7e-4, 1e-4)
    min_background: tuple[float, ...] = (3e-5, 1e-4, 1e-6)
    max_background: tuple[float, ...] = (10.0, 10.0, 0.01)
    initial_peak: tuple[float, ...] = (0.02, 0.01, 1e-4)
    max_peak: tuple[float, ...] = (0.3, 0.1, 1e-3)


_UNPENALISED_ROUNDS = 3  # initial rounds without `jump_penalty`
# An absent peak is also tested at no more than this height, so that its onset is detected.
_MAX_TEST_HEIGHT = 0.5
# A peak's minimum height is this fraction of its track's mean, clipped to this range. A lower one is absent.
_MIN_HEIGHT_FRACTION, _MIN_HEIGHT_RANGE = 0.4, (0.1, 0.6)
MAX_SIMILARITY = 0.6  # of two peaks that are distinct: at equal bandwidths, 1.4 SDs apart
# Between these heights, a track's switching rate is proportional to its height squared.
_SWITCHING_HEIGHTS = 0.5, 2.0
_MIN_ONSET_EVIDENCE = 2.0  # nats in three frames, above which the test at _MAX_TEST_HEIGHT is used
_OVERLAP_ODDS = 2.0  # log odds that a peak needs on another's flank, as their powers multiply there
_EXCLUDED_EVIDENCE = -100.0  # nats
MAX_POWER_RATIO = 20.0  # a periodogram is clipped to this multiple of its expected value
_MAX_UPDATES = (
    (0.5, 0.7, 0.5),
    (0.5, 1.5, 0.4),
)  # per round, of the aperiodic and the peak states; the model is nearly linear within them
_STORED_OUTPUTS = (
    "states",
    "covariances",
    "process_disturbances",
    "process_disturbance_covariances",
)


class SpectrumProblem(NamedTuple):
    """One channel's model, periodograms and initial path."""

    model: DriftingSpectrum
    powers: Any  # (frames, freqs), normalised to about 1
    gamma_shapes: Any  # (frames,): shape parameters of the gamma noise, and 0 where bad
    path: Any  # (frames, states)
    present: Any  # (frames, tracks)
    is_valid_track: Any  # (tracks,): False for padding


class SpectrumFit(NamedTuple):
    """The estimated aperiodic component and peaks at each frame."""

    background: Any  # (frames, 2 or 3): offset, exponent, and the log of any knee
    variances: Any  # of `background`
    peaks: Any  # (frames, tracks, 3)
    present: Any  # (frames, tracks)
    evidence: Any  # (frames, tracks), in nats


def fit_spectrum(constants: FitConstants, problem: SpectrumProblem) -> SpectrumFit:
    """Fit one channel in `constants.rounds` rounds of smoothing and re-estimation."""
    model, background_count = problem.model, problem.model.background_state_count
    track_count, time_step = len(model.mean_peaks), model.time_step

    def expand_to_states(background: Any, peak: Any) -> jax.Array:
        return jnp.concatenate(
            [jnp.array(background)[:background_count], jnp.tile(jnp.array(peak), track_count)]
        )

    min_variances = time_step * expand_to_states(constants.min_background, (1e-6,) * 3)
    max_variances = time_step * expand_to_states(constants.max_background, constants.max_peak)
    max_updates = expand_to_states(*_MAX_UPDATES)

    def run_round(round_index: jax.Array, carry: Any) -> Any:
        path, present, volatility = carry[:3]
        present, _, ratios = _update_presence(problem, path, present, constants, seek_faint=True)
        is_continuing = jnp.pad(present[:-1], [(1, 0), (0, 0)]) & present
        presence_codes = present.astype(path.dtype) + is_continuing
        inputs = jnp.column_stack(
            [
                volatility.compute_variances(),
                presence_codes,
                jnp.maximum(problem.gamma_shapes, 1e-9),
            ]
        )
        powers = problem.powers * jnp.minimum(MAX_POWER_RATIO / ratios, 1)
        smoothed = smooth(model, powers, inputs=inputs, path=path, store=_STORED_OUTPUTS)

        proposed = jax.vmap(partial(_clip_state, model))(smoothed.states)
        path += jnp.clip(proposed - path, -max_updates, max_updates)
        base, weights, jumps = volatility.reestimate(
            smoothed.process_disturbances,
            jnp.diagonal(smoothed.process_disturbance_covariances, 0, 1, 2),
            jax.vmap(model.get_random_walk_mask)(presence_codes),
            jnp.where(round_index < _UNPENALISED_ROUNDS, 1, constants.jump_penalty),
        )
        jumps = jnp.clip(jumps, constants.min_jump * time_step, 10)
        volatility = Volatility(jnp.clip(base, min_variances, max_variances), weights, jumps)
        return (
            path,
            present,
            volatility,
            smoothed.covariances[:, :background_count, :background_count],
        )

    initial_volatility = Volatility(
        time_step * expand_to_states(constants.initial_background, constants.initial_peak),
        expand_to_states((0.5, 0.5, 0.0), (0.0,) * 3),
        jnp.full_like(problem.gamma_shapes, constants.initial_jump * time_step),
    )
    covariances = jnp.zeros((len(problem.path), background_count, background_count))
    path, present, _, covariances = lax.fori_loop(
        0,
        constants.rounds,
        run_round,
        (problem.path, problem.present, initial_volatility, covariances),
    )
    # The last pass may have moved two tracks onto one peak, whose power they would then multiply.
    present, evidence, _ = _update_presence(problem, path, present, constants, seek_faint=False)

    def convert_level_to_offset(state: jax.Array) -> jax.Array:
        return state.at[0].set(model.compute_background_parameters(state)[0])

    jacobians = jax.vmap(jax.jacfwd(convert_level_to_offset))(path[:, :background_count])
    variances = ((jacobians[..., None] * covariances[:, None]).sum(axis=2) * jacobians).sum(axis=2)
    peaks = jax.vmap(model.compute_peak_parameters)(path)
    return SpectrumFit(
        jax.vmap(convert_level_to_offset)(path[:, :background_count]),
        variances,
        peaks,
        present,
        evidence,
    )


def _update_presence(
    problem: SpectrumProblem,
    path: jax.Array,
    present: jax.Array,
    constants: FitConstants,
    seek_faint: bool,
) -> tuple[jax.Array, ...]:
    """Return the presence mask and its evidence, each (frames, tracks), and the ratios of observed to
    expected power.

    Tracks are updated sequentially, so that two never acquire the same peak at once. Of two tracks with
    similar peaks only the earlier, which had more evidence in the search, is present.
    """
    model = problem.model
    peaks, parameters = (
        jax.vmap(model.compute_log_peaks)(path),
        jax.vmap(model.compute_peak_parameters)(path),
    )
    factors, track_indices = jnp.exp(LN10 * peaks), jnp.arange(len(model.mean_peaks))
    excess = problem.powers * jnp.exp(-LN10 * jax.vmap(model.compute_log_aperiodic)(path))
    # Absence yields little evidence per frame, so a tall peak, whose presence is certain, switches more readily.
    rates = constants.switching_rate * jnp.clip(model.mean_peaks[:, 0], *_SWITCHING_HEIGHTS) ** 2

    def remove_peaks(included: jax.Array) -> jax.Array:
        return excess / math.prod(jnp.where(included[..., None], factors, 1).swapaxes(0, 1))

    def update_track(present: jax.Array, index: jax.Array) -> Any:
        track_parameters = parameters[:, index, None]
        similarities = compute_peak_similarity(track_parameters[..., 1:], parameters[..., 1:])
        is_similar = similarities > MAX_SIMILARITY
        ratios_without_peak = remove_peaks(present & ~(is_similar & (track_indices >= index)))

        def compute_evidence(log_factor: jax.Array, factor: jax.Array) -> jax.Array:
            gains = (
                jnp.minimum(ratios_without_peak / factor, MAX_POWER_RATIO) * (factor - 1)
                - log_factor
            )
            return problem.gamma_shapes * jnp.nansum(gains, axis=1)

        evidence = compute_evidence(LN10 * peaks[:, index], factors[:, index])
        if seek_faint:  # only where it fits: its weak evidence of absence would bridge gaps
            log_faint = (
                LN10 * peaks[:, index] * jnp.minimum(_MAX_TEST_HEIGHT / track_parameters[..., 0], 1)
            )
            faint = compute_evidence(log_faint, jnp.exp(log_faint))
            is_rising = ~present[:, index] & (
                jnp.pad(faint, 1)[:-2] + faint + jnp.pad(faint, 1)[2:] > _MIN_ONSET_EVIDENCE
            )
            evidence = jnp.where(is_rising, jnp.maximum(faint, evidence), evidence)
        is_duplicate = (present & is_similar & (track_indices < index)).any(axis=1)
        chain = Presence(jnp.minimum(rates[index] * model.time_step, 0.2))
        log_odds = smooth(chain, jnp.where(is_duplicate, _EXCLUDED_EVIDENCE, evidence)).log_odds
        overlaps = (present & (similarities > MAX_SIMILARITY / 2) & (track_indices != index)).any(
            axis=1
        )
        is_present = problem.is_valid_track[index] & (log_odds > _OVERLAP_ODDS * overlaps)
        return present.at[:, index].set(is_present), evidence

    present, evidence = lax.scan(update_track, present, track_indices)
    return present, evidence.T, remove_peaks(present)


def _clip_state(model: DriftingSpectrum, state: jax.Array) -> jax.Array:
    """Clip `state` to its valid range.

    A peak stays above the aperiodic component and inside the frequency range. Its bandwidth is bounded
    so that it models neither a spectral line nor the slope.
    """
    (low, high), mean_peaks, background_count, spacing = (
        model.frequency_range,
        model.mean_peaks,
        model.background_state_count,
        model.spacing,
    )
    lowest = -jnp.inf, 0.1 if model.with_knee else -6, jnp.log(low / 10)
    background = jnp.clip(
        state[:background_count],
        jnp.array(lowest[:background_count]),
        jnp.array((jnp.inf, 10, jnp.log(high))[:background_count]),
    )
    height, frequency, bandwidth = model.compute_peak_parameters(state).T
    min_height = jnp.clip(_MIN_HEIGHT_FRACTION * mean_peaks[:, 0], *_MIN_HEIGHT_RANGE)
    frequency = jnp.clip(frequency, low + spacing, high - spacing)
    bandwidth = jnp.clip(
        bandwidth, 1.1 * spacing, jnp.minimum(compute_max_bandwidth(frequency, low, high), 12)
    )
    peak_states = (
        jnp.maximum(height, min_height) - mean_peaks[:, 0],
        frequency - mean_peaks[:, 1],
        jnp.log(bandwidth / mean_peaks[:, 2]),
    )
    return jnp.concatenate([background, jnp.column_stack(peak_states).ravel()])
