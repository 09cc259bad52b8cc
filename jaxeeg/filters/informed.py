"""The informed Kalman filter (Enshaeifar et al.)."""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import Range, Scalar, check_covariance, covariance, declare_field, static
from jaxeeg.core.structured import Structured, index_time
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import (
    compute_safe_sqrt,
    eliminate_rows,
    get_diagonal,
    matmul,
    solve_augmented,
    symmetrise_matrix,
    transform_covariance,
)
from jaxeeg.filters.covariance import expand_covariance
from jaxeeg.filters.gate import Gate
from jaxeeg.filters.hypercomplex import RealRepresentation
from jaxeeg.filters.statespace.covariance_form import augment_observed, project_covariance
from jaxeeg.filters.statespace.system import compute_scores, get_constraint_tolerance

_MATRIX = Range(tuned=False, axes=2)


class InformedState(NamedTuple):
    mean: jax.Array  # (states, coordinates), and a last axis of 4 for quaternions
    covariances: jax.Array  # (coordinates, with Q₁ and any Q₂, states, states), in real form
    time_index: jax.Array  # in the series; it carries on from chunk to chunk
    held: jax.Array
    recent: jax.Array


class InformedOutputs(NamedTuple):
    states: jax.Array
    estimates: jax.Array  # H times the state
    errors: jax.Array
    variances: jax.Array
    alpha: jax.Array
    residuals: jax.Array  # the errors, made uncorrelated and of variance 1 in each part
    log_likelihoods: jax.Array


class _Prior(NamedTuple):
    """The predicted covariance and the gain, for one coordinate and one process noise."""

    covariance: jax.Array
    innovation_covariance: jax.Array  # S
    gain: jax.Array


