"""Fit the time-varying autoregression, with one `PooledRegression` per target channel.

Each coefficient has its own process noise and prior variance, so a zero or constant one adds no
estimation noise. They are tuned on coarser blocks than the result's, since a step's cost is cubic in
the number of coefficients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from jaxeeg.analysis.connectivity import noise
from jaxeeg.analysis.connectivity.sums import LaggedSums, build_error_weights, compute_row_weights
from jaxeeg.filters.algebra import map_over_matrices
from jaxeeg.filters.pooled import PooledRegression, pack_pooled_inputs
from jaxeeg.filters.smoother import smooth
from jaxeeg.runtime.batches import plan_batches
from jaxeeg.runtime.context import apply_jax_settings, report_progress, using

ROUNDS, DRAWS = 18, 32
_INITIAL_DRIFT = 0.02  # a coefficient's variance over the whole length, before tuning
# By likelihood alone, a third of the absent coefficients would stay. The penalty is AIC's.
_PENALTY, _UNPENALISED_ROUNDS = 2.0, 6
_DIFFUSE_VARIANCE = 100.0  # an uninformative prior
_MAX_TUNING_COST = 1e9  # blocks × channels × coefficients³
_TUNING_BLOCK_RANGE = 40, 400


class NetworkFit(NamedTuple):
    """A fitted time-varying autoregression, in the units of the trials."""

    coefficients: np.ndarray  # (blocks, order, to, from)
    noise: np.ndarray  # (blocks, channels, channels)
    counts: np.ndarray  # of the rows in each block
    weights: np.ndarray | None  # of each trial's rows
    errors: np.ndarray  # (draws, coarse blocks, order, to, from): draws of the coefficients' errors
    coarse_factor: int  # blocks per coarse block


class _Target(NamedTuple):
    filter: PooledRegression
    products: Any
    squares: Any
    noises: Any


class _SharedInputs(NamedTuple):
    grams: Any
    counts: Any
    penalty: Any


def count_tuning_blocks(channels: int, order: int) -> int:
    """Return the number of coarse blocks on which the variances are tuned."""
    return int(
        np.clip(_MAX_TUNING_COST / (channels * (channels * order) ** 3), *_TUNING_BLOCK_RANGE)
    )


def fit_trials(
    trials: np.ndarray, order: int, edges: np.ndarray, stage: str, rounds: int = ROUNDS
) -> NetworkFit:
    """Fit the model to `trials`, (trials, channels, samples). `edges` holds each block's start, then the end."""
    with threadpool_limits(
        1, "blas"
    ):  # the targets already use all cores, so LAPACK's threads would oversubscribe them
        return _fit_network(trials, order, edges, stage, rounds)


