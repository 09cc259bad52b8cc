"""The base classes of state-space models, whether given by their equations or by parameters."""

import dataclasses
import inspect
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.core.base import (
    Parameters,
    Range,
    check_covariance,
    convert_to_array,
    declare_field,
    get_field_range,
    list_hyperparameters,
    static,
)
from jaxeeg.core.driver import create_initial_state, create_zero_step_inputs, select_output_names
from jaxeeg.core.protocol import Outputs, Series
from jaxeeg.core.structured import Structured, index_time
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import factorise_covariance
from jaxeeg.filters.statespace import diagnostics, dispatch, iterated, regression, square_root
from jaxeeg.filters.statespace.initialization import Start
from jaxeeg.filters.statespace.system import (
    Filtered,
    GaussianLike,
    GaussianState,
    Linearised,
    Noise,
    System,
    restore_prediction,
)

VECTOR = Range(tuned=False, axes=1)
NOISE = Range(0, math.inf, "[)", covariance=True)
INITIAL = dataclasses.replace(NOISE, tuned=False)


class Varying(Parameters):
    """A value for each sample. `varying` makes one."""

    values: Any = declare_field(dataclasses.MISSING, Range(tuned=False, series=True))
    rank: int = static(2)  # of the value at one sample

    def get_value_rank(self, name: str, channels: tuple[int, ...]) -> int:
        return self.rank + 1


def varying(values: ArrayLike, axis: int = 0) -> Varying:
    """A matrix, vector or variance that changes with time, which is `axis`.

    Axes before it are channels. Time counts from the first chunk's first sample, so every chunk is
    given the whole series.

    Args:
        values: With a time axis.
        axis: Which that is.

    Returns:
        A value for a field of a `StateSpace`.

    Example:
        je.StateSpace([[1.0]], je.varying(np.ones((100, 1, 1))))
    """
    array = values if isinstance(values, jax.Array) else convert_to_array(values)
    if not 0 <= axis < array.ndim:
        raise InputError(f"varying values of shape {array.shape} have no time axis {axis}")
    if not isinstance(array, jax.core.Tracer) and not np.isfinite(array).all():
        raise InputError("varying values must be finite; mark a gap with NaN in the signal alone")
    return Varying(array, array.ndim - 1 - axis)


def get_value_at(value: Any, time_index: jax.Array) -> Any:
    return index_time(value.values, time_index) if isinstance(value, Varying) else value


class LaggedState(NamedTuple):
    states: jax.Array
    covariances: jax.Array | None
    errors: jax.Array


