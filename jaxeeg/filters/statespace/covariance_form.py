"""The Kalman filter in covariance form, its steady state, and the modified Bryson–Frazier smoother.

It is several times as fast as the square-root form, but subtracts covariances. So each function also
returns whether its segment was well enough conditioned for the result to be accurate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.protocol import Outputs, Pytree, Series
from jaxeeg.core.segments import Segment, reduce_all_over_batch, scan_segment
from jaxeeg.filters.algebra import (
    CovarianceFactor,
    divide_safely,
    eliminate_rows,
    factorise_covariance,
    get_diagonal,
    matmul,
    matmul_transposed,
    symmetrise_matrix,
    transform_covariance,
)
from jaxeeg.filters.statespace.protocol import ModelLike
from jaxeeg.filters.statespace.square_root import BackwardMessage, apply_observation
from jaxeeg.filters.statespace.system import (
    Filtered,
    GaussianState,
    Linearised,
    System,
    compute_scores,
)

SystemGetter = Callable[
    [jax.Array, Any], tuple[System, jax.Array]
]  # of a time index and that step's inputs
_ROUNDING_TOLERANCE = 64  # times eps


class StepRecord(NamedTuple):
    """The quantities of one forward step that the backward pass needs, with decorrelated observations."""

    mean: jax.Array
    covariance: jax.Array
    gains: jax.Array  # (observations, states)
    observation: jax.Array
    innovations: jax.Array
    variances: jax.Array
    time_index: jax.Array
    transition: jax.Array | None = None  # for a linearised model, whose F depends on the state


class _Carry(NamedTuple):
    mean: jax.Array
    covariance: jax.Array
    time_index: jax.Array
    max_variances: jax.Array  # each state's variance, at its largest so far
    error_growth: jax.Array  # the most by which a step has magnified rounding errors


def augment_observed(
    innovation_covariance: jax.Array, others: jax.Array, observed: jax.Array
) -> jax.Array:
    """Return [S | `others`], with zero rows and columns for the missing observations."""
    rows = jnp.concatenate([jnp.where(observed, innovation_covariance, 0), others], axis=1)
    return jnp.where(observed[:, None], rows, 0)


class _Update(NamedTuple):
    """One covariance update, with decorrelated observations."""

    prior: jax.Array
    innovation_covariance: jax.Array  # S, of the observations as they are
    variances: jax.Array
    gains: jax.Array  # (observations, states)
    decorrelated_columns: jax.Array  # the other columns, made independent as the observations were
    covariance: jax.Array


def project_covariance(
    covariance: jax.Array, observation: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return H Pᵀ, and the innovation covariance S = H Pᵀ Hᵀ + R."""
    cross_covariance = matmul(observation, covariance.T)
    return cross_covariance, matmul(cross_covariance, observation.T) + noise


@jax.jit
def _update_covariance(
    system: System, covariance: jax.Array, observed: jax.Array, extra_columns: jax.Array
) -> _Update:
    """Predict the covariance, and condition it on the `observed` entries."""
    observations, size = system.observation.shape
    prior = transform_covariance(system.transition, covariance) + system.process_noise.matrix
    cross_covariance, innovation_covariance = project_covariance(
        prior.T, system.observation, system.observation_noise.matrix
    )
    rows, variances = eliminate_rows(
        augment_observed(
            innovation_covariance, jnp.hstack([cross_covariance, extra_columns]), observed
        )
    )
    cross_covariance = rows[:, observations : observations + size]
    gains = divide_safely(cross_covariance, variances[:, None])
    posterior = symmetrise_matrix(prior - matmul_transposed(cross_covariance, gains))
    return _Update(
        prior, innovation_covariance, variances, gains, rows[:, observations + size :], posterior
    )


