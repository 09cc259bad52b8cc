"""Diagnostics after a run. Compiled code cannot raise, so the cause of a failure is found by a second run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeeg.core.driver import create_initial_state
from jaxeeg.core.protocol import Series
from jaxeeg.core.scheduler import map_channels_compiled
from jaxeeg.errors import InputError, warn
from jaxeeg.filters.algebra import DiffuseFactor, matmul
from jaxeeg.filters.statespace import square_root
from jaxeeg.filters.statespace.initialization import UNSTABLE_MESSAGE
from jaxeeg.filters.statespace.system import GaussianState, Linearised

_INSPECTED_SAMPLES = 64  # samples
_MAX_SMALL_SIGNAL = 30  # the default start is diffuse for any signal within this
_MIN_VAGUE_VARIANCE = 0.99e6  # a prior with this variance is meant to be uninformative
_EQUATION_FIELDS = ("transition", "process_noise", "observation", "observation_noise")


def raise_nan_cause(
    model: Any, signal: jax.Array, inputs: jax.Array | None, state: GaussianState | None
) -> None:
    """Raise `InputError` if the model's prior or one of its functions caused the NaN in the results."""
    fault = map_channels_compiled(_locate_fault, model, signal, inputs, state)
    has_nan_prior, samples, parts, states = map(np.asarray, fault)
    if state is None and has_nan_prior.any():
        raise InputError(f"the model has no first state: {UNSTABLE_MESSAGE}")
    for channel in map(tuple, np.argwhere(parts.any(axis=-1))[:1]):
        name = _EQUATION_FIELDS[parts[channel].argmax()]
        description = (
            "a negative variance, NaN or infinity" if "noise" in name else "NaN or infinity"
        )
        raise InputError(
            f"{name} gave {description}{'' if 'noise' in name else ', in its value or its slope,'} at sample "
            f"{samples[channel]}{f' of channel {list(map(int, channel))}' * bool(channel)}, near the state "
            f"{np.array2string(states[channel], precision=4, threshold=12)}. Make it hold wherever the "
            "state may go, or narrow initial_covariance if the filter should not have gone there"
        )


def _locate_fault(
    model: Any, signal: jax.Array, inputs: jax.Array | None, state: GaussianState | None
) -> tuple[jax.Array, ...]:
    """Return whether the prior is NaN, then the fault's time index, its mask over `_EQUATION_FIELDS`, and
    the state.
    """

    def step(
        previous: GaussianState, step_inputs: Series
    ) -> tuple[GaussianState, tuple[jax.Array, jax.Array]]:
        system, sample = model.linearise_system(previous, step_inputs)
        process, noise = system.process_noise, system.observation_noise
        predicted = matmul(system.transition, previous.mean) + system.state_offset
        observation_terms = (
            system.observation,
            model.predict_observation(previous.time_index, step_inputs, predicted),
        )
        parts = predicted, process.matrix, jnp.column_stack(observation_terms), noise.matrix
        faults = jnp.stack([~jnp.isfinite(part).all() for part in parts])
        faults &= isinstance(system, Linearised) & jnp.isfinite(previous.mean).all()
        nearest_state = jnp.where(faults[:2].any(), previous.mean, predicted)
        return square_root.step_forward(system, previous, sample)[0], (faults, nearest_state)

    start = create_initial_state(model, signal, inputs) if state is None else state
    faults, states = lax.scan(step, start, (signal, inputs))[1]
    # At a missing sample the observation may fail and do no harm, so the last fault is the fatal one.
    fatal_index = len(faults) - 1 - faults.any(axis=1)[::-1].argmax()
    return jnp.isnan(start.mean).any(), fatal_index, faults[fatal_index], states[fatal_index]


def warn_if_prior_biases(model: Any, signal: jax.Array, inputs: jax.Array | None) -> None:
    """Warn if a finite prior biases the results, although it is meant to be vague or is far from the data."""
    head, head_inputs = jax.tree.map(
        lambda array: lax.slice_in_dim(array, 0, min(_INSPECTED_SAMPLES, array.shape[-2]), axis=-2),
        (signal, inputs),
    )
    size = np.abs(np.nan_to_num(np.asarray(head), posinf=0, neginf=0)).max(initial=0)
    if size > _MAX_SMALL_SIGNAL and np.any(
        map_channels_compiled(_is_prior_biasing, model, head, head_inputs)
    ):
        warn(
            f"initial_covariance is not diffuse for a signal of size {size:.3g}, so the start biases the "
            "first states, the likelihood and any fit. Give initial_covariance='diffuse', or the "
            "initial_state and initial_covariance that you mean"
        )


def _is_prior_biasing(model: Any, head: jax.Array, inputs: jax.Array | None) -> jax.Array:
    start = create_initial_state(model, head, inputs)

    def evaluate_as_first_sample(
        time_index: jax.Array, step_inputs: Series
    ) -> tuple[jax.Array, ...]:
        system, sample = model.linearise_system(start._replace(time_index=time_index), step_inputs)
        joint_factor, size = square_root.compute_joint_factor(system, start.factor), len(start.mean)
        is_vague = (jnp.arange(len(joint_factor.weights)) < size) & (
            joint_factor.weights >= _MIN_VAGUE_VARIANCE
        )
        vague_variance, other_variance = (
            joint_factor._replace(weights=jnp.where(mask, joint_factor.weights, 0)).variances()[
                : len(sample)
            ]
            for mask in (is_vague, ~is_vague)
        )
        is_testable = not isinstance(system, Linearised) and not isinstance(
            joint_factor, DiffuseFactor
        )
        error = square_root.step_forward(system, start, sample)[1].errors
        return jnp.where(is_testable, error, jnp.nan), vague_variance, other_variance

    errors, vague_variance, other_variance = jax.vmap(evaluate_as_first_sample)(
        jnp.arange(len(head), dtype=jnp.int32), (head, inputs)
    )
    first = jnp.take_along_axis(errors, jnp.isfinite(errors).argmax(axis=0)[None], axis=0)[0] ** 2
    vague_variance, other_variance, squared_differences = (
        vague_variance.max(axis=0),
        other_variance.min(axis=0),
        jnp.diff(head, axis=0) ** 2,
    )
    # A wide start shrinks the first state by rest / wide of its error.
    is_biased = (
        (other_variance > 5e-3 * vague_variance)
        | (jnp.sqrt(first * other_variance) > 0.05 * vague_variance)
        | (first > 9 * vague_variance)
    )
    is_far = (first > 36 * (vague_variance + other_variance)) & (
        first > 36 * jnp.nanmean(squared_differences, axis=0)
    )
    return (jnp.isfinite(first) & jnp.where(vague_variance > 0, is_biased, is_far)).any()
