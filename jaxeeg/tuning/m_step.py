"""The M step of EM: it maximises the joint log-likelihood of states and samples, expected under the smoother.

A model is three regressions: of the first state on 1, of each state on the previous state and 1, and of
each sample on its state and 1. All are expressed in their current residuals r and regressors z, so a
matrix that is not tuned may vary in time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeeg.core.base import list_hyperparameters
from jaxeeg.core.driver import create_initial_state, create_zero_step_inputs
from jaxeeg.core.protocol import Outputs, Series
from jaxeeg.core.segments import reduce_all_over_batch
from jaxeeg.filters.algebra import (
    compute_safe_sqrt,
    divide_safely,
    eliminate_rows,
    get_diagonal,
    matmul,
    symmetrise_matrix,
    transform_covariance,
)
from jaxeeg.filters.covariance import expand_covariance
from jaxeeg.filters.statespace.base import Model, Varying
from jaxeeg.filters.statespace.covariance_form import augment_observed
from jaxeeg.filters.statespace.initialization import Start
from jaxeeg.filters.statespace.iterated import PathLinearisation
from jaxeeg.filters.statespace.model import StateSpace
from jaxeeg.tuning.fields import SelectedFields

_FIELDS = (  # each regression's matrix, offset and noise
    ("", "initial_state", "initial_covariance"),
    ("transition", "state_offset", "process_noise"),
    ("observation", "observation_offset", "observation_noise"),
)
_matmul = partial(jnp.matmul, precision="highest")


class _RegressionMoments(NamedTuple):
    """The smoothed moments of one regression at one sample."""

    residual: jax.Array  # E r, with 0 where it is not observed
    regressor: jax.Array  # E z, without the 1
    residual_covariance: jax.Array  # Cov r
    cross_covariance: jax.Array  # Cov(r, z)
    covariance: jax.Array  # Cov z
    noise: jax.Array
    observed_mask: (
        jax.Array
    )  # not a missing observation, a diffuse state's first step, or after the last sample


class ExpectedSums(NamedTuple):
    squares: jax.Array  # Σ E r rᵀ
    cross_products: jax.Array  # Σ E r zᵀ
    regressors: jax.Array  # Σ E z zᵀ
    samples: jax.Array


def has_closed_form(
    model: Model, channels: tuple[int, ...], selected_fields: SelectedFields
) -> bool:
    """Return whether the M step is a regression: not if the prior depends on a tuned field, or a noise
    varies in time.
    """
    if type(model) is not StateSpace:
        return False
    names, start = set(dict(selected_fields)), model.initial_covariance
    if any(
        np.ndim(leaf.value) > leaf.get_value_rank for leaf in list_hyperparameters(model, channels)
    ):
        return False
    if (
        isinstance(start, Start)
        and names - set(_FIELDS[2])
        and ("stationary" in start.kinds or "initial_state" in names)
    ):
        return False
    return names <= {
        name
        for field_names in _FIELDS
        for name in field_names
        if not isinstance(getattr(model, field_names[2]), Varying)
    }


def _compute_moments(
    model: Model, series: Series, smoothed: Outputs, pooled: bool = False
) -> list[_RegressionMoments]:
    """Return each regression's moments, with time first. If `pooled`, a constant model's covariances are averaged."""
    start = create_initial_state(model, *series)
    path = PathLinearisation.from_smoothed(model, smoothed, start.time_index)
    get_system = model.get_system if model.has_linear_equations(series) else path.get_system

    def compute_at_sample(
        time_index: jax.Array, step_inputs: Series, *moments: jax.Array
    ) -> tuple[_RegressionMoments, _RegressionMoments]:
        (system, sample), (before, after, earlier, later, lag) = (
            get_system(time_index, step_inputs),
            moments,
        )
        f, h, observed_mask = system.transition, system.observation, jnp.isfinite(sample)
        cross_covariance, observation_cross_covariance = (
            lag - _matmul(f, earlier),
            -_matmul(h, later),
        )
        is_finite_state = jnp.ones(len(f), bool) if system.diffuse is None else ~system.diffuse
        return _RegressionMoments(
            after - _matmul(f, before) - system.state_offset,
            before,
            later - _matmul(f, lag.T) - _matmul(cross_covariance, f.T),
            cross_covariance,
            earlier,
            system.process_noise.matrix,
            is_finite_state,
        ), _RegressionMoments(
            jnp.where(
                observed_mask,
                jnp.where(observed_mask, sample, 0) - _matmul(h, after) - system.observation_offset,
                0,
            ),
            after,
            -_matmul(observation_cross_covariance, h.T),
            observation_cross_covariance,
            later,
            system.observation_noise.matrix,
            observed_mask,
        )

    time_indices, (means, covariances) = (
        jnp.arange(len(series[0]), dtype=jnp.int32),
        (path.means, path.covariances),
    )
    moments = means[:-1], means[1:], covariances[:-1], covariances[1:], smoothed["lag_covariances"]
    steps, samples = jax.vmap(compute_at_sample)(time_indices, series, *moments)
    # The padding after a short trial carries no information, and would only slow EM.
    is_before_padding = (
        time_indices <= jnp.where(samples.observed_mask.any(axis=1), time_indices, -1).max()
    )
    empty, prior = means[0, :0], start.factor.get_finite_part().matrix()
    first = _RegressionMoments(
        means[0] - start.mean,
        empty,
        covariances[0],
        prior[:, :0],
        prior[:0, :0],
        prior,
        jnp.full(len(prior), is_before_padding.any()),
    )
    terms = [
        steps._replace(observed_mask=steps.observed_mask & is_before_padding[:, None]),
        samples,
    ]
    for term_index, term in enumerate(terms if pooled else ()):
        weights = term.observed_mask[:, 0].astype(means.dtype) / jnp.maximum(
            term.observed_mask[:, 0].sum(), 1
        )
        mean_covariances = (
            jnp.tensordot(weights, array, 1, precision="highest")
            for array in (covariances[:-1], smoothed["covariances"], smoothed["lag_covariances"])
        )
        pooled_term = compute_at_sample(
            time_indices[0], create_zero_step_inputs(series), means[0], means[0], *mean_covariances
        )[term_index]
        terms[term_index] = term._replace(
            residual_covariance=pooled_term.residual_covariance[None],
            cross_covariance=pooled_term.cross_covariance[None],
            covariance=pooled_term.covariance[None],
        )
    return [jax.tree.map(lambda array: array[None], first), *terms]


def _decorrelate_rows(term: _RegressionMoments, others: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return `others` with its observed rows transformed to independent noises, and those noises' variances."""
    size = len(term.noise)
    thresholds = size * jnp.finfo(term.noise.dtype).eps * get_diagonal(term.noise)
    rows, variances = eliminate_rows(
        augment_observed(term.noise, others, term.observed_mask), thresholds
    )
    return rows[:, size:], variances