def filter_segment(
    model: ModelLike, state: GaussianState, segment: Segment
) -> tuple[GaussianState, Filtered, StepRecord, jax.Array]:
    """Filter one segment. Return the last state, the outputs, the step records, and whether they are accurate."""
    size = len(state.mean)

    def step(carry: _Carry, step_inputs: Series) -> tuple[_Carry, tuple[Filtered, StepRecord]]:
        system, sample = model.linearise_system(carry, step_inputs)
        observed, observation = jnp.isfinite(sample), system.observation
        mean = matmul(system.transition, carry.mean) + system.state_offset
        errors = sample - apply_observation(system, mean)
        prior, innovation_covariance, variances, gains, rows, covariance = _update_covariance(
            system, carry.covariance, observed, jnp.hstack([observation, errors[:, None]])
        )
        innovations = rows[:, -1]
        mean = mean + matmul(innovations, gains)

        # The subtraction loses precision if an observation is much more precise than the prior,
        # unless process noise dominates the lost part.
        prior_variances = get_diagonal(prior)
        observed_variances = matmul(observation**2, prior_variances) * observed
        error_growth = jnp.minimum(
            _compute_max_ratio(
                observed_variances, system.observation_noise.factor.weights[: len(sample)]
            ),
            _compute_max_ratio(prior_variances, system.process_noise.factor.weights[:size]),
        )
        error_growth = jnp.maximum(
            error_growth,
            _compute_max_ratio(
                (observed_variances + get_diagonal(innovation_covariance)) * observed, variances
            ),
        )
        # Whether an observation with no variance is possible is for the square-root form to judge.
        error_growth = jnp.where((observed & (variances == 0)).any(), jnp.inf, error_growth)
        if system.diffuse is not None:
            error_growth = jnp.where(
                system.diffuse.any() | (state.factor.weights < 0).any(), jnp.inf, error_growth
            )
        running_maxima = (
            jnp.maximum(carry.max_variances, prior_variances),
            jnp.maximum(carry.error_growth, error_growth),
        )
        next_carry = _Carry(mean, covariance, carry.time_index + 1, *running_maxima)
        errors = jnp.where(observed, errors, jnp.nan)
        outputs = (
            mean,
            covariance,
            apply_observation(system, mean),
            errors,
            get_diagonal(innovation_covariance),
        )
        independent = rows[:, :-1], innovations, variances
        transition = system.transition if isinstance(system, Linearised) else None
        filtered = Filtered(*outputs, *compute_scores(innovations, variances))
        return next_carry, (
            model.correct_outputs(system, carry.time_index, step_inputs, filtered),
            StepRecord(mean, covariance, gains, *independent, carry.time_index, transition),
        )

    variances = state.factor.variances()
    start = _Carry(state.mean, state.factor.matrix(), state.time_index, variances, 0 * variances[0])
    last, (outputs, trace) = scan_segment(step, start, segment)
    factor = type(state.factor)(*factorise_covariance(last.covariance, size))
    boundaries = (
        _compute_max_ratio(variances, state.factor.weights),
        _compute_max_ratio(last.max_variances, factor.weights),
    )
    error_growth = jnp.stack([last.error_growth, *boundaries]).max()
    return (
        GaussianState(last.mean, factor, last.time_index),
        outputs,
        trace,
        _is_error_tolerable(error_growth),
    )


def has_converged(before: GaussianState, after: GaussianState, segment: Segment) -> jax.Array:
    """Return whether a fully observed segment left the covariance unchanged, within rounding error."""
    covariances = before.factor.matrix(), after.factor.matrix()
    return _are_covariances_close(
        *covariances, _ROUNDING_TOLERANCE * jnp.finfo(after.mean.dtype).eps
    ) & is_fully_observed(segment)


def _are_covariances_close(
    first: jax.Array, second: jax.Array, relative_tolerance: Any
) -> jax.Array:
    deviations = jnp.sqrt(get_diagonal(second))
    return (jnp.abs(first - second) <= relative_tolerance * deviations[:, None] * deviations).all()


def is_fully_observed(segment: Segment) -> jax.Array:
    return jnp.isfinite(segment.series[0]).all()


