"""The Kalman filter and smoother in square-root form, which is stable for any variances.

A step writes the observations and the next state as sums of independent components (those of the last
state, the process noise and the observation noise), and orthogonalises them in that order. The
observations' pivots are the innovations, and the others are the next state's components. The backward
step conditions the last state's components on both. No matrix is inverted, and no covariance is
subtracted.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.core.protocol import Pytree
from jaxeeg.filters.algebra import (
    CovarianceFactor,
    DiffuseFactor,
    Pivots,
    compute_magnitude,
    compute_safe_sqrt,
    condition_components,
    count_reorthogonalisations,
    get_diagonal,
    matmul,
    orthogonalise_factor,
    refine_value,
    triangularise_factor,
)
from jaxeeg.filters.statespace.system import (
    Filtered,
    GaussianState,
    System,
    compute_scores,
    get_constraint_tolerance,
)

_ROUNDING_TOLERANCE = (
    100  # times eps: a noiseless observation that adds less than this repeats the others
)


class Update(NamedTuple):
    """The quantities of one forward step that the backward pass needs."""

    weights: jax.Array  # of the old components
    observations: Pivots
    innovations: jax.Array  # (means, observations)
    state: Pivots
    rounds: jax.Array


class BackwardMessage(NamedTuple):
    """The smoothed distribution of a filtered state's components."""

    mean: jax.Array
    factor: CovarianceFactor | None  # None if no covariance is wanted

    @classmethod
    def at_end(cls, state: GaussianState, covariances: bool) -> "BackwardMessage":
        identity = jnp.eye(len(state.mean), dtype=state.mean.dtype)
        factor = state.factor._replace(rows=identity) if covariances else None
        return cls(jnp.zeros_like(state.mean), factor)


def compute_joint_factor(system: System, factor: CovarianceFactor) -> CovarianceFactor:
    """Return the factor of the joint covariance of the next observations and the next state, in that order."""
    predicted = factor.transform(system.transition).add_factor(system.process_noise.factor)
    if system.diffuse is not None:
        identity = jnp.eye(len(system.diffuse), dtype=predicted.rows.dtype)
        predicted = predicted.add_factor(
            DiffuseFactor(identity, -system.diffuse.astype(identity.dtype))
        )
    noise = system.observation_noise.factor
    joint_factor = jnp.concatenate(
        [predicted.transform(system.observation).rows, predicted.rows], axis=1
    )
    padded = jnp.pad(noise.rows, [(0, 0), (0, predicted.rows.shape[1])])
    return predicted._replace(rows=joint_factor).add_factor(CovarianceFactor(padded, noise.weights))


def condition_on_observations(
    joint_factor: CovarianceFactor,
    errors: jax.Array,
    means: jax.Array,
    observed: jax.Array,
    noiseless: jax.Array,
) -> tuple[jax.Array, Update]:
    """Condition on the `observed` entries. `errors` and `means` have one row for each of several prior means."""
    components, observations = len(joint_factor.weights), len(observed)
    column_mask = jnp.concatenate([observed, jnp.ones(means.shape[1], bool)])
    mean_rows = CovarianceFactor(
        jnp.concatenate([-errors, means], axis=1), jnp.zeros(len(means), means.dtype)
    )
    rows, weights = joint_factor.add_factor(mean_rows)
    variances = joint_factor.get_finite_part().variances()[:observations]
    thresholds = noiseless * (_ROUNDING_TOLERANCE * jnp.finfo(rows.dtype).eps) ** 2 * variances
    rounds, observed_factor = (
        count_reorthogonalisations(joint_factor),
        type(joint_factor)(jnp.where(column_mask, rows, 0), weights),
    )
    first, rest = orthogonalise_factor(
        observed_factor, observations, thresholds, repetitions=rounds
    )
    pivots = Pivots(first.factor, first.basis[:, :components])
    conditioned, prior = (
        joint_factor._replace(rows=item)
        for item in (rest.rows[:components], joint_factor.rows[:, observations:])
    )
    second, _ = orthogonalise_factor(
        conditioned, earlier=pivots, repetitions=rounds, original=prior
    )
    innovations = -first.basis[:, components:].T
    return rest.rows[components:], Update(joint_factor.weights, pivots, innovations, second, rounds)


