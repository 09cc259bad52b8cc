"""Affine approximations of a function near a Gaussian: by its Jacobian, or by regression at sigma points.

With the approximation's error as additional noise, the extended and unscented filters reduce to the linear one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.core import internals
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import (
    CovarianceFactor,
    compute_safe_sqrt,
    divide_safely,
    eliminate_rows,
    get_diagonal,
    materialise_array,
    matmul,
)

Map = Callable[[jax.Array], jax.Array]


class Affine(NamedTuple):
    """The approximation `value` + `jacobian` (x − mean), whose error has the covariance `error_covariance`."""

    value: jax.Array
    jacobian: jax.Array
    error_covariance: CovarianceFactor | None
    average: Callable[[Map], jax.Array]  # of another function, over the same Gaussian


def linearise_by_jacobian(function: Map, mean: jax.Array) -> Affine:
    compute_jacobian_and_value = jax.jacfwd(lambda state: (function(state),) * 2, has_aux=True)
    jacobian, value = internals.with_products(matmul, compute_jacobian_and_value, mean)
    return Affine(value, jacobian, None, lambda other: other(mean))


class SigmaPoints(NamedTuple):
    """The scaled unscented transform (Julier, 2002), as a regression (Lefebvre et al., 2002)."""

    alpha: float
    beta: float
    kappa: float

    def weights(self, size: int) -> tuple[float, float]:
        """Return the sigma points' squared distance in standard deviations, and the centring of the second
        differences.
        """
        squared_radius = self.alpha**2 * (size + self.kappa)
        discriminant = (
            1 - size * (self.alpha**2 - self.beta) / squared_radius if squared_radius > 0 else -1
        )
        if discriminant < -1e-12:
            raise InputError(
                f"sigma_points={tuple(self)} would give negative variances for {size} states: "
                "(alpha, beta, kappa) need states + kappa > 0 and alpha² kappa + states beta ≥ 0"
            )
        return squared_radius, 1 - math.sqrt(max(discriminant, 0))

    def linearise(self, function: Map, mean: jax.Array, covariance: jax.Array) -> Affine:
        """Return the statistical linearisation of `function` under N(`mean`, `covariance`)."""
        size, eps = len(mean), jnp.finfo(mean.dtype).eps
        (squared_radius, centring), identity = self.weights(size), jnp.eye(size, dtype=mean.dtype)
        marginal_variances = get_diagonal(covariance)
        # A smaller variance, as an exact observation leaves, is rounding error. So are its covariances.
        resolution = (10 * eps) ** 2 * (mean**2 + marginal_variances.max())
        thresholds = size * eps * marginal_variances + resolution
        reduced, variances = eliminate_rows(
            jnp.hstack([covariance, identity]), thresholds, unrolled=True
        )
        rows = jnp.triu(divide_safely(reduced[:, :size], variances[:, None]), 1) + identity
        deviations = compute_safe_sqrt(variances)
        # Differences over a short step are mostly rounding error. So for a small alpha or variance
        # the function is evaluated further out, and its second differences are scaled back.
        scale = jnp.abs(mean) + compute_safe_sqrt(marginal_variances)
        min_steps = jnp.clip(
            deviations, eps ** (1 / 3) * scale * (variances == 0), eps**0.25 * scale
        )
        min_steps = jax.lax.stop_gradient(jnp.maximum(min_steps, 100 * eps * scale))
        sigma_steps = math.sqrt(squared_radius) * deviations
        steps = jnp.maximum(sigma_steps, min_steps)[:, None]
        curvature_scales = divide_safely(sigma_steps, steps[:, 0]) ** 2

        def evaluate_at_points(function: Map) -> tuple[jax.Array, ...]:
            evaluate_batch = partial(internals.with_products, matmul, jax.vmap(function))
            return function(mean), *(
                materialise_array(evaluate_batch(materialise_array(mean + sign * steps * rows)))
                for sign in (1, -1)
            )

        centre, up, down = evaluate_at_points(function)
        # With no variance in a direction, the points along it may lie outside the function's domain.
        is_ignored = (variances == 0)[:, None] & ~jnp.isfinite(up + down)
        up, down = (jnp.where(is_ignored, centre, values) for values in (up, down))
        jacobian = matmul(divide_safely(up - down, 2 * steps).T, reduced[:, size:])
        second_differences = curvature_scales[:, None] * ((up + down) / 2 - centre)
        # In this form every weight is positive, also where the centre's own is not.
        error_covariance = CovarianceFactor(
            second_differences - centring * second_differences.mean(axis=0),
            jnp.full_like(mean, 1 / squared_radius),
        )

        def average(other: Map) -> jax.Array:
            (centre, up, down), outer_weight = (
                evaluate_at_points(other),
                min(size / squared_radius, 1),
            )
            scales = curvature_scales.reshape(-1, *(1,) * centre.ndim)
            curvatures = jnp.where(scales > 0, scales * ((up + down) / 2 - centre), 0)
            return centre + outer_weight * curvatures.mean(axis=0)

        return Affine(
            centre + second_differences.sum(axis=0) / squared_radius,
            jacobian,
            error_covariance,
            average,
        )