class Model(Structured):
    """A model of your own: declare its parameters as fields, and give `matrices(self)`.

    To be run with `inputs=`, give `matrices(self, inputs)`, which gets one sample's inputs. A
    sample with an input of NaN counts as missing. `matrices` gives a `StateSpace` or a `Nonlinear`.

    Example:
        class Level(je.Model):
            drift: float = je.positive(0.1)

            def matrices(self):
                return je.StateSpace([[1.0]], [[1.0]], self.drift, 1.0)
    """

    sample_axes: ClassVar[int] = 1
    stored: ClassVar[tuple[str, ...] | None] = ("states", "estimates", "errors", "variances")
    stored_ahead: ClassVar[tuple[str, ...]] = ("covariances",)
    stored_lagged: ClassVar[tuple[str, ...]] = ("states", "errors")
    best_loss: ClassVar[str] = "gaussian"

    def matrices(self, *inputs: Any, **unused: Any) -> Any:
        """The `StateSpace` or `Nonlinear` that this model's fields stand for."""
        raise InputError(
            f"{type(self).__name__} needs a method matrices that gives a je.StateSpace"
        )

    def takes_inputs(self) -> bool:
        matrices = type(self).matrices
        return matrices is not Model.matrices and len(inspect.signature(matrices).parameters) > 1

    def is_constant(self) -> bool:
        """Return whether the matrices are the same at every step. Only a precomputed `StateSpace` can say so."""
        return False

    def precompute(self, sample: jax.Array) -> "Model":
        if self.takes_inputs():
            return self
        model = self.state_space(sample)
        if not model.is_linear:  # its functions may close over this model's fields
            return self
        precomputed: Model = model.factorise_noises(
            is_random_walk=not model.is_constant() and self.may_be_regression(sample, None)
        )
        return precomputed

    def has_linear_equations(self, series: Series) -> bool:
        return bool(self.state_space(*create_zero_step_inputs(series)).is_linear)

    def may_be_regression(self, sample: jax.Array, inputs: jax.Array | None) -> bool:
        """Return whether the model appears to be a regression with random-walk coefficients."""
        return regression.probe_structure(self, sample, inputs)

    def state_space(self, sample: jax.Array, inputs: jax.Array | None = None) -> Any:
        """Return `matrices` cast to the type of `sample`, after checking them against its shape."""
        if self.takes_inputs() != (inputs is not None):
            requirement = "needs" if inputs is None else "takes no"
            raise InputError(
                f"{type(self).__name__} {requirement} inputs: a model has them if its method is "
                "matrices(self, inputs), or if a function of a je.Nonlinear takes (state, inputs)"
            )
        model = self.matrices() if inputs is None else self.matrices(inputs)
        if not isinstance(model, Equations):
            raise InputError(
                f"{type(self).__name__}.matrices must give a je.StateSpace or a je.Nonlinear"
            )
        if inputs is not None and model is not self and model.takes_inputs():
            model = model.matrices(inputs)
        if jnp.iscomplexobj(sample) or any(map(jnp.iscomplexobj, jax.tree.leaves(model))):
            raise InputError(
                f"{type(self).__name__} is real; give each part an observation of its own"
            )
        if model is not self and (name := model.find_batched_field()):
            raise InputError(
                f"matrices gives a {name} with too many axes; for time, use je.varying"
            )
        model.check_sample_shape(sample)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, sample.dtype), model)

    def get_equations_at(self, step_inputs: Series) -> tuple[Any, jax.Array]:
        """Return the equations at one step, and the sample, which is NaN if an input is missing."""
        sample, inputs = step_inputs
        if inputs is not None:
            is_finite = jnp.isfinite(inputs)
            sample, inputs = (
                jnp.where(is_finite.all(), sample, jnp.nan),
                jnp.where(is_finite, inputs, 0),
            )
        return self.state_space(sample, inputs), sample

    def get_system(self, time_index: jax.Array, step_inputs: Series) -> tuple[System, jax.Array]:
        """Return a linear model's system matrices at `time_index`, and the sample."""
        equations, sample = self.get_equations_at(step_inputs)
        return equations.build_system(time_index), sample

    def linearise_system(
        self, state: GaussianLike, step_inputs: Series
    ) -> tuple[System, jax.Array]:
        """Return any model's system matrices for the step from `state`, linearised if necessary, and the sample."""
        equations, sample = self.get_equations_at(step_inputs)
        return equations.linearise_at(state, sample), sample

    def predict_observation(
        self, time_index: jax.Array, step_inputs: Series, state: jax.Array
    ) -> jax.Array:
        return jnp.asarray(
            self.get_equations_at(step_inputs)[0].moments("observation", time_index, state)[0]
        )

    def correct_outputs(
        self, system: System, time_index: jax.Array, step_inputs: Series, output: Filtered
    ) -> Filtered:
        """Replace the outputs of a linearised step by the non-linear model's own estimate and prediction."""
        if not isinstance(system, Linearised):
            return output
        estimate = self.predict_observation(time_index, step_inputs, output.states)
        observed = jnp.isfinite(output.errors).any()
        output = restore_prediction(system, step_inputs[0], output)
        return output._replace(estimates=jnp.where(observed, estimate, output.estimates))

    def init(self, sample: jax.Array, inputs: jax.Array | None = None) -> GaussianState:
        model, time_index = self.state_space(sample, inputs), jnp.int32(0)
        mean = jnp.broadcast_to(model.initial_state, model.count_states())
        if isinstance(start := model.initial_covariance, Start):
            return GaussianState(*start.moments(model.build_system(time_index), mean), time_index)
        return GaussianState(mean, factorise_covariance(start, len(mean)), time_index)

    def step(
        self, state: GaussianState, sample: jax.Array, inputs: jax.Array | None = None
    ) -> tuple[GaussianState, Filtered]:
        return self.lagged_step(state, sample, inputs)[:2]

    def whole(
        self, state: GaussianState, series: Series, store: Sequence[str] | None, parallel: bool
    ) -> tuple[GaussianState, dict[str, jax.Array]]:
        names = select_output_names(store, dispatch.FILTER_OUTPUTS)
        run_general_form = partial(dispatch.filter_channel, names=names, parallel=parallel)
        return regression.run_or_fall_back(
            run_general_form, self, state, series, () if parallel else names, False
        )

    def smoothed(
        self, state: GaussianState, series: Series, store: Sequence[str] | None, parallel: bool
    ) -> tuple[GaussianState, dict[str, jax.Array]]:
        names = select_output_names(store, dispatch.SMOOTHER_OUTPUTS)
        run_general_form = partial(dispatch.smooth_channel, names=names, parallel=parallel)
        return regression.run_or_fall_back(
            run_general_form, self, state, series, () if parallel else names, True
        )

    def iterated(
        self,
        state: GaussianState,
        series: Series,
        store: Sequence[str] | None,
        iterations: int,
        path: jax.Array | None,
    ) -> tuple[GaussianState, Outputs]:
        if self.has_linear_equations(series):
            return self.smoothed(state, series, store, False)
        names = select_output_names(store, dispatch.SMOOTHER_OUTPUTS)
        return iterated.smooth_iteratively(self, state, series, names, iterations, path)

    def diagnose_run(self, series: Series, state: GaussianState | None, failed: bool) -> None:
        if failed:
            diagnostics.raise_nan_cause(self, *series, state)
        elif state is None:
            diagnostics.warn_if_prior_biases(self, *series)

    def get_diffuse_mask(self, series: Series) -> np.ndarray:
        model = self.state_space(*create_zero_step_inputs(series))
        start = (
            model.initial_covariance
            if isinstance(model.initial_covariance, Start)
            else Start(("",))
        )
        return start.get_state_mask("diffuse", model.count_states())

    def lagged_step(
        self, state: GaussianState, sample: jax.Array, inputs: jax.Array | None
    ) -> tuple[GaussianState, Filtered, square_root.LaggedStep]:
        """Run `step`, and also return the record of that step which `lagged` needs."""
        system, masked_sample = self.linearise_system(state, (sample, inputs))
        next_state, output, update = square_root.step_forward(system, state, masked_sample)
        recent = square_root.LaggedStep((state.mean, state.factor.rows), update, jnp.array(True))
        return (
            next_state,
            self.correct_outputs(system, state.time_index, (sample, inputs), output),
            recent,
        )

    def lagged(
        self, state: GaussianState, output: Filtered, recent: square_root.LaggedStep
    ) -> LaggedState:
        """Return the smoothed state before the `recent` steps. The covariance pass is compiled only if it
        is stored.
        """
        moments = (
            square_root.smooth_lagged_steps(state, recent, False)[0],
            square_root.smooth_lagged_steps(state, recent, True)[1],
        )
        return LaggedState(*moments, output.errors)

    def as_model(self, series: Series) -> tuple["Model", GaussianState, Series]:
        """Return the model itself, its initial state, and `series`."""
        return self, create_initial_state(self, *series), series


