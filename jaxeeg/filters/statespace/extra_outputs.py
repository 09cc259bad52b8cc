"""The optional outputs of a step: the prediction, the gain, and the smoothed disturbances."""

import jax
import jax.numpy as jnp

from jaxeeg.core.protocol import Outputs
from jaxeeg.filters.algebra import CovarianceFactor, matmul
from jaxeeg.filters.statespace import square_root
from jaxeeg.filters.statespace.square_root import BackwardMessage, Update
from jaxeeg.filters.statespace.system import GaussianState, System

PREDICTED_OUTPUTS = ("predicted_states", "predicted_covariances", "innovation_covariances", "gains")
SMOOTHED_OUTPUTS = (
    "lag_covariances",
    "process_disturbances",
    "process_disturbance_covariances",
    "observation_disturbances",
    "observation_disturbance_covariances",
)


def compute_predicted_outputs(state: GaussianState, system: System, sample: jax.Array) -> Outputs:
    """Return the outputs conditioned on the previous samples. A gain's column is the update for a unit error."""
    joint_factor, (count, size) = (
        square_root.compute_joint_factor(system, state.factor),
        system.observation.shape,
    )
    noiseless = system.observation_noise.factor.weights[:count] == 0
    unit_errors, zero_means = (
        jnp.eye(count, dtype=sample.dtype),
        jnp.zeros((count, size), sample.dtype),
    )
    gains, _ = square_root.condition_on_observations(
        joint_factor, unit_errors, zero_means, jnp.isfinite(sample), noiseless
    )
    mean, covariance = (
        matmul(system.transition, state.mean) + system.state_offset,
        joint_factor.matrix(),
    )
    values = mean, covariance[count:, count:], covariance[:count, :count], gains.T
    return dict(zip(PREDICTED_OUTPUTS, values, strict=True))


def compute_smoothed_outputs(
    previous_state: GaussianState, system: System, update: Update, later: BackwardMessage
) -> Outputs:
    """Return the outputs conditioned on all samples. The covariances need a message with a factor."""
    size = len(previous_state.mean)
    empty_factor = CovarianceFactor(
        jnp.zeros((0, size), later.mean.dtype), jnp.zeros(0, later.mean.dtype)
    )
    later_factor = empty_factor if later.factor is None else later.factor
    mean, rows, conditional_factor = square_root.compute_backward_kernel(
        update, later.mean, later_factor.rows, noises=True
    )
    components = later_factor._replace(rows=rows).add_factor(conditional_factor)
    states = (
        matmul(later_factor.rows, update.state.factor.rows),
        matmul(rows[:, :size], previous_state.factor.rows),
    )
    outputs = {
        "lag_covariances": later_factor._replace(rows=jnp.hstack(states)).matrix()[:size, size:]
    }
    process, observation = system.process_noise.factor.rows, system.observation_noise.factor.rows
    for name, loadings, columns in (
        ("process", process, slice(size, size + len(process))),
        ("observation", observation, slice(-len(observation), None)),
    ):
        disturbance_factor = (
            components._replace(rows=components.rows[:, columns])
            .get_finite_part()
            .transform(loadings.T)
        )
        outputs[f"{name}_disturbances"] = matmul(mean[columns], loadings)
        outputs[f"{name}_disturbance_covariances"] = disturbance_factor.matrix()
    return outputs
