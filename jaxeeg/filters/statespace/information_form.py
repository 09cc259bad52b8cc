"""One smoothing pass along a given path, by the backward information filter and a forward sweep.

Counts and periodograms come many at a time. Here they enter only through Hᵀ R⁻¹ H and Hᵀ R⁻¹ e, so a step
costs the cube of the states, and not of the observations. With diagonal F and Q, going back through a
step turns the information J into F (I + J Q)⁻¹ J F, which inverts neither. States are taken from the path.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.driver import create_zero_step_inputs
from jaxeeg.core.protocol import Outputs, Series
from jaxeeg.filters.algebra import (
    factorise_covariance,
    get_diagonal,
    matmul,
    solve_augmented,
    symmetrise_matrix,
)
from jaxeeg.filters.statespace.protocol import ModelLike
from jaxeeg.filters.statespace.system import GaussianState

_LINEARISATION_BATCH_SIZE = 32  # samples that are linearised side by side
_SUPPORTED_OUTPUTS = frozenset(
    """states covariances state_variances estimates initial_state initial_covariance
    process_disturbances process_disturbance_covariances""".split()  # noqa: SIM905
)


def is_applicable(model: ModelLike, series: Series, names: tuple[str, ...]) -> bool:
    return set(names) <= _SUPPORTED_OUTPUTS and bool(
        model.state_space(*create_zero_step_inputs(series)).is_elementwise()
    )


def _add_process_noise(augmented_information: jax.Array, noises: jax.Array) -> jax.Array:
    """Return (I + J Q)⁻¹ [J | h] for a diagonal Q = `noises`, by rank-one updates (Bierman, 1977)."""

    def add_one_noise(augmented_information: jax.Array, step_inputs: Any) -> tuple[jax.Array, None]:
        unit_vector, noise = step_inputs
        row = (unit_vector[:, None] * augmented_information).sum(axis=0)
        return augmented_information - row[:-1, None] * (
            row * (noise / (1 + noise * (unit_vector * row[:-1]).sum()))
        ), None

    return lax.scan(
        add_one_noise,
        augmented_information,
        (jnp.eye(len(noises), dtype=augmented_information.dtype), noises),
    )[0]


def smooth_path(
    model: ModelLike,
    initial_state: GaussianState,
    series: Series,
    names: tuple[str, ...],
    path: jax.Array,
) -> tuple[GaussianState, Outputs]:
    """Smooth one channel, linearised along `path` (time, states). Return the last state and the named outputs."""
    identity = jnp.eye(len(initial_state.mean), dtype=path.dtype)
    time_indices = initial_state.time_index + jnp.arange(
        len(path), dtype=initial_state.time_index.dtype
    )

    def linearise_step(step_inputs: Any) -> tuple[jax.Array, ...]:
        time_index, values, state, previous_state = step_inputs
        equations, sample = model.get_equations_at(values)
        rates, noises, augmented_information = equations.compute_information(
            time_index, state, sample
        )
        return rates, noises, rates * previous_state - state, augmented_information

    def step_backward(later: jax.Array, step_inputs: Any) -> tuple[jax.Array, Any]:
        """`later` is [J | h], the information about this state in the later samples."""
        rates, noises, offset, augmented_information = step_inputs
        with_noise = _add_process_noise(later + augmented_information, noises)
        information = with_noise[:, :-1]
        gradient = with_noise[:, -1] - matmul(information, offset)
        earlier = rates[:, None] * jnp.column_stack([information * rates, gradient])
        return earlier, (rates, noises, offset, information, gradient)

    def step_forward(earlier: tuple[jax.Array, jax.Array], step_inputs: Any) -> tuple[Any, Outputs]:
        rates, noises, offset, information, gradient = step_inputs
        mean, covariance = rates * earlier[0], rates[:, None] * earlier[1] * rates
        disturbances = noises * (gradient - matmul(information, mean))
        gain = noises[:, None] * information  # the disturbance falls by this times the prediction
        cross_covariance = matmul(gain, covariance)
        disturbance_covariance = (
            identity * noises - gain * noises + matmul(cross_covariance, gain.T)
        )
        smoothed_moments = (
            mean + offset + disturbances,
            symmetrise_matrix(covariance - 2 * cross_covariance + disturbance_covariance),
        )
        outputs = {
            "states": smoothed_moments[0],
            "covariances": smoothed_moments[1],
            "state_variances": get_diagonal(smoothed_moments[1]),
            "process_disturbances": disturbances,
            "process_disturbance_covariances": disturbance_covariance,
        }
        return smoothed_moments, {
            name: value for name, value in outputs.items() if name in (*names, "states")
        }

    no_information, prior = (
        jnp.zeros_like(identity, shape=(len(identity), len(identity) + 1)),
        initial_state.covariance,
    )
    previous_states = jnp.concatenate([initial_state.mean[None], path[:-1]])
    samples = lax.map(
        linearise_step,
        (time_indices, series, path, previous_states),
        batch_size=_LINEARISATION_BATCH_SIZE,
    )
    first, steps = lax.scan(step_backward, no_information, samples, reverse=True)
    covariance = symmetrise_matrix(
        solve_augmented(jnp.hstack([identity + matmul(prior, first[:, :-1]), prior]))
    )
    mean = matmul(covariance, first[:, -1])
    last, outputs = lax.scan(step_forward, (mean, covariance), steps)
    outputs["states"] += path
    outputs |= {"initial_state": initial_state.mean + mean, "initial_covariance": covariance}
    if "estimates" in names:
        outputs["estimates"] = jax.vmap(model.predict_observation)(
            time_indices, series, outputs["states"]
        )
    last_state = GaussianState(
        path[-1] + last[0], factorise_covariance(last[1], len(identity)), time_indices[-1] + 1
    )
    return last_state, {name: outputs[name] for name in names}