def filter_steady_segment(
    model: ModelLike, state: GaussianState, segment: Segment
) -> tuple[GaussianState, Filtered, StepRecord, jax.Array]:
    """Like `filter_segment`, for a constant model whose covariance has converged, so that only means are updated.

    The step record's constant fields have no time axis.
    """
    system, sample = model.get_system(
        state.time_index, jax.tree.map(lambda array: array[0], segment.series)
    )
    covariance, identity = state.factor.matrix(), jnp.eye(len(sample), dtype=sample.dtype)
    _, innovation_covariance, variances, gains, decorrelation, next_covariance = _update_covariance(
        system, covariance, jnp.ones(len(sample), bool), identity
    )

    def step(mean: jax.Array, step_inputs: Series) -> tuple[jax.Array, tuple[Filtered, jax.Array]]:
        mean = matmul(system.transition, mean) + system.state_offset
        errors = step_inputs[0] - apply_observation(system, mean)
        innovations = matmul(decorrelation, errors)
        mean = mean + matmul(innovations, gains)
        outputs = (
            mean,
            covariance,
            apply_observation(system, mean),
            errors,
            get_diagonal(innovation_covariance),
        )
        return mean, (Filtered(*outputs, *compute_scores(innovations, variances)), innovations)

    mean, (outputs, innovations) = scan_segment(step, state.mean, segment)
    observation = matmul(decorrelation, system.observation)
    trace = StepRecord(
        outputs.states, covariance, gains, observation, innovations, variances, state.time_index
    )
    time_index = state.time_index + segment.is_valid.sum(dtype=state.time_index.dtype)
    # An unobserved noiseless rotation has a periodic covariance, so one step is checked too.
    is_stationary = _are_covariances_close(
        next_covariance, covariance, jnp.finfo(sample.dtype).eps ** 0.5
    )
    return GaussianState(mean, state.factor, time_index), outputs, trace, is_stationary


class _BackwardCovariances(NamedTuple):
    """The second-order quantities of one backward step."""

    information: jax.Array
    covariance: jax.Array
    lag: jax.Array
    has_converged: jax.Array  # the step left the information matrix unchanged


