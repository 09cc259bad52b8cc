"""The filter and smoother as associative scans of depth log₂(time) (Särkkä and García-Fernández).

An interval of samples defines its last state given the state before it, and a likelihood of that
earlier state. Joining two intervals is one step of the square-root filter, so it is equally stable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.core.protocol import Series
from jaxeeg.core.segments import compute_prefixes
from jaxeeg.filters.algebra import CovarianceFactor, compute_safe_sqrt, matmul, triangularise_factor
from jaxeeg.filters.statespace import square_root
from jaxeeg.filters.statespace.covariance_form import SystemGetter
from jaxeeg.filters.statespace.square_root import BackwardMessage, Update
from jaxeeg.filters.statespace.system import Filtered, GaussianState, System


class _Interval(NamedTuple):
    """The element of the associative scan. `mean` and `evidence` act on the row (previous state, 1)."""

    mean: jax.Array  # (states + 1, states): of the state after
    factor: CovarianceFactor
    evidence: CovarianceFactor  # −2 log-likelihood is Σ weights · (rows · (state before, 1))², plus a constant


class _BackwardKernel(NamedTuple):
    """Earlier components as later ones times `rows`, plus an independent term with the moments `message`."""

    rows: jax.Array
    message: BackwardMessage


def filter_in_parallel(
    get_system: SystemGetter, state: GaussianState, series: Series
) -> tuple[GaussianState, Filtered]:
    before, after = _compute_states(get_system, state, series)
    return _get_last_state(after), _run_all_steps(get_system, before, series)[1]


def smooth_in_parallel(
    get_system: SystemGetter, state: GaussianState, series: Series, covariances: bool
) -> tuple[GaussianState, Filtered, tuple[jax.Array, jax.Array | None]]:
    before, after = _compute_states(get_system, state, series)
    stepped, outputs, updates = _run_all_steps(get_system, before, series)
    size, dtype = len(state.mean), state.mean.dtype

    def create_kernel(update: Update) -> _BackwardKernel:
        mean, rows, own_factor = square_root.compute_backward_kernel(
            update, jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype)
        )
        return _BackwardKernel(
            rows, BackwardMessage(mean, triangularise_factor(own_factor) if covariances else None)
        )

    def compose_kernels(later: _BackwardKernel, earlier: _BackwardKernel) -> _BackwardKernel:
        (mean, factor), earlier_message = later.message, earlier.message
        if factor is not None and earlier_message.factor is not None:
            factor = triangularise_factor(
                factor.transform(earlier.rows.T).add_factor(earlier_message.factor)
            )
        message = BackwardMessage(earlier_message.mean + matmul(mean, earlier.rows), factor)
        return _BackwardKernel(matmul(later.rows, earlier.rows), message)

    end = _BackwardKernel(
        jnp.zeros((size, size), dtype),
        BackwardMessage.at_end(_get_last_state(stepped), covariances),
    )
    kernels = jax.tree.map(
        lambda leaf, last: jnp.concatenate([leaf[1:], last[None]]),
        jax.vmap(create_kernel)(updates),
        end,
    )
    messages = compute_prefixes(compose_kernels, kernels, reverse=True).message
    return (
        _get_last_state(after),
        outputs,
        jax.vmap(square_root.compute_smoothed_moments)(after.mean, after.factor.rows, messages),
    )


def _run_all_steps(
    get_system: SystemGetter, before: GaussianState, series: Series
) -> tuple[GaussianState, Filtered, Update]:
    def step(state: GaussianState, step_inputs: Series) -> tuple[GaussianState, Filtered, Update]:
        system, sample = get_system(state.time_index, step_inputs)
        return square_root.step_forward(system, state, sample)

    return jax.vmap(step)(before, series)


def _compute_states(
    get_system: SystemGetter, state: GaussianState, series: Series
) -> tuple[GaussianState, GaussianState]:
    """Return the filtered states before and after each sample."""
    size, dtype = len(state.mean), state.mean.dtype
    time_indices = state.time_index + jnp.arange(len(series[0]) + 1, dtype=state.time_index.dtype)
    intervals = jax.vmap(
        lambda time_index, step_inputs: _create_interval(*get_system(time_index, step_inputs))
    )(time_indices[:-1], series)
    no_evidence = CovarianceFactor(jnp.eye(size + 1, dtype=dtype), jnp.zeros(size + 1, dtype))
    start = _Interval(jnp.pad(state.mean[None], [(size, 0), (0, 0)]), state.factor, no_evidence)
    intervals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, intervals)
    prefixes = compute_prefixes(_join_intervals, intervals)
    states = GaussianState(prefixes.mean[:, -1], prefixes.factor, time_indices)
    return jax.tree.map(lambda a: a[:-1], states), jax.tree.map(lambda a: a[1:], states)


def _create_interval(system: System, sample: jax.Array) -> _Interval:
    size, observed = len(system.transition), jnp.isfinite(sample)
    mean = jnp.concatenate([system.transition.T, system.state_offset[None]])
    errors = -matmul(mean, system.observation.T)
    errors = errors.at[-1].add(jnp.where(observed, sample, 0) - system.observation_offset)
    empty_factor = CovarianceFactor(jnp.zeros((0, size), mean.dtype), jnp.zeros(0, mean.dtype))
    mean, update = square_root.condition_on_observations(
        square_root.compute_joint_factor(system, empty_factor),
        errors,
        mean,
        observed,
        jnp.zeros_like(observed),
    )
    # An observation that is exact given the last state has infinite weight, and the result is NaN.
    weights = observed / jnp.where(observed, update.observations.factor.weights, 1)
    return _Interval(
        mean,
        update.state.factor,
        triangularise_factor(CovarianceFactor(update.innovations.T, weights)),
    )


def _join_intervals(first: _Interval, second: _Interval) -> _Interval:
    """Join two consecutive intervals. The second's evidence acts as unit-variance observations of 0 on the
    first's end.
    """
    size, dtype = first.mean.shape[1], first.mean.dtype
    observations = (
        compute_safe_sqrt(second.evidence.weights[:size, None]) * second.evidence.rows[:size]
    )
    maps = jnp.concatenate([observations.T, second.mean], axis=1)
    means = matmul(first.mean, maps[:-1]).at[-1].add(maps[-1])
    noise = CovarianceFactor(jnp.eye(size, 2 * size, dtype=dtype), jnp.ones(size, dtype))
    own_factor = CovarianceFactor(
        jnp.pad(second.factor.rows, [(0, 0), (size, 0)]), second.factor.weights
    )
    joint_factor = first.factor.transform(maps[:-1].T).add_factor(own_factor).add_factor(noise)
    all_observed = jnp.ones(size, bool)
    mean, update = square_root.condition_on_observations(
        joint_factor, -means[:, :size], means[:, size:], all_observed, ~all_observed
    )
    new_evidence = CovarianceFactor(update.innovations.T, 1 / update.observations.factor.weights)
    return _Interval(
        mean, update.state.factor, triangularise_factor(first.evidence.add_factor(new_evidence))
    )


def _get_last_state(states: GaussianState) -> GaussianState:
    return jax.tree.map(lambda array: array[-1], states)