def compute_expected_loss(
    model: Model, signal: jax.Array, inputs: jax.Array | None, smoothed: Outputs
) -> jax.Array:
    """Return one channel's expected negative log-likelihood, up to a constant. Noiseless equations add nothing."""

    def compute_at_sample(term: _RegressionMoments) -> jax.Array:
        mixing, variances = _decorrelate_rows(term, jnp.eye(len(term.noise), dtype=signal.dtype))
        squares = matmul(mixing, term.residual) ** 2 + get_diagonal(
            transform_covariance(mixing, term.residual_covariance)
        )
        return (
            jnp.log(jnp.where(variances == 0, 1, variances)) + divide_safely(squares, variances)
        ).sum() / 2

    return jnp.asarray(
        sum(
            jax.vmap(compute_at_sample)(array).sum()
            for array in _compute_moments(model, (signal, inputs), smoothed)
        )
    )


def compute_expected_sums(
    model: Model, signal: jax.Array, inputs: jax.Array | None, smoothed: Outputs
) -> list[ExpectedSums]:
    """Return one channel's sufficient statistics for each regression."""

    def impute_missing(term: _RegressionMoments) -> _RegressionMoments:
        """Impute the unobserved entries of the residual from the observed ones, whose noises are
        correlated with them.
        """
        size = len(term.noise)
        rows, variances = _decorrelate_rows(
            term, jnp.hstack([term.noise, jnp.eye(size, dtype=signal.dtype)])
        )
        gains = divide_safely(rows[:, :size], variances[:, None]).T
        imputation, remaining_covariance = (
            matmul(gains, rows[:, size:]),
            term.noise - matmul(gains, rows[:, :size]),
        )
        return term._replace(
            residual=matmul(imputation, term.residual),
            residual_covariance=transform_covariance(imputation, term.residual_covariance)
            + remaining_covariance,
            cross_covariance=_matmul(imputation, term.cross_covariance),
        )

    def sum_over_time(term: _RegressionMoments) -> ExpectedSums:
        is_counted = term.observed_mask.any(axis=1)

        def sum_counted(array: jax.Array) -> jax.Array:
            weights = is_counted if len(array) == len(is_counted) else is_counted.sum(keepdims=True)
            return jnp.tensordot(weights.astype(array.dtype), array, 1, precision="highest")

        residuals = jnp.where(is_counted[:, None], term.residual, 0)
        regressors = jnp.where(
            is_counted[:, None], jnp.pad(term.regressor, [(0, 0), (0, 1)], constant_values=1), 0
        )
        return ExpectedSums(
            sum_counted(term.residual_covariance) + _matmul(residuals.T, residuals),
            jnp.pad(sum_counted(term.cross_covariance), [(0, 0), (0, 1)])
            + _matmul(residuals.T, regressors),
            jnp.pad(sum_counted(term.covariance), (0, 1)) + _matmul(regressors.T, regressors),
            is_counted.sum().astype(signal.dtype),
        )

    def sum_with_imputation() -> list[ExpectedSums]:
        return [
            sum_over_time(jax.vmap(impute_missing)(term))
            for term in _compute_moments(model, series, smoothed)
        ]

    def sum_directly() -> list[ExpectedSums]:
        return list(
            map(sum_over_time, _compute_moments(model, series, smoothed, model.is_constant()))
        )

    series, observed_mask = (signal, inputs), jnp.isfinite(signal)
    diffuse = model.get_diffuse_mask(series)
    needs_no_imputation = (observed_mask == observed_mask[:, :1]).all() & (
        diffuse.all() == diffuse.any()
    )
    result: list[ExpectedSums] = lax.cond(
        reduce_all_over_batch(needs_no_imputation), sum_directly, sum_with_imputation
    )
    return result


