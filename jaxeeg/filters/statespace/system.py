"""A model's system matrices at one sample, and the state and outputs of one filter step."""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxeeg.filters.algebra import (
    CovarianceFactor,
    compute_safe_sqrt,
    divide_safely,
    factorise_covariance,
    symmetrise_matrix,
)
from jaxeeg.filters.covariance import expand_covariance

Moments = tuple[jax.Array, jax.Array]  # a mean and a covariance


class Noise(NamedTuple):
    """A covariance as a matrix and as a factor. The compiler removes the unused form."""

    matrix: jax.Array
    factor: CovarianceFactor

    @classmethod
    def from_covariance(cls, covariance: "jax.Array | Noise", size: int) -> "Noise":
        if isinstance(covariance, Noise):
            return covariance
        return cls(
            symmetrise_matrix(expand_covariance(covariance, size)),
            factorise_covariance(covariance, size),
        )


class System(NamedTuple):
    """x ← F x + c + w and y = H x + d + v."""

    transition: Float[Array, "states states"]
    observation: Float[Array, "observations states"]
    process_noise: Noise
    observation_noise: Noise
    state_offset: Float[Array, "states"]
    observation_offset: Float[Array, "observations"]
    diffuse: jax.Array | None = None  # (states,): the states that get a diffuse prior at this step
    # The sample's one-step mean and variances, if the observation was not linearised at the prediction.
    prediction: tuple[jax.Array, jax.Array] | None = None


class Linearised(System):
    """A system that approximates a non-linear model near one state."""

    __slots__ = ()


class GaussianState(NamedTuple):
    """The Gaussian distribution of the state given the samples so far."""

    mean: Float[Array, "states"]
    factor: CovarianceFactor  # unit upper triangular
    time_index: jax.Array  # into any time-varying field; it continues across chunks

    @property
    def covariance(self) -> jax.Array:
        matrix = jnp.vectorize(
            lambda *parts: type(self.factor)(*parts).matrix(), signature="(k,n),(k)->(n,n)"
        )
        return jnp.asarray(matrix(*self.factor))


class GaussianLike(Protocol):
    """A Gaussian state, in square-root or covariance form."""

    @property
    def mean(self) -> jax.Array: ...
    @property
    def covariance(self) -> jax.Array: ...
    @property
    def time_index(self) -> jax.Array: ...


class Filtered(NamedTuple):
    states: Float[Array, "states"]
    covariances: Float[Array, "states states"]
    estimates: Float[Array, "observations"]  # H x + d
    errors: Float[Array, "observations"]
    variances: Float[Array, "observations"]  # of the errors
    residuals: Float[Array, "observations"]  # the errors, made uncorrelated and of variance 1
    log_likelihoods: Float[Array, ""]


def restore_prediction(system: System, sample: jax.Array, output: Filtered) -> Filtered:
    """Return `output` with errors and variances that do not depend on a linearisation at the posterior."""
    if system.prediction is None:
        return output
    mean, variances = system.prediction
    errors = jnp.where(jnp.isnan(output.errors), jnp.nan, jnp.nan_to_num(sample) - mean)
    return output._replace(errors=errors, variances=variances)


def compute_scores(
    innovations: jax.Array, variances: jax.Array, tolerance: jax.Array | float = math.inf
) -> tuple[jax.Array, jax.Array]:
    """Return the standardised residuals and the log-likelihood of independent `innovations`.

    An innovation with variance 0 contributes nothing, unless its size exceeds `tolerance`. The sample
    is then impossible, and the log-likelihood is −∞.
    """
    has_variance = variances > 0
    residuals = divide_safely(innovations, compute_safe_sqrt(variances))
    terms = jnp.log(jnp.where(variances == 0, 1, variances)) + math.log(2 * math.pi) + residuals**2
    deterministic_terms = jnp.where(jnp.abs(innovations) > tolerance, -jnp.inf, 0)
    # A filter that has diverged has a variance of NaN, and must not pass for a missing observation.
    likelihood = jnp.where(variances == 0, deterministic_terms, -terms / 2).sum()
    return jnp.where(has_variance, residuals, jnp.nan), likelihood


def get_constraint_tolerance(dtype: DTypeLike) -> float:
    """Return the relative error allowed in an exact constraint. It covers data stored in single precision."""
    return 1e-6 + 100 * float(jnp.finfo(dtype).eps)
