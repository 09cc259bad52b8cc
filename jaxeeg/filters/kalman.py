"""The Kalman filter for ARMA coefficients that follow a random walk."""

import math
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxeeg.core.base import Scalar, covariance, fraction, positive, static
from jaxeeg.core.channels import can_broadcast
from jaxeeg.core.driver import (
    create_initial_state,
    create_parallel_error,
    pack_step_arguments,
    select_output_names,
)
from jaxeeg.core.protocol import Names, Outputs, Pytree, Series
from jaxeeg.core.segments import scan_with_checkpoints
from jaxeeg.errors import InputError
from jaxeeg.filters import adjoint, simulation_smoother
from jaxeeg.filters.covariance import (
    downdate_covariance,
    expand_covariance,
    multiply_covariance,
    predict_random_walk,
)
from jaxeeg.filters.predictor import Adaptation, Predictor, PredictorOutputs, PredictorState, dot
from jaxeeg.filters.statespace.base import varying
from jaxeeg.filters.statespace.model import StateSpace

NoiseForm = Literal["scalar", "diagonal", "full"]
_FORMS: tuple[NoiseForm, ...] = ("scalar", "diagonal", "full")
_NOISE_CLIP = 16.0  # one error counts for at most four standard deviations in the running σe²
_NOISE_FLOOR = 1e-6  # of `observation_noise`: a constant stretch must not drive σe² to zero


class KalmanMemory(NamedTuple):
    covariance: Float[Array, "order order"]
    noise_ratio: Float[Array, ""]  # the running σe² over `observation_noise`


class LaggedOutputs(NamedTuple):
    coefficients: jax.Array
    errors: jax.Array


