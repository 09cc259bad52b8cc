"""The motion trackers, each tuned on its one-step prediction errors."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import Scalar, list_hyperparameters, positive, real
from jaxeeg.core.driver import run
from jaxeeg.filters.gate import Gate
from jaxeeg.filters.informed import InformedKalman
from jaxeeg.filters.smoother import smooth
from jaxeeg.filters.statespace.base import Model
from jaxeeg.filters.statespace.model import StateSpace
from jaxeeg.filters.switching import Switching
from jaxeeg.runtime.context import report_progress
from jaxeeg.tuning.fit import Tuning
from jaxeeg.tuning.losses import prediction_loss
from jaxeeg.tuning.tune import tune

SKIP = 10  # frames
_TUNING_FRAMES = slice(0, 30_000)
_TYPICAL_STEP_COUNT = 40  # of a fit; the progress bar is then two thirds through its part
_GATE_FIELDS = ("alpha.threshold", "alpha.hold", "alpha.floor", "alpha.surprise_level")
_INITIAL_VARIANCE = 1e6  # of position and velocity


class Motion(NamedTuple):
    """The frames, scaled so that the sensor noise and the median frame interval are 1."""

    positions: np.ndarray  # (frames, axes)
    intervals: np.ndarray
    score: np.ndarray  # about 0 at rest and 1 around a movement; NaN is no cue
    fs: float
    smooth: bool


class FilteredPath(NamedTuple):
    positions: np.ndarray
    errors: np.ndarray  # one step ahead
    alpha: np.ndarray
    tuned: dict[str, float]
    losses: np.ndarray


class RestModel(Model):
    """The velocity decays and the position drifts. The input is the frame interval."""

    drift: Scalar = positive(1e-5)
    braking: Scalar = real(0.3, low=0.02, high=10)  # the velocity's rate of decay, per frame

    def matrices(self, inputs: jax.Array) -> StateSpace:
        decay = -jnp.expm1(-self.braking * inputs[0])
        transition = [[1, decay / self.braking], [0, 1 - decay]]
        noise = jnp.stack([self.drift * inputs[0], 0])
        return StateSpace(transition, [[1, 0]], noise, initial_covariance=_INITIAL_VARIANCE)


class MovementModel(Model):
    """The velocity is a random walk. The first input is the frame interval, and any others multiply the noise."""

    noise: Scalar = positive(1e-2)

    def matrices(self, inputs: jax.Array) -> StateSpace:
        step = inputs[0]
        noise = self.noise * inputs.prod() * jnp.array([[step**2 / 3, step / 2], [step / 2, 1]])
        return StateSpace(
            [[1, step], [0, 1]], [[1, 0]], noise, initial_covariance=_INITIAL_VARIANCE
        )


def fit_constant(motion: Motion) -> FilteredPath:
    """Tune and run the ordinary Kalman filter. Its errors depend only on Q / R, so R is fixed at 1."""
    start = _create_constant_velocity(motion, fast_noise=1e-2)
    tuned = _tune_with_progress(start, motion, (0, 0.3), fields=["fast_noise"])
    values = {"constant_noise": float(tuned.filter.fast_noise)}
    return _run_informed(tuned.filter, motion, values, tuned.losses)


def fit_informed(motion: Motion, baseline: FilteredPath, update: str) -> FilteredPath:
    """Tune and run the cue-informed Kalman filter. It uses the constant noise of `baseline` unless it has
    a lower loss.
    """
    constant_noise, data, fs = (
        baseline.tuned["constant_noise"],
        motion.positions[_TUNING_FRAMES],
        motion.fs,
    )
    gate = Gate(motion.score[_TUNING_FRAMES], surprise_level=2.5)
    starts = [
        _create_constant_velocity(
            motion,
            fast_noise=fast_factor * constant_noise,
            slow_noise=1e-5 * constant_noise,
            alpha=gate.replace(hold=hold * fs, threshold=level),
            update=update,
        )
        for fast_factor in (2, 10)
        for hold, level in ((0.05, 0.5), (0.5, 0.5), (2, 0.5), (0.5, 1.5))
    ]
    losses = np.nan_to_num(
        [prediction_loss(candidate, data, skip=SKIP) for candidate in starts], nan=np.inf
    )
    fields = ("fast_noise", "slow_noise", *_GATE_FIELDS)
    tuned = _tune_with_progress(starts[losses.argmin()], motion, (0.3, 1), fields=fields)
    filter = tuned.filter.replace(alpha=tuned.filter.alpha.replace(score=motion.score))
    if not tuned.loss < baseline.losses[-1]:
        filter = filter.replace(fast_noise=constant_noise, slow_noise=constant_noise)
    values = {
        leaf.name: float(leaf.value)
        for leaf in list_hyperparameters(filter)
        if not np.ndim(leaf.value)
    }
    return _run_informed(filter, motion, values, tuned.losses)


def fit_switching(motion: Motion, baseline: FilteredPath) -> FilteredPath:
    """Fit a switching model of rest and movement by likelihood, and run it. Its α is the probability of movement."""
    exit_probabilities = np.minimum(np.array([0.2, 1]) / motion.fs, 0.2)
    start = Switching(
        [RestModel(), MovementModel(3 * baseline.tuned["constant_noise"])],
        transitions=[
            [1 - exit_probabilities[0], exit_probabilities[0]],
            [exit_probabilities[1], 1 - exit_probabilities[1]],
        ],
        score=motion.score[_TUNING_FRAMES],
        coordinates=motion.positions.shape[1],
    )
    tuned = _tune_with_progress(start, motion, (0.3, 1), inputs=motion.intervals[_TUNING_FRAMES])
    filter = tuned.filter.replace(score=motion.score)
    track = (smooth if motion.smooth else run)(filter, motion.positions, inputs=motion.intervals)
    resting, moving = cast(tuple[RestModel, MovementModel], filter.models)
    values = {
        "rest_drift": resting.drift,
        "rest_braking": resting.braking,
        "movement_noise": moving.noise,
        "start_probability": filter.transitions[0, 1],
        "stop_probability": filter.transitions[1, 0],
    }
    if np.nan_to_num(motion.score).any():
        values["start_sensitivity"] = filter.sensitivity[0, 1]
        values["stop_sensitivity"] = filter.sensitivity[1, 0]
    return FilteredPath(
        np.asarray(track.estimates),
        np.asarray(track.errors),
        np.asarray(track.probabilities[:, 1]),
        {name: float(value) for name, value in values.items()},
        np.asarray(tuned.losses),
    )


def _tune_with_progress[F](
    start: F, motion: Motion, progress_range: tuple[float, float], **options: Any
) -> Tuning[F]:
    """Tune `start`, and report progress within `progress_range` of the progress bar."""

    def report_step(step: int, _: float) -> None:
        remaining = np.exp(-step / _TYPICAL_STEP_COUNT)
        report_progress(
            "Tuning", float(remaining * progress_range[0] + (1 - remaining) * progress_range[1])
        )

    report_step(0, np.nan)
    data = motion.positions[_TUNING_FRAMES]
    return tune(start, data, skip=SKIP, tolerance=2e-5, progress=report_step, **options)


def _create_constant_velocity(motion: Motion, **fields: Any) -> InformedKalman:
    axes, intervals = motion.positions.shape[1], motion.intervals[_TUNING_FRAMES]
    return InformedKalman.constant_velocity(axes, intervals=intervals, **fields)


def _run_informed(
    filter: InformedKalman, motion: Motion, tuned: dict[str, float], losses: jax.Array
) -> FilteredPath:
    """Run `filter` on all frames. Smoothing uses the model whose process noise is αQ₁ + (1 − α)Q₂."""
    track = run(filter.replace(intervals=motion.intervals), motion.positions)
    positions, alpha = track.estimates, np.asarray(track.alpha)
    if motion.smooth:
        slow_noise = filter.fast_noise if filter.slow_noise is None else filter.slow_noise
        inputs = np.c_[motion.intervals, alpha * filter.fast_noise + (1 - alpha) * slow_noise]
        axes = motion.positions.T[..., None]
        positions = (
            smooth(MovementModel(1.0), axes, inputs=inputs, store="estimates").estimates[..., 0].T
        )
    return FilteredPath(
        np.asarray(positions), np.asarray(track.errors), alpha, tuned, np.asarray(losses)
    )
