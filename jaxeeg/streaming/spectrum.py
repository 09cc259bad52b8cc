"""Streaming band power, tracked pole, centre frequency and alpha episodes."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.analysis.alpha import detect as alpha
from jaxeeg.analysis.alpha.options import DEFAULT_SHARE
from jaxeeg.analysis.spectrum.adaptation import tune_adaptation
from jaxeeg.analysis.spectrum.bands import compute_required_fmax, resolve_bands
from jaxeeg.analysis.spectrum.methods import (
    METHODS,
    create_robust_kalman,
    estimate_error_scale,
    validate_predictor,
)
from jaxeeg.analysis.spectrum.model import (
    ModelledSettings,
    compute_default_order,
    compute_model_rate,
    get_stored_values,
)
from jaxeeg.analysis.spectrum.options import DEFAULT_FMAX, TOLERANCE
from jaxeeg.analysis.spindles.pole import RLSPole, create_pole_filter
from jaxeeg.analysis.waves.tracker import WaveTracker, create_wave_tracker
from jaxeeg.core.base import Filter, static
from jaxeeg.core.driver import step_filter
from jaxeeg.core.protocol import Pytree, get_optional_method
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.filters.fixed_lag import FixedLagSmoother
from jaxeeg.filters.predictor import Order, Predictor, split_order
from jaxeeg.preprocessing.resampling import PASSBAND
from jaxeeg.results.settings import convert_settings_errors
from jaxeeg.spectral.guided import (
    DEFAULT_TIME_RESOLUTION,
    FREQUENCY_STEP,
    SpectrumConstants,
    WindowSizes,
    compute_guided_frames,
)
from jaxeeg.spectral.spectrum import band_power, create_frequency_grid, peak_frequency
from jaxeeg.streaming.branch import SIGNAL_SCALE, Branch, Record, Stateful, create_event_record
from jaxeeg.streaming.episodes import Episode, EpisodeDetector

_INITIAL_PROCESS_NOISE = 5e-5  # σw², until calibration ends
_CALIBRATION_SECONDS = 10.0
_SHIFTER_DELAY = 0.25  # seconds
# Windows that extend past the newest sample are noisier and create false edges: average more, and do not steepen.
_LIVE_CONSTANTS = SpectrumConstants(time_rates=(0.28, 0.11, 0.2), shock_contrast=np.inf)
_ALPHA_DELAY_HOPS = 2  # the newest frames are too noisy to detect episodes in


class _Outputs(NamedTuple):
    coefficients: jax.Array
    poles: jax.Array
    frequencies: jax.Array


class _Coefficients(NamedTuple):
    coefficients: jax.Array


class _CustomFilter(Filter):
    """Runs the caller's filter on the signal in µV, and outputs its coefficients `delay` samples late."""

    filter: Any
    size: int = static()
    delay: int = static()

    bridges_gaps: ClassVar[bool] = True

    @classmethod
    def from_predictor(cls, filter: Predictor, lag: int) -> "_CustomFilter":
        """Wrap `filter` in a fixed-lag smoother if it supports one, and else delay its coefficients by
        `lag` samples.
        """
        size = sum(split_order(filter.order))
        if get_optional_method(filter, "lagged"):
            return cls(FixedLagSmoother(filter, lag), size, 0)
        return cls(filter, size, lag)

    def init(self, sample: jax.Array) -> Any:
        return self.filter.init(sample), jnp.zeros((self.delay, self.size), sample.dtype)

    def step(self, state: Pytree, sample: jax.Array) -> tuple[Any, _Coefficients]:
        next_state, outputs = step_filter(self.filter, state[0], SIGNAL_SCALE * sample)
        delay_line = jnp.concatenate([state[1], outputs["coefficients"][None]])
        return (next_state, delay_line[1:]), _Coefficients(delay_line[0])


class _CombinedTrackers(Filter):
    """The smoother and the pole and wave trackers as one filter, so that a block needs only one compiled call."""

    smoother: Filter
    pole: RLSPole
    wave: WaveTracker

    bridges_gaps: ClassVar[bool] = True

    def init(self, sample: jax.Array) -> Any:
        return [part.init(sample) for part in (self.smoother, self.pole, self.wave)]

    def step(self, state: Pytree, sample: jax.Array) -> tuple[Any, _Outputs]:
        parts = zip((self.smoother, self.pole, self.wave), state, strict=True)
        states, outputs = zip(
            *(part.step(part_state, sample) for part, part_state in parts), strict=True
        )
        return list(states), _Outputs(*(output[0] for output in outputs))


