"""The iterated smoother of a non-linear model: Gauss–Newton steps, with a line search.

Each pass is the linear smoother, on the model linearised about the last pass's path. With sigma points
it is the posterior linearisation smoother. The path then moves only as far as lowers the posterior's
cost, in which the noises and covariances are held (Lindqvist, Särkkä et al., 2021).
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.base import Parameters
from jaxeeg.core.protocol import Outputs, Series
from jaxeeg.core.segments import get_length
from jaxeeg.core.structured import index_time
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import divide_safely, eliminate_rows, get_diagonal, matmul
from jaxeeg.filters.statespace import dispatch, information_form, square_root
from jaxeeg.filters.statespace.covariance_form import augment_observed
from jaxeeg.filters.statespace.protocol import ModelLike
from jaxeeg.filters.statespace.system import (
    Filtered,
    GaussianLike,
    GaussianState,
    System,
    restore_prediction,
)

_STEP_FRACTIONS = (0, 1, 0.7, 0.5, 0.3, 0.15, 0.06, 0.02, 0.005)  # of a step
_EXACT_EQUATION_VARIANCE = (
    1e-4  # relative to the state's variance; it keeps the cost of a noiseless equation finite
)
_OVERSHOOT_FACTOR = 3.0  # times the largest sample, or the start's largest error
PATH_OUTPUTS = ("initial_state", "states", "initial_covariance", "covariances")


class PathLinearisation(Parameters):
    """A non-linear model linearised along a path, with the methods that the filter and smoother passes call."""

    model: Any
    means: jax.Array  # from the state before the first sample
    covariances: jax.Array
    first_time_index: jax.Array  # of the first sample
    has_path: jax.Array  # if False, it is linearised about the filter's own states

    @classmethod
    def from_smoothed(
        cls, model: ModelLike, smoothed: Outputs, first: jax.Array
    ) -> "PathLinearisation":
        means, covariances = (
            jnp.concatenate([smoothed[initial][None], smoothed[rest]])
            for initial, rest in (PATH_OUTPUTS[:2], PATH_OUTPUTS[2:])
        )
        return cls(model, means, covariances, first, jnp.array(True))

    def is_constant(self) -> bool:
        return False

    def has_linear_equations(self, series: Series) -> bool:
        return False

    def linearise_system(
        self, state: GaussianLike, step_inputs: Series
    ) -> tuple[System, jax.Array]:
        def select_point(
            time_offset: int, filter_moments: tuple[jax.Array, ...]
        ) -> tuple[jax.Array, ...]:
            time_index = jnp.minimum(
                state.time_index - self.first_time_index + time_offset, len(self.means) - 1
            )
            path_moments = (
                index_time(self.means, time_index),
                index_time(self.covariances, time_index),
            )
            return jnp.where(self.has_path, path_moments[0], filter_moments[0]), jnp.where(
                self.has_path, path_moments[1], filter_moments[1]
            )

        equations, sample = self.model.get_equations_at(step_inputs)
        # Along a known path the sample has no part in the linearisation.
        return equations.linearise_at(
            state, jnp.where(self.has_path, jnp.nan, sample), select_point
        ), sample

    def get_system(self, time_index: jax.Array, step_inputs: Series) -> tuple[System, jax.Array]:
        return self.linearise_system(
            _GaussianMoments(self.means[0], self.covariances[0], time_index), step_inputs
        )

    def step(self, state: GaussianState, *step_inputs: Any) -> tuple[GaussianState, Filtered]:
        system, sample = self.linearise_system(state, step_inputs)
        next_moments, output, _ = square_root.step_forward(system, state, sample)
        return next_moments, self.correct_outputs(system, state.time_index, step_inputs, output)

    def correct_outputs(
        self, system: System, time_index: jax.Array, step_inputs: Series, output: Filtered
    ) -> Filtered:
        return restore_prediction(system, step_inputs[0], output)

    def predict_observation(
        self, time_index: jax.Array, step_inputs: Series, state: jax.Array
    ) -> jax.Array:
        return jnp.asarray(self.model.predict_observation(time_index, step_inputs, state))


class _GaussianMoments(Parameters):
    mean: jax.Array
    covariance: jax.Array
    time_index: jax.Array


def smooth_iteratively(
    model: ModelLike,
    initial_state: GaussianState,
    series: Series,
    names: tuple[str, ...],
    iterations: int,
    path: jax.Array | None,
) -> tuple[GaussianState, Outputs]:
    """Smooth one channel `iterations` + 1 times. Smoothed outputs are from the last pass, filtered ones
    from the first.
    """
    required_names = tuple(
        dict.fromkeys((*PATH_OUTPUTS, *(name for name in names if name != "estimates")))
    )
    length, size = get_length(series), len(initial_state.mean)
    zeros = jnp.zeros((length + 1, size), initial_state.mean.dtype)
    start = PathLinearisation(
        model, zeros, zeros[..., None] * zeros[0], initial_state.time_index, jnp.array(False)
    )
    if path is not None and path.shape[1] != size:
        raise InputError(f"path has {path.shape[1]} states, but the model has {size}")
    if path is not None and length:
        means, initial_covariance = (
            jnp.concatenate([initial_state.mean[None], path]),
            initial_state.covariance,
        )
        start = PathLinearisation(
            model,
            means,
            start.covariances + initial_covariance,
            initial_state.time_index,
            jnp.array(True),
        )
    uses_information_form = (
        path is not None and length > 0 and information_form.is_applicable(model, series, names)
    )
    if uses_information_form and not iterations:
        return information_form.smooth_path(model, initial_state, series, names, start.means[1:])

    def run_pass(linearisation: Any) -> tuple[GaussianState, Outputs]:
        if uses_information_form:
            return information_form.smooth_path(
                model, initial_state, series, required_names, linearisation.means[1:]
            )
        return dispatch.smooth_channel(linearisation, initial_state, series, required_names, False)

    def iterate(carry: Any, is_refinement: jax.Array) -> tuple[Any, None]:
        linearisation, (last, stored) = carry
        last_state, outputs = run_pass(linearisation)
        proposed = PathLinearisation.from_smoothed(model, outputs, initial_state.time_index)
        fraction = jnp.where(
            is_refinement,
            _search_step_fraction(linearisation, proposed.means, initial_state, series),
            1,
        )
        # A pass that failed is no step at all.
        next_moments = jax.tree.map(
            lambda old, new: jnp.where(fraction > 0, old + fraction * (new - old), old),
            (linearisation.means, linearisation.covariances),
            (proposed.means, proposed.covariances),
        )
        if iterations:
            next_moments = (
                jnp.where(
                    is_refinement,
                    next_moments[0],
                    _reset_overshoots(model, next_moments[0], initial_state, series),
                ),
                next_moments[1],
            )
        is_retained = {
            name: is_refinement & ((fraction == 0) | (name not in dispatch.SMOOTHED_OUTPUTS))
            for name in stored
        }
        stored = {
            name: jnp.where(is_retained[name], stored[name], outputs[name]) for name in stored
        }
        last = jax.tree.map(partial(jnp.where, is_refinement), last, last_state)
        return (
            proposed.replace_unchecked(means=next_moments[0], covariances=next_moments[1]),
            (last, stored),
        ), None

    placeholder = jax.tree.map(jnp.zeros_like, jax.eval_shape(run_pass, start))
    (linearisation, (last, outputs)), _ = lax.scan(
        iterate, (start, placeholder), jnp.arange(iterations + 1) > 0
    )
    states, time_indices = (
        linearisation.means[1:],
        initial_state.time_index + jnp.arange(length, dtype=initial_state.time_index.dtype),
    )
    estimates = jax.vmap(model.predict_observation)(time_indices, series, states)
    outputs |= {"initial_state": linearisation.means[0], "states": states, "estimates": estimates}
    return last, {name: outputs[name] for name in names}


def _reset_overshoots(
    model: ModelLike, path: jax.Array, initial_state: GaussianState, series: Series
) -> jax.Array:
    """Replace the states at which the first pass, which has no line search, overshot by the initial mean."""
    time_indices = initial_state.time_index + jnp.arange(
        len(path) - 1, dtype=initial_state.time_index.dtype
    )

    def compute_residuals(states: jax.Array) -> jax.Array:
        errors = series[0] - jax.vmap(model.predict_observation)(time_indices, series, states)
        return jnp.where(jnp.isfinite(series[0]), jnp.abs(errors), 0)

    start = jnp.broadcast_to(initial_state.mean, path[1:].shape)
    reference_residuals = jnp.maximum(
        compute_residuals(start).max(axis=0, initial=0),
        jnp.abs(jnp.nan_to_num(series[0])).max(axis=0, initial=0),
    )
    is_overshoot = (compute_residuals(path[1:]) > _OVERSHOOT_FACTOR * reference_residuals).any(
        axis=1
    ) & reference_residuals.all()
    return path.at[1:].set(jnp.where(is_overshoot[:, None], start, path[1:]))


def _search_step_fraction(
    linearisation: PathLinearisation,
    proposed: jax.Array,
    initial_state: GaussianState,
    series: Series,
) -> jax.Array:
    """Return the fraction of the step from the current path to `proposed` that minimises the posterior's cost."""
    linearisation, proposed, initial_state, series = lax.stop_gradient(
        (linearisation, proposed, initial_state, series)
    )
    fractions = jnp.array(_STEP_FRACTIONS, proposed.dtype)
    paths = (
        linearisation.means[:, None]
        + fractions[:, None] * (proposed - linearisation.means)[:, None]
    )
    paths = paths.at[:, 0].set(linearisation.means)

    def compute_step_cost(step_inputs: Any) -> jax.Array:
        time_index, series, (before, after), (previous_covariance, next_covariance) = step_inputs
        equations, (system, sample) = (
            linearisation.model.get_equations_at(series)[0],
            linearisation.get_system(time_index, series),
        )

        def predict_means(name: str, states: jax.Array, covariance: jax.Array) -> jax.Array:
            return jax.vmap(lambda state: equations.linearise(name, state, covariance).value)(
                states
            )

        transition_errors = after - predict_means("transition", before, previous_covariance)
        errors = sample - predict_means("observation", after, next_covariance)
        observed_variances = matmul(system.observation**2, get_diagonal(next_covariance))
        return _compute_mahalanobis_cost(
            transition_errors,
            system.process_noise.matrix,
            get_diagonal(next_covariance),
            jnp.isfinite(after[0]),
        ) + _compute_mahalanobis_cost(
            errors, system.observation_noise.matrix, observed_variances, jnp.isfinite(sample)
        )

    time_indices = initial_state.time_index + jnp.arange(
        len(paths) - 1, dtype=initial_state.time_index.dtype
    )
    ends = (paths[:-1], paths[1:]), (linearisation.covariances[:-1], linearisation.covariances[1:])
    costs = lax.map(compute_step_cost, (time_indices, series, *ends), batch_size=256)
    prior = initial_state.covariance
    first = _compute_mahalanobis_cost(
        paths[0] - initial_state.mean, prior, get_diagonal(prior), jnp.isfinite(initial_state.mean)
    )
    # Differences are summed, as a long total would round a late step's gain away.
    changes = (costs - costs[:, :1]).sum(axis=0) + first - first[0]
    return fractions[jnp.argmin(jnp.where(jnp.isnan(changes), jnp.inf, changes))]


def _compute_mahalanobis_cost(
    errors: jax.Array, noise: jax.Array, state_variances: jax.Array, mask: jax.Array
) -> jax.Array:
    """Return eᵀ `noise`⁻¹ e for each row e of `errors`, over the entries in `mask`."""
    thresholds = len(noise) * jnp.finfo(noise.dtype).eps * get_diagonal(noise)
    rows, variances = eliminate_rows(augment_observed(noise, errors.T, mask), thresholds)
    variances = jnp.where(variances == 0, _EXACT_EQUATION_VARIANCE * state_variances, variances)
    squares = rows[:, len(noise) :] ** 2
    return (divide_safely(squares, variances[:, None]) + 0 * squares).sum(axis=0)  # a NaN must show