class InformedKalman(Structured):
    """One state, two covariances predicted with Q₁ ≥ Q₂, and the gain K = αK₁ + (1 − α)K₂.

    Run it on observations (..., time, m), real or complex, or (..., time, m, 4) with
    `quaternion`. It gives `states`, `estimates`, `errors`, `variances` and `alpha`. A NaN is one
    missing sensor. With only `fast_noise`, it is the ordinary Kalman filter.

    Attributes:
        transition: F (n, n), or (n, n, 4) of quaternions.
        observation: H (m, n), likewise.
        observation_noise: R. Every covariance is a scalar, a diagonal or a Hermitian matrix. For
            quaternions it is that of each of the four parts.
        fast_noise: Q₁.
        slow_noise: Q₂.
        alpha: A constant in [0, 1], a series (time,), or a `Gate`.
        noise_shape: A matrix that a scalar Q₁ or Q₂ multiplies, in place of I.
        initial_covariance: P₀. The state starts at `initial_state`, or at 0.
        intervals: For uneven times, each sample's distance from the last, in steps. F becomes
            I + interval · (F − I) and Q interval · Q.
        update: "joseph", or the paper's "printed" P ← (I − KH)P, which is not a covariance once
            the gain is blended.
        coordinates: Track this many independent coordinates with one model. Observations are
            then m · coordinates wide, and states n · coordinates.

    Example:
        informed = je.InformedKalman.constant_velocity(1, fast_noise=1.0, slow_noise=1e-4, alpha=0.5)
        je.run(informed, np.sin(np.arange(100.0) / 9)[:, None]).estimates
    """

    transition: Any = declare_field(dataclasses.MISSING, _MATRIX)
    observation: Any = declare_field(dataclasses.MISSING, _MATRIX)
    observation_noise: Scalar = covariance(1.0, tuned=False)
    fast_noise: Scalar = covariance(1.0)
    slow_noise: Scalar | None = covariance(None)
    alpha: Any = declare_field(1.0, Range(0, 1, "[]", series=True))
    noise_shape: Any = declare_field(None, _MATRIX)
    initial_covariance: Scalar = covariance(1.0, tuned=False)
    initial_state: Any = declare_field(None, Range(tuned=False))
    intervals: Any = declare_field(None, Range(0, math.inf, "[)", tuned=False, series=True))
    update: Literal["joseph", "printed"] = static("joseph")
    quaternion: bool = static(False)
    coordinates: int = static(1)

    stored: ClassVar[tuple[str, ...] | None] = InformedOutputs._fields[:5]

    @classmethod
    def constant_position(cls, coordinates: int = 3, **fields: Any) -> Self:
        """A random walk. Q is the variance of a step."""
        model: dict[str, Any] = {"initial_covariance": 1e6}
        return cls(np.eye(1), np.eye(1), coordinates=coordinates, **model | fields)

    @classmethod
    def constant_velocity(cls, coordinates: int = 3, **fields: Any) -> Self:
        """States are the positions, then the velocities a sample. Q is the velocity's step variance."""
        model: dict[str, Any] = {
            "noise_shape": np.array([[1 / 3, 1 / 2], [1 / 2, 1]]),
            "initial_covariance": 1e6,
        }
        return cls(
            np.array([[1.0, 1], [0, 1]]), np.eye(1, 2), coordinates=coordinates, **model | fields
        )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.update not in ("joseph", "printed"):
            raise InputError(f"update must be 'joseph' or 'printed', not {self.update!r}")
        f, h = self.get_value_shape("transition"), self.get_value_shape("observation")
        if min(len(f), len(h)) < 2 or not f[0] == f[1] == h[1]:
            raise InputError(f"transition must be (n, n) and observation (m, n), not {f} and {h}")
        sizes = dict.fromkeys(("fast_noise", "slow_noise", "initial_covariance"), f[0])
        for name, size in (sizes | {"observation_noise": h[0]}).items():
            if self.get_value_shape(name) not in ((), (size,), (size, size)):
                raise InputError(f"{name} must be a scalar, ({size},) or ({size}, {size})")
        noises = [self.fast_noise, self.slow_noise, self.noise_shape]
        if self.slow_noise is not None and not any(isinstance(x, jax.core.Tracer) for x in noises):
            with jax.ensure_compile_time_eval():
                excess = np.subtract(*map(np.asarray, self.process_noises()))
            check_covariance("fast_noise − slow_noise (Q₁ must be at least Q₂)", excess)

    @property
    def sample_axes(self) -> int:  # type: ignore[override]
        return 1 + self.quaternion

    def get_value_rank(self, name: str, channels: tuple[int, ...] = ()) -> int:
        shape, is_pinned = np.shape(getattr(self, name)), name in dict(self.own_ranks)
        if self.quaternion and name in ("transition", "observation") and not is_pinned:
            return 3 if shape[2:][-1:] == (4,) else min(len(shape), 2)
        return super().get_value_rank(name, channels)

    def projected(self) -> Self:
        """Return a copy with Q₁ increased until Q₁ − Q₂ is positive semi-definite."""
        if self.slow_noise is None:
            return self
        if self.get_value_rank("fast_noise") == self.get_value_rank("slow_noise") < 2:
            return self.replace_unchecked(fast_noise=jnp.maximum(self.fast_noise, self.slow_noise))
        fast, slow = self.process_noises()
        deficit = jnp.maximum(-jnp.linalg.eigvalsh(fast - slow)[..., :1, None], 0)
        ranks = tuple(rank for rank in self.own_ranks if rank[0] != "fast_noise")
        raised_noise = fast + deficit * jnp.eye(fast.shape[-1], dtype=fast.dtype)
        return self.replace_unchecked(fast_noise=raised_noise, own_ranks=ranks)

    def process_noises(self) -> list[jax.Array]:
        """Q₁, and any Q₂, as matrices."""
        size = self.get_value_shape("transition")[0]

        def matrix(name: str) -> jax.Array:
            noise, rank = jnp.asarray(getattr(self, name)), self.get_value_rank(name)
            has_noise_shape = self.noise_shape is not None and rank == 0
            basis = (
                jnp.asarray(self.noise_shape)
                if has_noise_shape
                else jnp.eye(size, dtype=noise.dtype)
            )
            return noise if rank == 2 else jnp.expand_dims(noise, (-1, -2)[: 2 - rank]) * basis

        names = ("fast_noise", "slow_noise")
        return [matrix(name) for name in names if getattr(self, name) is not None]

    def init(self, sample: jax.Array) -> InformedState:
        size, observed = self.transition.shape[0], self.observation.shape[0] * self.coordinates
        if sample.shape != (observed, 4)[: self.sample_axes]:
            expected_shape = f"{observed}, 4" if self.quaternion else observed
            raise InputError(
                f"observations must have shape (..., time, {expected_shape}), not (..., {sample.shape})"
            )
        mean = jnp.zeros((size, self.coordinates, *sample.shape[1:]), sample.dtype)
        if self.initial_state is not None:
            if self.initial_state.size != mean.size:
                raise InputError(f"initial_state must have {mean.size} values")
            mean += self.initial_state.reshape(mean.shape)
        start = self._get_real_representation(sample).matrix(
            expand_covariance(self.initial_covariance, size)
        )
        starts = jnp.tile(start, (self.coordinates, len(self.process_noises()), 1, 1))
        return InformedState(mean, starts, jnp.int32(0), sample.real.sum(), sample)

    def step(
        self, state: InformedState, sample: jax.Array
    ) -> tuple[InformedState, InformedOutputs]:
        parts, sensor_count = self._get_real_representation(sample), len(self.observation)
        transition, observation = parts.matrix(self.transition), parts.matrix(self.observation)
        interval = 1 if self.intervals is None else index_time(self.intervals, state.time_index)
        if self.intervals is not None:
            identity = jnp.eye(len(transition), dtype=transition.dtype)
            transition = identity + interval * (transition - identity)
        noise = parts.matrix(expand_covariance(self.observation_noise, sensor_count))
        process_noises = interval * jnp.stack(
            [parts.matrix(item) for item in self.process_noises()]
        )

        def apply_matrix(matrix: jax.Array, means: jax.Array) -> jax.Array:
            return jax.vmap(partial(matmul, matrix))(means)

        def convert_to_sample(real: jax.Array) -> jax.Array:
            return parts.numbers(real).reshape(-1, *sample.shape[1:])

        def variances(covariances: jax.Array) -> jax.Array:
            return convert_to_sample(
                jnp.broadcast_to(jax.vmap(get_diagonal)(covariances)[..., None], real_sample.shape)
            ).real

        def predict(covariance: jax.Array, process: jax.Array, observed: jax.Array) -> _Prior:
            return _compute_prior(
                transform_covariance(transition, covariance) + process, observation, noise, observed
            )

        real_sample = parts.real(sample.reshape(sensor_count, self.coordinates, *sample.shape[1:]))
        is_finite = (
            jnp.isfinite(real_sample).reshape(self.coordinates, sensor_count, -1).all(axis=2)
        )
        observed = jnp.repeat(is_finite, real_sample.shape[1] // sensor_count, axis=1)
        predict_each_noise = jax.vmap(predict, (0, 0, None))
        prior = jax.vmap(predict_each_noise, (0, None, 0))(
            state.covariances, process_noises, observed
        )
        mean = apply_matrix(transition, parts.real(state.mean))
        error = jnp.where(
            observed[..., None], jnp.nan_to_num(real_sample) - apply_matrix(observation, mean), 0
        )

        held, recent = state.held, state.recent
        if isinstance(self.alpha, Gate):
            score = index_time(self.alpha.score, state.time_index)
            standardised = convert_to_sample(error) / compute_safe_sqrt(
                variances(prior.innovation_covariance[:, -1])
            )
            prior_alpha = self.alpha.step(held, recent, score, jnp.zeros_like(sample), interval)[2]
            held, recent, alpha = self.alpha.step(held, recent, score, standardised, interval)
        else:
            prior_alpha = alpha = index_time(self.alpha, state.time_index)

        gain = _blend_pair(alpha, prior.gain)
        mean = mean + jax.vmap(matmul)(gain, error)
        update = partial(
            _update_covariance, observation, noise if self.update == "joseph" else None
        )
        covariances = jax.vmap(jax.vmap(update, (0, None)))(prior.covariance, gain)
        innovation_covariance = _blend_pair(
            prior_alpha, prior.innovation_covariance
        )  # it must not know this sample's error
        variance_fraction = 0.5 if parts.size == 2 else 1.0  # of a variance, in each part
        residuals, likelihoods = jax.vmap(_compute_scores)(
            variance_fraction * innovation_covariance, error, real_sample, observed
        )
        outputs = InformedOutputs(
            convert_to_sample(mean),
            convert_to_sample(apply_matrix(observation, mean)),
            convert_to_sample(jnp.where(observed[..., None], error, jnp.nan)),
            variances(innovation_covariance),
            alpha,
            convert_to_sample(residuals),
            likelihoods.sum(),
        )
        return InformedState(
            parts.numbers(mean), covariances, state.time_index + 1, held, recent
        ), outputs

    def _get_real_representation(self, sample: jax.Array) -> RealRepresentation:
        if self.quaternion and jnp.iscomplexobj(sample):
            raise InputError("the four parts of a quaternion must be real")
        if self.quaternion:
            return RealRepresentation(4, max(self.transition.ndim, self.observation.ndim) == 3)
        matrix_leaves = jax.tree.leaves(self.replace_unchecked(initial_state=None))
        return RealRepresentation(
            1 + jnp.iscomplexobj(sample), any(map(jnp.iscomplexobj, matrix_leaves))
        )


def _compute_prior(
    covariance: jax.Array, observation: jax.Array, noise: jax.Array, observed: jax.Array
) -> _Prior:
    # The printed update leaves P, and so S, asymmetric. The gain is P Hᵀ S⁻¹ all the same.
    cross, innovation_covariance = project_covariance(covariance, observation, noise)
    return _Prior(
        covariance,
        innovation_covariance,
        solve_augmented(augment_observed(innovation_covariance, cross, observed)).T,
    )


def _update_covariance(
    observation: jax.Array, noise: jax.Array | None, covariance: jax.Array, gain: jax.Array
) -> jax.Array:
    """Return (I − KH) P (I − KH)ᵀ + K R Kᵀ, or the paper's (I − KH) P if `noise` is None."""
    contracted = covariance - matmul(gain, matmul(observation, covariance))
    if noise is None:
        return contracted
    return symmetrise_matrix(
        contracted - matmul(matmul(contracted, observation.T) - matmul(gain, noise), gain.T)
    )


def _compute_scores(
    innovation_covariance: jax.Array, errors: jax.Array, real_sample: jax.Array, observed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the standardised residuals and the log-likelihood of one coordinate's `errors`."""
    rows, pivots = eliminate_rows(augment_observed(innovation_covariance, errors, observed))
    largest = jnp.where(observed[:, None], jnp.abs(real_sample), 0).max()
    # In covariance form, a pivot under eps of its sensor's variance is lost to rounding.
    rounding_error = compute_safe_sqrt(
        len(observed)
        * jnp.finfo(innovation_covariance.dtype).eps
        * get_diagonal(innovation_covariance)
    )
    tolerance = (
        len(observed) * get_constraint_tolerance(innovation_covariance.dtype) * largest
        + 5 * rounding_error
    )
    return compute_scores(rows[:, len(observed) :], pivots[:, None], tolerance[:, None])


def _blend_pair(alpha: jax.Array, pair: jax.Array) -> jax.Array:
    return alpha * pair[:, 0] + (1 - alpha) * pair[:, -1]