class LiveSpectrum:
    def __init__(
        self,
        fs: float,
        channels: list[str],
        lag: float,
        spectrum: ModelledSettings,
        alpha_settings: alpha.AlphaSettings,
        bands: object = None,
        method: object = None,
    ) -> None:
        """`spectrum` and `alpha_settings` are stored settings of `analyze` and `alpha`, or empty. `lag` is
        in seconds.
        """
        options = spectrum.get("options", {})
        method = options.get("method") if method is None else method
        if method in ("rls", "lms", "nlms"):
            raise InputError(
                f"a stream needs {format_option_name('settings')} tuned for the smoother or the Kalman filter, or "
                f"a filter itself as {format_option_name('method')}, not the method {method!r}"
            )
        self.custom_predictor = (
            None if method in (None, "smoother", "kalman") else validate_predictor(method)
        )
        model = None if self.custom_predictor else spectrum.get("model")
        bands = bands or options.get("bands")
        requested_fmax = options.get("fmax") or max(DEFAULT_FMAX, compute_required_fmax(bands))
        self.branch, self.channels = (
            Branch(fs, compute_model_rate(requested_fmax), len(channels)),
            channels,
        )
        rate = self.branch.fs
        self.fmax = min(requested_fmax, PASSBAND * rate * 1.03) // 0.25 * 0.25
        if self.fmax < 16:
            raise InputError(
                f"a rate of {fs:g} Hz, or an fmax of {requested_fmax:g} Hz, is too low for a stream, "
                "whose spectrum must reach 16 Hz"
            )
        self.bands = resolve_bands(self.fmax, bands)
        self.stride, self.lag = round(rate / 10), round(lag * rate)
        self.scales = WindowSizes.from_resolution(
            rate, options.get("time_resolution") or DEFAULT_TIME_RESOLUTION, self.stride
        )
        with convert_settings_errors():
            self.kalman = create_robust_kalman(
                split_order(
                    self.custom_predictor.order
                    if self.custom_predictor
                    else model["order"]
                    if model
                    else compute_default_order(rate)
                ),
                rate,
            )
        process_noises = (
            get_stored_values(model, channels, rate, METHODS["smoother"], self.kalman)
            if model
            else np.full(len(channels), _INITIAL_PROCESS_NOISE)
        )
        self.state: Any = {"process_noise": process_noises}
        self.calibration = (
            0 if model or self.custom_predictor else round(_CALIBRATION_SECONDS * rate)
        )
        self.history_length = (
            self.scales.half_window
            + self.kalman.size
            + self.scales.diffusion_half_width
            + self.lag
            + 1
        )
        self.branch.init_filter(
            self._create_filter(), _Outputs._fields, max(self.history_length, self.calibration)
        )

        self.has_absolute_threshold = bool(alpha_settings.get("options", {}).get("threshold"))
        threshold = alpha_settings.get("limit", DEFAULT_SHARE)
        self.alpha = EpisodeDetector(
            len(channels), threshold, threshold, alpha.MIN_EPISODE_DURATION * rate / self.stride, 3
        )
        self.measure_names = [
            *self.bands,
            "alpha_peak",
            "pole_frequency",
            "pole_modulus",
            "centre_frequency",
        ]
        # Compile before the first samples arrive.
        self._measure_frame(
            np.zeros((len(channels), self.kalman.size)), self.branch.state["signal"]
        )
        if self.calibration:
            self._tune_process_noise(
                np.random.default_rng(0).standard_normal(self.branch.state["signal"].shape),
                is_warm_up=True,
            )

    def push(self, values: np.ndarray, bad: np.ndarray) -> Iterator[Record]:
        """Dispatch the filters on `values` (channels, samples), and return an iterator of the resulting records."""
        signal, calibration_remaining = (
            self.branch.resampler.push(values, bad),
            self.calibration - self.branch.state["count"],
        )
        frames = []
        if 0 < calibration_remaining <= signal.shape[1]:
            calibration_signal, signal = (
                signal[:, :calibration_remaining],
                signal[:, calibration_remaining:],
            )
            frames.append(
                self.branch.filter_frames(
                    calibration_signal, calibration_signal, self.stride, self.lag
                )
            )
            self.state["process_noise"] = self._tune_process_noise(self.branch.state["signal"])
            self.apply_process_noise()
        return self._generate_records(
            itertools.chain(
                *frames, self.branch.filter_frames(signal, signal, self.stride, self.lag)
            )
        )

    def finish(self) -> list[Record]:
        return list(map(self._create_episode_record, self.alpha.finish()))

    def get_stateful_parts(self) -> dict[str, Stateful]:
        return self.branch.get_stateful_parts() | {"alpha": self.alpha, "tuning": self}

    def apply_process_noise(self) -> None:
        """Rebuild the filter with the process noise in `state`."""
        self.branch.stepper.set_filter(self._create_filter())

    def _create_filter(self) -> _CombinedTrackers:
        rate = self.branch.fs
        smoother: Filter = (
            _CustomFilter.from_predictor(self.custom_predictor, self.lag)
            if self.custom_predictor
            else FixedLagSmoother(
                self.kalman.replace(process_noise=self.state["process_noise"]), self.lag
            )
        )
        return _CombinedTrackers(
            smoother, create_pole_filter(10 / rate), create_wave_tracker(rate, delay=_SHIFTER_DELAY)
        )

    def _tune_process_noise(self, signals: np.ndarray, is_warm_up: bool = False) -> np.ndarray:
        """Tune each channel's process noise as `analyze` does for a long recording. A mostly bad channel
        keeps its value.
        """
        is_usable = np.isfinite(signals[:, -self.calibration :]).mean(axis=1) > 0.5
        samples = np.where(
            is_usable[:, None], signals, np.random.default_rng(0).standard_normal(signals.shape[1])
        )
        samples = np.c_[np.full(len(samples), np.nan), samples][: 8 if is_warm_up else None]
        scales, variances = np.array(
            [estimate_error_scale(sample, self.kalman.size) for sample in samples]
        ).T
        process_noises = tune_adaptation(
            METHODS["smoother"], self.kalman, samples / scales[:, None], variances, TOLERANCE
        ).chosen
        return (
            process_noises
            if is_warm_up
            else np.where(is_usable, process_noises, self.state["process_noise"])
        )

    def _measure_frame(self, coefficients: np.ndarray, recent: np.ndarray) -> np.ndarray:
        inputs = (
            array.astype(np.float32)
            for array in (coefficients, recent[:, -self.history_length :] / SIGNAL_SCALE)
        )
        return np.asarray(
            _compute_measures(
                *inputs, self.lag, self.scales, self.kalman.order, tuple(self.bands.values())
            ),
            float,
        )

    def _generate_records(self, frames: Any) -> Iterator[Record]:
        rate = self.branch.fs
        for frame, recent, (coefficients, poles, centres) in frames:
            measured = self._measure_frame(coefficients, recent)
            table = np.c_[
                measured[:, :-3],
                np.angle(poles) * rate / (2 * np.pi),
                np.abs(poles),
                np.maximum(centres * rate, 0),
            ]
            time, arrival_time = (
                round(frame * self.stride / rate, 4),
                self.branch.get_arrival_time(frame * self.stride + self.lag),
            )
            yield from [
                {
                    "type": "bands",
                    "time": time,
                    "channel": name,
                    **dict(zip(self.measure_names, row, strict=True)),
                    "known": arrival_time,
                }
                for name, row in zip(
                    self.channels, np.ma.masked_invalid(table).tolist(), strict=True
                )
            ]
            alpha_measures = measured[:, -3:]
            ended = self.alpha.push(
                frame - _ALPHA_DELAY_HOPS * self.scales.hop // self.stride,
                alpha_measures[:, 1 if self.has_absolute_threshold else 2],
                alpha_measures,
            )
            yield from [
                self._create_episode_record(episode) | {"known": arrival_time} for episode in ended
            ]

    def _create_episode_record(self, episode: Episode) -> Record:
        step, measures = (
            self.stride / self.branch.fs,
            dict(zip(("frequency", "power", "share"), episode.means.tolist(), strict=True)),
        )
        return create_event_record(
            "alpha",
            self.channels[episode.channel],
            episode.first * step,
            (episode.stop - episode.first) * step,
            **measures,
        )