class Kalman(Predictor):
    """P ← P + Q, s = φ·Pφ + σe², θ ← θ + e Pφ / s, P ← P − Pφ φᵀP / s.

    Attributes:
        order: p for an AR model, or (p, q) for an ARMA model.
        process_noise: Q, as a scalar σw², a diagonal of p + q values, or a full matrix.
        observation_noise: σe², in the signal's unit, squared.
        initial_covariance: P starts as this times I.
        noise_adaptation: If given, σe² starts at `observation_noise` and then follows e² at this
            rate a sample. Q then has no unit.
        degrees_of_freedom: If given, large errors are weighted down as in a Student-t model.
        noise_form: Needed only where the shape of `process_noise` could mean either one value a
            channel or one a coefficient.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.Kalman(order=2, process_noise=1e-3), signal).coefficients
    """

    process_noise: Scalar = covariance(1e-4)
    observation_noise: Scalar = positive(1.0, tuned=False)
    initial_covariance: Scalar = positive(1.0, tuned=False)
    noise_adaptation: Scalar | None = fraction(None, tuned=False)
    degrees_of_freedom: Scalar | None = positive(None, tuned=False)
    noise_form: NoiseForm | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise_form not in (None, *_FORMS):
            raise InputError(f"noise_form must be one of {_FORMS}, not {self.noise_form!r}")

    def get_value_rank(self, name: str, channels: tuple[int, ...]) -> int:
        if name != "process_noise":
            return 0
        shape = np.shape(self.process_noise)
        if self.noise_form is not None:
            channels = shape[: max(len(shape) - _FORMS.index(self.noise_form), 0)]
        matching_ranks = [
            axes
            for axes, form in enumerate(_FORMS[: len(shape) + 1])
            if self.noise_form in (None, form)
            and shape[len(shape) - axes :] == (self.size,) * axes
            and can_broadcast(shape[: len(shape) - axes], channels)
        ]
        if not matching_ranks:
            raise InputError(
                f"process_noise has shape {shape}, but must be a scalar, ({self.size},) or "
                f"({self.size}, {self.size}), after any channel axes {channels}"
            )
        if len(matching_ranks) > 1 and self.size > 1:
            forms = " or ".join(f"noise_form={_FORMS[axes]!r}" for axes in matching_ranks)
            raise InputError(f"process_noise of shape {shape} is ambiguous here: give {forms}")
        return matching_ranks[0]

    def pinned(self, channels: tuple[int, ...]) -> Self:
        return self.replace(noise_form=_FORMS[self.get_value_rank("process_noise", channels)])

    def get_process_matrix(self) -> jax.Array:
        """Return one channel's Q as a matrix."""
        return expand_covariance(self.process_noise, self.size)

    def multiply_process_noise(self, vector: jax.Array) -> jax.Array:
        """Return Q · `vector`, for one channel."""
        return multiply_covariance(self.process_noise, vector)

    def compute_student_t_inflation(self, error: jax.Array, variance: jax.Array) -> jax.Array:
        """Return the multiple of σe² that the Student-t model adds to the innovation `variance` for this `error`."""
        if (nu := self.degrees_of_freedom) is None:
            return jnp.zeros_like(error)
        return jnp.maximum((error**2 / variance - 1) / (nu + 1), 0)

    def rescale_fields(self, signal: jax.Array, regressor: jax.Array) -> dict[str, Any]:
        return {
            "observation_noise": self.observation_noise * signal,
            "process_noise": self.process_noise * (signal / regressor),
            "initial_covariance": self.initial_covariance * (signal / regressor),
        }

    def init_memory(self, dtype: DTypeLike) -> KalmanMemory:
        initial_covariance = self.initial_covariance * jnp.eye(self.size, dtype=dtype)
        return KalmanMemory(initial_covariance, jnp.ones((), dtype))

    def adapt(
        self, memory: KalmanMemory, regressor: jax.Array, error: jax.Array, usable: jax.Array
    ) -> Adaptation:
        prior, cross_covariance, prediction_variance = predict_random_walk(
            memory.covariance, self.process_noise, regressor
        )
        noise_ratio = memory.noise_ratio
        noise = self.observation_noise * noise_ratio
        variance = inflated_variance = prediction_variance + noise

        if self.degrees_of_freedom is not None:
            inflated_variance = variance + noise * self.compute_student_t_inflation(error, variance)
        if self.noise_adaptation is not None:
            squared_error_ratio = (
                jnp.minimum(error**2, _NOISE_CLIP * variance) / self.observation_noise
            )
            rate = jnp.where(usable, self.noise_adaptation, 0)
            noise_ratio = jnp.maximum(
                noise_ratio + rate * (squared_error_ratio - noise_ratio), _NOISE_FLOOR
            )

        precision = 1 / inflated_variance
        memory = KalmanMemory(downdate_covariance(prior, cross_covariance, precision), noise_ratio)
        return Adaptation(cross_covariance * precision, memory, variance, precision)

    def forgetting_rate(self, weakest: float, power: float) -> float:
        """The steady gain of a random walk, for errors of variance 1."""
        return math.sqrt(float(np.min(self.process_noise)) * weakest)

    def smoothed(
        self, state: PredictorState, series: Series, store: Names, parallel: bool
    ) -> tuple[PredictorState, Outputs]:
        """Return the last filtered state and the smoothed outputs named in `store`."""
        if parallel:
            raise create_parallel_error(self)
        needs_variances = store is None or "variances" in store
        state, outputs, _ = adjoint.smooth_block(self, state, series, None, needs_variances)
        return state, {name: outputs[name] for name in select_output_names(store, outputs)}

    def smoothed_block(
        self, state: PredictorState, series: Series, message: jax.Array | None
    ) -> tuple[PredictorState, Outputs, jax.Array]:
        """Smooth one block given the adjoint of the later blocks, and also return this block's adjoint."""
        return adjoint.smooth_block(self, state, series, message)

    def lagged_step(
        self, state: PredictorState, sample: jax.Array, inputs: jax.Array | None
    ) -> tuple[PredictorState, PredictorOutputs, tuple[jax.Array, ...]]:
        """Run `step`, and also return the record of that step which `lagged` needs."""
        state, output = self.step(state, sample, inputs)
        return state, output, tuple(adjoint.StepRecord.from_outputs(output))

    def lagged(
        self, state: PredictorState, output: PredictorOutputs, recent: Pytree
    ) -> LaggedOutputs:
        """Return the smoothed coefficients for the time before the `recent` steps."""
        change = dot(adjoint.sum_adjoints(adjoint.StepRecord(*recent)), self.get_process_matrix())
        return LaggedOutputs(output.coefficients - change, output.errors)

    def _run_with_noise_variances(self, series: Series, *names: str) -> tuple[jax.Array, Outputs]:
        """Run one channel. Return the last θ and the named outputs, with the effective σe² per sample as `noises`."""

        def step(
            kalman: Kalman, state: PredictorState, step_inputs: Series
        ) -> tuple[PredictorState, Pytree]:
            next_state, output = kalman.step(state, *pack_step_arguments(*step_inputs))
            assert output.variances is not None
            inflation = kalman.compute_student_t_inflation(
                jnp.where(output.usable, output.errors, 0), output.variances
            )
            noise = kalman.observation_noise * state.memory.noise_ratio * (1 + inflation)
            return next_state, {name: getattr(output, name) for name in names} | {"noises": noise}

        last, per_sample = scan_with_checkpoints(
            step, self, create_initial_state(self, *series), series
        )
        return last.coefficients, per_sample

    def drawn(
        self, series: Series, key: jax.Array, count: int, stride: int
    ) -> tuple[jax.Array, jax.Array]:
        """Return one channel's posterior draws (time, count, order), and whether they are accurate."""
        last, per_sample = self._run_with_noise_variances(series, *PredictorOutputs._fields[1:])
        noises, outputs = per_sample.pop("noises"), PredictorOutputs(last, **per_sample)
        return simulation_smoother.draw_paths(self, outputs, noises, key, count, stride)

    def as_model(self, series: Series) -> tuple[Any, Pytree, Series]:
        """Return the linear model given the regressors and the σe² at each sample, with its initial state
        and series.
        """
        _, per_sample = self._run_with_noise_variances(series, "usable", "regressors")
        samples, zero_sample = (
            jnp.where(per_sample["usable"], series[0], jnp.nan),
            jnp.zeros(1, series[0].dtype),
        )
        model = StateSpace(
            jnp.eye(self.size, dtype=zero_sample.dtype),
            varying(per_sample["regressors"][:, None]),
            self.process_noise,
            varying(per_sample["noises"]),
            initial_covariance=self.initial_covariance,
        )
        return model.precompute(zero_sample), model.init(zero_sample), (samples[:, None], None)
