"""Models whose transition and observation are functions of the state."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import convert_to_array, declare_field, static
from jaxeeg.core.protocol import Series
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import divide_safely, get_diagonal, matmul, transform_covariance
from jaxeeg.filters.covariance import expand_covariance
from jaxeeg.filters.statespace.base import INITIAL, NOISE, VECTOR, Equations, get_value_at
from jaxeeg.filters.statespace.functions import Function, ObservationFamily
from jaxeeg.filters.statespace.initialization import Start, parse_initial_covariance
from jaxeeg.filters.statespace.linearise import Affine, SigmaPoints, linearise_by_jacobian
from jaxeeg.filters.statespace.posterior_mode import find_linearisation_point
from jaxeeg.filters.statespace.system import (
    GaussianLike,
    GaussianState,
    Linearised,
    Moments,
    Noise,
    System,
)

_NOISE_FIELDS = {"transition": "process_noise", "observation": "observation_noise"}


class Nonlinear(Equations):
    """xₜ = f(xₜ₋₁) + wₜ and yₜ = h(xₜ) + vₜ, with w ~ N(0, Q) and v ~ N(0, R).

    Run it as a `StateSpace`. Each function takes the state, and one sample's `inputs` if it has a second
    argument. To tune numbers inside them, return a `Nonlinear` from the `matrices` of a `Model`.

    Attributes:
        transition: f, written with `jax.numpy`. Or numbers that multiply each state: 1 for a random walk.
        observation: h.
        process_noise: Q: a scalar, a diagonal or a matrix, `varying`, or a function that gives one.
        observation_noise: R, likewise. Or "poisson" for counts with the mean h, "gamma" for a
            periodogram with the mean h, and ("gamma", n) for the average of n.
        initial_state: The mean of the state before the first transition. It sets the number of states.
        initial_covariance: Its covariance. The functions should be nearly straight within it.
        method: "extended" takes Jacobians. "unscented" tries the functions at sigma points.
        sigma_points: Their (α, β, κ). The default is dynamax's; a smaller α keeps them nearer the mean.

    Example:
        model = je.Nonlinear(0.9, jax.numpy.tanh, 0.1, 0.01)
        je.run(model, np.sin(np.arange(100.0) / 9)[:, None]).states
    """

    transition: Any
    observation: Any
    process_noise: Any = declare_field(1.0, NOISE)
    observation_noise: Any = declare_field(1.0, NOISE)
    initial_state: Any = declare_field(0.0, VECTOR)
    initial_covariance: Any = declare_field(1.0, INITIAL)
    method: Literal["extended", "unscented"] = static("extended")
    sigma_points: tuple[float, float, float] = static((math.sqrt(3), 2.0, 1.0))

    is_linear: ClassVar[bool] = False

    def __post_init__(self) -> None:
        values, noise = self.__dict__, self.observation_noise
        if isinstance(self.transition, Real | list | tuple | np.ndarray | jax.Array):
            values["transition"] = rates = convert_to_array(self.transition)
            VECTOR.check("transition", rates)
        for name in (
            *_NOISE_FIELDS,
            *(name for name in _NOISE_FIELDS.values() if callable(values[name])),
        ):
            if name != "transition" or getattr(self.transition, "ndim", 2) > 1:
                values[name] = Function.from_callable(values[name], name)
        family_arguments = noise if isinstance(noise, tuple | list) else (noise,)
        if 0 < len(family_arguments) <= 2 and isinstance(family_arguments[0], str):
            values["observation_noise"] = ObservationFamily(*family_arguments)
        if isinstance(parse_initial_covariance(self.initial_covariance), Start):
            raise InputError(
                "a non-linear model is linearised about its start, so initial_covariance must be numbers"
            )
        super().__post_init__()
        if self.method not in ("extended", "unscented"):
            raise InputError(f"method must be 'extended' or 'unscented', not {self.method!r}")
        if np.shape(self.sigma_points) != (3,):
            raise InputError(
                f"sigma_points must be (alpha, beta, kappa), not {self.sigma_points!r}"
            )
        values["sigma_points"] = tuple(map(float, self.sigma_points))
        SigmaPoints(*self.sigma_points).weights(self.count_states())
        for name in ("process_noise", "initial_state", "initial_covariance"):
            self.check_field(name, self.count_states())
        if not callable(self.transition):
            self.check_field("transition", self.count_states())

    def count_states(self) -> int:
        if isinstance(self.process_noise, Noise):
            return len(self.process_noise.matrix)
        shapes = map(self.get_value_shape, ("initial_state", "initial_covariance", "process_noise"))
        return next((shape[0] for shape in shapes if shape), 1)

    def takes_inputs(self) -> bool:
        return any(
            isinstance(value, Function) and value.takes_inputs for value in vars(self).values()
        )

    def matrices(self, *inputs: jax.Array, **unused: Any) -> "Nonlinear":
        """Return the model with `inputs` bound to its functions."""
        return (
            self._map_functions(lambda function: function.bind_inputs(*inputs)) if inputs else self
        )

    def precompute(self, sample: jax.Array) -> "Nonlinear":
        """Return a copy with the constant noise covariances factorised in advance."""
        sizes = {"process_noise": self.count_states(), "observation_noise": len(sample)}
        constant = [name for name in sizes if isinstance(getattr(self, name), jax.Array)]
        if constant and not self.takes_inputs() and not self.is_elementwise():
            self.check_sample_shape(sample)
            return self.replace_unchecked(
                **{
                    name: Noise.from_covariance(getattr(self, name), sizes[name])
                    for name in constant
                }
            )
        return self

    def convert_closures(self, sample: jax.Array, inputs: jax.Array | None) -> "Nonlinear":
        state: Any = jax.ShapeDtypeStruct((self.count_states(),), sample.dtype)
        return self._map_functions(lambda function: function.convert_closures(state, inputs))

    def diagnose_run(self, series: Series, state: GaussianState | None, failed: bool) -> None:
        if (
            isinstance(family := self.observation_noise, ObservationFamily)
            and (np.asarray(series[0]) < 0).any()
        ):
            raise InputError(
                f"{family.name} observations are never negative, but the signal goes down to "
                f"{np.nanmin(series[0]):g}; give the counts or powers themselves, not centred or as logs"
            )
        super().diagnose_run(series, state, failed)

    def _map_functions(self, transform: Callable[[Function], Function]) -> "Nonlinear":
        functions = {
            name: value for name, value in vars(self).items() if isinstance(value, Function)
        }
        return self.replace_unchecked(
            **{name: transform(value) for name, value in functions.items()}
        )

    def count_observations(self) -> int:
        state = jax.ShapeDtypeStruct((self.count_states(),), jnp.result_type(float))
        shape = jax.eval_shape(self.observation.__call__, state).shape
        if len(shape) > 1:
            raise InputError(f"observation must give a vector, not the shape {shape}")
        return math.prod(shape)

    def check_sample_shape(self, sample: jax.Array) -> None:
        if (count := self.count_observations()) != len(sample):
            raise InputError(
                f"observation gives {count} values, so the signal must have shape (..., time, {count}), "
                f"but its last axis has {len(sample)}"
            )
        if not isinstance(noise := self.observation_noise, ObservationFamily | Noise):
            self.check_field("observation_noise", count)
        elif isinstance(noise, ObservationFamily) and np.shape(noise.shape) not in ((), (count,)):
            raise InputError(f"the gamma's shape must be one number, or {count}")

    def build_system(self, time_index: jax.Array) -> System:
        raise InputError(
            "parallel=True and je.Switching need a linear model, and this one is a je.Nonlinear"
        )

    def linearise_at(
        self,
        gaussian: GaussianLike,
        sample: jax.Array,
        select_point: Callable[[int, Moments], Moments] = lambda _, field_value: field_value,
    ) -> Linearised:
        """Linearise the transition about `gaussian`, and the observation about its prediction.

        For counts and periodograms, a `sample` far from its prediction moves the second point.
        `select_point` can replace either point: it gets 0 or 1, and the moments.
        """
        mean, covariance = gaussian.mean, gaussian.covariance
        transition, offset, process = self.linearise_equation(
            "transition", gaussian.time_index, *select_point(0, (mean, covariance))
        )
        prior = (
            matmul(transition, mean) + offset,
            transform_covariance(transition, covariance) + process.matrix,
        )
        point, prediction = prior, None
        if isinstance(family := self.observation_noise, ObservationFamily):
            jacobian, intercept, noise = self.linearise_equation(
                "observation", gaussian.time_index, *prior
            )
            variances = (matmul(jacobian, prior[1]) * jacobian).sum(axis=1) + get_diagonal(
                noise.matrix
            )
            prediction = matmul(jacobian, prior[0]) + intercept, variances
            observe = partial(self._evaluate_mean, "observation")
            point = find_linearisation_point(observe, family, prior, sample)
        observation, bias, noise = self.linearise_equation(
            "observation", gaussian.time_index, *select_point(1, point)
        )
        # A step takes a variance of NaN for no news, and would carry on as if all were well.
        is_finite = jnp.isfinite(process.matrix).all() & jnp.isfinite(noise.matrix).all()
        return Linearised(
            transition,
            observation,
            process,
            noise,
            offset,
            jnp.where(is_finite, bias, jnp.nan),
            None,
            prediction,
        )

    def is_elementwise(self) -> bool:
        return (
            self.method == "extended"
            and isinstance(self.observation_noise, ObservationFamily)
            and not any(
                isinstance(x, Function | Noise) for x in (self.transition, self.process_noise)
            )
            and len(self.get_value_shape("process_noise")) < 2
        )

    def compute_information(
        self, time_index: jax.Array, state: jax.Array, sample: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For an elementwise model, return the diagonals of F and Q, and Hᵀ R⁻¹ [H | e] linearised about `state`."""
        affine, observed = (
            linearise_by_jacobian(partial(self._evaluate_mean, "observation"), state),
            jnp.isfinite(sample),
        )
        variances = self.observation_noise.variances(affine.value)
        weights = jnp.where(
            variances >= 0, divide_safely(observed.astype(state.dtype), variances), jnp.nan
        )
        augmented_jacobian = jnp.column_stack(
            [affine.jacobian, jnp.where(observed, sample - affine.value, 0)]
        )
        diagonals = self.transition, get_value_at(self.process_noise, time_index)
        rates, noises = (jnp.broadcast_to(value, state.shape) for value in diagonals)
        return rates, noises, matmul(affine.jacobian.T * weights, augmented_jacobian)

    def linearise(self, name: str, mean: jax.Array, covariance: jax.Array) -> Affine:
        function = partial(self._evaluate_mean, name)
        if self.method == "extended":
            return linearise_by_jacobian(function, mean)
        return SigmaPoints(*self.sigma_points).linearise(function, mean, covariance)

    def linearise_equation(
        self, name: str, time_index: jax.Array, mean: jax.Array, covariance: jax.Array
    ) -> tuple[jax.Array, jax.Array, Noise]:
        """Return the matrix, offset and noise of the equation `name`, linearised about N(`mean`, `covariance`)."""
        affine = self.linearise(name, mean, covariance)
        noise = self._evaluate_noise(name, time_index, affine.average, len(affine.value))
        if affine.error_covariance is not None:
            noise = Noise(
                noise.matrix + affine.error_covariance.matrix(),
                noise.factor.add_factor(affine.error_covariance),
            )
        return affine.jacobian, affine.value - matmul(affine.jacobian, mean), noise

    def moments(
        self, name: str, time_index: jax.Array, state: jax.Array
    ) -> tuple[jax.Array, Noise]:
        mean = self._evaluate_mean(name, state)
        return mean, self._evaluate_noise(
            name, time_index, lambda function: function(state), len(mean)
        )

    def draw(self, name: str, key: jax.Array, time_index: jax.Array, state: jax.Array) -> jax.Array:
        if isinstance(family := getattr(self, _NOISE_FIELDS[name]), ObservationFamily):
            return family.draw(key, self._evaluate_mean(name, state))
        return super().draw(name, key, time_index, state)

    def _evaluate_mean(self, name: str, state: jax.Array) -> jax.Array:
        field_value = getattr(self, name)
        value: jax.Array = jnp.atleast_1d(
            field_value(state) if callable(field_value) else field_value * state
        )
        if name == "transition" and value.shape != state.shape:
            raise InputError(
                f"transition must give a state of shape {state.shape}, as initial_state has, not {value.shape}"
            )
        return value

    def _evaluate_noise(
        self, name: str, time_index: jax.Array, average: Callable[[Any], jax.Array], size: int
    ) -> Noise:
        noise = getattr(self, field := _NOISE_FIELDS[name])
        if not isinstance(noise, Function | ObservationFamily):
            return Noise.from_covariance(get_value_at(noise, time_index), size)

        def covariance(state: jax.Array) -> jax.Array:
            value = (
                noise(state)
                if callable(noise)
                else noise.variances(self._evaluate_mean(name, state))
            )
            if value.shape not in ((), (size,), (size, size)):
                raise InputError(
                    f"{field} must give a scalar, or the shape {(size,)} or {(size, size)}, not {value.shape}"
                )
            return value

        value = average(covariance)
        has_negative_variance = (jnp.diagonal(expand_covariance(value, size)) < 0).any()
        return Noise.from_covariance(jnp.where(has_negative_variance, jnp.nan, value), size)
