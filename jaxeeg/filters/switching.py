"""The interacting-multiple-model filter (Blom and Bar-Shalom), and a smoother for it.

It keeps one Gaussian belief for each mode. A step mixes them by the odds of having come from each
mode, takes each through its own model, and weighs the modes by their likelihoods.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeeg.core.base import Range, declare_field, static
from jaxeeg.core.driver import create_parallel_error, select_output_names
from jaxeeg.core.protocol import Pytree, Series
from jaxeeg.core.segments import get_length, scan_with_checkpoints
from jaxeeg.core.structured import Structured, index_time
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import CovarianceFactor, DiffuseFactor, matmul
from jaxeeg.filters.statespace import square_root
from jaxeeg.filters.statespace.base import Model, Varying, get_value_at
from jaxeeg.filters.statespace.system import Filtered, GaussianState, System

_DEFAULT_STAY_PROBABILITY = 0.98
_LOG_ZERO = -1e30  # stands for the log of 0
_SMOOTHED = ("states", "estimates", "probabilities")
_FORWARD = ("errors", "variances", "log_likelihoods")


class SwitchingState(NamedTuple):
    means: Float[Array, "modes coordinates states"]
    factors: CovarianceFactor  # for each mode and coordinate
    log_probabilities: Float[Array, "modes"]
    time_index: jax.Array


class SwitchingOutputs(NamedTuple):
    states: jax.Array
    estimates: jax.Array
    errors: jax.Array
    variances: jax.Array
    probabilities: Float[Array, "modes"]
    covariances: jax.Array  # (states, states), after an axis of coordinates if there are several
    log_likelihoods: Float[Array, ""]


class Switching(Structured):
    """At each sample one of `models` applies, and which one follows a Markov chain.

    Run it as a model. It gives `states`, `estimates`, `errors`, `variances` and the modes'
    `probabilities`. Its likelihood is exact only while the modes' beliefs agree, as a mixture of
    Gaussians is merged at each step. `smooth` gives no covariances.

    Attributes:
        models: With equally many states, which mean the same in each, and the same observations.
        transitions: (modes, modes), or `varying`. Row i gives the probabilities of the next mode
            after mode i. By default a mode stays with probability 0.98.
        score: (time,). NaN counts as 0.
        sensitivity: (modes, modes). At each sample, the log odds of going from i to j in place of
            staying rise by this times the score. By default j − i: a high score favours later modes.
        initial_probabilities: Of the mode before the first transition. By default all are alike.
        coordinates: Track this many independent coordinates that switch together. Observations
            are then observations · coordinates wide, and states likewise.

    Example:
        modes = [je.StateSpace([[1.0]], [[1.0]], noise, 0.1) for noise in (1e-4, 1.0)]
        je.run(je.Switching(modes), np.sin(np.arange(100.0) / 9)[:, None]).probabilities
    """

    models: Sequence[Model]
    transitions: Any = declare_field(None, Range(0, 1, "[]", rows="probabilities", axes=2))
    score: Any = declare_field(None, Range(tuned=False, series=True))
    sensitivity: Any = declare_field(None, Range(rows="odds", axes=2))
    initial_probabilities: Any = declare_field(None, Range(0, 1, "[]", tuned=False, axes=1))
    coordinates: int = static(1)

    sample_axes: ClassVar[int] = 1
    stored: ClassVar[tuple[str, ...] | None] = SwitchingOutputs._fields[:5]
    stored_ahead: ClassVar[tuple[str, ...]] = ("covariances",)
    best_loss: ClassVar[str] = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        is_list = isinstance(self.models, Sequence) and len(self.models) > 1
        if not is_list or not all(isinstance(model, Model) for model in self.models):
            raise InputError(
                "models must be a list of two or more, each a je.StateSpace or je.Model"
            )
        Range(1, brackets="[)").check("coordinates", self.coordinates)
        count, values = len(self.models), self.__dict__
        values["models"], modes = tuple(self.models), np.arange(count, dtype=float)
        if self.transitions is None:
            leaving = (1 - _DEFAULT_STAY_PROBABILITY) / (count - 1)
            values["transitions"] = np.where(np.eye(count), _DEFAULT_STAY_PROBABILITY, leaving)
        if self.score is None and self.sensitivity is not None:
            raise InputError("sensitivity needs a score")
        if self.score is not None and self.sensitivity is None:
            values["sensitivity"] = modes - modes[:, None]
        for name, rank in (("transitions", 2), ("sensitivity", 2), ("initial_probabilities", 1)):
            if (value := getattr(self, name)) is not None:
                _check_mode_array(
                    name, value.values if isinstance(value, Varying) else value, (count,) * rank
                )

    def init(self, sample: jax.Array, inputs: jax.Array | None = None) -> SwitchingState:
        if len(sample) % self.coordinates:
            raise InputError(
                f"{len(sample)} observations cannot be of {self.coordinates} coordinates"
            )
        first_coordinate = self._split_coordinates(sample)[0]
        starts = [
            model.init(first_coordinate, model_inputs)
            for model, model_inputs in self._pair_models_with_inputs(inputs)
        ]
        if any(isinstance(start.factor, DiffuseFactor) for start in starts):
            raise InputError(
                "modes cannot be weighed from a 'diffuse' start; give initial_covariance in numbers"
            )
        if len(sizes := {len(start.mean) for start in starts}) > 1:
            raise InputError(f"the models must have equally many states, not {sorted(sizes)}")
        means, factors = jax.tree.map(
            lambda array: jnp.repeat(array[:, None], self.coordinates, axis=1),
            _stack_trees(starts)[:2],
        )
        probabilities, uniform = (
            self.initial_probabilities,
            jnp.full(len(starts), 1 / len(starts), first_coordinate.dtype),
        )
        return SwitchingState(
            means,
            factors,
            _compute_finite_log(uniform if probabilities is None else probabilities),
            jnp.int32(0),
        )

    def step(
        self, state: SwitchingState, sample: jax.Array, inputs: jax.Array | None = None
    ) -> tuple[SwitchingState, SwitchingOutputs]:
        systems, samples = self._get_mode_systems(state.time_index, sample, inputs)
        paths = state.log_probabilities[:, None] + self._compute_log_transitions(state.time_index)
        prior, mixing_weights = jax.nn.logsumexp(paths, axis=0), jax.nn.softmax(paths, axis=0)

        def update_mode(
            system: System, weights: jax.Array, means: Any, factors: Any, sample: Any
        ) -> Any:
            mixed_state = GaussianState(*_merge_mixture(weights, means, factors), state.time_index)
            prior = matmul(system.transition, mixed_state.mean) + system.state_offset
            return *square_root.step_forward(system, mixed_state, sample)[
                :2
            ], square_root.apply_observation(system, prior)

        each_mode = jax.vmap(jax.vmap(update_mode, (None, None, 1, 1, 0)), (0, 1, None, None, None))
        updated_states, filtered, predicted = each_mode(
            systems, mixing_weights, *state[:2], samples
        )
        mode_likelihoods = filtered.log_likelihoods.sum(axis=1)
        # A sample that no mode allows says nothing of the modes, and must not spoil those after it.
        is_impossible = (jnp.isneginf(mode_likelihoods) | (prior < _LOG_ZERO / 2)).all()
        joint = prior + jnp.where(is_impossible, 0, jnp.maximum(mode_likelihoods, _LOG_ZERO))
        total = jax.nn.logsumexp(joint)
        modes = SwitchingState(
            updated_states.mean, updated_states.factor, joint - total, state.time_index + 1
        )
        likelihood = jnp.where(is_impossible, -jnp.inf, total)
        return modes, _combine_outputs(modes, filtered, predicted, jnp.exp(prior), likelihood)

    def smoothed(
        self, state: SwitchingState, series: Pytree, store: Sequence[str] | None, parallel: bool
    ) -> tuple[SwitchingState, dict[str, jax.Array]]:
        """Weigh each filtered belief by exp(δ·x). The log-likelihood's slope in δ is then x's mean.

        That is the RTS smoother where the modes agree. Unlike Kim's smoother, it lets what later
        samples say of the state revise the mode.
        """
        if parallel:
            raise create_parallel_error(self)
        names = select_output_names(store, _SMOOTHED + _FORWARD)

        def step(self: Switching, state: SwitchingState, step_inputs: Pytree) -> Any:
            modes, outputs = self.step(state, *step_inputs[0])
            tilted = self._apply_tilts(modes, state.time_index, *step_inputs)
            stored = {name: getattr(outputs, name) for name in _SMOOTHED + _FORWARD}
            return tilted, (outputs.log_likelihoods, stored)

        def likelihood(tilts: Pytree) -> tuple[jax.Array, Any]:
            last, (terms, outputs) = scan_with_checkpoints(step, self, state, (series, tilts))
            return terms.sum(), (last, outputs)

        (count, coordinates, size), observations = state.means.shape, series[0].shape[1]
        widths = zip(_SMOOTHED, (size * coordinates, observations, count), strict=True)
        tilts = {name: jnp.zeros((get_length(series), n), state.means.dtype) for name, n in widths}
        gradients, (last, outputs) = jax.grad(likelihood, has_aux=True)(tilts)
        outputs |= {name: outputs[name] + gradients[name] for name in _SMOOTHED}
        # Merging makes the likelihood approximate, so its slope may lie just outside [0, 1].
        weights = jnp.maximum(outputs["probabilities"], 0)
        outputs["probabilities"] = weights / weights.sum(axis=1, keepdims=True)
        return last, {name: outputs[name] for name in names}

    def _apply_tilts(
        self,
        modes: SwitchingState,
        time_index: jax.Array,
        step_inputs: Series,
        tilts: dict[str, jax.Array],
    ) -> SwitchingState:
        """Tilt each mode to first order about its filtered mean, so that the gradient is the smoothing correction."""
        systems, weights = (
            self._get_mode_systems(time_index, *step_inputs)[0],
            jnp.exp(modes.log_probabilities),
        )
        on_states, on_observations = (
            self._split_coordinates(tilts[name]) for name in _SMOOTHED[:2]
        )

        def tilt_mode(
            system: System, mean: jax.Array, factor: CovarianceFactor, *tilt: jax.Array
        ) -> Any:
            tilt_vector = tilt[0] + matmul(tilt[1], system.observation)
            shift = matmul(factor.weights * matmul(factor.rows, tilt_vector), factor.rows)
            return mean + shift, jnp.concatenate(
                [mean, square_root.apply_observation(system, mean)]
            )

        each_mode = jax.vmap(jax.vmap(tilt_mode, (None, 0, 0, 0, 0)), (0, 0, 0, None, None))
        means, values = each_mode(systems, *modes[:2], on_states, on_observations)
        joint_tilts = jnp.concatenate([on_states, on_observations], axis=1)
        log_weight_changes = ((values - _compute_weighted_mean(weights, values)) * joint_tilts).sum(
            axis=(1, 2)
        )
        log_weight_changes += tilts["probabilities"] - matmul(weights, tilts["probabilities"])
        return modes._replace(
            means=means, log_probabilities=modes.log_probabilities + log_weight_changes
        )

    def _get_mode_systems(
        self, time_index: jax.Array, sample: jax.Array, inputs: jax.Array | None
    ) -> tuple[System, jax.Array]:
        """Return each mode's system matrices, and the sample split by coordinate."""
        samples = self._split_coordinates(sample)
        if inputs is not None:
            samples = jnp.where(jnp.isfinite(inputs).all(), samples, jnp.nan)
        modes = self._pair_models_with_inputs(inputs)
        return _stack_trees(
            [
                model.get_system(time_index, (samples[0], model_inputs))[0]
                for model, model_inputs in modes
            ]
        ), samples

    def _pair_models_with_inputs(self, inputs: jax.Array | None) -> list[tuple[Model, Any]]:
        """Pair each model with `inputs` if it takes them. If none does, all get them, and the first raises
        an error.
        """
        none_takes_inputs = not any(model.takes_inputs() for model in self.models)
        return [
            (model, inputs if none_takes_inputs or model.takes_inputs() else None)
            for model in self.models
        ]

    def _split_coordinates(self, values: jax.Array) -> jax.Array:
        return values.reshape(-1, self.coordinates).T

    def precompute(self, sample: jax.Array) -> Any:
        return super().precompute(sample[: max(len(sample) // self.coordinates, 1)])

    def _compute_log_transitions(self, time_index: jax.Array) -> jax.Array:
        odds = _compute_finite_log(get_value_at(self.transitions, time_index))
        if self.score is not None:
            score = index_time(self.score, time_index)
            odds = odds + self.sensitivity * jnp.where(jnp.isfinite(score), score, 0)
        return jax.nn.log_softmax(odds)


def _merge_mixture(
    weights: jax.Array, means: jax.Array, factors: CovarianceFactor
) -> tuple[jax.Array, CovarianceFactor]:
    """Return the mean and the covariance factor of a Gaussian mixture with these `weights`."""
    mean = _compute_weighted_mean(weights, means)
    within = CovarianceFactor(
        factors.rows.reshape(-1, len(mean)), (weights[:, None] * factors.weights).ravel()
    )
    return mean, within.add_factor(CovarianceFactor(means - mean, weights))


def _compute_weighted_mean(weights: jax.Array, values: jax.Array) -> jax.Array:
    """Return the weighted mean over axis 0, relative to the first value, as `weights` sum to 1 only approximately."""
    return values[0] + (weights.reshape(-1, *(1,) * (values.ndim - 1)) * (values - values[0])).sum(
        0
    )


def _combine_outputs(
    modes: SwitchingState,
    filtered: Filtered,
    predicted: jax.Array,
    prior: jax.Array,
    likelihood: jax.Array,
) -> SwitchingOutputs:
    weights, deviations = (
        jnp.exp(modes.log_probabilities),
        predicted - _compute_weighted_mean(prior, predicted),
    )
    means, factors = jax.vmap(_merge_mixture, (None, 1, 1))(weights, *modes[:2])
    covariances = jax.vmap(CovarianceFactor.matrix)(factors)
    by_coordinate = (
        means,
        _compute_weighted_mean(weights, filtered.estimates),
        _compute_weighted_mean(prior, filtered.errors),
        (prior[:, None, None] * (filtered.variances + deviations**2)).sum(0),
    )
    states, estimates, errors, variances = (values.T.ravel() for values in by_coordinate)
    covariances = covariances[0] if len(covariances) == 1 else covariances
    return SwitchingOutputs(states, estimates, errors, variances, weights, covariances, likelihood)


def _stack_trees(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _compute_finite_log(probabilities: jax.Array) -> jax.Array:
    """Return the logarithm, with a finite value at 0 so that an unreachable mode still has a valid state."""
    is_possible = probabilities > 0
    return jnp.where(is_possible, jnp.log(jnp.where(is_possible, probabilities, 1)), _LOG_ZERO)


def _check_mode_array(name: str, value: Any, shape: tuple[int, ...]) -> None:
    if np.shape(value)[-len(shape) :] != shape:
        raise InputError(
            f"{name} must have shape {shape} for {shape[0]} models, not {np.shape(value)}"
        )
    if name != "sensitivity" and not isinstance(value, jax.core.Tracer):
        value = np.asarray(value)
        if (value < 0).any() or not np.allclose(value.sum(axis=-1), 1, atol=1e-5):
            raise InputError(f"{name} must be probabilities that sum to 1 along the last axis")