@partial(jax.jit, static_argnames=("lag", "scales", "order", "bands"))
def _compute_measures(
    coefficients: jax.Array,
    recent: jax.Array,
    lag: int,
    scales: WindowSizes,
    order: Order,
    bands: tuple[tuple[float, float], ...],
) -> jax.Array:
    """Return the measures of one frame, with shape (channels, bands + 4).

    The first columns are each band's power and the alpha peak frequency, `lag` samples before the end.
    The last three are from `_ALPHA_DELAY_HOPS` earlier: alpha's peak frequency, its power, and its
    locally averaged fraction of the total power.

    This is the offline estimate with future samples missing. Neighbouring frames use this frame's model.
    """
    first, centre_index = (
        recent.shape[1] - 1 - lag - scales.diffusion_half_width,
        scales.diffusion_half_width // scales.hop,
    )
    is_finite = jnp.isfinite(recent[:, first :: scales.hop])[:, : 2 * centre_index + 1]
    models = jnp.repeat(coefficients[:, None], is_finite.shape[1], axis=1)
    spectrograms = SIGNAL_SCALE**2 * compute_guided_frames(
        models, recent, is_finite, first, scales, scales.hop, order, _LIVE_CONSTANTS
    )
    freqs, alpha_index = (
        create_frequency_grid(scales.fs / 2, FREQUENCY_STEP),
        centre_index - _ALPHA_DELAY_HOPS,
    )
    powers = [band_power(spectrograms[:, centre_index], freqs, band) for band in bands]
    peaks = peak_frequency(spectrograms[:, [centre_index, alpha_index]], freqs, alpha.ALPHA).T
    alpha_power, total_power = (
        spectrograms @ alpha.compute_alpha_weights(freqs).astype(spectrograms.dtype)
    ).T
    neighbours = slice(alpha_index - _ALPHA_DELAY_HOPS, centre_index + 1)
    alpha_fraction = jnp.minimum(
        jnp.nanmean((alpha_power / total_power)[neighbours], axis=0),
        alpha_power[alpha_index]
        / (alpha.LEAKAGE_FRACTION * jnp.nanmax(alpha_power[neighbours], axis=0)),
    )
    return jnp.stack(
        [
            *powers,
            *peaks,
            alpha_power[alpha_index],
            jnp.where(is_finite[:, alpha_index], alpha_fraction, jnp.nan),
        ],
        1,
    )