def smooth_segment(
    model: ModelLike,
    boundaries: tuple[GaussianState, GaussianState],
    trace: StepRecord,
    later: BackwardMessage,
    segment: Segment,
) -> tuple[BackwardMessage, Outputs, jax.Array]:
    """Smooth one segment: x + P r and P − P N P, with the adjoint r and the information matrix N.

    Returns the message before the segment, the outputs, and whether they are accurate.
    """

    def update_covariances(
        record: StepRecord, transition: jax.Array, previous: jax.Array, later: _BackwardCovariances
    ) -> _BackwardCovariances:
        reduction = matmul(record.covariance, later.information)
        covariance = symmetrise_matrix(record.covariance - matmul(reduction, record.covariance))
        error_transition = jnp.eye(len(transition), dtype=transition.dtype) - matmul_transposed(
            record.observation, record.gains
        )
        filtered = matmul(matmul_transposed(error_transition, transition), previous)
        observation_information = matmul_transposed(
            divide_safely(record.observation, record.variances[:, None]), record.observation
        )
        earlier = symmetrise_matrix(
            matmul(
                matmul_transposed(
                    transition,
                    transform_covariance(error_transition, later.information)
                    + observation_information,
                ),
                transition,
            )
        )
        is_stationary = _are_covariances_close(
            earlier, later.information, 4 * jnp.finfo(earlier.dtype).eps
        )
        return _BackwardCovariances(
            earlier, covariance, filtered - matmul(reduction, filtered), is_stationary
        )

    def step(carry: Pytree, step_inputs: tuple[dict[str, jax.Array], Any, jax.Array | None]) -> Any:
        (adjoint, covariances), record, (_, series, previous) = (
            carry,
            trace._replace(**step_inputs[0]),
            step_inputs,
        )
        transition = record.transition
        if transition is None:
            transition = model.get_system(record.time_index, series)[0].transition
        outputs = {"states": record.mean + matmul(adjoint, record.covariance)}
        weighted_innovations = divide_safely(record.innovations, record.variances) - matmul(
            record.gains, adjoint
        )
        adjoint = matmul(adjoint + matmul(weighted_innovations, record.observation), transition)
        if covariances is None:
            return (adjoint, None), outputs
        if previous is None:  # in the steady state N settles too
            recompute = partial(update_covariances, record, transition, record.covariance)
            covariances = lax.cond(
                reduce_all_over_batch(covariances.has_converged),
                lambda same: same,
                recompute,
                covariances,
            )
        else:
            covariances = update_covariances(record, transition, previous, covariances)._replace(
                has_converged=covariances.has_converged
            )
        return (adjoint, covariances), outputs | {
            "covariances": covariances.covariance,
            "lag_covariances": covariances.lag,
        }

    varying_fields, previous = ("mean", "innovations"), None
    if trace.time_index.ndim:
        previous = jnp.concatenate([boundaries[0].factor.matrix()[None], trace.covariance[:-1]])
    series = {
        name: getattr(trace, name)
        for name in (varying_fields if previous is None else StepRecord._fields)
    }
    adjoint, information = _convert_message_to_adjoint(boundaries[1].factor, later)
    covariances = (
        None
        if information is None
        else _BackwardCovariances(information, information, information, jnp.array(False))
    )
    backward_inputs = Segment((series, segment.series, previous), segment.is_valid)
    (adjoint, covariances), outputs = scan_segment(
        step, (adjoint, covariances), backward_inputs, reverse=True
    )
    is_accurate = jnp.array(True)
    if later.factor is not None:
        filtered, smoothed = (
            jnp.diagonal(item, 0, -2, -1) for item in (trace.covariance, outputs["covariances"])
        )
        is_accurate = _is_error_tolerable(
            _compute_max_ratio(filtered * segment.is_valid[:, None], jnp.maximum(smoothed, 0)) ** 2
        )
    return (
        _convert_adjoint_to_message(
            boundaries[0].factor, adjoint, covariances and covariances.information
        ),
        outputs,
        is_accurate,
    )


def _compute_max_ratio(large: jax.Array, small: jax.Array) -> jax.Array:
    return jnp.where(large == 0, 0, large / small).max()


def _is_error_tolerable(error_growth: jax.Array) -> jax.Array:
    """Return whether `error_growth` leaves at least half of float32's digits, or eleven of float64's."""
    return error_growth <= min(jnp.finfo(error_growth.dtype).eps ** -0.5, 1e5)


def _convert_message_to_adjoint(
    factor: CovarianceFactor, message: BackwardMessage
) -> tuple[jax.Array, jax.Array | None]:
    """Return r and N for a state whose filtered covariance is `factor`."""
    identity = jnp.eye(len(factor.weights), dtype=factor.rows.dtype)
    decorrelation = eliminate_rows(jnp.concatenate([factor.matrix(), identity], axis=1))[0][
        :, len(identity) :
    ]
    scaled = divide_safely(decorrelation.T, factor.weights)
    if message.factor is None:
        return matmul(scaled, message.mean), None
    reduction = identity * factor.weights - message.factor.matrix()
    return matmul(scaled, message.mean), symmetrise_matrix(transform_covariance(scaled, reduction))


def _convert_adjoint_to_message(
    factor: CovarianceFactor, adjoint: jax.Array, information: jax.Array | None
) -> BackwardMessage:
    """The inverse of `_convert_message_to_adjoint`."""
    weighted, size = factor.weights[:, None] * factor.rows, len(adjoint)
    if information is None:
        return BackwardMessage(matmul(weighted, adjoint), None)
    remaining = jnp.diag(factor.weights) - transform_covariance(weighted, information)
    return BackwardMessage(
        matmul(weighted, adjoint), type(factor)(*factorise_covariance(remaining, size))
    )
