"""A regression whose coefficients random-walk, and which sees many observations at each step.

    θₜ = θₜ₋₁ + wₜ,  w ~ N(0, diag q)        yₜ = Hₜ θₜ + eₜ,  e ~ N(0, rₜ I)

The observations enter only through HᵀH, Hᵀy and yᵀy, so a step costs the same for any number of them.
With G = HᵀH / r and the predicted covariance P, the update shrinks an error by L = (I + P G)⁻¹.
The backward pass is the disturbance smoother (Durbin and Koopman, 2012, section 4.5), and needs only L.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxeeg.core.base import Filter, Scalar, positive
from jaxeeg.core.driver import create_parallel_error, run_channel, select_output_names
from jaxeeg.core.protocol import Names, Outputs, Series
from jaxeeg.filters.algebra import divide_safely, symmetrise_matrix

_MAX_VARIANCE_CHANGE = 10.0  # of a variance in one step of `update_variance`


class _GaussianState(NamedTuple):
    mean: jax.Array
    covariance: jax.Array


class _StepOutputs(NamedTuple):
    coefficients: jax.Array
    log_likelihoods: jax.Array
    slopes: jax.Array  # of the observations' log-density at the predicted mean
    shrinkages: jax.Array


def pack_pooled_inputs(grams: jax.Array, counts: jax.Array, noises: jax.Array) -> jax.Array:
    """Return the filter's inputs (steps, size² + 2) from each step's HᵀH, observation count and noise variance."""
    return jnp.column_stack([grams.reshape(len(counts), -1), counts, noises])


class PooledRegression(Filter):
    """A sample is Hᵀy and then yᵀy, and the inputs are from `pack_pooled_inputs`. θ starts about 0.

    Missing observations are left out of the sums, so a step with none has only zeros.
    Smoothing also gives `scores` and `informations`. Half of score² − information is the slope of the
    log-likelihood in the variance that each coefficient gains at that step.
    """

    process_noise: Scalar = positive(axes=1)
    initial_covariance: Scalar = positive(axes=1)

    bridges_gaps: ClassVar[bool] = True
    sample_axes: ClassVar[int] = 1
    stored: ClassVar[tuple[str, ...]] = ("coefficients", "log_likelihoods")

    def init(self, sample: jax.Array) -> _GaussianState:
        mean = jnp.zeros_like(sample[:-1])
        return _GaussianState(mean, jnp.diag(mean + self.initial_covariance))

    def step(  # type: ignore[override]
        self, state: _GaussianState, sample: jax.Array, inputs: jax.Array
    ) -> tuple[_GaussianState, _StepOutputs]:
        mean, identity = state.mean, jnp.eye(len(state.mean), dtype=sample.dtype)
        sum_of_squares, (count, noise), gram = (
            sample[-1],
            inputs[-2:],
            _unpack_gram_matrix(inputs, len(mean)),
        )
        predicted = state.covariance + identity * self.process_noise
        factors = lu_factor(identity + predicted @ gram)
        shrinkage = lu_solve(factors, identity)
        covariance, weighted_cross_product = (
            symmetrise_matrix(shrinkage @ predicted),
            sample[:-1] / noise,
        )
        gradient = weighted_cross_product - gram @ mean
        update = covariance @ gradient
        quadratic_form = (
            sum_of_squares / noise - mean @ (weighted_cross_product + gradient) - gradient @ update
        )
        log_determinant = (
            count * jnp.log(2 * jnp.pi * noise) + jnp.log(jnp.abs(jnp.diag(factors[0]))).sum()
        )
        outputs = _StepOutputs(
            mean + update, -(quadratic_form + log_determinant) / 2, gradient, shrinkage
        )
        return _GaussianState(mean + update, covariance), outputs

    def smoothed(
        self, state: _GaussianState, series: Series, store: Names, parallel: bool
    ) -> tuple[_GaussianState, Outputs]:
        if parallel:
            raise create_parallel_error(self)
        track = run_channel(self, series[0], state, _StepOutputs._fields[1:], series[1])

        def step_backward(
            later: _GaussianState, step_inputs: tuple[jax.Array, ...]
        ) -> tuple[_GaussianState, Outputs]:
            inputs, gradient, shrinkage = step_inputs
            score = (gradient + later.mean) @ shrinkage
            information = (
                _unpack_gram_matrix(inputs, len(gradient)) + shrinkage.T @ later.covariance
            ) @ shrinkage
            step_outputs = {"scores": score, "informations": jnp.diag(information)}
            return _GaussianState(score, information), step_outputs

        zeros, steps = jax.tree.map(jnp.zeros_like, state), (track.slopes, track.shrinkages)
        per_sample: Any = (series[1], *steps)
        first, outputs = lax.scan(step_backward, zeros, per_sample, reverse=True)
        changes = jnp.cumsum(self.process_noise * outputs["scores"], axis=0)
        outputs["coefficients"] = state.mean + state.covariance @ first.mean + changes
        outputs["log_likelihoods"] = track.log_likelihoods
        return track.state, {name: outputs[name] for name in select_output_names(store, outputs)}

    def reestimated(
        self, scores: jax.Array, informations: jax.Array, penalty: float = 1.0
    ) -> "PooledRegression":
        """Take MacKay's (1992) fixed-point step on the variances, which is stationary where the gradient is 0.

        A variance shrinks to 0 unless its squared scores exceed `penalty` times their expectation.
        """

        def update_over_steps(variance: jax.Array, steps: slice) -> jax.Array:
            squared_scores, expected_squared_scores = (
                (scores[steps] ** 2).sum(axis=0),
                informations[steps].sum(axis=0),
            )
            return update_variance(variance, squared_scores, penalty * expected_squared_scores)

        return self.replace_unchecked(
            process_noise=update_over_steps(self.process_noise, slice(None)),
            initial_covariance=update_over_steps(self.initial_covariance, slice(1)),
        )

    def freedom(self, informations: jax.Array) -> jax.Array:
        """Return the effective number of parameters that the smoother has fitted."""
        return (self.process_noise * informations).sum() + (
            self.initial_covariance * informations[0]
        ).sum()


def update_variance(
    variance: jax.Array, squared_scores: jax.Array, expected_squared_scores: jax.Array
) -> jax.Array:
    """Return `variance` times the ratio of its squared scores to their expectation, limited in size."""
    return variance * jnp.clip(
        divide_safely(squared_scores, expected_squared_scores),
        1 / _MAX_VARIANCE_CHANGE,
        _MAX_VARIANCE_CHANGE,
    )


def _unpack_gram_matrix(inputs: jax.Array, size: int) -> jax.Array:
    return inputs[:-2].reshape(size, size) / inputs[-1]