def solve_regressions(
    model: Any, totals: list[ExpectedSums], selected_fields: SelectedFields
) -> dict[str, jax.Array]:
    """Return the maximising values of `selected_fields`: first matrices and offsets, then the residual
    covariances.
    """
    masks = {
        name: np.reshape(mask.flags, mask.shape) if mask else np.True_
        for name, mask in selected_fields
    }
    values = {}
    for (matrix, offset, noise), expected_sums in zip(_FIELDS, totals, strict=True):
        (rows, columns), change = (
            expected_sums.cross_products.shape,
            jnp.zeros_like(expected_sums.cross_products),
        )
        unknown_indices = np.arange(rows * columns).reshape(
            rows, columns
        )  # of the unknown for each entry
        unknown_indices[:, :-1] = np.where(masks.get(matrix, False), unknown_indices[:, :-1], -1)
        offset_indices = (
            unknown_indices[:, -1] if np.ndim(getattr(model, offset)) else unknown_indices[0, -1]
        )
        unknown_indices[:, -1] = np.where(masks.get(offset, False), offset_indices, -1)
        if (unknown_indices >= 0).any():
            change = _solve_coefficient_change(
                expected_sums, expand_covariance(getattr(model, noise), rows), unknown_indices
            )
        if matrix in masks:
            values[matrix] = getattr(model, matrix) + change[:, :-1]
        if offset in masks:
            values[offset] = (old := getattr(model, offset)) + (
                change[:, -1] if old.ndim else change[0, -1]
            )
        if noise in masks:
            explained = _matmul(
                change,
                2 * expected_sums.cross_products.T - _matmul(expected_sums.regressors, change.T),
            )
            remaining_covariance, old = (
                symmetrise_matrix(expected_sums.squares - explained)
                / jnp.maximum(expected_sums.samples, 1),
                getattr(model, noise),
            )
            variances = jnp.maximum(jnp.diagonal(remaining_covariance), 0)
            noisy = (
                jnp.diagonal(expand_covariance(old, rows)) > 0
            )  # EM cannot leave 0, but rounding could
            forms = (
                variances.mean(),
                variances * noisy,
                remaining_covariance * (noisy & noisy[:, None]),
            )
            values[noise] = jnp.where(
                masks[noise] & (expected_sums.samples > 0), forms[old.ndim], old
            )
    return values


def _solve_coefficient_change(
    expected_sums: ExpectedSums, noise: jax.Array, unknown_indices: np.ndarray
) -> jax.Array:
    """Return the least-squares change in [matrix, offset]. Entries with equal `unknown_indices` are tied;
    −1 is fixed.
    """
    is_free, unknowns = unknown_indices >= 0, np.unique(unknown_indices[unknown_indices >= 0])
    if (is_free == is_free[0]).all() and len(unknowns) == is_free.sum():  # then the noise drops out
        return _matmul(
            expected_sums.cross_products * is_free,
            _invert_covariance(expected_sums.regressors * (is_free[0] & is_free[0, :, None])),
        )
    (rows, columns), weights = np.nonzero(is_free), _invert_covariance(noise)
    sharing = jnp.asarray(unknown_indices[is_free][:, None] == unknowns, noise.dtype)
    normal = weights[rows[:, None], rows] * expected_sums.regressors[columns[:, None], columns]
    right_hand_side = _matmul(_matmul(weights, expected_sums.cross_products)[is_free], sharing)
    steps = _matmul(
        _invert_covariance(_matmul(sharing.T, _matmul(normal, sharing))), right_hand_side
    )
    return jnp.zeros_like(expected_sums.cross_products).at[is_free].set(_matmul(sharing, steps))


def _invert_covariance(matrix: jax.Array) -> jax.Array:
    """Return a generalised inverse of a covariance, computed from its correlations so that units do not matter."""
    scales = divide_safely(jnp.ones((), matrix.dtype), compute_safe_sqrt(jnp.diagonal(matrix)))
    outer_scales = scales[:, None] * scales
    return outer_scales * jnp.linalg.pinv(outer_scales * matrix, hermitian=True)