def _fit_network(
    trials: np.ndarray, order: int, edges: np.ndarray, stage: str, rounds: int
) -> NetworkFit:
    channel_count, size = trials.shape[1], trials.shape[1] * order
    scales = np.sqrt(
        [np.nanmean(np.square(trials[:, row], dtype=float)) for row in range(channel_count)]
    )
    fine = LaggedSums.from_blocks(
        trials, edges, order, weights := compute_row_weights(trials, order)
    )
    fine.products[:] /= noise.compute_outer_product(np.tile(scales, order + 1))
    coarse_factor = -(-len(fine.counts) // count_tuning_blocks(channel_count, order))
    coarse = fine.merge_sets(coarse_factor)

    ones = np.ones((channel_count, size))
    filters = PooledRegression(ones * _INITIAL_DRIFT / len(coarse.counts), ones)
    squares = np.diagonal(coarse.products, axis1=1, axis2=2)[:, :channel_count]
    variances = noise.estimate_variances(squares, coarse.counts)
    for round_index in range(rounds):
        report_progress(stage, round_index / (rounds + 2 * coarse_factor))
        penalty = 1.0 if round_index < _UNPENALISED_ROUNDS else _PENALTY
        filters, _, variances, _ = _run_round(coarse, filters, variances, penalty)
    errors = _map_over_targets(_draw_errors, coarse, filters, variances)

    filters = filters.replace_unchecked(process_noise=filters.process_noise / coarse_factor)
    variances = np.repeat(variances, coarse_factor, axis=0)[: len(fine.counts)]
    if coarse_factor > 1:
        variances = _run_round(fine, filters, variances)[2]
    _, coefficients, variances, products = _run_round(fine, filters, variances)
    report_progress(stage, 1.0)
    correlations = noise.estimate_correlations(products, fine.counts, variances)

    def reshape_by_lag(values: np.ndarray) -> np.ndarray:
        matrices = values.reshape(*values.shape[:-1], order, channel_count).swapaxes(-2, -3)
        return matrices * (scales[:, None] / scales)

    return NetworkFit(
        reshape_by_lag(coefficients),
        correlations * noise.compute_outer_product(np.sqrt(variances) * scales),
        fine.counts,
        weights,
        reshape_by_lag(np.moveaxis(errors, 0, 2)),
        coarse_factor,
    )


def _run_round(
    sums: LaggedSums, filters: PooledRegression, variances: np.ndarray, penalty: float = 1.0
) -> tuple[PooledRegression, np.ndarray, np.ndarray, np.ndarray]:
    """Smooth once. Return re-estimated filters, coefficients, re-estimated noise variances and error products."""
    updated_filter, coefficients, degrees_of_freedom = _map_over_targets(
        _smooth_target, sums, filters, variances, penalty
    )
    weights = build_error_weights(coefficients := coefficients.swapaxes(0, 1))
    products = weights.swapaxes(1, 2) @ sums.products @ weights
    # These errors are in-sample, so correct them for the smoother's degrees of freedom.
    residual_fraction = np.maximum(1 - degrees_of_freedom / sums.counts.sum(), 0.1)
    squares = np.diagonal(products, axis1=1, axis2=2) / residual_fraction
    return updated_filter, coefficients, noise.estimate_variances(squares, sums.counts), products


def _map_over_targets(
    function: Callable[[_SharedInputs, _Target], Any],
    sums: LaggedSums,
    filters: PooledRegression,
    variances: np.ndarray,
    penalty: float = 1.0,
) -> Any:
    """Apply `function` to each target channel.

    It always runs in float64, since the sums square the condition number of nearly collinear signals.
    """
    channel_count = variances.shape[1]
    squares = np.diagonal(sums.products, axis1=1, axis2=2)[:, :channel_count]
    products = sums.products[:, :channel_count, channel_count:].swapaxes(0, 1)
    targets, batch_plan = (
        _Target(filters, products, squares.T, variances.T),
        plan_batches(channel_count, max_batch_size=1),
    )
    with using(precision="float64"), apply_jax_settings():
        data = _SharedInputs(
            jnp.asarray(sums.products[:, channel_count:, channel_count:]), sums.counts, penalty
        )

        def run_batch(rows: np.ndarray) -> Any:
            return batch_plan.call(function, data, jax.tree.map(lambda array: array[rows], targets))

        return batch_plan.collect(run_batch, channel_count)


def _smooth_target(
    data: _SharedInputs, target: _Target
) -> tuple[PooledRegression, jax.Array, jax.Array]:
    """Return one target's re-estimated filter, smoothed coefficients and effective degrees of freedom."""
    filter, store = target.filter, ("coefficients", "scores", "informations")
    signal = jnp.column_stack([target.products, target.squares])
    track = smooth(filter, signal, inputs=pack_pooled_inputs(*data[:2], target.noises), store=store)
    updated_filter = filter.reestimated(track.scores, track.informations, data.penalty)
    return updated_filter, track.coefficients, filter.freedom(track.informations)


def _draw_errors(data: _SharedInputs, target: _Target) -> jax.Array:
    """Draw the coefficients' errors, (draws, blocks, coefficients), by simulation smoothing.

    The method is Durbin and Koopman's (2002). The prior is diffuse, since the tuned one would imply
    that a pruned coefficient is exactly 0.
    """
    blocks, size = target.products.shape
    filter = target.filter.replace_unchecked(initial_covariance=jnp.full(size, _DIFFUSE_VARIANCE))
    grams, inputs = data.grams, pack_pooled_inputs(*data[:2], target.noises)
    ridges = 1e-10 * jnp.trace(grams, axis1=1, axis2=2) + 1e-30
    roots = map_over_matrices(jnp.linalg.cholesky, grams + ridges[:, None, None] * jnp.eye(size))
    key = jax.random.key((1e6 * target.noises.mean()).astype(jnp.uint32))  # distinct per target

    steps, shocks = jax.random.normal(key, (2, blocks, size, DRAWS), jnp.float32)
    paths = jnp.sqrt(filter.process_noise)[:, None] * jnp.cumsum(steps, axis=0)
    products = grams @ paths + jnp.sqrt(target.noises)[:, None, None] * (roots @ shocks)

    def smooth_draw(products: jax.Array) -> jax.Array:
        signal = jnp.column_stack([products, target.squares])
        return smooth(filter, signal, inputs=inputs, store="coefficients").coefficients

    return (jnp.moveaxis(paths, 2, 0) - jax.vmap(smooth_draw, 2)(products)).astype(jnp.float32)