class Equations(Model):
    """A model whose fields are its equations. `Model.matrices` returns one."""

    is_linear: ClassVar[bool] = True

    def count_states(self) -> int:
        raise NotImplementedError

    def check_sample_shape(self, sample: jax.Array) -> None:
        """Raise `InputError` if `sample` has the wrong number of observations."""
        raise NotImplementedError

    def moments(
        self, name: str, time_index: jax.Array, state: jax.Array
    ) -> tuple[jax.Array, Noise]:
        """Return the mean and the noise of the equation `name`, "transition" or "observation", given `state`."""
        raise NotImplementedError

    def is_elementwise(self) -> bool:
        """Return whether F and Q are diagonal, and the observations are counts or periodograms."""
        return False

    def draw(self, name: str, key: jax.Array, time_index: jax.Array, state: jax.Array) -> jax.Array:
        mean, noise = self.moments(name, time_index, state)
        return mean + noise.factor.draw(key)

    def may_be_regression(self, sample: jax.Array, inputs: jax.Array | None) -> bool:
        """Return False: the structure of fields that are matrices is unknown while they are traced."""
        return False

    def get_value_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of field `name` for one channel at one sample."""
        value = getattr(self, name)
        if not isinstance(value, Varying):
            return super().get_value_shape(name)
        return np.shape(value.values)[np.ndim(value.values) - value.rank :]

    def check_field(self, name: str, size: int) -> None:
        """Raise `InputError` unless field `name` is a valid vector or covariance of `size` variables."""
        value, value_range = getattr(self, name), get_field_range(self, name)
        if value is None or (name.startswith("initial") and isinstance(value, Varying)):
            raise InputError(f"{name} must be a number or an array, not {type(value).__name__}")
        shapes = [(size,) * rank for rank in range(2 + value_range.covariance)]
        if (shape := self.get_value_shape(name)) not in shapes:
            raise InputError(
                f"{name} has shape {shape}, but must be a scalar or have shape "
                f"{' or '.join(map(str, shapes[1:]))}; if it changes with time, use je.varying"
            )
        values = value.values if isinstance(value, Varying) else value
        if value_range.covariance and len(shape) == 2:
            check_covariance(name, values)
        elif value_range.covariance:
            value_range.check(name, values if np.ndim(values) < 2 else values.reshape(-1))

    def find_batched_field(self) -> str | None:
        """Return the name of the first field that has channel axes, or None."""
        return next(
            (
                leaf.name
                for leaf in list_hyperparameters(self)
                if np.ndim(leaf.value) > leaf.get_value_rank
            ),
            None,
        )