@jax.jit  # so that it is traced, differentiated and batched once for all its uses
def step_forward(
    system: System, state: GaussianState, sample: jax.Array
) -> tuple[GaussianState, Filtered, Update]:
    """Predict and update once. The factor of `state` may have any number of components."""
    observed, joint_factor = jnp.isfinite(sample), compute_joint_factor(system, state.factor)
    prior = matmul(system.transition, state.mean) + system.state_offset
    errors = jnp.where(observed, sample, 0) - apply_observation(system, prior)
    noiseless = system.observation_noise.factor.weights[: len(sample)] == 0
    (mean,), update = condition_on_observations(
        joint_factor, errors[None], prior[None], observed, noiseless
    )
    finite_variances = joint_factor.get_finite_part().variances()[: len(sample)]
    tolerance = _estimate_rounding_error(
        system, state, prior, finite_variances, update.observations
    )
    outputs = Filtered(
        mean,
        update.state.factor.matrix(),
        apply_observation(system, mean),
        jnp.where(observed, errors, jnp.nan),
        joint_factor.variances()[: len(sample)],
        *_score_innovations(update, jnp.where(noiseless, tolerance, jnp.inf)),
    )
    return GaussianState(mean, update.state.factor, state.time_index + 1), outputs, update


def _score_innovations(update: Update, tolerance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return residuals and log-likelihood. An innovation of variance w κ has no residual, and the density
    N(0; 0, w).
    """
    innovations, variances = update.innovations[0], update.observations.factor.weights
    if not isinstance(update.observations.factor, DiffuseFactor):
        return compute_scores(innovations, variances, tolerance)
    infinite = variances < 0
    residuals, likelihood = compute_scores(
        jnp.where(infinite, 0, innovations), compute_magnitude(variances), tolerance
    )
    return jnp.where(infinite, jnp.nan, residuals), likelihood


def _estimate_rounding_error(
    system: System,
    state: GaussianState,
    prior: jax.Array,
    variances: jax.Array,
    observations: Pivots,
) -> jax.Array:
    """Return a bound on the rounding error of each innovation, for those that the model gives no variance."""
    eps, weights = jnp.finfo(prior.dtype).eps, jnp.abs(system.observation)
    sizes = matmul(weights, jnp.abs(prior)) + jnp.abs(system.observation_offset)
    # A path without noise is never corrected, so it gathers the rounding of all that it has passed.
    steps = (1 + state.time_index).astype(prior.dtype)
    accumulated_sizes = sizes + steps * matmul(weights, jnp.abs(prior - state.mean))
    rounding_error = get_constraint_tolerance(prior.dtype) * (sizes + compute_safe_sqrt(variances))
    rounding_error += jnp.where(
        variances == 0,
        (get_constraint_tolerance(prior.dtype) + 4 * eps * steps) * accumulated_sizes,
        0,
    )
    # What the floors, here and in `factorise`, may have taken for no variance at all.
    noises = len(sizes) * eps * get_diagonal(system.observation_noise.matrix)
    threshold_error = 5 * (
        _ROUNDING_TOLERANCE * eps * compute_safe_sqrt(variances) + compute_safe_sqrt(noises)
    )
    threshold_error += jnp.finfo(prior.dtype).tiny / eps  # a path that dies away underflows
    # An innovation is its observation's error less those before it, and has the rounding of each.
    return (
        matmul(rounding_error, jnp.abs(observations.factor.rows[:, : len(sizes)])) + threshold_error
    )


def apply_observation(system: System, state: jax.Array) -> jax.Array:
    """Return H `state` + d."""
    return matmul(system.observation, state) + system.observation_offset


def propagate_components(
    update: Update,
    components: jax.Array,
    later: jax.Array,
    is_mean_row: jax.Array,
    noises: bool = False,
) -> jax.Array:
    """Condition rows of the previous `components` on this step's data and on rows of the `later` components.

    `is_mean_row` is 1 for a row that is a mean or a draw, and 0 for a deviation. With `noises`, the
    result also has the columns of the step's noise components.
    """

    def condition_on_step(update: Update, later: jax.Array, components: jax.Array) -> jax.Array:
        components = condition_components(components, update.weights, update.state, later)
        return condition_components(
            components,
            update.weights,
            update.observations,
            is_mean_row[:, None] * update.innovations,
        )

    refine = partial(condition_on_step, *jax.lax.stop_gradient((update, later)))
    rows = refine_value(refine, condition_on_step(update, later, components), update.rounds)
    return rows if noises else rows[:, : later.shape[1]]


@jax.jit
def step_backward(update: Update, later: BackwardMessage) -> BackwardMessage:
    """Return the backward message before a step, given the one after it."""
    size, dtype = len(update.weights), later.mean.dtype
    if later.factor is None:
        return BackwardMessage(
            propagate_components(
                update, jnp.zeros((1, size), dtype), later.mean[None], jnp.ones(1, dtype)
            )[0],
            None,
        )
    mean, rows, conditional_factor = compute_backward_kernel(update, later.mean, later.factor.rows)
    filtered = type(conditional_factor)(
        jnp.eye(len(mean), dtype=dtype), update.weights[: len(mean)]
    )
    return BackwardMessage(
        mean,
        triangularise_factor(
            later.factor._replace(rows=rows).add_factor(conditional_factor), filtered
        ),
    )


def compute_backward_kernel(
    update: Update, mean: jax.Array, deviations: jax.Array, noises: bool = False
) -> tuple[jax.Array, jax.Array, CovarianceFactor]:
    """Propagate a `mean` and `deviations` of the next state's components back, with their conditional covariance."""
    size, row_count = len(update.weights), 1 + len(deviations)
    later = jnp.pad(jnp.concatenate([mean[None], deviations]), [(0, size), (0, 0)])
    components = jnp.eye(row_count + size, size, -row_count, mean.dtype)
    rows = propagate_components(
        update, components, later, jnp.eye(1, row_count + size, dtype=mean.dtype)[0], noises
    )
    return rows[0], rows[1:row_count], type(update.state.factor)(rows[row_count:], update.weights)


def compute_smoothed_moments(
    mean: jax.Array, rows: jax.Array, message: BackwardMessage
) -> tuple[jax.Array, jax.Array | None]:
    """Return the smoothed mean and covariance, from the filtered `mean` and the `rows` of its factor."""
    covariance = None if message.factor is None else message.factor.transform(rows.T).matrix()
    return mean + matmul(message.mean, rows), covariance


class LaggedStep(NamedTuple):
    """The record of one step in a fixed-lag smoother's window."""

    before: tuple[jax.Array, jax.Array]  # the mean, and the rows of its factor
    update: Update
    is_filled: jax.Array


def smooth_lagged_steps(
    state: GaussianState, recent: LaggedStep, covariances: bool
) -> tuple[jax.Array, jax.Array | None]:
    """Return the smoothed moments before the `recent` steps, which are stacked newest first."""

    def step_back(later: Pytree, step: LaggedStep) -> tuple[Pytree, None]:
        earlier = step.before, step_backward(step.update, later[1])
        return jax.tree.map(partial(jnp.where, step.is_filled), earlier, later), None

    end = (state.mean, state.factor.rows), BackwardMessage.at_end(state, covariances)
    (filtered, message), _ = jax.lax.scan(step_back, end, recent)
    return compute_smoothed_moments(*filtered, message)
